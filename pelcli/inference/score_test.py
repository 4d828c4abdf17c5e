"""The score test of one coefficient, and the confidence set that inverts it.

Let k sums s(β) = s_y - β s_x have the covariance V(β), which is quadratic in β. The test accepts
when s'V⁻¹s ≤ c, that is, when the *pencil* cV - ss' has no negative eigenvalue. The set's ends are
where the pencil is singular, so no grid is needed (Fieller 1954; Anderson and Rubin 1949). A
score of any other form is scanned along a grid.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pelcli.arrays import Floats
from pelcli.confidence_set import ConfidenceSet

# Any β that is not itself an end will do.
_PIVOT = 1 / np.pi
# An end is found to this share of the step that brackets it.
_FINE = 1e-5
_MOST_TRIALS = 40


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


def scanned(excess: Callable[[Floats], Floats], grid: Floats) -> ConfidenceSet:
    """Return where `excess` is not positive, from a rising grid whose ends stand for infinity."""
    values = excess(grid)
    inside = values <= 0
    angles = np.arctan(grid)
    ends = [-np.inf] if inside[0] else []
    for at in np.flatnonzero(inside[1:] != inside[:-1]):
        pair = [at, at + 1] if inside[at] else [at + 1, at]
        root = _crossing(lambda angle: excess(np.tan([angle])).item(), angles[pair], values[pair])
        ends.append(math.tan(root))
    ends += [np.inf] if inside[-1] else []
    return ConfidenceSet(list(zip(ends[::2], ends[1::2], strict=True)))


def _crossing(function: Callable[[float], float], bracket: Floats, values: Floats) -> float:
    """Close a bracket, whose second end has the positive value, by the Illinois method."""
    tolerance = _FINE * np.ptp(bracket)
    root = math.nan
    last_side = None
    for _ in range(_MOST_TRIALS):
        earlier = root
        root = bracket[0] + (bracket[1] - bracket[0]) * values[0] / (values[0] - values[1])
        if abs(root - earlier) < tolerance:
            break
        value = function(root)
        side = int(value > 0)
        bracket[side] = root
        values[side] = value
        if side == last_side:
            values[1 - side] /= 2
        last_side = side
    return root
