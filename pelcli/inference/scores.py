"""Sums over the rows, and the sums of squares from which their covariance is made.

An estimate's error, a moment and a test's score all have one form: Σ wᵢ zᵢ eᵢ, of a weight, a
column and a residual.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import blocks, damped_cholesky, gram_of, solve_lower
from pelcli.linalg.matrix import DenseMatrix, Matrix

# No correlation matrix has more rows than this. Beyond it, random probes stand in for one.
_MOST_CORRELATED = 256
_PROBES = 64
# With this many groups for each column, a group's product with itself is too small to take out.
_LONG = 200
# A series is constant if its variance is this share of its square.
_FLAT = 1e-18


class Scores(NamedTuple):
    """The a × m sums of each of the `series` (a, n) with each of m `columns`.

    Several series stand for a residual that is linear in some coefficients, such as y - xβ.
    `centres` (a, m) are the sums' expected values, where those are not zero. The series before a
    `split` and the rest are two separate residuals. `known_skew` spares finding it again.
    """

    columns: Matrix
    series: Floats
    centres: Floats | None = None
    split: int = 0
    known_skew: float | None = None

    @classmethod
    def of(cls, columns: Matrix, residual: Floats | None, centre: Floats | None = None) -> "Scores":
        """Describe sums with one residual. Moments of no such form are columns with none."""
        series = np.ones(columns.n_rows) if residual is None else residual
        return cls(columns, series[None], None if centre is None else centre[None])

    @property
    def squared_skewness(self) -> float:
        return squared_skewness(self.series) if self.known_skew is None else self.known_skew

    def of_series(self, run: slice) -> "Scores":
        centres = None if self.centres is None else self.centres[run]
        return Scores(self.columns, self.series[run], centres)


def each_column(
    columns: Matrix, series: Floats, groups: sparse.csr_array | None, split: int = 0
) -> Floats:
    """Return (m, a, a): for each column, Σ t t' over the groups' totals t of column × series.

    `groups` (G, n) adds rows up, and with None each row is a group. A series before the `split`
    is not multiplied with those from it on.
    """
    if len(series) == 1 and groups is None:
        return columns.squares(series[0] ** 2)[:, None, None]
    first, second = _pairs(len(series), split)
    if groups is None:
        products = columns.squares(_row_products(series, split).T)
    else:
        totals = [columns.summed(groups, each) for each in series]
        squares = [each.squares() for each in totals]
        products = np.empty((len(columns), len(first)))
        for at, (one, other) in enumerate(zip(first, second, strict=True)):
            left = totals[one]
            right = totals[other]
            if one == other:
                products[:, at] = squares[one]
            elif isinstance(left, DenseMatrix) and isinstance(right, DenseMatrix):
                products[:, at] = np.einsum("jg,jg->j", left.array, right.array)
            else:
                both = columns.summed(groups, series[one] + series[other]).squares()
                products[:, at] = (both - squares[one] - squares[other]) / 2
    return _as_forms(products, len(series), split)


def each_column_and_size(
    columns: Matrix, series: Floats, split: int, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return `each_column` by rows and, from the same pass, each one's Σ w z² and Σ w² z⁴."""
    seconds, fourths = columns.powers(_row_products(series, split, weights).T, weights**2)
    return _as_forms(seconds[:, :-1], len(series), split), seconds[:, -1], fourths


@cache
def _pairs(count: int, split: int) -> tuple[Indices, Indices]:
    first, second = np.triu_indices(count)
    together = (first < split) == (second < split)
    return first[together], second[together]


def _row_products(series: Floats, split: int, *more: Floats) -> Floats:
    first, second = _pairs(len(series), split)
    products = np.empty((len(first) + len(more), series.shape[1]))
    for one, other, target in zip(first, second, products, strict=False):
        np.multiply(series[one], series[other], out=target)
    if more:
        products[len(first) :] = more
    return products


def _as_forms(products: Floats, count: int, split: int) -> Floats:
    first, second = _pairs(count, split)
    forms = np.zeros((len(products), count, count))
    forms[:, first, second] = products
    forms[:, second, first] = products
    return forms


