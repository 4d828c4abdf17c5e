"""The test of one value of the target, if at most s uncertain sums are invalid. Its size is α.

A sum is *gross* at θ if its size passes Bonferroni's cut at α/20. The *spare* m is s less the
number of gross ones, or zero. θ is rejected if any of three tests fails:

    A  no trusted sum is gross                                                         α/20
    B  Σ t², without the s largest uncertain terms, is within χ² on K - s               α/20
    C  the score S = Σ a ψ(t) can be brought within z D of zero by dropping m terms     0.9 α

The weights a are the strengths, capped for an uncertain sum and zero for a gross one. If m > 0, ψ
clips an uncertain t. D is the deviation of S without its m weakest uncertain terms, were all valid.
One sort gives B for every s, and one for each cap gives C. docs/tolerant-set.md has the proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtr, chdtri, ndtri

from pelcli.arrays import Floats, Indices, Mask
from pelcli.linalg.dense import blocks
from pelcli.tolerance.sums import Ratios, Sums, inverses

# Where Huber's score stops growing. It keeps 96% of the efficiency under normal errors.
CLIP = 1.5
# For a standard normal N: the slope of E ψ(N + shift), and E ψ(N)².
CLIPPED_SLOPE = chdtr(1, CLIP**2)
_CLIPPED_SQUARE = chdtr(3, CLIP**2) + CLIP**2 * (1 - CLIPPED_SLOPE)
# The share of α for each of A and B.
SIDE_SHARE = 0.05
_WEIGHT_ROUNDS = 8

Sides = NDArray[np.int8]


class Plan(NamedTuple):
    """What is fixed before any value is tested, for each of S `counts` s.

    `critical` is test C's z, times the root of what dependence adds to the score's variance.
    `bounds` are test B's.
    """

    counts: Indices
    caps: Floats
    critical: Floats
    bounds: Floats

    def take(self, chosen: Indices | Mask | slice) -> "Plan":
        return Plan(*(each[chosen] for each in self))


class Outcome(NamedTuple):
    """At B values and S counts: whether A and B pass, and the `sides` of test C.

    A side is that of zero to which the score keeps, 1 or -1. It is 0 if C passes.
    """

    is_tenable: Mask
    sides: Sides

    @property
    def passes(self) -> Mask:
        return self.is_tenable & (self.sides == 0)


def tested(
    sums: Sums, fits: Sequence[Ratios], plan: Plan, size: float, wanted: Mask | None = None
) -> Outcome:
    """Test B values at every count of the plan.

    The other parameters may have several `fits`. C tests the first that passes A and B, or else the
    first of all. Given (B, S) `wanted` cells, it is made only in those, and only where it decides.
    """
    tenable = np.array([is_tenable(sums, at, plan, size) for at in fits])
    anywhere = np.logical_or.reduce(tenable)
    needed = np.ones_like(anywhere) if wanted is None else wanted & anywhere
    chosen = tenable.argmax(axis=0) if fits[1:] else 0
    sides = np.zeros(anywhere.shape, dtype=np.int8)
    for number, at in enumerate(fits):
        sides += score_sides(sums, at, plan, size, needed & (chosen == number))
    return Outcome(anywhere if wanted is None else needed, sides)


def gross_cut(sums: Sums, size: float) -> float:
    """Return the size of a t-ratio past which its sum is gross."""
    return -ndtri(SIDE_SHARE * size / 2 / len(sums.forms))


def gross_uncertain(sums: Sums, at: Ratios, size: float) -> Mask:
    return (at.sizes > gross_cut(sums, size)) & sums.is_uncertain


def trimmed_squares(sums: Sums, sizes: Floats) -> Floats:
    """Return Σ t² without the 0, 1, 2, … largest uncertain terms, as (B, uncertain + 1)."""
    squares = sizes**2
    trusted = squares[:, : sums.n_trusted].sum(axis=1, keepdims=True)
    rising = np.concatenate([trusted, np.sort(squares[:, sums.n_trusted :])], axis=1)
    return rising.cumsum(axis=1)[:, ::-1]


def square_bounds(sums: Sums, size: float) -> Floats:
    """Return B's bound at each s. Correlated squares add up to about κ χ² on (K - s)/κ."""
    degrees = np.maximum(len(sums.forms) - np.arange(sums.n_uncertain + 1), 1)
    crowding = np.minimum(sums.crowding, degrees)
    return crowding * chdtri(degrees / crowding, SIDE_SHARE * size)


def trusted_agree(sums: Sums, sizes: Floats, size: float) -> Mask:
    """Make test A, at each of B values."""
    return sizes[:, : sums.n_trusted].max(axis=1, initial=0) <= gross_cut(sums, size)


def is_tenable(sums: Sums, at: Ratios, plan: Plan, size: float) -> Mask:
    """Make tests A and B, as (B, S)."""
    fits = trimmed_squares(sums, at.sizes)[:, plan.counts] <= plan.bounds
    return fits & trusted_agree(sums, at.sizes, size)[:, None]


