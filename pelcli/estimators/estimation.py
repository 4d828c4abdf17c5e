"""A model at its chosen PEL fit: what every estimator and diagnostic starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.linear_system import LinearSystem
from pelcli.engine.fit import Solution
from pelcli.engine.pilot import fit_el
from pelcli.engine.problem import Point
from pelcli.engine.scaling import Scale
from pelcli.engine.tuning import TuningPath
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.targets import Targets
from pelcli.estimators.variance import Variance
from pelcli.models.protocol import MomentModel, MomentValues
from pelcli.models.restricted import restrict
from pelcli.models.setup import Setup
from pelcli.spec.schema import Spec


@dataclass(frozen=True)
class Estimation:
    """Work that several methods share is done once, when the first asks for it."""

    spec: Spec
    setup: Setup
    path: TuningPath
    targets: Targets

    @property
    def model(self) -> MomentModel:
        return self.setup.model

    @property
    def point(self) -> Point:
        return self.path.point

    @property
    def scale(self) -> Scale:
        return self.path.scale

    @property
    def standardized(self) -> bool:
        return self.spec.tuning.standardize

    @cached_property
    def variance(self) -> Variance:
        return Variance(self.setup.sampling, self.spec.inference.lags_for(self.model.n_obs))

    @cached_property
    def system(self) -> LinearSystem | None:
        """Return a regression's columns, with the controls that PEL kept."""
        design = self.setup.design
        if design and self.model.parameters.penalized.any():
            return design.system(self.estimated)
        return design.unpenalized_system if design else None

    @property
    def is_classical(self) -> bool:
        return self.spec.inference.covariance == "classical"

    def residual_df(self, n_other_regressors: int) -> int:
        """Return the rows less the fixed effects, the controls and this many further regressors."""
        assert self.setup.design and self.system
        used = self.setup.design.n_absorbed + len(self.system.control_basis) + n_other_regressors
        return self.setup.sampling.n_rows - used

    @cached_property
    def values(self) -> MomentValues:
        return self.model.at(self.point.theta)

    @cached_property
    def jacobian(self) -> Floats:
        """Return the mean Jacobian of all moments in all parameters."""
        model = self.model
        return self.values.jacobian(
            model.equal_weights, np.arange(model.n_moments), np.arange(model.n_parameters)
        )

    @cached_property
    def estimated(self) -> Indices:
        """Return the parameters that the penalty has not set to zero."""
        return np.flatnonzero(self.model.parameters.estimated_at(self.point.theta))

    @cached_property
    def trusted(self) -> Indices:
        """Return the valid moments, and the own moment of each penalized parameter kept."""
        own = self.scale.own_moment[self.estimated]
        return np.union1d(self.model.valid, own[own >= 0])

    @cached_property
    def valid_fit(self) -> tuple[Floats, Solution]:
        """Return θ and the fit of plain EL on the trusted moments, or raise WithheldError.

        This is the pilot itself; with sparse θ, it is a new fit of the parameters that are kept.
        """
        model, estimated = self.model, self.estimated
        solution, theta = self.path.pilot, self.path.pilot.point.theta
        if model.parameters.penalized.any():
            if not len(estimated) <= len(self.trusted) < model.n_obs:
                raise WithheldError(
                    "the trusted moments cannot identify all the parameters that PEL kept"
                )
            trusted = restrict(model, self.trusted, self.point.theta, estimated)
            solution = fit_el(trusted, self.point.theta[estimated])
            theta = trusted.whole_theta(solution.point.theta)
        if not solution.converged:
            raise WithheldError("they alone pin the parameters down too weakly for it to converge")
        return theta, solution

    @property
    def residual_share(self) -> float:
        """Return (n - p)/n for a linear model, and otherwise 1.

        Fitting p coefficients shrinks the residual's covariance with an invalid instrument by
        that factor, as it does its variance.
        """
        design = self.setup.design
        if not (design and self.model.is_linear):
            return 1.0
        return 1 - (np.count_nonzero(self.point.theta) + design.n_absorbed) / design.sampling.n_rows

    @property
    def selection_inflation(self) -> float:
        """Return the factor by which PPEL's variance allows for parameters chosen for their fit."""
        chosen = len(self.estimated) if self.model.parameters.penalized.any() else 0
        return self.model.n_obs / max(self.model.n_obs - chosen, 1)

    def estimates(self, theta: Floats, instruments: Floats, residual: Floats | None) -> Estimates:
        """Report a θ in working units, given the effective instruments of its estimated entries."""
        model, estimated = self.model, self.estimated
        user_theta = model.units.user_theta(theta)
        instruments = model.units.parameters.restricted(estimated)(instruments)
        names = [model.parameters.names[index] for index in estimated]
        variances = self.variance.covariance(instruments, residual).diagonal()
        found = Estimates(names, user_theta[estimated], np.sqrt(variances))
        if self.setup.controls:
            found += self.control_estimates(user_theta, instruments, residual)
        return found.only(self.setup.parameter_names)

    def control_estimates(
        self, user_theta: Floats, instruments: Floats, residual: Floats | None
    ) -> Estimates:
        """Back-substitute: γ = F W (y - X θ), whose effective instruments are F - (F W X) A.

        F (q, n) regresses on the projected controls, and A (p, n) are the effective instruments
        of the estimated entries of θ, in the user's units.
        """
        controls = self.setup.controls
        assert controls
        loadings = -controls.slopes[:, self.estimated] / controls.residual_unit
        variances = self.variance.variances(controls.readout, residual, loadings, instruments)
        std_errors = np.sqrt(variances) * controls.residual_unit
        return Estimates(controls.names, controls.coefficients(user_theta), std_errors)
