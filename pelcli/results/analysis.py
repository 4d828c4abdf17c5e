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
from pelcli.diagnostics.meaning import herd_doubts
from pelcli.diagnostics.strength import first_stage_doubts
from pelcli.errors import WithheldError, name_list
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.methods import LABELS, Gives, methods_giving
from pelcli.estimators.ppel import ppel
from pelcli.estimators.regions import ppel_regions
from pelcli.estimators.request import Request
from pelcli.estimators.tolerant import Tolerance
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.regression import LinearMoments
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

    moments: ReducedMoments
    request: Request
    diagnostics: dict[str, Any]
    doubts: Sequence[str]
    notes: Sequence[str] = ()
    validity: ValidityTests | None = None
    estimates: Mapping[str, Estimates] = field(default_factory=dict)
    sensitivity: Mapping[float, Estimates] = field(default_factory=dict)
    regions: Sequence[dict[str, Any]] = ()
    own: OwnEstimates | None = None
    tolerance: Tolerance | str = "it comes from pel estimate"

    @property
    def trusts_any(self) -> bool:
        return bool(len(self.moments.model.valid))

    def revised(self, change: Callable[[Estimates], Estimates]) -> "Analysis":
        return replace(
            self,
            estimates={key: change(each) for key, each in self.estimates.items()},
            sensitivity={key: change(each) for key, each in self.sensitivity.items()},
        )

    def adding(self, doubts: Sequence[str] = (), notes: Sequence[str] = ()) -> "Analysis":
        return replace(self, doubts=[*self.doubts, *doubts], notes=[*self.notes, *notes])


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
    doubts = first_stage_doubts(analysis.diagnostics["first_stage"], has_set=bool(shapes))
    doubts += analysis.doubts
    if any(shape.startswith("unbounded") for shape in shapes):
        doubts.append("An Anderson-Rubin set is unbounded. Its infinite ends are written null.")
    return replace(analysis, diagnostics=analysis.diagnostics | records, doubts=doubts)


def _with_validity(analysis: Analysis) -> Analysis:
    moments = analysis.moments
    if not analysis.trusts_any:
        return analysis.adding(notes=[_NOTHING_TRUSTED])
    analysis = analysis.adding(herd_doubts(moments) + withheld_notes(moments.family_tests))
    try:
        validity = validity_tests(moments)
    except WithheldError as reason:
        return analysis.adding(notes=[reason.note("The validity test of each moment")])
    return replace(analysis, validity=validity).adding(suggested_families(moments, validity))


def _with_estimates(analysis: Analysis) -> Analysis:
    moments = analysis.moments
    methods = [
        method
        for method in methods_giving(Gives.ESTIMATES)
        if method.is_for(moments.kind) and (analysis.trusts_any or not method.needs_trusted)
    ]
    estimates = {}
    notes: list[str] = []
    for done, method in enumerate(methods):
        announce("Estimating", done, len(methods))
        try:
            if found := method.load()(moments, analysis.request):
                estimates[method.name] = found
                notes += found.notes
        except WithheldError as reason:
            notes.append(reason.note(method.subject))
    own = None
    if moments.kind in each_instrument.MODELS:
        try:
            own = own_estimates(cast(LinearMoments, moments), analysis.request.settings.levels[0])
        except WithheldError as reason:
            notes.append(reason.note("Each instrument's own estimate"))
    analysis = replace(analysis, estimates=estimates, own=own)
    return analysis.adding(_untested_precision(estimates), notes)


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
    return analysis.adding(notes=notes + region_notes)


def _with_tolerance(analysis: Analysis) -> Analysis:
    settings = analysis.request.settings
    (method,) = methods_giving(Gives.TOLERANCE)
    try:
        if not method.is_for(analysis.moments.kind):
            raise WithheldError(
                "it needs linear_iv, in which every moment is linear in one coefficient"
            )
        tolerance = method.load()(analysis.moments, analysis.request)
    except WithheldError as reason:
        asked = settings.max_invalid is not None or any(settings.max_violation)
        notes = [reason.note(method.subject)] if asked else []
        return replace(analysis, tolerance=str(reason)).adding(notes=notes)
    doubts = []
    if settings.max_invalid is not None and not tolerance.curves[0].sets[tolerance.headline].pieces:
        doubts.append(
            f"The tolerant set is empty: the data refute that at most {tolerance.headline:,} of "
            f"the uncertain instruments are invalid. Raise inference.max_invalid."
        )
    return replace(analysis, tolerance=tolerance, doubts=[*doubts, *analysis.doubts])


def _untested_precision(estimates: Mapping[str, Estimates]) -> list[str]:
    refit = estimates.get("refit")
    two_stage = estimates.get("2sls")
    if refit and two_stage:
        gain = (two_stage.std_errors[: len(refit.names)] / refit.std_errors).max()
        if gain > _SUSPECT_GAIN:
            return [
                f"The refit's interval is {gain:.0f} times shorter than that of 2SLS, so the valid "
                "instruments could not detect a bias of its width."
            ]
    return []


def _minding_few_observations(analysis: Analysis) -> Analysis:
    """Withhold an interval that rests on one observation, and point out those that rest on few."""

    def carried(estimates: Estimates) -> list[str]:
        return list(compress(estimates.names, estimates.degrees == 0))

    unit = analysis.moments.sampling.unit
    headline = analysis.estimates.get("ppel", Estimates.without_errors())
    headline = headline.only(analysis.moments.focus)
    warnings = []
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


def _minding_bounds(analysis: Analysis) -> Analysis:
    names: Collection[str] = on_bounds(analysis.moments)
    if not names:
        return analysis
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
