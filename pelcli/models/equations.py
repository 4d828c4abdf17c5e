"""From a system's equations, as the user typed them, to residuals that can be evaluated."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.design.templates import Equation, bound, filled, number_for, slots_of
from pelcli.errors import DataError, SpecError, suggestion
from pelcli.models.residuals import Block, Residuals
from pelcli.models.symbolic import Formula
from pelcli.reading.memory import require_memory
from pelcli.reading.table import Table


def compile_residuals(
    equations: Sequence[Equation],
    definitions: Sequence[Equation],
    parameters: Sequence[str],
    table: Table,
    lacking: Mask,
) -> Residuals:
    """Evaluate the data in each template, and differentiate it once for all its equations.

    `definitions` are those that hold parameters. `lacking` (equations, n) marks rows that an
    equation must do without, whatever its own data.
    """
    defined: dict[str, Block] = {}
    compiler = _Compiler({name: at for at, name in enumerate(parameters)}, defined, table)
    no_gaps = np.zeros((1, table.n_rows), dtype=bool)
    for each in definitions:
        (defined[each.name],) = compiler.blocks_of([each], no_gaps)
    blocks = list(compiler.blocks_of(equations, lacking))
    return Residuals(blocks, len(parameters), table.n_rows, defined)


@dataclass(frozen=True)
class _Compiler:
    """What a name in a residual may stand for: a parameter's position, a definition or a column."""

    positions: Mapping[str, int]
    definitions: Mapping[str, Block]
    table: Table

    def blocks_of(self, equations: Sequence[Equation], lacking: Mask) -> Iterator[Block]:
        """Join neighbours of one template, if each name is the same kind of thing in all."""

        def kinds(at: int) -> tuple[Any, ...]:
            equation = equations[at]
            return equation.key, *(self._kind(each, equation) for each in equation.residual.names)

        formulas: dict[tuple[Any, ...], Formula] = {}
        for signature, run in groupby(range(len(equations)), kinds):
            positions = np.array(list(run))
            members = [equations[at] for at in positions]
            first = members[0]
            varying = {
                name: kind
                for name, kind in zip(first.residual.names, signature[1:], strict=True)
                if kind
            }
            if signature not in formulas:
                try:
                    formulas[signature] = Formula(first.residual, list(varying), ())
                except SpecError as error:
                    raise first.fault(str(error), "residual") from None
            sources = [
                kind
                if isinstance(kind, str)
                else np.array([self.positions[filled(name, each.values)] for each in members])
                for name, kind in varying.items()
            ]
            parts = [_stacked(members, node, self.table) for node in formulas[signature].parts]
            gaps: list[Mask | None] = [np.isnan(each) for each in parts]
            gaps += [self.definitions[each].lacking for each in sources if isinstance(each, str)]
            own = reduce(
                np.logical_or, (each for each in gaps if each is not None), lacking[positions]
            )
            whole = list(map(_gapless, parts))
            yield Block(positions, formulas[signature], sources, whole, own if own.any() else None)

    def _kind(self, template: str, equation: Equation) -> str | bool:
        """Return a definition's name, True for a parameter, and False for data."""
        table = self.table
        name = filled(template, equation.values)
        if number_for(template, equation.values) is not None:
            return False
        if name in self.definitions:
            return name
        if name not in self.positions and name not in table.names:
            nearest = suggestion(name, [*self.positions, *self.definitions, *table.names.all])
            raise equation.fault(
                f"'{name}' is no parameter, definition or column of {table.source.name}. {nearest}",
                "residual",
            )
        return name in self.positions


def _stacked(equations: Sequence[Equation], node: ast.expr, table: Table) -> Floats:
    """Evaluate one part of a template for each equation, as (1 or E, 1 or n)."""
    slots = slots_of(equations[0].residual.text_of(node))
    found: dict[tuple[str, ...], Floats] = {}
    keys = [tuple(each.values[slot] for slot in slots) for each in equations]
    for key, equation in zip(keys, equations, strict=True):
        if key not in found:
            found[key] = _evaluated(equation, node, table)
            if len(found) == 1 and slots and found[key].size > 1:
                require_memory(table.n_rows, len(equations))
    return np.array(
        np.broadcast_arrays(*(found[key] for key in (keys if len(found) > 1 else keys[:1])))
    )


def _evaluated(equation: Equation, node: ast.expr, table: Table) -> Floats:
    try:
        part = bound(equation.residual, node, equation.values, ())
        if part.follows_time:
            table.index_time(())
    except SpecError as error:
        raise equation.fault(str(error), "residual") from None
    values = np.atleast_1d(part.evaluate(table))
    if np.isfinite(values).all():
        return values
    if (is_undefined := ~np.isfinite(values) & ~part.lacking(table)).any():
        place = table.place(int(is_undefined.argmax()))
        fault = equation.fault(
            f"{part.text_of(part.tree)} is undefined at {place} of {table.source.name}, like the "
            "logarithm of a negative number. Leave such rows out with data.where.",
            "residual",
        )
        raise DataError(str(fault), fault.key)
    return np.where(np.isfinite(values), values, np.nan)


def _gapless(part: Floats) -> Floats:
    """Fill each gap with a value that the same equation has elsewhere. It is masked later."""
    if not (gaps := np.isnan(part)).any():
        return part
    known = np.take_along_axis(part, gaps.argmin(axis=1)[:, None], axis=1)
    return np.where(gaps, np.nan_to_num(known, nan=1.0), part)
