"""The tables for a paper, as plain text cells. `markup` turns them into LaTeX and the rest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from pelcli.estimators.methods import LABELS, SELECTING, TRUSTING
from pelcli.report import answers, wording
from pelcli.report.digits import Record, p_value, test_cells
from pelcli.report.table_columns import PANEL_BENCHMARKS, Coefficient, Row, ShownColumn, every_row
from pelcli.report.table_notes import table_notes

# A fact's place in the footer and its title, and then its cell.
Fact = tuple[tuple[int, str], str]


@dataclass(frozen=True)
class TextTable:
    """The first `labels` columns hold names, and the rest hold numbers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    footer: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = field(default_factory=list)


def estimates_table(results: Mapping[str, Record], method: str) -> TextTable:
    """Give one result a column for each answer, or several results a column each of `method`."""
    if len(results) > 1:
        of_summary = "tolerant" if method == "ppel" else method
        columns = [
            ShownColumn(label, result, of_summary if wording.is_summary(result) else method)
            for label, result in results.items()
        ]
        return paper_table(columns, intervals=True)
    (result,) = results.values()
    if wording.is_summary(result):
        methods = dict.fromkeys(
            [method, "tolerant", *(row["method"] for row in result["estimates"])]
        )
        columns = [ShownColumn(LABELS[each], result, each) for each in methods]
        return paper_table([each for each in columns if each.coefficients], intervals=True)
    worthwhile = [each.method for name in result["focus"] for each in answers.answers(result, name)]
    later = [each for each in ("tolerant", "refit") if each in worthwhile]
    first = [wording.lead_method(result) if method == "ppel" else method]
    first += ["ppel"] if method == "tolerant" else []
    if not wording.is_plain(result):
        first += [*later, wording.benchmark_method(result)]
    wanted = (ShownColumn(LABELS[each], result, each) for each in dict.fromkeys(first))
    columns = [column for column in wanted if column.coefficients]
    return paper_table(columns, every_row(columns[: 1 + (method == "tolerant")]), intervals=True)


def paper_table(
    columns: Sequence[ShownColumn],
    rows: Mapping[Row, str] | None = None,
    stars: bool = False,
    intervals: bool = False,
) -> TextTable:
    """`rows` picks the coefficients and labels them. The default is all, under their names."""
    rows = rows or every_row(columns)
    body = []
    for row, label in rows.items():
        found = (column.coefficients.get(row, Coefficient("")) for column in columns)
        lines = zip(*(each.cells(stars, intervals) for each in found), strict=True)
        body += [[label if not at else "", *line] for at, line in enumerate(lines)]
    shown = {(id(column.result), column.method) for column in columns}
    facts = [dict(_facts(column, rows, shown)) for column in columns]
    titles = sorted({key for each in facts for key in each})
    footer = [[key[1], *(each.get(key, "") for each in facts)] for key in titles]
    has_sets = any(cell.endswith(("]", "inf)")) for line in body + footer for cell in line[1:])
    notes = table_notes(columns, rows, stars, has_sets)
    return TextTable(["", *(column.label for column in columns)], body, footer=footer, notes=notes)


def _facts(
    column: ShownColumn, rows: Mapping[Row, str], shown: set[tuple[int, str]]
) -> Iterator[Fact]:
    result = column.result
    method = column.method
    diagnostics = result["diagnostics"]
    labels = column.focus_labels(rows)

    def title(text: str, name: str) -> str:
        return f"{text}, {labels.get(name, name)}" if result["focus"][1:] else text

    for name in labels:
        if method in TRUSTING and (weak := answers.weak_instrument_answer(result, name)):
            yield (0, title(f"{weak.label} set", name)), weak.extent
        tolerant = answers.tolerant_answer(result, name)
        if tolerant and method == "ppel" and (id(result), "tolerant") not in shown:
            yield (1, title("Tolerant interval", name)), tolerant.extent
    instrumented = [column.stage] if column.stage else [] if method == "ols" else list(labels)
    for row in diagnostics["first_stage"].get("regressors", []):
        if row["parameter"] in instrumented:
            yield (4, title("First-stage F", row["parameter"])), f"{row['effective_f']:.1f}"
    if method in SELECTING and (herd := wording.uncertain_moments(result)):
        for verdict in ("invalid", "suspect"):
            count = len(wording.called(result, verdict))
            noun = wording.moment_noun(result)
            yield (3, f"{verdict.title()} {noun}s"), f"{count:,} of {len(herd):,}"
        holder = "tolerant" if (id(result), "tolerant") in shown else "ppel"
        if method == holder and (records := answers.tolerant_records(result)):
            yield (2, "Invalid ones allowed"), f"{records[0]['max_invalid']:,}"
    hansen = diagnostics.get(f"{method}_j" if method in PANEL_BENCHMARKS else "hansen_j", {})
    if "p_value" in hansen and method not in ("ols", ""):
        yield (5, "Hansen's J, p-value"), p_value(hansen["p_value"])
    if method == "ivw" and "cochran_q" in diagnostics:
        yield (5, "Cochran's Q, p-value"), p_value(diagnostics["cochran_q"]["p_value"])
    if "p_value" in diagnostics.get("ar2", {}):
        yield (6, "AR(2), p-value"), p_value(diagnostics["ar2"]["p_value"])
    yield from _sample_facts(result)


def _sample_facts(result: Record) -> Iterator[Fact]:
    if panel := result.get("panel"):
        yield (7, "Differenced equations"), f"{panel['n_differences']:,}"
        yield (8, "Units"), f"{panel['n_units']:,}"
        if result["spec"]["model"]["time_effects"]:
            yield (10, "Time effects"), "yes"
    else:
        noun = "Variants" if wording.is_summary(result) else "Observations"
        yield (7, noun), f"{result['n_obs']:,}"
    if "n_clusters" in result:
        other = f" by {result['n_other_clusters']:,}" if "n_other_clusters" in result else ""
        yield (9, "Clusters"), f"{result['n_clusters']:,}{other}"
    for each in result.get("absorbed", []):
        yield (10, f"{each['effect']} effects"), "yes"


def moments_table(results: Mapping[str, Record]) -> TextTable:
    """List the uncertain moments: one result's tests, or several results' verdicts."""
    found = [
        {row["moment"]: row for row in wording.uncertain_moments(each)} for each in results.values()
    ]
    if len(found) == 1:
        rows = [[name, row["verdict"], *test_cells(row)] for name, row in found[0].items()]
        headers = wording.test_headers(*results.values())
        notes = ["ξ is the moment's mean, which is zero if it is valid."] * (headers[0] == "ξ")
        notes.append(wording.verdict_note(*results.values()))
        return TextTable(["Moment", "Verdict", *headers], rows, labels=2, notes=notes)

    def cell(row: Record | None) -> str:
        return f"{row['verdict']} ({p_value(row['p_value'])})" if row else ""

    names = dict.fromkeys(name for each in found for name in each)
    rows = [[name, *(cell(each.get(name)) for each in found)] for name in names]
    meanings = dict.fromkeys(map(wording.verdict_note, results.values()))
    notes = ["The p-value of ξ = 0 is in parentheses.", *meanings]
    return TextTable(["Moment", *results], rows, notes=notes)
