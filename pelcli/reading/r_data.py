"""R's .rds and .RData files.

rdata parses them into R's own objects. Only the chosen data frame's used columns are converted, so
a function, a model or an odd column beside them does no harm.
"""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pelcli.arrays import Floats
from pelcli.errors import DataError, name_list
from pelcli.reading.labels import label_text
from pelcli.reading.layout import expected_names
from pelcli.reading.memory import require_reading_memory
from pelcli.reading.names import Names
from pelcli.reading.source import RawFile, Source
from pelcli.reading.stored import (
    Coded,
    Integers,
    Numbers,
    Stored,
    Text,
    Times,
    Unreadable,
    from_pandas,
)

# An R file takes about this many times its unpacked size to parse.
_GROWTH = 12
_LATIN_1 = 1 << 2
_UTF_8 = 1 << 3
_NO_ZONE = (
    "R stored no time zone, so the times were read in UTC, where a local midnight can be the day "
    "before. In R, make it a date: as.Date(format(x))"
)


@dataclass(frozen=True)
class _Object:
    """One of rdata's objects, and the `encoding` of any text that does not name its own."""

    parsed: Any
    encoding: str

    def _of(self, parsed: Any) -> "_Object":
        return _Object(parsed.referenced_object or parsed, self.encoding)

    @property
    def kind(self) -> str:
        return str(self.parsed.info.type.name)

    def pairs(self) -> dict[str, "_Object"]:
        """Return the items of a tagged list, such as a workspace or a set of attributes."""
        found = {}
        pair = self
        while pair.kind == "LIST":
            if pair.parsed.tag:
                name = self._of(pair.parsed.tag).parsed.value
                found[self._text(name, "replace") or ""] = self._of(pair.parsed.value[0])
            pair = self._of(pair.parsed.value[1])
        return found

    @cached_property
    def attributes(self) -> dict[str, "_Object"]:
        return self._of(self.parsed.attributes).pairs() if self.parsed.attributes else {}

    def words(self, attribute: str) -> list[str]:
        given = self.attributes.get(attribute)
        is_text = given and given.kind in ("STR", "INT", "REAL")
        return [each or "" for each in given.texts("replace")] if given and is_text else []

    def texts(self, errors: str = "strict") -> list[str | None]:
        if self.kind != "STR":
            return list(map(_as_in_r, self.floats()))
        return [self._text(each, errors) for each in self.parsed.value]

    def _text(self, chars: Any, errors: str) -> str | None:
        flags = chars.info.gp
        encoding = "cp1252" if flags & _LATIN_1 else "utf-8" if flags & _UTF_8 else self.encoding
        return None if chars.value is None else str(chars.value.decode(encoding, errors))

    def floats(self) -> Floats:
        return np.ma.filled(np.ma.asarray(self.parsed.value).astype(float), np.nan)

    def values(self) -> list[Any]:
        return self.texts("replace") if self.kind == "STR" else self.floats().tolist()

    def items(self) -> list["_Object"]:
        return list(map(self._of, self.parsed.value))

    @property
    def is_frame(self) -> bool:
        return self.kind == "VEC" and "data.frame" in self.words("class")

    @property
    def n_rows(self) -> int:
        """R keeps the row names 1 to n as a missing value and then ±n."""
        if not (names := self.attributes.get("row.names")):
            return max((len(each.parsed.value) for each in self.items()[:1]), default=0)
        is_short = names.kind in ("INT", "REAL") and len(names.parsed.value) == 2
        if is_short and np.isnan(names.floats()[0]):
            return int(abs(names.floats()[1]))
        return len(names.parsed.value)


def read_r(file: RawFile) -> Source:
    """Read an .rds file's data frame, or choose among those of an .RData file."""
    require_reading_memory(file.name, _GROWTH * len(file.content))
    is_workspace = file.content.startswith(b"RD")
    whole = _parsed(file, is_workspace)
    objects = whole.pairs() if is_workspace else {"": whole}
    frames = {name: each for name, each in objects.items() if each.is_frame}
    if not frames:
        raise DataError(f"{file.name} holds no data frame. Save one, made with as.data.frame().")
    chosen = _choose(frames, file) if is_workspace else ""
    frame = frames[chosen]
    columns = frame.items()
    headers = (frame.words("names") + [""] * len(columns))[: len(columns)]
    n_rows = frame.n_rows

    def read(positions: Sequence[int]) -> list[Stored]:
        return [_column(columns[at], n_rows) for at in positions]

    notes = [f"Read the data frame '{chosen}' of {file.name}."] * (len(frames) > 1)
    return Source(file.name, headers, read, range(1, n_rows + 1), notes=notes)


