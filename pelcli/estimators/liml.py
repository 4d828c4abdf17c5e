"""Limited-information maximum likelihood on the valid instruments (Anderson and Rubin 1949)."""

import numpy as np

from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.request import Request
from pelcli.estimators.two_stage import regression_estimates, two_stage
from pelcli.inference.regression import LinearMoments
from pelcli.linalg.dense import checked_inverse, relative_eigen


def liml(moments: LinearMoments, request: Request) -> Estimates | None:
    """Return H⁻¹X'(P - λM)y with H = X'(P - λM)X, where P projects on the instruments.

    M = I - P, and λ is the least root of |Y'(P - λM)Y| for Y = (X, y). The robust variance has the
    effective instruments H⁻¹X'P, and the classical one is σ²H⁻¹.
    """
    system = moments.system
    if not system.n_endogenous:
        return None
    if len(system.instruments) == system.n_endogenous:  # Then λ = 0.
        return two_stage(moments, request)
    explained = system.slopes.T @ system.slopes
    left = (system.columns * system.weights) @ system.columns.T - explained
    try:
        products = explained - relative_eigen(explained, left)[0][0] * left
        inverse = checked_inverse(products[:-1, :-1])
    except np.linalg.LinAlgError:
        raise WithheldError("its instruments are too weak for it to have a solution") from None
    if moments.is_classical:
        instruments = np.linalg.cholesky(inverse) @ system.fitted_basis
    else:
        instruments = system.instruments.combine(inverse @ system.slopes[:, :-1].T)
    coefficients, residual = system.completed(inverse @ products[:-1, -1])
    instruments = system.with_controls(instruments)
    return regression_estimates(moments, coefficients, residual, instruments, moments.covariance)
