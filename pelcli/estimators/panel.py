"""The methods of a dynamic panel: its two benchmarks, its refit, and long-run effects."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.dense import checked_inverse
from pelcli.models.dynamic_panel import DynamicPanel
from pelcli.models.protocol import Role

# A long-run effect divides by 1 - Σρ, which must be this many standard errors above zero.
_CLEAR_OF_UNIT_ROOT = 2.0


def difference_gmm(estimation: Estimation) -> Estimates | None:
    return _benchmark(estimation, "difference")


def system_gmm(estimation: Estimation) -> Estimates | None:
    return _benchmark(estimation, "system")


def _benchmark(estimation: Estimation, kind: str) -> Estimates | None:
    if not estimation.setup.panel:
        return None
    return _with_long_run(estimation, *estimation.panel_gmm[kind].coefficients(), np.inf)


def _with_long_run(
    estimation: Estimation, theta: Floats, covariance: Floats, degrees: float
) -> Estimates:
    if not (covariance.diagonal() > 0).all():
        raise WithheldError("its variance came out negative")
    found = Estimates(
        estimation.model.parameters.names,
        theta,
        np.sqrt(covariance.diagonal()),
        np.full(len(theta), degrees),
    )
    return found + long_run(estimation, theta, covariance, degrees)


def long_run(
    estimation: Estimation, theta: Floats, covariance: Floats, degrees: float
) -> Estimates:
    """Return Σβ / (1 - Σρ) for each regressor with its lags, by the delta method."""
    panel, lags = (
        estimation.setup.panel,
        np.arange(len(theta)) < getattr(estimation.spec.model, "lags", 0),
    )
    assert panel
    names, gap = [f"long_run[{name}]" for name in panel.sums], 1 - theta @ lags
    if not names:
        return Estimates.without_errors()
    if gap < _CLEAR_OF_UNIT_ROOT * np.sqrt(lags @ covariance @ lags):
        note = "A method gives no long-run effects if it cannot rule out that the lags sum to one."
        return replace(Estimates.without_errors(names, np.full(len(names), np.nan)), notes=[note])
    sums = np.array([np.isin(np.arange(len(theta)), each) for each in panel.sums.values()])
    values = sums @ theta / gap
    slopes = (sums + np.outer(values, lags)) / gap
    return Estimates(
        names,
        values,
        np.sqrt(((slopes @ covariance) * slopes).sum(axis=1)),
        np.full(len(names), degrees),
    )


def panel_refit(estimation: Estimation, kappa: float) -> Estimates:
    """Fit efficient GMM on the trusted and kept moments, leaving each unit out of its own weights.

    With g_i = a_i - B_i θ, θ solves Σ q_i'g_i = 0 for q_i = S_-i⁻¹ Σ_j≠i B_j. S is Σ g g', shrunk
    by r/(r + n) towards its shape under white noise, so the moments may outnumber the units.
    No unit's error is in its own q, which removes two-step GMM's bias. It has no proof.

    As in the other refit, screening leaves the sandwich too small by κ. Here that holds only for
    the share of the precision that the uncertain moments bring.
    """
    model, panel = estimation.model, estimation.setup.panel
    assert panel and isinstance(model, DynamicPanel)
    kept, theta = estimation.point.auxiliary == 0, estimation.point.theta

    def step(moments: Mask, start: Floats) -> Sequence[Floats]:
        return _jackknife_step(
            model.offsets[moments],
            model.slopes[:, moments],
            panel.pattern[np.ix_(moments, moments)],
            start,
        )

    try:
        for _ in range(2):
            theta, covariance = step(kept, theta)
    except np.linalg.LinAlgError:
        raise WithheldError("the kept moments are too weak for their number") from None
    screened = np.ones(len(theta))
    with suppress(np.linalg.LinAlgError):
        alone = step(model.roles != Role.UNCERTAIN, theta)[1].diagonal()
        screened = np.where(alone > 0, 1 - covariance.diagonal() / alone, 1).clip(0, 1)
    widening = np.sqrt(1 + screened * (1 / kappa - 1))
    covariance = covariance * np.outer(widening, widening)
    unit = model.units.parameters.factor
    return _with_long_run(
        estimation, theta * unit, covariance * np.outer(unit, unit), model.n_obs - len(theta)
    )


def _jackknife_step(
    offsets: Floats, slopes: Floats, pattern: Floats, start: Floats
) -> Sequence[Floats]:
    """Return θ and its covariance, which counts the pairs of units that weigh each other."""
    moments = offsets - np.tensordot(start, slopes, 1)
    size, n_obs = moments.shape
    share, products = size / (size + n_obs), moments @ moments.T
    widening = np.sqrt(products.diagonal() / pattern.diagonal())
    precision = checked_inverse(
        (1 - share) * products + share * pattern * np.outer(widening, widening)
    )
    solved = precision @ moments
    leverage, totals = (1 - share) * np.einsum("ri,ri->i", solved, moments), slopes.sum(axis=2)
    weights = np.empty_like(slopes)
    for weight, slope, total in zip(weights, slopes, totals, strict=True):
        others = total[:, None] - slope
        weight[:] = precision @ others
        weight += solved * ((1 - share) * np.einsum("ri,ri->i", solved, others) / (1 - leverage))
    signal = weights.reshape(len(slopes), -1) @ slopes.reshape(len(slopes), -1).T
    checked_inverse((signal + signal.T) / 2)
    inverse = np.linalg.inv(signal)
    theta = start + inverse @ np.einsum("pri,ri->p", weights, moments)

    moments = offsets - np.tensordot(theta, slopes, 1)
    scores, solved = np.einsum("pri,ri->pi", weights, moments), precision @ moments / (1 - leverage)
    own, crossed = np.empty_like(scores), np.empty((len(slopes), size, size))
    for at, (slope, total) in enumerate(zip(slopes, totals, strict=True)):
        effect = slope - moments * ((1 - share) * total @ precision @ moments)
        own[at], crossed[at] = np.einsum("ri,ri->i", effect, solved), effect @ solved.T
    middle = scores @ scores.T + np.einsum("prs,qsr->pq", crossed, crossed) - own @ own.T
    return theta, inverse @ middle @ inverse.T
