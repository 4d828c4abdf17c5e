"""The estimators that only a linear IV model has, in the user's units."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.design.columns import Design
from pelcli.design.terms import Use
from pelcli.engine.tuning import GridPoint
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.estimators.linear_system import LinearSystem
from pelcli.estimators.refit import kernel_root, refit, trimming_factor
from pelcli.estimators.two_stage import two_stage


def two_stage_estimates(estimation: Estimation, system: LinearSystem) -> tuple[Floats, Estimates]:
    """Return θ in working units too."""
    values, covariance = two_stage(system)
    theta = np.zeros(estimation.model.n_parameters)
    theta[estimation.estimated] = values
    return theta, Estimates.from_working(estimation.model, theta, estimation.estimated, covariance)


def refit_estimates(
    estimation: Estimation, system: LinearSystem, design: Design, chosen: GridPoint
) -> Estimates:
    if estimation.variance.lags:
        raise WithheldError("its jackknife needs independent observations, which HAC rules out")
    if not estimation.standardized:
        raise WithheldError("its correction for selection needs tuning.standardize: true")
    candidates = design.where(Use.VALID, Use.ASSUMED, Use.UNCERTAIN)
    kept = candidates[estimation.point.auxiliary[candidates] == 0]
    instruments = design.values[kept]
    instruments /= estimation.scale.moments[kept, None]
    kappa = trimming_factor(np.sqrt(estimation.model.n_obs) * (chosen.nu + chosen.pi))
    endogenous = np.arange(len(system.endogenous))
    theta = estimation.point.theta.copy()
    root = kernel_root(system, system.sampling.root_weighted(instruments))
    theta[endogenous], covariance = refit(system, root, theta[endogenous], kappa)
    return Estimates.from_working(estimation.model, theta, endogenous, covariance)
