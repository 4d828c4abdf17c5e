"""What every file format is read into: named columns that are loaded on demand."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pelcli.errors import DataError, PelError
from pelcli.spec.schema import Data

# A numpy array, or a pandas array or Series: anything with a dtype and `take`.
RawColumn: TypeAlias = Any
# Up to this many cells, or rows, taking a frame at once is quicker than visiting its columns.
_SMALL_FRAME, _SHORT_FRAME = 200_000, 5000


@dataclass(frozen=True)
class RawFile:
    """A file's bytes, with the spec's word on how to read them and the names it expects."""

    name: str
    content: bytes
    options: Data
    expected: Collection[str]

    @contextmanager
    def reading(self, kind: str) -> Iterator[None]:
        """Report whatever a format's library raises as a damaged file; they raise many types."""
        try:
            yield
        except (PelError, MemoryError):
            raise
        except Exception as error:
            raise DataError(
                f"Cannot read {self.name} as {kind}: {error}. It may be damaged or cut short, or "
                "be an archive to unpack. Save it again."
            ) from error


@dataclass
class Source:
    """Raw columns, by position.

    `row_numbers` gives each row's place as the user sees it, counted in `row_word`s.
    `stata_times` gives the unit of each column that holds Stata's numbers for dates.
    """

    name: str
    headers: list[str]
    read: Callable[[Sequence[int]], Sequence[RawColumn]]
    row_numbers: Sequence[Any]
    row_word: str = "row"
    decimal: str | None = "."
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    stata_times: Mapping[str, str] = field(default_factory=dict)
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
) -> list[RawColumn]:
    width = frame.shape[1]
    if (
        (frame.size < _SMALL_FRAME or (len(frame) < _SHORT_FRAME and 2 * len(positions) > width))
        and max(positions) < width
        and set(frame.dtypes.tolist()) == {np.dtype(float)}
    ):
        return list(frame.to_numpy().T[list(positions)])
    return [
        frame.iloc[:, at].values
        if at < width
        else frame.index.get_level_values(levels[at - width]).values
        for at in positions
    ]
