"""Two-stage least squares on the valid instruments."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.estimates import Estimates, from_influence
from pelcli.estimators.request import Request
from pelcli.inference.covariance import Covariance, Influence
from pelcli.inference.moments import remembered
from pelcli.inference.regression import LinearMoments


def two_stage(moments: LinearMoments, request: Request) -> Estimates:
    """Return (X̂'WX)⁻¹X̂'Wy, for regressors X (n, p) and their first-stage fit X̂."""
    return _two_stage(moments)


@remembered
def _two_stage(moments: LinearMoments) -> Estimates:
    theta, residual = moments.two_stage
    instruments = moments.system.effective_instruments()
    return regression_estimates(
        moments, theta[moments.active], residual, instruments, moments.covariance
    )


def regression_estimates(
    moments: LinearMoments,
    coefficients: Floats,
    residual: Floats,
    instruments: Floats,
    covariance: Covariance,
) -> Estimates:
    """Report the active coefficients, with the classical variance if the spec asks for that."""
    theta = np.zeros(moments.model.n_parameters)
    theta[moments.active] = coefficients
    if moments.is_classical:
        covariance = covariance.classical(moments.residual_df(moments.system.n_endogenous))
    influence = Influence(instruments, residual, covariance)
    return from_influence(moments, theta, moments.active, influence)
