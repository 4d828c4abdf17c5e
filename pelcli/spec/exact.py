"""Arithmetic on whole numbers too long for a float, such as identifiers.

They travel as arrays of Python's integers, with NaN for missing, until they are short again.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

LONG = 2**53
_LONGEST = 1e60
_ON_INTEGERS: dict[Any, Callable[[Any, Any], Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.mod: operator.mod,
    np.floor_divide: operator.floordiv,
    np.divide: lambda first, second: first / second if first % second else first // second,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}


def floats(values: Any) -> Any:
    return np.asarray(values, dtype=float)


def is_long(values: Any) -> bool:
    return bool((np.abs(floats(values)) >= LONG).any())


def calculate(operation: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    """Apply a numpy operation, exactly wherever long whole numbers go in or come out."""
    rough_first, rough_second = floats(first), floats(second)
    rough = np.where(
        np.isnan(rough_first) | np.isnan(rough_second), np.nan, operation(rough_first, rough_second)
    )
    exact = np.asarray(first).dtype == object or np.asarray(second).dtype == object
    if operation not in _ON_INTEGERS or not (exact or is_long(rough)):
        return rough
    first, second, result = (
        each.astype(object) for each in np.broadcast_arrays(first, second, rough)
    )
    whole = (rough_first % 1 == 0) & (rough_second % 1 == 0) & (np.abs(rough) < _LONGEST)
    if operation in (np.mod, np.floor_divide, np.divide):
        whole &= rough_second != 0
    result[whole] = [
        _ON_INTEGERS[operation](int(one), int(other))
        for one, other in zip(first[whole], second[whole], strict=True)
    ]
    return result if is_long(result) else floats(result)
