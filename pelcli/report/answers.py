"""The three answers, each beside its assumption, and the sentences that go with them."""

from dataclasses import dataclass

from pelcli.errors import counted
from pelcli.estimators.methods import LABELS
from pelcli.report import wording
from pelcli.report.digits import Record, confidence_set, estimate_cells, percent

WITHHELD = "withheld"
MOST_FOCUS = 3


@dataclass(frozen=True)
class Answer:
    method: str
    assumption: str
    estimate: str
    extent: str

    @property
    def label(self) -> str:
        return LABELS[self.method]


def headers(result: Record) -> list[str]:
    return [
        "if you grant that",
        "report",
        "estimate",
        f"{percent(wording.first_level(result))} interval",
    ]


def tolerant(result: Record, parameter: str | None = None) -> Record | None:
    """Return the record of the tolerant sets, if there is one for this parameter."""
    record = result.get("tolerant", {})
    return record if "curve" in record and parameter in (None, record["parameter"]) else None


def answers(result: Record, parameter: str) -> list[Answer]:
    """Return those that the model has, from the weakest assumption to the strongest."""
    rows = {row["method"]: row for row in wording.rows_for(result, "estimates", parameter)}
    noun, size, found = wording.moment_noun(result), len(wording.uncertain_moments(result)), []

    def add(method: str, assumption: str) -> None:
        row = rows.get(method)
        estimate, _, extent = estimate_cells(row) if row else ("", "", "")
        found.append(
            Answer(
                method,
                assumption,
                estimate,
                extent if row and row["ci_lower"] is not None else WITHHELD,
            )
        )

    if trusts_any(result):
        add("ppel", f"the trusted {noun}s are valid")
    if record := tolerant(result, parameter):
        count = record["max_invalid"]
        chosen = next(each for each in record["curve"] if each["max_invalid"] == count)
        claim = (
            f"at most {count:,} of {size:,} uncertain ones {'is' if count == 1 else 'are'} invalid"
        )
        if record["max_violation"]:
            claim += f" by over {record['max_violation']:g}"
        found.append(
            Answer(
                "tolerant",
                _also(found) + claim,
                "",
                confidence_set(chosen, precision(result, parameter)),
            )
        )
    model = result["spec"]["model"]
    if "refit" in rows or (
        size and ("panel" in result or (model["kind"] == "linear_iv" and model["endogenous"]))
    ):
        unused = result.get("panel", {}).get("only_tested", [])
        kept = sum(
            row["selected"] and row["moment"] not in unused
            for row in wording.uncertain_moments(result)
        )
        add("refit", f"{_also(found[:1] * trusts_any(result))}all {kept:,} kept ones are valid")
    return found


def _also(earlier: list[Answer]) -> str:
    return "and " * bool(earlier)


def trusts_any(result: Record) -> bool:
    return any(row["method"] == "ppel" for row in result["estimates"]) or not tolerant(result)


def precision(result: Record, parameter: str) -> float | None:
    """Return a standard error to which a set's ends can be rounded."""
    errors = [row["std_error"] for row in wording.rows_for(result, "estimates", parameter)]
    return next(filter(None, errors), None)


def advice(result: Record, shown: list[Answer]) -> str:
    if len(shown) < 2:
        return ""
    text = "Report the first row. Add another if you can also defend its assumption."
    if shown[-1].method == "refit" and shown[-1].extent != WITHHELD:
        text += " The refit has no proof, and misses when many are slightly invalid."
    return text


def breakdown(result: Record) -> str:
    """Say how many instruments must be invalid, and how many may be with the finding intact."""
    if not (record := tolerant(result)):
        reason = result.get("tolerant", {}).get("withheld")
        return f"There is no tolerant set: {reason}." * bool(
            reason and wording.uncertain_moments(result) and "panel" not in result
        )
    size, fewest, most = (
        len(wording.uncertain_moments(result)),
        record["fewest_invalid"],
        record["breakdown"],
    )
    null, herd = (
        f"{record['parameter']} = {record['hypothesis']:g}",
        counted(size, "uncertain instrument"),
    )
    if fewest is None:
        return "Every tolerant set is empty: the trusted instruments contradict one another."
    if most is None:
        finding = f"{null} is not ruled out, however few are taken to be invalid."
    elif most == size:
        finding = f"{null} is ruled out however many of the {herd} are invalid."
    else:
        verb = "is" if most == 1 else "are"
        finding = f"{null} is ruled out if at most {most:,} of the {herd} {verb} invalid."
    finding += (
        f" The data require at least {fewest:,} to be invalid."
        if fewest
        else " The data allow all to be valid."
    )
    if "max_invalid" not in result["spec"]["inference"]:
        finding += " The set above allows a fifth; see inference.max_invalid."
    return finding
