"""A result at a glance. It stays short however many moments there are."""

from collections.abc import Iterator

from rich.console import Group, RenderableType

from pelcli.estimators.methods import LABELS
from pelcli.report import answers, markup, wording
from pelcli.report.digits import Record, estimate_cells, interval, p_value, percent, test_cells
from pelcli.report.paper_tables import estimates_table, moments_table
from pelcli.report.text import as_text, grid, literal, paragraph, wrapped

_MOST_PARAMETERS = 12
_MOST_TABLES = 2
_MOST_NAMES = 12
_MOST_TESTS = 15
_MOST_IN_NOTEBOOK = 60


def result_view(result: Record, verbose: bool = False) -> RenderableType:
    """Lead with the answer, then the verdicts and the checks. `verbose` adds all else."""
    sections: list[list[RenderableType]] = [[paragraph(wording.sample_sentence(result), "bold")]]
    if not wording.is_trusted(result):
        sections.append([paragraph(wording.DISTRUST, "bold red")])
    if wording.is_summary(result):
        return _spaced([*sections, *_of_summary(result)])
    if result["estimates"]:
        tables = _answer_tables(result)
        sections.append(tables or list(_parameters(result, is_answer=True)))
        sections[-1] += map(paragraph, _answer_sentences(result, bool(tables)))
        if tables and (verbose or _has_further_targets(result)):
            sections.append(list(_parameters(result, is_answer=False)))
        sections.append(list(_panel_benchmarks(result)) if verbose else [])
        sections.append(list(_sensitivity(result)))
    if rows := wording.region_rows(result):
        sections.append([grid(wording.REGION_HEADERS, rows, labels=2)])
    if kept := wording.penalized_sentence(result):
        sections.append([paragraph(kept)])
    if not (wording.is_plain(result) and result["estimates"]):
        sections.append(list(_verdicts(result)))
    sections.append(list(_every_check(result) if verbose else _checks(result)))
    return _spaced(sections)


def _spaced(sections: list[list[RenderableType]]) -> RenderableType:
    parts = [part for section in sections if section for part in (literal(""), *section)]
    return Group(*parts[1:])


def _of_summary(result: Record) -> Iterator[list[RenderableType]]:
    """Give the tolerant sets, the usual estimators below them, and the verdicts."""
    claims = {name: answers.answers(result, name)[0] for name in result["focus"]}
    headers = answers.headers(result)[2:]
    yield [
        paragraph(f"The tolerant set, if {claims[result['focus'][0]].assumption}", "bold"),
        grid(["", *headers], [[name, each.estimate, each.extent] for name, each in claims.items()]),
        paragraph(answers.breakdown(result)),
    ]
    if rows := wording.rows_for(result, "estimates"):
        lines = [
            [LABELS[row["method"]], row["parameter"], *estimate_cells(row), p_value(row["p_value"])]
            for row in rows
        ]
        table = grid(
            ["", "", "estimate", "std. err.", headers[-1], "p"], lines, labels=2, optional=(5,)
        )
        yield [table, paragraph(wording.heterogeneity_sentence(result))]
    yield list(_verdicts(result))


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


def _answer_tables(result: Record) -> list[RenderableType]:
    """Give each of a few parameters a table of its answers, if any has more than the usual one."""
    found = {name: answers.answers(result, name) for name in result["focus"]}
    is_usual = all(
        each.method in (wording.lead_method(result), "tolerant")
        for listed in found.values()
        for each in listed
    )
    has_one_each = all(len(each) <= 1 for each in found.values()) and answers.trusts_any(result)
    is_crowded = is_usual and len(found) > _MOST_TABLES
    if is_crowded or (has_one_each and (len(found) != 1 or wording.is_plain(result))):
        return []
    first, *others = answers.headers(result)
    tables: list[RenderableType] = []
    for name, listed in list(found.items())[: answers.MOST_FOCUS]:
        lines = []
        for each in listed:
            piece, *further = each.extent.split(" and ")
            lines.append([each.assumption, each.label, each.estimate, piece])
            lines += [["", "", "", f"and {other}"] for other in further]
        tables += [literal(""), grid([f"{name}, {first}", *others], lines, labels=2)]
    return tables[1:]


def _answer_sentences(result: Record, has_tables: bool) -> Iterator[str]:
    names = result["focus"][: answers.MOST_FOCUS if has_tables else _MOST_PARAMETERS]
    shown = max((answers.answers(result, name) for name in names), key=len, default=[])
    if has_tables:
        sentences = [answers.advice(result, shown), *answers.set_aside(result, names)]
    elif wording.is_plain(result) or not shown:
        sentences = []
    else:
        sentences = [f"{shown[0].label} assumes that {shown[0].assumption}."]
        if shown[1:]:
            claim = shown[1].assumption.removeprefix("and ")
            sentences.append(f"A tolerant set, shown where it is shorter, takes {claim}.")
        else:
            sentences += answers.set_aside(result, names)
    return filter(None, [" ".join(filter(None, sentences)), answers.breakdown(result)])


