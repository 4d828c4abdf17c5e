"""The array types, and the difference of two sets of positions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always float64. numpy's own annotations lose that in most operations.
Floats = NDArray[Any]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def difference(positions: Indices, dropped: Indices) -> Indices:
    """Return the positions that are not dropped, in rising order: a quicker `np.setdiff1d`."""
    return np.array(sorted(set(positions.tolist()) - set(dropped.tolist())), dtype=np.intp)
