"""The tolerant set of published estimates, each variant's verdict, and the usual estimators."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise, product

import numpy as np
from scipy.special import ndtr

from pelcli.arrays import Floats, Mask, Record
from pelcli.confidence_set import ConfidenceSet
from pelcli.errors import WithheldError
from pelcli.estimators.estimates import Estimates
from pelcli.estimators.methods import SUBJECTS, WEAK_F
from pelcli.inference.distributions import chi_square_test, holm
from pelcli.notes import Note, doubt
from pelcli.spec.schema import Inference
from pelcli.summary import estimators
from pelcli.summary.strength import in_set
from pelcli.summary.variants import Variants
from pelcli.tolerance.curves import (
    UNBOUNDED,
    Answer,
    Answers,
    Settings,
    Target,
    Tolerance,
    scan_for,
    tolerate,
)
from pelcli.tolerance.rejection import gross_cut
from pelcli.tolerance.sums import Sums, quadratic, ratios

# Each piece of the set is tested in this many cells.
_CELLS = 100


@dataclass(frozen=True)
class SummaryAnalysis:
    """`tests` has a column for each thing that is said of a variant, in the file's order."""

    tolerance: Tolerance
    tests: Record
    estimates: dict[str, Estimates]
    diagnostics: Record
    notes: list[Note]


def analyze_variants(variants: Variants, settings: Inference, intervals: bool) -> SummaryAnalysis:
    """With `intervals`, add the usual estimators."""
    order = variants.order
    effects = (variants.effects * variants.signs)[:, order]
    std_errors = variants.std_errors[:, order]
    # In these units of θ, a typical variant has a strength of one.
    units = 1 / np.sqrt(np.mean((effects[1:] / std_errors[0]) ** 2, axis=1))
    scaling = np.r_[1, units][:, None]
    sums = sums_of(
        effects * scaling,
        std_errors * scaling,
        variants.correlations,
        int(variants.is_trusted.sum()),
    )
    is_used = in_set(sums, settings)
    tolerance = _tolerance(sums, is_used, variants.exposures, units, settings)

    tests = _tests(tolerance, sums) | {"in_set": is_used}
    tests = {name: column[order.argsort()] for name, column in tests.items()}
    tests["xi_estimate"] *= variants.signs
    strengths = _mean_f(sums)
    diagnostics: Record = {"mean_f": dict(zip(variants.exposures, strengths, strict=True))}
    if surplus := len(order) - len(units):
        diagnostics["cochran_q"] = chi_square_test(
            estimators.ivw(effects, std_errors).squares, surplus
        )
    estimates, notes = _usual(variants, effects, std_errors) if intervals else ({}, [])
    if estimates and (strength := strengths.min()) < WEAK_F:
        text = (
            f"The variants are weak (mean F = {strength:.1f}). That biases the usual estimators, "
            "towards zero if the samples are separate. The tolerant set allows for it."
        )
        notes.append(doubt(text, f"The variants are weak (mean F < {WEAK_F:g}).", tuple(estimates)))
    if 2 * (tolerance.fewest_invalid or 0) > tolerance.scan.sums.n_uncertain:
        culprits = "trusted ones" if sums.n_trusted else "few that agree"
        text = f"Most variants must be invalid, so the {culprits} may well be invalid too."
        notes.append(doubt(text, "Most variants are invalid."))
    return SummaryAnalysis(tolerance, tests, estimates, diagnostics, notes)


def _tolerance(
    every: Sums, is_used: Mask, exposures: Sequence[str], units: Floats, settings: Inference
) -> Tolerance:
    """Find each exposure's sets, from the variants that are used."""
    sums = _independent(every.values[:, is_used], every.forms[is_used], every.n_trusted)
    start = estimators.plain_median(sums.values)
    targets = []
    for at, name in enumerate(exposures):
        target = Target(name, at, settings.hypothesis.get(name, 0.0), unit=units[at])
        targets.append(
            replace(target, trusted=cache(partial(_trusted_answer, target, sums, start)))
        )

    def n_called_invalid(answers: Sequence[Answer]) -> int:
        p_holm = _p_values(every, settings.max_violation[0], answers, units)[1]
        return int((p_holm < 1 - settings.levels[0])[is_used].sum())

    asked = Settings(settings.levels, settings.max_invalid, settings.max_violation)
    return tolerate(sums, start, targets, asked, n_called_invalid)


def sums_of(effects: Floats, std_errors: Floats, correlations: Floats, n_trusted: int) -> Sums:
    """Each variant is one sum, independent of the others. A violation is in the outcome's units."""
    forms = np.einsum("aj,ab,bj->jab", std_errors, correlations, std_errors)
    return _independent(effects, forms, n_trusted)


def _independent(values: Floats, forms: Floats, n_trusted: int) -> Sums:
    def combination(coefficients: Floats, point: Floats) -> tuple[Floats, Floats]:
        return coefficients**2 @ (forms @ point @ point), np.full(len(coefficients), np.inf)

    allowance = 1.0 * (np.arange(len(forms)) >= n_trusted)
    return Sums(values, forms, forms, combination, allowance, n_trusted)


