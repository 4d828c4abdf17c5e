"""From a fit to the `Sums` that the tolerant set reads. They are linear in a step from one θ.

The trusted ones come first, whitened under the spec's covariance, and the uncertain ones are made
orthogonal to them. Assumed moments are left out: they are too many to whiten, and unwhitened they
cost both width and coverage.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import EXCLUDED
from pelcli.design.terms import Use
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.fitted import Fitted
from pelcli.linalg.correlation import mean_squared_correlation
from pelcli.linalg.dense import checked_inverse, solve_semidefinite
from pelcli.linalg.evenness import sizes_and_evenness
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.models.protocol import MomentArray, NonFiniteMomentsError
from pelcli.tolerance.sums import Constants, Sums

# The step of a central difference, in a parameter's standard units.
_STEP = 1e-4
# In a scale, the pooled variance counts as this many observations.
_POOLED_ROWS = 50
# Up to this many complete sets, their membership is a dense array.
_FEW_SETS = 30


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

        def combination(coefficients: Floats, points: Floats) -> tuple[Floats, Floats]:
            columns = DenseMatrix(self.columns.combine(coefficients))
            forms = covariance.forms(Scores(columns, self.series, columns.dot(weighted).T))
            return _at(points, forms), covariance.rough_degrees(columns)

        scores = Scores(self.columns, self.series)
        own = replace(covariance, minds_skew=False).forms(scores)
        if covariance.is_corrected and not covariance.is_classical:
            # Raising them for a skewed regressor too would bias the strengths, as in `two_courts`.
            unit = covariance.inflation
            own = unit * covariance.raised_for_skew(own / unit, scores, self.series[:1])
        crowding = _crowding(covariance, Scores.of(self.columns, self.series[0]))
        return Sums(
            self.values,
            self._shrunk(own),
            own,
            combination,
            self.reach,
            self.n_trusted,
            crowding,
            self.constants,
        )

    def _shrunk(self, own: Floats) -> Floats:
        """Shrink each form towards the pooled one, keeping a share ν/(ν + 50) of its own.

        A scale from few rows moves with its own sum, and with skewed errors that biases every
        t-ratio one way. ν counts the rows that carry the sum, over the residual's kurtosis less
        one. Under dependence, the pooled form is the mean of those with the same role, each over
        its size.
        """
        covariance = self.covariance
        sampling = covariance.sampling
        sizes, carrying = sizes_and_evenness(self.columns, sampling.by_row**2)
        sizes = np.maximum(sizes, 1e-300)[:, None, None]
        squares = self.series[0] ** 2
        worth = carrying / max(squares.var() / squares.mean() ** 2, 1e-12)
        if sampling.clusters is None and not sampling.is_serial:
            pooled = sizes * covariance.inflation * covariance.mean_squares(self.series)
        else:
            roles = np.split(own / sizes, [self.n_trusted])
            means = [np.broadcast_to(each.mean(axis=0), each.shape) for each in roles if len(each)]
            pooled = sizes * np.concatenate(means)
            worth = np.minimum(worth, covariance.rough_degrees(self.columns) / 2)
        return pooled + (own - pooled) * (worth / (worth + _POOLED_ROWS))[:, None, None]


def free_parameters(fitted: Fitted) -> Indices:
    """Return the parameters in which the sums are linear. A regression's controls follow those."""
    if not fitted.setup.design:
        return fitted.active
    if not (count := fitted.regression.system.n_endogenous):
        raise WithheldError("the model lists no endogenous regressor")
    return fitted.active[:count]


def origin(fitted: Fitted) -> Floats:
    """Return the θ from which steps are taken: PEL's, unless nothing holds it in place."""
    return fitted.point.theta if len(fitted.model.valid) else fitted.path.pilot.point.theta


def sums_of(fitted: Fitted) -> Sums:
    if fitted.setup.design:
        return regression_sums(fitted).as_sums()
    chosen = np.r_[fitted.trusted, fitted.model.uncertain]
    rows = fitted.values.by_row
    if rows.residual is None:
        return _sums_of_terms(
            fitted, chosen, _expansion(fitted, lambda rows: rows.columns.block(chosen))
        )
    series = _expansion(fitted, lambda rows: rows.residual)
    return _instrument_sums(
        fitted, fitted.covariance, chosen, rows.columns.take(chosen), series
    ).as_sums()


