"""One Gauss-Newton step in θ, with a trust region and a line search."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.engine.multipliers import InnerProblem, InnerSolution, solve_multipliers
from pelcli.engine.problem import Problem
from pelcli.engine.quadratic import minimize_quadratic
from pelcli.linalg.dense import damped_cholesky, solve_lower
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError, Role

# The EL ratio is bounded as θ grows, so one long step can land on a distant plateau.
_TRUSTED_STANDARD_ERRORS = 1.0
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Position:
    """A θ with its moments and its solved inner problem."""

    theta: Floats
    values: MomentValues
    inner: InnerSolution


def step_theta(
    problem: Problem, inner_problem: InnerProblem, here: Position, damping: float, tolerance: float
) -> tuple[Position, float]:
    """Lower the profiled objective. Return the new position and the share of the step taken.

    `damping` adds curvature for penalized parameters, which may have none of their own.
    """
    model = problem.model
    theta = here.theta
    inner = here.inner
    bounds = model.parameters
    gradient = here.values.gradient(inner.weights, inner.multipliers)
    l1 = problem.on_theta.slope(theta)
    moving = (bounds.estimated_at(theta) | (np.abs(gradient) > l1)).nonzero()[0]
    free = _free_multipliers(problem, inner_problem, inner.multipliers)

    factor = damped_cholesky(here.values.gram(free, inner.root_curvature))
    whitened = solve_lower(factor, here.values.jacobian(inner.weights, free, moving))
    ridge = (1e-14 + damping * bounds.penalized[moving]) / problem.scale.parameters[moving] ** 2
    target = theta.copy()
    target[moving] = minimize_quadratic(
        whitened.T @ whitened + np.diag(ridge),
        gradient[moving],
        theta[moving],
        l1[moving],
        bounds.lower[moving],
        bounds.upper[moving],
    )
    step = target - theta
    promised = gradient @ step + l1 @ (np.abs(target) - np.abs(theta))
    if not promised < 0:
        return here, 1.0

    # The valid moments come first, so the leading rows are their whitened Jacobian.
    shift = whitened @ step[moving]
    standard_errors = np.sqrt(model.n_obs) * np.linalg.norm(shift[: len(model.valid)])
    if not len(model.valid):  # Then a standard error of least squares is the limit.
        standard_errors = np.sqrt(model.n_obs) * np.linalg.norm(step / problem.scale.parameters)
    multiplier_step = np.zeros_like(inner.multipliers)
    if len(free) < 0.75 * model.n_obs:  # Near n, their Gram matrix is too singular to predict.
        multiplier_step[free] = solve_lower(factor, shift, transposed=True)

    allowed = _TRUSTED_STANDARD_ERRORS / max(float(standard_errors), _TRUSTED_STANDARD_ERRORS)
    for halvings in range(30):
        share = allowed * 0.5**halvings
        trial = target if share == 1 else theta + share * step
        try:
            values = model.at(trial)
        except NonFiniteMomentsError:
            continue
        guess = inner.multipliers + share * multiplier_step
        reached = solve_multipliers(values, inner_problem, guess, tolerance)
        gain = reached.objective - inner.objective + l1 @ (np.abs(trial) - np.abs(theta))
        if reached.converged and gain <= 0.1 * share * promised + _ROUNDING:
            return Position(trial, values, reached), 0.5**halvings
    return here, 0.0


def _free_multipliers(problem: Problem, inner: InnerProblem, multipliers: Floats) -> Indices:
    size = np.abs(multipliers)
    free = (size > 0) & (size < inner.box) & (problem.model.roles != Role.VALID)
    return np.concatenate([problem.model.valid, free.nonzero()[0]])
