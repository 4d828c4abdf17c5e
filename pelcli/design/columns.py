"""The columns of an IV model, centred and scaled."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sampling
from pelcli.design.terms import KEYS, Column, Term, Use, term_columns
from pelcli.errors import DataError, SpecError
from pelcli.reading.memory import require_memory
from pelcli.reading.names import natural_order
from pelcli.reading.table import Table


@dataclass(frozen=True)
class Design:
    """Columns in the order of `Use`, one a row of `values`: user's = centre + spread * value.

    `n_absorbed` counts directions of the controls that were partialled out beforehand.
    """

    columns: list[Column]
    uses: Indices
    values: Floats
    centre: Floats
    spread: Floats
    sampling: Sampling
    n_absorbed: int = 0
    notes: tuple[str, ...] = ()

    @property
    def instruments(self) -> Floats:
        """Return every exogenous column, without a copy."""
        return self.values[: np.count_nonzero(self.uses <= Use.UNCERTAIN)]

    @property
    def instrument_names(self) -> list[str]:
        return [column.name for column in self.columns[: len(self.instruments)]]

    @cached_property
    def _by_use(self) -> list[Indices]:
        return [(self.uses == use).nonzero()[0] for use in range(len(Use))]

    def where(self, *uses: Use) -> Indices:
        """Return the positions of the columns with these uses, in the order given."""
        return np.concatenate([self._by_use[use] for use in uses])

    def by_precedence(self, *uses: Use) -> Indices:
        """Order columns by the spec and then by name, never by their order in the file."""

        def precedence(position: int) -> tuple[object, ...]:
            term = self.columns[position].term
            return term.use, term.entry, natural_order(":".join(term.factors))

        return np.array(sorted(self.where(*uses).tolist(), key=precedence), dtype=np.intp)

    def names_at(self, positions: Indices) -> list[str]:
        return [self.columns[position].name for position in positions]

    def noting(self, *notes: str) -> "Design":
        return replace(self, notes=(*self.notes, *notes))

    def without(self, dropped: Indices) -> "Design":
        """Return the design less some columns."""
        if not len(dropped):
            return self
        kept = np.setdiff1d(np.arange(len(self.uses)), dropped)
        return replace(
            self,
            columns=[self.columns[position] for position in kept],
            uses=self.uses[kept],
            values=self.values[kept],
            centre=self.centre[kept],
            spread=self.spread[kept],
        )


def build_design(
    table: Table, terms: Sequence[Term], intercept: bool, sampling: Sampling
) -> Design:
    """Fill in the terms' columns; scale them, and centre them if an intercept can absorb it."""
    columns = list(term_columns([Term(Use.CONSTANT, 0, (), ())] * intercept + list(terms), table))
    _require_distinct_names(columns)
    uses = np.array([column.term.use for column in columns], dtype=np.intp)
    require_memory(
        table.n_rows, len(columns), int(np.isin(uses, [Use.CONTROL, Use.PENALIZED_CONTROL]).sum())
    )
    values = np.empty((len(columns), table.n_rows))
    for column, target in zip(columns, values, strict=True):
        column.fill(target, table)

    size = np.maximum(values.max(axis=1), -values.min(axis=1))
    if (extreme := ~(size < 1e100) | ((size < 1e-100) & (size > 0))).any():
        raise DataError(
            f"Column '{columns[extreme.argmax()].name}' has values of size "
            f"{size[extreme.argmax()]:.0e}, too extreme to square. Rescale it, or list a "
            "missing-value code under data.missing."
        )
    shares = sampling.row_weights(np.full(sampling.n_obs, 1 / sampling.n_rows))
    centre = (values @ shares) * (intercept & (uses != Use.CONSTANT))
    values -= centre[:, None]
    spread = np.sqrt(np.einsum("ij,ij,j->i", values, values, shares))
    flat = spread <= 1e-12 * size
    spread[flat] = 1.0
    values *= (~flat / spread)[:, None]
    return Design(columns, uses, values, centre, spread, sampling)


def _require_distinct_names(columns: list[Column]) -> None:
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
