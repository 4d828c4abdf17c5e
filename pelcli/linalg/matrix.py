"""Columns of data, and the products with them that every later step needs.

A matrix has r columns of data over n rows. As an array it is (r, n): one column of data a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import EVERY, as_run, blocks, combine_rows, row_blocks, take_rows

# With this many rows, a copy of the columns costs more than a product with them.
_TALL = 20_000
# Up to this many numbers, a copy costs less than keeping track of an update.
_TINY = 100_000


class Matrix(ABC):
    """No method changes the matrix. `chosen` picks columns, and None is all of them."""

    is_dense: ClassVar[bool] = True
    lends_memory: ClassVar[bool] = False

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

    def tile(self, part: slice, rows: slice) -> Floats:
        """Return a run of columns over some rows: a new array, unless it `lends_memory`."""
        return self.block(self.every[part], rows)

    def squared_tiles(self) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield the squares of the whole matrix, as new arrays that fit in the cache."""
        if len(self) > self.n_rows:
            cuts = ((part, EVERY) for part in blocks(len(self), self.n_rows))
        else:
            cuts = ((EVERY, rows) for rows in blocks(self.n_rows, len(self)))
        for part, rows in cuts:
            tile = self.tile(part, rows)
            yield part, rows, np.square(tile, out=None if self.lends_memory else tile)

    def squares(self, weights: Floats | None = None) -> Floats:
        """Return Σ weights_i z_ij² for each column j. Weights (n, k) give k sums for each."""
        weights = np.ones(self.n_rows) if weights is None else weights
        total = np.zeros((len(self), *weights.shape[1:]))
        for part, rows, squares in self.squared_tiles():
            total[part] += squares.dot(weights[rows])
        return total

    def powers(self, on_squares: Floats, on_fourths: Floats) -> tuple[Floats, Floats]:
        """Return each column's weighted sums of squares and of fourth powers, in one pass."""
        seconds = np.zeros((len(self), *on_squares.shape[1:]))
        fourths = np.zeros(len(self))
        for part, rows, squares in self.squared_tiles():
            seconds[part] += squares @ on_squares[rows]
            fourths[part] += np.square(squares, out=squares) @ on_fourths[rows]
        return seconds, fourths

    def row_squares(self, weights: Floats) -> Floats:
        """Return Σ weights_j z_ij² for each row i."""
        if not self.is_dense:
            return self.quadratic(sparse.diags_array(weights, format="csr"))
        total = np.zeros(self.n_rows)
        for part, rows, squares in self.squared_tiles():
            total[rows] += weights[part].dot(squares)
        return total

    def quadratic(self, inner: Floats) -> Floats:
        """Return z_i' inner z_i for each row i, for a symmetric (r, r) matrix."""
        parts = (self.tile(EVERY, rows) for rows in blocks(self.n_rows, len(self), 256))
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

    def lazily_plus(
        self, loadings: Floats, series: Floats, products: Floats | None = None
    ) -> "Matrix":
        """Return what `plus` does without a copy of the columns, for a few products with it.

        `products` are `dot(series)`, if that is known.
        """
        if not self.is_costly_to_copy:
            return self.plus(loadings, series)
        return UpdatedMatrix(self, loadings, series, products)

    @property
    def is_costly_to_copy(self) -> bool:
        return self.is_tall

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

    @property
    def every(self) -> Indices:
        return np.arange(len(self))


