"""IV models with a nonlinear residual: g_i = z_i e_i(θ)."""

import numpy as np

from pelcli.design.means import mean_doubts
from pelcli.errors import SpecError, suggestion
from pelcli.linalg.matrix import DenseMatrix
from pelcli.models.iv_design import instrument_design
from pelcli.models.parameters import merge_parameters
from pelcli.models.regression import instrument_map
from pelcli.models.residuals import Block, Residuals
from pelcli.models.setup import Setup
from pelcli.models.system import SystemModel
from pelcli.models.units import LinearMap, Units
from pelcli.reading.table import Table
from pelcli.spec.expressions import Expression, parse_expression
from pelcli.spec.models import NonlinearIVSection
from pelcli.spec.schema import Spec

_RESIDUAL = ("model", "residual")


def set_up_nonlinear(spec: Spec, section: NonlinearIVSection, table: Table) -> Setup:
    """Build a system of one equation, whose instruments are screened as a regression's are."""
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
    sources = list(np.arange(len(parameters.names))[:, None])
    block = Block(np.zeros(1, dtype=np.intp), formula, sources, parts)
    residuals = Residuals([block], len(sources), table.n_rows)
    instruments = built.design.instruments
    if residuals.present is not None:
        instruments = DenseMatrix(instruments.block(instruments.every) * residuals.present)
    ones = np.ones(len(parameters.names))
    model = SystemModel(
        name=section.kind,
        n_obs=built.design.sampling.n_rows,
        moment_names=built.design.instrument_names,
        roles=built.roles,
        parameters=parameters,
        units=Units(0 * ones, LinearMap.diagonal(ones), instrument_map(built.design, 1.0)),
        is_linear=False,
        residuals=residuals,
        instruments=instruments,
        of_instrument=instruments.every,
        of_equation=np.zeros_like(instruments.every),
        is_bare=np.zeros(1, dtype=bool),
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
        built.sample.doubting(mean_doubts([(expression, {})], {}, built.sample)),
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
