"""Fitting the other parameters at each value of the target, so that few sums can move them."""

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.tolerance.rejection import CLIP, gross_cut
from pelcli.tolerance.sums import Ratios, Sums, inverses, ratios

_FIT_ROUNDS = 12
_FIRST_ROUNDS = 3
# The weight of a sum that a fit leaves out. It only settles what the others cannot.
_LEFT_OUT = 1e-9


def profiles(
    sums: Sums, start: Floats, values: Floats, size: float, rivals: Mask | None = None
) -> list[Ratios]:
    """Fit the other parameters at each value, in up to three ways.

    They are fitted from all the sums, and from the trusted ones if those can. A robust fit follows
    the majority, so they are also fitted from any `rivals` that disagree with it.
    """
    thetas = np.tile(start, (len(values), 1))
    thetas[:, 0] = values
    if not sums.has_others:
        return [ratios(sums, thetas)]
    shares: list[Floats | float] = [1.0]
    if 0 < len(start) - 1 <= sums.n_trusted:
        shares.append(_LEFT_OUT)
    if rivals is not None:
        shares.append(np.where(rivals, 1.0, _LEFT_OUT))
    return [_robust_fit(sums, thetas.copy(), share, size) for share in shares]


def _robust_fit(sums: Sums, thetas: Floats, uncertain_share: Floats | float, size: float) -> Ratios:
    """Take Gauss-Newton steps on Huber's loss, with Mallows's weights against high leverage.

    Far from a fit the t-ratios level off, and their strengths would send a step anywhere. So the
    first rounds hold the scales fixed, which makes them a robust linear regression. Gross sums are
    left out only in the second half, once the fit has settled with them.
    """
    offsets = np.zeros((len(thetas), len(sums.forms)))
    for step in range(_FIT_ROUNDS):
        at = ratios(sums, thetas, offsets)
        if step < _FIRST_ROUNDS:
            at = at._replace(strengths=sums.values[1:] / at.scales[:, None])
        pull = np.sqrt(_leverage(sums, at)) + 1e-12
        typical = pull[:, sums.n_trusted :].mean(axis=1, keepdims=True)
        weights = np.minimum(typical / pull, 1) * CLIP / np.maximum(np.abs(at.t), CLIP)
        if 2 * step >= _FIT_ROUNDS:
            weights[at.sizes > gross_cut(sums, size)] *= 1e-6
        weights = np.where(sums.is_uncertain, uncertain_share * weights, 1)
        free = sums.free_of_constants(at.strengths[:, 1:], at.scales, weights)
        weighted = free * weights[:, None]
        move = (inverses(weighted @ free.mT) @ (weighted @ at.t[:, :, None])).mT
        thetas[:, 1:] += move[:, 0]
        if sums.constants:
            left = at.t[:, None] - move @ at.strengths[:, 1:]
            offsets += sums.constants.fitted(left, at.scales, weights)[:, 0] * at.scales
    return ratios(sums, thetas, offsets)


def _leverage(sums: Sums, at: Ratios) -> Floats:
    """Return each sum's leverage in an unweighted fit of the other parameters."""
    free = sums.free_of_constants(at.strengths[:, 1:], at.scales, np.ones_like(at.t))
    found = (free * (inverses(free @ free.mT) @ free)).sum(axis=1)
    if sums.constants:
        squares = (sums.constants.slopes / at.scales) ** 2
        found += squares / np.maximum(sums.constants.totals(squares), 1e-300)
    return np.maximum(found, 0)