def _sums_of_terms(fitted: Fitted, chosen: Indices, terms: Floats) -> Sums:
    """Take moments that have no residual, but are c @ `terms` (1 + q, K, n)."""
    count = len(fitted.trusted)
    weights = fitted.sampling.by_row
    covariance = _after_whitening(fitted.covariance, count, len(terms) - 1)
    loadings = _orthogonalizing(
        covariance, Scores.of(DenseMatrix(terms[0]), None), terms[0, :count]
    )
    for each in terms:
        each += loadings @ each[:count]

    def combination(coefficients: Floats, points: Floats) -> tuple[Floats, Floats]:
        columns = DenseMatrix(np.einsum("ba,abn->bn", points, coefficients @ terms))
        scores = Scores.of(columns, None, centre=columns.dot(weights))
        return covariance.variances(scores), covariance.rough_degrees(columns)

    forms = covariance.forms_of_terms(terms)
    reach = (
        len(weights) / fitted.model.units.moments.factor[chosen] * fitted.model.is_uncertain[chosen]
    )
    crowding = _crowding(covariance, Scores.of(DenseMatrix(terms[0]), None))
    return Sums(terms @ weights, forms, forms, combination, reach, count, crowding)


def regression_sums(fitted: Fitted) -> InstrumentSums:
    """Return sums that are linear in the coefficients of main interest, free of the others."""
    regression = fitted.regression
    design = regression.design
    system = regression.system
    slopes = origin(fitted)[free_parameters(fitted)]
    trusted = fitted.trusted[np.isin(design.uses[fitted.trusted], EXCLUDED)]
    chosen = np.r_[trusted, fitted.model.uncertain]
    # This takes the sums with X and with y to those with the residual and with X.
    to_residual = np.vstack([np.append(-slopes, 1), np.eye(len(slopes) + 1)[:-1]])
    if fitted.model.is_linear:
        columns = regression.partialled(chosen)
        series = to_residual @ system.columns
    else:
        columns, series = _free_of_controls(fitted, chosen)
    # θ is given rather than fitted, so only the controls have leverage.
    covariance = regression.covariance_after(system, system.columns[:0])
    found = _instrument_sums(fitted, covariance, chosen, columns, series)
    reach = found.reach
    if with_herd := fitted.setup.with_herd:
        spreads = dict(zip(with_herd.instrument_names, with_herd.spread, strict=False))
        own = np.array([spreads.get(name, np.inf) for name in design.names_at(chosen)])
        reach = (
            fitted.model.n_obs / (own * design.spread[chosen]) * fitted.model.is_uncertain[chosen]
        )
    if fitted.model.is_linear:
        reach = reach / design.spread[design.where(Use.OUTCOME)]
    values = found.values + to_residual @ regression.direct_sums[chosen].T
    return replace(found, values=values, reach=reach, constants=_constants(fitted, chosen))


def _free_of_controls(fitted: Fitted, chosen: Indices) -> tuple[Matrix, Floats]:
    """Return instruments that the controls' coefficients do not move, and the residual.

    In its series, those coefficients follow the others so as to keep their own moments at zero.
    """
    system = fitted.regression.system
    weights = system.weights
    basis = system.control_basis
    expansion = _expansion(fitted, lambda rows: rows.residual)
    series, slopes = np.split(expansion, [1 + system.n_endogenous])
    try:
        inverse = np.linalg.inv((basis * weights) @ slopes.T)
    except np.linalg.LinAlgError:
        raise WithheldError("the controls' own moments do not identify them") from None
    series = series - (series * weights) @ basis.T @ inverse.T @ slopes
    columns = fitted.regression.design.values.take(chosen)
    return columns.lazily_plus(-columns.dot(slopes * weights) @ inverse, basis), series


