"""Writing out a system's templates: an equation for each combination of values.

A value fills a name or becomes a number in a tree that is already parsed, so it is never code.
"""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, product
from typing import Any, cast

import numpy as np

from pelcli import limits
from pelcli.arrays import Floats
from pelcli.errors import Key, SpecError, suggestion
from pelcli.reading.names import Names
from pelcli.spec.expressions import Expression, Variables, check_tree, parse_expression
from pelcli.spec.models import EquationTemplate, Parameter, WholeNumbers

CONSTANT = "const"
_SLOT = re.compile(r"\{(\w+)\}")
# Text in quotes or backticks, or else a word with a slot in it.
_SLOTTED = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)|((?:\w*\{\w+\})+\w*)""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
Values = Mapping[str, str]


@dataclass(frozen=True)
class Equation:
    """`residual` is its template's, and has the slots that `values` fill."""

    name: str
    residual: Expression
    values: Values
    instruments: Sequence[str]
    key: Key

    @property
    def moment_names(self) -> list[str]:
        return [f"{self.name}:{each}" for each in self.instruments] or [self.name]

    def fault(self, message: str, part: str) -> SpecError:
        noun = "definition" if "define" in self.key else "equation"
        key = (*self.key, part) if noun == "equation" else self.key
        return SpecError(f"in the {noun} '{self.name}', {message}", key)


def filled(text: str, values: Values) -> str:
    return _SLOT.sub(lambda found: values[found[1]], text)


def slots_of(text: str) -> list[str]:
    return list(dict.fromkeys(_SLOT.findall(text)))


def number_for(name: str, values: Values) -> float | None:
    """Return the number that a name stands for, if it is a slot alone and holds one."""
    is_number = _SLOT.fullmatch(name) and _NUMBER.fullmatch(filled(name, values))
    return float(filled(name, values)) if is_number else None


def bound(template: Expression, node: ast.expr, values: Values, key: Key) -> Expression:
    """Return part of a template with its slots filled. A lag of zero is the value itself."""
    names: dict[str, int] = {}

    def visit(part: Any) -> Any:
        match part:
            case ast.Call(function, arguments):
                arguments = visit(arguments)
                is_timed = cast(ast.Name, function).id in ("lag", "lead")
                if is_timed and getattr(arguments[-1], "value", None) == 0 and arguments[1:]:
                    return arguments[0]
                return ast.Call(function, arguments, [])
            case ast.Name():
                name = template.name_of(part)
                if (number := number_for(name, values)) is not None:
                    return ast.Constant(number)
                return ast.Name(f"v{names.setdefault(filled(name, values), len(names))}")
            case ast.Constant(str(text)):
                return ast.Constant(filled(text, values))
            case ast.AST():
                return type(part)(**{field: visit(each) for field, each in ast.iter_fields(part)})
            case list():
                return list(map(visit, part))
        return part

    tree = visit(node)
    check_tree(tree, key)
    return Expression(tree, list(names))


def equations_of(templates: Sequence[EquationTemplate], columns: Names) -> list[Equation]:
    """Write out every template, but count first what that would give."""
    found: list[Equation] = []
    n_moments = 0
    for index, template in enumerate(templates):
        key = ("model", "equations", index)
        residual = _parsed(template.residual, template, (*key, "residual"))
        for part, texts in (("name", [template.name]), ("instruments", template.instruments)):
            _require_slots(" ".join(texts), template, (*key, part))
        combinations = _combinations(template, columns, key)
        _require_room(n_moments + len(combinations), key)
        listed: dict[tuple[str, ...], list[str]] = {}
        for values in combinations:
            name = filled(template.name, values)
            entries = tuple(filled(each, values) for each in template.instruments)
            if entries not in listed:
                listed[entries] = _instruments(entries, columns, name, key)
            _require_room(n_moments := n_moments + max(len(listed[entries]), 1), key)
            found.append(Equation(name, residual, values, listed[entries], key))
    _require_distinct(found)
    return found


def parameter_candidates(
    given: Mapping[str, Parameter], equations: Sequence[Equation]
) -> dict[str, str]:
    """Return each name that a parameter may have, with its entry. One spelled out goes first.

    A slot takes the values that any equation gives to a slot of that name.
    """
    values: dict[str, dict[str, None]] = {}
    for equation in equations:
        for slot, value in equation.values.items():
            values.setdefault(slot, {})[value] = None
    found = {}
    for entry in given:
        key = ("model", "parameters", entry)
        slots = slots_of(entry)
        if unknown := [each for each in slots if each not in values]:
            raise SpecError(f"no equation has '{unknown[0]}' under each. Add it there.", key)
        _require_few(math.prod(len(values[each]) for each in slots), key)
        for combination in product(*(values[each] for each in slots)):
            name = filled(entry, dict(zip(slots, combination, strict=True)))
            if name not in found and (name == entry or name not in given):
                found[name] = entry
    return found


