"""Which rows are in the sample, and how weights and clusters make observations of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.errors import DataError, SpecError, counted
from pelcli.linalg.effects import singletons
from pelcli.linalg.independence import TOLERANCE
from pelcli.linalg.matrix import Matrix, crossed, indicators
from pelcli.notes import Note, doubt
from pelcli.reading.table import Table
from pelcli.spec.schema import Inference


@dataclass(frozen=True)
class Sampling:
    """`weights` have mean one, and `clusters` number the rows' clusters from zero.

    With two ways, `clusters` are the more numerous, and are the fit's observations. For HAC
    variances there are `lags`, over each row's entry of `periods` or else over the rows.
    """

    n_rows: int
    weights: Floats | None = None
    clusters: Indices | None = None
    other_clusters: Indices | None = None
    periods: Indices | None = None
    lags: int = 0
    row_noun: str = "row"

    @property
    def n_periods(self) -> int:
        return self.n_rows if self.periods is None else int(self.periods.max()) + 1

    @property
    def is_serial(self) -> bool:
        return bool(self.lags) or self.periods is not None

    @property
    def dependence(self) -> str:
        """Name what makes the observations depend on one another, if anything does."""
        if self.other_clusters is not None:
            return "two-way clusters"
        return "serial correlation" if self.is_serial else ""

    @property
    def is_plain(self) -> bool:
        """Say whether each row is an observation, of equal weight."""
        return self.weights is None and self.clusters is None

    @cached_property
    def n_obs(self) -> int:
        return self.n_rows if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def unit(self) -> str:
        return self.row_noun if self.clusters is None else "cluster"

    @cached_property
    def by_row(self) -> Floats:
        """Return each row's weight, also when there are none."""
        return np.ones(self.n_rows) if self.weights is None else self.weights

    @cached_property
    def row_shares(self) -> Floats:
        return self.by_row / self.n_rows

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Return the (observations, rows) matrix that adds up each observation's rows."""
        return indicators(np.arange(self.n_rows) if self.clusters is None else self.clusters)

    def totals(self, series: Floats) -> Floats:
        """Sum an (m, rows) array within clusters, without weights."""
        return series if self.clusters is None else (self.membership @ series.T).T

    def gram(self, columns: Matrix, residual: Floats) -> Floats:
        """Return Σ g g' over observations, where g totals the weighted columns times a residual."""
        if self.clusters is None:
            return columns.gram(columns.every, residual * self.by_row)
        return columns.summed(self.membership, residual * self.by_row).gram(columns.every)

    def row_weights(self, weights: Floats) -> Floats:
        """Give each row its observation's weight, times its own sampling weight."""
        spread = weights if self.clusters is None else weights[self.clusters]
        return spread if self.weights is None else spread * self.weights


_FEW_CLUSTERS = 50
# Weights overwhelm if they leave fewer effective rows (Kish's) than this, and than a quarter.
_FEWEST_EFFECTIVE = 10
_WEIGHTS = ("inference", "weights")


@dataclass(frozen=True)
class Sample:
    """The rows that every method uses, and how they make up observations.

    A model that sums its rows itself gives each row's place among its `observations`. `costly` are
    the uncertain instruments for whose lack alone some rows were dropped.
    """

    table: Table
    sampling: Sampling
    notes: list[str]
    n_singletons: int = 0
    observations: Indices | None = None
    doubts: Sequence[Note] = ()
    costly: Sequence[str] = ()

    def doubting(self, doubts: Iterable[Note]) -> "Sample":
        return replace(self, doubts=[*self.doubts, *doubts])


def settle_sample(
    table: Table,
    inference: Inference,
    numeric: Iterable[str],
    labelled: Iterable[str] = (),
    absorbed: Sequence[Sequence[str]] = (),
) -> Sample:
    """Leave out the rows that lack any column used, the weight and the cluster among them.

    `absorbed` lists the fixed effects, each by the columns that it crosses. A row that is alone
    in one of their cells has no residual, and is left out too.
    """
    weights = inference.weights
    clusters = inference.clusters
    serial = inference.covariance == "hac"
    for name, key in (
        (weights, _WEIGHTS),
        *((each, ("inference", "cluster")) for each in clusters),
    ):
        if name:
            table.names.position(name, key)
    time = table.time_column if serial else None
    table = table.complete(
        [*numeric, *filter(None, [weights])],
        [*labelled, *clusters, *chain(*absorbed), *filter(None, [time])],
    )
    if weights:
        table = _with_positive_weight(table, weights)
    n_complete = table.n_rows
    if absorbed:
        table = _without_singletons(table, absorbed)
    ways = sorted((table.labels(name).codes for name in clusters), key=lambda codes: -codes.max())
    sampling = Sampling(
        table.n_rows,
        weights=_mean_one(table.numeric(weights)) if weights else None,
        clusters=ways[0] if ways else None,
        other_clusters=ways[1] if ways[1:] else None,
    )
    notes = []
    if ways and (fewest := int(ways[-1].max()) + 1) < _FEW_CLUSTERS:
        narrow = "" if inference.small_sample else " and the intervals tend to be too narrow"
        notes.append(
            f"There are only {counted(fewest, 'cluster')}. Each is one observation, and with fewer "
            f"than {_FEW_CLUSTERS} the selection is rough{narrow}."
        )
    if serial:
        sampling, notes = _in_time(sampling, table, inference)
    doubts = _overwhelming_weight(table, weights, sampling) if weights else []
    return Sample(table, sampling, notes, n_complete - table.n_rows, doubts=doubts)


