"""The one curve s*(θ), the least s at which the test passes each value, and the sets under it.

The set at s is every θ with s*(θ) ≤ s. So the sets are nested, and none depends on which others
were asked for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.confidence_set import ConfidenceSet
from pelcli.tolerance.plan import plan_for
from pelcli.tolerance.rejection import (
    Outcome,
    gross_uncertain,
    score_terms,
    tested,
    trimmed_squares,
    trusted_agree,
    weights_of,
)
from pelcli.tolerance.scan import Scan, first_true

# An end is found to 1/256 of a step. Few sums take few rounds of many parts, and many the reverse.
_ROUNDS_FROM = {0: 2, 100: 4, 2000: 8}
# The search for a value that passes between two that fail. Each round halves some cells. Where the
# score falls across one, that goes on until the t-ratios move by _RESOLVED, all together. Elsewhere
# it goes on until they move by _COARSE, for each.
_MOST_ROUNDS = 12
_SPLITS_A_ROUND = 32
_RESOLVED = 0.05
_COARSE = 0.4


class Inverted(NamedTuple):
    """The estimate is where the whole score falls through zero, nearest to the set's best fit."""

    estimate: float
    region: ConfidenceSet


class Inverse:
    """The test's inverse along a scan, at each count of its `plan`.

    `least` is s* on the scan's grid. It is past the plan's last count where no count passes.
    """

    def __init__(self, scan: Scan, fewest: int):
        self.scan = scan
        self.plan = plan_for(scan, fewest)
        self.least = np.full(len(scan.grid), fewest)
        if len(self.plan.counts):
            scan.close_in(self._first_tenable)
            outcome = self._on_grid()
            self._misfits = scan.misfits()
            self.least = fewest + first_true(self._without_repelling(outcome))

    def sets(self, counts: Sequence[int]) -> dict[int, Inverted]:
        """Return the set at each of these counts that the plan has."""
        counts = [each for each in counts if each in self.plan.counts]
        if not counts:
            return {}
        owners, firsts, afters = _runs(self.least <= np.array(counts)[:, None])
        ends = self._ends(np.c_[firsts, afters], np.array(counts)[owners])
        found = {}
        for number, count in enumerate(counts):
            pieces = list(map(tuple, ends[owners == number].tolist()))
            region = ConfidenceSet([]) | ConfidenceSet(pieces)  # This joins pieces that touch.
            found[count] = Inverted(self._estimate(count), region)
        return found

    def _first_tenable(self, sizes: Floats) -> Indices:
        """Return the first count of the plan that passes A and B, for (B, K) sizes."""
        sums = self.scan.sums
        passes = trimmed_squares(sums, sizes)[:, self.plan.counts] <= self.plan.bounds
        return first_true(passes & trusted_agree(sums, sizes, self.scan.size)[:, None])

    def _on_grid(self) -> Outcome:
        """Test the grid, and look closer wherever a value may pass between two that fail."""
        scan = self.scan
        outcome = tested(scan.sums, scan.fits, self.plan, scan.size)
        for _ in range(_MOST_ROUNDS):
            cells = self._may_hide(outcome)
            if not len(cells):
                break
            new = np.flatnonzero(scan.add((scan.grid[cells] + scan.grid[cells + 1]) / 2))
            found = tested(scan.sums, [at.take(new) for at in scan.fits], self.plan, scan.size)
            places = new - np.arange(len(new))
            pairs = zip(outcome, found, strict=True)
            outcome = Outcome(*(np.insert(old, places, part, 0) for old, part in pairs))
        return outcome

    def _may_hide(self, outcome: Outcome) -> Indices:
        """Return the cells that may hide a value which passes at a smaller s than either end."""
        is_tenable, sides = outcome
        has_passed = np.logical_or.accumulate(outcome.passes, axis=1)
        is_open = (is_tenable[:-1] | is_tenable[1:]) & ~has_passed[:-1] & ~has_passed[1:]
        falls = np.logical_or.reduce(is_open & (sides[:-1] > sides[1:]), axis=1)
        cells = np.flatnonzero(is_open.any(axis=1))
        coarse = _COARSE * np.sqrt(len(self.scan.sums.forms))
        cells = cells[self.scan.lengths(cells) > np.where(falls[cells], _RESOLVED, coarse)]
        return cells[np.argsort(first_true(is_open[cells]), kind="stable")[:_SPLITS_A_ROUND]]

    def _without_repelling(self, outcome: Outcome) -> Mask:
        """Mark the (grid, counts) cells that pass, but for some runs of them.

        A score also passes through zero where it repels, far from any fit. Such a run is left out,
        unless it is the one that fits best. So is one that lies beyond the cut, in standard errors,
        from the trusted sums' estimate.
        """
        grid = self.scan.grid
        columns, firsts, afters = _runs(outcome.passes.T)
        beside = np.pad(outcome.sides, ((1, 1), (0, 0)))
        attracts = (beside[firsts, columns] >= 0) & (beside[afters + 1, columns] <= 0)
        is_near = (grid[firsts] <= self.scan.window[1]) & (grid[afters - 1] >= self.scan.window[0])
        misfits = np.where(outcome.passes, self._misfits[:, self.plan.counts], np.inf)
        best = misfits.argmin(axis=0)[columns]
        stays = (attracts & is_near) | ((firsts <= best) & (best < afters))
        steps = np.zeros((len(grid) + 1, len(self.plan.counts)), dtype=np.int8)
        steps[firsts[stays], columns[stays]] = 1
        steps[afters[stays], columns[stays]] = -1
        return steps.cumsum(axis=0, dtype=np.int8)[:-1] > 0

    def _ends(self, runs: Indices, counts: Indices) -> Floats:
        """Close in on the ends of some runs of the grid. One that reaches its edge is infinite."""
        grid = self.scan.grid
        ends = np.tile([-np.inf, np.inf], (len(runs), 1))
        pieces, sides = np.nonzero(runs != [0, len(grid)])
        if not len(pieces):
            return ends
        edges = runs[pieces, sides]
        inner = grid[edges - sides]
        outer = grid[edges + sides - 1]
        step = outer - inner
        n_sums = len(self.scan.sums.forms)
        rounds = max(each for least, each in _ROUNDS_FROM.items() if n_sums >= least)
        parts = round(256 ** (1 / rounds))
        for _ in range(rounds):
            step = step / parts
            trials = inner[:, None] + step[:, None] * np.arange(1, parts)
            most = counts[pieces].repeat(parts - 1)
            passes = self.least_at(trials.ravel(), most) <= most
            inner = inner + step * passes.reshape(trials.shape).cumprod(axis=1).sum(axis=1)
        # Rounding must not carry an end past the value of the grid that is known to fail.
        found = inner + step
        ends[pieces, sides] = np.where(sides, found.clip(max=outer), found.clip(min=outer))
        return ends

    def least_at(self, values: Floats, counts: Indices) -> Indices:
        """Return the least s at which each value passes, or more than its count if that is."""
        scan = self.scan
        distinct, places = np.unique(values, return_inverse=True)
        most = np.zeros(len(distinct), dtype=np.intp)
        np.maximum.at(most, places, counts)
        plan = self.plan.take(self.plan.counts <= most.max())
        fits = scan.profiles(distinct)
        outcome = tested(scan.sums, fits, plan, scan.size, wanted=plan.counts <= most[:, None])
        return plan.counts[0] + first_true(outcome.passes)[places]

    def _estimate(self, count: int) -> float:
        """Return the score's root within the set at one count, or else the set's best fit."""
        scan = self.scan
        if not len(inside := np.flatnonzero(self.least <= count)):
            return np.nan
        at = scan.fits[0].take(inside)
        gross = gross_uncertain(scan.sums, at, scan.size)
        caps = np.full(len(inside), self.plan.caps[count - self.plan.counts[0]])
        weights = weights_of(scan.sums, at, caps, gross).capped
        is_clipped = gross.sum(axis=1, keepdims=True) < count
        scores = score_terms(scan.sums, at.t, weights, is_clipped).sum(axis=1)
        values = scan.grid[inside]
        best = values[self._misfits[inside, count].argmin()]
        falls = np.flatnonzero((np.diff(inside) == 1) & (scores[:-1] > 0) & (scores[1:] <= 0))
        shares = scores[falls] / (scores[falls] - scores[falls + 1])
        roots = values[falls] + np.diff(values)[falls] * shares
        return float(roots[np.abs(roots - best).argmin()] if len(roots) else best)


def _runs(marks: Mask) -> tuple[Indices, Indices, Indices]:
    """Return the row of each run of marks, its first place, and the place after its last."""
    rows, places = np.nonzero(np.diff(marks, prepend=False, append=False))
    return rows[::2], places[::2], places[1::2]
