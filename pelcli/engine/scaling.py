"""Standard units for moments and parameters, so that the user's units do not decide the fit."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import DataError, name_list
from pelcli.linalg.dense import blocks, solve_semidefinite
from pelcli.models.protocol import MomentModel, MomentValues

# How ν is stretched for the own moment of a penalized parameter. docs/method.md has the reasons.
_LEEWAY_AT_ZERO = 2.0
_LEEWAY_ONCE_KEPT = 0.05


@dataclass(frozen=True)
class Scale:
    """One standard unit of each moment and of each parameter.

    `own_moment` gives each penalized parameter the assumed moment that it moves most, and
    others -1. The penalties measure a moment in units of `moments * leeway`.
    """

    moments: Floats
    parameters: Floats
    own_moment: Indices
    leeway: Floats


def measure_scale(model: MomentModel, theta: Floats) -> Scale:
    """Measure the standard units at θ.

    A valid moment's unit is its standard deviation. Any other moment's is the standard
    deviation of its residual on the valid ones. A parameter's unit is the change that moves a
    standardized moment by about one.
    """
    values = model.at(theta)
    spread = _partial_deviations(model, values)
    trusted = (~model.is_uncertain).nonzero()[0]
    sensitivity = values.sensitivity(trusted, spread[trusted])
    per_parameter = 1.0 / np.where(sensitivity > 1e-100, sensitivity, 1.0)

    own_moment = np.full(model.n_parameters, -1)
    leeway = np.ones(model.n_moments)
    assumed = trusted[model.is_doubted[trusted]]
    penalized = model.parameters.penalized.nonzero()[0]
    if len(assumed) and len(penalized):
        from scipy.optimize import linear_sum_assignment

        pull = values.jacobian(model.equal_weights, assumed, penalized) * per_parameter[penalized]
        moments, owners = linear_sum_assignment(np.abs(pull) / spread[assumed, None], maximize=True)
        moments = assumed[moments]
        owners = penalized[owners]
        own_moment[owners] = moments
        leeway[moments] = np.where(theta[owners] == 0, _LEEWAY_AT_ZERO, _LEEWAY_ONCE_KEPT)
    return Scale(spread, per_parameter, own_moment, leeway)


def is_constant(mean_squares: Floats, means: Floats) -> Mask:
    """Mark the moments that vary by no more than rounding."""
    return mean_squares - means**2 <= 1e-13 * means**2


def _partial_deviations(model: MomentModel, values: MomentValues) -> Floats:
    valid = model.valid
    weights = model.equal_weights
    means = values.weighted_sum(weights)
    covariance = -means[valid, None] * means
    if len(valid) == model.n_moments:
        covariance += values.gram(valid, model.equal_roots)
        variance = covariance.diagonal()
    else:
        for part in blocks(len(valid), model.n_obs, at_least=8):
            scores = values.block(valid[part])
            covariance[part] += values.weighted_sum(scores).T / model.n_obs
        variance = values.squares(weights) - means**2
    _refuse(model, is_constant(variance + means**2, means), "do not vary from row to row")

    is_related = ~np.isin(valid, model.side.moments)
    covariance = covariance[is_related]
    slopes = solve_semidefinite(covariance[:, valid[is_related]], covariance)
    explained = (covariance * slopes).sum(axis=0)
    explained[valid] = 0.0
    partial = variance - explained
    _refuse(model, partial <= 1e-12 * variance, "are linear combinations of the trusted moments")
    return np.sqrt(partial) * _widening(model, values, means, variance)


def _widening(model: MomentModel, values: MomentValues, means: Floats, plain: Floats) -> Floats:
    """Return the factor g on each scale that allows for leverage and dependence.

    They make a mean's standard error f times the plain one. A moment is rejected past about
    ν g + π / g plain ones, since the EL weights still see the plain variance. With ν and π as 5 to
    3, g makes that cut f times what it was.
    """
    if model.covariance is None or len(model.valid) == model.n_moments:
        return np.ones_like(plain)
    ratio = model.covariance.variance_ratios(values, means, plain)
    surplus = max(len(model.valid) - len(model.parameters.unpenalized_names), 0)
    # Each surplus valid moment fits some of a moment's noise, and tilts the weights by its own.
    crowding = (model.n_obs + surplus) / (model.n_obs - surplus)
    squared = np.maximum(crowding * ratio, 1.0)
    return (4 * np.sqrt(squared) + np.sqrt(16 * squared - 15)) / 5


def _refuse(model: MomentModel, faulty: Mask, fault: str) -> None:
    if np.count_nonzero(faulty):
        names = name_list(model.moment_names[index] for index in np.flatnonzero(faulty).tolist())
        raise DataError(
            f"These moments of model '{model.name}' {fault}, and so carry no information: "
            f"{names}. Remove them from the spec."
        )
