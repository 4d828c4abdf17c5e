"""Two-stage least squares on the valid instruments."""

from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats
from pelcli.design.variance import Variance
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation, Scores


def two_stage(estimation: Estimation) -> Estimates | None:
    """Return (X̂'WX)⁻¹X̂'Wy, for regressors X (n, p) and their first-stage fit X̂.

    The classical variance puts the residuals' mean square, on n - p degrees of freedom, in the
    place of each squared residual.
    """
    system = estimation.system
    if not (system and estimation.model.is_linear):
        return None
    theta, residual = two_stage_fit(estimation)
    scores = Scores(system.effective_instruments(), residual)
    if estimation.is_classical:
        df = estimation.residual_df(system.n_endogenous)
        most = df if estimation.variance.is_corrected else np.inf
        variance = replace(Variance.plain(estimation.setup.sampling), most_degrees=most)
        scores = Scores(
            scores.instruments, np.full_like(residual, np.sqrt(residual @ residual / df)), variance
        )
    return estimation.estimates(theta, estimation.kept, scores)


def two_stage_fit(estimation: Estimation) -> tuple[Floats, Floats]:
    """Return θ and the residual, in working units."""
    assert estimation.system
    theta = np.zeros(estimation.model.n_parameters)
    try:
        theta[estimation.kept], residual = estimation.system.two_stage()
    except np.linalg.LinAlgError:
        raise WithheldError("its regressors or instruments are collinear") from None
    return theta, residual
