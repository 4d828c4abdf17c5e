"""The dynamic panel: y_it = Σ ρ_l y_i,t-l + x_it'β + η_i + e_it.

A unit's moments are its instruments times its residuals, summed over its equations, and are
linear in θ. They come in named groups:

    nearest[v]        v's few nearest valid lags, collapsed           valid
    control[v], outside[v]   the change in v                          valid
    differences[v]    v's other valid lags                            assumed
    levels[v]         v's latest valid change, in the level equations uncertain
    predetermined[v]  v at t - 1, if it is endogenous                 uncertain
    exogenous[v]      v at t                                          uncertain if predetermined

Every lagged instrument is centred within its period, so no column's origin matters. Time effects
are removed in the same way.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from pelcli import limits
from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.families import Entry, MomentFamily, find_families
from pelcli.design.panel import (
    LEVELS,
    Equations,
    Instrument,
    Panel,
    Variable,
    differenced,
    gram_by_period,
    lagged_difference,
    lagged_levels,
)
from pelcli.design.panel_data import PanelData, read_panel
from pelcli.errors import Key, SpecError, counted, name_list, suggestion
from pelcli.linalg.independence import independent_in_order
from pelcli.models.protocol import DenseArray, MomentModel, MomentValues, Parameters, Role
from pelcli.models.setup import Setup
from pelcli.models.units import Units
from pelcli.reading.memory import require_memory
from pelcli.reading.names import Names
from pelcli.reading.table import Table
from pelcli.spec.models import DynamicPanelSection, Family, Moments, flattened
from pelcli.spec.schema import Spec

_HERD = ("moments", "uncertain")
_TRUSTED = {
    "nearest": Role.VALID,
    "control": Role.VALID,
    "outside": Role.VALID,
    "differences": Role.ASSUMED,
}
_UNUSED = -1


@dataclass(eq=False)
class DynamicPanel(MomentModel):
    """g = offsets - Σ θ_l slopes_l, with offsets (r, n) and slopes (p, r, n)."""

    offsets: Floats
    slopes: Floats

    def at(self, theta: Floats) -> MomentValues:
        return _Values(self, theta)


class _Values(DenseArray, MomentValues):
    def __init__(self, model: DynamicPanel, theta: Floats):
        self._slopes = model.slopes
        moments = np.tensordot(-theta, model.slopes, 1)
        moments += model.offsets
        super().__init__(moments)

    def jacobian(self, weights: Floats, moments: Indices, parameters: Indices) -> Floats:
        few = 4 * len(moments) < len(self.matrix)
        sums = self._slopes[:, moments] @ weights if few else (self._slopes @ weights)[:, moments]
        return -sums[parameters].T

    def row_gradients(self, coefficients: Floats, parameters: Indices) -> Floats:
        return -(coefficients @ self._slopes)[parameters]

    def gradient(self, weights: Floats, coefficients: Floats) -> Floats:
        return -(coefficients @ self._slopes) @ weights

    def sensitivity(self, moments: Indices, spread: Floats) -> Floats:
        sizes = np.sqrt(np.einsum("prn,prn->pr", self._slopes, self._slopes) / self.matrix.shape[1])
        return (sizes[:, moments] / spread).max(axis=1)


def set_up_dynamic(spec: Spec, section: DynamicPanelSection, table: Table) -> Setup:
    data = read_panel(spec, section, table)
    equations = data.equations
    offered = list(_offered(data, section))
    moments = _with_defaults(spec.moments, data.variables, offered)
    roles = _roles(moments, offered)
    order = [
        at
        for role in (Role.VALID, Role.ASSUMED, Role.UNCERTAIN)
        for at in np.flatnonzero(roles == role)
    ]
    chosen = [offered[at] for at in order]
    roles = roles[order]

    centred = [_centred(equations, each, section.time_effects) for each in chosen]
    instruments = equations.matrix(centred)
    sizes = np.array([np.linalg.norm(each.values) for each in chosen])
    gram = gram_by_period(instruments, equations.periods)
    norms = np.where(gram.diagonal() > 1e-24 * sizes**2, np.sqrt(gram.diagonal()), np.inf)
    independent = independent_in_order(gram / np.outer(norms, norms))
    notes = data.notes + _redundancy_notes(chosen, independent)
    chosen = [each for each, keep in zip(chosen, independent, strict=True) if keep]
    roles = roles[independent]
    n_obs = data.sample.sampling.n_rows
    n_parameters = len(data.regressors)
    require_memory(data.sample.table.n_rows, len(chosen), depth=n_obs * (n_parameters + 3) // 3)
    instrument_unit = norms[independent] / np.sqrt(n_obs)
    instruments = instruments[:, independent].multiply(1 / instrument_unit).tocsr()

    columns = _without_intercepts(equations, section.time_effects)
    spread = np.sqrt((columns[:, ~equations.is_level] ** 2).mean(axis=1))
    sums = np.empty((len(columns), len(chosen), n_obs))
    for target, column, unit in zip(sums, columns, spread, strict=True):
        target[:] = equations.sums(instruments, column / unit)
    names = [each.name for each in chosen]
    of_valid = sums.mean(axis=2).T[roles == Role.VALID]
    start = np.linalg.lstsq(of_valid[:, :-1], of_valid[:, -1])[0]
    model = DynamicPanel(
        name=section.kind,
        n_obs=n_obs,
        moment_names=names,
        roles=roles,
        parameters=Parameters.unbounded(
            list(data.regressors), start, np.zeros(n_parameters, dtype=bool)
        ),
        units=Units.scaling(spread[-1] / spread[:-1], spread[-1] * instrument_unit),
        is_linear=True,
        offsets=sums[-1],
        slopes=sums[:-1],
    )
    is_level = np.array([each.group.startswith(LEVELS) for each in chosen])
    pattern = equations.pattern(instruments) * np.equal.outer(is_level, is_level)
    only_tested = _only_tested(spec.moments, chosen, roles)
    long_runs = data.sums if section.lags else {}
    panel = Panel(section, equations, data.variables, pattern, long_runs, only_tested)
    focus = [name for name, key in data.regressors.items() if key[1] != "controls"] or list(
        data.regressors
    )
    resolved: dict[Key, Any] = data.resolved | {_HERD: moments.model_dump()["uncertain"]}
    if only_tested.any():
        resolved[_HERD] = None  # Written out, the default would count as asking for them.
        groups = dict.fromkeys(each.group for each in compress(chosen, only_tested))
        notes.append(
            f"The refit leaves out {name_list(groups)}, since the spec calls each such regressor "
            "endogenous. They are tested all the same. To use those that pass, list them under "
            "moments.uncertain."
        )
    return Setup(
        model,
        focus,
        resolved,
        data.sample,
        notes,
        families=_families(moments, offered, chosen, roles),
        panel=panel,
    )


def _offered(data: PanelData, section: DynamicPanelSection) -> Iterator[Instrument]:
    """Yield every moment that the spec can give a role."""
    equations = data.equations
    n_periods = len(data.equations.period_names)
    count = sum(
        1 if section.collapse else n_periods - lag for each in data.variables for lag in each.lags
    )
    if count > limits.PANEL_MOMENTS:
        raise SpecError(
            f"{n_periods:,} periods give about {count:,} moments, and the limit is "
            f"{limits.PANEL_MOMENTS:,}. Set this to a few lags, or model.collapse to true.",
            ("model", "max_lag"),
        )
    for variable in data.variables:
        name = variable.name
        first = variable.first_lag
        if first is None:
            group = f"{'control' if name in data.regressors else 'outside'}[{name}]"
            yield from equations.instruments(
                f"d.{name}", group, differenced(variable.grid), False, True
            )
            continue
        valid = variable.lags
        nearest = valid[: variable.n_regressors + 1]
        lags = partial(lagged_levels, equations, variable)
        yield from lags(nearest, f"nearest[{name}]", True)
        yield from lags(
            valid[len(nearest) * section.collapse :], f"differences[{name}]", section.collapse
        )
        if valid:
            yield from lagged_difference(equations, variable, valid.start - 1, section.collapse)
        if name in data.regressors:
            yield from lags([1] * (first == 2), f"predetermined[{name}]", section.collapse)
            yield from lags([0], f"exogenous[{name}]", section.collapse)


def _with_defaults(
    moments: Moments, variables: list[Variable], offered: list[Instrument]
) -> Moments:
    """Doubt the levels and each regressor's next stronger assumption, unless they are trusted."""
    if moments.uncertain is not None:
        return moments
    groups = dict.fromkeys(each.group for each in offered)
    trusted = [*moments.valid, *moments.assumed]
    levels = [each for each in groups if each.startswith(LEVELS)]
    stronger = [
        f"{'predetermined' if each.first_lag == 2 else 'exogenous'}[{each.name}]"
        for each in variables
        if not each.skips_lags
    ]
    herd: list[Any] = [LEVELS] if levels else []
    herd += [each for each in stronger if each in groups]
    if left := [each for each in levels if each not in trusted]:
        herd[0] = LEVELS if left == levels else Family(family=LEVELS, members=left)
    elif levels:
        trusted.append(LEVELS)
    named = ((each.family if isinstance(each, Family) else each, each) for each in herd)
    return moments.model_copy(
        update={"uncertain": [each for name, each in named if name not in trusted]}
    )


