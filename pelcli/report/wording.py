"""Findings in words, shared by every view of a result."""

import math
import re
from typing import NamedTuple

from pelcli.diagnostics.checks import SIZES
from pelcli.errors import counted, name_list
from pelcli.estimators.methods import LABELS, STRONG_F, WEAK_F
from pelcli.notes import Kind, Note
from pelcli.report.digits import (
    ABSENT,
    TEST_HEADERS,
    Record,
    confidence_set,
    estimate_cells,
    p_value,
    percent,
)

# Each one's title, and its name in the list of checks that pass. One with no name is not listed.
_DIAGNOSTICS = {
    "first_stage": ("First stage", "first stage"),
    "panel_strength": ("Strength", "strength"),
    "slope_strength": ("Strength", "strength"),
    "clr": ("CLR set", ""),
    "anderson_rubin_robust": ("Anderson-Rubin, robust", ""),
    "anderson_rubin": ("Anderson-Rubin, classical", ""),
    "hansen_j": ("Over-identification (J)", "Hansen's J"),
    "el_overidentification": ("Over-identification (EL)", ""),
    "agreement": ("PEL and the trusted ones", "agreement with PEL"),
    "direct_effects": ("Uncertain ones as controls", "uncertain ones as controls"),
    "ar1": ("AR(1) in differences", ""),
    "ar2": ("AR(2) in differences", "AR(2)"),
    "ar_at_min_lag": ("AR at the nearest lag", "AR at the nearest lag"),
    "untested_j": ("J of trusted and assumed", "J with the assumed"),
    "difference_gmm_j": ("J of difference GMM", ""),
    "system_gmm_j": ("J of system GMM", ""),
}
# A test's finding when it does not reject, and when it does.
_VERDICTS = {
    "agreement": ("agree", "disagree"),
    "direct_effects": ("no clear change in 2SLS", "moves 2SLS"),
    "ar1": ("not found", "found, as expected"),
    "ar2": ("not found", "found"),
    "ar_at_min_lag": ("not found", "found"),
}
_MOST_NAMES = 9
DISTRUST = "The trusted moments reject this fit: do not use it."
FAMILY_HEADERS = ["family", "verdict", "test", "size", "statistic", "p"]
_WARNING_HEADINGS = {
    "doubt": "Reasons for doubt",
    "withheld": "Withheld",
    "adjusted": "Dropped or adjusted",
}
REGION_HEADERS = ["hypothesis", "test", "χ²", "p", "level", "confidence set"]


def role_word(role: str) -> str:
    """Screens keep the word "valid" for the truth, and call the spec's valid moments trusted."""
    return "trusted" if role == "valid" else role


def verdict_rows(result: Record) -> list[Record]:
    """Return the moments, each with its verdict. Earlier releases saved none."""
    size = 1 - first_level(result)

    def verdict(row: Record) -> str:
        if row["role"] != "uncertain":
            return role_word(row["role"])
        if row["p_holm"] is not None and row["p_holm"] < size:
            return "invalid"
        return "kept" if row["selected"] else "suspect"

    return [
        row if "verdict" in row else row | {"verdict": verdict(row)} for row in result["moments"]
    ]


def first_level(result: Record) -> float:
    return result["spec"]["inference"]["levels"][0]


def rows_for(result: Record, table: str, parameter: str | None = None) -> list[Record]:
    """Return a table's rows at the first level, for one parameter or for all."""
    level = first_level(result)
    return [
        row
        for row in result[table]
        if row["level"] == level and parameter in (None, row["parameter"])
    ]


def is_trusted(result: Record) -> bool:
    return all(row["passes_guard"] for row in result["tuning"] if row["chosen"])


def uncertain_moments(result: Record) -> list[Record]:
    return [row for row in verdict_rows(result) if row["role"] == "uncertain"]


def in_set(rows: list[Record]) -> list[Record]:
    """Return those of some moments that the tolerant set uses: all, but for weak variants."""
    return [row for row in rows if row.get("in_set", True)]


def called(result: Record, verdict: str) -> list[Record]:
    """Return the moments with one verdict, the clearest first.

    Where the members of a set disagree, PEL's choice among them says nothing, and is left out.
    """
    undecided = {name for members in result.get("disagreeing", []) for name in members}
    rows = [row for row in uncertain_moments(result) if row["moment"] not in undecided]
    found = [row for row in rows if row["verdict"] == verdict]
    return sorted(found, key=lambda row: row["p_value"] or 0.0)


