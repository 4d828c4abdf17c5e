"""A result at a glance. It stays short however many moments there are."""

from collections.abc import Iterator

from rich.console import Group, RenderableType

from pelcli.errors import name_list
from pelcli.estimators.methods import LABELS
from pelcli.report import answers, markup, wording
from pelcli.report.digits import (
    ABSENT,
    Record,
    estimate_cells,
    interval,
    p_value,
    percent,
    test_cells,
)
from pelcli.report.paper_tables import estimates_table, moments_table
from pelcli.report.text import as_text, grid, literal, paragraph, wrapped

_MOST_PARAMETERS = 12
_MOST_REJECTED = 15
_MOST_IN_NOTEBOOK = 60
_OTHERS = "For the other methods, add --format csv."


def result_view(result: Record) -> RenderableType:
    sections: list[list[RenderableType]] = [[paragraph(wording.sample_sentence(result), "bold")]]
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
    closing = [_OTHERS] if result["estimates"] else []
    if not (wording.is_plain(result) and result["estimates"]):
        sections.append(list(_selection(result)))
        closing.insert(0, wording.tuning_sentence(result))
    sections += [list(_diagnostics(result)), [paragraph(" ".join(closing), "dim")]]
    spaced = [part for section in sections if section for part in (literal(""), *section)]
    return Group(*spaced[1:])


def result_text(result: Record) -> str:
    """Return the view and the warnings, without colour."""
    warnings = (f"warning: {wording.shortened(each)}" for each in result["warnings"])
    return "\n".join(
        [as_text(result_view(result)), *(line for each in warnings for line in wrapped(each))]
    )


def result_html(result: Record) -> str:
    """Return the table that a notebook shows."""
    results = {"": result}
    table = estimates_table(results, "ppel") if result["estimates"] else moments_table(results)
    return markup.html(table, wording.sample_sentence(result), most_rows=_MOST_IN_NOTEBOOK)


def _rows(result: Record, method: str) -> list[Record]:
    return [row for row in result["estimates"] if row["method"] == method]


def _answers(result: Record) -> Iterator[RenderableType]:
    found = {name: answers.answers(result, name) for name in result["focus"][: answers.MOST_FOCUS]}
    shown = max(found.values(), key=len, default=[])
    if len(shown) > 1 or not answers.trusts_any(result):
        first, *others = answers.headers(result)
        for at, (name, listed) in enumerate(found.items()):
            if at:
                yield literal("")
            lines = [[each.assumption, each.label, each.estimate, each.extent] for each in listed]
            yield grid([f"{name}, {first}", *others], lines, labels=2)
    sentences = [
        answers.advice(shown),
        *answers.set_aside(result, list(found)),
        answers.breakdown(result),
    ]
    yield from map(paragraph, filter(None, sentences))


def _parameters(result: Record) -> Iterator[RenderableType]:
    lead = wording.lead_method(result)
    if not (rows := _rows(result, lead)):
        return
    level = wording.first_level(result)
    beside = {"ols": "", "2sls": "ols"}.get(lead, "2sls" if _rows(result, "2sls") else "el")
    benchmark = {row["parameter"]: row for row in _rows(result, beside)}
    names = list(dict.fromkeys(row["parameter"] for row in rows))
    lines = []
    for row in rows:
        name = row["parameter"]
        if name not in names[:_MOST_PARAMETERS]:
            break
        if row["level"] == level:
            compared = estimate_cells(benchmark[name])[:2] if name in benchmark else [ABSENT] * 2
            lines.append([name, *estimate_cells(row), p_value(row["p_value"]), *compared])
        else:
            lines.append(["", "", "", f"{percent(row['level'])} {interval(row)}", "", "", ""])
    headers = ["", LABELS[lead], "std. err.", f"{percent(level)} interval", "p"]
    if benchmark:
        yield grid([*headers, LABELS[beside], "std. err."], lines, optional=(6, 5))
    else:
        yield grid(headers, [line[: len(headers)] for line in lines])
    if len(names) > _MOST_PARAMETERS:
        yield literal(f"and {len(names) - _MOST_PARAMETERS:,} more; --format csv lists all", "dim")


def _panel_benchmarks(result: Record) -> Iterator[RenderableType]:
    if "panel" not in result:
        return
    rows = {(row["parameter"], row["method"]): row for row in wording.rows_for(result, "estimates")}
    methods = [each for each in ("difference_gmm", "system_gmm") if _rows(result, each)]
    if any(
        each.method == "refit" for name in result["focus"] for each in answers.answers(result, name)
    ):
        methods.insert(0, "refit")
    if methods:
        names = list(dict.fromkeys(row["parameter"] for row in _rows(result, methods[0])))
        lines = [
            [name, *(cell for each in methods for cell in estimate_cells(rows[name, each])[:2])]
            for name in names[:_MOST_PARAMETERS]
        ]
        titles = [LABELS[each].replace("Difference", "Diff.") for each in methods]
        yield grid(["", *(cell for title in titles for cell in (title, "s.e."))], lines)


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
    if rows := [row[:2] for row in wording.diagnostic_rows(result) if row[2]]:
        yield grid(["check", "finding"], rows[: 2 * _MOST_PARAMETERS], labels=2)


def _selection(result: Record) -> Iterator[RenderableType]:
    yield paragraph(wording.selection_sentence(result), "bold")
    if families := wording.family_rows(result):
        yield grid(wording.FAMILY_HEADERS, families, labels=3)
    rejected = wording.rejected_moments(result)
    if result["estimates"]:
        if rejected:
            names = (row["moment"] for row in rejected)
            yield paragraph(f"Rejected: {name_list(names, _MOST_REJECTED)}")
        if own := wording.pel_sentence(result):
            yield paragraph(own)
    elif rejected:
        lines = [[row["moment"], *test_cells(row)] for row in rejected[:_MOST_REJECTED]]
        yield grid(["rejected", *wording.test_headers(result)], lines)
        if (n_more := len(rejected) - _MOST_REJECTED) > 0:
            yield literal(f"and {n_more:,} more; --list rejected names all", "dim")