def _only_tested(listed: Moments, chosen: list[Instrument], roles: Indices) -> Mask:
    """A test too weak to refute that a regressor is predetermined does not make it so."""
    if listed.uncertain is not None:
        return np.zeros(len(chosen), dtype=bool)
    stronger = np.array([each.group.startswith("predetermined[") for each in chosen])
    return stronger & (roles == Role.UNCERTAIN)


def _matches(offered: list[Instrument], entry: Entry, key: Key) -> list[int]:
    """Find a group, all groups of a kind such as `levels`, or moments by name or pattern."""
    if not isinstance(entry, str):
        raise SpecError("a dynamic panel names its own moments, which cannot be interacted.", key)
    if found := _in_group(offered, entry):
        return found
    names = Names([each.name for each in offered], "moment", "the panel")
    if entry not in names and not {"*", "?"} & set(entry):
        groups = list(dict.fromkeys(each.group for each in offered))
        raise SpecError(
            f"the panel has no family or moment '{entry}'. {suggestion(entry, [LEVELS, *groups])} "
            f"Its groups are {name_list(groups, most=30)}.",
            key,
        )
    return [names.position(name) for name in names.expand(entry, key)]


def _in_group(offered: list[Instrument], entry: Entry) -> list[int]:
    return [
        at for at, each in enumerate(offered) if entry in (each.group, each.group.partition("[")[0])
    ]


