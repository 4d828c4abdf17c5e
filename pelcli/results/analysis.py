"""Running every method and every diagnostic on one fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, compress

from pelcli.arrays import Record
from pelcli.diagnostics.approximation import drift_doubts
from pelcli.diagnostics.checks import SIZES, recorded, run_checks
from pelcli.diagnostics.each_family import suggested_families, withheld_notes
from pelcli.diagnostics.each_instrument import own_estimates
from pelcli.diagnostics.each_moment import ValidityTests, validity_tests
from pelcli.diagnostics.identification import (
    on_bounds,
    require_distinct,
    require_identified,
    root_doubts,
    root_records,
)
from pelcli.diagnostics.meaning import herd_doubts, leak_doubts
from pelcli.diagnostics.strength import first_stage_doubts
from pelcli.diagnostics.verdicts import Verdicts, verdicts
from pelcli.errors import WithheldError, name_list
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.methods import (
    LABELS,
    NEEDING_EL,
    NEEDING_TRUSTED,
    SHOWING_TOLERANT,
    TRUSTING,
    WEAK_INSTRUMENT_SETS,
    Gives,
    methods_giving,
)
from pelcli.estimators.ppel import ppel
from pelcli.estimators.regions import ppel_regions
from pelcli.estimators.tolerant import tolerant
from pelcli.inference.fitted import Fitted
from pelcli.notes import Note, doubt, withheld
from pelcli.progress import announce
from pelcli.tolerance.curves import Tolerance

_SUSPECT_GAIN = 5
_FEW_DEGREES = 10
_NOTHING_TRUSTED = withheld(
    "With no trusted instrument, PPEL, 2SLS, EL, the tests of moments and families, and the "
    "diagnostics are withheld."
)


@dataclass
class Analysis:
    """Everything inferred from one fit. Each step of `analyze` fills in its part.

    Among the `notes` of one kind, the gravest come first. `tolerance` is the reason in words where
    a model has no tolerant set. `refit_set_aside` gives, for each parameter whose refit is not
    worth reporting, the reason.
    """

    fitted: Fitted
    diagnostics: Record
    notes: list[Note]
    validity: ValidityTests | None = None
    verdicts: Verdicts = field(default_factory=Verdicts)
    estimates: dict[str, Estimates] = field(default_factory=dict)
    sensitivity: dict[float, Estimates] = field(default_factory=dict)
    stages: dict[str, Estimates] = field(default_factory=dict)
    regions: Sequence[Record] = ()
    own: Record = field(default_factory=dict)
    tolerance: Tolerance | str = "it comes from pel estimate"
    kept_fail_together: bool = False
    refit_set_aside: dict[str, str] = field(default_factory=dict)

    def revise(self, change: Callable[[Estimates], Estimates]) -> None:
        self.estimates = {key: change(each) for key, each in self.estimates.items()}
        self.sensitivity = {key: change(each) for key, each in self.sensitivity.items()}

    @contextmanager
    def withholding(self, subject: str, *methods: str) -> Iterator[None]:
        """Turn the reason why a statistic cannot be computed into a note."""
        try:
            yield
        except WithheldError as reason:
            self.notes.append(reason.note(subject).about(*methods))


def analyze(fitted: Fitted, intervals: bool) -> Analysis:
    """Test the moments and, with `intervals`, estimate by every method."""
    announce("Testing the moments")
    require_identified(fitted)
    if fitted.setup.listed_valid is not None:
        require_distinct(fitted)
    analysis = Analysis(fitted, *run_checks(fitted))
    _find_sets(analysis)
    _test_moments(analysis)
    _give_verdicts(analysis)
    if intervals:
        _estimate(analysis)
        analysis.revise(lambda each: each.without(fitted.setup.unreported))
        _mind_few_observations(analysis)
        _find_tolerance(analysis)
        _judge_refit(analysis)
    analysis.notes[:0] = root_doubts(root_records(fitted))
    _mind_bounds(analysis)
    return analysis


def _find_sets(analysis: Analysis) -> None:
    """Add the sets that hold however weak the instruments are, and say when they are needed."""
    records = analysis.diagnostics
    for method in methods_giving(Gives.SETS):
        if method.is_for(analysis.fitted.spec.kind):
            records[method.name] = recorded(analysis.fitted, method.load())
        else:
            records[method.name] = {"withheld": f"it needs {name_list(method.models)}"}
    given = [name for name in WEAK_INSTRUMENT_SETS if "sets" in records[name]]
    analysis.notes[:0] = first_stage_doubts(
        records["first_stage"], LABELS[given[0]] if given else ""
    )
    if any(row["shape"].startswith("unbounded") for name in given for row in records[name]["sets"]):
        text = "A weak-instrument set is unbounded. Its infinite ends are written null."
        analysis.notes.append(doubt(text, methods=TRUSTING))


def _test_moments(analysis: Analysis) -> None:
    fitted = analysis.fitted
    if not len(fitted.model.valid):
        analysis.notes.append(_NOTHING_TRUSTED)
        return
    analysis.notes += [*herd_doubts(fitted), *withheld_notes(fitted.setup.family_tests)]
    with analysis.withholding("The validity test of each moment"):
        analysis.validity = validity_tests(fitted)
        failing = suggested_families(fitted, analysis.validity)
        analysis.kept_fail_together = bool(failing)
        analysis.notes += failing


def _give_verdicts(analysis: Analysis) -> None:
    tests = analysis.validity or ValidityTests.none(analysis.fitted.model.n_moments)
    analysis.verdicts = verdicts(analysis.fitted, tests.p_values)
    analysis.notes += analysis.verdicts.notes


def _estimate(analysis: Analysis) -> None:
    fitted = analysis.fitted
    settings = fitted.spec.inference
    methods = [
        method
        for method in methods_giving(Gives.ESTIMATES, Gives.STAGES)
        if method.is_for(fitted.spec.kind) and (len(fitted.model.valid) or not method.needs_trusted)
    ]
    if fitted.failure:
        methods = [method for method in methods if method.name not in NEEDING_EL]
        text = f"EL, PEL and PPEL are withheld, and the other methods stand. {fitted.failure}"
        analysis.notes.append(withheld(text).about(*NEEDING_EL))
    for done, method in enumerate(methods):
        announce("Estimating", done, len(methods))
        with analysis.withholding(method.subject, method.name):
            earlier = [analysis.estimates.get(method.builds_on)] if method.builds_on else []
            found = method.load()(fitted, *earlier)
            if method.gives == Gives.STAGES:
                analysis.stages = found or {}
            elif found:
                analysis.estimates[method.name] = found
                analysis.notes += [note.about(method.name) for note in found.notes]
    with analysis.withholding("Each instrument's own estimate"):
        analysis.own = own_estimates(fitted, settings.levels[0])
    analysis.notes += _untested_precision(analysis.estimates)
    if "ppel" in analysis.estimates:
        first, *others = dict.fromkeys(settings.zeta)
        further = {zeta: ppel(fitted, zeta) for zeta in others}
        analysis.sensitivity = {first: analysis.estimates["ppel"]} | further
        analysis.regions, of_regions = ppel_regions(fitted)
        notes = chain(*(each.notes for each in further.values()), of_regions)
        analysis.notes += [note.about("ppel") for note in notes]


def _find_tolerance(analysis: Analysis) -> None:
    fitted = analysis.fitted
    settings = fitted.spec.inference
    try:
        if fitted.setup.panel and settings.max_invalid is None:
            raise WithheldError(
                "a panel's moments fail by the family, so it needs inference.max_invalid"
            )
        if fitted.failure:
            raise WithheldError("PEL has no fit")
        if on_bounds(fitted):
            raise WithheldError("a parameter is on a bound")
        if not len(fitted.model.uncertain):
            raise WithheldError("there are no uncertain moments")
        n_invalid = analysis.verdicts.words.count("invalid")
        tolerance = tolerant(fitted, _first_row(analysis), analysis.diagnostics, n_invalid)
        analysis.tolerance = tolerance
    except WithheldError as reason:
        analysis.tolerance = str(reason)
        if settings.max_invalid is not None or any(settings.max_violation):
            analysis.notes.append(reason.note("The tolerant set").about(*SHOWING_TOLERANT))
        return
    doubts = refuted_counts(tolerance, settings.max_invalid is not None)
    doubts = doubts or _outnumbered(tolerance, analysis.verdicts)
    doubts += leak_doubts(fitted, tolerance)
    doubts += drift_doubts(fitted, tolerance.using_herd)
    analysis.notes[:0] = doubts + _too_few_clusters(fitted, tolerance)


def _first_row(analysis: Analysis) -> Estimates:
    """Return PPEL for the parameters of main interest, also where the spec's targets omit one."""
    if not (found := analysis.estimates.get("ppel")):
        return Estimates.without_errors()
    names = analysis.fitted.model.parameters.names
    if lacking := [name for name in analysis.fitted.setup.own_focus if name not in found.names]:
        more = ppel(analysis.fitted, targets={name: names.index(name) for name in lacking})
        found += more.without_errors_for(_carried(more))
    return found


