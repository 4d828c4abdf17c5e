"""What people type and YAML takes otherwise. Each slip is read as meant, or gets a doubt.

A spec with one of these ran in earlier releases, so none may become an error.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from pelcli.errors import Key

_EXPRESSION_KEY = re.compile(
    r"(^|\.)(data\.(where|derive\..+)|model\.(residual|define\..+|equations(\.\d+\.(residual|when))?))$"
)
_STANDARD_TAG = re.compile(
    r"tag:yaml.org,2002:(str|int|float|bool|null|seq|map|merge|timestamp|binary|set|omap|pairs)"
)
_CODE = r"(?:[-+]?\d+(?:\.\d+)?|\.[a-z]?)"
_CODES = re.compile(rf"(?:c?\()?({_CODE}(?:[,;\s]+{_CODE})+),?\)?")
_ONE_NUMBER = re.compile(r"[-+]?(\d+,\d+|\d{1,3}([ ,]\d{3})+([.,]\d+)?)")
_BETWEEN = r"( *(to|thru|or|and|\.\.|[:/|]) *|- *| +- +)"
_RANGE = re.compile(rf"[<>]=? *{_CODE}|(?:c?\()?{_CODE}{_BETWEEN}{_CODE}\)?")


def holds_expression(key: Key) -> bool:
    return bool(_EXPRESSION_KEY.search(".".join(map(str, key))))


def as_typed(tag: str) -> str:
    return tag.replace("tag:yaml.org,2002:", "!!")


def tag_doubt(tag: str | None, value: str) -> str:
    if tag is None or _STANDARD_TAG.fullmatch(tag):
        return ""
    typed = as_typed(tag)
    return (
        f"YAML takes the leading {typed} for a tag, and drops it. If it belongs to the value, put "
        f'quotes around the whole: "{typed} {value}".'
    )


def scalar_doubts(value: str, style: str | None, before: str, typed: str, after: str) -> list[str]:
    """Compare a scalar with how it is `typed`, and with the rest of its line."""
    doubts = []
    if style == '"' and (escape := re.search(r"(?<!\\)\\[abtnvfre0NLP_](?=\w)", typed)):
        doubts.append(
            f"in double quotes, YAML reads {escape[0]} as a control character. To keep the "
            f"backslash, use single quotes: '{typed[1:-1]}'."
        )
    if not style and value and (cut := re.match(r" +#\d+\s*$", after)):
        doubts.append(
            f"YAML takes {cut[0].strip()} for a comment. If it belongs to the value, put quotes "
            f'around the whole: "{value}{cut[0].rstrip()}".'
        )
    if not style and re.fullmatch(r"0\d+", value) and (first := re.search(r"-?\d+,$", before)):
        doubts.append(
            f"the comma makes {first[0]}{value} two values. Write a number with a decimal point "
            "and no thousands mark, or put a space after the comma."
        )
    return doubts


def split_marks(document: dict[str, Any]) -> tuple[dict[str, Any], list[tuple[Key, str]]]:
    """Split codes for missing values that were typed as one, which would match nothing."""
    data = document.get("data")
    if not isinstance(data, Mapping):
        return document, []
    doubts: list[tuple[Key, str]] = []

    def split(given: Any, key: Key) -> Any:
        if isinstance(given, Mapping):
            return {name: split(marks, (*key, str(name))) for name, marks in given.items()}
        if not isinstance(given, str | list | tuple):
            return given
        is_alone = isinstance(given, str)
        readings = [_read_mark(mark, is_alone) for mark in ([given] if is_alone else given)]
        doubts.extend((key, doubt) for _, doubt in readings if doubt)
        return [mark for marks, _ in readings for mark in marks]

    present = (name for name in ("missing", "not_missing") if name in data)
    changed = {name: split(data[name], ("data", name)) for name in present}
    return document | {"data": {**data, **changed}}, doubts


def _read_mark(mark: Any, is_alone: bool) -> tuple[list[Any], str]:
    """Return the marks that one entry stands for, and any doubt."""
    if not isinstance(mark, str):
        return [mark], ""
    if _RANGE.fullmatch(mark):
        return [mark], f"'{mark}' is one mark, and no range. List each code, as in [-99, -98]."
    codes = _CODES.fullmatch(mark)
    if codes and not _ONE_NUMBER.fullmatch(mark):
        marks = re.split(r"[,;\s]+", codes[1])
        return marks, f"'{mark}' was read as several codes. To be sure, write [{', '.join(marks)}]."
    if is_alone and (codes or re.search(r"[,;].", mark)):
        several = ", ".join(re.split(r"[,;\s]+" if codes else r"[,;]\s*", mark))
        return [mark], f"'{mark}' was read as one mark. Write [{several}], or [\"{mark}\"]."
    return [mark], ""


def dropped_keys(old: Any, new: Any, key: Key) -> Iterator[Key]:
    """Yield the keys of `old` that `new` does not mention. One that is left empty is mentioned."""
    if not isinstance(old, Mapping) or new is None:
        return
    for name, value in old.items():
        if isinstance(new, Mapping) and name in new:
            yield from dropped_keys(value, new[name], (*key, name))
        elif value is not None:
            yield (*key, name)
