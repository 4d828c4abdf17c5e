"""Fixed effects, taken out by weighted demeaning and never built as columns.

With the rows' indicators D and weights W, a column v loses D'α, where DWD'α = DWv. The factor
with the most levels has a diagonal block there, and is solved for exactly. What is left for the
others is the Schur complement S = D₂WD₂' - C'(D₁WD₁')⁻¹C, with C = D₁WD₂'. It is decomposed when
it is small, and otherwise solved by conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import FitError
from pelcli.linalg.dense import blocks
from pelcli.linalg.matrix import indicators
from pelcli.progress import announce

_MOST_DECOMPOSED = 400
MOST_ITERATIONS = 20_000
# For columns with a mean square of one.
_TOLERANCE = 1e-12
_COLUMNS_AT_ONCE = 8
_STEP = "Absorbing fixed effects"


class FixedEffects:
    """`factors` number each row's level from zero. They are kept with the largest first."""

    def __init__(self, factors: Sequence[Indices], weights: Floats):
        self.factors = sorted(factors, key=lambda codes: -codes.max())
        self.weights = weights
        self.level_weights = [np.bincount(codes, weights) for codes in self.factors]
        self._ends = np.cumsum([len(each) for each in self.level_weights])

    def dummies(self, rows: Indices | None = None) -> sparse.csr_array:
        """Return D, sparse, for all rows or for some that hold every level."""
        factors = self.factors if rows is None else [codes[rows] for codes in self.factors]
        return sparse.vstack([indicators(codes) for codes in factors], format="csr")

    def demean(self, columns: Floats) -> None:
        """Take the effects out of the caller's own (k, n) array, which should be standardized."""
        for part in blocks(len(columns), len(self.weights), at_least=_COLUMNS_AT_ONCE):
            announce(_STEP, part.start, len(columns))
            weighted = (column * self.weights for column in columns[part])
            sums = [
                np.concatenate([np.bincount(codes, each) for codes in self.factors])
                for each in weighted
            ]
            # Each column's effects are read in no order, so they must lie together in the cache.
            solved = np.ascontiguousarray(self._solve(np.array(sums).T).T)
            for column, effects in zip(columns[part], solved, strict=True):
                for codes, each in zip(
                    self.factors, np.split(effects, self._ends[:-1]), strict=True
                ):
                    column -= each[codes]

    def of_sparse(self, columns: sparse.csr_array) -> Any:
        """Return α for each of some sparse (k, n) columns. With one factor, it is sparse too."""
        sums = columns @ sparse.diags_array(self.weights) @ self.dummies().T
        if len(self.factors) == 1:
            effects = (sums @ sparse.diags_array(1 / self.level_weights[0])).tocsr()
            return effects if 10 * effects.nnz < np.prod(effects.shape) else effects.toarray()
        effects = np.empty(sums.shape)
        for part in blocks(len(effects), sums.shape[1], at_least=8 * _COLUMNS_AT_ONCE):
            announce(_STEP, part.start, len(effects))
            effects[part] = self._solve(sums[part].toarray().T).T
        return effects

    @cached_property
    def rank(self) -> int:
        """Count the independent effects.

        Past 400 further levels, each factor loses one for each group of levels that shares no
        row with the rest of an earlier factor's. With three factors or more, that can overcount.
        """
        if self._root is not None:
            return int(self._ends[0]) + len(self._root)
        rank = int(self._ends[-1])
        for position, codes in enumerate(self.factors[1:], 1):
            rank -= max(_n_unlinked_groups(other, codes) for other in self.factors[:position])
        return rank

    def further_basis(self, most_numbers: int) -> Floats | None:
        """Return an orthonormal (k, n) basis of what the later factors add, if it is that small."""
        if self._root is None or len(self._root) * len(self.weights) > most_numbers:
            return None
        if not len(self._root):
            return np.zeros((0, len(self.weights)))
        means = (self._links @ self._root.T).T / self.level_weights[0]
        return self._root @ self._later - means[:, self.factors[0]]

    def _solve(self, sums: Floats) -> Floats:
        """Return a solution α of DWD'α = sums, a column for each."""
        first = self.level_weights[0][:, None]
        means = sums[: len(first)] / first
        if len(self.factors) == 1:
            return means
        right = sums[len(first) :] - self._links.T @ means
        later = self._iterate(right) if self._root is None else self._root.T @ (self._root @ right)
        return np.vstack([means - self._links @ later / first, later])

    @cached_property
    def _later(self) -> sparse.csr_array:
        return sparse.vstack([indicators(codes) for codes in self.factors[1:]], format="csr")

    @cached_property
    def _links(self) -> sparse.csr_array:
        return indicators(self.factors[0], self.weights) @ self._later.T

    @cached_property
    def _own_products(self) -> sparse.csr_array:
        return self._later @ sparse.diags_array(self.weights) @ self._later.T

    @cached_property
    def _root(self) -> Floats | None:
        """Return T, with T'T a generalized inverse of S, or None if S is too large."""
        if len(self.factors) == 1:
            return np.zeros((0, 0))
        if self._ends[-1] - self._ends[0] > _MOST_DECOMPOSED:
            return None
        shared = self._links.T @ sparse.diags_array(1 / self.level_weights[0]) @ self._links
        unit = np.concatenate(self.level_weights[1:]) ** -0.5
        values, vectors = np.linalg.eigh(
            (self._own_products - shared).toarray() * np.outer(unit, unit)
        )
        kept = values > 1e-11
        return (vectors[:, kept] / np.sqrt(values[kept])).T * unit

    def _iterate(self, right: Floats) -> Floats:
        """Solve Sα = right by conjugate gradients, preconditioned by the levels' weights."""
        first = self.level_weights[0][:, None]
        later = np.concatenate(self.level_weights[1:])[:, None]
        back = self._links.T
        target = _TOLERANCE**2 * self.weights.sum()
        solution = np.zeros_like(right)
        residual = right.copy()
        direction = right / later
        size = (residual * direction).sum(axis=0)
        for _ in range(MOST_ITERATIONS):
            if not (active := size > target).any():
                return solution
            change = self._own_products @ direction - back @ (self._links @ direction / first)
            step = active * size / np.where(active, (direction * change).sum(axis=0), 1)
            solution += step * direction
            residual -= step * change
            previous = size
            size = (residual**2 / later).sum(axis=0)
            direction = residual / later + active * size / np.where(active, previous, 1) * direction
        raise FitError(
            f"Demeaning did not converge in {MOST_ITERATIONS:,} iterations: the fixed effects are "
            "linked by too few rows. Absorb fewer of them, or coarser ones.",
            ("model", "absorb"),
        )


