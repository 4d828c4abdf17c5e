"""What every file format is read into: named columns that are loaded on demand."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pelcli.errors import DataError


@dataclass
class Source:
    """Raw columns, by position.

    `row_numbers` gives each row's place as the user sees it, counted in `row_word`s.
    """

    name: str
    headers: list[str]
    read: Callable[[Sequence[int]], Sequence[pd.Series]]
    row_numbers: Sequence[Any]
    row_word: str = "row"
    decimal: str | None = "."
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sha256: str | None = None
    path: Path | None = None


def frame_source(frame: pd.DataFrame, name: str = "the data frame") -> Source:
    """Wrap a DataFrame without copying it. Named index levels count as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"data must be a pandas DataFrame, not a {type(frame).__name__}.")
    levels = [level for level in frame.index.names if level and level not in frame.columns]

    headers = [str(header) for header in [*frame.columns, *levels]]
    return Source(name, headers, partial(_frame_columns, frame, levels), frame.index, "index")


def _frame_columns(
    frame: pd.DataFrame, levels: list[Any], positions: Sequence[int]
) -> list[pd.Series]:
    columns = [column for _, column in frame.items()]
    columns += [pd.Series(frame.index.get_level_values(level)) for level in levels]
    return [columns[position] for position in positions]
