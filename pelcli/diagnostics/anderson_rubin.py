"""Anderson-Rubin confidence sets, which hold however weak the valid instruments are."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.diagnostics.strength import ReducedForm
from pelcli.estimators.confidence_set import ConfidenceSet
from pelcli.estimators.estimates import WithheldError, critical_value
from pelcli.linalg.dense import checked_inverse, solve_semidefinite

_CENTRE = 1 / np.pi


def classical_set(form: ReducedForm, position: int, level: float) -> ConfidenceSet:
    """Invert the homoskedastic test for one coefficient, minimized over any others.

    The critical value is that of χ² on k - m + 1 degrees of freedom (Guggenberger, Kleibergen,
    Mavroeidis and Chen).
    """
    critical = critical_value(level, len(form.slopes) - form.n_endogenous + 1)
    quadric = form.slopes.T @ form.slopes - critical * form.residual_products / form.residual_df
    own, others = np.array([position, -1]), np.delete(np.arange(form.n_endogenous), position)
    nuisance, cross = quadric[np.ix_(others, others)], quadric[np.ix_(others, own)]
    if (np.linalg.eigvalsh(nuisance) <= 0).any():
        return ConfidenceSet([(-np.inf, np.inf)])
    (square, linear), (_, constant) = quadric[np.ix_(own, own)] - cross.T @ np.linalg.solve(
        nuisance, cross
    )
    polynomial = np.array([square, -2 * linear, constant])
    return _between_roots(
        np.roots(polynomial), lambda beta: bool(np.polyval(polynomial, beta) <= 0)
    )


def robust_set(form: ReducedForm, position: int, level: float) -> ConfidenceSet:
    """Invert the Wald test that y - xβ does not load on the instruments.

    With one regressor, slopes s(β) (k) and covariance V(β), the statistic equals the critical value
    c exactly where cV - ss' is singular. That is a quadratic eigenvalue problem, so no grid is
    needed.
    """
    size, critical = len(form.slopes), critical_value(level, len(form.slopes), form.degrees)
    if form.n_endogenous > 1:
        return _projected_set(form, position, critical)
    pencil = critical * form.covariance - np.einsum("ia,jb->aibj", form.slopes, form.slopes)

    def at(first: Floats, second: Floats) -> Floats:
        return np.einsum("a,aibj,b->ij", first, pencil, second)

    # Writing β = centre + 1/t makes the problem monic in t, which halves the work. Any centre
    # that is not itself a root will do.
    mix, turn = np.array([-_CENTRE, 1.0]), np.array([-1.0, 0.0])
    lower = np.linalg.solve(
        at(mix, mix), np.hstack([at(turn, turn), at(mix, turn) + at(turn, mix)])
    )
    reciprocals = np.linalg.eigvals(np.vstack([np.eye(size, 2 * size, size), -lower]))
    roots = _CENTRE + 1 / reciprocals[reciprocals != 0]

    def accepts(beta: float) -> bool:
        mix = np.array([-beta, 1.0])
        slopes = form.slopes @ mix
        return bool(slopes @ solve_semidefinite(form.covariance_of(mix), slopes) <= critical)

    return _between_roots(roots, accepts)


def _projected_set(form: ReducedForm, position: int, critical: float) -> ConfidenceSet:
    """Return the range of one coefficient over the joint set, as in Dufour and Taamouti (2005).

    That is conservative, and holds however weak the instruments are for the others. The joint
    set is unbounded when the test accepts some mix of the regressors alone.
    """
    from scipy.optimize import minimize

    def statistic(mix: Floats) -> tuple[float, Floats]:
        slopes = form.slopes @ mix
        solved = checked_inverse(form.covariance_of(mix)) @ slopes
        bend = np.einsum("i,aibj,j->ab", solved, form.covariance, solved) @ mix
        return float(slopes @ solved), 2 * (solved @ form.slopes - bend)

    def lowest(start: Floats, outcome: float) -> Any:
        def value(beta: Floats) -> tuple[float, Floats]:
            found, gradient = statistic(np.append(beta, outcome))
            return found, gradient[:-1]

        return minimize(value, start, jac=True, method="BFGS", options={"gtol": 1e-4})

    first_stage = form.slopes[:, :-1]
    directions = np.linalg.svd(first_stage, full_matrices=False)[2]
    if min(lowest(each, 0.0).fun for each in directions) <= critical:
        return ConfidenceSet([(-np.inf, np.inf)])
    best = lowest(np.linalg.lstsq(first_stage, form.slopes[:, -1])[0], -1.0)
    if best.fun > critical:
        return ConfidenceSet([])
    # In these coordinates the set is close to a unit ball.
    information = (
        first_stage.T @ checked_inverse(form.covariance_of(np.append(best.x, -1))) @ first_stage
    )
    axes = np.linalg.cholesky(critical * np.linalg.inv(information))
    toward = axes[position] / np.linalg.norm(axes[position])
    inside = {
        "type": "ineq",
        "fun": lambda at: 1 - statistic(np.append(best.x + axes @ at, -1))[0] / critical,
        "jac": lambda at: -statistic(np.append(best.x + axes @ at, -1))[1][:-1] @ axes / critical,
    }
    ends = []
    for way in (-toward, toward):
        found = minimize(
            lambda at, way: (-way @ at, -way),
            way / 2,
            (way,),
            "SLSQP",
            True,
            constraints=inside,
            tol=1e-10,
        )
        if not found.success:
            raise WithheldError("the search for its ends did not converge")
        ends.append(float((best.x + axes @ found.x)[position]))
    return ConfidenceSet([(ends[0], ends[1])])


def _between_roots(roots: np.ndarray, accepts: Callable[[float], bool]) -> ConfidenceSet:
    """Join the stretches between real roots on which the test accepts."""
    real = np.unique(roots.real[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)]).tolist()
    reach = 2 * max(map(abs, real), default=0) + 1
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *real, np.inf]):
        if accepts((max(low, -reach) + min(high, reach)) / 2):
            pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] == low else low, high))
    return ConfidenceSet(pieces)
