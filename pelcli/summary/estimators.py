"""The estimators that Mendelian randomization usually reports, as TwoSampleMR defines them.

Each takes K variants' `effects` (1 + q, K) on the outcome, y, and on the exposures, x, with their
`std_errors`. Every variant is coded so that it raises the first exposure.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import WithheldError
from pelcli.linalg.dense import blocks, checked_inverse

_DRAWS = 1000
_SEED = 0
_REWEIGHTINGS = 30
# The median absolute deviation times this estimates a normal's standard deviation.
_TO_DEVIATION = 1.4826


class Found(NamedTuple):
    """A regression also has its residuals' weighted sum of `squares`."""

    values: Floats
    std_errors: Floats
    degrees: float = np.inf
    squares: float = np.nan


def ivw(effects: Floats, std_errors: Floats) -> Found:
    """Regress y on x through the origin, with weights 1/se(y)². The squares are Cochran's Q."""
    return _regression(effects[0] / std_errors[0], effects[1:] / std_errors[0])


def egger(effects: Floats, std_errors: Floats) -> Found:
    """Add an intercept, which comes last (Bowden, Davey Smith and Burgess 2015)."""
    if (left := effects.shape[1] - len(effects)) < 1:
        raise WithheldError("it needs more variants")
    regressors = np.vstack([effects[1:], np.ones(effects.shape[1])])
    return _regression(effects[0] / std_errors[0], regressors / std_errors[0])._replace(
        degrees=left
    )


def _regression(outcome: Floats, regressors: Floats) -> Found:
    """Multiply the variance by the residuals' mean square, if that is over one."""
    try:
        inverse = checked_inverse(regressors @ regressors.T)
    except np.linalg.LinAlgError:
        raise WithheldError("the variants' effects on the exposures do not vary enough") from None
    values = inverse @ regressors @ outcome
    squares = float(np.sum((outcome - values @ regressors) ** 2))
    dispersion = max(squares / max(len(outcome) - len(values), 1), 1)
    return Found(values, np.sqrt(inverse.diagonal() * dispersion), squares=squares)


def plain_median(effects: Floats) -> Floats:
    """Return the median of y/x, which no one variant can move far.

    With several exposures, it is the least absolute deviations of y/|x| on x/|x|, by reweighting.
    """
    lengths = np.linalg.norm(effects[1:], axis=0)
    outcome, *regressors = effects[:, lengths > 0] / lengths[lengths > 0]
    theta = np.zeros(len(regressors))
    for _ in range(_REWEIGHTINGS):
        gaps = np.abs(outcome - theta @ regressors)
        roots = 1 / np.sqrt(gaps.clip(max(1e-6 * np.median(gaps), 1e-100)))
        theta = np.linalg.lstsq((regressors * roots).T, outcome * roots)[0]
    return theta


def ratio_median(effects: Floats, forms: Floats) -> Floats:
    """Return the weighted median of y/x alone, given each variant's (K, 2, 2) covariance."""
    ratios = effects[0] / effects[1]
    points = np.c_[np.ones(len(ratios)), -ratios]
    weights = effects[1] ** 2 / np.einsum("ja,jab,jb->j", points, forms, points)
    return _median(ratios[None], weights / weights.sum())


def weighted_median(effects: Floats, std_errors: Floats, correlation: float) -> Found:
    """Take the median of y/x (Bowden and others 2016). Its error is from drawing y and x anew."""
    (effects, std_errors), (ratios, variances) = _ratios(effects, std_errors, correlation)
    shares = 1 / variances / np.sum(1 / variances)

    def of_noise(noise: Floats) -> Floats:
        first, second = noise.swapaxes(0, 1)
        on_outcome = correlation * first + np.sqrt(1 - correlation**2) * second
        drawn = (effects[0] + std_errors[0] * on_outcome) / (effects[1] + std_errors[1] * first)
        return _median(drawn, shares)

    spread = _bootstrap(of_noise, (2, len(ratios))).std(ddof=1)
    return Found(_median(ratios[None], shares), np.array([spread]))


def weighted_mode(effects: Floats, std_errors: Floats, correlation: float) -> Found:
    """Take the peak of the ratios' weighted density (Hartwig, Davey Smith and Bowden 2017).

    Its error is the scaled median absolute deviation, over draws of the ratios.
    """
    ratios, variances = _ratios(effects, std_errors, correlation)[1]
    shares = 1 / variances / np.sum(1 / variances)
    drawn = _bootstrap(
        lambda noise: _mode(ratios + np.sqrt(variances) * noise, shares, n_starts=16, n_steps=8),
        ratios.shape,
    )
    peak = _mode(ratios[None], shares, n_starts=256, n_steps=500)
    return Found(peak, _deviation(drawn[None]), len(ratios) - 1)


def _ratios(effects: Floats, std_errors: Floats, correlation: float) -> tuple[Floats, Floats]:
    """Return the variants that have a ratio; and the ratios, with their delta-method variances."""
    usable = np.array([effects, std_errors])[:, :, effects[1] != 0]
    (y, x), (y_error, x_error) = usable
    if len(x) < 3:
        raise WithheldError("it needs three variants")
    ratios = y / x
    squares = y_error**2 - 2 * correlation * ratios * y_error * x_error + (ratios * x_error) ** 2
    return usable, np.array([ratios, squares / x**2])


def _bootstrap(statistic: Callable[[Floats], Floats], shape: tuple[int, ...]) -> Floats:
    rng = np.random.default_rng(_SEED)
    counts = (len(range(_DRAWS)[part]) for part in blocks(_DRAWS, shape[-1], at_least=1))
    return np.concatenate([statistic(rng.standard_normal((each, *shape))) for each in counts])


def _median(ratios: Floats, shares: Floats) -> Floats:
    """Interpolate in each row, with each ratio at the middle of its share."""
    order = ratios.argsort(axis=1)
    places = shares[order].cumsum(axis=1) - shares[order] / 2
    rising = np.take_along_axis(ratios, order, axis=1)
    return np.array([np.interp(0.5, *each) for each in zip(places, rising, strict=True)])


def _mode(ratios: Floats, shares: Floats, n_starts: int, n_steps: int) -> Floats:
    """Climb by mean shifts from the best of some quantiles. The bandwidth is 0.9 σ / K^(1/5)."""
    spread = np.minimum(ratios.std(axis=1, ddof=1), _deviation(ratios))[:, None]
    width = np.maximum(0.9 * spread / len(shares) ** 0.2, 1e-12 * np.abs(ratios).max() + 1e-300)

    def kernels(at: Floats) -> Floats:
        return np.exp(-0.5 * ((ratios - at[:, None]) / width) ** 2)

    rows = np.arange(len(ratios))
    order = ratios.argsort(axis=1)
    totals = shares[order].cumsum(axis=1)
    levels = (np.arange(n_starts) + 0.5) / n_starts
    starts = np.array(
        [ratios[rows, order[rows, (totals >= each).argmax(axis=1)]] for each in levels]
    )
    peak = starts[np.argmax([kernels(each) @ shares for each in starts], axis=0), rows]
    for _ in range(n_steps):
        near = kernels(peak)
        peak = (near * ratios) @ shares / (near @ shares)
    return peak


def _deviation(values: Floats) -> Floats:
    centres = np.median(values, axis=1, keepdims=True)
    return _TO_DEVIATION * np.median(np.abs(values - centres), axis=1)
