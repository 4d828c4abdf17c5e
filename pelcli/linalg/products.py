"""Columns that are each the product of two series, and are never all written out."""

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import EVERY
from pelcli.linalg.matrix import DenseMatrix, Matrix


class ProductMatrix(Matrix):
    """Column j is `few`[`of_few`[j]] times `many`[`of_many`[j]]. Products loop over the few."""

    def __init__(self, few: Floats, of_few: Indices, many: Floats, of_many: Indices):
        if len(few) > len(many):
            few, of_few, many, of_many = many, of_many, few, of_few
        self._few = few
        self._of_few = of_few
        self._many = DenseMatrix(many)
        self._of_many = of_many

    def __len__(self) -> int:
        return len(self._of_few)

    @property
    def n_rows(self) -> int:
        return self._many.n_rows

    def block(self, chosen: Indices, rows: slice = EVERY) -> Floats:
        block = self._many.block(self._of_many[chosen], rows)
        block *= self._few[self._of_few[chosen] if len(self._few) > 1 else 0, rows]
        return block

    def _groups(self, chosen: Indices) -> list[tuple[Floats, Indices]]:
        """Return each of the few series that is in use, with its places among the chosen."""
        owners = self._of_few[chosen]
        return [(self._few[each], np.flatnonzero(owners == each)) for each in np.unique(owners)]

    def combine(self, coefficients: Floats) -> Floats:
        used = np.flatnonzero(np.atleast_2d(coefficients).any(axis=0))
        total = np.zeros((*coefficients.shape[:-1], self.n_rows))
        for factor, places in self._groups(used):
            placed = np.zeros((len(self._many), *coefficients.shape[:-1]))
            np.add.at(placed, self._of_many[used[places]], coefficients.T[used[places]])
            total += self._many.combine(placed.T) * factor
        return total

    def dot(self, series: Floats, chosen: Indices | None = None) -> Floats:
        chosen = self.every if chosen is None else chosen
        total = np.zeros((len(chosen), *series.shape[:-1]))
        for factor, places in self._groups(chosen):
            rows, repeats = np.unique(self._of_many[chosen[places]], return_inverse=True)
            total[places] = self._many.dot(series * factor, rows)[repeats]
        return total

    def _written(self, chosen: Indices | None = None) -> DenseMatrix:
        return DenseMatrix(self.block(self.every if chosen is None else chosen))

    def gram(
        self, chosen: Indices, first: Floats | None = None, second: Floats | None = None
    ) -> Floats:
        return self._written(chosen).gram(np.arange(len(chosen)), first, second)

    def take(self, chosen: Indices) -> Matrix:
        few, many = self._of_few[chosen], self._of_many[chosen]
        return ProductMatrix(self._few, few, self._many.array, many)

    def mixed(self, loadings: Floats) -> Matrix:
        return self._written().mixed(loadings)

    def plus(self, loadings: Floats, series: Floats, chosen: Indices | None = None) -> Matrix:
        written = self._written(chosen).array
        written += loadings @ series
        return DenseMatrix(written)

    def summed(self, sums: sparse.csr_array, times: Floats) -> Matrix:
        return self._written().summed(sums, times)
