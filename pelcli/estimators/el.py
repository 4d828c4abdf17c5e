"""Plain EL on the trusted moments alone."""

from pelcli.estimators.efficient import Efficient
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.estimation import Estimation


def valid_el(estimation: Estimation) -> Estimates:
    """Maximize the trusted moments' empirical likelihood (Qin and Lawless 1994).

    With their Jacobian D (k, p) and covariance V (k, k), the variance is (D'V⁻¹D)⁻¹/n.
    """
    model, estimated, theta = estimation.model, estimation.estimated, estimation.valid_fit[0]
    efficient = Efficient.of(model.at(theta), model.n_obs, estimation.trusted, estimated)
    return Estimates.from_working(
        model, theta, estimated, efficient.covariance(estimation.variance)
    )
