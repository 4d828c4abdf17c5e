"""Equations' residuals as functions of θ, with their exact derivatives.

The E equations that share a formula form a block, which is evaluated on (E, n) arrays. A definition
is evaluated once for all, and enters by the chain rule.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.linalg.dense import blocks


class Differentiable(Protocol):
    """A formula in some `arguments` that vary with θ, and some `parts` that are data."""

    @property
    def factors(self) -> Sequence[int]:
        """List the parts that multiply all the rest."""
        ...

    def value(self, arguments: Iterable[Any], parts: Sequence[Floats]) -> Floats: ...

    def slopes(self, arguments: Sequence[Any], parts: Sequence[Floats]) -> list[Floats]:
        """Return the derivative in each argument."""
        ...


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
    """A run of `equations` that share a `formula`.

    Each argument's source is a definition's name, or a parameter's position for each equation.
    `parts` are the formula's data, and `lacking` (E, n) marks their gaps, if there are any.
    """

    equations: Indices
    formula: Differentiable
    sources: Sequence[str | Indices]
    parts: Sequence[Floats]
    lacking: Mask | None = None

    @cached_property
    def distinct(self) -> list[Indices]:
        """Return the parameters that each argument stands for, which are none for a definition."""
        nothing = np.zeros(0, dtype=np.intp)
        return [nothing if isinstance(each, str) else np.unique(each) for each in self.sources]

    def arguments(self, theta: Floats, defined: Mapping[str, Floats]) -> list[Any]:
        """Return the formula's arguments at θ.

        A parameter that all the equations share stays a number, which keeps arrays small.
        """
        found: list[Any] = []
        for source, distinct in zip(self.sources, self.distinct, strict=True):
            if isinstance(source, str):
                found.append(defined[source])
            else:
                found.append(theta[source, None] if len(distinct) > 1 else theta[source[0]])
        return found

    def fill(self, residuals: Floats, arguments: Sequence[Any]) -> None:
        """Write its residuals into an (E, n) array, a few at a time to stay in the cache."""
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
    """Return some equations' rows of an array. What all of them share has one row, or none."""
    return values[rows] if np.ndim(values) == 2 and len(values) > 1 else values


@dataclass(frozen=True)
class Residuals:
    """All the equations of a model. Each of its `definitions` is a block of one."""

    blocks: Sequence[Block]
    n_parameters: int
    n_rows: int
    definitions: Mapping[str, Block] = field(default_factory=dict)

    @property
    def n_equations(self) -> int:
        return int(self.blocks[-1].equations[-1]) + 1

    @cached_property
    def present(self) -> Mask | None:
        """Mark the (equations, n) rows that each equation has, unless all have every row.

        A dummy that multiplies a whole residual leaves rows out, just as a gap does.
        """
        present = np.ones((self.n_equations, self.n_rows), dtype=bool)
        for block in self.blocks:
            if block.lacking is not None:
                present[block.equations] = ~block.lacking
            for factor in (np.atleast_2d(block.parts[at]) for at in block.formula.factors):
                is_dummy = ((factor == 0) | (factor == 1)).all(axis=1, keepdims=True)
                present[block.equations] &= ~is_dummy | (factor == 1)
        return None if present.all() else present

    def at(self, theta: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Return the (equations, n) residuals, and each definition's value."""
        defined: dict[str, Floats] = {}
        for name, block in self.definitions.items():
            defined[name] = block.formula.value(block.arguments(theta, defined), block.parts)
        residuals = np.empty((self.n_equations, self.n_rows))
        for block in self.blocks:
            own = residuals[block.equations[0] : block.equations[-1] + 1]
            block.fill(own, block.arguments(theta, defined))
        return residuals, defined

    def slopes(self, theta: Floats, defined: Mapping[str, Floats]) -> list[Slope]:
        """Return the terms that add up to every equation's derivatives."""
        gradients: dict[str, tuple[Indices, Floats]] = {}
        for name, block in self.definitions.items():
            used = self.parameters_of(block)
            terms = self._terms(block, theta, defined, gradients)
            gradients[name] = used, self.gradient(terms, 0, used)
        return [
            each for block in self.blocks for each in self._terms(block, theta, defined, gradients)
        ]

    def gradient(self, slopes: Iterable[Slope], equation: int, parameters: Indices) -> Floats:
        """Add up one equation's derivatives, as (parameters, n). Those must be all that it has."""
        total = np.zeros((len(parameters), self.n_rows))
        for slope in slopes:
            if 0 <= (local := equation - slope.equations[0]) < len(slope.equations):
                values = slope.values[local if len(slope.values) > 1 else 0]
                for at in np.flatnonzero(slope.loadings[local]):
                    term = values if slope.series is None else values * slope.series[at]
                    total[np.searchsorted(parameters, slope.parameters[at])] += term
        return total

    def _terms(
        self,
        block: Block,
        theta: Floats,
        defined: Mapping[str, Floats],
        gradients: Mapping[str, tuple[Indices, Floats]],
    ) -> Iterator[Slope]:
        slopes = block.formula.slopes(block.arguments(theta, defined), block.parts)
        for source, distinct, slope in zip(block.sources, block.distinct, slopes, strict=True):
            values = block.masked(slope).astype(float, copy=False)
            if isinstance(source, str):
                used, series = gradients[source]
                loadings = np.ones((len(block.equations), len(used)))
                yield Slope(block.equations, values, used, loadings, series)
            else:
                yield Slope(block.equations, values, distinct, 1.0 * (source[:, None] == distinct))

    def parameters_of(self, block: Block, equation: int | slice = slice(None)) -> Indices:
        """Return those on which a block depends, or one of its equations."""
        found = (
            self.parameters_of(self.definitions[each])
            if isinstance(each, str)
            else np.ravel(each[equation])
            for each in block.sources
        )
        return np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *found]))
