"""Any model's moments as sums that are linear in q parameters, near one θ.

With δ the step from that θ, and the *point* c = (1, -δ), the K sums are c @ sums. The first k are
the trusted ones, whitened. The uncertain ones follow, made orthogonal to those. Assumed moments are
left out: they are too many to whiten, and unwhitened they cost both width and coverage.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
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
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.models.protocol import MomentArray, NonFiniteMomentsError

# The step of a central difference, in a parameter's standard units.
_STEP = 1e-4


@dataclass(frozen=True)
class Constants:
    """One unit of a complete set's constant adds `slopes` (K) to its members' sums.

    `membership` is (K, sets).
    """

    membership: sparse.csr_array
    slopes: Floats

    @classmethod
    def of(cls, sets: Sequence[Indices], slopes: Floats) -> "Constants | None":
        if not sets:
            return None
        members = np.concatenate(sets)
        owners = np.repeat(np.arange(len(sets)), [len(each) for each in sets])
        entries = (np.ones(len(members)), (members, owners))
        return cls(sparse.csr_array(entries, (len(slopes), len(sets))), slopes)

    def totals(self, values: Floats) -> Floats:
        """Give each member its set's total of the (..., K) values, and other moments zero."""
        flat = values.reshape(-1, len(self.slopes)).T
        return (self.membership @ (self.membership.T @ flat)).T.reshape(values.shape)

    @property
    def sets(self) -> list[Indices]:
        by_set = self.membership.tocsc()
        return np.split(by_set.indices, by_set.indptr[1:-1])


@dataclass(frozen=True)
class Linearized(ABC):
    """`moments` (K) and `parameters` (q) are positions in the model, and `theta` is where δ = 0.

    `sums` are (1 + q, K). `reach` returns the most that a unit of `max_violation` moves each.
    """

    moments: Indices
    n_trusted: int
    parameters: Indices
    theta: Floats
    sums: Floats
    reach: Callable[[], Floats]
    covariance: Covariance
    constants: Constants | None = field(default=None, kw_only=True)

    @property
    def n_uncertain(self) -> int:
        return len(self.moments) - self.n_trusted

    @property
    @abstractmethod
    def forms(self) -> Floats:
        """Return F (K, 1 + q, 1 + q). At the point c, sum j has the variance c'F_j c."""

    @property
    def scale_forms(self) -> Floats:
        """Return steadier forms of the same kind, for dividing by."""
        return self.forms

    @cached_property
    def flat_forms(self) -> Floats:
        """Return those as (1 + q, (1 + q)·K), so that one product applies a point to them all."""
        return self.scale_forms.transpose(1, 2, 0).reshape(len(self.sums), -1)

    @property
    def least_variances(self) -> Floats:
        """Return the level below which a variance from them is only rounding."""
        return 1e-14 * self.scale_forms[:, 0, 0] + 1e-300

    @abstractmethod
    def combined(self, coefficients: Floats) -> "Combined":
        """Describe the B combinations of the sums with these (B, K) coefficients."""

    @abstractmethod
    def _scores(self) -> Scores:
        """Return the K scores at δ = 0."""

    @cached_property
    def crowding(self) -> float:
        """Return tr(R²)/K for the sums' correlations R, which is 1 if they are independent."""
        scores = self._scores()
        found = []
        for grouping in self.covariance.groupings[:2]:
            columns = scores.columns
            series = self.covariance.weighted(scores.series[0], grouping)
            if grouping.sums is not None:
                columns = columns.summed(grouping.sums, series)
                series = np.ones(columns.n_rows)
            found.append(mean_squared_correlation(columns, series))
        return max(found)


@dataclass(frozen=True)
class Combined:
    """B combinations' variances about their own sums, as `forms` (B, 1 + q, 1 + q)."""

    forms: Floats
    columns: Matrix

    def variances(self, points: Floats) -> Floats:
        return np.maximum(np.einsum("ba,bac,bc->b", points, self.forms, points), 1e-300)


