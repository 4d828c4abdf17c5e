"""The path of fits over the (π, ν) grid, and the BIC's choice among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.first_fit import first_fit, thresholded_start
from pelcli.engine.fit import Solution, fit
from pelcli.engine.guard import Guard
from pelcli.engine.pilot import find_pilots
from pelcli.engine.problem import Penalties, Point, Problem
from pelcli.engine.scaling import Scale, measure_scale
from pelcli.errors import FitError
from pelcli.models.protocol import MomentModel
from pelcli.progress import announce
from pelcli.spec.rule import Rule

# The default rule, in multiples of the noise level u. docs/method.md gives the reasons.
FIRST_PI = 0.14
AUTO_PI = (0.15, 0.2, 0.25, 0.3)
AUTO_NU = 0.5
START_THRESHOLD = 0.75
FALLBACK_PI = (0.11, 0.08, 0.06, 0.04, 0.03, 0.02, 0.01, 0.003, 0.001, 1e-6)

# A wild pilot inflates the scale, under which every moment looks valid. So the first fit is
# repeated for as long as it shrinks the scale by more than this factor.
_SETTLED_SCALE = 1.5
_MAX_RESCALINGS = 10


@dataclass(frozen=True)
class GridPoint:
    """One fit on the path. `valid_excess` is the guard's statistic."""

    pi: float
    nu: float
    fit: Solution
    df: int
    bic: float
    valid_excess: float
    passes_guard: bool


@dataclass(frozen=True)
class TuningPath:
    """The whole path, the chosen point, and the units and pilot that they rest on.

    `rivals` are the trusted moments' other roots, as far as any were found.
    """

    grid: list[GridPoint]
    chosen: GridPoint
    scale: Scale
    pilot: Solution
    rivals: Sequence[Solution] = ()

    @property
    def point(self) -> Point:
        return self.chosen.fit.point


def noise_level(model: MomentModel) -> float:
    """Return u, the order of the largest standardized mean among valid moments.

    Below 100 observations, the logarithm alone would reject too many valid moments. Its floor is
    one of the corrections for small samples.
    """
    count = max(model.n_obs, model.n_moments, 100 if model.covariance else 0)
    return float(np.sqrt(np.log(count) / model.n_obs))


def default_pilots(model: MomentModel, penalties: Penalties) -> list[Solution]:
    announce("Fitting the trusted moments")
    u = noise_level(model)
    return find_pilots(model, replace(penalties, standardize=True), AUTO_PI[-1] * u, AUTO_NU * u)


def given_pilot(model: MomentModel, theta: Floats) -> Solution:
    """Stand in for the pilot of a model that has no valid moments."""
    return Solution(Point.cold(theta, 0), model.equal_weights, 0.0, 0.0, 0.0)


def pilot_path(model: MomentModel, pilot: Solution) -> TuningPath:
    """Return the path that stops at the pilot, for what has to be judged before the fit."""
    theta = pilot.point.theta
    at_pilot = GridPoint(
        0.0, 0.0, replace(pilot, point=Point.cold(theta, model.n_moments)), 0, np.nan, 0.0, True
    )
    return TuningPath([at_pilot], at_pilot, measure_scale(model, theta), pilot)


