"""Running every method and every diagnostic on one model's reduced moments."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import Any, cast

from pelcli.diagnostics import each_instrument
from pelcli.diagnostics.checks import recorded, run_checks
from pelcli.diagnostics.each_family import suggested_families, withheld_notes
from pelcli.diagnostics.each_instrument import OwnEstimates, own_estimates
from pelcli.diagnostics.each_moment import ValidityTests, validity_tests
from pelcli.diagnostics.identification import on_bounds, require_identified
from pelcli.diagnostics.meaning import herd_doubts, leak_doubts
from pelcli.diagnostics.overidentification import SIZE
from pelcli.diagnostics.strength import first_stage_doubts
from pelcli.errors import WithheldError, name_list
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.methods import (
    LABELS,
    NEEDING_TRUSTED,
    SHOWING_TOLERANT,
    TRUSTING,
    WEAK_INSTRUMENT_SETS,
    Gives,
    methods_giving,
)
from pelcli.estimators.ppel import ppel
from pelcli.estimators.regions import ppel_regions
from pelcli.estimators.request import Request, Targets
from pelcli.estimators.tolerant import Tolerance
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.regression import LinearMoments
from pelcli.notes import Note, doubt, withheld
from pelcli.progress import announce

_SUSPECT_GAIN = 5
_FEW_DEGREES = 10
_NOTHING_TRUSTED = withheld(
    "With no trusted instrument, PPEL, 2SLS, EL, the tests of moments and families, and the "
    "diagnostics are withheld."
)


@dataclass(frozen=True)
class Analysis:
    """Everything inferred from one fit.

    Among the `notes` of one kind, the gravest come first.
    `tolerance` is the reason in words where a model has no tolerant set. `refit_set_aside` gives,
    for each parameter whose refit is not worth reporting, the reason.
    """

    moments: ReducedMoments
    request: Request
    diagnostics: dict[str, Any]
    notes: Sequence[Note]
    validity: ValidityTests | None = None
    estimates: Mapping[str, Estimates] = field(default_factory=dict)
    sensitivity: Mapping[float, Estimates] = field(default_factory=dict)
    stages: Mapping[str, Estimates] = field(default_factory=dict)
    regions: Sequence[dict[str, Any]] = ()
    own: OwnEstimates | None = None
    tolerance: Tolerance | str = "it comes from pel estimate"
    kept_fail_together: bool = False
    refit_set_aside: Mapping[str, str] = field(default_factory=dict)

    @property
    def trusts_any(self) -> bool:
        return bool(len(self.moments.model.valid))

    def revised(self, change: Callable[[Estimates], Estimates]) -> "Analysis":
        return replace(
            self,
            estimates={key: change(each) for key, each in self.estimates.items()},
            sensitivity={key: change(each) for key, each in self.sensitivity.items()},
        )

    def adding(self, *notes: Note) -> "Analysis":
        return replace(self, notes=[*self.notes, *notes])


def analyze(moments: ReducedMoments, request: Request, intervals: bool) -> Analysis:
    """Test the moments and, with `intervals`, estimate by every method."""
    announce("Testing the moments")
    require_identified(moments)
    analysis = Analysis(moments, request, *run_checks(moments))
    analysis = _with_sets(analysis)
    analysis = _with_validity(analysis)
    if intervals:
        analysis = _with_estimates(analysis)
        analysis = _with_more_ppel(analysis)
        analysis = analysis.revised(lambda each: each.without(moments.unreported))
        analysis = _minding_few_observations(analysis)
        analysis = _with_tolerance(analysis)
        analysis = _with_refit_judged(analysis)
    return _minding_bounds(analysis)


def _with_sets(analysis: Analysis) -> Analysis:
    """Add the sets that hold however weak the instruments are, and say when they are needed."""
    records = {}
    for method in methods_giving(Gives.SETS):
        if method.is_for(analysis.moments.kind):
            records[method.name] = recorded(analysis.moments, method.load(), analysis.request)
        else:
            records[method.name] = {"withheld": f"it needs {name_list(method.models)}"}
    shapes = [row["shape"] for record in records.values() for row in record.get("sets", [])]
    doubts = first_stage_doubts(analysis.diagnostics["first_stage"], _set_to_report(records))
    doubts += analysis.notes
    if any(shape.startswith("unbounded") for shape in shapes):
        doubts.append(
            doubt("A weak-instrument set is unbounded. Its infinite ends are written null.").about(
                *TRUSTING
            )
        )
    return replace(analysis, diagnostics=analysis.diagnostics | records, notes=doubts)


def _set_to_report(records: Mapping[str, Any]) -> str:
    given = [name for name, record in records.items() if "sets" in record]
    return next((LABELS[name] for name in WEAK_INSTRUMENT_SETS if name in given), "")


def _with_validity(analysis: Analysis) -> Analysis:
    moments = analysis.moments
    if not analysis.trusts_any:
        return analysis.adding(_NOTHING_TRUSTED)
    analysis = analysis.adding(*herd_doubts(moments), *withheld_notes(moments.family_tests))
    try:
        validity = validity_tests(moments)
    except WithheldError as reason:
        return analysis.adding(reason.note("The validity test of each moment"))
    failing = suggested_families(moments, validity)
    return replace(analysis, validity=validity, kept_fail_together=bool(failing)).adding(*failing)


def _with_estimates(analysis: Analysis) -> Analysis:
    moments = analysis.moments
    methods = [
        method
        for method in methods_giving(Gives.ESTIMATES, Gives.STAGES)
        if method.is_for(moments.kind) and (analysis.trusts_any or not method.needs_trusted)
    ]
    estimates = {}
    notes: list[Note] = []
    for done, method in enumerate(methods):
        announce("Estimating", done, len(methods))
        try:
            found = method.load()(moments, analysis.request)
            if method.gives == Gives.STAGES:
                analysis = replace(analysis, stages=found or {})
            elif found:
                estimates[method.name] = found
                notes += [note.about(method.name) for note in found.notes]
        except WithheldError as reason:
            notes.append(reason.note(method.subject).about(method.name))
    own = None
    if moments.kind in each_instrument.MODELS:
        try:
            own = own_estimates(cast(LinearMoments, moments), analysis.request.settings.levels[0])
        except WithheldError as reason:
            notes.append(reason.note("Each instrument's own estimate"))
    analysis = replace(analysis, estimates=estimates, own=own)
    return analysis.adding(*_untested_precision(estimates), *notes)


def _with_more_ppel(analysis: Analysis) -> Analysis:
    """Add its estimates at every further ζ, and its joint regions."""
    if not analysis.trusts_any:
        return analysis
    first, *others = dict.fromkeys(analysis.request.settings.zeta)
    further = {zeta: ppel(analysis.moments, analysis.request, zeta) for zeta in others}
    regions, region_notes = ppel_regions(analysis.moments, analysis.request)
    notes = [note for each in further.values() for note in each.notes]
    sensitivity = {first: analysis.estimates["ppel"]} | further
    analysis = replace(analysis, sensitivity=sensitivity, regions=regions)
    return analysis.adding(*(note.about("ppel") for note in notes + region_notes))


def _with_tolerance(analysis: Analysis) -> Analysis:
    moments = analysis.moments
    settings = analysis.request.settings
    (method,) = methods_giving(Gives.TOLERANCE)
    try:
        if moments.tolerance_needs_asking and settings.max_invalid is None:
            raise WithheldError(moments.tolerance_needs_asking)
        if on_bounds(moments):
            raise WithheldError("a parameter is on a bound")
        if not len(moments.model.uncertain):
            raise WithheldError("there are no uncertain moments")
        tolerance = method.load()(moments, analysis.request, _first_row(analysis))
    except WithheldError as reason:
        asked = settings.max_invalid is not None or any(settings.max_violation)
        notes = [reason.note(method.subject).about(*SHOWING_TOLERANT)] if asked else []
        return replace(analysis, tolerance=str(reason)).adding(*notes)
    doubts = _refuted_counts(tolerance, settings.max_invalid is not None)
    doubts += leak_doubts(moments, tolerance)
    return replace(analysis, tolerance=tolerance, notes=[*doubts, *analysis.notes])


def _first_row(analysis: Analysis) -> Estimates:
    """Return PPEL for the parameters of main interest, also where the spec's targets omit one."""
    if not analysis.trusts_any:
        return Estimates.without_errors()
    found = analysis.estimates["ppel"]
    names = analysis.moments.model.parameters.names
    if lacking := [name for name in analysis.moments.focus if name not in found.names]:
        targets = Targets({name: names.index(name) for name in lacking}, [])
        more = ppel(analysis.moments, replace(analysis.request, targets=targets))
        found += more.without_errors_for(_carried(more))
    return found


