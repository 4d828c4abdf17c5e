"""A model with listed endogenous regressors and controls, as a linear regression."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import EXCLUDED, Design
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance, Scores
from pelcli.linalg.dense import as_run
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.matrix import DenseMatrix, Matrix

# Past this size, the reduced form has the leverage of the fitted instruments alone.
MOST_NUMBERS = 2e6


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
    residual_products: Floats
    residual_df: int
    covariance: Covariance
    degrees: float

    @property
    def n_endogenous(self) -> int:
        return self.slopes.shape[1] - 1

    def covariance_of(self, mix: Floats) -> Floats:
        """Return the (k, k) covariance of slopes @ mix."""
        return self.covariance.matrix(Scores.of(self.instruments, mix @ self.residuals))

    @cached_property
    def joint_covariance(self) -> Floats:
        """Return that of all the slopes, as (m + 1, k, m + 1, k)."""
        matrix = self.covariance.matrix(Scores(self.instruments, self.residuals))
        return matrix.reshape(2 * self.slopes.T.shape)


@dataclass(frozen=True)
class Regression:
    """`system` has the active controls and trusted instruments, and `covariance` their leverage.

    With direct effects, an uncertain instrument's moment is its coefficient, which the residual no
    longer holds. `direct_sums` (r, m + 1) are what that adds to its sums with X and with y.
    """

    design: Design
    system: LinearSystem
    covariance: Covariance
    is_classical: bool
    direct_sums: Floats

    @cached_property
    def _on_controls(self) -> Floats:
        return self.design.values.dot(self.system.control_basis * self.system.weights)

    @property
    def excluded(self) -> Indices:
        """Return the columns of the user's own instruments."""
        return np.setdiff1d(self.design.where(*EXCLUDED), self.design.stand_ins)

    def residual_df(self, n_other_regressors: int) -> int:
        """Return the rows less the fixed effects, the controls and this many further regressors."""
        used = self.design.n_absorbed + len(self.system.control_basis) + n_other_regressors
        return self.design.sampling.n_rows - used

    def covariance_after(
        self, system: LinearSystem, instruments: Floats | None = None
    ) -> Covariance:
        """Return the same kind of covariance, with the leverage of another regression."""
        if not self.covariance.is_corrected:
            return self.covariance
        return regression_covariance(self.design, system, instruments)

    def partialled(self, chosen: Indices) -> Matrix:
        """Return some instruments' residuals on the controls."""
        matrix = self.design.values
        basis = self.system.control_basis
        slopes = self._on_controls[chosen]
        if matrix.is_tall or (matrix.is_costly_to_copy and isinstance(as_run(chosen), slice)):
            products = slopes if self.design.sampling.weights is None else None
            return matrix.take(chosen).lazily_plus(-slopes, basis, products)
        return matrix.plus(-slopes, basis, chosen)

    def two_stage(self) -> tuple[Floats, Floats]:
        """Return 2SLS's active coefficients and its residual, or raise WithheldError."""
        try:
            return self.system.two_stage()
        except np.linalg.LinAlgError:
            raise WithheldError("its regressors or instruments are collinear") from None

    @cached_property
    def reduced_form(self) -> ReducedForm:
        system = self.system
        sampling = self.design.sampling
        instruments = system.instruments
        if not system.n_endogenous:
            raise WithheldError("the model lists no endogenous regressor")
        residuals = system.columns - instruments.combine(system.slopes.T)
        products = (residuals * system.weights) @ residuals.T
        df = self.residual_df(len(instruments))
        covariance = self.covariance
        if self.is_classical:
            covariance = covariance.classical(df)
            degrees = np.inf
        else:
            if system.n_endogenous < len(instruments) <= MOST_NUMBERS / sampling.n_rows:
                covariance = self.covariance_after(system, instruments.block(instruments.every))
            fitted = Scores.of(DenseMatrix(system.fitted_basis), None)
            degrees = covariance.degrees(fitted).min(initial=np.inf)
        if not degrees:
            raise WithheldError(f"a single {sampling.unit} carries the trusted instruments")
        return ReducedForm(instruments, system.slopes, residuals, products, df, covariance, degrees)