@dataclass(frozen=True)
class InstrumentSums(Linearized):
    """Instruments `columns` (K, n) times a residual, which is c @ `series` (1 + q, n)."""

    columns: Matrix
    series: Floats

    @cached_property
    def forms(self) -> Floats:
        return self.covariance.forms(Scores(self.columns, self.series))

    @cached_property
    def scale_forms(self) -> Floats:
        return self.covariance.steadied(self.forms, Scores(self.columns, self.series))

    def combined(self, coefficients: Floats) -> Combined:
        columns = DenseMatrix(self.columns.combine(coefficients))
        centres = columns.dot(self.series * self.covariance.sampling.by_row).T
        return Combined(self.covariance.forms(Scores(columns, self.series, centres)), columns)

    def _scores(self) -> Scores:
        return Scores.of(self.columns, self.series[0])

    def plus(self, loadings: Floats, chosen: Indices) -> "InstrumentSums":
        """Add to the moments (K, f) loadings times f chosen ones."""
        columns = self.columns.lazily_plus(loadings, self.columns.block(chosen))
        return replace(self, columns=columns, sums=self.sums + self.sums[:, chosen] @ loadings.T)

    def as_direct_effects(self) -> "InstrumentSums":
        """Replace each uncertain instrument by its residual on the others, or raise LinAlgError."""
        herd = self.columns.every[self.n_trusted :]
        weights = self.covariance.sampling.by_row
        precision = checked_inverse(self.columns.gram(herd, np.sqrt(weights)))
        mix = np.eye(len(self.columns))
        mix[self.n_trusted :, self.n_trusted :] = precision / precision.diagonal()[:, None]
        left = np.ones(len(self.columns))
        left[herd] = 1 / (precision.diagonal() * self.columns.squares(weights)[herd])
        columns = self.columns.mixed(mix)
        return replace(
            self, columns=columns, sums=self.sums @ mix.T, reach=lambda: self.reach() * left
        )


@dataclass(frozen=True)
class ArraySums(Linearized):
    """Moments of no such form, which are c @ `terms` (1 + q, K, n)."""

    terms: Floats

    @cached_property
    def forms(self) -> Floats:
        return self.covariance.forms_of_terms(self.terms)

    def combined(self, coefficients: Floats) -> Combined:
        terms = coefficients @ self.terms
        shares = self.covariance.sampling.row_shares
        terms -= (terms @ shares)[:, :, None]
        return Combined(self.covariance.forms_of_terms(terms), DenseMatrix(terms[0]))

    def _scores(self) -> Scores:
        return Scores.of(DenseMatrix(self.terms[0]), None)


def linearized(fitted: Fitted) -> Linearized:
    """Return the moments as sums that are linear in the active parameters, near PEL."""
    if fitted.setup.design:
        return regression_sums(fitted)
    model = fitted.model
    sampling = fitted.sampling
    chosen = np.r_[fitted.trusted, model.uncertain]
    rows = fitted.values.by_row
    count = len(fitted.trusted)
    if rows.residual is not None:
        series = _expansion(fitted, lambda rows: rows.residual)
        return _instrument_sums(fitted, chosen, fitted.active, rows.columns.take(chosen), series)
    terms = _expansion(fitted, lambda rows: rows.columns.block(chosen))
    totals = sampling.totals(terms[0] * sampling.by_row)
    terms += _orthogonalizing(totals @ totals[:count].T / model.n_obs) @ terms[:, :count]
    reach = sampling.n_rows / model.units.moments.factor[chosen]
    sums = terms @ sampling.by_row
    theta = fitted.point.theta
    return ArraySums(
        chosen, count, fitted.active, theta, sums, lambda: reach, fitted.covariance, terms
    )