@dataclass(frozen=True, eq=False)
class DenseMatrix(Matrix):
    array: Floats
    lends_memory = True

    def __len__(self) -> int:
        return len(self.array)

    @property
    def n_rows(self) -> int:
        return self.array.shape[1]

    @property
    def is_tall(self) -> bool:
        return self.n_rows >= max(_TALL, len(self))

    @property
    def is_costly_to_copy(self) -> bool:
        return self.array.size > _TINY

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        return self.array[chosen, rows]

    def tile(self, part: slice, rows: slice) -> Floats:
        return self.array[part, rows]

    def combine(self, coefficients: Floats) -> Floats:
        return combine_rows(self.array, coefficients)

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        if self.array.size <= _TINY:
            return (self.array if chosen is None else self.array.take(chosen, 0)).dot(series.T)
        n_series = len(series) if series.ndim > 1 else 1
        # Several series go through tall columns soonest by tiles that stay in the cache.
        is_tiled = self.is_tall and n_series > 1
        if chosen is None and not is_tiled:
            return self.array @ series.T
        chosen = self.every if chosen is None else chosen
        first = chosen.min(initial=len(self))
        last = chosen.max(initial=-1)
        # Where most of a run of columns is wanted, a copy costs more than it saves.
        is_run = last - first < 2 * len(chosen)
        if is_run and not is_tiled:
            return (self.array[first : last + 1] @ series.T)[chosen - first]
        columns = slice(first, last + 1) if is_run else chosen
        total = 0.0
        for rows in blocks(self.n_rows, len(chosen) + n_series, at_least=256):
            total += self.array[columns, rows] @ series[..., rows].T
        return np.asarray(total)[chosen - first if is_run else EVERY]

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        if self.array.size <= _TINY:
            return _weighted_gram(self.array.take(chosen, 0), first, second)
        if self.is_tall and _is_plain(first, second) and 2 * len(chosen) > len(self):
            return self._plain_gram[np.ix_(chosen, chosen)]
        total = np.zeros((len(chosen), len(chosen)))
        for rows in row_blocks(self.n_rows, len(chosen)):
            weights = (None if each is None else each[rows] for each in (first, second))
            total += _weighted_gram(self.array[chosen, rows], *weights)
        return total

    @cached_property
    def _plain_gram(self) -> Floats:
        return self.array @ self.array.T

    def squares(self, weights: Floats | None = None) -> Floats:
        if weights is None:
            return np.einsum("ij,ij->i", self.array, self.array)
        return (
            np.square(self.array).dot(weights)
            if self.array.size <= _TINY
            else super().squares(weights)
        )

    def take(self, chosen: Indices) -> Matrix:
        if self.is_tall:
            return TakenMatrix(self, chosen)
        return DenseMatrix(take_rows(self.array, chosen))

    def mixed(self, loadings: Floats) -> Matrix:
        return DenseMatrix(loadings @ self.array)

    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> Matrix:
        total = loadings.dot(series)
        for target, source in zip(total, self.every if chosen is None else chosen, strict=True):
            target += self.array[source]
        return DenseMatrix(total)

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        return DenseMatrix(_summed(self, sums, times))


@dataclass(frozen=True, eq=False)
class TakenMatrix(Matrix):
    """Some columns of a tall matrix, which stay where they are."""

    whole: DenseMatrix
    positions: Indices
    lends_memory = True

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

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        return self.whole.block(self.positions[chosen], rows)

    def tile(self, part: slice, rows: slice) -> Floats:
        return self.whole.array[as_run(self.positions[part]), rows]

    def combine(self, coefficients: Floats) -> Floats:
        padded = np.zeros((*coefficients.shape[:-1], len(self.whole)))
        np.add.at(padded.T, self.positions, coefficients.T)
        return self.whole.combine(padded)

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        return self.whole.dot(series, self._at(chosen))

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        return self.whole.gram(self.positions[chosen], first, second)

    def take(self, chosen: Indices) -> Matrix:
        return self.whole.take(self.positions[chosen])

    def mixed(self, loadings: Floats) -> Matrix:
        return DenseMatrix(loadings @ take_rows(self.whole.array, self.positions))

    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> Matrix:
        return self.whole.plus(loadings, series, self._at(chosen))

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        return DenseMatrix(_summed(self, sums, times))


def _is_plain(first: Floats | None, second: Floats | None) -> bool:
    return second is None and (first is None or (first[0] == 1 and bool((first == 1).all())))


def _weighted_gram(columns: Floats, first: Floats | None, second: Floats | None) -> Floats:
    """Return the Gram matrix of a copy of some columns, which is overwritten."""
    if first is not None and second is not None:
        product = (columns * (first * second)) @ columns.T
        return (product + product.T) / 2
    if first is not None:
        columns *= first
    return columns @ columns.T


def _summed(matrix: Matrix, sums: sparse.csr_array, times: Floats) -> Floats:
    totals = np.empty((len(matrix), sums.shape[0]))
    for part in blocks(len(matrix), len(times), at_least=1):
        block = matrix.block(matrix.every[part])
        block *= times
        totals[part] = (sums @ block.T).T
    return totals


@dataclass(frozen=True, eq=False)
class UpdatedMatrix(Matrix):
    """The sum of a dense `base` and of `loadings @ series`, for a few series.

    `products` are the base's with those, if they are known.
    """

    base: Matrix
    loadings: Floats
    series: Floats
    products: Floats | None = None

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
        weighted = self.series
        if first is not None and not _is_plain(first, second):
            weighted = self.series * (first * (first if second is None else second))
        if weighted is self.series and self.products is not None:
            products = self.products[chosen]
        else:
            products = self.base.dot(weighted, chosen)
        loadings = self.loadings[chosen]
        half = products + loadings @ (self.series @ weighted.T) / 2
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