def refuted_counts(tolerance: Tolerance, asked: bool) -> list[Note]:
    fewest = tolerance.fewest_invalid
    if fewest is None:
        text = "Every tolerant set is empty: the trusted moments contradict one another."
        return [doubt(text, text, SHOWING_TOLERANT)]
    refuted = name_list(str(count) for count in tolerance.counts if count < fewest)
    text = (
        f"The tolerant set is empty for inference.max_invalid = {refuted}: the data require at "
        f"least {fewest:,} of the uncertain moments to be invalid. Raise it."
    )
    return [doubt(text, methods=SHOWING_TOLERANT)] if asked and refuted else []


def _outnumbered(tolerance: Tolerance, found: Verdicts) -> list[Note]:
    """The tolerant set's own tests are stricter than Holm's, and can allow an s that it refutes."""
    count = found.words.count("invalid")
    text = (
        f"The tolerant set allows {tolerance.headline:,} to be invalid, but Holm's test finds "
        f"{count:,}. Raise inference.max_invalid."
    )
    brief = "More moments fail their tests than the tolerant set allows."
    return [doubt(text, brief, SHOWING_TOLERANT)] if count > tolerance.headline else []


def _too_few_clusters(fitted: Fitted, tolerance: Tolerance) -> list[Note]:
    size = len(fitted.model.uncertain)
    count = fitted.sampling.n_obs
    if fitted.sampling.clusters is None or size <= count or not tolerance.using_herd:
        return []
    text = (
        f"The tolerant set rests on {size:,} uncertain moments in only {count:,} clusters. If they "
        "move together, it may be too short."
    )
    brief = "The tolerant set rests on more moments than clusters."
    return [doubt(text, brief, SHOWING_TOLERANT)]


