"""How often PPEL and the tolerant set cover in systems that are skewed, weak or demeaned.

python benchmarks/hard_systems.py [DRAWS]

Every moment is valid, so the set is that at s = 0. The true value of b is 0.5.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pelcli

TRUTH = 0.5
Drawn = tuple[dict[str, Any], pd.DataFrame]


def _system(parameters: str, equations: list[dict[str, Any]], trusted: list[str]) -> dict[str, Any]:
    model = {"kind": "system", "parameters": dict.fromkeys(parameters, 0.3), "equations": equations}
    inference = {"targets": ["b"], "max_invalid": 0}
    moments = {"valid": trusted, "uncertain": "rest"}
    return {"model": model, "moments": moments, "inference": inference}


def _lognormal(rng: np.random.Generator, shape: Any) -> Any:
    """Return skewed errors with a mean of zero and a variance of one."""
    return (rng.lognormal(size=shape) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))


def _two_markets(rng: np.random.Generator, z: Any, slopes: Any, error: Any, trusted: int) -> Drawn:
    data = pd.DataFrame(z).add_prefix("z_")
    data["x"] = z @ slopes + 0.8 * error + 0.6 * rng.normal(size=len(z))
    data["y"] = TRUTH * data["x"] + error
    data["q"] = data["x"] + rng.normal(size=len(z))
    equations = [
        {"name": "e", "residual": "y - a - b*x", "instruments": ["const", "z_*"]},
        {"name": "f", "residual": "q - c - a", "instruments": ["const"]},
    ]
    return _system("bac", equations, ["*:const", *(f"e:z_{j}" for j in range(trusted))]), data


def rare_dummies(rng: np.random.Generator) -> Drawn:
    """Two equations; one has 29 rare dummies and a lognormal error"""
    z = np.c_[rng.normal(size=600), rng.random((600, 29)) < 0.02]
    return _two_markets(rng, z, np.r_[0.3, np.ones(29)], _lognormal(rng, 600), trusted=1)


def idle_instruments(rng: np.random.Generator) -> Drawn:
    """Two equations; one trusts 15 nearly useless instruments"""
    z = rng.normal(size=(600, 17))
    return _two_markets(rng, z, np.full(17, 0.025), rng.normal(size=600), trusted=15)


def skewed_sites(rng: np.random.Generator) -> Drawn:
    """One lognormal mean, at 30 sites of 15 to 400 rows"""
    values = TRUTH + _lognormal(rng, (400, 30))
    values[np.arange(400)[:, None] >= np.geomspace(400, 15, 30)] = np.nan
    equation = {"name": "{y}", "residual": "{y} - b", "each": {"y": "y_*"}}
    return _system("b", [equation], ["y_0"]), pd.DataFrame(values).add_prefix("y_")


def heavy_tails(rng: np.random.Generator) -> Drawn:
    """Covariances of 12 years of earnings growth, with t(5) shocks and 300 people"""
    lasting, passing = rng.standard_t(5, (2, 300, 13)) * np.sqrt(3 / 5)
    growth = np.sqrt(TRUTH) * lasting[:, 1:] + np.sqrt(0.4) * np.diff(passing)
    years = {"from": 0, "to": 11}
    equation = {
        "name": "c_{s}_{t}",
        "residual": "d_{s}*d_{t} - (b + 2*q)*({s} == {t}) + q*({t} == {s} + 1)",
        "each": {"s": years, "t": years},
        "when": "{s} <= {t}",
    }
    return _system("bq", [equation], ["c_0_0", "c_0_1"]), pd.DataFrame(growth).add_prefix("d_")


def siblings(rng: np.random.Generator) -> Drawn:
    """Pairs of siblings, less their family's mean, with no clusters"""
    family = np.arange(600) // 2
    z = rng.normal(size=(600, 6))
    error = rng.normal(size=600)
    x = 0.4 * z.sum(axis=1) + 0.5 * error + rng.normal(size=600)
    within = z - z.reshape(300, 2, 6).mean(axis=1)[family]
    data = pd.DataFrame(within).add_prefix("z_").assign(family=family, x=x)
    data["y"] = TRUTH * x + rng.normal(size=300)[family] + error
    residual = "y - mean(y, family) - b*(x - mean(x, family))"
    equation = {"name": "e", "residual": residual, "instruments": ["z_*"]}
    return _system("b", [equation], ["e:z_0"]), data


DESIGNS = [rare_dummies, skewed_sites, heavy_tails, idle_instruments, siblings]
CAUSES = ("skewed", "are weak", "A mean is an estimate")


def outcome(design: Callable[[np.random.Generator], Drawn], number: int) -> list[float]:
    """Return whether PPEL and the set cover, their widths, and whether a cause is warned of."""
    result = pelcli.estimate(*design(np.random.default_rng(number)))
    rows = [result.estimates.query("method == 'ppel'").iloc[0], result.tolerance.iloc[0]]
    covers = [row["ci_lower"] <= TRUTH <= row["ci_upper"] for row in rows]
    widths = [row["ci_upper"] - row["ci_lower"] for row in rows]
    return [*covers, *widths, any(cause in text for text in result.warnings for cause in CAUSES)]


if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 500
    print("| design | PPEL | set | warned |\n| --- | --: | --: | --: |")
    for design in DESIGNS:
        found = np.array(Parallel(-1)(delayed(outcome)(design, each) for each in range(draws)))
        covers, widths = found[:, :2].mean(axis=0), np.nanmedian(found[:, 2:4], axis=0)
        cells = [f"{one:.3f} ({other:.2f})" for one, other in zip(covers, widths, strict=True)]
        print(f"| {design.__doc__} | {' | '.join(cells)} | {found[:, 4].mean():.0%} |", flush=True)