def tune(
    model: MomentModel,
    penalties: Penalties,
    pilot: Solution,
    rule: Rule,
    pis: Sequence[float] | None = None,
    nus: Sequence[float] | None = None,
) -> TuningPath:
    """Fit every grid point and choose one. A grid of None takes the default rule."""
    u = noise_level(model)
    announce("Finding the first fit")
    scale = measure_scale(model, pilot.point.theta)
    if len(model.valid) == model.n_moments and not model.parameters.penalized.any():
        plain = _scored(Problem.build(model, scale, penalties, 0, 0), pilot, 0.0, passes_guard=True)
        if not pilot.converged:
            raise FitError(
                "Empirical likelihood did not converge on the trusted moments. They may contradict "
                "one another, identify the model too weakly, or be too many for the rows."
            )
        return TuningPath([plain], plain, scale, pilot)
    guard = Guard(model, scale, pilot, rule)
    start, scale = _settle(model, penalties, pilot, scale, guard, u)
    problem_at = partial(Problem.build, model, scale, penalties)

    crowded = model.n_obs < min(len(model.uncertain), 150)
    factors = rule.crowded_pi if rule.crowded_pi and crowded else AUTO_PI
    pi_grid = [factor * u for factor in factors] if pis is None else sorted(set(pis))
    nu_grid = [AUTO_NU * u] if nus is None else sorted(set(nus))
    grid: list[GridPoint] = []
    for nu in nu_grid:
        point = start
        reached = FIRST_PI * u
        for pi in pi_grid:
            point = _climb(partial(problem_at, nu=nu), point, reached, pi)
            grid.append(_grid_point(problem_at(pi, nu), point, guard))
            point = _if_converged(grid[-1].fit, point)
            reached = max(pi, FIRST_PI * u)
            announce("Tuning", len(grid), len(pi_grid) * len(nu_grid))

    # As π falls, θ slides back to the pilot, which passes the guard by construction.
    for factor in FALLBACK_PI if pis is None else ():
        if any(each.passes_guard for each in grid):
            break
        if factor == FALLBACK_PI[-1]:
            start = thresholded_start(problem_at(0, 0), pilot.point.theta, threshold=0)
        grid += [_grid_point(problem_at(factor * u, nu), start, guard) for nu in nu_grid]
        start = _if_converged(grid[-1].fit, start)
    grid.sort(key=lambda each: (each.nu, each.pi))
    return TuningPath(grid, _choose(grid), scale, pilot)


def _settle(
    model: MomentModel, penalties: Penalties, pilot: Solution, scale: Scale, guard: Guard, u: float
) -> tuple[Point | Solution, Scale]:
    """Return the first fit, from which the path starts, and the scale that it then keeps."""
    standard = replace(penalties, standardize=True)
    origin = pilot
    start: Point | Solution = Point.cold(pilot.point.theta, model.n_moments)
    for _ in range(_MAX_RESCALINGS):
        problem = Problem.build(model, scale, standard, FIRST_PI * u, AUTO_NU * u)
        first = first_fit(problem, origin, guard, START_THRESHOLD * u)
        if first is None:
            break
        origin = first
        start = first
        scale = measure_scale(model, first.point.theta)
        shrinkage = np.sort(problem.scale.moments / scale.moments)
        if shrinkage[len(shrinkage) // 2] < _SETTLED_SCALE:
            break
    return start, scale


def _climb(
    problem_at: Callable[[float], Problem], start: Point | Solution, reached: float, pi: float
) -> Point | Solution:
    """Approach π by doublings. A leap would let invalid moments drag θ into the wrong basin."""
    while (reached := 2 * reached) < pi and (step := fit(problem_at(reached), start)).converged:
        start = step
    return start


def _if_converged(result: Solution, otherwise: Point | Solution) -> Point | Solution:
    return result if result.converged else otherwise


def _grid_point(problem: Problem, start: Point | Solution, guard: Guard) -> GridPoint:
    result = fit(problem, start)
    excess = guard.excess(result.point.theta) if result.converged else np.nan
    return _scored(problem, result, excess, bool(excess <= guard.limit))


def _scored(problem: Problem, result: Solution, excess: float, passes_guard: bool) -> GridPoint:
    model = problem.model
    estimated = model.parameters.estimated_at(result.point.theta)
    df = int(np.count_nonzero(estimated) + np.count_nonzero(result.point.auxiliary))
    return GridPoint(
        pi=problem.on_auxiliary.level,
        nu=problem.on_multipliers.level,
        fit=result,
        df=df,
        bic=result.el_ratio + np.log(model.n_obs) * df if result.converged else np.nan,
        valid_excess=excess,
        passes_guard=passes_guard,
    )


def _choose(grid: list[GridPoint]) -> GridPoint:
    converged = [each for each in grid if each.fit.converged]
    if not converged:
        closest = min(each.fit.kkt_residual for each in grid)
        raise FitError(
            "No grid point met the optimality conditions (the smallest violation was "
            f"{closest:.2g}). Try the default tuning and penalties, or fewer trusted moments."
        )
    candidates = [each for each in converged if each.passes_guard] or converged
    lowest = min(each.bic for each in candidates)
    # Points that differ only by rounding must not let the order of the rows decide.
    return next(each for each in candidates if each.bic <= lowest + 1e-5)
