"""The three answers, each beside its assumption, and the sentences that go with them."""

from dataclasses import dataclass, replace

from pelcli.errors import counted
from pelcli.estimators.methods import LABELS, WEAK_F, effective_f, weak_instrument_set
from pelcli.report import wording
from pelcli.report.digits import Record, confidence_set, estimate_cells, number, percent

WITHHELD = "withheld"
MOST_FOCUS = 3


@dataclass(frozen=True)
class Claim:
    """One that is not worth reporting has a `reason`, and is left off the screen."""

    method: str
    assumption: str
    estimate: str
    extent: str
    reason: str = ""

    @property
    def label(self) -> str:
        return LABELS[self.method]


def headers(result: Record) -> list[str]:
    level = percent(wording.first_level(result))
    return ["if you grant that", "report", "estimate", f"{level} interval"]


def tolerant_records(result: Record) -> list[Record]:
    """Return the record of the tolerant sets for each parameter that has one."""
    record = result.get("tolerant", {})
    return [record, *record.get("others", [])] if "curve" in record else []


def every_answer(result: Record, parameter: str) -> list[Claim]:
    """Return those that the model has, from the weakest assumption to the strongest."""
    rows = {row["method"]: row for row in wording.rows_for(result, "estimates", parameter)}
    found = []
    if trusts_any(result):
        lead = wording.lead_method(result)
        found.append(Claim(lead, _trust(result), *_cells(rows.get(lead))))
    if tolerant := tolerant_answer(result, parameter):
        found.append(tolerant)
    if "refit" in rows or _has_refit(result):
        found.append(_refit_answer(result, parameter, rows.get("refit")))
    return found


def answers(result: Record, parameter: str) -> list[Claim]:
    """Return those that are worth reporting. With weak instruments, their own set leads."""
    found = [each for each in every_answer(result, parameter) if not each.reason]
    is_weak = effective_f(result["diagnostics"], parameter) < WEAK_F
    if is_weak and (weak := weak_instrument_answer(result, parameter)):
        return [
            weak,
            replace(found[0], assumption="and they are strong, which is in doubt"),
            *found[1:],
        ]
    return found


def weak_instrument_answer(result: Record, parameter: str) -> Claim | None:
    found = weak_instrument_set(result["diagnostics"], parameter, wording.first_level(result))
    return found and Claim(
        found[0], _trust(result), "", confidence_set(found[1], precision(result, parameter))
    )


def _trust(result: Record) -> str:
    return f"the trusted {wording.moment_noun(result)}s are valid"


def _also(result: Record) -> str:
    return "and " if trusts_any(result) else ""


def _refit_answer(result: Record, parameter: str, row: Record | None) -> Claim:
    unused = result.get("panel", {}).get("only_tested", [])
    herd = wording.uncertain_moments(result)
    n_kept = sum(each["selected"] and each["moment"] not in unused for each in herd)
    reason = result.get("refit_set_aside", {}).get(parameter, "")
    claim = "the one kept is valid" if n_kept == 1 else f"all {n_kept:,} kept ones are valid"
    if row is None:
        reason = "it is withheld (see the warning)"
    elif not n_kept and "panel" in result:
        claim = "the assumed moments are valid"
    elif not n_kept:
        reason = f"no uncertain {wording.moment_noun(result)} was kept"
    return Claim("refit", _also(result) + claim, *_cells(row), reason)


def _cells(row: Record | None) -> tuple[str, str]:
    if row is None:
        return "", WITHHELD
    estimate, _, extent = estimate_cells(row)
    return estimate, WITHHELD if row["ci_lower"] is None else extent


def _has_refit(result: Record) -> bool:
    model = result["spec"]["model"]
    linear = model["kind"] == "linear_iv" and model["endogenous"]
    return bool(wording.uncertain_moments(result) and (linear or "panel" in result))


