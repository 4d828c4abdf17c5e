"""Residuals corrected for leverage, and the degrees of freedom that go with them.

Errors of equal variance leave residuals with the covariance I - K (linalg/hat.py). Multiplying
each observation's by (I - K_gg)^(-1/2), with a pseudo-inverse, undoes that: HC2 for rows, and CR2
for clusters (Bell and McCaffrey 2002). Weights are sampling weights, and so say nothing of the
errors' variance (Pustejovsky and Tipton 2018).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats
from pelcli.linalg.evenness import even_count, evenness
from pelcli.linalg.hat import WHOLLY, Hat
from pelcli.linalg.matrix import DenseMatrix, Matrix, indicators

# Leverage that is only approximated may not take a row past this.
_MOST_DIFFUSE = 0.9
# In very unequal clusters, none of the way covers too seldom, and all of it 0.98.
_TOWARDS_CORRELATED = 1 / 3
# Degrees of freedom are exact up to this many rows, and this many operations.
_EXACT_ROWS = 50_000
_EXACT_WORK = 5e8
# One observation carries an estimate with this share of its weight, or with this share unseen.
_CARRYING = 0.95
UNSEEN = 0.25


@dataclass(frozen=True, eq=False)
class Leverage:
    hat: Hat

    def adjusted(self, series: Floats) -> Floats:
        """Adjust residuals, (n) or (m, n)."""
        if self.hat.groups is not None:
            directions, values = self.hat.directions
            along = (directions @ series.T).T * (_inverse_root(values) - 1)
            series = series + (directions.T @ along.T).T
        return series * self._row_stretch

    @cached_property
    def _row_stretch(self) -> Floats:
        """Return the diagonal part of the adjustment."""
        hat = self.hat
        exact = hat.diagonal if hat.groups is None else np.zeros(hat.n_rows)
        if hat.diffuse is None:
            return _inverse_root(exact)
        return _inverse_root(np.minimum(exact + hat.diffuse, np.maximum(exact, _MOST_DIFFUSE)))

    @cached_property
    def _membership(self) -> sparse.csr_array | None:
        return None if self.hat.groups is None else indicators(self.hat.groups)

    def _totals(self, series: Floats) -> Floats:
        return series if self._membership is None else (self._membership @ series.T).T

    def is_affordable(self, count: int) -> bool:
        """Say whether this many effective instruments can have exact degrees of freedom."""
        n_basis, n_rows = self.hat.left.dense.shape
        work = count * n_rows * (n_basis + 2) ** 2
        return self.hat.diffuse is None and n_rows <= _EXACT_ROWS and work <= _EXACT_WORK

    def degrees(self, instruments: Floats, residual: Floats | None = None) -> Floats:
        """Return each (m, n) instrument's degrees of freedom; 0 if one observation carries it.

        With u the weighted and adjusted instrument, and U (n, G) its part in each observation,
        they are tr(Γ)² / tr(Γ²) for Γ = U'(I - K)U. Approximated, Γ's off-diagonal is taken to be
        what it would be if the observations were alike.

        That takes the errors as independent. Given the `residual`, they move part of the way to
        what its correlation within clusters would leave (Imbens and Kolesár 2016).
        """
        is_exact = self.is_affordable(len(instruments))
        correlation = 0.0 if residual is None else self._correlation(residual)
        found = np.array([self._degrees(each, is_exact, correlation) for each in instruments])
        return np.where(self.hat.unseen_share(DenseMatrix(instruments)) <= UNSEEN, found, 0.0)

    def _degrees(self, instrument: Floats, is_exact: bool, correlation: float) -> float:
        weighted = instrument * self.hat.weights
        parts = self._totals(instrument * weighted)
        if parts.max() > _CARRYING * parts.sum():
            return 0.0
        stretched = self.adjusted(weighted)
        squares = self._totals(weighted**2)
        if is_exact:
            found = self._exact_degrees(stretched)
        else:
            sizes = np.maximum(self._totals(stretched**2), squares)
            found = even_count(squares.sum(), squares @ sizes)
        if correlation > 0:
            mixed = (1 - correlation) * squares + correlation * self._totals(weighted) ** 2
            ratio = even_count(mixed.sum(), mixed @ mixed) / even_count(
                squares.sum(), squares @ squares
            )
            found *= min(ratio, 1) ** _TOWARDS_CORRELATED
        return max(min(found, len(parts) - 1), 1)

    def _correlation(self, residual: Floats) -> float:
        if self.hat.groups is None:
            return 0.0
        sizes = np.bincount(self.hat.groups)
        n_pairs = max(sizes @ (sizes - 1), 1)
        products = (self._totals(residual) ** 2).sum() - residual @ residual
        return min(float(products / n_pairs / np.mean(residual**2)), 1.0)

    def _exact_degrees(self, stretched: Floats) -> float:
        """Use Γ = diag(sizes) - C, with C = (A'B + B'A)/2 for the totals A of Q u and B of R u."""
        hat = self.hat
        sizes = self._totals(stretched**2)
        factors = list(dict.fromkeys([hat.left, hat.right]))  # Without weights they are one.
        parts = [[self._totals(each.dense * stretched) for each in factors]]
        if hat.has_levels:
            by_row = [indicators(hat.levels, each.at_level * stretched) for each in factors]
            parts.append(
                [each if self._membership is None else each @ self._membership.T for each in by_row]
            )
        diagonal = sum((part[0] * part[-1]).sum(axis=0) for part in parts)
        square = sum(
            _inner(one[0], one[-1], order[0], order[-1]) / len(factors)
            for one, other in product(parts, parts)
            for order in permutations(other)
        )
        trace_of_square = sizes @ (sizes - 2 * diagonal) + square
        return even_count((sizes - diagonal).sum(), trace_of_square)

    def rough_degrees(self, columns: Matrix) -> Floats:
        """Approximate the degrees of freedom of many columns, as (Σ s)² / Σ s²/(1 - k).

        s is an observation's weighted sum of squares, and k its mean leverage.
        """
        hat = self.hat
        mean_leverage = hat.diagonal
        if hat.groups is not None:
            mean_leverage = self._totals(mean_leverage) / np.bincount(hat.groups)
        stretch = _inverse_root(np.maximum(mean_leverage, 0.0)) ** 2
        found = evenness(columns, hat.weights**2, self._membership, stretch)
        return np.clip(found, 1.0, max(len(stretch) - 1, 1))


def _inner(a: Any, b: Any, c: Any, d: Any) -> float:
    """Return the sum of the products of A'B's entries with C'D's, by the cheaper route."""
    if min(a.shape[0], c.shape[0]) > a.shape[1]:
        return float(((a.T @ b) * (c.T @ d)).sum())
    return float(((a @ c.T) * (b @ d.T)).sum())


def _inverse_root(leverage: Floats) -> Floats:
    return (leverage <= WHOLLY) / np.sqrt(np.maximum(1 - leverage, 1e-12))
