"""Are a dynamic panel's lags valid instruments at all?"""

from typing import Any

import numpy as np

from pelcli.diagnostics.overidentification import SIZE
from pelcli.errors import WithheldError
from pelcli.inference.distributions import chi_square_test
from pelcli.inference.gmm import distance
from pelcli.inference.panel import PanelMoments

Record = dict[str, Any]


def autocorrelation(moments: PanelMoments, order: int) -> Record:
    return moments.difference_gmm.autocorrelation(order)


def autocorrelation_doubts(record: Record) -> list[str]:
    if record["p_value"] >= SIZE:
        return []
    return [
        f"The AR(2) test fails (p = {record['p_value']:.2g}): the errors are serially correlated, "
        "so the nearest lags are not valid instruments, and no method here can be trusted. Add a "
        "lag to the model."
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


def overidentification_doubts(record: Record) -> list[str]:
    if record["p_value"] >= SIZE:
        return []
    return [
        "The valid and assumed moments fail Hansen's test (p = "
        f"{record['p_value']:.2g}). Give a regressor a weaker role, or add a lag to the model."
    ]
