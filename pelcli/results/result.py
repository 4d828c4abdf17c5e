"""The result of `estimate` or `select`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pelcli.errors import OutputError, name_list
from pelcli.results.files import write_files
from pelcli.results.formats import csv_text, json_text, plain
from pelcli.results.saved import read_saved
from pelcli.results.tables import ESTIMATE_COLUMNS

_TABLES = ("estimates", "moments", "tuning", "sensitivity")
_REQUIRED = (*_TABLES, "n_obs", "n_dropped", "diagnostics", "warnings", "spec", "provenance")
_TEXT_COLUMNS = ("method", "parameter", "caveat", "moment", "role")
RESULT_FILES = (*(f"{table}.csv" for table in _TABLES), "results.json")


class Result:
    """Estimates, moments and tuning as DataFrames, with all else that results.json holds.

    Get one from `pelcli.estimate`, `pelcli.select` or `pelcli.load`; the constructor is private.
    """

    def __init__(self, content: dict[str, Any], inputs: Sequence[Path] = ()):
        self._content = content
        self._inputs = [path.absolute() for path in inputs]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each method, parameter and level. Empty after `select`."""
        return self._content["estimates"]

    @property
    def moments(self) -> pd.DataFrame:
        """A row for each moment."""
        return self._content["moments"]

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each grid point."""
        return self._content["tuning"]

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
        contents = {
            f"{table}.csv": csv_text(pd.DataFrame(self._content[table]))
            for table in _TABLES
            if len(self._content[table])
        }
        contents["results.json"] = json_text(self._content)
        holds_earlier_run = os.path.isfile(folder / "results.json")  # noqa: PTH113  # Never raises.
        write_files(folder, contents, self._inputs, RESULT_FILES if holds_earlier_run else ())

    def __str__(self) -> str:
        from pelcli.results.terminal import result_view
        from pelcli.results.text import as_text

        warnings = "".join(f"\nwarning: {warning}" for warning in self.warnings)
        return as_text(result_view(self.to_dict())) + warnings

    __repr__ = __str__


def load(directory: str | os.PathLike[str]) -> Result:
    """Open saved results, given their folder or their results.json."""
    path = Path(directory)
    path = path / "results.json" if path.is_dir() else path
    content = read_saved(path)
    if lacking := [key for key in _REQUIRED if key not in content]:
        raise OutputError(f"{path} is not from estimate or select: it lacks {name_list(lacking)}.")
    for name in ("estimates", "moments", "tuning"):
        table = pd.DataFrame(content[name], columns=None if content[name] else ESTIMATE_COLUMNS)
        # A numeric column that holds only nulls has no type of its own.
        untyped = [key for key in table if table[key].dtype == object and key not in _TEXT_COLUMNS]
        content[name] = table.astype(dict.fromkeys(untyped, float))
    return Result(content)
