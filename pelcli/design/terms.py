"""From the spec's terms to columns: plain ones, dummies for categories, and interactions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import product
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.roles import assign_roles, dotted
from pelcli.errors import Key, SpecError, name_list
from pelcli.reading.cells import Labels
from pelcli.reading.memory import require_memory
from pelcli.reading.table import Table
from pelcli.spec.models import Interaction

CATEGORICAL = ("model", "categorical")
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


@dataclass(frozen=True)
class Term:
    """A product of factors, from the spec's list for `use` at position `entry`."""

    use: Use
    entry: int
    factors: tuple[str, ...]
    categorical: tuple[str, ...]

    @property
    def numeric(self) -> list[str]:
        return [factor for factor in self.factors if factor not in self.categorical]


@dataclass(frozen=True)
class Column:
    """A term's numeric factors multiplied together, in the rows where `cells` is `cell`."""

    name: str
    term: Term
    cells: Indices | None = None
    cell: int = 0

    def fill(self, target: Floats, table: Table) -> None:
        factors = [table.numeric(factor) for factor in self.term.numeric]
        target[:] = factors.pop() if factors else 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            for factor in factors:
                target *= factor
            if self.cells is not None:
                target *= self.cells == self.cell


def expand_terms(
    table: Table, lists: Mapping[Use, Sequence[str | Interaction]], categorical: Sequence[str]
) -> tuple[list[Term], dict[Key, Any], list[str]]:
    """Expand patterns into terms. Return them with the spec's lists written out, and notes."""
    names = table.names
    declared = {
        names.position(name): name
        for index, entry in enumerate(categorical)
        for name in names.expand(entry, (*CATEGORICAL, index))
    }

    def term(use: Use, entry: int, factors: tuple[str, ...]) -> Term:
        kinds = tuple(
            factor for factor in factors if declared and names.position(factor) in declared
        )
        return Term(use, entry, factors, kinds)

    plain, notes = assign_roles(names, {KEYS[use]: lists[use] for use in lists})
    terms = []
    for use, entries in lists.items():
        for index, entry in enumerate(entries):
            if isinstance(entry, str):
                terms += [term(use, index, (name,)) for name in plain[KEYS[use]][index]]
                continue
            choices = [names.expand(factor, (*KEYS[use], index)) for factor in entry.interact]
            require_memory(max(table.n_rows, 100), math.prod(map(len, choices)))
            terms += [term(use, index, factors) for factors in product(*choices)]
    _refuse_clashes(terms, table)

    used = {names.position(factor) for each in terms for factor in each.categorical}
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
    written: dict[Key, Any] = {KEYS[use]: [] for use in lists}
    for each in terms:
        written[KEYS[each.use]].append(
            {"interact": each.factors} if each.factors[1:] else each.factors[0]
        )
    written[CATEGORICAL] = list(declared.values())
    return sorted(terms, key=lambda each: each.use), written, notes


def _refuse_clashes(terms: list[Term], table: Table) -> None:
    suspect = {
        table.names.position(each.factors[0]): each
        for each in terms
        if each.use >= Use.ENDOGENOUS and not each.factors[1:]
    }
    seen: dict[tuple[int, ...], Term] = {}
    for each in terms:
        key = (*KEYS[each.use], each.entry)
        if each.use == Use.OUTCOME and each.categorical:
            raise SpecError(f"the outcome '{each.factors[0]}' cannot be categorical.", CATEGORICAL)
        if len(each.factors) == 1:
            continue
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


def term_columns(terms: Sequence[Term], table: Table) -> Iterator[Column]:
    """Yield a column for each plain term, and for each observed cell of a categorical one.

    A factor's base level is left out where the term without that factor is in the model too.
    """
    uses_of: dict[frozenset[str], set[Use]] = {}
    for term in terms:
        uses_of.setdefault(frozenset(term.factors), set()).add(term.use)

    def has_margin(term: Term, factor: str) -> bool:
        uses = uses_of.get(frozenset(term.factors) - {factor}, set())
        return any(
            use in (Use.CONSTANT, Use.CONTROL, term.use) or use < term.use < Use.ENDOGENOUS
            for use in uses
        )

    for term in terms:
        if not term.categorical:
            yield Column(":".join(term.factors) or "const", term)
            continue
        labels = {factor: table.labels(factor) for factor in term.categorical}
        cells = np.zeros(table.n_rows, dtype=np.intp)
        for each in labels.values():
            _, first_rows, cells = np.unique(
                cells * len(each.levels) + each.codes, return_index=True, return_inverse=True
            )
        require_memory(table.n_rows, len(first_rows))
        bases = {
            factor: _base_level(each)
            for factor, each in labels.items()
            if len(each.levels) > 1 and has_margin(term, factor)
        }
        for cell, row in enumerate(first_rows):
            if all(labels[factor].codes[row] != base for factor, base in bases.items()):
                parts = (
                    f"{factor}={labels[factor].levels[labels[factor].codes[row]]}"
                    if factor in labels
                    else factor
                    for factor in term.factors
                )
                yield Column(":".join(parts), term, cells, cell)


def _base_level(labels: Labels) -> int:
    """Return the first level or, if that is rare, the commonest."""
    counts = np.bincount(labels.codes)
    return 0 if counts[0] >= RARE else int(counts.argmax())
