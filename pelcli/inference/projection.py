"""PPEL's linear program: a sparse combination of moments that isolates one target."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.inference.estimates import WithheldError

_OUT_OF_STEPS, _INFEASIBLE = 1, 2


def sparsest_combination(
    jacobian: Floats, low: Floats, high: Floats, least: Floats, most: Floats
) -> Floats | None:
    """Minimize |a|₁ subject to low ≤ jacobian'a ≤ high and least ≤ a ≤ most.

    Return None if no a satisfies them.
    """
    from scipy.optimize import linprog

    # With a = plus - minus, both at least zero, |a|₁ is linear. Further variables hold jacobian'a.
    n_moments, n_rows = jacobian.shape
    floor, ceiling = np.maximum(np.r_[least, -most], 0), np.maximum(np.r_[most, -least], 0)
    solution = linprog(
        c=np.r_[np.ones(2 * n_moments), np.zeros(n_rows)],
        A_eq=np.hstack([jacobian.T, -jacobian.T, -np.eye(n_rows)]),
        b_eq=np.zeros(n_rows),
        bounds=np.column_stack([np.r_[floor, low], np.r_[ceiling, high]]),
        method="highs-ds",
        # On a nearly infeasible program the simplex method can wander for hours.
        options={"presolve": False, "maxiter": 1000 + 20 * n_rows},
    )
    if solution.status in (_OUT_OF_STEPS, _INFEASIBLE):
        return None
    if not solution.success:
        raise WithheldError("its linear program could not be solved; try standardize: true")
    plus, minus = np.split(solution.x[: 2 * n_moments], 2)
    return plus - minus
