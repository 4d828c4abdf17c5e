"""Fitting θ so that a few invalid moments cannot move it, and counting how many there must be.

Moment j has the t-ratio t_j = m_j / σ_j, and the *strength* d_j = -∂t_j/∂θ. At the true θ the
strengths are uncorrelated with the t-ratios (Kleibergen 2005), so weights made of them bring no
bias however many the moments are. Everything here works on B values of θ at once.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtri

from pelcli.arrays import Floats, Indices, Mask
from pelcli.inference.linearized import Linearized

# Where Huber's score stops growing. It keeps 96% of the efficiency under normal errors.
CLIP = 1.5
# The share of a test's size that goes to each of: the gross violations, and the sum of squares.
GROSS_SHARE = 0.05
_MOST_STEPS = 20
# A fit stops when its step is this small, in standard errors.
_SETTLED = 0.03
# A moment has an estimate of its own worth starting from if its strength passes this t-ratio.
_STRONG = 2.0
_MOST_STARTS = 8
# A start is not worth a fit if it puts a trusted moment this many times past the cut.
_RULED_OUT = 2.0


@dataclass(frozen=True)
class Position:
    """B steps `delta` (B, q), and what the complete sets' constants take from the sums (B, K)."""

    delta: Floats
    offsets: Floats

    def __getitem__(self, rows: Indices) -> "Position":
        return Position(self.delta[rows], self.offsets[rows])

    def __add__(self, other: "Position") -> "Position":
        offsets = np.concatenate([self.offsets, other.offsets])
        return Position(np.concatenate([self.delta, other.delta]), offsets)

    @property
    def points(self) -> Floats:
        points = np.empty((len(self.delta), 1 + self.delta.shape[1]))
        points[:, 0] = 1.0
        points[:, 1:] = -self.delta
        return points

    def moved(self, direction: "Position", steps: Floats) -> "Position":
        steps = steps[:, None]
        return Position(
            self.delta + steps * direction.delta, self.offsets + steps * direction.offsets
        )


