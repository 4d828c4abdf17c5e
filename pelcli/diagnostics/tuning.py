"""What the user should know about how the tuning went."""

from collections.abc import Iterator

import numpy as np

from pelcli.engine.tuning import TuningPath
from pelcli.errors import counted
from pelcli.estimators.methods import SELECTING
from pelcli.models.protocol import MomentModel
from pelcli.notes import Note, adjusted, doubt
from pelcli.spec.schema import Tuning

_UNTESTED = "The tuning may keep moments without testing them."


def tuning_warnings(model: MomentModel, tuned: TuningPath, tuning: Tuning) -> Iterator[Note]:
    """Yield the reasons for doubt, and the notes on grid points that were passed over."""
    chosen = tuned.chosen
    n_points = len(tuned.grid)
    if not chosen.passes_guard:
        text = (
            "DO NOT TRUST THIS FIT: the trusted moments reject the PEL estimate at every grid "
            "point, so invalid moments have probably captured it. Use tuning.pi: auto, or add "
            "smaller values of π."
        )
        yield doubt(text, "The trusted moments reject the penalized fit.", SELECTING)
    nus = {each.nu for each in tuned.grid}
    if len(nus) > 1 and chosen.nu == max(nus):
        text = (
            "The largest ν on the grid won. The BIC nearly always prefers it, because a large ν "
            "switches the uncertain moments off and calls them valid. Prefer tuning.nu: auto."
        )
        yield doubt(text, _UNTESTED, SELECTING)
    idle = len(model.uncertain) and not np.any(tuned.point.multipliers[model.uncertain])
    if idle and tuning.nu != "auto":
        text = (
            "No uncertain moment binds, so PEL equals EL on the trusted moments. A ν this large "
            "may keep moments as valid without testing them; try tuning.nu: auto."
        )
        yield doubt(text, _UNTESTED, SELECTING)
    if failed := sum(not each.fit.converged for each in tuned.grid):
        yield adjusted(
            f"{counted(failed, 'grid point')} of {n_points:,} did not converge and could not be "
            "chosen. The tuning table marks them, and gives them no BIC."
        ).about(*SELECTING)
    barred = sum(each.fit.converged and not each.passes_guard for each in tuned.grid)
    if barred and chosen.passes_guard:
        yield adjusted(
            f"{counted(barred, 'grid point')} of {n_points:,} could not be chosen, because the "
            "trusted moments reject the estimate there. The uncertain moments pull it away."
        ).about(*SELECTING)
