"""From the spec of a table to its columns, fitting each distinct model once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pelcli.errors import FitError, Key, PelError, SpecError, did_you_mean, name_list
from pelcli.estimators.methods import LABELS, NEEDING_EL, column_methods
from pelcli.notes import Kind
from pelcli.pipeline import open_job, run
from pelcli.report import wording
from pelcli.report.digits import Record
from pelcli.report.paper_tables import TextTable, paper_table
from pelcli.report.table_columns import Row, ShownColumn, every_row
from pelcli.spec.loader import Loaded, Override, load_spec
from pelcli.spec.schema import NEEDS_ROWS
from pelcli.spec.table import TableColumn, TableSpec

_PATH_KEYS = ("data", "data.path", "model.plugin")


@dataclass(frozen=True)
class Tabulation:
    """`doubts` are about what was typed in the table's own file."""

    table: TextTable
    columns: list[ShownColumn]
    inputs: list[Path]
    doubts: list[str]


def tabulate(source: str, data: str | None, overrides: Sequence[str]) -> Tabulation:
    """`data` and `overrides` apply to every column, before its own changes."""
    if source == data == "-":
        raise SpecError("The table and the data cannot both come from standard input.")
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
        rows = {_row(name, columns): label for name, label in (spec.rows or {}).items()}
    table = paper_table(columns, rows, stars=spec.stars, intervals=spec.intervals)
    return Tabulation(table, columns, fits.inputs, loaded.origin.doubts)


def _row(name: str, columns: Sequence[ShownColumn]) -> Row:
    for column in columns:
        if (row := column.row_of(name)) in column.coefficients:
            return row
    raise _unknown("row", name, list(every_row(columns).values()), ("rows", name))


def _require_known(what: str, name: str, choices: Sequence[str], key: Key) -> None:
    if name not in choices:
        raise _unknown(what, name, choices, key)


def _unknown(what: str, name: str, choices: Sequence[str], key: Key) -> SpecError:
    listed = f"The choices are {name_list(choices, most=30)}." if choices else "It has none."
    nearest = did_you_mean(name, choices)
    return SpecError(f"there is no {what} '{name}'. {listed} {nearest}".strip(), key)


class _Fits:
    def __init__(self, loaded: Loaded[TableSpec], data: str | None, overrides: Sequence[str]):
        self._loaded = loaded
        self._shared: list[Override] = [*overrides, *([("data.path", data)] if data else [])]
        self._contents: dict[str, bytes] = {}
        self._by_spec: dict[str, Record] = {}
        self.inputs = [loaded.origin.path] if loaded.origin.path else []

    def column(self, index: int, entry: TableColumn) -> ShownColumn:
        key = ("columns", index)
        try:
            result, doubts = self._result(entry)
        except PelError as error:
            raise type(error)(f"the column '{entry.label}' failed. {error}", key) from None
        if entry.stage:
            equations = list(dict.fromkeys(row["equation"] for row in result["stages"]))
            _require_known("stage", entry.stage, equations, (*key, "stage"))
            return ShownColumn(entry.label, result, stage=entry.stage, doubts=doubts)
        is_summary = wording.is_summary(result)
        method = entry.method or ("tolerant" if is_summary else "ppel")
        column = ShownColumn(entry.label, result, method, doubts=doubts)
        kind = result["spec"]["model"]["kind"]
        if is_summary and method not in (choices := column_methods(kind)):
            raise SpecError(
                f"{method} {NEEDS_ROWS}. Choose from {name_list(choices)}.", (*key, "method")
            )
        _require_known(f"{kind} method", column.method, column_methods(kind), (*key, "method"))
        if not column.coefficients:
            raise FitError(f"the column '{entry.label}' is empty. {_why_absent(column)}", key)
        return column

    def _result(self, entry: TableColumn) -> tuple[Record, list[str]]:
        """Return the fit, which may be shared, and the doubts about what this column typed."""
        path = self._loaded.resolve(entry.spec or self._loaded.spec.spec, ())
        assert path
        changes = [(key, self._with_paths(key, value)) for key, value in entry.changes.items()]
        job = open_job(path, None, [*self._shared, *changes], self._contents)
        self.inputs += job.inputs
        # The text tells apart what == would not: 1 and true, or the same keys in another order.
        resolved = repr(job.spec)
        needs_el = not entry.stage and (entry.method or "ppel") in NEEDING_EL
        earlier = self._by_spec.get(resolved)
        # A fit that an earlier column could take without EL must fail for this one.
        if earlier is None or (
            needs_el and not earlier["tuning"] and not wording.is_summary(earlier)
        ):
            bare = replace(job, origin=replace(job.origin, doubts=[]))
            with job.origin.locating_errors():
                self._by_spec[resolved] = run(bare, intervals=True, needs_el=needs_el).to_dict()
        return self._by_spec[resolved], job.origin.doubts

    def _with_paths(self, key: str, value: Any) -> Any:
        """Let each path in a change start from the table's folder."""
        if isinstance(value, dict):
            nested = {name: self._with_paths(f"{key}.{name}", each) for name, each in value.items()}
            # Release 1.3 started these from the working directory.
            return value | {
                name: each
                for name, each in nested.items()
                if each != value[name] and Path(each).exists()
            }
        is_path = key in _PATH_KEYS and isinstance(value, str)
        return self._loaded.resolve(value, ()) if is_path else value


def _why_absent(column: ShownColumn) -> str:
    result = column.result
    if column.method == "tolerant":
        return f"There is no tolerant set: {result['tolerant']['withheld']}."
    reasons = (
        note.text
        for note in wording.notes(result)
        if note.kind is Kind.WITHHELD and note.methods in ((column.method,), NEEDING_EL)
    )
    return next(reasons, f"This model has no {LABELS[column.method]} estimate.")
