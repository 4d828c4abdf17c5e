"""How rows make up observations: sampling weights and clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, blocks


@dataclass(frozen=True)
class Sampling:
    """`weights` have mean one, and `clusters` number the rows' clusters from zero."""

    n_rows: int
    weights: Floats | None = None
    clusters: Indices | None = None

    @property
    def is_plain(self) -> bool:
        """Say whether each row is an observation, of equal weight."""
        return self.weights is None and self.clusters is None

    @cached_property
    def n_obs(self) -> int:
        return self.n_rows if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def _membership(self) -> sparse.csr_array:
        entries = (np.ones(self.n_rows), (self.clusters, np.arange(self.n_rows)))
        return sparse.csr_array(entries)

    def totals(self, series: Floats) -> Floats:
        """Sum an (m, rows) array within clusters, without weights."""
        if self.clusters is None:
            return series
        totals = np.empty((len(series), self.n_obs))
        for part in blocks(len(series), self.n_rows, at_least=1):
            totals[part] = (self._membership @ series[part].T).T
        return totals

    def row_weights(self, weights: Floats) -> Floats:
        """Give each row its observation's weight, times its own sampling weight."""
        spread = weights if self.clusters is None else weights[self.clusters]
        return spread if self.weights is None else spread * self.weights

    def root_weighted(self, series: Floats) -> Floats:
        """Scale rows so that plain least squares on them is weighted least squares."""
        return series if self.weights is None else series * np.sqrt(self.weights)
