"""The linear IV model as plain arrays, for the estimators that work in closed form."""

from dataclasses import dataclass

from pelcli.arrays import Floats, Indices, blocks, solve_semidefinite
from pelcli.data.design import Design, Use
from pelcli.data.sampling import Sampling
from pelcli.inference.variance import Variance
from pelcli.models.regression import regressor_columns


@dataclass(frozen=True)
class LinearSystem:
    """Arrays with one column of data a row, each row of data scaled by its root weight.

    `excluded` holds the valid instruments. `classical` asks for homoskedastic variances.
    """

    outcome: Floats
    endogenous: Floats
    controls: Floats
    excluded: Floats
    sampling: Sampling
    variance: Variance
    classical: bool = False

    @classmethod
    def of(
        cls,
        design: Design,
        estimated: Indices,
        sampling: Sampling,
        variance: Variance,
        classical: bool,
    ) -> "LinearSystem":
        """Take the `estimated` parameters' columns: the endogenous ones, then the controls."""
        endogenous = design.where(Use.ENDOGENOUS)
        controls = regressor_columns(design)[estimated][len(endogenous) :]
        parts = (design.where(Use.OUTCOME)[0], endogenous, controls, design.where(Use.VALID))
        outcome, *arrays = (sampling.root_weighted(design.values[part]) for part in parts)
        return cls(outcome, arrays[0], arrays[1], arrays[2], sampling, variance, classical)

    def partial_out(self, columns: Floats) -> Floats:
        """Replace (m, rows) columns by their residuals on the controls, in place."""
        if len(self.controls):
            slopes = solve_semidefinite(self.controls @ self.controls.T, self.controls @ columns.T)
            for rows in blocks(columns.shape[1], len(columns)):
                columns[:, rows] -= slopes.T @ self.controls[:, rows]
        return columns

    def variance_of_sum(self, series: Floats) -> Floats:
        """Return the covariance of the sum over rows of an (m, rows) array of mean zero."""
        return self.variance.matrix(self.sampling.totals(series)) * self.sampling.n_obs**2
