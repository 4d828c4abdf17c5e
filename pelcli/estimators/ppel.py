"""Projected PEL (the paper's section 5), for any few entries of ψ = (θ, ξ).

For each target, a *projection* finds a combination a (r) of the moments h = g - ξ whose mean
moves with that target and with nothing else. The estimate is the root of mean a'h, and its
variance is the sandwich. There are two projections: the efficient one, and the paper's.

A target is a position in ψ: parameter l is l, moment k's ξ is p + k, and a control that was
projected out follows those.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import WithheldError, name_list
from pelcli.estimators.estimates import Estimates, long_run_effects, of_controls
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import Combination, trusted_combination
from pelcli.linalg.dense import solve_semidefinite, solve_upper
from pelcli.linalg.sparsest import sparsest_combination
from pelcli.models.protocol import MomentModel, MomentValues, NonFiniteMomentsError
from pelcli.models.setup import Positions
from pelcli.models.units import Units
from pelcli.notes import Note, doubt

# A moment that fewer observations carry has too rough a scale to be given any weight.
_FEWEST_DEGREES = 10
_MOST_STEPS = 50
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class Projection:
    """What all targets share. Those that are not being estimated are held at `theta`.

    The `slack` is ς = ζ √(log dim ψ / n), and the program is posed in the units of a `frame`.
    The efficient projection has the `trusted` moments' combination, and the paper's has none.
    """

    fitted: Fitted
    slack: float
    frame: Units
    theta: Floats
    values: MomentValues
    covariance: Covariance
    trusted: Combination | None

    @property
    def others_follow(self) -> bool:
        """A linear model's columns are centred. In others, a slope must not move alone."""
        is_stepped = self.trusted is not None and self.theta is not self.trusted.theta
        return is_stepped and not self.fitted.model.is_linear


class _Row(NamedTuple):
    """A combination of the moments, the one that gives its variance, and the slack it took."""

    weights: Floats
    for_variance: Floats
    slack: float


@dataclass(frozen=True)
class ProjectedEstimate:
    """The m targets' estimates in the user's units, and their errors.

    `series` gives the (m, n) estimating functions at any value of the targets.
    """

    values: Floats
    scores: Scores
    covariance: Covariance
    series: Callable[[Floats], Floats]
    slack: float


def ppel(fitted: Fitted, zeta: float | None = None, targets: Positions | None = None) -> Estimates:
    """Estimate each target by itself. The spec gives the targets and ζ, unless these do."""
    zeta = fitted.spec.inference.zeta[0] if zeta is None else zeta
    targets = fitted.setup.targets.single if targets is None else targets
    try:
        projection = project(fitted, zeta)
    except WithheldError as reason:
        return _withheld(list(targets), zeta, str(reason))
    controls = [name for name, at in targets.items() if at >= _first_control(fitted)]
    groups = [[name] for name in targets if name not in controls] + [controls] * bool(controls)
    found = Estimates.without_errors()
    made = []
    by_reason: dict[str, list[str]] = {}
    for names in groups:
        try:
            if names is controls:
                each = estimate_jointly(projection, fitted.active.tolist())
                found += of_controls(
                    fitted, each.values, fitted.active, each.scores, each.covariance
                )
            else:
                each = estimate_jointly(projection, [targets[names[0]]])
                found += Estimates.of(names, each.values, each.scores, each.covariance)
            made.append(each)
        except WithheldError as reason:
            by_reason.setdefault(str(reason), []).extend(names)
    for words, names in by_reason.items():
        found += _withheld(names, zeta, words)
    found = found.only(targets).noting(*slack_notes(fitted, zeta, made))
    if fitted.setup.panel and fitted.spec.inference.targets is None:
        with suppress(WithheldError):
            whole = estimate_jointly(projection, fitted.active.tolist())
            matrix = whole.covariance.matrix(whole.scores)
            degrees = whole.covariance.degrees(whole.scores).min()
            found += long_run_effects(fitted, whole.values, matrix, whole.scores.units, degrees)
    return found


