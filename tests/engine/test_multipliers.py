import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pelcli.engine.multipliers import InnerProblem, el_ratio, solve_multipliers
from pelcli.engine.penalties import SHAPES
from pelcli.engine.quadratic import minimize_quadratic
from pelcli.models.protocol import DenseArray


def as_values(g):
    return DenseArray(np.ascontiguousarray(g.T))


@pytest.mark.parametrize(("n", "r", "nu"), [(80, 10, 0.05), (60, 90, 0.1), (40, 90, 0.01)])
def test_the_inner_problem_agrees_with_cvxpy(n, r, nu):
    rng = np.random.default_rng(0)
    g = rng.standard_normal((n, r)) + rng.standard_normal((n, 1)) * 0.5 + 0.1
    l1 = np.r_[np.zeros(3), np.full(r - 3, nu)]
    box = np.r_[np.full(3, np.inf), rng.uniform(0, 0.1, r - 3)]
    ours = solve_multipliers(as_values(g), InnerProblem(n, 0.9, l1, box, np.ones(r)), np.zeros(r))

    lam = cp.Variable(r)
    objective = cp.sum(cp.log(0.9 + g @ lam)) / n - l1 @ cp.abs(lam)
    theirs = cp.Problem(cp.Maximize(objective), [cp.abs(lam[3:]) <= box[3:]])
    theirs.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert ours.converged
    assert ours.objective == pytest.approx(theirs.value, abs=1e-8)
    np.testing.assert_allclose(ours.multipliers, lam.value, atol=1e-4)


def test_the_el_ratio_of_two_points_has_its_closed_form():
    # The weights on -1 and 3 must be 3/4 and 1/4.
    ratio = el_ratio(as_values(np.array([[-1.0], [3.0]])), 2, np.ones(1))
    assert ratio == pytest.approx(-2 * np.log(2 * 0.75 * 2 * 0.25))


def test_the_el_ratio_is_infinite_outside_the_convex_hull():
    assert el_ratio(as_values(np.array([[0.1], [1.0], [3.0]])), 3, np.ones(1)) == np.inf


@given(st.integers(0, 10_000), st.integers(1, 12), st.integers(1, 15))
def test_the_quadratic_step_meets_its_optimality_conditions(seed, size, rank):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((rank, size))
    hessian, gradient = root.T @ root, rng.standard_normal(size)
    l1, upper = rng.uniform(0, 1, size) * rng.integers(0, 2, size), rng.uniform(0, 2, size)
    x = minimize_quadratic(hessian, gradient, np.zeros(size), l1, -upper, upper)
    moved = x - (gradient + hessian @ x)
    proximal = np.clip(np.sign(moved) * np.maximum(np.abs(moved) - l1, 0), -upper, upper)
    np.testing.assert_allclose(proximal, x, atol=2e-3)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_each_penalty_has_the_derivatives_of_its_value(shape):
    size, step = np.linspace(0.013, 2, 50), 1e-6
    for function, derivative in [(shape.value, shape.slope), (shape.slope, shape.curvature)]:
        numeric = (function(size + step, 0.3) - function(size - step, 0.3)) / (2 * step)
        np.testing.assert_allclose(derivative(size, 0.3), numeric, atol=1e-7)
