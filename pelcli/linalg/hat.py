"""How much of each observation's error its own fit absorbs: the hat matrix, by blocks.

For a basis Q (n, q) that is orthonormal under weights W, residuals are M e with M = I - QQ'W.
Errors of equal variance then leave residuals with the covariance MM' = I - K. Without weights, K
is the hat matrix QQ'. In general,

    K = (QR' + RQ')/2,   R = 2WQ - Q (Q'W²Q).

Q holds a dense basis and the levels of one factor. Only K's diagonal blocks are ever formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, Mask
from pelcli.linalg.dense import blocks
from pelcli.linalg.effects import FixedEffects
from pelcli.linalg.matrix import Matrix, crossed

# An observation with more leverage than this has no residual in that direction.
WHOLLY = 1 - 1e-9
# Past these sizes, fixed effects' leverage is approximated: numbers held, and operations.
_MOST_NUMBERS = 2_000_000
_MOST_WORK = 2e9
# Groups whose sizes are within this factor are decomposed together.
_LIKE_SIZE = 1.25


def nested(codes: Indices, groups: Indices | None) -> Mask:
    """Mark the levels of a factor that lie within one group, or with no groups, on one row."""
    return np.bincount(codes if groups is None else codes[crossed([codes, groups])[1]]) == 1


@dataclass(frozen=True, eq=False)
class Factor:
    """Q or R: a `dense` (q, n) part, and each row's entry in the column of its level."""

    dense: Floats
    at_level: Floats


@dataclass(frozen=True, eq=False)
class Hat:
    """`diffuse` is further leverage, row by row, that is only approximated."""

    weights: Floats
    groups: Indices | None
    levels: Indices
    left: Factor
    right: Factor
    has_levels: bool
    diffuse: Floats | None = None

    @classmethod
    def of(
        cls, effects: FixedEffects | None, basis: Floats, weights: Floats, groups: Indices | None
    ) -> "Hat":
        """`basis` (q, n) is orthonormal under the weights, and orthogonal to the effects."""
        n_rows = len(weights)
        levels = np.zeros(n_rows, dtype=np.intp)
        exact = np.zeros(n_rows, dtype=bool)
        diffuse = None
        if effects and effects.rank == 1:
            basis = np.vstack([np.full(n_rows, weights.sum() ** -0.5), basis])
        elif effects:
            levels = effects.factors[0]
            exact, diffuse = _first_factor(levels, weights, groups)
            if (further := effects.further_basis(_MOST_NUMBERS)) is not None:
                basis = np.vstack([further, basis])
            else:
                later = _later_factors(effects, groups)
                diffuse = later if diffuse is None else diffuse + later

        has_levels = bool(effects and exact.any())
        level_weights = np.bincount(levels, weights) if has_levels else np.ones(0)
        nothing = np.zeros(n_rows)
        left = Factor(basis, exact / np.sqrt(level_weights)[levels] if has_levels else nothing)
        if (weights == 1).all():
            return cls(weights, groups, levels, left, left, has_levels, diffuse)
        weighted = basis * weights
        dense = 2 * weighted - (weighted @ weighted.T) @ basis
        at_level = nothing
        if has_levels:
            for row, each in zip(dense, weighted, strict=True):
                row -= 2 * exact * (np.bincount(levels, each * weights) / level_weights)[levels]
            at_level = exact * _of_level(levels, weights) * np.sqrt(level_weights)[levels]
        return cls(weights, groups, levels, left, Factor(dense, at_level), has_levels, diffuse)

    @property
    def n_rows(self) -> int:
        return len(self.weights)

    @property
    def is_plain(self) -> bool:
        """Say whether each row stands alone, with a weight of one and only the dense basis."""
        is_dense = not self.has_levels and self.diffuse is None
        return is_dense and self.groups is None and self.left is self.right

    @cached_property
    def diagonal(self) -> Floats:
        """Return the exact part of K's diagonal."""
        dense = np.einsum("ij,ij->j", self.left.dense, self.right.dense)
        return dense + self.left.at_level * self.right.at_level if self.has_levels else dense

    @cached_property
    def directions(self) -> tuple[sparse.csr_array, Floats]:
        """Return the eigenvectors of every group's block of K, as rows, and their eigenvalues."""
        rows, vectors, values = zip(*self._eigenvectors(), strict=True)
        lengths = np.concatenate([np.full(*each.shape) for each in rows])
        entries = (
            np.concatenate(vectors, axis=None),
            np.concatenate(rows, axis=None),
            np.r_[0, np.cumsum(lengths)],
        )
        return sparse.csr_array(entries, (len(lengths), len(self.levels))), np.concatenate(values)

    def _eigenvectors(self) -> Iterator[tuple[Indices, Floats, Floats]]:
        """Yield rows, eigenvectors and eigenvalues, for many groups of like size at a time.

        The smaller ones are padded with their last row, which then counts for nothing.
        """
        assert self.groups is not None
        order = np.argsort(self.groups, kind="stable")
        sizes = np.bincount(self.groups)
        starts = np.cumsum(sizes) - sizes
        slots = _slots(self.levels, self.groups, self.left.at_level > 0)
        classes = np.floor(np.log(sizes) / np.log(_LIKE_SIZE))
        for alike in (np.flatnonzero(classes == each) for each in np.unique(classes)):
            places = np.arange(sizes[alike].max())
            is_own = places < sizes[alike, None]
            members = order[starts[alike, None] + np.minimum(places, sizes[alike, None] - 1)]
            width = len(self.left.dense) + slots[members].max() + 2
            for part in blocks(len(members), 2 * len(places) * width, at_least=1):
                rows = members[part]
                values, vectors = self._decompose(rows, slots[rows], is_own[part, :, None])
                nonzero = np.abs(values) > 1e-12
                yield rows[nonzero.nonzero()[0]], vectors[nonzero], values[nonzero]

    def _decompose(self, rows: Indices, slots: Indices, is_own: Mask) -> tuple[Floats, Floats]:
        """Decompose the blocks of (groups, size) rows; a large one, within its factors' span."""
        in_slot = slots[:, :, None] == np.arange(slots.max() + 1)
        factors = [
            np.concatenate([each.dense.T[rows], each.at_level[rows][:, :, None] * in_slot], axis=2)
            for each in dict.fromkeys([self.left, self.right])
        ]
        factors = [each * is_own for each in factors]
        both = np.concatenate(factors, axis=2)
        span = None
        if both.shape[2] < rows.shape[1]:
            span, triangle = np.linalg.qr(both)
            factors = np.split(triangle, len(factors), axis=2)
        half = factors[0] @ factors[-1].mT / 2
        values, vectors = np.linalg.eigh(half + half.mT)
        return values, ((vectors if span is None else span @ vectors) * is_own).mT

    @cached_property
    def hides_some(self) -> bool:
        """Say whether some observation has no residual in some direction."""
        values = self.diagonal if self.groups is None else self.directions[1]
        return bool(np.count_nonzero(values > WHOLLY))

    def unseen_share(self, columns: Matrix) -> Floats:
        """Return the share of Σ w²z², each column's variance, that no residual reflects."""
        if not self.hides_some:
            return np.zeros(len(columns))
        if self.groups is None:
            unseen = columns.squares(self.weights**2 * (self.diagonal > WHOLLY))
        else:
            directions, values = self.directions
            whole = directions[np.flatnonzero(values > WHOLLY)]
            # Each such direction is W times a fitted column that lies within one group.
            lengths = whole.power(2) @ (1 / self.weights)
            unseen = columns.summed(whole, np.ones(len(self.levels))).squares(1 / lengths**2)
        return unseen / np.maximum(columns.squares(self.weights**2), 1e-300)


