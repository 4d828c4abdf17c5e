"""Whether the fit pins every parameter down, away from its bounds."""

import numpy as np

from pelcli.errors import FitError, name_list
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.dense import damped_cholesky, solve_lower

_FLAT = 1e-7


def require_identified(estimation: Estimation) -> None:
    """Raise if some change of the unpenalized parameters leaves the valid moments as they are."""
    model = estimation.model
    free = np.flatnonzero(~model.parameters.penalized)
    if not (len(free) and len(model.valid)):
        return
    # Whitened, so that moments which nearly repeat one another do not look like a flat direction.
    gram = estimation.values.gram(model.valid, np.sqrt(model.equal_weights))
    root = damped_cholesky(gram + 1e-9 * np.diag(gram.diagonal()))
    jacobian = solve_lower(root, estimation.jacobian[np.ix_(model.valid, free)])
    length = np.linalg.norm(jacobian, axis=0)
    moves = length * estimation.scale.parameters[free] > _FLAT
    _, strengths, directions = np.linalg.svd(
        jacobian * moves / np.where(moves, length, 1), full_matrices=False
    )
    involved = (np.abs(directions[strengths < _FLAT]) > 1e-3).any(axis=0)
    if involved.any():
        names = name_list(model.parameters.names[index] for index in free[involved])
        raise FitError(
            f"Not identified at the solution: {names}. In model '{model.name}' they can change "
            "without moving the valid moments. Remove or fix one, add a valid moment that depends "
            "on it, or set starting values and bounds that avoid this point."
        )


def on_bounds(estimation: Estimation) -> list[str]:
    """Name the parameters that sit on a bound, other than those shrunk to zero."""
    parameters, theta = estimation.model.parameters, estimation.point.theta
    margin = 1e-9 * estimation.scale.parameters
    touching = (theta <= parameters.lower + margin) | (theta >= parameters.upper - margin)
    return [parameters.names[index] for index in estimation.estimated if touching[index]]
