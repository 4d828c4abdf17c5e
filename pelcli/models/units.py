"""The linear change of units between a model's working numbers and the user's."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices


@dataclass(frozen=True)
class LinearMap:
    """A diagonal matrix of `factor`s, with some `shifts` off the diagonal.

    Each shift stands in one of `rows` and one of `columns`, and no index is in both. Scaling the
    data gives the diagonal. Centring it gives the rest: it mixes the slopes into the intercept, and
    the moment of an equation's constant into its other moments.
    """

    factor: Floats
    rows: Indices
    columns: Indices
    shifts: Floats

    @classmethod
    def diagonal(cls, factor: Floats) -> "LinearMap":
        nowhere = np.zeros(0, dtype=np.intp)
        return cls(factor, nowhere, nowhere, np.zeros(0))

    @classmethod
    def centring(cls, factor: Floats, centres: Floats, constants: Indices) -> "LinearMap":
        """Add to entry j `centres`[j] times the entry at `constants`[j], unless that is -1."""
        rows = np.flatnonzero((constants >= 0) & (centres != 0))
        return cls(factor, rows, constants[rows], centres[rows])

    def __call__(self, values: Floats) -> Floats:
        """Apply the map to a vector, or to each column of a matrix."""
        mapped = (self.factor * values.T).T
        np.add.at(mapped, self.rows, (self.shifts * values[self.columns].T).T)
        return mapped

    def transposed(self) -> "LinearMap":
        return LinearMap(self.factor, self.columns, self.rows, self.shifts)

    def inverse(self) -> "LinearMap":
        shifts = -self.shifts / self.factor[self.rows] / self.factor[self.columns]
        return LinearMap(1.0 / self.factor, self.rows, self.columns, shifts)

    def restricted(self, kept: Indices) -> "LinearMap":
        """Return the map of some entries to themselves."""
        places = np.full(len(self.factor), -1)
        places[kept] = np.arange(len(kept))
        rows = places[self.rows]
        columns = places[self.columns]
        stays = (rows >= 0) & (columns >= 0)
        return LinearMap(self.factor[kept], rows[stays], columns[stays], self.shifts[stays])

    def row(self, index: int) -> Floats:
        return self.transposed()(1.0 * (np.arange(len(self.factor)) == index))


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
