"""The linear IV model as plain arrays, for the estimators that work in closed form."""

from dataclasses import dataclass

from pelcli.arrays import Floats, Indices, blocks, solve_semidefinite
from pelcli.design.columns import Design
from pelcli.design.sample import Sampling
from pelcli.design.terms import Use
from pelcli.estimators.variance import Variance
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
    n_absorbed: int = 0

    @classmethod
    def of(
        cls, design: Design, estimated: Indices, variance: Variance, classical: bool
    ) -> "LinearSystem":
        """Take the `estimated` parameters' columns: the endogenous ones, then the controls."""
        endogenous, sampling = design.where(Use.ENDOGENOUS), design.sampling

        def columns(positions: Indices) -> Floats:
            return sampling.root_weighted(design.values[positions])

        return cls(
            outcome=columns(design.where(Use.OUTCOME))[0],
            endogenous=columns(endogenous),
            controls=columns(regressor_columns(design)[estimated][len(endogenous) :]),
            excluded=columns(design.where(Use.VALID)),
            sampling=sampling,
            variance=variance,
            classical=classical,
            n_absorbed=design.n_absorbed,
        )

    @property
    def has_plain_rows(self) -> bool:
        """Say whether the rows are independent and equally weighted."""
        return self.sampling.is_plain and not self.variance.lags

    def residual_df(self, n_other_regressors: int) -> int:
        return len(self.outcome) - len(self.controls) - self.n_absorbed - n_other_regressors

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
