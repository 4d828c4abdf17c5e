"""How strong are the valid instruments? The reduced form, and each regressor's first stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pelcli.arrays import Floats, checked_inverse, damped_cholesky, solve_lower
from pelcli.estimators.linear_system import LinearSystem


@dataclass(frozen=True)
class ReducedForm:
    """The columns are the m endogenous regressors and then the outcome.

    The controls are partialled out and the k instruments made orthonormal. `slopes` is
    (k, m + 1), and `covariance` is theirs, of shape (m + 1, k, m + 1, k).
    """

    slopes: Floats
    covariance: Floats
    residual_products: Floats
    residual_df: int

    @classmethod
    def of(cls, system: LinearSystem) -> "ReducedForm":
        instruments = system.partial_out(system.excluded.copy())
        instruments = solve_lower(damped_cholesky(instruments @ instruments.T), instruments)
        columns = system.partial_out(np.vstack([system.endogenous, system.outcome]))
        slopes = instruments @ columns.T
        columns -= slopes.T @ instruments
        products, df = columns @ columns.T, system.residual_df(len(instruments))
        if system.classical:
            covariance = np.kron(products / df, np.eye(len(instruments)))
        else:
            covariance = system.variance_of_sum(
                (columns[:, None] * instruments).reshape(slopes.size, -1)
            )
        shape = [len(columns), len(instruments)] * 2
        return cls(slopes, covariance.reshape(shape).astype(float), products, df)

    @property
    def n_endogenous(self) -> int:
        return self.slopes.shape[1] - 1

    def covariance_of(self, mix: Floats) -> Floats:
        """Return the covariance of slopes @ mix."""
        return np.einsum("a,aibj,b->ij", mix, self.covariance, mix)


WEAK_F = 10.0


def first_stage(form: ReducedForm, position: int) -> dict[str, Any]:
    """Measure one endogenous regressor's first stage, under the spec's kind of variance.

    With several, it is the part that the others' fitted values leave (Sanderson and Windmeijer).
    `effective_f` is that of Montiel Olea and Pflueger; with one instrument it equals `f`.
    """
    n_instruments, n_endogenous = len(form.slopes), form.n_endogenous
    others = np.delete(np.arange(n_endogenous), position)
    mix = np.zeros(n_endogenous + 1)
    mix[position] = 1.0
    mix[others] = -np.linalg.lstsq(form.slopes[:, others], form.slopes[:, position])[0]
    slopes, covariance = form.slopes @ mix, form.covariance_of(mix)
    df = n_instruments - n_endogenous + 1
    explained = float(slopes @ slopes)
    return {
        "f": float(slopes @ checked_inverse(covariance) @ slopes) / df,
        "effective_f": explained / covariance.trace() * n_instruments / df,
        "df": df,
        "partial_r2": explained / (explained + mix @ form.residual_products @ mix),
    }
