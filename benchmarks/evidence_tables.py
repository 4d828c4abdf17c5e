"""Print the tables of docs/evidence.md from runs of specs/evidence/.

python benchmarks/evidence_tables.py studies/*/simulation.csv
"""

import sys

import pandas as pd

Columns = dict[str, tuple[str, str]]
PAPER: Columns = {
    "FP": ("pel", "fp"),
    "FN": ("pel", "fn"),
    "PEL RMSE": ("pel", "rmse"),
    "PPEL coverage": ("ppel", "coverage_95"),
    "refit RMSE": ("refit", "rmse"),
    "refit coverage": ("refit", "coverage_95"),
    "oracle RMSE": ("oracle", "rmse"),
    "OLS RMSE": ("ols", "rmse"),
}
METHODS = {
    "2sls": "2SLS",
    "ppel": "PPEL",
    "tolerant": "tolerant",
    "tolerant_default": "default s",
    "refit": "refit",
    "difference_gmm": "difference GMM",
    "system_gmm": "system GMM",
}


class Figures:
    """One study's figures for the parameter of interest, a row for each design."""

    def __init__(self, table: pd.DataFrame):
        first = table.groupby("design")["parameter"].transform("first")
        self._table = table[table["parameter"].isna() | (table["parameter"] == first)]
        self.designs = table["design"].unique()

    def __call__(self, method: str, statistic: str) -> pd.DataFrame:
        table = self._table
        return table[(table["method"] == method) & (table["statistic"] == statistic)].set_index(
            "design"
        )

    def beside_the_paper(self) -> str:
        return self._markdown(
            {
                title: found.apply(_cell, axis=1)
                for title, key in PAPER.items()
                if len(found := self(*key))
            }
        )

    def answers(self) -> str:
        """Give coverage with the median width. The refit's is among the draws that give one."""
        cells = {"FP": self("pel", "fp")["value"].map("{:.2f}".format)}
        for method, title in METHODS.items():
            coverage, widths = self(method, "coverage_95"), self(method, "median_width_95")
            width = widths["value"].reindex(self.designs)
            given = 1 - coverage["n_failed"] / coverage["n_draws"] * (method == "refit")
            cells[title] = pd.Series(
                {
                    design: f"{coverage['value'][design] / share:.3f} ({width[design]:.2f})"
                    + f", in {share:.0%}" * (share < 0.985)
                    for design, share in given.items()
                    if share > 0.01
                },
                dtype=str,
            )
        cells["shorter"] = self("tolerant", "uses_herd")["value"].map("{:.0%}".format)
        return self._markdown({title: each for title, each in cells.items() if len(each)})

    def _markdown(self, columns: dict[str, pd.Series]) -> str:
        cells = pd.DataFrame(columns).reindex(self.designs).fillna("")
        lines = [["design", *cells], ["---"] + ["--:"] * len(columns)]
        lines += [
            [str(label).removeprefix("linear ").removeprefix("panel "), *row]
            for label, row in cells.iterrows()
        ]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines).replace("(nan)", "(∞)")

    def summary(self) -> str:
        def ratio(figures: pd.DataFrame) -> pd.Series:
            return figures["value"] / figures["paper"]

        widths = {method: self(method, "median_width_95")["value"] for method in METHODS}
        figures = {
            "PEL's RMSE over the paper's": ratio(self("pel", "rmse")),
            "PPEL's coverage": self("ppel", "coverage_95")["value"],
            "PPEL's width over that of 2SLS": widths["ppel"] / widths["2sls"],
            "The refit's RMSE over the paper's oracle": self("refit", "rmse")["value"]
            / self("oracle", "rmse")["paper"],
            "The refit's coverage": self("refit", "coverage_95")["value"],
            "The refit's width over that of 2SLS": widths["refit"] / widths["2sls"],
            "DB-PEL's coverage": self("db_pel", "coverage_95")["value"],
        }
        rows = [
            f"| {name} | {each.mean():.3f} | {each.min():.3f} | {each.max():.3f} |"
            for name, each in figures.items()
            if each.notna().any()
        ]
        return "\n".join(["| figure | mean | least | most |", "| --- | --: | --: | --: |", *rows])


def _cell(row: pd.Series) -> str:
    return f"{row['value']:.3f}" + ("" if pd.isna(row["paper"]) else f" [{row['paper']:.3f}]")


def tables(path: str) -> list[str]:
    results = pd.read_csv(path)
    published = results.groupby("design")["paper"].transform("count") > 0
    figures = Figures(results)
    return (
        [figures.summary(), figures.beside_the_paper()] if published.all() else [figures.answers()]
    )


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    for each in sys.argv[1:]:
        print(each, *tables(each), sep="\n\n", end="\n\n")
