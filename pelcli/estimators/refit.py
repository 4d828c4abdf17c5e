"""The refit: one ridge-jackknife IV step from PEL, on the valid, assumed and kept instruments.

It is not in the paper, and has no proof. With the q controls partialled out and k instruments,
take the kernel K and its own terms B of linalg/ridge.py at α = (k + q)/n. Then

    H = X'KX - X'BX,    θ̃ = θ̂ + H⁻¹ (X'Ke - κ X'Be),

where X (n, m) and e are adjusted for leverage in the terms with B, and κ allows for screening.
"""

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.request import Request
from pelcli.inference.covariance import Influence
from pelcli.inference.jackknife import inverse_signal, jackknife_covariance, trimming_factor
from pelcli.inference.regression import KeptInstruments, LinearMoments
from pelcli.linalg.dense import relative_eigen
from pelcli.linalg.ridge import RidgeKernel

# The kept instruments' least strength, and how much wider than 2SLS's the interval may be.
_LEAST_STRENGTH = 3.0
_MOST_WIDTH = 2.0


def refit(moments: LinearMoments, request: Request) -> Estimates | None:
    model = moments.model
    sampling = moments.sampling
    count = moments.system.n_endogenous
    if not (count and len(model.uncertain)):
        return None
    if sampling.dependence:
        raise WithheldError(f"its jackknife does not allow for {sampling.dependence}")
    kappa = trimming_factor(moments.screening_cut())
    kept = moments.kept_instruments()
    checked = moments.rule.checks_refit
    if checked and sampling.clusters is not None and len(kept.instruments) > sampling.n_obs:
        raise WithheldError(
            f"its {len(kept.instruments):,} instruments outnumber the {sampling.n_obs:,} clusters, "
            "and selecting among them then biases it towards least squares"
        )
    if len(kept.instruments) < count:
        raise WithheldError("too few instruments were kept")
    step = _Step(kept, kappa)
    if checked and (strength := step.strength()) < _LEAST_STRENGTH:
        raise WithheldError(
            f"the kept instruments are too weak for their number (F̃ = {strength:.1f}, below "
            f"{_LEAST_STRENGTH:g})"
        )
    unit = kept.slope_units
    slopes, std_errors = step.take(model.units.user_theta(moments.point.theta)[:count] / unit)
    if checked and (std_errors > _MOST_WIDTH * _two_stage_errors(kept, slopes)).any():
        raise WithheldError(
            "the kept instruments add noise: it would be over twice as wide as 2SLS"
        )
    degrees = kept.covariance.degrees(step.fitted)
    return Estimates(model.parameters.names[:count], slopes * unit, std_errors * unit, degrees)


def _two_stage_errors(kept: KeptInstruments, slopes: Floats) -> Floats:
    """Return the standard errors from the valid instruments alone, with the refit's residual."""
    if not len(kept.system.instruments):
        return np.full(len(slopes), np.inf)
    residual = np.append(-slopes, 1) @ kept.system.columns
    instruments = kept.system.endogenous_instruments()
    return Influence(instruments, residual, kept.covariance).std_errors


class _Step:
    """The columns are X and then y."""

    def __init__(self, kept: KeptInstruments, kappa: float):
        sampling = kept.covariance.sampling
        share = (len(kept.instruments) + kept.n_controls) / sampling.n_obs
        try:
            self._kernel = RidgeKernel(
                kept.instruments, kept.units, share, sampling.by_row, sampling.clusters
            )
        except np.linalg.LinAlgError as error:
            raise WithheldError(str(error)) from None
        self._kappa = kappa
        self._columns = kept.system.columns
        if leverage := kept.covariance.leverage:
            self._adjusted = leverage.adjusted(self._columns)
            self._own_factor = 1.0
        else:
            self._adjusted = self._columns
            self._own_factor = sampling.n_rows / (sampling.n_rows - kept.n_controls)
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
        values, vectors = relative_eigen(self._signal, own)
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
