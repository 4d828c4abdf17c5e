"""The combination with the least sum of absolute weights, as a linear program."""

import numpy as np

from pelcli.arrays import Floats

Limits = tuple[Floats, Floats]


def sparsest_combination(
    effects: Floats, within: Limits, bounds: Limits, budget: tuple[Floats, float] | None = None
) -> Floats | None:
    """Minimize |a|₁ with effects'a `within` limits, a within `bounds`, and costs'|a| ≤ a budget.

    `effects` is (r, p). Return None if no a satisfies them, and raise LinAlgError if the solver
    fails.
    """
    import highspy

    # With a = plus - minus, both at least zero, |a|₁ is linear. Each is a dense column.
    columns = np.concatenate([effects, -effects])
    low, high = within
    least, most = bounds
    if budget:
        costs, total = budget
        columns = np.column_stack([columns, np.tile(costs, 2)])
        low = np.append(low, 0)
        high = np.append(high, total)
    n_columns, n_rows = columns.shape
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
        columns.ravel(),
    )
    solver.run()
    status = solver.getModelStatus()
    statuses = highspy.HighsModelStatus
    if status in (statuses.kInfeasible, statuses.kIterationLimit):
        return None
    if status != statuses.kOptimal or solver.getNumCol() != n_columns:
        raise np.linalg.LinAlgError("the linear program could not be solved")
    plus, minus = np.reshape(solver.getSolution().col_value, (2, -1))
    return plus - minus
