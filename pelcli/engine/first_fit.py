"""The first fit, which finds the basin that the tuning path then stays in."""

from contextlib import suppress

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.fit import Solution, fit
from pelcli.engine.guard import Guard
from pelcli.engine.pilot import minimize_gmm
from pelcli.engine.problem import Point, Problem
from pelcli.linalg.dense import soft_threshold
from pelcli.models.protocol import NonFiniteMomentsError

# A start that needs more rounds than this has wandered off; the others are there for that.
_ROUNDS = 80
# A fit that rejects more of the uncertain moments than this may have lost its way.
_SUSPECT_SHARE = 0.25


def first_fit(problem: Problem, pilot: Solution, guard: Guard, threshold: float) -> Solution | None:
    """Fit from several starts on one scale, and keep the lowest that the valid moments allow.

    Two starts are at the pilot. A third, where all the moments together point, is tried only
    if those leave a doubt; and it is tried first if the pilot itself did not converge.
    """
    model = problem.model
    theta = pilot.point.theta

    def from_pilot() -> list[Point]:
        cold = Point.cold(theta, model.n_moments)
        released = thresholded_start(problem, theta, threshold)
        return [cold, released] if released.auxiliary.any() else [cold]

    def from_all_moments() -> list[Point]:
        if not model.parameters.penalized.any():
            with suppress(NonFiniteMomentsError):
                pooled = minimize_gmm(model, model.parameters.starts[0], problem.scale)
                return [thresholded_start(problem, pooled, threshold)]
        return []

    best = None
    for starts in (from_pilot, from_all_moments)[:: 1 if pilot.converged else -1]:
        for start in starts():
            found = fit(problem, start, _ROUNDS, known=best)
            lower = best is None or found.objective < best.objective - 1e-9
            if found.converged and lower and guard.excess(found.point.theta) <= guard.start_limit:
                best = found
        rejected = np.count_nonzero(best.point.auxiliary) if best else np.inf
        if rejected <= _SUSPECT_SHARE * len(model.uncertain) or (best and not pilot.converged):
            break
    return best


def thresholded_start(problem: Problem, theta: Floats, threshold: float) -> Point:
    """Start with the moments whose standardized mean at θ is past `threshold` released."""
    model = problem.model
    means = model.at(theta).weighted_sum(model.equal_weights)
    auxiliary = soft_threshold(means, threshold * problem.scale.moments)
    return Point(theta, auxiliary * model.is_uncertain, np.zeros(model.n_moments))
