"""Reducing k moments to the p combinations that estimate the parameters best."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from pelcli.arrays import Floats, Indices
from pelcli.design.variance import Variance
from pelcli.engine.multipliers import InnerProblem, solve_multipliers
from pelcli.estimators.estimates import WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.dense import checked_inverse, damped_cholesky, solve_lower
from pelcli.models.protocol import MomentArray, MomentModel, MomentValues

# Estimating the moments' covariance pays only with this many degrees of freedom for each
# moment beyond the parameters.
_DEGREES_A_MOMENT = 20
# The most of the information that is put down to noise in the Jacobian.
_MOST_NOISE = 0.6
_UNIDENTIFIED = "its moments do not identify every parameter"


def efficient_loadings(
    model: MomentModel, values: MomentValues, moments: Indices, parameters: Indices
) -> Floats:
    """Return L = (D'V⁻¹D)⁻¹D'V⁻¹, so that θ̂ - θ ≈ -L mean g (Hansen 1982).

    D (k, p) and V (k, k) are the chosen moments' mean Jacobian and mean square. L is (p, r), and
    zero for the other moments.
    """
    jacobian = values.jacobian(model.equal_weights, moments, parameters)
    covariance = values.gram(moments, np.sqrt(model.equal_weights))
    if len(moments) == len(parameters):  # Then V cancels, and need not have an inverse.
        covariance += 1e-6 * np.diag(covariance.diagonal())
    weighted = _precision(covariance) @ jacobian
    return _loadings(model, moments, weighted, jacobian)


def _precision(covariance: Floats) -> Floats:
    try:
        return checked_inverse(covariance)
    except np.linalg.LinAlgError:
        raise WithheldError(
            f"the covariance of its {len(covariance):,} moments is singular"
        ) from None


def _loadings(
    model: MomentModel, moments: Indices, combinations: Floats, jacobian: Floats
) -> Floats:
    """Scale (k, p) combinations so that their mean Jacobian is the identity."""
    loadings = np.zeros((jacobian.shape[1], model.n_moments))
    try:
        slope = combinations.T @ jacobian
        checked_inverse((slope + slope.T) / 2)
        loadings[:, moments] = np.linalg.solve(slope, combinations.T)
    except np.linalg.LinAlgError:
        raise WithheldError(_UNIDENTIFIED) from None
    return loadings


@dataclass(frozen=True)
class Combination:
    """Combinations of the trusted moments, whose `loadings` (p, r) have a Jacobian of I at θ.

    Chosen from the data, they fit the Jacobian's noise as well as its signal. An estimate from
    them errs by about -stretch @ loadings @ mean g, with this `variance`.
    """

    theta: Floats
    loadings: Floats
    stretch: Floats
    variance: Variance


def trusted_combination(
    estimation: Estimation, theta: Floats, parameters: Indices, as_el: bool = False
) -> Combination:
    """Combine the trusted moments as EL does or, with few observations, as LIML does."""
    model, moments, variance = (
        estimation.model,
        estimation.trusted_for(parameters),
        estimation.variance,
    )
    values, surplus = model.at(theta), len(moments) - len(parameters)
    if surplus < 0:
        raise WithheldError("the trusted moments cannot identify all the parameters that are kept")
    plain = efficient_loadings(model, values, moments, parameters)
    if not surplus:
        return Combination(theta, plain, np.eye(len(parameters)), variance)
    degrees = float(np.median(estimation.moment_degrees[moments]))
    if (
        not as_el
        and values.by_row.residual is not None
        and min(degrees, model.n_obs) < _DEGREES_A_MOMENT * surplus
    ):
        return _by_fixed_weights(estimation, theta, moments, parameters)
    if np.isfinite(degrees):
        # Weights estimated from the same rows make the sandwich too small (Hwang and Sun 2018).
        left = max(degrees - surplus, 1.0)
        variance = replace(
            variance,
            inflation=variance.inflation * (left + surplus) / left,
            most_degrees=min(variance.most_degrees, left),
        )
    found = _by_el_weights(model, values, moments, parameters)
    loadings, stretch = found or (plain, np.eye(len(parameters)))
    return Combination(theta, loadings, stretch, variance)


def _by_el_weights(
    model: MomentModel, values: MomentValues, moments: Indices, parameters: Indices
) -> tuple[Floats, Floats] | None:
    """Take D and V under the EL weights, which frees D of the moments' own error.

    The stretch is G/H, where G = D'V⁻¹D and H is the EL ratio's curvature (Newey and Windmeijer
    2009). Return None if the moments have no EL weights here.
    """
    chosen = MomentArray.of(values.columns.take(moments), values.residual)
    spread = np.sqrt(chosen.squares(model.equal_weights))
    inner = solve_multipliers(chosen, InnerProblem.unpenalized(model.n_obs, spread), 0 * spread)
    if not inner.converged:
        return None
    multipliers = np.zeros(model.n_moments)
    multipliers[moments] = inner.multipliers
    jacobian = values.jacobian(inner.weights, moments, parameters)
    combinations = _precision(values.gram(moments, np.sqrt(inner.weights))) @ jacobian
    turning = values.row_gradients(multipliers, parameters) * inner.root_curvature
    shared = chosen.weighted_sum(turning * inner.root_curvature)
    noise = (
        turning @ turning.T
        - shared.T @ _precision(values.gram(moments, inner.root_curvature)) @ shared
    )
    plain = values.jacobian(model.equal_weights, moments, parameters)
    return _loadings(model, moments, combinations, plain), _stretch(
        combinations.T @ jacobian, noise
    )


def _by_fixed_weights(
    estimation: Estimation, theta: Floats, moments: Indices, parameters: Indices
) -> Combination:
    """Weigh by W = (Z'Z)⁻¹, and step towards the minimum of m'Wm / Σ g'Wg over observations.

    That is the jackknife LIML of Hausman, Newey, Woutersen, Chao and Swanson (2012), here for
    clusters too. Its Jacobian is D less the part that moves with the moments' mean m.
    """
    model, sampling, weights = (
        estimation.model,
        estimation.setup.sampling,
        estimation.model.equal_weights,
    )
    gram = model.at(theta).by_row.columns.gram(moments, np.sqrt(sampling.by_row))
    whiten = np.zeros((len(moments), model.n_moments))
    whiten[:, moments] = solve_lower(damped_cholesky(gram), np.eye(len(moments)))
    if estimation.system and model.is_linear and not len(estimation.setup.stand_ins):
        theta = theta.copy()
        theta[estimation.kept] = estimation.system.two_stage()[0]
    # One step from 2SLS removes its bias, and has none of the iterate's wild tails.
    values = model.at(theta)
    instruments, series = (
        values.by_row.columns.combine(whiten),
        np.array([values.combine(row) for row in whiten]),
    )
    jacobian = whiten[:, moments] @ values.jacobian(weights, moments, parameters)
    fitted = model.n_obs * jacobian.T @ instruments * sampling.by_row
    unexplained = [
        values.row_gradients(row, parameters) - sampling.totals(fitted * instrument)
        for row, instrument in zip(whiten, instruments, strict=True)
    ]
    share = np.einsum("kpg,kg->p", unexplained, series) / (series**2).sum()
    freed = jacobian - np.outer(series @ weights, share)
    left = unexplained - series[:, None] * share[:, None]
    noise = (
        np.einsum("kpg,kqg->pq", left, left) * (1 - len(parameters) / len(moments)) / model.n_obs**2
    )
    loadings = _loadings(
        model, moments, whiten[:, moments].T @ freed, values.jacobian(weights, moments, parameters)
    )
    return Combination(theta, loadings, _stretch(freed.T @ freed, noise), estimation.variance)


def _stretch(information: Floats, noise: Floats) -> Floats:
    """Return (G - N)⁻¹G, with N cut back where it would take too much of G."""
    try:
        shares, vectors = eigh(noise, (information + information.T) / 2)
    except np.linalg.LinAlgError:
        raise WithheldError(_UNIDENTIFIED) from None
    return vectors / (1 - np.clip(shares, 0, _MOST_NOISE)) @ np.linalg.inv(vectors)
