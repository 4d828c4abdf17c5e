"""What is said beside a paper's table: notes for its reader, and warnings for its author."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from pelcli.errors import counted, name_list
from pelcli.estimators.methods import ASSUMPTIONS, LABELS, SELECTING, SUBJECTS, TRUSTING
from pelcli.notes import Kind
from pelcli.report import answers, wording
from pelcli.report.digits import percent
from pelcli.report.table_columns import PANEL_BENCHMARKS, STARS, Row, ShownColumn

IN_PARENTHESES = "Standard errors are in parentheses"
_MOST_NAMED = 4
_SUMMARY_ERRORS = {
    **dict.fromkeys(("ivw", "egger"), "Errors allow for multiplicative random effects."),
    **dict.fromkeys(
        ("weighted_median", "weighted_mode"), "Errors are from a parametric bootstrap."
    ),
}
_CAVEATS = {
    "refit": "The refit has no proof.",
    "pel": "PEL's intervals take the selection as given, and are often too narrow.",
    "db_pel": "DB-PEL's intervals take the selection as given, and are often too narrow.",
}


def table_notes(
    columns: Sequence[ShownColumn], rows: Mapping[Row, str], stars: bool, has_sets: bool
) -> list[str]:
    """Say first what is clear without a column's name, and then what holds for some columns."""
    levels = dict.fromkeys(percent(wording.first_level(column.result)) for column in columns)
    sets = f", and {' or '.join(levels)} confidence sets in brackets" if has_sets else ""
    notes = [f"{IN_PARENTHESES}{sets}."]
    if stars:
        marks = (f"{mark} p < {size:g}" for size, mark in reversed(STARS.items()))
        notes.append(", ".join(marks) + ".")
    levels_of = [
        f"Its sets are at {percent(wording.first_level(each.result))}." for each in columns
    ]
    topics = [
        [[text] * (has_sets and len(levels) > 1) for text in levels_of],
        [list(_errors(column)) for column in columns],
        [list(_bases(column, rows)) for column in columns],
        [list(_instruments(column, rows)) for column in columns],
        [[wording.verdict_note(column.result)] * _has_verdicts(column) for column in columns],
    ]
    # A text that holds wherever its topic arises needs no names: OLS has no instruments.
    groups: dict[str, list[str]] = {}
    for texts in topics:
        _group(groups, columns, texts, [at for at, own in enumerate(texts) if own])
    for method in dict.fromkeys(column.method for column in columns):
        texts = [list(_assumptions(each, rows)) * (each.method == method) for each in columns]
        _group(groups, columns, texts, [at for at, own in enumerate(texts) if own])
    for describe in (_method, _doubts):
        _group(groups, columns, [list(describe(each)) for each in columns], range(len(columns)))
    notes += dict.fromkeys(groups.pop("", []))
    return notes + [f"{names}{' '.join(texts)}" for names, texts in groups.items()]


def table_warnings(columns: Sequence[ShownColumn]) -> list[str]:
    """A doubt about the trusted moments is about the model, whichever method a column shows."""
    texts = [
        [
            *column.doubts,
            *(
                wording.shortened(note.text)
                for note in wording.notes(column.result)
                if note.concerns(column.method)
                or (note.kind is Kind.DOUBT and note.concerns("ppel"))
            ),
        ]
        for column in columns
    ]
    groups: dict[str, list[str]] = {}
    _group(groups, columns, texts, range(len(columns)))
    return [f"{names}{text}" for names, shared in groups.items() for text in shared]


def _group(
    groups: dict[str, list[str]],
    columns: Sequence[ShownColumn],
    texts: Sequence[Sequence[str]],
    everywhere: Iterable[int],
) -> None:
    """File each text once, under the names of its columns; or under none, if it is `everywhere`."""
    places: dict[str, list[int]] = {}
    for at, own in enumerate(texts):
        for text in dict.fromkeys(own):
            places.setdefault(text, []).append(at)
    everywhere = list(everywhere)
    for text, found in places.items():
        groups.setdefault("" if found == everywhere else _names(columns, found), []).append(text)


def _names(columns: Sequence[ShownColumn], places: Sequence[int]) -> str:
    labels = [column.label for column in columns]
    is_clear = all(labels.count(labels[at]) == 1 for at in places)
    *first, last = (labels[at] if is_clear else str(at + 1) for at in places)
    separator = "; " if any("," in label for label in first) else ", "
    names = f"{separator.join(first)} and {last}" if first else last
    return f"{'' if is_clear else 'Columns ' if first else 'Column '}{names}: "


