"""The efficient combination of a set of moments, which EL attains."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices, blocks, checked_inverse
from pelcli.estimators.estimates import WithheldError
from pelcli.estimators.variance import Variance
from pelcli.models.protocol import MomentValues


@dataclass(frozen=True)
class Efficient:
    """`loadings` is J⁻¹D'V⁻¹ with J = D'V⁻¹D, so that θ̂ - θ ≈ -loadings @ mean g."""

    values: MomentValues
    moments: Indices
    n_obs: int
    loadings: Floats
    inverse_information: Floats

    @classmethod
    def of(
        cls, values: MomentValues, n_obs: int, moments: Indices, parameters: Indices
    ) -> "Efficient":
        jacobian = values.jacobian(np.full(n_obs, 1 / n_obs), moments, parameters)
        try:
            weighted = checked_inverse(values.gram(moments, np.full(n_obs, n_obs**-0.5))) @ jacobian
        except np.linalg.LinAlgError:
            raise WithheldError(
                f"the covariance of its {len(moments):,} moments is singular"
            ) from None
        try:
            inverse_information = checked_inverse(jacobian.T @ weighted)
        except np.linalg.LinAlgError:
            raise WithheldError("its moments do not identify every parameter") from None
        return cls(values, moments, n_obs, inverse_information @ weighted.T, inverse_information)

    def influence(self) -> Floats:
        """Return loadings @ g_i, of shape (parameters, n)."""
        series = np.empty((len(self.loadings), self.n_obs))
        for rows in blocks(self.n_obs, len(self.moments)):
            series[:, rows] = self.loadings @ self.values.block(self.moments, rows)
        return series

    def covariance(self, variance: Variance) -> Floats:
        if variance.lags:
            return variance.matrix(self.influence())
        return self.inverse_information / self.n_obs
