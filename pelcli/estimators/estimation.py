"""A model at its chosen PEL fit: the starting point of all inference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.engine.problem import Point
from pelcli.engine.scaling import Scale
from pelcli.estimators.variance import Variance
from pelcli.models.protocol import MomentModel, MomentValues


@dataclass(frozen=True)
class Estimation:
    """`standardized` says whether PPEL projects in standard units or in the user's.

    `residual_share` is (n - p)/n for a linear model. Fitting p coefficients shrinks the
    residual's covariance with an invalid instrument by that factor, as it does its variance.
    """

    model: MomentModel
    point: Point
    scale: Scale
    variance: Variance
    standardized: bool
    residual_share: float = 1.0

    @cached_property
    def values(self) -> MomentValues:
        return self.model.at(self.point.theta)

    @cached_property
    def jacobian(self) -> Floats:
        """Return the mean Jacobian of all moments in all parameters."""
        model = self.model
        return self.values.jacobian(
            model.equal_weights, np.arange(model.n_moments), np.arange(model.n_parameters)
        )

    @cached_property
    def estimated(self) -> Indices:
        """Return the parameters that the penalty has not set to zero."""
        return np.flatnonzero(self.model.parameters.estimated_at(self.point.theta))

    @cached_property
    def trusted(self) -> Indices:
        """Return the valid moments, and the own moment of each penalized parameter kept."""
        own = self.scale.own_moment[self.estimated]
        return np.union1d(self.model.valid, own[own >= 0])

    @property
    def selection_inflation(self) -> float:
        """Return the factor by which PPEL's variance allows for parameters chosen for their fit."""
        n_obs, chosen = (
            self.model.n_obs,
            self.model.parameters.penalized.any() * len(self.estimated),
        )
        return n_obs / max(n_obs - int(chosen), 1)
