"""Two-step GMM on the trusted moments (Hansen 1982), as Stata and linearmodels have it.

Each step minimizes m'S⁻¹m, for the moments' sums m (k) and their Jacobian D (k, p). At first S is
Z'WZ within each equation, which gives 2SLS. Then it is the sums' covariance there, uncentred.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sampling
from pelcli.errors import WithheldError
from pelcli.linalg.dense import checked_inverse
from pelcli.models.protocol import MomentArray, MomentModel, NonFiniteMomentsError

# A step has converged when the next would move θ by less than this many standard errors.
_CONVERGED = 1e-6


class Step(NamedTuple):
    """`loadings` (p, r) are (D'S⁻¹D)⁻¹D'S⁻¹ for the mean moments, and `distance` is m'S⁻¹m."""

    theta: Floats
    loadings: Floats
    distance: float


def two_stage_weighting(rows: MomentArray, chosen: Indices, sampling: Sampling) -> Floats:
    """Return Z'WZ within each equation. A moment with no instruments has the constant."""
    weights = sampling.by_row
    found = np.zeros((len(chosen), len(chosen)))
    for equation in rows.equations:
        places, own = equation.among(chosen)
        if equation.residual is not None:
            found[np.ix_(places, places)] = equation.columns.gram(own, np.sqrt(weights))
        elif equation.present is None:
            found[places, places] = weights.sum()
        else:
            found[places, places] = equation.present[own] @ weights
    return found


def minimized(
    model: MomentModel, chosen: Indices, covariance: Floats, start: Floats, active: Indices
) -> Step:
    """Minimize m'S⁻¹m over the active parameters, for S = `covariance`, or raise WithheldError."""
    from scipy.optimize import least_squares

    try:
        root = np.linalg.cholesky(checked_inverse(covariance)).T
    except np.linalg.LinAlgError:
        raise WithheldError(f"the covariance of its {len(chosen):,} moments is singular") from None
    ones = np.ones(model.n_obs)

    def whole(free: Floats) -> Floats:
        theta = start.copy()
        theta[active] = free
        return theta

    def sums(free: Floats) -> Floats:
        with suppress(NonFiniteMomentsError):
            return root @ model.at(whole(free)).weighted_sum(ones, chosen)
        return np.full(len(chosen), np.inf)

    def jacobian(free: Floats) -> Floats:
        return root @ model.at(whole(free)).jacobian(ones, chosen, active)

    bounds = (model.parameters.lower[active], model.parameters.upper[active])
    with suppress(NonFiniteMomentsError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        free = least_squares(
            sums,
            start[active],
            jacobian,
            bounds,
            x_scale="jac",
            ftol=None,
            xtol=1e-13,
            gtol=None,
            max_nfev=300,
        ).x
        slopes = jacobian(free)
        loadings = np.zeros((len(active), model.n_moments))
        loadings[:, chosen] = checked_inverse(slopes.T @ slopes) @ slopes.T @ root * model.n_obs
        values = model.at(whole(free))
        terms = np.array([values.combine(row) for row in loadings])
        if (np.abs(terms.sum(axis=1)) <= _CONVERGED * np.linalg.norm(terms, axis=1)).all():
            return Step(whole(free), loadings, float(sums(free) @ sums(free)))
    raise WithheldError("it has no minimum near the trusted moments' own fit, within the bounds")
