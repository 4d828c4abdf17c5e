"""The columns of a file, and those derived from them, as numbers and as labels."""

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import DataError, Key, SpecError
from pelcli.reading.cells import CellError, Conventions, to_numbers
from pelcli.reading.labels import Labels, to_labels
from pelcli.reading.names import Names
from pelcli.reading.source import Source
from pelcli.reading.stored import DOUBLE, Coded, Numbers, Stored, Times, from_pandas
from pelcli.spec.exact import floats, is_long
from pelcli.spec.expressions import Expression, Variables, parse_expression
from pelcli.spec.schema import Data

# Single precision holds this many decimal digits exactly.
_SHORT_DIGITS = 6


class Columns(ABC):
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
        self._inside: Mask | None = None
        self._rows: Indices | None = None
        self._raw: dict[int, Stored] = {}
        self._numbers: dict[int, Floats] = {}
        self._labels: dict[int, Labels] = {}
        self._long: dict[int, Any] = {}
        self._sources: dict[int, frozenset[int]] = {}
        self._derived: dict[int, Expression] = {}
        self._added: dict[str, str] = {}
        for name, text in options.derive.items():
            self._define(name, text, ("data", "derive", name))
        for pattern, marks in options.missing.items() if isinstance(options.missing, dict) else ():
            for name in self.names.expand(pattern, ("data", "missing", pattern)):
                self._marks.setdefault(self.names.position(name), []).extend(marks)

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
                values = self._without_infinities(values)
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
        if not (type(column) is Numbers and self._rows is None):
            return False
        is_finite = np.count_nonzero(np.isfinite(column.values)) == len(column.values)
        if self._conventions_of(position).missing_codes or not is_finite:
            return False
        self._numbers[position] = column.values
        return True

    def labels(self, name: str) -> Labels:
        """Return a column as categories."""
        position = self.names.position(name)
        if position not in self._labels:
            with self._naming_the_cell(name):
                labels = to_labels(self._column(position), self._conventions_of(position))
            self._doubts += [f"In column '{name}', {doubt}." for doubt in labels.doubts]
            self._labels[position] = labels
        return self._labels[position]

    def exact(self, name: str) -> Any:
        """Return a column as numbers, but long whole ones as Python's integers."""
        values, position = self.numeric(name), self.names.position(name)
        if not is_long(values):
            return values
        if position not in self._long:
            column = self._column(position)
            codes = column.codes if isinstance(column, Coded) else column
            labels = to_labels(codes, self._conventions_of(position))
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

    @property
    def formulas(self) -> dict[str, Expression]:
        """Return each derived column's expression, in the order in which they were defined."""
        return {self.names.all[position]: each for position, each in self._derived.items()}

    def doubting(self, doubts: Iterable[str]) -> Self:
        other = copy.copy(self)
        other._doubts = [*self._doubts, *doubts]
        return other

    def defining(self, name: str, text: str, key: Key) -> Self:
        """Return a copy with one more derived column, unless an earlier call added it."""
        if self._added.get(name) == text:
            return self
        other = self.doubting([])
        other.names = copy.deepcopy(self.names)
        other._added = self._added | {name: text}
        other._derived = dict(self._derived)
        other._sources = dict(self._sources)
        other._numbers = dict(self._numbers)
        other._labels = dict(self._labels)
        other._long = dict(self._long)
        other._define(name, text, key)
        return other

    def precisions(self, products: Sequence[Sequence[str]]) -> Floats:
        """Return the relative error that coarse storage left in each product of columns, or 0."""
        coarse = {
            position: column.precision
            for position, column in self._raw.items()
            if type(column) is Numbers and column.precision > DOUBLE
        }
        errors = np.zeros(len(products))
        for at, names in enumerate(products if coarse else ()):
            for position in coarse.keys() & set().union(*map(self.sources, names)):
                if not _are_short(cast(Numbers, self._raw[position]).values):
                    errors[at] = coarse[position]
        return errors

    def left_out(self) -> Mask:
        """Mark the rows that are outside data.where, and are here only for a lag to reach."""
        if self._inside is None:
            return np.zeros(self.n_rows, dtype=bool)
        return ~self._inside[self._file_rows]

    def _without_infinities(self, values: Any) -> Any:
        """A row may have been left out just because a value is infinite there."""
        if (
            self._inside is None
            or not (infinite := np.isinf(floats(values)) & self.left_out()).any()
        ):
            return values
        self._notes.append(
            "Some lags reach a row outside data.where in which the value is infinite, like the "
            "logarithm of zero. They were taken as missing."
        )
        return np.where(infinite, np.nan, values)

    @abstractmethod
    def earlier(self, steps: int, evaluate: Callable[[Variables], Floats]) -> Floats: ...

    @abstractmethod
    def by_group(
        self, groups: Sequence[str], evaluate: Callable[[Variables], Floats]
    ) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def equals(self, name: str, text: str) -> Floats: ...

    @abstractmethod
    def after(self, name: str, date: str) -> Floats: ...

    @property
    def _file_rows(self) -> Indices:
        return np.arange(self.n_rows) if self._rows is None else self._rows

    def lagged_from(self, name: str) -> list[int]:
        """Return the positions of the columns that this one is just a lag of, the nearest first."""
        position, chain = self.names.position(name), []
        while position in self._derived and (base := self._derived[position].lagged_name):
            chain.append(position := self.names.position(base))
        return chain

    def missing(self, name: str) -> Floats:
        try:
            return np.isnan(self.numeric(name)).astype(float)
        except DataError:
            return (self.labels(name).codes < 0).astype(float)

    def place(self, position: int) -> str:
        """Return where a row of the sample is in the file, such as 'line 17'."""
        row = position if self._rows is None else int(self._rows[position])
        return f"{self.source.row_word} {self.source.row_numbers[row]}"

    def doubts_about(self, expression: Expression) -> list[str]:
        """Return its own doubts, and those about a name of the file's that it does not read."""
        return [
            *expression.doubts,
            *(
                f"In an expression, {phrase} is not the column of that name. For the column, put "
                f"backticks around it: `{phrase}`."
                for phrase in expression.phrases
                if self.names.is_among_first(phrase, len(self.source.headers))
            ),
        ]

    def _mind_truths(self, expression: Expression) -> None:
        """Any value but 0 counts as true, so `a | b > 0` does not compare a with anything."""
        for node in filter(expression.names_in, expression.values_taken_as_truths()):
            values = expression.evaluate(self, node)
            if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
                text = expression.text_of(node)
                self._doubts.append(
                    f"In a condition, {text} stands alone, though it is not always 0 or 1. Any "
                    f"value but 0 counts as true. If you mean that, write {text} != 0."
                )

    def _parse(self, text: str, key: Key, is_condition: bool = False) -> Expression:
        expression = parse_expression(text, key, is_condition)
        for name in expression.names:
            self.names.position(name, key)
        self._doubts += self.doubts_about(expression)
        for name, number in expression.compared_numbers():
            if 1900 <= number <= 2100 and self._counts_dates(name):
                self._doubts.append(
                    f"Column '{name}' holds Stata's numbers for dates, so {number:g} is not a year "
                    f"there. For the year, write '{number:g}' in quotes."
                )
        return expression

    def _counts_dates(self, name: str) -> bool:
        position = self.names.position(name)
        column = None if position in self._derived else self._whole_column(position)
        return isinstance(column, Times) and column.numbers is not None

    def _define(self, name: str, text: str, key: Key) -> None:
        if name in self.names:
            raise SpecError(f"there is already a column '{name}'. Choose another name.", key)
        position = len(self.names.all)
        self._derived[position] = expression = self._parse(text, key)
        own = frozenset([position] * bool(expression.follows_time or expression.group_calls()))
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
        if not conventions.declared_marks:
            return conventions
        # A label, such as Refused, stands for its code.
        column = self._whole_column(position)
        labels = column.labels if isinstance(column, Coded) else {}
        codes = {code for code, label in labels.items() if label in conventions.declared_marks}
        return replace(conventions, missing=conventions.missing | codes) if codes else conventions

    def _with_marks(self, marks: list[str]) -> Conventions:
        return Conventions.of(
            self.source.decimal, self._options.decimal, marks, self._options.not_missing
        )

    def _whole_column(self, position: int) -> Stored:
        if position not in self._raw:
            (self._raw[position],) = self.source.read([position])
        return self._raw[position]

    def _column(self, position: int) -> Stored:
        if position in self._derived:
            return from_pandas(self._derive(self._derived[position]))
        column = self._whole_column(position)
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
        self._mind_truths(expression)
        values = floats(exact)
        undefined = np.isnan(values) & ~self.left_out()
        if undefined.any() and (undefined := undefined & ~expression.lacking(self)).any():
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


def _are_short(values: Floats) -> bool:
    """Say whether the numbers have so few digits, like 45.25, that storing them lost none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    digits = sizes / 10.0 ** (np.floor(np.log10(sizes)) + 1 - _SHORT_DIGITS)
    is_small_whole = (sizes == np.round(sizes)) & (sizes <= 2**24)
    return bool((is_small_whole | (np.abs(digits - np.round(digits)) < 1e-6)).all())
