"""One draw of a study: its data, its fit, and how far each method landed from the truth."""

from dataclasses import replace
from typing import Any

import numpy as np

from pelcli.confidence_set import ConfidenceSet
from pelcli.design.sample import Sampling
from pelcli.diagnostics.approximation import approximation_doubts
from pelcli.diagnostics.checks import SIZES
from pelcli.errors import DataError, FitError, ModelError, WithheldError
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.ppel import estimate_jointly, project
from pelcli.estimators.regions import el_statistic, wald_statistic
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.distributions import chi_square_test, holm
from pelcli.linalg.linear_system import LinearSystem
from pelcli.linalg.matrix import DenseMatrix
from pelcli.models.setup import Positions, Targets
from pelcli.pipeline import fit, open_job, prepare
from pelcli.results.analysis import Analysis, analyze
from pelcli.results.formats import plain
from pelcli.spec.designs import AppliedDesign, DynamicDesign, SystemDesign
from pelcli.spec.study import StudySpec
from pelcli.studies.applied import draw_applied
from pelcli.studies.designs import Draw, draw
from pelcli.studies.dynamic import draw_dynamic
from pelcli.studies.journal import Outcome
from pelcli.studies.summary import UNBOUNDED
from pelcli.studies.systems import draw_system
from pelcli.tolerance.curves import Answer, asked_counts

# JSON has no infinity, and this many degrees of freedom give the normal distribution.
_NORMAL = 1e15


def draw_data(study: StudySpec, design: int, number: int) -> Draw:
    """Draw from a stream that depends on the seed and the draw's number alone.

    So a design gives the same draws alone or in a list, and designs that differ only in
    severity share their random numbers, as the paper's do.
    """
    settings = study.design[design]
    rng = np.random.default_rng([study.seed, number])
    if isinstance(settings, SystemDesign):
        return draw_system(settings, rng)
    if isinstance(settings, DynamicDesign):
        return draw_dynamic(settings, rng)
    return (
        draw_applied(settings, rng) if isinstance(settings, AppliedDesign) else draw(settings, rng)
    )


def fitting_spec(study: StudySpec, drawn: Draw) -> dict[str, Any]:
    settings = study.model_dump(
        by_alias=True, exclude_defaults=True, include={"penalty", "tuning", "inference"}
    )
    inference = drawn.spec.get("inference", {}) | settings.pop("inference", {})
    return drawn.spec | settings | ({"inference": inference} if inference else {})


def run_draw(study: StudySpec, task: tuple[int, int]) -> Outcome:
    """Return the draw's errors and standard errors, or why it failed."""
    drawn = draw_data(study, *task)
    outcome: Outcome = {"design": task[0], "draw": task[1]}
    spec = fitting_spec(study, drawn)
    n_invalid = len(drawn.invalid)
    spec["inference"] = {"targets": drawn.targets} | spec.get("inference", {})
    if not study.inference.max_invalid:
        spec["inference"]["max_invalid"] = [n_invalid, 2 * n_invalid, "100%"]
    try:
        job = open_job(spec, drawn.data)
        setup = prepare(job)
        targets = setup.targets
        analysis = analyze(fit(job.spec, replace(setup, targets=Targets(targets.single, []))), True)
    except (DataError, FitError, ModelError) as error:
        return outcome | {"failure": str(error)}

    model = setup.model
    invalid = np.isin(model.moment_names, drawn.invalid)[model.uncertain]
    selected = analysis.fitted.kept[model.uncertain]
    estimates = {**analysis.estimates, **_oracle(drawn, setup.sampling)}
    if (tests := analysis.validity) and not invalid.all():
        p_values = tests.p_values[model.uncertain]
        outcome["test_size"] = (p_values[~invalid] < 0.05).mean()
    if analysis.fitted.setup.family_tests:
        outcome["families"] = [
            [each["family"], "", each["rejected"]] for each in analysis.fitted.setup.family_tests
        ]
    if setup.design and len(model.valid) and not setup.with_herd:
        outcome["meaning_warning"] = (
            analysis.diagnostics["direct_effects"].get("p_value", 1) < SIZES["direct_effects"]
        )
    if "scores" in (record := analysis.diagnostics["approximation"]):
        outcome["rough_warning"] = any(approximation_doubts(record))
    words = np.array(analysis.verdicts.words)[model.uncertain]
    if not invalid.all():
        outcome["false_accusation"] = "invalid" in words[~invalid]
    if invalid.any():
        outcome |= {
            f"called_{each}": np.mean(words[invalid] == each) for each in ("invalid", "suspect")
        }
    if not invalid.any():
        outcome["false_alarm"] = _calls_some_invalid(analysis)
    outcome |= {
        "fp": (~selected[~invalid]).mean() if not invalid.all() else None,
        "fn": selected[invalid].mean() if invalid.any() else None,
        "errors": [
            [method, name, value - drawn.truth[name], std_error, min(degrees, _NORMAL)]
            for method, each in estimates.items()
            for name, value, std_error, degrees in zip(
                each.names, each.values, each.std_errors, each.degrees, strict=True
            )
            if name in targets.single
        ],
        "herd_use": [
            [method, name, answer.uses_herd, answer.estimate - drawn.truth[name]]
            for (method, name), answer in _tolerant_answers(analysis).items()
        ],
        "sets": _sets(analysis, drawn),
        "p_values": [
            row for group in targets.joint for row in _joint_tests(analysis, group, drawn)
        ],
    }
    return plain(outcome)


