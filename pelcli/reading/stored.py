"""The few types of column at which every reader ends. Past them, nothing knows the format.

A value that its format calls missing is missing here. Marks that only a person would know, such as
NA typed in a cell, are still text.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from pelcli.arrays import Floats, Indices, Mask

DOUBLE = 2.0**-52
SINGLE = 2.0**-23
# Microseconds reach this far from 1970, some 290,000 years.
_FARTHEST = 9e18
_TRUTH_LABELS = {"0": "False", "1": "True"}


@dataclass(slots=True)
class Numbers:
    """NaN is missing. `precision` is the relative error with which they were stored."""

    values: Floats
    precision: float = DOUBLE

    @classmethod
    def of_single(cls, stored: Any) -> "Numbers":
        """Take the decimals that single precision shows: its 0.1 is 0.1, not 0.10000000149."""
        stored = np.asarray(stored, dtype=np.float32)
        shown = pa.array(stored).cast(pa.string()).cast(pa.float64()).to_numpy()
        return cls(np.where(stored == np.floor(stored), stored, shown), SINGLE)

    def take(self, rows: Indices) -> "Numbers":
        return Numbers(self.values[rows], self.precision)


@dataclass(slots=True)
class Integers:
    """Whole numbers of up to 64 bits, which a float could not hold."""

    values: Any
    absent: Mask

    def take(self, rows: Indices) -> "Integers":
        return Integers(self.values[rows], self.absent[rows])


@dataclass(slots=True)
class Text:
    """Arrow strings. Where some cells were stored as numbers, `numbers` has them; else NaN."""

    cells: Any
    numbers: Floats | None = None

    def take(self, rows: Indices) -> "Text":
        return Text(self.cells.take(rows), None if self.numbers is None else self.numbers[rows])


@dataclass(slots=True)
class Coded:
    """Codes with value labels. Each key is a code as `label_text` spells it."""

    codes: "Stored"
    labels: Mapping[str, str]

    def take(self, rows: Indices) -> "Coded":
        return Coded(self.codes.take(rows), self.labels)


@dataclass(slots=True)
class Times:
    """When each row's `unit` starts, on the data's own clock; NaT is missing.

    `offsets` are that clock's lead over UTC, if it is known. `numbers` are the file's own count,
    where its users compute with that. A `doubt` matters only if the column is used.
    """

    starts: Any
    unit: str = "instant"
    offsets: Any = None
    numbers: Floats | None = None
    doubt: str = ""

    @classmethod
    def counted(cls, counts: Floats, tick: str, epoch: str) -> "Times":
        """Place counts of a numpy unit since an epoch. One beyond any calendar is missing."""
        with np.errstate(over="ignore", invalid="ignore"):
            micros = np.round(counts * (np.array(1, f"m8[{tick}]") / np.timedelta64(1, "us")))
        known = np.abs(micros) < _FARTHEST
        starts = np.datetime64(epoch, "us") + np.where(known, micros, 0).astype("m8[us]")
        return cls(np.where(known, starts, np.datetime64("NaT", "us")))

    def take(self, rows: Indices) -> "Times":
        offsets = None if self.offsets is None else self.offsets[rows]
        numbers = None if self.numbers is None else self.numbers[rows]
        return replace(self, starts=self.starts[rows], offsets=offsets, numbers=numbers)


@dataclass(slots=True)
class Unreadable:
    """A column that has no single value in each row. It is an error only to use it."""

    reason: str = "the column holds lists, matrices or records rather than single values"

    def take(self, rows: Indices) -> "Unreadable":
        return self


Stored: TypeAlias = Numbers | Integers | Text | Coded | Times | Unreadable


def from_pandas(column: Any) -> Stored:
    """Type a numpy array, or any pandas array or Series."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        values = np.asarray(column)
        return (
            Numbers.of_single(values)
            if dtype.itemsize <= 4
            else Numbers(values.astype(float, copy=False))
        )
    series = pd.Series(column, copy=False)
    if isinstance(dtype, pd.ArrowDtype):
        return from_arrow(pa.chunked_array(pa.array(series)))
    if isinstance(dtype, pd.SparseDtype):
        return from_pandas(series.sparse.to_dense())
    if dtype.kind == "f":
        return from_pandas(series.to_numpy(f"f{dtype.itemsize}", na_value=np.nan))
    if dtype.kind in "biu":
        whole = series.to_numpy(np.uint64 if dtype.kind == "u" else np.int64, na_value=0)
        integers = Integers(whole, series.isna().to_numpy())
        return Coded(integers, _TRUTH_LABELS) if dtype.kind == "b" else integers
    if dtype.kind == "M":
        return _from_timestamps(series)
    if isinstance(dtype, pd.StringDtype) and dtype.storage != "python":
        return Text(pa.array(series))
    return _from_objects(series)


