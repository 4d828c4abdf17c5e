"""CSV, TSV and their relatives, as spreadsheets and people save them."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pelcli.errors import DataError, counted
from pelcli.reading import layout
from pelcli.reading.decoding import as_utf8
from pelcli.reading.layout import FOOT_ROWS, HEAD_ROWS, Row
from pelcli.reading.memory import require_reading_memory
from pelcli.reading.source import RawFile, Source, arrow_copy
from pelcli.reading.stored import Text

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SNIFFED_BYTES = 1 << 15
# What parsing costs, in bytes, beyond four copies of the text.
_A_LINE, _A_CELL, _A_PYTHON_CELL = 150, 20, 80


def read_delimited(file: RawFile) -> Source:
    notes: list[str] = []
    text = as_utf8(file, notes).rstrip(b"\x1a\0")
    if len(re.findall(rb"[\1-\10\16-\32]", text[:4096])) > 8:
        raise DataError(
            f"{file.name} is not text, or any format that pel reads. Save it as CSV or Parquet; "
            "if it is text, set data.encoding."
        )
    n_lines = max(text.count(b"\n"), text.count(b"\r"))
    n_cells = n_lines + max(text.count(each.encode()) for each in _SEPARATORS)
    cost = 4 * len(text) + _A_LINE * n_lines
    require_reading_memory(file.name, cost + _A_CELL * n_cells)
    # Fixed-width exports pad their text with NUL.
    lines = text.replace(b"\0", b"").splitlines()
    del text
    separator = file.options.separator
    if lines and (declared := re.fullmatch(rb'"?sep=([ -~\t])"?', lines[0].rstrip(b" "))):
        separator, lines[0] = separator or declared[1].decode(), b""
    separator = separator or _detect_separator(lines, file)
    source = _regular_source(lines, separator, file, list(notes))
    if not source:
        require_reading_memory(file.name, cost + _A_PYTHON_CELL * n_cells)
        source = _irregular_source(lines, separator, file, notes)
    return replace(source, row_word="line")


def _parse(
    lines: Sequence[bytes], separator: str, file: RawFile, strict: bool = False
) -> list[Row]:
    texts = (line.decode().strip(" ") + "\n" for line in lines)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=strict)
    rows: list[Row] = []
    last_line, usual_limit = 0, csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            rows.append((last_line + 1, cells))
            last_line = reader.line_num
    except csv.Error as error:
        if strict and "expected after" in str(error):
            return _parse(lines, separator, file)
        raise DataError(
            f"{file.name}, line {last_line + 1}: a quotation mark opens and never closes. Remove "
            f"or double the mark, or set data.separator."
        ) from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows


def _first_lines(lines: Sequence[bytes]) -> Sequence[bytes]:
    """Return up to HEAD_ROWS lines, and fewer of a very wide file."""
    sizes = np.cumsum([len(line) for line in lines[:HEAD_ROWS]])
    return lines[: max(int(np.searchsorted(sizes, _SNIFFED_BYTES)), 20)]


def _detect_separator(lines: list[bytes], file: RawFile) -> str:
    """Choose the one that shows the spec's names, and cuts the most rows into equal parts."""
    head = _first_lines([line for line in lines[: 10 * HEAD_ROWS] if line.strip()])

    def merit(separator: str) -> tuple[int, int]:
        with suppress(DataError):
            rows = [cells for _, cells in _parse(head, separator, file) if len(cells) > 1]
            names = max((layout.expected_names(cells, file) for cells in rows[:12]), default=0)
            return names, max(Counter(map(len, rows)).values(), default=0)
        return 0, 0

    present = [each for each in _SEPARATORS if any(each.encode() in line for line in head)]
    merits = {each: merit(each) for each in present}
    # In a file of one column, a space in the name is no separator.
    return max(
        (each for each in present if merits[each] > (0, 1)), key=merits.__getitem__, default=","
    )


