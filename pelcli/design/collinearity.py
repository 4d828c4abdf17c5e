"""Dropping the columns that add nothing to earlier ones, and refusing a design that lacks some.

Matrices hold one column of data a row, each scaled to a mean square of one or all zero.
"""

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.columns import EXCLUDED, Design
from pelcli.design.terms import KEYS, Use
from pelcli.errors import DataError, counted, name_list
from pelcli.linalg.dense import blocks, solve_semidefinite
from pelcli.linalg.independence import TOLERANCE, independent_in_order
from pelcli.linalg.matrix import Matrix
from pelcli.reading.names import natural_order

# More candidates than this would make too large a Gram matrix.
_MOST_COMPARED = 8000


class _MeanProducts:
    """A tall matrix gives them all from its Gram matrix, which later steps need as well."""

    def __init__(self, matrix: Matrix):
        self._matrix = matrix
        self._gram = matrix.gram(matrix.every) / matrix.n_rows if matrix.is_tall else None

    def of_columns(self, chosen: Indices) -> Floats:
        matrix = self._matrix
        if self._gram is not None:
            return self._gram[chosen]
        parts = (chosen[part] for part in blocks(len(chosen), matrix.n_rows, at_least=8))
        crossings = [matrix.dot(matrix.block(part)).T / matrix.n_rows for part in parts]
        return np.vstack([np.zeros((0, len(matrix))), *crossings])

    def squares(self) -> Floats:
        if self._gram is not None:
            return self._gram.diagonal()
        return self._matrix.squares() / self._matrix.n_rows

    def of_probes(self) -> Floats:
        """Return the products with three random series, scaled to be of order one."""
        rng = np.random.default_rng(0)
        if self._gram is not None:
            return self._gram @ rng.standard_normal((len(self._gram), 3))
        n_rows = self._matrix.n_rows
        return self._matrix.dot(rng.standard_normal((n_rows, 3)).T) / np.sqrt(n_rows)


def independent_of(design: Design, base: Indices, candidates: Indices, in_order: bool) -> Mask:
    """Mark the candidates that add something to `base`, and that repeat no earlier candidate.

    `in_order`, and if they are fewer than the rows, each must also add to those before it.
    """
    matrix = design.values
    n_rows = design.sampling.n_rows
    if not len(candidates):
        return np.zeros(0, dtype=bool)
    mean_products = _MeanProducts(matrix)
    products = mean_products.of_columns(base)
    cross = products[:, candidates]
    slopes = solve_semidefinite(products[:, base], cross) if len(base) else cross
    left = mean_products.squares()[candidates] - (cross * slopes).sum(axis=0)
    independent = left > TOLERANCE
    rest = candidates[independent]
    if not len(rest):
        return independent
    cross = cross[:, independent]
    slopes = slopes[:, independent]
    room = min(n_rows - design.n_absorbed - len(base) - 1, _MOST_COMPARED)
    if in_order and len(rest) <= room:
        gram = matrix.gram(rest)
        gram /= n_rows
        gram -= cross.T @ slopes
        independent[independent] = independent_in_order(gram)
        return independent

    # Proportional columns have the same correlation with any probe, up to its sign.
    probes = mean_products.of_probes()
    prints = (probes[rest] - slopes.T @ probes[base]) / np.sqrt(left[independent])[:, None]
    prints *= np.sign(prints[:, :1])
    order = np.argsort(prints[:, 0])
    differs = np.append(True, np.abs(np.diff(prints[order], axis=0)).max(axis=1) > 1e-6)
    first_of_each = np.minimum.reduceat(order, np.flatnonzero(differs))
    independent[independent] = np.bincount(first_of_each, minlength=len(rest)) > 0
    return independent


_NOUNS = {
    Use.CONTROL: "control",
    Use.VALID: "trusted instrument",
    Use.PENALIZED_CONTROL: "penalized control",
    Use.ASSUMED: "assumed instrument",
    Use.UNCERTAIN: "uncertain instrument",
}


def redundant(design: Design, *uses: Use) -> Indices:
    """Return the columns with these uses that the ones before them explain."""
    ordered = design.by_precedence(*uses)
    return ordered[~independent_in_order(design.values.gram(ordered) / design.sampling.n_rows)]


def require_rows(design: Design, *uses: Use) -> None:
    n_rows = design.sampling.n_rows
    n_valid = len(design.where(*uses)) + design.n_absorbed
    if n_valid + 2 > n_rows:
        raise DataError(
            f"Too few rows: there are {counted(n_rows, 'complete row')}, and the effects, controls "
            f"and trusted instruments need at least {n_valid + 2:,}. Use more rows, or move "
            "controls to penalized_controls."
        )


def screen_controls(design: Design) -> Design:
    require_rows(design, Use.CONSTANT, Use.CONTROL, Use.ENDOGENOUS)
    return _dropping(design, redundant(design, Use.CONSTANT, Use.CONTROL))


