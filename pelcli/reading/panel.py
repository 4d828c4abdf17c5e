"""Finding a row's neighbours in time: the same unit, some periods earlier or later."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Indices, Mask


@dataclass(frozen=True)
class PanelIndex:
    """Each of the file's rows has a unit and a period, or -1. `order` sorts those with both."""

    units: Indices
    periods: Indices
    order: Indices
    keys: Indices

    @classmethod
    def of(cls, units: Indices, periods: Indices) -> "PanelIndex":
        placed = np.flatnonzero((units >= 0) & (periods >= 0))
        keys = units[placed] * (periods.max(initial=0) + 1) + periods[placed]
        order = np.argsort(keys, kind="stable")
        return cls(units, periods, placed[order], keys[order])

    def repeats(self) -> Indices:
        """Return the pairs of rows, as (m, 2), that have the same unit and period."""
        first = np.flatnonzero(np.diff(self.keys) == 0)
        return self.order[np.c_[first, first + 1]]

    def falls_in_gap(self, rows: Indices, steps: int) -> Mask:
        """Mark the rows with none this many periods before, though their unit reaches there."""
        placed = np.minimum(self.units[rows], self.periods[rows]) >= 0
        if not placed.any():
            return placed
        owners = self.units[self.order]
        at = owners.searchsorted(self.units[rows], "left" if steps > 0 else "right") - (steps < 0)
        furthest = self.periods[self.order[at.clip(0, len(owners) - 1)]]
        reaches = np.sign(steps) * (self.periods[rows] - steps - furthest) >= 0
        return placed & reaches & (self.earlier(rows, steps) < 0)

    def earlier(self, rows: Indices, steps: int) -> Indices:
        """Return the row this many periods before each of these, or -1 if there is none."""
        span, periods = self.periods.max(initial=0) + 1, self.periods[rows] - steps
        if not len(self.keys):
            return np.full(len(rows), -1)
        wanted = self.units[rows] * span + periods
        at = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        placed = (
            (np.minimum(self.units[rows], self.periods[rows]) >= 0)
            & (periods >= 0)
            & (periods < span)
        )
        return np.where(placed & (self.keys[at] == wanted), self.order[at], -1)
