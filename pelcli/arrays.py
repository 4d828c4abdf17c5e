"""The types of arrays, and of a record in a result."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always float64. numpy's own annotations lose that in most operations.
Floats = NDArray[Any]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Record = dict[str, Any]
