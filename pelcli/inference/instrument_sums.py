"""The sums of one equation's instruments times its residual, and their variances."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.fitted import Fitted
from pelcli.linalg.correlation import mean_squared_correlation
from pelcli.linalg.dense import checked_inverse, solve_semidefinite
from pelcli.linalg.evenness import sizes_and_evenness
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.tolerance.sums import Constants, Sums

# In a scale, the pooled variance counts as this many observations.
_POOLED_ROWS = 50


@dataclass(frozen=True)
class InstrumentSums:
    """The model's `moments` as `columns` (K, n) times a residual, which is c @ `series` (1 + q, n).

    `values` (1 + q, K) are their sums. A unit of `max_violation` moves each by at most its `reach`.
    """

    moments: Indices
    n_trusted: int
    columns: Matrix
    series: Floats
    values: Floats
    reach: Floats
    covariance: Covariance
    constants: Constants | None = None

    def plus(self, loadings: Floats, chosen: Indices) -> "InstrumentSums":
        """Add to the moments (K, f) loadings times f chosen ones."""
        columns = self.columns.lazily_plus(loadings, self.columns.block(chosen))
        return replace(
            self, columns=columns, values=self.values + self.values[:, chosen] @ loadings.T
        )

    def as_direct_effects(self) -> "InstrumentSums":
        """Replace each uncertain instrument by its residual on the others, or raise LinAlgError."""
        herd = self.columns.every[self.n_trusted :]
        weights = self.covariance.sampling.by_row
        precision = checked_inverse(self.columns.gram(herd, np.sqrt(weights)))
        mix = np.eye(len(self.columns))
        mix[self.n_trusted :, self.n_trusted :] = precision / precision.diagonal()[:, None]
        left = np.ones(len(self.columns))
        left[herd] = 1 / (precision.diagonal() * self.columns.squares(weights)[herd])
        return replace(
            self,
            columns=self.columns.mixed(mix),
            values=self.values @ mix.T,
            reach=self.reach * left,
        )

    def as_sums(self) -> Sums:
        covariance = self.covariance
        weighted = self.series * covariance.sampling.by_row

        def combination(coefficients: Floats, point: Floats) -> tuple[Floats, Floats]:
            columns = DenseMatrix(self.columns.combine(coefficients))
            forms = covariance.forms(Scores(columns, self.series, columns.dot(weighted).T))
            return (forms @ point @ point).clip(0), covariance.rough_degrees(columns)

        own, shrunk = equation_forms(covariance, self.columns, self.series, self.n_trusted)
        crowding = crowding_of(covariance, Scores.of(self.columns, self.series[0]))
        return Sums(
            self.values,
            shrunk,
            own,
            combination,
            self.reach,
            self.n_trusted,
            crowding,
            self.constants,
        )


def equation_forms(
    covariance: Covariance, columns: Matrix, series: Floats, n_trusted: int
) -> tuple[Floats, Floats]:
    """Return the forms of one equation's sums: their own, and those shrunk towards the pooled one.

    A scale from few rows moves with its own sum, and with skewed errors that biases every t-ratio
    one way. So each keeps only a share ν/(ν + 50) of its own. ν counts the rows that carry the sum,
    over the residual's kurtosis less one. Under dependence, the pooled form is the mean of those
    with the same role, each over its size.
    """
    sampling = covariance.sampling
    scores = Scores(columns, series)
    own = replace(covariance, minds_skew=False).forms(scores)
    if covariance.is_corrected and not covariance.is_classical:
        # Raising them for a skewed regressor too would bias the strengths.
        unit = covariance.inflation
        own = unit * covariance.raised_for_skew(own / unit, scores, series[:1])

    sizes, carrying = sizes_and_evenness(columns, sampling.by_row**2)
    sizes = np.maximum(sizes, 1e-300)[:, None, None]
    squares = covariance.where_present(series[0]) ** 2
    worth = carrying / max(squares.var() / squares.mean() ** 2, 1e-12)
    if sampling.clusters is None and not sampling.is_serial:
        pooled = sizes * covariance.inflation * covariance.mean_squares(series)
    else:
        roles = np.split(own / sizes, [n_trusted])
        means = [np.broadcast_to(each.mean(axis=0), each.shape) for each in roles if len(each)]
        pooled = sizes * np.concatenate(means)
        worth = np.minimum(worth, covariance.rough_degrees(columns) / 2)
    return own, pooled + (own - pooled) * (worth / (worth + _POOLED_ROWS))[:, None, None]


def instrument_sums(
    fitted: Fitted, covariance: Covariance, chosen: Indices, columns: Matrix, series: Floats
) -> InstrumentSums:
    weights = fitted.sampling.by_row
    if count := len(chosen) - len(fitted.model.uncertain):
        trusted = columns.block(np.arange(count))
        loadings = orthogonalizing(covariance, Scores.of(columns, series[0]), trusted)
        columns = columns.lazily_plus(loadings, trusted)
    reach = np.zeros(len(chosen))
    if any(fitted.spec.inference.max_violation):
        reach[count:] = reach_of(columns, weights)[count:]
    values = columns.dot(series * weights).T
    covariance = after_whitening(covariance, count, len(series) - 1)
    return InstrumentSums(chosen, count, columns, series, values, reach, covariance)


def reach_of(columns: Matrix, weights: Floats) -> Floats:
    """Return how far each sum moves if one deviation of its instrument adds one to the residual."""
    return np.sqrt(len(weights) * columns.squares(weights).clip(0))


def orthogonalizing(
    covariance: Covariance, scores: Scores, trusted: Floats, row_products: Floats | None = None
) -> Floats:
    """Return the (K, k) loadings on the first k columns that whiten their sums and free the rest.

    The root is the symmetric one, which favours no column. Two ways of clustering are added.

    Noise in a loading lends its sum some of the trusted ones' strength, and the covariance that it
    was fitted to cannot show the dependence that comes with that. Over many sums it adds up. So the
    columns' own regression is taken instead, which reads no residual, unless it is seen to fail.
    Sums of several equations give that regression its (K, k) `row_products`.
    """
    count = len(trusted)
    columns = scores.columns
    cross = np.zeros((len(columns), count))
    for grouping in covariance.groupings[:2]:
        residual = covariance.weighted(scores.series[0], grouping)
        products = trusted * residual
        if grouping.sums is not None:
            products = products @ grouping.sums.T @ grouping.sums
        cross += columns.dot(products * residual)
    unit = np.sqrt(cross[:count].diagonal())
    values, vectors = np.linalg.eigh(cross[:count] / np.outer(unit, unit))
    root = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T / unit

    if row_products is None:
        gram = columns.dot(root @ trusted * covariance.sampling.by_row**2)
    else:
        gram = row_products @ root.T
    pooled = -solve_semidefinite(root @ gram[:count], gram.T).T @ root
    fitted = -cross @ root.T @ root
    pooled[:count] = fitted[:count] = root - np.eye(count)
    left = scores._replace(columns=columns.lazily_plus(pooled, trusted))
    return fitted if _is_correlated(covariance, left, count) else pooled


def _is_correlated(covariance: Covariance, scores: Scores, count: int) -> bool:
    """Say whether the others' squared correlations with the first sums pass twice their noise.

    Past there, taking the correlations for zero errs by more than estimating them does.
    """
    # Neighbouring windows of a kernel share their periods, and so their noise.
    overlap = 1 + 2 * covariance.sampling.lags / 3
    for columns, series in _totals(covariance, scores):
        products = columns.block(np.arange(count)) * series**2
        signals = (columns.dot(products) ** 2).sum(axis=1)
        variances, noises = columns.squares(np.c_[series**2, (products**2).sum(axis=0)]).T
        if ((signals - 2 * overlap * noises) / variances.clip(1e-300))[count:].sum() > 0:
            return True
    return False


def after_whitening(covariance: Covariance, n_trusted: int, n_parameters: int) -> Covariance:
    """Each surplus trusted sum fits some of the others' noise, and adds some of its own."""
    surplus = max(n_trusted - n_parameters, 0) * covariance.is_corrected
    count = min(covariance.sampling.n_obs, covariance.most_degrees)
    return covariance.widened((count + surplus) / max(count - surplus, 1))


def crowding_of(covariance: Covariance, scores: Scores) -> float:
    return max(1.0, *(mean_squared_correlation(*each) for each in _totals(covariance, scores)))


def _totals(covariance: Covariance, scores: Scores) -> Iterator[tuple[Matrix, Floats]]:
    """Yield columns and a series whose product is each group's total, for each way of grouping."""
    for grouping in covariance.groupings[:2]:
        series = covariance.weighted(scores.series[0], grouping)
        if grouping.sums is None:
            yield scores.columns, series
        else:
            yield scores.columns.summed(grouping.sums, series), np.ones(grouping.sums.shape[0])
