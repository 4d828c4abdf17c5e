"""Finding a start for a nonlinear model, when the given one has no fit.

Far from the solution, moments such as a smoothed sign are flat, and no derivative shows the way.
Their means still change sign somewhere along a parameter's axis, and that can be bracketed.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.pilot import valid_gmm
from pelcli.errors import DataError
from pelcli.models.protocol import MomentModel, NonFiniteMomentsError

# A parameter's units are unknown, so its steps run from 1e-6 to 1e12.
_STEPS = 4.0 ** np.arange(-10, 21)
_BISECTIONS = 40
# The means have turned far enough when this share of the start's is left, either way.
_TURNED = 0.1

Means = Callable[[Floats], Floats]


def searched_start(model: MomentModel) -> Floats | None:
    """Try least squares from a point on each axis, and return the θ that does best, if any."""

    def means(theta: Floats) -> Floats:
        """Return each valid moment's mean over its root mean square; NaN where undefined."""
        with suppress(NonFiniteMomentsError):
            values = model.at(theta)
            size = np.sqrt(values.squares(model.equal_weights)[model.valid])
            return values.weighted_sum(model.equal_weights, model.valid) / np.maximum(size, 1e-300)
        return np.full(len(model.valid), np.nan)

    bounds = model.parameters
    axes = np.eye(model.n_parameters)[~bounds.penalized]
    start = bounds.starts[0]
    found = []
    with np.errstate(all="ignore"):
        for axis in (*axes, *-axes):
            way = np.clip(start + np.outer(_STEPS, axis), bounds.lower, bounds.upper)
            if (turned := _turning_point(means, start, way)) is not None:
                with suppress(NonFiniteMomentsError, DataError):
                    found.append(valid_gmm(model, turned))
        return min(found, key=lambda theta: float(np.linalg.norm(means(theta))), default=None)


def _turning_point(means: Means, start: Floats, way: Floats) -> Floats | None:
    """Return where the means first turn against those at the start, if they do."""
    at_start = means(start)

    def share_left(theta: Floats) -> float:
        return float(means(theta) @ at_start / (at_start @ at_start))

    near = start
    for far in way:
        if not share_left(far) > 0:
            break
        near = far
    else:
        return None
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        if abs(left := share_left(middle)) < _TURNED:
            return middle
        near, far = (middle, far) if left > 0 else (near, middle)
    return None
