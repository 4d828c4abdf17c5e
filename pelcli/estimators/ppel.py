"""Projected PEL (the paper's section 5), for any few entries of ψ = (θ, ξ).

For each target, a *projection* finds a combination a (r) of the moments h = g - ξ whose mean
moves with that target and with nothing else. The estimate is the root of mean a'h, and its
variance is the sandwich. There are two projections: the efficient one, and the paper's.

A target is a position in ψ: parameter l is l, moment k's ξ is p + k, and a control that was
projected out follows those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse

import numpy as np
from scipy.linalg import norm

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import WithheldError, name_list
from pelcli.estimators.estimates import Estimates, derived, of_controls
from pelcli.estimators.projected_equations import Equations, Root
from pelcli.estimators.request import Request
from pelcli.inference.covariance import Covariance, Influence
from pelcli.inference.gmm import mean_square_of, trusted_combination
from pelcli.inference.moments import ReducedMoments, remembered
from pelcli.linalg.dense import solve_upper, thin_qr
from pelcli.linalg.sparsest import sparsest_combination
from pelcli.models.protocol import MomentValues
from pelcli.models.units import Units
from pelcli.notes import Note, doubt

# A moment that fewer observations carry has too rough a scale to be given any weight.
_FEWEST_DEGREES = 10


def ppel(moments: ReducedMoments, request: Request, zeta: float | None = None) -> Estimates:
    """Estimate each target by itself, at the spec's first ζ unless another is given."""
    projection = projection_for(moments, request, zeta)
    targets = request.targets.single
    found = projection.at_once(targets)
    settled = set(found.names)
    by_reason: dict[str, list[str]] = {}
    for name in filterfalse(settled.__contains__, targets):
        try:
            found += projection.of_one(name, targets[name])
        except WithheldError as reason:
            by_reason.setdefault(str(reason), []).append(name)
    for words, names in by_reason.items():
        subject = f"PPEL for {name_list(names)} at ζ = {projection.zeta:g}"
        found += Estimates.withheld(names).noting(WithheldError(words).note(subject))
    found = found.only(targets).noting(*projection.notes)
    if moments.derived_names and request.settings.targets is None:
        with suppress(WithheldError):
            whole = projection.estimate(moments.active.tolist())
            degrees = whole.influence.degrees.min()
            found += derived(
                moments,
                whole.values,
                whole.influence.standard_matrix,
                whole.influence.units,
                degrees,
            )
    return found


def projection_for(
    moments: ReducedMoments, request: Request, zeta: float | None = None
) -> "Projection":
    kind = PaperProjection if request.projection == "paper" else EfficientProjection
    return kind(moments, request.settings.zeta[0] if zeta is None else zeta)


@dataclass(frozen=True)
class ProjectedEstimate:
    """The m targets' estimates in the user's units.

    `series` gives the (m, n) estimating functions at any value of the targets.
    """

    values: Floats
    influence: Influence
    series: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Row:
    """A combination of the moments, and the one whose sandwich gives its variance."""

    weights: Floats
    for_variance: Floats


