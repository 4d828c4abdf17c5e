"""Wald and EL-ratio tests and regions for a few targets together."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.confidence_set import ConfidenceSet, shape_words
from pelcli.engine.multipliers import el_ratio
from pelcli.errors import ModelError, WithheldError
from pelcli.estimators.ppel import ProjectedEstimate, estimate_jointly, project, slack_notes
from pelcli.inference.covariance import Covariance
from pelcli.inference.distributions import chi_square_test, critical_value
from pelcli.inference.fitted import Fitted
from pelcli.linalg.dense import binary_units, checked_inverse
from pelcli.models.protocol import DenseArray, NonFiniteMomentsError
from pelcli.notes import Note, withheld

# Distances from the estimate, in standard errors, at which the EL ratio is probed. A set that
# holds the last one is called unbounded.
_RADII = (0, 1, 2, 3, 4, 5, 6.5, 8, 11, 16, 25, 40, 70, 150, 400, 1e3, 1e4, 1e6)
_DIRECTIONS = 48
# Past this many critical values, an EL ratio is not worth solving to the end.
_FAR_OUTSIDE = 5


def wald_statistic(estimate: ProjectedEstimate, point: Floats) -> float:
    try:
        precision = checked_inverse(estimate.covariance.matrix(estimate.scores))
    except np.linalg.LinAlgError:
        raise WithheldError("the targets' covariance is singular") from None
    errors = (estimate.values - point) / estimate.scores.units
    return float(errors @ precision @ errors)


def el_statistic(estimate: ProjectedEstimate, most: float = np.inf) -> Callable[[Floats], float]:
    """Return the EL ratio at any point, up to `most`, over the sandwich's mean correction."""
    plain = Covariance.plain(estimate.covariance.sampling).variances(estimate.scores)
    correction = np.mean(estimate.covariance.variances(estimate.scores) / plain)
    return lambda point: min(_el_ratio(estimate, point, most * correction) / correction, most)


def _el_ratio(estimate: ProjectedEstimate, point: Floats, most: float) -> float:
    """It is infinite where the model is undefined."""
    try:
        series = estimate.series(point)
        series = series / binary_units(np.abs(series).max(axis=1, keepdims=True))
        array = DenseArray(series)
    except (NonFiniteMomentsError, ModelError):
        return np.inf
    spread = np.sqrt((series**2).mean(axis=1))
    if not spread.all():
        return np.inf
    return el_ratio(array, series.shape[1], spread, most)


def joint_region(
    estimate: ProjectedEstimate,
    names: Sequence[str],
    null: Floats,
    levels: Sequence[float],
    el: bool,
) -> dict[str, Any]:
    """Return the record of one set of targets; without `el`, for Wald alone."""
    size = len(names)
    degrees = float(estimate.covariance.degrees(estimate.scores).min())
    if not degrees:
        raise WithheldError("a single observation carries one of its estimates")
    tests = {"wald": chi_square_test(wald_statistic(estimate, null), size, degrees)}
    units = estimate.scores.units
    matrix = estimate.covariance.matrix(estimate.scores)
    rays = _unit_directions(size) @ np.linalg.cholesky(matrix).T * units
    with np.errstate(over="ignore"):
        matrix = matrix * np.outer(units, units)
    sets = [
        {"method": "wald", "level": level}
        | _describe(
            estimate.values, rays, [[np.sqrt(critical_value(level, size, degrees))]] * len(rays)
        )
        for level in levels
    ]
    if el:
        tests["el_ratio"] = chi_square_test(el_statistic(estimate)(null), size, degrees)
        statistic = el_statistic(
            estimate, _FAR_OUTSIDE * critical_value(max(levels), size, degrees)
        )
        profiles = [_profile(statistic, estimate.values, ray) for ray in rays]
        for level in levels:
            crossings = [
                _crossings(each, critical_value(level, size, degrees)) for each in profiles
            ]
            sets.append(
                {"method": "el_ratio", "level": level} | _describe(estimate.values, rays, crossings)
            )
    return {
        "targets": list(names),
        "estimate": estimate.values,
        "covariance": matrix,
        "hypothesis": null,
        "tests": tests,
        "sets": sets,
    }


def _unit_directions(size: int) -> Floats:
    """Return directions all round a plane, and both ways along each axis otherwise."""
    if size != 2:
        return np.vstack([-np.eye(size), np.eye(size)])
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _profile(
    statistic: Callable[[Floats], float], centre: Floats, ray: Floats
) -> Callable[[float], float]:
    return cache(lambda radius: statistic(centre + radius * ray))


def _crossings(profile: Callable[[float], float], critical: float) -> list[float]:
    """Return the radii at which a ray leaves and re-enters the set, and inf if it ends inside."""
    from scipy.optimize import brentq

    radii = [
        brentq(lambda radius: profile(radius) - critical, near, far, xtol=1e-7)
        for near, far in pairwise(_RADII)
        if (profile(near) <= critical) != (profile(far) <= critical)
    ]
    return radii if len(radii) % 2 else [*radii, np.inf]


def _describe(centre: Floats, rays: Floats, crossings: Sequence[Sequence[float]]) -> dict[str, Any]:
    if len(centre) == 1:
        ends = sorted(
            float(centre[0] + radius * ray[0])
            for ray, radii in zip(rays, crossings, strict=True)
            for radius in radii
        )
        return ConfidenceSet(list(zip(ends[::2], ends[1::2], strict=True))).record()
    bounded = all(np.isfinite(radii[-1]) for radii in crossings)
    record: dict[str, Any] = {
        "shape": shape_words(bounded, all(len(radii) == 1 for radii in crossings))
    }
    if len(centre) == 2:
        nearest = np.minimum([radii[0] for radii in crossings], _RADII[-1])
        record["boundary"] = centre + nearest[:, None] * rays
    return record


def ppel_regions(fitted: Fitted) -> tuple[list[dict[str, Any]], list[Note]]:
    """Return the record of each joint set, and the notes on them."""
    inference = fitted.spec.inference
    zeta = inference.zeta[0]
    regions = []
    notes = []
    made = []
    if (dependence := fitted.sampling.dependence) and fitted.setup.targets.joint:
        notes.append(
            withheld(f"EL-ratio regions are withheld: they do not allow for {dependence}.")
        )
    for group in fitted.setup.targets.joint:
        null = np.array([inference.hypothesis.get(name, 0.0) for name in group])
        try:
            made.append(estimate_jointly(project(fitted, zeta), list(group.values())))
            regions.append(
                joint_region(made[-1], list(group), null, inference.levels, not dependence)
            )
            notes += map(withheld, _region_warnings(regions[-1]))
        except WithheldError as reason:
            notes.append(reason.note(f"The region for {', '.join(group)}"))
    return regions, notes + slack_notes(fitted, zeta, made)


def _region_warnings(region: dict[str, Any]) -> list[str]:
    names = ", ".join(region["targets"])
    warnings = [
        f"The {100 * each['level']:g}% EL-ratio set for {names} is {each['shape']}, so the Wald "
        "one understates the doubt. An infinite end is written null."
        for each in region["sets"]
        if each["shape"] != "bounded"
    ]
    if any(np.isinf(test["statistic"]) for test in region["tests"].values()):
        warnings.append(
            f"The EL ratio for {names} is infinite (written null) at the hypothesis: no weighting "
            "of the data agrees with it."
        )
    return warnings
