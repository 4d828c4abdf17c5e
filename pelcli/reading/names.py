"""Finding columns by name or pattern, whatever padding or case the file gave them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import translate

from pelcli.errors import Key, SpecError, name_list, suggestion


def tidy(name: str) -> str:
    """Drop what the eye does not see: padding, doubled spaces and zero-width marks."""
    if name.isascii() and name.isprintable() and " " not in name:
        return name
    return " ".join(re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", name)).split())


def natural_order(name: str) -> tuple[str | int, ...]:
    """Return a sort key under which w2 comes before w10."""
    parts = re.split(r"([0-9]{1,30})", name.casefold())
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts))


class Names:
    """A list of names to search. `noun` and `owner` word the errors: a column of wages.csv."""

    def __init__(self, names: Sequence[str], noun: str, owner: str):
        self.all: list[str] = []
        self._noun, self._owner = noun, owner
        self._by_folded: dict[str, list[int]] = defaultdict(list)
        for name in names:
            self.append(name)

    def append(self, name: str) -> None:
        name = tidy(name)
        self._by_folded[name.casefold()].append(len(self.all))
        self.all.append(name)

    def __contains__(self, name: str) -> bool:
        return tidy(name).casefold() in self._by_folded

    def is_among_first(self, name: str, count: int) -> bool:
        return self._by_folded.get(tidy(name).casefold(), [count])[0] < count

    def position(self, name: str, key: Key = ()) -> int:
        """Find one name: exactly if possible, else in another case."""
        wanted = tidy(name)
        alike = self._by_folded.get(wanted.casefold(), [])
        if len(alike) == 1:
            return alike[0]
        found = [position for position in alike if self.all[position] == wanted] or alike
        if not found:
            raise SpecError(
                f"{self._owner} has no {self._noun} '{name}'. {self._advice(name)}", key
            )
        if len(found) > 1:
            places = name_list(str(position + 1) for position in found)
            raise SpecError(
                f"'{name}' could be any of {self._noun}s {places} of {self._owner}. Give them "
                "different names.",
                key,
            )
        return found[0]

    def _advice(self, entry: str) -> str:
        """Say what to type for several names, or for a formula as R and Stata write one."""
        parts = re.split(r"[,;+\s]+", entry.strip())
        if parts[1:] and all(part in self or re.search(r"\w[*?]|[*?]\w", part) for part in parts):
            return f"For several, use brackets and commas: [{', '.join(parts)}]."
        if self._noun != "column":
            return suggestion(entry, self.all)
        factors = re.split(r" *[:*#]+ *(?:[ic]\.)?", re.sub(r"^[ic]\.", "", entry))
        if factors[1:] and all(factor in self for factor in factors):
            return f"For an interaction, write {{interact: [{', '.join(factors)}]}}."
        category = re.fullmatch(r"(?:i\.|(?:factor|as\.factor|C|i)\()(\w+)\)?", entry)
        if category and category[1] in self:
            return f"For dummies, write {category[1]} here, and list it under model.categorical."
        names_one = any(word in self for word in re.findall(r"\w+", entry))
        if names_one and re.search(r"[(^/+<>=]|\*\*| [-*] |^[LFD]\d*\.", entry):
            return 'Give a formula a name under data.derive, as in {age2: "age^2"}, and list that.'
        return suggestion(entry, self.all)

    def is_pattern(self, entry: str) -> bool:
        return entry not in self and any(symbol in entry for symbol in "*?[")

    def expand(self, entry: str, key: Key) -> list[str]:
        """Return a literal name as the spec spells it, or every name that a pattern matches."""
        if not self.is_pattern(entry):
            self.position(entry, key)
            return [tidy(entry)]
        pattern = translate(tidy(entry))
        exact, loose = re.compile(pattern), re.compile(pattern, re.IGNORECASE)
        matched = [name for name in self.all if name and loose.match(name)]
        # Case counts only where the file itself uses it to tell two names apart.
        if len({name.casefold() for name in matched}) < len(set(matched)):
            matched = [name for name in matched if exact.match(name)]
        if not matched:
            raise SpecError(
                f"the pattern '{entry}' matches no {self._noun} of {self._owner}. "
                f"{self._advice(entry)}",
                key,
            )
        return matched
