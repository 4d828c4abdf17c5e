"""Wald and EL-ratio tests and regions for a few targets together."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.multipliers import el_ratio
from pelcli.errors import ModelError, WithheldError
from pelcli.estimators.ppel import ProjectedEstimate, projection_for
from pelcli.estimators.request import Request
from pelcli.inference.distributions import chi_square_test, critical_value
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.score_test import ConfidenceSet, shape_words
from pelcli.linalg.dense import binary_units, checked_inverse
from pelcli.models.protocol import DenseArray, NonFiniteMomentsError
from pelcli.notes import Note, withheld

# Distances from the estimate, in standard errors, at which the EL ratio is probed. A set that
# holds the last one is called unbounded.
_RADII = (0, 1, 2, 3, 4, 5, 6.5, 8, 11, 16, 25, 40, 70, 150, 400, 1e3, 1e4, 1e6)
_DIRECTIONS = 48


def wald_statistic(estimate: ProjectedEstimate, point: Floats) -> float:
    try:
        precision = checked_inverse(estimate.influence.standard_matrix)
    except np.linalg.LinAlgError:
        raise WithheldError("the targets' covariance is singular") from None
    errors = (estimate.values - point) / estimate.influence.units
    return float(errors @ precision @ errors)


def el_statistic(estimate: ProjectedEstimate, point: Floats) -> float:
    """Return the EL ratio of the projected moments; infinite where the model is undefined.

    It is divided by the factor by which the sandwich is corrected.
    """
    try:
        series = estimate.series(point)
        series = series / binary_units(np.abs(series).max(axis=1, keepdims=True))
        array = DenseArray(series)
    except (NonFiniteMomentsError, ModelError):
        return np.inf
    spread = np.sqrt((series**2).mean(axis=1))
    if not spread.all():
        return np.inf
    return el_ratio(array, series.shape[1], spread) / estimate.influence.correction


def joint_region(
    estimate: ProjectedEstimate,
    names: Sequence[str],
    null: Floats,
    levels: Sequence[float],
    el: bool,
) -> dict[str, Any]:
    """Return the record of one set of targets; without `el`, for Wald alone."""
    size = len(names)
    degrees = float(estimate.influence.degrees.min())
    if not degrees:
        raise WithheldError("a single observation carries one of its estimates")
    tests = {"wald": chi_square_test(wald_statistic(estimate, null), size, degrees)}
    root = np.linalg.cholesky(estimate.influence.standard_matrix)
    rays = _unit_directions(size) @ root.T * estimate.influence.units
    sets = [
        {"method": "wald", "level": level}
        | _describe(
            estimate.values, rays, [[np.sqrt(critical_value(level, size, degrees))]] * len(rays)
        )
        for level in levels
    ]
    if el:
        tests["el_ratio"] = chi_square_test(el_statistic(estimate, null), size, degrees)
        profiles = [_profile(estimate, ray) for ray in rays]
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
        "covariance": estimate.influence.matrix,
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


def _profile(estimate: ProjectedEstimate, ray: Floats) -> Callable[[float], float]:
    return cache(lambda radius: min(el_statistic(estimate, estimate.values + radius * ray), 1e4))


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


def ppel_regions(
    moments: ReducedMoments, request: Request
) -> tuple[list[dict[str, Any]], list[Note]]:
    """Return the record of each joint set, and the notes on them."""
    inference = request.settings
    sets = request.targets.joint
    if not sets:
        return [], []
    projection = projection_for(moments, request)
    regions = []
    notes = []
    if dependence := moments.sampling.dependence:
        notes.append(
            withheld(f"EL-ratio regions are withheld: they do not allow for {dependence}.")
        )
    for group in sets:
        null = np.array([inference.hypothesis.get(name, 0.0) for name in group])
        try:
            estimate = projection.estimate(list(group.values()))
            regions.append(
                joint_region(estimate, list(group), null, inference.levels, not dependence)
            )
            notes += map(withheld, _region_warnings(regions[-1]))
        except WithheldError as reason:
            notes.append(reason.note(f"The region for {', '.join(group)}"))
    return regions, notes + projection.notes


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
