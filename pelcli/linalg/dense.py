"""Small factorizations and solvers, and work on dense arrays by blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack, qr

from pelcli.arrays import Floats, Indices

EVERY = slice(None)

# Blocks of about this many numbers stay in the processor's cache and bound temporary memory.
_BLOCK_SIZE = 1 << 17
# From this many columns on, Householder's QR is slow. Cholesky's is as exact, if well conditioned.
_MANY_COLUMNS = 64
_MOST_CONDITION = 1e5
# A row of this length is worth a call of its own, to spare a copy.
_LONG_ROW = 10_000
# numpy passes runs shorter than this through a buffer, which takes longer than the work on them.
_UNBUFFERED = 8192


def blocks(length: int, width: int, at_least: int = 32) -> Iterator[slice]:
    """Cut range(length) into slices, for work that holds `width` numbers for each element."""
    step = max(at_least, _BLOCK_SIZE // max(width, 1))
    for first in range(0, length, step):
        yield slice(first, min(first + step, length))


def row_blocks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Cut the rows of data into slices, which are long unless the columns are many."""
    affordable = 8 * _BLOCK_SIZE // max(n_columns, 1)
    return blocks(n_rows, n_columns, at_least=min(max(affordable, 256), _UNBUFFERED))


def as_run(chosen: Indices) -> Indices | slice:
    """Return a slice for positions that follow one another, since it makes no copy."""
    if not len(chosen) or chosen[-1] - chosen[0] != len(chosen) - 1:
        return chosen
    run = slice(int(chosen[0]), int(chosen[-1]) + 1)
    return run if np.array_equal(chosen, np.arange(run.start, run.stop)) else chosen


def take_rows(matrix: Floats, chosen: Indices | None) -> Floats:
    """Return matrix[chosen], which may share its memory."""
    return matrix if chosen is None else matrix[as_run(chosen)]


def combine_rows(matrix: Floats, coefficients: Floats) -> Floats:
    """Return coefficients @ matrix, skipping the rows that have none where that pays."""
    if matrix.size <= _BLOCK_SIZE:
        return coefficients.dot(matrix)
    marks: Any = coefficients if coefficients.ndim == 1 else coefficients.any(axis=0)
    used = marks.nonzero()[0]
    run = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    if 2 * len(used) >= len(matrix[run]):
        return coefficients[..., run] @ matrix[run]
    if coefficients.ndim > 1 or matrix.shape[1] < _LONG_ROW:
        return coefficients[..., used] @ matrix[used]
    total = np.zeros(matrix.shape[1])
    for at in used:
        total = blas.daxpy(matrix[at], total, a=coefficients[at])
    return total


def orthonormal(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return Q (k, n) and upper triangular R, with columns = R'Q and Q diag(weights) Q' = I."""
    root = np.sqrt(weights)
    if len(columns) >= _MANY_COLUMNS and (found := _cholesky_qr(columns * root)):
        return np.divide(found[0], root, out=found[0]), found[1]
    basis, triangle = qr((columns * root).T, overwrite_a=True, mode="economic", check_finite=False)
    return np.divide(basis.T, root, out=basis.T), triangle


def _cholesky_qr(columns: Floats) -> tuple[Floats, Floats] | None:
    """Factor well-conditioned columns in two passes, the second of which mends the rounding."""
    triangle = np.eye(len(columns))
    for _ in range(2):
        upper, failed = lapack.dpotrf(columns @ columns.T)
        if failed or np.linalg.cond(upper, 1) > _MOST_CONDITION:
            return None
        columns = blas.dtrsm(1.0, upper, columns.T, side=1, overwrite_b=True).T
        triangle = upper @ triangle
    return columns, triangle


def solve_upper(triangle: Floats, right: Floats) -> Floats:
    """Solve R x = right for an upper triangular R, which may be empty."""
    return solve_lower(triangle.T, right, transposed=True)


def largest(values: Floats) -> float:
    """Return the largest absolute value, or 0 for an empty array."""
    return float(np.abs(values).max(initial=0.0))


def binary_units(sizes: Floats) -> Floats:
    """Return a power of two near each size, by which one can divide without rounding."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def soft_threshold(values: Floats, threshold: Floats | float) -> Floats:
    """Move values towards zero by `threshold`, stopping at zero."""
    return values - np.minimum(np.maximum(values, -threshold), threshold)


def damped_cholesky(matrix: Floats) -> Floats:
    """Factor a semidefinite matrix as LL', adding as little to its diagonal as that needs.

    The damping suits search directions. A variance must use `checked_inverse` instead.
    """
    factor, failed = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 0)
    damping = 1e-12
    while failed:
        if damping > 1.0:
            raise np.linalg.LinAlgError("the matrix is not positive semidefinite")
        diagonal = matrix.diagonal()
        padding = damping * np.where(diagonal > 0, diagonal, 1.0)
        factor, failed = lapack.dpotrf(matrix + np.diag(padding), lower=True)
        damping *= 100.0
    return factor


