"""What an estimator returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.models.protocol import MomentModel


class WithheldError(Exception):
    """A statistic cannot be computed. The message gives the reason, to follow 'withheld:'."""


@dataclass(frozen=True)
class Estimates:
    """Estimates and standard errors in the user's units. NaN marks one that is withheld."""

    names: Sequence[str]
    values: Floats
    std_errors: Floats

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
