"""The optimality conditions, measured afresh at a point. Nothing else can declare convergence."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.penalties import unmet_force, within_bounds
from pelcli.engine.problem import Point, Problem
from pelcli.linalg.dense import largest
from pelcli.models.protocol import MomentValues

CERTIFIED = 1e-7


@dataclass(frozen=True)
class Certificate:
    """How far a point is from a solution.

    With h_i = g_i - ξ, `weights` are w_i = 1 / (n (1 + λ'h_i)) and `mass` is their total s.
    The three forces are what each optimality condition leaves unmet, and `residual` is the
    largest of them in standard units.
    """

    point: Point
    weights: Floats
    mass: float
    weighted_sum: Floats
    multiplier_force: Floats
    auxiliary_force: Floats
    theta_force: Floats
    residual: float


def certify(problem: Problem, values: MomentValues, point: Point) -> Certificate | None:
    """Measure the conditions; return None if some 1 + λ'h_i is not positive."""
    model = problem.model
    scale = problem.scale
    theta = point.theta
    auxiliary = point.auxiliary
    multipliers = point.multipliers
    denominators = values.combine(multipliers) + (1 - multipliers @ auxiliary)
    if not denominators.min() > 0:
        return None
    weights = 1 / (model.n_obs * denominators)
    mass = float(weights.sum())
    weighted_sum = values.weighted_sum(weights)

    multiplier_force = unmet_force(
        weighted_sum - mass * auxiliary, multipliers, problem.on_multipliers.slope(multipliers)
    )
    auxiliary_force = unmet_force(
        mass * multipliers, auxiliary, problem.on_auxiliary.slope(auxiliary)
    ) * (problem.on_auxiliary.unit > 0)
    theta_force = within_bounds(
        unmet_force(-values.gradient(weights, multipliers), theta, problem.on_theta.slope(theta)),
        theta,
        model.parameters.lower,
        model.parameters.upper,
    )
    standardized = (
        multiplier_force / scale.moments,
        auxiliary_force * scale.moments,
        theta_force * scale.parameters,
        # A λ that runs off to infinity makes its own force fade, but not this product.
        np.array([multiplier_force @ multipliers]),
    )
    residual = largest(np.concatenate(standardized))
    if not np.isfinite(residual):
        return None
    return Certificate(
        point, weights, mass, weighted_sum, multiplier_force, auxiliary_force, theta_force, residual
    )
