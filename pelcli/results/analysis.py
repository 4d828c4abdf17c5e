"""Runs the inference that a spec asks for."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pelcli.diagnostics.checks import Diagnostics, diagnostic_warnings
from pelcli.diagnostics.each_moment import ValidityTests, validity_tests
from pelcli.diagnostics.identification import on_bounds, require_identified
from pelcli.engine.tuning import TuningPath
from pelcli.errors import name_list
from pelcli.estimators.el import valid_el
from pelcli.estimators.estimates import Estimates, attempting
from pelcli.estimators.estimation import Estimation
from pelcli.estimators.linear_methods import refit_estimates, two_stage_estimates
from pelcli.estimators.linear_system import LinearSystem
from pelcli.estimators.pel import pel_and_debiased
from pelcli.estimators.ppel import Projector, ppel_estimates
from pelcli.estimators.regions import ppel_regions
from pelcli.estimators.targets import Targets
from pelcli.estimators.variance import Variance
from pelcli.models.setup import Setup
from pelcli.spec.schema import Inference, Spec

_SUSPECT_GAIN = 5


@dataclass
class Analysis:
    """Everything inferred from one fit. What had to be withheld is among the warnings."""

    estimation: Estimation
    validity: ValidityTests | None = None
    estimates: dict[str, Estimates] = field(default_factory=dict)
    sensitivity: dict[float, Estimates] = field(default_factory=dict)
    regions: list[dict[str, Any]] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def revise(self, change: Callable[[Estimates], Estimates]) -> None:
        self.estimates = {key: change(each) for key, each in self.estimates.items()}
        self.sensitivity = {key: change(each) for key, each in self.sensitivity.items()}


def analyze(spec: Spec, setup: Setup, tuned: TuningPath, targets: Targets | None) -> Analysis:
    """Test the moments and, given `targets`, estimate by every method."""
    variance = Variance(spec.inference.lags_for(setup.model.n_obs))
    n_fitted = np.count_nonzero(tuned.point.theta) + (
        setup.design.n_absorbed if setup.design else 0
    )
    share = 1 - float(n_fitted) / setup.sampling.n_rows if setup.model.is_linear else 1.0
    estimation = Estimation(
        setup.model, tuned.point, tuned.scale, variance, spec.tuning.standardize, share
    )
    require_identified(estimation)
    analysis, system = Analysis(estimation), None
    if setup.design:
        system = LinearSystem.of(
            setup.design, estimation.estimated, variance, spec.inference.covariance == "classical"
        )
    with attempting("The validity test of each moment", analysis.warnings):
        analysis.validity = validity_tests(estimation)
    benchmarks = _check_valid_moments(analysis, system, tuned, spec.inference.levels)
    if targets is not None:
        analysis.estimates |= benchmarks
        _add_ppel(analysis, spec.inference, targets)
        _add_pel(analysis, tuned)
        if setup.design and system and _has_refit(estimation, system):
            with attempting("The refit", analysis.warnings):
                analysis.estimates["refit"] = refit_estimates(
                    estimation, system, setup.design, tuned.chosen
                )
    _flag_untested_precision(analysis)
    analysis.revise(lambda estimates: estimates.without(setup.absorbed))
    if bounded := on_bounds(estimation):
        _withhold_on_bounds(analysis, bounded)
    return analysis


def _has_refit(estimation: Estimation, system: LinearSystem) -> bool:
    return bool(
        estimation.model.is_linear and len(estimation.model.uncertain) and len(system.endogenous)
    )


def _flag_untested_precision(analysis: Analysis) -> None:
    refit, two_stage = analysis.estimates.get("refit"), analysis.estimates.get("2sls")
    if refit and two_stage:
        gain = (two_stage.std_errors[: len(refit.names)] / refit.std_errors).max()
        if gain > _SUSPECT_GAIN:
            analysis.warnings.append(
                f"The refit's interval is {gain:.0f} times shorter than that of 2SLS. The valid "
                "instruments are too imprecise to detect a bias of its width, so it rests on the "
                "kept instruments being valid."
            )


def _check_valid_moments(
    analysis: Analysis, system: LinearSystem | None, tuned: TuningPath, levels: list[float]
) -> dict[str, Estimates]:
    """Add the diagnostics, and return the estimates from the valid moments alone."""
    estimation, estimates, plain_el = analysis.estimation, {}, None
    first_step = estimation.point.theta
    with attempting("EL on the valid moments", analysis.warnings):
        plain_el = valid_el(estimation, tuned.pilot)
        first_step, estimates["el"] = plain_el.theta, plain_el.estimates
    if system and estimation.model.is_linear:
        with attempting("2SLS", analysis.warnings):
            first_step, estimates["2sls"] = two_stage_estimates(estimation, system)
    analysis.diagnostics = Diagnostics(estimation, system, plain_el, first_step, levels).records()
    analysis.warnings[:0] = diagnostic_warnings(analysis.diagnostics)
    return estimates


def _add_ppel(analysis: Analysis, inference: Inference, targets: Targets) -> None:
    projectors = [Projector(analysis.estimation, zeta) for zeta in dict.fromkeys(inference.zeta)]
    for projector in projectors:
        analysis.sensitivity[projector.zeta] = ppel_estimates(
            projector, targets.single, analysis.warnings
        )
    analysis.estimates["ppel"] = analysis.sensitivity[inference.zeta[0]]
    analysis.regions = ppel_regions(projectors[0], targets.joint, inference, analysis.warnings)
    analysis.warnings += [
        f"PPEL's projection was infeasible at ζ = {each.zeta:g}, so its slack was raised from "
        f"{each.slack:.2g} to as much as {each.highest_slack:.2g}. Its intervals may be too narrow."
        for each in projectors
        if each.highest_slack > each.slack
    ]


def _add_pel(analysis: Analysis, tuned: TuningPath) -> None:
    estimation, estimates = analysis.estimation, analysis.estimates
    unknown = np.full((len(estimation.estimated),) * 2, np.nan)
    estimates["pel"] = Estimates.from_working(
        estimation.model, estimation.point.theta, estimation.estimated, unknown
    )
    with attempting("PEL's standard error, and with it DB-PEL,", analysis.warnings):
        estimates["pel"], estimates["db_pel"] = pel_and_debiased(
            estimation, tuned.chosen.fit.weights
        )
    if len(estimation.estimated) < estimation.model.n_parameters:
        estimates["pel"] = estimates["pel"].with_zeros(estimation.model.parameters.names)
        analysis.warnings.append(
            "A coefficient that PEL shrank to zero has no standard error; for its PPEL interval, "
            "list it under inference.targets. The other methods take the kept ones as given."
        )


def _withhold_on_bounds(analysis: Analysis, names: Collection[str]) -> None:
    analysis.revise(lambda estimates: estimates.without_errors_for(names))
    analysis.regions = [each for each in analysis.regions if set(names).isdisjoint(each["targets"])]
    analysis.warnings.insert(
        0,
        f"On a bound at the solution: {name_list(names)}. The theory needs an interior point, so "
        "their standard errors and regions are withheld, and the others may be off. Widen the "
        "bounds.",
    )
