"""The test of one value of the target, if at most s uncertain sums are invalid. Its size is α.

A sum is *gross* at θ if its size passes Bonferroni's cut at α/20. The *spare* m is s less the
number of gross ones. θ is rejected if any of three tests fails:

    A  no trusted sum is gross, and at most s others are                               α/20
    B  Σ t², without the s largest uncertain terms, is within χ² on K - s               α/20
    C  the score S = Σ a ψ(t) can be brought within z D of zero by dropping m terms     0.9 α

The weights a are the strengths, capped for an uncertain sum and zero for a gross one. If m > 0, ψ
clips an uncertain t. D is the deviation of S without its m weakest uncertain terms, were all valid.
docs/method.md has the proof.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri, ndtri, stdtrit

from pelcli.arrays import Floats, Indices, Mask
from pelcli.tolerance.sums import Ratios, Sums, own_products, quadratic, ratios

# Where Huber's score stops growing. It keeps 96% of the efficiency under normal errors.
CLIP = 1.5
# For a standard normal N: the slope of E ψ(N + shift), and E ψ(N)².
_SLOPE = chdtr(1, CLIP**2)
_SQUARE = chdtr(3, CLIP**2) + CLIP**2 * (1 - _SLOPE)
# The share of α for each of A and B.
_SIDE_SHARE = 0.05
# In mean strengths. The first leaves the trusted sums alone.
_CAPS = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1, 1.5, 2.5, 100])
# The uncertain sums are used only if they promise under this share of the trusted ones' width.
_WORTHWHILE = 0.9
_WEIGHT_ROUNDS = 8
_FIT_ROUNDS = 12


class Plan(NamedTuple):
    """What is fixed before any value is tested, for each of several `counts` s.

    `critical` is z, times the root of what dependence adds to the score's variance. B's bound rises
    by `excess`, which is how far the best fit's sum of squares exceeds its mean.
    """

    counts: Indices
    caps: Floats
    critical: Floats
    excess: Floats

    def take(self, rows: Indices | Mask) -> "Plan":
        return Plan(*(each[rows] for each in self))


def rejects(sums: Sums, start: Floats, values: Floats, plan: Plan, size: float) -> Mask:
    """Test B values of the target, each under its row of the plan. Other parameters are fitted.

    Of several fits, the first that passes A and B is the one that C tests.
    """
    undecided = np.ones(len(values), dtype=bool)
    passes = ~undecided
    for at in profiles(sums, start, values, size):
        misfits = trimmed_squares(sums, at)[np.arange(len(values)), plan.counts]
        tenable = is_tenable(sums, n_gross(sums, at, size), misfits, plan.counts, size, plan.excess)
        passes |= undecided & tenable & (score_test(sums, at, plan, size)[1] == 0)
        undecided &= ~tenable
    return ~passes


def gross_cut(sums: Sums, size: float) -> float:
    return -ndtri(_SIDE_SHARE * size / 2 / len(sums.forms))


def n_gross(sums: Sums, at: Ratios, size: float) -> Indices:
    """Count the gross sums. A trusted one counts as more than any s allows."""
    gross = at.sizes > gross_cut(sums, size)
    return np.where(gross[:, : sums.n_trusted].any(axis=1), len(sums.forms), gross.sum(axis=1))


def trimmed_squares(sums: Sums, at: Ratios) -> Floats:
    """Return Σ t² without the 0, 1, 2, … largest uncertain terms, as (B, uncertain + 1)."""
    squares = at.sizes**2
    trusted = squares[:, : sums.n_trusted].sum(axis=1, keepdims=True)
    rising = np.concatenate([trusted, np.sort(squares[:, sums.n_trusted :])], axis=1)
    return rising.cumsum(axis=1)[:, ::-1]


def is_tenable(
    sums: Sums,
    gross: Indices,
    misfits: Floats,
    counts: Indices,
    size: float,
    excess: Floats | float = 0.0,
) -> Mask:
    """Make tests A and B. Correlated squares add up to about κ χ² on (K - s)/κ, for crowding κ."""
    degrees = np.maximum(len(sums.forms) - counts, 1)
    crowding = np.minimum(sums.crowding, degrees)
    bounds = crowding * chdtri(degrees / crowding, _SIDE_SHARE * size)
    return (gross <= counts) & (misfits <= bounds + excess)


def score_test(sums: Sums, at: Ratios, plan: Plan, size: float) -> tuple[Floats, Indices]:
    """Make test C. Return S, and the side of zero to which it keeps: 1, -1, or 0 if it passes.

    Dropping terms can only keep S to its own side. Within its allowance, each t is first moved to
    where it does least for that side.
    """
    gross, spare = _gross_and_spare(sums, at, plan.counts, size)
    weights = _weights(sums, at, plan.caps, gross)[0]
    clips = np.where((spare > 0)[:, None] & sums.is_uncertain, CLIP, np.inf)
    terms = weights * at.t.clip(-clips, clips)
    scores = terms.sum(axis=1)
    sides = np.sign(scores)[:, None]
    if sums.allowance.any():
        moves = sides * np.sign(weights) * sums.allowance / at.scales
        terms = weights * (at.t - moves).clip(-clips, clips)
    terms *= sides
    least = terms.sum(axis=1) - _largest(np.maximum(terms[:, sums.n_trusted :], 0), spare)
    bound = np.maximum(plan.critical * _deviation(sums, weights, spare), 1e-150)
    return scores, np.where(least > bound, sides[:, 0], 0).astype(np.intp)


def _gross_and_spare(sums: Sums, at: Ratios, counts: Indices, size: float) -> tuple[Mask, Indices]:
    gross = (at.sizes > gross_cut(sums, size)) & sums.is_uncertain
    return gross, np.maximum(counts - gross.sum(axis=1), 0)


def _weights(sums: Sums, at: Ratios, caps: Floats, gross: Mask) -> tuple[Floats, Floats, Floats]:
    """Return a (B, K), with the strengths that it caps and their direction (B, q) in θ.

    Along that direction the other parameters follow the target, so that Σ a ψ' d is zero for each
    of them. That is Hampel and Krasker's fixed point.
    """
    limits = np.where(gross, 0.0, np.where(sums.is_uncertain, caps[:, None], np.inf))
    along = at.strengths[:, 0]
    direction = np.ones((len(caps), 1))
    uncapped = np.where(limits > 0, 1.0, 1e-9)
    for _ in range(_WEIGHT_ROUNDS * sums.has_others):
        shares = uncapped * np.where(sums.is_uncertain, _SLOPE, 1)
        free = sums.free_of_constants(at.strengths, at.scales, shares)
        direction = _inverse((free * shares[:, None]) @ free.mT)[:, 0]
        direction = direction / direction[:, :1]
        along = (direction[:, None] @ free)[:, 0]
        uncapped = (limits / np.maximum(np.abs(along), 1e-12)).clip(1e-9, 1)
    return along.clip(-limits, limits), along, direction


def target_strengths(sums: Sums, at: Ratios, cap: float, size: float) -> Floats:
    """Return the target's strengths, given the other parameters. A cap of 0 leaves the trusted."""
    gross = _gross_and_spare(sums, at, np.zeros(1, np.intp), size)[0]
    return _weights(sums, at, np.full(len(at.t), cap), gross)[1]


