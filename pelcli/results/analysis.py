"""Running every method and every diagnostic on one fit."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any

from pelcli.diagnostics.checks import Diagnostics, diagnostic_warnings
from pelcli.diagnostics.each_family import family_notes
from pelcli.diagnostics.each_instrument import OwnEstimates, own_estimates
from pelcli.diagnostics.each_moment import ValidityTests, validity_tests
from pelcli.diagnostics.identification import on_bounds, require_identified
from pelcli.diagnostics.meaning import meaning_warnings
from pelcli.errors import name_list
from pelcli.estimators.estimates import Estimates, WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.estimators.methods import LABELS, METHODS
from pelcli.estimators.ppel import ppel
from pelcli.estimators.regions import ppel_regions
from pelcli.estimators.tolerant import Tolerance, tolerant_sets
from pelcli.progress import announce

_SUSPECT_GAIN = 5
_FEW_DEGREES = 10
_NOTHING_TRUSTED = (
    "With no valid instrument, PPEL, 2SLS, EL, the tests of moments and families, and the "
    "diagnostics are withheld."
)


@dataclass(frozen=True)
class Analysis:
    """Everything inferred from one fit.

    `doubts` are reasons to distrust it, the gravest first, and `notes` say what was withheld.
    `tolerance` is the reason in words where a model has no tolerant set.
    """

    estimation: Estimation
    validity: ValidityTests | None
    diagnostics: dict[str, Any]
    doubts: Sequence[str]
    notes: Sequence[str]
    estimates: Mapping[str, Estimates] = field(default_factory=dict)
    sensitivity: Mapping[float, Estimates] = field(default_factory=dict)
    regions: Sequence[dict[str, Any]] = ()
    own: OwnEstimates | None = None
    tolerance: Tolerance | str = "it comes from pel estimate"

    def revised(self, change: Callable[[Estimates], Estimates]) -> "Analysis":
        return replace(
            self,
            estimates={key: change(each) for key, each in self.estimates.items()},
            sensitivity={key: change(each) for key, each in self.sensitivity.items()},
        )

    def adding(self, doubts: Sequence[str] = (), notes: Sequence[str] = ()) -> "Analysis":
        return replace(self, doubts=[*self.doubts, *doubts], notes=[*self.notes, *notes])


def analyze(estimation: Estimation, intervals: bool) -> Analysis:
    """Test the moments and, with `intervals`, estimate by every method."""
    announce("Testing the moments")
    require_identified(estimation)
    analysis = _diagnose(estimation)
    if intervals:
        analysis = _with_estimates(analysis)
        analysis = analysis.revised(lambda each: each.without(estimation.setup.unreported))
        analysis = _with_tolerance(_mind_few_observations(analysis))
    if bounded := on_bounds(estimation):
        analysis = _withhold_on_bounds(analysis, bounded)
    return analysis


def _diagnose(estimation: Estimation) -> Analysis:
    diagnostics = Diagnostics(estimation).records()
    if not len(estimation.model.valid):
        return Analysis(estimation, None, diagnostics, [], [_NOTHING_TRUSTED])
    validity, notes = None, []
    try:
        validity = validity_tests(estimation)
    except WithheldError as reason:
        notes.append(reason.note("The validity test of each moment"))
    doubts = meaning_warnings(estimation, diagnostics["direct_effects"])
    doubts += diagnostic_warnings(diagnostics) + family_notes(estimation, validity)
    return Analysis(estimation, validity, diagnostics, doubts, notes)


def _with_estimates(analysis: Analysis) -> Analysis:
    estimation, estimates, trusting = (
        analysis.estimation,
        {},
        bool(len(analysis.estimation.model.valid)),
    )
    inference = estimation.spec.inference
    notes: list[str] = []
    for done, method in enumerate(METHODS):
        announce("Estimating", done, len(METHODS))
        try:
            if (trusting or not method.needs_trusted) and (found := method.load()(estimation)):
                estimates[method.name] = found
                notes += found.notes
        except WithheldError as reason:
            notes.append(reason.note(method.subject))
    analysis = replace(
        analysis, estimates=estimates, own=own_estimates(estimation, inference.levels[0])
    )
    if trusting:
        first, *others = dict.fromkeys(inference.zeta)
        sensitivity = {first: estimates["ppel"]} | {zeta: ppel(estimation, zeta) for zeta in others}
        regions, region_notes = ppel_regions(estimation)
        notes += [note for zeta in others for note in sensitivity[zeta].notes] + region_notes
        analysis = replace(analysis, sensitivity=sensitivity, regions=regions)
    return analysis.adding(_untested_precision(estimates), notes)


def _with_tolerance(analysis: Analysis) -> Analysis:
    inference = analysis.estimation.spec.inference
    try:
        tolerance = tolerant_sets(analysis.estimation)
    except WithheldError as reason:
        asked = inference.max_invalid is not None or any(inference.max_violation)
        return replace(analysis, tolerance=str(reason)).adding(
            notes=[reason.note("The tolerant set")] * asked
        )
    doubts = []
    if (
        inference.max_invalid is not None
        and not tolerance.curves[0].sets[tolerance.headline].pieces
    ):
        doubts.append(
            f"The tolerant set is empty: the data refute that at most {tolerance.headline:,} of "
            f"the uncertain instruments are invalid. Raise inference.max_invalid."
        )
    return replace(analysis, tolerance=tolerance, doubts=[*doubts, *analysis.doubts])


def _untested_precision(estimates: Mapping[str, Estimates]) -> list[str]:
    refit, two_stage = estimates.get("refit"), estimates.get("2sls")
    if refit and two_stage:
        gain = (two_stage.std_errors[: len(refit.names)] / refit.std_errors).max()
        if gain > _SUSPECT_GAIN:
            return [
                f"The refit's interval is {gain:.0f} times shorter than that of 2SLS, so the valid "
                "instruments could not detect a bias of its width."
            ]
    return []


def _mind_few_observations(analysis: Analysis) -> Analysis:
    """Withhold an interval that rests on one observation, and point out those that rest on few."""

    def carried(estimates: Estimates) -> list[str]:
        return list(compress(estimates.names, estimates.degrees == 0))

    setup, warnings = analysis.estimation.setup, []
    unit, headline = (
        setup.sampling.unit,
        analysis.estimates.get("ppel", Estimates.without_errors()).only(setup.focus),
    )
    if alone := dict.fromkeys(chain(*map(carried, analysis.estimates.values()))):
        methods = [LABELS[name] for name, each in analysis.estimates.items() if carried(each)]
        warnings.append(
            f"A single {unit} carries the estimate of {name_list(alone)} by {name_list(methods)}, "
            "and its error leaves no trace in the residuals. Such intervals are withheld."
        )
        analysis = analysis.revised(lambda each: each.without_errors_for(carried(each)))
    warnings += [
        f"A few {unit}s carry the estimate of {name}: its variance has only {degrees:.1f} degrees "
        "of freedom. The interval is widened to match, and is rough."
        for name, degrees in zip(headline.names, headline.degrees, strict=True)
        if 0 < degrees < _FEW_DEGREES
    ]
    return analysis.adding(warnings)


def _withhold_on_bounds(analysis: Analysis, names: Collection[str]) -> Analysis:
    warning = (
        f"On a bound at the solution: {name_list(names)}. The theory needs an interior point, so "
        "their standard errors and regions are withheld, and the others may be off. Widen the "
        "bounds."
    )
    return replace(
        analysis.revised(lambda estimates: estimates.without_errors_for(names)),
        regions=[each for each in analysis.regions if set(names).isdisjoint(each["targets"])],
        doubts=[warning, *analysis.doubts],
    )
