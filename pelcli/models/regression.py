"""What the linear and the exponential-mean IV models share: their parameters and units."""

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.data.design import Design, Use
from pelcli.models.protocol import Role
from pelcli.models.units import LinearMap, Units

_ROLES = np.array(
    [Role.VALID, Role.VALID, Role.VALID, Role.ASSUMED, Role.ASSUMED, Role.UNCERTAIN], dtype=np.intp
)


def regressor_columns(design: Design) -> Indices:
    """Return the design's columns that have a coefficient, in the order of θ."""
    return design.where(Use.ENDOGENOUS, Use.CONTROL, Use.PENALIZED_CONTROL, Use.CONSTANT)


def instrument_roles(design: Design) -> Indices:
    return _ROLES[design.uses[: len(design.instruments)]]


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
