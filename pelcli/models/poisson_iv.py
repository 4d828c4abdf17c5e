"""Exponential-mean IV: the residual is y exp(-x'θ) - 1, or y - exp(x'θ)."""

import numpy as np

from pelcli.arrays import Floats, combine_rows
from pelcli.design.terms import KEYS, Use
from pelcli.errors import DataError
from pelcli.models.iv_design import regression_design
from pelcli.models.nonlinear_iv import NonlinearIV
from pelcli.models.regression import (
    regression_parameters,
    regression_units,
)
from pelcli.models.setup import Setup
from pelcli.reading.table import Table
from pelcli.spec.models import PoissonIVSection
from pelcli.spec.schema import Spec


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
    multiplicative = section.error == "multiplicative"

    def mean(theta: Floats) -> Floats:
        return np.exp(combine_rows(regressors, theta))

    def residual(theta: Floats) -> Floats:
        return outcome / mean(theta) - 1 if multiplicative else outcome - mean(theta)

    def derivatives(theta: Floats) -> Floats:
        return -regressors * (outcome / mean(theta) if multiplicative else mean(theta))

    parameters = regression_parameters(design, np.log(outcome + outcome.mean() / 4))
    units = regression_units(design, origin=0.0, unit=1.0)
    model = NonlinearIV.of(section.kind, built, parameters, units, residual, derivatives)
    return built.regression_setup(model)
