"""Which uncertain moments the spec groups together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pelcli.arrays import Indices
from pelcli.errors import Key, SpecError
from pelcli.spec.models import Family, Interaction

Entry = str | Interaction
FEWEST_SUGGESTED = 3


@dataclass(frozen=True)
class MomentFamily:
    """Positions among the model's moments. One not `declared` is a pattern or an interaction."""

    name: str
    members: Indices
    declared: bool = True


def find_families(
    herd: Sequence[Entry | Family],
    matches: Callable[[Entry], Sequence[int]],
    names: Sequence[str],
    key: Key,
) -> list[MomentFamily]:
    """Return the declared families or, with none, the entries that could be one."""
    families = []
    owner = dict[int, str]()
    for index, entry in enumerate(herd):
        if isinstance(entry, Family):
            members = sorted({at for each in entry.members for at in matches(each)})
            for at in members:
                if owner.setdefault(at, entry.family) != entry.family:
                    raise SpecError(
                        f"'{names[at]}' is also in the family '{owner[at]}'. Remove it from one.",
                        (*key, index),
                    )
            families.append(MomentFamily(entry.family, np.array(members, dtype=np.intp)))
    return families or [
        MomentFamily(
            entry if isinstance(entry, str) else ":".join(entry.interact), np.array(found), False
        )
        for entry in herd
        if not isinstance(entry, Family) and len(found := matches(entry)) >= FEWEST_SUGGESTED
    ]


def regrouped(
    written: Sequence[Any], herd: Sequence[Entry | Family], expand: Callable[[Entry], list[Any]]
) -> list[Any]:
    """Put the families back into a list that was written out without them."""
    families = [
        {
            "family": entry.family,
            "members": [
                each for member in entry.members for each in expand(member) if each in written
            ],
        }
        for entry in herd
        if isinstance(entry, Family)
    ]
    grouped = [each for family in families for each in family["members"]]
    return [each for each in written if each not in grouped] + [
        each for each in families if each["members"]
    ]
