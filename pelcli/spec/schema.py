"""The spec of an estimation. The docstrings of the keys feed `pel schema`."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from pelcli import limits
from pelcli.spec.base import (
    Level,
    Name,
    Number,
    OneOrMore,
    PathText,
    Positive,
    Section,
    Version,
    as_list,
    fault,
)
from pelcli.spec.models import (
    DynamicPanelSection,
    Instruments,
    ModelSection,
    Moments,
    PanelDecaySection,
    RegisteredSection,
    SummarySection,
    SystemSection,
)
from pelcli.spec.period import UNITS, WAVE, Period
from pelcli.spec.rule import FIRST_RULE, Rule

NEEDS_ROWS = "needs the rows of a study, and summary_iv has only its estimates"


def _separator(value: Any) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value), str(value))
    if len(text) != 1 or not text.isascii() or text in '"\r\n\0':
        raise fault('expected one character, such as ";", or the word tab or space.')
    return text


_Marks = Annotated[
    Annotated[OneOrMore[str], Tag("<list>")]
    | Annotated[dict[Name, OneOrMore[str]], Tag("<columns>")],
    Discriminator(lambda value: "<columns>" if isinstance(value, Mapping) else "<list>"),
]


def _period(value: Any) -> str:
    try:
        return str(Period.parse(str(value)))
    except ValueError:
        raise fault(
            f"'{value}' is not a period. Give one of {', '.join(UNITS)}; a multiple, such as "
            f"5 years; a whole number; or {WAVE}."
        ) from None


def _at_most_two(value: Any) -> Any:
    if isinstance(value, list) and len(value) > 2:
        raise fault(
            "pel clusters in at most two ways. Keep the two coarsest, or those that matter."
        )
    if any(isinstance(each, Mapping) for each in as_list(value)):
        raise fault(
            "expected a column, or two for two-way clusters. To cluster by their combinations, "
            'make one column under data.derive, as in cell: "1000 * state + group".'
        )
    return value


_Clusters = Annotated[
    Annotated[Name, Tag("<name>")] | Annotated[list[Name], Field(max_length=2), Tag("<list>")],
    Discriminator(lambda value: "<name>" if as_list(value) == [value] else "<list>"),
]


class Data(Section):
    """The data file and how to read it."""

    path: PathText | None = None
    """The file, relative to the spec. `-` is standard input."""
    sheet: Name | None = None
    """The sheet of a workbook, by name or position from 1; or a data frame in .RData."""
    encoding: Name | None = None
    """The encoding of a text file or an old Stata file, such as utf-8 or cp1250."""
    separator: Annotated[str, BeforeValidator(_separator)] | None = None
    """What separates the cells of a text file: one character, `tab` or `space`."""
    header_row: int | None = Field(default=None, ge=1)
    """The row that holds the columns' names, counted from 1."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other mark is then the thousands separator."""
    missing: _Marks = Field(default_factory=list)
    """Further marks of a missing value, such as -99: one list, or a list for each column."""
    not_missing: OneOrMore[str] = Field(default_factory=list)
    """Usual marks that are real categories here, such as NA for Namibia."""
    derive: dict[Name, Name] = Field(default_factory=dict, max_length=limits.DERIVED_COLUMNS)
    """New columns, each an expression in the file's columns and earlier new ones."""
    where: Name | None = None
    """Keep only the rows that meet this condition."""
    time: Name | None = None
    """The column of years, dates or periods, for lags and for HAC variances."""
    period: Annotated[str, BeforeValidator(_period, json_schema_input_type=str | int)] | None = None
    """The length of one period, such as quarter or 5 years; or wave, for each distinct time."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in dates such as 01/02/2001."""
    unit: Name | None = None
    """The column that names each row's firm, person or place, in a panel."""

    @model_validator(mode="after")
    def _unit_has_time(self) -> Self:
        if self.unit and not self.time:
            raise fault("a panel needs data.time too. Add it.", "unit")
        if self.period and not self.time:
            raise fault("a period needs data.time too. Add it.", "period")
        return self


class PenaltyShapes(Section):
    """The shapes of the two penalties."""

    auxiliary: Literal["scad", "mcp", "l1"] = "scad"
    """P1, on the auxiliary parameters and on penalized parameters."""
    multiplier: Literal["scad", "mcp", "l1"] = "l1"
    """P2, on the multipliers. The theory covers l1 only."""


