"""What does each instrument, by itself, say the effect is?"""

import numpy as np

from pelcli.arrays import Record
from pelcli.design.terms import Use
from pelcli.inference.covariance import Scores
from pelcli.inference.distributions import t_quantile
from pelcli.inference.fitted import Fitted
from pelcli.inference.score_test import bounded_ends, pencil
from pelcli.models.protocol import Role


def own_estimates(fitted: Fitted, level: float) -> Record:
    """Tabulate z'y / z'x for each instrument z, net of the controls, if there is one regressor.

    Most of a herd is weak, so the interval is Anderson and Rubin's: the β at which z'(y - xβ) is
    within t standard errors of zero. It and the first stage's t-ratio take the reduced
    form's residuals, so a lone trusted instrument's row agrees with its diagnostics.
    """
    if fitted.spec.model.kind != "linear_iv" or fitted.regression.system.n_endogenous != 1:
        return {}
    regression = fitted.regression
    system = regression.system
    form = regression.reduced_form
    chosen = regression.excluded
    columns = regression.partialled(chosen)
    series = np.vstack([form.residuals, system.columns])
    centres = columns.dot(series * system.weights).T
    sums = centres[2:].T + regression.direct_sums[chosen]
    on_x, on_y = sums.T

    # At an instrument's own estimate, the residual is already orthogonal to it: it has no centre.
    centres[2:] = 0.0
    runs = (slice(1), slice(2), slice(2, 4))
    first_stage, forms, own_forms = form.covariance.forms_of_some(
        Scores(columns, series, centres), *runs
    )
    degrees = fitted.degrees[chosen]
    if len(form.instruments) == 1:
        degrees[fitted.regression.design.uses[chosen] == Use.VALID] = form.degrees
    critical = t_quantile((1 + level) / 2, degrees) ** 2
    ends = bounded_ends(pencil(sums[:, :, None], forms[:, :, None, :, None], critical))
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = on_y / on_x
        mix = np.array([-slopes, np.ones(len(slopes))]).T
        std_errors = np.sqrt(np.einsum("ja,jab,jb->j", mix, own_forms, mix)) / np.abs(on_x)
        strengths = on_x / np.sqrt(first_stage[:, 0, 0])
    unit = fitted.model.units.parameters.factor[0]
    return {
        "instrument": regression.design.names_at(chosen),
        "role": [Role(each).name.lower() for each in fitted.model.roles[chosen].tolist()],
        "selected": fitted.kept[chosen],
        "parameter": [fitted.model.parameters.names[0]] * len(chosen),
        "estimate": slopes * unit,
        "std_error": std_errors * unit,
        "ci_lower": ends[:, 0] * unit,
        "ci_upper": ends[:, 1] * unit,
        "first_stage_t": strengths,
    }
