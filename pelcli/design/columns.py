"""The columns of an IV model: centred or projected, scaled, and sparse where that pays."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.complete_sets import CompleteSet
from pelcli.design.controls import ProjectedControls
from pelcli.design.sample import Sample, Sampling
from pelcli.design.terms import KEYS, Column, Use, require_moderate, written_out
from pelcli.errors import SpecError
from pelcli.linalg.dense import blocks
from pelcli.linalg.effects import FixedEffects, Span
from pelcli.linalg.factored import FactoredMatrix, Part
from pelcli.linalg.independence import TOLERANCE
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.matrix import DenseMatrix, Matrix, crossed, indicators
from pelcli.reading.memory import require_memory

EXCLUDED = (Use.VALID, Use.ASSUMED, Use.UNCERTAIN)
# Dummy instruments stay sparse when there are this many, and written out they would be this large.
SPARSE_COLUMNS = 16
SPARSE_NUMBERS = 1_000_000


@dataclass(frozen=True)
class Design:
    """Columns in the order of `Use`: user's = centre + spread * value.

    If a span was `removed`, the user's column is its residual, and the centre is zero. `controls`
    are those in that span, and `absorbed` describes its fixed effects. `support` counts the
    observations in which each valid instrument leaves its usual value. With direct effects,
    `direct_slopes` (herd, p + 1) are the herd's coefficients for each regressor and for the
    outcome, in the user's units.
    """

    columns: list[Column]
    uses: Indices
    values: Matrix
    centre: Floats
    spread: Floats
    support: Indices
    sampling: Sampling
    removed: Span | None = None
    controls: ProjectedControls | None = None
    direct_slopes: Floats | None = None
    complete_sets: Sequence[CompleteSet] = ()
    absorbed: Sequence[Mapping[str, Any]] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def instruments(self) -> Matrix:
        """Return every exogenous column."""
        return self.values.take(np.flatnonzero(self.uses <= Use.UNCERTAIN))

    @property
    def instrument_names(self) -> list[str]:
        return [column.name for column in self.columns[: len(self.instruments)]]

    @property
    def n_absorbed(self) -> int:
        """Count the directions that were projected out."""
        return self.removed.rank if self.removed else 0

    @property
    def regressors(self) -> Indices:
        """Return the columns that have a coefficient, in the order of θ."""
        return self.where(Use.ENDOGENOUS, Use.CONTROL, Use.PENALIZED_CONTROL, Use.CONSTANT)

    def where(self, *uses: Use) -> Indices:
        """Return the positions of the columns with these uses, in the order given."""
        return np.concatenate([np.flatnonzero(self.uses == int(use)) for use in uses])

    def by_precedence(self, *uses: Use) -> Indices:
        ordered = sorted(self.where(*uses).tolist(), key=lambda at: self.columns[at].precedence)
        return np.array(ordered, dtype=np.intp)

    def names_at(self, positions: Indices) -> list[str]:
        return [self.columns[position].name for position in positions.tolist()]

    def system(self, parameters: Indices, further_controls: Indices | None = None) -> LinearSystem:
        """Return the regression on these entries of θ, which hold every endogenous one."""
        columns = self.regressors[parameters]
        endogenous = self.where(Use.ENDOGENOUS)
        if further_controls is not None:
            columns = np.append(columns, further_controls)
        return LinearSystem.of(
            self.values.block(np.append(endogenous, self.where(Use.OUTCOME))),
            self.values.block(columns[len(endogenous) :]),
            self.values.take(self.where(Use.VALID)),
            self.sampling.by_row,
        )

    @cached_property
    def unpenalized_system(self) -> LinearSystem:
        return self.system(np.flatnonzero(self.uses[self.regressors] != Use.PENALIZED_CONTROL))

    def noting(self, *notes: str) -> "Design":
        return replace(self, notes=(*self.notes, *notes))

    @cached_property
    def stand_ins(self) -> Indices:
        """Return the columns that `summarize_valid` made."""
        is_bare = [not each.term.factors for each in self.columns]
        return np.flatnonzero((self.uses != Use.CONSTANT) & is_bare)

    def adding(self, columns: list[Column], values: Floats, spread: Floats) -> "Design":
        """Return the design with more columns, which are standardized and centred."""
        uses = np.append(self.uses, [column.term.use for column in columns])
        order = np.argsort(uses, kind="stable")
        every = self.columns + columns
        old = order < len(self.uses)
        return replace(
            self,
            columns=[every[position] for position in order],
            uses=uses[order],
            values=self.values.rearranged(np.where(old, order, -1), values),
            centre=np.append(self.centre, 0 * spread)[order],
            spread=np.append(self.spread, spread)[order],
            support=np.append(self.support, [self.sampling.n_obs] * len(columns))[order],
        )

    def without(self, dropped: Indices) -> "Design":
        if not len(dropped):
            return self
        kept = np.setdiff1d(np.arange(len(self.uses)), dropped)
        return replace(
            self,
            columns=[self.columns[position] for position in kept],
            uses=self.uses[kept],
            values=self.values.take(kept),
            centre=self.centre[kept],
            spread=self.spread[kept],
            support=self.support[kept],
        )


def fill_design(columns: list[Column], sample: Sample, removed: Span | None) -> Design:
    """Standardize the columns, after taking the `removed` span out of them."""
    sampling = sample.sampling
    uses = np.array([column.term.use for column in columns], dtype=np.intp)
    centred = bool(removed.effects) if removed else Use.CONSTANT in uses
    thin = np.array([each.cells is not None and each.term.use in EXCLUDED for each in columns])
    thin &= [each.gaps is None for each in columns]
    count = int(thin.sum())
    if count < SPARSE_COLUMNS or count * sampling.n_rows < SPARSE_NUMBERS:
        thin[:] = False
    at_dense = np.flatnonzero(~thin)
    at_sparse = np.flatnonzero(thin)
    n_controls = int(((uses == Use.CONTROL) | (uses == Use.PENALIZED_CONTROL)).sum())
    require_memory(sampling.n_rows, len(at_dense), depth=sampling.n_rows + n_controls)

    dense = written_out([columns[at] for at in at_dense.tolist()], sample, centred)
    centre = np.zeros(len(uses))
    spread = np.ones(len(uses))
    support = np.zeros_like(uses)
    centre[at_dense] = dense.centre
    spread[at_dense] = dense.spread
    valid = np.flatnonzero(uses[at_dense] == Use.VALID)
    support[at_dense[valid]] = _support(dense.values, valid, sampling)
    if removed:
        removed.remove(dense.values)
        mean_squares = DenseMatrix(dense.values).squares(sampling.row_shares)
        factor, left = _rescaling(mean_squares * (mean_squares > dense.noise**2))
        dense.values[:] *= factor[:, None]
        spread[at_dense] *= left

    values: Matrix = DenseMatrix(dense.values)
    if len(at_sparse):
        dummies, centre[at_sparse], spread[at_sparse], support[at_sparse] = _sparse_columns(
            [columns[at] for at in at_sparse], sample, removed, centred
        )
        placing = sparse.eye_array(len(uses), format="csc")
        values = dummies.mixed(placing[:, at_sparse].tocsr()).plus(
            placing[:, at_dense].toarray(), dense.values
        )
    centre *= removed is None
    return Design(columns, uses, values, centre, spread, support, sampling, removed)


def _rescaling(mean_squares: Floats) -> tuple[Floats, Floats]:
    """Return what restores a mean square of one, or zeroes an explained column; and its undoing."""
    explained = mean_squares <= TOLERANCE
    left = np.sqrt(np.where(explained, 1.0, mean_squares))
    return ~explained / left, left


def _sparse_columns(
    columns: Sequence[Column], sample: Sample, removed: Span | None, centred: bool
) -> tuple[FactoredMatrix, Floats, Floats, Indices]:
    """Return dummies and their products standardized, with their centres, spreads and support."""
    sampling = sample.sampling
    weights = sample.sampling.by_row
    effects = removed.effects if removed else None
    if removed is None and centred:
        effects = FixedEffects([np.zeros(sampling.n_rows, dtype=np.intp)], weights)
    # The engine's Gram matrix takes up to a quarter of them, and several factors' effects are
    # dense.
    several = effects is not None and len(effects.factors) > 1
    depth = len(columns) // 4 + (effects.rank if effects and several else 0)
    require_memory(sampling.n_rows, len(columns), depth)

    raws = []
    factors = []
    for term, group in groupby(columns, key=lambda column: column.term):
        members = list(group)
        product = np.empty(sampling.n_rows)
        replace(members[0], cells=None).fill(product, sample.table)
        require_moderate(members, np.abs(product).max(keepdims=True))
        assert members[0].cells is not None
        raws.append(indicators(members[0].cells, product)[[each.cell for each in members]])
        factors.append(None if term.numeric else members[0].cells)
    raw = sparse.vstack(raws, format="csr")
    size = np.sqrt(raw.power(2) @ sampling.row_shares)
    size[size == 0] = 1.0
    unit = (sparse.diags_array(1 / size) @ raw).tocsr()

    pattern = examples = None
    if len(codes := [each for each in factors if each is not None]) == len(factors):
        pattern, examples = crossed(codes + (effects.factors if effects else []))
    identity = sparse.eye_array(len(columns), format="csr")
    parts = [Part(identity, unit if examples is None else unit[:, examples])]
    if effects:
        parts.append(Part(-effects.of_sparse(unit), effects.dummies(examples)))
    basis = removed.basis if removed else np.zeros((0, sampling.n_rows))
    matrix = FactoredMatrix(parts, pattern, -(unit @ (basis * weights).T), basis)

    factor, left = _rescaling(matrix.squares(sampling.row_shares))
    reached = abs(raw) @ sampling.membership.T
    reached.eliminate_zeros()
    centre = (raw @ sampling.row_shares) * centred
    support = np.diff(reached.indptr)
    return matrix.mixed(sparse.diags_array(factor, format="csr")), centre, size * left, support


def _support(values: Floats, chosen: Indices, sampling: Sampling) -> Indices:
    counts = np.zeros(len(chosen), dtype=np.intp)
    for part in blocks(len(chosen), sampling.n_rows, at_least=1):
        columns = values[chosen[part]]
        probes = np.sort(columns[:, :: max(sampling.n_rows // 101, 1)], axis=1)
        unusual = np.abs(columns - probes[:, probes.shape[1] // 2, None]) > 1e-9
        counts[part] = np.count_nonzero(sampling.totals(unusual.astype(float)), axis=1)
    return counts


def require_distinct_names(columns: list[Column]) -> None:
    counts = Counter(column.name for column in columns)
    for column in reversed(columns):
        if counts[column.name] > 1:
            remedy = (
                "Leave it out, or set model.intercept to false"
                if column.name == "const"
                else "Remove or rename one"
            )
            raise SpecError(
                f"two columns of the model would be named '{column.name}'. {remedy}.",
                (*KEYS[column.term.use], column.term.entry),
            )
