"""The refit: one ridge-jackknife IV step from PEL, on the valid, assumed and kept instruments.

It is not in the paper, and has no proof. With the q controls partialled out and k instruments,
take the kernel K and its own terms B of linalg/ridge.py at α = (k + q)/n. Then

    H = X'KX - X'BX,    θ̃ = θ̂ + H⁻¹ (X'Ke - κ X'Be),

where X (n, m) and e are adjusted for leverage in the terms with B, and κ allows for screening.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtr

from pelcli.arrays import Floats, Indices
from pelcli.design.terms import Use
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates
from pelcli.inference.covariance import Scores
from pelcli.inference.fitted import Fitted
from pelcli.inference.regression import Regression
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.ridge import RidgeKernel

# The kept instruments' least strength, and how much wider than 2SLS's the interval may be.
_LEAST_STRENGTH = 3.0
_MOST_WIDTH = 2.0


def refit(fitted: Fitted) -> Estimates | None:
    model = fitted.model
    sampling = fitted.sampling
    count = fitted.regression.system.n_endogenous
    if not (count and len(model.uncertain)):
        return None
    if sampling.dependence:
        raise WithheldError(f"its jackknife does not allow for {sampling.dependence}")
    kappa = trimming_factor(fitted)
    regression, chosen, units = _kept_instruments(fitted)
    checked = fitted.spec.rule.checks_refit
    if checked and sampling.clusters is not None and len(chosen) > sampling.n_obs:
        raise WithheldError(
            f"its {len(chosen):,} instruments outnumber the {sampling.n_obs:,} clusters, and "
            "selecting among them then biases it towards least squares"
        )
    if len(chosen) < count:
        raise WithheldError("too few instruments were kept")
    step = _RidgeStep(regression, chosen, units, kappa)
    if checked and (strength := step.strength()) < _LEAST_STRENGTH:
        raise WithheldError(
            f"the kept instruments are too weak for their number (F̃ = {strength:.1f}, below "
            f"{_LEAST_STRENGTH:g})"
        )
    design = regression.design
    unit = design.spread[design.where(Use.OUTCOME)] / design.spread[design.where(Use.ENDOGENOUS)]
    slopes, std_errors = step.take(model.units.user_theta(fitted.point.theta)[:count] / unit)
    if checked and (std_errors > _MOST_WIDTH * _two_stage_errors(regression, slopes)).any():
        raise WithheldError(
            "the kept instruments add noise: it would be over twice as wide as 2SLS"
        )
    degrees = regression.covariance.degrees(Scores.of_estimates(step.fitted, None))
    return Estimates(model.parameters.names[:count], slopes * unit, std_errors * unit, degrees)


def _kept_instruments(fitted: Fitted) -> tuple[Regression, Indices, Floats]:
    """Return the regression, its instruments and their scales.

    With direct effects, each instrument that was rejected becomes a control.
    """
    regression = fitted.regression
    if not (design := fitted.setup.with_herd):
        chosen = regression.excluded[fitted.kept[regression.excluded]]
        return regression, chosen, fitted.scale.moments[chosen]
    herd = design.where(Use.UNCERTAIN)
    passed = set(compress(fitted.model.moment_names, fitted.kept))
    rejected = herd[[name not in passed for name in design.names_at(herd)]]
    regression = replace(regression, design=design, system=design.system(fitted.active, rejected))
    regression = replace(regression, covariance=regression.covariance_after(regression.system))
    chosen = np.setdiff1d(regression.excluded, rejected)
    return regression, chosen, np.ones(len(chosen))


def _two_stage_errors(regression: Regression, slopes: Floats) -> Floats:
    """Return the standard errors from the trusted instruments alone, with the refit's residual."""
    system = regression.system
    if not len(system.instruments):
        return np.full(len(slopes), np.inf)
    residual = np.append(-slopes, 1) @ system.columns
    return regression.covariance.std_errors(
        Scores.of_estimates(system.endogenous_instruments(), residual)
    )


