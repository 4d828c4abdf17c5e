"""Huber's bounded score for one parameter, and the interval that inverts it.

The score is Σ a_j clip(t_j), with the t-ratios and strengths of robust_fit.py. The weights a are
the strengths, capped so that no few moments carry much. The gross violators have none, and what
they leave of s is the *spare*. The estimate is the score's root. Each end is where the score,
without the spare terms that push it furthest out, first passes its critical value.

At the true θ the invalid moments are among those that could be dropped, and the rest are a sum of
clipped normals. docs/method.md has the whole argument, and what in it is approximate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, ndtr, ndtri

from pelcli.arrays import Floats, Indices, Mask
from pelcli.inference.distributions import t_quantile
from pelcli.inference.robust_fit import (
    CLIP,
    GROSS_SHARE,
    Basin,
    Position,
    Ratios,
    Screen,
    running_tops,
    solved,
    top,
    top_sums,
)
from pelcli.inference.score_test import first_crossings
from pelcli.linalg.dense import EVERY

# For a standard normal N: the slope of E clip(N + shift), and E clip(N)².
_SLOPE = float(chdtr(1, CLIP**2))
_SQUARE = float(chdtr(3, CLIP**2)) + CLIP**2 * (1 - _SLOPE)
# In mean strengths. The first leaves the trusted moments alone.
CAPS = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1, 1.5, 2.5, 100])
# The herd is used only if it promises this share of the trusted moments' width, or less.
_WORTHWHILE = 0.9
# The herd's slope is taken to be this many standard errors below its estimate.
_CAUTION = 2.0
# An estimate that errs away from the violators makes them look gross. So the bias of this many
# is not counted on to protect that end of the interval.
_MAY_TURN_GROSS = 2
_WEIGHT_ROUNDS = 8
# As shares of a first step: how closely an end is found before its variance is known, and after.
_ROUGH_END = 0.03
_FINE = 1e-3


@dataclass(frozen=True)
class Plan:
    """For each of B values of s: its cap (a position in `CAPS`), and what that predicts."""

    spare: Indices
    cap: Indices
    critical: Floats
    half_width: Floats

    def __getitem__(self, rows: Indices) -> "Plan":
        return Plan(self.spare[rows], self.cap[rows], self.critical[rows], self.half_width[rows])


class Weights(NamedTuple):
    """The `values` a (B, K), whose score does not respond to the other parameters.

    Those follow the target along a `line`, on which the moments have the strengths `along`. The
    slope of a term is its `shares` times the square of that. With no others, there are no shares.
    """

    values: Floats
    shares: Floats | None
    along: Floats
    line: Position


class _Score(NamedTuple):
    """B values of a score. Its linear part has (B, K) `coefficients` on the t-ratios.

    A search needs only the sum of their `squares`.
    """

    values: Floats
    squares: Floats
    coefficients: Callable[[], Floats]
    is_clipped: Mask


class BoundedScore:
    """The score near one robust fit. A *step* is a move of the target from there."""

    def __init__(self, screen: Screen, basin: Basin, target: int):
        sums = screen.sums
        self._screen = screen
        self._basin = basin
        self._target = target
        self._k = sums.n_trusted
        self._slopes = np.where(screen.is_uncertain, _SLOPE, 1.0)
        # The first row is for an s with no spare, and the second for any other.
        is_clipped = screen.is_uncertain & np.array([[False], [True]])
        self._slopes_by_spare = np.where(is_clipped, _SLOPE, 1.0)
        self._clips_by_spare = np.where(is_clipped, CLIP, np.inf)
        self._has_nuisance = len(sums.parameters) > 1 or sums.constants is not None
        self._droppable = screen.is_uncertain & ~basin.gross
        # With no other parameter, every cap has the same line.
        self._straight = Position(np.ones((len(CAPS), 1)), np.zeros((1, len(sums.moments))))
        self._fixed_limits = np.where(basin.gross, 0.0, np.inf)
        uncapped = self._weights(Ratios(sums, basin.position), np.array([np.inf]))
        self._caps = CAPS * np.abs(uncapped.along[0, self._k :]).mean()

        self._at = Ratios(sums, basin.position[np.zeros(len(CAPS), dtype=np.intp)])
        self._by_cap = self._weights(self._at, self._caps)
        coefficients = self._by_cap.values * self._slopes
        combined = sums.combined(coefficients / self._at.scales)
        linear = combined.variances(self._at.points)
        self._variances = linear + self._clipping_bound(coefficients, linear)
        along_lines = self._by_cap.line.points
        along_lines[:, 0] = 0.0
        self._slope_variances = combined.variances(along_lines)
        degrees = sums.covariance.rough_degrees(combined.columns)
        self._t_factors = t_quantile(1 - screen.size / 2, degrees) / ndtri(1 - screen.size / 2)

    def intervals(self, counts: Indices) -> Floats:
        """Return δ's estimate and ends (B, 3) for each s; NaN where the herd gives none."""
        plan = self.plan(counts)
        found = np.full((len(counts), 3), np.nan)
        if len(rows := np.flatnonzero(np.isfinite(plan.half_width))):
            found[rows, 0] = self._estimates(plan[rows])
        if len(rows := np.flatnonzero(np.isfinite(found[:, 0]))):
            found[rows, 1:] = self._ends(plan[rows], found[rows, 0])
        return self._basin.position.delta[0, self._target] + found

    def plan(self, counts: Indices) -> Plan:
        """Choose for each s the cap that predicts the shortest interval. It reads no t-ratio.

        The half-width is what the spare terms and the allowances can add, and the critical number
        of standard deviations, over the score's slope. It is infinite if the herd promises nothing.
        """
        k = self._k
        weights = self._by_cap
        n_gross = int(self._basin.gross.sum())
        spare = np.maximum(counts - n_gross, 0)
        sizes = np.abs(weights.values[:, k:])
        largest = running_tops(sizes)
        exposed = largest[:, spare].T
        protection = np.maximum(exposed - largest[:, min(_MAY_TURN_GROSS, sizes.shape[1])], 0.0)
        deviation = np.sqrt(self._variances)
        critical = self._t_factors * _critical(protection / deviation, self._screen.size)
        honest = _SLOPE * (1 - spare / max(sizes.shape[1] - n_gross, 1))[:, None]
        allowed = (sizes * self._screen.allowances(self._at)[:, k:]).sum(axis=1)
        margin = CLIP * exposed + honest * allowed + critical * deviation

        # A weight below the cap shares its strength's noise, which adds nothing to the slope.
        noise = self._at.strength_noise(weights.line.delta)[:, k:]
        uncapped = (sizes > 0) & (sizes < self._caps[:, None])
        products = weights.values * weights.along
        herd = products[:, k:].sum(axis=1) - (noise * uncapped).sum(axis=1)
        herd_variances = np.maximum(self._slope_variances - self._slope_variances[0], 0.0)
        cautious = herd - _CAUTION * np.sqrt(herd_variances) / _SLOPE
        widths = _quotient(margin, products[:, :k].sum(axis=1) + honest * cautious)
        if k:
            widths[widths >= _WORTHWHILE * widths[:, :1]] = np.inf
        else:  # There is nothing to fall back on, so even a doubtful slope is worth a try.
            doubtful = np.isinf(widths).all(axis=1)
            widths[doubtful] = _quotient(margin, honest * herd)[doubtful]
        rows = np.arange(len(counts))
        # Caps that no strength reaches tie, and rounding must not choose among them.
        best = (widths <= (1 + 1e-9) * widths.min(axis=1, keepdims=True)).argmax(axis=1)
        return Plan(spare, best, critical[rows, best], widths[rows, best])

    def _weights(self, at: Ratios, caps: Floats) -> Weights:
        """Find the fixed point of Hampel and Krasker, for one cap in each row."""
        limits = np.where(self._droppable, caps[:, None], self._fixed_limits)
        if not self._has_nuisance:
            along = at.strengths[:, 0]
            values = np.minimum(np.maximum(along, -limits), limits)
            return Weights(values, None, along, self._straight)
        shares = self._slopes * (limits > 0)
        for _ in range(_WEIGHT_ROUNDS):
            line, along = self._line(at, shares)
            shares = self._slopes * np.minimum(1, limits / np.maximum(np.abs(along), 1e-12))
        return Weights(np.minimum(np.maximum(along, -limits), limits), shares, along, line)

    def _line(self, at: Ratios, shares: Floats) -> tuple[Position, Floats]:
        """Return how weighted least squares has the others follow the target, and d along that."""
        strengths, following = at.free_strengths(shares)
        unit = np.eye(strengths.shape[1])[:, [self._target]]
        line = solved((strengths * shares[:, None]) @ strengths.mT, unit).mT
        line = line / line[:, :, [self._target]]
        return Position(line[:, 0], -(line @ following)[:, 0]), (line @ strengths)[:, 0]

    def _moved(self, plan: Plan, steps: Floats) -> tuple[Ratios, Weights]:
        if self._has_nuisance:
            position = self._basin.position.moved(self._by_cap.line[plan.cap], steps)
        else:
            start = self._basin.position
            position = Position(start.delta + steps[:, None], start.offsets)
        at = Ratios(self._screen.sums, position)
        return at, self._weights(at, self._caps[plan.cap])

    def _clipped(self, plan: Plan, ratios: Floats) -> Floats:
        """With no spare, all the moments that are left are valid, and none is clipped."""
        limits = self._clips_by_spare[np.sign(plan.spare)]
        return np.minimum(np.maximum(ratios, -limits), limits)

    def _estimates(self, plan: Plan) -> Floats:
        def score(steps: Floats, rows: Indices) -> Floats:
            some = plan[rows]
            at, weights = self._moved(some, steps)
            return np.vecdot(weights.values, self._clipped(some, at.ratios))

        starts = np.zeros(len(plan.spare))
        at_starts = np.vecdot(
            self._by_cap.values[plan.cap], self._clipped(plan, self._at.ratios[0])
        )
        towards = np.where(at_starts > 0, 1.0, -1.0)
        return first_crossings(
            lambda steps, rows: -towards[rows] * score(steps, rows),
            starts,
            towards * plan.half_width / 4,
            -np.abs(at_starts),
            tolerance=_FINE,
        )

    def _ends(self, plan: Plan, estimates: Floats) -> Floats:
        """Solve with the variance that the plan predicts, and again with the sandwich there.

        Away from where it was computed, a variance follows the sum of the coefficients' squares.
        """
        plan = plan[np.arange(len(estimates)).repeat(2)]
        starts = estimates.repeat(2)
        outwards = np.array([-1.0, 1.0] * len(estimates))

        def statistics(steps: Floats, rows: Indices) -> Floats:
            some = plan[rows]
            return _statistics(self._least_scores(some, *self._moved(some, steps), -outwards[rows]))

        def crossings(factors: Floats, steps: Floats, at_steps: Floats, tolerance: float) -> Floats:
            """`factors` (scores, B) give the variances of the first few scores."""
            roots = np.sqrt(factors)

            def excess(found: Floats, rows: Any = EVERY) -> Floats:
                return (found[: len(roots)] / roots[:, rows]).min(axis=0) - plan.critical[rows]

            def function(steps: Floats, rows: Indices) -> Floats:
                return excess(statistics(steps, rows), rows)

            known = (excess(at_starts), excess(at_steps))
            return first_crossings(function, starts, steps, *known, tolerance)

        count = len(starts)
        steps = outwards * plan.half_width / 1.5
        both = statistics(np.concatenate([starts, starts + steps]), np.arange(2 * count) % count)
        at_starts = both[:, :count]
        predicted = self._variances / _squares(self._by_cap.values * self._slopes)
        rough = crossings(predicted[None, plan.cap], steps, both[:, count:], _ROUGH_END)
        rough = np.where(np.isnan(rough), starts + outwards * plan.half_width, rough)
        at, weights = self._moved(plan, rough)
        scores = self._least_scores(plan, at, weights, -outwards)
        factors = np.array([self._variance(each, at) / each.squares for each in scores])
        return crossings(factors, rough - starts, _statistics(scores), _FINE).reshape(-1, 2)

    def _least_scores(
        self, plan: Plan, at: Ratios, weights: Weights, sides: Floats
    ) -> list[_Score]:
        """Return the score on one side, as low as the allowances and the spare drops can make it.

        Its variance is that without the weakest terms, which is about the largest of any choice.
        Dropping terms lets the other parameters' errors in, so where there are any, the likeliest
        choices are also scored afresh: those same terms, and the ones that most fix the others.
        """
        droppable = self._droppable
        signed = sides[:, None] * weights.values
        terms = signed * self._clipped(plan, self._lowered(at, signed))
        least = terms.sum(axis=1) - top_sums(np.maximum(terms * droppable, 0.0), plan.spare)
        is_clipped = plan.spare > 0
        whole = weights.values * self._slopes_by_spare[np.sign(plan.spare)]
        weakest = -np.square(whole.compress(droppable, axis=1))

        def coefficients() -> Floats:
            return whole * ~top(-np.abs(weights.along), plan.spare, droppable)

        squares = _squares(whole) + top_sums(weakest, plan.spare)
        scores = [_Score(least, np.maximum(squares, 1e-150), coefficients, is_clipped)]
        if weights.shares is None:
            return scores
        # Clipped terms tie, and their t-ratios decide.
        choices = [top(terms + 1e-6 * signed * at.ratios, plan.spare, droppable)]
        if at.strengths.shape[1] > 1:
            choices.append(top(self._hold_on_others(at, weights.shares), plan.spare, droppable))
        for dropped in choices:
            shares = weights.shares * ~dropped
            afresh = sides[:, None] * shares * self._line(at, shares)[1]
            ratios = self._clipped(plan, self._lowered(at, afresh))
            values = np.where(is_clipped, (afresh / self._slopes * ratios).sum(axis=1), np.inf)
            scores.append(_Score(values, _squares(afresh), afresh.copy, is_clipped))
        return scores

    def _lowered(self, at: Ratios, weights: Floats) -> Floats:
        """Return the t-ratios, each moved against its weight as far as its allowance goes."""
        if not self._screen.violation:
            return at.ratios
        return at.ratios - np.sign(weights) * self._screen.allowances(at)

    def _hold_on_others(self, at: Ratios, shares: Floats) -> Floats:
        """Return each moment's leverage in the fit of the parameters other than the target."""
        others = np.delete(at.free_strengths(shares)[0], self._target, axis=1)
        weighted = others * shares[:, None]
        return (others * solved(weighted @ others.mT, weighted)).sum(axis=1)

    def _variance(self, score: _Score, at: Ratios) -> Floats:
        coefficients = score.coefficients()
        linear = self._screen.sums.combined(coefficients / at.scales).variances(at.points)
        return linear + score.is_clipped * self._clipping_bound(coefficients, linear)

    def _clipping_bound(self, coefficients: Floats, linear: Floats) -> Floats:
        """Bound what clipping adds to the variance of the score's `linear` part."""
        correlated = linear - _squares(coefficients[:, : self._k])
        herd = np.maximum(_squares(coefficients[:, self._k :]), correlated)
        return (_SQUARE / _SLOPE**2 - 1) * herd


def _statistics(scores: list[_Score]) -> Floats:
    return np.array([each.values / np.sqrt(each.squares) for each in scores])


def _squares(coefficients: Floats) -> Floats:
    return np.vecdot(coefficients, coefficients) + 1e-150


def _quotient(margin: Floats, slope: Floats) -> Floats:
    return np.where(slope > 0, margin / np.maximum(slope, 1e-150), np.inf)


def _critical(shift: Floats, size: float) -> Floats:
    """Solve Φ(-z) + Φ(-z - shift) = the score's size, by Newton's method.

    A bias that pushes out one end protects the other, so the size need not be halved.
    """
    tails = (1 - GROSS_SHARE) * size
    z = np.full(shift.shape, -ndtri(tails))
    shifts = np.array([np.zeros(shift.shape), shift])
    for _ in range(4):
        ends = -z - shifts
        first, second = ndtr(ends)
        densities = np.exp(-0.5 * np.square(ends))
        z = z + (first + second - tails) * (2 * np.pi) ** 0.5 / (densities[0] + densities[1])
    return z
