"""Checks of a dynamic panel: its trusted moments' strength, and its errors' serial correlation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pelcli.diagnostics.strength import WEAK_F
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.dense import checked_inverse
from pelcli.models.dynamic_panel import DynamicPanel

Record = dict[str, Any]
_SIZE = 0.05


def panel_checks(estimation: Estimation) -> dict[str, Callable[[], Record]]:
    if not estimation.setup.panel:
        return {}
    fits = estimation.panel_gmm
    return {
        "panel_strength": partial(_strength, estimation),
        "ar1": partial(fits["difference"].autocorrelation, 1),
        "ar2": partial(fits["difference"].autocorrelation, 2),
        "difference_gmm_j": fits["difference"].hansen_j,
        "system_gmm_j": fits["system"].hansen_j,
    }


def _strength(estimation: Estimation) -> Record:
    """Test that the valid moments cannot tell each regressor from the others.

    That is Hansen's J for one regressor on the rest, over its degrees of freedom: the robust
    form of Sanderson and Windmeijer's (2016) conditional F.
    """
    model, rows = estimation.model, []
    assert isinstance(model, DynamicPanel) and estimation.setup.panel
    slopes, pattern = (
        model.slopes[:, model.valid],
        estimation.setup.panel.pattern[np.ix_(model.valid, model.valid)],
    )
    for at, name in enumerate(model.parameters.names):
        if name not in estimation.setup.focus:
            continue
        others, covariance = np.delete(slopes, at, axis=0), pattern
        means = others.mean(axis=2)
        for step in range(2):
            precision = checked_inverse(covariance)
            fit = np.linalg.solve(
                means @ precision @ means.T, means @ precision @ slopes[at].mean(axis=1)
            )
            left = slopes[at] - np.tensordot(fit, others, 1)
            covariance = covariance if step else np.atleast_2d(np.cov(left))
        distance = model.n_obs * left.mean(axis=1) @ precision @ left.mean(axis=1)
        rows.append(
            {"parameter": name, "conditional_f": distance / (len(model.valid) - len(others))}
        )
    return {"strengths": rows}


def panel_warnings(records: Record) -> list[str]:
    warnings = []
    if (p_value := records.get("ar2", {}).get("p_value", 1)) < _SIZE:
        warnings.append(
            f"The AR(2) test fails (p = {p_value:.2g}): the errors are serially correlated, so the "
            f"nearest lags are not valid instruments, and no method here can be trusted. Add a lag "
            f"to the model."
        )
    weak = [
        f"{row['parameter']} (F = {row['conditional_f']:.1f})"
        for row in records.get("panel_strength", {}).get("strengths", [])
        if row["conditional_f"] < WEAK_F
    ]
    if weak:
        warnings.append(
            f"The valid moments are weak for {', '.join(weak)}; below {WEAK_F:g}, PPEL's interval "
            f"may mislead, and the families' tests may miss a violation. Persistent series make "
            f"poor instruments."
        )
    if (p_value := records.get("difference_gmm_j", {}).get("p_value", 1)) < _SIZE:
        warnings.append(
            f"The difference moments, which are trusted, fail Hansen's test (p = {p_value:.2g}). "
            f"Give a regressor a weaker role, or add a lag to the model."
        )
    return warnings
