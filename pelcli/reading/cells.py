"""Reading a column as the numbers that the user sees in it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from string import ascii_lowercase
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from pelcli.arrays import Floats, Indices
from pelcli.reading.stored import Coded, Integers, Numbers, Stored, Text, Times, Unreadable
from pelcli.spec.exact import LONG

_MISSING = frozenset(
    ["", ".", "..", "NA", "N/A", "n/a", "n.a.", "NaN", "nan", "NULL", "null", "#N/A", "#NULL!"]
    + ["<NA>", "\\N", "NaT"]
    + [f".{letter}" for letter in ascii_lowercase]
)
# These mark a gap among numbers, but may well be the name of a category.
_MISSING_NUMBER = frozenset(
    ["na", "n/a", "nan", "null", "none", "missing", "-", "--", "–", "—", "?", "#nv"]
)
_TRUTH = {"true": 1.0, "false": 0.0}
_DRESSING = re.compile(r"[$€£¥]|^'")
_ASCII_FORMS = str.maketrans("−０１２３４５６７８９．－", "-0123456789.-")
_GAPS = " \u00a0\u202f\u2009'’"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GAPS}]\d{{2,3}})*[{thousands}{_GAPS}]\d{{3}}"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class CellError(Exception):
    """A cell that is not a number, with its position in the column and the remedy."""

    def __init__(self, position: int, problem: str):
        super().__init__(problem)
        self.position = position


@dataclass(frozen=True)
class Conventions:
    """How a file writes its cells. `decimal` is None while the file has not shown its mark."""

    decimal: str | None = "."
    declared: bool = False
    missing: frozenset[str] = _MISSING
    present: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, detected: str | None, declared: str | None, missing: list[str], present: list[str]
    ) -> "Conventions":
        marks = _MISSING.union(missing).difference(present)
        return cls(declared or detected, declared is not None, marks, frozenset(present))

    @cached_property
    def declared_marks(self) -> frozenset[str]:
        return self.missing - _MISSING

    @cached_property
    def missing_codes(self) -> list[float]:
        """Return the marks, such as -99, that are numbers."""
        readings = (
            next(
                (
                    code
                    for each in (self.decimal or ".") + ".,"
                    if (code := parse_number(mark, each)) is not None
                ),
                None,
            )
            for mark in self.declared_marks
        )
        return [code for code in readings if code is not None]

    def marks_missing(self, label: str) -> bool:
        """Match a code by its value, unless a float cannot tell it from its neighbours."""
        if label in self.missing or not self.missing_codes:
            return label in self.missing
        number = parse_number(label, ".")
        return number in self.missing_codes and abs(number or 0) < LONG

    def marks_missing_number(self, text: str) -> bool:
        return text.lower() in _MISSING_NUMBER and text not in self.present


def is_number(text: str) -> bool:
    return bool(_NUMBER["."].fullmatch(text))


def parse_number(text: str, decimal: str) -> float | None:
    """Read a number as a spreadsheet shows it, such as -1,234.5, (12), $3 or 40%."""
    text, factor = _DRESSING.sub("", text).strip().translate(_ASCII_FORMS), 1.0
    if text.endswith("-") and not text.startswith("-"):
        text = "-" + text[:-1]
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1].strip(), -1.0
    if text.endswith("%"):
        text, factor = text[:-1].strip(), 100 * factor
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", ".")) / factor


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that the cells prove: 1,5 does, and 1,500 does not."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            readable = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(readable) == 1:
                marks.add(readable[0])
    return marks


def to_numbers(column: Stored, conventions: Conventions) -> Floats:
    """Return float64 values with NaN for missing. Do not write to them: they may be the user's."""
    match column:
        case Unreadable(reason):
            raise CellError(0, reason)
        case Coded(codes):
            return to_numbers(codes, conventions)
        case Numbers(values) | Times(numbers=np.ndarray() as values):
            pass
        case Times():
            raise CellError(
                0, "dates cannot be used as numbers. To compare one, use quotes: t >= '2005'"
            )
        case Integers(whole, absent):
            values = np.where(absent, np.nan, whole)
        case Text(_, None):
            values = _text_numbers(column, conventions)
        case Text(cells, np.ndarray() as numbers):
            typed = ~np.isnan(numbers)
            values = _text_numbers(Text(compute.if_else(typed, None, cells)), conventions)
            values = np.where(typed, numbers, values)
    if conventions.missing_codes:
        values = np.where(np.isin(values, conventions.missing_codes), np.nan, values)
    return values


def factorized(column: Text) -> tuple[Indices, list[str]]:
    """Return each row's position among the distinct cells, or -1; and those cells."""
    distinct = compute.unique(column.cells).drop_null()
    codes = compute.index_in(column.cells, distinct).fill_null(-1)
    return np.asarray(codes, dtype=np.intp), distinct.to_pylist()


def _text_numbers(column: Text, conventions: Conventions) -> Floats:
    if conventions.decimal == ".":
        with suppress(pa.ArrowInvalid):
            return np.asarray(column.cells.cast(pa.float64()))
        with suppress(pa.ArrowInvalid):
            cells = compute.utf8_trim_whitespace(column.cells)
            marked = compute.is_in(cells, pa.array(conventions.missing, cells.type))
            return np.asarray(compute.if_else(marked, None, cells).cast(pa.float64()))
    codes, distinct = factorized(column)
    decimal = conventions.decimal
    if not conventions.declared and len(shown := decimal_marks(distinct)) == 1:
        # A column that contradicts the rest of its file settles nothing.
        decimal = shown.pop() if decimal is None or decimal in shown else None
    numbers = np.full(len(distinct) + 1, np.nan)
    for code, cell in enumerate(distinct):
        try:
            numbers[code] = _cell_number(cell, decimal, conventions)
        except ValueError as error:
            raise CellError(int(np.argmax(codes == code)), str(error)) from None
    return numbers[codes]


def _cell_number(cell: str, decimal: str | None, conventions: Conventions) -> float:
    text = cell.strip()
    if text in conventions.missing or text.lower() in _MISSING_NUMBER:
        return np.nan
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return np.inf
    readings = {parse_number(text, mark) for mark in decimal or ".,"} - {None}
    if len(readings) > 1:
        raise ValueError(
            f"'{text}' is ambiguous: its mark may be a decimal or a thousands separator. Set "
            'data.decimal to "." or ","'
        )
    if reading := [value for value in readings if value is not None]:
        return reading[0]
    if decimal_marks([text]):
        raise ValueError(
            f"'{text}' does not use the decimal mark '{decimal}'. Correct it, or set data.decimal"
        )
    raise ValueError(
        f"'{text[:40]}' is not a number. Correct it; or list it under data.missing if it marks a "
        "missing value; or, in an IV model, list a column of categories under model.categorical"
    )
