"""Plain EL on the trusted moments alone."""

from pelcli.estimators.efficient import efficient_loadings, scores
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.estimation import Estimation


def valid_el(estimation: Estimation) -> Estimates:
    """Maximize the trusted moments' empirical likelihood (Qin and Lawless 1994).

    With their Jacobian D (k, p) and covariance V (k, k), the variance is (D'V⁻¹D)⁻¹/n.
    """
    model, estimated, theta = estimation.model, estimation.estimated, estimation.valid_fit[0]
    values = model.at(theta)
    loadings = efficient_loadings(model, values, estimation.trusted, estimated)
    return estimation.estimates(theta, *scores(model, values, loadings))
