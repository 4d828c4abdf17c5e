"""The strength of the valid instruments."""

from typing import Any

import numpy as np

from pelcli.arrays import checked_inverse
from pelcli.inference.reduced_form import ReducedForm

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
