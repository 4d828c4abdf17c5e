"""Plain EL on the trusted moments alone."""

from dataclasses import dataclass

from pelcli.arrays import Floats
from pelcli.engine.fit import Solution
from pelcli.engine.pilot import fit_el
from pelcli.estimators.efficient import Efficient
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.models.restricted import restrict


@dataclass(frozen=True)
class ValidEL:
    """The estimate, in working units and in the user's, and its EL ratio."""

    theta: Floats
    estimates: Estimates
    el_ratio: float


def valid_el(estimation: Estimation, pilot: Solution) -> ValidEL:
    """This is the pilot itself; with sparse θ, it is a new fit of the parameters that PEL kept."""
    model, estimated = estimation.model, estimation.estimated
    result, theta = pilot, pilot.point.theta
    if model.parameters.penalized.any():
        if not len(estimated) <= len(estimation.trusted) < model.n_obs:
            raise WithheldError(
                "the trusted moments cannot identify all the parameters that PEL kept"
            )
        trusted = restrict(model, estimation.trusted, estimation.point.theta, estimated)
        result = fit_el(trusted, estimation.point.theta[estimated])
        theta = trusted.whole_theta(result.point.theta)
    if not result.converged:
        raise WithheldError("they alone pin the parameters down too weakly for it to converge")
    efficient = Efficient.of(model.at(theta), model.n_obs, estimation.trusted, estimated)
    covariance = efficient.covariance(estimation.variance)
    estimates = Estimates.from_working(model, theta, estimated, covariance)
    return ValidEL(theta, estimates, result.el_ratio)
