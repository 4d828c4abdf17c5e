"""What an estimator returns."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pelcli.arrays import Floats


class WithheldError(Exception):
    """A statistic cannot be computed. The message gives the reason, to follow 'withheld:'."""

    def note(self, statistic: str) -> str:
        return f"{statistic} is withheld: {self}."


@dataclass(frozen=True)
class Estimates:
    """Estimates and standard errors in the user's units. NaN marks one that is withheld."""

    names: Sequence[str]
    values: Floats
    std_errors: Floats
    notes: Sequence[str] = ()

    def only(self, names: Iterable[str]) -> "Estimates":
        """Return those of the named parameters that it has, in that order."""
        position = {name: at for at, name in enumerate(self.names)}
        kept = [position[name] for name in names if name in position]
        return Estimates(
            [self.names[at] for at in kept], self.values[kept], self.std_errors[kept], self.notes
        )

    def without(self, names: Collection[str]) -> "Estimates":
        return self.only(name for name in self.names if name not in names)

    def without_errors_for(self, names: Collection[str]) -> "Estimates":
        withheld = [name in names for name in self.names]
        return replace(self, std_errors=np.where(withheld, np.nan, self.std_errors))

    @classmethod
    def without_errors(cls, names: Sequence[str], values: Floats) -> "Estimates":
        return cls(names, values, np.full(len(names), np.nan))

    def __add__(self, other: "Estimates") -> "Estimates":
        return Estimates(
            [*self.names, *other.names],
            np.append(self.values, other.values),
            np.append(self.std_errors, other.std_errors),
            [*self.notes, *other.notes],
        )
