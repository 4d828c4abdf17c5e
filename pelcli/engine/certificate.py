"""The optimality conditions, measured afresh at a point. Nothing else can declare convergence."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.penalties import unmet_force, within_bounds
from pelcli.engine.problem import Point, Problem
from pelcli.linalg.dense import largest, soft_threshold
from pelcli.models.protocol import MomentValues

CERTIFIED = 1e-7


@dataclass(frozen=True)
class WeightedSums:
    """All that the conditions need of the data. They depend on ξ only through λ'ξ.

    With h_i = g_i - ξ, `weights` are w_i = 1 / (n (1 + λ'h_i)) and `mass` is their total s.
    `of_moments` is Σ w_i g_i, and `gradient` is Σ w_i ∇g_i'λ.
    """

    weights: Floats
    mass: float
    of_moments: Floats
    gradient: Floats

    @cached_property
    def mean_log(self) -> float:
        """Return the mean of log(1 + λ'h_i)."""
        return -float(np.log(len(self.weights) * self.weights).sum()) / len(self.weights)


class Certificate(NamedTuple):
    """How far a point is from a solution.

    The three forces are what each optimality condition leaves unmet, and `residual` is the
    largest of them in standard units.
    """

    point: Point
    sums: WeightedSums
    multiplier_force: Floats
    auxiliary_force: Floats
    theta_force: Floats
    residual: float


def certify(problem: Problem, values: MomentValues, point: Point) -> Certificate | None:
    """Measure the conditions; return None if some 1 + λ'h_i is not positive."""
    multipliers = point.multipliers
    denominators = values.combine(multipliers) + (1 - multipliers.dot(point.auxiliary))
    if not denominators.min() > 0:
        return None
    weights = (1 / problem.model.n_obs) / denominators
    gradient = values.gradient(weights, multipliers)
    sums = WeightedSums(weights, float(weights.sum()), values.weighted_sum(weights), gradient)
    found = judge(problem, point, sums)
    return found if found.residual < np.inf else None


def judge(problem: Problem, point: Point, sums: WeightedSums) -> Certificate:
    """Set a point's sums against a problem's penalties."""
    bounds = problem.model.parameters
    scale = problem.scale
    theta = point.theta
    multipliers = point.multipliers
    leeway = problem.on_multipliers.slope(multipliers)
    auxiliary = _placed(problem, point, sums, leeway)
    multiplier_force = unmet_force(sums.of_moments - sums.mass * auxiliary, multipliers, leeway)
    auxiliary_force = unmet_force(
        sums.mass * multipliers, auxiliary, problem.on_auxiliary.slope(auxiliary)
    ) * (problem.on_auxiliary.unit > 0)
    theta_force = -sums.gradient
    if bounds.is_constrained:
        theta_force = unmet_force(theta_force, theta, problem.on_theta.slope(theta))
        theta_force = within_bounds(theta_force, theta, bounds.lower, bounds.upper)
    standardized = (
        multiplier_force / scale.moments,
        auxiliary_force * scale.moments,
        theta_force * scale.parameters,
        # A λ that runs off to infinity makes its own force fade, but not this product.
        multiplier_force[None].dot(multipliers),
    )
    residual = largest(np.concatenate(standardized))
    point = Point(theta, auxiliary, multipliers)
    return Certificate(point, sums, multiplier_force, auxiliary_force, theta_force, residual)


def _placed(problem: Problem, point: Point, sums: WeightedSums, leeway: Floats) -> Floats:
    """Settle each ξ whose λ is zero, which may lie anywhere within `leeway` of the weighted mean.

    If the penalty is flat over all that range, it takes the mean. Otherwise it takes the end that
    is nearer zero, where the penalty pulls on it. So no solution rests on a ledge.
    """
    is_loose = (point.multipliers == 0) & (point.auxiliary != 0)
    if not np.count_nonzero(is_loose):
        return point.auxiliary
    nearest = soft_threshold(sums.of_moments, leeway) / sums.mass
    placed = np.where(problem.on_auxiliary.slope(nearest) > 0, nearest, sums.of_moments / sums.mass)
    return np.where(is_loose, placed, point.auxiliary)
