"""The linear IV model on its trusted instruments, for the estimators that work in closed form."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.data.design import Design, Use
from pelcli.inference.fitted import Fitted
from pelcli.models.instrumented import take_rows
from pelcli.models.regression import regressor_columns


@dataclass(frozen=True)
class LinearSystem:
    """Standardized arrays with one column of data a row.

    `regressors` are the parameters in `fitted.estimated`, the endogenous ones first.
    `excluded` and `controls` are positions in `instruments`.
    """

    fitted: Fitted
    design: Design
    outcome: Floats
    regressors: Floats
    instruments: Floats
    n_endogenous: int
    excluded: Indices
    controls: Indices

    @classmethod
    def of(cls, fitted: Fitted, design: Design) -> "LinearSystem":
        columns = regressor_columns(design)[fitted.estimated]
        excluded = design.where(Use.VALID)
        n_endogenous = len(design.where(Use.ENDOGENOUS))
        instruments = np.union1d(columns[n_endogenous:], excluded)
        is_excluded = np.isin(instruments, excluded)
        return cls(
            fitted,
            design,
            outcome=design.values[design.where(Use.OUTCOME)[0]],
            regressors=design.values[columns],
            instruments=take_rows(design.values, instruments),
            n_endogenous=n_endogenous,
            excluded=np.flatnonzero(is_excluded),
            controls=np.flatnonzero(~is_excluded),
        )
