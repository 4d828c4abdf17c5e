"""From a path, standard input or a mapping to a validated spec."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any, Generic, TypeVar

from pydantic import ValidationError

from pelcli import limits
from pelcli.errors import Key, SpecError, name_list
from pelcli.spec import slips
from pelcli.spec.base import Section
from pelcli.spec.document import Origin, decode_spec, parse_yaml
from pelcli.spec.faults import explained
from pelcli.streams import standard_input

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
        if path is None or path == "-" or self.origin.override_of(key):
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
    document, doubts = slips.split_marks(_overridden(document, overrides, origin))
    origin.doubts += [origin.about(key, doubt) for key, doubt in doubts]
    with origin.locating_errors():
        try:
            return Loaded(schema.model_validate(document), origin)
        except ValidationError as error:
            messages = (origin.about(*explained(each)) for each in error.errors()[:5])
            raise SpecError("\n".join(dict.fromkeys(messages))) from None


def _read(source: str | os.PathLike[str]) -> tuple[Origin, dict[str, Any]]:
    if source == "-":
        origin, content = Origin("standard input"), standard_input(SpecError, limits.SPEC_BYTES + 1)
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


def _overridden(
    document: dict[str, Any], overrides: Sequence[Override], origin: Origin
) -> dict[str, Any]:
    """Apply them in turn. Each replaces its key's whole value, so say what that drops."""
    replaced = []
    for override in overrides:
        key, value = _key_and_value(override, origin)
        replaced.append((key, _value_at(document, key)))
        document = _with_value(document, key, value, origin)
    for key, old in replaced:
        new = _value_at(document, key)
        if dropped := list(slips.dropped_keys(old, new, key)):
            example = next(iter(new), "KEY") if isinstance(new, Mapping) else "KEY"
            doubt = (
                f"this replaces the whole section, and so drops {name_list(map(_dotted, dropped))}"
                f". To change one key and keep the others, set {_dotted((*key, example))}."
            )
            origin.doubts.append(origin.about(key, doubt))
    return document


def _key_and_value(override: Override, origin: Origin) -> tuple[tuple[str, ...], Any]:
    is_typed = isinstance(override, str)
    dotted, *given = override.split("=", 1) if isinstance(override, str) else override
    key = tuple(dotted.strip().split("."))
    word = "--set" if is_typed else "set"
    if not (given and all(key)) or len(key) > limits.SPEC_DEPTH:
        raise SpecError(f"{word} {dotted}: expected key.path=value, as in tuning.pi=0.05.")
    origin.overridden[key] = word
    if not is_typed:
        return key, given[0]
    shared = replace(origin, name=f"{word} {dotted}", lines={})
    return key, parse_yaml(given[0], shared, key)


def _dotted(key: Key) -> str:
    return ".".join(map(str, key))


def _value_at(document: dict[str, Any], key: tuple[str, ...]) -> Any:
    value: Any = document
    for depth, name in enumerate(key, 1):
        value = _spelled_out(value.get(name), key[:depth]) if isinstance(value, Mapping) else None
    return value


def _with_value(
    mapping: dict[str, Any], key: tuple[str, ...], value: Any, origin: Origin, depth: int = 1
) -> dict[str, Any]:
    here = key[:depth]
    if here != key:
        below = _spelled_out(mapping.get(here[-1]), here)
        if isinstance(below, list):
            raise SpecError(
                f"--set cannot reach inside the list {_dotted(here)}. Set the whole list."
            )
        if not isinstance(below, dict | None):
            doubt = (
                f"this drops the spec's {_dotted(here)}, which is {below}. Set all that it holds."
            )
            origin.doubts.append(origin.about(key, doubt))
        below = below if isinstance(below, dict) else {}
        value = _with_value(below, key, value, origin, depth + 1)
    return mapping | {here[-1]: value}


def _spelled_out(value: Any, key: tuple[str, ...]) -> Any:
    """Turn a short form, such as `data: file.csv`, into the mapping that it stands for."""
    if isinstance(value, dict | None):
        return value
    if key[-2:-1] == ("parameters",):
        return {"start": value}
    name = {"data": "path", "design": "kind"}.get(_dotted(key))
    return {name: value} if name and not isinstance(value, list) else value
