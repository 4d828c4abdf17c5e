"""A linear IV regression in orthonormal bases, so that no raw cross-product is ever inverted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats
from pelcli.linalg.dense import damped_cholesky, orthonormal, solve_lower, solve_upper
from pelcli.linalg.matrix import DenseMatrix, Matrix

_FEW = 8


@dataclass(frozen=True)
class LinearSystem:
    """There are m endogenous regressors, q controls and k valid instruments, over n rows.

    `columns` (m + 1, n) are those regressors and then the outcome, less their fit on the
    controls, whose coefficients are `control_slopes` (q, m + 1). The controls are `triangle`'
    times `control_basis`. That and the `instruments` are orthonormal under the weights, and
    the valid instruments, less their fit on the controls, are `loadings` (k, k) times those.
    """

    columns: Floats
    control_basis: Floats
    triangle: Floats
    control_slopes: Floats
    instruments: Matrix
    loadings: Floats
    weights: Floats

    @classmethod
    def of(
        cls, columns: Floats, controls: Floats, excluded: Matrix, weights: Floats
    ) -> "LinearSystem":
        basis, triangle = orthonormal(controls, weights)
        along = (basis * weights) @ columns.T
        instruments = excluded.plus(-excluded.dot(basis * weights), basis)
        if isinstance(instruments, DenseMatrix) or len(instruments) <= _FEW:
            rotated, upper = orthonormal(instruments.block(instruments.every), weights)
            instruments = DenseMatrix(rotated)
            loadings = upper.T
        else:
            # Sparse columns would fill in under QR. Two passes of Cholesky are as accurate.
            loadings = np.eye(len(instruments))
            for _ in range(2):
                root = damped_cholesky(instruments.gram(instruments.every, np.sqrt(weights)))
                instruments = instruments.mixed(solve_lower(root, np.eye(len(root))))
                loadings = loadings @ root
        slopes = solve_upper(triangle, along)
        return cls(
            columns - along.T.dot(basis), basis, triangle, slopes, instruments, loadings, weights
        )

    @property
    def n_endogenous(self) -> int:
        return len(self.columns) - 1

    @cached_property
    def slopes(self) -> Floats:
        """Return the reduced form (k, m + 1): the columns' coefficients on the instruments."""
        return self.instruments.dot(self.columns * self.weights)

    @cached_property
    def _first_stage(self) -> tuple[Floats, Floats]:
        """Return the QR factors of the first stage; raise LinAlgError if its rank is too low."""
        first_stage = self.slopes[:, :-1]
        if len(first_stage) < self.n_endogenous:
            raise np.linalg.LinAlgError("the first stage has too low a rank")
        rotation, triangle = np.linalg.qr(first_stage)
        lengths = np.linalg.norm(triangle, axis=0)
        floor = np.maximum(1e-6 * lengths, 1e-10 * len(self.weights) ** 0.5)
        if np.count_nonzero(np.abs(triangle.diagonal()) < floor):
            raise np.linalg.LinAlgError("the first stage has too low a rank")
        return rotation, triangle

    @cached_property
    def fitted_basis(self) -> Floats:
        """Return an orthonormal (m, n) basis of the first stage's fitted values."""
        if not len(self.instruments):
            return self.columns[:0]
        return self.instruments.combine(self._first_stage[0].T)

    def effective_instruments(self) -> Floats:
        """Return A (m + q, n), with which 2SLS is A W y: the endogenous coefficients first.

        A is (X̂'WX̂)⁻¹X̂', for the regressors' fitted values X̂, by back-substitution.
        """
        return self.with_controls(self.endogenous_instruments())

    def endogenous_instruments(self) -> Floats:
        """Return the first m of those."""
        return solve_upper(self._first_stage[1], np.eye(self.n_endogenous)).dot(self.fitted_basis)

    def with_controls(self, endogenous: Floats) -> Floats:
        """Follow the endogenous coefficients' effective instruments with the controls'."""
        count = len(endogenous)
        mix = np.eye(count + len(self.triangle))
        mix[count:, :count] = -self.control_slopes[:, :-1]
        mix[count:, count:] = solve_upper(self.triangle, np.eye(len(self.triangle)))
        return mix @ np.vstack([endogenous, self.control_basis])

    def two_stage(self) -> tuple[Floats, Floats]:
        """Return the 2SLS coefficients, the endogenous ones first, and the residual."""
        rotation, triangle = self._first_stage
        return self.completed(solve_upper(triangle, rotation.T @ self.slopes[:, -1]))

    def completed(self, endogenous: Floats) -> tuple[Floats, Floats]:
        """Follow the endogenous coefficients with the controls'. Return them and the residual."""
        mix = np.concatenate([-endogenous, [1.0]])
        return np.concatenate([endogenous, self.control_slopes.dot(mix)]), mix.dot(self.columns)
