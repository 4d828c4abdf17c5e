"""Columns of data, and the products with them that every later step needs.

A matrix has r columns of data over n rows. As an array it is (r, n): one column of data a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import EVERY, blocks, combine_rows, products, take_rows

# With this many rows, a copy of the columns costs more than a product with them.
_TALL = 20_000
# Up to this many numbers, a copy costs less than keeping track of an update.
_TINY = 100_000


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

    def squares(self, weights: Floats | None = None) -> Floats:
        """Return Σ weights_i z_ij² for each column j. Weights (n, k) give k sums for each."""
        weights = np.ones(self.n_rows) if weights is None else weights
        total = np.zeros((len(self), *weights.shape[1:]))
        for rows in blocks(self.n_rows, len(self)):
            total += products(self._squared(rows), weights[rows].T)
        return total

    def _squared(self, rows: slice) -> Floats:
        block = self.block(self.every, rows)
        return np.square(block, out=block)

    def quadratic(self, inner: Floats) -> Floats:
        """Return z_i' inner z_i for each row i, for a symmetric (r, r) matrix."""
        parts = (self.block(self.every, rows) for rows in blocks(self.n_rows, len(self), 256))
        return np.concatenate([np.einsum("ij,ij->j", inner @ part, part) for part in parts])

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
    def is_tall(self) -> bool:
        """Say whether it is dense, and has so many rows that it should not be copied."""
        return False

    @cached_property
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

    @property
    def is_tall(self) -> bool:
        return self.n_rows >= max(_TALL, len(self))

    def lazily_plus(self, loadings: Floats, series: Floats) -> Matrix:
        if self.array.size <= _TINY:
            return self.plus(loadings, series)
        return UpdatedMatrix(self, loadings, series)

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        return self.array[chosen, rows]

    def combine(self, coefficients: Floats) -> Floats:
        if self.array.size <= _TINY:
            return coefficients @ self.array
        return combine_rows(self.array, coefficients)

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        if self.array.size <= _TINY:
            return (self.array if chosen is None else self.array[chosen]) @ series.T
        chosen = self.every if chosen is None else chosen
        first, last = chosen.min(initial=len(self)), chosen.max(initial=-1)
        # Where most of a run of columns is wanted, a copy costs more than it saves.
        is_run = last - first < 2 * len(chosen)
        if is_run and (series.ndim == 1 or not self.is_tall):
            return (self.array[first : last + 1] @ series.T)[chosen - first]
        columns = slice(first, last + 1) if is_run else chosen
        parts = blocks(self.n_rows, len(chosen), at_least=256)
        total = np.sum([products(self.array[columns, at], series[..., at]) for at in parts], axis=0)
        return total[chosen - first] if is_run else total

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        is_plain = self.is_tall and second is None and (first is None or (first == 1).all())
        if is_plain and 2 * len(chosen) > len(self):
            return self._plain_gram[np.ix_(chosen, chosen)]
        total = np.zeros((len(chosen), len(chosen)))
        for rows in blocks(self.array.shape[1], len(chosen), at_least=256):
            left = self.array[chosen, rows]
            right = left if second is None else left * second[rows]
            if first is not None:
                left *= first[rows]
            total += left @ right.T
        return total

    @cached_property
    def _plain_gram(self) -> Floats:
        return self.array @ self.array.T

    def squares(self, weights: Floats | None = None) -> Floats:
        if weights is None:
            return np.einsum("ij,ij->i", self.array, self.array)
        return super().squares(weights)

    def _squared(self, rows: slice) -> Floats:
        return np.square(self.array[:, rows])

    def take(self, chosen: Indices) -> Matrix:
        if self.is_tall and chosen.tobytes() != np.arange(len(chosen)).tobytes():
            return TakenMatrix(self, chosen)
        return DenseMatrix(take_rows(self.array, chosen))

    def mixed(self, loadings: Floats) -> Matrix:
        return DenseMatrix(loadings @ self.array)

    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> Matrix:
        total = loadings @ series
        if chosen is None or total.size <= _TINY:
            total += take_rows(self.array, chosen)
            return DenseMatrix(total)
        for target, source in zip(total, chosen, strict=True):
            target += self.array[source]
        return DenseMatrix(total)

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        return DenseMatrix(_summed(self, sums, times))


@dataclass(frozen=True, eq=False)
class TakenMatrix(Matrix):
    """Some columns of a tall matrix, which stay where they are."""

    whole: DenseMatrix
    positions: Indices

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_rows(self) -> int:
        return self.whole.n_rows

    @property
    def is_tall(self) -> bool:
        return True

    def _at(self, chosen: Indices | None) -> Indices:
        return self.positions if chosen is None else self.positions[chosen]

    def lazily_plus(self, loadings: Floats, series: Floats) -> Matrix:
        return UpdatedMatrix(self, loadings, series)

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        return self.whole.block(self.positions[chosen], rows)

    def combine(self, coefficients: Floats) -> Floats:
        return self.whole.combine(coefficients @ np.eye(len(self.whole))[self.positions])

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        return self.whole.dot(series, self._at(chosen))

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        return self.whole.gram(self.positions[chosen], first, second)

    def take(self, chosen: Indices) -> Matrix:
        return self.whole.take(self.positions[chosen])

    def mixed(self, loadings: Floats) -> Matrix:
        return DenseMatrix(self.combine(loadings))

    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> Matrix:
        return self.whole.plus(loadings, series, self._at(chosen))

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        return DenseMatrix(_summed(self, sums, times))


def _summed(matrix: Matrix, sums: sparse.csr_array, times: Floats) -> Floats:
    totals = np.empty((len(matrix), sums.shape[0]))
    for part in blocks(len(matrix), len(times), at_least=1):
        block = matrix.block(matrix.every[part])
        block *= times
        totals[part] = (sums @ block.T).T
    return totals


@dataclass(frozen=True, eq=False)
class UpdatedMatrix(Matrix):
    """The sum of a dense `base` and of `loadings @ series`, for a few series."""

    base: Matrix
    loadings: Floats
    series: Floats

    def __len__(self) -> int:
        return len(self.base)

    @property
    def n_rows(self) -> int:
        return self.base.n_rows

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        return _added(self.base.block(chosen, rows), self.loadings[chosen], self.series[:, rows])

    def combine(self, coefficients: Floats) -> Floats:
        mixes = np.atleast_2d(coefficients)
        total = _added(self.base.combine(mixes), mixes @ self.loadings, self.series)
        return total if coefficients.ndim > 1 else total[0]

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        added = take_rows(self.loadings, chosen) @ (self.series @ series.T)
        return self.base.dot(series, chosen) + added

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        weights = np.ones(self.n_rows)
        if first is not None:
            weights = first * (first if second is None else second)
        weighted = self.series * weights
        loadings = self.loadings[chosen]
        half = self.base.dot(weighted, chosen) + loadings @ (self.series @ weighted.T) / 2
        half = half @ loadings.T
        return self.base.gram(chosen, first, second) + half + half.T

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


def _added(total: Floats, loadings: Floats, series: Floats) -> Floats:
    """Add loadings @ series to a new (r, n) array, in place where its layout allows."""
    if not (total.size and len(series)):
        return total
    return blas.dgemm(1.0, series.T, loadings.T, 1.0, total.T, overwrite_c=True).T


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
