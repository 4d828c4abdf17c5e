"""Arithmetic typed by the user, checked against an allow-list and never run as code."""

import ast
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
from scipy import special

from pelcli import limits
from pelcli.arrays import Floats, Mask
from pelcli.errors import Key, SpecError, suggestion
from pelcli.spec.exact import LONG, calculate, floats

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "atan": np.arctan,
    "cos": np.cos,
    "exp": np.exp,
    "expm1": np.expm1,
    "ln": np.log,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "logistic": special.expit,
    "normal_cdf": special.ndtr,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
_MISSING = "missing"
# Each takes a value, and a number of periods that is 1 if left out.
_IN_TIME = ("lag", "lead", "diff")
# The first two take a value, and all take any number of columns that form the groups.
_BY_GROUP = ("total", "mean", "count")
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# The spellings of Stata and R mean what they mean there.
_SYNONYMS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "~"}
_BARE_DATE = re.compile(
    r"(?<![\w.])(?:(?:1[6-9]|2[01])\d\d([-/])[01]?\d\1[0-3]?\d|[0-3]?\d([-/])[0-3]?\d\2(?:19|20)\d\d"
    r"|(?:19|20)\d\d-0\d)(?![\w.])"
)
_CHAINED_POWER = re.compile(r"\^\s*[\w.]+\s*\^")
_LONGEST_PHRASE = 8
_TRUTH_VALUES = {"true": "1", "false": "0"}
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    |(?P<text>"[^"]*"|'[^']*') |`(?P<quoted>[^`]+)` |(?P<word>[^\W\d]\w*)(?P<call>(?=\s*\())?
    |(?P<symbol>\*\*|//|[<>=!]=|&&|\|\||[-+*/%^&|!~<>()\[\],]) |(?P<other>\S))""",
    re.VERBOSE,
)


