"""A model of equations: each moment is one instrument times one equation's residual.

A system, `nonlinear_iv` and `panel_decay` are all of this form.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.linalg.dense import EVERY
from pelcli.linalg.matrix import Matrix
from pelcli.linalg.products import ProductMatrix
from pelcli.models.instrumented import InstrumentedValues
from pelcli.models.protocol import EquationValues, MomentModel, MomentValues, NonFiniteMomentsError
from pelcli.models.residuals import Residuals, Slope


@dataclass(eq=False)
class SystemModel(MomentModel):
    """Moment j is the instrument `of_instrument`[j] times the residual `of_equation`[j].

    `instruments` are the distinct ones, in the order in which the moments first use them.
    `is_bare` marks the equations whose one moment is the residual itself.
    """

    residuals: Residuals
    instruments: Matrix
    of_instrument: Indices
    of_equation: Indices
    is_bare: Mask
    _last: tuple[Floats, MomentValues] | None = field(default=None, init=False)

    def at(self, theta: Floats) -> MomentValues:
        # The engine's steps often come back to the θ that they have just tried.
        if self._last is None or not np.array_equal(theta, self._last[0]):
            self._last = None  # Its memory is free for the new values.
            theta = theta.copy()
            self._last = theta, self._evaluated(theta)
        return self._last[1]

    def _evaluated(self, theta: Floats) -> MomentValues:
        residuals, defined = self.residuals.at(theta)
        if len(residuals) > 1 or self.is_bare[0]:
            return _SystemValues(self, theta, residuals, defined)

        # With one residual, products with the moments are products with the instruments, which
        # may be sparse.
        def regressors() -> Floats:
            slopes = self.finite_slopes(theta, defined)
            return -self.residuals.gradient(slopes, 0, np.arange(self.n_parameters))

        with np.errstate(all="ignore"):
            values = InstrumentedValues(self.instruments, residuals[0], regressors)
        if self.residuals.present is not None:
            (values.present,) = self.residuals.present
        return values

    def finite_slopes(self, theta: Floats, defined: dict[str, Floats]) -> list[Slope]:
        """Return the residuals' derivatives, or raise NonFiniteMomentsError."""
        with np.errstate(all="ignore"):
            slopes = self.residuals.slopes(theta, defined)
            arrays = (array for each in slopes for array in (each.values, each.series))
            if not all(each is None or np.isfinite(each.sum()) for each in arrays):
                raise NonFiniteMomentsError
        return slopes

    @cached_property
    def instrumented(self) -> dict[int, tuple[Indices, Matrix]]:
        """Return the moments and the instruments of each equation that is not bare."""
        found = {}
        for equation in np.flatnonzero(~self.is_bare).tolist():
            moments = np.flatnonzero(self.of_equation == equation)
            found[equation] = moments, self.instruments.take(self.of_instrument[moments])
        return found


class _SystemValues(MomentValues):
    def __init__(
        self, model: SystemModel, theta: Floats, residuals: Floats, defined: dict[str, Floats]
    ):
        if not np.isfinite(np.vdot(residuals, residuals)):
            raise NonFiniteMomentsError
        self._model = model
        self._theta = theta
        self._residuals = residuals
        self._defined = defined
        self._instruments = model.instruments.tile(EVERY, EVERY)
        self.columns = ProductMatrix(
            self._instruments, model.of_instrument, residuals, model.of_equation
        )

    @property
    def equations(self) -> Sequence[EquationValues]:
        model = self._model
        present = model.residuals.present
        found = [
            EquationValues(
                moments, columns, self._residuals[at], None if present is None else present[at]
            )
            for at, (moments, columns) in model.instrumented.items()
        ]
        if len(bare := np.flatnonzero(model.is_bare[model.of_equation])):
            rows = None if present is None else present[model.is_bare]
            found.append(EquationValues(bare, self.columns.take(bare), None, rows))
        return found

    @cached_property
    def _slopes(self) -> list[Slope]:
        return self._model.finite_slopes(self._theta, self._defined)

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
            columns = ProductMatrix(self._instruments, instruments, values, rows)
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
        model = self._model
        every = np.arange(len(self._theta))
        fastest = np.zeros(len(every))
        equations, firsts = np.unique(model.of_equation[moments], return_index=True)
        for equation, own_spread in zip(equations, spread[firsts], strict=True):
            gradient = model.residuals.gradient(self._slopes, equation, every)
            speeds = np.sqrt(np.mean(gradient**2, axis=1))
            # Instruments multiply a residual and its derivative alike, and so cancel.
            size = np.sqrt(np.mean(self._residuals[equation] ** 2))
            fastest = np.maximum(
                fastest, speeds / (own_spread if model.is_bare[equation] else size)
            )
        return fastest
