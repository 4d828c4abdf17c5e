"""Moments that are held as a whole (r, n) array."""

import numpy as np

from pelcli.arrays import EVERY, Floats, Indices
from pelcli.models.instrumented import combine_rows, take_rows
from pelcli.models.protocol import MomentArray, NonFiniteMomentsError


class DenseArray(MomentArray):
    """Plain matrix products."""

    def __init__(self, matrix: Floats):
        if not np.isfinite(np.einsum("ij,ij->", matrix, matrix)):
            raise NonFiniteMomentsError
        self.matrix = matrix

    def block(self, moments: Indices, rows: slice = EVERY, times: Floats | None = None) -> Floats:
        block = self.matrix[moments, rows]
        return block if times is None else np.multiply(block, times, out=block)

    def combine(self, coefficients: Floats) -> Floats:
        return combine_rows(self.matrix, coefficients)

    def weighted_sum(self, weights: Floats, moments: Indices | None = None) -> Floats:
        return take_rows(self.matrix, moments) @ weights
