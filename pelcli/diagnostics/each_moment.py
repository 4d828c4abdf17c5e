"""A test of ξ_k = 0 for every uncertain moment, in closed form."""

from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats
from pelcli.estimators.ppel import project
from pelcli.inference.distributions import t_p_values
from pelcli.inference.equations import shifted_scores
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import efficient_loadings
from pelcli.models.protocol import MomentValues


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
    values = _tested_values(fitted)
    loadings = efficient_loadings(fitted, values, fitted.trusted, fitted.active)
    jacobian = fitted.mean_jacobian(values, np.arange(model.n_moments), fitted.active)
    means = values.weighted_sum(model.equal_weights)
    means -= jacobian @ (loadings @ means)

    sums = (means - values.shift) * model.n_obs
    variances = fitted.covariance.variances(
        shifted_scores(values.by_row, -jacobian, loadings, sums)
    )
    # Only upwards, as the sandwich does for skew: a moment may be truly noisier than its pool.
    if fitted.covariance.is_corrected and (rises := (fitted.steadying.factors - 1).clip(0)).any():
        variances += rises * values.squares(np.ones(model.n_obs))
    std_errors = np.sqrt(variances) / model.n_obs
    unit = model.units.moments.factor
    found = [means * unit, std_errors * unit, fitted.degrees]
    return ValidityTests(*np.where(model.is_uncertain, found, np.nan))


def _tested_values(fitted: Fitted) -> MomentValues:
    """Return the moments at PEL or, if several equations have uncertain ones, at PPEL's θ.

    That is where the trusted moments put it. At PEL, one equation's uncertain instruments would
    move another's verdicts, and so would their origin if its constant is not trusted.
    """
    uncertain = fitted.model.uncertain
    doubted = [each for each in fitted.values.by_row.equations if len(each.among(uncertain)[0])]
    return project(fitted, zeta=0).values if len(doubted) > 1 else fitted.values
