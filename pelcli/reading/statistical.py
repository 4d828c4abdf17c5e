"""The files of other statistical packages: Stata, SPSS, SAS and R."""

import codecs
import io
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pelcli.errors import DataError, SpecError, name_list
from pelcli.reading.cells import label_text
from pelcli.reading.layout import expected_names
from pelcli.reading.memory import require_reading_memory
from pelcli.reading.names import Names
from pelcli.reading.source import RawFile, Source, frame_source

_BYTES_A_CELL = 48
# An R file takes about this many times its unpacked size to parse.
_R_GROWTH = 12


def read_stata(file: RawFile) -> Source:
    """Dates stay Stata's numbers. Before Stata 14, a file does not say how its text is encoded."""
    is_old = not re.match(rb"<stata_dta><header><release>1(1[89]|2)", file.content)
    settings = {
        "encoding": _encoding(file) if is_old else None,
        "disable_datetime_conversion": True,
    }
    try:
        source, about = _read(file, "Stata", "read_dta", **settings)
    except DataError:
        if not is_old or file.options.encoding:
            raise
        # The default code page lacks five bytes, and this one has them all.
        source, about = _read(file, "Stata", "read_dta", **settings | {"encoding": "ISO-8859-1"})
    if not is_old and file.options.encoding:
        source.notes.append(f"{file.name} says that it is UTF-8, so data.encoding was not used.")
    formats = {
        name: re.match(r"%-?(?:t([cCdwmqh])|d)", text or "")
        for name, text in about.original_variable_types.items()
    }
    return replace(
        source,
        stata_times={name: (found[1] or "d").lower() for name, found in formats.items() if found},
    )


def read_spss(file: RawFile) -> Source:
    return _read(file, "SPSS", "read_sav", encoding=_encoding(file))[0]


def read_sas(file: RawFile) -> Source:
    function = "read_xport" if file.content.startswith(b"HEADER") else "read_sas7bdat"
    return _read(file, "SAS", function, encoding=_encoding(file))[0]


def _encoding(file: RawFile) -> str | None:
    """Spell the spec's encoding as iconv does."""
    if not file.options.encoding:
        return None
    try:
        name = codecs.lookup(file.options.encoding).name
    except LookupError:
        raise SpecError(
            f"there is no encoding '{file.options.encoding}'. Try utf-8 or cp1252.",
            ("data", "encoding"),
        ) from None
    return (
        name.replace("iso8859", "iso-8859")
        .replace("mac-roman", "macintosh")
        .replace("euc_", "euc-")
        .upper()
    )


@contextmanager
def _on_disk(content: bytes) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(content)
        yield str(path)


def _read(file: RawFile, kind: str, function: str, **settings: Any) -> tuple[Source, Any]:
    """Keep a labelled column's codes as its numbers, and its labels as its categories' names."""
    import pyreadstat

    read = getattr(pyreadstat, function)
    with (
        file.reading(kind),
        _on_disk(file.content) as path,
        warnings.catch_warnings(action="ignore"),
    ):
        about = read(path, metadataonly=True, **settings)[1]
        require_reading_memory(
            file.name, _BYTES_A_CELL * (about.number_rows or 0) * about.number_columns
        )
        frame, about = read(path, **settings)
        for name, stored in about.readstat_variable_types.items():
            # Single precision shows 0.1, and whole numbers with gaps arrive as objects.
            if stored == "float" or (stored.startswith("int") and frame[name].dtype == object):
                frame[name] = pd.to_numeric(frame[name]).astype(
                    np.float32 if stored == "float" else float
                )
    return _frame(frame, file, about.variable_value_labels), about


def _frame(frame: pd.DataFrame, file: RawFile, labels: Mapping[str, Mapping[Any, str]]) -> Source:
    value_labels = {
        name: {label_text(code): str(text) for code, text in each.items()}
        for name, each in labels.items()
    }
    return replace(
        frame_source(frame, file.name),
        row_numbers=range(1, len(frame) + 1),
        row_word="row",
        value_labels=value_labels,
    )


def read_r(file: RawFile) -> Source:
    """Read an .rds file's data frame, or choose among those of an .RData file."""
    import rdata

    require_reading_memory(file.name, _R_GROWTH * len(file.content))
    is_workspace = file.content.startswith(b"RD")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _r_frame,
        "Date": lambda days, _: pd.to_datetime(_r_floats(days), unit="D").array,
        "POSIXct": _r_times,
        "integer64": _r_long_integers,
        "haven_labelled": _r_labelled,
    }
    with file.reading("R data"), warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_file(
            io.BytesIO(file.content), extension=".rda" if is_workspace else ".rds"
        )
        loaded = rdata.conversion.convert(
            parsed, classes, default_encoding=file.options.encoding or "utf-8"
        )
    objects = loaded if is_workspace else {"": loaded}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise DataError(f"{file.name} holds no data frame. Save one, made with as.data.frame().")
    if file.options.sheet and is_workspace:
        best = [
            list(frames)[
                Names(list(frames), "data frame", file.name).position(
                    file.options.sheet, ("data", "sheet")
                )
            ]
        ]
    else:
        merits = {name: expected_names(list(each.columns), file) for name, each in frames.items()}
        best = [name for name in frames if merits[name] == max(merits.values())]
    if best[1:]:
        raise DataError(
            f"{file.name} has several data frames that could hold the data: {name_list(best)}. "
            f"Name one with data.sheet."
        )
    frame = frames[best[0]]
    source = _frame(frame, file, frame.attrs.pop("labels"))
    source.notes += [f"Read the data frame '{best[0]}' of {file.name}."] * (len(frames) > 1)
    return source


def _r_floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    zone = str(next(iter(attributes.get("tzone", [])), "")) or "UTC"
    return (
        pd.to_datetime(_r_floats(seconds), unit="s", utc=True)
        .tz_convert(zone)
        .tz_localize(None)
        .array
    )


def _r_long_integers(stored: Any, _: Mapping[str, Any]) -> Any:
    """bit64 hides its integers in the bits of doubles."""
    values = np.ascontiguousarray(stored, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _r_labelled(values: Any, attributes: Mapping[str, Any]) -> tuple[Any, dict[Any, str]]:
    """Return haven's codes, and their labels."""
    labels: Any = attributes.get("labels")
    names = labels.coords[labels.dims[0]].to_numpy() if hasattr(labels, "dims") else []
    return values, dict(zip(np.atleast_1d(labels).tolist(), names, strict=False))


def _r_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    """Leave a column of lists or matrices as it is, to be refused only if it is used."""
    import rdata

    labels = {str(name): each[1] for name, each in columns.items() if isinstance(each, tuple)}
    plain = {name: each[0] if name in labels else each for name, each in columns.items()}
    for name, each in plain.items():
        if getattr(each, "ndim", 1) == 2:
            plain[name] = (
                np.asarray(each)[:, 0] if each.shape[1] == 1 else np.asarray(each).tolist()
            )
    frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](plain, attributes)
    frame.attrs["labels"] = labels
    return frame