def _of_level(levels: Indices, weights: Floats) -> Floats:
    """Return K's diagonal for one factor by itself."""
    totals = np.bincount(levels, weights)[levels]
    return (2 * weights - np.bincount(levels, weights**2)[levels] / totals) / totals


def _crossing(levels: Indices, groups: Indices | None) -> Mask:
    """Mark the rows whose level is not within one group."""
    return np.ones(len(levels), dtype=bool) if groups is None else ~nested(levels, groups)[levels]


def _first_factor(
    levels: Indices, weights: Floats, groups: Indices | None
) -> tuple[Mask, Floats | None]:
    """Mark the rows whose level is treated exactly, and return the diffuse leverage of the rest.

    A factor nested in the groups hides nothing of their totals, and is passed over. Without
    weights, so is any one level within a group, which leaves the other columns' blocks as they are.
    """
    crossing = _crossing(levels, groups)
    if groups is None or not crossing.any():
        return crossing, None
    exact = crossing if np.all(weights == 1) else np.ones_like(crossing)
    examples = crossed([levels, groups])[1]
    n_levels = np.bincount(groups[examples], exact[examples])
    if np.bincount(groups) @ n_levels**2 <= _MOST_WORK:
        return exact, None
    return np.zeros_like(crossing), crossing * _of_level(levels, weights)


def _later_factors(effects: FixedEffects, groups: Indices | None) -> Floats:
    """Give each row about its own share of what the later factors add to the first's rank."""
    weights = effects.weights
    first, *later = effects.factors
    added_rank = effects.rank - len(effects.level_weights[0])
    own = np.sum([_crossing(codes, groups) * _of_level(codes, weights) for codes in later], axis=0)
    if groups is not None:
        return own * added_rank / sum(codes.max() + 1 for codes in later)
    left = 1 - weights / effects.level_weights[0][first]
    shares = np.sum([weights / np.bincount(codes, weights)[codes] for codes in later], axis=0)
    return left * own * added_rank / max(float(left @ shares), 1.0)


def _slots(levels: Indices, groups: Indices, counted: Mask) -> Indices:
    """Number the levels within each group from zero; -1 for the rows that are not counted."""
    slots = np.full(len(levels), -1)
    if counted.any():
        pairs, examples = crossed([groups[counted], levels[counted]])
        owners = groups[counted][examples]
        slots[counted] = pairs - np.searchsorted(owners, owners)[pairs]
    return slots
