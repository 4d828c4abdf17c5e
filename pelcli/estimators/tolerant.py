"""The tolerant set: the β at which all but s uncertain instruments can pass their tests.

The valid instruments are one such choice, so the set covers whenever at most s are invalid, by
however much (the union principle of Kang, Lee, Cai and Small). Sorting takes the place of
trying every choice. With the t-ratios and strengths of ratios.py, β must pass three checks:

1. Gross violations, at α/20. At most s uncertain t pass the Bonferroni cut, and no trusted one.
2. The sum of t² without the s largest, at α/20, against a χ² scaled for their correlation.
3. The score, at 0.9α: Σ a_j t_j, with the uncertain t clipped, and without the s terms that
   push it furthest out. The weights a are the strengths, capped for the uncertain instruments.

docs/method.md gives the argument, and what in it is approximate.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate, combinations
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, ndtri

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import WithheldError
from pelcli.estimators.ratios import Ratios
from pelcli.estimators.request import Request
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.regression import LinearMoments
from pelcli.inference.score_test import ConfidenceSet
from pelcli.linalg.dense import blocks
from pelcli.progress import announce

CLIP = 1.5
# For a standard normal N, the chance that it is not clipped, and the mean square of it clipped.
_UNCLIPPED = float(chdtr(1, CLIP**2))
_CLIPPED_SQUARE = float(chdtr(3, CLIP**2)) + CLIP**2 * (1 - _UNCLIPPED)
_GRID_SHARES = (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1)
_DEFAULT_SHARE = 0.2
# Up to this many uncertain instruments, the score's variance is the largest over every choice.
MOST_ENUMERATED = 12
_FAR = 1e6
# The herd has weight where its strength passes this t-ratio, and keeps this much of its size.
_CLEAR_SIGNAL, _SIGNAL_KEPT = 4.0, 0.6
_NOISE_MEAN = float(chdtr(3, 4) + 4 * (1 - chdtr(1, 4)))
# It also has to promise a set this much narrower than the trusted instruments' own.
_WORTHWHILE = 0.8
# Its score fades at a distance of about sd(e)/sd(x), so the half-width must be within this of that.
_REACH = 0.4


@dataclass(frozen=True)
class Curve:
    """The sets for each s, in the user's units, at one level and one bound on violations."""

    level: float
    max_violation: float
    sets: dict[int, ConfidenceSet]


@dataclass(frozen=True)
class Tolerance:
    """`counts` are the s to tabulate, and `headline` the one to show.

    For the first curve, `fewest_invalid` is the least s whose set is not empty, and `breakdown`
    the most whose set leaves `hypothesis` out. Either is None if there is no such s.
    """

    parameter: str
    curves: list[Curve]
    counts: list[int]
    headline: int
    hypothesis: float
    fewest_invalid: int | None
    breakdown: int | None


def tolerant_sets(moments: LinearMoments, request: Request) -> Tolerance:
    """Compute every curve that the spec asks for, or raise WithheldError."""
    ratios, inference, model = _ratios(moments), request.settings, moments.model
    size, unit, name = (
        ratios.n_uncertain,
        model.units.parameters.factor[0],
        model.parameters.names[0],
    )
    asked, grid = asked_counts(moments, request), _grid(size)
    reference = float(moments.point.theta[0])
    crowding, curves, checks = ratios.crowding(reference), [], []
    for violation in dict.fromkeys(inference.max_violation):
        for level in dict.fromkeys(inference.levels):
            announce("Finding the tolerant sets")
            checks.append(Checks(ratios, reference, crowding, level, violation))
            counts = sorted({*grid, *asked})
            sets = dict(zip(counts, accumulate(checks[-1].sets(counts), _grown), strict=True))
            curves.append(
                Curve(level, violation, {count: each.scaled(unit) for count, each in sets.items()})
            )

    first, sets, null = checks[0], curves[0].sets, inference.hypothesis.get(name, 0.0)
    fewest = _least({count: bool(each.pieces) for count, each in sets.items()}, first.allows)
    holding = _least(
        {count: null in each for count, each in sets.items()},
        lambda counts: first.margins(np.full(len(counts), null / unit), counts) <= 0,
    )
    breakdown = size if holding is None else holding - 1
    return Tolerance(
        name,
        curves,
        counts=list(dict.fromkeys(asked)) or grid,
        headline=asked[0] if asked else math.ceil(_DEFAULT_SHARE * size - 1e-9),
        hypothesis=null,
        fewest_invalid=fewest,
        breakdown=breakdown if fewest is not None and breakdown >= fewest else None,
    )


