"""A system's residuals as functions of θ, with their exact derivatives.

The E equations of one template form a block. It is differentiated once, and evaluated on (E, n)
arrays. A definition is evaluated once for all, and enters by the chain rule.
"""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.templates import Equation, bound, filled, number_for, slots_of
from pelcli.errors import DataError, SpecError, suggestion
from pelcli.linalg.dense import blocks
from pelcli.models.symbolic import Formula
from pelcli.reading.memory import require_memory
from pelcli.reading.table import Table


class Slope(NamedTuple):
    """One term of some equations' derivatives, whose `values` broadcast to (E, n).

    For equation e and parameter l, it is values[e] × loadings[e, l] × series[l], over those of
    the p parameters that are listed in `parameters`. No `series` stands for ones.
    """

    equations: Indices
    values: Floats
    parameters: Indices
    loadings: Floats
    series: Floats | None = None


@dataclass(frozen=True)
class Block:
    """For each varying name of the `formula`, its `sources` are a definition or (E) parameters.

    `parts` are the formula's data, and `lacking` (E, n) marks their gaps, if there are any.
    """

    equations: Indices
    formula: Formula
    sources: Sequence[str | Indices]
    parts: Sequence[Floats]
    lacking: Mask | None

    def arguments(self, theta: Floats, defined: Mapping[str, Floats]) -> list[Any]:
        """A parameter that all the equations share stays a number, which keeps arrays small."""
        return [
            defined[each]
            if isinstance(each, str)
            else theta[each, None]
            if np.ptp(each)
            else theta[each[0]]
            for each in self.sources
        ]

    def fill(self, residuals: Floats, arguments: Sequence[Any]) -> None:
        """Evaluate a few equations at a time, so that the formula's steps stay in the cache."""
        n_equations, n_rows = residuals.shape
        for rows in blocks(n_equations, n_rows, at_least=1):
            parts = [_of_equations(each, rows) for each in self.parts]
            own = (_of_equations(each, rows) for each in arguments)
            residuals[rows] = self.formula.value(own, parts)
        if self.lacking is not None:
            np.copyto(residuals, 0.0, where=self.lacking)

    def masked(self, values: Any) -> Floats:
        return np.atleast_2d(
            values if self.lacking is None else np.where(self.lacking, 0.0, values)
        )


def _of_equations(values: Any, rows: slice) -> Any:
    """What all the equations share has one row, or none."""
    return values[rows] if np.ndim(values) == 2 and len(values) > 1 else values


class Residuals:
    """`definitions` are those that hold parameters. Each is a block of one.

    `lacking` (equations, n) marks rows that an equation must do without, whatever its own data.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        definitions: Sequence[Equation],
        parameters: Sequence[str],
        table: Table,
        lacking: Mask,
    ):
        self._n_rows = table.n_rows
        self._positions = {name: at for at, name in enumerate(parameters)}
        self._definitions: dict[str, Block] = {}
        for each in definitions:
            (self._definitions[each.name],) = self._blocks_of([each], table, lacking[:1] & False)
        self.blocks = list(self._blocks_of(equations, table, lacking))
        self._n_equations = len(equations)

    def at(self, theta: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Return the (equations, n) residuals, and each definition's value."""
        defined: dict[str, Floats] = {}
        for name, block in self._definitions.items():
            defined[name] = block.formula.value(block.arguments(theta, defined), block.parts)
        residuals = np.empty((self._n_equations, self._n_rows))
        for block in self.blocks:
            own = residuals[block.equations[0] : block.equations[-1] + 1]
            block.fill(own, block.arguments(theta, defined))
        return residuals, defined

    def slopes(self, theta: Floats, defined: Mapping[str, Floats]) -> list[Slope]:
        gradients: dict[str, tuple[Indices, Floats]] = {}
        for name, block in self._definitions.items():
            used = self.parameters_of(block)
            total = np.zeros((len(used), self._n_rows))
            for slope in self._terms(block, theta, defined, gradients):
                series = 1.0 if slope.series is None else slope.series
                total[np.searchsorted(used, slope.parameters)] += slope.values * series
            gradients[name] = used, total
        return [
            each for block in self.blocks for each in self._terms(block, theta, defined, gradients)
        ]

    def _terms(
        self,
        block: Block,
        theta: Floats,
        defined: Mapping[str, Floats],
        gradients: Mapping[str, tuple[Indices, Floats]],
    ) -> Iterator[Slope]:
        slopes = block.formula.slopes(block.arguments(theta, defined), block.parts)
        for source, slope in zip(block.sources, slopes, strict=True):
            values = block.masked(slope).astype(float, copy=False)
            if isinstance(source, str):
                used, series = gradients[source]
                loadings = np.ones((len(block.equations), len(used)))
                yield Slope(block.equations, values, used, loadings, series)
            else:
                used = np.unique(source)
                yield Slope(block.equations, values, used, 1.0 * (source[:, None] == used))

    def parameters_of(self, block: Block, equation: int | slice = slice(None)) -> Indices:
        """Return those on which a block depends, or one of its equations."""
        found = (
            self.parameters_of(self._definitions[each])
            if isinstance(each, str)
            else np.ravel(each[equation])
            for each in block.sources
        )
        return np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *found]))

    def _blocks_of(
        self, equations: Sequence[Equation], table: Table, lacking: Mask
    ) -> Iterator[Block]:
        """Join neighbours of one template, if each name is the same kind of thing in all."""

        def kinds(at: int) -> tuple[Any, ...]:
            equation = equations[at]
            return equation.key, *(
                self._kind(each, equation, table) for each in equation.residual.names
            )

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
                else np.array([self._positions[filled(name, each.values)] for each in members])
                for name, kind in varying.items()
            ]
            parts = [_stacked(members, node, table) for node in formulas[signature].parts]
            gaps: list[Mask | None] = [np.isnan(each) for each in parts]
            gaps += [self._definitions[each].lacking for each in sources if isinstance(each, str)]
            own = reduce(
                np.logical_or, (each for each in gaps if each is not None), lacking[positions]
            )
            whole = list(map(_gapless, parts))
            yield Block(positions, formulas[signature], sources, whole, own if own.any() else None)

    def _kind(self, template: str, equation: Equation, table: Table) -> str | bool:
        """Return a definition's name, True for a parameter, and False for data."""
        name = filled(template, equation.values)
        if number_for(template, equation.values) is not None:
            return False
        if name in self._definitions:
            return name
        if name not in self._positions and name not in table.names:
            nearest = suggestion(name, [*self._positions, *self._definitions, *table.names.all])
            raise equation.fault(
                f"'{name}' is no parameter, definition or column of {table.source.name}. {nearest}",
                "residual",
            )
        return name in self._positions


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
