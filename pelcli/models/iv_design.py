"""From the spec of an IV model to its screened design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pelcli.arrays import Indices
from pelcli.design.collinearity import screen_controls, screen_instruments
from pelcli.design.columns import Design, build_design
from pelcli.design.rare import (
    absorb_local_controls,
    controls_in,
    local_directions,
    rare_instruments,
)
from pelcli.design.sample import Sample, settle_sample
from pelcli.design.terms import KEYS, RARE, Use, expand_terms
from pelcli.errors import DataError, Key, SpecError, name_list
from pelcli.models.protocol import MomentModel, Role
from pelcli.models.setup import Setup
from pelcli.reading.table import Table
from pelcli.spec.models import Interaction, LinearIVSection, NonlinearIVSection, Regression
from pelcli.spec.schema import Spec

# The role of each exogenous Use, in its order.
_ROLES = np.array(
    [Role.VALID, Role.VALID, Role.VALID, Role.ASSUMED, Role.ASSUMED, Role.UNCERTAIN], dtype=np.intp
)


@dataclass(frozen=True)
class Instrumented:
    """A screened design, each instrument's role, and the spec's lists written out.

    `absorbed` names the controls whose coefficients cannot be reported.
    """

    design: Design
    roles: Indices
    resolved: dict[Key, Any]
    absorbed: list[str]
    sample: Sample
    notes: list[str]

    def regression_setup(self, model: MomentModel) -> Setup:
        design = self.design
        endogenous, controls = design.where(Use.ENDOGENOUS), design.where(Use.CONTROL, Use.CONSTANT)
        dummies = [
            design.columns[at].name for at in controls if design.columns[at].cells is not None
        ]
        focus = design.names_at(endogenous if len(endogenous) else controls)
        resolved = {key: names for key, names in self.resolved.items() if key != KEYS[Use.OUTCOME]}
        return Setup(
            model, focus, resolved, self.sample, self.notes, design, self.absorbed, dummies
        )


def instrument_design(
    spec: Spec,
    section: Regression | NonlinearIVSection,
    table: Table,
    regressors: Mapping[Use, Sequence[str | Interaction]],
    also_used: Sequence[str] = (),
) -> Instrumented:
    """Build the design of the spec's instruments and the given regressors."""
    listed = spec.instruments
    instruments = {
        Use.VALID: listed.valid,
        Use.ASSUMED: listed.assumed,
        Use.UNCERTAIN: listed.uncertain,
    }
    terms, resolved, notes = expand_terms(table, {**regressors, **instruments}, section.categorical)
    numeric = [*(name for term in terms for name in term.numeric), *also_used]
    labelled = [name for term in terms for name in term.categorical]
    sample = settle_sample(table, spec.inference, numeric, labelled)
    design = screen_controls(build_design(sample.table, terms, section.intercept, sample.sampling))
    absorbed: list[str] = []
    if isinstance(section, LinearIVSection):
        design, absorbed = absorb_local_controls(design)
    elif len(directions := local_directions(design)):
        raise DataError(
            f"{name_list(controls_in(design, directions))} single out one row or one cluster, "
            "which only linear_iv can absorb. Merge such levels, or leave their rows out with "
            "data.where."
        )
    design = screen_instruments(design)
    n_needed = (
        len(section.parameters) - section.intercept
        if isinstance(section, NonlinearIVSection)
        else len(design.where(Use.ENDOGENOUS))
    )
    roles, role_notes = _instrument_roles(design, n_needed)
    return Instrumented(
        design, roles, resolved, absorbed, sample, [*notes, *design.notes, *role_notes]
    )


def _instrument_roles(design: Design, n_needed: int) -> tuple[Indices, list[str]]:
    roles, rare = _ROLES[design.uses[: len(design.instruments)]], rare_instruments(design)
    if not len(rare) or len(design.where(Use.VALID)) - len(rare) < n_needed:
        return roles, []
    roles[rare] = Role.ASSUMED
    return roles, [
        f"Treated {name_list(design.names_at(rare))} as assumed rather than valid, except in "
        f"2SLS: each varies in fewer than {RARE} observations, too few for EL to impose its "
        "moment exactly."
    ]


def regression_design(spec: Spec, section: Regression, table: Table) -> Instrumented:
    table.names.position(section.outcome, KEYS[Use.OUTCOME])
    regressors: dict[Use, Sequence[str | Interaction]] = {
        Use.OUTCOME: [section.outcome],
        Use.ENDOGENOUS: section.endogenous,
        Use.CONTROL: section.controls,
        Use.PENALIZED_CONTROL: section.penalized_controls,
    }
    built = instrument_design(spec, section, table, regressors)
    if not len(built.design.where(Use.ENDOGENOUS, Use.CONTROL, Use.CONSTANT)):
        raise SpecError("the model has no coefficient to estimate. Add 'endogenous'.", ("model",))
    return built