def _has_further_targets(result: Record) -> bool:
    """Say whether the spec asks for more than the tables of answers show."""
    inference = result["spec"]["inference"]
    asked = [row["parameter"] for row in _rows(result, "ppel")] * ("targets" in inference)
    is_long = "panel" in result or len(result["focus"]) > answers.MOST_FOCUS
    is_plain = wording.is_plain(result)
    return bool(is_long or is_plain or inference["levels"][1:] or set(asked) - set(result["focus"]))


def _parameters(result: Record, is_answer: bool) -> Iterator[RenderableType]:
    """List the coefficients beside a benchmark or, if this `is_answer`, their tolerant sets."""
    lead = wording.lead_method(result)
    if not (rows := _rows(result, lead)):
        return
    level = wording.first_level(result)
    beside = {"ols": "", "2sls": "ols", "gmm": "2sls"}.get(lead, wording.benchmark_method(result))
    benchmark = {row["parameter"]: row for row in _rows(result, beside)}
    rows.sort(key=lambda row: row["parameter"] not in result["focus"][:1])
    names = list(dict.fromkeys(row["parameter"] for row in rows))
    claims = {name: answers.tolerant_answer(result, name) for name in names[:_MOST_PARAMETERS]}
    shorter = {name: [each.extent] for name, each in claims.items() if each and not each.reason}
    if is_answer and shorter:
        titles, further = ["tolerant set"], shorter
    else:
        titles = [LABELS[beside], "std. err."] if benchmark else []
        further = {name: estimate_cells(row)[:2] for name, row in benchmark.items()}
    lines = []
    for row in rows:
        name = row["parameter"]
        if name not in names[:_MOST_PARAMETERS]:
            break
        if row["level"] == level:
            compared = further.get(name, [""] * len(titles))
            lines.append([name, *estimate_cells(row), p_value(row["p_value"]), *compared])
        else:
            extent = f"{percent(row['level'])} {interval(row)}"
            lines.append(["", "", "", extent, "", *[""] * len(titles)])
    headers = ["", LABELS[lead], "std. err.", f"{percent(level)} interval", "p", *titles]
    yield grid(headers, lines, optional={0: (), 1: (4,), 2: (6, 5)}[len(titles)])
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


def _checks(result: Record) -> Iterator[RenderableType]:
    """Give a line to each kind of check that fails, and one to all that pass."""
    found = wording.findings(result)
    failed: dict[str, list[str]] = {}
    for each in found:
        if each.passes is False:
            failed.setdefault(each.title, []).append(each.text)
    for title, texts in failed.items():
        more = f", and for {len(texts) - 1:,} more" * (len(texts) > 1)
        yield paragraph(f"Failed. {title}: {texts[0].removeprefix('fails: ')}{more}.", "bold red")
    passed: dict[str, str] = {}
    for each in found:
        if each.passes and each.title not in failed:
            is_repeated = each.title in passed
            passed[each.title] = each.brief.partition(" (F")[0] if is_repeated else each.brief
    if passed:
        yield paragraph(f"Checks passed: {', '.join(passed.values())}.")
    yield paragraph("For every coefficient and check, add --verbose.", "dim")


def _every_check(result: Record) -> Iterator[RenderableType]:
    if rows := [each[:2] for each in wording.findings(result) if each.is_computed]:
        yield grid(["check", "finding"], rows[: 2 * _MOST_PARAMETERS], labels=2)
        yield literal("")
    closing = [wording.pel_sentence(result)]
    if result["tuning"] and not (wording.is_plain(result) and result["estimates"]):
        closing.append(wording.tuning_sentence(result))
    closing += ["For the other methods, add --format csv."] * bool(result["estimates"])
    yield paragraph(" ".join(filter(None, closing)), "dim")


def _verdicts(result: Record) -> Iterator[RenderableType]:
    """Name them or, with no estimates to show, give their tests."""
    counts, *named = wording.verdict_sentences(result, _MOST_NAMES * bool(result["estimates"]))
    yield paragraph(counts, "bold")
    yield from map(paragraph, named)
    if families := wording.family_rows(result):
        headers, *lines = (
            [*each[:2], each[3], each[5]] for each in (wording.FAMILY_HEADERS, *families)
        )
        yield grid(headers, lines, labels=2)
    rows = [*wording.called(result, "invalid"), *wording.called(result, "suspect")]
    if rows and not result["estimates"]:
        lines = [[row["moment"], row["verdict"], *test_cells(row)] for row in rows[:_MOST_TESTS]]
        yield grid(["", "verdict", *wording.test_headers(result)], lines, labels=2)
        if (n_more := len(rows) - _MOST_TESTS) > 0:
            yield literal(f"and {n_more:,} more; --list invalid and --list suspect name all", "dim")
