"""PEL's own standard errors, and the de-biased estimate DB-PEL (the paper's Theorem 2).

Both use the trusted moments and the selected ones that bind, with their Jacobian D (k, p) and
covariance V (k, k). With J = D'V⁻¹D, the variance is J⁻¹/n.
"""

from dataclasses import replace

import numpy as np

from pelcli.estimators.efficient import Efficient
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation


def pel(estimation: Estimation) -> Estimates:
    """Return the fit itself. It stands even when its standard error cannot be computed."""
    model, estimated, notes = estimation.model, estimation.estimated, []
    try:
        covariance = _efficient(estimation).covariance(estimation.variance)
    except WithheldError as reason:
        covariance = np.full((len(estimated),) * 2, np.nan)
        notes.append(reason.note("PEL's standard error"))
    estimates = Estimates.from_working(model, estimation.point.theta, estimated, covariance)
    if len(estimated) < model.n_parameters:
        estimates = estimates.with_zeros(model.parameters.names)
        notes.append(
            "A coefficient that PEL shrank to zero has no standard error; for its PPEL interval, "
            "list it under inference.targets. The other methods take the kept ones as given."
        )
    return replace(estimates, notes=notes)


def debiased_pel(estimation: Estimation) -> Estimates:
    """Return θ̂ - J⁻¹D'V⁻¹η, where η (k) is the moments' mean under the EL weights."""
    efficient, theta = _efficient(estimation), estimation.point.theta.copy()
    means = estimation.values.weighted_sum(estimation.path.chosen.fit.weights, efficient.moments)
    theta[estimation.estimated] -= efficient.loadings @ means
    covariance = efficient.covariance(estimation.variance)
    return Estimates.from_working(estimation.model, theta, estimation.estimated, covariance)


def _efficient(estimation: Estimation) -> Efficient:
    point = estimation.point
    binding = np.flatnonzero((point.multipliers != 0) & (point.auxiliary == 0))
    moments = np.union1d(estimation.trusted, binding)
    return Efficient.of(estimation.values, estimation.model.n_obs, moments, estimation.estimated)
