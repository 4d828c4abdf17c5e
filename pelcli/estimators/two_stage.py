"""Two-stage least squares on the valid instruments."""

import numpy as np

from pelcli.arrays import Floats, checked_inverse
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.estimators.linear_system import LinearSystem


def two_stage(estimation: Estimation) -> Estimates | None:
    if not (estimation.system and estimation.model.is_linear):
        return None
    theta, covariance = two_stage_theta(estimation, estimation.system)
    return Estimates.from_working(estimation.model, theta, estimation.estimated, covariance)


def two_stage_theta(estimation: Estimation, system: LinearSystem) -> tuple[Floats, Floats]:
    theta = np.zeros(estimation.model.n_parameters)
    theta[estimation.estimated], covariance = solve_two_stage(system)
    return theta, covariance


def solve_two_stage(system: LinearSystem) -> tuple[Floats, Floats]:
    """Return the coefficients, endogenous first, and their covariance.

    The classical covariance has n - p degrees of freedom. The sandwiches have no correction.
    """
    regressors = np.vstack([system.endogenous, system.controls])
    instruments = np.vstack([system.excluded, system.controls])
    try:
        cross = instruments @ regressors.T
        first_stage = checked_inverse(instruments @ instruments.T) @ cross
        bread = checked_inverse(cross.T @ first_stage)
    except np.linalg.LinAlgError:
        raise WithheldError("its regressors or instruments are collinear") from None
    loadings = bread @ first_stage.T
    coefficients = loadings @ (instruments @ system.outcome)
    residual = system.outcome - coefficients @ regressors
    if system.classical:
        return coefficients, bread * (residual @ residual) / system.residual_df(
            len(system.endogenous)
        )
    influence = np.matmul(loadings, instruments, out=regressors)
    influence *= residual
    return coefficients, system.variance_of_sum(influence)
