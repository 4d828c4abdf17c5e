"""The PEL fit at one grid point.

Each round linearizes the penalties at the current point. That turns ξ into a box on λ, and
leaves a concave inner problem. The round solves it, moves θ, and reads ξ off the box.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.certificate import CERTIFIED, Certificate, WeightedSums, certify, judge
from pelcli.engine.descent import Profiled, step_theta
from pelcli.engine.linearized_conditions import Curvature
from pelcli.engine.multipliers import InnerProblem, InnerSolution, solve_multipliers
from pelcli.engine.newton import Polished, newton_leap, polish
from pelcli.engine.problem import Point, Problem
from pelcli.linalg.dense import largest, soft_threshold
from pelcli.models.protocol import NonFiniteMomentsError

_TARGET = CERTIFIED / 100
_STALLED_ROUNDS = 60
# Once Newton's steps have failed to finish this often, the rounds are creeping.
_CREEPING = 3
# Plain EL is on a ridge when so many rounds lower its ratio by so little.
_RIDGE_ROUNDS = 5
_RIDGE_FALL = 0.01
# A point with a solution's signs is bound for it when this close, in standard errors of a mean.
_SAME_BASIN = 0.1
# In the same unit, how roughly the first rounds solve their inner problem.
_ROUGH = 0.03


@dataclass(frozen=True)
class Solution:
    """A fitted point. Use it only if `converged`."""

    point: Point
    weights: Floats
    el_ratio: float
    objective: float
    kkt_residual: float
    sums: WeightedSums | None = None
    curvature: Curvature | None = None

    @property
    def converged(self) -> bool:
        return self.kkt_residual <= CERTIFIED


def fit(
    problem: Problem, start: Point | Solution, max_rounds: int = 400, known: Solution | None = None
) -> Solution:
    """Find the local solution that descent from `start` leads to.

    A start that is the solution under other penalties may only need finishing. `known` solves this
    same problem, and is returned as soon as the descent is bound for it.
    """
    point = start if isinstance(start, Point) else start.point
    try:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            found = None if isinstance(start, Point) else _followed(problem, start)
            found = found or _Rounds(problem, point).run(max_rounds, known)
    except (NonFiniteMomentsError, np.linalg.LinAlgError):
        found = None
    if found is None:
        return Solution(point, problem.model.equal_weights, np.nan, np.inf, np.inf)
    certificate = found.certificate
    point = certificate.point
    sums = certificate.sums
    objective = (
        sums.mean_log
        - problem.on_multipliers.value(point.multipliers)
        + problem.on_auxiliary.value(point.auxiliary)
        + problem.on_theta.value(point.theta)
    )
    el_ratio = max(2 * problem.model.n_obs * sums.mean_log, 0.0)
    residual = certificate.residual
    return Solution(point, sums.weights, el_ratio, objective, residual, sums, found.curvature)


def _followed(problem: Problem, earlier: Solution) -> Polished | None:
    """Return the solution that Newton's steps alone reach from an earlier one, if they do."""
    if earlier.sums is None:
        return None
    certificate = judge(problem, earlier.point, earlier.sums)
    start = Polished(certificate, problem.model.at(earlier.point.theta), earlier.curvature)
    found = polish(problem, start, _TARGET)
    return found if found.certificate.residual <= _TARGET else None


