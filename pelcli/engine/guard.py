"""The valid-moment guard: a fit may not stray to where the trusted moments reject it."""

import numpy as np
from scipy.special import chdtri

from pelcli.arrays import Floats
from pelcli.engine.fit import Solution
from pelcli.engine.multipliers import InnerProblem, solve_multipliers
from pelcli.engine.pilot import fit_el
from pelcli.engine.scaling import Scale
from pelcli.linalg.dense import solve_semidefinite
from pelcli.models.protocol import MomentModel
from pelcli.models.restricted import restrict
from pelcli.spec.rule import Rule

# From this near, the quadratic model of one more Newton step gives the ratio.
_NEARLY_SOLVED = 1e-5


class Guard:
    """Compares the valid moments' EL ratio at a θ with its minimum.

    The controls' coefficients are profiled out and count for no degree of freedom, so that adding
    controls does not loosen it.
    """

    def __init__(self, model: MomentModel, scale: Scale, pilot: Solution, rule: Rule):
        self._model = model
        parameters = model.parameters
        self._spread = scale.moments[model.valid]
        self._free = np.flatnonzero(~parameters.penalized)
        self._controls = np.flatnonzero([] if parameters.controls is None else parameters.controls)
        if not rule.guard_refits_controls or len(self._controls) == len(self._free):
            self._controls = self._controls[:0]
        df = max(len(self._free) - len(self._controls), 1)
        self.limit, self.start_limit = chdtri(df, rule.guard_sizes).tolist()
        self._minimum = None if parameters.penalized.any() else pilot.el_ratio
        self._valid = restrict(model, model.valid, pilot.point.theta)
        self._problem = InnerProblem.unpenalized(model.n_obs, self._spread)
        self._multipliers = np.zeros_like(self._spread)
        self._last_theta = np.zeros(0)
        self._last_excess = 0.0

    def excess(self, theta: Floats) -> float:
        """Return how far the ratio at θ lies above its minimum."""
        if not len(self._model.valid):
            return 0.0
        if not np.array_equal(theta, self._last_theta):  # Grid points often share their θ.
            least = self._minimum_given_penalized(theta) if self._minimum is None else self._minimum
            self._last_theta = theta
            self._last_excess = max(self._ratio(theta) - least, 0.0)
        return self._last_excess

    def _ratio(self, theta: Floats) -> float:
        """Return the EL ratio, less what a Gauss-Newton step in the controls would take off."""
        valid = self._valid
        values = valid.at(theta)
        # One observation outside the hull leaves a fault of 1/n, which must not pass.
        tolerance = min(_NEARLY_SOLVED, 0.01 / valid.n_obs)
        inner = solve_multipliers(values, self._problem, self._multipliers, tolerance)
        if not inner.converged:
            return np.inf
        gram = values.gram(valid.valid, inner.root_curvature)
        last_step = solve_semidefinite(gram, inner.weighted_sum)
        self._multipliers = inner.multipliers + last_step
        ratio = 2 * inner.objective + last_step.dot(inner.weighted_sum)
        if len(self._controls):
            jacobian = values.jacobian(inner.weights, valid.valid, self._controls)
            gradient = self._multipliers.dot(jacobian)
            information = jacobian.T.dot(solve_semidefinite(gram, jacobian))
            ratio -= gradient.dot(solve_semidefinite(information, gradient))
        return max(valid.n_obs * float(ratio), 0.0)

    def _minimum_given_penalized(self, theta: Floats) -> float:
        """Hold the penalized parameters fixed, since the valid moments cannot identify them."""
        if not len(self._free):
            return self._ratio(theta)
        best = fit_el(
            restrict(self._model, self._model.valid, theta, self._free), theta[self._free]
        )
        return best.el_ratio if best.converged else 0.0