def _parsed(file: RawFile, is_workspace: bool) -> _Object:
    from rdata import parser

    compact = dict(parser.DEFAULT_ALTREP_MAP)
    compact[b"wrap_list"] = compact[b"wrap_real"]
    compact[b"deferred_string"] = lambda state: (state.value[0].info, state.value[0].value)
    advice = "save the data frame alone, with saveRDS(d, 'd.rds', version = 2) or write.csv"
    with file.reading("R data", advice), warnings.catch_warnings(action="ignore"):
        parsed = parser.parse_file(
            io.BytesIO(file.content),
            extension=".rda" if is_workspace else ".rds",
            altrep_constructor_dict=compact,
        )
    return _Object(parsed.object, file.encoding(default=parsed.extra.encoding) or "utf-8")


def _choose(frames: dict[str, _Object], file: RawFile) -> str:
    names = list(frames)
    if file.options.sheet:
        position = Names(names, "data frame", file.name).position(
            file.options.sheet, ("data", "sheet")
        )
        return names[position]
    merits = {name: expected_names(each.words("names"), file) for name, each in frames.items()}
    best = [name for name in names if merits[name] == max(merits.values())]
    if best[1:]:
        raise DataError(
            f"{file.name} has several data frames that could hold the data: {name_list(best)}. "
            "Name one with data.sheet."
        )
    return best[0]


def _column(column: _Object, n_rows: int) -> Stored:
    if column.kind not in ("LGL", "INT", "REAL", "STR") or len(column.parsed.value) != n_rows:
        is_time = "POSIXlt" in column.words("class")
        return Unreadable("it is a POSIXlt. In R, apply as.POSIXct()") if is_time else Unreadable()
    try:
        plain = _plain(column, column.words("class"))
    except UnicodeError:
        return Unreadable(f"its text is not {column.encoding}. Set data.encoding, as to cp1252")
    if labels := column.attributes.get("labels"):
        codes = map(label_text, labels.values())
        return Coded(plain, dict(zip(codes, labels.words("names"), strict=False)))
    return plain


def _plain(column: _Object, classes: list[str]) -> Stored:
    # haven keeps the codes that SPSS declares missing, and R's is.na() is true for them.
    declared = column.attributes["na_values"].values() if "na_values" in column.attributes else []
    if column.kind == "STR":
        cells = [None if each in declared else each for each in column.texts()]
        return Text(pa.array(cells, pa.string()))
    if "integer64" in classes:  # bit64 hides its integers in the bits of doubles.
        whole = np.ascontiguousarray(column.parsed.value, dtype=float).view(np.int64)
        return Integers(whole, whole == np.iinfo(np.int64).min)
    values = column.floats()
    absent = np.isnan(values) | np.isin(values, declared)
    if limits := column.attributes.get("na_range"):
        absent |= (values >= limits.floats()[0]) & (values <= limits.floats()[-1])
    values = np.where(absent, np.nan, values)
    if "factor" in classes:
        levels = column.attributes["levels"].texts()
        rows = np.where(absent, len(levels), values - 1).astype(np.intp)
        return Text(pa.array([*levels, None], pa.string()).take(rows))
    if "Date" in classes:
        return Times.counted(np.floor(values), "D", "1970-01-01")
    if "POSIXct" in classes:
        return _in_zone(
            Times.counted(values, "s", "1970-01-01"), "".join(column.words("tzone")[:1])
        )
    if column.kind == "LGL":
        return from_pandas(pd.arrays.BooleanArray(values == 1, absent))
    return Numbers(values)


def _as_in_r(number: float) -> str | None:
    """Spell a number that R was going to turn into text when it was first needed."""
    return None if np.isnan(number) else f"{number:.15g}"


def _in_zone(times: Times, zone: str) -> Stored:
    try:
        return from_pandas(pd.Series(times.starts).dt.tz_localize("UTC").dt.tz_convert(zone or "?"))
    except (KeyError, ValueError, OverflowError, OSError):
        known = times.starts[~np.isnat(times.starts)]
        if (known == known.astype("M8[D]")).all():
            return times
        return replace(
            times,
            doubt=_NO_ZONE.replace("no time zone", f"the unknown zone {zone}")
            if zone
            else _NO_ZONE,
        )
