"""A registered model behind the engine's protocol."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import settle_sample
from pelcli.errors import ModelError
from pelcli.linalg.dense import largest
from pelcli.models.moment_roles import resolve_moments
from pelcli.models.parameters import merge_parameters
from pelcli.models.protocol import DenseArray, MomentModel, MomentValues, NonFiniteMomentsError
from pelcli.models.registry import find_model
from pelcli.models.setup import Setup
from pelcli.models.units import Units
from pelcli.models.user_functions import UserFunctions
from pelcli.reading.table import Table
from pelcli.spec.models import RegisteredSection
from pelcli.spec.schema import Spec

# The share by which a difference step changes the moments. It balances rounding against
# the error of a central difference.
_STEP = 1e-5
_JACOBIAN_TOLERANCE = 1e-4


@dataclass(eq=False)
class UserModel(MomentModel):
    """`used` picks the moments in use from all that the function returns."""

    functions: UserFunctions
    used: Indices

    def at(self, theta: Floats) -> MomentValues:
        return _UserValues(self, theta)

    def matrix(self, theta: Floats) -> Floats:
        return self.functions.moments(theta)[self.used]

    def jacobian_error(self, theta: Floats) -> float | None:
        """Compare a supplied Jacobian with finite differences, and raise if they disagree."""
        if self.functions.registered.jacobian is None:
            return None
        values = _UserValues(self, theta)
        every = np.arange(self.n_parameters)
        # Unequal weights expose a Jacobian that ignores them.
        weights = np.random.default_rng(0).uniform(0.5, 1.5, self.n_obs) / self.n_obs
        supplied = values.jacobian(weights, np.arange(self.n_moments), every)
        numeric = values.differenced(lambda derivative: derivative @ weights, every).T
        size = values.differenced(lambda derivative: np.abs(derivative) @ weights, every).T
        spread = np.maximum(values.matrix.std(axis=1, keepdims=True), 1e-100)
        floor = 1e-3 * spread * np.maximum((size / spread).max(axis=0), 1e-6)
        errors = np.abs(supplied - numeric) / np.maximum(size, floor)
        moment, parameter = np.unravel_index(errors.argmax(), errors.shape)
        if errors.max() > _JACOBIAN_TOLERANCE:
            raise ModelError(
                f"Model '{self.name}' has a Jacobian that disagrees with finite differences: for "
                f"moment '{self.moment_names[int(moment)]}' and parameter "
                f"'{self.parameters.names[int(parameter)]}' it gives "
                f"{supplied[moment, parameter]:.6g}, against {numeric[moment, parameter]:.6g}. It "
                "must be Σ weights_i ∇g_i. Mend it, or leave it out."
            )
        return float(errors.max())


class _UserValues(DenseArray, MomentValues):
    def __init__(self, model: UserModel, theta: Floats):
        super().__init__(model.matrix(theta))
        self._model = model
        self._theta = theta
        self._supplied = model.functions.registered.jacobian is not None

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        if not self._supplied:
            return self.differenced(lambda derivative: derivative[moments] @ weights, parameters).T
        supplied = self._model.functions.jacobian(self._theta, weights)[self._model.used]
        if not np.isfinite(supplied).all():
            raise NonFiniteMomentsError
        return supplied[np.ix_(moments, parameters)]

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        return self.differenced(lambda derivative: coefficients @ derivative, parameters)

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        moments = coefficients.nonzero()[0]
        return coefficients[moments] @ self.jacobian(weights, moments, np.arange(len(self._theta)))

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        every = np.arange(len(self._theta))
        squares = self.differenced(
            lambda derivative: (derivative[moments] ** 2).mean(axis=1), every
        )
        return (np.sqrt(squares) / spread).max(axis=1)

    def differenced(self, reduce: Callable[[Floats], Floats], parameters: Indices) -> Floats:
        """Reduce each parameter's (r, n) derivative in turn, so that only one exists at a time."""
        reduced = [reduce(self._derivative(index)) for index in parameters]
        return np.array(reduced) if reduced else reduce(self.matrix)[None][:0]

    def _derivative(self, index: int) -> Floats:
        """Difference with a step sized by its effect, since the parameter's units are unknown."""
        size = np.maximum(np.sqrt((self.matrix**2).mean(axis=1)), 1e-100)
        step = _STEP * max(abs(self._theta[index]), 1e-2)
        for _ in range(4):
            derivative = self._difference(index, step)
            effect = step * largest(np.sqrt((derivative**2).mean(axis=1)) / size)
            if effect == 0 or _STEP / 100 < effect < _STEP * 10:
                break
            step = min(step * _STEP / effect, 1e3 * step)
        return derivative

    def _difference(self, index: int, step: float) -> Floats:
        """Take a central difference, or a one-sided one beside a bound or a singularity."""
        bounds = self._model.parameters
        ends = []
        for signed in (step, -step):
            theta = self._theta.copy()
            theta[index] = np.clip(theta[index] + signed, bounds.lower[index], bounds.upper[index])
            matrix = self._model.matrix(theta)
            finite = np.isfinite(matrix).all()
            ends.append((theta[index], matrix) if finite else (self._theta[index], self.matrix))
        (high, above), (low, below) = ends
        if high == low:
            raise NonFiniteMomentsError
        return (above - below) / (high - low)


def set_up_user_model(spec: Spec, section: RegisteredSection, table: Table) -> Setup:
    registered = find_model(section.kind, section.plugin)
    parameters = merge_parameters(registered.parameters, section.parameters)
    # A trial call shows which columns the model reads, and so which rows are complete. It may
    # well fail on the gaps; a fault of the model's own will come again in the second call.
    trial = UserFunctions(registered, table, section.options)
    with suppress(ModelError):
        trial.moments(parameters.starts[0])
    sample = settle_sample(table, spec.inference, trial.columns.used)
    table = sample.table
    functions = UserFunctions(registered, table, section.options)
    functions.moments(parameters.starts[0])

    moments = resolve_moments(spec.moments, functions.names, section.kind)
    used = moments.used
    model = UserModel(
        name=section.kind,
        n_obs=table.n_rows,
        moment_names=[functions.names[position] for position in used],
        roles=moments.roles,
        parameters=parameters,
        units=Units.identity(len(parameters.names), len(used)),
        is_linear=False,
        functions=functions,
        used=used,
    )
    return Setup(
        model,
        parameters.unpenalized_names,
        moments.resolved,
        sample,
        moments.notes,
        jacobian_error=model.jacobian_error,
        families=moments.families,
    )
