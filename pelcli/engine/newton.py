"""Newton's method on the optimality conditions, once the zeros have settled.

The rounds of `fit` find the pattern of zeros safely but converge linearly. With the pattern
fixed the conditions are smooth equations in (λ, ξ, θ), and a few steps finish the job.
"""

import numpy as np
from scipy.linalg import lapack

from pelcli.arrays import Floats, Indices
from pelcli.engine.certificate import Certificate
from pelcli.engine.penalties import Penalty
from pelcli.engine.problem import Point, Problem
from pelcli.models.protocol import MomentValues, Role


def newton_step(problem: Problem, values: MomentValues, here: Certificate) -> Point | None:
    """Return the next point, or None if the step would not lead to a local minimum."""
    model = problem.model
    scale = problem.scale
    point = here.point
    bounds = model.parameters
    binding = ((point.multipliers != 0) | (model.roles == Role.VALID)).nonzero()[0]
    shrunk = binding[point.auxiliary[binding] != 0]
    interior = (point.theta > bounds.lower) & (point.theta < bounds.upper)
    moving = (interior & bounds.estimated_at(point.theta)).nonzero()[0]

    unit = np.concatenate(
        [1 / scale.moments[binding], scale.moments[shrunk], scale.parameters[moving]]
    )
    hessian = _hessian(problem, values, here, binding, shrunk, moving) * np.outer(unit, unit)
    descent = np.concatenate(
        [-here.multiplier_force[binding], here.auxiliary_force[shrunk], here.theta_force[moving]]
    )
    solution = _solve_saddle(hessian, descent * unit, n_maximized=len(binding))
    if solution is None:
        return None
    steps = np.split(solution * unit, [len(binding), len(binding) + len(shrunk)])

    multipliers = _advance(point.multipliers, binding, steps[0], problem.on_multipliers)
    auxiliary = _advance(point.auxiliary, shrunk, steps[1], problem.on_auxiliary)
    theta = _advance(point.theta, moving, steps[2], problem.on_theta)
    return Point(np.clip(theta, bounds.lower, bounds.upper), auxiliary, multipliers)


def _advance(x: Floats, moving: Indices, step: Floats, penalty: Penalty) -> Floats:
    """Add the step, stopping penalized coordinates at zero."""
    moved = x.copy()
    moved[moving] += step
    moved[(moved * x < 0) & (penalty.level * penalty.unit > 0)] = 0.0
    return moved


def _hessian(
    problem: Problem,
    values: MomentValues,
    here: Certificate,
    binding: Indices,
    shrunk: Indices,
    moving: Indices,
) -> Floats:
    """Return the second derivatives of the objective in (λ_binding, ξ_shrunk, θ_moving)."""
    point = here.point
    weights = here.weights
    n_binding = len(binding)
    n_shrunk = len(shrunk)
    on_lambda = slice(n_binding)
    on_theta = slice(n_binding + n_shrunk, None)
    on_xi = np.arange(n_binding, n_binding + n_shrunk)

    # The gradient of 1 + λ'h_i is (h_i, -λ, ∇g_i'λ). Its middle is the same for every row,
    # so one row of ones stands for it in the Gram matrix.
    root = weights * np.sqrt(len(weights))
    others = np.vstack([np.ones(len(root)), values.row_gradients(point.multipliers, moving)])
    weighted = others * root**2
    cross = values.weighted_sum(weighted, binding)
    size = n_binding + len(others)
    gram = np.block([[values.gram(binding, root), cross], [cross.T, weighted @ others.T]])
    # Subtracting ξ times the row of ones turns g into h.
    gram[on_lambda] -= np.outer(point.auxiliary[binding], gram[n_binding])
    gram[:, on_lambda] -= np.outer(gram[:, n_binding], point.auxiliary[binding])
    source = np.r_[:n_binding, np.full(n_shrunk, n_binding), n_binding + 1 : size]
    factor = np.ones(len(source))
    factor[on_xi] = -point.multipliers[shrunk]
    hessian = -gram.take(source, 0).take(source, 1) * np.outer(factor, factor)

    jacobian = values.jacobian(weights, binding, moving)
    hessian[on_lambda, on_theta] += jacobian
    hessian[on_theta, on_lambda] += jacobian.T
    partner = np.searchsorted(binding, shrunk)
    hessian[partner, on_xi] -= here.mass
    hessian[on_xi, partner] -= here.mass
    if not problem.model.is_linear:
        hessian[on_theta, on_theta] += _moment_curvature(problem, values, here, moving)

    # A penalized parameter past the penalty's flat point may have no curvature at all.
    ridge = 1e-9 * problem.model.parameters.penalized / problem.scale.parameters**2
    hessian[np.diag_indices(len(source))] += np.concatenate(
        [
            -problem.on_multipliers.curvature(point.multipliers)[binding],
            problem.on_auxiliary.curvature(point.auxiliary)[shrunk],
            (problem.on_theta.curvature(point.theta) + ridge)[moving],
        ]
    )
    return hessian


def _moment_curvature(
    problem: Problem, values: MomentValues, here: Certificate, moving: Indices
) -> Floats:
    """Return Σ w_i ∇²(λ'g_i) by differences, since models supply first derivatives only."""
    theta = here.point.theta
    multipliers = here.point.multipliers
    gradient = values.gradient(here.weights, multipliers)
    curvature = np.empty((len(moving), len(moving)))
    for row, index in enumerate(moving):
        step = 1e-6 * problem.scale.parameters[index]
        if theta[index] + step > problem.model.parameters.upper[index]:
            step = -step
        shifted = theta.copy()
        shifted[index] += step
        change = problem.model.at(shifted).gradient(here.weights, multipliers) - gradient
        curvature[row] = change[moving] / step
    return (curvature + curvature.T) / 2


def _solve_saddle(matrix: Floats, right: Floats, n_maximized: int) -> Floats | None:
    """Solve the system if the matrix has exactly `n_maximized` negative eigenvalues."""
    factor, pivots, solution, failed = lapack.dsysv(matrix, right, lwork=64 * len(right))
    # In the LDL' factorization each 2 x 2 block of D has one eigenvalue of either sign.
    single = pivots > 0
    n_negative = np.count_nonzero(factor.diagonal()[single] < 0) + np.count_nonzero(~single) // 2
    if failed or n_negative != n_maximized or not np.isfinite(solution).all():
        return None
    return solution