def _parsed(
    text: str, template: EquationTemplate, key: Key, is_condition: bool = False
) -> Expression:
    _require_slots(text, template, key)
    quoted = _SLOTTED.sub(lambda found: found[1] or f"`{found[2]}`", text)
    return parse_expression(quoted, key, is_condition, is_template=True)


def _require_slots(text: str, template: EquationTemplate, key: Key) -> None:
    subject = f"in the equation '{template.name}'"
    if unknown := [each for each in slots_of(text) if each not in template.each]:
        advice = suggestion(unknown[0], template.each)
        raise SpecError(f"{subject}, {{{unknown[0]}}} is not listed under each. {advice}", key)
    if other := re.search(r"\{[^{}]*\}", _SLOT.sub("", text)):
        raise SpecError(
            f"{subject}, braces may hold only one name from each, unlike {other[0]}. Give the "
            'other value a name too, and tie the two together, as in when: "{s} == {t} - 1".',
            key,
        )


def _combinations(template: EquationTemplate, columns: Names, key: Key) -> list[Values]:
    lists: dict[str, Sequence[str | int]] = {}
    for slot, given in template.each.items():
        if isinstance(given, WholeNumbers):
            _require_few(given.last - given.first + 1, (*key, "each"))
            lists[slot] = range(given.first, given.last + 1)
            continue
        try:
            names = (
                columns.expand(each, ()) if columns.is_pattern(each) else [each] for each in given
            )
            lists[slot] = list(dict.fromkeys(name for each in names for name in each))
        except SpecError as error:
            raise SpecError(
                f"in the equation '{template.name}', {error}", (*key, "each", slot)
            ) from None
    _require_few(math.prod(map(len, lists.values())), (*key, "each"))
    texts = {slot: list(map(str, each)) for slot, each in lists.items()}
    kept = _Slots(texts).meeting(template, (*key, "when"))
    return [
        dict(zip(texts, each, strict=True)) for each in compress(product(*texts.values()), kept)
    ]


class _Slots:
    """The slots as columns, with a row for each combination. Names compare in the order listed."""

    def __init__(self, texts: Mapping[str, list[str]]):
        grids = np.meshgrid(
            *(np.array(each, dtype=object) for each in texts.values()), indexing="ij"
        )
        self._texts = {f"{{{slot}}}": each.ravel() for slot, each in zip(texts, grids, strict=True)}
        self._count = math.prod(map(len, texts.values()))
        order = dict.fromkeys(value for each in texts.values() for value in each)
        self._numbers = {
            value: float(value) if _NUMBER.fullmatch(value) else 1e12 + at
            for at, value in enumerate(order)
        }

    def exact(self, name: str) -> Floats:
        return np.array([self._numbers[each] for each in self._texts[name]])

    def equals(self, name: str, text: str) -> Floats:
        return 1.0 * (self._texts[name] == text)

    def meeting(self, template: EquationTemplate, key: Key) -> list[bool]:
        if template.when is None:
            return [True] * self._count
        condition = _parsed(template.when, template, key, is_condition=True)
        try:
            truth = condition.evaluate(cast(Variables, self))
        except (KeyError, AttributeError, TypeError):
            raise SpecError(
                f"in the equation '{template.name}', when may only compare the values under each, "
                """as in "{s} < {t}" or "{good} != 'labour'".""",
                key,
            ) from None
        if not (kept := np.broadcast_to(np.abs(truth) > 0, self._count)).any():
            raise SpecError(f"this leaves out every equation '{template.name}'. Change it.", key)
        return kept.tolist()


def _instruments(entries: Sequence[str], columns: Names, equation: str, key: Key) -> list[str]:
    try:
        names = ([each] if each == CONSTANT else columns.expand(each, ()) for each in entries)
        return list(dict.fromkeys(name for each in names for name in each))
    except SpecError as error:
        raise SpecError(f"in the equation '{equation}', {error}", (*key, "instruments")) from None


def _require_few(count: int, key: Key) -> None:
    if count > limits.TEMPLATE_COMBINATIONS:
        raise SpecError(
            f"this gives {count:,} combinations of values, and the limit is "
            f"{limits.TEMPLATE_COMBINATIONS:,}. List fewer.",
            key,
        )


def _require_room(n_moments: int, key: Key) -> None:
    if n_moments > limits.SYSTEM_MOMENTS:
        raise SpecError(
            f"with these equations the system has over {limits.SYSTEM_MOMENTS:,} moments, the "
            "limit. List fewer values or instruments.",
            key,
        )


def _require_distinct(equations: Sequence[Equation]) -> None:
    seen: set[str] = set()
    for equation in equations:
        for name in equation.moment_names:
            if name in seen:
                slots = "".join(f"_{{{slot}}}" for slot in equation.values)
                advice = f'Put its values in the name, as in "m{slots}".' if slots else "Rename it."
                raise equation.fault(f"a second moment is named '{name}'. {advice}", "name")
            seen.add(name)
