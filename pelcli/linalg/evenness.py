"""How many rows, or groups of rows, carry each column."""

from typing import Any

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats
from pelcli.linalg.dense import blocks
from pelcli.linalg.factored import FactoredMatrix
from pelcli.linalg.matrix import Matrix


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
        own = columns.parts[0].squares_by_pattern
        # Rows of one pattern have the same squares, so their weights are added up first.
        first = own @ columns.by_pattern(weights)
        if groups is None:
            second = own.power(2) @ columns.by_pattern(stretch * weights**2)
        else:
            second = (own @ columns.sums_by_pattern(groups, weights).T).power(2) @ stretch
    dense = np.flatnonzero(first == 0)
    if groups is None:
        if len(dense):
            first[dense], second[dense] = columns.take(dense).powers(weights, stretch * weights**2)
    else:
        for part in blocks(len(dense), len(weights), at_least=1):
            squares = groups @ (np.square(columns.block(dense[part])) * weights).T
            first[dense[part]] = squares.sum(axis=0)
            second[dense[part]] = stretch @ squares**2
    return even_count(first, second)


def sizes_and_evenness(columns: Matrix, weights: Floats) -> tuple[Floats, Floats]:
    """Return each column's weighted sum of squares too, from the same pass if it is dense."""
    if not columns.is_dense:
        return columns.squares(weights), evenness(columns, weights)
    sizes, fourths = columns.powers(weights, weights**2)
    return sizes, even_count(sizes, fourths)


def even_count(total: Any, of_squares: Any) -> Any:
    """Return the number of equal shares that would have this total and this sum of squares."""
    return total**2 / np.maximum(of_squares, 1e-300)
