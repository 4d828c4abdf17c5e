"""Plain EL on the trusted moments alone."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.pilot import fit_el
from pelcli.inference.efficient import Efficient
from pelcli.inference.estimates import Estimates, WithheldError
from pelcli.inference.fitted import Fitted
from pelcli.models.restricted import restrict


@dataclass(frozen=True)
class ValidEL:
    """The estimate, in working units and in the user's, and its EL ratio."""

    theta: Floats
    estimates: Estimates
    el_ratio: float
    degrees_of_freedom: int


def valid_el(fitted: Fitted, pilot: Floats) -> ValidEL:
    """Fit from the pilot; with sparse θ, on the parameters that PEL kept."""
    model, estimated = fitted.model, fitted.estimated
    start = fitted.point.theta if model.parameters.penalized.any() else pilot
    trusted = restrict(model, fitted.trusted, start, estimated)
    surplus = len(fitted.trusted) - len(estimated)
    if surplus < 0 or len(fitted.trusted) >= model.n_obs:
        raise WithheldError("the trusted moments cannot identify all the parameters that PEL kept")
    result = fit_el(trusted, start[estimated])
    if not result.converged:
        raise WithheldError("they alone pin the parameters down too weakly for it to converge")
    theta = trusted.whole_theta(result.point.theta)
    efficient = Efficient.of(model.at(theta), model.n_obs, fitted.trusted, estimated)
    covariance = efficient.covariance(fitted.variance)
    estimates = Estimates.from_working(model, theta, estimated, covariance)
    return ValidEL(theta, estimates, float(np.round(result.el_ratio, 12)), surplus)
