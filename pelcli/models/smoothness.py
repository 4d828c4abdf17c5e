"""Telling a model whose moments jump from one that merely has no fit."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import DataError, FitError, ModelError
from pelcli.models.protocol import MomentModel, NonFiniteMomentsError

# The way is lengthened until some row's moment changes by this share of the moment's size.
_SIZEABLE = 0.5
_BISECTIONS = 36
# A jump keeps its size over this many bisections. A slope's change shrinks, and a pole's grows.
_STEADY = 8


@contextmanager
def blaming_jumps(model: MomentModel) -> Iterator[None]:
    """Report a failure of a model that is not smooth as that, whatever its symptom."""
    try:
        yield
    except (DataError, FitError) as error:
        if model.is_linear or (name := _jumping_moment(model)) is None:
            raise
        raise ModelError(
            f"Model '{model.name}' is not smooth: its moment '{name}' jumps as the parameters "
            "move, and the fit needs derivatives. Replace each sign or indicator of a residual e "
            "by a smooth one, such as tanh(e / bandwidth)."
        ) from error


def _jumping_moment(model: MomentModel) -> str | None:
    """Move all the parameters together, and close in on the largest change of a valid moment."""
    bounds = model.parameters

    def moments(theta: Floats) -> Floats:
        return model.at(theta).by_row.block(model.valid)

    for sign in (1, -1):
        with suppress(NonFiniteMomentsError), np.errstate(all="ignore"):
            near = bounds.starts[0]
            at_near = moments(near)
            size = np.maximum(np.sqrt((at_near**2).mean(axis=1, keepdims=True)), 1e-100)
            for step in sign * 4.0 ** np.arange(-10, 21):
                far = np.clip(near + step, bounds.lower, bounds.upper)
                at_far = moments(far)
                if (np.abs(at_far - at_near) > _SIZEABLE * size).any():
                    break
            changes = []
            for _ in range(_BISECTIONS):
                middle = (near + far) / 2
                at_middle = moments(middle)
                first, second = (np.abs(at_middle - each) / size for each in (at_near, at_far))
                if first.max() > second.max():
                    far, at_far = middle, at_middle
                else:
                    near, at_near = middle, at_middle
                changes.append(np.maximum(first, second).max(axis=1))
            last = changes[-1]
            jumps = (last > 1e-3) & np.isclose(last, changes[-1 - _STEADY], rtol=0.01)
            if jumps.any():
                return model.moment_names[model.valid[jumps.argmax()]]
    return None
