"""A system of equations: moment j is one instrument times one equation's residual."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.linalg.products import ProductMatrix
from pelcli.models.equations import Residuals, Slope
from pelcli.models.protocol import MomentModel, MomentValues, NonFiniteMomentsError


@dataclass(eq=False)
class SystemModel(MomentModel):
    """`instruments` (m, n) are the distinct ones. `of_instrument` and `of_equation` are (r)."""

    residuals: Residuals
    instruments: Floats
    of_instrument: Indices
    of_equation: Indices

    def at(self, theta: Floats) -> MomentValues:
        return _SystemValues(self, theta)


class _SystemValues(MomentValues):
    def __init__(self, model: SystemModel, theta: Floats):
        self._model = model
        self._theta = theta
        residuals, self._defined = model.residuals.at(theta)
        if not np.isfinite(np.vdot(residuals, residuals)):
            raise NonFiniteMomentsError
        self.columns = ProductMatrix(
            model.instruments, model.of_instrument, residuals, model.of_equation
        )

    @cached_property
    def _slopes(self) -> list[Slope]:
        slopes = self._model.residuals.slopes(self._theta, self._defined)
        arrays = (array for each in slopes for array in (each.values, each.series))
        if not all(each is None or np.isfinite(each.sum()) for each in arrays):
            raise NonFiniteMomentsError
        return slopes

    def _terms(self, moments: Indices) -> Iterator[tuple[Slope, Indices, ProductMatrix, Floats]]:
        """Yield each slope with its places among the moments, their columns and their loadings."""
        model = self._model
        for slope in self._slopes:
            local = model.of_equation[moments] - slope.equations[0]
            places = np.flatnonzero((local >= 0) & (local < len(slope.equations)))
            values = slope.values
            loadings = slope.loadings[local[places]]
            rows = local[places] * (len(values) > 1)
            if values.shape[1] == 1:  # A number for each equation needs no series of its own.
                loadings = loadings * values[rows]
                values, rows = np.ones((1, model.n_obs)), 0 * rows
            instruments = model.of_instrument[moments[places]]
            columns = ProductMatrix(model.instruments, instruments, values, rows)
            yield slope, places, columns, loadings

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        total = np.zeros((len(moments), len(self._theta)))
        for slope, places, columns, loadings in self._terms(moments):
            series = weights[None] if slope.series is None else weights * slope.series
            total[np.ix_(places, slope.parameters)] += loadings * columns.dot(series)
        return total[:, parameters]

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        total = np.zeros((len(self._theta), self._model.n_obs))
        moments = np.flatnonzero(coefficients)
        for slope, places, columns, loadings in self._terms(moments):
            combined = columns.combine(loadings.T * coefficients[moments[places]])
            total[slope.parameters] += combined if slope.series is None else combined * slope.series
        return total[parameters]

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        moments = np.flatnonzero(coefficients)
        return coefficients[moments] @ self.jacobian(weights, moments, np.arange(len(self._theta)))

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        every = np.arange(len(self._theta))
        picks = (1.0 * (np.arange(self._model.n_moments) == each) for each in moments)
        squares = np.array(
            [np.mean(self.row_gradients(each, every) ** 2, axis=1) for each in picks]
        )
        return (np.sqrt(squares) / spread[:, None]).max(axis=0)
