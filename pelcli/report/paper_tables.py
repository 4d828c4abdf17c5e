"""The tables for a paper, as plain text cells. `markup` turns them into LaTeX and the rest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from pelcli.errors import counted
from pelcli.estimators.methods import CAVEATS, LABELS, SUBJECTS
from pelcli.report import answers, wording
from pelcli.report.digits import Record, estimate_cells, p_value, percent, test_cells

_STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
# The methods that rest on the trusted moments alone, and those that use the herd too.
_TRUSTING = ("ppel", "2sls", "liml", "el")
_SELECTING = ("ppel", "tolerant", "refit", "pel", "db_pel")
_PANEL_BENCHMARKS = ("difference_gmm", "system_gmm")


@dataclass(frozen=True)
class TextTable:
    """The first `labels` columns hold names, and the rest hold numbers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    footer: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = field(default_factory=list)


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
            estimate += next((mark for size, mark in _STARS.items() if self.p_value < size), "")
        if intervals:
            return [estimate, self.std_error, self.interval]
        return [estimate, self.std_error or self.interval]


@dataclass(frozen=True)
class Column:
    """One `method` of a result, or the `stage` whose left side has this name."""

    label: str
    result: Record
    method: str = ""
    stage: str = ""

    @cached_property
    def coefficients(self) -> dict[str, Coefficient]:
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


def estimates_table(results: Mapping[str, Record], method: str) -> TextTable:
    """Give one result a column for each answer, or several results a column each of `method`."""
    if len(results) > 1:
        columns = [Column(label, result, method) for label, result in results.items()]
        return paper_table(columns, intervals=True)
    (result,) = results.values()
    worthwhile = [each.method for name in result["focus"] for each in answers.answers(result, name)]
    later = [each for each in ("tolerant", "refit") if each in worthwhile]
    benchmark = "2sls" if Column("", result, "2sls").coefficients else "el"
    first = [wording.lead_method(result) if method == "ppel" else method]
    first += ["ppel"] if method == "tolerant" else []
    if not wording.is_plain(result):
        first += [*later, benchmark]
    wanted = (Column(LABELS[each], result, each) for each in dict.fromkeys(first))
    columns = [column for column in wanted if column.coefficients]
    rows = {
        name: name
        for column in columns[: 1 + (method == "tolerant")]
        for name in column.coefficients
    }
    return paper_table(columns, rows, intervals=True)


def paper_table(
    columns: Sequence[Column],
    rows: Mapping[str, str] | None = None,
    stars: bool = False,
    intervals: bool = False,
) -> TextTable:
    """`rows` picks the coefficients and labels them. The default is all, under their names."""
    rows = rows or {name: name for column in columns for name in column.coefficients}
    body = []
    for name, label in rows.items():
        found = (column.coefficients.get(name, Coefficient("")) for column in columns)
        lines = zip(*(each.cells(stars, intervals) for each in found), strict=True)
        body += [[label if not at else "", *line] for at, line in enumerate(lines)]
    shown = {(id(column.result), column.method) for column in columns}
    facts = [dict(_facts(column, rows, shown)) for column in columns]
    titles = sorted({key for each in facts for key in each})
    footer = [[key[1], *(each.get(key, "") for each in facts)] for key in titles]
    notes = [*_error_notes(columns, stars), *_method_notes(columns, rows), *_doubts(columns)]
    return TextTable(["", *(column.label for column in columns)], body, footer=footer, notes=notes)


