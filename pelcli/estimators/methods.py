"""The one list of methods and sets, in the order in which they are shown.

The analysis, the tables, the figures and the command line all read it. It imports nothing heavy,
so that `pel --help` can too.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from importlib import import_module
from typing import Any


class Gives(Enum):
    """What a method returns, and so where it goes in the result."""

    ESTIMATES = auto()  # `Estimates`, for estimates.csv
    STAGES = auto()  # `Estimates` for each equation, for stages.csv
    SETS = auto()  # a record of confidence sets, among the diagnostics
    TOLERANCE = auto()  # a `Tolerance`, for tolerance.csv


@dataclass(frozen=True)
class Method:
    """`function` is module:name in this folder, and `subject` names the method in a sentence.

    It is for the kinds of model in `models`, or with none for all that have rows. The function
    takes a `Fitted` and, if it `builds_on` an earlier method, that one's estimates. It returns None
    if it has nothing to add, and raises WithheldError if it cannot be computed. `assumes` ends a
    sentence under a paper's table, where it is not just that the trusted moments are valid.
    """

    name: str
    label: str
    subject: str
    function: str
    gives: Gives = Gives.ESTIMATES
    models: tuple[str, ...] = ()
    needs_trusted: bool = False
    caveat: str = ""
    assumes: str = ""
    builds_on: str = ""

    def is_for(self, kind: str) -> bool:
        if kind == "summary_iv" and not self.models:
            return self.gives is Gives.TOLERANCE
        return not self.models or kind in self.models

    def load(self) -> Callable[..., Any]:
        module, name = self.function.split(":")
        return getattr(import_module(f"pelcli.estimators.{module}"), name)


_LINEAR = ("linear_iv",)
_PANEL = ("dynamic_panel",)
_SYSTEM = ("system",)
_NO_PROOF = (
    "The refit has simulation evidence but no proof, and under-covers when many instruments "
    "are invalid by too little to detect."
)
_TOO_NARROW = (
    "PEL and DB-PEL intervals take the selection as given, and are often too narrow. Report PPEL's."
)


_LAGS_VALID = "lagged levels are uncorrelated with the differenced errors"
_CHANGES_VALID = f"{_LAGS_VALID}, and lagged changes with the errors in levels"


def _least_squares(name: str, function: str, **keys: Any) -> Method:
    label = name.upper()
    return Method(name, label, label, f"least_squares:{function}", models=_LINEAR, **keys)


def _panel_benchmark(name: str, label: str, assumes: str) -> Method:
    return Method(name, label, label, f"panel:{name}", models=_PANEL, assumes=assumes)


def _of_summary(name: str, label: str, subject: str, assumes: str) -> Method:
    """The folder summary/ runs these."""
    return Method(name, label, subject, "", models=("summary_iv",), assumes=assumes)


def _trusted_set(name: str, label: str, function: str) -> Method:
    return Method(name, label, f"The {label} set", function, Gives.SETS, _LINEAR, True)


METHODS = (
    Method("ppel", "PPEL", "PPEL", "ppel:ppel", needs_trusted=True),
    Method("tolerant", "Tolerant set", "The tolerant set", "tolerant:tolerant", Gives.TOLERANCE),
    Method("refit", "Refit", "The refit", "refit:refit", models=_LINEAR, caveat=_NO_PROOF),
    Method("refit", "Refit", "The refit", "panel:refit", models=_PANEL, caveat=_NO_PROOF),
    _least_squares("2sls", "two_stage", needs_trusted=True),
    Method("gmm", "GMM", "Two-step GMM", "gmm:two_step", models=_SYSTEM, needs_trusted=True),
    Method("2sls", "2SLS", "2SLS", "gmm:two_stage", models=_SYSTEM, needs_trusted=True),
    _least_squares("liml", "liml", needs_trusted=True, builds_on="2sls"),
    _least_squares("ols", "ols", assumes="the regressors are exogenous"),
    _panel_benchmark("difference_gmm", "Difference GMM", _LAGS_VALID),
    _panel_benchmark("system_gmm", "System GMM", _CHANGES_VALID),
    Method("el", "EL", "EL on the trusted moments", "pel:trusted_el", needs_trusted=True),
    Method("pel", "PEL", "PEL", "pel:pel", caveat=_TOO_NARROW),
    Method("db_pel", "DB-PEL", "DB-PEL", "pel:debiased_pel", caveat=_TOO_NARROW, builds_on="pel"),
    _of_summary("ivw", "IVW", "IVW", "direct effects average zero, whatever a variant's strength"),
    _of_summary("egger", "MR-Egger", "MR-Egger", "direct effects are unrelated to strength"),
    _of_summary(
        "weighted_median",
        "Weighted median",
        "The weighted median",
        "valid variants have over half of the weight",
    ),
    _of_summary(
        "weighted_mode",
        "Weighted mode",
        "The weighted mode",
        "no group of variants that agree outweighs the valid ones",
    ),
    _trusted_set("anderson_rubin", "Anderson-Rubin", "anderson_rubin:classical_sets"),
    _trusted_set("anderson_rubin_robust", "Anderson-Rubin", "anderson_rubin:robust_sets"),
    _trusted_set("clr", "CLR", "clr:clr_sets"),
    Method(
        "stages", "Stages", "The first stage", "least_squares:stages", Gives.STAGES, _LINEAR, True
    ),
)
# The first of these that a model has is the one to report when its instruments are weak.
WEAK_INSTRUMENT_SETS = ("clr", "anderson_rubin_robust", "anderson_rubin")
WEAK_F = 10.0
# Only past this F does a 95% Wald interval hold (Lee, McCrary, Moreira and Porter 2022).
STRONG_F = 104.7
# Which methods a warning concerns: those that rest on the trusted moments alone, those that use
# the selection, and both. A PPEL column also shows the tolerant set and the selection.
TRUSTING = ("ppel", "2sls", "gmm", "liml", "el")
SELECTING = ("ppel", "tolerant", "refit", "pel", "db_pel")
NEEDING_TRUSTED = tuple(dict.fromkeys(TRUSTING + SELECTING))
NEEDING_EL = (*SELECTING, "el")
SHOWING_TOLERANT = ("ppel", "tolerant")
CAVEATS = {method.name: method.caveat for method in METHODS if method.caveat}
ASSUMPTIONS = {method.name: method.assumes for method in METHODS if method.assumes}
SUBJECTS = {method.name: method.subject for method in METHODS}
# A simulation also shows benchmarks that need the truth, and the coverage of regions.
LABELS = {method.name: method.label for method in METHODS} | {
    "tolerant_default": "Tolerant, default s",
    "tolerant_twice": "Tolerant, 2s",
    "tolerant_all": "Tolerant, all",
    "oracle": "Oracle",
    "ppel_wald": "Wald region",
    "ppel_el_ratio": "EL-ratio region",
}


def methods_giving(*outputs: Gives) -> list[Method]:
    return [method for method in METHODS if method.gives in outputs]


def has_methods_without_el(kind: str) -> bool:
    """Say whether this kind of model has an estimator that needs no empirical likelihood."""
    return any(name not in NEEDING_EL for name in column_methods(kind))


def column_methods(kind: str | None = None) -> list[str]:
    """Name those that can fill a table's column, for one kind of model or for any."""
    methods = methods_giving(Gives.ESTIMATES, Gives.TOLERANCE)
    return list(dict.fromkeys(each.name for each in methods if kind is None or each.is_for(kind)))


def weak_instrument_set(
    diagnostics: dict[str, Any], parameter: str, level: float
) -> tuple[str, dict[str, Any]] | None:
    """Return the method and the record of the set that holds however weak the instruments are."""
    for method in WEAK_INSTRUMENT_SETS:
        for row in diagnostics.get(method, {}).get("sets", []):
            if (row["parameter"], row["level"]) == (parameter, level):
                return method, row
    return None


def effective_f(diagnostics: Mapping[str, Any], parameter: str) -> float:
    """Return the first stage's, or infinity where there is none."""
    rows = diagnostics.get("first_stage", {}).get("regressors", [])
    return next((row["effective_f"] for row in rows if row["parameter"] == parameter), math.inf)
