"""The one list of checks on the trusted moments, on which everything rests."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pelcli.arrays import Record
from pelcli.diagnostics import approximation, meaning, overidentification, panel, strength
from pelcli.errors import WithheldError
from pelcli.inference.fitted import Fitted
from pelcli.notes import Note


@dataclass(frozen=True)
class Check:
    """`run` returns a record or raises WithheldError, and `doubts` reads the record.

    A test raises its doubts only if it rejects at its `size`.

    It is for the kinds of model in `models` or, with none, for all that are not in `unless`. For
    the others it is recorded as withheld if there is a reason in `otherwise`, and else left out.
    """

    name: str
    run: Callable[..., Record]
    doubts: Callable[[Record], Iterable[Note]] = lambda record: []
    models: tuple[str, ...] = ()
    unless: tuple[str, ...] = ()
    otherwise: str = ""
    size: float = 0.05

    def is_for(self, kind: str) -> bool:
        return kind in self.models if self.models else kind not in self.unless


_REGRESSIONS = ("linear_iv", "poisson_iv")
_PANEL = ("dynamic_panel",)
# The gravest doubts come first.
CHECKS = (
    Check(
        "direct_effects",
        meaning.direct_effects,
        meaning.direct_effects_doubts,
        ("linear_iv",),
        otherwise="it needs a linear model with a trusted instrument",
        size=0.005,
    ),
    Check("ar1", partial(panel.autocorrelation, order=1), models=_PANEL),
    Check("ar2", partial(panel.autocorrelation, order=2), panel.autocorrelation_doubts, _PANEL),
    Check("ar_at_min_lag", panel.at_min_lag, panel.autocorrelation_doubts, _PANEL),
    Check("panel_strength", strength.panel_strength, strength.panel_doubts, _PANEL),
    Check("difference_gmm_j", lambda fitted: fitted.difference_gmm.hansen_j(), models=_PANEL),
    Check("untested_j", panel.untested_j, panel.overidentification_doubts, _PANEL),
    Check("system_gmm_j", lambda fitted: fitted.system_gmm.hansen_j(), models=_PANEL),
    Check(
        "first_stage",
        strength.first_stage,
        models=_REGRESSIONS,
        otherwise="it needs a regression with listed endogenous regressors",
    ),
    Check(
        "slope_strength",
        strength.slope_strength,
        strength.slope_doubts,
        unless=_REGRESSIONS + _PANEL,
    ),
    Check("approximation", approximation.approximation, approximation.approximation_doubts),
    Check("hansen_j", overidentification.hansen_j, overidentification.hansen_doubts),
    Check("el_overidentification", overidentification.el_ratio),
    Check("agreement", overidentification.agreement, overidentification.agreement_doubts),
)
SIZES = {check.name: check.size for check in CHECKS}


def run_checks(fitted: Fitted) -> tuple[Record, list[Note]]:
    """Return each check's record, and the doubts that they raise."""
    records: Record = {}
    doubts: list[Note] = []
    for check in CHECKS:
        if check.is_for(fitted.spec.model.kind):
            record = recorded(fitted, check.run)
            records[check.name] = record
            if "withheld" not in record and record.get("p_value", 0) < check.size:
                doubts += check.doubts(record)
        elif check.otherwise:
            records[check.name] = {"withheld": check.otherwise}
    return records, doubts


def recorded(fitted: Fitted, run: Callable[..., Record]) -> Record:
    """Return a statistic of the trusted moments, or {"withheld": reason}."""
    if not len(fitted.model.valid):
        return {"withheld": "it needs a trusted instrument"}
    try:
        return run(fitted)
    except WithheldError as reason:
        return {"withheld": str(reason)}
    except np.linalg.LinAlgError:
        return {"withheld": "its covariance matrix is singular"}
