"""The one sandwich: the covariance of any scores, under the spec's sampling.

It is the sum of squares of the scores' totals over groups of rows. A group is a row, a cluster,
or for Bartlett's kernel a window of lags + 1 periods (Newey and West 1987). With two-way clusters
it is the sum for each way, less that for their crossing (Cameron, Gelbach and Miller 2011).

The corrected sandwich adds four things, and every interval, set and test gets them from here:

- residuals are adjusted for leverage (leverage.py);
- a two-way covariance is never less than either way alone;
- where few rows carry a sum of skewed errors, it is raised towards the pooled one;
- a kernel's is raised by what it misses of a slowly moving score.

In a system, what each equation adds to a score is corrected as it would be alone, and `blended`
carries those corrections over to the whole.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.sample import Sampling
from pelcli.inference.leverage import UNSEEN, Leverage
from pelcli.linalg.dense import (
    binary_units,
    damped_cholesky,
    positive_part,
    solve_lower,
    solve_semidefinite,
    stretched,
    whitening,
)
from pelcli.linalg.effects import FixedEffects
from pelcli.linalg.evenness import evenness
from pelcli.linalg.hat import Hat
from pelcli.linalg.matrix import DenseMatrix, Matrix, crossed, indicators
from pelcli.models.protocol import EquationValues, MomentValues

# Bartlett's kernel, over a share b of the periods, leaves this many degrees of freedom over b.
_BARTLETT_DEGREES = 1.5
# With m rows for each unit of squared skewness, a 95% interval loses up to 0.25/m of its coverage.
# Past this m the loss is under half a point, and the sandwich is left as it is.
_ENOUGH_ROWS = 50
# The most by which a slow score's variance is multiplied.
_MOST_WIDENING = 4.0
# With effects, weights or clusters, exact degrees of freedom are found for one estimate at a time.
_MOST_ONE_BY_ONE = 100
# A series is constant if its variance is this share of its square.
_FLAT = 1e-18
_RIDGE = 1e-10


class Part(NamedTuple):
    """What one `equation` of a system adds to the sums at some `places`."""

    equation: int
    places: Indices
    scores: "Scores"


class Scores(NamedTuple):
    """The a × m sums Σ wᵢ zᵢ eᵢ, of a weight, each of m `columns` and each of the `series` (a, n).

    An estimate's error, a moment and a test's score all have this form. Several series stand for a
    residual that is linear in some coefficients, such as y - xβ. `centres` (a, m) are the sums'
    expected values, where those are not zero. The sums are measured in `units` (m).

    Sums over several equations have their terms written out as the columns, and list the `parts`
    of those that are instruments times a residual.
    """

    columns: Matrix
    series: Floats
    centres: Floats | None = None
    units: Floats = np.ones(1)
    parts: Sequence[Part] = ()

    @classmethod
    def of(cls, columns: Matrix, residual: Floats | None, centre: Floats | None = None) -> "Scores":
        """Describe sums with one residual. Moments of no such form are columns with none."""
        series = np.ones(columns.n_rows) if residual is None else residual
        return cls(columns, series[None], None if centre is None else centre[None])

    @classmethod
    def of_estimates(
        cls, instruments: Floats, residual: Floats | None, centre: Floats | None = None
    ) -> "Scores":
        """Describe m errors by their effective `instruments` (m, n), whose squares may overflow."""
        units = binary_units(np.maximum(instruments.max(axis=1), -instruments.min(axis=1)))
        columns = DenseMatrix(instruments / units[:, None])
        scores = cls.of(columns, residual, None if centre is None else centre / units)
        return scores._replace(units=units)

    def mixed(self, loadings: Floats, units: Floats) -> "Scores":
        """Return the (k, m) loadings times the sums, in new units. Every part has all m places."""
        every = np.arange(len(loadings))
        parts = [Part(at, every, each.mixed(loadings, units)) for at, _, each in self.parts]
        centres = None if self.centres is None else self.centres @ loadings.T
        return Scores(self.columns.mixed(loadings), self.series, centres, units, parts)

    @property
    def instruments(self) -> Floats:
        """Return the columns as an (m, n) array, which must not be changed."""
        return self.columns.tile(slice(None), slice(None))


class Grouping(NamedTuple):
    """`sums` (groups, n) totals the groups; None takes each row by itself."""

    sums: sparse.csr_array | None
    leverage: Leverage | None = None


@dataclass(frozen=True)
class Covariance:
    """There is one grouping or, for two-way clusters, the two ways and their crossing.

    Every variance is multiplied by `inflation`, and has at most `most_degrees` of freedom. With a
    `typical_residual`, those allow for the errors' correlation within clusters.

    A system has a covariance of its own for each of its `equations` that has instruments. There,
    `present` marks the rows that the equation has, if it lacks some.
    """

    sampling: Sampling
    groupings: Sequence[Grouping]
    is_corrected: bool = False
    is_classical: bool = False
    minds_skew: bool = True
    inflation: float = 1.0
    most_degrees: float = np.inf
    typical_residual: Floats | None = None
    short_windows: Sequence[Grouping] = ()
    equations: Mapping[int, "Covariance"] = field(default_factory=dict)
    present: Mask | None = None

    @classmethod
    def plain(cls, sampling: Sampling) -> "Covariance":
        """Return the sandwich with no correction, which goes with normal intervals."""
        if sampling.is_serial:
            kernel, *short = (
                Grouping(_windows(sampling, each)) for each in (sampling.lags + 1, 1, 2)
            )
            return cls(sampling, [kernel], short_windows=short)
        ways = _ways(sampling)
        return cls(sampling, [Grouping(None if way is None else indicators(way)) for way in ways])

    @classmethod
    def corrected(
        cls, sampling: Sampling, basis: Floats, effects: FixedEffects | None = None
    ) -> "Covariance":
        """Correct for the leverage of effects, and of an orthonormal (q, n) basis free of them."""
        plain = cls.plain(sampling)
        groupings = [
            Grouping(each.sums, Leverage(Hat.of(effects, basis, sampling.by_row, way)))
            for each, way in zip(plain.groupings, _ways(sampling), strict=True)
        ]
        return replace(plain, groupings=groupings, is_corrected=True)._for_kernel()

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
        """Multiply every variance by a factor, and cap the degrees of freedom."""
        return replace(
            self,
            inflation=self.inflation * factor,
            most_degrees=min(self.most_degrees, most_degrees),
            equations={
                at: each.widened(factor, most_degrees) for at, each in self.equations.items()
            },
        )

    def of_equation(self, number: int) -> "Covariance":
        return self.equations.get(number, self)

    def with_typical_residuals(self, equations: Sequence[EquationValues]) -> "Covariance":
        """Let the degrees of freedom allow for these residuals' correlation within clusters."""
        if not self.equations:
            return replace(self, typical_residual=equations[0].residual)
        own = {
            at: each.with_typical_residuals([equations[at]]) for at, each in self.equations.items()
        }
        return replace(self, equations=own)

    @property
    def uncorrected(self) -> "Covariance":
        """Return the plain sandwich of the same sampling."""
        groupings = [Grouping(each.sums) for each in self.groupings]
        return Covariance(self.sampling, groupings, short_windows=self.short_windows)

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

    def forms_of_some(self, scores: Scores, *runs: slice) -> list[Floats]:
        """Return the forms for each of several runs of the series, from one pass over the data."""
        subsets = [Scores(scores.columns, scores.series[run]) for run in runs]
        if self.is_classical:
            return list(map(self.forms, subsets))
        parts = [self._squares(scores, grouping, jointly=False) for grouping in self.groupings]
        return [
            self._joined([each[:, run, run].copy() for each in parts], subset, jointly=False)
            for run, subset in zip(runs, subsets, strict=True)
        ]

    def std_errors(self, scores: Scores) -> Floats:
        return np.sqrt(self.variances(scores)) * scores.units

    def matrix(self, scores: Scores) -> Floats:
        """Return the (a·m, a·m) covariance of all the sums, one series after another."""
        return self._sandwich(scores, jointly=True)[0]

    def forms_of_terms(self, terms: Floats) -> tuple[Floats, Floats]:
        """Return the plain and the corrected forms of m moments that are c @ terms (a, m, n)."""
        weighted = terms if self.sampling.weights is None else terms * self.sampling.weights
        squares = []
        for grouping in self.groupings:
            totals = weighted
            if grouping.sums is not None:
                totals = np.array([(grouping.sums @ each.T).T for each in weighted])
            squares.append(totals.swapaxes(0, 1) @ totals.transpose(1, 2, 0))
        scores = Scores.of(DenseMatrix(terms[0]), None)
        plain = self.uncorrected._joined(squares, scores, jointly=False)
        return plain, self._joined(squares, scores, jointly=False)

    def _sandwich(self, scores: Scores, jointly: bool) -> Floats:
        """Return semidefinite matrices: one for each column, or `jointly` one for all."""
        if self.is_classical:
            return self.inflation * self._pooled(scores, jointly)
        squares = [self._squares(scores, grouping, jointly) for grouping in self.groupings]
        if not (self.is_corrected and self.equations and scores.parts):
            return self._joined(squares, scores, jointly)
        plain = self.uncorrected
        whole = plain._joined(squares, scores, jointly)
        plain_parts, corrected_parts = np.zeros((2, *whole.shape))
        for part, own in self._parts(scores):
            cells: Any = (slice(1), *np.ix_(part.places, part.places)) if jointly else part.places
            plain_parts[cells] += plain._sandwich(part.scores, jointly)
            corrected_parts[cells] += own._sandwich(part.scores, jointly)
        return blended(whole, self._joined(squares, scores, jointly), plain_parts, corrected_parts)

    def _parts(self, scores: Scores) -> Iterator[tuple[Part, "Covariance"]]:
        """Yield each part with its equation's covariance. It is centred if the whole is."""
        for part in scores.parts:
            own = part.scores
            if scores.centres is not None:
                own = own._replace(centres=own.columns.dot(own.series * self.sampling.by_row).T)
            yield part._replace(scores=own), self.equations[part.equation]

    def _joined(self, parts: Sequence[Floats], scores: Scores, jointly: bool) -> Floats:
        """Combine the groupings' sums of squares, and correct them."""
        total = self._two_way(*parts) if parts[1:] else parts[0]
        if self.is_corrected and self.minds_skew:
            total = self.raised_for_skew(total, scores, scores.series, jointly)
        if self.is_corrected and self.sampling.is_serial:
            total *= self.kernel_widening(self.persistence(scores, jointly))[:, None, None]
        diagonal = np.einsum("jaa->ja", total)
        np.maximum(diagonal, 0.0, out=diagonal)  # Against rounding.
        return self.inflation * total

    def _two_way(self, first: Floats, second: Floats, crossing: Floats) -> Floats:
        """Floor the sum at either way alone; the plain one, only where it would be negative."""
        total = first + second - crossing
        metric = first + second + crossing
        floor = first + positive_part(second - first, metric)
        floored = floor + positive_part(total - floor, metric)
        if self.is_corrected:
            return floored
        inverse = whitening(metric)[1]
        lowest = np.linalg.eigvalsh(inverse @ total @ inverse.mT)[:, 0]
        return np.where(lowest[:, None, None] < 0, floored, total)

    def raised_for_skew(
        self, own: Floats, scores: Scores, skewed: Floats, jointly: bool = False
    ) -> Floats:
        """Move a covariance towards the pooled one, but only upwards.

        A few rows' squared errors are too small just when they missed the error's long tail, which
        is also when their sum is off. Moving downwards would hide rows that are truly noisier.
        It moves a share 1 - m/(50 γ²) of the way, for m carrying rows and the skewness γ of the
        `skewed` series.
        """
        needed = _ENOUGH_ROWS * squared_skewness(self.where_present(skewed))
        if needed <= 1:
            return own
        shares = np.maximum(1 - self.carrying_rows(scores.columns, jointly) / needed, 0.0)
        if not shares.any():
            return own
        pooled = self._pooled(scores, jointly)
        return own + shares[:, None, None] * positive_part(pooled - own, pooled + own)

    def where_present(self, series: Floats) -> Floats:
        """Leave out of some (..., n) series the rows that its equation lacks."""
        return series if self.present is None else series[..., self.present]

    def carrying_rows(self, columns: Matrix, jointly: bool = False) -> Floats:
        """Return (Σ w²z²)² / Σ w⁴z⁴ for each column: a dummy's count, or a third of normal rows.

        `jointly`, it is Σ h / Σ h² for the weighted columns' hat values h.
        """
        weights = self.sampling.by_row
        if not jointly:
            return evenness(columns, weights**2)
        gram = columns.gram(columns.every, weights)
        # The ridge keeps the rounding in columns that repeat one another from counting.
        gram += _RIDGE * np.diag(gram.diagonal())
        precision = solve_semidefinite(gram, np.eye(len(columns)))
        hat_values = columns.quadratic(precision) * weights**2
        return np.array([hat_values.sum() / max(hat_values @ hat_values, 1e-300)])

    def persistence(self, scores: Scores, jointly: bool = False) -> Floats:
        """Return the scores' correlation between one period and the next.

        A fit hides much of it. With one row a period, the product of the column's and the
        residual's own correlations is the steadier estimate, and the larger of the two is taken.
        """
        sums = scores.columns.dot(scores.series * self.sampling.by_row).T
        direct = self._autocorrelation(scores._replace(centres=sums), jointly)
        if self.sampling.n_rows > self.sampling.n_periods or not np.ptp(scores.series):
            return direct
        of_columns = self._autocorrelation(Scores.of(scores.columns, None), jointly)
        of_residual = self._autocorrelation(Scores.of(DenseMatrix(scores.series), None), True)
        return np.maximum(direct, of_columns * of_residual)

    def _autocorrelation(self, scores: Scores, jointly: bool) -> Floats:
        """Windows of one period give γ₀, and of two γ₀ + γ₁. γ₁/γ₀ is low by (1 + 3ρ)/T."""
        single, double = (self._squares(scores, each, jointly) for each in self.short_windows)
        inverse = whitening(single)[1]
        lagged = np.trace(inverse @ (double - single) @ inverse.mT, axis1=1, axis2=2)
        correlation = lagged / single.shape[-1]
        return np.clip(correlation + (1 + 3 * correlation) / self.sampling.n_periods, -0.999, 0.999)

    def kernel_widening(self, persistence: Floats) -> Floats:
        """Return the factor that makes the kernel unbiased for an AR(1) score.

        Of its long-run variance, a kernel of width w sees 1 - 2ρ(1 - ρ^w) / (w (1 - ρ²)), and
        centring takes b = w/T from that. `inflation` already allows for b at ρ = 0.
        """
        rho = np.maximum(persistence, 0.0)
        width = self.sampling.lags + 1
        share = width / self.sampling.n_periods
        seen = 1 - 2 * rho * (1 - rho**width) / (width * (1 - rho**2))
        return 1 / np.maximum((seen - share) / (1 - share), 1 / _MOST_WIDENING)

    def weighted(self, series: Floats, grouping: Grouping) -> Floats:
        """Return residuals (a, n), adjusted for leverage, times the weights."""
        adjusted = grouping.leverage.adjusted(series) if grouping.leverage else series
        return adjusted if self.sampling.weights is None else adjusted * self.sampling.weights

    def _squares(self, scores: Scores, grouping: Grouping, jointly: bool) -> Floats:
        """Return Σ (t - p c)(t - p c)' over the groups' totals t and parts p of the centres c."""
        sums = grouping.sums
        weighted = self.weighted(scores.series, grouping)
        squares = (_all_columns if jointly else _each_column)(scores.columns, weighted, sums)
        if scores.centres is None or not scores.centres.any():
            return squares
        row_parts = self._row_parts()
        parts = row_parts if sums is None else sums.T @ (sums @ row_parts)
        half = scores.columns.dot(weighted * parts).T
        half -= scores.centres * (row_parts @ parts / 2)
        if jointly:
            cross = np.outer(scores.centres, half)[None]
        else:
            cross = scores.centres.T[:, :, None] * half.T[:, None]
        return squares - cross - cross.mT

    def _pooled(self, scores: Scores, jointly: bool) -> Floats:
        """Return Σ w²zz' times the residuals' mean square, as if their size ignored z."""
        weights = self.sampling.by_row
        mean_squares = self.mean_squares(scores.series)
        if jointly:
            return np.kron(mean_squares, scores.columns.gram(scores.columns.every, weights))[None]
        return scores.columns.squares(weights**2)[:, None, None] * mean_squares

    def mean_squares(self, series: Floats) -> Floats:
        weighted = self.weighted(series, self.groupings[0])
        weights = self.where_present(self.sampling.by_row)
        return weighted @ weighted.T / (weights @ weights)

    def _row_parts(self) -> Floats:
        """Share a total equally among the observations, and then among each one's rows."""
        sampling = self.sampling
        if sampling.clusters is None:
            return np.full(sampling.n_rows, 1 / sampling.n_obs)
        return 1 / (sampling.n_obs * np.bincount(sampling.clusters)[sampling.clusters])

    def variance_ratios(self, values: MomentValues, means: Floats, plain: Floats) -> Floats:
        """Return each moment's variance over the `plain` one, for the engine's scales."""
        n_obs = self.sampling.n_obs
        sums = (means - values.shift) * n_obs
        variances = n_obs * plain
        for moments, columns, residual, present in values.by_row.equations:
            own = self if residual is None else replace(self, present=present)
            scores = Scores.of(columns, residual, centre=sums[moments])
            if self.leverage or self.sampling.dependence:
                variances[moments] = own.variances(scores)
            else:
                known = variances[moments, None, None]
                variances[moments] = own._joined([known], scores, jointly=False)[:, 0, 0]
        return variances / (n_obs * plain)

    @property
    def _leverages(self) -> list[Leverage]:
        return [each.leverage for each in self.groupings[:2] if each.leverage]

    def degrees(self, scores: Scores) -> Floats:
        """Return each column's degrees of freedom; 0 if one observation carries it."""
        if self.is_corrected and self.equations and scores.parts:
            return self._degrees_of_parts(scores)
        found = [
            each.degrees(scores.instruments, self.typical_residual) for each in self._leverages
        ]
        return reduce(np.minimum, found, np.full(len(scores.columns), self.most_degrees))

    def _degrees_of_parts(self, scores: Scores) -> Floats:
        """Return the harmonic mean of the parts' degrees, weighted by their shares of the variance.

        The parts come from the same rows, so their degrees do not add up.
        """
        plain = self.uncorrected
        rest = plain.variances(scores)
        total, over_degrees, carried = np.zeros((3, len(rest)))
        for (_, places, part), own in self._parts(scores):
            rest[places] -= plain.variances(part)
            # A row that the fit passes through adds nothing to the sandwich, but counts here.
            sizes = own._pooled(part, jointly=False)[:, 0, 0]
            degrees = own.degrees(part)
            total[places] += sizes
            over_degrees[places] += sizes / np.maximum(degrees, 1)
            carried[places] += sizes * (degrees == 0)
        total += rest.clip(0)
        over_degrees += rest.clip(0) / self.most_degrees
        return np.where(carried > UNSEEN * total, 0.0, total / over_degrees.clip(1e-300))

    def rough_degrees(self, columns: Matrix) -> Floats:
        """Approximate them for many columns."""
        found = [each.rough_degrees(columns) for each in self._leverages]
        return reduce(np.minimum, found, np.full(len(columns), self.most_degrees))

    def affords_degrees(self, count: int) -> bool:
        """Say whether exact degrees are worth their time, for this many estimates."""
        if self.leverage is None or not self.leverage.is_affordable(count):
            return False
        return count <= _MOST_ONE_BY_ONE or self.leverage.hat.is_plain


