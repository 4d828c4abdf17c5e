"""Standard units for moments and parameters, so that the user's units do not decide the fit."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Mask, blocks, solve_semidefinite
from pelcli.errors import DataError, name_list
from pelcli.models.protocol import MomentModel, MomentValues, Role


@dataclass(frozen=True)
class Scale:
    """One standard unit of each moment and of each parameter."""

    moments: Floats
    parameters: Floats


def measure_scale(model: MomentModel, theta: Floats) -> Scale:
    """Measure the standard units at θ.

    A valid moment's unit is its standard deviation. Any other moment's is the standard
    deviation of its residual on the valid ones. A parameter's unit is the change that moves a
    standardized moment by about one.
    """
    values = model.at(theta)
    spread = _partial_deviations(model, values)
    sensitivity = values.sensitivity()
    if sensitivity is None:
        trusted = np.flatnonzero(model.roles != Role.UNCERTAIN)
        jacobian = values.jacobian(model.equal_weights, trusted, np.arange(model.n_parameters))
        sensitivity = np.abs(jacobian / spread[trusted, None]).max(axis=0)
    return Scale(spread, 1.0 / np.where(sensitivity > 1e-100, sensitivity, 1.0))


def _partial_deviations(model: MomentModel, values: MomentValues) -> Floats:
    every, valid = np.arange(model.n_moments), model.valid
    means = values.weighted_sum(model.equal_weights)
    variance = np.zeros(len(every))
    covariance = np.zeros((len(valid), len(every)))
    for rows in blocks(model.n_obs, len(every), at_least=32):
        centred = values.block(every, rows)
        centred -= means[:, None]
        variance += np.einsum("ij,ij->i", centred, centred) / model.n_obs
        covariance += centred[valid] @ centred.T / model.n_obs
    _refuse(model, variance <= 1e-24 * means**2, "do not vary from row to row")

    explained = (covariance * solve_semidefinite(covariance[:, valid], covariance)).sum(axis=0)
    explained[valid] = 0.0
    partial = variance - explained
    _refuse(model, partial <= 1e-12 * variance, "are linear combinations of the valid moments")
    return np.sqrt(partial)


def _refuse(model: MomentModel, faulty: Mask, fault: str) -> None:
    if faulty.any():
        names = name_list(model.moment_names[index] for index in np.flatnonzero(faulty).tolist())
        raise DataError(
            f"These moments of model '{model.name}' {fault}, and so carry no information: "
            f"{names}. Remove them from the spec."
        )
