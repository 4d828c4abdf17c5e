"""Sandwich variances, for every method and test.

Each estimate is, to first order, its truth plus Σ wᵢ aᵢ eᵢ over the rows of data: a weight, an
*effective instrument* and a residual. Its variance is the sum of squares of that score's totals
over groups of rows. A group is a row, a cluster, or for Bartlett's kernel (Newey and West 1987)
a window of lags + 1 neighbouring rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats
from pelcli.design.matrix import Matrix
from pelcli.design.sample import Sampling


@dataclass(frozen=True)
class Variance:
    """A residual of None stands for ones. A `centre` is the score's sum, if that is not zero."""

    sampling: Sampling
    lags: int = 0

    @cached_property
    def _sums(self) -> sparse.csr_array | None:
        """Return the (groups, n) matrix that totals the groups, or None if they are the rows."""
        if not self.lags:
            return None if self.sampling.clusters is None else self.sampling.membership
        n_rows, width = self.sampling.n_rows, self.lags + 1
        shape = (n_rows + self.lags, n_rows)
        return sparse.diags_array(
            [width**-0.5] * width, offsets=-np.arange(width), shape=shape
        ).tocsr()

    @cached_property
    def _row_parts(self) -> Floats:
        """Share a total equally among the observations, and then among each one's rows."""
        sampling = self.sampling
        sizes = sampling.totals(np.ones(sampling.n_rows))
        return 1 / (
            sampling.n_obs * (sizes if sampling.clusters is None else sizes[sampling.clusters])
        )

    def _weighted(self, residual: Floats | None) -> Floats:
        return self.sampling.by_row if residual is None else self.sampling.by_row * residual

    def _totals(self, scores: Floats) -> Floats:
        return scores if self._sums is None else (self._sums @ scores.T).T

    def covariance(
        self, instruments: Floats, residual: Floats | None, centre: Floats | None = None
    ) -> Floats:
        """Return the (m, m) covariance, for effective instruments (m, n)."""
        scores = instruments * self._weighted(residual)
        if centre is not None and centre.any():
            scores -= np.outer(centre, self._row_parts)
        totals = self._totals(scores)
        return totals @ totals.T

    def variances(
        self,
        columns: Matrix,
        residual: Floats | None,
        loadings: Floats,
        instruments: Floats,
        centre: Floats | None = None,
    ) -> Floats:
        """Return r variances, for the effective instruments columns + loadings @ instruments."""
        weighted = self._weighted(residual)
        scores = instruments * weighted
        if centre is not None:
            scores, loadings = np.vstack([scores, self._row_parts]), np.c_[loadings, -centre]
        totals = self._totals(scores)
        if self._sums is None:
            own, cross = columns.squares(weighted**2), columns.dot(totals * weighted)
        else:
            summed = columns.summed(self._sums, weighted)
            own, cross = summed.squares(), summed.dot(totals)
        shared = (loadings * (2 * cross + loadings @ (totals @ totals.T))).sum(axis=1)
        return np.maximum(own + shared, 0.0)

    def between(self, columns: Matrix, first: Floats | None, second: Floats | None) -> Floats:
        """Return the (r, r) covariance of Σ wᵢ zᵢ firstᵢ with Σ wᵢ zᵢ secondᵢ."""
        every, weighted = columns.every, (self._weighted(first), self._weighted(second))
        if self._sums is None:
            return columns.gram(every, *weighted)
        left, right = (columns.summed(self._sums, each).block(every) for each in weighted)
        return left @ right.T
