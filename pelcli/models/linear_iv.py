"""The linear IV model: g_i = z_i (y_i - x_i'θ)."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, checked_inverse, solve_semidefinite
from pelcli.data.design import KEYS, Design, Use
from pelcli.errors import DataError, name_list
from pelcli.models.instrumented import InstrumentedValues, combine_rows
from pelcli.models.protocol import MomentModel, MomentValues, Parameters
from pelcli.models.regression import instrument_roles, regression_units, regressor_columns


@dataclass(eq=False)
class LinearIV(MomentModel):
    """The outcome (n), regressors (p, n) and instruments (r, n), all standardized."""

    outcome: Floats
    regressors: Floats
    instruments: Floats

    def at(self, theta: Floats) -> MomentValues:
        residual = self.outcome - combine_rows(self.regressors, theta)
        return InstrumentedValues(self.instruments, residual, lambda: self.regressors)


def linear_iv(design: Design) -> LinearIV:
    """Build the model, started at 2SLS on the valid instruments."""
    columns, (outcome,) = regressor_columns(design), design.where(Use.OUTCOME)
    penalized = design.uses[columns] == Use.PENALIZED_CONTROL
    start = two_stage_start(design, design.values[outcome])
    return LinearIV(
        name="linear_iv",
        n_obs=design.n_rows,
        moment_names=design.names[: len(design.instruments)],
        roles=instrument_roles(design),
        parameters=Parameters.unbounded(design.names_at(columns), start, penalized),
        units=regression_units(design, design.centre[outcome], design.spread[outcome]),
        is_linear=True,
        outcome=design.values[outcome],
        regressors=design.values[columns],
        instruments=design.instruments,
    )


def two_stage_start(design: Design, outcome: Floats) -> Floats:
    """Return 2SLS on the valid instruments, with the penalized coefficients at zero."""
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
    return start
