"""Are a dynamic panel's lags valid instruments at all?"""

from typing import Any

import numpy as np

from pelcli.diagnostics.overidentification import SIZE
from pelcli.errors import WithheldError
from pelcli.estimators.methods import NEEDING_TRUSTED
from pelcli.inference.distributions import chi_square_test
from pelcli.inference.gmm import distance
from pelcli.inference.panel import PanelMoments
from pelcli.notes import Note, doubt

Record = dict[str, Any]


def autocorrelation(moments: PanelMoments, order: int) -> Record:
    """It `matters` from the order at which it would make some instrument invalid."""
    record = moments.difference_gmm.autocorrelation(order)
    return record | {"order": order, "matters": order >= _first_harmful_order(moments)}


def at_min_lag(moments: PanelMoments) -> Record:
    if (order := _first_harmful_order(moments)) <= 2:
        raise WithheldError("AR(2) is the test that matters")
    return autocorrelation(moments, order)


def _first_harmful_order(moments: PanelMoments) -> int:
    """Each lag that a variable skips allows for one more order of serial correlation."""
    variables = moments.panel.variables
    skipped = [
        each.lags.start - each.first_lag for each in variables if each.first_lag and each.lags
    ]
    return 2 + min(skipped, default=0)


def autocorrelation_doubts(record: Record) -> list[Note]:
    if record["p_value"] >= SIZE or not record["matters"]:
        return []
    return [
        doubt(
            f"The AR({record['order']}) test fails (p = {record['p_value']:.2g}): the errors are "
            "serially correlated, so the nearest lags are not valid instruments, and no method "
            "here can be trusted. Add a lag to the model, or raise model.min_lag.",
            f"The AR({record['order']}) test rejects, so the nearest lags may be invalid "
            "instruments.",
        )
    ]


def difference_j(moments: PanelMoments) -> Record:
    return moments.difference_gmm.hansen_j()


def system_j(moments: PanelMoments) -> Record:
    return moments.system_gmm.hansen_j()


def untested_j(moments: PanelMoments) -> Record:
    """Test the valid and the assumed moments together, whichever the spec makes them."""
    chosen = np.union1d(moments.trusted, moments.assumed)
    if len(chosen) >= moments.model.n_obs:
        raise WithheldError(f"its {len(chosen):,} moments outnumber the {moments.sampling.unit}s")
    if (surplus := len(chosen) - len(moments.active)) <= 0:
        raise WithheldError("its moments just identify the model")
    return chi_square_test(distance(moments, moments.first_step, chosen).hansen_j, surplus)


def overidentification_doubts(record: Record) -> list[Note]:
    if record["p_value"] >= SIZE:
        return []
    return [
        doubt(
            "The trusted and assumed moments fail Hansen's test (p = "
            f"{record['p_value']:.2g}). Give a regressor a weaker role, or add a lag to the model.",
            "Hansen's test rejects the trusted and assumed moments.",
            NEEDING_TRUSTED,
        )
    ]
