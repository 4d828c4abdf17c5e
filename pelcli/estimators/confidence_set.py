"""A confidence set on the line, which need not be an interval."""

import math
from dataclasses import dataclass
from typing import Any


def shape_words(bounded: bool, connected: bool) -> str:
    flaws = ["unbounded"] * (not bounded) + ["in pieces"] * (not connected)
    return " and ".join(flaws) or "bounded"


@dataclass(frozen=True)
class ConfidenceSet:
    """Disjoint closed intervals in rising order. Their ends may be infinite."""

    pieces: list[tuple[float, float]]

    @property
    def shape(self) -> str:
        if not self.pieces:
            return "empty"
        bounded = math.isfinite(self.pieces[0][0]) and math.isfinite(self.pieces[-1][1])
        return shape_words(bounded, connected=len(self.pieces) == 1)

    def scaled(self, factor: float) -> "ConfidenceSet":
        return ConfidenceSet([(low * factor, high * factor) for low, high in self.pieces])

    @property
    def hull(self) -> tuple[float, float]:
        return (self.pieces[0][0], self.pieces[-1][1]) if self.pieces else (math.nan, math.nan)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.pieces)

    def __or__(self, other: "ConfidenceSet") -> "ConfidenceSet":
        joined: list[tuple[float, float]] = []
        for low, high in sorted(self.pieces + other.pieces):
            if joined and low <= joined[-1][1]:
                low, high = joined[-1][0], max(joined.pop()[1], high)
            joined.append((low, high))
        return ConfidenceSet(joined)

    def record(self) -> dict[str, Any]:
        return {"shape": self.shape, "pieces": self.pieces}
