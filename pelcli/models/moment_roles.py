"""The roles of the moments that a model names itself."""

import numpy as np

from pelcli.arrays import Indices
from pelcli.design.roles import assign_roles
from pelcli.errors import Key, SpecError, counted, name_list
from pelcli.models.protocol import Role
from pelcli.reading.names import Names
from pelcli.spec.models import Moments

_REST = "rest"


def resolve_moments(
    section: Moments, moment_names: list[str], kind: str
) -> tuple[Indices, Indices, dict[Key, list[str]], list[str]]:
    """Return the positions of the moments in use, their roles, the lists written out, and notes."""
    names = Names(moment_names, "moment", f"model '{kind}'")
    keys: dict[Role, Key] = {role: ("moments", role.name.lower()) for role in Role}
    lists = {key: getattr(section, role.name.lower()) for role, key in keys.items()}
    takers = [role for role in Role if _REST in lists[keys[role]] and _REST not in names]
    if len(takers) > 1:
        raise SpecError(f"only one role can take the {_REST}.", keys[takers[1]])
    for role in takers:
        lists[keys[role]] = [entry for entry in lists[keys[role]] if entry != _REST]

    roles = np.full(len(moment_names), takers[0] if takers else -1)
    expanded, notes = assign_roles(names, lists)
    for role, key in keys.items():
        roles[[names.position(name) for matched in expanded[key] for name in matched]] = role
    if unused := [moment_names[position] for position in np.flatnonzero(roles < 0).tolist()]:
        notes.append(
            f"Left out {counted(len(unused), 'moment')} that the spec gives no role: "
            f"{name_list(unused)}. 'uncertain: {_REST}' would include them."
        )
    resolved = {
        key: [moment_names[position] for position in np.flatnonzero(roles == role).tolist()]
        for role, key in keys.items()
    }
    used = np.flatnonzero(roles >= 0)
    return used, roles[used], resolved, notes
