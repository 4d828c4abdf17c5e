"""A model at its chosen PEL fit: what every estimator and diagnostic starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.variance import Variance
from pelcli.engine.fit import Solution
from pelcli.engine.pilot import fit_el
from pelcli.engine.problem import Point
from pelcli.engine.scaling import Scale
from pelcli.engine.tuning import TuningPath
from pelcli.estimators.double_selection import predicting_controls
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.panel_gmm import PanelGMM
from pelcli.estimators.targets import Targets
from pelcli.linalg.dense import orthonormal, solve_semidefinite
from pelcli.linalg.linear_system import LinearSystem
from pelcli.models.protocol import MomentModel, MomentValues
from pelcli.models.restricted import restrict
from pelcli.models.setup import Setup
from pelcli.models.shifted import ShiftedModel
from pelcli.spec.models import DynamicPanelSection
from pelcli.spec.schema import Spec


@dataclass(frozen=True)
class Scores:
    """Errors of about Σ wᵢ aᵢ eᵢ, for effective `instruments` (m, rows) and a residual.

    `variance` takes the place of the spec's.
    """

    instruments: Floats
    residual: Floats | None
    variance: Variance | None = None

    @classmethod
    def of(cls, model: MomentModel, values: MomentValues, loadings: Floats) -> "Scores":
        """Describe an estimate whose error is about -loadings @ mean g."""
        return cls(values.by_row.columns.combine(-loadings / model.n_obs), values.by_row.residual)


@dataclass(frozen=True)
class Estimation:
    """Work that several methods share is done once, when the first asks for it.

    `families` are the tests that came before the fit.
    """

    spec: Spec
    setup: Setup
    path: TuningPath
    targets: Targets
    families: Sequence[Mapping[str, Any]] = ()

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
        """Return the spec's kind of variance, corrected for leverage unless it says not to."""
        model, design, sampling = self.model, self.setup.design, self.setup.sampling
        if model.variance is None:
            return Variance.plain(sampling)
        if model.variance.groupings[0].leverage and not model.parameters.penalized.any():
            return model.variance
        if design and self.system:
            return design.corrected_variance(self.system)
        rows = self.values.by_row
        if rows.residual is not None and len(self.trusted) >= len(self.kept):
            # The fitted instruments of a nonlinear model: its derivatives' fit on the valid ones.
            gram = rows.columns.gram(self.trusted, np.sqrt(sampling.by_row))
            slopes = solve_semidefinite(gram, self.jacobian[np.ix_(self.trusted, self.kept)])
            fitted = rows.columns.take(self.trusted).combine(slopes.T)
            return Variance.corrected(sampling, orthonormal(fitted, sampling.by_row)[0])
        return Variance.counted(sampling, len(self.kept))

    @cached_property
    def system(self) -> LinearSystem | None:
        """Return a regression's columns, with the penalized controls that are kept."""
        design = self.setup.design
        if design and self.model.parameters.penalized.any():
            return design.system(self.kept)
        return design.unpenalized_system if design else None

    @cached_property
    def panel_gmm(self) -> dict[str, PanelGMM]:
        panel, section = self.setup.panel, self.spec.model
        assert panel and isinstance(section, DynamicPanelSection)
        return {
            kind: PanelGMM.of(panel, section, kind == "system") for kind in ("difference", "system")
        }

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
    def moment_degrees(self) -> Floats:
        """Return roughly how many observations carry each moment."""
        return self.variance.rough_degrees(self.values.by_row.columns)

    @property
    def direct_sums(self) -> Floats:
        """Return (r, 2): what direct effects add to each moment's sums with one regressor and y."""
        model = self.model
        if not isinstance(model, ShiftedModel):
            return np.zeros((model.n_moments, 2))
        others = np.append(-self.point.theta[1:], 1.0)
        return model.n_obs * np.c_[model.slopes[:, 0], model.slopes[:, 1:] @ others]

    @cached_property
    def estimated(self) -> Indices:
        """Return the parameters that the penalty has not set to zero."""
        return np.flatnonzero(self.model.parameters.estimated_at(self.point.theta))

    @cached_property
    def kept(self) -> Indices:
        """Return those, and the penalized controls that predict the instruments or regressors."""
        design, sparse = self.setup.design, self.model.parameters.penalized.any()
        if design and sparse and self.spec.tuning.rule > 1:
            return predicting_controls(design, self.estimated)
        return self.estimated

    def trusted_for(self, parameters: Indices) -> Indices:
        """Return the valid moments, and the own moment of each of these penalized parameters."""
        own = self.scale.own_moment[parameters]
        return np.union1d(self.model.valid, own[own >= 0])

    @cached_property
    def trusted(self) -> Indices:
        return self.trusted_for(self.kept)

    @cached_property
    def valid_fit(self) -> tuple[Floats, Solution]:
        """Return θ and the fit of plain EL on the trusted moments, or raise WithheldError.

        This is the pilot itself; with sparse θ, it is a new fit of the parameters that are kept.
        """
        model, estimated = self.model, self.kept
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
        if not (design and self.model.is_linear) or self.setup.with_herd:
            return 1.0
        return 1 - (np.count_nonzero(self.point.theta) + design.n_absorbed) / design.sampling.n_rows

    @property
    def selection_inflation(self) -> float:
        """Return the factor by which PPEL's variance allows for parameters chosen for their fit."""
        chosen = len(self.estimated) if self.model.parameters.penalized.any() else 0
        return self.model.n_obs / max(self.model.n_obs - chosen, 1)

    def estimates(self, theta: Floats, parameters: Indices, scores: Scores) -> Estimates:
        """Report some entries of a θ in working units, and the projected controls."""
        model, user_theta = self.model, self.model.units.user_theta(theta)
        scores = replace(
            scores, instruments=model.units.parameters.restricted(parameters)(scores.instruments)
        )
        variance = scores.variance or self.variance
        found = Estimates(
            [model.parameters.names[index] for index in parameters],
            user_theta[parameters],
            np.sqrt(variance.covariance(scores.instruments, scores.residual).diagonal()),
            variance.degrees(scores.instruments),
        )
        if not self.setup.controls:
            return found
        return (found + self.control_estimates(user_theta, parameters, scores)).only(
            self.setup.parameter_names
        )

    def control_estimates(
        self, user_theta: Floats, parameters: Indices, scores: Scores
    ) -> Estimates:
        """Back-substitute: γ = F W (y - X θ), whose effective instruments are F - (F W X) A.

        F (q, n) regresses on the projected controls, and A (p, n) are the effective instruments
        of the given entries of θ, in the user's units.
        """
        controls, variance = self.setup.controls, scores.variance or self.variance
        assert controls
        loadings = -controls.slopes[:, parameters] / controls.residual_unit
        variances = variance.variances(
            controls.readout, scores.residual, loadings, scores.instruments
        )
        return Estimates(
            controls.names,
            controls.coefficients(user_theta),
            np.sqrt(variances) * controls.residual_unit,
            variance.many_degrees(controls.readout, loadings, scores.instruments),
        )
