"""PPEL's intervals and regions for named targets, with a warning for each that is withheld."""

from typing import Any

import numpy as np

from pelcli.inference.estimates import Estimates, attempting
from pelcli.inference.ppel import Projector
from pelcli.inference.regions import joint_region
from pelcli.inference.targets import Positions
from pelcli.spec.schema import Inference


def ppel_estimates(projector: Projector, targets: Positions, warnings: list[str]) -> Estimates:
    """Estimate each target by itself."""
    values, variances = np.full((2, len(targets)), np.nan)
    for position, (name, target) in enumerate(targets.items()):
        with attempting(f"PPEL for {name} at ζ = {projector.zeta:g}", warnings):
            estimate = projector.estimate([target])
            values[position], variances[position] = estimate.values[0], estimate.covariance[0, 0]
    return Estimates(list(targets), values, np.sqrt(variances))


def ppel_regions(
    projector: Projector, sets: list[Positions], inference: Inference, warnings: list[str]
) -> list[dict[str, Any]]:
    regions, independent = [], inference.covariance != "hac"
    if sets and not independent:
        warnings.append("EL-ratio regions are withheld: they do not allow for serial correlation.")
    for group in sets:
        null = np.array([inference.hypothesis.get(name, 0.0) for name in group])
        with attempting(f"The region for {', '.join(group)}", warnings):
            estimate = projector.estimate(list(group.values()))
            regions.append(
                joint_region(estimate, list(group), null, inference.levels, el=independent)
            )
            warnings += _region_warnings(regions[-1])
    return regions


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
