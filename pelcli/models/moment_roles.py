"""The roles of the moments that a model names itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pelcli.arrays import Indices
from pelcli.design.families import Entry, MomentFamily, find_families, regrouped
from pelcli.design.roles import assign_roles
from pelcli.errors import Key, SpecError, counted, name_list
from pelcli.models.protocol import Role
from pelcli.reading.names import Names
from pelcli.spec.models import Moments, flattened

_REST = "rest"


@dataclass(frozen=True)
class MomentRoles:
    """The positions of the moments in use, their roles, and the spec's lists written out."""

    used: Indices
    roles: Indices
    resolved: dict[Key, Any]
    families: list[MomentFamily]
    notes: list[str]


def resolve_moments(
    section: Moments, moment_names: list[str], kind: str, noun: str = "moment"
) -> MomentRoles:
    names = Names(moment_names, noun, f"model '{kind}'")
    keys: dict[Role, Key] = {role: (f"{noun}s", role.name.lower()) for role in Role}
    lists = {key: getattr(section, role.name.lower()) for role, key in keys.items()}
    herd = keys[Role.UNCERTAIN]
    uncertain = section.uncertain or []
    lists[herd] = flattened(uncertain)
    if not all(isinstance(entry, str) for entry in lists[herd]):
        raise SpecError(f"model '{kind}' names its own moments, which cannot be interacted.", herd)
    takers = [role for role in Role if _REST in lists[keys[role]] and _REST not in names]
    if len(takers) > 1:
        raise SpecError(f"only one role can take the {_REST}.", keys[takers[1]])
    for role in takers:
        lists[keys[role]] = [entry for entry in lists[keys[role]] if entry != _REST]

    roles = np.full(len(moment_names), takers[0] if takers else -1)
    expanded = assign_roles(names, lists)
    notes = []
    for role, key in keys.items():
        roles[[names.position(name) for matched in expanded[key] for name in matched]] = role
    if unused := [moment_names[position] for position in np.flatnonzero(roles < 0).tolist()]:
        notes.append(
            f"Left out {counted(len(unused), noun)} that the spec gives no role: "
            f"{name_list(unused)}. 'uncertain: {_REST}' would include them."
        )
    resolved: dict[Key, Any] = {
        key: [moment_names[position] for position in np.flatnonzero(roles == role).tolist()]
        for role, key in keys.items()
    }
    used = np.flatnonzero(roles >= 0)
    in_use = {
        position: at
        for at, position in enumerate(used.tolist())
        if roles[position] == Role.UNCERTAIN
    }

    def matches(entry: Entry) -> list[int]:
        if entry == _REST and _REST not in names:
            return []
        found = map(names.position, names.expand(str(entry), herd))
        return [in_use[position] for position in found if position in in_use]

    used_names = [moment_names[position] for position in used]
    resolved[herd] = regrouped(
        resolved[herd], uncertain, lambda entry: [used_names[at] for at in matches(entry)]
    )
    families = find_families(uncertain, matches, used_names, herd)
    return MomentRoles(used, roles[used], resolved, families, notes)
