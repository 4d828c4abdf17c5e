"""PEL's own standard errors, and the de-biased estimate DB-PEL (the paper's Theorem 2)."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.inference.efficient import Efficient
from pelcli.inference.estimates import Estimates
from pelcli.inference.fitted import Fitted


def pel_and_debiased(fitted: Fitted, weights: Floats) -> tuple[Estimates, Estimates]:
    """Use the trusted moments and the selected ones that bind. `weights` are the EL weights."""
    model, point, estimated = fitted.model, fitted.point, fitted.estimated
    binding = np.flatnonzero((point.multipliers != 0) & (point.auxiliary == 0))
    moments = np.union1d(fitted.trusted, binding)
    efficient = Efficient.of(fitted.values, model.n_obs, moments, estimated)
    covariance = efficient.covariance(fitted.variance)
    debiased = point.theta.copy()
    debiased[estimated] -= efficient.loadings @ fitted.values.weighted_sum(weights, moments)
    return (
        Estimates.from_working(model, point.theta, estimated, covariance),
        Estimates.from_working(model, debiased, estimated, covariance),
    )
