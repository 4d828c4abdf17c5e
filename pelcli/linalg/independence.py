"""Which columns add something to the ones before them."""

import numpy as np
from scipy.linalg import qr

from pelcli.arrays import Floats, Mask
from pelcli.progress import announce

# A column is redundant when earlier ones explain all but this share of its mean square.
TOLERANCE = 1e-11
# What is left of a redundant column is rounding, in proportion to the terms that cancelled.
_ROUNDING = 3e-14
_PANEL = 128


def independent_in_order(gram: Floats) -> Mask:
    """Mark the columns that earlier ones do not explain, given their mean products.

    This is Cholesky's method by panels, skipping the columns whose pivot vanishes. It overwrites
    `gram`, whose rows come to hold the factor.
    """
    size = len(gram)
    # Rounding in a pivot grows with the number of columns that went into it.
    least_pivots = np.maximum(TOLERANCE, 1e-13 * size * gram.diagonal())
    independent = np.zeros(size, dtype=bool)
    for first in range(0, size, _PANEL):
        announce("Looking for redundant columns", first, size)
        panel = gram[first : first + _PANEL, first:]
        panel -= gram[:first, first : first + _PANEL].T @ gram[:first, first:]
        for at, row in enumerate(panel):
            row -= panel[:at, at] @ panel[:at]
            independent[first + at] = row[at] > least_pivots[first + at]
            row *= row[at] ** -0.5 if independent[first + at] else 0.0
    return independent


def independent_by_qr(columns: Floats, rounding: Floats, shares: Floats, floors: Floats) -> Mask:
    """Mark the standardized (k, n) columns of which earlier ones leave more than rounding.

    It forms no cross-product, and so can tell nearly collinear columns from redundant ones.
    What is left of a column must also pass its floor.
    """
    count = len(columns)
    independent = np.zeros(count, dtype=bool)
    if not count:
        return independent
    coordinates = qr(
        (columns * np.sqrt(shares)).T, overwrite_a=True, mode="raw", check_finite=False
    )[1]
    basis = np.zeros((count, len(coordinates)))
    inverse = np.zeros((count, count))
    rank = 0
    for position, column in enumerate(coordinates.T):
        along = basis[:rank] @ column
        left = column - along @ basis[:rank]
        left -= (basis[:rank] @ left) @ basis[:rank]
        length = np.linalg.norm(left)
        slopes = inverse[:rank, :rank] @ along
        cancelled = rounding[position] + np.abs(slopes) @ rounding[independent]
        if length > max(_ROUNDING * cancelled, floors[position]):
            independent[position] = True
            basis[rank] = left / length
            inverse[: rank + 1, rank] = np.append(-slopes, 1.0) / length
            rank += 1
    return independent
