"""What does each instrument, by itself, say the effect is?"""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.terms import Use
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
    within t standard errors of zero. `strengths` are the first stages' t-ratios. Both take the
    reduced form's residuals, so a lone valid instrument's row agrees with its diagnostics.
    """
    system = moments.system
    if system.n_endogenous != 1:
        return None
    form = moments.reduced_form
    chosen = moments.excluded
    columns = system.partialled(moments.design.values, chosen)
    sums = moments.sums(columns, chosen)
    on_x, on_y = sums.T

    centres = columns.dot(form.residuals * system.weights).T
    forms = form.covariance.forms(Scores(columns, form.residuals, centres))
    degrees = moments.degrees[chosen]
    if len(form.instruments) == 1:
        degrees[moments.design.uses[chosen] == Use.VALID] = form.degrees
    critical = t_quantile((1 + level) / 2, degrees) ** 2
    ends = bounded_ends(pencil(sums[:, :, None], forms[:, :, None, :, None], critical))
    first_stage = form.covariance.variances(Scores.of(columns, form.residuals[0], centres[0]))

    # At an instrument's own estimate, the residual is already orthogonal to it.
    own_forms = form.covariance.forms(Scores(columns, system.columns))
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = on_y / on_x
        mix = np.c_[-slopes, np.ones_like(slopes)]
        std_errors = np.sqrt(np.einsum("ja,jab,jb->j", mix, own_forms, mix)) / np.abs(on_x)
        strengths = on_x / np.sqrt(first_stage)
    unit = moments.model.units.parameters.factor[0]
    lower, upper = ends.T * unit
    return OwnEstimates(chosen, slopes * unit, std_errors * unit, lower, upper, strengths)
