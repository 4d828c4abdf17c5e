"""The first stage and the reduced form: each regressor and the outcome on the valid instruments."""

import numpy as np

from pelcli.design.terms import Use
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.request import Request
from pelcli.inference.regression import LinearMoments
from pelcli.inference.scores import Scores
from pelcli.linalg.dense import solve_lower


def stages(moments: LinearMoments, request: Request) -> dict[str, Estimates] | None:
    """Return the instruments' coefficients, given the controls, by each equation's left side.

    The partialled instruments are C times the reduced form's orthonormal ones, so their
    coefficients and effective instruments are C⁻ᵀ times those of the reduced form.
    """
    if not moments.system.n_endogenous:
        return None
    design = moments.design
    form = moments.reduced_form
    valid = design.where(Use.VALID)
    to_own = solve_lower(moments.system.loadings, np.eye(len(valid))).T
    effective = form.instruments.mixed(to_own)
    covariance = form.covariance
    degrees = np.full(len(valid), form.degrees)
    if len(valid) > 1 and covariance.affords_degrees(len(valid)):
        degrees = covariance.degrees(effective.block(effective.every))
    degrees = np.minimum(degrees, covariance.most_degrees)
    equations = {}
    for at, position in enumerate(design.where(Use.ENDOGENOUS, Use.OUTCOME)):
        unit = design.spread[position] / design.spread[valid]
        std_errors = np.sqrt(covariance.variances(Scores.of(effective, form.residuals[at])))
        std_errors[degrees == 0] = np.nan
        equations[design.columns[position].name] = Estimates(
            design.names_at(valid), to_own @ form.slopes[:, at] * unit, std_errors * unit, degrees
        )
    return equations
