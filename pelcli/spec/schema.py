"""The spec of an estimation. The docstrings of the keys feed `pel schema`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from pelcli import limits
from pelcli.spec.base import (
    Level,
    Number,
    OneOrMore,
    PathText,
    Positive,
    Section,
    Version,
    fault,
)
from pelcli.spec.models import Instruments, ModelSection


class Data(Section):
    """The data file and how to read it."""

    path: PathText | None = None
    """The file, relative to the spec. `-` is standard input."""


class Penalty(Section):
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


class Inference(Section):
    """Intervals and standard errors."""

    levels: OneOrMore[Level] = Field(default=[0.95], min_length=1, max_length=20)
    """Confidence levels, between 0 and 1."""
    zeta: OneOrMore[Annotated[Number, Field(ge=0)]] = Field(
        default=[0.08], min_length=1, max_length=100
    )
    """The slack ζ of PPEL's projection. A list adds a sensitivity table."""
    covariance: Literal["robust", "classical"] = "robust"
    """The kind of variance. `classical` changes 2SLS only."""


class Output(Section):
    """Where results go."""

    directory: PathText | None = None
    """The folder for result files, relative to the spec. Without one, none are written."""


def _data_mapping(value: Any) -> Any:
    return value if isinstance(value, Mapping | Data) else {"path": value}


class Spec(Section):
    """A pel spec."""

    version: Version = 1
    """The format of this file."""
    data: Annotated[Data, BeforeValidator(_data_mapping, json_schema_input_type=Data | str)] = (
        Field(default_factory=Data)
    )
    model: ModelSection
    instruments: Instruments = Field(default_factory=Instruments)
    penalty: Penalty = Field(default_factory=Penalty)
    tuning: Tuning = Field(default_factory=Tuning)
    inference: Inference = Field(default_factory=Inference)
    output: Output = Field(default_factory=Output)
