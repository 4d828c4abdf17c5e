"""Any model's moments as sums that are linear in q parameters, near one θ.

With δ the step from that θ, and the *point* c = (1, -δ), the K sums are c @ sums. The first k are
the trusted ones, whitened. The uncertain ones follow, made orthogonal to those. Assumed moments are
left out: they are too many to whiten, and unwhitened they cost both width and coverage.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices
from pelcli.inference.covariance import Covariance
from pelcli.inference.scores import Scores, mean_squared_correlation, squared_skewness
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.matrix import DenseMatrix, Matrix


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
        return (self.membership @ (self._transposed @ flat)).T.reshape(values.shape)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.membership.T.tocsr()

    @cached_property
    def sets(self) -> list[Indices]:
        return np.split(self._transposed.indices, self._transposed.indptr[1:-1])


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

    @cached_property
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
        return max(
            mean_squared_correlation(
                scores.columns, self.covariance.weighted(scores.series[0], grouping), grouping.sums
            )
            for grouping in self.covariance.groupings[:2]
        )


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
        return self.covariance.forms(Scores(self.columns, self.series, known_skew=self._skew))

    @cached_property
    def _skew(self) -> float:
        return squared_skewness(self.series)

    @cached_property
    def scale_forms(self) -> Floats:
        return self.covariance.steadied(self.forms, Scores(self.columns, self.series))

    def combined(self, coefficients: Floats) -> Combined:
        columns = DenseMatrix(self.columns.combine(coefficients))
        centres = columns.dot(self.series * self.covariance.sampling.by_row).T
        scores = Scores(columns, self.series, centres, known_skew=self._skew)
        return Combined(self.covariance.forms(scores), columns)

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


def orthogonalizing(cross: Floats) -> Floats:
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
