"""Combining k moments into the p that estimate the parameters best, and testing the rest.

Throughout, m (k) is the chosen moments' mean, D (k, p) its Jacobian and V (k, k) its covariance.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from pelcli.arrays import Floats, Indices
from pelcli.engine.multipliers import InnerProblem, solve_multipliers
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance
from pelcli.inference.distributions import Distance
from pelcli.inference.equations import moment_scores, whitened
from pelcli.inference.fitted import Fitted
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.independence import independent_in_order
from pelcli.models.protocol import MomentArray, MomentModel, MomentValues

# Estimating V pays only with this many degrees of freedom for each moment beyond the parameters.
_DEGREES_A_MOMENT = 20
# The most of the information that is put down to noise in the Jacobian.
_MOST_NOISE = 0.6
_UNIDENTIFIED = "its moments do not identify every parameter"


def distance(
    fitted: Fitted, theta: Floats, chosen: Indices, free: Indices | None = None
) -> Distance:
    """Measure some moments at θ, with the `free` parameters or else the active ones.

    Raise LinAlgError if their covariance is singular.
    """
    model = fitted.model
    values = fitted.at(theta)
    scores = moment_scores(values.by_row, chosen)
    return Distance.of(
        means=values.weighted_sum(model.equal_weights, chosen),
        jacobian=fitted.mean_jacobian(values, chosen, fitted.active if free is None else free),
        precision=checked_inverse(fitted.covariance.matrix(scores) / model.n_obs**2),
    )


def independent_moments(fitted: Fitted, chosen: Indices) -> Indices:
    """Leave out those that earlier ones add up to, such as the last member of a complete set."""
    if len(chosen) >= fitted.model.n_obs:
        return chosen
    mean_square = fitted.values.gram(chosen, fitted.model.equal_roots)
    unit = np.sqrt(np.maximum(mean_square.diagonal(), 1e-300))
    return chosen[independent_in_order(mean_square / np.outer(unit, unit))]


def efficient_loadings(
    fitted: Fitted, values: MomentValues, chosen: Indices, parameters: Indices
) -> Floats:
    """Return L = (D'V⁻¹D)⁻¹D'V⁻¹, so that θ̂ - θ ≈ -L mean g (Hansen 1982).

    V is the moments' mean square, as EL sees it. L is (p, r), and zero for the other moments.
    """
    model = fitted.model
    jacobian = fitted.mean_jacobian(values, chosen, parameters)
    mean_square = values.gram(chosen, model.equal_roots)
    if len(chosen) == len(parameters):  # Then V cancels, and need not have an inverse.
        mean_square = mean_square + 1e-6 * np.diag(mean_square.diagonal())
    return _loadings(model, chosen, _precision(mean_square) @ jacobian, jacobian)


@dataclass(frozen=True)
class Combination:
    """Combinations of the trusted moments, whose `loadings` (p, r) have a Jacobian of I at θ.

    Chosen from the data, they fit the Jacobian's noise as well as its signal. An estimate from
    them errs by about -stretch @ loadings @ mean g, with this `covariance`. `values` are the
    moments at θ, and `mean_square` (p, p) is the combinations' at PEL.
    """

    theta: Floats
    values: MomentValues
    loadings: Floats
    stretch: Floats
    covariance: Covariance
    mean_square: Floats

    @property
    def spread(self) -> Floats:
        return np.sqrt(self.mean_square.diagonal())


def trusted_combination(fitted: Fitted, parameters: Indices) -> Combination:
    """Combine the trusted moments as EL does or, with few observations, as LIML does.

    A linear model keeps clear of PEL's θ. In others, the trusted moments' fit can lie on a ridge.
    """
    chosen = fitted.trusted_for(parameters)
    surplus = len(chosen) - len(parameters)
    if surplus < 0:
        raise WithheldError("the trusted moments cannot identify all the active parameters")
    weighs_freely = True
    if surplus and not _has_bare_surplus(fitted, chosen, parameters):
        degrees = min(fitted.typical_degrees(chosen), fitted.model.n_obs)
        weighs_freely = degrees >= _DEGREES_A_MOMENT * surplus
    theta = fitted.point.theta
    if fitted.model.is_linear:
        with suppress(WithheldError):
            theta = fitted.trusted_fit[0] if weighs_freely else fitted.first_step
    values = fitted.at(theta)
    weigh = under_el_weights if weighs_freely else _under_fixed_weights
    loadings, stretch, covariance = weigh(fitted, values, chosen, parameters)
    mean_square = fitted.values.gram(chosen, fitted.model.equal_roots)
    mean_square = loadings[:, chosen] @ mean_square @ loadings[:, chosen].T
    return Combination(theta, values, loadings, stretch, covariance, mean_square)


def _has_bare_surplus(fitted: Fitted, chosen: Indices, parameters: Indices) -> bool:
    """Say whether the moments with no instruments outnumber their parameters.

    Such moments have no fixed weights that could stand in for estimated ones.
    """
    last = fitted.values.by_row.equations[-1]
    if last.residual is not None:
        return False
    bare = np.intersect1d(last.moments, chosen)
    return len(bare) > fitted.jacobian[np.ix_(bare, parameters)].any(axis=0).sum()


def under_el_weights(
    fitted: Fitted, values: MomentValues, chosen: Indices, parameters: Indices
) -> tuple[Floats, Floats, Covariance]:
    """Take D and V under the EL weights, which frees D of the moments' own error.

    The stretch is (G - N)⁻¹G, where G = D'V⁻¹D, and N is the mean square of ∇g'λ less its fit on g
    (Newey and Windmeijer 2009). Where the moments have no EL weights, they get equal ones.

    Weights estimated from the same ν observations make the sandwich too small by (ν - s)/ν, for s
    surplus moments, and leave it ν - s degrees of freedom (Hwang and Sun 2018).
    """
    model = fitted.model
    covariance = fitted.covariance
    plain = efficient_loadings(fitted, values, chosen, parameters)
    if not (surplus := len(chosen) - len(parameters)):
        return plain, np.eye(len(parameters)), covariance
    if np.isfinite(degrees := fitted.typical_degrees(chosen)):
        left = max(degrees - surplus, 1.0)
        covariance = covariance.widened((left + surplus) / left, most_degrees=left)
    own = MomentArray.of(values.columns.take(chosen), values.residual)
    spread = np.sqrt(own.squares(model.equal_weights))
    problem = InnerProblem.unpenalized(model.n_obs, spread)
    inner = solve_multipliers(own, problem, np.zeros_like(spread))
    if not inner.converged:
        return plain, np.eye(len(parameters)), covariance

    jacobian = values.jacobian(inner.weights, chosen, parameters)
    combinations = _precision(values.gram(chosen, np.sqrt(inner.weights))) @ jacobian
    multipliers = np.zeros(model.n_moments)
    multipliers[chosen] = inner.multipliers
    turning = values.row_gradients(multipliers, parameters) * inner.root_curvature
    related = np.setdiff1d(chosen, model.side.moments)
    shared = own.weighted_sum(turning * inner.root_curvature, np.searchsorted(chosen, related))
    explained = shared.T @ _precision(values.gram(related, inner.root_curvature)) @ shared
    stretch = _stretch(combinations.T @ jacobian, noise=turning @ turning.T - explained)
    mean_jacobian = fitted.mean_jacobian(values, chosen, parameters)
    return _loadings(model, chosen, combinations, mean_jacobian), stretch, covariance


def _under_fixed_weights(
    fitted: Fitted, values: MomentValues, chosen: Indices, parameters: Indices
) -> tuple[Floats, Floats, Covariance]:
    """Weigh by W = (Z'Z)⁻¹, and step towards the minimum of m'Wm / Σ g'Wg over observations.

    That is the jackknife LIML of Hausman, Newey, Woutersen, Chao and Swanson (2012), here for
    clusters too. Its Jacobian is D less the part that moves with m. One step from 2SLS removes
    that one's bias, and has none of the iterate's wild tails. With Z'Z = I, and J_g what the first
    stage leaves of observation g's derivatives,

        b = Σ J_g'g_g / Σ g_g'g_g,    D̃ = D - m b',    N = (1 - p/k) Σ |J_g - g_g b'|² / n².

    In a system each equation has its own b and N, and counts inversely to its errors' variance.
    """
    model = fitted.model
    sampling = fitted.sampling
    mean_jacobian = fitted.mean_jacobian(values, chosen, parameters)
    combinations = np.zeros_like(mean_jacobian)
    information, noise = np.zeros((2, len(parameters), len(parameters)))
    for _, _, whitening, instruments in whitened(values.by_row, chosen, sampling):
        freed = jacobian = whitening[:, chosen] @ mean_jacobian
        if instruments is not None:
            series = np.array([values.combine(row) for row in whitening])
            explained = model.n_obs * jacobian.T @ instruments * sampling.by_row
            unexplained = [
                values.row_gradients(row, parameters) - sampling.totals(explained * instrument)
                for row, instrument in zip(whitening, instruments, strict=True)
            ]
            slope_on_moments = np.einsum("kpg,kg->p", unexplained, series) / (series**2).sum()
            freed = jacobian - np.outer(series @ model.equal_weights, slope_on_moments)
            left = unexplained - series[:, None] * slope_on_moments[:, None]
            surplus_share = max(1 - jacobian.any(axis=0).sum() / len(jacobian), 0)
            noise += np.einsum("kpg,kqg->pq", left, left) * surplus_share / model.n_obs**2
        combinations += whitening[:, chosen].T @ freed
        information += freed.T @ freed
    loadings = _loadings(model, chosen, combinations, mean_jacobian)
    return loadings, _stretch(information, noise), fitted.covariance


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
        checked_inverse(slope + slope.T)
    except np.linalg.LinAlgError:
        raise WithheldError(_UNIDENTIFIED) from None
    loadings[:, chosen] = np.linalg.solve(slope, combinations.T)
    return loadings


def _stretch(information: Floats, noise: Floats) -> Floats:
    """Return (G - N)⁻¹G, with N cut back where it would take too much of G."""
    try:
        shares, vectors = eigh(noise, (information + information.T) / 2)
    except ValueError:
        raise WithheldError(_UNIDENTIFIED) from None
    return vectors / (1 - np.clip(shares, 0, _MOST_NOISE)) @ np.linalg.inv(vectors)
