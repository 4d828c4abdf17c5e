"""The penalized controls that predict an instrument or a regressor.

PEL keeps the controls that predict the outcome clearly. One with a small effect on the outcome is
lost, and if it also predicts the instrument, it biases every estimate that leaves it out. So
those are kept too (Belloni, Chernozhukov and Hansen 2014). They are found by forward selection,
as in Kozbur (2020).
"""

import numpy as np
from scipy.special import ndtri

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import Design
from pelcli.design.terms import Use
from pelcli.inference.covariance import Covariance
from pelcli.linalg.dense import orthonormal
from pelcli.linalg.matrix import DenseMatrix

# The chance that some idle control joins, for each column predicted.
_SIZE = 0.5
_MOST_SHARE = 0.4


def predicting_controls(design: Design, estimated: Indices) -> Indices:
    """Return the entries of θ in `estimated`, and the penalized ones that join them."""
    regressors, sampling = design.regressors, design.sampling
    candidates = np.flatnonzero(design.uses[regressors] == Use.PENALIZED_CONTROL)
    start = estimated[design.uses[regressors[estimated]] != Use.ENDOGENOUS]
    basis = orthonormal(design.values.block(regressors[start]), sampling.by_row)[0]
    left = design.values.block(regressors[candidates])
    left -= left * sampling.by_row @ basis.T @ basis
    instruments = design.stand_ins if len(design.stand_ins) else design.where(Use.VALID)
    room = int(_MOST_SHARE * sampling.n_obs) - len(estimated) - len(instruments)
    joined: list[int] = []
    for target in design.values.block(np.append(instruments, design.where(Use.ENDOGENOUS))):
        residual = target - basis @ (target * sampling.by_row) @ basis
        while len(joined) < room and (best := _best(left, residual, design)) is not None:
            joined.append(best)
            direction = left[best] / np.sqrt(left[best] ** 2 @ sampling.by_row)
            basis = np.vstack([basis, direction])
            left -= np.outer(left @ (direction * sampling.by_row), direction)
            residual = residual - direction * (residual @ (direction * sampling.by_row))
    return np.union1d(estimated, candidates[joined])


def _best(left: Floats, residual: Floats, design: Design) -> int | None:
    """Return the candidate with the largest t-ratio for the residual, if that passes the cut."""
    columns, sampling = DenseMatrix(left), design.sampling
    sums, usable = (
        columns.dot(residual * sampling.by_row),
        columns.squares(sampling.row_shares) > 1e-8,
    )
    variances = Covariance.plain(sampling).of_sums(columns, residual, sums)
    ratios = np.abs(sums) * usable / np.sqrt(np.maximum(variances, 1e-300))
    cut = max(-ndtri(_SIZE / (2 * len(left))), 2.0)
    return int(ratios.argmax()) if ratios.max() > cut else None
