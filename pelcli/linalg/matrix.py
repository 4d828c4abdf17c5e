"""Columns of data, and the products with them that every later step needs.

A matrix has r columns of data over n rows. As an array it is (r, n): one column of data a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import EVERY, blocks, combine_rows, take_rows

# Sums over clusters are written out when they come to fewer numbers than this.
_SMALL = 8_000_000


class Matrix(ABC):
    """No method changes the matrix. `chosen` picks columns, and None is all of them."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @abstractmethod
    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        """Write some columns out, as a new array."""

    @abstractmethod
    def combine(self, coefficients: Floats) -> Floats:
        """Return coefficients @ Z: (n) for (r), or (k, n) for (k, r)."""

    @abstractmethod
    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        """Return Z @ series': (r) for (n), or (r, k) for (k, n)."""

    @abstractmethod
    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        """Return Σ first_i second_i z_i z_i'. `first` defaults to 1, and `second` to `first`."""

    @abstractmethod
    def squares(self, weights: Floats | None = None) -> Floats:
        """Return Σ weights_i z_ij² for each column j. Weights (n, k) give k sums for each."""

    @abstractmethod
    def quadratic(self, inner: Floats) -> Floats:
        """Return z_i' inner z_i for each row i, for a symmetric (r, r) matrix."""

    @abstractmethod
    def take(self, chosen: Indices) -> "Matrix": ...

    @abstractmethod
    def mixed(self, loadings: Floats) -> "Matrix":
        """Return the columns loadings @ Z."""

    @abstractmethod
    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> "Matrix":
        """Return the chosen columns plus loadings @ series."""

    @abstractmethod
    def summed(self, sums: sparse.csr_array, times: Floats) -> "Matrix":
        """Multiply each row of data by `times`, and add rows up as the (groups, n) `sums` say."""

    def lazily_plus(self, loadings: Floats, series: Floats) -> "Matrix":
        """Return what `plus` does without a copy of the columns, for a few products with it."""
        return self.plus(loadings, series)

    def rearranged(self, sources: Indices, new: Floats) -> "Matrix":
        """Return the columns at `sources`, with the `new` ones in order where a source is -1."""
        chosen = np.flatnonzero(sources >= 0)
        entries = (np.ones(len(chosen)), (chosen, sources[chosen]))
        placing = np.zeros((len(sources), len(new)))
        placing[sources < 0] = np.eye(len(new))
        return self.mixed(sparse.csr_array(entries, (len(sources), len(self)))).plus(placing, new)

    @property
    def every(self) -> Indices:
        return np.arange(len(self))


@dataclass(frozen=True, eq=False)
class DenseMatrix(Matrix):
    array: Floats

    def __len__(self) -> int:
        return len(self.array)

    @property
    def n_rows(self) -> int:
        return self.array.shape[1]

    def lazily_plus(self, loadings: Floats, series: Floats) -> Matrix:
        return UpdatedMatrix(self, loadings, series)

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        return self.array[chosen, rows]

    def combine(self, coefficients: Floats) -> Floats:
        return combine_rows(self.array, coefficients)

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        if chosen is None or not len(chosen):
            return take_rows(self.array, chosen) @ series.T
        if (extent := chosen.max() + 1) <= 3 * len(chosen):  # Then a copy costs more than it saves.
            return (self.array[:extent] @ series.T)[chosen]
        parts = blocks(series.shape[-1], len(chosen), at_least=256)
        return reduce(np.add, (self.array[chosen, rows] @ series[..., rows].T for rows in parts))

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        total = np.zeros((len(chosen), len(chosen)))
        for rows in blocks(self.array.shape[1], len(chosen), at_least=256):
            left = self.array[chosen, rows]
            right = left if second is None else left * second[rows]
            if first is not None:
                left *= first[rows]
            total += left @ right.T
        return total

    def squares(self, weights: Floats | None = None) -> Floats:
        if weights is None:
            return np.einsum("ij,ij->i", self.array, self.array)
        total = np.zeros((len(self), *weights.shape[1:]))
        for rows in blocks(len(weights), len(self)):
            total += self.array[:, rows] ** 2 @ weights[rows]
        return total

    def quadratic(self, inner: Floats) -> Floats:
        parts = (self.array[:, rows] for rows in blocks(self.array.shape[1], len(self), 256))
        return np.concatenate([np.einsum("ij,ij->j", inner @ part, part) for part in parts])

    def take(self, chosen: Indices) -> Matrix:
        return DenseMatrix(take_rows(self.array, chosen))

    def mixed(self, loadings: Floats) -> Matrix:
        return DenseMatrix(loadings @ self.array)

    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> Matrix:
        total = loadings @ series
        for target, source in zip(total, self.every if chosen is None else chosen, strict=True):
            target += self.array[source]
        return DenseMatrix(total)

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        totals = np.empty((len(self), sums.shape[0]))
        for part in blocks(len(self), len(times), at_least=1):
            totals[part] = (sums @ (self.array[part] * times).T).T
        return DenseMatrix(totals)


