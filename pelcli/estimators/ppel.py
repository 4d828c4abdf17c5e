"""Projected PEL (the paper's section 5), for any few entries of ψ = (θ, ξ).

For each target, a *projection* finds a combination a (r) of the moments h = g - ξ whose mean
moves with that target and with nothing else. The estimate is the root of mean a'h, and its
variance is the sandwich. There are two projections: the paper's, and the efficient one.

A target is a position in ψ: parameter l is l, moment k's ξ is p + k, and a control that was
projected out follows those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.variance import Variance
from pelcli.errors import name_list
from pelcli.estimators.efficient import Combination, trusted_combination
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation, Scores
from pelcli.estimators.panel import long_run
from pelcli.linalg.sparsest import sparsest_combination
from pelcli.models.protocol import MomentValues, NonFiniteMomentsError, Role
from pelcli.models.units import Units

_MAX_STEPS = 50
# A moment that fewer observations carry has too rough a scale to be given any weight.
_FEWEST_DEGREES = 10


def ppel(estimation: Estimation, zeta: float | None = None) -> Estimates:
    """Estimate each target by itself, at the spec's first ζ unless another is given."""
    projection, found = projection_for(estimation, zeta), Estimates.without_errors()
    withheld: dict[str, list[str]] = {}
    first_control = estimation.model.n_parameters + estimation.model.n_moments
    targets = estimation.targets.single
    controls = [name for name, target in targets.items() if target >= first_control]
    groups = [[name] for name, target in targets.items() if target < first_control]
    for names in groups + [controls] * bool(controls):
        try:
            if names is controls:
                found += projection.controls().only(names)
                continue
            estimate = projection.estimate([targets[names[0]]])
            std_error = np.sqrt(estimate.covariance.diagonal())
            found += Estimates(names, estimate.values, std_error, estimate.degrees)
        except WithheldError as reason:
            found += Estimates.without_errors(names, np.full(len(names), np.nan))
            withheld.setdefault(str(reason), []).extend(names)
    notes = [
        WithheldError(reason).note(f"PPEL for {name_list(names)} at ζ = {projection.zeta:g}")
        for reason, names in withheld.items()
    ]
    found = replace(found.only(targets), notes=[*notes, *projection.notes])
    if estimation.setup.panel and estimation.spec.inference.targets is None:
        with suppress(WithheldError):
            whole = projection.estimate(estimation.kept.tolist())
            found += long_run(estimation, whole.values, whole.covariance, whole.degrees.min())
    return found


def projection_for(estimation: Estimation, zeta: float | None = None) -> "Projection":
    kind = PaperProjection if estimation.spec.projection == "paper" else EfficientProjection
    return kind(estimation, estimation.spec.inference.zeta[0] if zeta is None else zeta)


@dataclass(frozen=True)
class ProjectedEstimate:
    """The m targets' estimates in the user's units, with their scores and covariance.

    `series` gives the (m, n) estimating functions at any value of the targets.
    """

    values: Floats
    scores: Scores
    centre: Floats
    variance: Variance
    series: Callable[[Floats], Floats]

    @cached_property
    def covariance(self) -> Floats:
        return self.variance.covariance(self.scores.instruments, self.scores.residual, self.centre)

    @cached_property
    def degrees(self) -> Floats:
        return self.variance.degrees(self.scores.instruments)

    @cached_property
    def correction(self) -> float:
        """Return the factor by which the covariance exceeds the estimating functions' plain one."""
        if not self.variance.is_corrected:
            return 1.0
        plain = Variance.plain(self.variance.sampling)
        uncorrected = plain.covariance(self.scores.instruments, self.scores.residual, self.centre)
        return float(np.mean(self.covariance.diagonal() / uncorrected.diagonal()))


@dataclass(frozen=True)
class Row:
    """A combination of the moments, and the one whose sandwich gives its variance."""

    weights: Floats
    for_variance: Floats