def project(fitted: Fitted, zeta: float) -> Projection:
    """The paper holds θ at PEL. The efficient projection holds it where the trusted moments put it.

    With p penalized parameters chosen for their fit, variances are multiplied by n/(n - p).
    """
    model = fitted.model
    slack = zeta * _rate(fitted)
    frame = Units.scaling(1 / fitted.scale.parameters, 1 / fitted.scale.moments)
    n_chosen = len(fitted.nonzero) * fitted.is_sparse
    inflation = model.n_obs / max(model.n_obs - n_chosen, 1)
    if fitted.spec.projection == "paper":
        frame = frame if fitted.spec.tuning.standardize else model.units
        covariance = fitted.covariance.widened(inflation)
        return Projection(fitted, slack, frame, fitted.point.theta, fitted.values, covariance, None)
    trusted = trusted_combination(fitted, fitted.active)
    theta, values = _stepped(fitted, trusted)
    covariance = trusted.covariance.widened(inflation)
    covariance = covariance.with_typical_residuals(values.by_row.equations)
    return Projection(fitted, slack, frame, theta, values, covariance, trusted)


def _stepped(fitted: Fitted, trusted: Combination) -> tuple[Floats, MomentValues]:
    """Return θ - L mean g, for the loadings L, with the moments there.

    On a ridge, that can be far from any fit. So a nonlinear model takes the step only if it leaves
    the trusted combinations within one standard error of zero.
    """
    model = fitted.model

    def step(values: MomentValues) -> Floats:
        means = values.weighted_sum(model.equal_weights, fitted.trusted)
        return trusted.loadings[:, fitted.trusted] @ means

    theta = trusted.theta - fitted.whole(step(trusted.values))
    if model.is_linear:
        return theta, model.at(theta)
    with suppress(NonFiniteMomentsError):
        values = _within_bounds(model, theta)
        left = step(values)
        if model.n_obs * left @ solve_semidefinite(trusted.mean_square, left) < 1:
            return theta, values
    return trusted.theta, trusted.values


def _within_bounds(model: MomentModel, theta: Floats) -> MomentValues:
    if ((theta < model.parameters.lower) | (theta > model.parameters.upper)).any():
        raise NonFiniteMomentsError
    return model.at(theta)


def estimate_jointly(projection: Projection, targets: Sequence[int]) -> ProjectedEstimate:
    """Solve A mean h = 0 for the targets, or raise WithheldError.

    With S the slope of A mean h in them, and Ã the rows for the variance, they err by about
    -S⁻¹ (Ã mean g - A ξ).
    """
    fitted = projection.fitted
    if max(targets) >= _first_control(fitted):
        return _with_controls(projection, targets)
    directions = np.array([_direction(projection, target) for target in targets])
    find_row = _efficient_row if projection.trusted else _paper_row
    try:
        rows = [find_row(projection, each / norm(each)) for each in directions]
    except np.linalg.LinAlgError as error:
        raise WithheldError(f"{error}; try standardize: true") from None
    weights = np.array([row.weights for row in rows])
    equations = _ProjectedMoments(projection, targets, directions, weights)
    point, values, series = equations.solved()

    inverse = equations.inverse_slope(values)
    loadings = inverse @ np.array([row.for_variance for row in rows])
    evaluated_at = equations.start if values is projection.values else point
    centre = inverse @ (weights @ values.shift - equations.offsets(evaluated_at))
    scores = fitted.errors(values, loadings, centre)
    slack = max(row.slack for row in rows)
    return ProjectedEstimate(point, scores, projection.covariance, series, slack)


def _efficient_row(projection: Projection, direction: Floats) -> _Row:
    """Lean on the trusted moments, and on the others for a share of at most ς.

    The combination is o + u + bL. o picks a target ξ's own moment, u weighs the other moments, and
    b makes up the Jacobian through the trusted moments' loadings L.
    """
    fitted = projection.fitted
    scale = fitted.scale
    own = -direction[fitted.model.n_parameters :] / scale.moments
    imposed = _imposed(fitted, fitted.active, direction)
    while True:
        parameters = np.flatnonzero(imposed)
        trusted = projection.trusted
        if trusted is None or len(parameters) > len(fitted.active):
            trusted = trusted_combination(fitted, parameters)
        jacobian = fitted.jacobian[:, parameters]
        wanted = direction[parameters] / scale.parameters[parameters] - own @ jacobian
        joining = _joining(projection, own + wanted @ trusted.loadings, direction, imposed, 0.0)
        if not joining.any():
            break
        imposed |= joining
    others = np.where(own, 0.0, _other_weights(projection, trusted, wanted, jacobian))
    wanted = wanted - others @ jacobian
    weights = own + others + wanted @ trusted.loadings
    return _Row(
        weights, own + others + wanted @ trusted.stretch @ trusted.loadings, projection.slack
    )


