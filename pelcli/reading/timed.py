"""The columns placed in time: dates to compare, periods to count, and other rows to reach."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import DataError, Key, SpecError, name_list, suggestion
from pelcli.linalg.matrix import crossed
from pelcli.reading.columns import Columns
from pelcli.reading.dates import Hints
from pelcli.reading.labels import label_text
from pelcli.reading.panel import PanelIndex
from pelcli.reading.periods import AmbiguousError, lost_to_gaps, number_periods, sides
from pelcli.reading.source import Source
from pelcli.spec.expressions import Variables
from pelcli.spec.period import Period
from pelcli.spec.schema import Data

TIME = ("data", "time")
_UNIT = ("data", "unit")
_ORDER_ADVICE = "Set data.date_order to dmy or mdy, or write dates as 2001-07-31."


@dataclass
class _Findings:
    """What was learnt of time. Every table that is cut from the same one shares it."""

    period: str = ""
    losses: dict[int, str] = field(default_factory=dict)


class TimedColumns(Columns):
    def __init__(self, source: Source, options: Data):
        super().__init__(source, options)
        self.time_column = options.time
        self._period = Period.parse(options.period) if options.period else None
        self._index: PanelIndex | None = None
        self._earlier: dict[int, tuple[Mask, TimedColumns]] = {}
        self._findings = _Findings()
        if options.time:
            self.names.position(options.time, TIME)

    @property
    def period(self) -> str:
        """Return the length of one period, if anything has counted them."""
        return self._findings.period

    @property
    def losses(self) -> list[str]:
        """Say how many lags and leads fell in gaps."""
        return list(self._findings.losses.values())

    @property
    def notes(self) -> list[str]:
        return self.losses + super().notes

    def periods(self) -> Indices:
        """Return each row's period under `data.time`, and -1 where it is missing."""
        assert self.time_column
        units = self.labels(self._options.unit).codes if self._options.unit else None
        labels = self.labels(self.time_column)
        try:
            found = number_periods(labels, units, self._period, self._options.date_order)
        except AmbiguousError as error:
            raise DataError(
                f"column '{self.time_column}': {error}. {_ORDER_ADVICE}", TIME
            ) from None
        except ValueError as error:
            raise DataError(
                f"column '{self.time_column}': {error}. Give whole numbers such as years, dates "
                "such as 2001-07-31, or periods such as 2001q3 or 2001m7.",
                TIME,
            ) from None
        self._note_doubt(self.time_column, found.doubt)
        if not self._index:
            self._findings.period = found.length
        return found.numbers

    def index_time(self, key: Key = TIME) -> PanelIndex:
        """Place every row of the file in time, so that a lag can reach outside data.where.

        If that fails, as when `where` picks one of two rows for each period, only those kept count.
        """
        if self._index:
            return self._index
        if not self.time_column:
            raise SpecError(
                "lag, lead and diff need data.time and, in a panel, data.unit. Add them.", key
            )
        if self._options.unit:
            self.names.position(self._options.unit, _UNIT)
            self.load([self._options.unit, self.time_column])
        if self._rows is not None:
            with suppress(DataError):
                self._index = self._at_rows(None)._own_index()
                return self._index
        self._index = self._own_index()
        if self._rows is not None:
            self._notes.append(
                "Outside data.where the times repeat or cannot be read, so lags use only the rows "
                "inside it."
            )
        return self._index

    def _own_index(self) -> PanelIndex:
        unit = self._options.unit
        units, periods = np.full((2, len(self.source.row_numbers)), -1)
        units[self._file_rows] = self.labels(unit).codes if unit else 0
        periods[self._file_rows] = self.periods()
        index = PanelIndex.of(units, periods)
        if len(repeats := index.repeats()):
            word = self.source.row_word
            numbers = self.source.row_numbers
            pairs = (
                f"{word}s {numbers[one]} and {numbers[other]}" for one, other in repeats.tolist()
            )
            same = " and ".join(f"'{name}'" for name in (unit, self.time_column) if name)
            within = f" within one period of {self._period}" if self._period else ""
            raise DataError(
                f"{self.source.name} repeats a value of {same}{within}: "
                f"{name_list(pairs, most=3)}. Remove the repeats, or name the column that tells "
                "such rows apart as data.unit.",
                _UNIT if unit else TIME,
            )
        return index

    def panel_periods(self) -> Indices:
        """Return the rows' periods as lags count them, from the first that is left."""
        periods = self.index_time().periods[self._file_rows]
        return periods - periods.min()

    def loss_to_gaps(self, lost: Mask, noun: str) -> str:
        """Word the loss of something in each of these rows, and show the first in time."""
        index = self.index_time()
        rows = np.flatnonzero(lost)
        in_file = self._file_rows[rows]
        row = rows[np.lexsort((index.units[in_file], index.periods[in_file]))[0]]
        cells = []
        for name in filter(None, (self._options.unit, self.time_column)):
            labels = self.labels(name)
            cells.append(f"{name} = {(labels.shown or labels.levels)[labels.codes[row]]}")
        return lost_to_gaps(len(rows), noun, f"that of {', '.join(cells)}", self.period)

    def earlier(self, steps: int, evaluate: Callable[[Variables], Floats]) -> Floats:
        """Evaluate something for the same unit some periods before. With no such row, it is NaN."""
        if steps not in self._earlier:
            rows = self.index_time().earlier(self._file_rows, steps)
            self._earlier[steps] = rows >= 0, self._at_rows(rows[rows >= 0])
            self._count_losses(steps)
        found, other = self._earlier[steps]
        values = np.full(self.n_rows, np.nan)
        if found.any():
            then = np.broadcast_to(evaluate(other), other.n_rows)
            values = values.astype(object) if then.dtype == object else values
            values[found] = other._without_infinities(then)
        return values

    def by_group(
        self, groups: Sequence[str], evaluate: Callable[[Variables], Floats]
    ) -> tuple[Floats, Floats]:
        """Give each row its group's total of something, and the number of rows that have it.

        All the file's rows count. The total is NaN where there are none, or no group.
        """
        whole = self._at_rows(None)
        values = np.broadcast_to(evaluate(whole), whole.n_rows)
        values = whole._without_infinities(values)
        codes = [whole.labels(name).codes + 1 for name in groups]
        cells = crossed([np.zeros(whole.n_rows, dtype=np.intp), *codes])[0]
        is_known = ~np.isnan(values) & np.all(codes, axis=0)
        totals = np.bincount(cells, np.where(is_known, values, 0))
        counts = np.bincount(cells, is_known)
        if self._inside is not None:
            self._notes.append("total, mean and count also take in the rows outside data.where.")
        own = cells[self._file_rows]
        return np.where(counts > 0, totals, np.nan)[own], counts[own]

    def _count_losses(self, steps: int) -> None:
        """Count them among the rows that first asked, before any is dropped for their lack."""
        if steps in self._findings.losses:
            return
        if (lost := self.index_time().falls_in_gap(self._file_rows, steps)).any():
            noun = "lag" if steps > 0 else "lead"
            noun = noun if abs(steps) == 1 else f"{abs(steps)}-period {noun}"
            self._findings.losses[steps] = self.loss_to_gaps(lost, noun)

    def _at_rows(self, rows: Indices | None) -> Self:
        """Return any rows of the file, in or out of the sample."""
        other = copy.copy(self)
        other._rows = rows
        other._numbers = {}
        other._labels = {}
        other._earlier = {}
        other._long = {}
        return other

    def equals(self, name: str, text: str) -> Floats:
        """Return 1 where a column shows `text`, 0 where it does not, and NaN where missing."""
        labels = self.labels(name)
        wanted = label_text(text)
        shown = labels.shown or labels.levels
        matches = [wanted in each for each in zip(labels.levels, shown, strict=True)]
        is_dated = labels.shown and not labels.stored
        if (is_dated or not any(matches)) and not all(map(str.isdecimal, [wanted, *shown])):
            with suppress(DataError):
                return 1 - np.abs(self.after(name, text))
        if not any(matches):
            self._doubts.append(f"Column '{name}' never holds '{text}'. {suggestion(text, shown)}")
        return np.array([*matches, np.nan])[labels.codes]

    def after(self, name: str, date: str) -> Floats:
        """Return 1 where a column is after a date or period, 0 within it, and -1 before it."""
        is_time = self.time_column and self.names.position(self.time_column) == self.names.position(
            name
        )
        hints = Hints(
            self._period.unit if self._period and is_time else None, self._options.date_order
        )
        try:
            found, doubt = sides(self.labels(name), date.strip(), hints)
        except ValueError as error:
            advice = (
                "Only dates can be put in order with quoted text; write them as 2001-07-31 or "
                "2001q3, and numbers without quotes."
            )
            advice = _ORDER_ADVICE if isinstance(error, AmbiguousError) else advice
            raise DataError(
                f"Cannot compare column '{name}' with '{date}': {error}. {advice}"
            ) from None
        self._note_doubt(name, doubt)
        return found

    def _note_doubt(self, name: str, doubt: str) -> None:
        if doubt:
            self._notes.append(f"In column '{name}', {doubt}.")
