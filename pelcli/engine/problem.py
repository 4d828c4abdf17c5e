"""The PEL problem at one grid point, and a candidate solution of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.engine.penalties import SHAPES, Penalty
from pelcli.engine.scaling import Scale
from pelcli.models.protocol import MomentModel


class Point(NamedTuple):
    """Parameters θ, auxiliary parameters ξ (zero outside the uncertain moments) and λ."""

    theta: Floats
    auxiliary: Floats
    multipliers: Floats

    @classmethod
    def cold(cls, theta: Floats, n_moments: int) -> "Point":
        return cls(theta, np.zeros(n_moments), np.zeros(n_moments))


@dataclass(frozen=True)
class Penalties:
    """The shapes of P1 and P2, and whether they act on standard units or on the user's."""

    auxiliary: str = "scad"
    multiplier: str = "l1"
    standardize: bool = True


@dataclass(frozen=True)
class Problem:
    """A model with its standard units and its three penalties: on ξ, on θ and on λ."""

    model: MomentModel
    scale: Scale
    on_auxiliary: Penalty
    on_theta: Penalty
    on_multipliers: Penalty

    @cached_property
    def penalized(self) -> Mask:
        """Mark the entries of (θ, ξ, λ) that have a penalty."""
        units = (self.on_theta.unit, self.on_auxiliary.unit, self.on_multipliers.unit)
        return np.concatenate(units) != 0

    @cached_property
    def is_kinked(self) -> Mask:
        """Mark the entries of (λ, ξ, θ) whose penalty holds them at zero."""
        penalties = (self.on_multipliers, self.on_auxiliary, self.on_theta)
        return np.concatenate([each.level * each.unit for each in penalties]) > 0

    @cached_property
    def is_plain(self) -> bool:
        """Say whether this is EL with no penalty."""
        penalties = (self.on_auxiliary, self.on_theta, self.on_multipliers)
        return not (any(each.level for each in penalties) or len(self.model.uncertain))

    @classmethod
    def build(
        cls, model: MomentModel, scale: Scale, penalties: Penalties, pi: float, nu: float
    ) -> "Problem":
        if penalties.standardize:
            per_moment = 1 / (scale.moments * scale.leeway)
            per_parameter = 1 / scale.parameters
        else:
            per_moment = model.units.moments.factor
            per_parameter = model.units.parameters.factor
        first = SHAPES[penalties.auxiliary]
        second = SHAPES[penalties.multiplier]
        weight = 1.0 if model.released is None else 1.0 - model.released
        return cls(
            model,
            scale,
            on_auxiliary=Penalty(first, pi, per_moment * model.is_uncertain, weight),
            on_theta=Penalty(first, pi, per_parameter * model.parameters.penalized),
            on_multipliers=Penalty(second, nu, model.is_doubted / per_moment, weight),
        )
