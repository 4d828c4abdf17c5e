"""Ridge regression on many columns, with each group's own part set aside.

For columns Z (n, k), S = Z'Z/n and a share α, the kernel is K = Z (S + α tr(S)/k I)⁻¹ Z'/n, and B
is its diagonal or, for groups of rows, its diagonal blocks (Hansen and Kozbur 2014). No matrix is
larger than min(k, n) squared.
"""

import numpy as np
from scipy.linalg import lapack

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import EVERY, blocks
from pelcli.linalg.matrix import DenseMatrix, Matrix, indicators

MOST_COLUMNS = 12_000


class RidgeKernel:
    """K = Z G Z', between weighted rows. `share` is α, and Z is measured in `units`.

    With no `groups`, each row is one.
    """

    def __init__(
        self, columns: Matrix, units: Floats, share: float, weights: Floats, groups: Indices | None
    ):
        root = np.sqrt(weights)
        is_wide = columns.is_dense and len(units) > len(weights)
        if (len(weights) if is_wide else len(units)) > MOST_COLUMNS:
            raise np.linalg.LinAlgError(f"it cannot hold more than {MOST_COLUMNS:,} instruments")
        if is_wide:
            # K depends on Z only through ZZ', so its triangular factor can stand in for Z.
            products = np.zeros((len(weights), len(weights)))
            for part in blocks(len(units), len(weights), at_least=1024):
                scaled = columns.tile(part, EVERY) / units[part, None]
                products += scaled.T @ scaled
            products *= np.outer(root, root)
            ridge = share * products.trace() / len(units)
            columns = DenseMatrix(_factor(products, 1e-10 * ridge).T / root)
            factor = _factor(columns.gram(columns.every, root), ridge)
        else:
            gram = columns.gram(columns.every, root)
            factor = _factor(gram, share * (gram.diagonal() / units**2).mean() * units**2)
        self._inner = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        self._inner += np.tril(self._inner, -1).T
        self._columns = columns
        self._weights = weights
        self._groups = groups
        if groups is None:
            self._diagonal = columns.quadratic(self._inner) * weights**2
        else:
            self._membership = indicators(groups)

    def apply(self, series: Floats) -> Floats:
        """Return the (m, n) fitted values, whose weighted products with v are series' K v."""
        sums = self._columns.dot(series * self._weights)
        return self._columns.combine(sums.T @ self._inner)

    def leaving_out(self, series: Floats) -> Floats:
        """Return (K - B) series: each row's fit from the other groups alone."""
        fitted = self.apply(series[None])[0]
        if self._groups is None:
            return fitted - series * self._diagonal / self._weights
        through = self._inner @ self._sums(series)
        for part in blocks(len(through), len(series), at_least=1):
            own = self._columns.block(self._columns.every[part]) * through[part][:, self._groups]
            fitted -= own.sum(axis=0)
        return fitted

    def totals(self, fitted: Floats, other: Floats) -> Floats:
        """Return each group's weighted products of fitted values with `other`, as (m, groups)."""
        products = fitted * other * self._weights
        return products if self._groups is None else (self._membership @ products.T).T

    def own(self, series: Floats, other: Floats) -> Floats:
        """Return each group's term of series' B other, as (m, groups)."""
        if self._groups is None:
            return series * other * self._diagonal
        through = self._inner @ self._sums(other)
        return np.array([np.einsum("kg,kg->g", self._sums(each), through) for each in series])

    def pairs(self, series: Floats, other: Floats) -> Floats:
        """Return the (m, m) sum over groups g and h of (u_g'K_gh v_h)(v_g'K_gh u_h)."""
        if self._groups is None:
            every = self._columns.every
            weighted = other * self._weights
            grams = (self._columns.gram(every, each * self._weights, weighted) for each in series)
            factors = [self._inner @ gram for gram in grams]
        else:
            through = self._inner @ self._sums(other)
            wide = through.shape[0] > through.shape[1]
            sums = map(self._sums, series)
            factors = [each.T @ through if wide else through @ each.T for each in sums]
        return np.array(
            [[np.einsum("ij,ji->", left, right) for right in factors] for left in factors]
        )

    def most_pairs(self, series: Floats) -> float:
        """Return a cheap upper bound on `pairs` of one series with itself, since K² ≤ K."""
        sizes = self.totals(series[None], series)
        return float(sizes.max() * self.own(series[None], series).sum())

    def _sums(self, series: Floats) -> Floats:
        sums = self._columns.summed(self._membership, series * self._weights)
        return sums.block(sums.every)


def _factor(gram: Floats, ridge: Floats | float) -> Floats:
    """Return the Cholesky factor of gram + ridge, in place: these are the largest matrices."""
    gram.flat[:: len(gram) + 1] += ridge
    factor, failed = lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("its instruments are too nearly collinear")
    return factor
