"""A dynamic panel's own methods: its two GMM benchmarks, and its refit."""

from contextlib import suppress

import numpy as np

from pelcli.arrays import Floats, Mask
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates, long_run_effects
from pelcli.estimators.refit import inverse_signal, jackknife_covariance, trimming_factor
from pelcli.inference.fitted import Fitted
from pelcli.linalg.dense import checked_inverse
from pelcli.models.dynamic_panel import DynamicPanel
from pelcli.models.protocol import Role


def difference_gmm(fitted: Fitted) -> Estimates:
    return _reported(fitted, *fitted.difference_gmm.coefficients(), np.inf)


def system_gmm(fitted: Fitted) -> Estimates:
    return _reported(fitted, *fitted.system_gmm.coefficients(), np.inf)


def _reported(
    fitted: Fitted, theta: Floats, covariance: Floats, units: Floats, degrees: float
) -> Estimates:
    """Report θ and the long-run effects. It and its covariance are in `units`."""
    if not (covariance.diagonal() > 0).all():
        raise WithheldError("its variance came out negative")
    names = fitted.model.parameters.names
    std_errors = np.sqrt(covariance.diagonal()) * units
    found = Estimates(names, theta * units, std_errors, np.full(len(names), degrees))
    return found + long_run_effects(fitted, theta * units, covariance, units, degrees)


def refit(fitted: Fitted) -> Estimates:
    """Fit the trusted, assumed and kept moments, less those that are only there to be tested.

    It is efficient GMM that leaves each unit out of its own weights. With g_i = a_i - B_i θ, θ
    solves Σ q_i'g_i = 0 for q_i = S_-i⁻¹ Σ_j≠i B_j. S is Σ g g', shrunk by r/(r + n) towards its
    shape under white noise, so the moments may outnumber the units. No unit's error is in its own
    q, which removes two-step GMM's bias. It has no proof.

    Screening leaves the variance too small by κ, for the share of the precision that the uncertain
    moments bring.
    """
    model = fitted.model
    panel = fitted.setup.panel
    assert panel and isinstance(model, DynamicPanel)
    kappa = trimming_factor(fitted)
    theta = fitted.point.theta
    try:
        for _ in range(2):
            theta, covariance = _step(model, panel.pattern, fitted.kept & ~panel.only_tested, theta)
    except np.linalg.LinAlgError:
        raise WithheldError("the kept moments are too weak for their number") from None
    screened_share = np.ones(len(theta))
    with suppress(np.linalg.LinAlgError):
        alone = _step(model, panel.pattern, model.roles != Role.UNCERTAIN, theta)[1].diagonal()
        screened_share = np.where(alone > 0, 1 - covariance.diagonal() / alone, 1).clip(0, 1)
    widening = np.sqrt(1 + screened_share * (1 / kappa - 1))
    unit = model.units.parameters.factor
    covariance = covariance * np.outer(widening, widening)
    return _reported(fitted, theta, covariance, unit, model.n_obs - len(theta))


def _step(
    model: DynamicPanel, pattern: Floats, chosen: Mask, start: Floats
) -> tuple[Floats, Floats]:
    """Return θ and its covariance, with S taken at `start`."""
    offsets = model.offsets[chosen]
    # A mask as an index would transpose the memory, and the reshapes below would copy it.
    slopes = model.slopes.compress(chosen, axis=1)
    totals = slopes.sum(axis=2)
    values = offsets - np.tensordot(start, slopes, 1)
    size, n_obs = values.shape
    own_share = n_obs / (size + n_obs)
    products = values @ values.T
    pattern = pattern[np.ix_(chosen, chosen)]
    stretch = np.sqrt(products.diagonal() / pattern.diagonal())
    target = pattern * np.outer(stretch, stretch)
    precision = checked_inverse(own_share * products + (1 - own_share) * target)

    # Sherman and Morrison's formula takes each unit out of S.
    solved = precision @ values
    leverage = own_share * np.einsum("ri,ri->i", solved, values)
    weights = np.empty_like(slopes)
    for weight, slope, total in zip(weights, slopes, totals, strict=True):
        others = total[:, None] - slope
        weight[:] = precision @ others
        weight += solved * (own_share * np.einsum("ri,ri->i", solved, others) / (1 - leverage))
    signal = weights.reshape(len(slopes), -1) @ slopes.reshape(len(slopes), -1).T
    inverse = inverse_signal(signal)
    theta = start + inverse @ np.einsum("pri,ri->p", weights, values)

    values = offsets - np.tensordot(theta, slopes, 1)
    scores = np.einsum("pri,ri->pi", weights, values)
    solved = precision @ values / (1 - leverage)
    own = np.empty_like(scores)
    crossed = np.empty((len(slopes), size, size))
    for at, (slope, total) in enumerate(zip(slopes, totals, strict=True)):
        effect = slope - values * (own_share * total @ precision @ values)
        own[at] = np.einsum("ri,ri->i", effect, solved)
        crossed[at] = effect @ solved.T
    pairs = np.einsum("prs,qsr->pq", crossed, crossed)
    return theta, jackknife_covariance(inverse, scores, own, pairs)
