"""Print the tables of docs/evidence.md from a run of specs/evidence.yaml.

python benchmarks/evidence_tables.py studies/evidence/simulation.csv
"""

import sys

import pandas as pd


class Figures:
    """The figures of some designs, a row for each."""

    def __init__(self, table: pd.DataFrame, kinds: str, parameter: str):
        chosen = table["design"].str.match(kinds) & table["parameter"].isin([parameter, ""])
        self._table = table[chosen]

    def __call__(self, method: str, statistic: str) -> pd.DataFrame:
        table = self._table
        return table[(table["method"] == method) & (table["statistic"] == statistic)].set_index(
            "design"
        )

    def markdown(self, columns: dict[str, tuple[str, str]]) -> str:
        cells = pd.DataFrame(
            {title: self(*key).apply(_cell, axis=1) for title, key in columns.items()}
        )
        lines = [["design", *cells], ["---"] + ["--:"] * len(columns)]
        lines += [
            [str(label).removeprefix("linear ").removeprefix("panel "), *row]
            for label, row in cells.iterrows()
        ]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(row: pd.Series) -> str:
    return f"{row['value']:.3f}" + ("" if pd.isna(row["paper"]) else f" [{row['paper']:.3f}]")


def headline(linear: Figures, panel: Figures) -> dict[str, str]:
    def span(values: pd.Series) -> str:
        return f"mean {values.mean():.3f}, from {values.min():.3f} to {values.max():.3f}"

    def ratio(figures: pd.DataFrame) -> pd.Series:
        return figures["value"] / figures["paper"]

    fp, fn = linear("pel", "fp"), linear("pel", "fn")
    wrong = fp[["value", "paper"]].mul(fp["size"] - 1 - fp["invalid"], axis=0)
    wrong += fn[["value", "paper"]].mul(fn["invalid"], axis=0)
    widths = [linear(method, "median_width_95")["value"] for method in ("ppel", "refit", "2sls")]
    return {
        "Linear: PEL's RMSE over the paper's": span(ratio(linear("pel", "rmse"))),
        "Linear: wrongly classed moments over the paper's": span(ratio(wrong)),
        "Linear: FN less the paper's": span(fn["value"] - fn["paper"]),
        "Linear: PPEL's coverage": span(linear("ppel", "coverage_95")["value"]),
        "Linear: PPEL's median width over that of 2SLS": span(widths[0] / widths[2]),
        "Linear: the refit's RMSE over the paper's oracle": span(
            linear("refit", "rmse")["value"] / linear("oracle", "rmse")["paper"]
        ),
        "Linear: the refit's coverage": span(linear("refit", "coverage_95")["value"]),
        "Linear: the refit's median width over that of 2SLS": span(widths[1] / widths[2]),
        "Linear: DB-PEL's coverage": span(linear("db_pel", "coverage_95")["value"]),
        "Panel: PEL's RMSE over the paper's": span(ratio(panel("pel", "rmse"))),
        "Panel: PPEL's coverage": span(panel("ppel", "coverage_95")["value"]),
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    results = pd.read_csv(sys.argv[1]).fillna({"parameter": ""})
    linear, panel = Figures(results, "linear", "x"), Figures(results, "panel", "beta1")
    stress = Figures(results, "(?!linear|panel)", "x")
    shared = {
        "FP": ("pel", "fp"),
        "FN": ("pel", "fn"),
        "PEL RMSE": ("pel", "rmse"),
        "PPEL coverage": ("ppel", "coverage_95"),
    }
    refit = {"refit RMSE": ("refit", "rmse"), "refit coverage": ("refit", "coverage_95")}
    summary = [f"| {name} | {text} |" for name, text in headline(linear, panel).items()]
    print("\n".join(["| figure | over the designs |", "| --- | --- |", *summary]), end="\n\n")
    print(
        linear.markdown(
            shared | refit | {"oracle RMSE": ("oracle", "rmse"), "OLS RMSE": ("ols", "rmse")}
        ),
        end="\n\n",
    )
    print(panel.markdown(shared), end="\n\n")
    print(stress.markdown(shared | refit | {"2SLS RMSE": ("2sls", "rmse")}))
