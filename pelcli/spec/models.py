"""The `model`, `instruments` and `moments` sections of a spec."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    WrapValidator,
    model_validator,
)

from pelcli import limits
from pelcli.errors import suggestion
from pelcli.spec.base import Name, Number, OneOrMore, PathText, Section, fault
from pelcli.spec.document import Unquoted


class Interaction(Section):
    """The product of columns. A categorical one gives a dummy for each of its levels."""

    interact: list[Name] = Field(min_length=2, max_length=10)


def _term_form(value: Any) -> str:
    return "<interaction>" if isinstance(value, Mapping | Interaction) else "<name>"


Terms = OneOrMore[
    Annotated[
        Annotated[Name, Tag("<name>")] | Annotated[Interaction, Tag("<interaction>")],
        Discriminator(_term_form),
    ]
]


class Family(Section):
    """Uncertain moments that stand or fall together. They are tested as a whole first."""

    family: Name
    """Its name."""
    members: Terms = Field(min_length=1)


def _herd_form(value: Any) -> str:
    named = isinstance(value, Mapping) and {"family", "members"} & set(value)
    return "<family>" if named or isinstance(value, Family) else _term_form(value)


def _distinct_families(entries: list[Any]) -> list[Any]:
    names = [entry.family for entry in entries if isinstance(entry, Family)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise fault(f"two families are named '{repeated[0]}'. Rename or join them.")
    return entries


Herd = Annotated[
    OneOrMore[
        Annotated[
            Annotated[Name, Tag("<name>")]
            | Annotated[Interaction, Tag("<interaction>")]
            | Annotated[Family, Tag("<family>")],
            Discriminator(_herd_form),
        ]
    ],
    AfterValidator(_distinct_families),
]


def flattened(herd: Iterable[str | Interaction | Family]) -> list[str | Interaction]:
    """Put each family's members in its place."""
    return [
        each for entry in herd for each in (entry.members if isinstance(entry, Family) else [entry])
    ]


class Instruments(Section):
    """The instruments of an IV model. Names are matched literally first, then as patterns."""

    valid: Terms = Field(default_factory=list)
    """The few that you trust. They must identify the parameters."""
    uncertain: Herd = Field(default_factory=list)
    """The ones to test. They may outnumber the rows."""
    assumed: Terms = Field(default_factory=list)
    """Trusted, but too many to bind at once. They are never rejected."""
    violation: Literal["confounded", "direct"] = "confounded"
    """An invalid instrument is correlated with the error, or has a direct effect on the outcome."""
    missing: Literal["drop", "zero"] = "drop"
    """A row that lacks only uncertain instruments is dropped, or adds zero to their moments."""


class Moments(Section):
    """The roles of a model's own moments, by name or pattern. `rest` is all not yet listed."""

    valid: OneOrMore[Name] = Field(default_factory=list)
    uncertain: Herd | None = None
    """Left out, it is none, or for a dynamic panel its stronger assumptions."""
    assumed: OneOrMore[Name] = Field(default_factory=list)


