"""Projected PEL (the paper's section 5), for any few entries of ψ = (θ, ξ).

A target is a position in ψ: parameter l is l, moment k's ξ is p + k, and a control
that was projected out follows those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.efficient import scores
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError, Role
from pelcli.models.units import Units

_MAX_STEPS = 50


def ppel(estimation: Estimation, zeta: float | None = None) -> Estimates:
    """Estimate each target by itself, at the spec's first ζ unless another is given."""
    projector, targets = Projector(estimation, zeta), estimation.targets.single
    found, notes = Estimates.without_errors([], np.zeros(0)), []
    for name, target in targets.items():
        try:
            found += projector.single(name, target)
        except WithheldError as reason:
            found += Estimates.without_errors([name], np.array([np.nan]))
            notes.append(reason.note(f"PPEL for {name} at ζ = {projector.zeta:g}"))
    return replace(found, notes=[*found.notes, *notes, *projector.notes])


@dataclass(frozen=True)
class ProjectedMoments:
    """The m functions A h_i(ψ), as the m targets move and the rest of ψ stays at its estimate.

    A point is the targets' values in the user's units. One unit of each moves θ and ξ by a
    column of `theta_steps` and of `auxiliary_steps`.
    """

    estimation: Estimation
    rows: Floats
    pel_values: Floats
    theta_steps: Floats
    auxiliary_steps: Floats

    def values_at(self, point: Floats) -> MomentValues:
        model = self.estimation.model
        theta = self.estimation.point.theta + self.theta_steps @ (point - self.pel_values)
        if (theta < model.parameters.lower).any() or (theta > model.parameters.upper).any():
            raise NonFiniteMomentsError
        return model.at(theta)

    def offsets(self, point: Floats) -> Floats:
        """Return A ξ."""
        moved = self.auxiliary_steps @ (point - self.pel_values)
        return self.rows @ (self.estimation.point.auxiliary + moved)

    def series(self, point: Floats, values: MomentValues | None = None) -> Floats:
        """Return the (m, n) projected moments, given the model's `values` at the point if known."""
        values = values or self.values_at(point)
        return np.array([values.combine(row) for row in self.rows]) - self.offsets(point)[:, None]

    def slope(self, values: MomentValues) -> Floats:
        """Return the m x m derivative of their mean."""
        model = self.estimation.model
        if model.is_linear:
            gradients = self.rows @ self.estimation.jacobian
        else:
            gradients = np.array([values.gradient(model.equal_weights, row) for row in self.rows])
        return gradients @ self.theta_steps - self.rows @ self.auxiliary_steps


@dataclass(frozen=True)
class ProjectedEstimate:
    """The root of the projected moments, with its scores and its sandwich covariance.

    `series` gives the (m, n) estimating functions at any value of the targets.
    """

    values: Floats
    instruments: Floats
    residual: Floats | None
    centre: Floats
    covariance: Floats
    series: Callable[[Floats], Floats]