def _other_weights(
    projection: Projection, trusted: Combination, wanted: Floats, jacobian: Floats
) -> Floats:
    """Return u. Only a moment that replaces more than itself gets any weight.

    Scale the p trusted combinations to a variance of one. One unit of moment k can replace R_k (p)
    units of those. The program minimizes the sum of all the weights' sizes, with the Jacobian met
    exactly and Σ |u_k| |R_k|₁ ≤ ς |b|₁, where b are the combinations' weights without the others.
    """
    fitted = projection.fitted
    weights = np.zeros(fitted.model.n_moments)
    others = np.union1d(fitted.model.uncertain, fitted.assumed)
    if not (projection.slack and len(others) and wanted.any()):
        return weights
    replaced = jacobian * trusted.spread / fitted.scale.moments[:, None]
    costs = np.abs(replaced).sum(axis=1)
    useful = others[(costs[others] > 1) & (fitted.degrees[others] >= _FEWEST_DEGREES)]
    if not len(useful):
        return weights
    needed = wanted * trusted.spread
    size = np.abs(needed).sum()
    unbounded = np.full(len(needed) + len(useful), np.inf)
    solution = sparsest_combination(
        effects=np.vstack([np.eye(len(needed)), replaced[useful]]),
        within=(needed / size, needed / size),
        bounds=(-unbounded, unbounded),
        budget=(np.append(np.zeros_like(needed), costs[useful]), projection.slack),
    )
    if solution is not None:
        weights[useful] = size * solution[len(needed) :] / fitted.scale.moments[useful]
    return weights


def _paper_row(projection: Projection, direction: Floats) -> _Row:
    """Minimize |a|₁, with the mean Jacobian of a'h within ς of the target's unit vector."""
    fitted = projection.fitted
    frame = projection.frame
    jacobian = frame.parameters.inverse().transposed()(frame.moments(fitted.jacobian).T).T
    on_theta, on_auxiliary = np.split(direction, [fitted.model.n_parameters])
    slack = projection.slack
    imposed = _imposed(fitted, fitted.nonzero, direction)
    while True:
        # The derivative of h in ξ is -I, so the rows for ξ are bounds on the combination.
        room = np.where(fitted.model.is_uncertain, slack, np.inf)
        # Free of its own row, a control's moment would be picked as an instrument wherever it fits
        # the endogenous regressor by chance.
        idle = fitted.scale.own_moment[~imposed]
        room[idle[idle >= 0]] = 0.0
        row = sparsest_combination(
            effects=jacobian[:, imposed],
            within=(on_theta[imposed] - slack, on_theta[imposed] + slack),
            bounds=(-on_auxiliary - room, room - on_auxiliary),
        )
        if row is None:
            slack = max(2 * slack, 1e-4)
            imposed = _imposed(fitted, fitted.nonzero, direction)
            continue
        weights = frame.moments.transposed()(row)
        joining = _joining(projection, weights, direction, imposed, slack)
        if not joining.any():
            break
        imposed |= joining
    if not weights.any():
        raise WithheldError(f"a slack of {slack:.2g} leaves no moment in its projection")
    return _Row(weights, weights, slack)


def _imposed(fitted: Fitted, parameters: Indices, direction: Floats) -> Mask:
    """Mark these parameters, and the target itself if it is one that was shrunk to zero."""
    on_theta = direction[: fitted.model.n_parameters]
    imposed = np.zeros(len(on_theta), dtype=bool)
    imposed[parameters] = True
    imposed[np.abs(on_theta).argmax()] |= on_theta.any()
    return imposed