def _facts(
    column: Column, rows: Mapping[str, str], shown: set[tuple[int, str]]
) -> Iterator[tuple[tuple[int, str], str]]:
    """Yield what applies to a column: each fact's place and title, and its cell."""
    result = column.result
    method = column.method
    diagnostics = result["diagnostics"]
    for name in (name for name in result["focus"][: answers.MOST_FOCUS] if name in rows):
        suffix = f", {rows[name]}" if len(result["focus"]) > 1 else ""
        if method in _TRUSTING and (weak := answers.weak_instrument_answer(result, name)):
            yield (0, f"{weak.label} set{suffix}"), weak.extent
        tolerant = answers.tolerant_answer(result, name)
        if tolerant and method == "ppel" and (id(result), "tolerant") not in shown:
            yield (1, f"Tolerant interval{suffix}"), tolerant.extent
        for row in diagnostics["first_stage"].get("regressors", []):
            if row["parameter"] == name and (method not in ("ols", "") or column.stage == name):
                yield (4, f"First-stage F{suffix}"), f"{row['effective_f']:.1f}"
    if method in _SELECTING and (herd := wording.uncertain_moments(result)):
        n_rejected = len(wording.rejected_moments(result))
        yield (
            (3, f"{wording.moment_noun(result).title()}s rejected"),
            f"{n_rejected:,} of {len(herd):,}",
        )
        has_own_column = (id(result), "tolerant") in shown
        if (records := answers.tolerant_records(result)) and method == (
            "tolerant" if has_own_column else "ppel"
        ):
            yield (2, "Invalid, at most"), f"{records[0]['max_invalid']:,}"
    hansen = diagnostics.get(f"{method}_j" if method in _PANEL_BENCHMARKS else "hansen_j", {})
    if "p_value" in hansen and method not in ("ols", ""):
        yield (5, "Hansen's J, p-value"), p_value(hansen["p_value"])
    if "p_value" in diagnostics.get("ar2", {}):
        yield (6, "AR(2), p-value"), p_value(diagnostics["ar2"]["p_value"])
    yield from _sample_facts(result)


def _sample_facts(result: Record) -> Iterator[tuple[tuple[int, str], str]]:
    if panel := result.get("panel"):
        yield (7, "Differenced equations"), f"{panel['n_differences']:,}"
        yield (8, "Units"), f"{panel['n_units']:,}"
        if result["spec"]["model"]["time_effects"]:
            yield (10, "Time effects"), "yes"
    else:
        yield (7, "Observations"), f"{result['n_obs']:,}"
    if "n_clusters" in result:
        other = f" by {result['n_other_clusters']:,}" if "n_other_clusters" in result else ""
        yield (9, "Clusters"), f"{result['n_clusters']:,}{other}"
    for each in result.get("absorbed", []):
        yield (10, f"{each['effect']} effects"), "yes"


def _by_text(columns: Sequence[Column], texts: Sequence[Sequence[str]]) -> Iterator[str]:
    """Say each column's texts once, naming the columns where that is not clear without."""
    labels: dict[str, list[str]] = {}
    for column, own in zip(columns, texts, strict=True):
        for text in dict.fromkeys(own):
            labels.setdefault(text, []).append(column.label)
    by_columns: dict[tuple[str, ...], list[str]] = {}
    for text, affected in labels.items():
        by_columns.setdefault(tuple(affected), []).append(text)
    for group, shared in by_columns.items():
        names = "; ".join(group)
        note = " ".join(shared)
        is_clear = len(group) == len(columns) or note.startswith(f"{names} ")
        yield note if is_clear else f"{names}: {note}"


def _error_notes(columns: Sequence[Column], stars: bool) -> Iterator[str]:
    levels = dict.fromkeys(percent(wording.first_level(column.result)) for column in columns)
    yield f"Standard errors are in parentheses, and {' or '.join(levels)} sets in brackets."
    described = [column for column in columns if column.method != "tolerant"]
    yield from _by_text(described, [[_how_errors(column)] for column in described])
    if stars:
        yield ", ".join(f"{mark} p < {size:g}" for size, mark in reversed(_STARS.items())) + "."


