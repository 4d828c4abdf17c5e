"""YAML text to plain values, remembering the line of every key."""

import re
import unicodedata
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from pelcli import limits
from pelcli.errors import Key, PelError, SpecError
from pelcli.spec import slips

_Loader: type[yaml.SafeLoader] = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# How many characters on either side of a value are looked at for a slip.
_CONTEXT = 40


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
    """Where a spec came from: its name, its file if any, and the line of each key.

    `overridden` gives the word, such as --set, by which a key was changed. `doubts` are about what
    may have been misread, and `hints` are for a key that turns out to be at fault.
    """

    name: str
    path: Path | None = None
    lines: dict[Key, int] = field(default_factory=dict)
    overridden: dict[Key, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    hints: dict[Key, str] = field(default_factory=dict)

    def override_of(self, key: Key) -> str:
        found = (word for prefix, word in self.overridden.items() if key[: len(prefix)] == prefix)
        return next(found, "")

    def describe(self, key: Key) -> str:
        """Return, for instance, 'wages.yaml, line 7, model.controls'."""
        dotted = ".".join(part for part in key if isinstance(part, str))
        if word := self.override_of(key):
            return f"{word} {dotted}"
        known = (key[:length] for length in range(len(key), 0, -1) if key[:length] in self.lines)
        line = self.lines.get(next(known, ()))
        return ", ".join(part for part in (self.name, line and f"line {line}", dotted) if part)

    def about(self, key: Key, message: str) -> str:
        return f"{self.describe(key)}: {message} {self.hints.get(key, '')}".rstrip()

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Put the file and line in front of any error that knows its key.

        The doubts follow it, since one of them may be its cause.
        """
        try:
            yield
        except PelError as error:
            message = self.about(error.key, str(error)) if error.key else str(error)
            unsaid = [doubt for doubt in self.doubts if doubt not in message]
            error.args = ("\n".join([message, *unsaid]),)
            error.key = ()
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


def parse_yaml(text: str, origin: Origin, key: Key = ()) -> Any:
    """Return nested dicts, lists and strings, and record the lines and doubts in `origin`.

    The text is a whole spec, or the value of `key`.
    """
    try:
        tags = _typed_tags(text, origin)
        root = yaml.compose(text, _Loader)
    except yaml.YAMLError as error:
        raise SpecError(_syntax_message(error, text, origin)) from None
    return None if root is None else _Builder(origin, text, tags).build(root, key)


def _typed_tags(text: str, origin: Origin) -> dict[int, str]:
    """Return the scalars' tags by position, since the composer forgets some.

    This pass also refuses deep nesting, before the recursive composer meets it.
    """
    tags = {}
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > limits.SPEC_DEPTH:
            raise _too_deep(origin)
        if isinstance(event, yaml.ScalarEvent) and event.tag and event.start_mark:
            tags[event.start_mark.index] = event.tag
    return tags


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
    elif re.search(r'"[^"]*\\', line):
        advice = "A backslash is special in double quotes. Use single quotes, or forward slashes"
    elif re.search(r"(^|: )\s*[!'\"`]|\bin *\[", line):
        advice = 'Put double quotes around the whole of an expression, as in "!south"'
    problem = getattr(error, "problem", "")
    if "nesting depth" in problem:  # Newer YAML scanners have a limit of their own.
        return str(_too_deep(origin))
    return f"{origin.name}, line {mark.line + 1}: not valid YAML ({problem}). {advice}."


class _Builder:
    def __init__(self, origin: Origin, text: str, tags: dict[int, str]):
        self._origin = origin
        self._lines = [*re.split("\r\n|[\n\r\x85\u2028\u2029]", text), ""]
        self._tags = tags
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
            tag = slips.as_typed(node.tag)
            typed = f"{tag} {node.value if isinstance(node.value, str) else ''}".strip()
            advice = f'Put quotes around the whole value, as in "{typed}", or remove the YAML tag.'
            raise SpecError(self._origin.about(key, f"YAML takes '{tag}' for a tag. {advice}"))
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*key, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key)
        assert isinstance(node, yaml.ScalarNode)
        return self._scalar(node, key)

    def _scalar(self, node: yaml.ScalarNode, key: Key) -> str | None:
        tag = self._tags.get(node.start_mark.index)
        if tag == "!" and not node.style and slips.holds_expression(key):
            return Unquoted(f"! {node.value}")
        doubts = [slips.tag_doubt(tag, node.value)]
        start = node.start_mark
        end = node.end_mark
        if start.line == end.line:
            line = self._lines[start.line]
            before = line[max(start.column - _CONTEXT, 0) : start.column]
            typed = line[start.column : end.column]
            after = line[end.column : end.column + _CONTEXT]
            doubts += slips.scalar_doubts(node.value, node.style, before, typed, after)
        self._origin.doubts += [self._origin.about(key, doubt) for doubt in doubts if doubt]
        is_null = node.tag.endswith(":null") and not (key and isinstance(key[-1], int))
        return None if is_null else node.value if node.style else Unquoted(node.value)

    def _mind_commas(self, node: yaml.MappingNode, key: Key) -> None:
        """Within braces, a comma ends a value, and what follows it becomes a key with none."""
        for (name, value), (rest, empty) in pairwise(node.value):
            are_text = all(isinstance(each.value, str) for each in (name, value, rest))
            if not are_text or value.style or empty.value != "":
                continue
            whole = f'{name.value}: "{value.value}, {rest.value}"'
            advice = f"Within braces, a comma ends a value unless it is in quotes: {whole}."
            if value.value.count("(") > value.value.count(")") and ")" in rest.value:
                raise SpecError(self._origin.about((*key, name.value), advice))
            self._origin.hints[(*key, rest.value)] = advice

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
        if node.flow_style:
            self._mind_commas(node, key)
        return merged | own