def score_sides(sums: Sums, at: Ratios, plan: Plan, size: float, wanted: Mask) -> Sides:
    """Make test C in the (B, S) `wanted` cells, and return their sides. The others are 0."""
    caps, cap_of_count = np.unique(plan.caps, return_inverse=True)
    sides = np.zeros(wanted.shape, dtype=np.int8)
    for part in blocks(len(wanted), len(caps) * len(sums.forms), at_least=1):
        rows, columns = np.nonzero(wanted[part])
        if not len(rows):
            continue
        # All the counts that share a cap at one value share one table.
        is_used = np.zeros((part.stop - part.start, len(caps)), dtype=bool)
        is_used[rows, cap_of_count[columns]] = True
        tables = (is_used.cumsum() - 1).reshape(is_used.shape)[rows, cap_of_count[columns]]
        values, used_caps = np.nonzero(is_used)
        points = at.take(part.start + values)
        gross = gross_uncertain(sums, points, size)
        weights = weights_of(sums, points, caps[used_caps], gross).capped
        spare = np.maximum(plan.counts[columns] - gross.sum(axis=1)[tables], 0)
        signs, least = _least_scores(sums, points, weights)
        bounds = plan.critical[columns] * deviations(sums, weights)[tables, spare]
        is_beyond = least[tables, spare] > np.maximum(bounds, 1e-150)
        sides[part.start + rows, columns] = signs[tables, spare.clip(max=1)] * is_beyond
    return sides


def score_terms(sums: Sums, t: Floats, weights: Floats, is_clipped: Mask | bool) -> Floats:
    """Return the score's terms a ψ(t)."""
    clips = np.where(is_clipped & sums.is_uncertain, CLIP, np.inf)
    return weights * t.clip(-clips, clips)


def _least_scores(sums: Sums, at: Ratios, weights: Floats) -> tuple[Floats, Floats]:
    """Return S's sign at m = 0 and at m > 0, as (B, 2), and its least size at every m.

    Dropping terms can only keep S to its own side. Within its allowance, each t is first moved to
    where it does least for that side.
    """
    signs = np.empty((len(weights), 2))
    totals = np.empty_like(signs)
    for column, is_clipped in enumerate((False, True)):
        terms = score_terms(sums, at.t, weights, is_clipped)
        signs[:, column] = np.sign(terms.sum(axis=1))
        side = signs[:, column, None]
        if sums.allowance.any():
            moves = side * np.sign(weights) * sums.allowance / at.scales
            terms = score_terms(sums, at.t - moves, weights, is_clipped)
        terms *= side
        totals[:, column] = terms.sum(axis=1)
    least = totals[:, 1:] - largest_totals(np.maximum(terms[:, sums.n_trusted :], 0))
    least[:, 0] = totals[:, 0]
    return signs, least


def deviations(sums: Sums, weights: Floats) -> Floats:
    """Return D at every m, as (B, uncertain + 1), for independent sums."""
    squares = weights**2
    uncertain = squares[:, sums.n_trusted :]
    n_kept = np.count_nonzero(uncertain, axis=1)[:, None] - np.arange(sums.n_uncertain + 1)
    kept = np.take_along_axis(largest_totals(uncertain), n_kept.clip(0), axis=1)
    kept[:, 1:] *= _CLIPPED_SQUARE
    return np.sqrt(squares[:, : sums.n_trusted].sum(axis=1, keepdims=True) + kept)


def largest_totals(values: Floats) -> Floats:
    """Add up the 0, 1, 2, … largest values in each row."""
    totals = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(np.sort(values)[:, ::-1], axis=1, out=totals[:, 1:])
    return totals


class Weights(NamedTuple):
    """The `capped` weights a (B, K), the `strengths` that they cap, and their `direction` in θ."""

    capped: Floats
    strengths: Floats
    direction: Floats


def weights_of(sums: Sums, at: Ratios, caps: Floats, gross: Mask) -> Weights:
    """Weigh each sum by its strength for the target, within one cap for each of B points.

    Along the direction of that strength the other parameters follow the target, so that
    Σ a ψ' d is zero for each of them. That is Hampel and Krasker's fixed point.
    """
    limits = np.where(gross, 0.0, np.where(sums.is_uncertain, caps[:, None], np.inf))
    along = at.strengths[:, 0]
    direction = np.ones((len(caps), 1))
    uncapped = np.where(limits > 0, 1.0, 1e-9)
    for _ in range(_WEIGHT_ROUNDS if sums.has_others else 0):
        shares = uncapped * np.where(sums.is_uncertain, CLIPPED_SLOPE, 1)
        free = sums.free_of_constants(at.strengths, at.scales, shares)
        direction = inverses((free * shares[:, None]) @ free.mT)[:, 0]
        direction = direction / direction[:, :1]
        along = (direction[:, None] @ free)[:, 0]
        uncapped = (limits / np.maximum(np.abs(along), 1e-12)).clip(1e-9, 1)
    return Weights(along.clip(-limits, limits), along, direction)


def target_strengths(sums: Sums, at: Ratios, cap: float, size: float) -> Floats:
    """Return the target's strengths, given the other parameters. A cap of 0 leaves the trusted."""
    caps = np.full(len(at.t), cap)
    return weights_of(sums, at, caps, gross_uncertain(sums, at, size)).strengths
