"""Anderson-Rubin confidence sets, which hold however weak the valid instruments are."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pelcli.arrays import Floats, solve_semidefinite
from pelcli.diagnostics.strength import ReducedForm
from pelcli.estimators.chi_square import critical_value
from pelcli.estimators.confidence_set import ConfidenceSet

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


def robust_set(form: ReducedForm, level: float) -> ConfidenceSet:
    """Invert the Wald test that y - xβ does not load on the instruments, for one regressor.

    With slopes s(β) and covariance V(β), the statistic equals the critical value c exactly
    where cV - ss' is singular. That is a quadratic eigenvalue problem, so no grid is needed.
    """
    size, critical = len(form.slopes), critical_value(level, len(form.slopes))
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


def _between_roots(roots: np.ndarray, accepts: Callable[[float], bool]) -> ConfidenceSet:
    """Join the stretches between real roots on which the test accepts."""
    real = np.unique(roots.real[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)]).tolist()
    reach = 2 * max(map(abs, real), default=0) + 1
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *real, np.inf]):
        if accepts((max(low, -reach) + min(high, reach)) / 2):
            pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] == low else low, high))
    return ConfidenceSet(pieces)
