"""Choosing one root where the trusted moments have several.

A *root* is a local minimum of their EL ratio that they cannot tell from the lowest. Those that the
starts lead to are known, and any that the fit itself ends near. Others may exist.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pelcli.arrays import Floats
from pelcli.engine.fit import Solution
from pelcli.engine.pilot import fit_el, valid_gmm
from pelcli.engine.tuning import TuningPath
from pelcli.errors import DataError, FitError
from pelcli.linalg.dense import solve_semidefinite
from pelcli.models.protocol import MomentModel, NonFiniteMomentsError
from pelcli.models.restricted import restrict

# As in the guard, the trusted moments rule a fit out only at this size.
_SIZE = 0.001
# Two fits within a tenth of a standard error are one.
_SAME = 0.01


def at_one_root(
    model: MomentModel, pilots: Sequence[Solution], tune: Callable[[Solution], TuningPath]
) -> TuningPath:
    """Tune from each root, and keep the path with the lowest BIC, with the root that it ends near.

    Ties go to the smallest values of the parameters, the first one first.
    """
    path = tune(pilots[0])
    if model.is_linear or model.parameters.penalized.any() or not len(model.valid):
        return path
    roots = _roots(model, [*pilots, _root_near(model, path)])
    if not roots:
        return path
    paths = [path]
    for root in roots:
        if root is not pilots[0]:
            with suppress(DataError, FitError):
                paths.append(tune(root))
    best = min(paths, key=lambda each: (round(each.chosen.bic, 5), *each.point.theta))
    near = _root_near(model, best)
    root = next((each for each in roots if _are_same(model, each, near)), best.pilot)
    rivals = [each for each in roots if not _are_same(model, each, root)]
    return replace(best, pilot=root, rivals=rivals)


def _roots(model: MomentModel, fits: Sequence[Solution]) -> list[Solution]:
    """Return the distinct fits that the trusted moments allow, unless that is just the first."""
    highest = min(each.el_ratio for each in fits) + chdtri(model.n_parameters, _SIZE)
    found: list[Solution] = []
    for fit in fits:
        is_root = fit.converged and fit.el_ratio <= highest
        if is_root and not any(_are_same(model, each, fit) for each in found):
            found.append(fit)
    is_first_alone = len(found) == 1 and found[0] is fits[0]
    return [] if is_first_alone or not fits[0].converged else found


def _root_near(model: MomentModel, path: TuningPath) -> Solution:
    """Return the pilot or, if PEL has left its neighbourhood, the trusted fit from there."""
    theta = path.point.theta
    if _distance(model, path.pilot.point.theta, theta) > chdtri(model.n_parameters, _SIZE):
        with suppress(DataError, NonFiniteMomentsError):
            theta = valid_gmm(model, theta)
            if (fit := fit_el(restrict(model, model.valid, theta), theta)).converged:
                return fit
    return path.pilot


def _are_same(model: MomentModel, one: Solution, other: Solution) -> bool:
    return one is other or _distance(model, one.point.theta, other.point.theta) < _SAME


def _distance(model: MomentModel, theta: Floats, other: Floats) -> float:
    """Return Wald's n Δ'D'V⁻¹DΔ, with the trusted moments' D and V at the first θ."""
    values = model.at(theta)
    jacobian = values.jacobian(model.equal_weights, model.valid, np.arange(len(theta)))
    gap = jacobian @ (other - theta)
    return model.n_obs * gap @ solve_semidefinite(values.gram(model.valid, model.equal_roots), gap)
