"""Systems of equations, in each of which the first parameter is 0.5."""

from typing import Any

import numpy as np
import pandas as pd

from pelcli.spec.designs import SystemDesign
from pelcli.studies.designs import Draw, numbered

_TRUTH = 0.5
# The degrees of freedom of a wage shock, which has heavy tails.
_TAIL = 8


def draw_system(design: SystemDesign, rng: np.random.Generator) -> Draw:
    return {"earnings": _earnings, "pricing": _pricing, "markets": _markets}[design.kind](
        design, rng
    )


def _drawn(data: pd.DataFrame, trusted: list[str], invalid: list[str], **model: Any) -> Draw:
    target = next(iter(model["parameters"]))
    spec = {
        "model": {"kind": "system", **model},
        "moments": {"valid": trusted, "uncertain": "rest"},
        "inference": {"targets": [target]},
    }
    return Draw(data, spec, {target: _TRUTH}, [target], invalid)


def _earnings(design: SystemDesign, rng: np.random.Generator) -> Draw:
    """Wage growth is a permanent shock plus the change in a transitory one.

    In the last years, the permanent shock's variance is 0.8.
    """
    years = np.arange(1, design.size + 1)
    is_late = years > design.size - design.invalid
    lasting, passing = rng.standard_t(_TAIL, (2, design.n, design.size + 1)) * np.sqrt(
        1 - 2 / _TAIL
    )
    growth = lasting[:, 1:] * np.sqrt(np.where(is_late, 0.8, _TRUTH)) + np.diff(passing) * 0.4**0.5
    span = {"from": 1, "to": design.size}
    covariances = {
        "name": "c_{s}_{t}",
        "residual": (
            "d_{s}*d_{t} - (permanent + 2*transitory)*({s} == {t}) + transitory*({t} == {s} + 1)"
        ),
        "each": {"s": span, "t": span},
        "when": "{s} <= {t}",
    }
    return _drawn(
        pd.DataFrame(growth, columns=numbered("d", design.size)),
        trusted=["c_1_1", "c_1_2"],
        invalid=[f"c_{year}_{year}" for year in years[is_late]],
        parameters={"permanent": 0.3, "transitory": 0.3},
        equations=[covariances],
    )


def _pricing(design: SystemDesign, rng: np.random.Generator) -> Draw:
    """A factor that is not traded prices the assets, but the last ones earn 0.3 more."""
    names = numbered("r", design.size)
    factor, common = rng.standard_normal((2, design.n, 1))
    premium = 0.3 * (np.arange(design.size) >= design.size - design.invalid)
    returns = np.linspace(0.6, 1.4, design.size) * (factor + _TRUTH) + premium + 0.5 * common
    returns += 2 * rng.standard_normal(returns.shape)
    return _drawn(
        pd.DataFrame(np.c_[factor, returns], columns=["f", *names]),
        trusted=names[:1],
        invalid=names[design.size - design.invalid :],
        parameters={"b": 0},
        define={"m": "1 - b*f"},
        equations=[{"name": "{asset}", "residual": "m * {asset}", "each": {"asset": "r_*"}}],
    )


def _markets(design: SystemDesign, rng: np.random.Generator) -> Draw:
    """Tastes shift demand and costs shift supply, but the last costs move demand too."""
    cost_names, taste_names = (numbered(each, design.size) for each in ("cost", "taste"))
    costs, tastes = rng.standard_normal((2, design.size, design.n))
    demand, supply = rng.standard_normal((2, design.n))
    demand += 0.25 * tastes.sum(axis=0) + 0.12 * costs[design.size - design.invalid :].sum(axis=0)
    supply -= 0.25 * costs.sum(axis=0)
    price = (demand - supply) / (1 + _TRUTH)
    columns = np.vstack([price, demand - _TRUTH * price, costs, tastes])
    return _drawn(
        pd.DataFrame(columns.T, columns=["p", "q", *cost_names, *taste_names]),
        trusted=["demand:const", "demand:cost_1", "supply:const", "supply:taste_1"],
        invalid=[f"demand:{name}" for name in cost_names[design.size - design.invalid :]],
        parameters={"slope": 0, "a": 0, "c": 0, "d": 0},
        equations=[
            {"name": "demand", "residual": "q - a + slope*p", "instruments": ["const", "cost_*"]},
            {"name": "supply", "residual": "q - c - d*p", "instruments": ["const", "taste_*"]},
        ],
    )