def moment_noun(result: Record) -> str:
    if is_summary(result):
        return "variant"
    return "instrument" if "instruments" in result["spec"] else "moment"


def is_summary(result: Record) -> bool:
    return result["spec"]["model"]["kind"] == "summary_iv" and "instruments" in result["spec"]


def is_plain(result: Record) -> bool:
    """Say whether it is a linear model or a system, with nothing to select or penalize."""
    model = result["spec"]["model"]
    has_usual_method = model["kind"] == "linear_iv" or is_system(result)
    roles = {row["role"] for row in result.get("moments", [])}
    return has_usual_method and roles == {"valid"}


def is_system(result: Record) -> bool:
    model = result["spec"]["model"]
    return model["kind"] == "system" and "equations" in model


def lead_method(result: Record) -> str:
    """Return the method that a reader expects first."""
    if is_summary(result):
        return "ivw"
    present = {row["method"] for row in result["estimates"]}
    linear = "2sls" if result["spec"]["model"].get("endogenous") else "ols"
    plain = "gmm" if is_system(result) else linear
    return plain if is_plain(result) and plain in present else "ppel"


def benchmark_method(result: Record) -> str:
    """Return the usual method on the trusted moments, to show beside PPEL."""
    present = {row["method"] for row in result["estimates"]}
    return next((each for each in ("gmm", "2sls") if each in present), "el")


def sample_sentence(result: Record) -> str:
    model = result["spec"]["model"]
    kind = model["kind"]
    if is_plain(result) and not is_system(result):
        kind = "IV regression" if model["endogenous"] else "Least squares"
    outcome = model["outcome"]["estimate"] if is_summary(result) else model.get("outcome")
    subject = kind + (f" for {outcome}" if outcome else "")
    sample = counted(result["n_obs"], "variant" if is_summary(result) else "row")
    if panel := result.get("panel"):
        sample += (
            f" ({panel['n_differences']:,} differences) of {counted(panel['n_units'], 'unit')}"
        )
    if result.get("n_clusters"):
        sample += f" in {counted(result['n_clusters'], 'cluster')}"
    if "n_other_clusters" in result:
        sample += f" by {result['n_other_clusters']:,}"
    left_out = {"outside data.where": result["n_filtered"], "dropped": result["n_dropped"]}
    if reasons := [f"{count:,} {reason}" for reason, count in left_out.items() if count]:
        sample += f" ({', '.join(reasons)})"
    inference = result["spec"]["inference"]
    weights = [f"weighted by {inference['weights']}"] if "weights" in inference else []
    lags = [f"HAC with {counted(inference['lags'], 'lag')}"] if "lags" in inference else []
    effects = [f"{each['effect']} ({each['n_cells']:,})" for each in result.get("absorbed", [])]
    absorbing = [f"absorbing {name_list(effects)}"] * bool(effects)
    found = result.get("time")
    time = [f"{found['column']} in steps of {found['period']}"] if found else []
    return ", ".join([subject, sample, *time, *weights, *lags, *absorbing])


def verdict_sentences(result: Record, most_names: int) -> list[str]:
    """Count the verdicts, and then name the moments under each that is not `kept`."""
    herd = uncertain_moments(result)
    noun = moment_noun(result)
    if not herd:
        return [f"No uncertain {noun}s, so there was nothing to select."]
    found = {each: called(result, each) for each in ("invalid", "suspect", "kept")}
    counts = [f"{len(rows):,} {word}" for word, rows in found.items()]
    if undecided := sum(map(len, result.get("disagreeing", []))):
        counts.append(f"{undecided:,} that disagree")
    sentences = [f"Of {counted(len(herd), f'uncertain {noun}')}: {', '.join(counts)}."]
    if found["invalid"] and len(used := in_set(herd)) < len(herd):
        share = f"{len(in_set(found['invalid'])):,} of the invalid"
        sentences[0] += f" The {len(used):,} that the set uses include {share}."
    if all(row["p_value"] is None for row in herd):
        sentences = [f"{sentences[0]} None has a test of its own."]
    meanings = {"invalid": "Invalid, by Holm's test", "suspect": "Suspect, set aside without proof"}
    if is_summary(result):
        meanings = {"invalid": "Invalid throughout the set", "suspect": "Suspect at the best fit"}
    for word, meaning in meanings.items():
        if found[word] and most_names:
            names = name_list((row["moment"] for row in found[word]), most_names)
            sentences.append(f"{meaning}: {names}.")
    return sentences


