"""From the spec's terms to columns: plain ones, dummies for categories, and interactions."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.roles import assign_roles, dotted
from pelcli.design.sample import Sample
from pelcli.errors import DataError, Key, SpecError, name_list, suggestion
from pelcli.linalg.matrix import DenseMatrix, crossed
from pelcli.reading.labels import Labels, label_text
from pelcli.reading.memory import require_memory
from pelcli.reading.names import natural_order
from pelcli.reading.table import Table
from pelcli.spec.models import Interaction

CATEGORICAL = ("model", "categorical")
BASE_LEVELS = ("model", "base_levels")
ABSORB = ("model", "absorb")
# A dummy for fewer observations than this is rare.
RARE = 10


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


class Term(NamedTuple):
    """A product of factors, from the spec's list for `use` at position `entry`.

    `bases` pairs some categorical factors with the base levels that the spec chose for them.
    """

    use: Use
    entry: int
    factors: tuple[str, ...]
    categorical: tuple[str, ...]
    bases: tuple[tuple[str, str], ...] = ()

    @property
    def numeric(self) -> tuple[str, ...]:
        if not self.categorical:
            return self.factors
        return tuple(factor for factor in self.factors if factor not in self.categorical)

    @property
    def as_written(self) -> Any:
        return {"interact": self.factors} if self.factors[1:] else self.factors[0]


CONSTANT = Term(Use.CONSTANT, 0, (), ())


@dataclass(slots=True)
class Column:
    """A term's numeric factors multiplied together, in the rows where `cells` is `cell`.

    `levels` are that cell's, one for each categorical factor. `gaps` marks the rows that lack a
    factor, if there are any.
    """

    name: str
    term: Term
    cells: Indices | None = None
    cell: int = 0
    levels: tuple[str, ...] = ()
    gaps: Mask | None = None

    @property
    def precedence(self) -> tuple[object, ...]:
        """Order columns by the spec and then by name, never by their order in the file."""
        return self.term.use, self.term.entry, natural_order(":".join(self.term.factors))

    def fill(self, target: Floats, table: Table) -> None:
        names = self.term.numeric
        target[:] = table.numeric(names[-1]) if names else 1.0
        if len(names) <= 1 and self.cells is None:
            return
        factors = list(map(table.numeric, names[:-1]))
        with np.errstate(over="ignore", invalid="ignore"):
            for factor in factors:
                target *= factor
            if self.cells is not None:
                target *= self.cells == self.cell
        if self.gaps is not None:
            target[self.gaps] = np.nan


def absorbed_terms(table: Table, entries: Sequence[str | Interaction]) -> list[Term]:
    """Expand `model.absorb`. Its columns are categories, whether or not the spec says so."""
    terms = []
    for index, entry in enumerate(entries):
        patterns = [entry] if isinstance(entry, str) else entry.interact
        choices = [table.names.expand(pattern, (*ABSORB, index)) for pattern in patterns]
        require_memory(table.n_rows, math.prod(map(len, choices)), max(table.n_rows, 100))
        terms += [Term(Use.CONTROL, index, factors, factors) for factors in product(*choices)]
    return terms


def expand_terms(
    table: Table,
    lists: Mapping[Use, Sequence[str | Interaction]],
    categorical: Sequence[str],
    absorbed: Sequence[Term] = (),
) -> tuple[list[Term], dict[Key, Any], list[str]]:
    """Expand patterns into terms. Return them with the spec's lists written out, and notes."""
    names = table.names
    declared = {
        names.position(name): name
        for index, entry in enumerate(categorical)
        for name in names.expand(entry, (*CATEGORICAL, index))
    }

    def term(use: Use, entry: int, factors: tuple[str, ...]) -> Term:
        if not declared:
            return Term(use, entry, factors, ())
        kinds = tuple(factor for factor in factors if names.position(factor) in declared)
        return Term(use, entry, factors, kinds)

    plain = assign_roles(names, {KEYS[use]: lists[use] for use in lists})
    notes = []
    terms = []
    for use, entries in lists.items():
        for index, entry in enumerate(entries):
            if isinstance(entry, str):
                terms += [term(use, index, (name,)) for name in plain[KEYS[use]][index]]
                continue
            choices = [names.expand(factor, (*KEYS[use], index)) for factor in entry.interact]
            require_memory(table.n_rows, math.prod(map(len, choices)), max(table.n_rows, 100))
            terms += [term(use, index, factors) for factors in product(*choices)]
    _refuse_clashes(terms, table)

    used = {names.position(factor) for each in (*terms, *absorbed) for factor in each.categorical}
    if idle := [name for position, name in declared.items() if position not in used]:
        if Use.CONTROL not in lists:
            raise SpecError(
                f"{name_list(idle)} is in no list of instruments. Use or remove it.", CATEGORICAL
            )
        terms += [term(Use.CONTROL, len(lists[Use.CONTROL]), (name,)) for name in idle]
        notes.append(
            f"Took {name_list(idle)} as controls, since they are listed as categorical and have "
            "no other role."
        )
    written: dict[Key, Any] = {
        KEYS[use]: [each.as_written for each in terms if each.use is use] for use in lists
    }
    written[CATEGORICAL] = list(declared.values())
    return sorted(terms, key=lambda each: each.use), written, notes


