"""What the engine needs from a moment model.

There are n observations, r moments and p parameters. A model hands out products with its
n x r matrix of moments rather than the matrix, so that it never has to exist whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.models.units import Units


class Role(IntEnum):
    """How far the user trusts a moment."""

    VALID = 0
    UNCERTAIN = 1
    ASSUMED = 2


class NonFiniteMomentsError(ArithmeticError):
    """The moments are undefined at this θ. A line search answers with a shorter step."""


@dataclass(frozen=True)
class Parameters:
    """The parameters θ: names, starting points (one a row), bounds, and which are penalized.

    `controls` marks those that their own valid moments pin down, whatever the others are.
    """

    names: Sequence[str]
    starts: Floats
    lower: Floats
    upper: Floats
    penalized: Mask
    controls: Mask | None = None

    @property
    def unpenalized_names(self) -> list[str]:
        return [name for name, shrunk in zip(self.names, self.penalized, strict=True) if not shrunk]

    @cached_property
    def is_constrained(self) -> bool:
        """Say whether any has a bound or a penalty."""
        return bool(self.penalized.any() or np.isfinite([self.lower, self.upper]).any())

    def estimated_at(self, theta: Floats) -> Mask:
        """Mark the parameters that the penalty has not set to zero."""
        return np.logical_or(~self.penalized, theta)

    @classmethod
    def unbounded(cls, names: Sequence[str], start: Floats, penalized: Mask) -> "Parameters":
        """Describe parameters with one starting point and no bounds."""
        infinite = np.full(len(names), np.inf)
        return cls(names, start[None, :], -infinite, infinite, penalized)


class EquationValues(NamedTuple):
    """One equation's `moments` at some θ: each is one of its `columns` times its `residual`.

    The moments that have no instruments are gathered into one such entry. It has no residual, and
    they are its columns. If there are gaps, `present` marks the rows that have a value: (n), or
    (moments, n) where there is no residual.
    """

    moments: Indices
    columns: Matrix
    residual: Floats | None
    present: Mask | None = None

    def among(self, chosen: Indices) -> tuple[Indices, Indices]:
        """Return where its moments stand among the `chosen` ones, and among its own columns."""
        places = np.flatnonzero(np.isin(chosen, self.moments))
        return places, np.searchsorted(self.moments, chosen[places])


class Side(NamedTuple):
    """Trusted `moments` that just identify some `parameters`, on which no other moment depends.

    They say nothing of the other parameters, and so must not change what is found of those.
    """

    moments: Indices = np.zeros(0, dtype=np.intp)
    parameters: Indices = np.zeros(0, dtype=np.intp)


class MomentArray:
    """The moments g_i = z_i e_i at one θ, through products with them.

    `columns` holds the z_i, and `residual` the e_i. Moments of no such form are their own
    columns, with no residual. `present` marks the rows that have a residual, if some lack one.
    Arrays hold observations along their last axis.
    """

    columns: Matrix
    residual: Floats | None = None
    present: Mask | None = None

    @staticmethod
    def of(columns: Matrix, residual: Floats | None) -> "MomentArray":
        array = MomentArray()
        array.columns = columns
        array.residual = residual
        return array

    @property
    def equations(self) -> Sequence[EquationValues]:
        """Return the same moments equation by equation, which is how inference corrects them."""
        return [EquationValues(self.columns.every, self.columns, self.residual, self.present)]

    def _times(self, series: Floats) -> Floats:
        return series if self.residual is None else series * self.residual

    def block(self, moments: Indices) -> Floats:
        """Write some moments out, as a new (moments, n) array."""
        block = self.columns.block(moments)
        return block if self.residual is None else np.multiply(block, self.residual, out=block)

    def combine(self, coefficients: Floats) -> Floats:
        """Return coefficients' g_i for every i."""
        return self._times(self.columns.combine(coefficients))

    def weighted_sum(self, weights: Floats, moments: Indices | None = None) -> Floats:
        """Return Σ w_i g_i, for the given moments or for all. Weights (k, n) give k columns."""
        return self.columns.dot(self._times(weights), moments)

    def gram(self, moments: Indices, root_weights: Floats) -> Floats:
        """Return Σ root_weights_i² g_i g_i' over the given moments."""
        return self.columns.gram(moments, self._times(root_weights))

    def squares(self, weights: Floats) -> Floats:
        """Return Σ w_i g_ij² for every moment j."""
        return self.columns.squares(self._times(self._times(weights)))

    def variances(self, weights: Floats, moments: Indices) -> Floats:
        """Return some moments' variances, under weights that add up to one."""
        squares = self.columns.take(moments).squares(self._times(self._times(weights)))
        return squares - self.weighted_sum(weights, moments) ** 2


