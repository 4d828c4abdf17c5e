"""The optimality conditions near a point, as a linear system in (λ, ξ, θ).

It can also mend the pattern of zeros: a λ or ξ that is pushed off zero joins the equations, and one
that would cross zero is pinned there.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pelcli.arrays import Floats, Indices
from pelcli.engine.certificate import Certificate
from pelcli.engine.problem import Point, Problem
from pelcli.engine.scaling import Scale
from pelcli.linalg.dense import largest
from pelcli.models.protocol import MomentValues

_MOST_PINNINGS = 4
# Second derivatives serve again this near, in standard units. A step then gains three digits.
_NEARBY = 1e-3


class Curvature(NamedTuple):
    """What the second derivatives need of the data, as it was at one `point`.

    `products` is the Gram matrix of (g_binding, 1, ∇g'λ) under the weights' squares. `jacobian` is
    Σ w_i ∇g_i, and `of_moments` is Σ w_i ∇²(λ'g_i).
    """

    point: Point
    binding: Indices
    moving: Indices
    products: Floats
    jacobian: Floats
    of_moments: Floats | float

    @classmethod
    def measured(
        cls,
        problem: Problem,
        values: MomentValues,
        here: Certificate,
        binding: Indices,
        moving: Indices,
    ) -> "Curvature":
        weights = here.sums.weights
        root = weights * len(weights) ** 0.5
        others = np.empty((1 + len(moving), len(root)))
        others[0] = root
        np.multiply(values.row_gradients(here.point.multipliers, moving), root, out=others[1:])
        count = len(binding)
        products = np.empty((count + len(others), count + len(others)))
        products[count:, count:] = others @ others.T
        products[:count, :count] = values.gram(binding, root)
        others *= root
        products[:count, count:] = values.weighted_sum(others, binding)
        products[count:, :count] = products[:count, count:].T
        jacobian = values.jacobian(weights, binding, moving)
        is_linear = problem.model.is_linear
        of_moments = 0.0 if is_linear else _moment_curvature(problem, values, here, moving)
        return cls(here.point, binding, moving, products, jacobian, of_moments)

    def serves(self, scale: Scale, point: Point, binding: Indices, moving: Indices) -> bool:
        return (
            np.array_equal(binding, self.binding)
            and np.array_equal(moving, self.moving)
            and largest((point.multipliers - self.point.multipliers) * scale.moments) < _NEARBY
            and largest((point.theta - self.point.theta) / scale.parameters) < _NEARBY
        )


class LinearizedConditions:
    """The linearized conditions in (λ_binding, ξ_shrunk, θ_moving), in standard units."""

    def __init__(
        self,
        problem: Problem,
        values: MomentValues,
        here: Certificate,
        curvature: Curvature | None = None,
    ):
        model = problem.model
        scale = problem.scale
        point = here.point
        bounds = model.parameters
        multiplier_signs, auxiliary_signs = _coming_signs(here)
        binding = ((multiplier_signs != 0) | ~model.is_doubted).nonzero()[0]
        shrunk = binding[auxiliary_signs[binding] != 0]
        interior = (point.theta > bounds.lower) & (point.theta < bounds.upper)
        moving = (interior & bounds.estimated_at(point.theta)).nonzero()[0]
        count = model.n_moments
        self._bounds = bounds
        self._n_moments = count
        self._n_binding = len(binding)
        self._partners = binding.searchsorted(shrunk)
        self._whole = np.concatenate([point.multipliers, point.auxiliary, point.theta])
        self._positions = np.concatenate([binding, count + shrunk, 2 * count + moving])
        self._unit = np.concatenate(
            [1 / scale.moments[binding], scale.moments[shrunk], scale.parameters[moving]]
        )
        self._start = self._whole[self._positions] / self._unit
        signs = np.concatenate([multiplier_signs, auxiliary_signs, np.sign(point.theta)])
        self._sides = (signs * problem.is_kinked)[self._positions]
        if not (curvature and curvature.serves(scale, point, binding, moving)):
            curvature = Curvature.measured(problem, values, here, binding, moving)
        self.curvature = curvature
        self._hessian = _hessian(problem, here, curvature, self._partners)
        self._hessian *= self._unit[:, None] * self._unit
        unmet = here.sums.of_moments - here.sums.mass * point.auxiliary
        unmet -= multiplier_signs * problem.on_multipliers.slope(point.multipliers)
        forces = np.concatenate([-unmet, here.auxiliary_force, here.theta_force])
        self._descent = forces[self._positions] * self._unit

    def step(self, damping: float) -> Floats | None:
        hessian = self._hessian
        if damping:
            hessian = hessian + np.diag(damping * (np.arange(len(hessian)) >= self._n_binding))
        return _solve_saddle(hessian, self._descent, n_maximized=self._n_binding)

    def pinned_step(self) -> Floats | None:
        """Pin at zero what the step would take across it, and solve again for the rest."""
        step = self.step(damping=0.0)
        if step is None or not np.count_nonzero((self._start + step) * self._sides < 0):
            return step
        n_binding = self._n_binding
        is_free = np.ones(len(step), dtype=bool)
        for _ in range(_MOST_PINNINGS):
            crossing = is_free & ((self._start + step) * self._sides < 0)
            if not np.count_nonzero(crossing):
                break
            # The step overshoots by a hair, so that `moved` stops it at zero exactly.
            step[crossing] = -self._start[crossing] * (1 + 1e-12)
            is_free &= ~crossing
            # Once its λ is zero, a ξ is no longer held by these equations.
            is_free[n_binding : n_binding + len(self._partners)] &= is_free[self._partners]
            free = is_free.nonzero()[0]
            rows = self._hessian.take(free, 0)
            left = self._descent[free] - rows @ (step * ~is_free)
            solved = _solve_saddle(rows.take(free, 1), left, int(free.searchsorted(n_binding)))
            if solved is None:
                return None
            step[free] = solved
        return step

    def moved(self, step: Floats) -> Point:
        """Add the step, stopping penalized coordinates at zero."""
        reached = (self._start + step) * self._unit
        reached[reached * self._sides < 0] = 0.0
        whole = self._whole.copy()
        whole[self._positions] = reached
        count = self._n_moments
        theta = np.minimum(np.maximum(whole[2 * count :], self._bounds.lower), self._bounds.upper)
        return Point(theta, whole[count : 2 * count], whole[:count])


def _coming_signs(here: Certificate) -> tuple[Floats, Floats]:
    """Return the signs of λ and of ξ or, for one at zero, of the force that moves it.

    A ξ that its penalty still pulls on needs a λ to hold it. Any other is free, and needs none.
    """
    point = here.point
    is_rejected = point.auxiliary != 0
    pushed = np.where(is_rejected, -here.auxiliary_force, here.multiplier_force)
    multipliers = np.where(point.multipliers != 0, point.multipliers, pushed)
    auxiliary = np.where(is_rejected, point.auxiliary, here.auxiliary_force)
    return np.sign(multipliers), np.sign(auxiliary)


def _hessian(
    problem: Problem, here: Certificate, curvature: Curvature, partners: Indices
) -> Floats:
    """Return the second derivatives of the objective in (λ_binding, ξ_shrunk, θ_moving).

    `partners` are the positions of the shrunk moments among the binding ones.
    """
    point = here.point
    binding = curvature.binding
    moving = curvature.moving
    shrunk = binding[partners]
    n_binding = len(binding)
    first_theta = n_binding + len(shrunk)
    size = first_theta + len(moving)
    on_xi = np.arange(n_binding, first_theta)

    # The gradient of 1 + λ'h_i is (g_i - ξ, -λ, ∇g_i'λ): the products' series, and shares of the 1.
    products = curvature.products
    kept = np.zeros((size, size))
    kept[:n_binding, :n_binding] = products[:n_binding, :n_binding]
    kept[first_theta:, first_theta:] = products[n_binding + 1 :, n_binding + 1 :]
    kept[first_theta:, first_theta:] -= curvature.of_moments
    kept[:n_binding, first_theta:] = products[:n_binding, n_binding + 1 :] - curvature.jacobian
    kept[first_theta:, :n_binding] = kept[:n_binding, first_theta:].T
    kept[partners, on_xi] = kept[on_xi, partners] = here.sums.mass
    shares = np.zeros(size)
    shares[:n_binding] = point.auxiliary[binding]
    shares[n_binding:first_theta] = point.multipliers[shrunk]
    with_one = products[n_binding]
    beside = shares * (-with_one[n_binding] / 2)
    beside[:n_binding] += with_one[:n_binding]
    beside[first_theta:] += with_one[n_binding + 1 :]
    half = shares[:, None] * beside
    hessian = half + half.T
    hessian -= kept

    diagonal = np.zeros(size)
    diagonal[:n_binding] = -problem.on_multipliers.curvature(point.multipliers)[binding]
    diagonal[n_binding:first_theta] = problem.on_auxiliary.curvature(point.auxiliary)[shrunk]
    if problem.model.parameters.is_constrained:
        # A penalized parameter past the penalty's flat point may have no curvature at all.
        ridge = 1e-9 * problem.model.parameters.penalized / problem.scale.parameters**2
        diagonal[first_theta:] = (problem.on_theta.curvature(point.theta) + ridge)[moving]
    hessian.flat[:: size + 1] += diagonal
    return hessian


def _moment_curvature(
    problem: Problem, values: MomentValues, here: Certificate, moving: Indices
) -> Floats:
    """Return Σ w_i ∇²(λ'g_i) by differences, since models supply first derivatives only."""
    theta = here.point.theta
    multipliers = here.point.multipliers
    gradient = values.gradient(here.sums.weights, multipliers)
    curvature = np.empty((len(moving), len(moving)))
    for row, index in enumerate(moving):
        step = 1e-6 * problem.scale.parameters[index]
        if theta[index] + step > problem.model.parameters.upper[index]:
            step = -step
        shifted = theta.copy()
        shifted[index] += step
        change = problem.model.at(shifted).gradient(here.sums.weights, multipliers) - gradient
        curvature[row] = change[moving] / step
    return (curvature + curvature.T) / 2


def _solve_saddle(matrix: Floats, right: Floats, n_maximized: int) -> Floats | None:
    """Solve the system if the matrix has exactly `n_maximized` negative eigenvalues."""
    factor, pivots, solution, failed = lapack.dsysv(matrix, right, 64 * len(right))
    # In the LDL' factorization each 2 x 2 block of D has one eigenvalue of either sign.
    n_in_blocks = np.count_nonzero(pivots < 0)
    n_negative = np.count_nonzero((factor.diagonal() < 0) & (pivots > 0)) + n_in_blocks // 2
    if failed or n_negative != n_maximized or not largest(solution) < np.inf:
        return None
    return solution
