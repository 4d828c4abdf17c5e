"""Finding the table within a sheet or text file: its header, its body, and what surrounds them."""

import re
from collections.abc import Iterable, Sequence
from statistics import median_high
from typing import Any

import pandas as pd

from pelcli.errors import DataError, SpecError, counted
from pelcli.reading.cells import decimal_marks, parse_number
from pelcli.reading.labels import label_text
from pelcli.reading.names import tidy
from pelcli.reading.source import RawFile, Source
from pelcli.reading.stored import Stored, from_pandas

# A row's number as the user sees it, and its cells.
Row = tuple[int, Sequence[Any]]
HEAD_ROWS = 100
FOOT_ROWS = 20
_TOTAL = re.compile(r"(grand |sub)?(total|sum|mean|average)s?:?", re.IGNORECASE)


def filled(cells: Sequence[Any]) -> list[str]:
    return [text for cell in cells if cell is not None and (text := str(cell).strip())]


def expected_names(cells: Sequence[Any], file: RawFile) -> int:
    """Count the spec's column names in a row."""
    wanted = {tidy(name).casefold() for name in file.expected}
    # Most rows are numbers, and a plain search rules them out at once.
    row = " ".join(texts := filled(cells)).casefold()
    if row.isascii() and not any(name.partition(" ")[0] in row for name in wanted):
        return 0
    return len(wanted.intersection(label_text(text).casefold() for text in texts))


def find_header(head: Sequence[Row], file: RawFile, notes: list[str]) -> int:
    """Return the header's position among the first rows that hold anything."""
    if not head:
        raise DataError(
            f"{file.name} holds no data. Check the file, and data.sheet for a workbook."
        )
    if (declared := file.options.header_row) is not None:
        for position, (number, _) in enumerate(head):
            if number == declared:
                return position
        raise SpecError(
            f"row {declared} of {file.name} is empty or too far down to be the header.",
            ("data", "header_row"),
        )
    counts = [len(filled(cells)) for _, cells in head]
    usual = median_high(counts)
    wide = [at for at, count in enumerate(counts) if count > usual / 2]
    # Only the first few can be the header; a later row that spells a name is data.
    position = max(wide[:10], key=lambda at: expected_names(head[at][1], file))
    if position:
        notes.append(
            f"Took row {head[position][0]} of {file.name} as the header, and skipped the text "
            "above it. Set data.header_row if that is wrong."
        )
    return position


def count_footer(foot: Sequence[Row], width: int, file: RawFile, notes: list[str]) -> int:
    """Count the last rows that are a note or a total rather than data."""
    count = 0
    for _, cells in reversed(foot):
        texts = filled(cells)
        is_note = (
            len(texts) == 1
            and width > 2
            and filled(cells[:1])
            and parse_number(texts[0], ".") is None
        )
        # A label that other rows have too is a category.
        is_total = (
            _TOTAL.fullmatch(texts[0]) and sum(texts[0] in filled(other) for _, other in foot) == 1
        )
        if not (is_note or is_total):
            break
        count += 1
    if count:
        number, cells = foot[-count]
        notes.append(
            f"Skipped the last {counted(count, 'row')} of {file.name} as notes or totals, from row "
            f"{number} ('{filled(cells)[0][:40]}')."
        )
    return count


def detect_decimal(rows: Iterable[Row], commas_likely: bool) -> str | None:
    """Return the decimal mark that these rows prove or suggest, or None if it is in doubt."""
    texts = [cell for _, cells in rows for cell in cells if isinstance(cell, str)]
    with_commas = [text for text in texts if "," in text and parse_number(text, ",") is not None]
    if not (commas_likely or with_commas):
        return "."
    marks = decimal_marks(texts)
    return marks.pop() if len(marks) == 1 else None


def header_names(cells: Sequence[Any]) -> list[str]:
    return [
        "" if cell is None else cell if isinstance(cell, str) else label_text(cell)
        for cell in cells
    ]


def grid_source(
    rows: Sequence[Row], file: RawFile, notes: list[str], commas_likely: bool = False
) -> Source:
    """Make a source of rows in memory. Short rows end in missing values."""
    rows = [row for row in rows if filled(row[1])]
    position = find_header(rows[:HEAD_ROWS], file, notes)
    headers, body = header_names(rows[position][1]), rows[position + 1 :]
    body = body[: len(body) - count_footer(body[-FOOT_ROWS:], len(headers), file, notes)]

    def read(positions: Sequence[int]) -> list[Stored]:
        columns = (
            [cells[at] if at < len(cells) else None for _, cells in body] for at in positions
        )
        return [from_pandas(pd.Series(each, dtype=object)) for each in columns]

    named = max((at + 1 for at, name in enumerate(headers) if name.strip()), default=0)
    if body and headers[0].strip() and all(filled(cells[named : named + 1]) for _, cells in body):
        notes.append(
            f"The last column of {file.name} has no name. If the first holds row names, shift the "
            f"header right."
        )
    decimal = detect_decimal(body[:HEAD_ROWS], commas_likely)
    return Source(
        file.name, headers, read, [number for number, _ in body], decimal=decimal, notes=notes
    )