class Ratios:
    """The `ratios` t (B, K), `strengths` d (B, q, K) and `scales` σ (B, K) at a position."""

    def __init__(self, sums: Linearized, position: Position):
        self._sums = sums
        self.has_constants = sums.constants is not None
        self.points = position.points
        products = self.points.dot(sums.flat_forms).reshape(len(self.points), *sums.sums.shape)
        variances = (self.points[:, None] @ products)[:, 0]
        self.scales = np.sqrt(np.maximum(variances, sums.least_variances))
        self.ratios = (self.points.dot(sums.sums) - position.offsets) / self.scales
        scales = self.scales[:, None]
        self.shared = products[:, 1:] / scales
        self.strengths = (sums.sums[1:] - self.shared * self.ratios[:, None]) / scales

    def constants_fit(self, values: Floats, weights: Floats) -> Floats:
        """Regress (B, a, K) values on the constants, and return what that takes from the sums."""
        constants = self._sums.constants
        if constants is None:
            return np.zeros(values.shape)
        slopes = constants.slopes / self.scales
        weighted = (slopes * weights)[:, None]
        sizes = np.maximum(constants.totals(weighted * slopes[:, None]), 1e-300)
        return constants.slopes * constants.totals(weighted * values) / sizes

    def free_strengths(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the strengths that the constants cannot mimic, and `constants_fit` of them."""
        fit = self.constants_fit(self.strengths, weights)
        if self._sums.constants is None:
            return self.strengths, fit
        return self.strengths - fit / self.scales[:, None], fit

    def strength_noise(self, lines: Floats) -> Floats:
        """Return the sampling variance of each strength along the (B, q) lines."""
        whole = np.einsum("bp,kpq,bq->bk", lines, self._sums.scale_forms[:, 1:, 1:], lines)
        shared = np.einsum("bp,bpk->bk", lines, self.shared)
        return np.maximum(whole - shared**2, 1e-300) / self.scales**2


@dataclass(frozen=True)
class Basin:
    """One robust fit, its `gross` violators (K), and the fewest invalid moments that it needs."""

    position: Position
    gross: Mask
    n_needed: int


@dataclass(frozen=True)
class Screen:
    """The tests of which moments can be valid, at one `size`, beyond a bound on violations."""

    sums: Linearized
    size: float = 0.05
    violation: float = 0.0

    @cached_property
    def cut(self) -> float:
        """Return Bonferroni's cut for a gross violation."""
        return -float(ndtri(GROSS_SHARE * self.size / 2 / len(self.sums.moments)))

    @cached_property
    def is_uncertain(self) -> Mask:
        return np.arange(len(self.sums.moments)) >= self.sums.n_trusted

    def allowances(self, at: Ratios) -> Floats:
        """Return how far a violation within the bound can move each t."""
        if not self.violation:
            return np.zeros_like(at.scales)
        return self.violation * self.sums.reach() * self.is_uncertain / at.scales

    def excesses(self, at: Ratios) -> Floats:
        """Return each |t| beyond its allowance, on the larger of its steadied and own scales."""
        forms = self.sums.forms.reshape(len(self.sums.moments), -1)
        own = (at.points[:, :, None] * at.points[:, None]).reshape(-1, forms.shape[1]) @ forms.T
        beyond = np.abs(at.ratios)
        if self.violation:
            beyond = np.maximum(beyond - self.allowances(at), 0.0)
        return beyond * at.scales / np.sqrt(np.maximum(own, at.scales**2))

    def gross(self, at: Ratios) -> Mask:
        return (self.excesses(at) > self.cut) & self.is_uncertain

    def start(self, delta: Floats) -> Position:
        """Put each complete set's constant at its members' median."""
        offsets = np.zeros((len(delta), len(self.sums.moments)))
        if constants := self.sums.constants:
            sums = Position(delta, offsets).points @ self.sums.sums
            for members in constants.sets:
                slopes = constants.slopes[members]
                offsets[:, members] = np.median(sums[:, members] / slopes, axis=1)[:, None] * slopes
        return Position(delta, offsets)

    def fit(self, position: Position) -> Position:
        """Minimize Huber's loss with Mallows's weights, leaving out the gross violators."""
        k = self.sums.n_trusted
        middle = self.sums.n_uncertain // 2
        equal = np.ones(position.offsets.shape)
        for _ in range(_MOST_STEPS):
            at = Ratios(self.sums, position)
            strengths = at.free_strengths(equal)[0]
            spread = (strengths * solved(strengths @ strengths.mT, strengths)).sum(axis=1)
            pull = np.sqrt(np.maximum(spread, 1e-300))
            median = np.partition(pull[:, k:], middle, axis=1)[:, middle, None]
            weights = np.minimum(1, median / pull) * CLIP / np.maximum(np.abs(at.ratios), CLIP)
            weights[self.gross(at)] *= 1e-6
            weights[:, :k] = 1.0
            position, change = _least_squares(position, at, weights)
            if np.vecdot(weights * change, change).max() < _SETTLED**2:
                break
        return position

    def n_needed(self, at: Ratios) -> Indices:
        """Return the least s at which both tests pass; past the herd's size if none does.

        No trusted moment, and at most s others, may pass the cut. And the sum of t², without the s
        largest, must be within a χ² that is scaled for their correlation.
        """
        k = self.sums.n_trusted
        excesses = self.excesses(at)
        n_gross = (excesses[:, k:] > self.cut).sum(axis=1)
        totals = (excesses**2).sum(axis=1)[:, None] - running_tops(excesses[:, k:] ** 2)
        needed = self._least_passing(totals, n_gross, crowding=1.0)
        if (needed > n_gross).any():  # Only then can their correlation matter.
            needed = self._least_passing(totals, n_gross, self.sums.crowding)
        refuted = excesses[:, :k].max(axis=1, initial=0.0) > self.cut
        return np.where(refuted, self.sums.n_uncertain + 1, needed)

    def _least_passing(self, totals: Floats, least: Indices, crowding: float) -> Indices:
        """Bisect for the first of each row's sums of squares, from `least` on, that passes."""
        low = least.copy()
        high = np.full(len(low), totals.shape[1])
        trial = low
        while np.count_nonzero(searching := low < high):
            trial = np.minimum(trial, totals.shape[1] - 1)
            df = np.maximum(len(self.sums.moments) - trial, 1)
            factor = np.minimum(max(crowding, 1), df)
            bound = factor * chdtri(df / factor, GROSS_SHARE * self.size)
            passes = totals[np.arange(len(low)), trial] <= bound
            high = np.where(searching & passes, trial, high)
            low = np.where(searching & ~passes, trial + 1, low)
            trial = (low + high) // 2
        return low

    def trimmed(self, position: Position, count: int) -> Position:
        """Lower the sum of t² without the `count` largest, by a few concentration steps."""
        for _ in range(3):
            at = Ratios(self.sums, position)
            dropped = top(self.excesses(at), np.full(len(at.ratios), count), self.is_uncertain)
            position = _least_squares(position, at, np.where(dropped, 1e-6, 1.0))[0]
        return position

    def fewest_near(self, position: Position, needed: int) -> int:
        """Lower the count that one position needs, for as long as a point nearby needs fewer."""
        while needed:
            position = self.trimmed(position, min(needed - 1, self.sums.n_uncertain))
            (found,) = self.n_needed(Ratios(self.sums, position)).tolist()
            if found >= needed:
                break
            needed = found
        return needed

    def basins(self) -> list[Basin]:
        """Fit from δ = 0, from the trusted moments' estimate, and from wherever others may agree.

        Return the fit that needs the fewest invalid moments, and then the other distinct ones. A
        tie goes to the fit with fewer gross ones: dropping a moment moves a fit away from it, so a
        valid moment can stay gross once a start has made it so.
        """
        origin = self.start(np.zeros((1, len(self.sums.parameters))))
        if k := self.sums.n_trusted:
            fits = self.fit(origin + self._by_trusted(origin))
            first = fits[np.array([0])]
            rejected = self.gross(Ratios(self.sums, first))[0]
            starts = self.start(_own_estimates(self.sums, first, rejected))
            excesses = self.excesses(Ratios(self.sums, starts))[:, :k]
            if len(rows := np.flatnonzero(excesses.max(axis=1) < _RULED_OUT * self.cut)):
                fits += self.fit(starts[rows])
        else:
            majority = self.trimmed(self._starts_everywhere(), (self.sums.n_uncertain - 1) // 2)
            fits = self.fit(origin + majority)
        at = Ratios(self.sums, fits)
        gross = self.gross(at)
        needed = self.n_needed(at)
        distinct: dict[bytes, Basin] = {}
        for row in np.lexsort((gross.sum(axis=1), needed)):
            basin = Basin(fits[np.array([row])], gross[row], int(needed[row]))
            distinct.setdefault(gross[row].tobytes(), basin)
        best, *others = distinct.values()
        best = replace(best, n_needed=self.fewest_near(best.position, best.n_needed))
        return [best, *others]

    def _by_trusted(self, position: Position) -> Position:
        weights = np.where(self.is_uncertain, 1e-9, 1.0)[None]
        return self.start(_least_squares(position, Ratios(self.sums, position), weights)[0].delta)

    def fewest_by_trusted(self) -> int:
        """Return the fewest invalid moments near where the trusted ones alone point."""
        position = self.start(np.zeros((1, len(self.sums.parameters))))
        position = self.trimmed(position, self.sums.n_uncertain)
        return self.fewest_near(position, int(self.n_needed(Ratios(self.sums, position))[0]))

    def best_positions(self, max_invalid: int) -> Position:
        """Fit from everywhere. The least trimmed sum of t² comes first."""
        count = min(max_invalid, self.sums.n_uncertain - 1)
        fits = self.trimmed(self.fit(self._starts_everywhere()), count)
        squares = Ratios(self.sums, fits).ratios ** 2
        dropped = top(squares, np.full(len(squares), count), self.is_uncertain)
        return fits[np.argsort(squares.sum(axis=1, where=~dropped), kind="stable")]

    def _starts_everywhere(self) -> Position:
        """Start from the moments' own estimates, and from all along the first axis."""
        origin = self.start(np.zeros((1, len(self.sums.parameters))))
        own = _own_estimates(self.sums, origin, self.is_uncertain)
        forms = self.sums.forms.mean(axis=0)
        grid = np.sqrt(forms[0, 0] / forms[1, 1]) * np.tan(np.linspace(-1.4, 1.4, 15))
        return self.start(np.r_[own, np.outer(grid, np.eye(own.shape[1])[0])])


def top(values: Floats, counts: Indices, eligible: Mask) -> Mask:
    """Mark the `counts` (B) largest eligible values in each row of (B, K)."""
    order = np.where(eligible, -values, np.inf).argsort(axis=1)
    marked = np.empty(values.shape, dtype=bool)
    marked[np.arange(len(values))[:, None], order] = np.arange(values.shape[1]) < counts[:, None]
    return marked & eligible


def running_tops(values: Floats) -> Floats:
    """Return (B, K + 1): each row's sums of its 0, 1, 2, … largest values."""
    totals = np.zeros((len(values), values.shape[1] + 1))
    np.sort(values)[:, ::-1].cumsum(axis=1, out=totals[:, 1:])
    return totals


def top_sums(values: Floats, counts: Indices) -> Floats:
    """Add up the `counts` (B) largest values in each row of (B, K)."""
    return np.vecdot(np.sort(values), np.arange(values.shape[1], 0, -1) <= counts[:, None])


def solved(information: Floats, right: Floats) -> Floats:
    """Solve a stack of (q, q) systems. One with no information gives a large but finite answer."""
    if information.shape[-1] == 1:
        return right / np.maximum(information, 1e-150)
    padding = (1e-12 * information + 1e-150) * np.eye(information.shape[-1])
    return np.linalg.solve(information + padding, right)


def _least_squares(position: Position, at: Ratios, weights: Floats) -> tuple[Position, Floats]:
    """Take a Gauss-Newton step on Σ weights t². Return its end, and the change in each t."""
    strengths, following = at.free_strengths(weights)
    weighted = strengths * weights[:, None]
    step = solved(weighted @ strengths.mT, weighted @ at.ratios[:, :, None]).mT
    change = (step @ at.strengths)[:, 0]
    offsets = position.offsets
    if at.has_constants:
        shift = (at.constants_fit(at.ratios[:, None], weights) - step @ following)[:, 0]
        change += shift / at.scales
        offsets = offsets + shift
    return Position(position.delta + step[:, 0], offsets), change


def _own_estimates(sums: Linearized, position: Position, chosen: Mask) -> Floats:
    """Return a spread of the δ at which strong chosen moments are zero, each by the least move."""
    standardized = sums.sums[1:] / np.sqrt(np.maximum(sums.forms[:, 0, 0], 1e-300))
    slopes = sums.sums[1:, chosen]
    directions = solved(standardized @ standardized.T, slopes).T
    along = (directions * slopes.T).sum(axis=1)
    noise = np.einsum("kp,kpq,kq->k", directions, sums.forms[chosen, 1:, 1:], directions)
    strong = along**2 > _STRONG**2 * noise
    gaps = (position.points @ sums.sums - position.offsets)[0, chosen]
    steps = directions[strong] * (gaps[strong] / along[strong])[:, None]
    steps = steps[np.argsort(steps[:, 0])]
    spread = np.linspace(0, len(steps) - 1, min(len(steps), _MOST_STARTS)).round().astype(np.intp)
    return position.delta + steps[spread]
