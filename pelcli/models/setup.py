"""What setting a model up yields."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pelcli.arrays import Floats, Indices
from pelcli.design.columns import Design
from pelcli.design.controls import ProjectedControls
from pelcli.design.families import MomentFamily
from pelcli.design.panel import Panel
from pelcli.design.sample import Sample, Sampling
from pelcli.design.terms import Use
from pelcli.errors import Key
from pelcli.models.protocol import MomentModel
from pelcli.notes import Note, adjusted, doubt
from pelcli.reading.table import Table

Positions = dict[str, int]


class Targets(NamedTuple):
    """The targets that get an interval each, and the sets that get a joint region."""

    single: Positions
    joint: list[Positions]
    notes: Sequence[Note] = ()


@dataclass(frozen=True)
class Setup:
    """A model with what inference and the report need beside it.

    `focus` names the parameters of main interest, and `resolved` holds the spec's lists with
    their patterns expanded. A regression also has its `design`, the controls whose coefficients
    are `unreported`, and those that are `dummies`. `jacobian_error` checks a user's derivatives.
    With direct effects, `design` has the herd among its controls, and `with_herd` as instruments.
    `family_tests` are those that come before the fit. A system has its trusted moments as they were
    `listed_valid`, since GMM can take more of them than EL can.
    """

    model: MomentModel
    focus: list[str]
    resolved: dict[Key, Any]
    sample: Sample
    notes: Sequence[str]
    design: Design | None = None
    unreported: Collection[str] = ()
    dummies: Collection[str] = ()
    jacobian_error: Callable[[Floats], float | None] = lambda theta: None
    starting_jacobian_error: float | None = None
    families: Sequence[MomentFamily] = ()
    with_herd: Design | None = None
    panel: Panel | None = None
    listed_valid: Indices | None = None
    family_tests: Sequence[Mapping[str, Any]] = ()
    base_levels: Sequence[Mapping[str, Any]] = ()
    targets: Targets = field(default_factory=lambda: Targets({}, []))

    @property
    def table(self) -> Table:
        return self.sample.table

    @property
    def sampling(self) -> Sampling:
        return self.sample.sampling

    @property
    def all_notes(self) -> list[Note]:
        changes = [*self.table.notes, *self.sample.notes, *self.notes]
        return [
            *self.sample.doubts,
            *map(doubt, self.table.doubts),
            *map(adjusted, changes),
            *self.targets.notes,
        ]

    @property
    def controls(self) -> ProjectedControls | None:
        """Return the controls that were projected out, and so are not in the model's θ."""
        return self.design.controls if self.design else None

    @property
    def own_focus(self) -> list[str]:
        """Name the parameters of main interest, without controls that only the targets add."""
        return list(self.model.parameters.names[: self.n_endogenous]) or self.focus

    @property
    def n_endogenous(self) -> int:
        """Count a regression's endogenous regressors, which come first in θ."""
        return len(self.design.where(Use.ENDOGENOUS)) if self.design else 0

    @property
    def parameter_names(self) -> list[str]:
        """Name every coefficient, with the projected controls where they would stand in θ."""
        names = list(self.model.parameters.names)
        if not self.controls:
            return names
        constant = [each.name for each in self.controls.columns[:1] if not each.term.factors]
        first = self.n_endogenous
        return names[:first] + self.controls.names[len(constant) :] + names[first:] + constant
