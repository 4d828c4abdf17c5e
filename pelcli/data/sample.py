"""Settling which rows are in the sample, and how they make up observations."""

from collections.abc import Iterable

from pelcli.arrays import Floats
from pelcli.data.sampling import Sampling
from pelcli.data.table import Table
from pelcli.errors import DataError, counted
from pelcli.spec.schema import Inference

_FEW_CLUSTERS = 50
_WEIGHTS = ("inference", "weights")


def settle_sample(
    table: Table, inference: Inference, numeric: Iterable[str], labelled: Iterable[str] = ()
) -> Sampling:
    """Drop the rows that lack any column used, the weight and the cluster among them."""
    weights, cluster = inference.weights, inference.cluster
    for name, key in ((weights, _WEIGHTS), (cluster, ("inference", "cluster"))):
        if name:
            table.names.position(name, key)
    table.drop_incomplete(
        [*numeric, *filter(None, [weights])], [*labelled, *filter(None, [cluster])]
    )
    normalized = _sampling_weights(table, weights) if weights else None
    sampling = Sampling(table.n_rows, normalized, table.labels(cluster).codes if cluster else None)

    if cluster and sampling.n_obs < _FEW_CLUSTERS:
        table.notes.append(
            f"There are only {counted(sampling.n_obs, 'cluster')}. Each is one observation, and "
            f"with fewer than {_FEW_CLUSTERS} the selection is rough and the intervals tend to be "
            "too narrow."
        )
    if inference.covariance == "hac" and (gaps := table.count_gaps()):
        table.notes.append(
            f"The rows left out make {counted(gaps, 'gap')} in the series. The HAC variance treats "
            "the rows on either side as neighbours."
        )
    return sampling


def _sampling_weights(table: Table, name: str) -> Floats:
    weights = table.numeric(name)
    if weights.min() < 0 or not weights.any():
        raise DataError(
            f"column '{name}', {table.place(int(weights.argmin()))}: weights cannot be negative, "
            "or all zero. Correct them, or list a missing-value code under data.missing.",
            _WEIGHTS,
        )
    if not weights.all():
        table.drop(weights == 0, "with zero weight")
        weights = table.numeric(name)
    relative = weights / weights.max()
    return relative / relative.mean()
