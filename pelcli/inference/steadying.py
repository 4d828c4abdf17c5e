"""Variances for skewed equations that do not move with their own sums.

A sample that misses the long tail has both a low sum and a low variance, so its t-ratio is biased
by about -κ/2, for the sum's third cumulant κ. Over many equations the biases add up. One equation's
instruments share a pooled variance against that, but equations need not have the same units. So
each is measured by its median size, which the tail hardly moves, and only the ratio of the mean
square to that is pooled.
"""

from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sampling
from pelcli.linalg.dense import blocks
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.models.protocol import MomentArray

# A score whose bias is B standard errors keeps a share 1/(50 B²) of its own variances, if less
# than all. That is the sandwich's own threshold of 50 rows for each unit of squared skewness.
_TOLERATED = 1 / 50
# No variance moves by more than this many standard errors. An equation that has another
# shape than its pool is then left nearly as it is.
_MOST_MOVE = 3.0


class Steadying(NamedTuple):
    """The factor on each moment's variance, and the third cumulant that still biases its t-ratio.

    Only a moment that is alone in its equation has such a cumulant.
    """

    factors: Floats
    cumulants: Floats


def steadying(
    rows: MomentArray, jacobian: Floats, chosen: Indices, sampling: Sampling
) -> Steadying:
    """Steady the chosen moments, pool by pool. A *pool* is equations with the same parameters."""
    found = Steadying(np.ones(len(jacobian)), np.zeros(len(jacobian)))
    members, residuals = _residuals(rows, chosen)
    if len(members) < 2:
        return found
    patterns = np.array([jacobian[each].any(axis=0) for each in members])
    distinct, pools = np.unique(patterns, axis=0, return_inverse=True)
    # Equations with no parameter have no strength, and so no part in any score.
    for number in np.flatnonzero(distinct.any(axis=1)):
        pool = np.flatnonzero(pools.ravel() == number)
        # A residual could as well have been typed with the other sign.
        signs = np.sign([jacobian[members[at][0], distinct[number].argmax()] for at in pool])
        for at, factor, cumulant in zip(
            pool, *_steadied(residuals, pool, signs, sampling), strict=True
        ):
            found.factors[members[at]] = factor
            if len(members[at]) == 1:
                found.cumulants[members[at]] = cumulant
    return found


def _residuals(rows: MomentArray, chosen: Indices) -> tuple[list[Indices], Matrix]:
    """Return the chosen moments of each equation that has some, and those equations' residuals.

    A moment with no instruments is its own residual.
    """
    members = []
    series: list[Matrix] = []
    for equation in rows.equations:
        places, own = equation.among(chosen)
        if equation.residual is None:
            members += list(chosen[places, None])
            series.append(equation.columns.take(own))
        elif len(places):
            members.append(chosen[places])
            series.append(DenseMatrix(equation.residual[None]))
    if len(series) == 1:
        return members, series[0]
    written = [each.block(each.every) for each in series]
    return members, DenseMatrix(np.vstack([np.zeros((0, rows.columns.n_rows)), *written]))


def _steadied(residuals: Matrix, pool: Indices, signs: Floats, sampling: Sampling) -> Steadying:
    """Move each variance of one pool towards its median square times the pool's ratio."""

    def totals(part: slice) -> Floats:
        found = sampling.totals(residuals.block(pool[part]) * sampling.by_row)
        return found / np.abs(found).max(axis=1, keepdims=True).clip(1e-300)

    parts = list(blocks(len(pool), sampling.n_rows))
    cumulants = np.concatenate([_third_cumulants(totals(each)) for each in parts])
    # Without each one's own square, noise in the cumulants adds nothing to B² on average.
    squared_bias = ((signs @ cumulants) ** 2 - cumulants @ cumulants) / len(pool)
    if squared_bias <= _TOLERATED:
        return Steadying(np.ones(len(pool)), cumulants)
    counts, ratios, kurtoses = np.hstack([_shapes(totals(each)) for each in parts])
    share = _TOLERATED / squared_bias
    factors = share + (1 - share) * np.average(ratios, weights=counts) / ratios
    # A sample that missed the tail understates its own kurtosis.
    kurtoses = np.maximum(kurtoses, np.average(kurtoses, weights=counts))
    reach = _MOST_MOVE * np.sqrt((kurtoses - 1).clip(0) / counts)
    factors = factors.clip(np.exp(-reach), 1 / (1 - reach).clip(1e-9))
    return Steadying(factors, share * cumulants)


def _third_cumulants(terms: Floats) -> Floats:
    """Return Σ e³ / (Σ e²)^1.5 for each row of terms, centred over those that are not zero."""
    is_used = terms != 0
    means = terms.sum(axis=1, keepdims=True) / is_used.sum(axis=1, keepdims=True).clip(1)
    centred = (terms - means) * is_used
    squares = centred * centred
    return np.vecdot(squares, centred) / squares.sum(axis=1).clip(1e-100) ** 1.5


def _shapes(terms: Floats) -> Floats:
    """Describe each row's terms that are not zero, as (3, rows).

    These are their number, their mean square over their median square, and their kurtosis.
    """
    squares = np.sort(terms**2)
    counts = np.count_nonzero(squares, axis=1).clip(1)
    middle = squares.shape[1] - 1 - np.array([counts // 2, (counts - 1) // 2])
    medians = np.take_along_axis(squares, middle.T, axis=1).mean(axis=1).clip(1e-100)
    totals = squares.sum(axis=1).clip(1e-100)
    kurtoses = counts * np.vecdot(squares, squares) / totals**2
    return np.array([counts, totals / counts / medians, kurtoses])
