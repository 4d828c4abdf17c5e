"""Are a dynamic panel's lags valid instruments at all?"""

from typing import Any

from pelcli.diagnostics.overidentification import SIZE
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


def overidentification_doubts(record: Record) -> list[str]:
    if record["p_value"] >= SIZE:
        return []
    return [
        "The difference moments, which are trusted, fail Hansen's test (p = "
        f"{record['p_value']:.2g}). Give a regressor a weaker role, or add a lag to the model."
    ]
