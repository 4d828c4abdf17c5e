"""The values that the test does not reject. One scan of the target serves every s."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.confidence_set import ConfidenceSet
from pelcli.linalg.dense import blocks
from pelcli.tolerance import test
from pelcli.tolerance.sums import Ratios, Sums, ratios

# In standard errors of all the sums together: steps of a quarter near the start, and out to 550.
_NEAR = 6 * np.tan(np.linspace(-1.56, 1.56, 81))
_OWN_ESTIMATES = 41
_NEAR_TRUSTED = np.linspace(-1, 1, 21)
_EVERYWHERE = np.array([-np.inf, np.inf])
# An end is found to 1/256 of a step: in two rounds of 16 parts or, with many sums, in four of 4.
_MANY_SUMS = 200
_COUNTS_AT_ONCE = 64


class Inverted(NamedTuple):
    """The estimate is where the whole score falls through zero, nearest to the set's best fit."""

    estimate: float
    region: ConfidenceSet


class Scan:
    """The sums along a `grid` of the target, at one `size`.

    `fits` has the other parameters fitted in each way. `fewest_invalid` is the least s at which
    some θ passes tests A and B, or None, and `best` is the θ that then fits best.
    """

    def __init__(self, sums: Sums, start: Floats, size: float):
        self.sums = sums
        self.start = start
        self.size = size
        steps, near_trusted = _steps(sums, start, size)
        self.grid = start[0] + np.union1d(steps, near_trusted)
        self._window = start[0] + (near_trusted[[0, -1]] if sums.n_trusted else _EVERYWHERE)
        self.fits = test.profiles(sums, start, self.grid, size)
        self._gross = np.array([test.n_gross(sums, at, size) for at in self.fits])
        self._misfits = np.array([test.trimmed_squares(sums, at) for at in self.fits])
        self.fewest_invalid = self._fewest_invalid()
        self.best = self.best_fits(np.array([self.fewest_invalid or 0]))
        self._inflations: Floats | None = None

    def _tenable(self, counts: Indices, excess: Floats | float = 0.0) -> Mask:
        """Return (fits, grid, counts)."""
        misfits = self._misfits[:, :, counts]
        return test.is_tenable(
            self.sums, self._gross[:, :, None], misfits, counts, self.size, excess
        )

    def _fewest_invalid(self) -> int | None:
        every = np.arange(self.sums.n_uncertain + 1)
        for first in every[self._gross.min() :: _COUNTS_AT_ONCE]:
            counts = every[first : first + _COUNTS_AT_ONCE]
            if (allowed := self._tenable(counts).any(axis=(0, 1))).any():
                return int(counts[allowed.argmax()])
        return None

    def best_fits(self, counts: Indices) -> Ratios:
        """Return, for each count, the point with the least trimmed sum of squares."""
        return self.fits[0].take(self._misfits[0][:, counts].argmin(axis=0))

    def plan(self, counts: Indices) -> tuple[test.Plan, Mask]:
        if self._inflations is None:
            self._inflations = test.inflations(self.sums, self.best, self.size)
        return test.plan(self.sums, self.best_fits(counts), counts, self._inflations, self.size)

    def inverted(self, counts: Indices) -> dict[int, Inverted]:
        """Invert the test at each count, but those at which the trusted sums do as well."""
        plan, is_worthwhile = self.plan(counts)
        plan = plan.take(is_worthwhile | (self.sums.n_trusted == 0))
        if not len(plan.counts):
            return {}
        passes, sides, scores = self._on_grid(plan)
        runs = [self._runs(*each) for each in zip(plan.counts, passes, sides, strict=True)]
        owners = np.repeat(np.arange(len(runs)), [len(each) for each in runs])
        ends = self._ends(np.concatenate(runs), plan.take(owners))
        return {
            count: Inverted(
                self._estimate(count, runs[at], scores[at]),
                ConfidenceSet(list(map(tuple, ends[owners == at].tolist()))),
            )
            for at, count in enumerate(plan.counts.tolist())
        }

    def _on_grid(self, plan: test.Plan) -> tuple[Mask, Indices, Floats]:
        """Return (counts, grid) arrays: whether it passes, and the side and score of test C.

        C is made only where A and B pass, and next to there.
        """
        tenable = self._tenable(plan.counts, plan.excess).mT
        anywhere = tenable.any(axis=0)
        padded = np.pad(anywhere, ((0, 0), (1, 1)))
        wanted = anywhere | padded[:, :-2] | padded[:, 2:]
        sides = np.zeros(wanted.shape, dtype=np.intp)
        scores = np.zeros(wanted.shape)
        for number, fit in enumerate(self.fits):
            cells = np.argwhere(wanted & (tenable.argmax(axis=0) == number))
            for part in blocks(len(cells), len(self.sums.forms), at_least=1):
                rows, places = cells[part].T
                found = test.score_test(self.sums, fit.take(places), plan.take(rows), self.size)
                scores[rows, places], sides[rows, places] = found
        return anywhere & (sides == 0), sides, scores

    def _runs(self, count: int, passes: Mask, sides: Indices) -> Indices:
        """Return the first place of each run that passes, and the place after its last.

        A score also passes through zero where it repels, far from any fit. Such a run is left out,
        unless it is the one that fits best. So is one that lies beyond the cut, in standard errors,
        from the trusted sums' estimate.
        """
        runs = np.flatnonzero(np.diff(passes, prepend=False, append=False)).reshape(-1, 2)
        if len(runs) < 2:
            return runs
        beside = np.pad(sides, 1)
        attracts = (beside[runs[:, 0]] >= 0) & (beside[runs[:, 1] + 1] <= 0)
        misfits = np.array([self._misfits[0, first:after, count].min() for first, after in runs])
        lowest, highest = self.grid[runs - [0, 1]].T
        is_near = (lowest <= self._window[1]) & (highest >= self._window[0])
        return runs[(attracts & is_near) | (misfits == misfits.min())]

    def _ends(self, runs: Indices, plan: test.Plan) -> Floats:
        """Close in on the runs' ends. One that reaches the end of the grid is infinite."""
        ends = np.tile(_EVERYWHERE, (len(runs), 1))
        pieces, sides = np.nonzero(runs != [0, len(self.grid)])
        edges = runs[pieces, sides]
        inner = self.grid[edges - sides]
        step = self.grid[edges + sides - 1] - inner
        parts, rounds = (16, 2) if len(self.sums.forms) < _MANY_SUMS else (4, 4)
        each_cut = plan.take(pieces.repeat(parts - 1))
        for _ in range(rounds * bool(len(pieces))):
            step = step / parts
            trials = inner[:, None] + step[:, None] * np.arange(1, parts)
            rejected = test.rejects(self.sums, self.start, trials.ravel(), each_cut, self.size)
            inner = inner + step * (~rejected).reshape(trials.shape).cumprod(axis=1).sum(axis=1)
        ends[pieces, sides] = inner + step
        return ends

    def _estimate(self, count: int, runs: Indices, scores: Floats) -> float:
        passes = np.zeros(len(self.grid), dtype=bool)
        for first, after in runs:
            passes[first:after] = True
        best = self.grid[np.where(passes, self._misfits[0, :, count], np.inf).argmin()]
        at = np.flatnonzero(passes[:-1] & passes[1:] & (scores[:-1] > 0) & (scores[1:] <= 0))
        roots = self.grid[at] + np.diff(self.grid)[at] * scores[at] / (scores[at] - scores[at + 1])
        return float(roots[np.abs(roots - best).argmin()] if len(roots) else best)