def regression_sums(fitted: Fitted) -> InstrumentSums:
    """Return sums that are linear in the coefficients of main interest, free of the others."""
    regression = fitted.regression
    design = regression.design
    system = regression.system
    parameters = fitted.active[: system.n_endogenous]
    if not len(parameters):
        raise WithheldError("the model lists no endogenous regressor")
    trusted = fitted.trusted[np.isin(design.uses[fitted.trusted], EXCLUDED)]
    chosen = np.r_[trusted, fitted.model.uncertain]
    # This takes the sums with X and with y to those with the residual and with X.
    at_pel = np.vstack(
        [np.append(-fitted.point.theta[parameters], 1), np.eye(len(system.columns))[:-1]]
    )
    if fitted.model.is_linear:
        columns = regression.partialled(chosen)
        series = at_pel @ system.columns
    else:
        columns, series = _free_of_controls(fitted, chosen)
    found = _instrument_sums(fitted, chosen, parameters, columns, series)
    found = replace(
        found,
        sums=found.sums + at_pel @ regression.direct_sums[chosen].T,
        # θ is given rather than fitted, so only the controls have leverage.
        covariance=regression.covariance_after(system, system.columns[:0]),
        constants=_constants(fitted, chosen),
    )
    if not (with_herd := fitted.setup.with_herd):
        return found
    spreads = dict(zip(with_herd.instrument_names, with_herd.spread, strict=False))
    own = np.array([spreads.get(name, np.inf) for name in design.names_at(chosen)])
    reach = fitted.sampling.n_obs / (own * design.spread[chosen] * _residual_unit(fitted))
    return replace(found, reach=lambda: reach)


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
    position = {name: at for at, name in enumerate(design.names_at(chosen))}
    slopes = np.zeros(len(chosen))
    sets = [np.array([position[name] for name in each.members]) for each in design.complete_sets]
    for members, each in zip(sets, design.complete_sets, strict=True):
        slopes[members] = 1.0 if fitted.setup.with_herd else each.sizes
    return Constants.of(sets, slopes / design.spread[chosen])


def _residual_unit(fitted: Fitted) -> float:
    """Return the size of one working unit of the residual, in the user's units."""
    design = fitted.setup.design
    is_scaled = design and fitted.model.is_linear
    return design.spread[design.where(Use.OUTCOME)].item() if design and is_scaled else 1.0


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
    fitted: Fitted, chosen: Indices, parameters: Indices, columns: Matrix, series: Floats
) -> InstrumentSums:
    """Make the uncertain instruments orthogonal to the trusted ones, and take their sums."""
    weights = fitted.sampling.by_row
    unit = _residual_unit(fitted)
    if n_trusted := len(chosen) - len(fitted.model.uncertain):
        trusted = columns.block(np.arange(n_trusted))
        cross = columns.dot(trusted * fitted.sampling.row_shares)
        products = cross * len(weights) if fitted.sampling.weights is None else None
        columns = columns.lazily_plus(_orthogonalizing(cross), trusted, products)
    return InstrumentSums(
        moments=chosen,
        n_trusted=n_trusted,
        parameters=parameters,
        theta=fitted.point.theta,
        sums=columns.dot(series * weights).T,
        reach=cache(lambda: np.sqrt(len(weights) * columns.squares(weights).clip(0)) / unit),
        covariance=fitted.covariance,
        columns=columns,
        series=series,
    )


def _orthogonalizing(cross: Floats) -> Floats:
    """Return the (K, k) loadings on the first k columns that whiten those and free the rest.

    `cross` (K, k) holds all the columns' mean products with the first k. The root is the symmetric
    one, which favours no column.
    """
    count = cross.shape[1]
    unit = np.sqrt(cross[:count].diagonal())
    values, vectors = np.linalg.eigh(cross[:count] / np.outer(unit, unit))
    root = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T / unit
    loadings = -cross @ root.T @ root
    loadings[:count] = root - np.eye(count)
    return loadings