def _in_time(sampling: Sampling, table: Table, inference: Inference) -> tuple[Sampling, list[str]]:
    """Give the rows their periods and the kernel its lags."""
    notes = []
    periods = table.periods() if table.time_column else None
    if periods is None:
        notes.append(
            "The HAC variance takes the rows in the file's order. Name data.time to be sure."
        )
        if gaps := table.count_gaps():
            notes.append(
                f"The rows left out make {counted(gaps, 'gap')} in the series. The HAC variance "
                "treats the rows on either side as neighbours."
            )
    else:
        ranks = crossed([periods])[0]
        if periods.max() > 2 * ranks.max():
            periods = ranks
            notes.append("The times are irregular, so the HAC variance uses only their order.")
        if ranks.max() + 1 < len(ranks):
            notes.append("Some rows share a time, so the HAC variance adds up each period's first.")
    sampling = replace(sampling, periods=periods)
    if (
        lags := inference.lags_for(sampling.n_periods)
    ) > sampling.n_periods // 2 or sampling.n_periods < 4:
        raise SpecError(
            f"{sampling.n_periods:,} periods are too few for {counted(lags, 'lag')}. Use at most "
            f"half as many lags, or clusters.",
            ("inference", "lags"),
        )
    return replace(sampling, lags=lags), notes


def cell_codes(table: Table, names: Sequence[str]) -> Indices:
    """Number the combinations of some columns' categories."""
    factors = [table.labels(name).codes for name in names]
    return crossed(factors)[0] if factors[1:] else factors[0]


def _without_singletons(table: Table, absorbed: Sequence[Sequence[str]]) -> Table:
    alone = singletons([cell_codes(table, names) for names in absorbed])
    if alone.all():
        raise DataError(
            "every row is alone in a cell of the fixed effects, which leaves nothing to estimate "
            "from. Absorb coarser ones; a column with many values may be meant as a control.",
            ("model", "absorb"),
        )
    reason = "alone in a cell of the fixed effects (singletons)"
    return table.without(alone, reason) if alone.any() else table


def _with_positive_weight(table: Table, name: str) -> Table:
    weights = table.numeric(name)
    if weights.min() < 0 or not weights.any():
        raise DataError(
            f"column '{name}', {table.place(int(weights.argmin()))}: weights cannot be negative, "
            "or all zero. Correct them, or list a missing-value code under data.missing.",
            _WEIGHTS,
        )
    return table if weights.all() else table.without(weights == 0, "with zero weight")


def _overwhelming_weight(table: Table, name: str, sampling: Sampling) -> list[Note]:
    """Look at the weights themselves: a row that the fit passes through leaves no other sign."""
    worth = sampling.n_rows**2 / float(sampling.by_row @ sampling.by_row)
    if worth >= min(_FEWEST_EFFECTIVE, sampling.n_rows / 4):
        return []
    heaviest = int(sampling.by_row.argmax())
    text = (
        f"A few rows have nearly all the weight: the sample is worth {worth:.1f} equal rows. In "
        f"column '{name}', {table.place(heaviest)} has {table.numeric(name)[heaviest]:g}, which is "
        f"{sampling.row_shares[heaviest]:.0%} of the total. If that is a code for a missing value, "
        "list it under data.missing."
    )
    if np.median(sampling.by_row) < TOLERANCE:
        raise DataError(f"{text} Beside it, the other rows are lost in rounding.", _WEIGHTS)
    return [doubt(text, "A few rows have nearly all the weight.")]


def _mean_one(weights: Floats) -> Floats:
    relative = weights / weights.max()
    return relative / relative.mean()
