"""The valid-moment guard: a fit may not stray to where the trusted moments reject it."""

import numpy as np
from scipy.special import chdtri

from pelcli.arrays import Floats
from pelcli.engine.fit import Solution
from pelcli.engine.multipliers import el_ratio
from pelcli.engine.pilot import fit_el
from pelcli.engine.scaling import Scale
from pelcli.models.protocol import MomentModel
from pelcli.models.restricted import restrict

_GUARD_SIZE = 0.01
# A first fit just past the limit still marks the right basin, and a smaller π brings it inside.
_START_SIZE = 0.0001


class Guard:
    """Compares the valid moments' EL ratio at a θ with its minimum."""

    def __init__(self, model: MomentModel, scale: Scale, pilot: Solution):
        self._model = model
        self._spread = scale.moments[model.valid]
        self._free = np.flatnonzero(~model.parameters.penalized)
        self.limit = float(chdtri(max(len(self._free), 1), _GUARD_SIZE))
        self.start_limit = float(chdtri(max(len(self._free), 1), _START_SIZE))
        self._minimum = None if model.parameters.penalized.any() else pilot.el_ratio

    def excess(self, theta: Floats) -> float:
        """Return how far the ratio at θ lies above its minimum."""
        minimum = self._minimum_given_penalized(theta) if self._minimum is None else self._minimum
        return max(self._ratio(theta) - minimum, 0.0)

    def _ratio(self, theta: Floats) -> float:
        valid = restrict(self._model, self._model.valid, theta)
        return el_ratio(valid.at(theta), valid.n_obs, self._spread)

    def _minimum_given_penalized(self, theta: Floats) -> float:
        """Hold the penalized parameters fixed, since the valid moments cannot identify them."""
        if not len(self._free):
            return self._ratio(theta)
        best = fit_el(
            restrict(self._model, self._model.valid, theta, self._free), theta[self._free]
        )
        return best.el_ratio if best.converged else 0.0
