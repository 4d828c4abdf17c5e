"""The equations that PPEL solves, once it has a combination of the moments for each target."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import WithheldError
from pelcli.inference.moments import ReducedMoments
from pelcli.linalg.dense import solve_square
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError

_MAX_STEPS = 50


@dataclass(frozen=True)
class Root:
    """The targets' estimates, with the moments, A ξ and the slope at which they were found."""

    point: Floats
    values: MomentValues
    offsets: Floats
    inverse_slope: Floats
    series: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Equations:
    """The m functions A h_i(ψ), as the m targets move and the rest of ψ stays where it is.

    A point is the targets' values in the user's units, and is `start` at `theta`. One unit of each
    moves θ and ξ by a column of `theta_steps` and of `auxiliary_steps`.
    """

    moments: ReducedMoments
    theta: Floats
    rows: Floats
    start: Floats
    theta_steps: Floats
    auxiliary_steps: Floats

    def root(self) -> Root:
        """Take damped Newton steps."""
        point = self.start
        values = self._values(point)
        series = self._series(point, values)
        weights = self.moments.model.equal_weights
        spread = np.sqrt(np.square(series).dot(weights))
        for _ in range(_MAX_STEPS):
            means = series.dot(weights)
            inverse = self._inverse_slope(values)
            distance = math.hypot(*(means / spread))
            if distance < 1e-9:
                return Root(point, values, self._offsets(point), inverse, self._series)
            for halvings in range(30):
                trial = point - 0.5**halvings * (inverse @ means)
                try:
                    values = self._values(trial)
                except NonFiniteMomentsError:
                    continue
                series = self._series(trial, values)
                if math.hypot(*(series.dot(weights) / spread)) < distance:
                    point = trial
                    break
            else:
                break
        raise WithheldError("its projected moments have no root near the PEL estimate")

    def one_step(self) -> Root:
        """Solve the linear approximation at the start."""
        values = self._values(self.start)
        inverse = self._inverse_slope(values)
        steps = inverse @ self._series(self.start, values)
        return Root(
            self.start - steps.mean(axis=1),
            values,
            self._offsets(self.start),
            inverse,
            series=lambda point: steps + (point - self.start)[:, None],
        )

    def _values(self, point: Floats) -> MomentValues:
        model = self.moments.model
        theta = self.theta + self.theta_steps @ (point - self.start)
        if np.count_nonzero((theta < model.parameters.lower) | (theta > model.parameters.upper)):
            raise NonFiniteMomentsError
        return model.at(theta)

    def _offsets(self, point: Floats) -> Floats:
        """Return A ξ."""
        moved = self.auxiliary_steps @ (point - self.start)
        return self.rows @ (self.moments.point.auxiliary + moved)

    def _series(self, point: Floats, values: MomentValues | None = None) -> Floats:
        """Return the (m, n) functions, given the model's `values` at the point if known."""
        values = values or self._values(point)
        return np.array([values.combine(row) for row in self.rows]) - self._offsets(point)[:, None]

    def _inverse_slope(self, values: MomentValues) -> Floats:
        """Invert the (m, m) derivative of their mean."""
        weights = self.moments.model.equal_weights
        try:
            gradients = np.array([values.gradient(weights, row) for row in self.rows])
            slope = gradients.dot(self.theta_steps) - self.rows.dot(self.auxiliary_steps)
            return solve_square(slope, np.eye(len(slope)))
        except (np.linalg.LinAlgError, NonFiniteMomentsError):
            raise WithheldError("its projected moments do not depend on it") from None
