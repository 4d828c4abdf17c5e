"""PPEL's linear program: a sparse combination of moments that isolates one target."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.inference.estimates import WithheldError


def sparsest_combination(
    jacobian: Floats, low: Floats, high: Floats, least: Floats, most: Floats
) -> Floats | None:
    """Minimize |a|₁ subject to low ≤ jacobian'a ≤ high and least ≤ a ≤ most.

    Return None if no a satisfies them.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    # With a = plus - minus, both at least zero, |a|₁ is linear. `milp` is scipy's thinnest
    # way into HiGHS, and takes two-sided rows.
    solution = milp(
        c=np.ones(2 * len(jacobian)),
        constraints=LinearConstraint(np.hstack([jacobian.T, -jacobian.T]), low, high),
        bounds=Bounds(np.maximum(np.r_[least, -most], 0), np.maximum(np.r_[most, -least], 0)),
        options={"presolve": False},
    )
    if solution.status == 2:
        return None
    if not solution.success:
        raise WithheldError("its linear program could not be solved; try standardize: true")
    plus, minus = np.split(solution.x, 2)
    return plus - minus
