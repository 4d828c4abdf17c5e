"""Numbers as text, to the precision that their standard errors warrant."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from pelcli.confidence_set import ConfidenceSet

Record = Mapping[str, Any]
ABSENT = "n/a"
TEST_KEYS = ("xi_estimate", "std_error", "p_value", "p_holm")
TEST_HEADERS = ["ξ", "std. err.", "p", "Holm p"]


def number(value: float | None, precision_of: float | None = None) -> str:
    """Show a value to the third significant digit of `precision_of`, usually its standard error."""
    if value is None or math.isnan(value):
        return ABSENT
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    reference = abs(precision_of or value)
    if reference == 0:
        return "0"
    decimals = 2 - math.floor(math.log10(reference))
    if decimals > 8 or abs(value) >= 1e10:
        leading = math.floor(math.log10(abs(value) or reference))
        return f"{value:.{min(max(leading + decimals, 3), 15)}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def p_value(value: float | None) -> str:
    return ABSENT if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def interval(row: Record) -> str:
    if row["ci_lower"] is None:
        return ABSENT
    lower, upper = (number(row[end], row["std_error"]) for end in ("ci_lower", "ci_upper"))
    return f"[{lower}, {upper}]"


def estimate_cells(row: Record) -> list[str]:
    return [number(row["estimate"], row["std_error"]), number(row["std_error"]), interval(row)]


def test_cells(row: Record) -> list[str]:
    """Return a moment's validity test, under TEST_HEADERS."""
    xi, std_error, *p_values = (row[key] for key in TEST_KEYS)
    return [number(xi, std_error), number(std_error), *map(p_value, p_values)]


def confidence_set(record: Record, precision_of: float | None = None) -> str:
    """Write out a set on the line, or give the shape of a region."""
    ends = [end for piece in record.get("pieces", []) for end in piece if end is not None]
    # Neighbouring ends must differ as shown, also in a set far shorter than the standard error.
    if gaps := [high - low for low, high in pairwise(ends) if high > low]:
        precision_of = min(precision_of or math.inf, 10 * min(gaps))
    pieces = [
        ("(-inf" if lower is None else f"[{number(lower, precision_of)}")
        + (", inf)" if upper is None else f", {number(upper, precision_of)}]")
        for lower, upper in record.get("pieces", [])
    ]
    return " and ".join(pieces) or record["shape"]


def saved_set(record: Record) -> ConfidenceSet:
    """Return the set of a record, in which an infinite end is written null."""
    return ConfidenceSet(
        [
            (-math.inf if low is None else low, math.inf if high is None else high)
            for low, high in record["pieces"]
        ]
    )
