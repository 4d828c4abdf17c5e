"""The refit: one ridge-jackknife IV step from PEL, on the valid and selected instruments.

It is not in the paper, and has no proof. With the q controls partialled out and k instruments,
take the kernel K and its own terms B of design/jackknife.py at α = (k + q)/n. Then

    H = X'KX - X'BX,    θ̃ = θ̂ + H⁻¹ (X'Ke - κ X'Be),

where X (n, m) and e are adjusted for leverage in the terms with B. Selection keeps only the
moments whose mean is small, which shrinks their variance by κ.
"""

from itertools import compress

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtr

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import EXCLUDED, Design
from pelcli.design.terms import Use
from pelcli.design.variance import Variance
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.estimators.panel import panel_refit
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.ridge import RidgeKernel

# The kept instruments' least strength, and how much wider than 2SLS's the interval may be.
_LEAST_STRENGTH = 3.0
_MOST_WIDTH = 2.0


def refit(estimation: Estimation) -> Estimates | None:
    model, sampling = estimation.model, estimation.setup.sampling
    chosen = estimation.path.chosen
    threshold = np.sqrt(model.n_obs) * (chosen.nu + chosen.pi)
    if estimation.setup.panel:
        return panel_refit(
            estimation, trimming_factor(threshold) if threshold and estimation.standardized else 1.0
        )
    if not (
        estimation.system
        and model.is_linear
        and len(model.uncertain)
        and estimation.system.n_endogenous
    ):
        return None
    if sampling.dependence:
        raise WithheldError(f"its jackknife does not allow for {sampling.dependence}")
    if not estimation.standardized:
        raise WithheldError("its correction for selection needs tuning.standardize: true")
    design, system, variance, kept, units = _selected(estimation)
    checked = estimation.spec.tuning.rule > 1
    if checked and sampling.clusters is not None and len(kept) > sampling.n_obs:
        raise WithheldError(
            f"its {len(kept):,} instruments outnumber the {sampling.n_obs:,} clusters, and "
            f"selecting among them then biases it towards least squares"
        )
    # Release 1.0 did not count the effects that it partialled out beside controls that are moments.
    n_controls = len(system.control_basis) + design.n_absorbed * bool(
        design.controls or design.absorbed
    )
    try:
        share = (len(kept) + n_controls) / sampling.n_obs
        kernel = RidgeKernel(
            system.partialled(design.values, kept), units, share, sampling.by_row, sampling.clusters
        )
    except np.linalg.LinAlgError as error:
        raise WithheldError(str(error)) from None
    leverage, endogenous = variance.groupings[0].leverage, np.arange(system.n_endogenous)
    step = _Step(
        kernel,
        system.columns,
        adjusted=leverage.adjusted(system.columns) if leverage else system.columns,
        inflation=1.0 if leverage else sampling.n_rows / (sampling.n_rows - n_controls),
        kappa=trimming_factor(threshold),
    )
    if checked and (strength := step.strength()) < _LEAST_STRENGTH:
        raise WithheldError(
            f"the kept instruments are too weak for their number (F̃ = {strength:.1f}, below "
            f"{_LEAST_STRENGTH:g})"
        )
    unit = design.spread[design.where(Use.OUTCOME)] / design.spread[design.where(Use.ENDOGENOUS)]
    slopes, covariance = step.take(
        model.units.user_theta(estimation.point.theta)[endogenous] / unit
    )
    if checked and len(system.instruments):
        residual = np.append(-slopes, 1) @ system.columns
        alone = variance.covariance(system.effective_instruments()[endogenous], residual)
        if (covariance.diagonal() > _MOST_WIDTH**2 * alone.diagonal()).any():
            raise WithheldError(
                "the kept instruments add noise: it would be over twice as wide as 2SLS"
            )
    names, std_errors = model.parameters.names[: len(unit)], np.sqrt(covariance.diagonal())
    return Estimates(names, slopes * unit, std_errors * unit, variance.degrees(step.fitted))