def agreeing_point(sums: Sums, count: int, theta: Floats) -> Floats:
    """Return the θ at which all but `count` sums agree best. A second scan is dense around it."""
    sums = replace(sums, allowance=0 * sums.allowance)
    counts = np.array([min(count, sums.n_uncertain - 1)])
    for _ in range(2):
        theta = -Scan(sums, theta, 0.05).best_fits(counts).points[0, 1:]
    return theta


def _steps(sums: Sums, start: Floats, size: float) -> tuple[Floats, Floats]:
    """Return steps that are dense near 0 and pass each sum's estimate, and the trusted ones'."""
    at = ratios(sums, start[None])
    t = at.t[0]
    strengths = test.target_strengths(sums, at, np.inf, size)[0]
    own = t[strengths != 0] / strengths[strengths != 0]
    quantiles = np.quantile(own, np.linspace(0, 1, min(len(own), _OWN_ESTIMATES)))
    steps = np.r_[_NEAR / np.linalg.norm(strengths), quantiles]
    if not sums.n_trusted:
        return steps, steps[:0]
    trusted = test.target_strengths(sums, at, 0.0, size)[0, : sums.n_trusted]
    length = max(float(np.linalg.norm(trusted)), 1e-150)
    centre = trusted @ t[: sums.n_trusted] / length
    return steps, (centre + _NEAR_TRUSTED * test.gross_cut(sums, size)) / length
