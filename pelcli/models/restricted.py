"""A model cut down to some of its moments and parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.linalg.matrix import Matrix
from pelcli.models.protocol import MomentModel, MomentValues, Parameters, Role
from pelcli.models.units import Units


@dataclass(eq=False)
class RestrictedModel(MomentModel):
    """`whole` on `moments`, with the parameters outside `free` held at `fixed_theta`."""

    whole: MomentModel
    moments: Indices
    free: Indices
    fixed_theta: Floats

    def whole_theta(self, theta: Floats) -> Floats:
        whole = self.fixed_theta.copy()
        whole[self.free] = theta
        return whole

    def at(self, theta: Floats) -> MomentValues:
        return _RestrictedValues(self, self.whole.at(self.whole_theta(theta)))


def restrict(
    model: MomentModel,
    moments: Indices,
    theta: Floats,
    free: Indices | None = None,
    roles: Indices | None = None,
) -> RestrictedModel:
    """Keep the given moments and the `free` parameters (default all), starting at `theta`.

    With `roles`, penalized parameters stay so. Without, every moment is valid and nothing is
    penalized: the plain EL problem.
    """
    free = np.arange(model.n_parameters) if free is None else free
    whole = model.parameters
    parameters = Parameters(
        names=[whole.names[index] for index in free],
        starts=theta[None, free],
        lower=whole.lower[free],
        upper=whole.upper[free],
        penalized=whole.penalized[free] & (roles is not None),
    )
    return RestrictedModel(
        name=model.name,
        n_obs=model.n_obs,
        moment_names=[model.moment_names[index] for index in moments],
        roles=np.full(len(moments), Role.VALID) if roles is None else roles,
        parameters=parameters,
        units=Units.identity(len(free), len(moments)),
        is_linear=model.is_linear,
        whole=model,
        moments=moments,
        free=free,
        fixed_theta=theta,
    )


class _RestrictedValues(MomentValues):
    def __init__(self, model: RestrictedModel, whole: MomentValues):
        self._moments = model.moments
        self._free = model.free
        self._n_whole = model.whole.n_moments
        self._whole = whole
        self.residual = whole.residual

    def _padded(self, coefficients: Floats) -> Floats:
        padded = np.zeros(self._n_whole)
        padded[self._moments] = coefficients
        return padded

    @cached_property
    def columns(self) -> Matrix:  # type: ignore[override]
        return self._whole.columns.take(self._moments)

    def gram(self, moments: Indices, root_weights: Floats) -> Floats:
        return self._whole.gram(self._moments[moments], root_weights)

    def combine(self, coefficients: Floats) -> Floats:
        return self._whole.combine(self._padded(coefficients))

    def weighted_sum(self, weights: Floats, moments: Indices | None = None) -> Floats:
        chosen = self._moments if moments is None else self._moments[moments]
        return self._whole.weighted_sum(weights, chosen)

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        return self._whole.jacobian(weights, self._moments[moments], self._free[parameters])

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        return self._whole.row_gradients(self._padded(coefficients), self._free[parameters])

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return self._whole.gradient(weights, self._padded(coefficients))[self._free]

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        return self._whole.sensitivity(self._moments[moments], spread)[self._free]
