"""The one list of methods, in the order in which they are shown.

The analysis, the tables, the figures and the command line all read it. It imports nothing heavy,
so that `pel --help` can too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pelcli.estimators.estimates import Estimates
    from pelcli.estimators.estimation import Estimation


@dataclass(frozen=True)
class Method:
    """`function` is module:name in this folder, and `subject` names the method in a sentence.

    The function returns None for a model that has no such method, and raises WithheldError
    when it applies but cannot be computed.
    """

    name: str
    label: str
    subject: str
    function: str
    caveat: str = ""
    needs_trusted: bool = False

    def load(self) -> "Callable[[Estimation], Estimates | None]":
        return resolve_name(f"pelcli.estimators.{self.function}")


_NO_PROOF = (
    "The refit has simulation evidence but no proof, and under-covers when many instruments "
    "are invalid by too little to detect."
)
_TOO_NARROW = (
    "PEL and DB-PEL intervals are too narrow: in the paper's linear designs a nominal 95% "
    "covers 77 to 88%."
)
METHODS = (
    Method("ppel", "PPEL", "PPEL", "ppel:ppel", needs_trusted=True),
    Method("refit", "Refit", "The refit", "refit:refit", _NO_PROOF),
    Method("2sls", "2SLS", "2SLS", "two_stage:two_stage", needs_trusted=True),
    Method("difference_gmm", "Difference GMM", "Difference GMM", "panel:difference_gmm"),
    Method("system_gmm", "System GMM", "System GMM", "panel:system_gmm"),
    Method("el", "EL", "EL on the valid moments", "el:valid_el", needs_trusted=True),
    Method("pel", "PEL", "PEL", "pel:pel", _TOO_NARROW),
    Method("db_pel", "DB-PEL", "DB-PEL", "pel:debiased_pel", _TOO_NARROW),
)
CAVEATS = {method.name: method.caveat for method in METHODS if method.caveat}
# A simulation also shows benchmarks that need the truth, and the coverage of regions.
LABELS = {method.name: method.label for method in METHODS} | {
    "tolerant": "Tolerant set",
    "tolerant_twice": "Tolerant, 2s",
    "tolerant_all": "Tolerant, all",
    "anderson_rubin": "Anderson-Rubin",
    "ols": "OLS",
    "oracle": "Oracle",
    "ppel_wald": "Wald region",
    "ppel_el_ratio": "EL-ratio region",
}
