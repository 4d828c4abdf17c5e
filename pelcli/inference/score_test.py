"""The score test of one coefficient, and the confidence set that inverts it.

Let k sums s(β) = s_y - β s_x have the covariance V(β), which is quadratic in β. The test accepts
when s'V⁻¹s ≤ c, that is, when the *pencil* cV - ss' has no negative eigenvalue. The set's ends are
where the pencil is singular, so no grid is needed (Fieller 1954; Anderson and Rubin 1949). A
score of any other form is followed outwards until its test first rejects.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices

# Any β that is not itself an end will do.
_PIVOT = 1 / np.pi
# A walk outwards takes this many steps, each longer by this factor.
_WALK_STEPS = 12
_WALK_GROWTH = 1.3
_MOST_TRIALS = 40


def shape_words(bounded: bool, connected: bool) -> str:
    if bounded:
        return "bounded" if connected else "in pieces"
    return "unbounded" if connected else "unbounded and in pieces"


@dataclass(frozen=True)
class ConfidenceSet:
    """Disjoint closed intervals in rising order. Their ends may be infinite."""

    pieces: list[tuple[float, float]]

    @property
    def shape(self) -> str:
        if not self.pieces:
            return "empty"
        bounded = math.isfinite(self.pieces[0][0]) and math.isfinite(self.pieces[-1][1])
        return shape_words(bounded, connected=len(self.pieces) == 1)

    def scaled(self, factor: float) -> "ConfidenceSet":
        return ConfidenceSet([(low * factor, high * factor) for low, high in self.pieces])

    @property
    def hull(self) -> tuple[float, float]:
        return (self.pieces[0][0], self.pieces[-1][1]) if self.pieces else (math.nan, math.nan)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.pieces)

    def __or__(self, other: "ConfidenceSet") -> "ConfidenceSet":
        joined: list[tuple[float, float]] = []
        for low, high in sorted(self.pieces + other.pieces):
            if joined and low <= joined[-1][1]:
                low, earlier_high = joined.pop()
                high = max(earlier_high, high)
            joined.append((low, high))
        return ConfidenceSet(joined)

    def record(self) -> dict[str, Any]:
        return {"shape": self.shape, "pieces": self.pieces}


WHOLE_LINE = ConfidenceSet([(-np.inf, np.inf)])


def pencil(sums: Floats, covariance: Floats, critical: Floats | float) -> Floats:
    """Return cV - ss' as (..., 2, k, 2, k), for sums (..., 2, k) with x and then with y."""
    squares = np.einsum("...ai,...bj->...aibj", sums, sums)
    return np.reshape(critical, (*np.shape(critical), 1, 1, 1, 1)) * covariance - squares


def accepted(pencil: Floats) -> ConfidenceSet:
    """Return the β that one test accepts."""
    ends = sorted(set(filter(math.isfinite, _roots(pencil).tolist())))
    reach = 2 * max(map(abs, ends), default=0) + 1
    found = ConfidenceSet([])
    for low, high in pairwise([-np.inf, *ends, np.inf]):
        middle = (max(low, -reach) + min(high, reach)) / 2
        mix = np.array([-middle, 1.0])
        if np.linalg.eigvalsh(mixed_block(pencil, mix, mix))[0] >= 0:
            found |= ConfidenceSet([(low, high)])
    return found


def bounded_ends(pencils: Floats) -> Floats:
    """Return the (r, 2) ends of r tests of one sum each; NaN where the set is not bounded."""
    rejects_far_away = pencils[:, 0, 0, 0] < 0
    return np.where(rejects_far_away, _roots(pencils), np.nan)


def mixed_block(blocks: Floats, first: Floats, second: Floats) -> Floats:
    """Reduce an (a, k, a, k) covariance or pencil to (k, k), between two mixes of its a series."""
    return np.einsum("a,aibj,b->ij", first, blocks, second)


