"""OLS, 2SLS, LIML and the two stages. Each is A W y, for effective instruments A of its own."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from pelcli.arrays import Floats
from pelcli.design.terms import Use
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates, from_errors
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.fitted import Fitted
from pelcli.linalg.dense import checked_inverse, orthonormal, solve_lower
from pelcli.linalg.matrix import DenseMatrix


def two_stage(fitted: Fitted) -> Estimates:
    """Return (X̂'WX)⁻¹X̂'Wy, for regressors X (n, p) and their fit X̂ on the trusted instruments."""
    coefficients, residual = fitted.regression.two_stage()
    instruments = fitted.regression.system.effective_instruments()
    return _reported(fitted, coefficients, residual, instruments, fitted.covariance)


def ols(fitted: Fitted) -> Estimates:
    """Return (X'WX)⁻¹X'Wy, which is 2SLS with each regressor as its own instrument."""
    system = fitted.regression.system
    basis, triangle = orthonormal(system.columns[:-1], system.weights)
    system = replace(system, instruments=DenseMatrix(basis), loadings=triangle.T)
    covariance = fitted.regression.covariance_after(system)
    return _reported(fitted, *system.two_stage(), system.effective_instruments(), covariance)


def liml(fitted: Fitted, by_two_stage: Estimates | None) -> Estimates | None:
    """Return H⁻¹X'(P - λM)y with H = X'(P - λM)X (Anderson and Rubin 1949).

    P projects on the instruments, M = I - P, and λ is the least root of |Y'(P - λM)Y| for
    Y = (X, y). The robust variance has the effective instruments H⁻¹X'P, and the classical one is
    σ²H⁻¹.
    """
    system = fitted.regression.system
    if not system.n_endogenous:
        return None
    if len(system.instruments) == system.n_endogenous:  # Then λ = 0.
        return by_two_stage
    explained = system.slopes.T @ system.slopes
    left = (system.columns * system.weights) @ system.columns.T - explained
    try:
        products = explained - eigh(explained, left)[0][0] * left
        inverse = checked_inverse(products[:-1, :-1])
    except np.linalg.LinAlgError:
        raise WithheldError("its instruments are too weak for it to have a solution") from None
    if fitted.regression.is_classical:
        instruments = np.linalg.cholesky(inverse) @ system.fitted_basis
    else:
        instruments = system.instruments.combine(inverse @ system.slopes[:, :-1].T)
    coefficients, residual = system.completed(inverse @ products[:-1, -1])
    instruments = system.with_controls(instruments)
    return _reported(fitted, coefficients, residual, instruments, fitted.covariance)


def _reported(
    fitted: Fitted, active: Floats, residual: Floats, instruments: Floats, covariance: Covariance
) -> Estimates:
    """Report the active coefficients, with the classical variance if the spec asks for that."""
    regression = fitted.regression
    if regression.is_classical:
        covariance = covariance.classical(regression.residual_df(regression.system.n_endogenous))
    errors = Scores(DenseMatrix(instruments), residual[None], units=np.ones(len(active)))
    return from_errors(fitted, fitted.whole(active), fitted.active, errors, covariance)


def stages(fitted: Fitted) -> dict[str, Estimates] | None:
    """Regress each regressor and the outcome on the trusted instruments, given the controls.

    The partialled instruments are C times the reduced form's orthonormal ones, so their
    coefficients and effective instruments are C⁻ᵀ times those of the reduced form.
    """
    if not fitted.regression.system.n_endogenous:
        return None
    design = fitted.regression.design
    form = fitted.regression.reduced_form
    valid = design.where(Use.VALID)
    to_own = solve_lower(fitted.regression.system.loadings, np.eye(len(valid))).T
    effective = form.instruments.mixed(to_own)
    covariance = form.covariance
    degrees = np.full(len(valid), form.degrees)
    if len(valid) > 1 and covariance.affords_degrees(len(valid)):
        degrees = covariance.degrees(Scores.of(effective, None))
    degrees = np.minimum(degrees, covariance.most_degrees)
    equations = {}
    for at, position in enumerate(design.where(Use.ENDOGENOUS, Use.OUTCOME)):
        unit = design.spread[position] / design.spread[valid]
        std_errors = covariance.std_errors(Scores.of(effective, form.residuals[at]))
        std_errors[degrees == 0] = np.nan
        equations[design.columns[position].name] = Estimates(
            design.names_at(valid), to_own @ form.slopes[:, at] * unit, std_errors * unit, degrees
        )
    return equations
