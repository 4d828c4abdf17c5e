"""The reduced moments of a regression: instruments times a residual, beside controls."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from pelcli.arrays import Floats, Indices, difference
from pelcli.design.columns import EXCLUDED, Design
from pelcli.design.terms import Use
from pelcli.engine.tuning import TuningPath
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance
from pelcli.inference.double_selection import predicting_controls
from pelcli.inference.linearized import Constants, InstrumentSums
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.scores import Scores
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.matrix import Matrix
from pelcli.models.setup import Setup
from pelcli.models.shifted import ShiftedModel
from pelcli.spec.schema import Spec

# Past this size, the reduced form has the leverage of the fitted instruments alone.
_MOST_NUMBERS = 2e6


def regression_covariance(
    design: Design, system: LinearSystem, instruments: Floats | None = None
) -> Covariance:
    """Allow for the effects, the controls, and these instruments or else the fitted ones."""
    bases = [system.control_basis, system.fitted_basis if instruments is None else instruments]
    if not design.removed:
        return Covariance.corrected(design.sampling, np.vstack(bases))
    basis = np.vstack([design.removed.basis, *bases])
    return Covariance.corrected(design.sampling, basis, design.removed.effects)


@dataclass(frozen=True)
class ReducedForm:
    """The m endogenous regressors and then the outcome, on k orthonormal valid instruments.

    The controls are partialled out. `slopes` are (k, m + 1) and `residuals` (m + 1, n).
    """

    instruments: Matrix
    slopes: Floats
    residuals: Floats
    residual_df: int
    covariance: Covariance
    degrees: float

    @property
    def n_endogenous(self) -> int:
        return self.slopes.shape[1] - 1

    @cached_property
    def residual_products(self) -> Floats:
        return (self.residuals * self.covariance.sampling.by_row) @ self.residuals.T

    def covariance_of(self, mix: Floats) -> Floats:
        """Return the (k, k) covariance of slopes @ mix."""
        return self.covariance.matrix(Scores.of(self.instruments, mix @ self.residuals))

    @cached_property
    def joint_covariance(self) -> Floats:
        """Return that of all the slopes, as (m + 1, k, m + 1, k)."""
        matrix = self.covariance.matrix(Scores(self.instruments, self.residuals))
        return matrix.reshape(2 * self.slopes.T.shape)


class RegressionMoments(ReducedMoments):
    """A model with listed endogenous regressors and controls."""

    def __init__(self, spec: Spec, setup: Setup, path: TuningPath):
        super().__init__(spec, setup, path)
        assert setup.design
        self.design = setup.design
        self.rule = spec.rule
        self.is_classical = spec.inference.covariance == "classical"
        self._is_sparse = bool(self.model.parameters.penalized.any())

    @cached_property
    def active(self) -> Indices:
        if self._is_sparse and self.rule.selects_doubly:
            return predicting_controls(self.design, self.nonzero)
        return self.nonzero

    @cached_property
    def system(self) -> LinearSystem:
        """Return the regression on the active controls and the valid instruments."""
        return (
            self.design.system(self.active) if self._is_sparse else self.design.unpenalized_system
        )

    @property
    def n_of_interest(self) -> int:
        return self.system.n_endogenous or len(self.active)

    def surplus(self) -> int:
        if len(self.design.stand_ins):
            raise WithheldError("the trusted instruments are too many for the observations")
        return super().surplus()

    def _corrected(self) -> Covariance:
        of_scales = self.model.covariance
        if isinstance(of_scales, Covariance) and of_scales.leverage and not self._is_sparse:
            return of_scales
        return regression_covariance(self.design, self.system)

    def residual_df(self, n_other_regressors: int) -> int:
        """Return the rows less the fixed effects, the controls and this many further regressors."""
        used = self.design.n_absorbed + len(self.system.control_basis) + n_other_regressors
        return self.sampling.n_rows - used

    @cached_property
    def reduced_form(self) -> ReducedForm:
        system = self.system
        instruments = system.instruments
        if not system.n_endogenous:
            raise WithheldError("the model lists no endogenous regressor")
        residuals = system.columns - instruments.combine(system.slopes.T)
        df = self.residual_df(len(instruments))
        covariance = self.covariance
        if self.is_classical:
            classical = covariance.classical(df)
            return ReducedForm(instruments, system.slopes, residuals, df, classical, np.inf)
        affordable = len(instruments) * self.sampling.n_rows <= _MOST_NUMBERS
        if covariance.is_corrected and len(instruments) > system.n_endogenous and affordable:
            basis = instruments.block(instruments.every)
            covariance = regression_covariance(self.design, system, basis)
        degrees = float(covariance.degrees(system.fitted_basis).min(initial=np.inf))
        if not degrees:
            raise WithheldError(f"a single {self.sampling.unit} carries the trusted instruments")
        return ReducedForm(instruments, system.slopes, residuals, df, covariance, degrees)

    @cached_property
    def linearized(self) -> InstrumentSums:
        """Return sums that are linear in the coefficients of main interest, free of the others."""
        design = self.design
        parameters = self.active[: self.system.n_endogenous]
        if not len(parameters):
            raise WithheldError("the model lists no endogenous regressor")
        trusted = self.trusted[[use in EXCLUDED for use in design.uses[self.trusted].tolist()]]
        chosen = np.concatenate([trusted, self.model.uncertain])
        sums = self._instrument_sums(
            chosen, len(trusted), parameters, *self._free_of_controls(chosen)
        )
        covariance = self.covariance
        if (
            covariance.is_corrected
        ):  # θ is given rather than fitted, so only controls have leverage.
            covariance = regression_covariance(design, self.system, self.system.columns[:0])
        return replace(sums, covariance=covariance, constants=self._constants(chosen))

    def _free_of_controls(self, chosen: Indices) -> tuple[Matrix, Floats]:
        """Return instruments that the controls' coefficients do not move, and the residual.

        In its series, those coefficients follow the others so as to keep their own moments at zero.
        """
        weights = self.sampling.by_row
        basis = self.system.control_basis
        series, slopes = np.split(
            self._expansion(lambda rows: rows.residual), [1 + self.system.n_endogenous]
        )
        try:
            inverse = np.linalg.inv((basis * weights) @ slopes.T)
        except np.linalg.LinAlgError:
            raise WithheldError("the controls' own moments do not identify them") from None
        series = series - (series * weights) @ basis.T @ inverse.T @ slopes
        columns = self.design.values.take(chosen)
        return columns.lazily_plus(-columns.dot(slopes * weights) @ inverse, basis), series

    def _constants(self, chosen: Indices) -> Constants | None:
        position = {name: at for at, name in enumerate(self.design.names_at(chosen))}
        slopes = np.zeros(len(chosen))
        sets = []
        for each in self.design.complete_sets:
            members = np.array([position[name] for name in each.members])
            slopes[members] = (
                self._constant_slopes(each.sizes) / self.design.spread[chosen[members]]
            )
            sets.append(members)
        return Constants.of(sets, slopes)

    def _constant_slopes(self, sizes: Floats) -> Floats:
        """Return what a shift of the residual adds to a complete set's sums."""
        return sizes


