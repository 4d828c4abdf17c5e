"""The regressions of the endogenous regressors and the outcome on the valid instruments."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, damped_cholesky, solve_lower
from pelcli.inference.linear_system import LinearSystem


@dataclass(frozen=True)
class ReducedForm:
    """The columns are the m endogenous regressors and then the outcome.

    The controls are partialled out and the k instruments made orthonormal. `slopes` is
    (k, m + 1), and `covariance` is theirs, of shape (m + 1, k, m + 1, k).
    """

    slopes: Floats
    covariance: Floats
    residual_products: Floats
    residual_df: int

    @classmethod
    def of(cls, system: LinearSystem) -> "ReducedForm":
        instruments = system.partial_out(system.excluded.copy())
        instruments = solve_lower(damped_cholesky(instruments @ instruments.T), instruments)
        columns = system.partial_out(np.vstack([system.endogenous, system.outcome]))
        slopes = instruments @ columns.T
        columns -= slopes.T @ instruments
        products, df = columns @ columns.T, system.residual_df(len(instruments))
        if system.classical:
            covariance = np.kron(products / df, np.eye(len(instruments)))
        else:
            covariance = system.variance_of_sum(
                (columns[:, None] * instruments).reshape(slopes.size, -1)
            )
        shape = [len(columns), len(instruments)] * 2
        return cls(slopes, covariance.reshape(shape).astype(float), products, df)

    @property
    def n_endogenous(self) -> int:
        return self.slopes.shape[1] - 1

    def covariance_of(self, mix: Floats) -> Floats:
        """Return the covariance of slopes @ mix."""
        return np.einsum("a,aibj,b->ij", mix, self.covariance, mix)
