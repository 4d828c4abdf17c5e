"""Runs the inference that a spec asks for, and collects what had to be withheld."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from pelcli.engine.tuning import TunedFit
from pelcli.errors import name_list
from pelcli.inference.debiased import pel_and_debiased
from pelcli.inference.estimates import Estimates, WithheldError
from pelcli.inference.fitted import Fitted
from pelcli.inference.linear_system import LinearSystem
from pelcli.inference.ppel import Projector
from pelcli.inference.two_stage import two_stage
from pelcli.inference.valid_el import valid_el
from pelcli.inference.validity import ValidityTests, validity_tests
from pelcli.inference.variance import Variance
from pelcli.models.setup import Setup
from pelcli.spec.schema import Spec


@dataclass
class Analysis:
    """Everything inferred from one fit."""

    fitted: Fitted
    validity: ValidityTests | None = None
    estimates: dict[str, Estimates] = field(default_factory=dict)
    sensitivity: dict[float, Estimates] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def attempting(self, statistic: str) -> Iterator[None]:
        try:
            yield
        except WithheldError as reason:
            self.warnings.append(f"{statistic} is withheld: {reason}.")


def analyze(spec: Spec, setup: Setup, tuned: TunedFit, intervals: bool) -> Analysis:
    """Test every uncertain moment and, if `intervals`, estimate by every method."""
    fitted = Fitted(setup.model, tuned.point, tuned.scale, Variance(), spec.tuning.standardize)
    analysis = Analysis(fitted)
    with analysis.attempting("The validity test of each moment"):
        analysis.validity = validity_tests(fitted)
    if intervals:
        _add_ppel(analysis, spec, setup)
        _add_other_methods(analysis, spec, setup, tuned)
    return analysis


def _add_ppel(analysis: Analysis, spec: Spec, setup: Setup) -> None:
    targets = {name: index for index, name in enumerate(setup.model.parameters.names)}
    for zeta in spec.inference.zeta:
        projector = Projector(analysis.fitted, zeta)
        values, variances = np.full((2, len(targets)), np.nan)
        for position, (name, target) in enumerate(targets.items()):
            with analysis.attempting(f"PPEL for {name} at ζ = {zeta:g}"):
                estimate = projector.estimate([target])
                values[position], variances[position] = (
                    estimate.values[0],
                    estimate.covariance[0, 0],
                )
        analysis.sensitivity[zeta] = Estimates(list(targets), values, np.sqrt(variances))
        if raised := [name for name, target in targets.items() if target in projector.raised_slack]:
            analysis.warnings.append(
                f"PPEL's projection was infeasible at ζ = {zeta:g} for {name_list(raised)}, so its "
                f"slack was raised from {projector.slack:.2g} to as much as "
                f"{max(projector.raised_slack.values()):.2g}. Those intervals may be too narrow."
            )
    analysis.estimates["ppel"] = analysis.sensitivity[spec.inference.zeta[0]]


def _add_other_methods(analysis: Analysis, spec: Spec, setup: Setup, tuned: TunedFit) -> None:
    fitted, estimates = analysis.fitted, analysis.estimates
    unknown = np.full((len(fitted.estimated),) * 2, np.nan)
    estimates["pel"] = Estimates.from_working(
        fitted.model, fitted.point.theta, fitted.estimated, unknown
    )
    with analysis.attempting("PEL's standard error, and with it DB-PEL,"):
        estimates["pel"], estimates["db_pel"] = pel_and_debiased(fitted, tuned.chosen.fit.weights)
    with analysis.attempting("EL on the valid moments"):
        estimates["el"] = valid_el(fitted, tuned.pilot).estimates
    if setup.linear_design:
        system = LinearSystem.of(fitted, setup.linear_design)
        with analysis.attempting("2SLS"):
            estimates["2sls"] = two_stage(system, spec.inference.covariance == "classical")
