"""The refit: one ridge-jackknife IV step from PEL, on the valid and selected instruments.

It is not in the paper, and has no proof. With the controls partialled out, Z the k instruments,
S = Z'Z/n and α = (k + q)/n, let K = Z (S + α tr(S)/k I)⁻¹ Z', and B its diagonal (its diagonal
blocks, with clusters). Then, with c = n/(n - q),

    H = X'KX - c X'BX,    θ̃ = θ̂ + H⁻¹ (X'Ke - κ c X'Be).

Selection keeps only the moments whose mean is small, which shrinks their variance by κ.
Writing K = W'W turns every term into sums over observations of k-vectors.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack
from scipy.special import chdtr

from pelcli.arrays import Floats, blocks, checked_inverse
from pelcli.design.sample import Sampling
from pelcli.design.terms import Use
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.estimators.linear_system import LinearSystem


def refit(estimation: Estimation) -> Estimates | None:
    model, system, design = estimation.model, estimation.system, estimation.setup.design
    if not (
        system and design and model.is_linear and len(model.uncertain) and len(system.endogenous)
    ):
        return None
    if estimation.variance.lags:
        raise WithheldError("its jackknife needs independent observations, which HAC rules out")
    if not estimation.standardized:
        raise WithheldError("its correction for selection needs tuning.standardize: true")
    candidates, chosen = design.where(Use.VALID, Use.ASSUMED, Use.UNCERTAIN), estimation.path.chosen
    kept = candidates[estimation.point.auxiliary[candidates] == 0]
    instruments = design.values[kept]
    instruments /= estimation.scale.moments[kept, None]
    kappa = trimming_factor(np.sqrt(model.n_obs) * (chosen.nu + chosen.pi))
    endogenous, theta = np.arange(len(system.endogenous)), estimation.point.theta.copy()
    root = kernel_root(system, system.sampling.root_weighted(instruments))
    theta[endogenous], covariance = _jackknife_step(system, root, theta[endogenous], kappa)
    return Estimates.from_working(model, theta, endogenous, covariance)


def trimming_factor(threshold: float) -> float:
    """Return κ, the variance of a standard normal given that it is within ±threshold."""
    return float(chdtr(3, threshold**2) / chdtr(1, threshold**2))


def _jackknife_step(
    system: LinearSystem, root: Floats, start: Floats, kappa: float
) -> tuple[Floats, Floats]:
    """Return the endogenous coefficients and their covariance. `root` is from `kernel_root`."""
    sampling, n_rows, n_controls = system.sampling, len(system.outcome), len(system.controls)
    partialled = system.partial_out(np.vstack([system.endogenous, system.outcome]))
    endogenous, outcome = partialled[:-1], partialled[-1]
    inflation = n_rows / (n_rows - n_controls)

    columns = np.vstack([endogenous, outcome - start @ endogenous])
    whole = columns @ root.T
    own = sum(np.einsum("akg,bkg->ab", sums, sums) for sums in _sums(root, columns, sampling))
    products = whole @ whole.T
    own = inflation * np.asarray(own)
    try:
        inverse = checked_inverse(products[:-1, :-1] - own[:-1, :-1])
    except np.linalg.LinAlgError:
        raise WithheldError("the selected instruments are too weak for a jackknife") from None
    estimate = start + inverse @ (products[:-1, -1] - kappa * own[:-1, -1])

    columns[-1] = outcome - estimate @ endogenous
    covariance = inverse @ _score_variance(root, columns, whole[:-1], sampling) @ inverse / kappa
    if not (covariance.diagonal() > 0).all():
        raise WithheldError("its variance came out negative")
    return estimate, covariance


def kernel_root(system: LinearSystem, instruments: Floats) -> Floats:
    """Return W, with K = W'W and at most min(k, n) rows. It reuses their memory."""
    n_controls, n_obs = len(system.controls), system.sampling.n_obs
    instruments = system.partial_out(instruments)
    count, n_rows = instruments.shape
    ridge = (count + n_controls) / n_obs * np.einsum("ij,ij->", instruments, instruments) / count
    if count > n_rows:
        # K depends on Z only through ZZ', so its triangular factor can stand in for Z.
        instruments[:n_rows] = _factor_with_ridge(instruments.T @ instruments, 1e-10 * ridge).T
        instruments = instruments[:n_rows]
    factor = _factor_with_ridge(instruments @ instruments.T, ridge)
    inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    for rows in blocks(n_rows, len(instruments)):
        instruments[:, rows] = inverse @ instruments[:, rows]
    return instruments


def _factor_with_ridge(gram: Floats, ridge: float) -> Floats:
    """Return the Cholesky factor of gram + ridge I, in place: these are the largest matrices."""
    gram[np.diag_indices_from(gram)] += ridge
    factor, failed = lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
    if failed:
        raise WithheldError("its instruments are too nearly collinear")
    return factor


def _sums(root: Floats, columns: Floats, sampling: Sampling) -> Iterator[Floats]:
    """Yield W_g u_g for each column u and observation g, as (columns, k, some observations)."""
    if sampling.clusters is not None:
        yield np.array([sampling.totals(root * column) for column in columns])
        return
    for rows in blocks(sampling.n_rows, len(root) * len(columns)):
        yield root[:, rows] * columns[:, None, rows]


def _score_variance(root: Floats, columns: Floats, whole: Floats, sampling: Sampling) -> Floats:
    """Return the variance of X'(K - B)e: its own term, and the term of pairs of observations."""
    variance = np.zeros((len(whole), len(whole)))
    crossed = np.zeros((len(whole), len(root), len(root)))
    for sums in _sums(root, columns, sampling):
        regressors, residuals = sums[:-1], sums[-1]
        own = np.einsum("akg,kg->ag", regressors, residuals)
        scores = whole @ residuals - own
        variance += scores @ scores.T - own @ own.T
        for total, regressor in zip(crossed, regressors, strict=True):
            blas.dgemm(
                1.0, residuals.T, regressor.T, beta=1.0, c=total.T, trans_a=True, overwrite_c=True
            )
    return variance + np.einsum("aij,bji->ab", crossed, crossed)
