"""What may be said of each moment. PEL's selection is no test, so only Holm's rule accuses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import name_list
from pelcli.inference.distributions import holm
from pelcli.inference.fitted import Fitted
from pelcli.models.protocol import Role
from pelcli.notes import Note, adjusted, doubt


class Verdicts(NamedTuple):
    """A word for each moment, and the members of each complete set that disagree.

    None of those is called invalid, since too few agree to tell which is at fault.
    """

    words: Sequence[str] = ()
    disagreeing: Sequence[Sequence[str]] = ()
    notes: Sequence[Note] = ()


def verdicts(fitted: Fitted, p_values: Floats) -> Verdicts:
    model = fitted.model
    is_invalid = holm(p_values) < 1 - fitted.spec.inference.levels[0]
    disagreeing = []
    singled_out: list[str] = []
    for each in fitted.setup.design.complete_sets if fitted.setup.design else ():
        members = np.isin(model.moment_names, each.members)
        n_accused = max(int(is_invalid[members].sum()), len(each.violators))
        if n_accused and not each.can_single_out(n_accused, len(fitted.setup.own_focus)):
            is_invalid[members] = False
            disagreeing.append(each.members)
        else:
            singled_out += each.violators
    words = np.select(
        [model.roles == Role.VALID, model.roles == Role.ASSUMED, is_invalid, ~fitted.kept],
        ["trusted", "assumed", "invalid", "suspect"],
        "kept",
    )
    notes = list(map(_disagreement, disagreeing))
    if singled_out:
        text = (
            "Some instruments add up to a control, so a violation by one shows in all. The others "
            f"are therefore measured against one another, without {name_list(singled_out)}."
        )
        notes.append(adjusted(text))
    return Verdicts(words.tolist(), disagreeing, notes)


def _disagreement(members: Sequence[str]) -> Note:
    text = (
        f"The instruments {name_list(members, most=4)} disagree, so some are invalid. They add up "
        "to a control, and too few of them agree to tell which."
    )
    brief = "Some uncertain instruments disagree with one another."
    return doubt(text, brief, ("refit", "pel", "db_pel"))
