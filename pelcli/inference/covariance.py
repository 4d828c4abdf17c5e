"""The one sandwich: the covariance of any scores, under the spec's sampling.

It is the sum of squares of the scores' totals over groups of rows. A group is a row, a cluster,
or for Bartlett's kernel a window of lags + 1 periods (Newey and West 1987). With two-way clusters
it is the sum for each way, less that for their crossing (Cameron, Gelbach and Miller 2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sampling
from pelcli.inference.scores import Scores, all_columns, each_column
from pelcli.linalg.effects import FixedEffects
from pelcli.linalg.hat import Leverage
from pelcli.linalg.matrix import DenseMatrix, Matrix, crossed, indicators
from pelcli.models.protocol import MomentValues

# Bartlett's kernel, over a share b of the periods, leaves this many degrees of freedom over b.
_BARTLETT_DEGREES = 1.5


@dataclass(frozen=True)
class Grouping:
    """`sums` (groups, n) totals the groups; None takes each row by itself."""

    sums: sparse.csr_array | None
    leverage: Leverage | None = None


@dataclass(frozen=True)
class Covariance:
    """There is one grouping or, for two-way clusters, the two ways and their crossing.

    Every variance is multiplied by `inflation`, and has at most `most_degrees` of freedom. With a
    `typical_residual`, those allow for the errors' correlation within clusters.
    """

    sampling: Sampling
    groupings: Sequence[Grouping]
    is_corrected: bool = False
    is_classical: bool = False
    inflation: float = 1.0
    most_degrees: float = np.inf
    typical_residual: Floats | None = None

    @classmethod
    def plain(cls, sampling: Sampling) -> "Covariance":
        """Return the sandwich with no correction, which goes with normal intervals."""
        if sampling.is_serial:
            return cls(sampling, [Grouping(_windows(sampling, sampling.lags + 1))])
        ways = _ways(sampling)
        return cls(sampling, [Grouping(None if way is None else indicators(way)) for way in ways])

    @classmethod
    def corrected(
        cls, sampling: Sampling, basis: Floats, effects: FixedEffects | None = None
    ) -> "Covariance":
        """Correct for the leverage of effects, and of an orthonormal (q, n) basis free of them."""
        groupings = [
            Grouping(plain.sums, Leverage.of(effects, basis, sampling.by_row, way))
            for plain, way in zip(cls.plain(sampling).groupings, _ways(sampling), strict=True)
        ]
        return cls(sampling, groupings, is_corrected=True)._for_kernel()

    @classmethod
    def counted(cls, sampling: Sampling, n_parameters: int) -> "Covariance":
        """Give every observation the same leverage, for moments that have no residual."""
        fewest = min(sampling.n_rows if way is None else way.max() + 1 for way in _ways(sampling))
        left = max(float(fewest) - n_parameters, 1)
        plain = cls.plain(sampling)
        counted = replace(plain, is_corrected=True, inflation=fewest / left, most_degrees=left)
        return counted._for_kernel()

    def classical(self, residual_df: int) -> "Covariance":
        """Put the residuals' mean square in the place of each squared residual."""
        return replace(
            Covariance.plain(self.sampling),
            is_classical=True,
            inflation=self.sampling.n_rows / residual_df,
            most_degrees=residual_df if self.is_corrected else np.inf,
        )

    def widened(self, factor: float, most_degrees: float = np.inf) -> "Covariance":
        most_degrees = min(self.most_degrees, most_degrees)
        return replace(self, inflation=self.inflation * factor, most_degrees=most_degrees)

    def _for_kernel(self) -> "Covariance":
        """A kernel over a share b of the periods loses that share of the variance (Sun 2014)."""
        if not self.sampling.is_serial:
            return self
        share = (self.sampling.lags + 1) / self.sampling.n_periods
        degrees = (_BARTLETT_DEGREES if self.sampling.lags else 1) / share
        return self.widened(1 / (1 - share), degrees)

    @property
    def leverage(self) -> Leverage | None:
        return self.groupings[0].leverage

    def variances(self, scores: Scores) -> Floats:
        """Return the m variances of scores with one residual."""
        return self.forms(scores)[:, 0, 0]

    def forms(self, scores: Scores) -> Floats:
        """Return F (m, a, a). With the residual c @ series, sum j has the variance c'F_j c."""
        return self._sandwich(scores, jointly=False)

    def matrix(self, scores: Scores) -> Floats:
        """Return the (a·m, a·m) covariance of all the sums, one series after another."""
        return self._sandwich(scores, jointly=True)[0]

    def _sandwich(self, scores: Scores, jointly: bool) -> Floats:
        """Return a stack of symmetric matrices: one for each column, or `jointly` one for all."""
        if self.is_classical:
            return self.inflation * self._pooled(scores, jointly)
        parts = [self._squares(scores, grouping, jointly) for grouping in self.groupings]
        total = self._two_way(*parts) if parts[1:] else parts[0]
        return self.inflation * (np.maximum(total, 0.0) if total.shape[-1] == 1 else total)

    def _two_way(self, first: Floats, second: Floats, crossing: Floats) -> Floats:
        total = first + second - crossing
        if total.shape[-1] > 1:
            return total
        floor = np.maximum(first, second)
        return np.where(total < floor * self.is_corrected, floor, total)

    def weighted(self, series: Floats, grouping: Grouping) -> Floats:
        """Return residuals (a, n), adjusted for leverage, times the weights."""
        adjusted = grouping.leverage.adjusted(series) if grouping.leverage else series
        return adjusted if self.sampling.weights is None else adjusted * self.sampling.weights

    def _squares(self, scores: Scores, grouping: Grouping, jointly: bool) -> Floats:
        """Return Σ (t - p c)(t - p c)' over the groups' totals t and parts p of the centres c."""
        sums = grouping.sums
        weighted = self.weighted(scores.series, grouping)
        squares = (all_columns if jointly else each_column)(scores.columns, weighted, sums)
        if scores.centres is None or not scores.centres.any():
            return squares
        parts = self._row_parts if sums is None else sums.T @ (sums @ self._row_parts)
        half = scores.columns.dot(weighted * parts).T
        half -= scores.centres * (self._row_parts @ parts) / 2
        if jointly:
            cross = np.outer(scores.centres, half)[None]
        else:
            cross = np.einsum("aj,bj->jab", scores.centres, half)
        return squares - cross - cross.mT

    def _pooled(self, scores: Scores, jointly: bool) -> Floats:
        """Return Σ w²zz' times the residuals' mean square, as if their size ignored z."""
        weights = self.sampling.by_row
        weighted = self.weighted(scores.series, self.groupings[0])
        mean_squares = weighted @ weighted.T / (weights @ weights)
        if jointly:
            return np.kron(mean_squares, scores.columns.gram(scores.columns.every, weights))[None]
        return scores.columns.squares(weights**2)[:, None, None] * mean_squares

    @cached_property
    def _row_parts(self) -> Floats:
        """Share a total equally among the observations, and then among each one's rows."""
        sampling = self.sampling
        sizes = sampling.totals(np.ones(sampling.n_rows))
        own_size = sizes if sampling.clusters is None else sizes[sampling.clusters]
        return 1 / (sampling.n_obs * own_size)

    def of_sums(self, columns: Matrix, residual: Floats | None, sums: Floats) -> Floats:
        """Return the variance of each Σ wᵢ zᵢ eᵢ, about its value in `sums`."""
        if self.sampling.dependence:
            return self.variances(Scores.of(columns, residual, sums))
        about_zero = self.variances(Scores.of(columns, residual))
        return about_zero - sums**2 / self.sampling.n_obs * self.inflation

    def variance_ratios(self, values: MomentValues, means: Floats, plain: Floats) -> Floats:
        """Return each moment's variance over the `plain` one, for the engine's scales."""
        if not (self.leverage or self.sampling.dependence):
            return np.full_like(plain, self.inflation)
        n_obs = self.sampling.n_obs
        rows = values.by_row
        variances = self.of_sums(rows.columns, rows.residual, (means - values.shift) * n_obs)
        return variances / (n_obs * plain)

    @property
    def _leverages(self) -> list[Leverage]:
        return [each.leverage for each in self.groupings[:2] if each.leverage]

    def degrees(self, instruments: Floats) -> Floats:
        """Return each (m, n) instrument's degrees of freedom; 0 if one observation carries it."""
        found = [each.degrees(instruments, self.typical_residual) for each in self._leverages]
        return np.min([np.full(len(instruments), self.most_degrees), *found], axis=0)

    def rough_degrees(self, columns: Matrix) -> Floats:
        """Approximate them for many columns."""
        found = [each.rough_degrees(columns) for each in self._leverages]
        return np.min([np.full(len(columns), self.most_degrees), *found], axis=0)

    def affords_degrees(self, count: int) -> bool:
        return self.leverage is not None and self.leverage.is_affordable(count)


