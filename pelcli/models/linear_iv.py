"""The linear IV model: g_i = z_i (y_i - x_i'θ)."""

from dataclasses import dataclass

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import Design
from pelcli.design.terms import Use
from pelcli.linalg.dense import combine_rows
from pelcli.linalg.matrix import Matrix
from pelcli.models.instrumented import InstrumentedValues
from pelcli.models.iv_design import regression_design
from pelcli.models.protocol import MomentModel, MomentValues
from pelcli.models.regression import regression_parameters, regression_units
from pelcli.models.setup import Setup
from pelcli.reading.table import Table
from pelcli.spec.models import LinearIVSection
from pelcli.spec.schema import Spec


@dataclass(eq=False)
class LinearIV(MomentModel):
    """The outcome (n), regressors (p, n) and instruments (r, n), all standardized."""

    outcome: Floats
    regressors: Floats
    instruments: Matrix

    def at(self, theta: Floats) -> MomentValues:
        residual = self.outcome - combine_rows(self.regressors, theta)
        return InstrumentedValues(self.instruments, residual, lambda: self.regressors)


def set_up_linear(spec: Spec, section: LinearIVSection, table: Table) -> Setup:
    built = regression_design(spec, section, table)
    return built.regression_setup(linear_model(built.design, built.roles))


def linear_model(design: Design, roles: Indices) -> LinearIV:
    (outcome,) = design.where(Use.OUTCOME)
    return LinearIV(
        name="linear_iv",
        n_obs=design.sampling.n_rows,
        moment_names=design.instrument_names,
        roles=roles,
        parameters=regression_parameters(design),
        units=regression_units(design, design.centre[outcome], design.spread[outcome]),
        is_linear=True,
        outcome=design.values.block(design.where(Use.OUTCOME))[0],
        regressors=design.values.block(design.regressors),
        instruments=design.instruments,
    )
