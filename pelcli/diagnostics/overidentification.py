"""Tests built on the trusted moments' distance from zero."""

from pelcli.arrays import Floats, checked_inverse
from pelcli.estimators.estimation import Estimation


def split_distance(estimation: Estimation, theta: Floats) -> tuple[float, float]:
    """Split the GMM distance of the trusted moments at θ in two.

    The first part is what no parameter value could remove: Hansen's J. The second is the rest,
    which measures how far θ lies from the value that these moments prefer.
    """
    model, moments = estimation.model, estimation.trusted
    values = model.at(theta)
    if estimation.variance.lags:
        covariance = estimation.variance.matrix(values.block(moments))
    else:
        covariance = values.gram(moments, model.equal_weights)
    precision = checked_inverse(covariance)
    means = values.weighted_sum(model.equal_weights, moments)
    jacobian = values.jacobian(model.equal_weights, moments, estimation.estimated)
    score = jacobian.T @ precision @ means
    removable = float(score @ checked_inverse(jacobian.T @ precision @ jacobian) @ score)
    return max(float(means @ precision @ means) - removable, 0.0), removable