class Range(Section):
    """Values spaced evenly on a log scale."""

    first: Positive = Field(alias="from")
    last: Positive = Field(alias="to")
    count: int = Field(default=8, ge=1, le=limits.GRID_POINTS)


def _grid_form(value: Any) -> str:
    if isinstance(value, Mapping | Range):
        return "<range>"
    return "<auto>" if isinstance(value, str) and value.isalpha() else "<list>"


Grid = Annotated[
    Annotated[Literal["auto"], Tag("<auto>")]
    | Annotated[Range, Tag("<range>")]
    | Annotated[
        OneOrMore[Annotated[Number, Field(ge=0, le=1e12)]], Field(min_length=1), Tag("<list>")
    ],
    Discriminator(_grid_form),
]


def grid_values(grid: Grid) -> list[float] | None:
    """Return the values of a grid, or None for `auto`."""
    if isinstance(grid, Range):
        return np.geomspace(grid.first, grid.last, grid.count).tolist()
    return None if isinstance(grid, str) else grid


class Tuning(Section):
    """The grid that the BIC searches."""

    pi: Grid = "auto"
    """The level of P1: auto, a number, a list, or {from, to, count}."""
    nu: Grid = "auto"
    """The level of P2, in the same forms."""
    standardize: bool = True
    """Penalize moments in standard units. With false, the columns' units affect the result."""
    rule: int = Field(default=2, ge=1, le=2)
    """With 1, the grid, the guard and the choice of what to fit are those of release 1.0."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        pis, nus = grid_values(self.pi) or [1.0], grid_values(self.nu) or [1.0]
        if min(pis) == 0:
            raise fault("π must be above 0. For its limit, use a value such as 1e-8.", "pi")
        if len(pis) * len(nus) > limits.GRID_POINTS:
            raise fault(
                f"the grid has {len(pis) * len(nus):,} points, and the limit is "
                f"{limits.GRID_POINTS:,}. Use fewer values of pi or nu."
            )
        return self


JointSet = Annotated[OneOrMore[Name], Field(min_length=1, max_length=limits.JOINT_TARGETS)]


def _as_sets(value: Any) -> Any:
    """Read [a, b] as the one set that it names."""
    entries = as_list(value)
    return [entries] if entries and all(isinstance(each, str) for each in entries) else entries


JointSets = Annotated[
    list[JointSet],
    Field(max_length=limits.JOINT_SETS),
    BeforeValidator(_as_sets, json_schema_input_type=list[JointSet]),
]


def _count_or_share(value: Any) -> int | str:
    """Keep a count as a whole number, and write a share as a percentage."""
    text = str(value).strip()
    with suppress(ValueError):
        number = float(text.removesuffix("%"))
        if text.endswith("%") and 0 <= number <= 100:
            return f"{number:g}%"
        if not text.endswith("%") and 0 <= number < 1e9 and (number < 1 or number.is_integer()):
            return int(number) if number.is_integer() else f"{100 * number:g}%"
    raise fault('expected a count such as 5, or a share such as "20%".')


MaxInvalid = Annotated[
    OneOrMore[
        Annotated[int | str, BeforeValidator(_count_or_share, json_schema_input_type=float | str)]
    ],
    Field(min_length=1, max_length=100),
]
MaxViolation = Annotated[
    OneOrMore[Annotated[Number, Field(ge=0)]], Field(min_length=1, max_length=20)
]


class Inference(Section):
    """Intervals and standard errors."""

    levels: OneOrMore[Level] = Field(default=[0.95], min_length=1, max_length=20)
    """Confidence levels, between 0 and 1."""
    zeta: OneOrMore[Annotated[Number, Field(ge=0)]] = Field(
        default=[0.08], min_length=1, max_length=100
    )
    """The slack ζ of PPEL's projection. A list adds a sensitivity table."""
    targets: OneOrMore[Name] | None = None
    """What gets a PPEL interval: parameters, or "xi[moment]". Default: the unpenalized ones."""
    el_ratio: bool = False
    """Also give each target's EL-ratio confidence set."""
    joint: JointSets = Field(default_factory=list)
    """Sets of targets, each to get a joint covariance, tests and regions."""
    hypothesis: dict[Name, Number] = Field(default_factory=dict)
    """The values that the joint tests and the breakdown count test. The default is zero."""
    covariance: Literal["robust", "classical", "hac"] = "robust"
    """The kind of variance. `classical` changes 2SLS only. `hac` follows data.time."""
    lags: int | None = Field(default=None, ge=0)
    """The lags of Bartlett's kernel, for `hac`. The default grows with the number of periods."""
    cluster: Annotated[_Clusters | None, BeforeValidator(_at_most_two)] = None
    """The column that names each row's cluster, or two for two-way clusters."""
    weights: Name | None = None
    """The column of sampling weights."""
    small_sample: bool = True
    """Correct variances for leverage, and use t intervals. With false, the plain sandwich."""
    projection: Literal["efficient", "paper"] | None = None
    """PPEL's projection. The default is efficient, or paper under `standardize: false`."""
    max_invalid: MaxInvalid | None = None
    """For the tolerant set: how many uncertain instruments may be invalid, as counts or shares."""
    max_violation: MaxViolation = Field(default=[0.0])
    """How far each other one may move the outcome, for one standard deviation of itself."""
    min_strength: Literal["auto"] | Annotated[Number, Field(ge=0)] | None = None
    """For published estimates: the F below which a variant is left out of the tolerant set."""

    @property
    def clusters(self) -> list[str]:
        return list(dict.fromkeys(as_list(self.cluster))) if self.cluster else []

    def lags_for(self, n_periods: int) -> int:
        """Adapt the width of Lazarus, Lewis, Stock and Watson (2018), as far as memory allows.

        Normal intervals cannot allow for so wide a kernel, and get the short rule of thumb.
        """
        if self.covariance != "hac" or self.lags is not None:
            return self.lags or 0
        short = int(4 * (n_periods / 100) ** (2 / 9))
        long = int(min(1.3 * n_periods**0.5, n_periods / 4, 2e7 / n_periods))
        return max(short, long * self.small_sample)

    @model_validator(mode="after")
    def _supported_combination(self) -> Self:
        if self.cluster and self.covariance != "robust":
            raise fault(
                f"clusters cannot be combined with '{self.covariance}'. Remove one of them.",
                "covariance",
            )
        if self.weights and self.covariance == "classical":
            raise fault(
                "sampling weights need a robust or HAC variance. Remove 'classical'.", "covariance"
            )
        if self.lags is not None and self.covariance != "hac":
            raise fault(
                "lags are for HAC variances. Set covariance to hac, or remove them.", "lags"
            )
        if self.el_ratio and self.covariance == "hac":
            raise fault(
                "EL-ratio sets do not allow for serial correlation. Remove this, or 'hac'.",
                "el_ratio",
            )
        if self.el_ratio and self.clusters[1:]:
            raise fault("EL-ratio sets do not allow for two-way clusters. Remove this.", "el_ratio")
        return self


