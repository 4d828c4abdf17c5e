"""How strong are the valid instruments? The reduced form, and each regressor's first stage."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.estimates import WithheldError
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.dense import checked_inverse
from pelcli.linalg.linear_system import LinearSystem

# Past this size, the reduced form has the leverage of the fitted instruments alone.
_MOST_NUMBERS = 2e6


@dataclass(frozen=True)
class ReducedForm:
    """The columns are the m endogenous regressors and then the outcome.

    The controls are partialled out and the k instruments made orthonormal. `slopes` is
    (k, m + 1), and `covariance` is theirs, of shape (m + 1, k, m + 1, k), with `degrees` of
    freedom.
    """

    slopes: Floats
    covariance: Floats
    residual_products: Floats
    residual_df: int
    degrees: float

    @classmethod
    def of(cls, estimation: Estimation, system: LinearSystem) -> "ReducedForm":
        instruments, slopes = system.instruments, system.slopes
        residuals = system.columns - instruments.combine(slopes.T)
        products = (residuals * system.weights) @ residuals.T
        df, (size, count) = estimation.residual_df(len(instruments)), slopes.shape
        variance, design = estimation.variance, estimation.setup.design
        if (
            design
            and variance.is_corrected
            and system.n_endogenous < size <= _MOST_NUMBERS / len(system.weights)
        ):
            variance = design.corrected_variance(system, instruments.block(instruments.every))
        degrees = float(variance.degrees(system.fitted_basis).min())
        if estimation.is_classical:
            degrees = np.inf
        elif not degrees:
            raise WithheldError(f"a single {variance.sampling.unit} carries the valid instruments")
        covariance = np.empty((count, size, count, size))
        left = list(residuals)
        for first, second in combinations_with_replacement(range(count), 2):
            if estimation.is_classical:
                block = products[first, second] / df * np.eye(size)
            else:
                block = variance.between(instruments, left[first], left[second])
            covariance[first, :, second], covariance[second, :, first] = block, block.T
        return cls(slopes, covariance, products, df, degrees)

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
    For slopes π (k) with covariance V, they are π'V⁻¹π/k and π'π/tr V.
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
