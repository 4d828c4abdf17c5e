"""The length of one period, as a spec writes it: `quarter`, `5 years`, `2` or `wave`."""

import re
from dataclasses import dataclass

# Each distinct time is then one period, however far it lies from the last.
WAVE = "wave"
UNITS = (
    "year",
    "half-year",
    "quarter",
    "month",
    "week",
    "weekday",
    "day",
    "hour",
    "minute",
    "second",
)


@dataclass(frozen=True)
class Period:
    """With no `unit`, the count is a step in the column's own numbers."""

    count: int
    unit: str | None

    @classmethod
    def parse(cls, text: str) -> "Period":
        """Raise ValueError unless the text is a period."""
        text = text.strip().lower()
        if text == WAVE:
            return cls(1, WAVE)
        found = re.fullmatch(rf"([1-9]\d{{0,8}})? *(?:({'|'.join(UNITS)}|microsecond)s?)?", text)
        if not (found and text):
            raise ValueError(text)
        return cls(int(found[1] or 1), found[2])

    def __str__(self) -> str:
        if self.unit in (None, WAVE):
            return self.unit or str(self.count)
        return f"{self.count} {self.unit}{'s' * (self.count > 1)}"
