"""Catching a column that is taken as exogenous, but is the outcome or a regressor in disguise."""

from collections.abc import Collection, Mapping

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.design.roles import dotted
from pelcli.errors import Key, SpecError, name_list
from pelcli.notes import Note, doubt
from pelcli.reading.table import Table

# This many rows rule out nearly every column as a copy, before all rows are compared.
_PROBES = 12
_UNCERTAIN = ("instruments", "uncertain")


def role_doubts(
    table: Table,
    outcome: str | None,
    endogenous: Collection[str],
    exogenous: Mapping[str, Key],
    by_pattern: Collection[str],
    other_uses: Mapping[str, str],
) -> list[Note]:
    """Refuse the outcome under another name, and return warnings about what is only suspicious.

    `exogenous` gives each column's list in the spec, and `other_uses` says which are weights,
    clusters and the like. A lag is another column, and may well be exogenous.
    """
    found: dict[str, list[str]] = {}
    positions = {name: table.names.position(name) for name in exogenous}
    derived = {name for name, at in positions.items() if at >= len(table.source.headers)}
    columns = {name: table.numeric(name) for name in exogenous}
    for suspect in [*filter(None, [outcome]), *endogenous]:
        what = f"the {'outcome' if suspect == outcome else 'endogenous regressor'} '{suspect}'"
        own = table.sources(suspect)
        copies = _copies(table.numeric(suspect), columns)
        related = derived | copies | {name for name, at in positions.items() if at in own}
        for name in filter(related.__contains__, exogenous):
            key = exogenous[name]
            sources = table.sources(name)
            same = name in copies or (own == sources == {positions[name]})
            if same and suspect == outcome and key != _UNCERTAIN:
                raise SpecError(
                    f"'{name}' is {what} in another form, so it cannot be in {dotted(key)}. Remove "
                    f"it, or narrow the pattern that matches it.",
                    key,
                )
            if same:
                relation = f"is {what} in another form"
            elif own <= sources:
                relation = f"is computed from {what}, or from all that goes into it"
            elif name in by_pattern and positions[name] in own:
                relation = f"came in through a pattern, and goes into {what}"
            else:
                continue
            found.setdefault(
                f"in {dotted(key)} {relation}, so it is probably not exogenous", []
            ).append(name)
    uses = {table.names.position(name): use for name, use in other_uses.items()}
    for name in by_pattern:
        if use := uses.get(positions[name]):
            found.setdefault(
                f"in {dotted(exogenous[name])} came in through a pattern, and is also {use}", []
            ).append(name)
    return [
        doubt(
            ("Each of " if names[1:] else "")
            + f"{name_list(map(repr, names))} {fault}. Check that you mean it.",
            "An instrument or control may not be exogenous.",
        )
        for fault, names in found.items()
    ]


def _copies(values: Floats, columns: Mapping[str, Floats]) -> set[str]:
    """Return the columns that rise or fall with the values in every row, like their logarithm."""
    names = list(columns)
    if len(values) < _PROBES or not names:
        return set()
    probes = np.arange(_PROBES) * (len(values) - 1) // (_PROBES - 1)
    probes = np.append(probes, [values.argmin(), values.argmax()])
    probes = probes[np.argsort(values[probes])]
    sampled = np.array([column.take(probes) for column in columns.values()])
    likely = np.flatnonzero(_in_step(values[probes], sampled))
    if not len(likely):
        return set()
    order = np.argsort(values)
    copies = set()
    for name in (names[at] for at in likely):
        column = columns[name][order]
        # Rounding may merge some values; a dummy for high values merges nearly all.
        if _in_step(values[order], column[None])[0] and 2 * np.count_nonzero(
            np.diff(column)
        ) > np.count_nonzero(np.diff(values[order])):
            copies.add(name)
    return copies


def _in_step(rising: Floats, columns: Floats) -> Mask:
    steps = columns[:, 1:] - columns[:, :-1]
    one_way = (steps >= 0).all(axis=1) ^ (steps <= 0).all(axis=1)
    return np.asarray(one_way & ~steps[:, rising[1:] == rising[:-1]].any(axis=1))