class Projector:
    """Solves the linear programs for one fit and one ζ, each target's only once."""

    def __init__(self, estimation: Estimation, zeta: float | None = None):
        model = estimation.model
        self._estimation = estimation
        self._frame = model.units
        if estimation.standardized:
            self._frame = Units.scaling(
                1 / estimation.scale.parameters, 1 / estimation.scale.moments
            )
        self._from_frame = self._frame.parameters.inverse()
        self._jacobian = self._from_frame.transposed()(self._frame.moments(estimation.jacobian).T).T
        self._rate = np.sqrt(np.log(model.n_parameters + len(model.uncertain)) / model.n_obs)
        self._per_auxiliary = model.units.moments.factor / estimation.residual_share
        self._first_control = model.n_parameters + model.n_moments
        self._rows: dict[int, Floats] = {}
        self.zeta = estimation.spec.inference.zeta[0] if zeta is None else zeta
        self.slack = self.highest_slack = self.zeta * self._rate

    @property
    def notes(self) -> list[str]:
        return [
            f"PPEL's projection was infeasible at ζ = {self.zeta:g}, so its slack was raised from "
            f"{self.slack:.2g} to as much as {self.highest_slack:.2g}. Its intervals may be too "
            "narrow."
        ] * bool(self.highest_slack > self.slack)

    def single(self, name: str, target: int) -> Estimates:
        if target >= self._first_control:
            return self._controls.only([name])
        estimate = self.estimate([target])
        return Estimates([name], estimate.values, np.sqrt(estimate.covariance.diagonal()))

    def estimate(self, targets: Sequence[int]) -> ProjectedEstimate:
        """Estimate the targets jointly, or raise WithheldError."""
        if max(targets) >= self._first_control:
            return self._with_controls(targets)
        model, point = self._estimation.model, self._estimation.point
        directions = np.array([self._direction(target) for target in targets])
        steps = np.linalg.solve(directions @ directions.T, directions).T
        user = np.append(model.units.user_theta(point.theta), self._per_auxiliary * point.auxiliary)
        moments = ProjectedMoments(
            self._estimation,
            rows=np.array([self._row(target) for target in targets]),
            pel_values=user[list(targets)],
            theta_steps=self._from_frame(steps[: model.n_parameters]),
            auxiliary_steps=steps[model.n_parameters :] / self._frame.moments.factor[:, None],
        )
        return _solve(moments)

    @cached_property
    def _controls(self) -> Estimates:
        estimation, user_theta = self._estimation, np.zeros(self._estimation.model.n_parameters)
        found = self.estimate(estimation.estimated.tolist())
        user_theta[estimation.estimated] = found.values
        return estimation.control_estimates(user_theta, found.instruments, found.residual)

    def _with_controls(self, targets: Sequence[int]) -> ProjectedEstimate:
        """Back-substitute for the projected controls among some targets.

        They have no moment to move, so the estimating functions are the linear approximation.
        """
        estimation, controls = self._estimation, self._estimation.setup.controls
        assert controls
        estimated, sampling = estimation.estimated.tolist(), estimation.setup.sampling
        inner = list(dict.fromkeys(estimated + [at for at in targets if at < self._first_control]))
        found, at = self.estimate(inner), np.array(targets) - self._first_control
        mix = np.equal.outer(targets, inner).astype(float)
        mix[at >= 0, : len(estimated)] = -controls.slopes[np.ix_(at[at >= 0], estimated)]
        values, instruments, centre = (
            mix @ found.values,
            mix @ found.instruments,
            mix @ found.centre,
        )
        values[at >= 0] += controls.slopes[at[at >= 0], -1]
        instruments[at >= 0] += controls.readout.block(at[at >= 0]) * controls.residual_unit
        totals = sampling.totals(instruments * sampling.by_row * found.residual) * sampling.n_obs
        totals -= totals.mean(axis=1, keepdims=True)
        covariance = estimation.variance.covariance(instruments, found.residual, centre)
        return ProjectedEstimate(
            values,
            instruments,
            found.residual,
            centre,
            covariance,
            series=lambda point: totals + (values - point)[:, None],
        )

    def _direction(self, target: int) -> Floats:
        """Return the gradient of the user's target in the frame's ψ.

        Only the intercept has more than one entry, because centring mixes the slopes into it.
        """
        model = self._estimation.model
        direction = np.zeros(model.n_parameters + model.n_moments)
        if target < model.n_parameters:
            row = model.units.parameters.row(target)
            direction[: model.n_parameters] = self._from_frame.transposed()(row)
        else:
            moment = target - model.n_parameters
            direction[target] = self._per_auxiliary[moment] / self._frame.moments.factor[moment]
        return direction

    def _row(self, target: int) -> Floats:
        if target not in self._rows:
            direction = self._direction(target)
            direction /= np.linalg.norm(direction)
            slack = self.slack
            while (row := self._combination(direction, slack)) is None:
                slack = max(2 * slack, 1e-4)
                self.highest_slack = max(self.highest_slack, slack)
            if not row.any():
                raise WithheldError(f"a slack of {slack:.2g} leaves no moment in its projection")
            self._rows[target] = self._frame.moments.transposed()(row)
        return self._rows[target]

    def _combination(self, direction: Floats, slack: float) -> Floats | None:
        """Solve the program, imposing the row of a parameter at zero only where it matters.

        With more of those than observations, imposing them all is infeasible or buys only
        variance. So one joins when the combination depends on it by more than sampling noise.
        """
        model, scale = self._estimation.model, self._estimation.scale
        on_theta, on_auxiliary = direction[: model.n_parameters], direction[model.n_parameters :]
        imposed = model.parameters.estimated_at(self._estimation.point.theta)
        imposed[np.abs(on_theta).argmax()] |= on_theta.any()
        while True:
            # The derivative of h in ξ is -I, so the rows for ξ are bounds on the combination.
            room = np.where(model.roles == Role.UNCERTAIN, slack, np.inf)
            # Free of its own row, a control's moment would be picked as an instrument wherever
            # it fits the endogenous regressor by chance.
            idle = scale.own_moment[~imposed]
            room[idle[idle >= 0]] = 0.0
            wanted = on_theta[imposed]
            row = sparsest_combination(
                self._jacobian[:, imposed],
                wanted - slack,
                wanted + slack,
                -on_auxiliary - room,
                room - on_auxiliary,
            )
            if row is None or imposed.all():
                return row
            spread = self._estimation.values.combine(self._frame.moments.transposed()(row)).std()
            noise = self._rate * spread / (scale.parameters * self._frame.parameters.factor)
            joining = ~imposed & (
                np.abs(row @ self._jacobian - on_theta) > np.maximum(noise, slack)
            )
            if not joining.any():
                return row
            imposed |= joining


