"""A system's two benchmarks on its trusted moments. Each errs by about -loadings @ mean g."""

from pelcli.estimators.estimates import Estimates, from_errors
from pelcli.inference.fitted import Fitted
from pelcli.inference.two_step import Step


def two_step(fitted: Fitted) -> Estimates:
    return _reported(fitted, fitted.two_step)


def two_stage(fitted: Fitted) -> Estimates | None:
    """With no instruments, the first step only weighs the moments equally, and is not reported."""
    assert fitted.setup.first_step
    return _reported(fitted, fitted.two_stage) if fitted.setup.first_step.has_instruments else None


def _reported(fitted: Fitted, step: Step) -> Estimates:
    errors = fitted.errors(fitted.at(step.theta), step.loadings)
    return from_errors(fitted, step.theta, fitted.active, errors, fitted.covariance)