def _refuse_clashes(terms: list[Term], table: Table) -> None:
    modelled = (Use.ENDOGENOUS, Use.OUTCOME)
    suspect = {
        table.names.position(each.factors[0]): each
        for each in terms
        if each.use in modelled and not each.factors[1:]
    }
    seen: dict[tuple[int, ...], Term] = {}
    for each in terms:
        if each.categorical and each.use == Use.OUTCOME:
            raise SpecError(f"the outcome '{each.factors[0]}' cannot be categorical.", CATEGORICAL)
        if len(each.factors) == 1:
            continue
        key = (*KEYS[each.use], each.entry)
        positions = tuple(sorted(map(table.names.position, each.factors)))
        if (other := seen.setdefault(positions, each)).use != each.use:
            raise SpecError(
                f"this interaction is also in {dotted(KEYS[other.use])}. Remove one of them.", key
            )
        for other in (suspect[position] for position in positions if position in suspect):
            if each.use < other.use:
                raise SpecError(
                    f"'{other.factors[0]}' is in {dotted(KEYS[other.use])}, so a product with it "
                    "cannot serve here. Move or remove the interaction.",
                    key,
                )


def term_columns(
    terms: Sequence[Term], table: Table, absorbed: Sequence[Term] = (), whole_herd: bool = True
) -> Iterator[Column]:
    """Yield a column for each plain term, and for each observed cell of a categorical one.

    A factor's base level is left out where the term without that factor is in the model too. With
    `whole_herd`, uncertain dummies keep theirs beside a control, so that it too is tested.
    """
    uses_of: dict[frozenset[str], set[Use]] = {}
    effects = [*absorbed, CONSTANT] if absorbed else []
    for term in (*terms, *effects) if any(each.categorical for each in terms) else ():
        uses_of.setdefault(frozenset(term.factors), set()).add(term.use)

    def has_margin(term: Term, factor: str) -> bool:
        uses = uses_of.get(frozenset(term.factors) - {factor}, set())
        testable = term.use == Use.UNCERTAIN and not term.numeric and whole_herd
        if testable and len(table.labels(factor).levels) > 2:
            uses = uses - {Use.CONSTANT, Use.CONTROL}
        return any(
            use in (Use.CONSTANT, Use.CONTROL, term.use) or use < term.use < Use.ENDOGENOUS
            for use in uses
        )

    for term in terms:
        if not term.categorical:
            yield Column(":".join(term.factors) or "const", term)
            continue
        labels = {factor: table.labels(factor) for factor in term.categorical}
        cells, first_rows = crossed([each.codes + 1 for each in labels.values()])
        gaps = table.lacking(term.numeric, term.categorical)
        bases = {
            factor: _base_level(factor, each, dict(term.bases).get(factor))
            for factor, each in labels.items()
            if len(each.levels) > 1 and has_margin(term, factor)
        }
        for cell, row in enumerate(first_rows):
            if all(each.codes[row] not in (-1, bases.get(name)) for name, each in labels.items()):
                levels = {factor: each.levels[each.codes[row]] for factor, each in labels.items()}
                parts = (
                    f"{factor}={levels[factor]}" if factor in levels else factor
                    for factor in term.factors
                )
                column = Column(":".join(parts), term, cells, cell, tuple(levels.values()))
                column.gaps = gaps if gaps.any() else None
                yield column