class Variables(Protocol):
    """The values behind an expression's names. NaN stands for missing."""

    def numeric(self, name: str) -> Floats: ...
    def exact(self, name: str) -> Any: ...
    def equals(self, name: str, text: str) -> Floats: ...
    def after(self, name: str, date: str) -> Floats: ...
    def missing(self, name: str) -> Floats: ...
    def left_out(self) -> Mask: ...
    def earlier(self, steps: int, evaluate: Callable[["Variables"], Floats]) -> Floats: ...
    def by_group(
        self, groups: Sequence[str], evaluate: Callable[["Variables"], Floats]
    ) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Expression:
    """A checked syntax tree. Its variables are called v0, v1, ..., in the order of `names`.

    `phrases` are the runs of its text that could be a column's name, but were not read as one.
    """

    tree: ast.expr
    names: list[str]
    doubts: Sequence[str] = ()
    phrases: Sequence[str] = ()
    is_condition: bool = False

    def name_of(self, node: ast.Name) -> str:
        return self.names[int(node.id[1:])]

    def names_in(self, node: ast.expr) -> set[str]:
        variables = (each for each in ast.walk(node) if isinstance(each, ast.Name))
        return {self.name_of(each) for each in variables if re.fullmatch(r"v\d+", each.id)}

    def text_of(self, node: ast.expr) -> str:
        text = re.sub(r"(?<=\d)\.0\b", "", ast.unparse(node))
        return re.sub(r"\bv(\d+)\b", lambda found: self.names[int(found[1])], text)

    def values_taken_as_truths(self) -> Iterator[ast.expr]:
        """Yield the parts that are used as true or false, and are no test themselves."""
        used = [self.tree] if self.is_condition else []
        for node in ast.walk(self.tree):
            match node:
                case ast.BoolOp(values=values):
                    used += values
                case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                    used.append(operand)
        for node in used:
            match node:
                case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not() | ast.Invert()):
                    continue
                case ast.Constant(value=int()):  # The word true or false.
                    continue
            yield node

    def evaluate(self, variables: Variables, node: ast.expr | None = None) -> Floats:
        """Evaluate the tree, or one node. Truth is 1 or 0, and NaN where it is unknown."""
        return floats(self.evaluate_exactly(variables, node))

    def evaluate_exactly(self, variables: Variables, node: ast.expr | None = None) -> Any:
        """Do the same, but keep long whole numbers as Python's integers."""
        with np.errstate(all="ignore"):
            return np.asarray(_Evaluator(self, variables).value(node or self.tree))

    def present_names(self, node: ast.AST | None = None) -> set[str]:
        """Return the names that it reads in the row itself, rather than in others."""
        node = node or self.tree
        if group_call(node):
            return set()
        if call := time_call(node):
            return self.present_names(call[1]) if call[0] == "diff" else set()
        if isinstance(node, ast.Name):
            return self.names_in(node)
        return set().union(*map(self.present_names, ast.iter_child_nodes(node)))

    def compared_numbers(self) -> Iterator[tuple[str, float]]:
        """Yield each column that is compared with a plain number, and that number."""
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Compare):
                parts = [node.left, *node.comparators]
                for name in (each for each in parts if isinstance(each, ast.Name)):
                    for each in parts:
                        if isinstance(each, ast.Constant) and isinstance(each.value, float):
                            yield self.name_of(name), each.value

    @property
    def follows_time(self) -> bool:
        return any(map(time_call, ast.walk(self.tree)))

    def group_calls(self) -> list[ast.expr]:
        calls = (each for each in ast.walk(self.tree) if isinstance(each, ast.Call))
        return list(filter(group_call, calls))

    def ungrouped_names(self, node: ast.AST | None = None) -> list[str]:
        """Return the names that it reads outside total, mean and count."""
        node = node or self.tree
        if isinstance(node, ast.Name):
            return list(self.names_in(node))
        parts = [] if group_call(node) else ast.iter_child_nodes(node)
        return list(dict.fromkeys(name for each in parts for name in self.ungrouped_names(each)))

    @property
    def lagged_name(self) -> str | None:
        """Return the column, if the whole expression is a lag of one."""
        call = time_call(self.tree)
        plain = call and call[0] == "lag" and isinstance(call[1], ast.Name)
        return self.names[0] if plain else None

    def lacking(self, variables: Variables, node: ast.expr | None = None) -> Any:
        """Mark the rows where a value that it needs is missing, now or at another time."""
        node = node or self.tree
        if isinstance(node, ast.Name):
            return bool(self.names_in(node)) and variables.missing(self.name_of(node)) > 0
        if group_call(node):
            return np.isnan(self.evaluate(variables, node))
        if call := time_call(node):
            name, argument, steps = call
            then = variables.earlier(steps, partial(self._unavailable, node=argument)) != 0
            return then | (name == "diff" and self.lacking(variables, argument))
        parts = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr))
        return reduce(np.logical_or, (self.lacking(variables, each) for each in parts), np.False_)

    def _unavailable(self, variables: Variables, node: ast.expr) -> Floats:
        """A lag may reach a row that was left out just because its value is undefined."""
        undefined = ~np.isfinite(self.evaluate(variables, node)) & variables.left_out()
        return 1.0 * (undefined | self.lacking(variables, node))

    def time_calls(self) -> list[ast.expr]:
        return [
            each for each in ast.walk(self.tree) if isinstance(each, ast.Call) and time_call(each)
        ]


def time_call(node: ast.AST) -> tuple[str, ast.expr, int] | None:
    """Return a lag's, lead's or difference's name, its argument, and how far back it looks."""
    match node:
        case ast.Call(ast.Name(name), [argument], []) if name in _IN_TIME:
            steps = 1
        case ast.Call(ast.Name(name), [argument, ast.Constant(float(count))], []) if (
            name in _IN_TIME and count.is_integer() and 0 < count < 1e9
        ):
            steps = int(count)
        case _:
            return None
    return name, argument, -steps if name == "lead" else steps


