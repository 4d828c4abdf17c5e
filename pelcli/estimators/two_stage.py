"""Two-stage least squares on the valid instruments."""

from pelcli.estimators.estimates import Estimates, from_influence
from pelcli.estimators.request import Request
from pelcli.inference.covariance import Influence
from pelcli.inference.regression import LinearMoments


def two_stage(moments: LinearMoments, request: Request) -> Estimates:
    """Return (X̂'WX)⁻¹X̂'Wy, for regressors X (n, p) and their first-stage fit X̂."""
    theta, residual = moments.two_stage
    covariance = moments.covariance
    if moments.is_classical:
        covariance = covariance.classical(moments.residual_df(moments.system.n_endogenous))
    influence = Influence(moments.system.effective_instruments(), residual, covariance)
    return from_influence(moments, theta, moments.active, influence)