def pel_sentence(result: Record) -> str:
    """Give the paper's own estimate, if the herd has any part in it."""
    rows = [row for row in rows_for(result, "estimates") if row["method"] == "pel"]
    shown = [row for name in result["focus"][:3] for row in rows if row["parameter"] == name]
    if not (shown and uncertain_moments(result)):
        return ""
    values = ", ".join(f"{row['parameter']} = {estimate_cells(row)[0]}" for row in shown)
    return f"PEL's own estimate, as in the paper: {values}. Its interval is too narrow."


def verdict_note(result: Record) -> str:
    if is_summary(result):
        return (
            "Invalid means that Holm's rule rejects it at every value in the tolerant set. Suspect "
            "means that it is far off at the best fit, but no more."
        )
    return (
        "Invalid means that its test rejects it, by Holm's rule for testing them all. Suspect "
        "means that it was set aside without that."
    )


def family_rows(result: Record) -> list[list[str]]:
    """Return a row for each declared family, under FAMILY_HEADERS."""
    return [
        [
            row["family"],
            "set aside whole" if row["rejected"] else "screened one by one",
            row["test"],
            f"{row['size']:,}",
            ABSENT if row["statistic"] is None else f"{row['statistic']:.2f}",
            p_value(row["p_value"]),
        ]
        for row in result.get("families", [])
    ]


def test_headers(result: Record) -> list[str]:
    meaning = result["spec"].get("instruments", {}).get("violation")
    is_direct = meaning == "direct" or is_summary(result)
    return ["direct effect" if is_direct else "ξ", *TEST_HEADERS[1:]]


def penalized_sentence(result: Record) -> str | None:
    kept, zero = result["penalized"]["kept"], result["penalized"]["zero"]
    if not kept and not zero:
        return None
    total = counted(len(kept) + len(zero), "penalized coefficient")
    sentence = f"Kept {len(kept):,} of {total}" + (
        f": {name_list(kept, most=15)}." if kept else "."
    )
    if predicting := result["penalized"].get("predicting"):
        sentence += (
            " All methods but PEL and DB-PEL also keep those that predict an instrument or a "
            f"regressor: {name_list(predicting, most=15)}."
        )
    return sentence


def region_rows(result: Record) -> list[list[str]]:
    """Return a row for each set of targets and kind of test, under REGION_HEADERS."""
    rows = []
    for region in result["regions"]:
        null = zip(region["targets"], region["hypothesis"], strict=True)
        hypothesis = ", ".join(f"{name} = {value:g}" for name, value in null)
        for each in region["sets"]:
            test = region["tests"][each["method"]]
            statistic = "inf" if test["statistic"] is None else f"{test['statistic']:.2f}"
            extent = confidence_set(each, math.sqrt(region["covariance"][0][0] or 0))
            name = "Wald" if each["method"] == "wald" else "EL ratio"
            level = percent(each["level"])
            rows.append([hypothesis, name, statistic, p_value(test["p_value"]), level, extent])
    return rows


class Finding(NamedTuple):
    """What one diagnostic found. Only a test or a strength `passes` or fails."""

    title: str
    text: str
    is_computed: bool = True
    passes: bool | None = None
    brief: str = ""


def findings(result: Record) -> list[Finding]:
    precision = {row["parameter"]: row["std_error"] for row in reversed(result["estimates"])}
    found = []
    for key, (title, brief) in _DIAGNOSTICS.items():
        record = result["diagnostics"].get(key, {})
        if "withheld" in record:
            found.append(Finding(title, f"withheld: {record['withheld']}", is_computed=False))
        if "p_value" in record:
            found.append(_test_finding(key, record, title, brief))
        for kind, rows in (("conditional", "strengths"), ("effective", "regressors")):
            found += [_strength_finding(row, kind, title, brief) for row in record.get(rows, [])]
        for row in record.get("sets", []):
            extent = confidence_set(row, precision.get(row["parameter"]))
            found.append(Finding(title, f"{row['parameter']}: {percent(row['level'])} {extent}"))
    return found


