"""The tables for a paper, as plain text cells. `markup` turns them into LaTeX or Markdown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pelcli.estimators.methods import CAVEATS, LABELS
from pelcli.report import answers, wording
from pelcli.report.digits import (
    Record,
    estimate_cells,
    p_value,
    percent,
    test_cells,
)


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
        columns = [(label, result, method) for label, result in results.items()]
    else:
        (result,) = results.values()
        shown = _methods_shown(result, method)
        columns = [(LABELS[each], result, each) for each in shown]
    found = [_column(result, each) for _, result, each in columns]
    rows = []
    for name in dict.fromkeys(
        name for column in (found if len(results) > 1 else found[:1]) for name in column
    ):
        cells = [column.get(name, ["", "", ""]) for column in found]
        rows += [
            [label, *line]
            for label, line in zip([name, "", ""], zip(*cells, strict=True), strict=True)
        ]

    levels = " or ".join(
        dict.fromkeys(percent(wording.first_level(each)) for each in results.values())
    )
    source = f"{LABELS[method]} estimates. " * (len(results) > 1)
    notes = [f"{source}Standard errors are in parentheses, and {levels} intervals in brackets."]
    if len(results) == 1:
        notes += _assumptions(result, shown)
    notes += dict.fromkeys(CAVEATS[each] for _, _, each in columns if each in CAVEATS)
    if not all(wording.is_trusted(each) for each in results.values()):
        notes.append("The valid moments reject a fit shown here; see its warnings.")
    facts = [
        (_later_answers(result) if len(results) > 1 else {}) | _facts(result)
        for _, result, _ in columns
    ]
    footer = [
        [title, *(each.get(title, "") for each in facts)]
        for title in {key: None for each in facts for key in each}
    ]
    return TextTable(["", *(label for label, _, _ in columns)], rows, footer=footer, notes=notes)


def _methods_shown(result: Record, method: str) -> list[str]:
    """Lead with `method`, and follow with the answers worth reporting and a benchmark."""
    present = {row["method"] for row in result["estimates"]}
    if answers.tolerant_records(result):
        present.add("tolerant")
    worthwhile = [each.method for name in result["focus"] for each in answers.answers(result, name)]
    later = [each for each in ("tolerant", "refit") if each in worthwhile]
    first = [method, "ppel"] if method == "tolerant" else [method]
    wanted = dict.fromkeys([*first, *later, "2sls" if "2sls" in present else "el"])
    return [each for each in wanted if each in present]


def _assumptions(result: Record, shown: list[str]) -> list[str]:
    focus = result["focus"][: answers.MOST_FOCUS]
    every = answers.every_answer(result, focus[0]) if focus else []
    notes = [
        f"{each.label}: holds if {_in_full(each, every[0])}."
        for each in every
        if each.method in shown
    ]
    notes += answers.set_aside(result, focus)
    if answers.tolerant_records(result):
        notes.append(answers.breakdown(result, advising=False))
    return notes


def _column(result: Record, method: str) -> dict[str, list[str]]:
    if method == "tolerant":
        return {
            name: [each.estimate, "", each.extent]
            for name in result["focus"]
            for each in answers.every_answer(result, name)
            if each.method == method
        }
    rows = wording.rows_for(result, "estimates")
    return {row["parameter"]: _estimate_cells(row) for row in rows if row["method"] == method}


def _in_full(answer: answers.Answer, first: answers.Answer) -> str:
    if answer.method == "ppel":
        return answer.assumption
    before = f"{first.assumption} " if first.method == "ppel" else ""
    return f"{before}{answer.assumption}, with a common effect"


def _later_answers(result: Record) -> dict[str, str]:
    """Return the tolerant set and the refit as rows beneath a column of estimates."""
    facts = {}
    for name in result["focus"][:1] if result["estimates"] else []:
        for each in answers.every_answer(result, name):
            if each.method == "tolerant" or (each.method == "refit" and not each.reason):
                facts[f"{each.label} for {name}"] = each.extent
            if each.method == "tolerant":
                record = result["tolerant"]
                facts["Most invalid, assumed"] = f"{record['max_invalid']:,}"
                facts["Breakdown count"] = (
                    "none" if record["breakdown"] is None else f"{record['breakdown']:,}"
                )
    return facts


def _estimate_cells(row: Record) -> list[str]:
    estimate, std_error, interval = estimate_cells(row)
    return (
        [estimate, f"({std_error})", interval]
        if row["std_error"] is not None
        else [estimate, "", ""]
    )


def _facts(result: Record) -> dict[str, str]:
    facts = {"Observations": f"{result['n_obs']:,}"}
    if "n_clusters" in result:
        facts["Clusters"] = f"{result['n_clusters']:,}"
    facts |= {
        f"{each['effect']} effects": f"{each['n_cells']:,}" for each in result.get("absorbed", [])
    }
    facts["Uncertain moments"] = f"{len(wording.uncertain_moments(result)):,}"
    facts["Rejected"] = f"{len(wording.rejected_moments(result)):,}"
    if first_stages := result["diagnostics"]["first_stage"].get("regressors"):
        facts["First-stage F"] = ", ".join(f"{row['effective_f']:.1f}" for row in first_stages)
    return facts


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
