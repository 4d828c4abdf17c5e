"""A convex quadratic with an L1 penalty and bounds: the model behind every Newton step."""

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.linalg.dense import largest, solve_semidefinite

_MAX_FACES = 30
_DAMPINGS = (0.0, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e4, 1e6)
_RELATIVE_TOLERANCE = 1e-6


def minimize_quadratic(
    hessian: Floats, gradient: Floats, start: Floats, l1: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Minimize gradient'd + d'Hd/2 + Σ l1_j |x_j| over lower ≤ x = start + d ≤ upper.

    Each pass fixes the signs, which leaves a smooth problem on a box, and takes a Newton step
    in it. Every pass lowers the objective, and zeros and bounds are met exactly.
    """
    # Most often the plain Newton step keeps its signs and its bounds, and is the answer.
    pull = np.copysign(l1, np.where(start == 0, -gradient, start))
    newton = start - solve_semidefinite(hessian, gradient + pull)
    if np.count_nonzero((newton >= lower) & (newton <= upper) & (newton * pull >= 0)) == len(start):
        return newton
    x = start
    smooth_slope = gradient
    kinked = l1 > 0
    low_if_positive = np.where(kinked, np.maximum(lower, 0.0), lower)
    high_if_negative = np.where(kinked, np.minimum(upper, 0.0), upper)
    norm = np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    tolerance = None
    for _ in range(_MAX_FACES):
        side = np.where(x == 0, -smooth_slope, x)
        slope = smooth_slope + np.copysign(l1, side)
        negative = np.signbit(side)
        low = np.where(negative, lower, low_if_positive)
        high = np.where(negative, high_if_negative, upper)
        free = np.where(slope > 0, x > low, x < high).nonzero()[0]
        remaining = largest((slope / norm)[free])
        if tolerance is None:
            tolerance = _RELATIVE_TOLERANCE * remaining
        if remaining <= tolerance:
            break
        moved = _descend(hessian, slope, x, free, low, high)
        if moved is None:
            break
        smooth_slope = smooth_slope + hessian.dot(moved - x)
        x = moved
    return x


def _descend(
    hessian: Floats, slope: Floats, x: Floats, free: Indices, low: Floats, high: Floats
) -> Floats | None:
    """Return a lower point in the box, or None if rounding hides any.

    Damping bends the Newton step towards the gradient, which cannot jam against a face.
    """
    for damping in _DAMPINGS:
        damped = hessian + np.diag(damping * hessian.diagonal()) if damping else hessian
        point = _pinned_newton(damped, slope, x, free, low, high)
        step = point - x
        if step.dot(slope + 0.5 * hessian.dot(step)) < 0:
            return point
    return None


def _pinned_newton(
    hessian: Floats, slope: Floats, x: Floats, free: Indices, low: Floats, high: Floats
) -> Floats:
    """Take a Newton step; pin the coordinates that overshoot, and solve again for the rest."""
    point = x
    slope_left = slope
    while len(free):
        target = point.copy()
        target[free] -= solve_semidefinite(hessian.take(free, 0).take(free, 1), slope_left[free])
        clipped = np.minimum(np.maximum(target, low), high)
        inside = clipped == target
        if np.count_nonzero(inside) == len(inside):
            return target
        point = np.where(inside, point, clipped)
        slope_left = slope + hessian.dot(point - x)
        free = free[inside[free]]
    return point
