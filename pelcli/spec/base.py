"""Building blocks shared by the schemas of every kind of spec."""

import os
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from pelcli.errors import suggestion

T = TypeVar("T")


class Section(BaseModel):
    """A mapping in a spec. A key left empty takes its default; an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    def replacing(self, section: str, **values: Any) -> Self:
        """Return a copy with some keys of one section changed."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in value:
            if key not in known:
                raise fault(f"unknown key '{key}'. {suggestion(str(key), known)}", str(key))
        return {key: entry for key, entry in value.items() if entry is not None}


def fault(message: str, *key: str) -> PydanticCustomError:
    """Return a validation error in our own words, for `key` below the value being checked."""
    return PydanticCustomError("pel", "{message}", {"message": message, "key": key})


def as_list(value: Any) -> Any:
    """Let one value stand for a list of one."""
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if several else [value]


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise fault("expected a number, not true or false.")
    return value


OneOrMore = Annotated[list[T], BeforeValidator(as_list, json_schema_input_type=Any)]
Name = Annotated[str, Field(min_length=1)]
PathText = Annotated[
    str, Field(min_length=1, pattern=r"^[^\x00]*$"), BeforeValidator(_path_as_text)
]
Number = Annotated[float, BeforeValidator(_not_a_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
Level = Annotated[Number, Field(gt=0, lt=1)]
Version = Annotated[int, Field(ge=1, le=1)]