def _judge_refit(analysis: Analysis) -> None:
    """Set the refit aside where it is no shorter than PPEL, or where this run refutes it."""
    if not (refit := analysis.estimates.get("refit")):
        return
    level = analysis.fitted.spec.inference.levels[0]
    first_row = analysis.estimates.get("ppel", Estimates.without_errors())
    refuted = _against_kept_moments(analysis)
    for name in analysis.fitted.setup.own_focus:
        own = refit.only([name])
        first = first_row.only([name])
        if refuted:
            analysis.refit_set_aside[name] = refuted
        elif first.names and abs(own.values - first.values) > first.margins(level):
            analysis.refit_set_aside[name] = "it lies outside PPEL's interval"
        elif first.names and own.margins(level) >= first.margins(level):
            analysis.refit_set_aside[name] = "it is no shorter than PPEL"


def _against_kept_moments(analysis: Analysis) -> str:
    n_rejected = int((~analysis.fitted.kept).sum())
    fewest = 0 if isinstance(analysis.tolerance, str) else analysis.tolerance.fewest_invalid
    if fewest is None or fewest > n_rejected:
        return "more moments must be invalid than were set aside"
    if "invalid" in compress(analysis.verdicts.words, analysis.fitted.kept):
        return "it uses a moment that is invalid"
    if analysis.verdicts.disagreeing:
        return "it is not known which moments to leave out"
    if analysis.diagnostics["agreement"].get("p_value", 1) < SIZES["agreement"]:
        return "the trusted moments disagree with the kept ones"
    if analysis.kept_fail_together:
        return "the kept moments together fail their test"
    return ""


def _untested_precision(estimates: Mapping[str, Estimates]) -> list[Note]:
    if not ((refit := estimates.get("refit")) and (two_stage := estimates.get("2sls"))):
        return []
    gain = (two_stage.std_errors[: len(refit.names)] / refit.std_errors).max()
    text = (
        f"The refit's interval is {gain:.0f} times shorter than that of 2SLS, so the trusted "
        "instruments could not detect a bias of its width."
    )
    brief = "The trusted instruments could not detect a bias of the refit's width."
    return [doubt(text, brief, ("refit",))] if gain > _SUSPECT_GAIN else []


def _carried(estimates: Estimates) -> list[str]:
    return list(compress(estimates.names, estimates.degrees == 0))


def _mind_few_observations(analysis: Analysis) -> None:
    """Withhold an interval that rests on one observation, and point out those that rest on few."""
    unit = analysis.fitted.sampling.unit
    if alone := dict.fromkeys(chain(*map(_carried, analysis.estimates.values()))):
        methods = tuple(name for name, each in analysis.estimates.items() if _carried(each))
        labels = name_list(LABELS[name] for name in methods)
        text = (
            f"A single {unit} carries the estimate of {name_list(alone)} by {labels}, and its "
            "error leaves no trace in the residuals. Such intervals are withheld."
        )
        brief = f"An estimate that rests on a single {unit} has no standard error."
        analysis.notes.append(doubt(text, brief, methods))
        analysis.revise(lambda each: each.without_errors_for(_carried(each)))
    headline = analysis.estimates.get("ppel", Estimates.without_errors())
    headline = headline.only(analysis.fitted.setup.focus)
    if (is_rough := headline.degrees < _FEW_DEGREES).any():
        text = (
            f"A few {unit}s carry the estimate of {name_list(compress(headline.names, is_rough))}: "
            f"the variance has only {headline.degrees[is_rough].min():.1f} degrees of freedom. The "
            "interval is widened to match, and is rough."
        )
        brief = f"A few {unit}s carry the estimate, so its interval is rough."
        analysis.notes.append(doubt(text, brief, NEEDING_TRUSTED))


def _mind_bounds(analysis: Analysis) -> None:
    if not (names := on_bounds(analysis.fitted)):
        return
    text = (
        f"On a bound at the solution: {name_list(names)}. The theory needs an interior point, so "
        "their standard errors and regions are withheld, and the others may be off. Widen the "
        "bounds."
    )
    analysis.notes.insert(0, doubt(text, "A parameter is on its bound, so intervals may be off."))
    analysis.revise(lambda estimates: estimates.without_errors_for(names))
    analysis.regions = [each for each in analysis.regions if set(names).isdisjoint(each["targets"])]
