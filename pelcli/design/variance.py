"""Sandwich variances, for every method and test.

Each estimate is, to first order, its truth plus Σ wᵢ aᵢ eᵢ over the rows of data: a weight, an
*effective instrument* and a residual. Its variance is the sum of squares of that score's totals
over groups of rows. A group is a row, a cluster, or for Bartlett's kernel (Newey and West 1987)
a window of lags + 1 periods. With two-way clusters, it is the sum for each way less that for
their crossing (Cameron, Gelbach and Miller 2011), and never less than either way alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sampling
from pelcli.linalg.effects import FixedEffects
from pelcli.linalg.hat import Leverage
from pelcli.linalg.matrix import Matrix, crossed, indicators


@dataclass(frozen=True)
class Grouping:
    """`sums` (groups, n) totals the groups; None takes each row by itself."""

    sums: sparse.csr_array | None
    sign: int = 1
    leverage: Leverage | None = None

    def totals(self, scores: Floats) -> Floats:
        return scores if self.sums is None else (self.sums @ scores.T).T


@dataclass(frozen=True)
class Variance:
    """A residual of None stands for ones. A `centre` is the score's sum, if that is not zero.

    Every variance is multiplied by `inflation`, and has at most `most_degrees` of freedom. With a
    `typical_residual`, those allow for the errors' correlation within clusters.
    """

    sampling: Sampling
    groupings: Sequence[Grouping]
    inflation: float = 1.0
    most_degrees: float = np.inf
    typical_residual: Floats | None = None

    @classmethod
    def plain(cls, sampling: Sampling) -> "Variance":
        """Return the sandwich with no correction, which goes with normal intervals."""
        if sampling.lags:
            n_periods, width = sampling.n_periods, sampling.lags + 1
            windows = sparse.diags_array(
                [width**-0.5] * width,
                offsets=-np.arange(width),
                shape=(n_periods + width - 1, n_periods),
            ).tocsr()
            by_period = (
                windows if sampling.periods is None else windows @ indicators(sampling.periods)
            )
            return cls(sampling, [Grouping(by_period)])
        if sampling.clusters is None:
            return cls(
                sampling,
                [Grouping(None if sampling.periods is None else indicators(sampling.periods))],
            )
        ways = zip(_ways(sampling), (1, 1, -1), strict=False)
        return cls(
            sampling,
            [Grouping(indicators(codes), sign) for codes, sign in ways if codes is not None],
        )

    @classmethod
    def corrected(
        cls, sampling: Sampling, basis: Floats, effects: FixedEffects | None = None
    ) -> "Variance":
        """Correct for the leverage of effects, and of an orthonormal (q, n) basis free of them.

        A kernel of width b, as a share of the periods, loses about that share of the variance,
        and leaves 1.5/b degrees of freedom (Sun 2014).
        """
        plain = cls.plain(sampling)
        groupings = [
            replace(each, leverage=Leverage.of(effects, basis, sampling.by_row, codes))
            for each, codes in zip(plain.groupings, _ways(sampling), strict=True)
        ]
        return replace(plain, groupings=groupings)._for_kernel()

    @classmethod
    def counted(cls, sampling: Sampling, n_parameters: int) -> "Variance":
        """Give every observation the same leverage, for moments that have no residual."""
        fewest = min(
            sampling.n_rows if codes is None else codes.max() + 1 for codes in _ways(sampling)
        )
        left = max(float(fewest) - n_parameters, 1)
        return replace(
            cls.plain(sampling), inflation=fewest / left, most_degrees=left
        )._for_kernel()

    def _for_kernel(self) -> "Variance":
        if not (self.sampling.lags or self.sampling.periods is not None):
            return self
        share = (self.sampling.lags + 1) / self.sampling.n_periods
        most = min(self.most_degrees, (1.5 if self.sampling.lags else 1) / share)
        return replace(self, inflation=self.inflation / (1 - share), most_degrees=most)

    @property
    def is_corrected(self) -> bool:
        return bool(self.groupings[0].leverage) or self.most_degrees < np.inf

    @cached_property
    def _row_parts(self) -> Floats:
        """Share a total equally among the observations, and then among each one's rows."""
        sampling = self.sampling
        sizes = sampling.totals(np.ones(sampling.n_rows))
        return 1 / (
            sampling.n_obs * (sizes if sampling.clusters is None else sizes[sampling.clusters])
        )

    def weighted(self, residual: Floats | None, way: int = 0) -> Floats:
        """Return the residual, adjusted for leverage, times the weights."""
        leverage, weights = self.groupings[way].leverage, self.sampling.by_row
        if residual is None:
            return weights
        adjusted = leverage.adjusted(residual) if leverage else residual
        return adjusted if self.sampling.weights is None else weights * adjusted

    def _joined(self, variances: Sequence[Floats]) -> Floats:
        if len(variances) == 1:
            return np.maximum(variances[0], 0.0) * self.inflation
        both, floor = variances[0] + variances[1] - variances[2], np.maximum(*variances[:2])
        return np.where(both < floor * self.is_corrected, floor, both) * self.inflation

    def covariance(
        self, instruments: Floats, residual: Floats | None, centre: Floats | None = None
    ) -> Floats:
        """Return the (m, m) covariance, for effective instruments (m, n)."""
        parts = []
        for way, grouping in enumerate(self.groupings):
            scores = instruments * self.weighted(residual, way)
            if centre is not None and centre.any():
                scores -= np.outer(centre, self._row_parts)
            totals = grouping.totals(scores)
            parts.append(totals @ totals.T)
        total = self._signed(parts)
        np.fill_diagonal(total, self._joined([each.diagonal() for each in parts]))
        return total

    def variances(
        self,
        columns: Matrix,
        residual: Floats | None,
        loadings: Floats,
        instruments: Floats,
        centre: Floats | None = None,
    ) -> Floats:
        """Return r variances, for the effective instruments columns + loadings @ instruments."""
        parts = []
        loadings = loadings if centre is None else np.c_[loadings, -centre]
        for way, grouping in enumerate(self.groupings):
            weighted = self.weighted(residual, way)
            scores = instruments * weighted
            totals = grouping.totals(
                scores if centre is None else np.vstack([scores, self._row_parts])
            )
            if grouping.sums is None:
                own, cross = columns.squares(weighted**2), columns.dot(totals * weighted)
            else:
                summed = columns.summed(grouping.sums, weighted)
                own, cross = summed.squares(), summed.dot(totals)
            parts.append(
                own + (loadings * (2 * cross + loadings @ (totals @ totals.T))).sum(axis=1)
            )
        return self._joined(parts)

    def of_sums(self, columns: Matrix, residual: Floats | None, sums: Floats) -> Floats:
        """Return the variance of each Σ wᵢ zᵢ eᵢ, about its value in `sums`."""
        if self.sampling.dependence:
            nothing = np.zeros((0, self.sampling.n_rows))
            return self.variances(columns, residual, np.zeros((len(sums), 0)), nothing, sums)
        # Adjusting the residual moves the sums too little to matter, which saves a pass.
        groups, weighted = self.groupings[0].sums, self.weighted(residual)
        squares = (
            columns.squares(weighted**2)
            if groups is None
            else columns.summed(groups, weighted).squares()
        )
        return (squares - sums**2 / self.sampling.n_obs) * self.inflation

    def between(self, columns: Matrix, first: Floats | None, second: Floats | None) -> Floats:
        """Return the (r, r) covariance of Σ wᵢ zᵢ firstᵢ with Σ wᵢ zᵢ secondᵢ."""
        every, parts = columns.every, []
        for way, grouping in enumerate(self.groupings):
            weighted = [
                self.weighted(each, way) for each in (first, second)[: 1 + (second is not first)]
            ]
            if grouping.sums is None:
                parts.append(columns.gram(every, *weighted))
            else:
                totals = [columns.summed(grouping.sums, each).block(every) for each in weighted]
                parts.append(totals[0] @ totals[-1].T)
        return self._signed(parts)

    def forms(self, columns: Matrix, first: Floats, second: Floats) -> Floats:
        """Return the diagonals of `between` as (3, r): first with first, with second, and so on."""
        parts = []
        for way, grouping in enumerate(self.groupings):
            one, other = self.weighted(first, way), self.weighted(second, way)
            if grouping.sums is None:
                parts.append(columns.squares(np.array([one**2, one * other, other**2]).T).T)
                continue
            ones, both, others = (
                columns.summed(grouping.sums, each).squares() for each in (one, one + other, other)
            )
            parts.append(np.array([ones, (both - ones - others) / 2, others]))
        return self._signed(parts)

    def _signed(self, parts: Sequence[Floats]) -> Floats:
        signs = (each.sign * self.inflation for each in self.groupings)
        return np.sum([sign * part for sign, part in zip(signs, parts, strict=True)], axis=0)

    @property
    def _leverages(self) -> list[Leverage]:
        return [each.leverage for each in self.groupings[:2] if each.leverage]

    def degrees(self, instruments: Floats) -> Floats:
        """Return each instrument's degrees of freedom; 0 if one observation carries it."""
        found = [each.degrees(instruments, self.typical_residual) for each in self._leverages]
        return np.min([np.full(len(instruments), self.most_degrees), *found], axis=0)

    def many_degrees(self, columns: Matrix, loadings: Floats, instruments: Floats) -> Floats:
        """Return those of columns + loadings @ instruments: exactly if that is cheap."""
        if self._leverages and self._leverages[0].is_affordable(len(columns)):
            return self.degrees(columns.plus(loadings, instruments).block(columns.every))
        return self.rough_degrees(columns)

    def rough_degrees(self, columns: Matrix) -> Floats:
        found = [each.rough_degrees(columns) for each in self._leverages]
        return np.min([np.full(len(columns), self.most_degrees), *found], axis=0)


def _ways(sampling: Sampling) -> list[Indices | None]:
    """Return the clusters; with two ways, both and their crossing."""
    if sampling.clusters is None or sampling.other_clusters is None:
        return [sampling.clusters]
    both = [sampling.clusters, sampling.other_clusters]
    return [*both, crossed(both)[0]]
