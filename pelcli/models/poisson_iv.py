"""Exponential-mean IV: the residual is y exp(-x'θ) - 1, or y - exp(x'θ)."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.design.columns import Design
from pelcli.design.terms import KEYS, Use
from pelcli.errors import DataError, counted, name_list
from pelcli.linalg.dense import combine_rows
from pelcli.linalg.matrix import Matrix
from pelcli.models.instrumented import IndexValues
from pelcli.models.iv_design import regression_design
from pelcli.models.protocol import MomentModel, MomentValues
from pelcli.models.regression import regression_parameters, regression_units
from pelcli.models.setup import Setup
from pelcli.reading.table import Table
from pelcli.spec.models import PoissonIVSection
from pelcli.spec.schema import Spec


@dataclass(eq=False)
class PoissonIV(MomentModel):
    """The outcome (n) in levels, and standardized regressors (p, n) and instruments (r, n)."""

    outcome: Floats
    regressors: Floats
    instruments: Matrix
    is_multiplicative: bool

    def at(self, theta: Floats) -> MomentValues:
        with np.errstate(all="ignore"):
            mean = np.exp(combine_rows(self.regressors, theta))
            rates = self.outcome / mean if self.is_multiplicative else mean
            residual = rates - 1 if self.is_multiplicative else self.outcome - mean
            return IndexValues(self.instruments, residual, self.regressors, rates)


def set_up_poisson(spec: Spec, section: PoissonIVSection, table: Table) -> Setup:
    built = regression_design(spec, section, table)
    design = built.design
    outcome = built.sample.table.numeric(section.outcome)
    if outcome.min() < 0:
        raise DataError(
            f"'{section.outcome}' has negative values, which an exponential mean cannot explain. "
            "Give the outcome in levels rather than logs, or use linear_iv.",
            KEYS[Use.OUTCOME],
        )
    regressors = design.values.block(design.regressors)
    _refuse_separation(design, regressors, outcome, section.outcome)
    model = PoissonIV(
        name=section.kind,
        n_obs=design.sampling.n_rows,
        moment_names=design.instrument_names,
        roles=built.roles,
        parameters=regression_parameters(design, np.log(outcome + outcome.mean() / 4)),
        units=regression_units(design, origin=0.0, unit=1.0),
        is_linear=False,
        outcome=outcome,
        regressors=regressors,
        instruments=design.instruments,
        is_multiplicative=section.error == "multiplicative",
    )
    return built.regression_setup(model)


def _refuse_separation(design: Design, regressors: Floats, outcome: Floats, name: str) -> None:
    """Look for an index that is zero where the outcome is positive, and of one sign elsewhere.

    The fit then improves for ever as its coefficients run off (Santos Silva and Tenreyro 2010).
    """
    columns = design.regressors
    free = design.uses[columns] != Use.PENALIZED_CONTROL
    positive = regressors[free][:, outcome > 0]
    zero = regressors[free][:, outcome == 0]
    values, vectors = np.linalg.eigh(positive @ positive.T / len(outcome))
    if not (flat := vectors[:, values < 1e-12]).size or not zero.size:
        return
    from scipy.optimize import linprog

    index = zero.T @ flat
    found = linprog(-index.sum(axis=0), A_ub=-index, b_ub=np.zeros(len(index)), bounds=(-1, 1))
    if found.status == 0 and (n_rows := int((index @ found.x > 1e-6).sum())):
        involved = columns[free][np.abs(flat @ found.x) > 1e-6]
        names = name_list(design.names_at(involved[design.uses[involved] != Use.CONSTANT]))
        raise DataError(
            f"separation: {names} single out {counted(n_rows, 'row')} in which '{name}' is always "
            "zero, so a coefficient is infinite. Leave those rows out with data.where, or merge "
            "their level with another.",
            ("model",),
        )
