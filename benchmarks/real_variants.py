"""What the tolerant set costs and buys on real published estimates.

PEL_REFERENCE_DATA=FOLDER python benchmarks/real_variants.py
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pelcli

SPEC = {"model": {"kind": "summary_iv"}}
FLIPS = 200


def studies(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each study's name and its variants, in TwoSampleMR's columns."""
    yield "Body mass on heart disease", pd.read_csv(folder / "bmi_heart.csv")
    yield "Blood pressure on heart disease", pd.read_csv(folder / "sbp_cad.csv")
    lipids = pd.read_csv(folder / "lipid_cad_3sample.csv")
    yield "LDL cholesterol on heart disease", lipids.query("lipid == 'ldl'")
    yield "C-reactive protein on heart disease", pd.read_csv(folder / "crp_cad.csv")
    yield "Heart disease on body mass", pd.read_csv(folder / "cad_bmi.csv")
    yield "Body mass on itself, in another sample", pd.read_csv(folder / "bmi_on_bmi.csv")


def intervals(result: pelcli.Result) -> pd.DataFrame:
    """Return the ends of the default set and of each usual interval."""
    count = result.to_dict()["tolerant"]["max_invalid"]
    own = result.tolerance[result.tolerance["max_invalid"] == count].assign(method="tolerant")
    both = pd.concat([own, result.estimates.query("parameter == 'exposure'")])
    ends = both.set_index("method")[["ci_lower", "ci_upper"]]
    return ends.fillna({"ci_lower": -np.inf, "ci_upper": np.inf})


def study_row(name: str, data: pd.DataFrame) -> str:
    result = pelcli.estimate(SPEC, data)
    record = result.to_dict()["tolerant"]
    counts = [len(result.moments), result.moments["in_set"].sum(), record["fewest_invalid"]]
    counts += [record["breakdown"], record["max_invalid"]]
    cells = ["none" if each is None else f"{each:,}" for each in counts]
    ends = intervals(result).loc[["tolerant", "ivw", "weighted_mode"]].to_numpy()
    cells += [f"[{low:.2f}, {high:.2f}]".replace("-", "−") for low, high in ends]
    return f"| {name} | {' | '.join(cells)} |"


def widths_over_ivw(pairs: pd.DataFrame) -> list[float]:
    """Return the default set's width over IVW's, for each pair with three variants or more."""
    found = []
    for _, data in pairs.groupby(["id.exposure", "id.outcome"]):
        if len(data) >= 3:
            widths = intervals(pelcli.estimate(SPEC, data)).diff(axis=1)["ci_upper"]
            found.append(widths["tolerant"] / widths["ivw"])
    return found


def false_findings(data: pd.DataFrame) -> pd.Series:
    """Return how often each method excludes zero, once the outcome's signs are drawn at random."""
    rng = np.random.default_rng(0)
    excluding = []
    for _ in range(FLIPS):
        flipped = data["beta.outcome"] * rng.choice([-1, 1], len(data))
        ends = intervals(pelcli.estimate(SPEC, data.assign(**{"beta.outcome": flipped})))
        excluding.append((ends["ci_lower"] > 0) | (ends["ci_upper"] < 0))
    return pd.DataFrame(excluding).mean()


if __name__ == "__main__":
    folder = Path(os.environ["PEL_REFERENCE_DATA"])
    for study in studies(folder):
        print(study_row(*study), flush=True)
    ratios = widths_over_ivw(pd.read_parquet(folder / "mrbase_screen.parquet"))
    print(f"Width over IVW's, in {len(ratios)} pairs:", np.quantile(ratios, [0.25, 0.5, 0.75]))
    print("Zero excluded, with random signs:", false_findings(pd.read_csv(folder / "sbp_cad.csv")))