class Projection(ABC):
    """What both projections share. The slack is ς = ζ √(log dim ψ / n)."""

    _may_linearize = False

    def __init__(self, estimation: Estimation, zeta: float, frame: Units):
        model = estimation.model
        self.estimation, self.zeta, self._frame = estimation, zeta, frame
        self._from_frame = frame.parameters.inverse()
        self._rate = np.sqrt(np.log(model.n_parameters + len(model.uncertain)) / model.n_obs)
        self._per_auxiliary = model.units.moments.factor / estimation.residual_share
        self._rows: dict[int, Row] = {}
        self.slack = self.highest_slack = zeta * self._rate

    @abstractmethod
    def _combination(self, direction: Floats) -> Row:
        """Return the combination whose Jacobian in the frame's ψ is near this unit vector."""

    @property
    def theta(self) -> Floats:
        """Return the θ at which the parameters that are not targets are held."""
        return self.estimation.point.theta

    @property
    def variance(self) -> Variance:
        return self.estimation.variance

    @property
    def notes(self) -> list[str]:
        return [
            f"PPEL's projection was infeasible at ζ = {self.zeta:g}, so its slack was raised from "
            f"{self.slack:.2g} to as much as {self.highest_slack:.2g}. Its intervals may be too "
            "narrow."
        ] * bool(self.highest_slack > self.slack)

    def estimate(self, targets: Sequence[int]) -> ProjectedEstimate:
        """Estimate the targets jointly, or raise WithheldError."""
        estimation, model = self.estimation, self.estimation.model
        if max(targets) >= model.n_parameters + model.n_moments:
            return self._with_controls(targets)
        directions = np.array([self._direction(target) for target in targets])
        for target, direction in zip(targets, directions, strict=True):
            if target not in self._rows:
                try:
                    self._rows[target] = self._combination(direction / np.linalg.norm(direction))
                except np.linalg.LinAlgError as error:
                    raise WithheldError(f"{error}; try standardize: true") from None
        steps = np.linalg.solve(directions @ directions.T, directions).T
        user = np.append(
            model.units.user_theta(self.theta), self._per_auxiliary * estimation.point.auxiliary
        )
        moments = ProjectedMoments(
            estimation,
            self.theta,
            rows=np.array([self._rows[target].weights for target in targets]),
            start=user[list(targets)],
            theta_steps=self._from_frame(steps[: model.n_parameters]),
            auxiliary_steps=steps[model.n_parameters :] / self._frame.moments.factor[:, None],
        )
        series: Callable[[Floats], Floats]
        try:
            (point, values, inverse), series = moments.root(), moments.series
            offsets = moments.offsets(point)
        except WithheldError:
            if not self._may_linearize:
                raise
            point, values, inverse, series = moments.one_step()
            offsets = moments.offsets(moments.start)
        loadings = inverse @ np.array([self._rows[target].for_variance for target in targets])
        variance = replace(
            self.variance, inflation=self.variance.inflation * estimation.selection_inflation
        )
        centre = -inverse @ (offsets - moments.rows @ values.shift)
        return ProjectedEstimate(
            point, Scores.of(model, values, loadings), centre, variance, series
        )

    def controls(self) -> Estimates:
        """Back-substitute for every projected control."""
        estimation, user_theta = self.estimation, np.zeros(self.estimation.model.n_parameters)
        found = self.estimate(estimation.kept.tolist())
        user_theta[estimation.kept] = found.values
        scores = replace(found.scores, variance=found.variance)
        return estimation.control_estimates(user_theta, estimation.kept, scores)

    def _with_controls(self, targets: Sequence[int]) -> ProjectedEstimate:
        """Back-substitute for the projected controls among some targets.

        They have no moment to move, so the estimating functions are the linear approximation.
        """
        model, controls = self.estimation.model, self.estimation.setup.controls
        assert controls
        kept, sampling = self.estimation.kept.tolist(), self.estimation.setup.sampling
        at = np.array(targets) - model.n_parameters - model.n_moments
        inner = list(dict.fromkeys(kept + np.array(targets)[at < 0].tolist()))
        found, mix = self.estimate(inner), np.equal.outer(targets, inner).astype(float)
        mix[at >= 0, : len(kept)] = -controls.slopes[np.ix_(at[at >= 0], kept)]
        values, instruments = mix @ found.values, mix @ found.scores.instruments
        values[at >= 0] += controls.slopes[at[at >= 0], -1]
        instruments[at >= 0] += controls.readout.block(at[at >= 0]) * controls.residual_unit
        totals = (
            sampling.totals(instruments * sampling.by_row * found.scores.residual) * sampling.n_obs
        )
        totals -= totals.mean(axis=1, keepdims=True)
        return ProjectedEstimate(
            values,
            Scores(instruments, found.scores.residual),
            mix @ found.centre,
            found.variance,
            series=lambda point: totals + (values - point)[:, None],
        )

    def _direction(self, target: int) -> Floats:
        """Return the gradient of the user's target in the frame's ψ.

        Only the intercept has more than one entry, because centring mixes the slopes into it.
        """
        model = self.estimation.model
        direction = np.zeros(model.n_parameters + model.n_moments)
        if target < model.n_parameters:
            row = model.units.parameters.row(target)
            direction[: model.n_parameters] = self._from_frame.transposed()(row)
        else:
            moment = target - model.n_parameters
            direction[target] = self._per_auxiliary[moment] / self._frame.moments.factor[moment]
        return direction

    def _joining(self, weights: Floats, direction: Floats, imposed: Mask, slack: float) -> Mask:
        """Mark the parameters at zero on which a combination depends by more than sampling noise.

        With more of them than observations, imposing them all is infeasible or buys only variance.
        """
        estimation = self.estimation
        if imposed.all():
            return ~imposed
        unit = estimation.scale.parameters * self._frame.parameters.factor
        noise = self._rate * estimation.values.combine(weights).std() / unit
        gap = (
            self._from_frame.transposed()(weights @ estimation.jacobian) - direction[: len(imposed)]
        )
        return ~imposed & (np.abs(gap) > np.maximum(noise, slack))

    def _imposed(self, parameters: Indices, direction: Floats) -> Mask:
        on_theta = direction[: self.estimation.model.n_parameters]
        imposed = np.isin(np.arange(len(on_theta)), parameters)
        imposed[np.abs(on_theta).argmax()] |= on_theta.any()
        return imposed