def blended(plain: Floats, counted: Floats, plain_parts: Floats, corrected_parts: Floats) -> Floats:
    """Carry the corrections of a system's equations over to the covariance of their sum.

    The sum has the `plain` covariance M, which a count of the parameters raises to `counted`. Its
    parts' covariances add up to P, and to C once corrected. What M has beyond P is R, from moments
    with no instruments and from correlation between the equations. For numbers, the result is

        M (C + R counted/M) / (P + R),

    which is C for one equation. Where parts cancel, their corrections cancel in proportion.
    """
    rest = positive_part(plain - plain_parts, plain + plain_parts)
    return stretched(plain, plain_parts + rest, corrected_parts + stretched(rest, plain, counted))


def squared_skewness(series: Floats) -> float:
    """Return a bound on the squared skewness of any mix of the (a, n) series; for one, its own.

    It is the sum of their squared third moments, once whitened (Mardia 1970).
    """
    count = series.shape[1]
    centred = series - series.sum(axis=1, keepdims=True) / count
    centred = centred[np.vecdot(centred, centred) / count > _FLAT * series[:, 0] ** 2]
    covariance = np.vecdot(centred[:, None], centred) / count
    # The ridge keeps the rounding in series that repeat one another from being whitened too.
    covariance.flat[:: len(covariance) + 1] *= 1 + _RIDGE
    white = solve_lower(damped_cholesky(covariance), np.eye(len(covariance))).dot(centred)
    thirds = np.array([np.vecdot((white * each)[:, None], white) for each in white]) / count
    return float(np.vdot(thirds, thirds))