def _refuted_counts(tolerance: Tolerance, asked: bool) -> list[Note]:
    fewest = tolerance.fewest_invalid
    if fewest is None:
        text = "Every tolerant set is empty: the trusted moments contradict one another."
        return [doubt(text, text, SHOWING_TOLERANT)]
    refuted = [count for count in tolerance.counts if count < fewest]
    if not (asked and refuted):
        return []
    return [
        doubt(
            "The tolerant set is empty for inference.max_invalid = "
            f"{name_list(map(str, refuted))}: the data require at least {fewest:,} of the "
            "uncertain moments to be invalid. Raise it.",
            methods=SHOWING_TOLERANT,
        )
    ]


def _with_refit_judged(analysis: Analysis) -> Analysis:
    """Set the refit aside where it is no shorter than PPEL, or where this run refutes it."""
    if not (refit := analysis.estimates.get("refit")):
        return analysis
    level = analysis.request.settings.levels[0]
    first_row = analysis.estimates.get("ppel", Estimates.without_errors())
    refuted = _against_kept_moments(analysis)
    reasons = {}
    for name in analysis.moments.focus:
        own = refit.only([name])
        first = first_row.only([name])
        if refuted:
            reasons[name] = refuted
        elif first.names and abs(own.values - first.values) > first.margins(level):
            reasons[name] = "it lies outside PPEL's interval"
        elif first.names and own.margins(level) >= first.margins(level):
            reasons[name] = "it is no shorter than PPEL"
    return replace(analysis, refit_set_aside=reasons)


