"""Whether the fit pins every parameter down: to one root, and away from its bounds."""

import numpy as np

from pelcli.arrays import Record
from pelcli.errors import DataError, FitError, name_list
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import independent_moments
from pelcli.linalg.dense import damped_cholesky, solve_lower
from pelcli.notes import Note, doubt

_FLAT = 1e-7


def require_identified(fitted: Fitted) -> None:
    """Raise if some change of the unpenalized parameters leaves the valid moments as they are."""
    model = fitted.model
    free = np.flatnonzero(~model.parameters.penalized)
    if not (len(free) and len(model.valid)):
        return
    # Whitened, so that moments which nearly repeat one another do not look like a flat direction.
    gram = fitted.values.gram(model.valid, model.equal_roots)
    root = damped_cholesky(gram + 1e-9 * np.diag(gram.diagonal()))
    jacobian = solve_lower(root, fitted.jacobian[np.ix_(model.valid, free)])
    length = np.linalg.norm(jacobian, axis=0)
    moves = length * fitted.scale.parameters[free] > _FLAT
    _, strengths, directions = np.linalg.svd(
        jacobian * moves / np.where(moves, length, 1), full_matrices=False
    )
    involved = (np.abs(directions[strengths < _FLAT]) > 1e-3).any(axis=0)
    if involved.any():
        names = name_list(model.parameters.names[index] for index in free[involved])
        raise FitError(
            f"Not identified at the solution: {names}. In model '{model.name}' they can change "
            "without moving the trusted moments. Remove or fix one, add a trusted moment that "
            "depends on it, or set starting values and bounds that avoid this point."
        )


def require_distinct(fitted: Fitted) -> None:
    """Raise if one of a system's trusted moments is a combination of the others."""
    model = fitted.model
    if redundant := sorted({*model.valid} - {*independent_moments(fitted, model.valid)}):
        raise DataError(
            f"the others add up to {name_list(model.moment_names[at] for at in redundant)}, as "
            "with shares or a full set of dummies. Leave out that equation or instrument.",
            ("moments", "valid"),
        )


def root_records(fitted: Fitted) -> list[Record]:
    """Describe each root of the trusted moments, the chosen one first, if there are several."""
    model = fitted.model
    path = fitted.path
    return [
        {
            "parameters": dict(
                zip(model.parameters.names, model.units.user_theta(each.point.theta), strict=True)
            ),
            "el_ratio": each.el_ratio,
            "chosen": each is path.pilot,
        }
        for each in [path.pilot] * bool(path.rivals) + list(path.rivals)
    ]


def root_doubts(records: list[Record]) -> list[Note]:
    if not records:
        return []
    chosen, *others = (
        name_list((f"{name} = {value:.3g}" for name, value in each["parameters"].items()), most=5)
        for each in records
    )
    listed = name_list((f"({each})" for each in others), most=4)
    text = (
        f"The trusted moments have at least {len(records)} roots, and cannot tell them apart. "
        f"Every method works from ({chosen}), where all the moments together fit best, and no "
        f"interval allows for the others: {listed}. Rule those out with bounds under "
        "model.parameters."
    )
    return [doubt(text, "The trusted moments have several roots.")]


def on_bounds(fitted: Fitted) -> list[str]:
    """Name the parameters that sit on a bound, other than those shrunk to zero."""
    parameters = fitted.model.parameters
    theta = fitted.point.theta
    room = np.minimum(theta - parameters.lower, parameters.upper - theta)
    touching = room <= 1e-9 * fitted.scale.parameters
    return [parameters.names[index] for index in fitted.nonzero if touching[index]]
