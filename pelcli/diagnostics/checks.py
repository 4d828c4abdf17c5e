"""Checks of the valid moments, on which everything rests.

A check that does not apply, or cannot be computed, is recorded as {"withheld": reason}.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pelcli.diagnostics.anderson_rubin import classical_set, robust_set
from pelcli.diagnostics.meaning import direct_effects_check
from pelcli.diagnostics.overidentification import first_step, split_distance
from pelcli.diagnostics.panel import panel_checks, panel_warnings
from pelcli.diagnostics.strength import WEAK_F, ReducedForm, first_stage
from pelcli.estimators.estimates import WithheldError, chi_square_test
from pelcli.estimators.estimation import Estimation
from pelcli.linalg.linear_system import LinearSystem

Record = dict[str, Any]
_SIZE = 0.05


@dataclass(frozen=True)
class Diagnostics:
    estimation: Estimation

    @property
    def system(self) -> LinearSystem | None:
        return self.estimation.system

    def records(self) -> Record:
        checks: dict[str, Callable[[], Any]] = {
            "first_stage": self._first_stage,
            "anderson_rubin": partial(self._anderson_rubin, robust=False),
            "anderson_rubin_robust": partial(self._anderson_rubin, robust=True),
            "hansen_j": self._hansen_j,
            "el_overidentification": self._el_overidentification,
            "agreement": self._agreement,
            "direct_effects": partial(direct_effects_check, self.estimation),
            **panel_checks(self.estimation),
        }
        records = {}
        for name, check in checks.items():
            try:
                if not len(self.estimation.model.valid):
                    raise WithheldError("it needs a valid instrument")
                records[name] = check()
            except WithheldError as reason:
                records[name] = {"withheld": str(reason)}
            except np.linalg.LinAlgError:
                records[name] = {"withheld": "its covariance matrix is singular"}
        return records

    @cached_property
    def _form(self) -> ReducedForm:
        if self.system is None or not self.system.n_endogenous:
            raise WithheldError(
                "the model lists no endogenous regressor"
                if not self.estimation.setup.panel
                else "a dynamic panel has its own check of strength"
            )
        return ReducedForm.of(self.estimation, self.system)

    def _first_stage(self) -> Record:
        names = self.estimation.model.parameters.names[: self._form.n_endogenous]
        return {
            "regressors": [
                {"parameter": name} | first_stage(self._form, at) for at, name in enumerate(names)
            ]
        }

    def _anderson_rubin(self, robust: bool) -> Record:
        form, model, system = self._form, self.estimation.model, self.system
        if system is None or not model.is_linear:
            raise WithheldError("it needs a linear model")
        if robust and self.estimation.is_classical:
            raise WithheldError("the spec asks for classical variances")
        if not robust and (
            self.estimation.setup.sampling.dependence or not self.estimation.setup.sampling.is_plain
        ):
            raise WithheldError("it does not allow for clusters, weights or serial correlation")
        sets = [
            {"parameter": model.parameters.names[at], "level": level}
            | (robust_set if robust else classical_set)(form, at, level)
            .scaled(model.units.parameters.factor[at])
            .record()
            for at in range(form.n_endogenous)
            for level in self.estimation.spec.inference.levels
        ]
        return {"sets": sets}

    def _surplus(self) -> int:
        surplus = len(self.estimation.trusted) - len(self.estimation.kept)
        if self.estimation.setup.stand_ins:
            raise WithheldError("the valid instruments are too many for the observations")
        if surplus <= 0:
            raise WithheldError("the valid moments just identify the model, and cannot be tested")
        return surplus

    def _hansen_j(self) -> Record:
        surplus = self._surplus()
        return chi_square_test(
            split_distance(self.estimation, first_step(self.estimation))[0], surplus
        )

    def _el_overidentification(self) -> Record:
        surplus = self._surplus()
        if dependence := self.estimation.setup.sampling.dependence:
            raise WithheldError(f"an EL ratio does not allow for {dependence}")
        try:
            return chi_square_test(self.estimation.valid_fit[1].el_ratio, surplus)
        except WithheldError:
            raise WithheldError("EL on the valid moments has no solution") from None

    def _agreement(self) -> Record:
        """Test PEL's θ with the valid moments. It is conservative, since PEL used them too."""
        estimation = self.estimation
        if len(estimation.trusted) == estimation.model.n_moments:
            raise WithheldError("PEL used only the valid moments")
        # The controls' coefficients follow the endogenous ones, and add no freedom.
        df = self.system.n_endogenous if self.system else 0
        return chi_square_test(
            split_distance(estimation, estimation.point.theta)[1], df or len(estimation.kept)
        )


def diagnostic_warnings(records: Record) -> list[str]:
    sets = [
        row
        for name in ("anderson_rubin", "anderson_rubin_robust")
        for row in records[name].get("sets", [])
    ]
    advice = "Report the Anderson-Rubin set." if sets else "Look for a stronger one."
    warnings = panel_warnings(records) + [
        f"The valid instruments are weak for {row['parameter']} (effective F = "
        f"{row['effective_f']:.1f}, below {WEAK_F:g}). Everything rests on them, so the selection "
        f"and every Wald interval may mislead. {advice}"
        for row in records["first_stage"].get("regressors", [])
        if row["effective_f"] < WEAK_F
    ]
    if (p_value := records["hansen_j"].get("p_value", 1)) < _SIZE:
        warnings.append(
            f"The valid moments fail their over-identification test (p = {p_value:.2g}). Some may "
            "be invalid; move the doubtful ones to 'uncertain'."
        )
    if (p_value := records["agreement"].get("p_value", 1)) < _SIZE:
        warnings.append(
            f"The PEL estimate disagrees with the valid moments (p = {p_value:.2g}). Invalid "
            "moments may have been kept: rely on PPEL, and not on PEL or the refit."
        )
    if any(row["shape"].startswith("unbounded") for row in sets):
        warnings.append("An Anderson-Rubin set is unbounded. Its infinite ends are written null.")
    return warnings