def best_point(moments: LinearMoments, request: Request) -> Floats:
    """Return the θ with the least sum of t², leaving out the s largest for the spec's first s."""
    ratios, count = _ratios(moments), asked_counts(moments, request)[0]
    n_left = max(ratios.n_uncertain - count, 1)

    def criterion(betas: Floats) -> Floats:
        squares = ratios.at(betas)[0] ** 2
        herd = np.sort(squares[:, ratios.n_trusted :], axis=1)[:, :n_left]
        return squares[:, : ratios.n_trusted].sum(axis=1) + herd.sum(axis=1)

    betas = np.union1d(
        ratios.scale * np.tan(np.linspace(-1.5, 1.5, 41)), _own_estimates(ratios, 60)
    )
    for _ in range(8):
        best = int(criterion(betas).argmin())
        low, high = betas[max(best - 1, 0)], betas[min(best + 1, len(betas) - 1)]
        betas = np.r_[np.linspace(low, betas[best], 8)[:-1], np.linspace(betas[best], high, 8)]
    return betas[7:8]


def _ratios(moments: LinearMoments) -> Ratios:
    if moments.system.n_endogenous != 1:
        raise WithheldError("it needs exactly one endogenous regressor")
    if not len(moments.model.uncertain):
        raise WithheldError("there are no uncertain instruments")
    return Ratios(moments)


def asked_counts(moments: ReducedMoments, request: Request) -> list[int]:
    size = len(moments.model.uncertain)
    return [
        int(float(each[:-1]) * size / 100 + 1e-9) if isinstance(each, str) else min(each, size)
        for each in request.settings.max_invalid or []
    ]


def _grid(size: int) -> list[int]:
    if size <= 10:
        return list(range(size + 1))
    return sorted({math.ceil(share * size - 1e-9) for share in _GRID_SHARES})


def _grown(earlier: ConfidenceSet, later: ConfidenceSet) -> ConfidenceSet:
    """Add to a larger s's set the pieces of a smaller one's that touch it.

    It has other weights, so it need not hold them by itself. A piece that lies apart is where the
    herd outvoted the trusted instruments, and is not carried on.
    """
    touching = [
        (low, high)
        for low, high in earlier.pieces
        if not later.pieces or any(low <= end and start <= high for start, end in later.pieces)
    ]
    return later | ConfidenceSet(touching)


def _least(known: dict[int, bool], holds: Callable[[Indices], Mask]) -> int | None:
    """Return the least count that holds, searching the gap before the first that is known to."""
    high = min((count for count in known if known[count]), default=None)
    if high is None:
        return None
    low = max((count for count in known if count < high), default=-1)
    while high - low > 1:
        counts = np.unique(np.linspace(low + 1, high - 1, 4).round().astype(np.intp))
        passed = holds(counts)
        high = int(counts[passed].min(initial=high))
        low = int(counts[counts < high].max(initial=low))
    return high


def _own_estimates(ratios: Ratios, most: int) -> Floats:
    """Return quantiles of the strong instruments' own estimates, where a set may be narrow."""
    strong = np.abs(ratios.at(np.array([_FAR * ratios.scale]))[0][0]) > 4
    if not strong.any():
        return np.zeros(0)
    shares = np.linspace(0, 1, most + 2)[1:-1]
    return np.unique(np.quantile(ratios.on_y[strong] / ratios.on_x[strong], shares, method="lower"))