def _selected(estimation: Estimation) -> tuple[Design, LinearSystem, Variance, Indices, Floats]:
    """Return the regression, its variance, and the kept instruments' columns and units.

    An instrument that is rejected for a direct effect becomes a control.
    """
    design, model, with_herd = estimation.setup.design, estimation.model, estimation.setup.with_herd
    assert design and estimation.system
    selected = estimation.point.auxiliary == 0
    if with_herd is None:
        candidates = np.setdiff1d(design.where(*EXCLUDED), design.stand_ins)
        kept = candidates[selected[candidates]]
        return design, estimation.system, estimation.variance, kept, estimation.scale.moments[kept]
    herd, passed = with_herd.where(Use.UNCERTAIN), set(compress(model.moment_names, selected))
    rejected = herd[[name not in passed for name in with_herd.names_at(herd)]]
    kept = np.setdiff1d(with_herd.where(*EXCLUDED), np.append(rejected, with_herd.stand_ins))
    system = with_herd.system(estimation.kept, rejected)
    corrected = estimation.variance.is_corrected
    variance = with_herd.corrected_variance(system) if corrected else estimation.variance
    return with_herd, system, variance, kept, np.ones(len(kept))


def trimming_factor(threshold: float) -> float:
    """Return κ, the variance of a standard normal given that it is within ±threshold."""
    return float(chdtr(3, threshold**2) / chdtr(1, threshold**2))


class _Step:
    """`columns` are X and y. Without their leverage, the own terms are times `inflation`."""

    def __init__(
        self, kernel: RidgeKernel, columns: Floats, adjusted: Floats, inflation: float, kappa: float
    ):
        self._kernel, self._columns, self._adjusted = kernel, columns, adjusted
        self._inflation, self._kappa = inflation, kappa
        self.fitted = kernel.apply(columns[:-1])
        self._signal = np.array([self._product(mix, 1.0) for mix in np.eye(len(columns))[:-1]])

    def _product(self, mix: Floats, kappa: float) -> Floats:
        """Return X'Kv - κ X'Bv, for v = mix @ columns."""
        whole = self._kernel.totals(self.fitted, mix @ self._columns)
        own = self._kernel.own(self._adjusted[:-1], mix @ self._adjusted)
        return (whole - kappa * self._inflation * own).sum(axis=1)

    def strength(self) -> float:
        """Return H in standard deviations of what irrelevant instruments would give it.

        This is Mikusheva and Sun's (2022) F̃. With several regressors, it is taken in the
        direction where H is smallest against the own terms.
        """
        endogenous = self._adjusted[:-1]
        own = np.array([self._kernel.own(endogenous, each).sum(axis=1) for each in endogenous])
        values, vectors = eigh(self._signal, own)
        weakest = vectors[:, 0] @ endogenous
        diagonal = self._kernel.own(weakest[None], weakest)[0]
        noise = 2 * (self._kernel.pairs(weakest[None], weakest)[0, 0] - diagonal @ diagonal)
        return float(values[0] / np.sqrt(max(noise, 1e-300)))

    def take(self, start: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients and their covariance.

        With a_gh = X_g'(K - B)_gh e_h at θ̃ and s_h = Σ_g a_gh, the covariance is H⁻¹ (Σ s_h s_h' +
        Σ a_gh a_hg') H⁻¹ / κ, as in Chao, Swanson, Hausman, Newey and Woutersen (2012).
        """
        try:
            inverse = checked_inverse(self._signal)
        except np.linalg.LinAlgError:
            raise WithheldError("the selected instruments are too weak for a jackknife") from None
        estimate = start + inverse @ self._product(np.append(-start, 1), self._kappa)

        kernel, endogenous, residual = (
            self._kernel,
            self._adjusted[:-1],
            np.append(-estimate, 1) @ self._adjusted,
        )
        own = kernel.own(endogenous, residual)
        scores = kernel.totals(self.fitted, residual) - own
        middle = scores @ scores.T - own @ own.T + kernel.pairs(endogenous, residual)
        covariance = inverse @ middle @ inverse / self._kappa
        if not (covariance.diagonal() > 0).all():
            raise WithheldError("its variance came out negative")
        return estimate, covariance