class Projection(ABC):
    """What both projections share. The slack is ς = ζ √(log dim ψ / n).

    The program is posed in the units of a `frame`.
    """

    def __init__(self, moments: ReducedMoments, zeta: float, frame: Units):
        model = moments.model
        self.moments = moments
        self.zeta = zeta
        self.notes: list[Note] = []
        self._model = model
        self._frame = frame
        self._from_frame = frame.parameters.inverse()
        self._rate = np.sqrt(np.log(model.n_parameters + len(model.uncertain)) / model.n_obs)
        self._slack = zeta * self._rate
        self._per_auxiliary = model.units.moments.factor / moments.residual_share
        self._first_control = model.n_parameters + model.n_moments
        self._rows: dict[int, Row] = {}

    @abstractmethod
    def _combination(self, direction: Floats) -> Row:
        """Return the combination whose Jacobian in the frame's ψ is near this unit vector."""

    @property
    def theta(self) -> Floats:
        """Return the θ at which the parameters that are not targets are held."""
        return self.moments.point.theta

    @property
    def covariance(self) -> Covariance:
        return self.moments.covariance

    def _solve(self, equations: Equations) -> Root:
        return equations.root()

    def of_one(self, name: str, target: int) -> Estimates:
        if target >= self._first_control:
            return self._controls.only([name])
        found = self.estimate([target])
        return Estimates([name], found.values, found.influence.std_errors, found.influence.degrees)

    def at_once(self, targets: Mapping[str, int]) -> Estimates:
        """Estimate together any targets that would come out the same one at a time."""
        return Estimates.without_errors()

    def estimate(self, targets: Sequence[int]) -> ProjectedEstimate:
        """Estimate the targets jointly, or raise WithheldError."""
        if max(targets) >= self._first_control:
            return self._with_controls(targets)
        model = self._model
        rows = [self._row(target) for target in targets]
        directions = np.array([self._direction(target) for target in targets])
        # Far from the origin, the intercept's direction is nearly a slope's.
        basis, triangle = thin_qr(directions.T)
        steps = solve_upper(triangle, basis.T).T
        equations = Equations(
            self.moments,
            self.theta,
            rows=np.array([row.weights for row in rows]),
            start=self._start.take(targets),
            theta_steps=self._from_frame(steps[: model.n_parameters]),
            auxiliary_steps=steps[model.n_parameters :] / self._frame.moments.factor[:, None],
        )
        root = self._solve(equations)
        influence = self._influence(rows, root.values, root.inverse_slope, root.offsets)
        return ProjectedEstimate(root.point, influence, root.series)

    def _influence(
        self, rows: Sequence[Row], values: MomentValues, inverse_slope: Floats, offsets: Floats
    ) -> Influence:
        loadings = inverse_slope @ np.array([row.for_variance for row in rows])
        shifts = np.array([row.weights @ values.shift for row in rows])
        return replace(
            self.moments.influence(values, loadings),
            covariance=self.covariance.widened(self._selection_inflation),
            centre=inverse_slope @ (shifts - offsets),
        )

    @cached_property
    def _start(self) -> Floats:
        """Return ψ in the user's units."""
        auxiliary = self._per_auxiliary * self.moments.point.auxiliary
        return np.concatenate([self._model.units.user_theta(self.theta), auxiliary])

    def _row(self, target: int) -> Row:
        if target not in self._rows:
            direction = self._direction(target)
            try:
                self._rows[target] = self._combination(direction / norm(direction))
            except np.linalg.LinAlgError as error:
                raise WithheldError(f"{error}; try standardize: true") from None
        return self._rows[target]

    @property
    def _selection_inflation(self) -> float:
        """Return the factor that allows for parameters chosen for their fit."""
        n_obs = self._model.n_obs
        n_chosen = len(self.moments.nonzero) if self._model.parameters.penalized.any() else 0
        return n_obs / max(n_obs - n_chosen, 1)

    @cached_property
    def _controls(self) -> Estimates:
        """Back-substitute for every projected control."""
        active = self.moments.active
        found = self.estimate(active.tolist())
        user_theta = np.zeros(self._model.n_parameters)
        user_theta[active] = found.values
        return of_controls(self.moments, user_theta, active, found.influence)

    def _with_controls(self, targets: Sequence[int]) -> ProjectedEstimate:
        """Back-substitute for the projected controls among some targets.

        They have no moment to move, so the estimating functions are the linear approximation.
        """
        controls = self.moments.controls
        assert controls
        sampling = self.moments.sampling
        active = self.moments.active.tolist()
        positions = np.array(targets)
        is_control = positions >= self._first_control
        at = positions[is_control] - self._first_control
        inner = list(dict.fromkeys(active + positions[~is_control].tolist()))
        found = self.estimate(inner)

        mix = np.equal.outer(positions, inner).astype(float)
        mix[is_control, : len(active)] = -controls.slopes[np.ix_(at, active)]
        values = mix @ found.values
        values[is_control] += controls.slopes[at, -1]
        instruments = mix @ found.influence.instruments
        instruments[is_control] += (
            controls.readout.block(at) * controls.units[at, None] * controls.residual_unit
        )
        influence = replace(
            found.influence, instruments=instruments, centre=mix @ found.influence.centre
        )
        totals = sampling.totals(instruments * sampling.by_row * influence.residual)
        totals = sampling.n_obs * (totals - totals.mean(axis=1, keepdims=True))
        return ProjectedEstimate(
            values, influence, lambda point: totals + (values - point)[:, None]
        )

    def _direction(self, target: int) -> Floats:
        """Return the gradient of the user's target in the frame's ψ.

        Only the intercept has more than one entry, because centring mixes the slopes into it.
        """
        n_parameters = self._model.n_parameters
        direction = np.zeros(self._first_control)
        if target < n_parameters:
            row = self._model.units.parameters.row(target)
            direction[:n_parameters] = self._from_frame.transposed()(row)
        else:
            moment = target - n_parameters
            direction[target] = self._per_auxiliary[moment] / self._frame.moments.factor[moment]
        return direction

    def _imposed(self, parameters: Indices, direction: Floats) -> Mask:
        """Mark these parameters, and the target itself if it is one that was shrunk to zero."""
        on_theta = direction[: self._model.n_parameters]
        imposed = np.zeros(len(on_theta), dtype=bool)
        imposed[parameters] = True
        if np.count_nonzero(on_theta):
            imposed[np.abs(on_theta).argmax()] = True
        return imposed

    def _joining(self, weights: Floats, direction: Floats, imposed: Mask, slack: float) -> Mask:
        """Mark the parameters at zero on which a combination depends by more than sampling noise.

        With more of them than observations, imposing them all is infeasible or buys only variance.
        """
        if imposed.all():
            return ~imposed
        moments = self.moments
        unit = moments.scale.parameters * self._frame.parameters.factor
        noise = self._rate * moments.values.combine(weights).std() / unit
        slopes = self._from_frame.transposed()(weights @ moments.jacobian)
        gaps = np.abs(slopes - direction[: len(imposed)])
        return ~imposed & (gaps > np.maximum(noise, slack))


