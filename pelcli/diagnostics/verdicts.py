"""What may be said of each moment. PEL's selection is no test, so only Holm's rule accuses."""

from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats
from pelcli.errors import name_list
from pelcli.inference.distributions import holm
from pelcli.inference.fitted import Fitted
from pelcli.models.protocol import Role
from pelcli.notes import Note, doubt


class Verdicts(NamedTuple):
    """A word for each moment, and the members of each complete set that `disagree`.

    None of those is called invalid, since too few agree to tell which is at fault.
    """

    words: list[str]
    disagreeing: list[list[str]]

    @property
    def doubts(self) -> list[Note]:
        return [
            doubt(
                f"The instruments {name_list(members, most=4)} disagree, so some are invalid. They "
                "add up to a control, and too few of them agree to tell which.",
                "Some uncertain instruments disagree with one another.",
                ("refit", "pel", "db_pel"),
            )
            for members in self.disagreeing
        ]


def verdicts(fitted: Fitted, p_values: Floats) -> Verdicts:
    model = fitted.model
    is_invalid = holm(p_values) < 1 - fitted.spec.inference.levels[0]
    disagreeing = []
    for each in fitted.setup.design.complete_sets if fitted.setup.design else ():
        members = np.isin(model.moment_names, each.members)
        n_accused = max(int(is_invalid[members].sum()), each.n_violators)
        if n_accused and not each.can_single_out(n_accused, len(fitted.setup.focus)):
            is_invalid[members] = False
            disagreeing.append(list(each.members))
    words = np.select(
        [model.roles == Role.VALID, model.roles == Role.ASSUMED, is_invalid, ~fitted.kept],
        ["trusted", "assumed", "invalid", "suspect"],
        "kept",
    )
    return Verdicts(words.tolist(), disagreeing)
