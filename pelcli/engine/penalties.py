"""The L1, SCAD and MCP penalties, as functions of a size t ≥ 0 and a level."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pelcli.arrays import Floats


class Shape(Protocol):
    """A penalty P(t; level) with its first two derivatives in t."""

    def value(self, size: Floats, level: float) -> Floats: ...
    def slope(self, size: Floats, level: float) -> Floats: ...
    def curvature(self, size: Floats, level: float) -> Floats: ...


class L1:
    """The lasso penalty."""

    def value(self, size: Floats, level: float) -> Floats:
        return level * size

    def slope(self, size: Floats, level: float) -> Floats:
        return np.full_like(size, level)

    def curvature(self, size: Floats, level: float) -> Floats:
        return np.zeros_like(size)


@dataclass(frozen=True)
class Tapered:
    """A slope of `level` up to `bend` levels, falling in a line to zero at `flat` levels."""

    bend: float
    flat: float

    def value(self, size: Floats, level: float) -> Floats:
        capped = np.minimum(size, self.flat * level)
        past_bend = np.maximum(capped - self.bend * level, 0.0)
        return level * capped - past_bend**2 / (2 * (self.flat - self.bend))

    def slope(self, size: Floats, level: float) -> Floats:
        falling = (self.flat * level - size) / (self.flat - self.bend)
        return np.minimum(np.maximum(falling, 0.0), level)

    def curvature(self, size: Floats, level: float) -> Floats:
        tapering = (size > self.bend * level) & (size < self.flat * level)
        return tapering / (self.bend - self.flat)


SHAPES: dict[str, Shape] = {
    "l1": L1(),
    "scad": Tapered(bend=1.0, flat=3.7),
    "mcp": Tapered(bend=0.0, flat=3.0),
}


@dataclass(frozen=True)
class Penalty:
    """Σ_j P(|x_j| unit_j; level). A unit of zero leaves that coordinate unpenalized.

    So does a `weight` of zero, but that one still counts as a coordinate that can be penalized.
    """

    shape: Shape
    level: float
    unit: Floats
    weight: Floats | float = 1.0

    def value(self, x: Floats) -> float:
        return float((self.weight * self.shape.value(np.abs(x) * self.unit, self.level)).sum())

    def slope(self, x: Floats) -> Floats:
        """Return the derivative in |x_j|."""
        return self.weight * self.unit * self.shape.slope(np.abs(x) * self.unit, self.level)

    def curvature(self, x: Floats) -> Floats:
        return self.weight * self.unit**2 * self.shape.curvature(np.abs(x) * self.unit, self.level)


def unmet_force(force: Floats, x: Floats, slope: Floats) -> Floats:
    """Return what is left of `force` after the subgradient of slope·|x| has opposed it."""
    opposed = np.copysign(slope, x)
    np.putmask(opposed, x == 0, np.minimum(np.maximum(force, -slope), slope))
    return force - opposed


def within_bounds(force: Floats, x: Floats, lower: Floats, upper: Floats) -> Floats:
    """Zero the part of `force` that only presses x against a bound."""
    return np.where(np.where(force > 0, x >= upper, x <= lower), 0.0, force)