class Stability(Section):
    """The subsamples of `pel stability`."""

    draws: int = Field(default=200, ge=2, le=limits.DRAWS)
    """Subsamples of each size."""
    sizes: OneOrMore[Positive] = Field(default=[0.8], min_length=1, max_length=20)
    """Each a share of the sample (below 1), or a number of observations."""
    seed: int = Field(default=0, ge=0)


class Output(Section):
    """Where results go."""

    directory: PathText | None = None
    """The folder for result files, relative to the spec. Without one, none are written."""


def _data_mapping(value: Any) -> Any:
    return value if isinstance(value, Mapping | Data) else {"path": value}


class DataOnly(Section):
    """As much of a spec as `pel init` takes."""

    data: Data


class Spec(Section):
    """A pel spec."""

    version: Version = 1
    """The format of this file."""
    data: Annotated[Data, BeforeValidator(_data_mapping, json_schema_input_type=Data | str)] = (
        Field(default_factory=Data)
    )
    model: ModelSection
    instruments: Instruments = Field(default_factory=Instruments)
    moments: Moments = Field(default_factory=Moments)
    penalty: PenaltyShapes = Field(default_factory=PenaltyShapes)
    tuning: Tuning = Field(default_factory=Tuning)
    inference: Inference = Field(default_factory=Inference)
    stability: Stability = Field(default_factory=Stability)
    output: Output = Field(default_factory=Output)

    @property
    def moment_section(self) -> str:
        """Return the section that gives this model's moments their roles."""
        names_its_own = isinstance(
            self.model, DynamicPanelSection | PanelDecaySection | RegisteredSection | SystemSection
        )
        return "moments" if names_its_own else "instruments"

    @property
    def kind(self) -> str:
        """Return the built-in kind of model, or nothing for a user's own."""
        return "" if isinstance(self.model, RegisteredSection) else self.model.kind

    @property
    def trusts_nothing(self) -> bool:
        """Say whether a bound on the number of invalid instruments stands in for a trusted one."""
        listed, linear = self.instruments, self.model.kind == "linear_iv"
        return (
            linear
            and bool(listed.uncertain)
            and not listed.valid
            and self.inference.max_invalid is not None
        )

    @property
    def rule(self) -> Rule:
        if self.tuning.rule == 1:
            return FIRST_RULE
        # This pair of keys is promised to bring back release 1.0's scales by itself.
        as_first_released = self.projection == "paper" and not self.inference.small_sample
        return Rule(corrects_scales=not as_first_released)

    @property
    def projection(self) -> str:
        return self.inference.projection or ("efficient" if self.tuning.standardize else "paper")

    @property
    def other_uses(self) -> dict[str, str]:
        """Say what each column that describes the sample is for."""
        uses = {
            self.data.unit: "the unit",
            self.data.time: "the time",
            self.inference.weights: "the weight",
        }
        return {name: use for name, use in uses.items() if name} | dict.fromkeys(
            self.inference.clusters, "the cluster"
        )

    @property
    def named_columns(self) -> list[str]:
        """Return names that the data's header probably holds."""
        if isinstance(self.model, SummarySection):
            return [self.model.outcome.estimate, self.model.outcome.std_error]
        model = self.model.model_dump()
        listed = [
            model.get("outcome"),
            self.data.unit,
            self.data.time,
            *self.instruments.valid,
            *self.instruments.uncertain[:50],
        ]
        listed += [
            name
            for key in ("endogenous", "predetermined", "controls", "absorb", "periods")
            for name in model.get(key, [])
        ]
        return [name for name in listed if isinstance(name, str)]

    @model_validator(mode="after")
    def _sections_fit_the_model(self) -> Self:
        other = "instruments" if self.moment_section == "moments" else "moments"
        if any(getattr(self, other).model_dump(exclude_defaults=True).values()):
            raise fault(f"a {self.model.kind} model takes '{self.moment_section}' instead.", other)
        if isinstance(self.model, SummarySection):
            self._refuse_what_needs_rows()
        elif self.inference.min_strength not in (None, "auto", 0):
            raise fault(
                "this is for published estimates only: with rows, the set uses every uncertain "
                "moment. Remove it.",
                "inference",
                "min_strength",
            )
        if self.instruments.violation == "direct" and self.model.kind != "linear_iv":
            raise fault(
                "direct effects are for linear_iv only. Remove this key.",
                "instruments",
                "violation",
            )
        if isinstance(self.model, DynamicPanelSection):
            if not self.data.unit:
                raise fault(
                    "a dynamic panel needs data.unit and data.time, the columns that place each "
                    "row. Add them.",
                    "data",
                )
            if self.inference.covariance == "hac" or self.inference.clusters[1:]:
                raise fault(
                    "a dynamic panel is clustered by unit, or by one coarser column. Remove 'hac' "
                    "or the second cluster.",
                    "inference",
                )
        if self.inference.covariance == "classical" and self.model.kind != "linear_iv":
            raise fault(
                "'classical' is for 2SLS, and so for linear_iv only.", "inference", "covariance"
            )
        return self

    def _refuse_what_needs_rows(self) -> None:
        allowed = {
            "levels",
            "hypothesis",
            "targets",
            "max_invalid",
            "max_violation",
            "min_strength",
            "valid",
            "uncertain",
        }
        for section in ("instruments", "penalty", "tuning", "inference"):
            for key in getattr(self, section).model_dump(exclude_defaults=True).keys() - allowed:
                raise fault(f"this {NEEDS_ROWS}. Remove it.", section, key)
