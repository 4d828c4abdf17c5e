"""The spec of a paper's table."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from pelcli import limits
from pelcli.spec.base import Name, PathText, Section, Version, as_list, fault


class TableColumn(Section):
    """One method or one stage, of one fit."""

    label: Name
    """Its heading."""
    method: Name | None = None
    """A method of estimates.csv, or `tolerant`. The default is ppel."""
    stage: Name | None = None
    """An endogenous regressor, for its first stage; or the outcome, for the reduced form."""
    spec: PathText | None = None
    """A spec of its own, in place of the table's."""
    changes: dict[Name, Any] = Field(default_factory=dict, alias="set")
    """Keys to change for this column, as with --set: {data.where: "south == 0"}."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.method and self.stage:
            raise fault("a column shows a method or a stage. Remove one of them.", "stage")
        return self


def _named_rows(value: Any) -> Any:
    """Let a row keep its own name."""
    if not isinstance(value, Mapping):
        value = dict.fromkeys(map(str, as_list(value)))
    return {name: name if label is None else label for name, label in value.items()}


class TableSpec(Section):
    """A table for `pel table`."""

    version: Version = 1
    spec: PathText
    """The spec that the columns fit, relative to this file."""
    columns: list[TableColumn] = Field(min_length=1, max_length=limits.TABLE_COLUMNS)
    rows: Annotated[dict[Name, Name], BeforeValidator(_named_rows)] | None = None
    """Which coefficients, in what order and under what names. The default is all."""
    stars: bool = False
    """Mark p-values below 0.1, 0.05 and 0.01."""
    intervals: bool = False
    """Give each estimate its interval, under its standard error."""
