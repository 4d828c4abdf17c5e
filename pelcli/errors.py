"""The faults that pel reports, each with its exit status."""

from collections.abc import Iterable

from pelcli.notes import Note, withheld

Key = tuple[str | int, ...]


class PelError(Exception):
    """Base class of every fault that pel reports. `key` leads to the spec entry at fault."""

    exit_status = 2

    def __init__(self, message: str, key: Key = ()):
        super().__init__(message)
        self.key = key


class SpecError(PelError):
    """The spec or a command-line option is wrong."""


class DataError(PelError):
    """The data cannot be read, or cannot support the model."""


class ModelError(PelError):
    """A moment model misbehaved: it raised, or returned a wrong shape or non-finite values."""


class OutputError(PelError):
    """Results could not be written, or saved results could not be read."""


class FitError(PelError):
    """No trustworthy fit was found."""

    exit_status = 3


class WithheldError(Exception):
    """A statistic cannot be computed. It becomes a warning, and never reaches the caller.

    The message gives the reason, to follow 'withheld:'.
    """

    def note(self, statistic: str) -> Note:
        return withheld(f"{statistic} is withheld: {self}.")


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a question naming the choice nearest to `word`, or nothing if none is near."""
    from difflib import get_close_matches

    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence naming the choice nearest to `word`, or listing some choices."""
    distinct = {choice.casefold(): choice for choice in choices}.values()
    if not distinct:
        return ""
    return did_you_mean(word, distinct) or f"The choices are {name_list(distinct, most=12)}."


def name_list(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cut short after `most`."""
    listed = list(names)
    shown = ", ".join(listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return '1 row' or '2 rows'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
