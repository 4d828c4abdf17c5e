"""All that the tolerant set reads, and the t-ratios that it makes of that.

There are K sums and q parameters, the first of which is the target. A leading axis of length B runs
over the values of θ that are tried together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import WithheldError

# A parameter needs this share of its form to itself, or else only rounding error is left of it.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Constants:
    """The members of a complete set share a free constant, which moves their sums by `slopes` (K).

    `membership` (K, sets) may be sparse. Each constant is one more parameter, but they do not
    overlap, and so are fitted set by set.
    """

    membership: Any
    slopes: Floats

    def totals(self, values: Floats) -> Floats:
        """Give each member its set's total of the (..., K) values, and any other sum zero."""
        by_set = values.reshape(-1, len(self.slopes)) @ self.membership
        return (by_set @ self.membership.T).reshape(values.shape)

    def fitted(self, values: Floats, scales: Floats, weights: Floats) -> Floats:
        """Return the weighted fit of (B, a, K) values on the constants' strengths."""
        strengths = (self.slopes / scales)[:, None]
        weighted = strengths * weights[:, None]
        information = np.maximum(self.totals(weighted * strengths), 1e-300)
        return strengths * self.totals(weighted * values) / information


@dataclass(frozen=True)
class Sums:
    """At the point c = (1, -θ), sum j is c @ `values`[:, j], and its variance is c' `forms`[j] c.

    The first `n_trusted` are trusted. The forms may be shrunk towards one another, and `own_forms`
    are not. `combination` takes (B, K) coefficients and one point, and returns each combined sum's
    variance and degrees of freedom. `crowding` is tr(R²)/K, for the sums' correlations R. A valid
    sum's mean may lie anywhere within its `allowance` (K) of zero.
    """

    values: Floats
    forms: Floats
    own_forms: Floats
    combination: Callable[[Floats, Floats], tuple[Floats, Floats]]
    allowance: Floats
    n_trusted: int = 0
    crowding: float = 1.0
    constants: Constants | None = None

    @property
    def n_uncertain(self) -> int:
        return len(self.forms) - self.n_trusted

    @property
    def is_uncertain(self) -> Mask:
        return np.arange(len(self.forms)) >= self.n_trusted

    @property
    def has_others(self) -> bool:
        """Say whether there is any parameter beside the target."""
        return len(self.values) > 2 or self.constants is not None

    def targeting(self, parameter: int, start: Floats) -> tuple["Sums", Floats]:
        """Return the sums and the start in new parameters, of which the first is this one.

        The others are made orthogonal to it and to one another. Otherwise a slope that moves would
        leave its intercept behind, too far for any fit to find.
        """
        if len(start) == 1:
            return self, start
        basis = self.basis(parameter)
        terms = block_diag(1.0, basis)
        moved = replace(
            self,
            values=terms.T @ self.values,
            forms=terms.T @ self.forms @ terms,
            own_forms=terms.T @ self.own_forms @ terms,
            combination=lambda mixes, point: self.combination(mixes, terms @ point),
        )
        return moved, np.linalg.solve(basis, start)

    def basis(self, parameter: int) -> Floats:
        """Return (q, q) steps in θ that are orthogonal under Σ (F + vv')/σ², its parts in θ."""
        if len(self.values) == 2:
            return np.ones((1, 1))
        order = np.r_[np.delete(np.arange(len(self.values) - 1), parameter), parameter]
        scales = np.sqrt(self.forms[:, 0, 0].clip(1e-300))[:, None]
        spread = (self.forms[:, 1:, 1:] / scales[:, None] ** 2).sum(axis=0)[np.ix_(order, order)]
        try:
            root = np.linalg.cholesky(spread - _ROUNDING * np.diag(spread.diagonal()))
        except np.linalg.LinAlgError:
            raise WithheldError("its parameters are nearly collinear; centre the columns") from None
        (triangle,) = qr(np.vstack([root.T, self.values[1 + order].T / scales]), mode="r")
        triangle = triangle[: len(order)]
        steps = np.linalg.inv(triangle)
        steps[:, -1] *= triangle[-1, -1]
        return np.roll(steps[order.argsort()], 1, axis=1)

    def free_of_constants(self, values: Floats, scales: Floats, weights: Floats) -> Floats:
        return values - self.constants.fitted(values, scales, weights) if self.constants else values


class Ratios(NamedTuple):
    """At B `points`: the `scales` σ (B, K), the t-ratios `t`, and their `strengths` d (B, q, K).

    `sizes` are what may be held against each sum: |t| beyond its allowance, on the larger of its
    shrunk and own scales.
    """

    points: Floats
    scales: Floats
    t: Floats
    strengths: Floats
    sizes: Floats

    def take(self, rows: Indices) -> "Ratios":
        return Ratios(*(each[rows] for each in self))


def ratios(sums: Sums, thetas: Floats, offsets: Floats | float = 0.0) -> Ratios:
    """Return t = c'v/σ, and its strength -∂t/∂θ less the part that t predicts (Kleibergen 2005):

        d = v_θ/σ - t (F c)_θ / c'Fc.

    F is the sum's own form: a pooled one would leave some of its noise in d. `offsets` (B, K) are
    what the constants take from the sums.
    """
    points = np.concatenate([np.ones((len(thetas), 1)), -thetas], axis=1)
    variances = np.maximum(
        quadratic(sums.forms, points), (1e-14 * sums.forms[:, 0, 0]).clip(1e-300)
    )
    products = own_products(sums, points)
    own = np.maximum((points[:, None] @ products)[:, 0], 1e-12 * variances)
    scales = np.sqrt(variances)
    values = points @ sums.values - offsets
    t = values / scales
    strengths = sums.values[1:] / scales[:, None] - products[:, 1:] * (t / own)[:, None]
    sizes = np.maximum(np.abs(values) - sums.allowance, 0) / np.sqrt(np.maximum(own, variances))
    return Ratios(points, scales, t, strengths, sizes)


def quadratic(forms: Floats, points: Floats) -> Floats:
    """Return c'F_j c, as (B, K)."""
    pairs = points[:, :, None] * points[:, None]
    return pairs.reshape(len(points), forms[0].size) @ forms.reshape(len(forms), -1).T


def own_products(sums: Sums, points: Floats) -> Floats:
    """Return F_j c for the own forms, as (B, 1 + q, K)."""
    flat = sums.own_forms.transpose(1, 2, 0).reshape(len(sums.values), -1)
    return (points @ flat).reshape(len(points), *sums.values.shape)


def inverses(information: Floats) -> Floats:
    """Invert a stack of matrices, which far from any fit can be singular."""
    if information.shape[-1] <= 1:
        return 1 / np.maximum(information, 1e-100)
    ridge = np.maximum(1e-10 * information, 1e-100) * np.eye(information.shape[-1])
    return np.linalg.inv(information + ridge)
