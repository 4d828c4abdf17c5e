"""Choosing test C's cap for every s, from the strengths at the best fit."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from pelcli.arrays import Floats, Indices
from pelcli.tolerance.rejection import (
    CLIP,
    CLIPPED_SLOPE,
    SIDE_SHARE,
    Plan,
    Weights,
    deviations,
    gross_uncertain,
    largest_totals,
    target_strengths,
    weights_of,
)
from pelcli.tolerance.scan import Scan
from pelcli.tolerance.sums import Ratios, Sums, own_products, quadratic

# Candidate caps on an uncertain sum's weight, as multiples of the mean strength. A cap of zero
# leaves the trusted sums alone, and is the one to beat.
_CAPS = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1, 1.5, 2.5, 100])
# The uncertain sums are used only if they promise under this share of the trusted ones' width.
_WORTHWHILE = 0.9


class Promise(NamedTuple):
    """What each of several caps predicts at each spare m, as (caps, m) arrays.

    `bias` is the most that the spare terms and the allowances can add to S. `noise` is z D, for
    independent sums, and `slope` is how fast S falls with the target.
    """

    bias: Floats
    noise: Floats
    slope: Floats

    def half_width(self, inflation: Floats | float) -> Floats:
        """Return the interval's half-width, if dependence inflates the score's variance so much."""
        widths = (self.bias + self.noise * np.sqrt(inflation)) / np.maximum(self.slope, 1e-150)
        return np.where(self.slope > 1e-150, widths, np.inf)


def plan_for(scan: Scan, fewest: int) -> Plan:
    """Plan the test at each s from `fewest` on, for as long as the uncertain sums are worthwhile.

    Each s takes the cap that promises the shortest interval. B's bound rises by as much as the best
    fit's sum of squares exceeds its mean, or else an s that is barely tenable would give a sliver.
    """
    sums = scan.sums
    size = scan.size
    counts = np.arange(fewest, sums.n_uncertain)
    if not len(counts):
        return Plan(counts, *np.zeros((3, 0)))
    at = scan.best.take(np.zeros(len(_CAPS), dtype=np.intp))
    gross = gross_uncertain(sums, at, size)
    spare = np.maximum(counts - gross[0].sum(), 0)
    caps = (
        _CAPS * np.abs(target_strengths(sums, scan.best, np.inf, size)[0, sums.n_trusted :]).mean()
    )
    weights = weights_of(sums, at, caps, gross)

    every = Promise(*(each[:, spare] for each in promise(sums, at, weights, caps, size)))
    widths = every.half_width(_measured(sums, scan.best, weights.capped)[0][:, None])
    # Caps that bind nowhere at the best fit tie, and rounding must not choose among them.
    chosen = 1 + (widths[1:] <= (1 + 1e-6) * widths[1:].min(axis=0)).argmax(axis=0)
    inflation, degrees = _dependence(scan, weights, chosen, spare)
    quantile = -stdtrit(np.minimum(degrees, 1e9), (1 - 2 * SIDE_SHARE) * size / 2)
    excess = np.maximum(scan.least_misfits[counts] - (len(sums.forms) - counts), 0)
    plan = Plan(counts, caps[chosen], quantile * np.sqrt(inflation), scan.bounds[counts] + excess)
    if not sums.n_trusted:
        return plan
    promised = Promise(*(each[chosen, np.arange(len(counts))] for each in every))
    worthwhile = np.flatnonzero(promised.half_width(inflation) < _WORTHWHILE * widths[0])
    return plan.take(slice(worthwhile.max(initial=-1) + 1))


def promise(sums: Sums, at: Ratios, weights: Weights, caps: Floats, size: float) -> Promise:
    """Predict the score of each cap, which has one row of `at` and of the weights."""
    spare = np.arange(sums.n_uncertain + 1)
    responsive = np.where(spare, CLIPPED_SLOPE, 1)
    sizes = np.abs(weights.capped)
    bias = CLIP * largest_totals(sizes[:, sums.n_trusted :])
    bias += np.outer(np.vecdot(sizes, sums.allowance / at.scales), responsive)
    noise = -ndtri(size / 2) * deviations(sums, weights.capped)

    # A weight below its cap shares its strength's noise, which adds nothing to the slope.
    is_candidate = sums.is_uncertain & ~gross_uncertain(sums, at, size)
    is_uncapped = is_candidate & (np.abs(weights.strengths) < caps[:, None])
    slopes = weights.capped * weights.strengths
    slopes -= _strength_variances(sums, at, weights.direction) * is_uncapped
    trusted, uncertain = (
        each.sum(axis=1, keepdims=True) for each in np.split(slopes, [sums.n_trusted], axis=1)
    )
    remaining = 1 - spare / np.maximum(is_candidate.sum(axis=1, keepdims=True), 1)
    return Promise(bias, noise, trusted + responsive * remaining * uncertain)


def _dependence(
    scan: Scan, weights: Weights, chosen: Indices, spare: Indices
) -> tuple[Floats, Floats]:
    """Return, for each count, how far dependence inflates D², and that variance's degrees.

    Each measurement is a pass over the rows. So they are made where the cap changes, and where the
    spare doubles, and interpolated between.
    """
    sums = scan.sums
    changes = np.flatnonzero(np.diff(chosen))
    doublings = np.flatnonzero(spare & (spare - 1) == 0)
    places = np.unique(np.r_[changes, changes + 1, doublings, 0, len(spare) - 1])
    is_candidate = sums.is_uncertain & ~gross_uncertain(sums, scan.best, scan.size)
    strengths = np.where(is_candidate, np.abs(weights.strengths), np.inf)
    ranks = strengths.argsort(axis=1).argsort(axis=1)[chosen[places]]
    kept = weights.capped[chosen[places]] * (ranks >= spare[places, None])
    inflation, degrees = _measured(sums, scan.best, kept)
    every = np.arange(len(spare))
    return np.interp(every, places, inflation), np.interp(every, places, degrees.clip(max=1e9))


def _measured(sums: Sums, best: Ratios, weights: Floats) -> tuple[Floats, Floats]:
    """Return the variance of Σ a t over Σ a² for each row of weights, and its degrees."""
    lengths = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-150)
    return sums.combination(weights / (lengths * best.scales), best.points[0])


def _strength_variances(sums: Sums, at: Ratios, direction: Floats) -> Floats:
    """Return u'F_θθ u - (u'(Fc)_θ)² / c'Fc, over σ², for the direction u."""
    products = own_products(sums, at.points)
    own = np.maximum((at.points[:, None] @ products)[:, 0], 1e-12 * at.scales**2)
    shared = (direction[:, None] @ products[:, 1:])[:, 0]
    return (quadratic(sums.own_forms[:, 1:, 1:], direction) - shared**2 / own) / at.scales**2
