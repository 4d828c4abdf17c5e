"""The parameters and units that IV models take from their design."""

from dataclasses import replace

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import Design
from pelcli.design.terms import KEYS, Use
from pelcli.errors import DataError, name_list
from pelcli.models.protocol import Parameters
from pelcli.models.units import LinearMap, Units


def instrument_map(design: Design, residual_unit: float) -> LinearMap:
    """Map moments of standardized instruments to moments of the user's columns."""
    count = len(design.instruments)
    return _centring(
        design.uses[:count],
        factor=residual_unit * design.spread[:count],
        centres=residual_unit * design.centre[:count],
    )


def _centring(uses: Indices, factor: Floats, centres: Floats) -> LinearMap:
    """Return the map that adds `centres` times the constant's entry, if there is a constant."""
    constant = np.flatnonzero(uses == Use.CONSTANT).max(initial=-1)
    return LinearMap.centring(factor, centres, np.full(len(uses), constant))


def regression_units(design: Design, origin: float, unit: float) -> Units:
    """Return the units when the user's linear index is origin + unit * (working index)."""
    columns = design.regressors
    intercept: Floats = (design.uses[columns] == Use.CONSTANT).astype(float)
    factor = unit / design.spread[columns]
    parameters = _centring(
        design.uses[columns], factor, -factor * design.centre[columns]
    ).transposed()
    return Units(origin * intercept, parameters, instrument_map(design, unit))


def regression_parameters(design: Design, outcome: Floats | None = None) -> Parameters:
    """Start at 2SLS on the valid instruments, with the penalized coefficients at zero.

    `outcome` takes the place of the design's own.
    """
    columns = design.regressors
    system = design.unpenalized_system
    free = design.uses[columns] != Use.PENALIZED_CONTROL
    start = np.zeros(len(columns))
    try:
        if system.n_endogenous and not len(system.instruments):
            start[:] = 0.0  # With no valid instrument, the pipeline finds the start.
        elif outcome is None:
            start[free] = system.two_stage()[0]
        else:
            start[free] = system.effective_instruments() @ (outcome * system.weights)
    except np.linalg.LinAlgError:
        endogenous = name_list(design.names_at(design.where(Use.ENDOGENOUS)))
        raise DataError(
            f"given the controls, the trusted instruments do not identify {endogenous}: the first "
            "stage has too low a rank. Add a trusted instrument that moves each regressor.",
            KEYS[Use.VALID],
        ) from None
    parameters = Parameters.unbounded(design.names_at(columns), start, ~free)
    return replace(parameters, controls=design.uses[columns] <= Use.CONTROL)
