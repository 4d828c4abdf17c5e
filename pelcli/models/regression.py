"""The parameters and units that IV models take from their design."""

import numpy as np

from pelcli.arrays import Floats, Indices, checked_inverse, solve_semidefinite
from pelcli.design.columns import Design
from pelcli.design.terms import KEYS, Use
from pelcli.errors import DataError, name_list
from pelcli.models.protocol import Parameters
from pelcli.models.units import LinearMap, Units


def regressor_columns(design: Design) -> Indices:
    """Return the design's columns that have a coefficient, in the order of θ."""
    return design.where(Use.ENDOGENOUS, Use.CONTROL, Use.PENALIZED_CONTROL, Use.CONSTANT)


def instrument_map(design: Design, residual_unit: float) -> LinearMap:
    """Map moments of standardized instruments to moments of the user's columns."""
    count = len(design.instruments)
    return LinearMap(
        factor=residual_unit * design.spread[:count],
        left=residual_unit * design.centre[:count],
        right=(design.uses[:count] == Use.CONSTANT).astype(float),
    )


def regression_units(design: Design, origin: float, unit: float) -> Units:
    """Return the units when the user's linear index is origin + unit * (working index)."""
    columns = regressor_columns(design)
    intercept: Floats = (design.uses[columns] == Use.CONSTANT).astype(float)
    factor = unit / design.spread[columns]
    parameters = LinearMap(factor, left=intercept, right=-factor * design.centre[columns])
    return Units(origin * intercept, parameters, instrument_map(design, unit))


def regression_parameters(design: Design, outcome: Floats) -> Parameters:
    """Start at 2SLS on the valid instruments, with the penalized coefficients at zero."""
    columns = regressor_columns(design)
    free = design.uses[columns] != Use.PENALIZED_CONTROL
    weighted = design.sampling.root_weighted
    valid = weighted(design.values[: np.count_nonzero(design.uses <= Use.VALID)])
    cross = valid @ weighted(design.values[columns[free]]).T
    first_stage = solve_semidefinite(valid @ valid.T, cross)
    explained = cross.T @ first_stage
    try:
        if explained.diagonal().min() < 1e-20 * design.sampling.n_rows:
            raise np.linalg.LinAlgError
        inverse = checked_inverse(explained)
    except np.linalg.LinAlgError:
        endogenous = name_list(design.names_at(design.where(Use.ENDOGENOUS)))
        raise DataError(
            f"given the controls, the valid instruments do not identify {endogenous}: the first "
            "stage has too low a rank. Add a valid instrument that moves each regressor.",
            KEYS[Use.VALID],
        ) from None
    start = np.zeros(len(columns))
    start[free] = inverse @ (first_stage.T @ (valid @ weighted(outcome)))
    return Parameters.unbounded(design.names_at(columns), start, ~free)
