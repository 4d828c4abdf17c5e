"""Least squares, which takes the endogenous regressors as exogenous."""

from dataclasses import replace

from pelcli.estimators.estimates import Estimates
from pelcli.estimators.request import Request
from pelcli.estimators.two_stage import regression_estimates
from pelcli.inference.regression import LinearMoments, regression_covariance
from pelcli.linalg.dense import orthonormal
from pelcli.linalg.matrix import DenseMatrix


def ols(moments: LinearMoments, request: Request) -> Estimates:
    """Return (X'WX)⁻¹X'Wy, which is 2SLS with each regressor as its own instrument."""
    system = moments.system
    basis, triangle = orthonormal(system.columns[:-1], system.weights)
    system = replace(system, instruments=DenseMatrix(basis), loadings=triangle.T)
    covariance = moments.covariance
    if covariance.is_corrected:
        covariance = regression_covariance(moments.design, system)
    return regression_estimates(
        moments, *system.two_stage(), system.effective_instruments(), covariance
    )