def _joining(
    projection: Projection, weights: Floats, direction: Floats, imposed: Mask, slack: float
) -> Mask:
    """Mark the parameters at zero on which a combination depends by more than sampling noise.

    With more of them than observations, imposing them all is infeasible or buys only variance.
    """
    if imposed.all():
        return ~imposed
    fitted = projection.fitted
    to_frame = projection.frame.parameters
    unit = fitted.scale.parameters * to_frame.factor
    noise = _rate(fitted) * fitted.values.combine(weights).std() / unit
    slopes = to_frame.inverse().transposed()(weights @ fitted.jacobian)
    gaps = np.abs(slopes - direction[: len(imposed)])
    return ~imposed & (gaps > np.maximum(noise, slack))


def _direction(projection: Projection, target: int) -> Floats:
    """Return the gradient of the user's target in the frame's ψ.

    Only the intercept has more than one entry, because centring mixes the slopes into it.
    """
    fitted = projection.fitted
    frame = projection.frame
    n_parameters = fitted.model.n_parameters
    direction = np.zeros(_first_control(fitted))
    if target < n_parameters:
        row = fitted.model.units.parameters.row(target)
        direction[:n_parameters] = frame.parameters.inverse().transposed()(row)
    else:
        direction[target] = (_auxiliary_units(fitted) / frame.moments.factor)[target - n_parameters]
    return direction


def _auxiliary_units(fitted: Fitted) -> Floats:
    """Fitting p coefficients shrinks the residual's covariance with an instrument by (n - p)/n."""
    design = fitted.setup.design
    units = fitted.model.units.moments.factor
    if not (design and fitted.model.is_linear) or fitted.setup.with_herd:
        return units
    n_fitted = np.count_nonzero(fitted.point.theta) + design.n_absorbed
    return units / (1 - n_fitted / fitted.sampling.n_rows)


def _rate(fitted: Fitted) -> float:
    model = fitted.model
    size = model.n_parameters - len(model.side.parameters) + len(model.uncertain)
    return np.sqrt(np.log(size) / model.n_obs)


def _first_control(fitted: Fitted) -> int:
    return fitted.model.n_parameters + fitted.model.n_moments


def _following(projection: Projection, targets: Sequence[int]) -> Floats:
    """Return (p, m) steps V R'(R V R')⁻¹, for the trusted estimate's V and the targets' rows R.

    The other parameters then follow the targets, as the trusted moments would have them do.
    """
    fitted = projection.fitted
    assert projection.trusted
    rows = np.array([fitted.model.units.parameters.row(each)[fitted.active] for each in targets])
    shared = rows @ projection.trusted.mean_square
    return np.array([fitted.whole(each) for each in np.linalg.solve(shared @ rows.T, shared)]).T


