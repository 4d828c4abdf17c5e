"""Tests built on the trusted moments' distance from zero."""

from contextlib import suppress

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.estimators.estimates import WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.estimators.two_stage import two_stage_fit
from pelcli.linalg.dense import checked_inverse, solve_semidefinite
from pelcli.models.protocol import Role


def first_step(estimation: Estimation) -> Floats:
    """Return a consistent θ from the trusted moments: 2SLS where there is one.

    A dynamic panel takes one-step GMM on the valid and the assumed moments.
    """
    if panel := estimation.setup.panel:
        model, trusted = estimation.model, np.flatnonzero(estimation.model.roles != Role.UNCERTAIN)
        values = model.at(np.zeros(model.n_parameters))
        jacobian = values.jacobian(model.equal_weights, trusted, estimation.kept)
        weighted = solve_semidefinite(panel.pattern[np.ix_(trusted, trusted)], jacobian).T
        return -solve_semidefinite(
            weighted @ jacobian, weighted @ values.weighted_sum(model.equal_weights, trusted)
        )
    with suppress(WithheldError):
        if estimation.system and estimation.model.is_linear and not estimation.setup.stand_ins:
            return two_stage_fit(estimation)[0]
        return estimation.valid_fit[0]
    return estimation.point.theta


def split_distance(
    estimation: Estimation, theta: Floats, moments: Indices | None = None
) -> tuple[float, float]:
    """Split the GMM distance of some moments at θ in two. The default is the trusted ones.

    The first part is what no parameter value could remove: Hansen's J. The second is the rest,
    which measures how far θ lies from the value that these moments prefer.

    For their mean m (k), its covariance V and Jacobian D (k, p), the distance is m'V⁻¹m, and the
    second part is m'V⁻¹D (D'V⁻¹D)⁻¹ D'V⁻¹m (Hansen 1982; Newey and West 1987).
    """
    model, moments = estimation.model, estimation.trusted if moments is None else moments
    values = model.at(theta)
    rows = values.by_row
    precision = (
        checked_inverse(
            estimation.variance.between(rows.columns.take(moments), rows.residual, rows.residual)
        )
        * model.n_obs**2
    )
    means = values.weighted_sum(model.equal_weights, moments)
    jacobian = values.jacobian(model.equal_weights, moments, estimation.kept)
    score = jacobian.T @ precision @ means
    removable = float(score @ checked_inverse(jacobian.T @ precision @ jacobian) @ score)
    return max(float(means @ precision @ means) - removable, 0.0), removable
