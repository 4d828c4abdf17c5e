"""Ridge regression on many instruments, with each observation's own part set aside.

For instruments Z (n, k), S = Z'Z/n and a share α, the kernel is K = Z (S + α tr(S)/k I)⁻¹ Z'/n,
and B is its diagonal, or with clusters its diagonal blocks (Hansen and Kozbur 2014). No matrix is
larger than min(k, n) squared.
"""

import numpy as np
from scipy.linalg import lapack

from pelcli.arrays import Floats, blocks
from pelcli.design.matrix import DenseMatrix, Matrix
from pelcli.design.sample import Sampling

MOST_INSTRUMENTS = 12_000


class Kernel:
    """K = Z G Z', between weighted rows. `share` is α, and Z is measured in `units`."""

    def __init__(self, instruments: Matrix, units: Floats, share: float, sampling: Sampling):
        self._sampling, root = sampling, np.sqrt(sampling.by_row)
        ridge = share * (instruments.squares(sampling.by_row) / units**2).mean()
        if isinstance(instruments, DenseMatrix) and len(units) > sampling.n_rows:
            # K depends on Z only through ZZ', so its triangular factor can stand in for Z.
            across = DenseMatrix(instruments.array.T)
            products = across.gram(across.every, 1 / units) * np.outer(root, root)
            instruments, units = (
                DenseMatrix(_factor(products, 1e-10 * ridge).T / root),
                1 + 0 * root,
            )
        if len(units) > MOST_INSTRUMENTS:
            raise np.linalg.LinAlgError(
                f"it cannot hold more than {MOST_INSTRUMENTS:,} instruments"
            )
        factor = _factor(instruments.gram(instruments.every, root), ridge * units**2)
        self._inner = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        self._inner += np.tril(self._inner, -1).T
        self._instruments = instruments
        if sampling.clusters is None:
            self._diagonal = instruments.quadratic(self._inner) * sampling.by_row**2

    def apply(self, columns: Floats) -> Floats:
        """Return the (m, n) fitted values, whose weighted products with v are columns' K v."""
        sums = self._instruments.dot(columns * self._sampling.by_row)
        return self._instruments.combine(sums.T @ self._inner)

    def leaving_out(self, column: Floats) -> Floats:
        """Return (K - B) column: each row's fit from the other observations alone."""
        sampling, fitted = self._sampling, self.apply(column[None])[0]
        if sampling.clusters is None:
            return fitted - column * self._diagonal / sampling.by_row
        through, every = self._inner @ self._sums(column), self._instruments.every
        for part in blocks(len(every), len(column), at_least=1):
            own = self._instruments.block(every[part]) * through[part][:, sampling.clusters]
            fitted -= own.sum(axis=0)
        return fitted

    def own(self, columns: Floats, other: Floats) -> Floats:
        """Return each observation's term of columns' B other, as (m, observations)."""
        if self._sampling.clusters is None:
            return columns * other * self._diagonal
        through = self._inner @ self._sums(other)
        return np.array([np.einsum("kg,kg->g", self._sums(each), through) for each in columns])

    def pairs(self, columns: Floats, other: Floats) -> Floats:
        """Return the (m, m) sum over observations g and h of (u_g'K_gh v_h)(v_g'K_gh u_h)."""
        instruments, weights = self._instruments, self._sampling.by_row
        if self._sampling.clusters is None:
            grams = (
                instruments.gram(instruments.every, each * weights, other * weights)
                for each in columns
            )
            factors = [self._inner @ gram for gram in grams]
        else:
            through = self._inner @ self._sums(other)
            wide = len(through) > self._sampling.n_obs
            factors = [
                sums.T @ through if wide else through @ sums.T for sums in map(self._sums, columns)
            ]
        return np.array(
            [[np.einsum("ij,ji->", left, right) for right in factors] for left in factors]
        )

    def _sums(self, column: Floats) -> Floats:
        sampling, instruments = self._sampling, self._instruments
        return instruments.summed(sampling.membership, column * sampling.by_row).block(
            instruments.every
        )

    def scores(self, fitted: Floats, other: Floats) -> Floats:
        return self._sampling.totals(fitted * other * self._sampling.by_row)


def _factor(gram: Floats, ridge: Floats | float) -> Floats:
    """Return the Cholesky factor of gram + ridge, in place: these are the largest matrices."""
    gram[np.diag_indices_from(gram)] += ridge
    factor, failed = lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("its instruments are too nearly collinear")
    return factor