def _test_finding(key: str, record: Record, title: str, brief: str) -> Finding:
    """A test that is of no consequence, such as AR(1), neither passes nor fails."""
    holds, fails = _VERDICTS.get(key, ("passes", "fails"))
    statistic = (
        f"z = {record['z']:.2f}"
        if "z" in record
        else f"χ²({record['df']}) = {record['statistic']:.2f}"
    )
    passes = record["p_value"] >= SIZES[key]
    text = f"{holds if passes else fails}: {statistic}, p {_relation(record['p_value'])}"
    matters = brief and record.get("matters", True)
    return Finding(title, text, passes=passes if matters else None, brief=brief)


def _strength_finding(row: Record, kind: str, title: str, brief: str) -> Finding:
    value = row[f"{kind}_f"]
    shown = "> 10,000" if value > 10_000 else f"= {value:.1f}"
    word = "weak" if value < WEAK_F else "strong" if value > STRONG_F else "not weak"
    text = f"{word} for {row['parameter']}: {kind} F {shown}"
    return Finding(title, text, passes=value >= WEAK_F, brief=f"{brief} (F {shown})")


def _relation(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {value:.3f}"


def heterogeneity_sentence(result: Record) -> str:
    diagnostics = result["diagnostics"]
    strengths = name_list(
        f"{value:.1f} for {name}" for name, value in diagnostics["mean_f"].items()
    )
    sentence = f"The variants' mean F is {strengths}."
    if not (test := diagnostics.get("cochran_q")):
        return sentence
    degrees = f"{test['df']:,} degree{'s' * (test['df'] > 1)} of freedom"
    statistic = f"Cochran's Q = {test['statistic']:.1f} on {degrees}"
    return f"{statistic}, p {_relation(test['p_value'])}. {sentence}"


def tuning_sentence(result: Record) -> str:
    chosen = next(row for row in result["tuning"] if row["chosen"])
    certificate = f"Optimality conditions hold to {max(chosen['kkt_residual'], 1e-16):.0e}."
    if chosen["pi"] == 0:
        return f"No tuning: PEL is plain EL. {certificate}"
    count = len(result["tuning"])
    how = f"by BIC among {count:,} grid points" if count > 1 else "as given"
    return f"Tuning: π = {chosen['pi']:.3g}, ν = {chosen['nu']:.3g}, {how}. {certificate}"


def finding(result: Record) -> list[str]:
    """Say in a few sentences what was found."""
    sentences = [] if is_trusted(result) else [DISTRUST]
    for name in result["focus"][:3]:
        for row in rows_for(result, "estimates", name):
            is_leading = row["method"] == lead_method(result) and not is_summary(result)
            if is_leading and row["ci_lower"] is not None:
                estimate, _, extent = estimate_cells(row)
                zero = "includes" if row["ci_lower"] <= 0 <= row["ci_upper"] else "excludes"
                sentences.append(
                    f"{LABELS[row['method']]} estimates {name} at {estimate}; its "
                    f"{percent(row['level'])} interval, {extent}, {zero} zero."
                )
    if not is_plain(result):
        sentences += verdict_sentences(result, most_names=6)
    return [*sentences, *filter(None, [penalized_sentence(result)])]


def notes(result: Record) -> list[Note]:
    """Return a fit's warnings with what is known of each. Earlier releases saved less."""
    texts = result["warnings"]
    kinds = result.get("warning_kinds") or [Kind.ADJUSTED] * len(texts)
    methods = result.get("warning_methods") or [()] * len(texts)
    briefs = result.get("warning_briefs") or [
        re.split(r"(?<=\.) (?=[A-Z])", text)[0] * (kind == Kind.DOUBT)
        for text, kind in zip(texts, kinds, strict=True)
    ]
    fields = zip(texts, map(Kind, kinds), map(tuple, methods), briefs, strict=True)
    return [Note(*each) for each in fields]


def warning_groups(content: Record) -> dict[str, list[str]]:
    """Return the warnings under their headings, the gravest first."""
    groups: dict[str, list[str]] = {}
    kinds = content.get("warning_kinds") or [""] * len(content["warnings"])
    for kind, text in zip(kinds, content["warnings"], strict=True):
        groups.setdefault(_WARNING_HEADINGS.get(kind, "Warnings"), []).append(shortened(text))
    return groups


def shortened(warning: str) -> str:
    """Cut a long list of names at a warning's end. The result files have it whole."""
    head, colon, names = warning.rpartition(": ")
    listed = names.split(", ")
    if len(listed) <= _MOST_NAMES or not colon:
        return warning
    return f"{head}: {', '.join(listed[:_MOST_NAMES])} and more, which results.json lists."
