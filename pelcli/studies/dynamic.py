"""A dynamic panel: y = persistence · lag(y) + 0.5 x + effect + e."""

import numpy as np
import pandas as pd

from pelcli.reading.memory import require_memory
from pelcli.spec.designs import DynamicDesign
from pelcli.studies.designs import Draw

_SLOPE = 0.5
_X_PERSISTENCE = 0.5
_X_ON_EFFECT = 0.25
_WARM_UP = 50


def draw_dynamic(design: DynamicDesign, rng: np.random.Generator) -> Draw:
    require_memory(design.n, 3 * design.periods)
    effect = rng.standard_normal(design.n)
    x, y, error = np.zeros((3, design.n))
    periods = []
    steady = (1 + _SLOPE * _X_ON_EFFECT / (1 - _X_PERSISTENCE)) * effect / (1 - design.persistence)
    for period in range(-_WARM_UP, design.periods):
        x = (
            _X_PERSISTENCE * x
            + _X_ON_EFFECT * effect
            + design.feedback * error
            + rng.standard_normal(design.n)
        )
        error = rng.standard_normal(design.n)
        x += design.response * error
        y = design.persistence * y + _SLOPE * x + effect + error
        if period == 0:
            y += (design.start - 1) * steady
        if period >= 0:
            periods.append(pd.DataFrame({"id": np.arange(design.n), "t": period, "y": y, "x": x}))
    role = "endogenous" if design.response else "predetermined"
    model = {"kind": "dynamic_panel", "outcome": "y", "lags": 1, role: ["x"]}
    return Draw(
        pd.concat(periods, ignore_index=True),
        {"data": {"unit": "id", "time": "t"}, "model": model},
        truth={"y_lag1": design.persistence, "x": _SLOPE},
        targets=["y_lag1", "x"],
        invalid=design.invalid_moments,
    )
