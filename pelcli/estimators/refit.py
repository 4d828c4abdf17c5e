"""The refit: one ridge-jackknife IV step from PEL, on the valid and selected instruments.

It is not in the paper, and has no proof. With the q controls partialled out, Z (n, k) the
instruments, S = Z'Z/n and α = (k + q)/n, let K = Z (S + α tr(S)/k I)⁻¹ Z', and B its diagonal
(its diagonal blocks, with clusters). Then, with c = n/(n - q),

    H = X'KX - c X'BX,    θ̃ = θ̂ + H⁻¹ (X'Ke - κ c X'Be).

Selection keeps only the moments whose mean is small, which shrinks their variance by κ. The
ridge jackknife is that of Hansen and Kozbur (2014). No matrix is larger than min(k, n) squared.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtr

from pelcli.arrays import Floats, checked_inverse
from pelcli.design.columns import EXCLUDED
from pelcli.design.matrix import DenseMatrix, Matrix
from pelcli.design.sample import Sampling
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation

_MOST_INSTRUMENTS = 12_000


def refit(estimation: Estimation) -> Estimates | None:
    model, system, design = estimation.model, estimation.system, estimation.setup.design
    if not (system and design and model.is_linear and len(model.uncertain) and system.n_endogenous):
        return None
    if estimation.variance.lags:
        raise WithheldError("its jackknife needs independent observations, which HAC rules out")
    if not estimation.standardized:
        raise WithheldError("its correction for selection needs tuning.standardize: true")
    candidates, chosen, sampling = design.where(*EXCLUDED), estimation.path.chosen, design.sampling
    kept = candidates[estimation.point.auxiliary[candidates] == 0]
    n_controls = len(system.control_basis) + (
        design.n_absorbed if design.controls or design.absorbed else 0
    )
    kernel = Kernel(
        system.partialled(design.values, kept),
        estimation.scale.moments[kept],
        (len(kept) + n_controls) / sampling.n_obs,
        sampling,
    )
    endogenous = np.arange(system.n_endogenous)
    slopes, covariance = _jackknife_step(
        kernel,
        system.columns,
        start=estimation.point.theta[endogenous],
        inflation=sampling.n_rows / (sampling.n_rows - n_controls),
        kappa=trimming_factor(np.sqrt(model.n_obs) * (chosen.nu + chosen.pi)),
    )
    unit, names = model.units.parameters.factor[endogenous], model.parameters.names
    return Estimates(names[: len(unit)], slopes * unit, np.sqrt(covariance.diagonal()) * unit)


def trimming_factor(threshold: float) -> float:
    """Return κ, the variance of a standard normal given that it is within ±threshold."""
    return float(chdtr(3, threshold**2) / chdtr(1, threshold**2))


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
        if len(units) > _MOST_INSTRUMENTS:
            raise WithheldError(f"it cannot hold more than {_MOST_INSTRUMENTS:,} instruments")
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
        raise WithheldError("its instruments are too nearly collinear")
    return factor


def _jackknife_step(
    kernel: Kernel, columns: Floats, start: Floats, inflation: float, kappa: float
) -> tuple[Floats, Floats]:
    """Return the coefficients and their covariance. `columns` are X and y; `inflation` is c.

    With a_gh = X_g'(K - B)_gh e_h at θ̃ and s_h = Σ_g a_gh, the covariance is
    H⁻¹ (Σ s_h s_h' + Σ a_gh a_hg') H⁻¹ / κ, as in Chao, Swanson, Hausman, Newey and Woutersen
    (2012).
    """
    endogenous, fitted = columns[:-1], kernel.apply(columns[:-1])

    def products(other: Floats, share: float) -> Floats:
        return (kernel.scores(fitted, other) - share * kernel.own(endogenous, other)).sum(axis=1)

    try:
        inverse = checked_inverse(np.array([products(each, inflation) for each in endogenous]))
    except np.linalg.LinAlgError:
        raise WithheldError("the selected instruments are too weak for a jackknife") from None
    estimate = start + inverse @ products(np.append(-start, 1) @ columns, kappa * inflation)

    residual = np.append(-estimate, 1) @ columns
    own = kernel.own(endogenous, residual)
    scores = kernel.scores(fitted, residual) - own
    middle = scores @ scores.T - own @ own.T + kernel.pairs(endogenous, residual)
    covariance = inverse @ middle @ inverse / kappa
    if not (covariance.diagonal() > 0).all():
        raise WithheldError("its variance came out negative")
    return estimate, covariance
