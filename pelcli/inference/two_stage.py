"""Two-stage least squares on the valid instruments."""

import numpy as np

from pelcli.arrays import checked_inverse
from pelcli.inference.estimates import Estimates, WithheldError
from pelcli.inference.linear_system import LinearSystem


def two_stage(system: LinearSystem, classical: bool) -> Estimates:
    """Estimate, with a sandwich variance or the classical one on n - p degrees of freedom."""
    fitted, regressors, instruments = system.fitted, system.regressors, system.instruments
    n_parameters, n_rows = regressors.shape
    try:
        cross = instruments @ regressors.T
        first_stage = checked_inverse(instruments @ instruments.T) @ cross
        bread = checked_inverse(cross.T @ first_stage)
    except np.linalg.LinAlgError:
        raise WithheldError("its regressors or instruments are collinear") from None
    loadings = bread @ first_stage.T
    slopes = loadings @ (instruments @ system.outcome)
    residual = system.outcome - slopes @ regressors
    if classical:
        covariance = bread * (residual @ residual) / (n_rows - n_parameters)
    else:
        influence = loadings @ instruments
        influence *= n_rows * residual
        covariance = fitted.variance.matrix(influence)
    theta = np.zeros(fitted.model.n_parameters)
    theta[fitted.estimated] = slopes
    return Estimates.from_working(fitted.model, theta, fitted.estimated, covariance)