@dataclass(frozen=True, eq=False)
class UpdatedMatrix(Matrix):
    """The sum of a `base` and of `loadings @ series`, for a few series."""

    base: Matrix
    loadings: Floats
    series: Floats

    def __len__(self) -> int:
        return len(self.base)

    @property
    def n_rows(self) -> int:
        return self.base.n_rows

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        return self.base.block(chosen, rows) + self.loadings[chosen] @ self.series[:, rows]

    def combine(self, coefficients: Floats) -> Floats:
        return self.base.combine(coefficients) + (coefficients @ self.loadings) @ self.series

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        added = take_rows(self.loadings, chosen) @ (self.series @ series.T)
        return self.base.dot(series, chosen) + added

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        weights = np.ones(self.n_rows)
        if first is not None:
            weights = first * (first if second is None else second)
        half = self._half(weights[None])[chosen] @ self.loadings[chosen].T
        return self.base.gram(chosen, first, second) + half + half.T

    def squares(self, weights: Floats | None = None) -> Floats:
        each = np.ones((1, self.n_rows)) if weights is None else np.atleast_2d(weights.T)
        halves = self._half(each).reshape(len(self), len(each), len(self.series))
        added = 2 * np.einsum("jks,js->jk", halves, self.loadings)
        squares = self.base.squares(weights)
        return squares + added.reshape(squares.shape)

    def quadratic(self, inner: Floats) -> Floats:
        mix = self.loadings.T @ inner
        cross = 2 * self.base.combine(mix) + (mix @ self.loadings) @ self.series
        return self.base.quadratic(inner) + (cross * self.series).sum(axis=0)

    def take(self, chosen: Indices) -> Matrix:
        return UpdatedMatrix(self.base.take(chosen), self.loadings[chosen], self.series)

    def mixed(self, loadings: Floats) -> Matrix:
        return UpdatedMatrix(self.base.mixed(loadings), loadings @ self.loadings, self.series)

    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> Matrix:
        both = np.hstack([take_rows(self.loadings, chosen), loadings])
        base = self.base if chosen is None else self.base.take(chosen)
        return UpdatedMatrix(base, both, np.vstack([self.series, series]))

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        series = (sums @ (self.series * times).T).T
        return self.base.summed(sums, times).plus(self.loadings, series)

    def _half(self, weights: Floats) -> Floats:
        """Return X, such that X loadings' and its transpose hold every product with `series`.

        Each row of the (k, n) weights gives a block of its columns.
        """
        weighted = (weights[:, None] * self.series).reshape(-1, self.n_rows)
        return self.base.dot(weighted) + self.loadings @ (self.series @ weighted.T) / 2


