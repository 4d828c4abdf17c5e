"""The likelihood estimates with their own standard errors: PEL, DB-PEL and plain EL.

The first two (the paper's Theorem 2) use the trusted moments and the kept ones that bind, with
their Jacobian D (k, p) and covariance V (k, k). With J = D'V⁻¹D, the variance is J⁻¹/n.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates, from_errors
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import efficient_loadings, independent_moments, under_el_weights
from pelcli.notes import withheld


def pel(fitted: Fitted) -> Estimates:
    """Return the fit itself. It stands even when its standard error cannot be computed."""
    model = fitted.model
    try:
        errors = fitted.errors(fitted.values, _loadings(fitted))
        found = from_errors(fitted, fitted.point.theta, fitted.nonzero, errors, fitted.covariance)
    except WithheldError as reason:
        found = Estimates.without_errors().noting(reason.note("PEL's standard error"))
    if len(fitted.nonzero) < model.n_parameters:
        found = found.noting(
            withheld(
                "A coefficient that PEL shrank to zero has no standard error; for its PPEL "
                "interval, list it under inference.targets. The other methods take the nonzero "
                "ones as given."
            )
        )
    every = found + _bare(fitted, fitted.point.theta).without(set(found.names))
    return every.only(fitted.setup.parameter_names)


def debiased_pel(fitted: Fitted, by_pel: Estimates) -> Estimates:
    """Return θ̂ - J⁻¹D'V⁻¹η, where η (k) is the moments' mean under the EL weights."""
    means = fitted.values.weighted_sum(fitted.path.chosen.fit.weights)
    theta = fitted.point.theta.copy()
    theta[fitted.nonzero] -= _loadings(fitted) @ means
    found = by_pel.only(compress(by_pel.names, ~np.isnan(by_pel.degrees)))
    return replace(found, values=_bare(fitted, theta).only(found.names).values, notes=())


def _bare(fitted: Fitted, theta: Floats) -> Estimates:
    user_theta = fitted.model.units.user_theta(theta)
    bare = Estimates.without_errors(fitted.model.parameters.names, user_theta)
    if controls := fitted.setup.controls:
        bare += Estimates.without_errors(controls.names, controls.coefficients(user_theta))
    return bare


def _loadings(fitted: Fitted) -> Floats:
    is_chosen = (fitted.point.multipliers != 0) & fitted.kept
    is_chosen[fitted.trusted_for(fitted.nonzero)] = True
    chosen = independent_moments(fitted, is_chosen.nonzero()[0])
    if len(chosen) < len(fitted.nonzero):
        raise WithheldError("fewer moments bind than there are parameters")
    return efficient_loadings(fitted, fitted.values, chosen, fitted.nonzero)


def trusted_el(fitted: Fitted) -> Estimates:
    """Maximize the trusted moments' empirical likelihood (Qin and Lawless 1994).

    With their Jacobian D (k, p) and covariance V (k, k), the plain variance is (D'V⁻¹D)⁻¹/n. The
    corrected one also allows for D and V having been estimated.
    """
    theta = fitted.trusted_fit[0]
    values = fitted.at(theta)
    covariance = fitted.covariance
    if covariance.is_corrected:
        loadings, stretch, covariance = under_el_weights(
            fitted, values, fitted.trusted, fitted.active
        )
        loadings = stretch @ loadings
    else:
        loadings = efficient_loadings(fitted, values, fitted.trusted, fitted.active)
    return from_errors(fitted, theta, fitted.active, fitted.errors(values, loadings), covariance)
