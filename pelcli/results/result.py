"""The result of `estimate` or `select`."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from pelcli.diagnostics.each_family import FAMILY_COLUMNS
from pelcli.errors import OutputError, name_list
from pelcli.results.files import write_files
from pelcli.results.formats import csv_text, json_text, plain
from pelcli.results.saved import read_saved, saved_file
from pelcli.results.tables import ESTIMATE_COLUMNS, STAGE_COLUMNS, TOLERANCE_COLUMNS

_TABLES = ("estimates", "moments", "tuning", "sensitivity")
_REQUIRED = (*_TABLES, "n_obs", "n_dropped", "diagnostics", "warnings", "spec", "provenance")
_TEXT_COLUMNS = (
    "method",
    "parameter",
    "caveat",
    "moment",
    "role",
    "verdict",
    "family",
    "test",
    "instrument",
    "shape",
    "equation",
)
# Results of earlier releases may lack these.
_LATER_TABLES = ("families", "instruments", "tolerance", "stages")
_EMPTY_COLUMNS = {
    "estimates": ESTIMATE_COLUMNS,
    "families": FAMILY_COLUMNS,
    "tolerance": TOLERANCE_COLUMNS,
    "stages": STAGE_COLUMNS,
}
RESULT_FILES = (*(f"{table}.csv" for table in _TABLES + _LATER_TABLES), "results.json")


class Result:
    """Estimates, moments and tuning as DataFrames, with all else that results.json holds.

    Get one from `pelcli.estimate`, `pelcli.select` or `pelcli.load`; the constructor is private.
    """

    def __init__(self, content: dict[str, Any], inputs: Sequence[Path] = ()):
        self._content = content
        self._inputs = [path.absolute() for path in inputs]

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each method, parameter and level. Empty after `select`."""
        return self._frame("estimates")

    @cached_property
    def moments(self) -> pd.DataFrame:
        """A row for each moment."""
        return self._frame("moments")

    @cached_property
    def tuning(self) -> pd.DataFrame:
        """A row for each grid point."""
        return self._frame("tuning")

    @cached_property
    def families(self) -> pd.DataFrame:
        """A row for each declared family."""
        return self._frame("families")

    @cached_property
    def tolerance(self) -> pd.DataFrame:
        """A row for each tolerant set."""
        return self._frame("tolerance")

    @cached_property
    def stages(self) -> pd.DataFrame:
        """A row for each valid instrument, in each first stage and in the reduced form."""
        return self._frame("stages")

    @property
    def warnings(self) -> list[str]:
        """What was dropped, adjusted or withheld, and reasons for doubt. Read these."""
        return list(self._content["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """Return the content of results.json."""
        return plain(self._content)

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write the CSV tables and results.json, in place of any earlier run's."""
        folder = Path(directory)
        frames = {f"{table}.csv": self._frame(table) for table in _TABLES + _LATER_TABLES}
        contents = {name: csv_text(frame) for name, frame in frames.items() if len(frame)}
        contents["results.json"] = json_text(self._content)
        holds_earlier_run = os.path.isfile(folder / "results.json")  # noqa: PTH113  # Never raises.
        write_files(folder, contents, self._inputs, RESULT_FILES if holds_earlier_run else ())

    def _frame(self, name: str) -> pd.DataFrame:
        """Return a new copy, so that a user's edits never reach what is saved."""
        table = self._content.get(name, [])
        frame = pd.DataFrame(table, columns=None if table else _EMPTY_COLUMNS.get(name))
        # A numeric column that holds only nulls has no type of its own.
        untyped = [key for key in frame if frame[key].dtype == object and key not in _TEXT_COLUMNS]
        return frame.astype(dict.fromkeys(untyped, float))

    def __str__(self) -> str:
        from pelcli.report.terminal import result_text

        return result_text(self.to_dict())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from pelcli.report.terminal import result_html

        return result_html(self.to_dict())


def load(directory: str | os.PathLike[str]) -> Result:
    """Open saved results, given their folder or their results.json."""
    path = saved_file(Path(directory))
    content = read_saved(path)
    if lacking := [key for key in _REQUIRED if key not in content]:
        raise OutputError(f"{path} is not from estimate or select: it lacks {name_list(lacking)}.")
    return Result(content)