def from_arrow(column: pa.ChunkedArray) -> Stored:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return from_arrow(column.cast(kind.value_type))
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return Text(column)
    if pa.types.is_nested(kind):
        return Unreadable()
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        # As floats, which pandas uses for integers with gaps, long identifiers would merge.
        whole = column.cast(pa.uint64() if pa.types.is_unsigned_integer(kind) else pa.int64())
        integers = Integers(whole.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return Coded(integers, _TRUTH_LABELS) if pa.types.is_boolean(kind) else integers
    return from_pandas(column.to_pandas(date_as_object=False))


def _from_timestamps(series: pd.Series) -> Times:
    if series.dt.tz is None:
        return Times(series.to_numpy("M8[us]"))
    clock = series.dt.tz_localize(None).to_numpy("M8[us]")
    return Times(clock, offsets=clock - series.dt.tz_convert(None).to_numpy("M8[us]"))


def _from_objects(series: pd.Series) -> Stored:
    """Type the distinct cells, of which a spreadsheet's may be of any mix of kinds."""
    try:
        codes, found = pd.factorize(series)
    except (TypeError, ValueError, pa.ArrowException):
        return Unreadable()
    distinct = list(found)
    kinds = set(map(type, distinct))
    if kinds and kinds <= {bool, np.bool_}:
        return Coded(Integers(np.array([*distinct, 0])[codes], codes < 0), _TRUTH_LABELS)
    if (
        all(issubclass(kind, Integral) for kind in kinds)
        and max(map(abs, distinct), default=0) < 2**63
    ):
        return Integers(np.array([*distinct, 0], dtype=np.int64)[codes], codes < 0)
    if all(_is_float(cell) for cell in distinct):
        return Numbers(np.array([*distinct, np.nan], dtype=float)[codes])
    if all(issubclass(kind, datetime.date) for kind in kinds) and not any(
        getattr(cell, "tzinfo", None) for cell in distinct
    ):
        return Times(np.array([*distinct, None], dtype="M8[us]")[codes])
    numbers = [float(cell) if isinstance(cell, Real | Decimal) else np.nan for cell in distinct]
    cells = pa.array([*_spelled(distinct), None], pa.string())
    text = Text(cells, None if np.isnan(numbers).all() else np.append(numbers, np.nan))
    return text.take(np.where(codes < 0, len(distinct), codes))


def _is_float(cell: Any) -> bool:
    """Say whether a cell is a float, or a whole number that a float holds exactly."""
    return isinstance(cell, float | np.floating) or (type(cell) is int and abs(cell) < 2**53)


def _spelled(distinct: list[Any]) -> list[str]:
    """Bytes are text if they all look it, and otherwise identifiers, in hexadecimal."""
    texts = {cell: cell.decode(errors="replace") for cell in distinct if isinstance(cell, bytes)}
    if not all(text.rstrip(" ").isprintable() and "\ufffd" not in text for text in texts.values()):
        texts = {cell: f"0x{cell.hex()}" for cell in texts}
    return [
        texts[cell]
        if isinstance(cell, bytes)
        else str(cell).encode(errors="backslashreplace").decode()
        for cell in distinct
    ]
