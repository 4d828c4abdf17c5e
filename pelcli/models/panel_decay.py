"""The paper's panel model (supplement B.2), in which an individual effect decays over time.

With y_ij = d_j α_i + β₂ + e_ij and d_j = 2 / (1 + exp(β₁ j)), the effect α_i cancels from

    g_ij = (y_ij - β₂) - d_j (y_i0 - β₂),  for j = 1, 2, ...
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from pelcli.arrays import Floats
from pelcli.design.roles import assign_roles
from pelcli.design.sample import settle_sample
from pelcli.errors import SpecError
from pelcli.linalg.matrix import DenseMatrix
from pelcli.models.moment_roles import resolve_moments
from pelcli.models.parameters import merge_parameters
from pelcli.models.residuals import Block, Residuals
from pelcli.models.setup import Setup
from pelcli.models.system import SystemModel
from pelcli.models.units import Units
from pelcli.reading.names import natural_order
from pelcli.reading.table import Table
from pelcli.spec.models import PanelDecaySection, Parameter
from pelcli.spec.schema import Spec

_PERIODS = ("model", "periods")
# Changing the sign of β₁ gives the same moments with another β₂, so the data cannot tell decay
# from growth, and the default bound picks decay. The starts are a slow rate and a quick one.
_RATE = Parameter(start=[0.2, 1.0], lower=0)


class _Decay:
    """The residual in β₁ and β₂. Its data are y_i0 (n), the later periods (r, n), and j (r, 1).

    It is differentiated by hand, which spares the import of sympy. expit cannot overflow, where
    exp(β₁ j) would.
    """

    factors: Sequence[int] = ()

    def value(self, arguments: Iterable[Any], parts: Sequence[Floats]) -> Floats:
        rate, level = arguments
        first, later, periods = parts
        return later - level - 2 * expit(-rate * periods) * (first - level)

    def slopes(self, arguments: Sequence[Any], parts: Sequence[Floats]) -> list[Floats]:
        rate, level = arguments
        first, _, periods = parts
        decay = 2 * expit(-rate * periods)
        return [periods * decay * expit(rate * periods) * (first - level), decay - 1]


def set_up_panel(spec: Spec, section: PanelDecaySection, table: Table) -> Setup:
    entries = assign_roles(table.names, {_PERIODS: section.periods})
    columns = [name for matched in entries[_PERIODS] for name in _in_time_order(matched)]
    if len(columns) < 3:
        raise SpecError("the panel model needs at least three periods.", _PERIODS)
    moments = resolve_moments(spec.moments, columns[1:], section.kind)
    used = moments.used
    names = [columns[position + 1] for position in used]
    sample = settle_sample(table, spec.inference, [columns[0], *names])
    table = sample.table
    later = np.array([table.numeric(name) for name in names]).reshape(len(names), table.n_rows)
    first = table.numeric(columns[0])
    level = table.numeric(columns[used.max(initial=-1) + 1]).mean()
    defaults = {"beta1": _RATE, "beta2": Parameter(start=[level])}
    every = np.arange(len(names))
    sources = [np.full(len(names), position) for position in range(len(defaults))]
    block = Block(every, _Decay(), sources, [first, later, used[:, None] + 1.0])
    model = SystemModel(
        name=section.kind,
        n_obs=table.n_rows,
        moment_names=names,
        roles=moments.roles,
        parameters=merge_parameters(defaults, section.parameters),
        units=Units.identity(2, len(names)),
        is_linear=False,
        residuals=Residuals([block], len(defaults), table.n_rows),
        instruments=DenseMatrix(np.ones((1, table.n_rows))),
        of_instrument=np.zeros_like(every),
        of_equation=every,
        is_bare=np.ones(len(names), dtype=bool),
    )
    resolved = moments.resolved | {_PERIODS: columns}
    notes = moments.notes
    return Setup(model, list(defaults), resolved, sample, notes, families=moments.families)


def _in_time_order(names: list[str]) -> list[str]:
    """Order names that differ only by a number by that number; others stay as in the file."""
    numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    return sorted(names, key=natural_order) if numbered else names
