"""The columns of an IV model: centred, scaled, and free of redundancy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.data.collinearity import cross_products, independent_in_order, independent_of
from pelcli.data.names import natural_order
from pelcli.data.roles import assign_roles
from pelcli.data.sampling import Sampling
from pelcli.data.table import Table
from pelcli.errors import DataError, Key, SpecError, counted, name_list

CONSTANT = "const"


class Use(IntEnum):
    """What a column is for. A redundant column gives way to those of an earlier use."""

    CONSTANT = 0
    CONTROL = 1
    VALID = 2
    PENALIZED_CONTROL = 3
    ASSUMED = 4
    UNCERTAIN = 5
    ENDOGENOUS = 6
    OUTCOME = 7


KEYS: dict[Use, Key] = {
    Use.OUTCOME: ("model", "outcome"),
    Use.ENDOGENOUS: ("model", "endogenous"),
    Use.CONTROL: ("model", "controls"),
    Use.PENALIZED_CONTROL: ("model", "penalized_controls"),
    Use.VALID: ("instruments", "valid"),
    Use.ASSUMED: ("instruments", "assumed"),
    Use.UNCERTAIN: ("instruments", "uncertain"),
}
_NOUNS = {
    Use.CONTROL: "control",
    Use.VALID: "valid instrument",
    Use.PENALIZED_CONTROL: "penalized control",
    Use.ASSUMED: "assumed instrument",
    Use.UNCERTAIN: "uncertain instrument",
}


@dataclass(frozen=True)
class Design:
    """Columns in the order of `Use`, one a row of `values`: user's = centre + spread * value."""

    names: list[str]
    uses: Indices
    values: Floats
    centre: Floats
    spread: Floats
    sampling: Sampling

    @property
    def n_rows(self) -> int:
        return self.values.shape[1]

    @property
    def instruments(self) -> Floats:
        """Return every exogenous column, without a copy."""
        return self.values[: np.count_nonzero(self.uses <= Use.UNCERTAIN)]

    def where(self, *uses: Use) -> Indices:
        """Return the positions of the columns with these uses, in the order given."""
        return np.concatenate([np.flatnonzero(self.uses == use) for use in uses])

    def names_at(self, positions: Indices) -> list[str]:
        return [self.names[position] for position in positions]

    def keeping(self, kept: Mask) -> "Design":
        """Return the design with fewer columns. It reuses, and so spoils, this one's memory."""
        positions = np.flatnonzero(kept)
        for target, position in enumerate(positions):
            if target != position:
                self.values[target] = self.values[position]
        return replace(
            self,
            names=self.names_at(positions),
            uses=self.uses[kept],
            values=self.values[: len(positions)],
            centre=self.centre[kept],
            spread=self.spread[kept],
        )


def build_design(
    table: Table, lists: Mapping[Use, Sequence[str]], intercept: bool, also_used: Sequence[str] = ()
) -> tuple[Design, dict[Key, list[str]]]:
    """Build the design, and return with it each list with its patterns expanded."""
    expanded = assign_roles(table.names, {KEYS[use]: lists[use] for use in lists}, table.notes)
    names, uses, entries = [CONSTANT] * intercept, [Use.CONSTANT] * intercept, [0] * intercept
    for use in sorted(lists):
        for entry, matched in enumerate(expanded[KEYS[use]]):
            names += matched
            uses += [use] * len(matched)
            entries += [entry] * len(matched)
    if CONSTANT in names[intercept:] and intercept:
        raise SpecError(
            f"the name '{CONSTANT}' belongs to the intercept. Leave that column out, rename it, "
            "or set model.intercept to false.",
            KEYS[uses[names.index(CONSTANT, 1)]],
        )
    table.drop_incomplete([*names[intercept:], *also_used])
    _require_rows(table, sum(use <= Use.VALID for use in uses))

    values = np.ones((len(names), table.n_rows))
    for position in range(intercept, len(names)):
        values[position] = table.numeric(names[position])
    design = _standardized(names, np.array(uses), values, intercept)
    # Judged by the spec's order and then by name, never by the order of the file's columns.
    precedence = sorted(
        range(len(names)), key=lambda at: (uses[at], entries[at], natural_order(names[at]))
    )
    design = _without_redundant(design, np.array(precedence), table.notes)
    resolved = {
        key: [name for each in matched for name in each] for key, matched in expanded.items()
    }
    return design, resolved