class _ProjectedMoments:
    """The m functions A h_i(ψ), as the m targets move and the rest of ψ stays or follows.

    A point is the targets' values in the user's units, and is `start` at the projection's θ.
    """

    def __init__(
        self, projection: Projection, targets: Sequence[int], directions: Floats, rows: Floats
    ):
        fitted = projection.fitted
        self._projection = projection
        self._model = fitted.model
        self._rows = rows
        auxiliary = _auxiliary_units(fitted) * fitted.point.auxiliary
        self.start = np.append(self._model.units.user_theta(projection.theta), auxiliary).take(
            targets
        )
        # Far from the origin, the intercept's direction is nearly a slope's.
        basis, triangle = np.linalg.qr(directions.T)
        in_theta, in_auxiliary = np.split(
            solve_upper(triangle, basis.T).T, [self._model.n_parameters]
        )
        self._theta_steps = projection.frame.parameters.inverse()(in_theta)
        if projection.others_follow and {*targets} <= {*fitted.active}:
            self._theta_steps = _following(projection, targets)
        self._offset_steps = rows / projection.frame.moments.factor @ in_auxiliary

    def solved(self) -> tuple[Floats, MomentValues, Callable[[Floats], Floats]]:
        """Return the root, the moments there, and the functions.

        Where a few nonlinear moments have no root nearby, one efficient step has the same limit.
        """
        try:
            return *self._root(), lambda point: self._series(point, self._values(point))
        except WithheldError:
            if not self._projection.trusted:
                raise
        values = self._projection.values
        steps = self.inverse_slope(values) @ self._series(self.start, values)
        return (
            self.start - steps.mean(axis=1),
            values,
            lambda at: steps + (at - self.start)[:, None],
        )

    def _root(self) -> tuple[Floats, MomentValues]:
        """Take damped Newton steps."""
        point = self.start
        values = self._projection.values
        series = self._series(point, values)
        spread = norm(series, axis=1)
        for _ in range(_MOST_STEPS):
            distance = norm(series.sum(axis=1) / spread)
            if distance < 1e-9 * self._model.n_obs**0.5:
                return point, values
            step = self.inverse_slope(values) @ series.mean(axis=1)
            for halvings in range(_MOST_HALVINGS):
                trial = point - step / 2**halvings
                with suppress(NonFiniteMomentsError):
                    values = self._values(trial)
                    series = self._series(trial, values)
                    if norm(series.sum(axis=1) / spread) < distance:
                        break
            else:
                break
            point = trial
        raise WithheldError("its projected moments have no root near the PEL estimate")

    def _values(self, point: Floats) -> MomentValues:
        theta = self._projection.theta + self._theta_steps @ (point - self.start)
        return _within_bounds(self._model, theta)

    def offsets(self, point: Floats) -> Floats:
        """Return A ξ."""
        at_pel = self._rows @ self._projection.fitted.point.auxiliary
        return at_pel + self._offset_steps @ (point - self.start)

    def _series(self, point: Floats, values: MomentValues) -> Floats:
        return np.array([values.combine(row) for row in self._rows]) - self.offsets(point)[:, None]

    def inverse_slope(self, values: MomentValues) -> Floats:
        """Invert the (m, m) derivative of their mean."""
        try:
            gradients = np.array(
                [values.gradient(self._model.equal_weights, row) for row in self._rows]
            )
            return np.linalg.inv(gradients @ self._theta_steps - self._offset_steps)
        except (np.linalg.LinAlgError, NonFiniteMomentsError):
            raise WithheldError("its projected moments do not depend on it") from None


def _with_controls(projection: Projection, targets: Sequence[int]) -> ProjectedEstimate:
    """Back-substitute for the projected controls among some targets, as `of_controls` does.

    They have no moment to move, so the estimating functions are the linear approximation.
    """
    fitted = projection.fitted
    controls = fitted.setup.controls
    assert controls
    sampling = fitted.sampling
    active = fitted.active.tolist()
    positions = np.array(targets)
    is_control = positions >= _first_control(fitted)
    at = positions[is_control] - _first_control(fitted)
    inner = list(dict.fromkeys(active + positions[~is_control].tolist()))
    found = estimate_jointly(projection, inner)

    mix = np.equal.outer(positions, inner).astype(float)
    mix[is_control, : len(active)] = -controls.slopes[np.ix_(at, active)]
    values = mix @ found.values
    values[is_control] += controls.slopes[at, -1]
    mix *= found.scores.units
    instruments = found.scores.columns.combine(mix)
    instruments[is_control] += (
        controls.readout.block(at) * controls.units[at, None] * controls.residual_unit
    )
    residual = found.scores.series[0]
    assert found.scores.centres is not None
    scores = Scores.of_estimates(instruments, residual, mix @ found.scores.centres[0])
    totals = sampling.totals(instruments * sampling.by_row * residual)
    totals = sampling.n_obs * (totals - totals.mean(axis=1, keepdims=True))
    return replace(
        found, values=values, scores=scores, series=lambda point: totals + (values - point)[:, None]
    )


def _withheld(names: list[str], zeta: float, reason: str) -> Estimates:
    subject = f"PPEL for {name_list(names)} at ζ = {zeta:g}"
    return Estimates.withheld(names).noting(WithheldError(reason).note(subject))


def slack_notes(fitted: Fitted, zeta: float, estimates: Iterable[ProjectedEstimate]) -> list[Note]:
    slack = zeta * _rate(fitted)
    highest = max((each.slack for each in estimates), default=slack)
    if highest <= slack:
        return []
    text = (
        f"PPEL's projection was infeasible at ζ = {zeta:g}, so its slack was raised from "
        f"{slack:.2g} to as much as {highest:.2g}. Its intervals may be too narrow."
    )
    return [
        doubt(text, "PPEL's projection was loosened, so its intervals may be too short.", ("ppel",))
    ]
