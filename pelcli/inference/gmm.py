"""Combining k moments into the p that estimate the parameters best, and testing the rest.

Throughout, m (k) is the chosen moments' mean, D (k, p) its Jacobian and V (k, k) its covariance.
"""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.engine.multipliers import InnerProblem, solve_multipliers
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance
from pelcli.inference.moments import ReducedMoments, remembered
from pelcli.linalg.dense import (
    checked_inverse,
    damped_cholesky,
    relative_eigen,
    solve_lower,
    solve_square,
)
from pelcli.linalg.independence import independent_in_order
from pelcli.models.protocol import MomentArray, MomentModel

# Estimating V pays only with this many degrees of freedom for each moment beyond the parameters.
_DEGREES_A_MOMENT = 20
# The most of the information that is put down to noise in the Jacobian.
_MOST_NOISE = 0.6
_UNIDENTIFIED = "its moments do not identify every parameter"


@dataclass(frozen=True)
class Distance:
    """The GMM distance m'V⁻¹m, in two parts (Hansen 1982; Newey and West 1987).

    `removable` is m'V⁻¹D (D'V⁻¹D)⁻¹ D'V⁻¹m: how far θ lies from the value that the moments prefer.
    The rest, which no θ could remove, is Hansen's J.
    """

    hansen_j: float
    removable: float

    @classmethod
    def of(cls, means: Floats, jacobian: Floats, precision: Floats) -> "Distance":
        score = jacobian.T @ precision @ means
        information = jacobian.T @ precision @ jacobian
        removable = float(score @ checked_inverse(information) @ score) if len(score) else 0.0
        whole = float(means @ precision @ means)
        return cls(max(whole - removable, 0.0), removable)


def distance(
    moments: ReducedMoments, theta: Floats, chosen: Indices, free: Indices | None = None
) -> Distance:
    """Measure some moments at θ, with the `free` parameters or else the active ones.

    Raise LinAlgError if their covariance is singular.
    """
    weights = moments.model.equal_weights
    values = moments.at(theta)
    return Distance.of(
        means=values.weighted_sum(weights, chosen),
        jacobian=moments.mean_jacobian(theta, chosen, moments.active if free is None else free),
        precision=checked_inverse(moments.covariance_of(values, chosen)),
    )


@remembered
def mean_square_of(moments: ReducedMoments, theta: Floats, chosen: Indices) -> Floats:
    return moments.at(theta).gram(chosen, moments.model.equal_roots)


def independent_moments(moments: ReducedMoments, chosen: Indices) -> Indices:
    """Leave out those that earlier ones add up to, such as the last member of a complete set."""
    if len(chosen) >= moments.model.n_obs:
        return chosen
    mean_square = mean_square_of(moments, moments.point.theta, chosen)
    unit = np.sqrt(np.maximum(mean_square.diagonal(), 1e-300))
    return chosen[independent_in_order(mean_square / np.outer(unit, unit))]


@remembered
def efficient_loadings(
    moments: ReducedMoments, theta: Floats, chosen: Indices, parameters: Indices
) -> Floats:
    """Return L = (D'V⁻¹D)⁻¹D'V⁻¹ at θ, so that θ̂ - θ ≈ -L mean g (Hansen 1982).

    V is the moments' mean square, as EL sees it. L is (p, r), and zero for the other moments.
    """
    model = moments.model
    jacobian = moments.mean_jacobian(theta, chosen, parameters)
    mean_square = mean_square_of(moments, theta, chosen)
    if len(chosen) == len(parameters):  # Then V cancels, and need not have an inverse.
        mean_square = mean_square + 1e-6 * np.diag(mean_square.diagonal())
    return _loadings(model, chosen, _precision(mean_square) @ jacobian, jacobian)


@dataclass(frozen=True)
class Combination:
    """Combinations of the trusted moments, whose `loadings` (p, r) have a Jacobian of I at θ.

    Chosen from the data, they fit the Jacobian's noise as well as its signal. An estimate from
    them errs by about -stretch @ loadings @ mean g, with this `covariance`.
    """

    theta: Floats
    loadings: Floats
    stretch: Floats
    covariance: Covariance


@remembered
def trusted_combination(moments: ReducedMoments, parameters: Indices) -> Combination:
    """Combine the trusted moments as EL does or, with few observations, as LIML does."""
    chosen = moments.trusted_for(parameters)
    surplus = len(chosen) - len(parameters)
    if surplus > 0 and moments.values.by_row.residual is not None:
        degrees = min(float(np.median(moments.degrees[chosen])), moments.model.n_obs)
        if degrees < _DEGREES_A_MOMENT * surplus:
            return _fixed_weight_combination(moments, chosen, parameters)
    return el_combination(moments, moments.anchor, parameters)


