"""From the spec's starting values and bounds to the engine's."""

import math
from collections.abc import Mapping
from itertools import product

import numpy as np

from pelcli import limits
from pelcli.errors import SpecError, suggestion
from pelcli.models.protocol import Parameters
from pelcli.spec.models import Parameter


def merge_parameters(
    defaults: Mapping[str, Parameter], given: Mapping[str, Parameter]
) -> Parameters:
    """Lay the spec's settings over a model's own. A parameter with no start begins at zero."""
    for name in given:
        if name not in defaults:
            raise SpecError(
                f"the model has no parameter '{name}'. {suggestion(name, defaults)}",
                ("model", "parameters", name),
            )
    merged = [
        default.model_copy(update=given.get(name, default).model_dump(exclude_none=True))
        for name, default in defaults.items()
    ]
    lower = np.array([-np.inf if each.lower is None else each.lower for each in merged])
    upper = np.array([np.inf if each.upper is None else each.upper for each in merged])
    for name, each, low, high in zip(defaults, merged, lower, upper, strict=True):
        starts = given[name].start if name in given else None
        if low >= high or not all(low <= start <= high for start in starts or []):
            raise SpecError(
                f"this conflicts with the model's own bounds, and leaves [{low:g}, {high:g}] for "
                "the parameter. Set both bounds, with the start between them.",
                ("model", "parameters", name),
            )
        if each.penalized and not low <= 0 <= high:
            raise SpecError(
                "a penalized parameter is shrunk to zero, so its bounds must allow zero.",
                ("model", "parameters", name),
            )
    if math.prod(len(each.start or [0]) for each in merged) > limits.STARTS:
        raise SpecError(
            f"there are more than {limits.STARTS} combinations of starts. List fewer.",
            ("model", "parameters"),
        )
    # Sorted, so that the order in which they were typed decides nothing.
    combinations = np.array(list(product(*(sorted(each.start or [0.0]) for each in merged))))
    penalized = np.array([bool(each.penalized) for each in merged])
    return Parameters(list(defaults), np.clip(combinations, lower, upper), lower, upper, penalized)
