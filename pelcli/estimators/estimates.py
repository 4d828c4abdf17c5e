"""What an estimator returns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.models.protocol import MomentModel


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

    def without(self, names: Collection[str]) -> "Estimates":
        kept = [at for at, name in enumerate(self.names) if name not in names]
        return Estimates(
            [self.names[at] for at in kept], self.values[kept], self.std_errors[kept], self.notes
        )

    def without_errors_for(self, names: Collection[str]) -> "Estimates":
        withheld = [name in names for name in self.names]
        return replace(self, std_errors=np.where(withheld, np.nan, self.std_errors))

    def with_zeros(self, every_name: Sequence[str]) -> "Estimates":
        """Add the parameters that were shrunk to zero, which have no standard error."""
        positions = np.flatnonzero(np.isin(every_name, self.names))
        values, std_errors = np.zeros(len(every_name)), np.full(len(every_name), np.nan)
        values[positions], std_errors[positions] = self.values, self.std_errors
        return Estimates(every_name, values, std_errors)

    @classmethod
    def from_working(
        cls, model: MomentModel, theta: Floats, estimated: Indices, covariance: Floats
    ) -> "Estimates":
        """Convert θ and the covariance of its `estimated` entries from working units."""
        to_user = model.units.parameters.restricted(estimated)
        return cls(
            [model.parameters.names[index] for index in estimated],
            model.units.user_theta(theta)[estimated],
            np.sqrt(np.maximum(to_user(to_user(covariance).T).diagonal(), 0.0)),
        )
