"""Tests built on the trusted moments' distance from zero."""

from pelcli.arrays import Floats, checked_inverse
from pelcli.inference.fitted import Fitted


def split_distance(fitted: Fitted, theta: Floats) -> tuple[float, float]:
    """Split the GMM distance of the trusted moments at θ in two.

    The first part is what no parameter value could remove: Hansen's J. The second is the rest,
    which measures how far θ lies from the value that these moments prefer.
    """
    model, moments = fitted.model, fitted.trusted
    values = model.at(theta)
    if fitted.variance.lags:
        covariance = fitted.variance.matrix(values.block(moments))
    else:
        covariance = values.gram(moments, model.equal_weights)
    precision = checked_inverse(covariance)
    means = values.weighted_sum(model.equal_weights, moments)
    jacobian = values.jacobian(model.equal_weights, moments, fitted.estimated)
    score = jacobian.T @ precision @ means
    removable = float(score @ checked_inverse(jacobian.T @ precision @ jacobian) @ score)
    return max(float(means @ precision @ means) - removable, 0.0), removable
