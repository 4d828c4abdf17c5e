"""Plain EL on the trusted moments alone."""

from dataclasses import replace

from pelcli.estimators.efficient import efficient_loadings, trusted_combination
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.estimation import Estimation, Scores


def valid_el(estimation: Estimation) -> Estimates:
    """Maximize the trusted moments' empirical likelihood (Qin and Lawless 1994).

    With their Jacobian D (k, p) and covariance V (k, k), the plain variance is (D'V⁻¹D)⁻¹/n. The
    corrected one also allows for D and V having been estimated.
    """
    model, kept, theta = estimation.model, estimation.kept, estimation.valid_fit[0]
    values = model.at(theta)
    if not estimation.variance.is_corrected:
        loadings = efficient_loadings(model, values, estimation.trusted, kept)
        return estimation.estimates(theta, kept, Scores.of(model, values, loadings))
    found = trusted_combination(estimation, theta, kept, as_el=True)
    scores = Scores.of(model, values, found.stretch @ found.loadings)
    return estimation.estimates(theta, kept, replace(scores, variance=found.variance))
