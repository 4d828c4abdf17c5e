"""The files of Stata, SPSS and SAS, through pyreadstat.

It gives dates as the file's own numbers here, since its conversion fails on a gap or a far date.
"""

import re
import tempfile
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pelcli.arrays import Floats
from pelcli.errors import DataError
from pelcli.reading.dates import IN_A_YEAR, in_years
from pelcli.reading.labels import label_text
from pelcli.reading.memory import require_reading_memory
from pelcli.reading.source import ENCODING, RawFile, Source
from pelcli.reading.stored import Coded, Numbers, Stored, Times, from_pandas

_BYTES_A_CELL = 48
_STATA_UNITS = {"w": "week", "m": "month", "q": "quarter", "h": "half-year"}
_SPSS_TIMES = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")
_SAS_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|(E|B|IS)8601(D[TZNX]|LX)|EURDFDT"
)
_SAS_DAYS = re.compile(
    r"(DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEKDAY|WEEK[UVW]"
    r"|WEEKDAT[EX]|WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA"
    r"|NLDATE[A-Z]*|EURDF[A-Z]+)[\d.]*"
)
_ABOUT_TEXT = re.compile("encod|character set|codec|byte sequence", re.IGNORECASE)

AsTimes = Callable[[Floats, str], Times | None]


def read_stata(file: RawFile) -> Source:
    """Before Stata 14, a file does not say how its text is encoded."""
    if not re.match(rb"<stata_dta><header><release>1(1[89]|2)", file.content):
        # The default code page lacks five bytes, and the second has them all.
        encodings = [_encoding(file)] if file.options.encoding else [None, "ISO-8859-1"]
        return _Reader(file, "Stata", "read_dta", encodings, _stata_times).source()
    source = _Reader(file, "Stata", "read_dta", [None], _stata_times).source()
    if file.options.encoding:
        source.notes.append(f"{file.name} says that it is UTF-8, so data.encoding was not used.")
    return source


def read_spss(file: RawFile) -> Source:
    return _Reader(file, "SPSS", "read_sav", [_encoding(file)], _spss_times).source()


def read_spss_portable(file: RawFile) -> Source:
    return _Reader(file, "an SPSS portable file", "read_por", [None], _spss_times).source()


def read_sas(file: RawFile) -> Source:
    function = "read_xport" if file.content.startswith(b"HEADER") else "read_sas7bdat"
    return _Reader(file, "SAS", function, [_encoding(file)], _sas_times).source()


def _encoding(file: RawFile) -> str | None:
    """Spell the spec's encoding as iconv does."""
    if not (name := file.encoding()):
        return None
    for ours, theirs in (("iso8859", "iso-8859"), ("mac-roman", "macintosh"), ("_", "-")):
        name = name.replace(ours, theirs)
    return name.upper()


@dataclass(frozen=True)
class _Reader:
    """`function` is pyreadstat's, and the `encodings` are tried in turn."""

    file: RawFile
    kind: str
    function: str
    encodings: Sequence[str | None]
    as_times: AsTimes

    def source(self) -> Source:
        about = self._call(metadataonly=True)[1]
        headers = [name or "" for name in about.column_names]
        n_rows = about.number_rows
        if not n_rows or n_rows < 0:  # Transport and portable files do not record it.
            n_rows = len(self._call(usecols=headers[:1])[0]) if headers else 0

        def read(positions: Sequence[int]) -> list[Stored]:
            names = [headers[at] for at in positions]
            require_reading_memory(self.file.name, _BYTES_A_CELL * n_rows * len(names))
            frame, about = self._call(usecols=names)
            if len(frame) != n_rows:
                raise DataError(
                    f"{self.file.name} has {len(frame):,} of the {n_rows:,} rows that it promises. "
                    "Fetch or save it again."
                )
            return [self._typed(frame[name], name, about) for name in names]

        return Source(self.file.name, headers, read, range(1, n_rows + 1))

    def _typed(self, column: pd.Series, name: str, about: Any) -> Stored:
        storage = about.readstat_variable_types[name]
        if storage == "string":
            typed = from_pandas(column.astype(object))
        else:
            values = pd.to_numeric(column).to_numpy(float, na_value=np.nan)
            typed = Numbers.of_single(values) if storage == "float" else Numbers(values)
            if times := self.as_times(values, about.original_variable_types.get(name) or ""):
                return times
        if labels := about.variable_value_labels.get(name):
            return Coded(typed, {label_text(code): str(text) for code, text in labels.items()})
        return typed

    def _call(self, **settings: Any) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        read = getattr(pyreadstat, self.function)
        with (
            self.file.reading(self.kind),
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(action="ignore"),
        ):
            (path := Path(folder, "data")).write_bytes(self.file.content)
            for encoding in self.encodings:
                named = {"encoding": encoding} if encoding else {}
                try:
                    return read(str(path), disable_datetime_conversion=True, **named, **settings)
                except (pyreadstat.ReadstatError, UnicodeError) as error:
                    if not _ABOUT_TEXT.search(reason := str(error)):
                        raise
        raise DataError(
            f"Cannot read the text in {self.file.name} ({reason}). Name its character set here, "
            "such as latin-1, cp1250 or utf-8; or save the file again as UTF-8.",
            ENCODING,
        )


def _stata_times(values: Floats, display: str) -> Times | None:
    """Stata's users compute with its numbers for dates, so those stay the column's numbers."""
    if not (found := re.match(r"%-?(?:t([cCdwmqh])|d)", display)):
        return None
    letter = (found[1] or "d").lower()
    if letter in "cd":
        times = Times.counted(np.floor(values), "ms" if letter == "c" else "D", "1960-01-01")
    else:
        unit = _STATA_UNITS[letter]
        known = np.abs(values) < 1e5
        years, parts = np.divmod(np.floor(np.where(known, values, 0)).astype(int), IN_A_YEAR[unit])
        times = in_years(1960 + years, parts + 1, unit)
        times.starts[~known] = np.datetime64("NaT")
    return replace(times, numbers=values)


def _spss_times(values: Floats, display: str) -> Times | None:
    return Times.counted(values, "s", "1582-10-14") if _SPSS_TIMES.fullmatch(display) else None


def _sas_times(values: Floats, display: str) -> Times | None:
    if _SAS_SECONDS.match(display.upper()):
        return Times.counted(values, "s", "1960-01-01")
    if _SAS_DAYS.fullmatch(display.upper()):
        return Times.counted(np.floor(values), "D", "1960-01-01")
    return None
