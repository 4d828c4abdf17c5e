"""Symbolic derivatives of a checked expression."""

import ast
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy

from pelcli.arrays import Floats
from pelcli.errors import Key, SpecError
from pelcli.spec.expressions import FUNCTIONS, Expression

_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


@cache
def _opaque(name: str) -> Any:
    """Return a function that sympy can differentiate but not rewrite into an unstable form."""
    body = {"fdiff": lambda self, argindex=1: _SLOPES[name](self.args[0])}
    return type(f"f_{name}", (sympy.Function,), body)


_SLOPES: dict[str, Callable[[Any], Any]] = {
    "abs": lambda x: sympy.sign(x),
    "atan": lambda x: 1 / (1 + x**2),
    "cos": lambda x: -_opaque("sin")(x),
    "exp": lambda x: _opaque("exp")(x),
    "expm1": lambda x: _opaque("exp")(x),
    "ln": lambda x: 1 / x,
    "log": lambda x: 1 / x,
    "log10": lambda x: 1 / (x * np.log(10)),
    "log1p": lambda x: 1 / (1 + x),
    "logistic": lambda x: _opaque("logistic")(x) * _opaque("logistic")(-x),
    "normal_cdf": lambda x: _opaque("exp")(-(x**2) / 2) / np.sqrt(2 * np.pi),
    "sin": lambda x: _opaque("cos")(x),
    "sqrt": lambda x: 1 / (2 * _opaque("sqrt")(x)),
    "tan": lambda x: 1 + _opaque("tan")(x) ** 2,
    "tanh": lambda x: 1 - _opaque("tanh")(x) ** 2,
}


class Formula:
    """An expression as a function of the names that are `varying`, with its derivatives in them.

    Each of its `parts` holds none of those, is computed once, and is a single symbol to sympy. No
    text of the user's reaches sympy, whose own parser would run it. `factors` lists the parts that
    multiply all the rest.
    """

    def __init__(self, expression: Expression, varying: Sequence[str], key: Key):
        self._expression = expression
        self._key = key
        self._varying = {name: sympy.Symbol(f"p{at}") for at, name in enumerate(varying)}
        self.parts: list[ast.expr] = []
        formula = self._convert(expression.tree)
        slopes = [formula.diff(symbol) for symbol in self._varying.values()]
        symbols = [*self._varying.values(), *sympy.symbols(f"c:{len(self.parts)}")]
        whole = sympy.Mul.make_args(formula)
        self.factors = [at for at, each in enumerate(symbols[len(varying) :]) if each in whole]
        modules = [{f"f_{name}": function for name, function in FUNCTIONS.items()}, "numpy"]
        self._value = sympy.lambdify(symbols, formula, modules)
        self._slopes = sympy.lambdify(symbols, slopes, modules, cse=True)

    def value(self, arguments: Iterable[Any], parts: Sequence[Floats]) -> Floats:
        with np.errstate(all="ignore"):
            return self._value(*arguments, *parts)

    def slopes(self, arguments: Sequence[Any], parts: Sequence[Floats]) -> list[Floats]:
        """Take differences in the rows where a formula is 0 × ∞, as that of k^b is at k = 0."""
        with np.errstate(all="ignore"):
            slopes = self._slopes(*arguments, *parts)
            for at, slope in enumerate(slopes):
                if np.isnan(slope).any():
                    step = 1e-6 * np.maximum(np.abs(arguments[at]), 1e-3)
                    above, below = (
                        self.value([*arguments[:at], moved, *arguments[at + 1 :]], parts)
                        for moved in (arguments[at] + step, arguments[at] - step)
                    )
                    slopes[at] = np.where(np.isnan(slope), (above - below) / (2 * step), slope)
            return slopes

    def _convert(self, node: ast.expr) -> Any:
        if not self._expression.names_in(node) & self._varying.keys():
            self.parts.append(node)
            return sympy.Symbol(f"c{len(self.parts) - 1}")
        match node:
            case ast.Name():
                return self._varying[self._expression.name_of(node)]
            case ast.BinOp(left, ast.Pow(), ast.Constant(float(power))) if 0 < power <= 100:
                # A symbolic power would differentiate to x**c * c / x, undefined at zero.
                return self._convert(left) ** sympy.Float(power)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._convert(left), self._convert(right))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return self._convert(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.Call(ast.Name(name), [argument]) if name in FUNCTIONS:
                return _opaque(name)(self._convert(argument))
        raise SpecError(
            "a parameter cannot be inside lag, lead, diff, total or mean; nor inside a comparison, "
            "a logical test, % or //, because the residual must be smooth in the parameters.",
            self._key,
        )
