"""What the IV models share: their design, parameters and units."""

from collections.abc import Mapping, Sequence

import numpy as np

from pelcli.arrays import Floats, Indices, checked_inverse, solve_semidefinite
from pelcli.data.design import KEYS, Design, Use, build_design
from pelcli.data.table import Table
from pelcli.errors import DataError, Key, SpecError, name_list
from pelcli.models.protocol import Parameters, Role
from pelcli.models.units import LinearMap, Units
from pelcli.spec.models import Regression
from pelcli.spec.schema import Spec

_ROLES = np.array(
    [Role.VALID, Role.VALID, Role.VALID, Role.ASSUMED, Role.ASSUMED, Role.UNCERTAIN], dtype=np.intp
)


def instrument_design(
    spec: Spec,
    table: Table,
    regressors: Mapping[Use, Sequence[str]],
    intercept: bool,
    also_used: Sequence[str] = (),
) -> tuple[Design, dict[Key, list[str]]]:
    """Build the design of the spec's instruments and the given regressors."""
    listed = spec.instruments
    instruments = {
        Use.VALID: listed.valid,
        Use.ASSUMED: listed.assumed,
        Use.UNCERTAIN: listed.uncertain,
    }
    return build_design(table, {**regressors, **instruments}, intercept, also_used)


def regression_design(
    spec: Spec, section: Regression, table: Table
) -> tuple[Design, dict[Key, list[str]]]:
    if not (section.endogenous or section.controls or section.intercept):
        raise SpecError("the model has no regressor. Add 'endogenous'.", ("model",))
    table.names.position(section.outcome, KEYS[Use.OUTCOME])
    regressors = {
        Use.OUTCOME: [section.outcome],
        Use.ENDOGENOUS: section.endogenous,
        Use.CONTROL: section.controls,
        Use.PENALIZED_CONTROL: section.penalized_controls,
    }
    design, resolved = instrument_design(spec, table, regressors, section.intercept)
    del resolved[KEYS[Use.OUTCOME]]
    return design, resolved


def regression_focus(design: Design) -> list[str]:
    """Return the coefficients of main interest: the endogenous ones, if there are any."""
    endogenous = design.names_at(design.where(Use.ENDOGENOUS))
    return endogenous or design.names_at(design.where(Use.CONTROL, Use.CONSTANT))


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


def regression_parameters(design: Design, outcome: Floats) -> Parameters:
    """Start at 2SLS on the valid instruments, with the penalized coefficients at zero."""
    columns = regressor_columns(design)
    free = design.uses[columns] != Use.PENALIZED_CONTROL
    valid = design.values[: np.count_nonzero(design.uses <= Use.VALID)]
    cross = valid @ design.values[columns[free]].T
    first_stage = solve_semidefinite(valid @ valid.T, cross)
    explained = cross.T @ first_stage
    try:
        if explained.diagonal().min() < 1e-20 * design.n_rows:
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
    start[free] = inverse @ (first_stage.T @ (valid @ outcome))
    return Parameters.unbounded(design.names_at(columns), start, ~free)
