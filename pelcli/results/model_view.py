"""The model that a spec resolves to, as `pel check` shows it."""

from typing import Any

import numpy as np
from rich.console import Group, RenderableType

from pelcli.data.table import Table
from pelcli.errors import name_list
from pelcli.models.protocol import Role
from pelcli.models.setup import Setup
from pelcli.results import wording
from pelcli.results.assemble import resolved_spec, sample_record
from pelcli.results.digits import (
    Record,
)
from pelcli.results.text import literal, paragraph
from pelcli.spec.schema import Spec


def describe_model(spec: Spec, table: Table, setup: Setup) -> dict[str, Any]:
    model, parameters = setup.model, setup.model.parameters
    roles = np.where(parameters.penalized, "penalized", "free")
    return sample_record(table, setup) | {
        "terms": [
            *(
                {"kind": "parameter", "name": name, "role": role}
                for name, role in zip(parameters.names, roles, strict=True)
            ),
            *(
                {"kind": "moment", "name": name, "role": Role(role).name.lower()}
                for name, role in zip(model.moment_names, model.roles, strict=True)
            ),
        ],
        "jacobian_error": setup.starting_jacobian_error,
        "warnings": table.notes,
        "spec": resolved_spec(spec, setup),
    }


def model_view(content: Record) -> RenderableType:
    groups: dict[str, list[str]] = {}
    for term in content["terms"]:
        groups.setdefault(f"{term['role']} {term['kind']}s".capitalize(), []).append(term["name"])
    lines = [
        f"{title} ({len(names):,}): {name_list(names, most=30)}" for title, names in groups.items()
    ]
    if content["jacobian_error"] is not None:
        lines.append(
            "The model's Jacobian agrees with finite differences at the starting values, to a "
            f"relative error of {content['jacobian_error']:.0e}."
        )
    verdict = "The spec and the data can be fitted."
    title = literal(wording.sample_sentence(content), "bold")
    return Group(title, literal(""), *map(paragraph, lines), literal(""), literal(verdict))
