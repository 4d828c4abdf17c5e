"""Print the coverage of the weak-instrument sets, for docs/evidence.md."""

import numpy as np
import pandas as pd

import pelcli
from pelcli.inference.score_test import ConfidenceSet

TRUTH = 0.5
SEEDS = range(1000, 1500)
SETS = ("clr", "anderson_rubin_robust")
# What scales the errors, the rows, and each instrument's concentration parameter.
DESIGNS = (("size", 500, 1), ("exponential", 500, 3), ("all", 200, 1), ("clusters", 600, 3))


def draw(seed: int, kind: str, n_rows: int, concentration: float) -> pd.DataFrame:
    rng = np.random.default_rng([5, seed])
    instruments = rng.normal(size=(n_rows, 10))
    first_error = rng.normal(size=n_rows)
    error = 0.8 * first_error + 0.6 * rng.normal(size=n_rows)
    scales = {"size": np.abs(instruments[:, 0]), "exponential": np.exp(instruments[:, 0] / 2)}
    scale = scales.get(kind, np.sqrt((instruments**2).mean(axis=1)))
    cluster = np.arange(n_rows) // 10
    if kind == "clusters":
        instruments = 0.7 * (instruments + rng.normal(size=(n_rows // 10, 10))[cluster])
        shared = rng.normal(size=n_rows // 10)[cluster]
        first_error += shared
        error += shared
    if kind != "exponential":
        first_error *= scale
    x = instruments.sum(axis=1) * np.sqrt(concentration / n_rows) + first_error
    table = pd.DataFrame(instruments).add_prefix("z")
    return table.assign(x=x, y=TRUTH * x + error * scale, cluster=cluster)


def covers(seed: int, kind: str, n_rows: int, concentration: float) -> list[bool]:
    spec = {
        "model": {"outcome": "y", "endogenous": "x"},
        "instruments": {"valid": "z*"},
        "inference": {"cluster": "cluster"} if kind == "clusters" else {},
    }
    try:
        result = pelcli.estimate(spec, draw(seed, kind, n_rows, concentration)).to_dict()
    except pelcli.FitError:
        return [False] * len(SETS)
    records = (result["diagnostics"][name].get("sets", []) for name in SETS)
    return [any(TRUTH in _with_infinities(each["pieces"]) for each in sets) for sets in records]


def _with_infinities(pieces: list[list[float | None]]) -> ConfidenceSet:
    ends = np.array(pieces, dtype=float).reshape(-1, 2)
    return ConfidenceSet(np.where(np.isnan(ends), [-np.inf, np.inf], ends).tolist())


if __name__ == "__main__":
    for design in DESIGNS:
        shares = np.mean([covers(seed, *design) for seed in SEEDS], axis=0)
        print(design, dict(zip(SETS, shares.round(3).tolist(), strict=True)), flush=True)