def _deviation(sums: Sums, weights: Floats, spare: Indices) -> Floats:
    """Return D, for independent sums."""
    squares = weights**2
    uncertain = squares[:, sums.n_trusted :]
    kept = _largest(uncertain, np.count_nonzero(uncertain, axis=1) - spare)
    return np.sqrt(squares[:, : sums.n_trusted].sum(axis=1) + np.where(spare, _SQUARE, 1) * kept)


def _largest(values: Floats, counts: Indices) -> Floats:
    """Add up the `counts` (B) largest values in each row."""
    return np.vecdot(np.sort(values), np.arange(values.shape[1], 0, -1) <= counts[:, None])


def _inverse(information: Floats) -> Floats:
    """Invert a stack of matrices, which far from any fit can be singular."""
    if information.shape[-1] <= 1:
        return 1 / np.maximum(information, 1e-100)
    ridge = np.maximum(1e-10 * information, 1e-100) * np.eye(information.shape[-1])
    return np.linalg.inv(information + ridge)


def profiles(sums: Sums, start: Floats, values: Floats, size: float) -> list[Ratios]:
    """Fit the other parameters at each value: from all sums, and from the trusted if they can."""
    thetas = np.tile(start, (len(values), 1))
    thetas[:, 0] = values
    if not sums.has_others:
        return [ratios(sums, thetas)]
    shares = [1.0, 1e-9] if 0 < len(start) - 1 <= sums.n_trusted else [1.0]
    return [_robust_fit(sums, thetas.copy(), share, size) for share in shares]