def _regular_source(
    lines: list[bytes], separator: str, file: RawFile, notes: list[str]
) -> Source | None:
    """Read with Arrow, only the columns asked for. This needs one whole row on every line."""
    padding = b' \t"' + separator.encode()
    numbers = [number for number, line in enumerate(lines, 1) if line.strip(padding)]
    lines = [lines[number - 1] for number in numbers]
    padded_quote = separator.encode() + b' "'
    if separator == " " or any(
        b'"' in line and (line.count(b'"') % 2 or padded_quote in line) for line in lines
    ):
        return None

    def rows(first: int, some: Sequence[bytes]) -> list[Row]:
        return [(numbers[first + at - 1], cells) for at, cells in _parse(some, separator, file)]

    head = rows(0, _first_lines(lines))
    start = layout.find_header(head, file, notes) + 1
    headers = list(head[start - 1][1])
    foot_start = max(start, len(lines) - FOOT_ROWS)
    stop = len(lines) - layout.count_footer(
        rows(foot_start, lines[foot_start:]), len(headers), file, notes
    )
    body = arrow_copy(b"\n".join([*lines[start:stop], b""]))
    block_size = max(1 << 22, 4 * max(map(len, lines)))

    def read(positions: Sequence[int]) -> list[Text]:
        wanted = [str(position) for position in positions]
        table = arrow_csv.read_csv(
            body,
            arrow_csv.ReadOptions(
                column_names=[str(at) for at in range(len(headers))], block_size=block_size
            ),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
            ),
        )
        return list(map(Text, table.columns))

    try:
        if len(read([0])[0].cells) != stop - start:
            return None
    except pa.ArrowInvalid:
        return None
    decimal = layout.detect_decimal(head[start:], commas_likely=separator == ";")
    return Source(
        file.name, headers, read, array("q", numbers[start:stop]), decimal=decimal, notes=notes
    )


def _irregular_source(
    lines: list[bytes], separator: str, file: RawFile, notes: list[str]
) -> Source:
    """Read rows that span lines or differ in length, and refuse any that would shift columns."""
    rows = _parse(lines, separator, file, strict=True)
    source = layout.grid_source(rows, file, notes, commas_likely=separator == ";")
    body, width = dict(rows), len(source.headers)
    _refuse_swallowed_rows(rows, separator, width, file)
    lengths = {number: len(body[number]) for number in source.row_numbers}
    if overlong := [number for number in lengths if layout.filled(body[number][width:])]:
        first = overlong[0]
        advice = "Quote a cell that holds the separator, or set data.separator or data.header_row"
        if set(lengths.values()) == {width + 1}:
            advice = "If the first column holds row names, give it a name in the header"
        raise DataError(
            f"{file.name}, line {first}: {lengths[first]} cells split by {separator!r}, under a "
            f"header of {width}. {advice}."
        )
    if set(lengths.values()) == {width + 1}:
        source.doubts.append(
            f"Every line of {file.name} has one more cell than the header, and the last is empty. "
            f"If the first holds row names, every column is misread: give it a name in the header."
        )
    named = len(source.headers) - next(
        (at for at, name in enumerate(reversed(source.headers)) if name.strip()), 0
    )
    if short := [number for number, length in lengths.items() if length < named]:
        source.notes.append(
            f"{file.name} has {counted(len(short), 'line')} with fewer cells than the header, the "
            f"first on line {short[0]}. Their last columns were taken as missing; check that none "
            "is cut short."
        )
    return source


def _refuse_swallowed_rows(rows: Sequence[Row], separator: str, width: int, file: RawFile) -> None:
    """Two stray quotation marks make one cell of all that lies between them."""
    for number, cells in rows:
        for cell in cells:
            if (
                "\n" in cell
                and width > 1
                and cell.count(separator) >= (width - 1) * cell.count("\n")
            ):
                raise DataError(
                    f"{file.name}, line {number}: a quotation mark opens a cell that runs on over "
                    f"what look like further rows. Remove or double the mark."
                )