def _roots(pencil: Floats) -> Floats:
    """Return the 2k values of β at which it is singular, or NaN for those that are not real."""
    size = pencil.shape[-1]
    if size == 1:
        square = pencil[..., 0, :, 0, 0]
        linear = pencil[..., 0, :, 1, 0]
        constant = pencil[..., 1, :, 1, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (linear + np.sqrt(linear**2 - square * constant) * [1, -1]) / square
    # Writing β = pivot + 1/t makes the quadratic eigenvalue problem monic in t.
    mix = np.array([-_PIVOT, 1.0])
    turn = np.array([-1.0, 0.0])
    cross = mixed_block(pencil, mix, turn)
    right = np.hstack([mixed_block(pencil, turn, turn), cross + cross.T])
    lower = np.linalg.solve(mixed_block(pencil, mix, mix), right)
    reciprocals = np.linalg.eigvals(np.vstack([np.eye(size, 2 * size, size), -lower]))
    roots = _PIVOT + 1 / reciprocals[reciprocals != 0]
    return np.where(np.abs(roots.imag) < 1e-9, roots.real, np.nan)


def first_crossings(
    function: Callable[[Floats, Indices], Floats],
    starts: Floats,
    steps: Floats,
    at_starts: Floats,
    at_first_steps: Floats | None = None,
    tolerance: float = 1e-3,
) -> Floats:
    """Walk from B starts, where B functions are negative, to where each first is not; or NaN.

    `function` takes points and says which of the B each is for. A bracket is closed by the Illinois
    method, to within `tolerance` of the first step. Each result depends on its own function alone.
    """
    inner = starts.copy()
    outer = starts + steps
    low = at_starts.copy()
    high = (
        function(outer, np.arange(len(starts))) if at_first_steps is None else at_first_steps.copy()
    )
    for taken in range(1, _WALK_STEPS):
        if len(rows := np.flatnonzero(~(high > 0))):
            inner[rows] = outer[rows]
            low[rows] = high[rows]
            outer[rows] += steps[rows] * _WALK_GROWTH**taken
            high[rows] = function(outer[rows], rows)
    roots = np.full(len(starts), np.nan)
    was_beyond = np.full(len(starts), -1)
    rows = np.flatnonzero((low <= 0) & (high > 0))
    for _ in range(_MOST_TRIALS):
        earlier = roots[rows]
        roots[rows] = inner[rows] + (outer - inner)[rows] * low[rows] / (low - high)[rows]
        if not len(
            rows := rows[~(np.abs(roots[rows] - earlier) < tolerance * np.abs(steps[rows]))]
        ):
            break
        values = function(roots[rows], rows)
        is_beyond = values > 0
        fading = np.where(is_beyond == was_beyond[rows], 2, 1)
        inner[rows] = np.where(is_beyond, inner[rows], roots[rows])
        outer[rows] = np.where(is_beyond, roots[rows], outer[rows])
        low[rows] = np.where(is_beyond, low[rows] / fading, values)
        high[rows] = np.where(is_beyond, values, high[rows] / fading)
        was_beyond[rows] = is_beyond
    return roots


def scanned(excess: Callable[[Floats], Floats], grid: Floats) -> ConfidenceSet:
    """Return where `excess` is not positive, from a rising grid whose ends stand for infinity."""
    values = excess(grid)
    inside = values <= 0
    changes = np.flatnonzero(inside[1:] != inside[:-1])
    inner = np.where(inside[changes], changes, changes + 1)
    outer = np.where(inside[changes], changes + 1, changes)
    angles = np.arctan(grid)
    ends = first_crossings(
        lambda trials, rows: excess(np.tan(trials)),
        angles[inner],
        angles[outer] - angles[inner],
        values[inner],
        values[outer],
        tolerance=1e-5,
    )
    bounds = np.tan(ends).tolist()
    if inside[0]:
        bounds.insert(0, -np.inf)
    if inside[-1]:
        bounds.append(np.inf)
    return ConfidenceSet(list(zip(bounds[::2], bounds[1::2], strict=True)))