@dataclass(frozen=True)
class Checks:
    """The three checks at one level. The caps and the `crowding` are those at a `reference` β."""

    ratios: Ratios
    reference: float
    crowding: float
    level: float
    violation: float

    @cached_property
    def cut(self) -> float:
        return -float(ndtri((1 - self.level) / 40 / len(self.ratios.on_x)))

    @cached_property
    def critical(self) -> float:
        return -float(ndtri(0.45 * (1 - self.level)))

    def margins(self, betas: Floats, counts: Indices) -> Floats:
        """Return by how much each β fails its worst check at its s. It passes at 0 or less."""
        order, margins = np.argsort(betas, kind="stable"), np.empty(len(betas))
        for part in blocks(len(betas), len(self.ratios.on_x) // 2, at_least=8):
            margins[order[part]] = self._margins(betas[order[part]], counts[order[part]])
        return margins

    def _margins(self, betas: Floats, counts: Indices) -> Floats:
        ratios, k = self.ratios, self.ratios.n_trusted
        distinct, row = np.unique(betas, return_inverse=True)
        t, strengths, spread = ratios.at(distinct)
        allowance = (
            ratios.allowance(spread, self.violation) if self.violation else np.zeros((len(t), 1))
        )
        sizes, n_left = np.maximum(np.abs(t) - allowance, 0.0), ratios.n_uncertain - counts
        rising = np.c_[np.zeros(len(t)), np.sort(sizes[:, k:], axis=1)]
        gross = (
            np.maximum(sizes[:, :k].max(axis=1, initial=0.0)[row], rising[row, n_left]) - self.cut
        )

        total = (sizes[:, :k] ** 2).sum(axis=1)[row] + (rising**2).cumsum(axis=1)[row, n_left]
        df = np.maximum(k + n_left, 1)
        factor = np.clip(self.crowding, 1, df)
        bound = factor * chdtri(df / factor, (1 - self.level) / 20)
        margins = np.maximum(gross, (np.sqrt(total) - np.sqrt(bound)) / np.sqrt(factor / 2))
        # Where those fail clearly, the score cannot change the verdict.
        if len(near := np.flatnonzero(margins < 0.5)):
            picked: Iterable[Any] = (
                each[row[near]]
                for each in (t, strengths, spread, allowance, sizes[:, k:] > self.cut)
            )
            margins[near] = np.maximum(
                margins[near], self._score(betas[near], counts[near], *picked)
            )
        return margins

    def weights(self, strengths: Floats, spread: Floats, gross: Mask, counts: Indices) -> Floats:
        """Return a, with a row for each β. A gross violator has none.

        Far from the truth the strengths are mostly noise, and would drown the trusted ones. There
        the herd gets no weight.
        """
        k, spare = self.ratios.n_trusted, np.maximum(counts - gross.sum(axis=1), 0)
        cap = self._caps[0][spare] * np.abs(strengths).mean(axis=1)
        if k:
            typical, ratio = self._signal(strengths, spread)
            cap *= (ratio > _CLEAR_SIGNAL) & (typical > self._least_signal)
        weights = strengths.copy()
        weights[:, k:] = (
            np.minimum(np.maximum(strengths[:, k:], -cap[:, None]), cap[:, None]) * ~gross
        )
        return weights

    def _signal(self, strengths: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Return how far the herd's typical d² exceeds its noise, and the t-ratio of their sum."""
        k = self.ratios.n_trusted
        noise, squares = self.ratios.strength_noise(spread)[:, k:] + 1e-150, strengths[:, k:] ** 2
        # Invalid instruments look strong far from the truth, so a few large ones must not decide.
        typical = np.minimum(squares / noise, 4.0).mean(axis=1) - _NOISE_MEAN
        deviation = np.sqrt(2 * max(self.crowding, 1) * (noise**2).sum(axis=1))
        return typical, (squares - noise).sum(axis=1) / deviation

    @cached_property
    def _least_signal(self) -> float:
        typical = float(self._signal(*self.ratios.at(np.array([self.reference]))[1:])[0][0])
        return typical - max((1 - _SIGNAL_KEPT) * typical, 2 / np.sqrt(self.ratios.n_uncertain))

    def _score(
        self,
        betas: Floats,
        counts: Indices,
        t: Floats,
        strengths: Floats,
        spread: Floats,
        allowance: Floats,
        gross: Mask,
    ) -> Floats:
        k, size = self.ratios.n_trusted, self.ratios.n_uncertain
        weights, clipping = self.weights(strengths, spread, gross, counts), counts[:, None] > 0
        trusted, sizes = (weights[:, :k] * t[:, :k]).sum(axis=1), np.abs(weights[:, k:])
        signed, clip = np.sign(weights[:, k:]) * t[:, k:], np.where(clipping, CLIP, np.inf)
        left, slack = np.arange(size) < size - counts[:, None], allowance[:, -size:]
        reach = []
        for side in (1, -1):
            terms = sizes * np.minimum(np.maximum(side * signed - slack, -clip), clip)
            terms[gross] = np.inf
            terms.sort(axis=1)
            reach.append(side * trusted + terms.sum(axis=1, where=left & (terms < np.inf)))

        weights[:, k:] *= np.where(clipping, _UNCLIPPED, 1.0)
        lost = clipping[:, 0] * (_CLIPPED_SQUARE / _UNCLIPPED**2 - 1)
        if size <= MOST_ENUMERATED:
            variance = self._largest_variance(betas, counts, weights, spread, lost)
        else:
            # Leaving out the weakest instruments leaves about the largest variance.
            order = np.where(gross, -1.0, np.abs(strengths[:, k:]))
            ranked = np.c_[np.full(len(betas), -np.inf), np.sort(order, axis=1)]
            weights[:, k:] *= order > ranked[np.arange(len(betas)), counts, None]
            whole, squares = self.ratios.sandwich(weights / spread, betas), weights**2
            variance = whole + lost * np.maximum(
                squares[:, k:].sum(axis=1), whole - squares[:, :k].sum(axis=1)
            )
        return np.maximum(*reach) / np.sqrt(np.maximum(variance, 1e-300)) - self.critical

    def _largest_variance(
        self, betas: Floats, counts: Indices, weights: Floats, spread: Floats, lost: Floats
    ) -> Floats:
        k, variance = self.ratios.n_trusted, np.empty(len(betas))
        scaled = weights / spread
        products = self.ratios.covariances(betas) * scaled[:, :, None] * scaled[:, None]
        own, cross = products[:, :k, :k].sum(axis=(1, 2)), 2 * products[:, :k, k:].sum(axis=1)
        for count in np.unique(counts).tolist():
            rows, (kept, pairs) = counts == count, _choices(self.ratios.n_uncertain, count)
            herd = products[rows, k:, k:].reshape(-1, len(pairs)) @ pairs
            whole = own[rows, None] + cross[rows] @ kept + herd
            variance[rows] = (
                whole + lost[rows, None] * np.maximum(weights[rows, k:] ** 2 @ kept, herd)
            ).max(axis=1)
        return variance

    @cached_property
    def _caps(self) -> tuple[Floats, Floats]:
        """Return, for each number of spare drops, the best cap and its predicted half-width.

        The cap is in mean strengths. The half-width is the clipped terms that can be dropped, the
        allowances and the critical number of standard deviations, over the score's slope.
        """
        ratios, k, at = self.ratios, self.ratios.n_trusted, np.array([self.reference])
        t, strengths, spread = (each[0] for each in ratios.at(at))
        allowance = ratios.allowance(spread, self.violation)[k:]
        sizes = np.abs(strengths[k:]) * (np.abs(t[k:]) - allowance <= self.cut)
        top = max(np.abs(strengths[k:]).max(), 1e-150)
        caps = np.r_[[0.0] * bool(k), top * np.geomspace(0.2 / len(sizes), 1, 12), 10 * top][
            :, None
        ]
        capped = np.minimum(sizes, caps)
        herd = np.c_[np.zeros((len(caps), k)), capped * np.sign(strengths[k:])]
        variance = ratios.sandwich(herd / spread, np.repeat(at, len(caps)))[:, None]
        # A weight below the cap shares its strength's noise, which adds nothing to the slope.
        noise = ratios.strength_noise(spread)[k:] * ((sizes > 0) & (sizes < caps))
        slope = (capped * sizes - noise).sum(axis=1, keepdims=True)
        dropped = np.c_[np.zeros(len(caps)), np.sort(capped, axis=1)[:, ::-1].cumsum(axis=1)]
        share = np.maximum(
            1 - np.arange(len(sizes) + 1) / max(int(np.count_nonzero(sizes)), 1), 0.0
        )
        own = strengths[:k] @ strengths[:k]
        margin = CLIP * dropped + share * _UNCLIPPED * (capped @ allowance)[:, None]
        margin += self.critical * np.sqrt(own + _CLIPPED_SQUARE * share * variance)
        widths = margin / np.maximum(own + _UNCLIPPED * share * slope, 1e-100)
        if k:
            widths[1:][widths[1:] ** 2 * np.median(ratios.strength_noise(spread)) > _REACH**2] = (
                np.inf
            )
            widths[0] *= _WORTHWHILE
        return caps[widths.argmin(axis=0), 0] / max(np.abs(strengths).mean(), 1e-150), widths.min(
            axis=0
        )

    @cached_property
    def _scan(self) -> Floats:
        """Return the first β to try: around the reference, and where instruments point."""
        ratios, k = self.ratios, self.ratios.n_trusted
        nearest = min(max(self._caps[1][0], 1e-6 * ratios.scale), ratios.scale)
        radii = np.r_[
            np.geomspace(nearest / 2, 4 * ratios.scale, 9), np.array([30, _FAR]) * ratios.scale
        ]
        on_x, on_y = ratios.on_x[:k], ratios.on_y[:k]
        trusted = [on_x @ on_y / (on_x @ on_x)] if on_x.any() else []
        return np.unique(
            np.r_[self.reference + np.r_[0, radii, -radii], trusted, _own_estimates(ratios, 7)]
        )

    def _profiles(self, counts: Sequence[int]) -> tuple[Floats, Indices, Floats]:
        """Return β, s and the margin, in order. A dip that may hide a piece is looked into."""
        betas, sizes = np.tile(self._scan, len(counts)), np.repeat(counts, len(self._scan))
        margins = self.margins(betas, sizes)
        for _ in range(6):
            before, here, after = margins[:-2], margins[1:-1], margins[2:]
            dips = (sizes[:-2] == sizes[2:]) & (here > 0) & (here <= np.minimum(before, after))
            if not len(at := 1 + np.flatnonzero(dips & (2 * here < np.maximum(before, after)))):
                break
            new = (
                np.r_[betas[at - 1] + betas[at], betas[at] + betas[at + 1]] / 2,
                np.tile(sizes[at], 2),
            )
            betas, sizes, margins = (
                np.r_[betas, new[0]],
                np.r_[sizes, new[1]],
                np.r_[margins, self.margins(*new)],
            )
            order = np.lexsort((betas, sizes))
            betas, sizes, margins = betas[order], sizes[order], margins[order]
        return betas, sizes, margins

    def allows(self, counts: Indices) -> Mask:
        """Mark the s at which some β passes."""
        _, sizes, margins = self._profiles(counts.tolist())
        return np.isin(counts, sizes[margins <= 0])

    def sets(self, counts: Sequence[int]) -> list[ConfidenceSet]:
        """Return the β that pass, for each of some rising s."""
        betas, sizes, margins = self._profiles(counts)
        inside = margins <= 0
        at = np.flatnonzero((sizes[1:] == sizes[:-1]) & (inside[1:] != inside[:-1]))
        inner, outer = np.where(inside[at], at, at + 1), np.where(inside[at], at + 1, at)
        roots = self._roots(betas[[inner, outer]], margins[[inner, outer]], sizes[at])
        sets = []
        for count in counts:
            first, last = inside[sizes == count][[0, -1]].tolist()
            ends = [-np.inf] * first + roots[sizes[at] == count].tolist() + [np.inf] * last
            sets.append(ConfidenceSet(list(zip(ends[::2], ends[1::2], strict=True))))
        return sets

    def _roots(self, ends: Floats, margins: Floats, counts: Indices) -> Floats:
        """Close (2, m) brackets, the passing end first, by the Illinois method.

        The margin can jump, which is why it falls back on halving. It works on the angle of β, so
        that a far end is no harder to find than a near one.
        """
        angles = np.arctan((ends - self.reference) / self.ratios.scale)
        tolerance = 1e-4 * np.abs(angles).max(axis=0).clip(max=np.abs(angles[1] - angles[0]) * 4)
        last, active = np.full(len(counts), -1), np.arange(len(counts))
        for step in range(60):
            if not len(active):
                break
            (near, far), (low, high) = angles[:, active], margins[:, active]
            share = 0.5 if step > 3 and step % 2 else np.clip(low / (low - high), 0.001, 0.999)
            trial = near + share * (far - near)
            found = self.margins(self.reference + self.ratios.scale * np.tan(trial), counts[active])
            side = (found > 0).astype(np.intp)
            margins[1 - side, active] /= 1 + (side == last[active])
            angles[side, active], margins[side, active], last[active] = trial, found, side
            angles[1, active] = np.where(np.abs(found) < 1e-4, trial, angles[1, active])
            active = active[
                (np.abs(found) >= 1e-4) & (np.abs(angles[1] - angles[0]) > tolerance)[active]
            ]
        return self.reference + self.ratios.scale * np.tan(angles[1])


@cache
def _choices(size: int, count: int) -> tuple[Floats, Floats]:
    """Return, a column for each way to drop `count`, which instruments and which pairs are kept."""
    kept = np.array(
        [[at not in dropped for at in range(size)] for dropped in combinations(range(size), count)],
        float,
    ).T
    return kept, (kept[:, None] * kept).reshape(size**2, -1)