def with_chosen_bases(terms: list[Term], table: Table, chosen: Mapping[str, str]) -> list[Term]:
    if not chosen:
        return terms
    position = table.names.position
    categorical = {position(factor) for term in terms for factor in term.categorical}
    for name in chosen:
        if position(name, (*BASE_LEVELS, name)) not in categorical:
            raise SpecError(
                f"'{name}' has no dummies. List it under model.categorical, or remove it here.",
                (*BASE_LEVELS, name),
            )
    levels = {position(name): level for name, level in chosen.items()}

    def bases(term: Term) -> tuple[tuple[str, str], ...]:
        given = (factor for factor in term.categorical if position(factor) in levels)
        return tuple((factor, levels[position(factor)]) for factor in given)

    return [term._replace(bases=bases(term)) for term in terms]


def _base_level(factor: str, labels: Labels, chosen: str | None) -> int:
    """Return the chosen level; or else the first or, if that is rare, the commonest."""
    if chosen is None:
        counts = np.bincount(labels.codes[labels.codes >= 0])
        return 0 if counts[0] >= RARE else int(counts.argmax())
    for spellings in (labels.levels, labels.shown, labels.stored):
        if label_text(chosen) in spellings:
            return list(spellings).index(label_text(chosen))
    raise DataError(
        f"no row of the sample has {factor} = {chosen}. {suggestion(chosen, labels.levels)}",
        (*BASE_LEVELS, factor),
    )


def base_levels(
    columns: Iterable[Column], table: Table, unreported: Collection[str]
) -> list[dict[str, Any]]:
    """Say which levels have no coefficient, and so are what the others are measured from.

    Those are the base, and any level whose dummy was dropped as redundant.
    """
    present: dict[tuple[Term, str], set[str]] = {}
    for column in columns:
        if column.term.use not in (Use.ASSUMED, Use.UNCERTAIN):
            for factor, level in zip(
                dict.fromkeys(column.term.categorical), column.levels, strict=True
            ):
                present.setdefault((column.term, factor), set()).add(level)
    return [
        {
            "term": term.factors,
            "column": factor,
            "levels": [
                level
                for level in table.labels(factor).levels
                if level not in levels and f"{factor}={level}" not in unreported
            ],
        }
        for (term, factor), levels in present.items()
    ]


def by_precedence(columns: Sequence[Column]) -> list[Column]:
    return sorted(columns, key=lambda column: column.precedence)


@dataclass(frozen=True)
class Standardized:
    """New (k, n) `values` with a mean square of one, or all zero: user's = centre + spread * value.

    `rounding` is the size of each column's largest raw value, in spreads. `noise` is the most that
    storing it in single precision can have added, in the same unit.
    """

    values: Floats
    centre: Floats
    spread: Floats
    rounding: Floats
    noise: Floats


def written_out(columns: Sequence[Column], sample: Sample, centred: bool) -> Standardized:
    """Fill columns in; scale them, and centre them if a constant can take up the difference."""
    table = sample.table
    shares = sample.sampling.row_shares
    require_memory(table.n_rows, len(columns))
    values = np.empty((len(columns), table.n_rows))
    for column, target in zip(columns, values, strict=True):
        column.fill(target, table)
    size = np.maximum(values.max(axis=1), -values.min(axis=1))
    for at in np.flatnonzero(np.isnan(size)):  # Under instruments.missing: zero.
        gaps = np.isnan(values[at])
        values[at, gaps] = values[at, ~gaps] @ shares[~gaps] / max(shares[~gaps].sum(), 1e-300)
        size[at] = np.abs(values[at]).max()
    require_moderate(columns, size)
    movable = [centred and column.term is not CONSTANT for column in columns]
    centre = (values @ shares) * movable
    values -= centre[:, None]
    spread = np.sqrt(DenseMatrix(values).squares(sample.sampling.weights) / table.n_rows)
    flat = spread <= 1e-12 * size
    spread[flat] = 1.0
    values *= (~flat / spread)[:, None]
    rounding = np.maximum(size / spread, 1.0)
    precision = table.precisions([column.term.numeric for column in columns])
    return Standardized(values, centre, spread, rounding, rounding * precision)


def require_moderate(columns: Sequence[Column], size: Floats) -> None:
    if (extreme := ~(size < 1e100) | ((size < 1e-100) & (size > 0))).any():
        raise DataError(
            f"Column '{columns[int(extreme.argmax())].name}' has values of size "
            f"{size[extreme.argmax()]:.0e}, too extreme to square. Rescale it, or list a "
            "missing-value code under data.missing."
        )
