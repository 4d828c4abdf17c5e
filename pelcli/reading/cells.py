"""Reading a raw column as the numbers or the labels that the user sees in it."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import compress
from numbers import Real
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from pelcli.arrays import Floats, Indices
from pelcli.errors import name_list
from pelcli.reading.names import natural_order, tidy
from pelcli.reading.source import RawColumn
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

    @classmethod
    def of(
        cls, detected: str | None, declared: str | None, missing: list[str], present: list[str]
    ) -> "Conventions":
        marks = _MISSING.union(missing).difference(present)
        return cls(declared or detected, declared is not None, marks)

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


@dataclass(frozen=True)
class Labels:
    """A column of categories: `codes` index the sorted `levels`, and -1 is missing."""

    codes: Indices
    levels: list[str]
    doubts: Sequence[str] = ()

    def at(self, rows: Indices) -> "Labels":
        """Return some rows, with only the levels that they hold."""
        codes = self.codes[rows]
        present = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        recode = np.append(np.cumsum(present) - 1, -1)
        return Labels(recode[codes], list(compress(self.levels, present)))

    def renamed(self, names: Mapping[str, str]) -> "Labels":
        """Show levels by their value labels, unless that would give two levels one name."""
        levels = [tidy(names.get(level, level)) for level in self.levels]
        return Labels(self.codes, levels, self.doubts) if len(set(levels)) == len(levels) else self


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


def to_numbers(column: RawColumn, conventions: Conventions) -> Floats:
    """Return float64 values with NaN for missing. Do not write to them: they may be the user's."""
    kind = column.dtype.kind
    if kind in "biuf":
        values = _stored_numbers(column)
    elif kind in "mMc":
        raise CellError(0, "dates, durations and complex numbers cannot be used as numbers")
    else:
        values = _plain_text_numbers(column, conventions)
    if conventions.missing_codes:
        values = np.where(np.isin(values, conventions.missing_codes), np.nan, values)
    return values


def _stored_numbers(column: RawColumn) -> Floats:
    stored = np.asarray(column) if isinstance(column.dtype, np.dtype) else None
    if stored is None:
        width = np.float32 if column.dtype.kind == "f" and column.dtype.itemsize == 4 else float
        stored = column.to_numpy(dtype=width, na_value=np.nan)
    if stored.dtype == np.float32:
        # Single precision shows 0.1; widening its bits would give 0.10000000149.
        return pa.array(stored).cast(pa.string()).cast(pa.float64()).to_numpy()
    return stored.astype(float, copy=False)


def _plain_text_numbers(column: RawColumn, conventions: Conventions) -> Floats:
    if conventions.decimal == ".":
        try:
            cells = pa.array(column)
            if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
                with suppress(pa.ArrowInvalid):
                    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
                cells = compute.utf8_trim_whitespace(cells)
                marked = compute.is_in(cells, pa.array(conventions.missing, cells.type))
                numbers = compute.if_else(marked, None, cells).cast(pa.float64())
                return numbers.to_numpy(zero_copy_only=False)
        except (pa.ArrowException, OverflowError):
            pass
    codes, distinct = _factorize(column)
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


def _factorize(column: RawColumn) -> tuple[Indices, list[Any]]:
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, pa.ArrowException):
        raise CellError(0, "the column holds lists or records rather than single values") from None
    return codes, list(distinct)


def _cell_number(cell: Any, decimal: str | None, conventions: Conventions) -> float:
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    text = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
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
        "missing value; or list the column under model.categorical if it holds categories"
    )


def to_labels(column: RawColumn, conventions: Conventions) -> Labels:
    """Return the column as categories, the same whether 3 is stored as text, integer or float."""
    codes, distinct = _factorize(column)
    if column.dtype.kind in "iu" and conventions.missing <= _MISSING:
        order = np.argsort(np.array(distinct))
        return Labels(np.append(np.argsort(order), -1)[codes], [str(distinct[at]) for at in order])
    if column.dtype == np.float32:
        distinct = [np.float32(cell) for cell in distinct]
    if any(isinstance(cell, bytes) and not _is_plain_text(cell) for cell in distinct):
        distinct = [f"0x{cell.hex()}" if isinstance(cell, bytes) else cell for cell in distinct]
    texts = [label_text(cell, conventions.decimal) for cell in distinct]
    present = {text for text in texts if not conventions.marks_missing(text)}
    numeric = all(_NUMBER["."].fullmatch(text) for text in present)
    doubts = _label_doubts(distinct, present, numeric)
    if not numeric and "NA" in conventions.missing and "NA" in texts:
        doubts.append("NA was read as missing. If it is a category, list it under data.not_missing")
    if numeric:
        levels = sorted(present, key=lambda text: (parse_number(text, "."), text))
    else:
        levels = sorted(present, key=lambda text: (natural_order(text), text))
    position = {level: code for code, level in enumerate(levels)}
    recode = np.array([*(position.get(text, -1) for text in texts), -1])
    return Labels(recode[codes], levels, doubts)


def _is_plain_text(cell: bytes) -> bool:
    text = cell.decode(errors="replace").rstrip(" ")
    return text.isprintable() and "\ufffd" not in text


def _label_doubts(distinct: list[Any], levels: set[str], numeric: bool) -> list[str]:
    """Point out identifiers that were rounded before they came, and levels that look alike."""
    doubts = []
    if any(_has_lost_digits(cell) for cell in distinct):
        doubts.append(
            "the values are too long for the way they are stored, so different ones may have "
            "merged. Save identifiers as text"
        )
    alike: dict[object, list[str]] = {}
    for level in levels:
        alike.setdefault(_value(level) if numeric else _skeleton(level), []).append(level)
    if pairs := sorted(
        " and ".join(map(repr, sorted(each)[:2])) for each in alike.values() if each[1:]
    ):
        doubts.append(
            f"levels that look alike were kept apart: {name_list(pairs, most=3)}. If they are one, "
            f"correct the file"
        )
    return doubts


def _has_lost_digits(cell: Any) -> bool:
    if isinstance(cell, str):
        return "E+" in cell and bool(re.fullmatch(r"\d[.,]\d{1,8}E\+[1-9]\d", cell))
    return isinstance(cell, float | np.floating) and abs(float(cell)) >= (
        2**24 if isinstance(cell, np.float32) else LONG
    )


def _value(level: str) -> Decimal:
    return Decimal(re.sub(r"[^-+.\deE]", "", level))


def _skeleton(level: str) -> str:
    """Drop case, accents and stray marks. A sign stays, since A+ and A- are different grades."""
    if not level.isascii():
        letters = unicodedata.normalize("NFKD", level)
        level = "".join(each for each in letters if unicodedata.category(each) not in ("Mn", "Cf"))
    return level.casefold().strip(" .,;:*'\"`‘’“”") or level


def label_text(cell: Any, decimal: str | None = ".") -> str:
    """Spell a cell as a category."""
    text = tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))
    if decimal == "," and re.fullmatch(r"-?\d+,\d+", text):
        text = text.replace(",", ".")
    if text.endswith("0"):
        return re.sub(r"^(-?\d+)\.0+$", r"\1", text.removesuffix(" 00:00:00"))
    return text
