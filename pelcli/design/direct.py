"""Instruments that may act on the outcome directly: y = xβ + Zα + e, with α sparse.

Any instrument correlated with such a one then has a nonzero moment, the trusted ones included. So
the whole herd becomes controls, and instrument j's moment is its coefficient α_j in the regression
of y - xβ on them. That is zero exactly when it has no direct effect.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pelcli.design.columns import Design
from pelcli.design.controls import ProjectedControls
from pelcli.design.sample import Sample
from pelcli.design.terms import KEYS, Column, Use
from pelcli.errors import DataError, counted
from pelcli.reading.memory import require_memory

# The share of the rows that the effects, controls and instruments may use up.
_MOST_SHARE = 0.8


def require_room(columns: Sequence[Column], n_effects: int, sample: Sample) -> None:
    n_rows = sample.sampling.n_rows
    uses = [column.term.use for column in columns]
    if Use.ENDOGENOUS not in uses:
        raise DataError(
            "direct effects need an endogenous regressor. List one, or remove this key.",
            ("instruments", "violation"),
        )
    n_herd = uses.count(Use.UNCERTAIN)
    n_others = n_effects + sum(use <= Use.VALID for use in uses)
    if n_herd > _MOST_SHARE * (n_rows - n_others):
        raise DataError(
            f"with direct effects each of the {counted(n_herd, 'uncertain instrument')} is also a "
            f"control, and they nearly exhaust the {counted(n_rows, 'row')}. Use fewer. If only a "
            "few have an effect, list them all under model.penalized_controls instead.",
            KEYS[Use.UNCERTAIN],
        )
    require_memory(n_rows, 2 * n_herd)


def with_direct_effects(design: Design, projected: ProjectedControls, with_herd: Design) -> Design:
    """Split the herd off the projected controls, and give it its moments.

    A moment's column is the readout of its coefficient. Against the residual, from which the herd
    has been removed, that sums to zero: the model adds α_j back as a shift. In a complete set, the
    base level gets a moment too, and each coefficient is measured from the set's weighted mean.
    """
    sampling = design.sampling
    lost = set(projected.lost)
    is_herd = np.array([each.term.use == Use.UNCERTAIN for each in projected.columns], dtype=bool)
    herd = projected.only(np.flatnonzero(is_herd & [name not in lost for name in projected.names]))
    sets = [each for each in with_herd.complete_sets if lost.isdisjoint(each.members)]
    bases = {name for each in sets for name in each.members} - set(herd.names)
    columns = [*(each for each in with_herd.columns if each.name in bases), *herd.columns]
    padding = ((len(bases), 0), (0, 0))
    readout = np.pad(herd.readout.block(herd.readout.every) * herd.units[:, None], padding)
    slopes = np.pad(herd.slopes, padding)
    position = {column.name: at for at, column in enumerate(columns)}
    for each in sets:
        members = [position[name] for name in each.members]
        shares = each.sizes / each.sizes.sum()
        readout[members] -= shares @ readout[members]
        slopes[members] -= shares @ slopes[members]

    size = np.sqrt(np.einsum("ij,ij,j->i", readout, readout, sampling.row_shares))
    readout /= size[:, None]
    design = design.adding(columns, readout, size * sampling.n_obs)
    controls = None if is_herd.all() else projected.only(np.flatnonzero(~is_herd))
    return replace(design, controls=controls, direct_slopes=slopes, complete_sets=sets)
