"""The variance of a mean of series, for independent or serially correlated observations."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats


@dataclass(frozen=True)
class Variance:
    """Bartlett's kernel over `lags`; with none, the heteroskedasticity-robust variance.

    Series are (m, n), and are taken as having mean zero.
    """

    lags: int = 0

    def matrix(self, series: Floats) -> Floats:
        total = series @ series.T
        for lag in range(1, self.lags + 1):
            cross = series[:, lag:] @ series[:, :-lag].T
            total += self._weight(lag) * (cross + cross.T)
        return total / series.shape[1] ** 2

    def diagonal(self, series: Floats) -> Floats:
        total = np.einsum("ij,ij->i", series, series)
        for lag in range(1, self.lags + 1):
            total += (
                2 * self._weight(lag) * np.einsum("ij,ij->i", series[:, lag:], series[:, :-lag])
            )
        return total / series.shape[1] ** 2

    def _weight(self, lag: int) -> float:
        return 1 - lag / (self.lags + 1)
