"""The linear change of units between a model's working numbers and the user's."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices


@dataclass(frozen=True)
class LinearMap:
    """The matrix diag(factor) + left right', with left' right = 0.

    Scaling columns gives the diagonal. Centring them gives the rest: it mixes the slopes into
    the intercept, and the constant's moment into every other moment.
    """

    factor: Floats
    left: Floats
    right: Floats

    @classmethod
    def diagonal(cls, factor: Floats) -> "LinearMap":
        zeros = np.zeros(len(factor))
        return cls(factor, zeros, zeros)

    def __call__(self, values: Floats) -> Floats:
        """Apply the map to a vector, or to each column of a matrix."""
        mapped = (self.factor * values.T).T
        mixed = self.left.nonzero()[0]
        mapped[mixed] += np.multiply.outer(self.left[mixed], self.right.dot(values))
        return mapped

    def transposed(self) -> "LinearMap":
        return LinearMap(self.factor, self.right, self.left)

    def inverse(self) -> "LinearMap":
        return LinearMap(1.0 / self.factor, -self.left / self.factor, self.right / self.factor)

    def restricted(self, kept: Indices) -> "LinearMap":
        return LinearMap(self.factor[kept], self.left[kept], self.right[kept])

    def row(self, index: int) -> Floats:
        row = self.left[index] * self.right
        row[index] += self.factor[index]
        return row


@dataclass(frozen=True)
class Units:
    """User's θ = offset + parameters(θ), and user's g = moments(g)."""

    offset: Floats
    parameters: LinearMap
    moments: LinearMap

    @classmethod
    def scaling(cls, parameter_factor: Floats, moment_factor: Floats) -> "Units":
        return cls(
            np.zeros_like(parameter_factor),
            LinearMap.diagonal(parameter_factor),
            LinearMap.diagonal(moment_factor),
        )

    @classmethod
    def identity(cls, n_parameters: int, n_moments: int) -> "Units":
        return cls.scaling(np.ones(n_parameters), np.ones(n_moments))

    def user_theta(self, theta: Floats) -> Floats:
        return self.offset + self.parameters(theta)

    def user_multipliers(self, multipliers: Floats) -> Floats:
        return self.moments.inverse().transposed()(multipliers)
