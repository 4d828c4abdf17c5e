"""The PEL fit at one grid point.

Each round linearizes the penalties at the current point. That turns ξ into a box on λ, and
leaves a concave inner problem. The round solves it, moves θ, and reads ξ off the box.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.engine.certificate import CERTIFIED, Certificate, certify
from pelcli.engine.descent import Position, step_theta
from pelcli.engine.multipliers import InnerProblem, InnerSolution, solve_multipliers
from pelcli.engine.newton import newton_step
from pelcli.engine.problem import Point, Problem
from pelcli.linalg.dense import soft_threshold
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError

_TARGET = CERTIFIED / 100
_STALLED_ROUNDS = 60


@dataclass(frozen=True)
class Solution:
    """A fitted point. Use it only if `converged`."""

    point: Point
    weights: Floats
    el_ratio: float
    objective: float
    kkt_residual: float

    @property
    def converged(self) -> bool:
        return self.kkt_residual <= CERTIFIED


def fit(problem: Problem, start: Point, max_rounds: int = 400) -> Solution:
    """Find the local solution that descent from `start` leads to."""
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            certificate = _iterate(problem, start, max_rounds)
    except (NonFiniteMomentsError, np.linalg.LinAlgError):
        certificate = None
    if certificate is None:
        return Solution(start, problem.model.equal_weights, np.nan, np.inf, np.inf)
    point = certificate.point
    n_obs = problem.model.n_obs
    mean_log = -float(np.log(n_obs * certificate.weights).mean())
    objective = (
        mean_log
        - problem.on_multipliers.value(point.multipliers)
        + problem.on_auxiliary.value(point.auxiliary)
        + problem.on_theta.value(point.theta)
    )
    el_ratio = max(2 * n_obs * mean_log, 0.0)
    return Solution(point, certificate.weights, el_ratio, objective, certificate.residual)


def _iterate(problem: Problem, point: Point, max_rounds: int) -> Certificate | None:
    values = problem.model.at(point.theta)
    mass = 1.0
    residual = 1.0
    damping = 0.1
    certificate = None
    pattern = _zeros(problem, point)
    next_newton = 0
    patience = 1
    lowest = np.inf
    lowest_round = 0
    for round_number in range(max_rounds):
        if round_number > lowest_round + _STALLED_ROUNDS:
            break
        tolerance = min(max(0.01 * residual, _TARGET / 10), 1e-4)
        inner_problem = _linearize(problem, point, mass)
        inner = solve_multipliers(values, inner_problem, point.multipliers, tolerance)
        if not inner.converged:
            return certificate
        position, share = step_theta(
            problem, inner_problem, Position(point.theta, values, inner), damping, tolerance
        )
        damping = max(damping / 4, 1e-10) if share == 1 else min(damping * 2 / max(share, 0.1), 1.0)
        values = position.values
        inner = position.inner
        auxiliary = _read_auxiliary(inner_problem, inner)
        point = Point(position.theta, auxiliary, inner.multipliers)
        mass = inner.mass

        certificate = certify(problem, values, point)
        if certificate is None:
            continue
        previous = pattern
        pattern = _zeros(problem, point)
        settled = np.array_equal(previous, pattern)
        if certificate.residual > _TARGET and settled and round_number >= next_newton:
            values, certificate = _polish(problem, values, certificate)
            point = certificate.point
            mass = certificate.mass
            next_newton = round_number + patience
            patience = min(2 * patience, 16)
        residual = certificate.residual
        if residual < lowest:
            lowest = residual
            lowest_round = round_number
        if residual <= _TARGET:
            break
    return certificate and _centre_released(problem, values, certificate)


def _linearize(problem: Problem, point: Point, mass: float) -> InnerProblem:
    box = problem.on_auxiliary.slope(point.auxiliary) / mass
    return InnerProblem(
        n_obs=problem.model.n_obs,
        offset=1 - float(point.multipliers @ point.auxiliary),
        l1=problem.on_multipliers.slope(point.multipliers),
        box=np.where(problem.on_auxiliary.unit > 0, box, np.inf),
        spread=problem.scale.moments,
    )


def _read_auxiliary(problem: InnerProblem, inner: InnerSolution) -> Floats:
    """Give ξ the part of a moment's mean that a multiplier held by its box cannot remove."""
    held = np.abs(inner.multipliers) >= problem.box
    return np.where(held, soft_threshold(inner.weighted_sum, problem.l1) / inner.mass, 0.0)


def _zeros(problem: Problem, point: Point) -> Mask:
    """Mark the penalized coordinates that are zero."""
    units = (problem.on_theta.unit, problem.on_auxiliary.unit, problem.on_multipliers.unit)
    values = np.concatenate([point.theta, point.auxiliary, point.multipliers])
    return values * np.concatenate(units) == 0


def _polish(
    problem: Problem, values: MomentValues, certificate: Certificate
) -> tuple[MomentValues, Certificate]:
    """Take Newton steps for as long as each at least halves the residual."""
    with suppress(NonFiniteMomentsError):
        while certificate.residual > _TARGET:
            point = newton_step(problem, values, certificate)
            if point is None:
                break
            moved = problem.model.at(point.theta)
            better = certify(problem, moved, point)
            better = better and _centre_released(problem, moved, better)
            if better is None or better.residual > certificate.residual / 2:
                break
            values = moved
            certificate = better
    return values, certificate


def _centre_released(
    problem: Problem, values: MomentValues, certificate: Certificate
) -> Certificate | None:
    """Set each ξ past the penalty's flat point, where a range is optimal, to the weighted mean."""
    point = certificate.point
    released = (point.auxiliary != 0) & (point.multipliers == 0)
    if not released.any():
        return certificate
    auxiliary = np.where(released, certificate.weighted_sum / certificate.mass, point.auxiliary)
    return certify(problem, values, replace(point, auxiliary=auxiliary))
