"""The pilot estimate, from the moments that the user trusts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.fit import Solution, fit
from pelcli.engine.problem import Penalties, Point, Problem
from pelcli.engine.scaling import Scale, is_constant, measure_scale
from pelcli.errors import FitError, ModelError
from pelcli.linalg.dense import largest
from pelcli.models.protocol import MomentModel, NonFiniteMomentsError
from pelcli.models.restricted import restrict

# Plain EL needs a handful of rounds, or a few dozen from far away.
_EL_ROUNDS = 40
# In multiples of ν, the size below which a generously admitted parameter is dropped again.
_SMALL = 2.5
_RELAXATIONS = (0.3, 0.1, 0.03, 0.01, 0.001)
# Past this many operations for a Jacobian, a trust region's many short steps take seconds.
_COSTLY_JACOBIAN = 1e7
_STEPS_A_JACOBIAN = 15
_SOLVED = 1e-11
# A start is near enough when a step lowers the sum of squares by this share. A ridge has no end.
_NO_GAIN = 1e-3
# How far to move from a start at which a moment is constant, as a share of each parameter.
_BESIDE = 0.01

Function = Callable[[Floats], Floats]


def fit_from_afar(problem: Problem, theta: Floats, max_rounds: int) -> Solution:
    """Fit from a θ at which the valid moments' convex hull may miss zero.

    With their multipliers penalized the problem is always feasible, so if the direct fit
    fails, ever smaller penalties lead θ to where the hull holds zero, if there is such a place.
    """
    point = Point.cold(theta, problem.model.n_moments)
    direct = fit(problem, point, max_rounds)
    if np.isfinite(direct.objective):
        return direct
    for level in _RELAXATIONS:
        relaxed = replace(problem.on_multipliers, level=level, unit=problem.scale.moments)
        point = fit(replace(problem, on_multipliers=relaxed), point, _EL_ROUNDS).point
    return fit(problem, point, max_rounds)


def fit_el(model: MomentModel, theta: Floats) -> Solution:
    """Fit plain EL to a model whose moments are all valid."""
    problem = Problem.build(model, measure_scale(model, theta), Penalties(), pi=0, nu=0)
    return fit_from_afar(problem, theta, _EL_ROUNDS)


def minimize_gmm(model: MomentModel, theta: Floats, scale: Scale | None = None) -> Floats:
    """Bring the standardized mean moments near zero by least squares; this needs no hull."""
    scale = scale or measure_scale(model, theta)
    moments = np.arange(model.n_moments)
    parameters = np.arange(model.n_parameters)

    def means(trial: Floats) -> Floats:
        try:
            return model.at(trial).weighted_sum(model.equal_weights) / scale.moments
        except NonFiniteMomentsError:
            return np.full(model.n_moments, np.inf)

    def jacobian(trial: Floats) -> Floats:
        raw = model.at(trial).jacobian(model.equal_weights, moments, parameters)
        return raw / scale.moments[:, None]

    if model.is_linear and not model.parameters.is_constrained:
        step = np.linalg.lstsq(jacobian(theta) * scale.parameters, means(theta))[0]
        return theta - step * scale.parameters
    is_square = model.n_moments == model.n_parameters and not model.parameters.is_constrained
    if is_square and model.n_obs * model.n_parameters**2 > _COSTLY_JACOBIAN:
        with suppress(np.linalg.LinAlgError, NonFiniteMomentsError):
            return _newton_root(means, jacobian, theta, scale.parameters)
    from scipy.optimize import least_squares

    bounds = (model.parameters.lower, model.parameters.upper)
    with np.errstate(all="ignore"):
        return least_squares(
            means, theta, jacobian, bounds, ftol=_NO_GAIN, x_scale=scale.parameters, max_nfev=200
        ).x


def _newton_root(means: Function, jacobian: Function, theta: Floats, unit: Floats) -> Floats:
    """Solve as many equations as parameters, or raise LinAlgError.

    A step is judged by the step that would be left after it (Deuflhard 2004). Unlike a sum of
    squares, that does not let a few large moments hold back the rest. One Jacobian serves for as
    long as its steps pass.
    """
    left = means(theta)
    for _ in range(_EL_ROUNDS):
        inverse = np.linalg.inv(jacobian(theta) * unit)
        share = 1.0
        n_taken = 0
        for _ in range(_STEPS_A_JACOBIAN):
            if largest(left) < _SOLVED:
                return theta
            step = inverse @ left
            there = means(theta - share * step * unit)
            if np.isfinite(there).all() and np.linalg.norm(inverse @ there) < np.linalg.norm(step):
                theta = theta - share * step * unit
                left = there
                n_taken += 1
            elif n_taken:
                break
            else:
                share /= 2
        if not n_taken:
            break
    raise np.linalg.LinAlgError("Newton's method found no root")


def valid_gmm(model: MomentModel, theta: Floats) -> Floats:
    """Fit the valid moments by least squares. Where they are too few, penalized parameters stay."""
    penalized = model.parameters.penalized
    free = None if len(model.valid) >= len(penalized) else np.flatnonzero(~penalized)
    valid = restrict(model, model.valid, theta, free)
    start = _where_moments_vary(valid, theta[valid.free])
    # The second pass weighs the moments at a sensible θ rather than at the start.
    return valid.whole_theta(minimize_gmm(valid, minimize_gmm(valid, start)))


def _where_moments_vary(model: MomentModel, theta: Floats) -> Floats:
    """Return θ or, if some moment is the same in every row there, a point just beside it.

    k·w - m is constant at k = 0, and so has no scale there, but it has one everywhere else.
    """
    values = model.at(theta)
    squares = values.squares(model.equal_weights)
    if not is_constant(squares, values.weighted_sum(model.equal_weights)).any():
        return theta
    bounds = model.parameters
    # Unequal steps, so that a difference of two parameters does not stay at zero.
    steps = _BESIDE * np.maximum(np.abs(theta), 1) * np.linspace(1, 2, len(theta))
    steps = np.where(theta + steps <= bounds.upper, steps, -steps)
    return np.clip(theta + steps, bounds.lower, bounds.upper)


def find_pilots(model: MomentModel, penalties: Penalties, pi: float, nu: float) -> list[Solution]:
    """Fit the trusted moments from every starting point, and return the fits, the best first.

    That need not be a solution: where they only weakly identify θ, their EL ratio may fall
    for ever along a ridge, and the uncertain moments may yet pin θ down.
    """
    fits = []
    for start in model.parameters.starts:
        try:
            fits.append(_fit_trusted(model, start, penalties, pi, nu))
        except NonFiniteMomentsError:
            continue
    if not fits:
        raise ModelError(
            f"Model '{model.name}' gives non-finite moments or derivatives at its starting "
            "values. Set other ones under model.parameters, or bounds that keep it defined."
        )
    feasible = [each for each in fits if np.isfinite(each.objective)]
    if not feasible:
        advice = "" if model.is_linear else " Other starting values (model.parameters) may help."
        raise FitError(
            "Empirical likelihood has no solution on the trusted moments: at no parameter value "
            "tried does their convex hull hold zero. They contradict one another, or there are "
            f"too few rows for so many. Move the doubtful ones to 'uncertain'.{advice}"
        )
    return sorted(feasible, key=lambda each: round(each.objective, 10))


def _fit_trusted(
    model: MomentModel, theta: Floats, penalties: Penalties, pi: float, nu: float
) -> Solution:
    penalized = model.parameters.penalized
    if not model.is_linear:
        theta = valid_gmm(model, theta)
    if not penalized.any():
        return fit_el(restrict(model, model.valid, theta), theta)

    moments = np.flatnonzero(~model.is_uncertain)
    return _fit_sparse(
        restrict(model, moments, theta, roles=model.roles[moments]), theta, penalties, pi, nu
    )


def _fit_sparse(
    model: MomentModel, theta: Floats, penalties: Penalties, pi: float, nu: float
) -> Solution:
    """Admit parameters generously, drop the small ones, and then admit them strictly.

    Strict admission alone misses controls that mask each other. The scale shrinks as the
    parameters that matter enter, so each pass measures it again.
    """

    def refit(theta: Floats, most_leeway: float) -> Solution:
        scale = measure_scale(model, theta)
        scale = replace(scale, leeway=np.minimum(scale.leeway, most_leeway))
        return fit_from_afar(Problem.build(model, scale, penalties, pi, nu), theta, 5 * _EL_ROUNDS)

    for _ in range(2):
        theta = refit(theta, most_leeway=1).point.theta
    for _ in range(2):
        scale = measure_scale(model, theta)
        small = (scale.own_moment >= 0) & (np.abs(theta) < _SMALL * nu * scale.parameters)
        result = refit(np.where(small, 0.0, theta), most_leeway=np.inf)
        theta = result.point.theta
    return result