def _roles(moments: Moments, offered: list[Instrument]) -> Indices:
    roles = np.array(
        [_TRUSTED.get(each.group.partition("[")[0], _UNUSED) for each in offered], dtype=np.intp
    )
    given: dict[int, Role] = {}
    for role in Role:
        key = ("moments", role.name.lower())
        for entry in flattened(getattr(moments, key[1])):
            for at in _matches(offered, entry, key):
                if given.setdefault(at, role) != role:
                    raise SpecError(
                        f"'{offered[at].name}' is also in moments.{given[at].name.lower()}, and "
                        f"cannot have two roles. Remove it from one of them.",
                        key,
                    )
                roles[at] = role
    # A collapsed lag is the sum of its moments by period, so it cannot be trusted if they are not.
    doubted = {
        each.name.partition("@")[0]
        for at, each in enumerate(offered)
        if given.get(at) == Role.UNCERTAIN
    }
    for at, each in enumerate(offered):
        if each.name in doubted and at not in given:
            roles[at] = _UNUSED
    if not (roles == Role.VALID).any():
        raise SpecError(
            "no trusted moment is left. Raise model.max_lag, or doubt fewer moments.", ("moments",)
        )
    return roles


def _families(
    moments: Moments, offered: list[Instrument], chosen: list[Instrument], roles: Indices
) -> list[MomentFamily]:
    position = {each.name: at for at, each in enumerate(chosen) if roles[at] == Role.UNCERTAIN}

    def members(entry: Entry) -> list[int]:
        names = (offered[at].name for at in _matches(offered, entry, _HERD))
        return [position[name] for name in names if name in position]

    herd = [
        Family(family=each, members=[each])
        if isinstance(each, str) and _in_group(offered, each)
        else each
        for each in moments.uncertain or []
    ]
    return find_families(herd, members, [each.name for each in chosen], _HERD)


def _centred(equations: Equations, instrument: Instrument, time_effects: bool) -> Instrument:
    if not time_effects and instrument.group.startswith(("control[", "outside[")):
        return instrument
    return replace(
        instrument, values=equations.centred(instrument.values, equations.cells, instrument.rows)
    )


def _without_intercepts(equations: Equations, time_effects: bool) -> Floats:
    """Remove the time effects or, without them, the level equations' constant."""
    cells = equations.cells if time_effects else equations.is_level.astype(np.intp)
    centred = np.array([equations.centred(column, cells) for column in equations.columns])
    return np.where(equations.is_level | time_effects, centred, equations.columns)


def _redundancy_notes(chosen: list[Instrument], independent: Mask) -> list[str]:
    """Say nothing of the one moment by period that each collapsed lag replaces."""
    replacing = {
        each.name for each, keep in zip(chosen, independent, strict=True) if keep and each.collapsed
    }
    dropped = []
    for each in (each for each, keep in zip(chosen, independent, strict=True) if not keep):
        if (lag := each.name.partition("@")[0]) in replacing:
            replacing.remove(lag)
        else:
            dropped.append(each.name)
    count = counted(len(dropped), "redundant moment")
    return [f"Dropped {count}: {name_list(dropped)}."] if dropped else []