def _against_kept_moments(analysis: Analysis) -> str:
    n_rejected = int((~analysis.moments.kept).sum())
    fewest = 0 if isinstance(analysis.tolerance, str) else analysis.tolerance.fewest_invalid
    if fewest is None or fewest > n_rejected:
        return "more moments must be invalid than were rejected"
    if analysis.diagnostics["agreement"].get("p_value", 1) < SIZE:
        return "the trusted moments disagree with the kept ones"
    if analysis.kept_fail_together:
        return "the kept moments together fail their test"
    return ""


def _untested_precision(estimates: Mapping[str, Estimates]) -> list[Note]:
    refit = estimates.get("refit")
    two_stage = estimates.get("2sls")
    if refit and two_stage:
        gain = (two_stage.std_errors[: len(refit.names)] / refit.std_errors).max()
        if gain > _SUSPECT_GAIN:
            return [
                doubt(
                    f"The refit's interval is {gain:.0f} times shorter than that of 2SLS, so the "
                    "trusted instruments could not detect a bias of its width.",
                    "The trusted instruments could not detect a bias of the refit's width.",
                    ("refit",),
                )
            ]
    return []


def _carried(estimates: Estimates) -> list[str]:
    return list(compress(estimates.names, estimates.degrees == 0))


def _minding_few_observations(analysis: Analysis) -> Analysis:
    """Withhold an interval that rests on one observation, and point out those that rest on few."""

    unit = analysis.moments.sampling.unit
    headline = analysis.estimates.get("ppel", Estimates.without_errors())
    headline = headline.only(analysis.moments.focus)
    warnings = []
    if alone := dict.fromkeys(chain(*map(_carried, analysis.estimates.values()))):
        methods = tuple(name for name, each in analysis.estimates.items() if _carried(each))
        labels = name_list(LABELS[name] for name in methods)
        warnings.append(
            doubt(
                f"A single {unit} carries the estimate of {name_list(alone)} by {labels}, "
                "and its error leaves no trace in the residuals. Such intervals are withheld.",
                f"An estimate that rests on a single {unit} has no standard error.",
                methods,
            )
        )
        analysis = analysis.revised(lambda each: each.without_errors_for(_carried(each)))
    warnings += [
        doubt(
            f"A few {unit}s carry the estimate of {name}: its variance has only {degrees:.1f} "
            "degrees of freedom. The interval is widened to match, and is rough.",
            f"A few {unit}s carry the estimate, so its interval is rough.",
            NEEDING_TRUSTED,
        )
        for name, degrees in zip(headline.names, headline.degrees, strict=True)
        if 0 < degrees < _FEW_DEGREES
    ]
    return analysis.adding(*warnings)


def _minding_bounds(analysis: Analysis) -> Analysis:
    names: Collection[str] = on_bounds(analysis.moments)
    if not names:
        return analysis
    warning = doubt(
        f"On a bound at the solution: {name_list(names)}. The theory needs an interior point, so "
        "their standard errors and regions are withheld, and the others may be off. Widen the "
        "bounds.",
        "A parameter is on its bound, so intervals may be off.",
    )
    return replace(
        analysis.revised(lambda estimates: estimates.without_errors_for(names)),
        regions=[each for each in analysis.regions if set(names).isdisjoint(each["targets"])],
        notes=[warning, *analysis.notes],
    )
