"""Noticing a mean that a residual subtracts, which is an estimate but is evaluated as data.

Its error is shared by the rows of its group, so clusters that hold whole groups allow for it.
Totals and means that only build a column, such as a share of a market, are left alone.
"""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import chain
from typing import NamedTuple

import numpy as np

from pelcli.design.sample import Sample, cell_codes
from pelcli.design.templates import Values, bound
from pelcli.errors import name_list
from pelcli.linalg.hat import nested
from pelcli.notes import Note, doubt
from pelcli.reading.table import Table
from pelcli.spec.expressions import Expression, group_call, time_call

# A mean of m rows takes 1/m from a covariance about it. From this m on, that is negligible.
_LARGE_GROUP = 30


class _Mean(NamedTuple):
    """A mean or a total as it was typed, the `columns` that it adds up, and its `groups`."""

    text: str
    columns: frozenset[str]
    groups: tuple[str, ...]


class _Shape(Enum):
    """How an expression holds the columns from which a mean was subtracted."""

    NONE = auto()
    LINEAR = auto()
    # A product of two. To first order, their means' errors do not move it.
    COVARIANCE = auto()
    OTHER = auto()


@dataclass(frozen=True)
class _Reading:
    """What an expression does with means.

    `columns` are the file's that it reads in the row itself. `terms` are the means that it adds or
    subtracts, and those of them whose own column stands in the same sum are `subtracted`. `total`
    is set if it is a total or a count, and no more.
    """

    columns: frozenset[str] = frozenset()
    terms: frozenset[_Mean] = frozenset()
    subtracted: frozenset[_Mean] = frozenset()
    shape: _Shape = _Shape.NONE
    total: _Mean | None = None


def mean_doubts(
    residuals: Sequence[tuple[Expression, Values]],
    definitions: Mapping[str, Expression],
    sample: Sample,
    has_intercept: bool = False,
) -> list[Note]:
    """Return the doubts about the means that some residuals subtract, given their slots' values.

    A regression that `has_intercept` estimates its own level, so only a group's mean concerns it.
    """
    readings = _readings(residuals, definitions, sample.table)
    subtracted = sorted({mean for each in readings for mean in each.subtracted})
    subtracted = [mean for mean in subtracted if mean.groups or not has_intercept]
    to_first_order = {
        mean for each in readings if each.shape != _Shape.COVARIANCE for mean in each.subtracted
    }
    taken_as_known = [
        mean
        for mean in subtracted
        if (mean in to_first_order or _has_small_groups(mean, sample.table))
        and not _is_clustered(mean, sample)
    ]
    notes = [_estimate_doubt(taken_as_known)] if taken_as_known else []
    unweighted = [mean.text for mean in subtracted if mean.text.startswith("mean(")]
    if unweighted and sample.sampling.weights is not None:
        text = (
            f"The model subtracts {name_list(unweighted)}, which ignores inference.weights. For a "
            "weighted mean, write total(w * x) / total(w), with any groups in both."
        )
        notes.append(doubt(text, "A mean in the model is not weighted."))
    return notes


def _estimate_doubt(means: Sequence[_Mean]) -> Note:
    advice = "Give the mean a moment: make it a parameter mu, and trust the equation x - mu."
    if groups := next((each.groups for each in means if each.groups), None):
        advice = f"Cluster on its group, with inference.cluster: {groups[0]}."
    text = (
        f"The model subtracts {name_list(each.text for each in means)}. A mean is an estimate, but "
        f"the standard errors take it as known, so intervals may be too short. {advice}"
    )
    return doubt(text, "The errors take an estimated mean as known.")


def _is_clustered(mean: _Mean, sample: Sample) -> bool:
    """Say whether each of the mean's groups lies within one cluster."""
    if not mean.groups:
        return False
    is_grouped = ~sample.table.lacking([], mean.groups)
    cells = cell_codes(sample.table, mean.groups)[is_grouped]
    cells = np.unique(cells, return_inverse=True)[1]
    ways = (sample.sampling.clusters, sample.sampling.other_clusters)
    return any(way is not None and nested(cells, way[is_grouped]).all() for way in ways)


