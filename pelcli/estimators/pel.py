"""PEL's own standard errors, and the de-biased estimate DB-PEL (the paper's Theorem 2).

Both use the trusted moments and the kept ones that bind, with their Jacobian D (k, p) and
covariance V (k, k). With J = D'V⁻¹D, the variance is J⁻¹/n.
"""

from dataclasses import replace

from pelcli.arrays import Floats
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates, from_influence
from pelcli.estimators.request import Request
from pelcli.inference.gmm import efficient_loadings, independent_moments
from pelcli.inference.moments import ReducedMoments, remembered
from pelcli.notes import withheld


def pel(moments: ReducedMoments, request: Request) -> Estimates:
    """Return the fit itself. It stands even when its standard error cannot be computed."""
    model = moments.model
    try:
        found = _estimates(moments)
    except WithheldError as reason:
        found = Estimates.without_errors().noting(reason.note("PEL's standard error"))
    if len(moments.nonzero) < model.n_parameters:
        found = found.noting(
            withheld(
                "A coefficient that PEL shrank to zero has no standard error; for its PPEL "
                "interval, list it under inference.targets. The other methods take the nonzero "
                "ones as given."
            )
        )
    every = found + _bare(moments, moments.point.theta).without(set(found.names))
    return every.only(moments.parameter_names)


def debiased_pel(moments: ReducedMoments, request: Request) -> Estimates:
    """Return θ̂ - J⁻¹D'V⁻¹η, where η (k) is the moments' mean under the EL weights."""
    means = moments.values.weighted_sum(moments.path.chosen.fit.weights)
    theta = moments.point.theta.copy()
    theta[moments.nonzero] -= _loadings(moments) @ means
    found = _estimates(moments)
    return replace(found, values=_bare(moments, theta).only(found.names).values)


def _bare(moments: ReducedMoments, theta: Floats) -> Estimates:
    user_theta = moments.model.units.user_theta(theta)
    bare = Estimates.without_errors(moments.model.parameters.names, user_theta)
    if controls := moments.controls:
        bare += Estimates.without_errors(controls.names, controls.coefficients(user_theta))
    return bare


@remembered
def _loadings(moments: ReducedMoments) -> Floats:
    is_chosen = (moments.point.multipliers != 0) & moments.kept
    is_chosen[moments.trusted_for(moments.nonzero)] = True
    chosen = independent_moments(moments, is_chosen.nonzero()[0])
    if len(chosen) < len(moments.nonzero):
        raise WithheldError("fewer moments bind than there are parameters")
    return efficient_loadings(moments, moments.point.theta, chosen, moments.nonzero)


@remembered
def _estimates(moments: ReducedMoments) -> Estimates:
    influence = moments.influence(moments.values, _loadings(moments))
    return from_influence(moments, moments.point.theta, moments.nonzero, influence)