def _standard_units(moments: ReducedMoments) -> Units:
    return Units.scaling(1 / moments.scale.parameters, 1 / moments.scale.moments)


class EfficientProjection(Projection):
    """Lean on the trusted moments, and on the herd for a share of at most ς.

    The trusted moments are first reduced to p combinations, scaled to a variance of one. One unit
    of another moment k can replace R_k (p) units of those. The program minimizes the sum of all
    the weights' sizes, with the Jacobian met exactly and Σ |a_k| |R_k|₁ ≤ ς |b|₁, where b are the
    combinations' weights without the herd.
    """

    def __init__(self, moments: ReducedMoments, zeta: float):
        super().__init__(moments, zeta, _standard_units(moments))

    @cached_property
    def theta(self) -> Floats:
        found = trusted_combination(self.moments, self.moments.active)
        return self.moments.solved(found.theta, found.loadings)

    @cached_property
    def covariance(self) -> Covariance:
        residual = self._model.at(self.theta).by_row.residual
        return replace(
            trusted_combination(self.moments, self.moments.active).covariance,
            typical_residual=residual,
        )

    def at_once(self, targets: Mapping[str, int]) -> Estimates:
        """In a linear model, `theta` is already the root for all that give the herd no weight."""
        model = self._model
        rows = {}
        if model.is_linear and not model.parameters.is_constrained:
            with suppress(WithheldError):
                rows = {
                    name: self._row(at) for name, at in targets.items() if at < model.n_parameters
                }
        names = [name for name, row in rows.items() if not row.weights[model.is_doubted].any()]
        if not (names and self.covariance.affords_degrees(len(names))):
            return Estimates.without_errors()
        positions = [targets[name] for name in names]
        # A row's Jacobian is its target's direction, at a length of one.
        lengths = [norm(self._direction(at)) for at in positions]
        chosen = [rows[name] for name in names]
        values = model.at(self.theta)
        influence = self._influence(chosen, values, np.diag(lengths), np.zeros(len(names)))
        return Estimates(names, self._start[positions], influence.std_errors, influence.degrees)

    def _solve(self, equations: Equations) -> Root:
        """Where a few nonlinear moments have no root nearby, one step has the same limit."""
        with suppress(WithheldError):
            return equations.root()
        return equations.one_step()

    def _combination(self, direction: Floats) -> Row:
        scale = self.moments.scale
        own = -direction[self._model.n_parameters :] / scale.moments
        imposed = self._imposed(self.moments.active, direction)
        while True:
            parameters = imposed.nonzero()[0]
            trusted = trusted_combination(self.moments, parameters)
            jacobian = self.moments.jacobian[:, parameters]
            wanted = direction[parameters] / scale.parameters[parameters] - own @ jacobian
            joining = self._joining(own + wanted @ trusted.loadings, direction, imposed, 0.0)
            if not np.count_nonzero(joining):
                break
            imposed |= joining
        herd = self._herd(wanted, parameters) * (own == 0)
        wanted = wanted - herd @ jacobian
        return Row(
            weights=own + herd + wanted @ trusted.loadings,
            for_variance=own + herd + wanted @ trusted.stretch @ trusted.loadings,
        )

    @cached_property
    def _usable_herd(self) -> Indices:
        others = np.sort(np.concatenate([self._model.uncertain, self.moments.assumed]))
        return others[self.moments.degrees[others] >= _FEWEST_DEGREES] if len(others) else others

    def _herd(self, wanted: Floats, parameters: Indices) -> Floats:
        """Return the other moments' weights. Only one that replaces more than itself gets any."""
        moments = self.moments
        weights = np.zeros(self._model.n_moments)
        if not (self._slack and len(others := self._usable_herd)):
            return weights
        spread, replaced = _replaced(moments, parameters)
        shares = np.abs(replaced).sum(axis=1)
        useful = others[shares[others] > 1]
        needed = wanted * spread
        if not (len(useful) and needed.any()):
            return weights
        size = np.abs(needed).sum()
        unbounded = np.full(len(needed) + len(useful), np.inf)
        solution = sparsest_combination(
            effects=np.vstack([np.eye(len(needed)), replaced[useful]]),
            within=(needed / size, needed / size),
            bounds=(-unbounded, unbounded),
            budget=(np.append(np.zeros_like(needed), shares[useful]), self._slack),
        )
        if solution is not None:
            weights[useful] = size * solution[len(needed) :] / moments.scale.moments[useful]
        return weights


