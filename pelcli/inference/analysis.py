"""Runs the inference that a spec asks for, and collects what had to be withheld."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pelcli.engine.tuning import TunedFit
from pelcli.errors import name_list
from pelcli.inference.debiased import pel_and_debiased
from pelcli.inference.estimates import Estimates, WithheldError
from pelcli.inference.fitted import Fitted
from pelcli.inference.identification import on_bounds, require_identified
from pelcli.inference.linear_methods import refit_estimates, two_stage_estimates
from pelcli.inference.linear_system import LinearSystem
from pelcli.inference.ppel import Projector
from pelcli.inference.regions import joint_region
from pelcli.inference.targets import Positions, Targets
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
    regions: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def attempting(self, statistic: str) -> Iterator[None]:
        try:
            yield
        except WithheldError as reason:
            self.warnings.append(f"{statistic} is withheld: {reason}.")


def analyze(spec: Spec, setup: Setup, tuned: TunedFit, targets: Targets | None) -> Analysis:
    """Test every uncertain moment and, given `targets`, estimate by every method."""
    fitted = Fitted(setup.model, tuned.point, tuned.scale, Variance(), spec.tuning.standardize)
    require_identified(fitted)
    analysis = Analysis(fitted)
    with analysis.attempting("The validity test of each moment"):
        analysis.validity = validity_tests(fitted)
    if targets is not None:
        projectors = {zeta: Projector(fitted, zeta) for zeta in spec.inference.zeta}
        _add_ppel(analysis, projectors, targets.single)
        _add_regions(analysis, spec, next(iter(projectors.values())), targets.joint)
        _add_other_methods(analysis, spec, setup, tuned)
    if bounded := on_bounds(fitted):
        _withhold_on_bounds(analysis, bounded)
    return analysis


def _withhold_on_bounds(analysis: Analysis, names: list[str]) -> None:
    analysis.estimates = {
        key: each.without_errors_for(names) for key, each in analysis.estimates.items()
    }
    analysis.sensitivity = {
        key: each.without_errors_for(names) for key, each in analysis.sensitivity.items()
    }
    analysis.regions = [each for each in analysis.regions if set(names).isdisjoint(each["targets"])]
    analysis.warnings.insert(
        0,
        f"On a bound at the solution: {name_list(names)}. The theory needs an interior point, so "
        "their standard errors and regions are withheld, and the others may be off. Widen the "
        "bounds.",
    )


def _add_regions(
    analysis: Analysis, spec: Spec, projector: Projector, sets: list[Positions]
) -> None:
    for group in sets:
        names = ", ".join(group)
        null = np.array([spec.inference.hypothesis.get(name, 0.0) for name in group])
        with analysis.attempting(f"The region for {names}"):
            estimate = projector.estimate(list(group.values()))
            region = joint_region(estimate, list(group), null, spec.inference.levels, el=True)
            analysis.regions.append(region)
            analysis.warnings += [
                f"The {each['level']:.4g} EL-ratio set for {names} is {each['shape']}, so the Wald "
                "one understates the doubt. An infinite end is written null."
                for each in region["sets"]
                if each["shape"] != "bounded"
            ]
            if any(np.isinf(test["statistic"]) for test in region["tests"].values()):
                analysis.warnings.append(
                    f"The EL ratio for {names} is infinite (written null) at the hypothesis: no "
                    "weighting of the data agrees with it."
                )


def _add_ppel(analysis: Analysis, projectors: dict[float, Projector], targets: Positions) -> None:
    for zeta, projector in projectors.items():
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
    analysis.estimates["ppel"] = next(iter(analysis.sensitivity.values()))


def _add_other_methods(analysis: Analysis, spec: Spec, setup: Setup, tuned: TunedFit) -> None:
    fitted, estimates = analysis.fitted, analysis.estimates
    unknown = np.full((len(fitted.estimated),) * 2, np.nan)
    estimates["pel"] = Estimates.from_working(
        fitted.model, fitted.point.theta, fitted.estimated, unknown
    )
    with analysis.attempting("PEL's standard error, and with it DB-PEL,"):
        estimates["pel"], estimates["db_pel"] = pel_and_debiased(fitted, tuned.chosen.fit.weights)
    if len(fitted.estimated) < fitted.model.n_parameters:
        estimates["pel"] = estimates["pel"].with_zeros(fitted.model.parameters.names)
        analysis.warnings.append(
            "A coefficient that PEL shrank to zero has no standard error; for its PPEL interval, "
            "list it under inference.targets. The other methods take the kept ones as given."
        )
    with analysis.attempting("EL on the valid moments"):
        estimates["el"] = valid_el(fitted, tuned.pilot).estimates
    if design := setup.linear_design:
        classical = spec.inference.covariance == "classical"
        system = LinearSystem.of(
            design, fitted.estimated, setup.sampling, fitted.variance, classical
        )
        with analysis.attempting("2SLS"):
            estimates["2sls"] = two_stage_estimates(fitted, system)
        if len(fitted.model.uncertain) and len(system.endogenous):
            with analysis.attempting("The refit"):
                estimates["refit"] = refit_estimates(fitted, system, design, tuned.chosen)
