"""PEL's own standard errors, and the de-biased estimate DB-PEL (the paper's Theorem 2)."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.efficient import Efficient
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.estimation import Estimation


def pel_and_debiased(estimation: Estimation, weights: Floats) -> tuple[Estimates, Estimates]:
    """Use the trusted moments and the selected ones that bind. `weights` are the EL weights."""
    model, point, estimated = estimation.model, estimation.point, estimation.estimated
    binding = np.flatnonzero((point.multipliers != 0) & (point.auxiliary == 0))
    moments = np.union1d(estimation.trusted, binding)
    efficient = Efficient.of(estimation.values, model.n_obs, moments, estimated)
    covariance = efficient.covariance(estimation.variance)
    debiased = point.theta.copy()
    debiased[estimated] -= efficient.loadings @ estimation.values.weighted_sum(weights, moments)
    return (
        Estimates.from_working(model, point.theta, estimated, covariance),
        Estimates.from_working(model, debiased, estimated, covariance),
    )
