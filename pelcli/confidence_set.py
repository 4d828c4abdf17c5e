"""A confidence set for one number, which may be empty, unbounded or in pieces."""

import math
from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Record


def shape_words(bounded: bool, connected: bool) -> str:
    if bounded:
        return "bounded" if connected else "in pieces"
    return "unbounded" if connected else "unbounded and in pieces"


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

    def scaled(self, factor: float, origin: float = 0.0) -> "ConfidenceSet":
        return ConfidenceSet(
            [(origin + low * factor, origin + high * factor) for low, high in self.pieces]
        )

    @property
    def width(self) -> float:
        """Return the distance between its outermost ends."""
        return self.pieces[-1][1] - self.pieces[0][0] if self.pieces else 0.0

    @property
    def hull(self) -> tuple[float, float]:
        return (self.pieces[0][0], self.pieces[-1][1]) if self.pieces else (math.nan, math.nan)

    def side_of(self, value: float) -> int:
        """Return 1 if it lies wholly above a value, -1 if wholly below, and otherwise 0."""
        low, high = self.hull
        return int(low > value) - int(high < value)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.pieces)

    def __or__(self, other: "ConfidenceSet") -> "ConfidenceSet":
        joined: list[tuple[float, float]] = []
        for low, high in sorted(self.pieces + other.pieces):
            if joined and low <= joined[-1][1]:
                low, earlier_high = joined.pop()
                high = max(earlier_high, high)
            joined.append((low, high))
        return ConfidenceSet(joined)

    def record(self) -> Record:
        return {"shape": self.shape, "pieces": self.pieces}


WHOLE_LINE = ConfidenceSet([(-np.inf, np.inf)])
