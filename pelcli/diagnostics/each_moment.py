"""A test of ξ_k = 0 for every uncertain moment, in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pelcli.arrays import Floats, blocks
from pelcli.estimators.efficient import Efficient
from pelcli.estimators.estimation import Estimation


@dataclass(frozen=True)
class ValidityTests:
    """Estimates of ξ with standard errors, in the user's units; NaN for other moments."""

    estimates: Floats
    std_errors: Floats


def validity_tests(estimation: Estimation) -> ValidityTests:
    """Take from g_k the combination of trusted moments that cancels its Jacobian.

    What is left has mean ξ_k, and to first order does not depend on θ̂ or on the selection.
    """
    model, values = estimation.model, estimation.values
    estimates, variances = np.full((2, model.n_moments), np.nan)
    if len(model.uncertain):
        influence = Efficient.of(
            values, model.n_obs, estimation.trusted, estimation.estimated
        ).influence()
        for part in blocks(len(model.uncertain), model.n_obs, at_least=8):
            moments = model.uncertain[part]
            series = values.block(moments)
            series -= estimation.jacobian[np.ix_(moments, estimation.estimated)] @ influence
            estimates[moments] = series.mean(axis=1)
            series -= estimates[moments, None]
            variances[moments] = estimation.variance.diagonal(series)
    unit = model.units.moments.factor
    return ValidityTests(estimates * unit, np.sqrt(variances) * unit)


def normal_p_values(estimates: Floats, std_errors: Floats) -> Floats:
    """Return two-sided p-values against zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * ndtr(-np.abs(estimates / std_errors))


def holm(p_values: Floats) -> Floats:
    """Adjust p-values for testing them all, by Holm's step-down rule. NaN is passed over."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full_like(p_values, np.nan)
    stepped = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(stepped), 1.0)
    return adjusted
