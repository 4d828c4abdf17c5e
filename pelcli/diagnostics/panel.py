"""Are a dynamic panel's lags valid instruments at all?"""

import numpy as np

from pelcli.arrays import Record
from pelcli.errors import WithheldError
from pelcli.estimators.methods import NEEDING_TRUSTED
from pelcli.inference.distributions import chi_square_test
from pelcli.inference.fitted import Fitted
from pelcli.inference.gmm import distance
from pelcli.notes import Note, doubt


def autocorrelation(fitted: Fitted, order: int) -> Record:
    """It `matters` from the order at which it would make some instrument invalid."""
    record = fitted.difference_gmm.autocorrelation(order)
    return record | {"order": order, "matters": order >= _first_harmful_order(fitted)}


def at_min_lag(fitted: Fitted) -> Record:
    if (order := _first_harmful_order(fitted)) <= 2:
        raise WithheldError("AR(2) is the test that matters")
    return autocorrelation(fitted, order)


def _first_harmful_order(fitted: Fitted) -> int:
    """Each lag that a variable skips allows for one more order of serial correlation."""
    assert fitted.setup.panel
    variables = fitted.setup.panel.variables
    skipped = [
        each.lags.start - each.first_lag for each in variables if each.first_lag and each.lags
    ]
    return 2 + min(skipped, default=0)


def autocorrelation_doubts(record: Record) -> list[Note]:
    if not record["matters"]:
        return []
    text = (
        f"The AR({record['order']}) test fails (p = {record['p_value']:.2g}): the errors are "
        "serially correlated, so the nearest lags are not valid instruments, and no method "
        "here can be trusted. Add a lag to the model, or raise model.min_lag."
    )
    return [
        doubt(
            text,
            f"The AR({record['order']}) test rejects, so the nearest lags may be invalid "
            "instruments.",
        )
    ]


def untested_j(fitted: Fitted) -> Record:
    """Test the valid and the assumed moments together, whichever the spec makes them."""
    chosen = np.union1d(fitted.trusted, fitted.assumed)
    if len(chosen) >= fitted.model.n_obs:
        raise WithheldError(f"its {len(chosen):,} moments outnumber the {fitted.sampling.unit}s")
    if (surplus := len(chosen) - len(fitted.active)) <= 0:
        raise WithheldError("its moments just identify the model")
    return chi_square_test(distance(fitted, fitted.first_step, chosen).hansen_j, surplus)


def overidentification_doubts(record: Record) -> list[Note]:
    text = (
        "The trusted and assumed moments fail Hansen's test (p = "
        f"{record['p_value']:.2g}). Give a regressor a weaker role, or add a lag to the model."
    )
    return [doubt(text, "Hansen's test rejects the trusted and assumed moments.", NEEDING_TRUSTED)]
