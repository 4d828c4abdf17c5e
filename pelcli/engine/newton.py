"""Newton's method on the optimality conditions.

The rounds of `fit` find the pattern of zeros safely but converge linearly. With the pattern
fixed the conditions are smooth equations in (λ, ξ, θ), and a few steps finish the job. They also
carry a solution from one grid point to the next.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pelcli.engine.certificate import Certificate, certify
from pelcli.engine.linearized_conditions import Curvature, LinearizedConditions
from pelcli.engine.multipliers import InnerProblem, solve_multipliers
from pelcli.engine.problem import Point, Problem
from pelcli.linalg.dense import largest
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError
from pelcli.models.shifted import ShiftedValues

# In standard units: the curvatures that are tried in turn, where the objective has too little.
_DAMPINGS = (0.0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_LEAP_TRIALS = 6


class Polished(NamedTuple):
    """Where Newton's steps ended, with the moments there and the last second derivatives."""

    certificate: Certificate
    values: MomentValues
    curvature: Curvature | None


def polish(problem: Problem, start: Polished, target: float) -> Polished:
    """Take steps towards a local minimum, for as long as each at least halves the residual."""
    here = start
    with suppress(NonFiniteMomentsError):
        while here.certificate.residual > target:
            system = LinearizedConditions(problem, here.values, here.certificate, here.curvature)
            step = system.pinned_step()
            if step is None:
                break
            point = system.moved(step)
            values = problem.model.at(point.theta)
            better = certify(problem, values, point)
            if better is None or better.residual > here.certificate.residual / 2:
                break
            here = Polished(better, values, system.curvature)
    return here


def newton_leap(
    problem: Problem, values: MomentValues, here: Certificate
) -> tuple[Point, MomentValues] | None:
    """Follow Newton's direction to a lower objective, or return None.

    In a long flat valley the whole step raises the residual, and near a saddle there is no such
    step. The rounds creep in both. Here λ is solved anew, and the objective itself is the judge.
    """
    system = LinearizedConditions(problem, values, here)
    steps = ((damping, system.step(damping)) for damping in _DAMPINGS)
    damping, step = next((each for each in steps if each[1] is not None), (0.0, None))
    if step is None or not step.any():  # With no moment binding, there is no direction.
        return None
    if damping:  # The objective curves downwards, so try as far as a standard error.
        step = step * max(problem.model.n_obs**-0.5 / largest(step), 1.0)
    l1 = problem.on_multipliers.slope(here.point.multipliers)
    inner_problem = InnerProblem(
        problem.model.n_obs, 1.0, l1, np.full_like(l1, np.inf), problem.scale.moments
    )

    def profiled(point: Point, values: MomentValues) -> tuple[float, Point]:
        unmoved = np.zeros((len(l1), len(point.theta)))
        shifted = ShiftedValues(values, -point.auxiliary, unmoved)
        inner = solve_multipliers(shifted, inner_problem, point.multipliers)
        value = inner.objective if inner.converged else np.nan
        value += problem.on_auxiliary.value(point.auxiliary) + problem.on_theta.value(point.theta)
        return value, Point(point.theta, point.auxiliary, inner.multipliers)

    before = profiled(here.point, values)[0]
    for shortenings in range(_LEAP_TRIALS):
        with suppress(NonFiniteMomentsError):
            point = system.moved(step / 4**shortenings)
            moved = problem.model.at(point.theta)
            after, point = profiled(point, moved)
            if after < before:
                return point, moved
    return None
