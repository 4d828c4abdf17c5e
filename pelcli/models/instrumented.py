"""Moments that are instruments times one residual: the form of every IV model."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import blocks
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError

# So many parameters' derivatives are weighted at a time, which bounds the memory.
_AT_ONCE = 64


class InstrumentedValues(MomentValues):
    """g_i = z_i e_i(θ), through products with the (r, n) instruments and never formed whole.

    `regressors` returns the (p, n) array of -∂e_i/∂θ; it is called only if needed.
    """

    residual: Floats

    def __init__(self, instruments: Matrix, residual: Floats, regressors: Callable[[], Floats]):
        if not math.isfinite(residual.dot(residual)):
            raise NonFiniteMomentsError
        self.columns = instruments
        self.residual = residual
        self._compute_regressors = regressors
        self._last_coefficients = np.zeros(0)
        self._last = residual

    @cached_property
    def _regressors(self) -> Floats:
        return self._compute_regressors()

    def _combined(self, coefficients: Floats) -> Floats:
        """Return coefficients' z_i. The engine asks for them in a sum, then in its derivative."""
        if not np.array_equal(coefficients, self._last_coefficients):
            self._last_coefficients = coefficients.copy()
            self._last = self.columns.combine(coefficients)
        return self._last

    def combine(self, coefficients: Floats) -> Floats:
        return self._combined(coefficients) * self.residual

    def _slopes(self, parameters: Indices, factors: Floats) -> Floats:
        """Return some parameters' regressors, each row of data times its factor."""
        slopes = self._regressors.take(parameters, 0)
        slopes *= factors
        return slopes

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        total = np.empty((len(moments), len(parameters)))
        for part in blocks(len(parameters), len(weights), at_least=_AT_ONCE):
            total[:, part] = self.columns.dot(self._slopes(parameters[part], weights), moments)
        return -total

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        return self._slopes(parameters, -self._combined(coefficients))

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return -self._regressors.dot(weights * self._combined(coefficients))

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        return np.sqrt(self._squared_slopes() / (self.residual @ self.residual))

    def _squared_slopes(self) -> Floats:
        """Return Σ (∂e_i/∂θ)² for each parameter."""
        return np.vecdot(self._regressors, self._regressors)


class IndexValues(InstrumentedValues):
    """The residual depends on θ through x_i'θ alone, so -∂e_i/∂θ is `rates`_i times x_i."""

    def __init__(self, instruments: Matrix, residual: Floats, regressors: Floats, rates: Floats):
        super().__init__(instruments, residual, lambda: regressors)
        self._rates = rates

    def _slopes(self, parameters: Indices, factors: Floats) -> Floats:
        return super()._slopes(parameters, factors * self._rates)

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return super().gradient(weights * self._rates, coefficients)

    def _squared_slopes(self) -> Floats:
        return DenseMatrix(self._regressors).squares(self._rates**2)
