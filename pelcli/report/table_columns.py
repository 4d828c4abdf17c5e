"""A column of a paper's table: one method or one stage of one fit, with its coefficients."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from pelcli.report import answers, wording
from pelcli.report.digits import Record, estimate_cells

STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
PANEL_BENCHMARKS = ("difference_gmm", "system_gmm")
# A coefficient's factors in order of name, so that a:w and w:a are one row.
Row = tuple[str, ...]


@dataclass(frozen=True)
class Coefficient:
    estimate: str
    std_error: str = ""
    interval: str = ""
    p_value: float | None = None

    @classmethod
    def of(cls, row: Record) -> "Coefficient":
        estimate, std_error, interval = estimate_cells(row)
        if row["std_error"] is None:
            return cls(estimate)
        return cls(estimate, f"({std_error})", interval, row["p_value"])

    def cells(self, stars: bool, intervals: bool) -> list[str]:
        """One with an interval but no standard error shows the interval in any case."""
        estimate = self.estimate
        if stars and self.p_value is not None:
            estimate += next((mark for size, mark in STARS.items() if self.p_value < size), "")
        if intervals:
            return [estimate, self.std_error, self.interval]
        return [estimate, self.std_error or self.interval]


@dataclass(frozen=True)
class ShownColumn:
    """One `method` of a result, or the `stage` whose left side has this name.

    `doubts` are about what was typed for it, since its result may be another column's too.
    """

    label: str
    result: Record
    method: str = ""
    stage: str = ""
    doubts: Sequence[str] = ()

    @cached_property
    def by_name(self) -> dict[str, Coefficient]:
        result = self.result
        if self.stage:
            rows = (row for row in result["stages"] if row["equation"] == self.stage)
            return {row["instrument"]: Coefficient.of(row) for row in rows}
        if self.method == "tolerant":
            found = {name: answers.tolerant_answer(result, name) for name in result["focus"]}
            return {
                name: Coefficient(each.estimate, "", each.extent)
                for name, each in found.items()
                if each
            }
        rows = (
            row for row in wording.rows_for(result, "estimates") if row["method"] == self.method
        )
        return {row["parameter"]: Coefficient.of(row) for row in rows}

    @cached_property
    def coefficients(self) -> dict[Row, Coefficient]:
        return {self.row_of(name): each for name, each in self.by_name.items()}

    def row_of(self, name: str) -> Row:
        """Split a name only if the spec makes it a product: a column may be named men:women."""
        spec = self.result["spec"]
        lists = [spec["model"].get(key, []) for key in ("endogenous", "controls")]
        lists += [spec["model"].get("penalized_controls", [])]
        lists += [spec.get("instruments", {}).get("valid", [])]
        for entry in (entry for each in lists for entry in each if ":" in name):
            if isinstance(entry, Mapping) and (parts := _parts(name, entry["interact"])):
                return tuple(sorted(parts))
        return (name,)

    def focus_labels(self, rows: Mapping[Row, str]) -> dict[str, str]:
        """Return the labels of the parameters of main interest that the table shows."""
        shown = (name for name in self.result["focus"] if self.row_of(name) in rows)
        return {name: rows[self.row_of(name)] for name in list(shown)[: answers.MOST_FOCUS]}

    def bases(self, rows: Mapping[Row, str]) -> Iterator[tuple[str, list[str]]]:
        """Yield each category on whose base levels a shown coefficient depends, with those.

        These are its own dummies, and the terms that they are measured from: x, beside region:x.
        """
        shown = [row for row in rows if row in self.coefficients]
        for record in self.result.get("base_levels", []):
            if any(_lies_within(row, record["term"]) for row in shown):
                yield record["column"], record["levels"]


def _parts(name: str, factors: Sequence[str]) -> list[str] | None:
    """Split a name into one part for each factor, in any order."""
    for at, factor in enumerate(factors):
        rest = [*factors[:at], *factors[at + 1 :]]
        ends = [found.start() for found in re.finditer(":", name)] if rest else [len(name)]
        for end in (end for end in ends if _is_of(name[:end], factor)):
            if (others := _parts(name[end + 1 :], rest) if rest else []) is not None:
                return [name[:end], *others]
    return None


def _is_of(part: str, factor: str) -> bool:
    return part == factor or part.startswith(f"{factor}=")


def _lies_within(row: Row, term: Sequence[str]) -> bool:
    if row == ("const",):
        return len(term) == 1
    return all(any(_is_of(part, factor) for factor in term) for part in row)


def every_row(columns: Sequence[ShownColumn]) -> dict[Row, str]:
    """Return each coefficient under the name that it first has."""
    rows: dict[Row, str] = {}
    for column in columns:
        for name in column.by_name:
            rows.setdefault(column.row_of(name), name)
    return rows