def tolerant_answer(result: Record, parameter: str) -> Claim | None:
    record = next(
        (each for each in tolerant_records(result) if each["parameter"] == parameter), None
    )
    if record is None:
        return None
    also = _also(result)
    count = record["max_invalid"]
    size = len(wording.uncertain_moments(result))
    chosen = next(each for each in record["curve"] if each["max_invalid"] == count)
    herd = "others" if also else f"{wording.moment_noun(result)}s"
    claim = f"at most {count:,} of {size:,} {herd} {'is' if count == 1 else 'are'} invalid"
    if record["max_violation"]:
        claim += f" by over {record['max_violation']:g}"
    reason = ""
    # Results of release 1.1 have neither an estimate nor uses_herd.
    if also and chosen["pieces"] and not chosen.get("uses_herd", True):
        reason = f"with up to {count:,} of {size:,} invalid, the others add nothing"
    digits = precision(result, record["parameter"])
    estimate = "" if chosen.get("estimate") is None else number(chosen["estimate"], digits)
    return Claim("tolerant", also + claim, estimate, confidence_set(chosen, digits), reason)


def trusts_any(result: Record) -> bool:
    has_ppel = any(row["method"] == "ppel" for row in result["estimates"])
    return has_ppel or not tolerant_records(result)


def precision(result: Record, parameter: str) -> float | None:
    """Return a standard error to which a set's ends can be rounded."""
    errors = [row["std_error"] for row in wording.rows_for(result, "estimates", parameter)]
    return next(filter(None, errors), None)


def advice(shown: list[Claim]) -> str:
    if len(shown) < 2:
        return ""
    text = "Report the first row. Add another if you can also defend its assumption."
    methods = [each.method for each in shown if each.extent != WITHHELD]
    if {"tolerant", "refit"} & set(methods):
        text += " A row that uses the uncertain ones also assumes a common effect."
    if "refit" in methods:
        text += " The refit has no proof, and misses when many are slightly invalid."
    return text


def set_aside(result: Record, parameters: list[str]) -> list[str]:
    """Say, in a line for each reason, why an answer is not shown."""
    names: dict[tuple[str, str], list[str]] = {}
    for name in parameters:
        for each in every_answer(result, name):
            if each.reason:
                names.setdefault((each.method, each.reason), []).append(name)
    lines = []
    for (method, reason), affected in names.items():
        subject = "" if affected == parameters else f" for {', '.join(affected)}"
        if method == "tolerant":
            leading = answers(result, affected[0])[0].label
            leading = leading if leading == "PPEL" else f"the {leading} set"
            lines.append(f"Tolerant set{subject}: same as {leading}; {reason}.")
        else:
            lines.append(f"Refit{subject}: not shown, since {reason}.")
    return lines


def breakdown(result: Record) -> str:
    """Say how many instruments must be invalid, and how many may be with each finding intact."""
    size = len(wording.uncertain_moments(result))
    if not (records := tolerant_records(result)[:MOST_FOCUS]):
        reason = result.get("tolerant", {}).get("withheld")
        if not (reason and size) or "panel" in result:
            return ""
        return f"There is no tolerant set: {reason}."
    noun = wording.moment_noun(result)
    if (fewest := records[0]["fewest_invalid"]) is None:
        return f"Every tolerant set is empty: the trusted {noun}s contradict one another."
    sentences = [_finding(each, size, noun) for each in records]
    if fewest:
        sentences.append(f"The data require at least {fewest:,} to be invalid.")
    else:
        sentences.append("The data allow all to be valid.")
    if "max_invalid" not in result["spec"]["inference"]:
        allowed = (
            "those and a fifth of the rest" if fewest and "others" in records[0] else "a fifth"
        )
        sentences.append(f"The tolerant set allows {allowed}; see inference.max_invalid.")
    return " ".join(sentences)


def _finding(record: Record, size: int, noun: str) -> str:
    null = f"{record['parameter']} = {record['hypothesis']:g}"
    herd = counted(size, f"uncertain {noun}")
    most = record["breakdown"]
    if most is None:
        return f"{null} is not ruled out, even if the fewest possible are invalid."
    if most == size:
        return f"{null} is ruled out however many of the {herd} are invalid."
    verb = "is" if most == 1 else "are"
    return f"{null} is ruled out if at most {most:,} of the {herd} {verb} invalid."
