"""The spec of a Monte Carlo study."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from pelcli import limits
from pelcli.spec.base import Name, Number, OneOrMore, Section, Version, as_list
from pelcli.spec.designs import APPLIED_DESIGNS, CHAIN_DESIGNS, SEVERITIES, STRESS_DESIGNS, Design
from pelcli.spec.schema import JointSets, MaxInvalid, Output, PenaltyShapes, Tuning

_PAPER_SIZES = [
    (100, 120, 6),
    (100, 120, 8),
    (100, 120, 13),
    (200, 240, 6),
    (200, 240, 12),
    (200, 240, 17),
]
SUITES: dict[str, list[dict[str, Any]]] = {
    "paper_linear": [
        {"kind": "linear", "n": n, "instruments": size, "invalid": invalid, "severity": severity}
        for n, size, invalid in [(100, 50, 6), (200, 100, 6), *_PAPER_SIZES]
        for severity in SEVERITIES
    ],
    "paper_panel": [
        {"kind": "panel", "n": n, "moments": size, "invalid": invalid, "shift": shift}
        for n, size, invalid in _PAPER_SIZES
        for shift in (0.2, 0.3, 0.4)
    ],
    "stress": [{"kind": kind} for kind in STRESS_DESIGNS],
    "applied": [{"kind": kind} for kind in (*APPLIED_DESIGNS, "feedback_panel")],
    "chain": [{"kind": kind} for kind in CHAIN_DESIGNS],
}


def _with_suites_expanded(value: Any) -> Any:
    return [
        design
        for entry in as_list(value)
        for design in (SUITES.get(entry, [entry]) if isinstance(entry, str) else [entry])
    ]


class StudyInference(Section):
    """What gets an interval in each draw."""

    zeta: Number = Field(default=0.08, ge=0)
    small_sample: bool = True
    projection: Literal["efficient", "paper"] | None = None
    max_invalid: MaxInvalid | None = None
    """For the tolerant set. The default is the true count, twice that, and all."""
    max_violation: Number = Field(default=0.0, ge=0)
    targets: OneOrMore[Name] | None = None
    """Parameters, or "xi[moment]". The default depends on the design."""
    joint: JointSets = Field(default_factory=list)
    """Sets of targets whose joint regions' coverage is counted."""


class StudySpec(Section):
    """A pel simulation spec."""

    version: Version = 1
    design: Annotated[
        list[Design],
        BeforeValidator(_with_suites_expanded, json_schema_input_type=Design | list[Design]),
    ] = Field(min_length=1)
    """A design, a suite (paper_linear, paper_panel, stress, applied), or a list of them."""
    draws: int = Field(default=500, ge=2, le=limits.DRAWS)
    """Data sets drawn from each design."""
    seed: int = Field(default=0, ge=0)
    penalty: PenaltyShapes = Field(default_factory=PenaltyShapes)
    tuning: Tuning = Field(default_factory=Tuning)
    inference: StudyInference = Field(default_factory=StudyInference)
    output: Output = Field(default_factory=Output)
