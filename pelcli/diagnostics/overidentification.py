"""Do the trusted moments agree with one another, and with the PEL estimate?"""

import numpy as np

from pelcli.arrays import Record
from pelcli.errors import WithheldError
from pelcli.estimators.methods import NEEDING_TRUSTED
from pelcli.inference.distributions import chi_square_test
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import distance
from pelcli.notes import Note, doubt


def _require_few(fitted: Fitted) -> None:
    if fitted.setup.design and len(fitted.setup.design.stand_ins):
        raise WithheldError("the trusted instruments are too many for the observations")


def _surplus(fitted: Fitted) -> int:
    """Count the restrictions that the trusted moments can test, or raise WithheldError."""
    _require_few(fitted)
    if len(fitted.trusted) <= len(fitted.active):
        raise WithheldError("the trusted moments just identify the model, and cannot be tested")
    return len(fitted.trusted) - len(fitted.active)


def hansen_j(fitted: Fitted) -> Record:
    """Test the least m'V⁻¹m, for the trusted moments' sums m and their covariance V at 2SLS."""
    moments = np.setdiff1d(fitted.gmm_moments, fitted.model.side.moments)
    parameters = np.setdiff1d(fitted.active, fitted.model.side.parameters)
    if not fitted.model.is_linear and len(moments) > len(parameters):
        _require_few(fitted)
        step = fitted.second_step(fitted.covariance, moments, parameters)
        return chi_square_test(step.distance, len(moments) - len(parameters))
    surplus = _surplus(fitted)
    # In a linear model, that minimum has a closed form.
    return chi_square_test(distance(fitted, fitted.first_step, fitted.trusted).hansen_j, surplus)


def hansen_doubts(record: Record) -> list[Note]:
    text = (
        "The trusted moments fail their over-identification test (p = "
        f"{record['p_value']:.2g}). Some may be invalid; move the doubtful ones to "
        "'uncertain'."
    )
    return [doubt(text, "Hansen's test rejects the trusted moments.", NEEDING_TRUSTED)]


def el_ratio(fitted: Fitted) -> Record:
    surplus = _surplus(fitted)
    if dependence := fitted.sampling.dependence:
        raise WithheldError(f"an EL ratio does not allow for {dependence}")
    try:
        return chi_square_test(fitted.trusted_fit[1].el_ratio, surplus)
    except WithheldError:
        raise WithheldError("EL on the trusted moments has no solution") from None


def agreement(fitted: Fitted) -> Record:
    """Test PEL's θ with the trusted moments. It is conservative, since PEL used them too."""
    if len(fitted.trusted) == fitted.model.n_moments:
        raise WithheldError("PEL used only the trusted moments")
    if fitted.failure:
        raise WithheldError("PEL has no fit")
    theta = fitted.point.theta
    statistic = distance(fitted, theta, fitted.trusted).removable
    # Controls that PEL left at zero are fitted here, and have no part in the disagreement.
    if len(added := np.setdiff1d(fitted.active, fitted.nonzero)):
        statistic -= distance(fitted, theta, fitted.trusted, free=added).removable
    # The controls' coefficients simply follow the others.
    n_endogenous = fitted.regression.system.n_endogenous if fitted.setup.design else 0
    return chi_square_test(max(statistic, 0.0), n_endogenous or len(fitted.active))


def agreement_doubts(record: Record) -> list[Note]:
    text = (
        f"The PEL estimate disagrees with the trusted moments (p = {record['p_value']:.2g}). "
        "Invalid moments may have been kept: rely on PPEL, and not on PEL or the refit."
    )
    return [
        doubt(text, "The trusted moments disagree with the kept ones.", ("refit", "pel", "db_pel"))
    ]
