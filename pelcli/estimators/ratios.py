"""Every instrument's t-ratio and strength, as functions of one coefficient β.

With the controls partialled out, the k trusted instruments made orthonormal and the r uncertain
ones orthogonal to them, let e = y - xβ. With sums over observations,

    m_j = Σ z_j e,   σ_j² = Σ (z_j e)²,   t_j = m_j / σ_j,
    ρ_j = Σ (z_j x)(z_j e) / σ_j²,   d_j = (Σ z_j x - ρ_j m_j) / σ_j.

The strength d_j is uncorrelated with t_j at the true β (Kleibergen 2005), so weights made of it
bring no bias however many the instruments are.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats
from pelcli.design.columns import Design
from pelcli.design.terms import Use
from pelcli.inference.covariance import Grouping
from pelcli.inference.regression import LinearMoments, regression_covariance
from pelcli.inference.scores import Scores
from pelcli.linalg.dense import blocks
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.matrix import DenseMatrix, Matrix

# No covariance matrix has more rows than this. Beyond it, sums are taken over the observations.
_BLOCK = 256
_PROBES = 64


class Ratios:
    """Arrays have the trusted instruments first. β is in working units."""

    def __init__(self, moments: LinearMoments):
        design = moments.design
        system = moments.system
        chosen = np.r_[
            design.where(Use.VALID), moments.assumed_instruments, moments.model.uncertain
        ]
        self.n_uncertain = len(moments.model.uncertain)
        self.n_trusted = len(chosen) - self.n_uncertain
        self._columns = _orthogonal(design, system, chosen)
        self._x, self._y = system.columns
        self._series = system.columns[::-1]
        # β is given rather than fitted, so only the controls have leverage.
        self._covariance = moments.covariance
        if self._covariance.is_corrected:
            self._covariance = regression_covariance(design, system, system.columns[:0])
        self.on_x, self.on_y = moments.sums(self._columns, chosen).T
        self._forms = self._forms_of(self._columns)
        self.scale = float(np.sqrt((self._y**2 @ system.weights) / (self._x**2 @ system.weights)))
        self._reach = moments.reach(self._columns, chosen)
        self._reach[: self.n_trusted] = 0.0

    def _forms_of(self, columns: Matrix) -> Floats:
        forms = self._covariance.forms(Scores(columns, self._series))
        return forms[:, [0, 0, 1], [0, 1, 1]].T

    def at(self, betas: Floats) -> tuple[Floats, Floats, Floats]:
        """Return t, d and σ, each with a row for each β."""
        yy, xy, xx = self._forms
        slope = betas[:, None] * xx - xy
        spread = np.sqrt(np.maximum(yy + betas[:, None] * (slope - xy), 1e-14 * yy))
        ratios = (self.on_y - betas[:, None] * self.on_x) / spread
        return ratios, (self.on_x + slope / spread * ratios) / spread, spread

    def allowance(self, spread: Floats, violation: float) -> Floats:
        """Return how far a violation of this size can move each t."""
        return violation * self._reach / spread

    def strength_noise(self, spread: Floats) -> Floats:
        """Return the sampling variance of each d, given σ."""
        yy, xy, xx = self._forms
        return np.maximum(xx * yy - xy**2, 0.0) / np.square(spread**2)

    @cached_property
    def _covariances(self) -> Floats:
        whole = self._covariance.matrix(Scores(self._columns, self._series))
        (yy, xy), (yx, xx) = (np.hsplit(half, 2) for half in np.vsplit(whole, 2))
        return np.array([yy, xy + yx, xx])

    def covariances(self, betas: Floats) -> Floats:
        """Return the covariance matrix of m at each β. This is for a few instruments only."""
        return np.tensordot(np.vander(-betas, 3, increasing=True), self._covariances, 1)

    def sandwich(self, coefficients: Floats, betas: Floats) -> Floats:
        """Return the variance of each row of coefficients times m, at that row's β."""
        if len(self._columns) <= min(_BLOCK, len(self._y)):
            yy, cross, xx = ((coefficients @ self._covariances) * coefficients).sum(axis=2)
        else:
            parts = blocks(len(betas), len(self._y) // 16, at_least=4)
            combined = (DenseMatrix(self._columns.combine(coefficients[part])) for part in parts)
            forms = [self._forms_of(each) for each in combined]
            yy, cross, xx = np.hstack(forms) * [[1], [2], [1]]
        return np.maximum(yy - betas * cross + betas**2 * xx, 0.0)

    def crowding(self, beta: float) -> float:
        """Return tr(R²)/(k + r) less its sampling bias, for the t-ratios' correlation R."""
        covariance, residual = self._covariance, self._y - beta * self._x
        pairs = max(
            _pair_sum(self._columns, each, covariance.weighted(residual, each))
            for each in covariance.groupings[:2]
        )
        return pairs / len(self._columns)


def _orthogonal(design: Design, system: LinearSystem, chosen: Floats) -> Matrix:
    """Make the valid instruments orthonormal, favouring none, and the rest free of them."""
    basis = np.vstack([system.control_basis, system.instruments.block(system.instruments.every)])
    slopes, n_valid = design.values.dot(basis * system.weights, chosen), len(system.instruments)
    if n_valid:
        own = slopes[:n_valid, -n_valid:]
        left, _, right = np.linalg.svd(own / np.linalg.norm(own, axis=1, keepdims=True))
        own -= left @ right * np.sqrt(len(system.weights))
    return design.values.plus(-slopes, basis, chosen)


def _pair_sum(columns: Matrix, grouping: Grouping, weighted: Floats) -> float:
    """Sum (s_g's_h)² over pairs of different observations, for standardized scores s."""
    if grouping.sums is not None:
        columns, weighted = columns.summed(grouping.sums, weighted), np.ones(grouping.sums.shape[0])
    precision, every = 1 / np.maximum(columns.squares(weighted**2), 1e-300), columns.every
    if len(weighted) <= len(columns):
        products = np.zeros((len(weighted),) * 2)
        for part in blocks(len(every), len(weighted), at_least=_BLOCK):
            scores = columns.block(every[part]) * weighted * np.sqrt(precision[part, None])
            products += scores.T @ scores
        return float(np.vdot(products, products) - products.diagonal() @ products.diagonal())
    own = columns.quadratic(sparse.diags_array(precision, format="csr")) * weighted**2
    if len(columns) <= _BLOCK:
        return float(precision @ columns.gram(every, weighted) ** 2 @ precision - own @ own)
    # Random signs estimate the sum (Hutchinson 1990). They go by the rows' size, not their order.
    rng, order, total = np.random.default_rng(0), np.argsort(own, kind="stable"), 0.0
    signs = np.empty((4, len(own)))
    for _ in range(_PROBES // len(signs)):
        signs[:, order] = rng.choice([-1.0, 1.0], signs.shape)
        through = columns.combine(columns.dot(signs * weighted).T * precision) * weighted
        total += ((through - signs * own) ** 2).sum()
    return total / _PROBES