def _n_unlinked_groups(first: Indices, second: Indices) -> int:
    """Count the groups of two factors' levels that share no row with one another."""
    from scipy.sparse.csgraph import connected_components

    later = second + first.max() + 1
    graph = sparse.coo_array((np.ones(len(first)), (first, later)), (later.max() + 1,) * 2)
    return connected_components(graph, directed=False)[0]


def singletons(factors: Sequence[Indices]) -> Mask:
    """Mark the rows that are alone at some level, or become so once those are left out."""
    alone = np.zeros(len(factors[0]), dtype=bool)
    left = np.arange(len(factors[0]))
    while len(left):
        found = np.any([np.bincount(codes)[codes] == 1 for codes in factors], axis=0)
        if not found.any():
            break
        alone[left[found]] = True
        left = left[~found]
        factors = [codes[~found] for codes in factors]
    return alone


@dataclass(frozen=True)
class Span:
    """Fixed effects, and a (q, n) basis that is orthonormal under the weights and free of them."""

    effects: FixedEffects | None
    basis: Floats
    weights: Floats

    @property
    def rank(self) -> int:
        return len(self.basis) + (self.effects.rank if self.effects else 0)

    def remove(self, columns: Floats) -> None:
        """Leave the residuals in the caller's own (k, n) array."""
        if self.effects:
            self.effects.demean(columns)
        if len(self.basis):
            slopes = columns @ (self.basis * self.weights).T
            for rows in blocks(len(self.weights), len(columns)):
                columns[:, rows] -= slopes @ self.basis[:, rows]
