"""From the spec of a table to its columns, fitting each distinct model once."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pelcli.errors import FitError, Key, PelError, SpecError, did_you_mean, name_list
from pelcli.estimators.methods import LABELS, column_methods
from pelcli.pipeline import open_job, run
from pelcli.report.digits import Record
from pelcli.report.paper_tables import Column, TextTable, paper_table
from pelcli.spec.loader import Loaded, Override, load_spec
from pelcli.spec.table import TableColumn, TableSpec

_PATH_KEYS = ("data", "data.path", "model.plugin")


@dataclass(frozen=True)
class Tabulation:
    table: TextTable
    columns: list[Column]
    inputs: list[Path]


def tabulate(source: str, data: str | None, overrides: Sequence[str]) -> Tabulation:
    """`data` and `overrides` apply to every column, before its own changes."""
    loaded = load_spec(source, TableSpec)
    spec = loaded.spec
    fits = _Fits(loaded, data, overrides)
    with loaded.origin.locating_errors():
        for index, entry in enumerate(spec.columns):
            if entry.method:
                _require_known(
                    "method", entry.method, column_methods(), ("columns", index, "method")
                )
        columns = [fits.column(index, entry) for index, entry in enumerate(spec.columns)]
        names = list(dict.fromkeys(name for column in columns for name in column.coefficients))
        for name in spec.rows or {}:
            _require_known("row", name, names, ("rows", name))
    table = paper_table(columns, spec.rows, stars=spec.stars, intervals=spec.intervals)
    return Tabulation(table, columns, fits.inputs)


def _require_known(what: str, name: str, choices: Sequence[str], key: Key) -> None:
    if name not in choices:
        listed = f"The choices are {name_list(choices, most=30)}." if choices else "It has none."
        raise SpecError(
            f"there is no {what} '{name}'. {listed} {did_you_mean(name, choices)}".strip(), key
        )


class _Fits:
    def __init__(self, loaded: Loaded[TableSpec], data: str | None, overrides: Sequence[str]):
        self._loaded = loaded
        self._shared: list[Override] = [*overrides, *([("data.path", data)] if data else [])]
        self._by_request: dict[str, Record] = {}
        self._by_spec: dict[str, Record] = {}
        self.inputs = [loaded.origin.path] if loaded.origin.path else []

    def column(self, index: int, entry: TableColumn) -> Column:
        key = ("columns", index)
        try:
            result = self._result(entry)
        except PelError as error:
            raise type(error)(f"the column '{entry.label}' failed. {error}", key) from None
        if entry.stage:
            equations = list(dict.fromkeys(row["equation"] for row in result["stages"]))
            _require_known("stage", entry.stage, equations, (*key, "stage"))
            return Column(entry.label, result, stage=entry.stage)
        column = Column(entry.label, result, entry.method or "ppel")
        kind = result["spec"]["model"]["kind"]
        _require_known(f"{kind} method", column.method, column_methods(kind), (*key, "method"))
        if not column.coefficients:
            raise FitError(f"the column '{entry.label}' is empty. {_why_absent(column)}", key)
        return column

    def _result(self, entry: TableColumn) -> Record:
        path = self._loaded.resolve(entry.spec or self._loaded.spec.spec, ())
        assert path
        changes = [
            (name, self._loaded.resolve(value, ()) if _is_path(name, value) else value)
            for name, value in entry.changes.items()
        ]
        if (request := repr((path, changes))) not in self._by_request:
            job = open_job(path, overrides=[*self._shared, *changes])
            self.inputs += job.inputs
            if (resolved := repr(job.spec)) not in self._by_spec:
                self._by_spec[resolved] = run(job, intervals=True).to_dict()
            self._by_request[request] = self._by_spec[resolved]
        return self._by_request[request]


def _is_path(name: str, value: object) -> bool:
    return name in _PATH_KEYS and isinstance(value, str)


def _why_absent(column: Column) -> str:
    result = column.result
    if column.method == "tolerant":
        return f"There is no tolerant set: {result['tolerant']['withheld']}."
    label = LABELS[column.method].casefold()
    reasons = (
        text for text in result["warnings"] if label in text.casefold() and "withheld" in text
    )
    return next(reasons, f"This model has no {LABELS[column.method]} estimate.")
