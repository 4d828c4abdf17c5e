"""A warning that knows what it is about."""

from dataclasses import dataclass, replace
from enum import StrEnum


class Kind(StrEnum):
    """The gravest comes first."""

    DOUBT = "doubt"
    WITHHELD = "withheld"
    ADJUSTED = "adjusted"


@dataclass(frozen=True)
class Note:
    """`text` is for the user, with advice. It concerns some `methods` or, with none, all.

    `brief` is a doubt in a few words, for the reader of a paper's table. A doubt about what was
    typed or read has none: the user settles that before publishing.
    """

    text: str
    kind: Kind
    methods: tuple[str, ...] = ()
    brief: str = ""

    def about(self, *methods: str) -> "Note":
        return replace(self, methods=methods)

    def concerns(self, method: str) -> bool:
        return not self.methods or method in self.methods


def doubt(text: str, brief: str = "", methods: tuple[str, ...] = ()) -> Note:
    return Note(text, Kind.DOUBT, methods, brief)


def withheld(text: str) -> Note:
    return Note(text, Kind.WITHHELD)


def adjusted(text: str) -> Note:
    return Note(text, Kind.ADJUSTED)