def _standard_units(estimation: Estimation) -> Units:
    return Units.scaling(1 / estimation.scale.parameters, 1 / estimation.scale.moments)


class EfficientProjection(Projection):
    """Lean on the trusted moments, and on the herd for a share of at most ς.

    The trusted moments are first reduced to p combinations, scaled to a variance of one. One unit
    of another moment k can replace R_k (p) units of those. The program minimizes the sum of all
    the weights' sizes, with the Jacobian met exactly and Σ |a_k| |R_k|₁ ≤ ς |b|₁, where b are the
    combinations' weights without the herd.

    A few trusted moments of a nonlinear model may have no root near PEL. One Newton step from PEL
    then takes its place, which has the same limit.
    """

    _may_linearize = True

    def __init__(self, estimation: Estimation, zeta: float):
        super().__init__(estimation, zeta, _standard_units(estimation))
        self._combinations: dict[bytes, Combination] = {}

    @cached_property
    def _start(self) -> Floats:
        """Keep clear of PEL in a linear model. In others, the valid-only fit can lie on a ridge."""
        if self.estimation.model.is_linear:
            with suppress(WithheldError):
                return self.estimation.valid_fit[0]
        return self.estimation.point.theta

    def _trusted(self, parameters: Indices) -> Combination:
        if (key := parameters.tobytes()) not in self._combinations:
            self._combinations[key] = trusted_combination(self.estimation, self._start, parameters)
        return self._combinations[key]

    @cached_property
    def theta(self) -> Floats:
        found, model = self._trusted(self.estimation.kept), self.estimation.model
        theta = found.theta.copy()
        if model.is_linear:
            theta[self.estimation.kept] -= found.loadings @ model.at(theta).weighted_sum(
                model.equal_weights
            )
        return theta

    @cached_property
    def variance(self) -> Variance:
        residual = self.estimation.model.at(self.theta).by_row.residual
        return replace(self._trusted(self.estimation.kept).variance, typical_residual=residual)

    def _combination(self, direction: Floats) -> Row:
        estimation, model, scale = self.estimation, self.estimation.model, self.estimation.scale
        own = -direction[model.n_parameters :] / scale.moments
        imposed = self._imposed(estimation.kept, direction)
        while True:
            parameters = np.flatnonzero(imposed)
            found, jacobian = self._trusted(parameters), estimation.jacobian[:, parameters]
            wanted = direction[parameters] / scale.parameters[parameters] - own @ jacobian
            weights = own + wanted @ found.loadings
            if not (joining := self._joining(weights, direction, imposed, 0.0)).any():
                break
            imposed |= joining
        herd = self._herd(found, jacobian, wanted, parameters) * (own == 0)
        wanted = wanted - herd @ jacobian
        return Row(
            own + herd + wanted @ found.loadings,
            own + herd + wanted @ found.stretch @ found.loadings,
        )

    def _herd(
        self, found: Combination, jacobian: Floats, wanted: Floats, parameters: Indices
    ) -> Floats:
        """Return the other moments' weights. Only one that replaces more than itself gets any."""
        estimation, scale = self.estimation, self.estimation.scale
        weights, usable = np.zeros(len(jacobian)), estimation.model.roles != Role.VALID
        usable[scale.own_moment[scale.own_moment >= 0]] = False
        if not (self.slack and usable.any()):
            return weights
        usable &= estimation.moment_degrees >= _FEWEST_DEGREES
        trusted = estimation.trusted_for(parameters)
        covariance = estimation.values.gram(trusted, np.sqrt(estimation.model.equal_weights))
        spread = np.sqrt(
            ((found.loadings[:, trusted] @ covariance) * found.loadings[:, trusted]).sum(axis=1)
        )
        replaced, needed = jacobian * spread / scale.moments[:, None], wanted * spread
        useful = np.flatnonzero(usable & (np.abs(replaced).sum(axis=1) > 1))
        if len(useful) and needed.any():
            size, free = np.abs(needed).sum(), np.full(len(needed) + len(useful), np.inf)
            solution = sparsest_combination(
                np.vstack([np.eye(len(needed)), replaced[useful]]),
                (needed / size, needed / size),
                (-free, free),
                (np.append(0 * needed, np.abs(replaced[useful]).sum(axis=1)), self.slack),
            )
            if solution is not None:
                weights[useful] = size * solution[len(needed) :] / scale.moments[useful]
        return weights