def _robust_fit(sums: Sums, thetas: Floats, uncertain_share: float, size: float) -> Ratios:
    """Take Gauss-Newton steps on Huber's loss, with Mallows's weights against high leverage.

    Gross sums are left out only in the second half, once the fit has settled with them.
    """
    offsets = np.zeros((len(thetas), len(sums.forms)))
    for step in range(_FIT_ROUNDS):
        at = ratios(sums, thetas, offsets)
        pull = np.sqrt(_leverage(sums, at)) + 1e-12
        typical = pull[:, sums.n_trusted :].mean(axis=1, keepdims=True)
        weights = np.minimum(typical / pull, 1) * CLIP / np.maximum(np.abs(at.t), CLIP)
        if 2 * step >= _FIT_ROUNDS:
            weights[at.sizes > gross_cut(sums, size)] *= 1e-6
        weights = np.where(sums.is_uncertain, uncertain_share * weights, 1)
        free = sums.free_of_constants(at.strengths[:, 1:], at.scales, weights)
        weighted = free * weights[:, None]
        move = (_inverse(weighted @ free.mT) @ (weighted @ at.t[:, :, None])).mT
        thetas[:, 1:] += move[:, 0]
        if sums.constants:
            left = at.t[:, None] - move @ at.strengths[:, 1:]
            offsets += sums.constants.fitted(left, at.scales, weights)[:, 0] * at.scales
    return ratios(sums, thetas, offsets)


def _leverage(sums: Sums, at: Ratios) -> Floats:
    """Return each sum's leverage in an unweighted fit of the other parameters."""
    free = sums.free_of_constants(at.strengths[:, 1:], at.scales, np.ones_like(at.t))
    found = (free * (_inverse(free @ free.mT) @ free)).sum(axis=1)
    if sums.constants:
        squares = (sums.constants.slopes / at.scales) ** 2
        found += squares / np.maximum(sums.constants.totals(squares), 1e-300)
    return np.maximum(found, 0)


def inflations(sums: Sums, at: Ratios, size: float) -> Floats:
    """Return, for each cap, how far dependence inflates the whole score's variance at one θ."""
    each, caps = _with_each_cap(sums, at, size)
    gross = _gross_and_spare(sums, each, np.zeros(1, np.intp), size)[0]
    return _measured(sums, each, _weights(sums, each, caps, gross)[0])[0]


class Promise(NamedTuple):
    """What a cap predicts. `bias` is the most that the spare terms and the allowances can add to S.

    `noise` is z D, for independent sums, and `slope` is how fast S falls with the target. `weights`
    are those that D keeps.
    """

    bias: Floats
    noise: Floats
    slope: Floats
    weights: Floats

    def half_width(self, inflation: Floats) -> Floats:
        widths = (self.bias + self.noise * np.sqrt(inflation)) / np.maximum(self.slope, 1e-150)
        return np.where(self.slope > 1e-150, widths, np.inf)


