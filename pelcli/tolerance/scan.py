"""The values of the target at which the test is made: a grid that closes in on every good fit.

Between two values, no sum's t-ratio is smaller than at the nearer one, unless it changes sign. That
bounds how well any value between them can fit. Where the bound is better than both ends, the
grid takes one more value. So it finds a group of sums that agree, however small or far off.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.tolerance.profile import profiles
from pelcli.tolerance.rejection import (
    gross_cut,
    gross_uncertain,
    square_bounds,
    target_strengths,
    trimmed_squares,
    trusted_agree,
)
from pelcli.tolerance.sums import Ratios, Sums, ratios

# Steps in standard errors of all the sums together: a third apart near zero, and out to 550.
_AROUND = 6 * np.tan(np.linspace(-1.56, 1.56, 55))
# Steps around the trusted sums' estimate, as shares of the cut.
_NEAR_TRUSTED = np.linspace(-1, 1, 15)
_MOST_ROOTS = 33
# A cell is not split once the t-ratios move by less than this across it, all together.
_RESOLVED = 0.5
# Nor is it split for a gain of under this share of the sums, unless that would be the best fit.
_WORTH_FINDING = 0.02
# These bound the work, so that it grows as K log K.
_MOST_ROUNDS = 24
_SPLITS_A_ROUND = 16


class Scan:
    """The sums along a rising `grid` of the target, for tests of one `size`.

    `fits` has the other parameters fitted in each way. `fewest_invalid` is the least s at which
    some θ passes tests A and B with at most s gross sums, or None. `best` is the θ that then fits
    best. `window` is the stretch that lies within the cut of the trusted sums' estimate.
    """

    def __init__(self, sums: Sums, start: Floats, size: float):
        self.sums = sums
        self.start = start
        self.size = size
        self.bounds = square_bounds(sums, size)
        at_start = ratios(sums, start[None])
        near_trusted = _near_trusted(sums, at_start, size)
        self.window = near_trusted[[0, -1]] if sums.n_trusted else np.array([-np.inf, np.inf])
        near_start = _around(sums, at_start, size)
        values = np.sort(np.r_[near_start, _roots(sums, at_start), near_trusted])
        # Two that differ only by rounding are one.
        self.grid = values[np.diff(values, prepend=-np.inf) > 1e-7 * np.diff(near_start).min()]
        self._rivals: Mask | None = None
        self.fits = self.profiles(self.grid)

        self.close_in(self.needed)
        self.surround(self._fewest() or 0)
        gross = gross_uncertain(sums, self.best_fit(self._fewest() or 0), size)[0]
        if 1 < len(start) < gross.sum():
            self._rivals = gross
            self.fits = self.profiles(self.grid)
            self.close_in(self.needed)
        self.fewest_invalid = self._fewest()
        self.best = self.best_fit(self.fewest_invalid or 0)

    def profiles(self, values: Floats) -> list[Ratios]:
        """Return each fit of the other parameters at some values."""
        return profiles(self.sums, self.start, values, self.size, self._rivals)

    def misfits(self) -> Floats:
        """Return the trimmed sums of squares of the best fit at each value, as (grid, counts)."""
        return np.min([trimmed_squares(self.sums, at.sizes) for at in self.fits], axis=0)

    @property
    def least_misfits(self) -> Floats:
        return self.misfits().min(axis=0)

    def best_fit(self, count: int) -> Ratios:
        """Return the point with the least sum of squares, once `count` are left out."""
        misfits = np.array([trimmed_squares(self.sums, at.sizes)[:, count] for at in self.fits])
        number, place = np.unravel_index(misfits.argmin(), misfits.shape)
        return self.fits[number].take(np.array([place]))

    def add(self, values: Floats) -> Mask:
        """Add values to the grid, and mark where they stand in it."""
        values = np.setdiff1d(values, self.grid)
        places = np.searchsorted(self.grid, values)
        is_new = np.insert(np.zeros(len(self.grid), dtype=bool), places, True)
        self.grid = np.insert(self.grid, places, values)
        found = self.profiles(values) if len(values) else []
        for number, new in enumerate(found):
            pairs = zip(self.fits[number], new, strict=True)
            self.fits[number] = Ratios(*(np.insert(old, places, part, 0) for old, part in pairs))
        return is_new

    def surround(self, count: int) -> None:
        """Make the grid dense around the best fit at one count, unless it already is."""
        place = self.misfits()[:, count].argmin()
        beside = np.array([place - 1, place]).clip(0, len(self.grid) - 2)
        if self.lengths(beside).max() > _RESOLVED:
            self.add(_around(self.sums, self.best_fit(count), self.size))

    def close_in(self, count_of: Callable[[Floats], Indices]) -> None:
        """Split each cell that may hide a value at which fewer sums need be invalid.

        `count_of` takes the sums' (B, K) sizes to B such counts.
        """
        is_new = np.ones(len(self.grid), dtype=bool)
        counts = np.zeros(len(self.grid), dtype=np.intp)
        is_open = is_new[1:]
        for _ in range(_MOST_ROUNDS):
            counts[is_new] = np.min([count_of(at.sizes[is_new]) for at in self.fits], axis=0)
            cells = np.flatnonzero(is_open)
            cells = cells[self.lengths(cells) > _RESOLVED]
            hopes = np.min([count_of(_least_sizes(at, cells)) for at in self.fits], axis=0)
            gains = np.minimum(counts[cells], counts[cells + 1]) - hopes
            is_promising = (gains > _WORTH_FINDING * len(self.sums.forms)) | (hopes < counts.min())
            waiting = cells[is_promising][np.argsort(hopes[is_promising], kind="stable")]
            if not len(waiting):
                return
            lower_ends = self.grid[waiting]
            is_new = self.add(self._cuts(waiting[:_SPLITS_A_ROUND]))
            is_open = is_new[1:] | np.isin(self.grid[:-1], lower_ends) | is_new[:-1]
            earlier, counts = counts, np.zeros(len(self.grid), dtype=np.intp)
            counts[~is_new] = earlier

    def lengths(self, cells: Indices) -> Floats:
        """Return how far the t-ratios move across some cells, all together, short of the cut."""
        cut = gross_cut(self.sums, self.size)
        moves = (at.t[cells + 1].clip(-cut, cut) - at.t[cells].clip(-cut, cut) for at in self.fits)
        return np.max([np.linalg.norm(each, axis=1) for each in moves], axis=0)

    def _cuts(self, cells: Indices) -> Floats:
        """Return where to split some cells: at the middle one of the roots in each, or in half."""
        at = self.fits[0]
        shares = []
        for cell in cells:
            before, after = at.t[cell : cell + 2] * at.scales[cell : cell + 2]
            has_root = before * after < 0
            roots = np.sort(before[has_root] / (before - after)[has_root])
            roots = roots[(roots > 1e-9) & (roots < 1 - 1e-9)]
            shares.append(roots[len(roots) // 2] if len(roots) else 0.5)
        return self.grid[cells] + np.diff(self.grid)[cells] * shares

    def needed(self, sizes: Floats) -> Indices:
        """Return the least s that passes A and B, and covers the gross sums, if any does."""
        sums = self.sums
        n_gross = (sizes > gross_cut(sums, self.size)).sum(axis=1, keepdims=True)
        passes = trimmed_squares(sums, sizes) <= self.bounds
        passes &= np.arange(sums.n_uncertain + 1) >= n_gross
        return first_true(passes & trusted_agree(sums, sizes, self.size)[:, None])

    def _fewest(self) -> int | None:
        fewest = min(int(self.needed(at.sizes).min()) for at in self.fits)
        return fewest if fewest <= self.sums.n_uncertain else None


def first_true(marks: Mask) -> Indices:
    """Return the first marked place in each row, or the rows' length where there is none."""
    return np.where(marks.any(axis=1), marks.argmax(axis=1), marks.shape[1])