def _mean_f(sums: Sums) -> Floats:
    """Return the mean t² of each exposure's effects, less their fit on the other exposures'.

    With several, this is the conditional F of Sanderson, Spiller and Bowden (2021).
    """
    whitened = sums.values[1:] / np.sqrt(sums.forms[:, 1:, 1:].trace(axis1=1, axis2=2))
    # A row of this inverse takes the effects to one exposure's residual on the others.
    mixes = np.linalg.inv(whitened @ whitened.T)
    return np.mean((mixes @ sums.values[1:]) ** 2 / quadratic(sums.forms[:, 1:, 1:], mixes), axis=1)


def _trusted_answer(target: Target, sums: Sums, start: Floats, level: float) -> Answer:
    """Invert the same test on the trusted variants alone, with none of them invalid."""
    if sums.n_trusted < len(start):
        return UNBOUNDED
    own = _independent(sums.values[:, : sums.n_trusted], sums.forms[: sums.n_trusted], 0)
    scan = scan_for(target, own, start, level, bound=0.0)
    found = Answers(target, scan, scan.fewest_invalid).at([0])[0]
    return Answer(found.estimate, found.region)


def _tests(tolerance: Tolerance, sums: Sums) -> Record:
    """Test each variant at every value in the set, and keep its largest p-values.

    Its direct effect is taken at the best fit. A set that is empty gives way to the default one.
    """
    is_refuted = tolerance.headline < (tolerance.fewest_invalid or 0)
    count = tolerance.default if is_refuted else tolerance.headline
    answers = [each.curves[0].answers[count] for each in tolerance.parameters]
    units = np.array([each.target.unit for each in tolerance.parameters])
    bound = tolerance.parameters[0].curves[0].max_violation
    p_values, p_holm = _p_values(sums, bound, answers, units)
    best = ratios(replace(sums, allowance=bound * sums.allowance), tolerance.best_theta[None])
    is_gross = best.sizes[0] > gross_cut(sums, tolerance.scan.size)
    words = np.select(
        [~sums.is_uncertain, p_holm < tolerance.scan.size, is_gross],
        ["trusted", "invalid", "suspect"],
        "kept",
    )
    return {
        "xi_estimate": np.where(sums.is_uncertain, best.t[0] * best.scales[0], np.nan),
        "std_error": np.where(sums.is_uncertain, best.scales[0], np.nan),
        "p_value": p_values,
        "p_holm": p_holm,
        "verdict": words,
    }


def _p_values(
    sums: Sums, bound: float, answers: Sequence[Answer], units: Floats
) -> tuple[Floats, Floats]:
    """Return each variant's largest p-value over the sets: as it is, and by Holm's rule."""
    regions = [each.region.scaled(1 / unit) for each, unit in zip(answers, units, strict=True)]
    bounded = replace(sums, allowance=bound * sums.allowance)
    p_values = np.where(sums.is_uncertain, _largest_p_values(bounded, regions), np.nan)
    return p_values.max(axis=0), np.max([holm(each) for each in p_values], axis=0)


def _largest_p_values(sums: Sums, regions: Sequence[ConfidenceSet]) -> Floats:
    """Return (cells, K) bounds. One exposure's set is cut into cells, and several make one box.

    Over a cell, |t| is at least the least size of the sum over the largest of its deviations. The
    sum is linear and the deviation convex, so both are found at the corners.
    """
    if not all(math.isfinite(end) for each in regions for end in each.hull):
        return np.ones((1, len(sums.forms)))
    cells = [[each.hull for each in regions]]
    if len(regions) == 1:
        cuts = (np.linspace(*piece, _CELLS + 1) for piece in regions[0].pieces)
        cells = [[pair] for each in cuts for pair in pairwise(each)]
    found = []
    for cell in cells:
        corners = np.array([(1, *np.negative(each)) for each in product(*cell)])
        values = corners @ sums.values
        least = np.maximum(values.min(axis=0), -values.max(axis=0)) - sums.allowance
        found.append(2 * ndtr(-least.clip(0) / np.sqrt(quadratic(sums.forms, corners).max(axis=0))))
    return np.array(found)


def _usual(
    variants: Variants, effects: Floats, std_errors: Floats
) -> tuple[dict[str, Estimates], list[Note]]:
    methods: dict[str, Callable[[Floats, Floats], estimators.Found]] = {
        "ivw": estimators.ivw,
        "egger": estimators.egger,
    }
    if len(variants.exposures) == 1:
        correlation = variants.correlations[0, 1]
        methods["weighted_median"] = partial(estimators.weighted_median, correlation=correlation)
        methods["weighted_mode"] = partial(estimators.weighted_mode, correlation=correlation)
    estimates = {}
    notes = []
    for name, method in methods.items():
        try:
            values, errors, degrees, _ = method(effects, std_errors)
        except WithheldError as reason:
            notes.append(reason.note(SUBJECTS[name]).about(name))
            continue
        names = [*variants.exposures, "intercept"][: len(values)]
        estimates[name] = Estimates(names, values, errors, np.full(len(values), float(degrees)))
    return estimates, notes
