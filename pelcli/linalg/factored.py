"""Dummies less their fixed effects and their fit on the controls, kept sparse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import EVERY, blocks, take_rows
from pelcli.linalg.matrix import DenseMatrix, Matrix

# Sums over clusters are written out when they come to fewer numbers than this.
_SMALL = 8_000_000


@dataclass(frozen=True, eq=False)
class Part:
    """The (r, patterns) product of `loadings`, dense or sparse, and a sparse `basis`."""

    loadings: Any
    basis: sparse.csr_array

    @cached_property
    def squares_by_pattern(self) -> sparse.csr_array:
        """Return the product of the two's squares, for sparse loadings."""
        return self.loadings.power(2) @ self.basis.power(2)


@dataclass(frozen=True, eq=False)
class FactoredMatrix(Matrix):
    """The sum of sparse `parts` and of `loadings @ series`, which is never written out.

    A dummy is sparse, but not once the controls are projected out of it. Here it stays the
    dummy, less its fixed effects, less a combination of the other controls. Rows that share all
    their categories share a column of each part's basis, and `pattern` gives each row's.
    """

    parts: Sequence[Part]
    pattern: Indices | None
    loadings: Floats
    series: Floats
    is_dense = False

    def __len__(self) -> int:
        return len(self.loadings)

    @property
    def n_rows(self) -> int:
        return self.series.shape[1]

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        total = self.loadings[chosen] @ self.series[:, rows]
        for part in self.parts:
            by_pattern = _dense(part.loadings[chosen] @ part.basis)
            total += by_pattern[:, rows if self.pattern is None else self.pattern[rows]]
        return total

    def combine(self, coefficients: Floats) -> Floats:
        total = sum(basis @ (loadings @ coefficients.T) for loadings, basis in self._transposed)
        total = np.asarray(total).T
        if self.pattern is not None:
            total = total.take(self.pattern, axis=-1)
        if len(self.series):
            total += (coefficients @ self.loadings) @ self.series
        return total

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        sums = self.by_pattern(series).T
        total = self.loadings @ (self.series @ series.T)
        total += sum(part.loadings @ (part.basis @ sums) for part in self.parts)
        return total if chosen is None else total[chosen]

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        some = self.take(chosen)
        weights = self._ones if first is None else first * (first if second is None else second)
        half = some._dense_half(weights) @ some.loadings.T
        for left, right, share in some._pairs(weights):
            half += _dense((share * left) @ right.T)
        return half + half.T

    def squares(self, weights: Floats | None = None) -> Floats:
        weights = self._ones if weights is None else weights
        if weights.ndim > 1:
            return np.array([self.squares(each) for each in weights.T]).T
        half = (self._dense_half(weights) * self.loadings).sum(axis=1)
        for left, right, share in self._pairs(weights):
            half += share * np.asarray((left * right).sum(axis=1))
        return 2 * half

    def quadratic(self, inner: Floats) -> Floats:
        total = np.zeros(self.parts[0].basis.shape[1])
        for first, second in combinations_with_replacement(self._transposed, 2):
            middle = first[0] @ (second[0] @ inner).T
            for rows in blocks(len(total), middle.shape[1], at_least=256):
                products = second[1][rows] * (first[1][rows] @ middle)
                total[rows] += (1 if first is second else 2) * products.sum(axis=1)
        mix = self.loadings.T @ inner
        cross = 2 * self.combine(mix) - (mix @ self.loadings) @ self.series if len(mix) else 0.0
        by_row = total if self.pattern is None else total[self.pattern]
        return by_row + (cross * self.series).sum(axis=0)

    def take(self, chosen: Indices) -> "FactoredMatrix":
        parts = [Part(part.loadings[chosen], part.basis) for part in self.parts]
        loadings = self.loadings[chosen]
        used = np.flatnonzero(loadings.any(axis=0))
        return FactoredMatrix(parts, self.pattern, loadings[:, used], take_rows(self.series, used))

    def mixed(self, loadings: Floats) -> "FactoredMatrix":
        """`loadings` may be sparse, and then keeps the parts so."""
        parts = [Part(loadings @ part.loadings, part.basis) for part in self.parts]
        return replace(self, parts=parts, loadings=loadings @ self.loadings)

    def plus(
        self, loadings: Floats, series: Floats, chosen: Indices | None = None
    ) -> "FactoredMatrix":
        some = self if chosen is None else self.take(chosen)
        return replace(
            some,
            loadings=np.hstack([some.loadings, loadings]),
            series=np.vstack([some.series, series]),
        )

    def sums_by_pattern(self, sums: sparse.csr_array, times: Floats) -> sparse.csr_array:
        """Turn (groups, n) `sums` of rows, each multiplied by `times`, into sums of patterns."""
        columns = sums.indices if self.pattern is None else self.pattern[sums.indices]
        shape = (sums.shape[0], self.parts[0].basis.shape[1])
        return sparse.csr_array((sums.data * times[sums.indices], columns, sums.indptr), shape)

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        spread = self.sums_by_pattern(sums, times)
        parts = [Part(part.loadings, (part.basis @ spread.T).tocsr()) for part in self.parts]
        series = (sums @ (self.series * times).T).T
        totals = FactoredMatrix(parts, None, self.loadings, series)
        return (
            totals if len(self) * sums.shape[0] > _SMALL else DenseMatrix(totals.block(self.every))
        )

    @property
    def _ones(self) -> Floats:
        return np.ones(self.n_rows)

    @cached_property
    def _transposed(self) -> list[tuple[Any, sparse.csr_array]]:
        return [(part.loadings.T, part.basis.T.tocsr()) for part in self.parts]

    def by_pattern(self, series: Floats) -> Floats:
        if self.pattern is None:
            return series
        size = self.parts[0].basis.shape[1]
        sums = [np.bincount(self.pattern, each, size) for each in np.atleast_2d(series)]
        return np.reshape(sums, (*series.shape[:-1], size))

    def _dense_half(self, weights: Floats) -> Floats:
        """Return X, such that X loadings' and its transpose hold every product with `series`."""
        weighted = self.series * weights
        return self.dot(weighted) - self.loadings @ (self.series @ weighted.T) / 2

    def _pairs(self, weights: Floats) -> Iterator[tuple[Any, Any, float]]:
        """Yield (L, R, c), such that the sum of c L R' is half the parts' weighted Gram matrix."""
        diagonal = sparse.diags_array(self.by_pattern(weights))
        for first, second in combinations_with_replacement(self.parts, 2):
            middle = first.basis @ diagonal @ second.basis.T
            yield first.loadings @ middle, second.loadings, 0.5 if first is second else 1.0


def _dense(values: Any) -> Floats:
    return values.toarray() if sparse.issparse(values) else values
