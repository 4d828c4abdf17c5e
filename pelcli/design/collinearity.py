"""Dropping the columns that add nothing to earlier ones, and refusing a design that lacks some.

Matrices hold one column of data a row, each scaled to a mean square of one or all zero.
"""

import numpy as np
from scipy.linalg import lapack

from pelcli.arrays import Floats, Indices, Mask, blocks, solve_semidefinite
from pelcli.design.columns import Design
from pelcli.design.terms import KEYS, Use
from pelcli.errors import DataError, counted, name_list

# A column is redundant when earlier ones explain all but this share of its mean square.
TOLERANCE = 1e-11


def independent_in_order(gram: Floats) -> Mask:
    """Keep each column that the columns kept before it do not explain."""
    size = len(gram)
    factor, failed = lapack.dpotrf(gram, lower=True) if size else (gram, 0)
    if not failed and (factor.diagonal() ** 2 > TOLERANCE).all():
        return np.ones(size, dtype=bool)
    factor, kept = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for column in range(size):
        left = gram[column:, column] - factor[column:, :column] @ factor[column, :column]
        if left[0] > TOLERANCE:
            kept[column] = True
            factor[column:, column] = left / np.sqrt(left[0])
    return kept


def cross_products(matrix: Floats, first: Indices, second: Indices) -> Floats:
    """Return the mean products of two sets of columns."""
    total = np.zeros((len(first), len(second)))
    for rows in blocks(matrix.shape[1], len(first) + len(second)):
        left = matrix[first, rows]
        total += left @ (left if second is first else matrix[second, rows]).T
    return total / matrix.shape[1]


def independent_of(matrix: Floats, base: Indices, candidates: Indices) -> Mask:
    """Keep the candidates that add something to `base` and to the candidates before them.

    With as many candidates as rows, most are combinations of the others and PEL needs them
    all. Then only those that repeat an earlier one, once `base` is partialled out, are dropped.
    """
    n_rows = matrix.shape[1]
    if not len(candidates):
        return np.zeros(0, dtype=bool)
    cross = cross_products(matrix, base, candidates)
    slopes = solve_semidefinite(cross_products(matrix, base, base), cross) if len(base) else cross
    squares = np.einsum("ij,ij->i", matrix, matrix)[candidates] / n_rows
    left = squares - (cross * slopes).sum(axis=0)
    kept = left > TOLERANCE
    rest, cross, slopes = candidates[kept], cross[:, kept], slopes[:, kept]
    if len(base) + len(rest) < n_rows:
        kept[kept] = independent_in_order(cross_products(matrix, rest, rest) - cross.T @ slopes)
        return kept

    # Proportional columns have the same correlation with any probe, up to its sign.
    probes = matrix @ np.random.default_rng(0).standard_normal((n_rows, 3))
    prints = (probes[rest] - slopes.T @ probes[base]) / np.sqrt(n_rows * left[kept])[:, None]
    prints *= np.sign(prints[:, :1])
    order = np.argsort(prints[:, 0])
    differs = np.r_[True, np.abs(np.diff(prints[order], axis=0)).max(axis=1) > 1e-6]
    first_of_each = np.minimum.reduceat(order, np.flatnonzero(differs))
    kept[kept] = np.isin(np.arange(len(rest)), first_of_each)
    return kept


_NOUNS = {
    Use.CONTROL: "control",
    Use.VALID: "valid instrument",
    Use.PENALIZED_CONTROL: "penalized control",
    Use.ASSUMED: "assumed instrument",
    Use.UNCERTAIN: "uncertain instrument",
}


def redundant(design: Design, *uses: Use) -> Indices:
    """Return the columns with these uses that the ones before them explain."""
    ordered = design.by_precedence(*uses)
    return ordered[~independent_in_order(cross_products(design.values, ordered, ordered))]


def screen_controls(design: Design) -> Design:
    n_rows = design.sampling.n_rows
    if (n_valid := len(design.where(Use.CONSTANT, Use.CONTROL, Use.VALID))) + 2 > n_rows:
        raise DataError(
            f"Too few rows: there are {counted(n_rows, 'complete row')}, and "
            f"{counted(n_valid, 'valid moment')} (the constant, controls and valid instruments) "
            f"need at least {n_valid + 2:,}. Use more rows, or move controls to penalized_controls."
        )
    return _dropping(design, redundant(design, Use.CONSTANT, Use.CONTROL))


def screen_instruments(design: Design) -> Design:
    """Judge every instrument after the controls, and the herd after the valid ones too."""
    dropped = redundant(design, Use.CONSTANT, Use.CONTROL, Use.VALID)
    _require_instruments(design, dropped)
    base = np.setdiff1d(design.where(Use.CONSTANT, Use.CONTROL, Use.VALID), dropped)
    for use in (Use.PENALIZED_CONTROL, Use.ASSUMED, Use.UNCERTAIN):
        candidates = design.by_precedence(use)
        dropped = np.r_[dropped, candidates[~independent_of(design.values, base, candidates)]]
    design = _dropping(design, dropped)
    for position in redundant(design, Use.CONSTANT, Use.CONTROL, Use.ENDOGENOUS, Use.OUTCOME):
        column = design.columns[position]
        raise DataError(
            f"'{column.name}' is constant, or collinear with the other regressors. Remove it, or "
            "the columns that it repeats.",
            KEYS[column.term.use],
        )
    return design


def _dropping(design: Design, dropped: Indices) -> Design:
    for use, noun in _NOUNS.items():
        if names := design.names_at(dropped[design.uses[dropped] == use]):
            earlier = (
                "earlier controls" if use == Use.CONTROL else "the controls and earlier columns"
            )
            design = design.noting(
                f"Dropped {counted(len(names), noun)}, constant or collinear with {earlier}: "
                f"{name_list(names, most=100)}."
            )
    return design.without(dropped)


def _require_instruments(design: Design, dropped: Indices) -> None:
    n_endogenous, n_valid = (
        len(design.where(Use.ENDOGENOUS)),
        len(design.where(Use.VALID)) - len(dropped),
    )
    if n_valid < n_endogenous:
        names = name_list(design.names_at(dropped))
        lost = f" after dropping {names} as constant or collinear" if names else ""
        raise DataError(
            f"too few valid instruments: {n_valid}{lost}, for "
            f"{counted(n_endogenous, 'endogenous regressor')}. PEL needs at least one that you "
            "trust for each; add to the list.",
            KEYS[Use.VALID],
        )
