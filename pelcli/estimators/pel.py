"""PEL's own standard errors, and the de-biased estimate DB-PEL (the paper's Theorem 2).

Both use the trusted moments and the selected ones that bind, with their Jacobian D (k, p) and
covariance V (k, k). With J = D'V⁻¹D, the variance is J⁻¹/n.
"""

from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.efficient import efficient_loadings
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation, Scores


def pel(estimation: Estimation) -> Estimates:
    """Return the fit itself. It stands even when its standard error cannot be computed."""
    model, setup, theta, notes = estimation.model, estimation.setup, estimation.point.theta, []
    try:
        found = _estimates(estimation, theta, _loadings(estimation))
    except WithheldError as reason:
        found = Estimates.without_errors()
        notes.append(reason.note("PEL's standard error"))
    if len(estimation.estimated) < model.n_parameters:
        notes.append(
            "A coefficient that PEL shrank to zero has no standard error; for its PPEL interval, "
            "list it under inference.targets. The other methods take the kept ones as given."
        )
    user_theta = model.units.user_theta(theta)
    bare = Estimates.without_errors(model.parameters.names, user_theta)
    if setup.controls:
        bare += Estimates.without_errors(
            setup.controls.names, setup.controls.coefficients(user_theta)
        )
    every = found + bare.without(set(found.names))
    return replace(every.only(setup.parameter_names), notes=[*found.notes, *notes])


def debiased_pel(estimation: Estimation) -> Estimates:
    """Return θ̂ - J⁻¹D'V⁻¹η, where η (k) is the moments' mean under the EL weights."""
    loadings, theta = _loadings(estimation), estimation.point.theta.copy()
    means = estimation.values.weighted_sum(estimation.path.chosen.fit.weights)
    theta[estimation.estimated] -= loadings @ means
    return _estimates(estimation, theta, loadings)


def _loadings(estimation: Estimation) -> Floats:
    point = estimation.point
    binding = np.flatnonzero((point.multipliers != 0) & (point.auxiliary == 0))
    moments = np.union1d(estimation.trusted_for(estimation.estimated), binding)
    return efficient_loadings(estimation.model, estimation.values, moments, estimation.estimated)


def _estimates(estimation: Estimation, theta: Floats, loadings: Floats) -> Estimates:
    scores = Scores.of(estimation.model, estimation.values, loadings)
    return estimation.estimates(theta, estimation.estimated, scores)
