"""Excel workbooks (.xlsx)."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

from pelcli.errors import DataError, counted, name_list
from pelcli.reading import layout
from pelcli.reading.layout import Row
from pelcli.reading.memory import require_reading_memory
from pelcli.reading.names import Names
from pelcli.reading.source import RawFile, Source
from pelcli.reading.stored import Stored, Text

_KEY = ("data", "sheet")
_KIND = "Excel (.xlsx)"
_UNCOMPUTED = "=(no saved result)"
# Parsing takes this many times the unpacked size.
_GROWTH = 12


def read_excel(file: RawFile) -> Source:
    notes: list[str] = []
    with file.reading(_KIND), warnings.catch_warnings(action="ignore"):
        archive = zipfile.ZipFile(io.BytesIO(file.content))
        require_reading_memory(
            file.name, _GROWTH * sum(each.file_size for each in archive.infolist())
        )
        sheets = b"".join(
            archive.read(name) for name in archive.namelist() if "worksheets/" in name
        )
        sheet = _choose_sheet(_open(file, values=True), file, notes)
        rows = _rows(sheet)
        # Each of these takes another pass, so only a workbook that needs it gets it.
        if re.search(rb"<(\w+:)?f[ >/]", sheets):
            _mark_uncomputed(
                rows, sheet, _open(file, values=False)[sheet.title], _recalculates(archive)
            )
        if b"mergeCell " in sheets:
            merged = _open(file, values=True, read_only=False)[sheet.title].merged_cells.ranges
            if count := _fill_merged(rows, merged):
                notes.append(
                    f"Gave {counted(count, 'merged cell')} of {file.name} the value at the top of "
                    f"their block."
                )
        source = layout.grid_source(rows, file, notes)
    read_values = source.read

    def read(positions: Sequence[int]) -> Sequence[Stored]:
        columns = read_values(positions)
        for at, column in zip(positions, columns, strict=True):
            if isinstance(column, Text) and (row := column.cells.index(_UNCOMPUTED).as_py()) >= 0:
                raise DataError(
                    f"{file.name}, column '{source.headers[at]}', row "
                    f"{source.row_numbers[row]}: the formula has no saved result. "
                    f"Open the workbook in a spreadsheet and save it again."
                )
        return columns

    source.read = read
    return source


def _open(file: RawFile, values: bool, read_only: bool = True) -> Any:
    from openpyxl import load_workbook

    return load_workbook(io.BytesIO(file.content), read_only=read_only, data_only=values)


def _put(rows: list[Row], number: int, at: int, value: Any) -> None:
    cells = rows[number - 1][1]
    rows[number - 1] = number, [*cells[:at], *[None] * (at - len(cells)), value, *cells[at + 1 :]]


def _recalculates(archive: zipfile.ZipFile) -> bool:
    """Say whether the file asks to be computed when opened. openpyxl says so if it is silent."""
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"fullCalcOnLoad=[\"'](1|true)", book) for book in books)


def _mark_uncomputed(rows: list[Row], values: Any, formulas: Any, recalculates: bool) -> None:
    """A program that writes formulas saves no results or, like XlsxWriter, a zero for every one."""
    formulas.reset_dimensions()
    results = [
        (written.row, written.column - 1, saved)
        for shown, typed in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
        for saved, written in zip(shown, typed, strict=True)
        if written.data_type == "f"
    ]
    all_zero = recalculates and all(saved.value == 0 for *_, saved in results)
    for number, at, saved in results:
        # A result that is empty text keeps its type.
        if all_zero or (saved.value is None and saved.data_type == "n"):
            _put(rows, number, at, _UNCOMPUTED)


def _fill_merged(rows: list[Row], blocks: Any) -> int:
    """Copy each block's value down. Across, it is a title, and would pass for a header."""
    count = 0
    for block in blocks:
        at = block.min_col - 1
        if block.min_row <= len(rows) and layout.filled(
            top := rows[block.min_row - 1][1][at : at + 1]
        ):
            for number, cells in rows[block.min_row : block.max_row]:
                if layout.filled(cells):
                    _put(rows, number, at, top[0])
                    count += 1
    return count


def _rows(sheet: Any, most: int | None = None) -> list[Row]:
    # Some programs record a wrong extent for the sheet, which would cut it short.
    sheet.reset_dimensions()
    return list(enumerate(sheet.iter_rows(values_only=True, max_row=most), 1))


def _choose_sheet(workbook: Any, file: RawFile, notes: list[str]) -> Any:
    sheets, wanted = workbook.worksheets, file.options.sheet
    if wanted is not None:
        names = Names([sheet.title for sheet in sheets], "sheet", file.name)
        by_number = wanted not in names and wanted.isdecimal() and 1 <= int(wanted) <= len(sheets)
        return sheets[int(wanted) - 1 if by_number else names.position(wanted, _KEY)]

    merits = {}
    for sheet in (each for each in sheets if each.sheet_state == "visible"):
        if rows := [cells for _, cells in _rows(sheet, layout.HEAD_ROWS) if layout.filled(cells)]:
            merits[sheet] = max(layout.expected_names(cells, file) for cells in rows)
    best = [sheet for sheet, merit in merits.items() if merit == max(merits.values())] or sheets[:1]
    if len(best) > 1:
        titles = name_list(f"'{sheet.title}'" for sheet in best)
        raise DataError(
            f"{file.name} has several sheets that could hold the data: {titles}. Name one with "
            "data.sheet."
        )
    if len(merits) > 1:
        notes.append(f"Read sheet '{best[0].title}' of {file.name}, which has the spec's columns.")
    return best[0]