class _Rounds:
    """The descent's state: where it is, and how well its last steps went."""

    def __init__(self, problem: Problem, start: Point):
        self._problem = problem
        self._point = start
        self._values = problem.model.at(start.theta)
        self._mass = 1.0
        self._curvature: Curvature | None = None
        self._damping = 0.1
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RIDGE_ROUNDS)

    def run(self, max_rounds: int, known: Solution | None) -> Polished | None:
        problem = self._problem
        signs = _signs(problem, self._point)
        certificate = None
        residual = lowest = np.inf
        lowest_round = next_newton = n_newton = 0
        for number in range(max_rounds):
            if number > lowest_round + _STALLED_ROUNDS:
                break
            if not self._descend(residual):
                return None if number == 0 else self._last_word(certificate)
            earlier_signs = signs
            signs = _signs(problem, self._point)
            if known and known.sums and self._is_near(known.point):
                certificate = judge(problem, known.point, known.sums)
                return Polished(certificate, problem.model.at(known.point.theta), known.curvature)
            settled = signs == earlier_signs
            certificate = certify(problem, self._values, self._point) if settled else None
            if certificate is None:
                continue
            if certificate.residual > _TARGET and number >= next_newton:
                certificate = self._polish(certificate)
                n_newton += 1
                creeping = certificate.residual > _TARGET and n_newton >= _CREEPING
                leapt = creeping and self._leap(certificate)
                next_newton = number + (1 if leapt else 2 ** min(n_newton - 1, 4))
            residual = certificate.residual
            if residual <= _TARGET or (problem.is_plain and self._is_on_ridge(certificate)):
                break
            if residual < lowest:
                lowest = residual
                lowest_round = number
        return self._last_word(certificate)

    def _is_on_ridge(self, certificate: Certificate) -> bool:
        """Say whether plain EL is sliding after a minimum that it has not got.

        With weak moments its ratio can fall for ever, and by ever less, as θ runs off.
        """
        self._recent.append((certificate.residual, certificate.sums.mean_log))
        residual, mean_log = self._recent[0]
        fall = 2 * self._problem.model.n_obs * (mean_log - certificate.sums.mean_log)
        no_nearer = certificate.residual > residual / 2
        return len(self._recent) == _RIDGE_ROUNDS and no_nearer and fall < _RIDGE_FALL

    def _last_word(self, certificate: Certificate | None) -> Polished | None:
        certificate = certificate or certify(self._problem, self._values, self._point)
        return certificate and Polished(certificate, self._values, self._curvature)

    def _descend(self, residual: float) -> bool:
        """Take one round, unless its inner problem has no solution.

        Until a `residual` has been measured, θ need be no more exact than λ.
        """
        point = self._point
        tolerance = min(max(residual / 100, _TARGET / 10), _ROUGH * self._problem.model.n_obs**-0.5)
        least_fall = tolerance**2 if residual == np.inf else 0.0
        inner_problem = _linearize(self._problem, point, self._mass)
        # A rejected moment's λ will most likely end on its box again, wherever that now is.
        on_box = np.copysign(inner_problem.box, point.multipliers)
        guess = np.where(point.auxiliary * point.multipliers > 0, on_box, point.multipliers)
        inner = solve_multipliers(self._values, inner_problem, guess, tolerance)
        if not inner.converged:
            return False
        here = Profiled(point.theta, self._values, inner)
        there, share = step_theta(
            self._problem, inner_problem, here, self._damping, tolerance, least_fall
        )
        if share == 1:
            self._damping = max(self._damping / 4, 1e-10)
        else:
            self._damping = min(self._damping * 2 / max(share, 0.1), 1.0)
        auxiliary = _read_auxiliary(inner_problem, there.inner)
        self._point = Point(there.theta, auxiliary, there.inner.multipliers)
        self._values = there.values
        self._mass = there.inner.mass
        return True

    def _is_near(self, other: Point) -> bool:
        scale = self._problem.scale
        point = self._point
        in_theta = largest((point.theta - other.theta) / scale.parameters)
        binding = other.multipliers != 0  # The other ξ have a range.
        in_auxiliary = largest((point.auxiliary - other.auxiliary) * binding / scale.moments)
        if max(in_theta, in_auxiliary) >= _SAME_BASIN * self._problem.model.n_obs**-0.5:
            return False
        # The inner problem is concave, so the signs of λ make no other basin.
        alike = Point(point.theta, point.auxiliary, other.multipliers)
        return _signs(self._problem, alike) == _signs(self._problem, other)

    def _polish(self, certificate: Certificate) -> Certificate:
        found = polish(self._problem, Polished(certificate, self._values, None), _TARGET)
        self._point = found.certificate.point
        self._values = found.values
        self._mass = found.certificate.sums.mass
        self._curvature = found.curvature
        return found.certificate

    def _leap(self, certificate: Certificate) -> bool:
        if found := newton_leap(self._problem, self._values, certificate):
            self._point, self._values = found
        return bool(found)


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


def _signs(problem: Problem, point: Point) -> bytes:
    """Return the signs of the penalized coordinates."""
    values = np.concatenate([point.theta, point.auxiliary, point.multipliers])
    return np.sign(values[problem.penalized]).astype(np.int8).tobytes()
