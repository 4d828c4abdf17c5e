"""What setting a model up yields."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from pelcli.arrays import Floats
from pelcli.design.columns import Design
from pelcli.design.sample import Sample, Sampling
from pelcli.errors import Key
from pelcli.models.protocol import MomentModel
from pelcli.reading.table import Table


@dataclass(frozen=True)
class Setup:
    """A model with what inference and the report need beside it.

    `focus` names the parameters of main interest, and `resolved` holds the spec's lists with
    their patterns expanded. A regression also has its `design`, the controls whose coefficients
    were `absorbed`, and those that are `dummies`. `jacobian_error` checks a user's derivatives.
    """

    model: MomentModel
    focus: list[str]
    resolved: dict[Key, Any]
    sample: Sample
    notes: Sequence[str]
    design: Design | None = None
    absorbed: Collection[str] = ()
    dummies: Collection[str] = ()
    jacobian_error: Callable[[Floats], float | None] = lambda theta: None
    starting_jacobian_error: float | None = None

    @property
    def table(self) -> Table:
        return self.sample.table

    @property
    def sampling(self) -> Sampling:
        return self.sample.sampling

    @property
    def all_notes(self) -> list[str]:
        return [*self.table.notes, *self.sample.notes, *self.notes]