class Parameter(Section):
    """One parameter of a nonlinear model."""

    start: OneOrMore[Number] | None = Field(default=None, min_length=1)
    """A starting value, or several. Every combination across parameters is tried."""
    lower: Number | None = None
    upper: Number | None = None
    penalized: bool | None = None
    """Shrink it, possibly to exactly zero."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        if lower >= upper:
            raise fault("the lower bound must be below the upper bound.", "lower")
        if not all(lower <= start <= upper for start in self.start or []):
            raise fault("a starting value lies outside the bounds. Move one of them.", "start")
        return self


def _bare_start(value: Any) -> Any:
    if value is None or isinstance(value, Mapping | Parameter):
        return value or {}
    return {"start": value}


def _few_enough_starts(parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    if math.prod(len(each.start or [0]) for each in parameters.values()) > limits.STARTS:
        raise fault(f"there are more than {limits.STARTS} combinations of starts. List fewer.")
    return parameters


ParameterSettings = Annotated[
    dict[
        Name,
        Annotated[
            Parameter,
            BeforeValidator(_bare_start, json_schema_input_type=Parameter | float | list[float]),
        ],
    ],
    AfterValidator(_few_enough_starts),
]


class Regression(Section):
    """An outcome explained by endogenous regressors and controls."""

    kind: str
    outcome: Name
    """The dependent variable."""
    endogenous: Terms = Field(default_factory=list)
    """The regressors that need instruments."""
    controls: Terms = Field(default_factory=list)
    """Exogenous regressors, always their own instruments."""
    penalized_controls: Terms = Field(default_factory=list)
    """Controls of which only a few matter. They may outnumber the rows."""
    categorical: OneOrMore[Name] = Field(default_factory=list)
    """Columns that enter as dummies wherever they are listed. One listed nowhere is a control."""
    base_levels: dict[Name, Name] = Field(default_factory=dict)
    """For a categorical column, the level that its other levels are measured from."""
    intercept: bool = True
    """Add a constant, named const."""


def _auto_or_truth(value: Any, validate: Callable[[Any], Any]) -> Any:
    try:
        return validate(value)
    except ValidationError:
        raise fault(f"expected auto, true or false, but found {value!r}.") from None


class LinearIVSection(Regression):
    """Linear IV: instruments times (y - x'θ)."""

    kind: Literal["linear_iv"] = "linear_iv"
    absorb: Terms = Field(default_factory=list)
    """Fixed effects, with no reported coefficients: columns of categories, or interactions."""
    project_controls: Annotated[Literal["auto"] | bool, WrapValidator(_auto_or_truth)] = "auto"
    """Project the controls out before the fit. `auto`: when many or ill-conditioned."""


class PoissonIVSection(Regression):
    """Exponential-mean IV, for counts and other outcomes that are never negative."""

    kind: Literal["poisson_iv"]
    error: Literal["multiplicative", "additive"] = "multiplicative"
    """The residual is y exp(-x'θ) - 1, or y - exp(x'θ)."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and "absorb" in value:
            raise fault(
                "poisson_iv cannot absorb fixed effects: demeaning removes them only from a linear "
                "model. List a few under controls and categorical, or use linear_iv.",
                "absorb",
            )
        return super()._known_keys(value)  # type: ignore[operator]


class NonlinearIVSection(Section):
    """Instruments times a residual typed as an expression."""

    kind: Literal["nonlinear_iv"]
    residual: Name
    """An expression in the parameters and the columns."""
    parameters: ParameterSettings = Field(min_length=1)
    categorical: OneOrMore[Name] = Field(default_factory=list)
    """Instruments that enter as dummies."""
    intercept: bool = True
    """Use the constant as a trusted instrument."""


class WholeNumbers(Section):
    """Every whole number from one to another."""

    first: int = Field(alias="from")
    last: int = Field(alias="to")

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.last < self.first:
            raise fault("the range is empty. Let 'from' be the smaller number.")
        return self


_Values = Annotated[
    Annotated[WholeNumbers, Tag("<range>")]
    | Annotated[OneOrMore[Name], Field(min_length=1), Tag("<list>")],
    Discriminator(
        lambda value: "<range>" if isinstance(value, Mapping | WholeNumbers) else "<list>"
    ),
]


class EquationTemplate(Section):
    """One equation of a system or, with `each`, one for every combination of values."""

    name: Name
    residual: Name
    """An expression in the parameters, the definitions and the columns. Its mean is zero."""
    instruments: OneOrMore[Name] = Field(default_factory=list)
    """Columns, patterns or const. Each times the residual is one moment."""
    each: dict[Name, _Values] = Field(default_factory=dict)
    """What each {x} stands for: names, patterns of columns, numbers, or {from, to}."""
    when: Name | None = None
    """A condition on those values, such as "{s} < {t}"."""


class SystemSection(Section):
    """Several equations that share parameters, each with or without instruments."""

    kind: Literal["system"]
    parameters: ParameterSettings = Field(min_length=1)
    define: dict[Name, Name] = Field(default_factory=dict, max_length=limits.DERIVED_COLUMNS)
    """Named parts that equations share. Each may use those before it."""
    equations: OneOrMore[EquationTemplate] = Field(min_length=1)


class PanelDecaySection(Section):
    """The paper's panel model, in which an individual effect decays over time."""

    kind: Literal["panel_decay"]
    periods: OneOrMore[Name] = Field(min_length=1)
    """One column a period, from j = 0."""
    parameters: ParameterSettings = Field(default_factory=dict)


_Lag = Annotated[int, Field(ge=0)]
_Lags = Annotated[
    Annotated[_Lag, Tag("<number>")] | Annotated[dict[Name, _Lag], Tag("<variables>")],
    Discriminator(lambda value: "<variables>" if isinstance(value, Mapping) else "<number>"),
]


class DynamicPanelSection(Section):
    """An outcome on its own lags, with unit effects: Arellano-Bond and Blundell-Bond."""

    kind: Literal["dynamic_panel"]
    outcome: Name
    lags: int = Field(default=1, ge=0, le=100)
    """How many lags of the outcome are regressors."""
    endogenous: OneOrMore[Name] = Field(default_factory=list)
    """Regressors that may respond to this period's shock."""
    predetermined: OneOrMore[Name] = Field(default_factory=list)
    """Regressors that may respond to past shocks only."""
    controls: OneOrMore[Name] = Field(default_factory=list)
    """Strictly exogenous regressors, which respond to no shock."""
    instruments: OneOrMore[Name] = Field(default_factory=list)
    """Strictly exogenous instruments from outside the model."""
    time_effects: bool = False
    """Give each period its own intercept."""
    min_lag: _Lags | None = None
    """The nearest lag that serves as an instrument: a number, or one for each variable."""
    max_lag: _Lags | None = None
    """The deepest, in the same forms. The default is all, and 0 gives a variable none."""
    equations: Name | None = None
    """A condition that picks the equations. Rows that fail it still supply lags and instruments."""
    collapse: bool = False
    """Use one moment for each lag, rather than for each lag and period."""
    gmm_steps: int = Field(default=2, ge=1, le=2)
    """The steps of difference and system GMM."""


class Association(Section):
    """The columns that hold each instrument's estimated effect on one variable."""

    estimate: Name
    std_error: Name


def _as_in_twosamplemr(variable: str) -> Association:
    return Association(estimate=f"beta.{variable}", std_error=f"se.{variable}")


_Correlation = Annotated[Number, Field(gt=-1, lt=1)]


class SummarySection(Section):
    """Published estimates of independent instruments' effects, a row for each instrument."""

    kind: Literal["summary_iv"]
    name: Name | None = None
    """The column of their names. The default is SNP in TwoSampleMR's files, and else the row."""
    outcome: Association = Field(default_factory=partial(_as_in_twosamplemr, "outcome"))
    endogenous: dict[Name, Association] = Field(
        default_factory=lambda: {"exposure": _as_in_twosamplemr("exposure")},
        min_length=1,
        max_length=limits.JOINT_TARGETS,
    )
    """Each exposure, under the name of its effect."""
    error_correlation: _Correlation = 0.0
    """Between the outcome's and an exposure's estimates, where their samples overlap."""
    exposure_correlation: _Correlation = 0.0
    """Between two exposures' estimates, where they come from one sample."""


def _typed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _typed(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_typed(entry) for entry in value]
    return value.typed() if isinstance(value, Unquoted) else value


class RegisteredSection(Section):
    """A model registered with @pelcli.register."""

    kind: Name
    plugin: PathText | None = None
    """A Python file to run, which registers the model. Run only files that you trust."""
    options: Annotated[dict[str, Any], BeforeValidator(_typed)] = Field(default_factory=dict)
    """Keyword arguments for the model's function."""
    parameters: ParameterSettings = Field(default_factory=dict)


BUILT_IN_KINDS = {
    "linear_iv": LinearIVSection,
    "poisson_iv": PoissonIVSection,
    "nonlinear_iv": NonlinearIVSection,
    "system": SystemSection,
    "panel_decay": PanelDecaySection,
    "dynamic_panel": DynamicPanelSection,
    "summary_iv": SummarySection,
}
# Earlier releases let a user's own model have these names, and it still may.
SHARED_KINDS = ("system", "summary_iv")


def _is_users_own(value: Any) -> bool:
    keys = set(value) if isinstance(value, Mapping) else set()
    has_no_equations = keys and value["kind"] == "system" and keys <= {"kind", "parameters"}
    return bool(has_no_equations or keys & {"plugin", "options"})


def _model_form(value: Any) -> str:
    kind = value.get("kind") if isinstance(value, Mapping) else getattr(value, "kind", None)
    kind = str(kind or "linear_iv")
    if isinstance(value, RegisteredSection) or (kind in SHARED_KINDS and _is_users_own(value)):
        return "<registered>"
    return f"<{kind}>" if kind in BUILT_IN_KINDS else "<registered>"


def _catch_misspelt_kind(value: Any) -> Any:
    """Blame the kind, rather than its keys, when the keys are those of a built-in model."""
    if isinstance(value, Mapping) and _model_form(value) == "<registered>":
        built_in_keys = {"outcome", "residual", "periods", "equations"}
        if "plugin" not in value and built_in_keys & set(value):
            kind = str(value["kind"])
            raise fault(
                f"there is no built-in model '{kind}'. {suggestion(kind, BUILT_IN_KINDS)}", "kind"
            )
    return value


ModelSection = Annotated[
    Annotated[LinearIVSection, Tag("<linear_iv>")]
    | Annotated[PoissonIVSection, Tag("<poisson_iv>")]
    | Annotated[NonlinearIVSection, Tag("<nonlinear_iv>")]
    | Annotated[SystemSection, Tag("<system>")]
    | Annotated[PanelDecaySection, Tag("<panel_decay>")]
    | Annotated[DynamicPanelSection, Tag("<dynamic_panel>")]
    | Annotated[SummarySection, Tag("<summary_iv>")]
    | Annotated[RegisteredSection, Tag("<registered>")],
    Discriminator(_model_form),
    BeforeValidator(_catch_misspelt_kind),
]
