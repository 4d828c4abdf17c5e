"""The settings of the simulation designs."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from pelcli.errors import suggestion
from pelcli.spec.base import Number, Section, fault

SEVERITIES = {"weak": (0.3, 0.5), "moderate": (0.5, 0.7), "strong": (0.7, 0.9)}
Span = Annotated[list[Number], Field(min_length=2, max_length=2)]
Rows = Annotated[int, Field(ge=10, le=100_000_000)]
Columns = Annotated[int, Field(ge=0, le=1_000_000)]

_STRESS_KEYS = ("n", "instruments", "invalid", "delta", "valid_strength", "relevant", "strength")
STRESS_DESIGNS: dict[str, dict[str, Any]] = {
    kind: dict(zip(_STRESS_KEYS, row, strict=True))
    | {"endogeneity": 0.8, "heteroskedastic": kind == "heteroskedastic"}
    for kind, row in {
        "few_relevant": (200, 100, 15, [0.5, 0.7], 0.5, 6, [0.3, 0.3]),
        "heteroskedastic": (1000, 60, 25, [0.2, 0.4], 0.3, 10, [0.2, 0.2]),
        "majority_invalid": (500, 41, 28, [0.4, 0.6], 0.4, 8, [0.3, 0.3]),
        "faint": (500, 41, 30, [0.045, 0.045], 0.4, 8, [0.1, 0.1]),
    }.items()
}


class LinearDesign(Section):
    """The paper's linear IV design, or a stress design with its settings as defaults."""

    kind: Literal["linear", "few_relevant", "heteroskedastic", "majority_invalid", "faint"] = (
        "linear"
    )
    n: Rows = 200
    """Rows."""
    instruments: Columns = 100
    """All excluded instruments (the paper's d_w): w1, the valid w2_*, and the invalid w3_*."""
    invalid: Columns = 6
    """How many of them are invalid (s)."""
    severity: Literal["weak", "moderate", "strong"] = "moderate"
    """The paper's three ranges of δ."""
    delta: Span | None = None
    """The first and last δ, in place of `severity`."""
    valid_strength: Number = 0.8
    """The first-stage coefficient of w1."""
    relevant: Columns | None = None
    """How many of w2_* enter the first stage. The default is all."""
    strength: Span = Field(default=[0.4, 0.1])
    """The first and last of their coefficients."""
    endogeneity: Number = Field(default=0.5, gt=-1, lt=1)
    """The correlation of the two errors (ρ)."""
    heteroskedastic: bool = False
    """Multiply the structural error by sqrt((1 + w1²) / 2)."""
    penalized_controls: Columns = 0
    """Further controls c_*, fitted with a penalty."""
    relevant_controls: Columns = 5
    """How many of c_* enter the outcome and the first stage."""
    known_controls: bool = False
    """Fit only those, and without a penalty: the benchmark for a sparse fit."""
    cluster_size: int = Field(default=1, ge=1)
    """Rows in a cluster."""
    cluster_correlation: Number = Field(default=0.7, ge=0, le=1)
    """The correlation of every variable and error within a cluster."""

    @model_validator(mode="before")
    @classmethod
    def _stress_settings(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        preset = STRESS_DESIGNS.get(str(value.get("kind")), {})
        return preset | ({"delta": None} if "severity" in value else {}) | dict(value)

    @model_validator(mode="after")
    def _enough_instruments(self) -> Self:
        if self.invalid + (self.relevant or 0) >= self.instruments:
            raise fault(
                "there must be more instruments than invalid and relevant ones.", "instruments"
            )
        return self


class PanelDesign(Section):
    """The paper's nonlinear panel design."""

    kind: Literal["panel"] = "panel"
    n: Rows = 100
    """Individuals."""
    moments: Columns = 120
    """Periods after the first (r)."""
    valid: Columns = Field(default=5, ge=2)
    """How many of the first moments are known to be valid."""
    invalid: Columns = 6
    """How many of the last periods have a shifted mean (s)."""
    shift: Number = 0.3
    """The size of that shift (σ)."""
    beta1: Number = 0.5
    beta2: Number = -2.0

    @model_validator(mode="after")
    def _enough_moments(self) -> Self:
        if self.valid + self.invalid > self.moments:
            raise fault("there are fewer moments than valid and invalid ones.", "moments")
        return self


# Rows, uncertain instruments, how many of those are invalid, and by how much.
APPLIED_DESIGNS: dict[str, tuple[int, int, int, float]] = {
    "several_valid": (1000, 20, 5, 0.3),
    "common_factor": (500, 200, 200, 0.15),
    "shift_share": (576, 300, 0, 0.0),
    "crowded": (183, 140, 0, 0.0),
    "pairs": (120, 5, 0, 0.0),
    "same_direction": (1000, 40, 12, 0.08),
    "relevant_invalid": (400, 30, 10, 0.2),
    "heavy_tails": (300, 30, 0, 0.3),
    "unequal_clusters": (1200, 20, 0, 0.3),
    "few_clusters": (600, 20, 0, 0.3),
    "two_way": (1200, 20, 0, 0.3),
    "weighted": (500, 20, 0, 0.3),
    "serial": (400, 20, 0, 0.3),
    "two_regressors": (600, 30, 6, 0.3),
    "counts": (800, 20, 4, 0.3),
    "hidden_control": (300, 10, 0, 0.3),
    "many_valid": (700, 10, 0, 0.3),
    "faint_family": (2000, 60, 50, 0.033),
    "strongest_invalid": (1000, 40, 8, 0.08),
    "judges": (1000, 100, 0, 0.5),
    "rare_trusted": (1000, 5, 0, 0.3),
    "rare_lone": (1000, 5, 0, 0.3),
    "few_by_few": (600, 20, 0, 0.3),
    "persistent": (200, 10, 0, 0.3),
    "penalized_herd": (400, 10, 0, 0.3),
    "skewed_counts": (600, 30, 0, 0.1),
    "lottery": (1500, 10, 0, 0.3),
    "noisy_few": (800, 8, 0, 0.5),
    "spending": (1200, 20, 2, 1.5),
    "rare_judges": (1000, 40, 0, 0.2),
    "villages": (1200, 10, 0, 0.3),
}
# Instruments correlated along a chain, some with direct effects. Their sizes are fixed.
CHAIN_DESIGNS = {
    "chain_s1": (2000, 9, 4, 1.0),
    "chain_s2": (2000, 9, 6, 1.0),
    "chain_ciiv": (2000, 20, 12, 1.0),
}
# Each of these tries one claim, and is in no suite.
POINTED_DESIGNS = {
    "few": (1000, 3, 1, 0.095),
    "like_card": (3000, 5, 2, 0.09),
    "examiners": (2500, 100, 0, 0.5),
    "two_courts": (2500, 100, 0, 0.5),
    "caseloads": (1920, 150, 0, 0.5),
    "stacked": (8400, 20, 1, 0.15),
    "borderline": (1000, 3, 0, 0.1),
    "missing_score": (3000, 3, 0, 0.1),
}
_NAMED = APPLIED_DESIGNS | CHAIN_DESIGNS | POINTED_DESIGNS


class AppliedDesign(Section):
    """A design shaped like applied work. Its kind sets the defaults of the other keys."""

    model_config = ConfigDict(json_schema_extra={"required": ["kind"]})

    kind: str
    n: Rows
    """Rows."""
    instruments: Columns
    """Uncertain instruments."""
    invalid: Columns
    """How many of them are invalid."""
    violation: Number
    """The size of each one's violation."""
    meaning: Literal["confounded", "direct"] | None = None
    """The fit's instruments.violation. The default is direct for a chain."""
    trusted: bool = True
    """With false, the trusted instruments are listed among the uncertain ones."""
    families: bool = False
    """Declare the valid uncertain instruments one family, and the invalid ones another."""

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        keys = ("n", "instruments", "invalid", "violation")
        given = {key: entry for key, entry in value.items() if entry is not None}
        return dict(zip(keys, _NAMED[value["kind"]], strict=True)) | given

    @model_validator(mode="after")
    def _enough_instruments(self) -> Self:
        if self.invalid > self.instruments:
            raise fault("there are more invalid instruments than instruments.", "invalid")
        if (
            self.kind in CHAIN_DESIGNS
            and (self.instruments, self.invalid) != CHAIN_DESIGNS[self.kind][1:3]
        ):
            raise fault(
                "a chain's instruments are fixed. Change only n or violation.", "instruments"
            )
        return self


_FEEDBACK_PANEL = {"n": 200, "periods": 7, "persistence": 0.5, "feedback": 0.3, "response": 0.5}


class DynamicDesign(Section):
    """A dynamic panel with one lag and one other regressor."""

    kind: Literal["dynamic", "feedback_panel"] = "dynamic"
    n: Rows = 500
    """Units."""
    periods: int = Field(default=8, ge=4, le=50)
    persistence: Number = Field(default=0.8, gt=-1, lt=1)
    start: Number = 1.0
    """The first period's mean, as a share of the steady state. Off 1, the level moments fail."""
    feedback: Number = 0.0
    """From last period's error to x, which is then not strictly exogenous."""
    response: Number = 0.0
    """From this period's error to x, which the spec then calls endogenous."""

    @model_validator(mode="before")
    @classmethod
    def _feedback_settings(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and value.get("kind") == "feedback_panel":
            return _FEEDBACK_PANEL | dict(value)
        return value

    @property
    def invalid_moments(self) -> list[str]:
        stems = []
        if self.start != 1:
            stems.append("d.y(t-1)")
        if self.response:
            stems.append("x(t-1)")
        elif self.feedback:
            stems.append("x(t)")
        return [f"{stem}@{period}" for stem in stems for period in range(2, self.periods)]

    @property
    def invalid(self) -> int:
        return len(self.invalid_moments)


# Rows, the size, and how many moments are invalid.
SYSTEM_DESIGNS = {"earnings": (1000, 8, 2), "pricing": (600, 25, 3), "markets": (1000, 10, 1)}


class SystemDesign(Section):
    """A system of equations. Its kind sets the defaults of the other keys."""

    model_config = ConfigDict(json_schema_extra={"required": ["kind"]})

    kind: Literal["earnings", "pricing", "markets"]
    n: Rows
    """Rows."""
    size: int = Field(ge=4, le=300)
    """Years, assets, or the instruments of each equation."""
    invalid: int = Field(ge=0)
    """How many of them break the model."""

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        given = {key: entry for key, entry in value.items() if entry is not None}
        return (
            dict(zip(("n", "size", "invalid"), SYSTEM_DESIGNS[value["kind"]], strict=True)) | given
        )

    @model_validator(mode="after")
    def _leaves_the_trusted(self) -> Self:
        if self.invalid > self.size - 2:
            raise fault("the first two must stay valid. Raise the size.", "invalid")
        return self


def _with_known_kind(value: Any) -> Any:
    value = {"kind": value} if isinstance(value, str) else value
    kinds = [
        "linear",
        "panel",
        "dynamic",
        "feedback_panel",
        *STRESS_DESIGNS,
        *_NAMED,
        *SYSTEM_DESIGNS,
    ]
    if isinstance(value, Mapping) and (kind := value.get("kind", "linear")) not in kinds:
        raise fault(f"there is no design '{kind}'. {suggestion(str(kind), kinds)}", "kind")
    return value


def _family(value: Any) -> str:
    kind = value.get("kind") if isinstance(value, Mapping) else getattr(value, "kind", None)
    if kind in SYSTEM_DESIGNS:
        return "<system>"
    if kind == "panel":
        return "<panel>"
    if kind in ("dynamic", "feedback_panel"):
        return "<dynamic>"
    return "<applied>" if kind in _NAMED else "<linear>"


_Design = Annotated[
    Annotated[LinearDesign, Tag("<linear>")]
    | Annotated[PanelDesign, Tag("<panel>")]
    | Annotated[DynamicDesign, Tag("<dynamic>")]
    | Annotated[SystemDesign, Tag("<system>")]
    | Annotated[AppliedDesign, Tag("<applied>")],
    Discriminator(_family),
]
Design = Annotated[_Design, BeforeValidator(_with_known_kind, json_schema_input_type=_Design | str)]
AnyDesign = LinearDesign | PanelDesign | AppliedDesign | DynamicDesign | SystemDesign