@dataclass(frozen=True, eq=False)
class Part:
    """The (r, patterns) product of `loadings`, dense or sparse, and a sparse `basis`."""

    loadings: Any
    basis: sparse.csr_array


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
        sums = self._by_pattern(series).T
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

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        columns = sums.indices if self.pattern is None else self.pattern[sums.indices]
        shape = (sums.shape[0], self.parts[0].basis.shape[1])
        spread = sparse.csr_array((sums.data * times[sums.indices], columns, sums.indptr), shape)
        parts = [Part(part.loadings, (part.basis @ spread.T).tocsr()) for part in self.parts]
        series = (sums @ (self.series * times).T).T
        totals = FactoredMatrix(parts, None, self.loadings, series)
        return totals if len(self) * shape[0] > _SMALL else DenseMatrix(totals.block(self.every))

    @property
    def _ones(self) -> Floats:
        return np.ones(self.n_rows)

    @cached_property
    def _transposed(self) -> list[tuple[Any, sparse.csr_array]]:
        return [(part.loadings.T, part.basis.T.tocsr()) for part in self.parts]

    def _by_pattern(self, series: Floats) -> Floats:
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
        diagonal = sparse.diags_array(self._by_pattern(weights))
        for first, second in combinations_with_replacement(self.parts, 2):
            middle = first.basis @ diagonal @ second.basis.T
            yield first.loadings @ middle, second.loadings, 0.5 if first is second else 1.0


def _dense(values: Any) -> Floats:
    return values.toarray() if sparse.issparse(values) else values


def evenness(
    columns: Matrix,
    weights: Floats,
    groups: sparse.csr_array | None = None,
    stretch: Floats | None = None,
) -> Floats:
    """Return (Σ s)² / Σ stretch s² for each column: about how many groups carry it.

    s is a group's weighted sum of squares, and with no `groups` (G, n) each row is one. A sparse
    dummy is taken as it was before anything was projected out of it.
    """
    if stretch is None:
        stretch = np.ones(len(weights) if groups is None else groups.shape[0])
    first, second = np.zeros((2, len(columns)))
    if isinstance(columns, FactoredMatrix) and sparse.issparse(columns.parts[0].loadings):
        own = columns.parts[0].loadings.power(2) @ columns.parts[0].basis.power(2)
        if columns.pattern is not None:
            own = own @ indicators(columns.pattern)
        own = own @ sparse.diags_array(weights)
        if groups is not None:
            own = own @ groups.T
        first = own.sum(axis=1)
        second = own.power(2) @ stretch
    dense = np.flatnonzero(first == 0)
    if groups is None:
        for rows in blocks(len(weights) if len(dense) else 0, len(dense)):
            squares = np.square(columns.block(dense, rows))
            first[dense] += squares @ weights[rows]
            second[dense] += np.square(squares, out=squares) @ (stretch[rows] * weights[rows] ** 2)
    else:
        for part in blocks(len(dense), len(weights), at_least=1):
            squares = groups @ (np.square(columns.block(dense[part])) * weights).T
            first[dense[part]] = squares.sum(axis=0)
            second[dense[part]] = stretch @ squares**2
    return first**2 / np.maximum(second, 1e-300)


def indicators(codes: Indices, values: Floats | None = None) -> sparse.csr_array:
    """Return the sparse (levels, n) matrix with each row's value, or 1, at its level."""
    entries = np.ones(len(codes)) if values is None else values
    shape = (int(codes.max()) + 1, len(codes))
    return sparse.csc_array((entries, codes, np.arange(len(codes) + 1)), shape).tocsr()


def crossed(factors: Sequence[Indices]) -> tuple[Indices, Indices]:
    """Number the factors' observed combinations in order. Return each row's, and a row of each."""
    cells = np.zeros(len(factors[0]), dtype=np.intp)
    for codes in factors:
        cells = cells * (codes.max() + 1) + codes
        if cells.max() < 8 * len(cells):  # Counting is far quicker than sorting.
            cells = (np.cumsum(np.bincount(cells) > 0) - 1)[cells]
        else:
            cells = np.unique(cells, return_inverse=True)[1]
    examples = np.empty(cells.max() + 1, dtype=np.intp)
    examples[cells] = np.arange(len(cells))
    return cells, examples