def _calls_some_invalid(analysis: Analysis) -> bool:
    """Say whether Holm's test or the tolerant sets claim that some moment is invalid."""
    if analysis.validity and (holm(analysis.validity.p_values) < 0.05).any():
        return True
    return not isinstance(analysis.tolerance, str) and analysis.tolerance.fewest_invalid != 0


def _sets(analysis: Analysis, drawn: Draw) -> list[list[Any]]:
    """Return whether each tolerant set and the Anderson-Rubin set covers, and its hull's width."""
    sets = {
        ("anderson_rubin", record["parameter"]): ConfidenceSet(record["pieces"])
        for record in analysis.diagnostics["anderson_rubin_robust"].get("sets", [])
    }
    for (method, name), answer in _tolerant_answers(analysis).items():
        sets[method, name] = answer.region
    return [
        [method, name, drawn.truth[name] in found, min(found.width, UNBOUNDED)]
        for (method, name), found in sets.items()
    ]


def _tolerant_answers(analysis: Analysis) -> dict[tuple[str, str], Answer]:
    """Name the answers by method and parameter."""
    if isinstance(tolerance := analysis.tolerance, str):
        return {}
    size = len(analysis.fitted.model.uncertain)
    asked = asked_counts(analysis.fitted.spec.inference.max_invalid or [], size)
    methods = ["tolerant", "tolerant_twice", "tolerant_all"]
    if len(asked) != len(methods) or asked[1] != min(2 * asked[0], asked[2]):
        methods = ["tolerant", *(f"tolerant_{count}" for count in asked[1:])]
    counts = dict(zip(methods, asked, strict=True)) | {"tolerant_default": tolerance.default}
    return {
        (method, parameter.target.name): parameter.curves[0].answers[count]
        for parameter in tolerance.parameters
        for method, count in counts.items()
    }


def _oracle(drawn: Draw, sampling: Sampling) -> dict[str, Estimates]:
    """Return the paper's oracle: 2SLS on the instruments and the controls that matter."""
    if not drawn.oracle:
        return {}
    columns, oracle = (drawn.data[names].to_numpy().T for names in (["x", "y"], drawn.oracle))
    controls = drawn.data[drawn.controls].assign(const=1.0)
    system = LinearSystem.of(columns, controls.to_numpy().T, DenseMatrix(oracle), sampling.by_row)
    try:
        values, residual = system.two_stage()
    except np.linalg.LinAlgError:
        return {}
    errors = Scores.of_estimates(system.effective_instruments(), residual)
    return {"oracle": Estimates.of(["x", *controls], values, errors, Covariance.plain(sampling))}


def _joint_tests(analysis: Analysis, group: Positions, drawn: Draw) -> list[list[Any]]:
    """Test the true values: a region covers them exactly when its test does not reject."""
    truth = np.array([drawn.truth[name] for name in group])
    try:
        projection = project(analysis.fitted, analysis.fitted.spec.inference.zeta[0])
        estimate = estimate_jointly(projection, list(group.values()))
        degrees = float(estimate.covariance.degrees(estimate.scores).min())
        statistics = {
            "ppel_wald": wald_statistic(estimate, truth),
            "ppel_el_ratio": el_statistic(estimate)(truth),
        }
    except WithheldError:
        statistics = {"ppel_wald": np.nan, "ppel_el_ratio": np.nan}
        degrees = np.inf
    return [
        [method, "_and_".join(group), chi_square_test(statistic, len(group), degrees)["p_value"]]
        for method, statistic in statistics.items()
    ]
