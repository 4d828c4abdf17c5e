"""What does each instrument, by itself, say the effect is?"""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.inference.distributions import t_quantile
from pelcli.inference.regression import LinearMoments
from pelcli.inference.score_test import bounded_ends, pencil
from pelcli.inference.scores import Scores

MODELS = ("linear_iv",)


@dataclass(frozen=True)
class OwnEstimates:
    """In the user's units, for the `moments` at these positions. An unbounded set has no ends."""

    moments: Indices
    estimates: Floats
    std_errors: Floats
    lower: Floats
    upper: Floats
    strengths: Floats


def own_estimates(moments: LinearMoments, level: float) -> OwnEstimates | None:
    """Return z'y / z'x for each instrument z, net of the controls, if there is one regressor.

    Most of a herd is weak, so the interval is Anderson and Rubin's: the β at which z'(y - xβ) is
    within t standard errors of zero. `strengths` are the first stages' t-ratios.
    """
    system = moments.system
    if system.n_endogenous != 1:
        return None
    chosen = moments.excluded
    columns = system.partialled(moments.design.values, chosen)
    sums = moments.sums(columns, chosen)
    forms = moments.covariance.forms(Scores(columns, system.columns))
    critical = t_quantile((1 + level) / 2, moments.degrees[chosen]) ** 2
    ends = bounded_ends(pencil(sums[:, :, None], forms[:, :, None, :, None], critical))
    on_x, on_y = sums.T
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = on_y / on_x
        mix = np.c_[-slopes, np.ones_like(slopes)]
        std_errors = np.sqrt(np.einsum("ja,jab,jb->j", mix, forms, mix)) / np.abs(on_x)
        strengths = on_x / np.sqrt(forms[:, 0, 0])
    unit = moments.model.units.parameters.factor[0]
    lower, upper = ends.T * unit
    return OwnEstimates(chosen, slopes * unit, std_errors * unit, lower, upper, strengths)