class PaperProjection(Projection):
    """Minimize |a|₁, with the mean Jacobian of a'h within ς of the target's unit vector."""

    def __init__(self, estimation: Estimation, zeta: float):
        frame = _standard_units(estimation) if estimation.standardized else estimation.model.units
        super().__init__(estimation, zeta, frame)
        self._jacobian = self._from_frame.transposed()(frame.moments(estimation.jacobian).T).T

    def _combination(self, direction: Floats) -> Row:
        slack = self.slack
        while (weights := self._program(direction, slack)) is None:
            slack = max(2 * slack, 1e-4)
            self.highest_slack = max(self.highest_slack, slack)
        if not weights.any():
            raise WithheldError(f"a slack of {slack:.2g} leaves no moment in its projection")
        return Row(weights, weights)

    def _program(self, direction: Floats, slack: float) -> Floats | None:
        model, scale = self.estimation.model, self.estimation.scale
        on_theta, on_auxiliary = direction[: model.n_parameters], direction[model.n_parameters :]
        imposed = self._imposed(self.estimation.estimated, direction)
        while True:
            # The derivative of h in ξ is -I, so the rows for ξ are bounds on the combination.
            room = np.where(model.roles == Role.UNCERTAIN, slack, np.inf)
            # Free of its own row, a control's moment would be picked as an instrument wherever
            # it fits the endogenous regressor by chance.
            idle = scale.own_moment[~imposed]
            room[idle[idle >= 0]] = 0.0
            wanted, bounds = on_theta[imposed], (-on_auxiliary - room, room - on_auxiliary)
            row = sparsest_combination(
                self._jacobian[:, imposed], (wanted - slack, wanted + slack), bounds
            )
            if row is None:
                return None
            weights = self._frame.moments.transposed()(row)
            if not (joining := self._joining(weights, direction, imposed, slack)).any():
                return weights
            imposed |= joining