@remembered
def _replaced(moments: ReducedMoments, parameters: Indices) -> tuple[Floats, Floats]:
    """Return the spread (p) of the trusted combinations, and R (r, p)."""
    chosen = moments.trusted_for(parameters)
    loadings = trusted_combination(moments, parameters).loadings[:, chosen]
    mean_square = mean_square_of(moments, moments.point.theta, chosen)
    spread = np.sqrt(np.vecdot(loadings @ mean_square, loadings))
    return spread, moments.jacobian[:, parameters] * spread / moments.scale.moments[:, None]


class PaperProjection(Projection):
    """Minimize |a|₁, with the mean Jacobian of a'h within ς of the target's unit vector."""

    def __init__(self, moments: ReducedMoments, zeta: float):
        frame = _standard_units(moments) if moments.is_standardized else moments.model.units
        super().__init__(moments, zeta, frame)
        self._jacobian = self._from_frame.transposed()(frame.moments(moments.jacobian).T).T
        self._highest_slack = self._slack

    def _combination(self, direction: Floats) -> Row:
        slack = self._slack
        while (weights := self._program(direction, slack)) is None:
            slack = max(2 * slack, 1e-4)
        if slack > self._highest_slack:
            self._highest_slack = slack
            self.notes = [
                doubt(
                    f"PPEL's projection was infeasible at ζ = {self.zeta:g}, so its slack was "
                    f"raised from {self._slack:.2g} to as much as {slack:.2g}. Its intervals may "
                    "be too narrow.",
                    "PPEL's projection was loosened, so its intervals may be too short.",
                    ("ppel",),
                )
            ]
        if not weights.any():
            raise WithheldError(f"a slack of {slack:.2g} leaves no moment in its projection")
        return Row(weights, weights)

    def _program(self, direction: Floats, slack: float) -> Floats | None:
        on_theta, on_auxiliary = np.split(direction, [self._model.n_parameters])
        imposed = self._imposed(self.moments.nonzero, direction)
        while True:
            # The derivative of h in ξ is -I, so the rows for ξ are bounds on the combination.
            room = np.where(self._model.is_uncertain, slack, np.inf)
            # Free of its own row, a control's moment would be picked as an instrument wherever
            # it fits the endogenous regressor by chance.
            idle = self.moments.scale.own_moment[~imposed]
            room[idle[idle >= 0]] = 0.0
            row = sparsest_combination(
                effects=self._jacobian[:, imposed],
                within=(on_theta[imposed] - slack, on_theta[imposed] + slack),
                bounds=(-on_auxiliary - room, room - on_auxiliary),
            )
            if row is None:
                return None
            weights = self._frame.moments.transposed()(row)
            joining = self._joining(weights, direction, imposed, slack)
            if not joining.any():
                return weights
            imposed |= joining