def _constants(fitted: Fitted, chosen: Indices) -> Constants | None:
    """A shift of the residual moves a member's sum by its size, and its coefficient by one."""
    design = fitted.regression.design
    if not design.complete_sets:
        return None
    position = {name: at for at, name in enumerate(design.names_at(chosen))}
    slopes = np.zeros(len(chosen))
    membership = sparse.lil_array((len(chosen), len(design.complete_sets)))
    for number, each in enumerate(design.complete_sets):
        members = [position[name] for name in each.members]
        slopes[members] = 1.0 if fitted.setup.with_herd else each.sizes
        membership[members, number] = 1.0
    is_few = membership.shape[1] <= _FEW_SETS
    return Constants(
        membership.toarray() if is_few else membership.tocsr(), slopes / design.spread[chosen]
    )


def _expansion(fitted: Fitted, part: Callable[[MomentArray], Any]) -> Floats:
    """Stack a part of the moments at PEL on minus its derivative in each active parameter."""
    model = fitted.model
    bounds = model.parameters
    theta = fitted.point.theta
    terms = [part(fitted.values.by_row)]
    for index in fitted.active:
        step = _STEP * fitted.scale.parameters[index] * (np.arange(len(theta)) == index)
        below, above = np.clip([theta - step, theta + step], bounds.lower, bounds.upper)
        try:
            fall = part(model.at(below).by_row) - part(model.at(above).by_row)
        except NonFiniteMomentsError:
            raise WithheldError("the moments are not defined all round the estimate") from None
        terms.append(fall / (above - below)[index])
    return np.array(terms)


def _instrument_sums(
    fitted: Fitted, covariance: Covariance, chosen: Indices, columns: Matrix, series: Floats
) -> InstrumentSums:
    weights = fitted.sampling.by_row
    if count := len(chosen) - len(fitted.model.uncertain):
        trusted = columns.block(np.arange(count))
        loadings = _orthogonalizing(covariance, Scores.of(columns, series[0]), trusted)
        columns = columns.lazily_plus(loadings, trusted)
    reach = np.zeros(len(chosen))
    if any(fitted.spec.inference.max_violation):
        reach[count:] = np.sqrt(len(weights) * columns.squares(weights).clip(0))[count:]
    values = columns.dot(series * weights).T
    covariance = _after_whitening(covariance, count, len(series) - 1)
    return InstrumentSums(chosen, count, columns, series, values, reach, covariance)


def _orthogonalizing(covariance: Covariance, scores: Scores, trusted: Floats) -> Floats:
    """Return the (K, k) loadings on the first k columns that whiten their sums and free the rest.

    The root is the symmetric one, which favours no column. Two ways of clustering are added.

    Noise in a loading lends its sum some of the trusted ones' strength, and the covariance that it
    was fitted to cannot show the dependence that comes with that. Over many sums it adds up. So the
    columns' own regression is taken instead, which reads no residual, unless it is seen to fail.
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

    gram = columns.dot(root @ trusted * covariance.sampling.by_row**2)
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


def _after_whitening(covariance: Covariance, n_trusted: int, n_parameters: int) -> Covariance:
    """Each surplus trusted sum fits some of the others' noise, and adds some of its own."""
    surplus = max(n_trusted - n_parameters, 0) * covariance.is_corrected
    count = min(covariance.sampling.n_obs, covariance.most_degrees)
    return covariance.widened((count + surplus) / max(count - surplus, 1))


def _crowding(covariance: Covariance, scores: Scores) -> float:
    return max(1.0, *(mean_squared_correlation(*each) for each in _totals(covariance, scores)))


def _totals(covariance: Covariance, scores: Scores) -> Iterator[tuple[Matrix, Floats]]:
    """Yield columns and a series whose product is each group's total, for each way of grouping."""
    for grouping in covariance.groupings[:2]:
        series = covariance.weighted(scores.series[0], grouping)
        if grouping.sums is None:
            yield scores.columns, series
        else:
            yield scores.columns.summed(grouping.sums, series), np.ones(grouping.sums.shape[0])


def _at(points: Floats, forms: Floats) -> Floats:
    return np.einsum("ba,bac,bc->b", points, forms, points).clip(0)
