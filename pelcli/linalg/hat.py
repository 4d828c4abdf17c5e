"""How much each observation pulls its own fitted values: the hat matrix H, by blocks.

Rows are scaled by their root weights. H projects on the levels of one factor and on an
orthonormal basis; `diffuse` is further leverage, row by row, that is only approximated.

Residuals are too small by their leverage. `adjusted` multiplies each observation's by
(I - H_gg)^(-1/2), with a pseudo-inverse: HC2 for rows, and CR2 for clusters. `degrees` gives the
degrees of freedom that go with it (Bell and McCaffrey 2002).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, Mask
from pelcli.linalg.dense import blocks
from pelcli.linalg.effects import FixedEffects
from pelcli.linalg.matrix import DenseMatrix, FactoredMatrix, Matrix, crossed, indicators

# An observation with more leverage than this has no residual in that direction.
WHOLLY = 1 - 1e-9
# Past these sizes, fixed effects' leverage is approximated: numbers held, and operations.
_MOST_NUMBERS = 2_000_000
_MOST_WORK = 2e9
_SMALL_CLUSTER = 24
# In very unequal clusters, none of the way covers 0.92, and all of it 0.98.
_TOWARDS_CORRELATED = 1 / 3
# Degrees of freedom are exact up to this many rows, and this many operations.
_EXACT_ROWS, _EXACT_WORK = 50_000, 5e8
# One observation carries an estimate with this share of its weight, or with this share unseen.
_CARRYING, _UNSEEN = 0.95, 0.25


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
        if len(effects.factors) == 1 and len(effects.level_weights[0]) == 1:
            constant = np.full((1, len(root)), weights.sum() ** -0.5)
            return cls.of(None, np.vstack([constant, basis]), weights, groups)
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

    @cached_property
    def _row_stretch(self) -> Floats:
        """Return the diagonal part of the adjustment."""
        exact = self.by_row if self.groups is None else np.zeros(len(self.levels))
        if self.diffuse is None:
            return _inverse_root(exact)
        return _inverse_root(np.maximum(np.minimum(exact + self.diffuse, 0.9), exact))

    @cached_property
    def _membership(self) -> sparse.csr_array:
        return indicators(np.arange(len(self.levels)) if self.groups is None else self.groups)

    def _totals(self, series: Floats) -> Floats:
        return series if self.groups is None else (self._membership @ series.T).T

    def adjusted(self, series: Floats) -> Floats:
        """Adjust residuals, (n) or (m, n), that are not yet scaled by their root weights."""
        if self.groups is not None:
            (directions, values), scaled = self.directions, series * self.root_weights
            along = (directions @ scaled.T).T * (_inverse_root(values) - 1)
            series = (scaled + (directions.T @ along.T).T) / self.root_weights
        return series * self._row_stretch

    def is_affordable(self, count: int) -> bool:
        """Say whether this many effective instruments can have exact degrees of freedom."""
        n_rows = len(self.levels)
        work = count * n_rows * (len(self.basis) + 2) ** 2
        return self.diffuse is None and n_rows <= _EXACT_ROWS and work <= _EXACT_WORK

    def degrees(self, instruments: Floats, residual: Floats | None = None) -> Floats:
        """Return each (m, n) instrument's degrees of freedom; 0 if one observation carries it.

        With u = the adjusted instrument, and U (n, G) its part in each observation, they are
        tr(M)² / tr(M²) for M = U'(I - H)U. Approximated, M's off-diagonal is taken to be what it
        would be if the observations were alike.

        That takes the errors as independent. Given the `residual`, they move part of the way to
        what its correlation within clusters would leave (Imbens and Kolesár 2016).
        """
        scaled = instruments * self.root_weights
        stretched = self.adjusted(instruments) * self.root_weights
        plain, sizes = self._totals(scaled**2), self._totals(stretched**2)
        total = np.maximum(plain.sum(axis=1), 1e-300)
        if self.is_affordable(len(instruments)):
            found = np.array(
                [self._exact_degrees(*each) for each in zip(stretched, sizes, strict=True)]
            )
        else:
            found = total**2 / np.maximum(np.einsum("ij,ij->i", plain, sizes), 1e-300)
        if residual is not None and (correlation := self._correlation(residual)) > 0:
            mixed = (1 - correlation) * plain + correlation * self._totals(scaled) ** 2
            found *= np.minimum(_evenness(mixed) / _evenness(plain), 1.0) ** _TOWARDS_CORRELATED
        carried = plain.max(axis=1) > _CARRYING * total
        carried |= self.unseen_share(DenseMatrix(instruments)) > _UNSEEN
        return np.where(carried, 0.0, np.clip(found, 1.0, max(plain.shape[1] - 1, 1)))

    def _correlation(self, residual: Floats) -> float:
        if self.groups is None:
            return 0.0
        sizes, squares = np.bincount(self.groups), residual @ residual
        products = (self._totals(residual) ** 2).sum() - squares
        return min(float(products / max(sizes @ (sizes - 1), 1) * len(residual) / squares), 1.0)

    def _exact_degrees(self, stretched: Floats, sizes: Floats) -> float:
        fitted = self._totals(self.basis * stretched)
        explained = np.einsum("ij,ij->j", fitted, fitted)
        products = ((fitted @ fitted.T) ** 2).sum()
        if self._has_levels:
            by_level = indicators(self.levels, self.shares * stretched) @ self._membership.T
            explained = explained + by_level.power(2).sum(axis=0)
            products += 2 * ((by_level @ fitted.T) ** 2).sum()
            few_levels = by_level.shape[0] < by_level.shape[1]
            products += (
                (by_level @ by_level.T if few_levels else by_level.T @ by_level).data ** 2
            ).sum()
        square = sizes @ (sizes - 2 * explained) + products
        return float((sizes - explained).sum() ** 2 / max(square, 1e-300))

    @cached_property
    def _has_levels(self) -> bool:
        return bool(self.shares.any())

    def rough_degrees(self, columns: Matrix) -> Floats:
        """Approximate the degrees of freedom of many columns, as (Σ s)² / Σ s²/(1 - h).

        s is an observation's sum of squares, and h its mean leverage. A dummy is taken as it was
        before the controls were projected out of it.
        """
        weights, ones = self.root_weights**2, np.ones(len(self.levels))
        stretch = _inverse_root(self._totals(self.by_row) / self._totals(ones)) ** 2
        first, second = np.zeros((2, len(columns)))
        if isinstance(columns, FactoredMatrix):
            own = columns.parts[0].loadings.power(2) @ columns.parts[0].basis.power(2)
            if columns.pattern is not None:
                own = own @ indicators(columns.pattern)
            own = own @ sparse.diags_array(weights) @ self._membership.T
            first, second = own.sum(axis=1), own.power(2) @ stretch
        dense = np.flatnonzero(first == 0)
        for part in blocks(len(dense), len(weights), at_least=1):
            squares = self._totals(np.square(columns.block(dense[part])) * weights)
            first[dense[part]], second[dense[part]] = squares.sum(axis=1), squares**2 @ stretch
        return np.clip(first**2 / np.maximum(second, 1e-300), 1.0, max(len(stretch) - 1, 1))

    def unseen_share(self, columns: Matrix) -> Floats:
        """Return the share of each column's sum of squares that no residual can reflect."""
        weights = self.root_weights**2
        if self.groups is None:
            if not (alone := self.by_row > WHOLLY).any():
                return np.zeros(len(columns))
            unseen = columns.squares(weights * alone)
        else:
            directions, values = self.directions
            whole = np.flatnonzero(values > WHOLLY)
            if not len(whole):
                return np.zeros(len(columns))
            unseen = columns.summed(directions[whole], self.root_weights).squares()
        return unseen / np.maximum(columns.squares(weights), 1e-300)


def _evenness(shares: Floats) -> Floats:
    """Return the number of equal shares that would be as concentrated as each row of these."""
    return np.maximum(shares.sum(axis=1) ** 2, 1e-300) / np.maximum((shares**2).sum(axis=1), 1e-300)


def _inverse_root(leverage: Floats) -> Floats:
    return (leverage <= WHOLLY) / np.sqrt(np.maximum(1 - leverage, 1e-12))


def _work(levels: Indices, groups: Indices, counted: Mask) -> float:
    """Return the operations that it takes to decompose every cluster's block."""
    examples = crossed([levels, groups])[1]
    reaching = np.bincount(groups[examples], counted[examples])
    return float(np.bincount(groups) @ reaching**2)