def _has_small_groups(mean: _Mean, table: Table) -> bool:
    counts = table.by_group(mean.groups, lambda rows: np.ones(1))[1]
    return bool(np.mean(1 / counts.clip(1)) > 1 / _LARGE_GROUP)


def _readings(
    residuals: Sequence[tuple[Expression, Values]],
    definitions: Mapping[str, Expression],
    table: Table,
) -> list[_Reading]:
    """Read each residual, through the derived columns and the definitions that it names."""
    named = table.formulas | dict(definitions)
    templates = {id(expression): expression for expression, _ in residuals}.values()
    if not any(each.group_calls() for each in chain(named.values(), templates)):
        return []
    known: dict[str, _Reading] = {}

    def look_up(name: str) -> _Reading:
        if name in known or name not in table.names:
            return known.get(name, _Reading())
        column = table.names.all[table.names.position(name)]
        return known.get(column, _Reading(frozenset([column])))

    for name, expression in named.items():
        known[name] = _Reader(expression, look_up).read(expression.tree)
    filled = (bound(each, each.tree, values, ()) if values else each for each, values in residuals)
    return [_Reader(each, look_up).read(each.tree) for each in filled]


@dataclass(frozen=True)
class _Reader:
    expression: Expression
    look_up: Callable[[str], _Reading]

    def read(self, node: ast.expr) -> _Reading:
        if grouped := group_call(node):
            function, argument, groups = grouped
            names = tuple(map(self.expression.name_of, groups))
            mean = _Mean(self.expression.text_of(node), self.read(argument).columns, names)
            return _Reading(terms=frozenset([mean])) if function == "mean" else _Reading(total=mean)
        if timed := time_call(node):
            return self.read(timed[1])
        match node:
            case ast.Name():
                return self.look_up(self.expression.name_of(node))
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                return self.read(operand)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return _sum(self.read(left), self.read(right))
            case ast.BinOp(left, ast.Mult(), right):
                return _product(self.read(left), self.read(right))
            case ast.BinOp(left, ast.Pow(), ast.Constant(2.0)):
                base = self.read(left)
                return _product(base, base)
            case ast.BinOp(left, ast.Div(), right):
                above, below = self.read(left), self.read(right)
                if above.total and below.total:
                    return _Reading(
                        terms=frozenset([above.total._replace(text=self.expression.text_of(node))])
                    )
                return _product(above, _function_of([below]))
        inner = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return _function_of([self.read(each) for each in inner if isinstance(each, ast.expr)])


def _function_of(arguments: Iterable[_Reading]) -> _Reading:
    columns: frozenset[str] = frozenset()
    subtracted: frozenset[_Mean] = frozenset()
    for each in arguments:
        columns |= each.columns
        subtracted |= each.subtracted
    return _Reading(
        columns, subtracted=subtracted, shape=_Shape.OTHER if subtracted else _Shape.NONE
    )


def _sum(left: _Reading, right: _Reading) -> _Reading:
    both = _function_of([left, right])
    terms = left.terms | right.terms
    matched = frozenset(mean for mean in terms if mean.columns & both.columns)
    shapes = {left.shape, right.shape} - {_Shape.NONE}
    if matched:
        shapes.add(_Shape.LINEAR)
    shape = _Shape.OTHER if len(shapes) > 1 else next(iter(shapes), _Shape.NONE)
    return _Reading(both.columns, terms - matched, both.subtracted | matched, shape)


def _product(left: _Reading, right: _Reading) -> _Reading:
    both = replace(_function_of([left, right]), terms=left.terms | right.terms)
    if left.shape == right.shape == _Shape.LINEAR:
        return replace(both, shape=_Shape.COVARIANCE)
    with_data = [each for each in (left, right) if each.columns]
    return replace(both, shape=with_data[0].shape) if len(with_data) == 1 else both
