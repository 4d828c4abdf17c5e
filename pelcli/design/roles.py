"""From the spec's lists of names and patterns to the columns of each role."""

from collections.abc import Mapping, Sequence

from pelcli.errors import Key, SpecError, name_list
from pelcli.reading.names import Names


def assign_roles(names: Names, lists: Mapping[Key, Sequence[object]]) -> dict[Key, list[list[str]]]:
    """Expand each list, entry by entry, so that no name serves in two roles.

    Entries that are not names are left empty. A pattern passes over a name
    that another role spells out in full.
    """
    owner: dict[int, Key] = {}
    spelled_out: set[int] = set()
    expanded: dict[Key, list[list[str]]] = {
        role: [[] for _ in entries] for role, entries in lists.items()
    }
    entries = [
        (role, index, entry)
        for role, listed in lists.items()
        for index, entry in enumerate(listed)
        if isinstance(entry, str)
    ]
    for role, index, entry in sorted(entries, key=lambda each: names.is_pattern(each[2])):
        key = (*role, index)
        is_pattern = names.is_pattern(entry)
        passed_over = []
        for name in names.expand(entry, key):
            position = names.position(name, key)
            if position not in owner:
                owner[position] = role
                expanded[role][index].append(name)
                if not is_pattern:
                    spelled_out.add(position)
            elif owner[position] != role:
                if not (is_pattern and position in spelled_out):
                    raise SpecError(
                        f"'{name}' is also in {dotted(owner[position])}, and cannot have two "
                        "roles. Remove it from one of them.",
                        key,
                    )
                passed_over.append(name)
        if passed_over and not expanded[role][index]:
            raise SpecError(
                f"the pattern '{entry}' matches only {name_list(passed_over)}, which cannot have "
                "two roles. Change or remove the pattern.",
                key,
            )
    return expanded


def dotted(key: Key) -> str:
    return ".".join(map(str, key))