class _RidgeStep:
    """The columns are X and then y."""

    def __init__(self, regression: Regression, chosen: Indices, units: Floats, kappa: float):
        design = regression.design
        sampling = design.sampling
        n_controls = len(regression.system.control_basis)
        # Release 1.0 did not count the effects that it partialled out beside the controls' moments.
        if design.controls or design.absorbed:
            n_controls += design.n_absorbed
        share = (len(chosen) + n_controls) / sampling.n_obs
        instruments = regression.partialled(chosen)
        try:
            self._kernel = RidgeKernel(
                instruments, units, share, sampling.by_row, sampling.clusters
            )
        except np.linalg.LinAlgError as error:
            raise WithheldError(str(error)) from None
        self._kappa = kappa
        self._columns = regression.system.columns
        if leverage := regression.covariance.leverage:
            self._adjusted = leverage.adjusted(self._columns)
            self._own_factor = 1.0
        else:
            self._adjusted = self._columns
            self._own_factor = sampling.n_rows / (sampling.n_rows - n_controls)
        self.fitted = self._kernel.apply(self._columns[:-1])
        regressors = np.eye(len(self._columns))[:-1]
        self._signal = np.array([self._product(mix, kappa=1.0) for mix in regressors])

    def _product(self, mix: Floats, kappa: float) -> Floats:
        """Return X'Kv - κ X'Bv, for v = mix @ columns."""
        whole = self._kernel.totals(self.fitted, mix @ self._columns)
        own = self._kernel.own(self._adjusted[:-1], mix @ self._adjusted)
        return (whole - kappa * self._own_factor * own).sum(axis=1)

    def strength(self) -> float:
        """Return H in standard deviations of what irrelevant instruments would give it.

        This is Mikusheva and Sun's (2022) F̃. With several regressors, it is taken in the
        direction where H is smallest against the own terms. Where a cheap lower bound is already
        strong enough, that stands for it.
        """
        regressors = self._adjusted[:-1]
        own = np.array([self._kernel.own(regressors, each).sum(axis=1) for each in regressors])
        values, vectors = eigh(self._signal, own)
        weakest = vectors[:, 0] @ regressors
        bound = values[0] / np.sqrt(max(2 * self._kernel.most_pairs(weakest), 1e-300))
        if bound >= _LEAST_STRENGTH:
            return float(bound)
        diagonal = self._kernel.own(weakest[None], weakest)[0]
        noise = 2 * (self._kernel.pairs(weakest[None], weakest)[0, 0] - diagonal @ diagonal)
        return float(values[0] / np.sqrt(max(noise, 1e-300)))

    def take(self, start: Floats) -> tuple[Floats, Floats]:
        """Return θ̃ and its standard errors, from the terms a_gh = X_g'(K - B)_gh e_h at θ̃."""
        try:
            inverse = inverse_signal(self._signal)
        except np.linalg.LinAlgError:
            raise WithheldError("the kept instruments are too weak for a jackknife") from None
        estimate = start + inverse @ self._product(np.append(-start, 1), self._kappa)

        regressors = self._adjusted[:-1]
        residual = np.append(-estimate, 1) @ self._adjusted
        own = self._kernel.own(regressors, residual)
        scores = self._kernel.totals(self.fitted, residual) - own
        pairs = self._kernel.pairs(regressors, residual)
        variances = jackknife_covariance(inverse, scores, own, pairs).diagonal() / self._kappa
        if not (variances > 0).all():
            raise WithheldError("its variance came out negative")
        return estimate, np.sqrt(variances)


def inverse_signal(signal: Floats) -> Floats:
    """Invert H (p, p). Raise LinAlgError if leaving each observation out has left no signal."""
    checked_inverse(signal + signal.T)
    return np.linalg.inv(signal)


def jackknife_covariance(inverse: Floats, scores: Floats, own: Floats, pairs: Floats) -> Floats:
    """Return the covariance of H⁻¹ Σ a_gh, over pairs of different observations g and h.

    With s_h = Σ_g a_gh, it is H⁻¹ (Σ s_h s_h' + Σ a_gh a_hg') H⁻ᵀ (Chao, Swanson, Hausman, Newey
    and Woutersen 2012). `scores` are s (p, n). `pairs` (p, p) is the second sum with the terms
    g = h still in it, and `own` (p, n) are the a_hh.
    """
    middle = scores @ scores.T + pairs - own @ own.T
    return inverse @ middle @ inverse.T


def trimming_factor(fitted: Fitted) -> float:
    """Return κ, the variance of a standard normal given that it is within ±√n (ν + π).

    Screening keeps only the moments whose mean is small, which shrinks their variance by κ.
    """
    if not fitted.spec.tuning.standardize:
        raise WithheldError("its correction for selection needs tuning.standardize: true")
    squared_cut = fitted.model.n_obs * (fitted.path.chosen.nu + fitted.path.chosen.pi) ** 2
    return float(chdtr(3, squared_cut) / chdtr(1, squared_cut)) if squared_cut else 1.0