class DenseArray(MomentArray):
    """Moments that are held as a whole (r, n) array."""

    def __init__(self, matrix: Floats):
        if not np.isfinite(np.einsum("ij,ij->", matrix, matrix)):
            raise NonFiniteMomentsError
        self.matrix = matrix
        self.columns = DenseMatrix(matrix)


class MomentValues(MomentArray, ABC):
    """The moments at one θ, with their derivatives."""

    @property
    def shift(self) -> Floats:
        """Return what is added to every observation's moments, beyond those of its rows."""
        return np.zeros(len(self.by_row.columns))

    @property
    def by_row(self) -> "MomentValues":
        """Return the moments of the data's rows, before any weights or clusters."""
        return self

    @abstractmethod
    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        """Return Σ w_i ∇g_i, of shape (moments, parameters)."""

    @abstractmethod
    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        """Return the derivatives of coefficients' g_i, of shape (parameters, n)."""

    @abstractmethod
    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        """Return Σ w_i ∇g_i' coefficients, for all parameters."""

    @abstractmethod
    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        """Return how fast each parameter typically moves these moments, in units of `spread`."""


class CorrectedVariances(Protocol):
    """As much of the sampling's covariance as the engine needs."""

    def variance_ratios(self, values: MomentValues, means: Floats, plain: Floats) -> Floats:
        """Return each moment's variance over the `plain` one."""
        ...


@dataclass(eq=False)
class MomentModel(ABC):
    """A model E g_i(θ) = 0, in working units; `units` leads back to the user's.

    `covariance`, if given, corrects the moments' scales for leverage and for dependence. `released`
    marks uncertain moments that are rejected beforehand, whose ξ is free.
    """

    name: str
    n_obs: int
    moment_names: Sequence[str]
    roles: Indices
    parameters: Parameters
    units: Units
    is_linear: bool
    covariance: CorrectedVariances | None = field(default=None, kw_only=True)
    released: Mask | None = field(default=None, kw_only=True)
    side: Side = field(default_factory=Side, kw_only=True)

    @abstractmethod
    def at(self, theta: Floats) -> MomentValues:
        """Evaluate the moments, or raise NonFiniteMomentsError."""

    @property
    def n_moments(self) -> int:
        return len(self.roles)

    @property
    def n_parameters(self) -> int:
        return len(self.parameters.names)

    @cached_property
    def valid(self) -> Indices:
        return (~self.is_doubted).nonzero()[0]

    @cached_property
    def is_doubted(self) -> Mask:
        """Mark the moments that are not valid."""
        return self.roles != Role.VALID.value

    @cached_property
    def is_uncertain(self) -> Mask:
        return self.roles == Role.UNCERTAIN.value

    @cached_property
    def uncertain(self) -> Indices:
        return self.is_uncertain.nonzero()[0]

    @cached_property
    def equal_weights(self) -> Floats:
        return np.full(self.n_obs, 1.0 / self.n_obs)

    @property
    def equal_roots(self) -> Floats:
        """Return the roots of the equal weights, which give a Gram matrix its mean."""
        return np.sqrt(self.equal_weights)
