"""The estimators that only a linear IV model has, in the user's units."""

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.data.design import Design, Use
from pelcli.engine.tuning import GridPoint
from pelcli.inference.estimates import Estimates, WithheldError
from pelcli.inference.fitted import Fitted
from pelcli.inference.linear_system import LinearSystem
from pelcli.inference.refit import refit, trimming_factor
from pelcli.inference.two_stage import two_stage


def two_stage_estimates(fitted: Fitted, system: LinearSystem) -> Estimates:
    return _in_user_units(fitted, fitted.estimated, *two_stage(system))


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
    start = fitted.point.theta[endogenous]
    return _in_user_units(
        fitted, endogenous, *refit(system, system.sampling.root_weighted(instruments), start, kappa)
    )


def _in_user_units(
    fitted: Fitted, positions: Indices, values: Floats, covariance: Floats
) -> Estimates:
    theta = np.zeros(fitted.model.n_parameters)
    theta[positions] = values
    return Estimates.from_working(fitted.model, theta, positions, covariance)
