"""A test of ξ_k = 0 for every uncertain moment, in closed form."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.efficient import efficient_loadings
from pelcli.estimators.estimation import Estimation, Scores


@dataclass(frozen=True)
class ValidityTests:
    """Estimates of ξ with standard errors, in the user's units; NaN for other moments."""

    estimates: Floats
    std_errors: Floats
    degrees: Floats


def validity_tests(estimation: Estimation) -> ValidityTests:
    """Take from g_k the combination of trusted moments that cancels its Jacobian.

    With the Jacobian D_k (p) and the trusted moments' efficient loadings L (p, r), what is left
    is g_k - D_k L g. Its mean is ξ_k, and to first order does not depend on θ̂ or the selection.
    """
    model, values, uncertain = estimation.model, estimation.values, estimation.model.uncertain
    estimates, variances, degrees = np.full((3, model.n_moments), np.nan)
    if len(uncertain):
        loadings = efficient_loadings(model, values, estimation.trusted, estimation.kept)
        scores = Scores.of(model, values, loadings * model.n_obs)
        jacobian, means = (
            estimation.jacobian[:, estimation.kept],
            values.weighted_sum(model.equal_weights),
        )
        means -= jacobian @ (loadings @ means)
        of_sums = estimation.variance.variances(
            values.by_row.columns,
            scores.residual,
            jacobian,
            scores.instruments,
            (means - values.shift) * model.n_obs,
        )
        estimates[uncertain], variances[uncertain] = (
            means[uncertain],
            of_sums[uncertain] / model.n_obs**2,
        )
        degrees[uncertain] = estimation.moment_degrees[uncertain]
    unit = model.units.moments.factor
    return ValidityTests(estimates * unit, np.sqrt(variances) * unit, degrees)


def holm(p_values: Floats) -> Floats:
    """Adjust p-values for testing them all, by Holm's step-down rule. NaN is passed over."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full_like(p_values, np.nan)
    stepped = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(stepped), 1.0)
    return adjusted
