"""How much each observation pulls its own fitted values: the hat matrix H, by blocks.

Rows are scaled by their root weights. H projects on the levels of one factor and on an
orthonormal basis; `diffuse` is further leverage, row by row, that is only approximated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, Mask, blocks
from pelcli.design.effects import FixedEffects
from pelcli.design.matrix import Matrix, crossed

# An observation with more leverage than this has no residual in that direction.
WHOLLY = 1 - 1e-9
# Past these sizes, fixed effects' leverage is approximated: numbers held, and operations.
_MOST_NUMBERS = 2_000_000
_MOST_WORK = 2e9
_SMALL_CLUSTER = 24


def nested(codes: Indices, groups: Indices | None) -> Mask:
    """Mark the levels of a factor that lie within one group, or with no groups, on one row."""
    return np.bincount(codes if groups is None else codes[crossed([codes, groups])[1]]) == 1


@dataclass(frozen=True, eq=False)
class Leverage:
    """`basis` is (q, n), and `shares` holds the roots of each row's share of its level's weight."""

    root_weights: Floats
    groups: Indices | None
    basis: Floats
    levels: Indices
    shares: Floats
    diffuse: Floats | None

    @classmethod
    def of(
        cls, effects: FixedEffects | None, basis: Floats, weights: Floats, groups: Indices | None
    ) -> "Leverage":
        """`basis` is orthonormal under the weights, and orthogonal to the effects.

        A factor's levels within one cluster leave the other columns' blocks of H as they are,
        so they are passed over.
        """
        root, levels = np.sqrt(weights), np.zeros(len(weights), dtype=np.intp)
        if effects is None:
            return cls(root, groups, basis * root, levels, np.zeros(len(root)), None)
        own = [
            weights / total[codes] * (1 if groups is None else ~nested(codes, groups)[codes])
            for codes, total in zip(effects.factors, effects.level_weights, strict=True)
        ]
        levels, diffuse = effects.factors[0], None
        if (further := effects.further_basis(_MOST_NUMBERS)) is None:
            # A later factor adds about its own share of what the first leaves.
            added = (1 - weights / effects.level_weights[0][levels]) * np.sum(own[1:], axis=0)
            wanted = effects.rank - len(effects.level_weights[0])
            total = sum(len(each) for each in effects.level_weights[1:])
            if groups is None:
                diffuse = added * wanted / max(added.sum(), 1)
            else:
                diffuse = np.sum(own[1:], axis=0) * wanted / total
        else:
            basis = np.vstack([further, basis])
        if groups is not None and _work(levels, groups, own[0] > 0) > _MOST_WORK:
            diffuse, own[0] = own[0] + (0 if diffuse is None else diffuse), 0 * own[0]
        return cls(root, groups, basis * root, levels, np.sqrt(own[0]), diffuse)

    @cached_property
    def by_row(self) -> Floats:
        """Return the exact part of H's diagonal."""
        return self.shares**2 + np.einsum("ij,ij->j", self.basis, self.basis)

    @cached_property
    def directions(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the eigenvectors of every cluster's block of H, as rows, and their eigenvalues."""
        found = list(self._eigenvectors())
        rows, vectors, values = (
            np.concatenate([each[at].ravel() for each in found]) for at in range(3)
        )
        lengths = np.concatenate([np.full(len(each[2]), each[0].shape[1]) for each in found])
        pointers = np.r_[0, np.cumsum(lengths)]
        return sparse.csr_array((vectors, rows, pointers), (len(values), len(self.levels))), values

    def _eigenvectors(self) -> Iterator[tuple[Indices, Floats, Floats]]:
        assert self.groups is not None
        order, sizes = np.argsort(self.groups, kind="stable"), np.bincount(self.groups)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes).tolist():
            members = order[starts[sizes == size, None] + np.arange(size)]
            small = size <= max(_SMALL_CLUSTER, len(self.basis))
            if small or not self.shares[members].any():
                parts = list(blocks(len(members), size * (size + len(self.basis)), at_least=1))
            else:
                parts = [slice(at, at + 1) for at in range(len(members))]
            for rows in (members[part] for part in parts):
                values, vectors = self._by_rows(rows) if small else self._by_columns(rows)
                kept = values > 1e-12
                yield rows[kept.nonzero()[0]], vectors[kept], values[kept]

    def _by_rows(self, rows: Indices) -> tuple[Floats, Floats]:
        """Decompose the blocks themselves, for (clusters, size) rows."""
        basis, shares, levels = self.basis.T[rows], self.shares[rows], self.levels[rows]
        hat = basis @ basis.mT
        hat += shares[:, :, None] * shares[:, None] * (levels[:, :, None] == levels[:, None])
        values, vectors = np.linalg.eigh(hat)
        return values, vectors.mT

    def _by_columns(self, rows: Indices) -> tuple[Floats, Floats]:
        """Decompose through the few columns that reach large clusters."""
        basis, shares = self.basis.T[rows], self.shares[rows]
        if shares.any():
            reaching = np.unique(self.levels[rows][shares > 0])
            own = shares[:, :, None] * (self.levels[rows][:, :, None] == reaching)
            basis = np.concatenate([basis, own], axis=2)
        values, vectors = np.linalg.eigh(basis.mT @ basis)
        return values, (basis @ vectors).mT / np.sqrt(np.maximum(values, 1e-300))[:, :, None]

    def unseen_share(self, columns: Matrix) -> Floats:
        """Return the share of each column's sum of squares that no residual can reflect."""
        weights = self.root_weights**2
        if self.groups is None:
            unseen = columns.squares(weights * (self.by_row > WHOLLY))
        else:
            directions, values = self.directions
            whole = np.flatnonzero(values > WHOLLY)
            if not len(whole):
                return np.zeros(len(columns))
            unseen = columns.summed(directions[whole], self.root_weights).squares()
        return unseen / np.maximum(columns.squares(weights), 1e-300)


def _work(levels: Indices, groups: Indices, counted: Mask) -> float:
    """Return the operations that it takes to decompose every cluster's block."""
    examples = crossed([levels, groups])[1]
    reaching = np.bincount(groups[examples], counted[examples])
    return float(np.bincount(groups) @ reaching**2)
