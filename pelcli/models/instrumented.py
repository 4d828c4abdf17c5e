"""Moments that are instruments times one residual: the form of every IV model."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pelcli.arrays import EVERY, Floats, Indices, blocks
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError


class InstrumentedValues(MomentValues):
    """g_i = z_i e_i(θ), through products with the (r, n) instruments and never formed whole.

    `regressors` returns the (p, n) array of -∂e_i/∂θ; it is called only if needed.
    """

    def __init__(self, instruments: Floats, residual: Floats, regressors: Callable[[], Floats]):
        if not np.isfinite(residual @ residual):
            raise NonFiniteMomentsError
        self._instruments = instruments
        self._residual = residual
        self._compute_regressors = regressors
        self._last_key, self._last = b"", residual

    @cached_property
    def _regressors(self) -> Floats:
        return self._compute_regressors()

    def _combined(self, coefficients: Floats) -> Floats:
        """Return coefficients' z_i. The engine often asks for the same ones several times over."""
        if (key := coefficients.tobytes()) != self._last_key:
            self._last_key, self._last = key, combine_rows(self._instruments, coefficients)
        return self._last

    def block(self, moments: Indices, rows: slice = EVERY, times: Floats | None = None) -> Floats:
        block = self._instruments[moments, rows]
        block *= self._residual[rows] if times is None else self._residual[rows] * times
        return block

    def combine(self, coefficients: Floats) -> Floats:
        return self._combined(coefficients) * self._residual

    def weighted_sum(self, weights: Floats, moments: Indices | None = None) -> Floats:
        return take_rows(self._instruments, moments) @ (weights * self._residual)

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        total = np.zeros((len(moments), len(parameters)))
        for rows in blocks(len(weights), len(moments) + len(parameters)):
            weighted = self._regressors[parameters, rows] * weights[rows]
            total -= self._instruments[moments, rows] @ weighted.T
        return total

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        return take_rows(self._regressors, parameters) * -self._combined(coefficients)

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return -(self._regressors @ (weights * self._combined(coefficients)))

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        squares = np.einsum("ij,ij->i", self._regressors, self._regressors)
        return np.sqrt(squares / (self._residual @ self._residual))


def take_rows(matrix: Floats, chosen: Indices | None) -> Floats:
    """Return matrix[chosen], without a copy when the rows are the leading ones."""
    if chosen is None:
        return matrix
    if chosen.tobytes() == np.arange(len(chosen)).tobytes():
        return matrix[: len(chosen)]
    return matrix[chosen]


def combine_rows(matrix: Floats, coefficients: Floats) -> Floats:
    """Return coefficients @ matrix, skipping the zero coefficients where that pays."""
    used = coefficients.nonzero()[0]
    extent = used[-1] + 1 if len(used) else 0
    if 4 * len(used) < extent:
        return coefficients[used] @ matrix[used]
    return coefficients[:extent] @ matrix[:extent]