def _solve(moments: ProjectedMoments) -> ProjectedEstimate:
    """Find the root nearest the PEL estimate by damped Newton steps."""
    point, values = moments.pel_values, moments.estimation.values
    series = moments.series(point, values)
    spread, inverse = np.sqrt((series**2).mean(axis=1)), None
    for _ in range(_MAX_STEPS):
        means = series.mean(axis=1)
        distance = np.linalg.norm(means / spread)
        try:
            if inverse is None or not moments.estimation.model.is_linear:
                inverse = np.linalg.inv(moments.slope(values))
        except (np.linalg.LinAlgError, NonFiniteMomentsError):
            raise WithheldError("its projected moments do not depend on it") from None
        if distance < 1e-9:
            estimation, centre = moments.estimation, -inverse @ moments.offsets(point)
            instruments, residual = scores(estimation.model, values, inverse @ moments.rows)
            covariance = estimation.variance.covariance(instruments, residual, centre)
            covariance *= estimation.selection_inflation
            return ProjectedEstimate(
                point, instruments, residual, centre, covariance, moments.series
            )
        for halvings in range(30):
            trial = point - 0.5**halvings * (inverse @ means)
            try:
                values = moments.values_at(trial)
            except NonFiniteMomentsError:
                continue
            series = moments.series(trial, values)
            if np.linalg.norm(series.mean(axis=1) / spread) < distance:
                point = trial
                break
        else:
            break
    raise WithheldError("its projected moments have no root near the PEL estimate")


def sparsest_combination(
    jacobian: Floats, low: Floats, high: Floats, least: Floats, most: Floats
) -> Floats | None:
    """Minimize |a|₁ subject to low ≤ jacobian'a ≤ high and least ≤ a ≤ most.

    Return None if no a satisfies them.
    """
    import highspy

    # With a = plus - minus, both at least zero, |a|₁ is linear. Each is a dense column.
    n_rows, n_columns = jacobian.shape[1], 2 * len(jacobian)
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("solver", "simplex")
    # On a nearly infeasible program the simplex method can wander for hours.
    solver.setOptionValue("simplex_iteration_limit", 1000 + 20 * n_rows)
    solver.addRows(
        n_rows, low, high, 0, np.zeros(n_rows, np.int32), np.zeros(0, np.int32), np.zeros(0)
    )
    solver.addCols(
        n_columns,
        np.ones(n_columns),
        np.maximum(np.concatenate([least, -most]), 0),
        np.maximum(np.concatenate([most, -least]), 0),
        n_columns * n_rows,
        np.arange(n_columns, dtype=np.int32) * n_rows,
        np.tile(np.arange(n_rows, dtype=np.int32), n_columns),
        np.concatenate([jacobian, -jacobian]).ravel(),
    )
    solver.run()
    status, statuses = solver.getModelStatus(), highspy.HighsModelStatus
    if status in (statuses.kInfeasible, statuses.kIterationLimit):
        return None
    if status != statuses.kOptimal or solver.getNumCol() != n_columns:
        raise WithheldError("its linear program could not be solved; try standardize: true")
    plus, minus = np.reshape(solver.getSolution().col_value, (2, -1))
    return plus - minus
