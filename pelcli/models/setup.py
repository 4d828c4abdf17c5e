"""From a spec and a table to a model that is ready to fit."""

from dataclasses import dataclass, field
from typing import Any

from pelcli.data.design import Design, Use, build_design
from pelcli.data.table import Table
from pelcli.errors import Key, SpecError
from pelcli.models.linear_iv import linear_iv
from pelcli.models.protocol import MomentModel
from pelcli.spec.schema import Spec


@dataclass(frozen=True)
class Setup:
    """A model with what inference and the report need beside it.

    `focus` names the parameters of main interest, and `resolved` holds the spec's lists with
    their patterns expanded.
    """

    model: MomentModel
    focus: list[str]
    resolved: dict[Key, Any] = field(default_factory=dict)
    linear_design: Design | None = None


def build_setup(spec: Spec, table: Table) -> Setup:
    """Build the model that the spec describes."""
    section = spec.model
    if not (section.endogenous or section.controls or section.intercept):
        raise SpecError("the model has no regressor. Add 'endogenous'.", ("model",))
    lists = {
        Use.OUTCOME: [section.outcome],
        Use.ENDOGENOUS: section.endogenous,
        Use.CONTROL: section.controls,
        Use.VALID: spec.instruments.valid,
        Use.UNCERTAIN: spec.instruments.uncertain,
    }
    table.names.position(section.outcome, ("model", "outcome"))
    design, resolved = build_design(table, lists, section.intercept)
    del resolved["model", "outcome"]
    model = linear_iv(design)
    focus = design.names_at(design.where(Use.ENDOGENOUS)) or list(model.parameters.names)
    return Setup(model, focus, resolved, design)