def solve_semidefinite(matrix: Floats, right: Floats) -> Floats:
    """Solve matrix @ x = right through `damped_cholesky`."""
    if not right.size:
        return right.copy()
    _, solution, failed = lapack.dposv(matrix, right, True)
    return lapack.dpotrs(damped_cholesky(matrix), right, lower=True)[0] if failed else solution


def solve_lower(factor: Floats, right: Floats, transposed: bool = False) -> Floats:
    """Solve L x = right, or L' x = right, for a lower triangular L."""
    if not right.size:
        return right
    solution, failed = lapack.dtrtrs(factor, right, lower=True, trans=int(transposed))
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")
    return solution


def checked_inverse(matrix: Floats) -> Floats:
    """Invert a symmetric matrix; raise LinAlgError unless it is safely positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 1)
    if not failed:
        root, failed = lapack.dtrtri(factor, lower=True)
        with np.errstate(over="ignore", invalid="ignore"):
            inverse = root.T.dot(root)
            # These are the variance inflation factors, which do not depend on the units.
            if not failed and (inverse.diagonal() * matrix.diagonal()).max() < 1e12:
                return inverse
    raise np.linalg.LinAlgError("the matrix is singular")


def whitening(metric: Floats) -> tuple[Floats, Floats]:
    """Return R and its inverse, with RR' about each semidefinite matrix of a stack."""
    unit = np.sqrt(np.maximum(np.diagonal(metric, axis1=-2, axis2=-1), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(metric / unit / unit.mT)
    roots = np.sqrt(np.maximum(values, 1e-10))[..., None, :]
    return unit * vectors * roots, (vectors / roots / unit).mT


def positive_part(matrix: Floats, metric: Floats) -> Floats:
    """Drop the directions in which each symmetric matrix of a stack is negative.

    They are found where the semidefinite `metric` is the identity, so no basis is favoured. A plus
    the positive part of B - A is at least as large as both, in every direction.
    """
    if matrix.shape[-1] == 1:
        return np.maximum(matrix, 0.0)
    root, inverse = whitening(metric)
    values, vectors = np.linalg.eigh(inverse @ matrix @ inverse.mT)
    half = root @ vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    return half @ half.mT


def stretched(matrix: Floats, before: Floats, after: Floats) -> Floats:
    """Stretch each covariance of a stack by the linear map that takes `before` to `after`.

    That is T M T' for T = (after before⁻¹)^½, which favours no basis. For numbers it is
    M after / before.
    """
    if matrix.shape[-1] == 1:
        return matrix / np.maximum(before, 1e-300) * after
    root, inverse = whitening(before)
    values, vectors = np.linalg.eigh(inverse @ after @ inverse.mT)
    half = root @ (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.mT
    return half @ (inverse @ matrix @ inverse.mT) @ half.mT