@dataclass(frozen=True)
class Influence:
    """Estimates that err by about Σ wᵢ aᵢ eᵢ - `centre`, for effective `instruments` (m, n)."""

    instruments: Floats
    residual: Floats | None
    covariance: Covariance
    centre: Floats | None = None

    @property
    def scores(self) -> Scores:
        return Scores.of(DenseMatrix(self.instruments), self.residual, self.centre)

    @cached_property
    def std_errors(self) -> Floats:
        return np.sqrt(self.covariance.variances(self.scores))

    @cached_property
    def matrix(self) -> Floats:
        return self.covariance.matrix(self.scores)

    @cached_property
    def degrees(self) -> Floats:
        return self.covariance.degrees(self.instruments)

    @cached_property
    def correction(self) -> float:
        """Return the mean factor by which the variances exceed the plain ones."""
        plain = Covariance.plain(self.covariance.sampling).variances(self.scores)
        return float(np.mean(self.std_errors**2 / plain))


def _windows(sampling: Sampling, width: int) -> sparse.csr_array:
    """Return the matrix that totals every run of `width` periods, scaled as Bartlett's kernel."""
    n_periods = sampling.n_periods
    shape = (n_periods + width - 1, n_periods)
    windows = sparse.diags_array([width**-0.5] * width, offsets=-np.arange(width), shape=shape)
    if sampling.periods is None:
        return windows.tocsr()
    return windows.tocsr() @ indicators(sampling.periods)


def _ways(sampling: Sampling) -> list[Indices | None]:
    """Return the clusters; with two ways, both and their crossing."""
    if sampling.clusters is None or sampling.other_clusters is None:
        return [sampling.clusters]
    both = [sampling.clusters, sampling.other_clusters]
    return [*both, crossed(both)[0]]
