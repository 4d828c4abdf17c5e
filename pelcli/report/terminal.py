"""A result at a glance. It stays short however many moments there are."""

from collections.abc import Iterator

from rich.console import Group, RenderableType

from pelcli.errors import name_list
from pelcli.estimators.methods import LABELS
from pelcli.report import answers, wording
from pelcli.report.digits import (
    ABSENT,
    Record,
    estimate_cells,
    interval,
    p_value,
    percent,
    test_cells,
)
from pelcli.report.text import as_text, grid, literal, paragraph

_MOST_PARAMETERS = 12
_MOST_REJECTED = 15
_OTHERS = " For PEL's own estimate and the other methods, add --format csv."


def result_view(result: Record) -> RenderableType:
    sections: list[list[RenderableType]] = [[literal(wording.sample_sentence(result), "bold")]]
    if not wording.is_trusted(result):
        sections.append([paragraph(wording.DISTRUST, "bold red")])
    if result["estimates"]:
        sections += [
            list(_answers(result)),
            list(_parameters(result)),
            list(_panel_benchmarks(result)),
            list(_sensitivity(result)),
        ]
    if rows := wording.region_rows(result):
        sections.append([grid(wording.REGION_HEADERS, rows, labels=2)])
    if kept := wording.penalized_sentence(result):
        sections.append([paragraph(kept)])
    sections += [
        list(_selection(result)),
        list(_diagnostics(result)),
        [paragraph(wording.tuning_sentence(result) + _OTHERS * bool(result["estimates"]), "dim")],
    ]
    spaced = [part for section in sections if section for part in (literal(""), *section)]
    return Group(*spaced[1:])


def result_text(result: Record) -> str:
    """Return the view and the warnings, without colour."""
    warnings = "".join(f"\nwarning: {warning}" for warning in result["warnings"])
    return as_text(result_view(result)) + warnings


def _rows(result: Record, method: str) -> list[Record]:
    return [row for row in result["estimates"] if row["method"] == method]


def _answers(result: Record) -> Iterator[RenderableType]:
    found = {name: answers.answers(result, name) for name in result["focus"][: answers.MOST_FOCUS]}
    if len(shown := max(found.values(), key=len, default=[])) > 1 or not answers.trusts_any(result):
        lines = [
            [name * (not position), each.assumption, each.label, each.estimate, each.extent]
            for name, listed in found.items()
            for position, each in enumerate(listed)
        ]
        yield grid(["", *answers.headers(result)], lines, labels=3)
    sentences = [
        answers.advice(shown),
        *answers.set_aside(result, list(found)),
        answers.breakdown(result),
    ]
    yield from map(paragraph, filter(None, sentences))


def _parameters(result: Record) -> Iterator[RenderableType]:
    if not _rows(result, "ppel"):
        return
    first_level = result["spec"]["inference"]["levels"][0]
    beside = "2sls" if _rows(result, "2sls") else "el"
    benchmark = {row["parameter"]: row for row in _rows(result, beside)}
    names = list(dict.fromkeys(row["parameter"] for row in _rows(result, "ppel")))
    lines = []
    for row in _rows(result, "ppel"):
        name, other = row["parameter"], benchmark.get(row["parameter"])
        if name not in names[:_MOST_PARAMETERS]:
            break
        if row["level"] == first_level:
            compared = estimate_cells(other)[:2] if other else [ABSENT, ABSENT]
            lines.append([name, *estimate_cells(row), p_value(row["p_value"]), *compared])
        else:
            lines.append(["", "", "", f"{percent(row['level'])} {interval(row)}", "", "", ""])
    headers = ["PPEL", "std. err.", f"{percent(first_level)} interval", "p", LABELS[beside]]
    yield grid(["", *headers, "std. err."], lines)
    if len(names) > _MOST_PARAMETERS:
        yield literal(f"and {len(names) - _MOST_PARAMETERS:,} more; --format csv lists all", "dim")


def _panel_benchmarks(result: Record) -> Iterator[RenderableType]:
    rows = {(row["parameter"], row["method"]): row for row in wording.rows_for(result, "estimates")}
    methods = [each for each in ("refit", "difference_gmm", "system_gmm") if _rows(result, each)]
    if set(result.get("refit_set_aside", {})) >= set(result["focus"]) and "refit" in methods:
        methods.remove("refit")
    if "panel" in result and methods:
        names = list(dict.fromkeys(row["parameter"] for row in _rows(result, methods[0])))
        lines = [
            [name, *(cell for each in methods for cell in estimate_cells(rows[name, each])[:2])]
            for name in names[:_MOST_PARAMETERS]
        ]
        yield grid(
            ["", *(title for each in methods for title in (LABELS[each], "std. err."))], lines
        )


def _sensitivity(result: Record) -> Iterator[RenderableType]:
    level = wording.first_level(result)
    lines = [
        [name, f"{row['zeta']:g}", *estimate_cells(row)]
        for name in result["focus"][: answers.MOST_FOCUS]
        for row in wording.rows_for(result, "sensitivity", name)
    ]
    if lines:
        yield grid(["", "ζ", "PPEL", "std. err.", f"{percent(level)} interval"], lines)


def _diagnostics(result: Record) -> Iterator[RenderableType]:
    rows = [row[:2] for row in wording.diagnostic_rows(result) if row[2]]
    if rows:
        yield grid(
            [f"valid {wording.moment_noun(result)}s", ""], rows[: 2 * _MOST_PARAMETERS], labels=2
        )


def _selection(result: Record) -> Iterator[RenderableType]:
    yield paragraph(wording.selection_sentence(result), "bold")
    if families := wording.family_rows(result):
        yield grid(wording.FAMILY_HEADERS, families, labels=3)
    rejected = wording.rejected_moments(result)
    if rejected and result["estimates"]:
        yield paragraph(
            "Rejected: " + name_list((row["moment"] for row in rejected), _MOST_REJECTED)
        )
    elif rejected:
        lines = [[row["moment"], *test_cells(row)] for row in rejected[:_MOST_REJECTED]]
        yield grid(["rejected", *wording.test_headers(result)], lines)
        if len(rejected) > _MOST_REJECTED:
            yield literal(
                f"and {len(rejected) - _MOST_REJECTED:,} more; --list rejected names all", "dim"
            )
