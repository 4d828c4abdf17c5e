"""The user's data over the rows still in the sample."""

import copy
import hashlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import DataError, Key, counted, name_list
from pelcli.reading.source import Source
from pelcli.reading.stored import Stored
from pelcli.reading.timed import TimedColumns
from pelcli.spec.schema import Data

_WHERE = ("data", "where")
# With shorter columns, a second thread would spend its time waiting for the interpreter.
_LONG_COLUMN = 50_000


class Table(TimedColumns):
    """Leaving rows out gives a new table, which counts them."""

    def __init__(self, source: Source, options: Data):
        super().__init__(source, options)
        self.n_dropped = self.n_filtered = 0
        if options.where:
            self._filter(options.where)
        if options.unit or any(each.follows_time for each in self._derived.values()):
            self.index_time()

    def complete(self, numeric: Iterable[str], labelled: Iterable[str] = ()) -> "Table":
        """Apply the one missing-row rule: keep the rows that have every column used."""
        numeric, labelled = list(numeric), list(labelled)
        self.load(numeric + labelled)
        incomplete, gaps = np.zeros(self.n_rows, dtype=bool), {}
        for at, name in enumerate(numeric + labelled):
            if at < len(numeric) and self._is_plain(self.names.position(name)):
                continue
            absent = (
                np.isnan(self.numeric(name)) if at < len(numeric) else self.labels(name).codes < 0
            )
            if absent.any():
                gaps[name] = int(absent.sum())
                incomplete |= absent
        worst = name_list(
            f"{name} ({gaps[name]:,})" for name in sorted(gaps, key=lambda n: -gaps[n])
        )
        if incomplete.all():
            advice = (
                f"Leave out the columns with the most missing: {worst}."
                if gaps
                else "It holds no data."
            )
            raise DataError(
                f"Too few rows: {self.source.name} has none with a value in every column used. "
                + " ".join(self.losses[:1] or [advice])
            )
        return self.without(incomplete, f"with missing values: {worst}") if gaps else self

    def lacking(self, numeric: Iterable[str], labelled: Iterable[str] = ()) -> Mask:
        """Mark the rows in which any of these columns is missing."""
        found = np.zeros(self.n_rows, dtype=bool)
        for name in numeric:
            found |= np.isnan(self.numeric(name))
        for name in labelled:
            found |= self.labels(name).codes < 0
        return found

    def without(self, rows: Mask, reason: str) -> "Table":
        """Return the table less some rows, which it counts and notes."""
        part = self._part(np.flatnonzero(~rows))
        part.n_dropped += int(rows.sum())
        part._notes.append(f"Dropped {counted(int(rows.sum()), 'row')} {reason}.")
        return part

    def count_gaps(self) -> int:
        """Count the places where rows between two kept ones were left out."""
        return 0 if self._rows is None else int(np.count_nonzero(np.diff(self._rows) > 1))

    def subsample(self, rows: Indices) -> "Table":
        """Return a table of some rows. It holds the columns read so far, and can be pickled."""
        part = self._part(rows)
        part.source = replace(self.source, read=partial(_from_memory, self._raw))
        part._notes, part.n_dropped = [], 0
        return part

    def start_digest(self) -> Callable[[], str]:
        """Return what gives the SHA-256 of the file or, for a DataFrame, of the values used so far.

        That of a large frame is found on another thread meanwhile.
        """
        if known := self.source.sha256:
            return lambda: known
        codes = [(position, labels.codes) for position, labels in self._labels.items()]
        columns = [(self.names.all[at], values) for at, values in [*self._numbers.items(), *codes]]
        if self.n_rows < _LONG_COLUMN:
            return partial(_digest, columns)
        pool = ThreadPoolExecutor(1)
        pending = pool.submit(_digest, columns)
        pool.shutdown(wait=False)
        return pending.result

    def _part(self, rows: Indices) -> "Table":
        part = copy.copy(self)
        part._notes, part._doubts = list(self._notes), list(self._doubts)
        part._keep(rows)
        return part

    def _keep(self, rows: Indices) -> None:
        self._rows = rows if self._rows is None else self._rows[rows]
        self._earlier = {}
        self._long = {position: values[rows] for position, values in self._long.items()}
        self._numbers = {position: values[rows] for position, values in self._numbers.items()}
        self._labels = {position: labels.at(rows) for position, labels in self._labels.items()}

    def condition(self, text: str, key: Key) -> Floats:
        """Return 1 where a row meets it, 0 where not, and NaN where a value is missing."""
        expression = self._parse(text, key, is_condition=True)
        self.load(expression.names)
        self._mind_truths(expression)
        truth = np.sign(np.abs(np.broadcast_to(expression.evaluate(self), self.n_rows) * 1.0))
        if not (truth == 1).any():
            raise DataError(
                f"no row of {self.source.name} meets '{text}'. Change the condition.", key
            )
        return truth

    def _filter(self, text: str) -> None:
        truth = self.condition(text, _WHERE)
        kept = np.flatnonzero(truth == 1)
        self.n_filtered = self.n_rows - len(kept)
        if unknown := int(np.isnan(truth).sum()):
            self._notes.append(
                f"data.where left out {counted(unknown, 'row')} where a missing value leaves it "
                "undecided."
            )
        self._inside = truth == 1
        self._keep(kept)


def _digest(columns: list[tuple[str, Floats]]) -> str:
    digest = hashlib.sha256()
    for name, values in columns:
        digest.update(name.encode(errors="replace"))
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def _from_memory(columns: dict[int, Stored], positions: Iterable[int]) -> list[Stored]:
    return [columns[position] for position in positions]
