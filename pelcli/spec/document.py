"""YAML text to plain values, remembering the line of every key."""

import re
import unicodedata
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from pelcli import limits
from pelcli.errors import Key, PelError, SpecError

_Loader: type[yaml.SafeLoader] = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class Unquoted(str):
    """A scalar written without quotes.

    Scalars stay text until the schema says what they are. YAML's own guesses would turn the
    columns `no` and `010` into False and 8, and leave the number 1e-3 a string.
    """

    def typed(self) -> Any:
        """Read the scalar as YAML 1.2 would, where no schema applies."""
        if self.lower() in ("true", "false"):
            return self.lower() == "true"
        if re.fullmatch(r"[-+]?\d{1,30}", self):
            return int(self)
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", self):
            return float(self)
        return str(self)


@dataclass
class Origin:
    """Where a spec came from: its name, its file if any, and the line of each key."""

    name: str
    path: Path | None = None
    lines: dict[Key, int] = field(default_factory=dict)
    overridden: list[Key] = field(default_factory=list)

    def is_overridden(self, key: Key) -> bool:
        return any(key[: len(prefix)] == prefix for prefix in self.overridden)

    def describe(self, key: Key) -> str:
        """Return, for instance, 'wages.yaml, line 7, model.controls'."""
        dotted = ".".join(part for part in key if isinstance(part, str))
        if self.is_overridden(key):
            return f"--set {dotted}"
        known = (key[:length] for length in range(len(key), 0, -1) if key[:length] in self.lines)
        line = self.lines.get(next(known, ()))
        return ", ".join(part for part in (self.name, line and f"line {line}", dotted) if part)

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Put the file and line in front of any error that knows its key."""
        try:
            yield
        except PelError as error:
            if error.key:
                error.args, error.key = (f"{self.describe(error.key)}: {error}",), ()
            raise


def decode_spec(content: bytes, name: str) -> str:
    """Decode a spec as editors save it: UTF-8 or UTF-16, else Western Windows text."""
    if len(content) > limits.SPEC_BYTES:
        raise SpecError(
            f"{name} is larger than {limits.SPEC_BYTES:,} bytes, the limit for a spec. Is it the "
            'data file? Patterns such as "w_*" shorten long lists of columns.'
        )
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        text = content.decode("utf-16", errors="replace")
    elif b"\0" in content[:2]:
        text = content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    else:
        text = utf8_or_western(content).removeprefix("\ufeff")
    # Text copied from a web page brings no-break spaces, and perhaps its code fence.
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    return re.sub(r"^```\w*", "", text, flags=re.MULTILINE)


def utf8_or_western(content: bytes) -> str:
    """Decode UTF-8, taking any byte that is not part of it as Western Windows text."""
    text = content.decode(errors="surrogateescape")
    return re.sub(
        "[\udc80-\udcff]",
        lambda match: bytes([ord(match[0]) & 0xFF]).decode("cp1252", "replace"),
        text,
    )


def parse_yaml(text: str, origin: Origin) -> Any:
    """Return nested dicts, lists and strings, and record the lines in `origin`."""
    try:
        _check_depth(text, origin)
        root = yaml.compose(text, _Loader)
    except yaml.YAMLError as error:
        raise SpecError(_syntax_message(error, text, origin)) from None
    return None if root is None else _Builder(origin).build(root, ())


def _check_depth(text: str, origin: Origin) -> None:
    """Refuse deep nesting before the recursive composer meets it."""
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > limits.SPEC_DEPTH:
            raise _too_deep(origin)


def _too_deep(origin: Origin) -> SpecError:
    return SpecError(
        f"{origin.name} is nested more than {limits.SPEC_DEPTH} levels deep, the limit for a "
        "spec. Look for an unclosed bracket, or an alias that contains itself."
    )


def _syntax_message(error: yaml.YAMLError, text: str, origin: Origin) -> str:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return f"{origin.name} is not a YAML text file. Is it the data file rather than the spec?"
    line = "".join(text.splitlines()[mark.line : mark.line + 1])
    advice = "Check the indentation, brackets and quotes"
    if "\t" in line:
        advice = "YAML is indented with spaces; replace the tab"
    elif re.search(r"[\s\[,]\*", line):
        advice = 'Put quotes around a pattern that starts with *, as in "*_lag"'
    elif "xi[" in line:
        advice = 'Put quotes around a name with brackets, as in "xi[w2]"'
    problem = getattr(error, "problem", "")
    if "nesting depth" in problem:  # Newer YAML scanners have a limit of their own.
        return str(_too_deep(origin))
    return f"{origin.name}, line {mark.line + 1}: not valid YAML ({problem}). {advice}."


class _Builder:
    def __init__(self, origin: Origin):
        self._origin = origin
        self._count = 0

    def build(self, node: yaml.Node, key: Key) -> Any:
        self._count += 1
        if self._count > limits.SPEC_VALUES:
            raise SpecError(
                f"{self._origin.name} holds more than {limits.SPEC_VALUES:,} values once its "
                "aliases are expanded, the limit for a spec. Use column patterns instead."
            )
        if len(key) > limits.SPEC_DEPTH:
            raise _too_deep(self._origin)
        self._origin.lines.setdefault(key, node.start_mark.line + 1)
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise SpecError(f"{self._origin.describe(key)}: remove the YAML tag '{node.tag}'.")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*key, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key)
        assert isinstance(node, yaml.ScalarNode)
        is_null = node.tag.endswith(":null") and not (key and isinstance(key[-1], int))
        return None if is_null else node.value if node.style else Unquoted(node.value)

    def _mapping(self, node: yaml.MappingNode, key: Key) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name_node, value_node in node.value:
            line = name_node.start_mark.line + 1
            if not isinstance(name_node, yaml.ScalarNode):
                raise SpecError(f"{self._origin.name}, line {line}: a key must be plain text.")
            name = name_node.value
            if name in own:
                raise SpecError(
                    f"{self._origin.name}, line {line}: the key '{name}' is already given on line "
                    f"{self._origin.lines[(*key, name)]}. Keep one of the two."
                )
            self._origin.lines[(*key, name)] = line
            value = self.build(value_node, (*key, name))
            blocks = value if isinstance(value, list) else [value]
            if name_node.tag.endswith(":merge") and all(isinstance(each, dict) for each in blocks):
                merged = dict(ChainMap(*blocks))
            else:
                own[name] = value
        return merged | own