@remembered
def el_combination(moments: ReducedMoments, theta: Floats, parameters: Indices) -> Combination:
    """Take D and V under the EL weights, which frees D of the moments' own error.

    The stretch is G/H, where G = D'V⁻¹D and H is the EL ratio's curvature (Newey and Windmeijer
    2009). Where the moments have no EL weights, they get equal ones.
    """
    model = moments.model
    chosen = moments.trusted_for(parameters)
    surplus = len(chosen) - len(parameters)
    if surplus < 0:
        raise WithheldError("the trusted moments cannot identify all the active parameters")
    plain = efficient_loadings(moments, theta, chosen, parameters)
    covariance = moments.covariance
    if not surplus:
        return Combination(theta, plain, np.eye(len(parameters)), covariance)

    if np.isfinite(degrees := float(np.median(moments.degrees[chosen]))):
        # Weights estimated from the same rows make the sandwich too small (Hwang and Sun 2018).
        left = max(degrees - surplus, 1.0)
        covariance = covariance.widened((left + surplus) / left, most_degrees=left)
    values = moments.at(theta)
    own = MomentArray.of(values.columns.take(chosen), values.residual)
    spread = np.sqrt(own.squares(model.equal_weights))
    problem = InnerProblem.unpenalized(model.n_obs, spread)
    inner = solve_multipliers(own, problem, np.zeros_like(spread))
    if not inner.converged:
        return Combination(theta, plain, np.eye(len(parameters)), covariance)

    jacobian = values.jacobian(inner.weights, chosen, parameters)
    combinations = _precision(values.gram(chosen, np.sqrt(inner.weights))) @ jacobian
    multipliers = np.zeros(model.n_moments)
    multipliers[chosen] = inner.multipliers
    turning = values.row_gradients(multipliers, parameters) * inner.root_curvature
    shared = own.weighted_sum(turning * inner.root_curvature)
    explained = shared.T @ _precision(values.gram(chosen, inner.root_curvature)) @ shared
    stretch = _stretch(combinations.T @ jacobian, noise=turning @ turning.T - explained)
    mean_jacobian = moments.mean_jacobian(theta, chosen, parameters)
    loadings = _loadings(model, chosen, combinations, mean_jacobian)
    return Combination(theta, loadings, stretch, covariance)


def _fixed_weight_combination(
    moments: ReducedMoments, chosen: Indices, parameters: Indices
) -> Combination:
    """Weigh by W = (Z'Z)⁻¹, and step towards the minimum of m'Wm / Σ g'Wg over observations.

    That is the jackknife LIML of Hausman, Newey, Woutersen, Chao and Swanson (2012), here for
    clusters too. Its Jacobian is D less the part that moves with m. One step from 2SLS removes
    that one's bias, and has none of the iterate's wild tails.
    """
    model = moments.model
    sampling = moments.sampling
    theta = moments.fixed_weight_anchor
    values = moments.at(theta)
    columns = values.by_row.columns
    root = damped_cholesky(columns.gram(chosen, np.sqrt(sampling.by_row)))
    whitening = np.zeros((len(chosen), model.n_moments))
    whitening[:, chosen] = solve_lower(root, np.eye(len(chosen)))

    instruments = columns.combine(whitening)
    series = np.array([values.combine(row) for row in whitening])
    mean_jacobian = moments.mean_jacobian(theta, chosen, parameters)
    jacobian = whitening[:, chosen] @ mean_jacobian
    fitted = model.n_obs * jacobian.T @ instruments * sampling.by_row
    unexplained = [
        values.row_gradients(row, parameters) - sampling.totals(fitted * instrument)
        for row, instrument in zip(whitening, instruments, strict=True)
    ]
    slope_on_moments = np.einsum("kpg,kg->p", unexplained, series) / (series**2).sum()
    freed = jacobian - np.outer(series @ model.equal_weights, slope_on_moments)
    left = unexplained - series[:, None] * slope_on_moments[:, None]
    surplus_share = 1 - len(parameters) / len(chosen)
    noise = np.einsum("kpg,kqg->pq", left, left) * surplus_share / model.n_obs**2
    loadings = _loadings(model, chosen, whitening[:, chosen].T @ freed, mean_jacobian)
    return Combination(theta, loadings, _stretch(freed.T @ freed, noise), moments.covariance)


def _precision(covariance: Floats) -> Floats:
    try:
        return checked_inverse(covariance)
    except np.linalg.LinAlgError:
        raise WithheldError(
            f"the covariance of its {len(covariance):,} moments is singular"
        ) from None


def _loadings(
    model: MomentModel, chosen: Indices, combinations: Floats, jacobian: Floats
) -> Floats:
    """Scale (k, p) combinations so that their mean Jacobian is the identity."""
    loadings = np.zeros((jacobian.shape[1], model.n_moments))
    slope = combinations.T @ jacobian
    try:
        checked_inverse((slope + slope.T) / 2)
    except np.linalg.LinAlgError:
        raise WithheldError(_UNIDENTIFIED) from None
    loadings[:, chosen] = solve_square(slope, combinations.T)
    return loadings


def _stretch(information: Floats, noise: Floats) -> Floats:
    """Return (G - N)⁻¹G, with N cut back where it would take too much of G."""
    try:
        shares, vectors = relative_eigen(noise, (information + information.T) / 2)
    except np.linalg.LinAlgError:
        raise WithheldError(_UNIDENTIFIED) from None
    return vectors / (1 - np.clip(shares, 0, _MOST_NOISE)) @ np.linalg.inv(vectors)
