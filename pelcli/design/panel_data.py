"""Reading a dynamic panel's variables from the table, and checking that they can be fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.lineage import role_doubts
from pelcli.design.panel import Equations, Variable, differenced, shifted
from pelcli.design.roles import assign_roles
from pelcli.design.sample import Sample, Sampling, settle_sample
from pelcli.errors import DataError, Key, SpecError, counted, suggestion
from pelcli.linalg.independence import independent_in_order
from pelcli.notes import Note, doubt
from pelcli.reading.memory import require_memory
from pelcli.reading.table import Table
from pelcli.reading.timed import TIME
from pelcli.spec.models import DynamicPanelSection
from pelcli.spec.schema import Spec

# Each role's nearest lag that is a valid instrument for the differenced error.
_FIRST_LAG = {
    "outcome": 2,
    "endogenous": 2,
    "predetermined": 1,
    "controls": None,
    "instruments": None,
}

_EQUATIONS = ("model", "equations")
_SKIPPED_LAGS = doubt(
    "System GMM instruments the levels with the latest change, as pgmm does, in spite of "
    "model.min_lag. If the errors are serially correlated, it is biased.",
    "The levels are instrumented by the latest change, as in R's pgmm.",
    ("system_gmm",),
)


@dataclass(frozen=True)
class PanelData:
    """`regressors` name the equations' columns, each with its key in the spec."""

    sample: Sample
    equations: Equations
    variables: list[Variable]
    regressors: dict[str, Key]
    sums: dict[str, list[int]]
    resolved: dict[Key, Any]
    notes: list[str]


def read_panel(spec: Spec, section: DynamicPanelSection, table: Table) -> PanelData:
    """A missing value costs only the equations and instruments that need it."""
    assert spec.data.unit and spec.data.time
    lists: dict[Key, Any] = {("model", role): getattr(section, role) for role in _FIRST_LAG}
    lists["model", "outcome"] = [section.outcome]
    table.names.position(section.outcome, ("model", "outcome"))
    resolved: dict[Key, Any] = {
        key: [name for matched in entries for name in matched]
        for key, entries in assign_roles(table.names, lists).items()
    }
    roles = {name: str(key[1]) for key, names in resolved.items() for name in names}
    (outcome,) = resolved.pop(("model", "outcome"))
    rows = settle_sample(table, spec.inference, [], [spec.data.unit, spec.data.time])
    table = rows.table
    table.load(roles)
    units = table.labels(spec.data.unit).codes
    periods = table.panel_periods()
    period_names = _period_names(table, spec.data.time, periods)
    n_cells = (int(units.max()) + 1) * len(period_names)
    require_memory(len(units), len(roles) + section.lags, depth=n_cells)

    def grid(values: Floats) -> Floats:
        filled = np.full((units.max() + 1, len(period_names)), np.nan)
        filled[units, periods] = values
        return filled

    if len(period_names) < (needed := max(section.lags + 2, 3 if section.endogenous else 2)):
        raise DataError(
            f"too few periods: '{spec.data.time}' has {len(period_names)}, and with "
            f"{counted(section.lags, 'lag')} this model needs {needed} in a row. Use fewer lags, "
            f"or more periods.",
            ("model", "lags"),
        )
    bases = _bases(table, roles)
    grids = {name: grid(table.numeric(name)) for name in roles}
    lagged = {
        f"{outcome}_lag{lag}": shifted(grids[outcome], lag) for lag in range(1, section.lags + 1)
    }
    others = [name for name, role in roles.items() if role not in ("outcome", "instruments")]
    if clash := [name for name in others if name in lagged]:
        raise SpecError(
            f"'{clash[0]}' is the name of a lag that model.lags adds. Remove or rename it.",
            ("model", roles[clash[0]]),
        )
    regressors: dict[str, Key] = dict.fromkeys(lagged, ("model", "lags")) | {
        name: ("model", roles[name]) for name in others
    }
    if not regressors:
        raise SpecError("the model has no regressor. Add a lag, or list one.", ("model", "lags"))
    stack = np.array([*lagged.values(), *(grids[name] for name in others), grids[outcome]])
    level = ~np.isnan(stack).any(axis=0)
    difference = level & np.c_[np.zeros(len(level), dtype=bool), level[:, :-1]]
    if not difference.any():
        raise DataError(
            f"too few periods: no unit has every variable in {section.lags + 2} periods in a row. "
            f"Use fewer lags, or leave out a variable with gaps. If '{spec.data.time}' is not "
            f"evenly spaced, or one period is not {table.period}, set data.period.",
            ("model", "lags"),
        )

    if section.equations:
        picked = grid(table.condition(section.equations, _EQUATIONS)) == 1
        level &= picked
        difference &= picked
        if not difference.any():
            raise DataError(
                "no row that meets it has all its lags. Change the condition.", _EQUATIONS
            )

    # A unit with no difference equation could inform only the uncertain moments.
    used = difference.any(axis=1)
    level &= used[:, None]
    clusters = _unit_clusters(spec, rows, units)
    observation = np.full(len(used), -1)
    observation[used] = np.unique(clusters[used], return_inverse=True)[1]
    unit, period = np.concatenate([np.nonzero(difference), np.nonzero(level)], axis=1)
    columns = np.c_[np.array([differenced(each)[difference] for each in stack]), stack[:, level]]
    is_level = np.arange(len(unit)) >= difference.sum()
    weights = grid(rows.sampling.by_row)[unit, period]
    equations = Equations(unit, period, is_level, observation[unit], weights, columns, period_names)
    _require_variation(
        equations, regressors | {outcome: ("model", "outcome")}, stack, section.time_effects
    )

    notes = _gap_notes(table, roles, used[units])
    if (lost := _after_gaps(~np.isnan(grid(np.zeros(len(units)))), section.lags + 1)).any():
        notes.insert(0, table.loss_to_gaps(lost[units, periods], "differenced equation"))
    if not used.all():
        lack = "no equation that is picked" if section.equations else "too few periods in a row"
        table = table.without(~used[units], f"of {counted(int((~used).sum()), 'unit')} with {lack}")
    variables = [
        Variable(
            name,
            grids[name],
            _FIRST_LAG[role],
            _lags(section, name, _FIRST_LAG[role], len(period_names)),
            section.lags if role == "outcome" else list(bases.values()).count(name),
        )
        for name, role in roles.items()
        if (role != "outcome" or section.lags) and (_FIRST_LAG[role] is None or bases[name] == name)
    ]
    _require_lagged(section, [each.name for each in variables if each.first_lag])
    doubts = _role_doubts(spec, section, table, roles)
    if any(each.lags and each.skips_lags for each in variables):
        doubts.append(_SKIPPED_LAGS)
    noun = "cluster" if observation.max() + 1 < used.sum() else "unit"
    sampling = Sampling(int(observation.max()) + 1, row_noun=noun)
    sample = Sample(table, sampling, rows.notes, observations=observation[units][used[units]])
    sample = sample.doubting([*doubts, *rows.doubts])
    sums: dict[str, list[int]] = {}
    for at, name in enumerate(others, section.lags):
        sums.setdefault(bases[name], []).append(at)
    return PanelData(sample, equations, variables, regressors, sums, resolved, notes)


