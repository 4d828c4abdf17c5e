"""The spec's targets for PPEL, as positions in ψ = (θ, ξ)."""

from pelcli import limits
from pelcli.errors import Key, SpecError, suggestion
from pelcli.models.protocol import MomentModel
from pelcli.models.setup import Positions, Setup, Targets
from pelcli.notes import withheld
from pelcli.reading.names import Names
from pelcli.spec.schema import Inference

# Each target costs a linear program, and nobody reads a hundred fixed effects.
_MOST_DUMMIES = 30


def resolve_targets(section: Inference, setup: Setup) -> Targets:
    model = setup.model
    skipped = set(setup.unreported)
    notes = []
    if section.targets is None and len(dummies := set(setup.dummies) - skipped) > _MOST_DUMMIES:
        skipped |= dummies
        notes.append(
            withheld(
                f"The {len(dummies):,} dummy controls have no PPEL interval unless "
                "inference.targets lists them."
            ).about("ppel")
        )
    positions = _positions(setup)
    skipped |= set(model.parameters.names) - set(model.parameters.unpenalized_names)
    default = {name: at for name, at in positions.items() if name not in skipped}
    if section.targets is None and not (section.joint or section.hypothesis or section.el_ratio):
        return Targets(default, [], notes)
    finder = _Finder(model, positions)
    single = (
        default
        if section.targets is None
        else finder.find(section.targets, ("inference", "targets"))
    )
    joint = [
        finder.find(names, ("inference", "joint", index))
        for index, names in enumerate(section.joint)
    ]
    for index, group in enumerate(joint):
        if len(group) > limits.JOINT_TARGETS:
            raise SpecError(
                f"this set has {len(group):,} targets, and the limit is {limits.JOINT_TARGETS}. "
                "List fewer.",
                ("inference", "joint", index),
            )
    if lost := [name for group in (single, *joint) for name in group if name in setup.unreported]:
        raise SpecError(
            f"'{lost[0]}' concerns a single row or cluster, and has no interval. Remove it.",
            ("inference",),
        )
    if section.el_ratio:
        joint += [{name: at} for name, at in single.items() if {name: at} not in joint]
    tested = [name for group in joint for name in group]
    tested += setup.focus  # The breakdown counts test them.
    for name in section.hypothesis:
        if name not in tested:
            raise SpecError(
                f"'{name}' is in no set under inference.joint. {suggestion(name, tested)}",
                ("inference", "hypothesis", name),
            )
    return Targets(single, joint, notes)


def _positions(setup: Setup) -> Positions:
    model = setup.model
    projected = setup.controls.names if setup.controls else []
    found = {name: at for at, name in enumerate(model.parameters.names)}
    found |= {name: at for at, name in enumerate(projected, model.n_parameters + model.n_moments)}
    return {name: found[name] for name in setup.parameter_names}


class _Finder:
    def __init__(self, model: MomentModel, positions: Positions):
        self._model = model
        self._positions = list(positions.items())
        self._parameters = Names(list(positions), "parameter", "the model")
        uncertain = [model.moment_names[index] for index in model.uncertain]
        self._moments = Names(uncertain, "uncertain moment", "the model")

    def find(self, entries: list[str], key: Key) -> Positions:
        found = {}
        for entry in entries:
            if entry.startswith("xi[") and entry.endswith("]") and entry not in self._parameters:
                for name in self._moments.expand(entry[3:-1], key):
                    index = self._moments.position(name, key)
                    position = self._model.n_parameters + int(self._model.uncertain[index])
                    found[f"xi[{self._moments.all[index]}]"] = position
            else:
                for name in self._parameters.expand(entry, key):
                    found.update([self._positions[self._parameters.position(name, key)]])
        return found
