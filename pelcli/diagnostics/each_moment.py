"""A test of ξ_k = 0 for every uncertain moment, in closed form."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.inference.covariance import Scores
from pelcli.inference.distributions import t_p_values
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import efficient_loadings


@dataclass(frozen=True)
class ValidityTests:
    """Estimates of ξ with standard errors, in the user's units; NaN for other moments."""

    estimates: Floats
    std_errors: Floats
    degrees: Floats

    @classmethod
    def none(cls, n_moments: int) -> "ValidityTests":
        return cls(*np.full((3, n_moments), np.nan))

    @property
    def p_values(self) -> Floats:
        return t_p_values(self.estimates, self.std_errors, self.degrees)


def validity_tests(fitted: Fitted) -> ValidityTests:
    """Take from g_k the combination of trusted moments that cancels its Jacobian.

    With the Jacobian D_k (p) and the trusted moments' efficient loadings L (p, r), what is left
    is g_k - D_k L g. Its mean is ξ_k, and to first order does not depend on θ̂ or the selection.
    """
    model = fitted.model
    if not len(model.uncertain):
        return ValidityTests.none(model.n_moments)
    values = fitted.values
    loadings = efficient_loadings(fitted, values, fitted.trusted, fitted.active)
    jacobian = fitted.jacobian[:, fitted.active]
    means = values.weighted_sum(model.equal_weights)
    means -= jacobian @ (loadings @ means)

    rows = values.by_row
    columns = rows.columns.lazily_plus(-jacobian, rows.columns.combine(loadings))
    scores = Scores.of(columns, rows.residual, centre=(means - values.shift) * model.n_obs)
    std_errors = fitted.covariance.std_errors(scores) / model.n_obs
    unit = model.units.moments.factor
    found = [means * unit, std_errors * unit, fitted.degrees]
    return ValidityTests(*np.where(model.is_uncertain, found, np.nan))
