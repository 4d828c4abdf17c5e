"""Any model after its fit, reduced to what every estimator, set and test reads.

That is its moments near θ, their Jacobian, their roles and their covariance. Subclasses resolve
what is particular to a kind of model, so that no statistic has to ask.

Two words are used strictly. The *active* parameters are those in play: all but the penalized ones
that are left at zero. The *trusted* moments are the valid ones, and the own moment of each active
penalized parameter.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.engine.fit import Solution
from pelcli.engine.pilot import fit_el
from pelcli.engine.tuning import TuningPath
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance, Influence
from pelcli.inference.linearized import ArraySums, InstrumentSums, Linearized, orthogonalizing
from pelcli.inference.scores import Scores
from pelcli.linalg.dense import orthonormal, solve_semidefinite
from pelcli.linalg.matrix import Matrix
from pelcli.models.protocol import MomentArray, MomentValues, NonFiniteMomentsError, Role
from pelcli.models.restricted import restrict
from pelcli.models.setup import Setup
from pelcli.spec.schema import Spec

# The step of a central difference, in a parameter's standard units.
_STEP = 1e-4

_Moments = TypeVar("_Moments", bound="ReducedMoments")
_Arguments = ParamSpec("_Arguments")
_Found = TypeVar("_Found")


class ReducedMoments:
    """There are r moments and p parameters, in the model's working units.

    `controls` were projected out before the fit, and so are not in θ. Work that several methods
    share is done once, when the first asks for it.
    """

    # A test inverts a covariance matrix only up to this many moments for each observation.
    most_inverted_share = 1 / 3
    # Why the tolerant set waits until the spec gives max_invalid, if it does.
    tolerance_needs_asking = ""
    # Whether the spec could have allowed for direct effects, and does not.
    herd_may_leak = False
    # The names of the functions of θ that `derived` gives.
    derived_names: Sequence[str] = ()

    def __init__(self, spec: Spec, setup: Setup, path: TuningPath):
        self.kind = spec.model.kind
        self.model = setup.model
        self.sampling = setup.sampling
        self.controls = setup.controls
        self.parameter_names = setup.parameter_names
        self.focus = setup.focus
        self.families = setup.families
        self.family_tests = setup.family_tests
        self.unreported = setup.unreported
        self.setup = setup
        self.path = path
        self.point = path.point
        self.scale = path.scale
        self.is_standardized = spec.tuning.standardize
        self._small_sample = spec.inference.small_sample
        self.remembered: dict[tuple[Any, ...], Any] = {}

    @cached_property
    def values(self) -> MomentValues:
        """Return the moments at PEL."""
        return self.model.at(self.point.theta)

    def at(self, theta: Floats) -> MomentValues:
        return self.values if theta is self.point.theta else self.model.at(theta)

    def mean_jacobian(self, theta: Floats, chosen: Indices, parameters: Indices) -> Floats:
        """Return part of the mean Jacobian at θ, which in a linear model is the same everywhere."""
        if self.model.is_linear or theta is self.point.theta:
            return self.jacobian[chosen[:, None], parameters]
        return self.model.at(theta).jacobian(self.model.equal_weights, chosen, parameters)

    @cached_property
    def jacobian(self) -> Floats:
        """Return their mean Jacobian (r, p)."""
        model = self.model
        every_parameter = np.arange(model.n_parameters)
        return self.values.jacobian(
            model.equal_weights, np.arange(model.n_moments), every_parameter
        )

    @cached_property
    def nonzero(self) -> Indices:
        """Return the parameters that the penalty has not set to zero."""
        return np.flatnonzero(self.model.parameters.estimated_at(self.point.theta))

    @cached_property
    def active(self) -> Indices:
        return self.nonzero

    @cached_property
    def trusted(self) -> Indices:
        return self.trusted_for(self.active)

    def trusted_for(self, parameters: Indices) -> Indices:
        own = self.scale.own_moment[parameters]
        return (
            np.union1d(self.model.valid, own[own >= 0])
            if own.max(initial=-1) >= 0
            else self.model.valid
        )

    @cached_property
    def assumed(self) -> Indices:
        """Return the assumed moments that belong to no penalized parameter."""
        is_assumed = self.model.roles == Role.ASSUMED
        is_assumed[self.scale.own_moment[self.scale.own_moment >= 0]] = False
        return is_assumed.nonzero()[0]

    @property
    def kept(self) -> Mask:
        """Mark the moments that PEL did not reject."""
        return self.point.auxiliary == 0

    @property
    def n_of_interest(self) -> int:
        """Count the active parameters that do not simply follow the others, as a control's does."""
        return len(self.active)

    def surplus(self) -> int:
        """Count the restrictions that the trusted moments can test, or raise WithheldError."""
        if len(self.trusted) <= len(self.active):
            raise WithheldError("the trusted moments just identify the model, and cannot be tested")
        return len(self.trusted) - len(self.active)

    def screening_cut(self) -> float:
        """Return the t-ratio past which PEL rejects a moment, or raise WithheldError."""
        if not self.is_standardized:
            raise WithheldError("its correction for selection needs tuning.standardize: true")
        return float(np.sqrt(self.model.n_obs)) * (self.path.chosen.nu + self.path.chosen.pi)

    @cached_property
    def covariance(self) -> Covariance:
        """Return the spec's kind of covariance, corrected for leverage unless it says not to."""
        return self._corrected() if self._small_sample else Covariance.plain(self.sampling)

    def _corrected(self) -> Covariance:
        rows = self.values.by_row
        weights = self.sampling.by_row
        if rows.residual is None or len(self.trusted) < len(self.active):
            return Covariance.counted(self.sampling, len(self.active))
        # The fitted instruments are the derivatives' fit on the trusted ones.
        gram = rows.columns.gram(self.trusted, np.sqrt(weights))
        slopes = solve_semidefinite(gram, self.jacobian[np.ix_(self.trusted, self.active)])
        fitted = rows.columns.take(self.trusted).combine(slopes.T)
        return Covariance.corrected(self.sampling, orthonormal(fitted, weights)[0])

    @cached_property
    def degrees(self) -> Floats:
        """Return roughly how many observations carry each moment."""
        return self.covariance.rough_degrees(self.values.by_row.columns)

    def covariance_of(self, values: MomentValues, chosen: Indices) -> Floats:
        """Return the covariance of some moments' means."""
        rows = values.by_row
        scores = Scores.of(rows.columns.take(chosen), rows.residual)
        return self.covariance.matrix(scores) / self.model.n_obs**2

    def influence(self, values: MomentValues, loadings: Floats) -> Influence:
        """Describe m estimates whose errors are about -loadings @ mean g, for (m, r) loadings."""
        rows = values.by_row
        instruments = rows.columns.combine(-loadings / self.model.n_obs)
        return Influence(instruments, rows.residual, self.covariance)

    @property
    def residual_share(self) -> float:
        """Return the share of a violation that is left in the residual after the fit."""
        return 1.0

    @cached_property
    def trusted_fit(self) -> tuple[Floats, Solution]:
        """Return θ and the fit of plain EL on the trusted moments, or raise WithheldError.

        This is the pilot itself; with sparse θ, it is a new fit of the active parameters.
        """
        solution = self.path.pilot
        theta = solution.point.theta
        if self.model.parameters.penalized.any():
            if not len(self.active) <= len(self.trusted) < self.model.n_obs:
                raise WithheldError(
                    "the trusted moments cannot identify all the parameters that PEL kept"
                )
            restricted = restrict(self.model, self.trusted, self.point.theta, self.active)
            solution = fit_el(restricted, self.point.theta[self.active])
            theta = restricted.whole_theta(solution.point.theta)
        if not solution.converged:
            raise WithheldError("they alone pin the parameters down too weakly for it to converge")
        return theta, solution

    @cached_property
    def first_step(self) -> Floats:
        """Return a θ that is consistent whatever the herd does, if there is one."""
        with suppress(WithheldError):
            return self.trusted_fit[0]
        return self.point.theta

    @cached_property
    def anchor(self) -> Floats:
        """Return the θ at which PPEL combines the trusted moments under EL's weights.

        It keeps clear of PEL in a linear model. In others, their own fit can lie on a ridge.
        """
        if self.model.is_linear:
            with suppress(WithheldError):
                return self.trusted_fit[0]
        return self.point.theta

    @property
    def fixed_weight_anchor(self) -> Floats:
        """Return the θ at which it combines them under fixed weights."""
        return self.anchor

    def solved(self, theta: Floats, loadings: Floats) -> Floats:
        """Move θ to where loadings @ mean g is zero, if one step can be relied on to get there."""
        moved = theta.copy()
        if self.model.is_linear:
            used = np.flatnonzero(loadings.any(axis=0))
            means = self.model.at(theta).weighted_sum(self.model.equal_weights, used)
            moved[self.active] -= loadings[:, used] @ means
        return moved

    @cached_property
    def linearized(self) -> Linearized:
        """Return the moments as sums that are linear in the active parameters, near PEL."""
        chosen = np.r_[self.trusted, self.model.uncertain]
        rows = self.values.by_row
        weights = self.sampling.by_row
        if rows.residual is not None:
            series = self._expansion(lambda rows: rows.residual)
            columns = rows.columns.take(chosen)
            return self._instrument_sums(chosen, len(self.trusted), self.active, columns, series)
        terms = self._expansion(lambda rows: rows.columns.block(chosen))
        trusted = terms[:, : len(self.trusted)]
        cross = (
            self.sampling.totals(terms[0] * weights) @ self.sampling.totals(trusted[0] * weights).T
        )
        terms += orthogonalizing(cross / self.model.n_obs) @ trusted
        reach = self.sampling.n_rows / self.model.units.moments.factor[chosen]
        sums = terms @ weights
        return ArraySums(
            chosen,
            len(self.trusted),
            self.active,
            self.point.theta,
            sums,
            lambda: reach,
            self.covariance,
            terms,
        )

    @property
    def _residual_unit(self) -> float:
        """Return the size of one working unit of the residual, in the user's units."""
        return 1.0

    def _expansion(self, part: Callable[[MomentArray], Any]) -> Floats:
        """Stack a part of the moments at PEL on minus its derivative in each active parameter."""
        bounds = self.model.parameters
        theta = self.point.theta
        terms = [part(self.values.by_row)]
        for index in self.active:
            step = _STEP * self.scale.parameters[index] * (np.arange(len(theta)) == index)
            below, above = np.clip([theta - step, theta + step], bounds.lower, bounds.upper)
            try:
                fall = part(self.model.at(below).by_row) - part(self.model.at(above).by_row)
            except NonFiniteMomentsError:
                raise WithheldError("the moments are not defined all round the estimate") from None
            terms.append(fall / (above - below)[index])
        return np.array(terms)

    def _instrument_sums(
        self, chosen: Indices, n_trusted: int, parameters: Indices, columns: Matrix, series: Floats
    ) -> InstrumentSums:
        """Make the other instruments orthogonal to the first `n_trusted`, and take their sums."""
        weights = self.sampling.by_row
        unit = self._residual_unit
        if n_trusted:
            trusted = columns.block(np.arange(n_trusted))
            cross = columns.dot(trusted * self.sampling.row_shares)
            products = cross * len(weights) if self.sampling.weights is None else None
            columns = columns.lazily_plus(orthogonalizing(cross), trusted, products)
        return InstrumentSums(
            moments=chosen,
            n_trusted=n_trusted,
            parameters=parameters,
            theta=self.point.theta,
            sums=columns.dot(series * weights).T,
            reach=cache(lambda: np.sqrt(len(weights) * columns.squares(weights).clip(0)) / unit),
            covariance=self.covariance,
            columns=columns,
            series=series,
        )

    def derived(
        self, theta: Floats, std_errors: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """Return the functions of the user's θ that go with it, and their gradients.

        Raise WithheldError if the `std_errors` of combinations of θ leave them undetermined.
        """
        return np.zeros(0), np.zeros((0, len(theta)))


def remembered(
    function: Callable[Concatenate[_Moments, _Arguments], _Found],
) -> Callable[Concatenate[_Moments, _Arguments], _Found]:
    """Keep what a function of the moments returns, for the next method that asks the same."""

    @wraps(function)
    def asking(moments: _Moments, /, *given: _Arguments.args, **named: _Arguments.kwargs) -> _Found:
        arrays = (np.asarray(each).tobytes() for each in (*given, *named.values()))
        if (key := (function, *arrays)) not in moments.remembered:
            moments.remembered[key] = function(moments, *given, **named)
        return moments.remembered[key]

    return asking
