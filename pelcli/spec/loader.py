"""From a path, standard input or a mapping to a validated spec."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, Generic, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from pelcli import limits
from pelcli.errors import Key, SpecError, did_you_mean
from pelcli.spec.base import Section
from pelcli.spec.document import Origin, decode_spec, parse_yaml

S = TypeVar("S", bound=Section)
SpecSource = str | os.PathLike[str] | Mapping[str, Any]
# As typed after --set, or a dotted key with its value.
Override = str | tuple[str, Any]


@dataclass(frozen=True)
class Loaded(Generic[S]):
    """A validated spec and its origin."""

    spec: S
    origin: Origin

    def resolve(self, path: str | None, key: Key) -> str | None:
        """Turn the path at `key` into one from the working directory.

        A path given with --set was typed in the working directory, and stays as it is.
        """
        if path is None or path == "-" or self.origin.is_overridden(key):
            return path
        folder = self.origin.path.parent if self.origin.path else Path()
        if "\\" in path and not (folder / path).exists():
            path = PureWindowsPath(path).as_posix()
        return str(folder / os.path.expanduser(path))  # noqa: PTH111  # Path's version can raise.


def load_spec(source: SpecSource, schema: type[S], overrides: Sequence[Override] = ()) -> Loaded[S]:
    """Read a spec, apply `key.path=value` overrides, and validate it."""
    if isinstance(source, Mapping):
        origin, document = Origin("spec"), dict(source)
    else:
        origin, document = _read(source)
    if "design" in document and "model" in schema.model_fields:
        raise SpecError(f"{origin.name} describes a simulation. Run it with 'pel simulate'.")
    if "columns" in document and "model" in schema.model_fields:
        raise SpecError(f"{origin.name} describes a table. Run it with 'pel table'.")
    if "model" in document and "columns" in schema.model_fields:
        raise SpecError(f"{origin.name} describes a model. Name it under 'spec' in a table's file.")
    for override in overrides:
        document = _override(document, override, origin)
    try:
        return Loaded(schema.model_validate(document), origin)
    except ValidationError as error:
        messages = dict.fromkeys(_describe(each, origin) for each in error.errors()[:5])
        raise SpecError("\n".join(messages)) from None


def _read(source: str | os.PathLike[str]) -> tuple[Origin, dict[str, Any]]:
    if source == "-":
        origin, content = Origin("standard input"), sys.stdin.buffer.read(limits.SPEC_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        origin = Origin(os.fspath(source), Path(source))
        try:
            with Path(source).open("rb") as file:
                content = file.read(limits.SPEC_BYTES + 1)
        except OSError as error:
            raise SpecError(
                f"Cannot read the spec {origin.name}: {error.strerror}. Check the path, or "
                "write a first spec with 'pel init DATA'."
            ) from None
    else:
        raise SpecError(f"A spec is a path or a mapping, not a {type(source).__name__}.")
    document = parse_yaml(decode_spec(content, origin.name), origin)
    if not isinstance(document, dict):
        raise SpecError(
            f"{origin.name} is not a spec: it should hold YAML keys such as 'model:'. "
            "'pel init DATA' prints a spec to start from."
        )
    return origin, document


def _override(document: dict[str, Any], override: Override, origin: Origin) -> dict[str, Any]:
    if isinstance(override, str):
        dotted, equals, text = override.partition("=")
        if not equals:
            raise SpecError(f"--set {override}: expected key.path=value, as in tuning.pi=0.05.")
        override = (dotted, parse_yaml(text, Origin(f"--set {dotted}")))
    dotted, value = override
    key = tuple(dotted.strip().split("."))
    if not all(key) or len(key) > limits.SPEC_DEPTH:
        raise SpecError(f"--set {dotted}: expected key.path=value, as in tuning.pi=0.05.")
    origin.overridden.append(key)
    return _with_value(document, key, value, depth=0)


def _with_value(
    mapping: dict[str, Any], key: tuple[str, ...], value: Any, depth: int
) -> dict[str, Any]:
    head = key[depth]
    if depth + 1 < len(key):
        below = mapping.get(head)
        if not isinstance(below, dict):
            below = _spelled_out(below, key[: depth + 1])
        value = _with_value(below, key, value, depth + 1)
    return mapping | {head: value}


def _spelled_out(short: Any, key: tuple[str, ...]) -> dict[str, Any]:
    """Turn a short form, such as `data: file.csv`, into the mapping that it stands for."""
    if key[-2:-1] == ("parameters",):
        return {"start": short}
    if isinstance(short, list):
        raise SpecError(f"--set cannot reach inside the list {'.'.join(key)}. Set the whole list.")
    name = {"data": "path", "design": "kind"}.get(".".join(key))
    return {name: short} if name and short is not None else {}


def _describe(error: ErrorDetails, origin: Origin) -> str:
    context, given = error.get("ctx", {}), error["input"]
    # Parts in angle brackets name the branch of a union, and are not keys.
    key = tuple(part for part in error["loc"] if not str(part).startswith("<"))
    key += context.get("key", ())
    match error["type"]:
        case "pel":
            message = error["msg"]
        case "missing":
            message = f"the key '{key[-1]}' is required. Add it."
        case "model_type" | "dict_type" | "model_attributes_type":
            message = f"expected indented 'key: value' lines, but found {_shown(given)}."
        case "literal_error":
            choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            message = f"expected {context['expected']}, but found {_shown(given)}."
            if nearest := did_you_mean(str(given), choices):
                message += f" {nearest}"
        case _ if key == ("version",):
            message = f"this release reads version 1, not {_shown(given)}. Upgrade pel."
        case _:
            expected = error["msg"].split(", unable")[0].replace("Input should", "this should")
            message = f"{expected[0].lower()}{expected[1:]}, but found {_shown(given)}."
    return f"{origin.describe(key)}: {message}"


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
