"""The user's data as numbers and labels, over the rows still in the sample."""

import hashlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pelcli.arrays import Floats, Indices, Mask
from pelcli.data.cells import CellError, Conventions, to_numbers
from pelcli.data.names import Names
from pelcli.data.source import Source
from pelcli.errors import DataError, counted, name_list


class Table:
    """Columns are read when first needed, so a fault in an unused one does no harm."""

    def __init__(self, source: Source):
        self.source = source
        self.names = Names(source.headers, "column", source.name)
        self.notes = list(source.notes)
        self.n_dropped = 0
        self._conventions = Conventions(source.decimal)
        self._rows: Indices | None = None
        self._raw: dict[int, pd.Series] = {}
        self._numbers: dict[int, Floats] = {}
        self._complete: Indices | None = None

    @property
    def n_rows(self) -> int:
        if self._complete is not None:
            return len(self._complete)
        return len(self.source.row_numbers if self._rows is None else self._rows)

    def load(self, names: Iterable[str]) -> None:
        """Read several columns in one pass over the file."""
        wanted = sorted({self.names.position(name) for name in names} - set(self._raw))
        if wanted:
            self._raw.update(zip(wanted, self.source.read(wanted), strict=True))

    def numeric(self, name: str) -> Floats:
        """Return a column as finite numbers, with NaN for missing."""
        position = self.names.position(name)
        if position not in self._numbers:
            try:
                values = to_numbers(self._raw_column(name), self._conventions)
                if np.isinf(values).any():
                    raise CellError(
                        int(np.isinf(values).argmax()),
                        "the value is infinite. Correct it, or leave the row out with data.where",
                    )
            except CellError as error:
                raise self._cell_fault(name, error) from None
            self._numbers[position] = values
        values = self._numbers[position]
        return values if self._complete is None else values[self._complete]

    def drop_incomplete(self, numeric: Iterable[str]) -> None:
        """Apply the one missing-row rule: keep the rows that have every column used."""
        names = list(dict.fromkeys(numeric))
        self.load(names)
        incomplete = np.zeros(self.n_rows, dtype=bool)
        gaps = {}
        for name in names:
            absent: Mask = np.isnan(self.numeric(name))
            if absent.any():
                gaps[name] = int(absent.sum())
                incomplete |= absent
        if not gaps:
            return
        worst = name_list(
            f"{name} ({gaps[name]:,})" for name in sorted(gaps, key=lambda n: -gaps[n])
        )
        if incomplete.all():
            raise DataError(
                f"No row of {self.source.name} has a value in every column used. Missing values: "
                f"{worst}. Leave out the columns with the most."
            )
        self.n_dropped = int(incomplete.sum())
        self._complete = np.flatnonzero(~incomplete)
        self.notes.append(f"Dropped {counted(self.n_dropped, 'row')} with missing values: {worst}.")

    def sha256(self) -> str:
        """Return the digest of the file or, for a DataFrame, of the numbers used."""
        if self.source.sha256:
            return self.source.sha256
        digest = hashlib.sha256()
        for position in sorted(self._numbers):
            digest.update(self.names.all[position].encode(errors="replace"))
            digest.update(np.ascontiguousarray(self._numbers[position]).data)
        return digest.hexdigest()

    def _raw_column(self, name: str) -> pd.Series:
        position = self.names.position(name)
        if position not in self._raw:
            self.load([name])
        column = self._raw[position]
        return column if self._rows is None else column.iloc[self._rows]

    def _cell_fault(self, name: str, error: CellError) -> DataError:
        source = self.source
        row = error.position if self._rows is None else int(self._rows[error.position])
        place = f"{source.row_word} {source.row_numbers[row]}"
        return DataError(f"{source.name}, column '{name}', {place}: {error}.")