@dataclass(frozen=True)
class ProjectedMoments:
    """The m functions A h_i(ψ), as the m targets move and the rest of ψ stays where it is.

    A point is the targets' values in the user's units, and is `start` at `theta`. One unit of each
    moves θ and ξ by a column of `theta_steps` and of `auxiliary_steps`.
    """

    estimation: Estimation
    theta: Floats
    rows: Floats
    start: Floats
    theta_steps: Floats
    auxiliary_steps: Floats

    def values_at(self, point: Floats) -> MomentValues:
        model = self.estimation.model
        theta = self.theta + self.theta_steps @ (point - self.start)
        if (theta < model.parameters.lower).any() or (theta > model.parameters.upper).any():
            raise NonFiniteMomentsError
        return model.at(theta)

    def offsets(self, point: Floats) -> Floats:
        """Return A ξ."""
        return self.rows @ (
            self.estimation.point.auxiliary + self.auxiliary_steps @ (point - self.start)
        )

    def series(self, point: Floats, values: MomentValues | None = None) -> Floats:
        """Return the (m, n) projected moments, given the model's `values` at the point if known."""
        values = values or self.values_at(point)
        return np.array([values.combine(row) for row in self.rows]) - self.offsets(point)[:, None]

    def _inverse_slope(self, values: MomentValues) -> Floats:
        """Invert the m x m derivative of their mean."""
        model = self.estimation.model
        try:
            if model.is_linear:
                gradients = self.rows @ self.estimation.jacobian
            else:
                gradients = np.array(
                    [values.gradient(model.equal_weights, row) for row in self.rows]
                )
            return np.linalg.inv(gradients @ self.theta_steps - self.rows @ self.auxiliary_steps)
        except (np.linalg.LinAlgError, NonFiniteMomentsError):
            raise WithheldError("its projected moments do not depend on it") from None

    def one_step(self) -> tuple[Floats, MomentValues, Floats, Callable[[Floats], Floats]]:
        """Return what `root` does, and the series, for the linear approximation at the start."""
        values = self.values_at(self.start)
        inverse = self._inverse_slope(values)
        steps = inverse @ self.series(self.start, values)
        return (
            self.start - steps.mean(axis=1),
            values,
            inverse,
            lambda point: steps + (point - self.start)[:, None],
        )

    def root(self) -> tuple[Floats, MomentValues, Floats]:
        """Take damped Newton steps. Return the root, the moments there, and the inverse slope."""
        point, values = self.start, self.values_at(self.start)
        series = self.series(point, values)
        spread = np.sqrt((series**2).mean(axis=1))
        for _ in range(_MAX_STEPS):
            means, inverse = series.mean(axis=1), self._inverse_slope(values)
            if (distance := np.linalg.norm(means / spread)) < 1e-9:
                return point, values, inverse
            for halvings in range(30):
                trial = point - 0.5**halvings * (inverse @ means)
                try:
                    values = self.values_at(trial)
                except NonFiniteMomentsError:
                    continue
                series = self.series(trial, values)
                if np.linalg.norm(series.mean(axis=1) / spread) < distance:
                    point = trial
                    break
            else:
                break
        raise WithheldError("its projected moments have no root near the PEL estimate")
