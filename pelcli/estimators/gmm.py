"""A system's two benchmarks on its trusted moments. Each errs by about -loadings @ mean g."""

from pelcli.estimators.estimates import Estimates, from_errors
from pelcli.inference.fitted import Fitted
from pelcli.inference.two_step import Step


def two_step(fitted: Fitted) -> Estimates:
    """Return two-step GMM, whose weights are plain, as in other packages."""
    step = fitted.second_step(fitted.covariance.uncorrected, fitted.gmm_moments, fitted.active)
    return _reported(fitted, step)


def two_stage(fitted: Fitted) -> Estimates | None:
    """Return 2SLS. With no instruments it only weighs the moments equally, and is not reported."""
    has_instruments = any(each.residual is not None for each in fitted.values.by_row.equations)
    return _reported(fitted, fitted.two_stage) if has_instruments else None


def _reported(fitted: Fitted, step: Step) -> Estimates:
    errors = fitted.errors(fitted.at(step.theta), step.loadings)
    return from_errors(fitted, step.theta, fitted.active, errors, fitted.covariance)
