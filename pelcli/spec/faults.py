"""The validator's findings, in the words of a spec."""

import re
from typing import Any

from pydantic_core import ErrorDetails

from pelcli.errors import Key, counted, did_you_mean

# What was expected, by the first word of the validator's name for the fault.
_EXPECTED = {
    "model": "indented 'key: value' lines",
    "dict": "indented 'key: value' lines",
    "list": "a list in brackets",
    "string": "one name or piece of text",
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
}
_BOUNDS = {"gt": "greater than", "ge": "of at least", "lt": "less than", "le": "of at most"}


def explained(error: ErrorDetails) -> tuple[Key, str]:
    """Return the key at fault, and what is wrong with it."""
    context = error.get("ctx", {})
    given = error["input"]
    # Parts in angle brackets name the branch of a union, and are not keys.
    key = tuple(part for part in error["loc"] if not re.fullmatch(r"<\w+>|\[key\]", str(part)))
    key += context.get("key", ())
    if error["type"] == "pel":
        return key, error["msg"]
    if error["type"] == "missing":
        return key, f"the key '{key[-1]}' is required. Add it."
    if key == ("version",):
        return key, f"this release reads version 1, not {_shown(given)}. Upgrade pel."
    message = f"expected {_expected(error['type'], context)}, but found {_shown(given)}."
    return key, f"{message} {_advice(error['type'], context, given)}".rstrip()


def _expected(fault: str, context: dict[str, Any]) -> str:
    for name, words in _BOUNDS.items():
        if name in context:
            return f"a number {words} {context[name]:,.12g}"
    match fault:
        case "literal_error":
            return str(context["expected"])
        case "too_short":
            return f"at least {counted(context['min_length'], 'value')}"
        case "too_long":
            return f"at most {counted(context['max_length'], 'value')}"
    return _EXPECTED.get(fault.split("_")[0], "another kind of value")


def _advice(fault: str, context: dict[str, Any], given: Any) -> str:
    if fault == "literal_error":
        return did_you_mean(str(given), re.findall(r"'([^']*)'", context["expected"]))
    if fault == "string_type" and isinstance(given, dict) and list(given.values()) == [None]:
        return f'Put quotes around a template: "{{{next(iter(given))}}}".'
    if fault.endswith("_parsing") and re.fullmatch(r"[-\d.]+([,;\s]+[-\d.]+)+", str(given)):
        return "Write a number as in 1500.5, and several in brackets, as in [0.9, 0.95]."
    return ""


def _shown(value: Any) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