def _require_rows(table: Table, n_valid: int) -> None:
    if table.n_rows < n_valid + 2:
        raise DataError(
            f"Too few rows: {table.source.name} has {counted(table.n_rows, 'complete row')}, and "
            f"{counted(n_valid, 'valid moment')} (the constant, controls and valid instruments) "
            f"need at least {n_valid + 2}. Use more rows or fewer controls."
        )


def _standardized(names: list[str], uses: Indices, values: Floats, intercept: bool) -> Design:
    """Centre (if there is an intercept to absorb it) and scale, in place."""
    highest, lowest = values.max(axis=1), values.min(axis=1)
    size = np.maximum(highest, -lowest)
    extreme = (size > 1e100) | ((size < 1e-100) & (size > 0))
    if extreme.any():
        raise DataError(
            f"Column '{names[extreme.argmax()]}' has values of size {size[extreme.argmax()]:.0e}, "
            "too extreme to square. Rescale it, or list a missing-value code under data.missing."
        )
    centre = values.mean(axis=1) * (intercept & (uses != Use.CONSTANT))
    values -= centre[:, None]
    spread = np.sqrt(np.einsum("ij,ij->i", values, values) / values.shape[1])
    flat = spread <= 1e-14 * size
    spread[flat] = 1.0
    values *= (~flat / spread)[:, None]
    return Design(names, uses, values, centre, spread, Sampling(values.shape[1]))


def _without_redundant(design: Design, precedence: Indices, notes: list[str]) -> Design:
    kept = np.ones(len(design.names), dtype=bool)

    def ordered(*uses: Use) -> Indices:
        return precedence[np.isin(design.uses[precedence], uses) & kept[precedence]]

    trusted = ordered(Use.CONSTANT, Use.CONTROL, Use.VALID)
    kept[trusted] = independent_in_order(cross_products(design.values, trusted, trusted))
    base = trusted[kept[trusted]]
    for use in (Use.PENALIZED_CONTROL, Use.ASSUMED, Use.UNCERTAIN):
        candidates = ordered(use)
        kept[candidates] = independent_of(design.values, base, candidates)

    for use, noun in _NOUNS.items():
        if dropped := design.names_at(np.flatnonzero(~kept & (design.uses == use))):
            notes.append(
                f"Dropped {counted(len(dropped), noun)}, constant or collinear with the controls "
                f"and earlier instruments: {name_list(dropped, most=50)}."
            )
    dropped_valid = design.names_at(np.flatnonzero(~kept & (design.uses == Use.VALID)))
    design = design.keeping(kept)
    _require_variation(design)
    _require_instruments(design, dropped_valid)
    return design


def _require_variation(design: Design) -> None:
    columns = design.where(Use.CONSTANT, Use.CONTROL, Use.ENDOGENOUS, Use.OUTCOME)
    varies = independent_in_order(cross_products(design.values, columns, columns))
    if not varies.all():
        position = columns[varies.argmin()]
        raise DataError(
            f"'{design.names[position]}' is constant, or collinear with the other regressors. "
            "Remove it, or the columns that it repeats.",
            KEYS[Use(design.uses[position])],
        )


def _require_instruments(design: Design, dropped: list[str]) -> None:
    n_endogenous, n_valid = len(design.where(Use.ENDOGENOUS)), len(design.where(Use.VALID))
    if n_valid < n_endogenous:
        lost = f" after dropping {name_list(dropped)} as constant or collinear" if dropped else ""
        raise DataError(
            f"too few valid instruments: {n_valid}{lost}, for "
            f"{counted(n_endogenous, 'endogenous regressor')}. PEL needs at least one that you "
            "trust for each; add to the list.",
            KEYS[Use.VALID],
        )
