"""Plain EL on the trusted moments alone."""

from dataclasses import replace

from pelcli.estimators.estimates import Estimates, from_influence
from pelcli.estimators.request import Request
from pelcli.inference.gmm import efficient_loadings, el_combination
from pelcli.inference.moments import ReducedMoments


def trusted_el(moments: ReducedMoments, request: Request) -> Estimates:
    """Maximize the trusted moments' empirical likelihood (Qin and Lawless 1994).

    With their Jacobian D (k, p) and covariance V (k, k), the plain variance is (D'V⁻¹D)⁻¹/n. The
    corrected one also allows for D and V having been estimated.
    """
    theta = moments.trusted_fit[0]
    values = moments.at(theta)
    if moments.covariance.is_corrected:
        found = el_combination(moments, theta, moments.active)
        influence = moments.influence(values, found.stretch @ found.loadings)
        influence = replace(influence, covariance=found.covariance)
    else:
        loadings = efficient_loadings(moments, theta, moments.trusted, moments.active)
        influence = moments.influence(values, loadings)
    return from_influence(moments, theta, moments.active, influence)