def _each_column(columns: Matrix, series: Floats, groups: sparse.csr_array | None) -> Floats:
    """Return (m, a, a): for each column, Σ t t' over the groups' totals t of column × series."""
    pairs = list(combinations_with_replacement(range(len(series)), 2))
    if groups is None:
        products = np.empty((len(pairs), series.shape[1]))
        for (one, other), target in zip(pairs, products, strict=True):
            np.multiply(series[one], series[other], out=target)
        sums = columns.squares(products.T).T
    else:
        totals = [columns.summed(groups, each) for each in series]
        sums = np.empty((len(pairs), len(columns)))
        for at, (one, other) in enumerate(pairs):
            left = totals[one]
            right = totals[other]
            if one == other:
                sums[at] = left.squares()
            elif isinstance(left, DenseMatrix) and isinstance(right, DenseMatrix):
                sums[at] = np.vecdot(left.array, right.array)
            else:  # Sparse totals give only their squares, and ab = ((a + b)² - a² - b²)/2.
                both = columns.summed(groups, series[one] + series[other]).squares()
                sums[at] = (both - left.squares() - right.squares()) / 2
    forms = np.empty((len(columns), len(series), len(series)))
    for (one, other), each in zip(pairs, sums, strict=True):
        forms[:, one, other] = forms[:, other, one] = each
    return forms


def _all_columns(columns: Matrix, series: Floats, groups: sparse.csr_array | None) -> Floats:
    """Return (1, a·m, a·m): the same for all the columns together, one series after another."""
    every = columns.every
    if groups is not None:
        totals = np.vstack([columns.summed(groups, each).block(every) for each in series])
        return (totals @ totals.T)[None]
    forms = np.empty((len(series), len(every), len(series), len(every)))
    for one, other in combinations_with_replacement(range(len(series)), 2):
        gram = columns.gram(every, series[one], None if one == other else series[other])
        forms[one, :, other] = gram
        forms[other, :, one] = gram
    size = len(series) * len(every)
    return forms.reshape(1, size, size)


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
