"""Settling which rows are in the sample, and how they make up observations."""

from collections.abc import Iterable

from pelcli.data.sampling import Sampling
from pelcli.data.table import Table
from pelcli.spec.schema import Inference


def settle_sample(table: Table, inference: Inference, numeric: Iterable[str]) -> Sampling:
    table.drop_incomplete(numeric)
    return Sampling(table.n_rows)
