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
    import highspy

    # With a = plus - minus, both at least zero, |a|₁ is linear. Each is a dense column.
    n_rows, n_columns = jacobian.shape[1], 2 * len(jacobian)
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("solver", "simplex")
    # On a nearly infeasible program the simplex method can wander for hours.
    solver.setOptionValue("simplex_iteration_limit", 1000 + 20 * n_rows)
    solver.addRows(
        n_rows, low, high, 0, np.zeros(n_rows, np.int32), np.zeros(0, np.int32), np.zeros(0)
    )
    solver.addCols(
        n_columns,
        np.ones(n_columns),
        np.maximum(np.concatenate([least, -most]), 0),
        np.maximum(np.concatenate([most, -least]), 0),
        n_columns * n_rows,
        np.arange(n_columns, dtype=np.int32) * n_rows,
        np.tile(np.arange(n_rows, dtype=np.int32), n_columns),
        np.concatenate([jacobian, -jacobian]).ravel(),
    )
    solver.run()
    status, statuses = solver.getModelStatus(), highspy.HighsModelStatus
    if status in (statuses.kInfeasible, statuses.kIterationLimit):
        return None
    if status != statuses.kOptimal or solver.getNumCol() != n_columns:
        raise WithheldError("its linear program could not be solved; try standardize: true")
    plus, minus = np.reshape(solver.getSolution().col_value, (2, -1))
    return plus - minus
