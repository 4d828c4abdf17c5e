"""The three answers, each beside its assumption, and the sentences that go with them."""

from dataclasses import dataclass, replace

from pelcli.estimators.methods import (
    LABELS,
    STRONG_F,
    WEAK_F,
    WEAK_INSTRUMENT_SETS,
    effective_f,
    weak_instrument_set,
)
from pelcli.report import wording
from pelcli.report.digits import Record, confidence_set, estimate_cells, number, percent, saved_set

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
    """Return those that are worth reporting.

    Unless the instruments are strong, the set that does not need that is among them. If they are
    weak, it leads.
    """
    found = [each for each in every_answer(result, parameter) if not each.reason]
    strength = effective_f(result["diagnostics"], parameter)
    if strength > STRONG_F or not (robust := weak_instrument_answer(result, parameter)):
        return found
    first, *others = found
    if strength < WEAK_F:
        return [robust, replace(first, assumption="and strong, which is in doubt"), *others]
    return [first, replace(robust, assumption="the same, even if they are weak"), *others]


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
        reason = "it is withheld"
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
    every = wording.uncertain_moments(result)
    size = len(wording.in_set(every))
    chosen = answer_at(record, count)
    strong = "strong " if size < len(every) else ""
    herd = "others" if also else f"{strong}{wording.moment_noun(result)}s {_are(count)}"
    claim = f"at most {count:,} of {size:,} {herd} invalid"
    if wording.is_summary(result) and len(result["moments"]) > len(every):
        claim = (
            f"the trusted ones are valid, and at most {count:,} of {size:,} {strong}others invalid"
        )
    if record["max_violation"]:
        claim += f" by over {record['max_violation']:g}"
    elif len(result["moments"]) == 1 and not count:
        claim = f"the one {wording.moment_noun(result)} is valid"
    reason = ""
    # Results of release 1.1 have neither an estimate nor uses_herd.
    if also and chosen["pieces"] and not chosen.get("uses_herd", True):
        reason = f"with up to {count:,} of {size:,} invalid, the others add nothing"
    digits = precision(result, record["parameter"])
    estimate = "" if chosen.get("estimate") is None else number(chosen["estimate"], digits)
    return Claim("tolerant", also + claim, estimate, confidence_set(chosen, digits), reason)


def answer_at(record: Record, count: int) -> Record:
    """Return one parameter's tolerant answer at an s that was tabulated."""
    return next(each for each in record["curve"] if each["max_invalid"] == count)


def has_effects(result: Record) -> bool:
    """Say whether the parameters are effects, which could differ with the instrument."""
    return wording.moment_noun(result) != "moment" or "panel" in result


def trusts_any(result: Record) -> bool:
    has_ppel = any(row["method"] == "ppel" for row in result["estimates"])
    return has_ppel or not tolerant_records(result)


def precision(result: Record, parameter: str) -> float | None:
    """Return a standard error to which a set's ends can be rounded."""
    errors = [row["std_error"] for row in wording.rows_for(result, "estimates", parameter)]
    return next(filter(None, errors), None)


def advice(result: Record, shown: list[Claim]) -> str:
    methods = [each.method for each in shown if each.extent != WITHHELD]
    if len(shown) < 2:
        return ""
    is_paired = len(methods) > 1 and methods[1] in WEAK_INSTRUMENT_SETS
    text = "Report the first two rows." if is_paired else "Report the first row."
    later = [each for each in ("tolerant", "refit") if each in methods]
    if later and has_effects(result):
        subject = "Both" if later == methods else "The last two" if later[1:] else "The last"
        text += f" {subject} also assume{'' if later[1:] else 's'} a common effect."
    if "refit" in methods:
        text += " The refit has no proof, and misses when many are slightly invalid."
    return text


