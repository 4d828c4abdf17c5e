"""The array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always float64. numpy's own annotations lose that in most operations.
Floats = NDArray[Any]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