@dataclass(frozen=True)
class KeptInstruments:
    """A regression whose `instruments` are the valid, assumed and kept ones, with their `units`."""

    system: LinearSystem
    covariance: Covariance
    instruments: Matrix
    units: Floats
    n_controls: int
    slope_units: Floats

    @classmethod
    def of(
        cls,
        design: Design,
        system: LinearSystem,
        covariance: Covariance,
        chosen: Indices,
        units: Floats,
    ) -> "KeptInstruments":
        n_controls = len(system.control_basis)
        # Release 1.0 did not count the effects that it partialled out beside the controls' moments.
        if design.controls or design.absorbed:
            n_controls += design.n_absorbed
        outcome_unit = design.spread[design.where(Use.OUTCOME)]
        slope_units = outcome_unit / design.spread[design.where(Use.ENDOGENOUS)]
        instruments = system.partialled(design.values, chosen)
        return cls(system, covariance, instruments, units, n_controls, slope_units)


class LinearMoments(RegressionMoments):
    """Linear IV, in which an invalid instrument is correlated with the error."""

    herd_may_leak = True

    @cached_property
    def two_stage(self) -> tuple[Floats, Floats]:
        """Return 2SLS's θ and residual, or raise WithheldError."""
        theta = np.zeros(self.model.n_parameters)
        try:
            theta[self.active], residual = self.system.two_stage()
        except np.linalg.LinAlgError:
            raise WithheldError("its regressors or instruments are collinear") from None
        return theta, residual

    @cached_property
    def first_step(self) -> Floats:
        """Take 2SLS, unless its instruments are so many that it is biased."""
        if not len(self.design.stand_ins):
            with suppress(WithheldError):
                return self.two_stage[0]
        return super().first_step

    @property
    def fixed_weight_anchor(self) -> Floats:
        return self.first_step

    @property
    def residual_share(self) -> float:
        """Return (n - p)/n: fitting p coefficients shrinks a covariance as it does a variance."""
        n_fitted = np.count_nonzero(self.point.theta) + self.design.n_absorbed
        return 1 - n_fitted / self.sampling.n_rows

    @cached_property
    def excluded(self) -> Indices:
        """Return the moments of the user's own instruments."""
        return difference(self.design.where(*EXCLUDED), self.design.stand_ins)

    def sums(self, columns: Matrix, chosen: Indices) -> Floats:
        """Return (k, m + 1): the chosen moments' sums with each regressor and with the outcome.

        `columns` are their instruments, with the controls partialled out.
        """
        return columns.dot(self.system.columns * self.system.weights)

    @property
    def _residual_unit(self) -> float:
        return float(self.design.spread[self.design.where(Use.OUTCOME)][0])

    def _free_of_controls(self, chosen: Indices) -> tuple[Matrix, Floats]:
        regressors = self.system.columns[:-1]
        residual = self.system.columns[-1] - self.point.theta[: len(regressors)] @ regressors
        return self.system.partialled(self.design.values, chosen), np.vstack([residual, regressors])

    def echoes(self, violators: Indices) -> Floats:
        """Return (K, f): what a direct effect of each violator adds to every linear sum."""
        columns = self.linearized.columns
        return columns.dot(columns.block(violators) * self.system.weights)

    def mixed_design(self, loadings: Floats, violators: Indices) -> Design:
        """Return the design whose moments gain (K, f) loadings times the violators'."""
        design = self.design
        positions = self.linearized.moments
        placed = np.zeros((len(design.values), len(violators)))
        placed[positions] = loadings
        sources = self.system.partialled(design.values, positions[violators])
        return replace(design, values=design.values.plus(placed, sources.block(sources.every)))

    def kept_instruments(self) -> KeptInstruments:
        chosen = self.excluded[self.kept[self.excluded]]
        units = self.scale.moments[chosen]
        return KeptInstruments.of(self.design, self.system, self.covariance, chosen, units)

    def possible_controls(self) -> Indices:
        """Return the uncertain instruments that are not yet controls, or raise WithheldError."""
        return self.model.uncertain


