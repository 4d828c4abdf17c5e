"""IV models with a nonlinear residual: g_i = z_i e_i(θ)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import SpecError, suggestion
from pelcli.linalg.matrix import Matrix
from pelcli.models.instrumented import InstrumentedValues
from pelcli.models.iv_design import instrument_design
from pelcli.models.parameters import merge_parameters
from pelcli.models.protocol import MomentModel, MomentValues, NonFiniteMomentsError
from pelcli.models.regression import instrument_map
from pelcli.models.setup import Setup
from pelcli.models.units import LinearMap, Units
from pelcli.reading.table import Table
from pelcli.spec.expressions import Expression, parse_expression
from pelcli.spec.models import NonlinearIVSection
from pelcli.spec.schema import Spec

_RESIDUAL = ("model", "residual")


@dataclass(eq=False)
class NonlinearIV(MomentModel):
    """Standardized instruments (r, n), the residual e(θ) (n), and its new derivatives (p, n)."""

    instruments: Matrix
    residual: Callable[[Floats], Floats]
    derivatives: Callable[[Floats], Floats]

    def at(self, theta: Floats) -> MomentValues:
        def regressors() -> Floats:
            with np.errstate(all="ignore"):
                derivatives = self.derivatives(theta)
                if not np.isfinite(derivatives.sum()):
                    raise NonFiniteMomentsError
            return np.negative(derivatives, out=derivatives)

        with np.errstate(all="ignore"):
            return InstrumentedValues(self.instruments, self.residual(theta), regressors)


def set_up_nonlinear(spec: Spec, section: NonlinearIVSection, table: Table) -> Setup:
    from pelcli.models.symbolic import Formula

    expression = parse_expression(section.residual, _RESIDUAL)
    _check_names(expression, section, table)
    table = table.doubting(table.doubts_about(expression))
    columns = [name for name in expression.ungrouped_names() if name not in section.parameters]
    for call in expression.time_calls():
        if not expression.names_in(call) & section.parameters.keys():
            table.index_time(_RESIDUAL)
            if (lacking := expression.lacking(table, call)).any():
                table = table.without(lacking, "that lack a lag or lead of the residual")
    for call in expression.group_calls():
        is_data = not expression.names_in(call) & section.parameters.keys()
        if is_data and (lacking := expression.lacking(table, call)).any():
            table = table.without(lacking, "that lack a total, mean or count of the residual")
    built = instrument_design(spec, section, table, {}, also_used=columns)
    parameters = merge_parameters(section.parameters, {})
    table = built.sample.table
    formula = Formula(expression, parameters.names, _RESIDUAL)
    parts = [expression.evaluate(table, each) for each in formula.parts]
    rows = (table.n_rows,)
    ones = np.ones(len(parameters.names))
    model = NonlinearIV(
        name=section.kind,
        n_obs=built.design.sampling.n_rows,
        moment_names=built.design.instrument_names,
        roles=built.roles,
        parameters=parameters,
        units=Units(0 * ones, LinearMap.diagonal(ones), instrument_map(built.design, 1.0)),
        is_linear=False,
        instruments=built.design.instruments,
        residual=lambda theta: np.broadcast_to(formula.value(theta, parts), rows).astype(float),
        derivatives=lambda theta: np.array(
            [np.broadcast_to(slope, rows) for slope in formula.slopes([*theta], parts)], dtype=float
        ),
    )
    shadowed = [
        f"In the residual, '{name}' is the parameter, not the column."
        for name in section.parameters
        if name in table.names.all
    ]
    return Setup(
        model,
        parameters.unpenalized_names,
        built.resolved,
        built.sample,
        shadowed + built.notes,
        families=built.families,
    )


def _check_names(expression: Expression, section: NonlinearIVSection, table: Table) -> None:
    for name in section.parameters:
        key = ("model", "parameters", name)
        if name not in expression.names:
            raise SpecError(f"'{name}' does not appear in the residual. Remove it, or use it.", key)
    for name in expression.names:
        if name not in section.parameters and name not in table.names:
            nearest = suggestion(name, [*section.parameters, *table.names.all])
            raise SpecError(
                f"'{name}' is neither a parameter nor a column of {table.source.name}. {nearest}",
                _RESIDUAL,
            )
