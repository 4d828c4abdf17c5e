"""Two-stage least squares on the valid instruments."""

from weakref import WeakKeyDictionary

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.estimates import Estimates, from_influence
from pelcli.estimators.request import Request
from pelcli.inference.covariance import Covariance, Influence
from pelcli.inference.regression import LinearMoments

# LIML is the same estimate in a just-identified model, and asks for it again.
_KNOWN: WeakKeyDictionary[LinearMoments, Estimates] = WeakKeyDictionary()


def two_stage(moments: LinearMoments, request: Request) -> Estimates:
    """Return (X̂'WX)⁻¹X̂'Wy, for regressors X (n, p) and their first-stage fit X̂."""
    if moments not in _KNOWN:
        theta, residual = moments.two_stage
        instruments = moments.system.effective_instruments()
        _KNOWN[moments] = regression_estimates(
            moments, theta[moments.active], residual, instruments, moments.covariance
        )
    return _KNOWN[moments]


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
