"""The columns of a file, and those derived from them, as numbers, labels and times."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import DataError, Key, SpecError, name_list, suggestion
from pelcli.reading.cells import CellError, Conventions, Labels, label_text, to_labels, to_numbers
from pelcli.reading.names import Names
from pelcli.reading.panel import PanelIndex
from pelcli.reading.periods import as_dates, period_numbers, span
from pelcli.reading.source import RawColumn, Source
from pelcli.spec.exact import floats, is_long
from pelcli.spec.expressions import Expression, Variables, parse_expression
from pelcli.spec.schema import Data

TIME = ("data", "time")
_UNIT = ("data", "unit")


class Columns:
    """They are read when first needed, so a fault in an unused column or row does no harm.

    `notes` says what reading them dropped or assumed.
    """

    def __init__(self, source: Source, options: Data):
        self.source = source
        self.names = Names(source.headers, "column", source.name)
        self._notes = list(source.notes)
        self._doubts = list(source.doubts)
        self._options, self._marks = options, dict[int, list[str]]()
        self._conventions = self._with_marks(
            options.missing if isinstance(options.missing, list) else []
        )
        self.time_column, self._unit_column = options.time, options.unit
        self._index: PanelIndex | None = None
        self._earlier: dict[int, tuple[Mask, Columns]] = {}
        self._rows: Indices | None = None
        self._raw: dict[int, RawColumn] = {}
        self._numbers: dict[int, Floats] = {}
        self._labels: dict[int, Labels] = {}
        self._long: dict[int, Any] = {}
        self._sources: dict[int, frozenset[int]] = {}
        self._derived: dict[int, Expression] = {}
        for name, text in options.derive.items():
            self._define(name, text)
        for pattern, marks in options.missing.items() if isinstance(options.missing, dict) else ():
            for name in self.names.expand(pattern, ("data", "missing", pattern)):
                self._marks.setdefault(self.names.position(name), []).extend(marks)
        if options.time:
            self.names.position(options.time, TIME)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(self._notes))

    @property
    def doubts(self) -> list[str]:
        """Return what looks wrong in the data, though it could be read."""
        return list(dict.fromkeys(self._doubts))

    @property
    def n_rows(self) -> int:
        return len(self.source.row_numbers if self._rows is None else self._rows)

    def load(self, names: Iterable[str]) -> None:
        """Read several columns, and those that they derive from, in one pass over the file."""
        positions = {self.names.position(name) for name in names}
        for derived in reversed(self._derived):
            if derived in positions:
                positions.update(map(self.names.position, self._derived[derived].names))
        if wanted := sorted(positions - self._raw.keys() - self._derived.keys()):
            self._raw.update(zip(wanted, self.source.read(wanted), strict=True))

    def numeric(self, name: str) -> Floats:
        """Return a column as finite numbers, with NaN for missing."""
        position = self.names.position(name)
        if position not in self._numbers and not self._is_plain(position):
            with self._naming_the_cell(name):
                values = to_numbers(self._column(position), self._conventions_of(position))
                if np.isinf(values).any():
                    raise CellError(
                        int(np.isinf(values).argmax()),
                        "the value is infinite. Correct it, or leave the row out with data.where",
                    )
            self._numbers[position] = values
        return self._numbers[position]

    def _is_plain(self, position: int) -> bool:
        """Adopt a column that is finite numbers already, which saves a wide frame much time."""
        column = self._raw.get(position)
        if not (isinstance(column, np.ndarray) and column.dtype == float and self._rows is None):
            return False
        if self._conventions_of(position).missing_codes or not np.isfinite(column).all():
            return False
        self._numbers[position] = column
        return True

    def labels(self, name: str) -> Labels:
        """Return a column as categories."""
        position = self.names.position(name)
        if position not in self._labels:
            with self._naming_the_cell(name):
                labels = to_labels(self._column(position), self._conventions_of(position))
            self._doubts += [f"In column '{name}', {doubt}." for doubt in labels.doubts]
            self._labels[position] = labels.renamed(self._value_labels(position))
        return self._labels[position]

    def exact(self, name: str) -> Any:
        """Return a column as numbers, but long whole ones as Python's integers."""
        values, position = self.numeric(name), self.names.position(name)
        if not is_long(values):
            return values
        if position not in self._long:
            labels = to_labels(self._column(position), self._conventions_of(position))
            if not all(re.fullmatch(r"-?\d{1,60}", level) for level in labels.levels):
                self._doubts += [
                    f"In column '{name}', {doubt}."
                    for doubt in labels.doubts
                    if (values % 1 == 0).all() and np.abs(values).max() < 1e20
                ]
                return values
            self._long[position] = np.array([*map(int, labels.levels), np.nan], dtype=object)[
                labels.codes
            ]
        return self._long[position]

    def sources(self, name: str) -> frozenset[int]:
        """Return the positions of the file's columns that this one is computed from, row by row.

        A lag or lead counts as a column of its own.
        """
        position = self.names.position(name)
        return self._sources.get(position) or frozenset([position])

    def doubting(self, doubts: Iterable[str]) -> Self:
        other = copy.copy(self)
        other._doubts = [*self._doubts, *doubts]
        return other

    def periods(self) -> Indices:
        """Return each row's period under `data.time`, and -1 where it is missing."""
        assert self.time_column
        labels = self.labels(self.time_column)
        try:
            return np.append(period_numbers(labels.levels), -1)[labels.codes]
        except ValueError as error:
            raise DataError(
                f"column '{self.time_column}': {error}. Give whole numbers such as years, dates "
                "such as 2001-07-31, or periods such as 2001q3 or 2001m7.",
                TIME,
            ) from None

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
        if self._unit_column:
            self.names.position(self._unit_column, _UNIT)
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
        units, periods = np.full((2, len(self.source.row_numbers)), -1)
        units[self._file_rows] = self.labels(self._unit_column).codes if self._unit_column else 0
        periods[self._file_rows] = self.periods()
        index = PanelIndex.of(units, periods)
        if len(repeats := index.repeats()):
            word, numbers = self.source.row_word, self.source.row_numbers
            pairs = name_list(
                (f"{word}s {numbers[one]} and {numbers[other]}" for one, other in repeats.tolist()),
                most=3,
            )
            same = " and ".join(
                f"'{name}'" for name in (self._unit_column, self.time_column) if name
            )
            raise DataError(
                f"{self.source.name} repeats a value of {same}: {pairs}. Remove the repeats, or "
                f"name the column that tells such rows apart as data.unit.",
                _UNIT if self._unit_column else TIME,
            )
        return index

    @property
    def _file_rows(self) -> Indices:
        return np.arange(self.n_rows) if self._rows is None else self._rows

    def panel_periods(self) -> Indices:
        """Return the rows' periods as lags count them, from the first that is left."""
        periods = self.index_time().periods[self._file_rows]
        return periods - periods.min()

    def earlier(self, steps: int, evaluate: Callable[[Variables], Floats]) -> Floats:
        """Evaluate something for the same unit some periods before. With no such row, it is NaN."""
        if steps not in self._earlier:
            rows = self.index_time().earlier(self._file_rows, steps)
            self._earlier[steps] = rows >= 0, self._at_rows(rows[rows >= 0])
        (found, other), values = self._earlier[steps], np.full(self.n_rows, np.nan)
        if found.any():
            then = np.asarray(evaluate(other))
            values = values.astype(object) if then.dtype == object else values
            values[found] = then
        return values

    def lagged_from(self, name: str) -> list[int]:
        """Return the positions of the columns that this one is just a lag of, the nearest first."""
        position, chain = self.names.position(name), []
        while position in self._derived and (base := self._derived[position].lagged_name):
            chain.append(position := self.names.position(base))
        return chain

    def _at_rows(self, rows: Indices | None) -> Self:
        """Return any rows of the file, in or out of the sample."""
        other = copy.copy(self)
        other._rows, other._numbers, other._labels = rows, {}, {}
        other._earlier, other._long = {}, {}
        return other

    def equals(self, name: str, text: str) -> Floats:
        """Return 1 where a column shows `text`, 0 where it does not, and NaN where missing."""
        labels, wanted = self.labels(name), label_text(text)
        if wanted not in labels.levels:
            with suppress(DataError):
                if self._stata_time(name) or not any(map(str.isdecimal, labels.levels[:1])):
                    return 1 - np.abs(self.after(name, text))
            self._doubts.append(
                f"Column '{name}' never holds '{text}'. {suggestion(text, labels.levels)}"
            )
        matches = np.array([*(level == wanted for level in labels.levels), np.nan])
        return matches[labels.codes]

    def after(self, name: str, date: str) -> Floats:
        """Return 1 where a column is after a date or period, 0 within it, and -1 before it."""
        labels = self.labels(name)
        try:
            (start, end), times = span(date), as_dates(labels.levels, self._stata_time(name))
        except ValueError as error:
            raise DataError(
                f"Cannot compare column '{name}' with '{date}': {error}. Only dates can be put in "
                f"order with quoted text; write them as 2001-07-31 or 2001q3, and numbers without "
                f"quotes."
            ) from None
        return np.append((times >= end) * 1.0 - (times < start), np.nan)[labels.codes]

    def _stata_time(self, name: str) -> str | None:
        position = self.names.position(name)
        return (
            None
            if position in self._derived
            else self.source.stata_times.get(self.source.headers[position])
        )

    def missing(self, name: str) -> Floats:
        try:
            return np.isnan(self.numeric(name)).astype(float)
        except DataError:
            return (self.labels(name).codes < 0).astype(float)

    def place(self, position: int) -> str:
        """Return where a row of the sample is in the file, such as 'line 17'."""
        row = position if self._rows is None else int(self._rows[position])
        return f"{self.source.row_word} {self.source.row_numbers[row]}"

    def _parse(self, text: str, key: Key) -> Expression:
        expression = parse_expression(text, key)
        for name in expression.names:
            self.names.position(name, key)
        self._doubts += expression.doubts
        self._doubts += [
            f"Column '{name}' holds Stata's numbers for dates, so {number:g} is not a year there. "
            f"For the year, write '{number:g}' in quotes."
            for name, number in (expression.compared_numbers() if self.source.stata_times else ())
            if self._stata_time(name) and 1900 <= number <= 2100
        ]
        return expression

    def _define(self, name: str, text: str) -> None:
        key = ("data", "derive", name)
        if name in self.names:
            raise SpecError(f"there is already a column '{name}'. Choose another name.", key)
        position = len(self.names.all)
        self._derived[position] = expression = self._parse(text, key)
        own = frozenset([position] * expression.follows_time)
        self._sources[position] = own.union(*map(self.sources, expression.present_names()))
        self.names.append(name)

    def _conventions_of(self, position: int) -> Conventions:
        """A computed value that happens to equal the file's code for missing is not missing."""
        if position in self._derived:
            return Conventions.of(".", None, self._marks.get(position, []), [])
        conventions = (
            self._with_marks(self._marks[position])
            if position in self._marks
            else self._conventions
        )
        # A label, such as Refused, stands for its code.
        if codes := {
            code
            for code, label in self._value_labels(position).items()
            if label in conventions.declared_marks
        }:
            return replace(conventions, missing=conventions.missing | codes)
        return conventions

    def _with_marks(self, marks: list[str]) -> Conventions:
        return Conventions.of(
            self.source.decimal, self._options.decimal, marks, self._options.not_missing
        )

    def _value_labels(self, position: int) -> Mapping[str, str]:
        return (
            {}
            if position in self._derived
            else self.source.value_labels.get(self.source.headers[position], {})
        )

    def _column(self, position: int) -> RawColumn:
        if position in self._derived:
            return self._derive(self._derived[position])
        if position not in self._raw:
            self.load([self.names.all[position]])
        column = self._raw[position]
        return column if self._rows is None else column.take(self._rows)

    def _derive(self, expression: Expression) -> Any:
        # Earliest first, so that a long chain needs no deep recursion.
        waiting, needed = [expression], set[int]()
        while waiting:
            parents = set(map(self.names.position, waiting.pop().present_names()))
            new = {at for at in parents if at in self._derived and at not in self._numbers} - needed
            needed |= new
            waiting += [self._derived[at] for at in new]
        for position in sorted(needed):
            self.exact(self.names.all[position])
        try:
            exact = np.broadcast_to(expression.evaluate_exactly(self), self.n_rows)
        except RecursionError:
            raise CellError(
                0, "it is a lag of a lag too many times over. Write lag(x, k)"
            ) from None
        values = floats(exact)
        if (
            np.isnan(values).any()
            and (undefined := np.isnan(values) & ~expression.lacking(self)).any()
        ):
            raise CellError(
                int(undefined.argmax()),
                "its expression is undefined there, like the logarithm of a negative number. "
                "Leave such rows out with data.where",
            )
        return exact

    @contextmanager
    def _naming_the_cell(self, name: str) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            place = f", {self.place(error.position)}" if self.n_rows else ""
            raise DataError(f"{self.source.name}, column '{name}'{place}: {error}.") from None