def agreeing_point(sums: Sums, count: int, theta: Floats) -> Floats:
    """Return the θ at which all but `count` sums agree best."""
    sums = replace(sums, allowance=0 * sums.allowance)
    count = min(count, sums.n_uncertain - 1)
    scan = Scan(sums, theta, 0.05)
    scan.surround(count)
    return -scan.best_fit(count).points[0, 1:]


def _least_sizes(at: Ratios, cells: Indices) -> Floats:
    """Return the least size that each sum can have within each cell."""
    keeps_sign = at.t[cells] * at.t[cells + 1] > 0
    return np.minimum(at.sizes[cells], at.sizes[cells + 1]) * keeps_sign


def _around(sums: Sums, at: Ratios, size: float) -> Floats:
    """Return values that are dense around a point."""
    strength = np.linalg.norm(target_strengths(sums, at, np.inf, size))
    return _AROUND / max(float(strength), 1e-150) - at.points[0, 1]


def _roots(sums: Sums, at: Ratios) -> Floats:
    """Return the values at which a sum is zero, with the others held: all, or evenly many."""
    slopes = sums.values[1]
    roots = np.sort((at.t[0] * at.scales[0])[slopes != 0] / slopes[slopes != 0])
    places = np.linspace(0, len(roots) - 1, min(len(roots), _MOST_ROOTS)).round().astype(np.intp)
    return roots[places] - at.points[0, 1]


def _near_trusted(sums: Sums, at: Ratios, size: float) -> Floats:
    """Return values around the trusted sums' estimate, out to the cut in its standard errors."""
    if not sums.n_trusted:
        return np.zeros(0)
    strengths = target_strengths(sums, at, 0.0, size)[0, : sums.n_trusted]
    length = max(float(np.linalg.norm(strengths)), 1e-150)
    centre = strengths @ at.t[0, : sums.n_trusted] / length
    return (centre + _NEAR_TRUSTED * gross_cut(sums, size)) / length - at.points[0, 1]
