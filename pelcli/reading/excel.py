"""Excel workbooks (.xlsx)."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from functools import cache
from typing import Any

import pandas as pd

from pelcli.errors import DataError, name_list
from pelcli.reading import layout
from pelcli.reading.layout import Row
from pelcli.reading.memory import machine_memory
from pelcli.reading.names import Names
from pelcli.reading.source import RawFile, Source

_KEY = ("data", "sheet")
_KIND = "Excel (.xlsx)"


def read_excel(file: RawFile) -> Source:
    with file.reading(_KIND):
        unpacked = sum(
            each.file_size for each in zipfile.ZipFile(io.BytesIO(file.content)).infolist()
        )
    if unpacked > machine_memory() // 8:
        raise DataError(f"{file.name} unpacks to more than this machine can hold. Save it as CSV.")
    notes: list[str] = []
    with file.reading(_KIND), warnings.catch_warnings(action="ignore"):
        sheet = _choose_sheet(_open(file, values=True), file, notes)
        source = layout.grid_source(_rows(sheet), file, notes)
    read_values = source.read

    @cache
    def formulas() -> dict[int, Sequence[Any]]:
        with file.reading(_KIND), warnings.catch_warnings(action="ignore"):
            return dict(_rows(_open(file, values=False)[sheet.title]))

    def read(positions: Sequence[int]) -> Sequence[pd.Series]:
        """Refuse a column of formulas with no saved results, which would pass for empty."""
        columns = read_values(positions)
        for at, column in zip(positions, columns, strict=True):
            if column.notna().any():
                continue
            numbers = [source.row_numbers[row] for row in column.index]
            uncomputed = [
                number for number in numbers if layout.filled(formulas()[number][at : at + 1])
            ]
            if uncomputed:
                raise DataError(
                    f"{file.name}, column '{source.headers[at]}', row {uncomputed[0]}: the "
                    "formula has no saved result. Open the workbook in a spreadsheet and save it "
                    "again."
                )
        return columns

    source.read = read
    return source


def _open(file: RawFile, values: bool) -> Any:
    from openpyxl import load_workbook

    return load_workbook(io.BytesIO(file.content), read_only=True, data_only=values)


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