def _after_gaps(is_seen: Mask, depth: int) -> Mask:
    """Mark the (unit, period) that lack one of `depth` earlier rows, beyond a unit's first ones."""
    periods = np.arange(is_seen.shape[1])
    counts = np.pad(is_seen.cumsum(axis=1), ((0, 0), (depth + 1, 0)))
    is_whole = counts[:, depth + 1 :] - counts[:, : len(periods)] == depth + 1
    return is_seen & ~is_whole & (periods >= is_seen.argmax(axis=1)[:, None] + depth)


def _lags(section: DynamicPanelSection, name: str, first: int | None, n_periods: int) -> range:
    """Return the lags that serve as a variable's instruments, given the `first` that is valid."""
    if first is None:
        return range(0)
    nearest = section.min_lag.get(name) if isinstance(section.min_lag, dict) else section.min_lag
    deepest = section.max_lag.get(name) if isinstance(section.max_lag, dict) else section.max_lag
    if isinstance(section.min_lag, dict) and nearest is not None and nearest < first:
        raise SpecError(
            f"the role of '{name}' makes its lags valid only from {first}. Raise this, or give it "
            "a stronger role.",
            ("model", "min_lag", name),
        )
    if nearest and deepest and nearest > deepest:
        raise SpecError(
            f"this is beyond model.max_lag for '{name}'. Lower it.", ("model", "min_lag")
        )
    last = n_periods - 1 if deepest is None else min(deepest, n_periods - 1)
    return range(max(first, nearest or 0), last + 1)


def _require_lagged(section: DynamicPanelSection, names: list[str]) -> None:
    for key, limit in (("min_lag", section.min_lag), ("max_lag", section.max_lag)):
        for name in limit if isinstance(limit, dict) else ():
            if name not in names:
                raise SpecError(
                    f"no lags of '{name}' are instruments. {suggestion(name, names)}",
                    ("model", key, name),
                )