def group_call(node: ast.AST) -> tuple[str, ast.expr, list[ast.Name]] | None:
    """Return a total's, mean's or count's name, its value, and the columns that it groups by."""
    match node:
        case ast.Call(ast.Name("count" as name), groups, []):
            value: ast.expr = ast.Constant(1.0)
        case ast.Call(ast.Name(name), [value, *groups], []) if name in _BY_GROUP:
            pass
        case _:
            return None
    columns = [each for each in groups if isinstance(each, ast.Name)]
    return (name, value, columns) if len(columns) == len(groups) else None


def parse_expression(
    text: str, key: Key, is_condition: bool = False, is_template: bool = False
) -> Expression:
    """Parse and check an expression; `key` is the spec entry that holds it.

    In a template, a name may stand for a number of periods.
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise SpecError(
            f"the expression has {len(text):,} characters, and the limit is "
            f"{limits.EXPRESSION_CHARACTERS:,}. Move parts of it to data.derive.",
            key,
        )
    tokens = list(_TOKEN.finditer(text))
    unquoted = "".join("_" if each["text"] or each["quoted"] else each[0] for each in tokens)
    if date := _BARE_DATE.search(unquoted):
        raise SpecError(
            f"{date[0]} looks like a date, but would be arithmetic. Put quotes around a date, as "
            f"in t >= '2000-04-10'; or put spaces around the operators.",
            key,
        )
    names: dict[str, int] = {}
    words = [_translate(token, names, key) for token in tokens]
    # R applies ! to all that follows, and Stata to the next value alone.
    loose = _tree(" ".join("not" if word == "~" else word for word in words))
    tight = _tree(" ".join(words)) if "~" in words else loose
    if not (tree := loose or tight):
        raise SpecError(
            f"cannot read the expression '{text}'. Check its brackets and operators, and put "
            "backticks around a name with spaces, as in `log wage`.",
            key,
        )
    check_tree(tree, key, is_template)
    doubts = []
    if loose and tight and ast.dump(loose) != ast.dump(tight).replace("Invert", "Not"):
        if _negates_a_term(tight):
            raise SpecError(
                f"in '{text}', ! could apply to one value or to all that follows. Add brackets: "
                f"(!a) * b, or !(a * b).",
                key,
            )
        doubts.append(
            f"In '{text}', ! applies to the whole comparison, as in R but not Stata. Add brackets "
            f"to be sure."
        )
    expression = Expression(tree, list(names), doubts, _phrases(text, tokens), is_condition)
    doubts += [f"In '{text}', {doubt}" for doubt in _likely_slips(expression, unquoted)]
    return expression


def _likely_slips(expression: Expression, unquoted: str) -> Iterator[str]:
    """Yield what can be evaluated, but probably not as it was meant."""
    if _CHAINED_POWER.search(unquoted):
        yield "a^b^c is a^(b^c), as in R but not Stata. Add brackets to be sure."
    if split := re.search(r"\b\d+,0\d+", unquoted):
        yield f"{split[0]} is two numbers. Write one with no comma, or put a space after it."
    for value in expression.values_taken_as_truths():
        if not expression.names_in(value):
            yield (
                f"{expression.text_of(value)} stands alone, and so is the same condition in every "
                "row. To allow several values, write as in wave in [1, 2]."
            )
    for node in ast.walk(expression.tree):
        match node:
            case ast.Compare(_, [ast.Eq() | ast.NotEq()], items) | ast.Compare(
                _, _, [ast.List(items) | ast.Tuple(items)]
            ):
                for item in map(expression.text_of, items):
                    if span := re.fullmatch(r"(\d+) - (\d+)", item):
                        yield f"{item} is a subtraction. A range is {span[1]} <= x <= {span[2]}."


def _phrases(text: str, tokens: list[re.Match[str]]) -> list[str]:
    """Return each number, each word for a truth, and each short run of tokens, as typed."""
    phrases = []
    for at, first in enumerate(tokens):
        if first["number"] or (first["word"] or "").lower() in _TRUTH_VALUES:
            phrases.append(first[0].strip())
        ends = (last.end() for last in tokens[at + 1 : at + _LONGEST_PHRASE])
        phrases += [text[first.start() : end].strip() for end in ends]
    return phrases


def _tree(source: str) -> ast.expr | None:
    try:
        return ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        return None


def _negates_a_term(tree: ast.expr) -> bool:
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(left=ast.UnaryOp(ast.Invert(), _) as left) if (
                left.col_offset == node.col_offset
            ):
                return True
    return False


def _translate(token: re.Match[str], names: dict[str, int], key: Key) -> str:
    """Rewrite a token so that Python's parser sees no word of the user's."""
    word = token["word"]
    if token["other"]:
        advice = {"=": "Write == to compare.", ".": "Put backticks around a name with a dot."}
        hint = advice.get(token["other"], "Put backticks around a name that holds it.")
        raise SpecError(f"'{token['other']}' is not allowed in an expression. {hint}", key)
    if token["number"]:
        if (
            token["number"].isdecimal()
            and len(token["number"]) < 60
            and int(token["number"]) >= LONG
        ):
            return str(int(token["number"]))
        return repr(min(float(token["number"]), np.finfo(float).max.item()))
    if token["text"]:
        return repr(token["text"][1:-1])
    if token["symbol"]:
        return _SYNONYMS.get(token["symbol"], token["symbol"])
    if word in ("and", "or", "not", "in"):
        return word
    if token["call"] is not None:
        if word not in (known := [*FUNCTIONS, _MISSING, *_IN_TIME, *_BY_GROUP]):
            raise SpecError(f"'{word}' is not an allowed function. {suggestion(word, known)}", key)
        return word
    if word and word.lower() in _TRUTH_VALUES:
        return _TRUTH_VALUES[word.lower()]
    return f"v{names.setdefault(word or token['quoted'], len(names))}"


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def check_tree(node: ast.expr, key: Key, is_template: bool = False, depth: int = 0) -> None:
    if depth > limits.EXPRESSION_DEPTH:
        raise SpecError(
            f"the expression is more than {limits.EXPRESSION_DEPTH} operations deep, the limit. "
            "Move parts of it to data.derive.",
            key,
        )
    for child in _operands(node, key, is_template):
        check_tree(child, key, is_template, depth + 1)


def _operands(node: ast.expr, key: Key, is_template: bool) -> list[ast.expr]:
    """Return the parts of an allowed node that are themselves expressions."""
    if call := time_call(node) or group_call(node):
        return [call[1]]
    match node:
        case ast.Call(ast.Name(name), [value, ast.Name()], []) if name in _IN_TIME and is_template:
            return [value]
        case ast.Call(ast.Name(name)) if name in _BY_GROUP:
            raise SpecError(
                "total and mean take a value and then the columns that form the groups, as in "
                "total(x, market, year). count takes only those columns.",
                key,
            )
        case ast.Call(ast.Name(name)) if name in _IN_TIME:
            raise SpecError(
                f"{name} takes a value and a whole number of periods above 0, as in {name}(x, 2).",
                key,
            )
        case ast.Name() | ast.Constant(value=float() | int()):
            return []
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            return [left, right]
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.BoolOp(values=values):
            return values
        case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
            return [argument]
        case ast.Call(ast.Name(name), [ast.Name()], []) if name == _MISSING:
            return []
        case ast.Compare(left, [ast.In() | ast.NotIn()], [ast.List(items) | ast.Tuple(items)]):
            textual = isinstance(left, ast.Name)
            return [left, *(item for item in items if not (textual and _is_text(item)))]
        case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
            pairs = zip([left, *rest], rest, strict=False)
            return list(
                dict.fromkeys(each for pair in pairs if not _text_test(*pair) for each in pair)
            )
    raise SpecError(
        "an expression may hold only numbers, names, + - * / ** %, comparisons, and, or, not, "
        "'in [...]' and functions of one argument. Quoted text may only be compared with a "
        "column.",
        key,
    )


def _text_test(left: ast.expr, right: ast.expr) -> tuple[ast.Name, str] | None:
    for name, text in ((left, right), (right, left)):
        if isinstance(name, ast.Name) and isinstance(text, ast.Constant) and _is_text(text):
            return name, str(text.value)
    return None


def _truth(value: Floats) -> Floats:
    return np.abs(np.sign(floats(value)))


def _all_of(truths: list[Floats]) -> Floats:
    """Combine by `and`: one false part decides, even beside unknown ones."""
    return np.where(reduce(np.fmin, truths) == 0, 0.0, reduce(np.minimum, truths))


def _any_of(truths: list[Floats]) -> Floats:
    return 1 - _all_of([1 - truth for truth in truths])


@dataclass(frozen=True)
class _Evaluator:
    expression: Expression
    variables: Variables

    def value(self, node: ast.expr) -> Any:
        if call := time_call(node):
            name, argument, steps = call
            then = self.variables.earlier(
                steps, lambda other: self.expression.evaluate_exactly(other, argument)
            )
            return calculate(np.subtract, self.value(argument), then) if name == "diff" else then
        if grouping := group_call(node):
            name, argument, groups = grouping
            totals, counts = self.variables.by_group(
                list(map(self.expression.name_of, groups)),
                lambda other: self.expression.evaluate(other, argument),
            )
            return totals / counts if name == "mean" else totals
        match node:
            case ast.Name():
                return self.variables.exact(self.expression.name_of(node))
            case ast.Constant(value=float(number) | int(number)):
                return np.array(
                    number, dtype=object if isinstance(number, int) and number >= LONG else float
                )
            case ast.BinOp(left, op, right):
                return self._apply(_ARITHMETIC[type(op)], left, right)
            case ast.UnaryOp(ast.USub(), operand):
                return calculate(np.multiply, -1.0, self.value(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.value(operand)
            case ast.UnaryOp(_, operand):
                return 1 - _truth(self.value(operand))
            case ast.BoolOp(op, values):
                combine = _all_of if isinstance(op, ast.And) else _any_of
                return combine([_truth(self.value(each)) for each in values])
            case ast.Call(ast.Name(name), [ast.Name() as column]) if name == _MISSING:
                return self.variables.missing(self.expression.name_of(column))
            case ast.Call(ast.Name(name), [argument]):
                return FUNCTIONS[name](floats(self.value(argument)))
            case ast.Compare(left, [op], [ast.List(items) | ast.Tuple(items)]):
                tests = [self._compare(ast.Eq(), left, item) for item in items]
                found = _any_of(tests) if tests else np.float64(0)
                return found if isinstance(op, ast.In) else 1 - found
            case ast.Compare(left, ops, rest):
                pairs = zip(ops, [left, *rest], rest, strict=False)
                return _all_of([self._compare(*pair) for pair in pairs])
        raise AssertionError("the allow-list admitted a node that cannot be evaluated")

    def _apply(self, operation: Callable[[Any, Any], Any], left: ast.expr, right: ast.expr) -> Any:
        return calculate(operation, self.value(left), self.value(right))

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Floats:
        if not (test := _text_test(left, right)):
            return self._apply(_COMPARISONS[type(op)], left, right)
        name, text = self.expression.name_of(test[0]), test[1]
        if isinstance(op, ast.Eq | ast.NotEq):
            equal = self.variables.equals(name, text)
            return equal if isinstance(op, ast.Eq) else 1 - equal
        side = self.variables.after(name, text) * (1 if test[0] is left else -1)
        return calculate(_COMPARISONS[type(op)], side, 0.0)
