"""Dropping a design's redundant columns, and refusing one that cannot be estimated."""

import numpy as np

from pelcli.arrays import Indices
from pelcli.data.collinearity import cross_products, independent_in_order, independent_of
from pelcli.data.design import Design
from pelcli.data.terms import KEYS, Use
from pelcli.errors import DataError, counted, name_list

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


def screen_controls(design: Design, notes: list[str]) -> Design:
    n_rows = design.sampling.n_rows
    if (n_valid := len(design.where(Use.CONSTANT, Use.CONTROL, Use.VALID))) + 2 > n_rows:
        raise DataError(
            f"Too few rows: there are {counted(n_rows, 'complete row')}, and "
            f"{counted(n_valid, 'valid moment')} (the constant, controls and valid instruments) "
            f"need at least {n_valid + 2:,}. Use more rows, or move controls to penalized_controls."
        )
    return _dropping(design, redundant(design, Use.CONSTANT, Use.CONTROL), notes)


def screen_instruments(design: Design, notes: list[str]) -> Design:
    """Judge every instrument after the controls, and the herd after the valid ones too."""
    dropped = redundant(design, Use.CONSTANT, Use.CONTROL, Use.VALID)
    _require_instruments(design, dropped)
    base = np.setdiff1d(design.where(Use.CONSTANT, Use.CONTROL, Use.VALID), dropped)
    for use in (Use.PENALIZED_CONTROL, Use.ASSUMED, Use.UNCERTAIN):
        candidates = design.by_precedence(use)
        dropped = np.r_[dropped, candidates[~independent_of(design.values, base, candidates)]]
    design = _dropping(design, dropped, notes)
    for position in redundant(design, Use.CONSTANT, Use.CONTROL, Use.ENDOGENOUS, Use.OUTCOME):
        column = design.columns[position]
        raise DataError(
            f"'{column.name}' is constant, or collinear with the other regressors. Remove it, or "
            "the columns that it repeats.",
            KEYS[column.term.use],
        )
    return design


def _dropping(design: Design, dropped: Indices, notes: list[str]) -> Design:
    for use, noun in _NOUNS.items():
        if names := design.names_at(dropped[design.uses[dropped] == use]):
            earlier = (
                "earlier controls" if use == Use.CONTROL else "the controls and earlier columns"
            )
            notes.append(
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
