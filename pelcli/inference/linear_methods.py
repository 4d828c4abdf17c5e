"""The estimators that only a linear IV model has, in the user's units."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.data.design import Design
from pelcli.data.terms import Use
from pelcli.engine.tuning import GridPoint
from pelcli.inference.estimates import Estimates, WithheldError
from pelcli.inference.fitted import Fitted
from pelcli.inference.linear_system import LinearSystem
from pelcli.inference.refit import kernel_root, refit, trimming_factor
from pelcli.inference.two_stage import two_stage


def two_stage_estimates(fitted: Fitted, system: LinearSystem) -> tuple[Floats, Estimates]:
    """Return θ in working units too."""
    values, covariance = two_stage(system)
    theta = np.zeros(fitted.model.n_parameters)
    theta[fitted.estimated] = values
    return theta, Estimates.from_working(fitted.model, theta, fitted.estimated, covariance)


def refit_estimates(
    fitted: Fitted, system: LinearSystem, design: Design, chosen: GridPoint
) -> Estimates:
    if fitted.variance.lags:
        raise WithheldError("its jackknife needs independent observations, which HAC rules out")
    if not fitted.standardized:
        raise WithheldError("its correction for selection needs tuning.standardize: true")
    candidates = design.where(Use.VALID, Use.ASSUMED, Use.UNCERTAIN)
    kept = candidates[fitted.point.auxiliary[candidates] == 0]
    instruments = design.values[kept]
    instruments /= fitted.scale.moments[kept, None]
    kappa = trimming_factor(np.sqrt(fitted.model.n_obs) * (chosen.nu + chosen.pi))
    endogenous = np.arange(len(system.endogenous))
    theta = fitted.point.theta.copy()
    root = kernel_root(system, system.sampling.root_weighted(instruments))
    theta[endogenous], covariance = refit(system, root, theta[endogenous], kappa)
    return Estimates.from_working(fitted.model, theta, endogenous, covariance)