def screen_instruments(design: Design, trusting: bool = True) -> Design:
    """Judge every instrument after the controls, and the herd after the valid ones too."""
    require_rows(design, Use.CONSTANT, Use.CONTROL, Use.VALID)
    design = _without_idle(design)
    dropped = redundant(design, Use.CONSTANT, Use.CONTROL, Use.VALID)
    if trusting:
        _require_instruments(design, dropped)
    base = np.setdiff1d(design.where(Use.CONSTANT, Use.CONTROL, Use.VALID), dropped)
    for use in (Use.PENALIZED_CONTROL, Use.ASSUMED, Use.UNCERTAIN):
        if len(design.where(use)):
            dropped = np.append(dropped, _adding_nothing(design, base, use))
    design = _dropping(design, dropped)
    for position in redundant(design, Use.CONSTANT, Use.CONTROL, Use.ENDOGENOUS, Use.OUTCOME):
        column = design.columns[position]
        raise DataError(
            f"'{column.name}' is constant, or collinear with {_effects(design)}the other "
            "regressors. Remove it, or the columns that it repeats.",
            KEYS[column.term.use],
        )
    return design


def _adding_nothing(design: Design, base: Indices, use: Use) -> Indices:
    """Return the columns of one use that the base explains, or that repeat others.

    An uncertain instrument that is a combination of others is still one to test. Of two that
    repeat each other, the name decides which stays.
    """
    in_order = use != Use.UNCERTAIN
    candidates = design.by_precedence(use) if in_order else design.where(use)
    if len(design.stand_ins):
        candidates = candidates[~np.isin(candidates, design.stand_ins)]
    independent = independent_of(design, base, candidates, in_order)
    if not (in_order or independent.all()):
        by_name = sorted(candidates.tolist(), key=lambda at: natural_order(design.columns[at].name))
        candidates = np.array(by_name, dtype=np.intp)
        independent = independent_of(design, base, candidates, in_order)
    return candidates[~independent]


def _without_idle(design: Design) -> Design:
    """Drop the instruments whose moment is always zero, as in cells that leave no residual."""
    if not design.removed:
        return design
    modelled = design.values.block(np.append(design.regressors, design.where(Use.OUTCOME)))
    instruments = design.where(*EXCLUDED)
    left = (modelled**2).sum(axis=0)
    own = design.values.squares()[instruments]
    beside = design.values.squares(left)[instruments]
    # A column of zeros, or an outcome of zeros, is reported elsewhere.
    negligible = TOLERANCE * own * left.mean()
    if design.sampling.clusters is not None:
        beside = np.minimum(beside, _squared_totals(design, instruments, modelled, negligible))
    idle = instruments[(beside < negligible) & (own > 0)]
    if not len(idle):
        return design
    return design.without(idle).noting(
        f"Dropped {counted(len(idle), 'instrument')}, since the controls and effects leave each a "
        f"moment of zero in every {design.sampling.unit}, whatever the coefficients: "
        f"{name_list(design.names_at(idle), most=100)}."
    )


def _squared_totals(
    design: Design, instruments: Indices, modelled: Floats, negligible: Floats
) -> Floats:
    """Sum the squares of each instrument's products with the modelled columns, by cluster.

    Where the products do not even add up to zero overall, infinity stands for the sum.
    """
    sampling = design.sampling
    weighted = modelled * sampling.by_row
    overall = (design.values.dot(weighted, instruments) ** 2).sum(axis=1)
    found = np.full(len(instruments), np.inf)
    for at in np.flatnonzero(overall < negligible):
        found[at] = (sampling.totals(design.values.block(instruments[[at]]) * weighted) ** 2).sum()
    return found


def _effects(design: Design) -> str:
    return "the fixed effects, " if design.absorbed else ""


def _dropping(design: Design, dropped: Indices) -> Design:
    if not len(dropped):
        return design
    for use, noun in _NOUNS.items():
        if names := design.names_at(dropped[design.uses[dropped] == use]):
            earlier = (
                "earlier controls" if use == Use.CONTROL else "the controls and earlier columns"
            )
            design = design.noting(
                f"Dropped {counted(len(names), noun)}, constant or collinear with "
                f"{_effects(design)}{earlier}: {name_list(names, most=100)}."
            )
    return design.without(dropped)


def _require_instruments(design: Design, dropped: Indices) -> None:
    n_endogenous = len(design.where(Use.ENDOGENOUS))
    n_valid = len(design.where(Use.VALID)) - len(dropped)
    if n_valid < n_endogenous:
        names = name_list(design.names_at(dropped))
        lost = (
            f" after dropping {names} as constant or collinear with {_effects(design)}the controls"
        )
        raise DataError(
            f"too few trusted instruments: {n_valid}{lost * bool(names)}, for "
            f"{counted(n_endogenous, 'endogenous regressor')}. There are two ways forward. List "
            f"one that you trust for each. Or, in linear_iv with one regressor, list none here and "
            f"set inference.max_invalid to the most uncertain instruments that may be invalid.",
            KEYS[Use.VALID],
        )