def set_aside(result: Record, parameters: list[str]) -> list[str]:
    """Say, in a line for each reason, why an answer is not shown."""
    names: dict[tuple[str, str], list[str]] = {}
    for name in parameters:
        for each in every_answer(result, name):
            if each.reason and each.extent != WITHHELD:  # Or else a warning gives the reason.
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
    """Say how many moments must be invalid, and how many more may be with each finding intact."""
    every = wording.uncertain_moments(result)
    if not (records := tolerant_records(result)[:MOST_FOCUS]):
        reason = result.get("tolerant", {}).get("withheld")
        if not (reason and every) or "panel" in result:
            return ""
        return f"There is no tolerant set: {reason}."
    if (fewest := records[0]["fewest_invalid"]) is None:
        return ""
    size = len(wording.in_set(every))
    if len(result["moments"]) == 1:
        return f"A single {wording.moment_noun(result)} cannot be tested."
    # Holm's rule is another test, and may have shown more to be invalid than the set's own.
    n_invalid = len(wording.in_set(wording.called(result, "invalid")))
    required = max(fewest, n_invalid)
    names: dict[tuple[str, float], list[str]] = {}
    for each in records:
        if finding := _finding(result, each, required, size):
            names.setdefault((finding, each["hypothesis"]), []).append(each["parameter"])
    findings = [_about(alike, *key) for key, alike in names.items()]

    sentences = []
    if findings or required > n_invalid or wording.is_summary(result):
        lead = _required(required, size)
        sentences += [f"{lead}, and {findings[0]}." if findings else f"{lead}."]
        sentences += [f"And {each}." for each in findings[1:]]
    sentences += filter(None, (_dissent(result, each, size) for each in records))
    count = records[0]["max_invalid"]
    is_used = any(answer_at(each, count).get("uses_herd", True) for each in records)
    if is_used and size > 1 and "max_invalid" not in result["spec"]["inference"]:
        sentences.append(f"Allowing {count:,} is a default: set inference.max_invalid.")
    if size < len(every):
        sentences.append(
            f"The set uses {size:,} of the {len(every):,} variants, and leaves out the weak ones: "
            "see inference.min_strength."
        )
    return " ".join(sentences)


def _required(required: int, size: int) -> str:
    if required:
        return f"The data require {required:,} of {size:,} to be invalid"
    return f"The data allow {f'all {size:,}' if size > 1 else 'the one'} to be valid"


def _finding(result: Record, record: Record, required: int, size: int) -> str:
    """Say what the sets show of a hypothesis, which is the subject. It may be nothing new.

    A count that only repeats the trusted answer is left out, unless the user gave the hypothesis.
    """
    most = record["breakdown"]
    is_asked = record["parameter"] in result["spec"]["inference"].get("hypothesis", {})
    if most == size:
        return "stays ruled out however many are invalid" if is_asked else ""
    if most is None:
        least = next((each for each in record["curve"] if each["pieces"]), None)
        if least is None or not (is_asked or least.get("uses_herd", True)):
            return ""
        is_inside = record["hypothesis"] in saved_set(least)
        place = "is in the set" if is_inside else "lies between the set's pieces"
        return f"{place} even at s = {least['max_invalid']:,}"
    if most < required:
        return "is ruled out only if fewer are"
    if not required:
        allowed = f"at most {most:,} {_are(most)}" if most else "none is"
        return f"stays ruled out only if {allowed} invalid"
    more = most - required
    return "stays ruled out only if " + (
        f"at most {more:,} more {_are(more)}" if more else "no more are"
    )


def _about(names: list[str], finding: str, hypothesis: float) -> str:
    *first, last = (f"{name} = {hypothesis:g}" for name in names)
    return f"each of {', '.join(first)} and {last} {finding}" if first else f"{last} {finding}"


def _dissent(result: Record, record: Record, size: int) -> str:
    """Speak up where the trusted answer rules a hypothesis out, and another answer does not."""
    name = record["parameter"]
    value = record["hypothesis"]
    if record["breakdown"] == size:
        is_said = name in result["spec"]["inference"].get("hypothesis", {})
        return _weak_dissent(result, record) if is_said else ""
    trusted = record["curve"][-1]
    if trusted["max_invalid"] != size or not saved_set(trusted).side_of(value):
        return ""
    noun = wording.moment_noun(result)
    return f"The trusted {noun}s alone rule out {name} = {value:g}, so they and the set disagree."


def _weak_dissent(result: Record, record: Record) -> str:
    """Speak up if PPEL alone rules the hypothesis out, and weak instruments put that in doubt."""
    name = record["parameter"]
    value = record["hypothesis"]
    found = weak_instrument_set(result["diagnostics"], name, record["level"])
    if not found:
        caution = f"But {name} is weakly identified, so ruling out {value:g} may mislead."
        return caution if _strength(result["diagnostics"], name) < WEAK_F else ""
    if effective_f(result["diagnostics"], name) > STRONG_F or value not in saved_set(found[1]):
        return ""
    return f"But the {LABELS[found[0]]} set allows {name} = {value:g}."


def _strength(diagnostics: Record, name: str) -> float:
    records = [diagnostics.get(key, {}) for key in ("panel_strength", "slope_strength")]
    rows = [row for record in records for row in record.get("strengths", [])]
    conditional = [row["conditional_f"] for row in rows if row["parameter"] == name]
    return min([effective_f(diagnostics, name), *conditional])


def _are(count: int) -> str:
    return "is" if count == 1 else "are"
