"""The three answers, each beside its assumption, and the sentences that go with them."""

from dataclasses import dataclass, replace

from pelcli.errors import counted
from pelcli.estimators.methods import (
    LABELS,
    STRONG_F,
    WEAK_F,
    WEAK_INSTRUMENT_SETS,
    effective_f,
    weak_instrument_set,
)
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
    size = len(wording.uncertain_moments(result))
    chosen = next(each for each in record["curve"] if each["max_invalid"] == count)
    herd = "others" if also else f"{wording.moment_noun(result)}s {_are(count)}"
    claim = f"at most {count:,} of {size:,} {herd} invalid"
    if wording.is_summary(result) and len(result["moments"]) > size:
        claim = f"the trusted ones are valid, and at most {count:,} of {size:,} others invalid"
    if record["max_violation"]:
        claim += f" by over {record['max_violation']:g}"
    reason = ""
    # Results of release 1.1 have neither an estimate nor uses_herd.
    if also and chosen["pieces"] and not chosen.get("uses_herd", True):
        reason = f"with up to {count:,} of {size:,} invalid, the others add nothing"
    digits = precision(result, record["parameter"])
    estimate = "" if chosen.get("estimate") is None else number(chosen["estimate"], digits)
    return Claim("tolerant", also + claim, estimate, confidence_set(chosen, digits), reason)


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
    """Say how many instruments must be invalid, and how many may be with each finding intact."""
    size = len(wording.uncertain_moments(result))
    if not (records := tolerant_records(result)[:MOST_FOCUS]):
        reason = result.get("tolerant", {}).get("withheld")
        if not (reason and size) or "panel" in result:
            return ""
        return f"There is no tolerant set: {reason}."
    noun = wording.moment_noun(result)
    if (fewest := records[0]["fewest_invalid"]) is None:
        return ""
    names: dict[tuple[int | None, float], list[str]] = {}
    for each in records:
        names.setdefault((each["breakdown"], each["hypothesis"]), []).append(each["parameter"])
    sentences = [_finding(alike, *key, size, noun) for key, alike in names.items()]
    sentences += filter(None, (_weak_dissent(result, each, size) for each in records))
    # Holm's rule is another test, and may have shown more already.
    n_invalid = len(wording.called(result, "invalid"))
    if fewest > n_invalid or (fewest == n_invalid > 0 and wording.is_summary(result)):
        sentences.append(f"The data require at least {fewest:,} to be invalid.")
    elif not n_invalid and wording.is_summary(result):
        sentences.append("The data allow all to be valid.")
    if "max_invalid" not in result["spec"]["inference"]:
        sentences.append(
            f"Allowing {records[0]['max_invalid']:,} is a default: set inference.max_invalid."
        )
    return " ".join(sentences)


def _weak_dissent(result: Record, record: Record, size: int) -> str:
    """Speak up if PPEL alone rules the hypothesis out, and weak instruments put that in doubt."""
    if record["breakdown"] != size:
        return ""
    name = record["parameter"]
    value = record["hypothesis"]
    found = weak_instrument_set(result["diagnostics"], name, record["level"])
    if not found:
        caution = f"But {name} is weakly identified, so ruling out {value:g} may mislead."
        return caution if _strength(result["diagnostics"], name) < WEAK_F else ""
    if effective_f(result["diagnostics"], name) > STRONG_F or not any(
        (low is None or low <= value) and (high is None or value <= high)
        for low, high in found[1]["pieces"]
    ):
        return ""
    return f"But the {LABELS[found[0]]} set allows {name} = {value:g}."


def _strength(diagnostics: Record, name: str) -> float:
    records = [diagnostics.get(key, {}) for key in ("panel_strength", "slope_strength")]
    rows = [row for record in records for row in record.get("strengths", [])]
    conditional = [row["conditional_f"] for row in rows if row["parameter"] == name]
    return min([effective_f(diagnostics, name), *conditional])


def _finding(names: list[str], most: int | None, hypothesis: float, size: int, noun: str) -> str:
    nulls = [f"{name} = {hypothesis:g}" for name in names]
    subject = f"{', '.join(nulls[:-1])} and {nulls[-1]} are each" if nulls[1:] else f"{nulls[0]} is"
    herd = counted(size, f"uncertain {noun}")
    if most is None:
        return f"{subject} not ruled out, however few are invalid."
    if not most:
        return f"{subject} ruled out only if none of the {herd} is invalid."
    if most == size:
        return f"{subject} ruled out however many of the {herd} are invalid."
    return f"{subject} ruled out if at most {most:,} of the {herd} {_are(most)} invalid."


def _are(count: int) -> str:
    return "is" if count == 1 else "are"