def all_columns(columns: Matrix, series: Floats, groups: sparse.csr_array | None) -> Floats:
    """Return (1, a·m, a·m): the same for all the columns together, one series after another."""
    every = columns.every
    if groups is not None:
        totals = np.vstack([columns.summed(groups, each).block(every) for each in series])
        return (totals @ totals.T)[None]
    forms = np.empty((len(series), len(every), len(series), len(every)))
    for one, other in combinations_with_replacement(range(len(series)), 2):
        gram = columns.gram(every, series[one], None if one == other else series[other])
        forms[one, :, other] = gram
        forms[other, :, one] = gram
    size = len(series) * len(every)
    return forms.reshape(1, size, size)


def squared_skewness(series: Floats) -> float:
    """Return a bound on the squared skewness of any mix of the (a, n) series; for one, its own.

    It is the sum of their squared third moments, once whitened (Mardia 1970).
    """
    count = series.shape[1]
    if len(series) == 1:
        return _squared_skewness_of_one(series[0])
    centred = series - series.sum(axis=1, keepdims=True) / count
    varying = np.vecdot(centred, centred) / count > _FLAT * series[:, 0] ** 2
    if not np.count_nonzero(varying):
        return 0.0
    centred = centred.compress(varying, axis=0)
    covariance = gram_of(centred) / count
    # The ridge keeps the rounding in series that repeat one another from being whitened too.
    covariance.flat[:: len(covariance) + 1] *= 1 + 1e-10
    white = solve_lower(damped_cholesky(covariance), np.eye(len(covariance))).dot(centred)
    thirds = np.array([np.vecdot((white * each)[:, None], white) for each in white]) / count
    return float(np.vdot(thirds, thirds))


def _squared_skewness_of_one(series: Floats) -> float:
    centred = series - series.sum() / len(series)
    variance = float(centred.dot(centred)) / len(series)
    if not variance > _FLAT * series.item(0) ** 2:
        return 0.0
    return (float(np.square(centred).dot(centred)) / len(series)) ** 2 / variance**3


def mean_squared_correlation(
    columns: Matrix, series: Floats, groups: sparse.csr_array | None
) -> float:
    """Return tr(R²)/m, for the correlations R of the sums of m columns with one series.

    With s_g (m) a group's standardized totals, tr(R²) is estimated without bias by the sum of
    (s_g's_h)² over pairs of different groups.
    """
    if groups is not None:
        columns = columns.summed(groups, series)
        series = np.ones(groups.shape[0])
    every = columns.every
    if len(columns) <= _MOST_CORRELATED and _LONG * len(columns) < len(series):
        gram = columns.gram(every, series)
        precision = 1 / np.maximum(gram.diagonal(), 1e-300)
        return float(precision @ gram**2 @ precision) / len(columns)
    precision = 1 / np.maximum(columns.squares(series**2), 1e-300)
    if len(series) <= len(columns):
        products = np.zeros((len(series), len(series)))
        for part in blocks(len(every), len(series), at_least=_MOST_CORRELATED):
            scores = columns.block(every[part]) * series * np.sqrt(precision[part, None])
            products += scores.T @ scores
        np.fill_diagonal(products, 0.0)
        return float(np.vdot(products, products)) / len(columns)
    own = columns.row_squares(precision) * series**2
    if len(columns) <= _MOST_CORRELATED:
        whole = precision @ columns.gram(every, series) ** 2 @ precision
        return float(whole - own @ own) / len(columns)
    # Random signs estimate the sum (Hutchinson 1990). They go by the rows' size, not their order.
    rng = np.random.default_rng(0)
    order = np.argsort(own, kind="stable")
    signs = np.empty((4, len(own)))
    total = 0.0
    for _ in range(_PROBES // len(signs)):
        signs[:, order] = rng.choice([-1.0, 1.0], signs.shape)
        through = columns.combine(columns.dot(signs * series).T * precision) * series
        total += ((through - signs * own) ** 2).sum()
    return total / _PROBES / len(columns)