def promise(sums: Sums, at: Ratios, caps: Floats, counts: Indices, size: float) -> Promise:
    gross, spare = _gross_and_spare(sums, at, counts, size)
    weights, along, direction = _weights(sums, at, caps, gross)
    sizes = np.abs(weights)
    responsive = np.where(spare, _SLOPE, 1)
    bias = CLIP * _largest(sizes[:, sums.n_trusted :], spare)
    bias += responsive * np.vecdot(sizes, sums.allowance / at.scales)
    noise = -ndtri(size / 2) * _deviation(sums, weights, spare)

    # A weight below its cap shares its strength's noise, which adds nothing to the slope.
    is_candidate = sums.is_uncertain & ~gross
    is_uncapped = is_candidate & (np.abs(along) < caps[:, None])
    slopes = weights * along - _strength_variances(sums, at, direction) * is_uncapped
    trusted, uncertain = (each.sum(axis=1) for each in np.split(slopes, [sums.n_trusted], axis=1))
    remaining = 1 - spare / np.maximum(is_candidate.sum(axis=1), 1)
    slope = trusted + responsive * remaining * uncertain

    ranks = np.where(is_candidate, np.abs(along), np.inf).argsort(axis=1).argsort(axis=1)
    return Promise(bias, noise, slope, weights * (ranks >= spare[:, None]))


def plan(
    sums: Sums, best: Ratios, counts: Indices, by_cap: Floats, size: float
) -> tuple[Plan, Mask]:
    """Choose each count's cap from the strengths at its `best` fit, and say if that is worthwhile.

    `by_cap` are the `inflations`. The chosen cap's own is then measured.
    """
    at, caps = _with_each_cap(sums, best, size)
    every = promise(sums, at, caps, counts.repeat(len(_CAPS)), size)
    widths = every.half_width(np.tile(by_cap, len(counts))).reshape(len(counts), -1)
    # Caps that bind nowhere at the best fit tie, and rounding must not choose among them.
    is_least = widths[:, 1:] <= (1 + 1e-6) * widths[:, 1:].min(axis=1, keepdims=True)
    chosen = np.arange(len(counts)) * len(_CAPS) + 1 + is_least.argmax(axis=1)

    promised = Promise(*(each[chosen] for each in every))
    inflation, degrees = _measured(sums, at.take(chosen), promised.weights)
    quantile = -stdtrit(np.minimum(degrees, 1e9), (1 - 2 * _SIDE_SHARE) * size / 2)
    misfits = trimmed_squares(sums, best)[np.arange(len(counts)), counts]
    excess = np.maximum(misfits - np.maximum(len(sums.forms) - counts, 1), 0)
    is_worthwhile = promised.half_width(inflation) < _WORTHWHILE * widths[:, 0]
    return Plan(counts, caps[chosen], quantile * np.sqrt(inflation), excess), is_worthwhile


def _with_each_cap(sums: Sums, at: Ratios, size: float) -> tuple[Ratios, Floats]:
    mean = np.abs(target_strengths(sums, at, np.inf, size)[:, sums.n_trusted :]).mean(axis=1)
    return at.take(np.arange(len(mean)).repeat(len(_CAPS))), np.outer(mean, _CAPS).ravel()


def _measured(sums: Sums, at: Ratios, weights: Floats) -> tuple[Floats, Floats]:
    """Return the variance of Σ a t over Σ a², and its degrees of freedom."""
    lengths = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-150)
    return sums.combination(weights / (lengths * at.scales), at.points)


def _strength_variances(sums: Sums, at: Ratios, direction: Floats) -> Floats:
    """Return u'F_θθ u - (u'(Fc)_θ)² / c'Fc, over σ², for the direction u."""
    products = own_products(sums, at.points)
    own = np.maximum((at.points[:, None] @ products)[:, 0], 1e-12 * at.scales**2)
    shared = (direction[:, None] @ products[:, 1:])[:, 0]
    return (quadratic(sums.own_forms[:, 1:, 1:], direction) - shared**2 / own) / at.scales**2
