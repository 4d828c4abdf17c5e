"""What does each instrument, by itself, say the effect is?"""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import EXCLUDED
from pelcli.estimators.estimates import t_quantile
from pelcli.estimators.estimation import Estimation


@dataclass(frozen=True)
class OwnEstimates:
    """In the user's units, for the `moments` at these positions. An unbounded set has no ends."""

    moments: Indices
    estimates: Floats
    std_errors: Floats
    lower: Floats
    upper: Floats
    strengths: Floats


def own_estimates(estimation: Estimation, level: float) -> OwnEstimates | None:
    """Return z'y / z'x for each instrument z, net of the controls, if there is one regressor.

    Most of a herd is weak, so the interval is Fieller's (1954): the β at which z'(y - xβ) is within
    t standard errors of zero. `strengths` are the first stages' t-ratios.
    """
    design, system, model = estimation.setup.design, estimation.system, estimation.model
    if not (design and system and model.is_linear and system.n_endogenous == 1):
        return None
    moments = np.sort(np.setdiff1d(design.where(*EXCLUDED), design.stand_ins))
    columns, (x, y) = system.partialled(design.values, moments), system.columns
    on_x, on_y = (columns.dot(system.columns * system.weights) + estimation.direct_sums[moments]).T
    yy, xy, xx = estimation.variance.forms(columns, y, x)
    critical = t_quantile((1 + level) / 2, estimation.moment_degrees[moments]) ** 2
    square, linear, constant = (
        on_x**2 - critical * xx,
        on_x * on_y - critical * xy,
        on_y**2 - critical * yy,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = on_y / on_x
        std_errors = np.sqrt(yy - 2 * slopes * xy + slopes**2 * xx) / np.abs(on_x)
        reach = np.where(square > 0, np.sqrt(linear**2 - square * constant), np.nan)
        numbers = slopes, std_errors, (linear - reach) / square, (linear + reach) / square
        unit = model.units.parameters.factor[0]
        slopes, std_errors, lower, upper = (unit * each for each in numbers)
        return OwnEstimates(moments, slopes, std_errors, lower, upper, on_x / np.sqrt(xx))
