"""Tests built on the trusted moments' distance from zero."""

from pelcli.arrays import Floats, checked_inverse
from pelcli.estimators.estimation import Estimation


def split_distance(estimation: Estimation, theta: Floats) -> tuple[float, float]:
    """Split the GMM distance of the trusted moments at θ in two.

    The first part is what no parameter value could remove: Hansen's J. The second is the rest,
    which measures how far θ lies from the value that these moments prefer.

    For their mean m (k), its covariance V and Jacobian D (k, p), the distance is m'V⁻¹m, and the
    second part is m'V⁻¹D (D'V⁻¹D)⁻¹ D'V⁻¹m (Hansen 1982; Newey and West 1987).
    """
    model, moments = estimation.model, estimation.trusted
    values = model.at(theta)
    rows = values.by_row
    precision = (
        checked_inverse(
            estimation.variance.between(rows.columns.take(moments), rows.residual, rows.residual)
        )
        * model.n_obs**2
    )
    means = values.weighted_sum(model.equal_weights, moments)
    jacobian = values.jacobian(model.equal_weights, moments, estimation.kept)
    score = jacobian.T @ precision @ means
    removable = float(score @ checked_inverse(jacobian.T @ precision @ jacobian) @ score)
    return max(float(means @ precision @ means) - removable, 0.0), removable
