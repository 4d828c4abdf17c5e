"""Any model after its fit: what every estimator, set and test reads.

Two words are used strictly. The *active* parameters are those in play: all but the penalized ones
that are left at zero. The *trusted* moments are the valid ones, and the own moment of each active
penalized parameter.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import Design
from pelcli.engine.fit import Solution
from pelcli.engine.pilot import fit_el
from pelcli.engine.tuning import TuningPath
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.double_selection import predicting_controls
from pelcli.inference.equations import (
    combined_scores,
    covariance_by_equation,
    fitted_basis,
    moment_scores,
    whitened,
)
from pelcli.inference.panel_gmm import PanelGMM
from pelcli.inference.regression import Regression, regression_covariance
from pelcli.inference.steadying import Steadying, steadying
from pelcli.inference.two_step import Step, minimized, two_stage_weighting
from pelcli.linalg.dense import solve_semidefinite
from pelcli.models.protocol import MomentValues, Role
from pelcli.models.restricted import restrict
from pelcli.models.setup import Setup
from pelcli.models.shifted import ShiftedModel
from pelcli.spec.schema import Spec


class Fitted:
    """There are r moments and p parameters, in the model's working units.

    `values` are the moments at PEL, and `jacobian` (r, p) is their mean derivative there. `kept`
    marks the moments that PEL did not reject, and `nonzero` lists the parameters that it did not
    shrink to zero. `assumed` leaves out the penalized parameters' own moments.

    Where EL has no fit, `failure` says why. θ is then that of 2SLS, for methods that need no EL.
    """

    def __init__(self, spec: Spec, setup: Setup, path: TuningPath, failure: str = ""):
        model = setup.model
        self.spec = spec
        self.setup = setup
        self.path = path
        self.failure = failure
        self.model = model
        self.sampling = setup.sampling
        self.point = path.point
        self.scale = path.scale
        self.kept = self.point.auxiliary == 0
        self.values = model.at(self.point.theta)
        self.jacobian = self.values.jacobian(
            model.equal_weights, np.arange(model.n_moments), np.arange(model.n_parameters)
        )

        self.is_sparse = bool(model.parameters.penalized.any())
        self.nonzero: Indices = np.flatnonzero(model.parameters.estimated_at(self.point.theta))
        self.active: Indices = self.nonzero
        if setup.design and self.is_sparse and spec.rule.selects_doubly:
            self.active = predicting_controls(setup.design, self.nonzero)
        self.trusted = self.trusted_for(self.active)
        is_own = np.isin(np.arange(model.n_moments), self.scale.own_moment)
        self.assumed = np.flatnonzero((model.roles == Role.ASSUMED) & ~is_own)

        self._regression = self._as_regression(setup.design) if setup.design else None
        self.covariance = self._regression.covariance if self._regression else self._covariance()

    def _as_regression(self, design: Design) -> Regression:
        model = self.model
        system = design.system(self.active) if self.is_sparse else design.unpenalized_system
        of_scales = model.covariance
        if not self.spec.inference.small_sample:
            covariance = Covariance.plain(self.sampling)
        elif isinstance(of_scales, Covariance) and of_scales.leverage and not self.is_sparse:
            covariance = of_scales
        else:
            covariance = regression_covariance(design, system)
        count = system.n_endogenous
        direct_sums = np.zeros((model.n_moments, count + 1))
        if isinstance(model, ShiftedModel):
            of_outcome = model.slopes[:, count:] @ np.append(-self.point.theta[count:], 1.0)
            direct_sums = model.n_obs * np.c_[model.slopes[:, :count], of_outcome]
        is_classical = self.spec.inference.covariance == "classical"
        return Regression(design, system, covariance, is_classical, direct_sums)

    def _covariance(self) -> Covariance:
        """Return the covariance of a model that is no regression.

        An equation's leverage is that of its derivatives' fit on its trusted instruments. Moments
        with no instruments are corrected by the count of their parameters.
        """
        rows = self.values.by_row
        jacobian = self.jacobian[:, self.active]
        if not self.spec.inference.small_sample:
            return covariance_by_equation(Covariance.plain(self.sampling), rows.equations, {})
        if len(self.trusted) < len(self.active) and rows.residual is not None:
            return Covariance.counted(self.sampling, len(self.active))
        bare = [each.moments for each in rows.equations if each.residual is None]
        counted = jacobian[np.setdiff1d(bare, self.model.side.moments).astype(np.intp)]
        whole = Covariance.counted(self.sampling, max(counted.any(axis=0).sum(), 1))
        if len(rows.equations) == len(bare):
            return whole
        bases = {
            each.equation: fitted_basis(each.instruments, each.loadings @ jacobian)
            for each in whitened(rows, self.trusted, self.sampling)
            if each.instruments is not None
        }
        return covariance_by_equation(whole, rows.equations, bases)

    @property
    def regression(self) -> Regression:
        if self._regression is None:
            raise WithheldError("it needs a regression with listed endogenous regressors")
        return self._regression

    @cached_property
    def difference_gmm(self) -> PanelGMM:
        assert self.setup.panel
        return PanelGMM(self.setup.panel, system=False)

    @cached_property
    def system_gmm(self) -> PanelGMM:
        assert self.setup.panel
        return PanelGMM(self.setup.panel, system=True)

    @property
    def gmm_moments(self) -> Indices:
        """Return the trusted moments, with those that were too many for EL."""
        listed = self.setup.listed_valid
        return self.trusted if listed is None else np.union1d(listed, self.trusted)

    @cached_property
    def two_stage(self) -> Step:
        """Return the first step of GMM, from the root that all methods share."""
        start = self.point.theta if self.is_sparse else self.path.pilot.point.theta
        weighting = two_stage_weighting(self.values.by_row, self.gmm_moments, self.sampling)
        return minimized(self.model, self.gmm_moments, weighting, start, self.active)

    def second_step(self, covariance: Covariance, moments: Indices, parameters: Indices) -> Step:
        """Return GMM that weighs some moments by the inverse of their covariance at 2SLS."""
        start = self.two_stage.theta
        scores = moment_scores(self.at(start).by_row, moments)
        return minimized(self.model, moments, covariance.matrix(scores), start, parameters)

    @cached_property
    def degrees(self) -> Floats:
        """Return roughly how many observations carry each moment."""
        found = np.empty(self.model.n_moments)
        for at, equation in enumerate(self.values.by_row.equations):
            found[equation.moments] = self.covariance.of_equation(at).rough_degrees(
                equation.columns
            )
        return found

    def typical_degrees(self, chosen: Indices) -> float:
        """Return the median of some moments' degrees, without those on the side."""
        return float(np.median(self.degrees[np.setdiff1d(chosen, self.model.side.moments)]))

    @cached_property
    def steadying(self) -> Steadying:
        """Return what keeps a skewed equation's variance from moving with its own sum."""
        jacobian = self.jacobian[:, self.active]
        chosen = np.r_[self.trusted, self.model.uncertain]
        return steadying(self.values.by_row, jacobian, chosen, self.sampling)

    @cached_property
    def trusted_fit(self) -> tuple[Floats, Solution]:
        """Return θ and the fit of plain EL on the trusted moments, or raise WithheldError.

        This is the pilot itself; with sparse θ, it is a new fit of the active parameters.
        """
        if self.failure:
            raise WithheldError("it has no solution")
        solution = self.path.pilot
        theta = solution.point.theta
        if self.is_sparse:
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
        """Return a θ that is consistent whatever the uncertain moments do, if there is one.

        It is one-step GMM in a panel; 2SLS, unless its instruments are so many that it is biased;
        and otherwise EL on the trusted moments.
        """
        model = self.model
        if panel := self.setup.panel:
            chosen = np.union1d(self.trusted, self.assumed)
            jacobian = self.jacobian[chosen]
            means = self.values.weighted_sum(model.equal_weights, chosen)
            weighted = solve_semidefinite(panel.pattern[np.ix_(chosen, chosen)], jacobian).T
            return self.point.theta - solve_semidefinite(weighted @ jacobian, weighted @ means)
        with suppress(WithheldError):
            if model.is_linear and not len(self.regression.design.stand_ins):
                return self.whole(self.regression.two_stage()[0])
        with suppress(WithheldError):
            return self.trusted_fit[0]
        return self.point.theta

    def whole(self, active: Floats) -> Floats:
        """Return the θ with these active entries."""
        theta = np.zeros(self.model.n_parameters)
        theta[self.active] = active
        return theta

    def trusted_for(self, parameters: Indices) -> Indices:
        own = self.scale.own_moment[parameters]
        return np.union1d(self.model.valid, own[own >= 0])

    def at(self, theta: Floats) -> MomentValues:
        return self.values if theta is self.point.theta else self.model.at(theta)

    def mean_jacobian(self, values: MomentValues, chosen: Indices, parameters: Indices) -> Floats:
        """Return part of the mean Jacobian, which in a linear model is the same at every θ."""
        if self.model.is_linear or values is self.values:
            return self.jacobian[np.ix_(chosen, parameters)]
        return values.jacobian(self.model.equal_weights, chosen, parameters)

    def errors(
        self, values: MomentValues, loadings: Floats, centre: Floats | None = None
    ) -> Scores:
        """Describe m estimates that err by about -centre - loadings (m, r) @ mean g."""
        return combined_scores(values.by_row.equations, -loadings / self.model.n_obs, centre)


def with_corrected_scales(setup: Setup) -> Setup:
    """Give the model the corrected covariance, by which the engine measures its moments.

    With plain rows and nothing projected out, leverage is low and even, and a count will do. A
    linear model then selects the same moments in whichever way it is written.
    """
    design = setup.design
    if design and (design.removed or not setup.sampling.is_plain):
        covariance = regression_covariance(design, design.unpenalized_system)
    else:
        n_parameters = len(setup.model.parameters.unpenalized_names) - len(
            setup.model.side.parameters
        )
        covariance = Covariance.counted(setup.sampling, n_parameters)
    return replace(setup, model=replace(setup.model, covariance=covariance))
