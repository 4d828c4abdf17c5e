"""Do the rows that lack an uncertain instrument change the trusted answer?"""

from contextlib import suppress

import numpy as np

from pelcli.arrays import Floats
from pelcli.engine.problem import Penalties
from pelcli.engine.tuning import default_pilots
from pelcli.errors import PelError, counted, name_list
from pelcli.models.setup import Setup
from pelcli.notes import Note, doubt


def lost_rows_doubt(setup: Setup, wider: Setup | None) -> Note:
    """Compare with the `wider` model that keeps those rows, if that could be built."""
    names = name_list(setup.sample.costly, most=4)
    lost = counted(wider.table.n_rows - setup.table.n_rows, "row") if wider else "rows"
    text = f"Gaps in the uncertain {names} cost every method {lost}."
    if wider and len(setup.model.valid):
        with suppress(PelError, np.linalg.LinAlgError):
            (label, without), (_, with_them) = _trusted(setup), _trusted(wider)
            pairs = zip(setup.own_focus[:3], without, with_them, strict=False)
            moves = "; ".join(
                f"{name} is {one:.4g} without, {other:.4g} with" for name, one, other in pairs
            )
            text += f" {label} for {moves} them."
    brief = "Rows that lack an uncertain instrument are left out."
    return doubt(f"{text} To keep them, set instruments.missing: zero.", brief)


def _trusted(setup: Setup) -> tuple[str, Floats]:
    """Return the trusted moments' estimate of the parameters of main interest, and its name."""
    model = setup.model
    places = [model.parameters.names.index(name) for name in setup.own_focus]
    if setup.design and model.is_linear and not model.parameters.penalized.any():
        return "2SLS", model.units.user_theta(setup.design.unpenalized_system.two_stage()[0])[
            places
        ]
    pilot = default_pilots(model, Penalties())[0]
    if not pilot.converged:
        raise np.linalg.LinAlgError
    return "EL", model.units.user_theta(pilot.point.theta)[places]
