"""What the user should know about how the tuning went."""

import numpy as np

from pelcli.engine.tuning import TuningPath
from pelcli.errors import counted
from pelcli.estimators.methods import SELECTING
from pelcli.models.protocol import MomentModel
from pelcli.notes import Note, adjusted, doubt
from pelcli.spec.schema import Tuning


def tuning_warnings(model: MomentModel, tuned: TuningPath, tuning: Tuning) -> list[Note]:
    """Return the reasons for doubt, and the notes on grid points that were passed over."""
    chosen = tuned.chosen
    warnings = []
    notes = []
    if not chosen.passes_guard:
        warnings.append(
            doubt(
                "DO NOT TRUST THIS FIT: the trusted moments reject the PEL estimate at every grid "
                "point, so invalid moments have probably captured it. Use tuning.pi: auto, or add "
                "smaller values of π.",
                "The trusted moments reject the penalized fit.",
                SELECTING,
            )
        )
    if failed := sum(not each.fit.converged for each in tuned.grid):
        notes.append(
            f"{counted(failed, 'grid point')} of {len(tuned.grid):,} did not converge and could "
            "not be chosen. The tuning table marks them, and gives them no BIC."
        )
    barred = sum(each.fit.converged and not each.passes_guard for each in tuned.grid)
    if barred and chosen.passes_guard:
        notes.append(
            f"{counted(barred, 'grid point')} of {len(tuned.grid):,} could not be chosen, because "
            "the trusted moments reject the estimate there. The uncertain moments pull it away."
        )
    nus = {each.nu for each in tuned.grid}
    if len(nus) > 1 and chosen.nu == max(nus):
        warnings.append(
            doubt(
                "The largest ν on the grid won. The BIC nearly always prefers it, because a "
                "large ν switches the uncertain moments off and calls them valid. Prefer "
                "tuning.nu: auto.",
                "The tuning may keep moments without testing them.",
                SELECTING,
            )
        )
    idle = len(model.uncertain) and not np.any(tuned.point.multipliers[model.uncertain])
    if idle and tuning.nu != "auto":
        warnings.append(
            doubt(
                "No uncertain moment binds, so PEL equals EL on the trusted moments. A ν this "
                "large may keep moments as valid without testing them; try tuning.nu: auto.",
                "The tuning may keep moments without testing them.",
                SELECTING,
            )
        )
    return [*warnings, *(adjusted(text).about(*SELECTING) for text in notes)]
