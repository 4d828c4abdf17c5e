"""The inner problem: the Lagrange multipliers λ at a given θ."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.engine.penalties import unmet_force, within_bounds
from pelcli.engine.quadratic import minimize_quadratic
from pelcli.linalg.dense import solve_semidefinite
from pelcli.models.protocol import MomentArray

_MAX_STEPS = 100
_ROUNDING = 1e-14
# With zero outside the convex hull, λ and some of the denominators grow without limit.
_RUNAWAY = 1e9


@dataclass(frozen=True)
class InnerProblem:
    """Maximize mean log*(offset + λ'g_i) - Σ l1_j |λ_j| subject to |λ_j| ≤ box_j.

    `spread` holds the moments' standard deviations, in which the tolerance is measured.
    """

    n_obs: int
    offset: float
    l1: Floats
    box: Floats
    spread: Floats

    @classmethod
    def unpenalized(cls, n_obs: int, spread: Floats) -> "InnerProblem":
        return cls(n_obs, 1.0, np.zeros_like(spread), np.full_like(spread, np.inf), spread)

    @cached_property
    def is_smooth(self) -> bool:
        return not np.count_nonzero(self.l1) and self.box.min() == np.inf

    def force(self, weighted_sum: Floats, multipliers: Floats) -> Floats:
        """Return the slope in each λ that neither its penalty nor its box opposes."""
        if self.is_smooth:
            return weighted_sum
        force = unmet_force(weighted_sum, multipliers, self.l1)
        return within_bounds(force, multipliers, -self.box, self.box)

    def objective(self, denominators: Floats, multipliers: Floats) -> float:
        return _mean_owen_log(denominators) - float(self.l1.dot(np.abs(multipliers)))


class InnerSolution(NamedTuple):
    """λ, with the weights w_i, their total s, Σ w_i g_i, and the roots of the curvature."""

    multipliers: Floats
    weights: Floats
    root_curvature: Floats
    mass: float
    weighted_sum: Floats
    objective: float
    converged: bool


def solve_multipliers(
    values: MomentArray,
    problem: InnerProblem,
    start: Floats,
    tolerance: float = 1e-10,
    ceiling: float = np.inf,
) -> InnerSolution:
    """Take Newton steps on a working set, from `start` or from zero if that is better.

    It gives up, unconverged, once the maximum is known to lie above the `ceiling`.
    """
    multipliers = start.clip(-problem.box, problem.box)
    denominators = problem.offset + values.combine(multipliers)
    objective = problem.objective(denominators, multipliers)
    if problem.offset > 0 and not objective >= math.log(problem.offset) - 0.1:
        multipliers = np.zeros_like(start)
        denominators = np.full(problem.n_obs, problem.offset)
        objective = problem.objective(denominators, multipliers)

    for steps in range(_MAX_STEPS + 1):
        weights, root_curvature = _owen_derivatives(denominators)
        weighted_sum = values.weighted_sum(weights)
        force = problem.force(weighted_sum, multipliers)
        violation = np.abs(force) / problem.spread
        converged = violation.max() <= tolerance and bool(abs(force.dot(multipliers)) <= tolerance)
        if converged or objective > ceiling or steps == _MAX_STEPS:
            break
        if denominators.max() > _RUNAWAY:
            break
        target = _newton_target(
            values, problem, multipliers, violation, weighted_sum, root_curvature
        )
        step = target - multipliers
        change = values.combine(step)
        promised = weighted_sum.dot(step) - problem.l1.dot(np.abs(target) - np.abs(multipliers))
        for _ in range(40):
            moved = denominators + change
            reached = problem.objective(moved, target)
            if reached - objective >= 1e-4 * promised - _ROUNDING:
                break
            step = step / 2
            change = change / 2
            promised = promised / 2
            target = multipliers + step
        else:
            break
        multipliers = target
        denominators = moved
        objective = reached
    return InnerSolution(
        multipliers,
        weights,
        root_curvature,
        float(weights.sum()),
        weighted_sum,
        objective,
        converged,
    )


def el_ratio(values: MomentArray, n_obs: int, spread: Floats, most: float = np.inf) -> float:
    """Return -2 log of the EL ratio for E g = 0; infinite past `most`, or outside the hull."""
    problem = InnerProblem.unpenalized(n_obs, spread)
    solution = solve_multipliers(values, problem, np.zeros_like(spread), 1e-8, most / (2 * n_obs))
    return max(2 * n_obs * solution.objective, 0.0) if solution.converged else np.inf


def _newton_target(
    values: MomentArray,
    problem: InnerProblem,
    multipliers: Floats,
    violation: Floats,
    weighted_sum: Floats,
    root_curvature: Floats,
) -> Floats:
    if problem.is_smooth:
        hessian = values.gram(np.arange(len(multipliers)), root_curvature)
        return multipliers + solve_semidefinite(hessian, weighted_sum)
    working = _working_set(problem, multipliers, violation)
    target = multipliers.copy()
    target[working] = minimize_quadratic(
        values.gram(working, root_curvature),
        -weighted_sum[working],
        multipliers[working],
        problem.l1[working],
        -problem.box[working],
        problem.box[working],
    )
    return target


def _working_set(problem: InnerProblem, multipliers: Floats, violation: Floats) -> Indices:
    """Return the coordinates that are free to move, and the worst violators among the rest."""
    size = np.abs(multipliers)
    moving = (size < problem.box) & ((size > 0) | (problem.l1 == 0))
    entering = (~moving & (violation > 0)).nonzero()[0]
    # The Gram matrix has rank n at most, so a far larger set only makes it singular.
    room = max(problem.n_obs // 2 - int(np.count_nonzero(moving)), problem.n_obs // 8, 8)
    if len(entering) > room:
        entering = entering[np.argpartition(violation[entering], -room)[-room:]]
    moving[entering] = True
    return moving.nonzero()[0]


def _mean_owen_log(denominators: Floats) -> float:
    """Average Owen's log*, which continues the logarithm below 1/n as a quadratic."""
    n_obs = len(denominators)
    if denominators.min() * n_obs >= 1:
        return float(np.log(denominators).sum()) / n_obs
    shortfall = np.minimum(n_obs * denominators - 1, 0.0)
    logs = np.log(np.maximum(denominators, 1 / n_obs)) + shortfall - shortfall**2 / 2
    return float(logs.sum()) / n_obs


def _owen_derivatives(denominators: Floats) -> tuple[Floats, Floats]:
    """Return log*' / n and the root of -log*'' / n."""
    n_obs = len(denominators)
    if denominators.min() * n_obs >= 1:
        weights = (1 / n_obs) / denominators
        return weights, weights * math.sqrt(n_obs)
    scaled = n_obs * denominators
    floored = 1 / np.maximum(scaled, 1.0)
    return floored - np.minimum(scaled - 1, 0.0), floored * math.sqrt(n_obs)