def _errors(column: ShownColumn) -> Iterator[str]:
    result = column.result
    if wording.is_summary(result):
        yield from filter(None, [_SUMMARY_ERRORS.get(column.method)])
        return
    inference = result["spec"]["inference"]
    clusters = inference.get("cluster") or (
        result["spec"]["data"]["unit"] if "panel" in result else []
    )
    is_least_squares = column.method in ("ols", "2sls", "liml", "")
    if clusters:
        kind = "clustered by " + (clusters if isinstance(clusters, str) else " and ".join(clusters))
    elif inference["covariance"] == "hac":
        kind = f"HAC, with Bartlett's kernel and {counted(inference['lags'], 'lag')}"
    elif inference["covariance"] == "classical" and is_least_squares:
        kind = "classical"
    else:
        kind = "robust to heteroskedasticity"
    yield f"Errors are {kind}."
    if column.method in PANEL_BENCHMARKS:
        has_two = result["spec"]["model"]["gmm_steps"] == 2
        yield "Two-step GMM, with Windmeijer's correction." if has_two else "One-step GMM."
    elif inference.get("small_sample") and kind != "classical":
        yield "Errors have small-sample corrections."
    if "weights" in inference:
        yield f"Rows are weighted by {inference['weights']}."


def _bases(column: ShownColumn, rows: Mapping[Row, str]) -> Iterator[str]:
    for name, levels in column.bases(rows):
        if not levels:
            yield f"No level of {name} is left out as a base."
        elif levels[1:]:
            yield f"The base levels of {name} are {name_list(levels)}."
        else:
            yield f"The base level of {name} is {levels[0]}."


def _instruments(column: ShownColumn, rows: Mapping[Row, str]) -> Iterator[str]:
    listed = column.result["spec"].get("instruments", {}).get("valid", [])
    if column.method in ("ols", *_SUMMARY_ERRORS) or not 0 < len(listed) <= _MOST_NAMED:
        return
    names = (each if isinstance(each, str) else ":".join(each["interact"]) for each in listed)
    labels = name_list(f"“{rows.get(column.row_of(name), name)}”" for name in names)
    yield f"The trusted instrument{'s are' if listed[1:] else ' is'} {labels}."


def _has_verdicts(column: ShownColumn) -> bool:
    return column.method in SELECTING and bool(wording.uncertain_moments(column.result))


def _assumptions(column: ShownColumn, rows: Mapping[Row, str]) -> Iterator[str]:
    result = column.result
    method = column.method
    if not method:
        return
    trust = f"the trusted {wording.moment_noun(result)}s are valid"
    if method in ("pel", "db_pel"):
        yield f"{SUBJECTS[method]} assumes that {trust}, and the kept ones too."
    elif method not in ("tolerant", "refit"):
        subject = (SUBJECTS if method in _SUMMARY_ERRORS else LABELS)[method]
        yield f"{subject} assumes that {ASSUMPTIONS.get(method, trust)}."
    for name in list(column.focus_labels(rows))[:1]:
        if method in TRUSTING and (weak := answers.weak_instrument_answer(result, name)):
            yield f"The {weak.label} set holds however weak the instruments are."
        for each in answers.every_answer(result, name):
            is_shown = each.method == method or (method, each.method) == ("ppel", "tolerant")
            if is_shown and each.method in ("tolerant", "refit"):
                claim = (
                    f"{trust} {each.assumption}" if answers.trusts_any(result) else each.assumption
                )
                also = "a common effect, and " * answers.has_effects(result)
                yield f"{SUBJECTS[each.method]} assumes {also}that {claim}."
                if each.reason and each.method == "refit":
                    yield f"The refit is in doubt: {each.reason}."
    if method in _CAVEATS:
        yield _CAVEATS[method]


def _method(column: ShownColumn) -> Iterator[str]:
    """Name it, unless the heading does."""
    name = LABELS.get(column.method, "")
    if name and name[:4].casefold() not in column.label.casefold():
        yield f"Estimated by {name}." if column.method != "tolerant" else "The tolerant set."


def _doubts(column: ShownColumn) -> Iterator[str]:
    if not wording.is_trusted(column.result) and "warning_kinds" not in column.result:
        yield "The trusted moments reject the penalized fit."
    for note in wording.notes(column.result):
        if note.brief and note.concerns(column.method):
            yield note.brief
