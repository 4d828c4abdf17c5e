"""The penalized controls that predict an instrument or a regressor.

PEL keeps the controls that predict the outcome clearly. One with a small effect on the outcome is
lost, and if it also predicts an instrument, it biases every estimate that uses that instrument
without it. So those are active too (Belloni, Chernozhukov and Hansen 2014). They are found by
forward selection, as in Kozbur (2020).
"""

import numpy as np
from scipy.special import ndtri

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import Design
from pelcli.design.terms import Use
from pelcli.inference.covariance import Covariance, Scores
from pelcli.linalg.dense import orthonormal
from pelcli.linalg.matrix import DenseMatrix, Matrix

# The chance that some idle control joins: for each valid instrument and regressor, and for the
# other instruments as a whole.
_SIZE = 0.5
_LEAST_CUT = 2.0
# The share of the observations that the active parameters and valid instruments may number.
_MOST_SHARE = 0.4
_EXPLAINED = 1e-8


def predicting_controls(design: Design, nonzero: Indices) -> Indices:
    """Return the entries of θ in `nonzero`, and the penalized ones that join them.

    Each step adds the control whose t-ratio for some target is furthest past that target's cut.
    """
    sampling = design.sampling
    weights = sampling.by_row
    regressors = design.regressors
    candidates = np.flatnonzero(design.uses[regressors] == Use.PENALIZED_CONTROL)
    valid = design.stand_ins if len(design.stand_ins) else design.where(Use.VALID)
    targets = design.values.block(np.append(valid, design.where(Use.ENDOGENOUS)))
    others = np.setdiff1d(design.where(Use.ASSUMED, Use.UNCERTAIN), valid)
    herd = _Herd(design.values.take(others), weights)
    left = design.values.block(regressors[candidates])
    start = nonzero[design.uses[regressors[nonzero]] != Use.ENDOGENOUS]
    basis = orthonormal(design.values.block(regressors[start]), weights)[0]

    covariance = Covariance.plain(sampling)
    room = int(_MOST_SHARE * sampling.n_obs) - len(nonzero) - len(valid)
    joined: list[int] = []
    while len(joined) < room:
        left -= (left * weights) @ basis.T @ basis
        cuts = [_cut(len(left))] * len(targets)
        tried = targets
        if len(others):
            tried = np.vstack([targets, herd.best_predicted(left, basis)])
            cuts.append(_cut(len(left) * len(others)))
        residuals = tried - (tried * weights) @ basis.T @ basis
        excess = [
            _ratios(left, each, covariance) / cut for each, cut in zip(residuals, cuts, strict=True)
        ]
        if np.max(excess) <= 1:
            break
        best = int(np.max(excess, axis=0).argmax())
        joined.append(best)
        basis = np.vstack([basis, left[best] / np.sqrt(left[best] ** 2 @ weights)])
    return np.union1d(nonzero, candidates[joined])


class _Herd:
    """Too many columns for a sandwich each. Correlation picks the one to test."""

    def __init__(self, columns: Matrix, weights: Floats):
        self._columns = columns
        self._weights = weights
        self._squares = columns.squares(weights)

    def best_predicted(self, left: Floats, basis: Floats) -> Floats:
        """Return the column that, given the basis, is most correlated with some control."""
        unexplained = self._squares - (self._columns.dot(basis * self._weights) ** 2).sum(axis=1)
        floor = _EXPLAINED * len(self._weights)
        sizes = np.outer(np.maximum(unexplained, floor), np.maximum(left**2 @ self._weights, floor))
        fits = self._columns.dot(left * self._weights) ** 2 / sizes
        return self._columns.block(fits.max(axis=1).argmax(keepdims=True))


def _cut(n_tests: int) -> float:
    return max(-ndtri(_SIZE / (2 * n_tests)), _LEAST_CUT)


def _ratios(left: Floats, residual: Floats, covariance: Covariance) -> Floats:
    """Return each control's absolute t-ratio for a residual; 0 if either is already explained."""
    sampling = covariance.sampling
    columns = DenseMatrix(left)
    sums = columns.dot(residual * sampling.by_row)
    variances = covariance.variances(Scores.of(columns, residual, sums))
    usable = np.minimum(columns.squares(sampling.row_shares), residual**2 @ sampling.row_shares)
    return np.abs(sums) * (usable > _EXPLAINED) / np.sqrt(np.maximum(variances, 1e-300))
