"""What every file format is read into: named columns that are loaded on demand."""

import codecs
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pelcli.errors import DataError, PelError, SpecError
from pelcli.reading.stored import Numbers, Stored, from_pandas
from pelcli.spec.schema import Data

ENCODING = ("data", "encoding")
# Below this many rows, taking a wide frame at once is far quicker than visiting its columns.
_SHORT_FRAME = 5000


def arrow_copy(content: bytes) -> pa.Buffer:
    """Copy bytes for Arrow's readers, whose threads may let go of them after a read returns.

    A thread that lets go of Python's own bytes while Python exits aborts the process.
    """
    owned = pa.allocate_buffer(len(content))
    pa.FixedSizeBufferWriter(owned).write(content)
    return owned


@dataclass(frozen=True)
class RawFile:
    """A file's bytes, with the spec's word on how to read them and the names it expects."""

    name: str
    content: bytes
    options: Data
    expected: Collection[str]

    def encoding(self, default: str | None = None) -> str | None:
        """Return Python's name for the spec's encoding, or else for the file's if it knows that."""
        if named := self.options.encoding:
            try:
                return codecs.lookup(named).name
            except LookupError:
                raise SpecError(
                    f"there is no encoding '{named}'. Try utf-8 or cp1252.", ENCODING
                ) from None
        with suppress(LookupError):
            return codecs.lookup(default or "none").name
        return None

    @contextmanager
    def reading(self, kind: str, advice: str = "save it again as CSV or Parquet") -> Iterator[None]:
        """Report whatever a format's library raises. A sound file may merely be beyond it."""
        try:
            yield
        except (PelError, MemoryError):
            raise
        except Exception as error:
            reason = str(error).strip().rstrip(".")[:200] or type(error).__name__
            raise DataError(
                f"Cannot read {self.name} as {kind} ({reason}). If the program that made it still "
                f"opens it, {advice}. If not, fetch it again."
            ) from error


@dataclass
class Source:
    """Typed columns, by position.

    `row_numbers` gives each row's place as the user sees it, counted in `row_word`s.
    """

    name: str
    headers: list[str]
    read: Callable[[Sequence[int]], Sequence[Stored]]
    row_numbers: Sequence[Any]
    row_word: str = "row"
    decimal: str | None = "."
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    sha256: str | None = None
    path: Path | None = None


def frame_source(frame: pd.DataFrame, name: str = "the data frame") -> Source:
    """Wrap a DataFrame without copying it. Named index levels count as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"data must be a pandas DataFrame, not a {type(frame).__name__}.")
    levels = [level for level in frame.index.names if level and level not in frame.columns]

    headers = [str(header) for header in [*frame.columns.tolist(), *levels]]
    return Source(name, headers, partial(_frame_columns, frame, levels), frame.index, "index")


def _frame_columns(
    frame: pd.DataFrame, levels: list[Any], positions: Sequence[int]
) -> list[Stored]:
    width = frame.shape[1]
    is_plain = max(positions) < width and set(frame.dtypes.tolist()) == {np.dtype(float)}
    if is_plain and len(frame) < _SHORT_FRAME and 2 * len(positions) > width:
        return list(map(Numbers, frame.to_numpy().T[list(positions)]))
    return [
        from_pandas(
            frame.iloc[:, at] if at < width else frame.index.get_level_values(levels[at - width])
        )
        for at in positions
    ]
