"""Plain EL on the trusted moments alone."""

from dataclasses import dataclass

from pelcli.arrays import Floats
from pelcli.engine.fit import Fit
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


def valid_el(fitted: Fitted, pilot: Fit) -> ValidEL:
    """This is the pilot itself; with sparse θ, it is a new fit of the parameters that PEL kept."""
    model, estimated = fitted.model, fitted.estimated
    result, theta = pilot, pilot.point.theta
    if model.parameters.penalized.any():
        if not len(estimated) <= len(fitted.trusted) < model.n_obs:
            raise WithheldError(
                "the trusted moments cannot identify all the parameters that PEL kept"
            )
        trusted = restrict(model, fitted.trusted, fitted.point.theta, estimated)
        result = fit_el(trusted, fitted.point.theta[estimated])
        theta = trusted.whole_theta(result.point.theta)
    if not result.converged:
        raise WithheldError("they alone pin the parameters down too weakly for it to converge")
    efficient = Efficient.of(model.at(theta), model.n_obs, fitted.trusted, estimated)
    covariance = efficient.covariance(fitted.variance)
    estimates = Estimates.from_working(model, theta, estimated, covariance)
    return ValidEL(theta, estimates, result.el_ratio)
