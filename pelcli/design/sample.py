"""Which rows are in the sample, and how weights and clusters make observations of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, blocks
from pelcli.errors import DataError, counted
from pelcli.reading.table import Table
from pelcli.spec.schema import Inference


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


_FEW_CLUSTERS = 50
_WEIGHTS = ("inference", "weights")


@dataclass(frozen=True)
class Sample:
    """The rows that every method uses, and how they make up observations."""

    table: Table
    sampling: Sampling
    notes: list[str]


def settle_sample(
    table: Table, inference: Inference, numeric: Iterable[str], labelled: Iterable[str] = ()
) -> Sample:
    """Leave out the rows that lack any column used, the weight and the cluster among them."""
    weights, cluster = inference.weights, inference.cluster
    for name, key in ((weights, _WEIGHTS), (cluster, ("inference", "cluster"))):
        if name:
            table.names.position(name, key)
    table = table.complete(
        [*numeric, *filter(None, [weights])], [*labelled, *filter(None, [cluster])]
    )
    if weights:
        table = _with_positive_weight(table, weights)
    sampling = Sampling(
        table.n_rows,
        _mean_one(table.numeric(weights)) if weights else None,
        table.labels(cluster).codes if cluster else None,
    )
    notes = []
    if cluster and sampling.n_obs < _FEW_CLUSTERS:
        notes.append(
            f"There are only {counted(sampling.n_obs, 'cluster')}. Each is one observation, and "
            f"with fewer than {_FEW_CLUSTERS} the selection is rough and the intervals tend to be "
            "too narrow."
        )
    if inference.covariance == "hac" and (gaps := table.count_gaps()):
        notes.append(
            f"The rows left out make {counted(gaps, 'gap')} in the series. The HAC variance treats "
            "the rows on either side as neighbours."
        )
    return Sample(table, sampling, notes)


def _with_positive_weight(table: Table, name: str) -> Table:
    weights = table.numeric(name)
    if weights.min() < 0 or not weights.any():
        raise DataError(
            f"column '{name}', {table.place(int(weights.argmin()))}: weights cannot be negative, "
            "or all zero. Correct them, or list a missing-value code under data.missing.",
            _WEIGHTS,
        )
    return table if weights.all() else table.without(weights == 0, "with zero weight")


def _mean_one(weights: Floats) -> Floats:
    relative = weights / weights.max()
    return relative / relative.mean()