def _role_doubts(
    spec: Spec, section: DynamicPanelSection, table: Table, roles: dict[str, str]
) -> list[Note]:
    outcome, *endogenous = (name for name, role in roles.items() if _FIRST_LAG[role] == 2)
    exogenous: dict[str, Key] = {
        name: ("model", role) for name, role in roles.items() if _FIRST_LAG[role] != 2
    }
    by_pattern = [name for name in exogenous if name not in getattr(section, roles[name])]
    return role_doubts(
        table.complete(roles), outcome, endogenous, exogenous, by_pattern, spec.other_uses
    )


def _period_names(table: Table, time: str, periods: Indices) -> list[str]:
    labels = table.labels(time)
    if periods.max() >= 20 * len(labels.levels):
        raise DataError(
            f"the times in '{time}' are irregular, so a lag has no meaning. Set data.period: to "
            f"year, say, or to wave if each distinct time is one period.",
            TIME,
        )
    codes = np.full(periods.max() + 1, -1)
    np.maximum.at(codes, periods, labels.codes)
    return [labels.levels[code] if code >= 0 else "" for code in codes]


def _unit_clusters(spec: Spec, rows: Sample, units: Indices) -> Indices:
    clusters = np.arange(units.max() + 1)
    if (given := rows.sampling.clusters) is not None:
        clusters[units] = given
        if (split := clusters[units] != given).any():
            raise DataError(
                f"the unit at {rows.table.place(int(split.argmax()))} lies in two clusters of "
                f"'{spec.inference.clusters[0]}'. Cluster by a column that is constant within "
                f"units.",
                ("inference", "cluster"),
            )
    return clusters


def _bases(table: Table, roles: dict[str, str]) -> dict[str, str]:
    """Say which listed variable each one is a lag of. It then brings no instruments."""
    by_position = {table.names.position(name): name for name in roles}
    bases = {}
    for name, role in roles.items():
        earlier = [by_position[at] for at in table.lagged_from(name) if at in by_position]
        bases[name] = base = earlier[-1] if earlier and role != "instruments" else name
        if earlier and roles[earlier[-1]] == "outcome":
            raise SpecError(
                f"'{name}' is a lag of the outcome. Remove it, and set model.lags.", ("model", role)
            )
        if (earlier and _FIRST_LAG[role] is None and _FIRST_LAG[roles[earlier[-1]]]) or (
            _FIRST_LAG[role] and not _FIRST_LAG[roles[base]]
        ):
            raise SpecError(
                f"'{name}' is a lag of '{earlier[-1]}'. List it there too, under "
                f"model.{roles[earlier[-1]]}.",
                ("model", role),
            )
    return bases


def _require_variation(
    equations: Equations, keys: dict[str, Key], stack: Floats, time_effects: bool
) -> None:
    rows = np.flatnonzero(~equations.is_level)
    changes = equations.columns[:, rows]
    sizes = np.nanmax(np.abs(stack), axis=(1, 2))
    left = (
        np.array([equations.centred(each, equations.cells, rows) for each in changes])
        if time_effects
        else changes
    )
    norms = np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-150)
    independent = independent_in_order((left / norms) @ (left / norms).T)
    for at, (name, key) in enumerate(keys.items()):
        if np.abs(changes[at]).max() <= 1e-12 * sizes[at]:
            fault = (
                "never varies within a unit, so the unit effects absorb it. Remove it, or "
                "interact it with something that varies"
            )
        elif np.abs(left[at]).max() <= 1e-10 * sizes[at]:
            fault = (
                "changes alike in every unit, so the time effects absorb it. Remove it, or set "
                "model.time_effects to false"
            )
        elif not independent[at]:
            fault = "is collinear with the other regressors, once differenced. Remove one of them"
        else:
            continue
        raise DataError(f"'{name}' {fault}.", key)


def _gap_notes(table: Table, roles: dict[str, str], used: Mask) -> list[str]:
    """A derived lag lacks its first period by design, which is no gap."""
    gaps = {
        name: int(np.isnan(table.numeric(name)[used]).sum())
        for name in roles
        if not table.lagged_from(name)
    }
    listed = ", ".join(f"{name} ({count:,})" for name, count in gaps.items() if count)
    if not listed:
        return []
    return [f"Left out the equations and instruments that need a missing value: {listed}."]