class DirectMoments(LinearMoments):
    """Linear IV, in which an invalid instrument acts on the outcome.

    The herd are controls in `design`, and instruments in a second one.
    """

    herd_may_leak = False

    def __init__(self, spec: Spec, setup: Setup, path: TuningPath):
        super().__init__(spec, setup, path)
        assert setup.with_herd and isinstance(setup.model, ShiftedModel)
        self._with_herd = setup.with_herd
        self._slopes = setup.model.slopes

    @property
    def residual_share(self) -> float:
        return 1.0

    def sums(self, columns: Matrix, chosen: Indices) -> Floats:
        return super().sums(columns, chosen) + self._direct_sums(chosen)

    def _direct_sums(self, chosen: Indices) -> Floats:
        slopes = self._slopes[chosen]
        count = self.system.n_endogenous
        of_outcome = slopes[:, count:] @ np.append(-self.point.theta[count:], 1.0)
        return self.model.n_obs * np.c_[slopes[:, :count], of_outcome]

    @cached_property
    def linearized(self) -> InstrumentSums:
        """Add the herd's coefficients, which the residual no longer holds."""
        design = self.design
        found = super().linearized
        count = self.system.n_endogenous
        direct = self._direct_sums(found.moments).T
        at_pel = direct[-1] - self.point.theta[:count] @ direct[:-1]
        spreads = dict(zip(self._with_herd.instrument_names, self._with_herd.spread, strict=False))
        own = np.array([spreads.get(name, np.inf) for name in design.names_at(found.moments)])
        reach = self.sampling.n_obs / (own * design.spread[found.moments] * self._residual_unit)
        return replace(
            found, sums=found.sums + np.vstack([at_pel, direct[:-1]]), reach=lambda: reach
        )

    def _constant_slopes(self, sizes: Floats) -> Floats:
        return np.ones(len(sizes))

    def echoes(self, violators: Indices) -> Floats:
        """A coefficient is measured from its set's weighted mean, which a direct effect moves."""
        positions = self.linearized.moments
        shares = {
            name: share
            for each in self.design.complete_sets
            for name, share in zip(each.members, each.sizes / each.sizes.sum(), strict=True)
        }
        of_mean = [shares[name] for name in self.design.names_at(positions[violators])]
        own = np.equal.outer(np.arange(len(positions)), violators)
        return (own - np.array(of_mean)) / self.design.spread[positions, None]

    def mixed_design(self, loadings: Floats, violators: Indices) -> Design:
        assert self.design.direct_slopes is not None
        first = self.linearized.n_trusted
        spread = self.design.spread[self.model.uncertain, None]
        slopes = self.design.direct_slopes / spread
        slopes = slopes + loadings[first:] @ slopes[violators - first]
        return replace(super().mixed_design(loadings, violators), direct_slopes=slopes * spread)

    def kept_instruments(self) -> KeptInstruments:
        """Make a control of each instrument that was rejected."""
        design = self._with_herd
        herd = design.where(Use.UNCERTAIN)
        passed = set(compress(self.model.moment_names, self.kept))
        rejected = herd[[name not in passed for name in design.names_at(herd)]]
        chosen = difference(design.where(*EXCLUDED), np.append(rejected, design.stand_ins))
        system = design.system(self.active, rejected)
        covariance = self.covariance
        if covariance.is_corrected:
            covariance = regression_covariance(design, system)
        return KeptInstruments.of(design, system, covariance, chosen, np.ones(len(chosen)))

    def possible_controls(self) -> Indices:
        raise WithheldError("the spec already allows for direct effects")
