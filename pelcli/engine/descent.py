"""One Gauss-Newton step in θ, with a trust region and a line search."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.engine.multipliers import InnerProblem, InnerSolution, solve_multipliers
from pelcli.engine.problem import Problem
from pelcli.engine.quadratic import minimize_quadratic
from pelcli.linalg.dense import damped_cholesky, solve_lower, solve_semidefinite
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError

# The EL ratio is bounded as θ grows, so one long step can land on a distant plateau.
_TRUSTED_STANDARD_ERRORS = 1.0
_ROUNDING = 1e-14
# Wolfe's conditions: the share of the promised fall, and of the slope that may be left.
_ENOUGH_FALL = 0.1
_STILL_STEEP = 0.9
# A trial that raises the EL ratio by this much is not worth solving to the end.
_HOPELESS = 1.0
_HALVINGS = 4
_MOST_TRIALS = 30
# A search compares nearly equal objectives, so it solves the inner problem to this tolerance.
_EXACT = 1e-10


@dataclass(frozen=True)
class Profiled:
    """A θ with its moments and its solved inner problem."""

    theta: Floats
    values: MomentValues
    inner: InnerSolution

    @cached_property
    def gradient(self) -> Floats:
        return self.values.gradient(self.inner.weights, self.inner.multipliers)


def step_theta(
    problem: Problem,
    inner_problem: InnerProblem,
    here: Profiled,
    damping: float,
    tolerance: float,
    least_fall: float = 0.0,
) -> tuple[Profiled, float]:
    """Lower the profiled objective. Return the new position and the share of the step taken.

    `damping` adds curvature for penalized parameters, which may have none of their own. A step that
    promises less than `least_fall` is not tried.
    """
    if not (np.count_nonzero(here.inner.multipliers) or problem.model.parameters.is_constrained):
        return here, 1.0
    line = _gauss_newton(problem, inner_problem, here, damping)
    if not line.promised < -max(least_fall, _ROUNDING**2):
        return here, 1.0
    far = line.trial(line.longest, tolerance)
    if line.accepts(far):
        return far.position, 1.0
    for _ in range(_HALVINGS if tolerance > _EXACT else 0):
        half = line.trial(far.share / 2, tolerance)
        if not line.accepts(half):
            far = half
        elif line.is_steep(half) and np.isfinite(far.rose):
            break
        else:
            return half.position, half.share / line.longest
    if tolerance > _EXACT:
        # A rough λ understates the objective here, so that every step can seem to raise it.
        exact = solve_multipliers(here.values, inner_problem, here.inner.multipliers, _EXACT)
        here = replace(here, inner=exact if exact.converged else here.inner)
        return step_theta(problem, inner_problem, here, damping, _EXACT)
    found = line.search(far)
    return found.position, found.share / line.longest


class _Trial(NamedTuple):
    """A share of the step, and how far the objective `rose`; infinitely if it is not known."""

    share: float
    position: Profiled
    rose: float


class _Line(NamedTuple):
    """The way from `here` to a `target`, along which the objective starts with a slope `promised`.

    At a share t of it, θ has moved by t / (1 + t·bend) of the step.
    """

    problem: Problem
    inner_problem: InnerProblem
    here: Profiled
    target: Floats
    multiplier_step: Floats
    l1: Floats
    promised: float
    longest: float
    bend: float

    def trial(self, share: float, tolerance: float) -> _Trial:
        here = self.here
        stretch = 1 + share * self.bend
        # The target's own zeros and bounds are exact.
        theta = self.target - (1 - share / stretch) * (self.target - here.theta)
        try:
            values = self.problem.model.at(theta)
        except NonFiniteMomentsError:
            return _Trial(share, here, np.inf)
        guess = (here.inner.multipliers + share * self.multiplier_step) * stretch
        level = here.inner.objective + self.l1 @ (np.abs(here.theta) - np.abs(theta))
        ceiling = level + _HOPELESS / (2 * self.problem.model.n_obs)
        inner = solve_multipliers(values, self.inner_problem, guess, tolerance, ceiling)
        rose = inner.objective - level
        return _Trial(share, Profiled(theta, values, inner), rose if inner.converged else np.inf)

    def accepts(self, trial: _Trial) -> bool:
        return trial.rose <= _ENOUGH_FALL * trial.share * self.promised + _ROUNDING

    def is_steep(self, trial: _Trial) -> bool:
        return self._slope(trial) < _STILL_STEEP * self.promised

    def search(self, far: _Trial) -> _Trial:
        """Go back from a refused trial to a point that is lower, and no longer steep.

        The step knows nothing of a multiplier that is about to leave zero, past which the objective
        turns sharply upwards. Points short of that turn are lower too, but the next step from any
        of them would be as blind. So the search goes on until it is past the turn.
        """
        near = _Trial(0.0, self.here, 0.0)
        near_slope = self.promised
        for _ in range(_MOST_TRIALS):
            trial = self.trial(self._between(near, near_slope, far), _EXACT)
            if not self.accepts(trial):
                far = trial
                continue
            near = trial
            near_slope = self._slope(trial)
            if not (self.is_steep(near) and np.isfinite(far.rose)):
                break
        return near

    def _between(self, near: _Trial, near_slope: float, far: _Trial) -> float:
        """Return the lowest point of a curve that runs straight from `near`, and then bends."""
        width = far.share - near.share
        turn = self._slope(far) - near_slope
        if not (np.isfinite(far.rose) and turn > -near_slope):
            return near.share + width / 2
        bent = 2 * (far.rose - near.rose - near_slope * width) / turn
        lowest = far.share - bent * (1 + near_slope / turn)
        return min(max(lowest, near.share + width / 10), far.share - width / 10)

    def _slope(self, trial: _Trial) -> float:
        step = self.target - self.here.theta
        try:
            gradient = trial.position.gradient + self.l1 * np.sign(trial.position.theta)
        except NonFiniteMomentsError:
            return np.nan
        return float(gradient @ step) / (1 + trial.share * self.bend) ** 2


def _gauss_newton(
    problem: Problem, inner_problem: InnerProblem, here: Profiled, damping: float
) -> _Line:
    model = problem.model
    theta = here.theta
    inner = here.inner
    bounds = model.parameters
    gradient = here.gradient
    l1 = problem.on_theta.slope(theta)
    moving = (bounds.estimated_at(theta) | (np.abs(gradient) > l1)).nonzero()[0]
    free = _free_multipliers(problem, inner_problem, inner.multipliers)

    factor = damped_cholesky(here.values.gram(free, inner.root_curvature))
    whitened = solve_lower(factor, here.values.jacobian(inner.weights, free, moving))
    curvature = whitened.T.dot(whitened)
    ridge = (1e-14 + damping * bounds.penalized) / problem.scale.parameters**2
    curvature.flat[:: len(moving) + 1] += ridge[moving]
    target = theta.copy()
    if bounds.is_constrained:
        limits = (l1[moving], bounds.lower[moving], bounds.upper[moving])
        target[moving] = minimize_quadratic(curvature, gradient[moving], theta[moving], *limits)
    else:
        target -= solve_semidefinite(curvature, gradient)
    step = target - theta
    promised = float(gradient.dot(step) + l1.dot(np.abs(target) - np.abs(theta)))

    # The valid moments come first, so the leading rows are their whitened Jacobian. With none, a
    # standard error of least squares is the limit.
    shift = whitened @ step[moving]
    moved = shift[: len(model.valid)] if len(model.valid) else step / problem.scale.parameters
    standard_errors = (model.n_obs * float(moved @ moved)) ** 0.5
    longest = _TRUSTED_STANDARD_ERRORS / max(standard_errors, _TRUSTED_STANDARD_ERRORS)
    multiplier_step = np.zeros(model.n_moments)
    if len(free) < 0.75 * model.n_obs:  # Near n, their Gram matrix is too singular to predict.
        multiplier_step[free] = solve_lower(factor, shift, transposed=True)
    is_scale_free = problem.is_plain and model.is_linear and not bounds.is_constrained
    bend = _bend(here, step) if is_scale_free and promised < 0 else 0.0
    return _Line(problem, inner_problem, here, target, multiplier_step, l1, promised, longest, bend)


def _bend(here: Profiled, step: Floats) -> float:
    """Return the share by which the step merely shrinks the moments.

    Plain EL does not see that share. Taking it out of a linear model's step lets θ pass through
    infinity, where weak moments can put the way down, and come back from the other side.
    """
    multipliers = here.inner.multipliers
    tilts = here.values.combine(multipliers)
    along = here.values.gradient(tilts, multipliers) @ step
    return -float(along) / max(float(tilts @ tilts), 1e-300)


def _free_multipliers(problem: Problem, inner: InnerProblem, multipliers: Floats) -> Indices:
    size = np.abs(multipliers)
    free = (size > 0) & (size < inner.box) & problem.model.is_doubted
    return np.concatenate([problem.model.valid, free.nonzero()[0]])
