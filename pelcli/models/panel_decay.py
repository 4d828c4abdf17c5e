"""The paper's panel model (supplement B.2), in which an individual effect decays over time.

With y_ij = d_j α_i + β₂ + e_ij and d_j = 2 / (1 + exp(β₁ j)), the effect α_i cancels from

    g_ij = (y_ij - β₂) - d_j (y_i0 - β₂),  for j = 1, 2, ...
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pelcli.arrays import Floats, Indices
from pelcli.design.roles import assign_roles
from pelcli.design.sample import settle_sample
from pelcli.errors import SpecError
from pelcli.models.moment_roles import resolve_moments
from pelcli.models.parameters import merge_parameters
from pelcli.models.protocol import DenseArray, MomentModel, MomentValues
from pelcli.models.setup import Setup
from pelcli.models.units import Units
from pelcli.reading.names import natural_order
from pelcli.reading.table import Table
from pelcli.spec.models import PanelDecaySection, Parameter
from pelcli.spec.schema import Spec

_PERIODS = ("model", "periods")
# Changing the sign of β₁ gives the same moments with another β₂, so the data cannot tell decay
# from growth, and the default bound picks decay. The starts are a slow rate and a quick one.
_RATE = Parameter(start=[0.2, 1.0], lower=0)


@dataclass(eq=False)
class PanelDecay(MomentModel):
    """The first period (n), the later ones in use (r, n), and their indices j."""

    first: Floats
    later: Floats
    periods: Floats

    def at(self, theta: Floats) -> MomentValues:
        return _PanelValues(self, rate=theta[0], level=theta[1])


class _PanelValues(DenseArray, MomentValues):
    def __init__(self, model: PanelDecay, rate: float, level: float):
        # expit cannot overflow, where exp(β₁ j) would.
        decay = 2 * expit(-rate * model.periods)
        self._first = model.first - level
        self._by_rate = model.periods * decay * expit(rate * model.periods)
        self._by_level = decay - 1
        super().__init__(model.later - level - np.outer(decay, self._first))

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        columns = (self._by_rate * (weights @ self._first), self._by_level * weights.sum())
        return np.column_stack(columns)[np.ix_(moments, parameters)]

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        by_level = np.full_like(self._first, coefficients @ self._by_level)
        return np.array([(coefficients @ self._by_rate) * self._first, by_level])[parameters]

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return self.row_gradients(coefficients, np.arange(2)) @ weights

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        sizes = np.abs([self._by_rate * np.sqrt(np.mean(self._first**2)), self._by_level])
        return (sizes[:, moments] / spread).max(axis=1)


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
    model = PanelDecay(
        name=section.kind,
        n_obs=table.n_rows,
        moment_names=names,
        roles=moments.roles,
        parameters=merge_parameters(defaults, section.parameters),
        units=Units.identity(2, len(names)),
        is_linear=False,
        first=first,
        later=later,
        periods=(used + 1).astype(float),
    )
    resolved = moments.resolved | {_PERIODS: columns}
    notes = moments.notes
    return Setup(model, list(defaults), resolved, sample, notes, families=moments.families)


def _in_time_order(names: list[str]) -> list[str]:
    """Order names that differ only by a number by that number; others stay as in the file."""
    numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    return sorted(names, key=natural_order) if numbered else names