def _how_errors(column: Column) -> str:
    spec = column.result["spec"]
    inference = spec["inference"]
    clusters = inference.get("cluster") or (
        spec["data"]["unit"] if "panel" in column.result else []
    )
    least_squares = column.method in ("ols", "2sls", "liml", "")
    corrected = inference.get("small_sample", False)
    if clusters:
        kind = "clustered by " + (clusters if isinstance(clusters, str) else " and ".join(clusters))
    elif inference["covariance"] == "hac":
        kind = f"HAC, with Bartlett's kernel and {counted(inference['lags'], 'lag')}"
    elif inference["covariance"] == "classical" and least_squares:
        kind = "classical"
    else:
        kind = "robust to heteroskedasticity"
    if column.method in _PANEL_BENCHMARKS:
        two_steps = spec["model"]["gmm_steps"] == 2
        kind += ", for two steps with Windmeijer's correction" if two_steps else ", for one step"
    elif corrected and kind != "classical":
        kind += ", with small-sample corrections"
    weights = f" Rows are weighted by {inference['weights']}." if "weights" in inference else ""
    return f"Errors are {kind}.{weights}"


def _method_notes(columns: Sequence[Column], rows: Mapping[str, str]) -> Iterator[str]:
    texts = []
    for column in columns:
        result = column.result
        name = LABELS.get(column.method, "")
        own = []
        if column.method != "tolerant" and name.casefold() not in column.label.casefold():
            own.append(f"Estimated by {name}.")
        if column.method in ("ppel", "tolerant", "refit") and wording.uncertain_moments(result):
            own += _assumptions(column, [name for name in result["focus"] if name in rows])
        if caveat := CAVEATS.get(column.method):
            own.append(caveat)
        texts.append(own)
    yield from _by_text(columns, texts)


def _assumptions(column: Column, focus: list[str]) -> Iterator[str]:
    every = answers.every_answer(column.result, focus[0]) if focus else []
    for each in every:
        if each.method == column.method or (column.method, each.method) == ("ppel", "tolerant"):
            before = f"{every[0].assumption} " if each.assumption.startswith("and ") else ""
            common = "" if each.method == "ppel" else ", with a common effect"
            subject = SUBJECTS[each.method]
            yield f"{subject} holds if {before}{each.assumption}{common}."
            if each.reason:
                yield f"{subject} is not worth reporting: {each.reason}."
            if each.method == "tolerant":
                yield answers.breakdown(column.result, advising=False)


def _doubts(columns: Sequence[Column]) -> Iterator[str]:
    """Least squares leaves the doubts to a column with instruments, if its fit has one."""
    instrumented = {id(column.result) for column in columns if column.method != "ols"}
    texts = []
    for column in columns:
        is_spared = column.method == "ols" and id(column.result) in instrumented
        found = [] if is_spared else wording.doubts(column.result)
        texts.append([text for text in found if concerns(text, column.method)])
    yield from _by_text(columns, texts)


def concerns(warning: str, method: str) -> bool:
    """A warning that opens with one of these methods is about that method alone."""
    return all(
        method == each or not warning.startswith(SUBJECTS[each]) for each in ("refit", "system_gmm")
    )


def moments_table(results: Mapping[str, Record]) -> TextTable:
    """List the uncertain moments: one result's tests, or several results' verdicts."""
    found = [
        {row["moment"]: row for row in wording.uncertain_moments(each)} for each in results.values()
    ]
    if len(found) == 1:
        rows = [[name, wording.verdict(row), *test_cells(row)] for name, row in found[0].items()]
        note = (
            "ξ is the moment's mean, which is zero if it is valid. Holm's p allows for testing "
            "them all."
        )
        headers = wording.test_headers(*results.values())
        notes = [note if headers[0] == "ξ" else note.partition(". ")[2]]
        return TextTable(["Moment", "Verdict", *headers], rows, labels=2, notes=notes)
    rows = [
        [
            name,
            *(
                f"{wording.verdict(each[name])} ({p_value(each[name]['p_value'])})"
                if name in each
                else ""
                for each in found
            ),
        ]
        for name in dict.fromkeys(name for each in found for name in each)
    ]
    return TextTable(["Moment", *results], rows, notes=["The p-value of ξ = 0 is in parentheses."])
