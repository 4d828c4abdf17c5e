"""From the spec of a system to its model: its names, its sample, and each moment's role."""

import glob
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from pelcli.arrays import Floats, Indices, Mask
from pelcli.design.families import FEWEST_SUGGESTED, MomentFamily
from pelcli.design.means import mean_doubts
from pelcli.design.sample import Sample, settle_sample
from pelcli.design.templates import CONSTANT, Equation, equations_of, filled, parameter_candidates
from pelcli.errors import SpecError, name_list
from pelcli.linalg.matrix import DenseMatrix
from pelcli.models.equations import compile_residuals
from pelcli.models.moment_roles import MomentRoles, resolve_moments
from pelcli.models.parameters import merge_parameters
from pelcli.models.protocol import Parameters, Role, Side
from pelcli.models.residuals import Residuals
from pelcli.models.setup import Setup
from pelcli.models.system import SystemModel
from pelcli.models.units import LinearMap, Units
from pelcli.notes import doubt
from pelcli.reading.names import Names
from pelcli.reading.table import Table
from pelcli.spec.expressions import parse_expression
from pelcli.spec.models import Family, Moments, SystemSection
from pelcli.spec.schema import Spec

_PARAMETERS = ("model", "parameters")


@dataclass(frozen=True)
class _Layout:
    """The equations and instruments that are in use, and which of each makes up each moment."""

    equations: list[Equation]
    instruments: list[str]
    of_equation: Indices
    of_instrument: Indices

    @classmethod
    def of(cls, every: Sequence[Equation], used: Indices) -> "_Layout":
        pairs = [
            (at, name) for at, each in enumerate(every) for name in each.instruments or [CONSTANT]
        ]
        owners, names = zip(*(pairs[at] for at in used), strict=True)
        kept, of_equation = np.unique(owners, return_inverse=True)
        distinct, of_instrument = np.unique(names, return_inverse=True)
        return cls([every[at] for at in kept], distinct.tolist(), of_equation, of_instrument)

    @property
    def is_constant(self) -> Mask:
        """Mark the moments whose instrument is the constant."""
        return np.array([name == CONSTANT for name in self.instruments])[self.of_instrument]

    @property
    def is_bare(self) -> Mask:
        """Mark the equations that have no instrument but the constant."""
        return np.bincount(self.of_equation, ~self.is_constant) == 0

    def columns(self, table: Table) -> Floats:
        ones = np.ones(table.n_rows)
        columns = (ones if each == CONSTANT else table.numeric(each) for each in self.instruments)
        return np.array(list(columns))


def set_up_system(spec: Spec, section: SystemSection, table: Table) -> Setup:
    table, definitions = _definitions(section, table)
    every = equations_of(section.equations, table.names)
    templates = {each.key: each.residual for each in (*definitions, *every)}.values()
    table = table.doubting(text for each in templates for text in table.doubts_about(each))
    names = [name for each in every for name in each.moment_names]
    moments = resolve_moments(_with_whole_equations(spec.moments, every), names, "system")
    if Role.VALID not in moments.roles:
        raise SpecError(
            f"no moment is trusted. List some of {name_list(names)}.", ("moments", "valid")
        )
    layout = _Layout.of(every, moments.used)
    entries = _parameters(section, every, [*definitions, *layout.equations], table)

    _load_columns([*definitions, *layout.equations], set(entries), table)
    residuals, lacking = _evaluated(layout, definitions, list(entries), table)
    is_idle = np.logical_and.reduce(lacking)
    complete = (
        table.without(is_idle, "in which every equation lacks a value") if is_idle.any() else table
    )
    sample = settle_sample(complete, spec.inference, [])
    if sample.table.n_rows < table.n_rows:
        residuals, lacking = _evaluated(layout, definitions, list(entries), sample.table)
    columns = layout.columns(sample.table)
    sample = _minding_gaps(sample, layout, moments.roles, np.isnan(columns), lacking)
    typed = [(each.residual, each.values) for each in layout.equations]
    sample = sample.doubting(mean_doubts(typed, {d.name: d.residual for d in definitions}, sample))
    settings = {name: section.parameters[entry] for name, entry in entries.items()}
    parameters = merge_parameters(settings, {})
    depends = _dependence(residuals)
    _require_identified(parameters, depends, layout, moments.roles, entries)
    side = _side(parameters, depends[layout.of_equation], moments.roles)
    is_side = np.isin(np.arange(len(settings)), side.parameters)
    instruments, of_instrument, to_user = _centred(
        np.nan_to_num(columns), layout, moments.roles, residuals.present, sample.sampling.by_row
    )
    model = SystemModel(
        name=section.kind,
        n_obs=sample.table.n_rows,
        moment_names=[names[at] for at in moments.used],
        roles=moments.roles,
        parameters=replace(parameters, controls=is_side),
        units=replace(Units.identity(len(settings), len(moments.used)), moments=to_user),
        is_linear=False,
        side=side,
        residuals=residuals,
        instruments=DenseMatrix(instruments),
        of_instrument=of_instrument,
        of_equation=layout.of_equation,
        is_bare=layout.is_bare,
    )
    return Setup(
        model,
        _focus(spec, model),
        moments.resolved,
        sample,
        moments.notes,
        families=_families(moments, layout),
        listed_valid=model.valid,
    )


def _definitions(section: SystemSection, table: Table) -> tuple[Table, list[Equation]]:
    """Make a column of each definition that holds only data, and return the others."""
    others = []
    for name, text in section.define.items():
        key = ("model", "define", name)
        if "{" in name + text:
            raise SpecError(
                "all equations share a definition, so it has no braces. Move them to a residual.",
                key,
            )
        if name in section.parameters:
            raise SpecError(f"'{name}' is a parameter too. Rename one of them.", key)
        expression = parse_expression(text, key)
        if all(each in table.names and each not in section.parameters for each in expression.names):
            table = table.defining(name, text, key)
        elif name in table.names.all:
            raise SpecError(f"there is already a column '{name}'. Choose another name.", key)
        else:
            others.append(Equation(name, expression, {}, (), key))
    return table, others


def _with_whole_equations(listed: Moments, equations: Sequence[Equation]) -> Moments:
    """Let the name of an equation with instruments stand for all its moments."""
    patterns = {each.name: f"{glob.escape(each.name)}:*" for each in equations if each.instruments}

    def widened(entry: Any) -> Any:
        if isinstance(entry, Family):
            return entry.model_copy(update={"members": list(map(widened, entry.members))})
        return patterns.get(entry, entry) if isinstance(entry, str) else entry

    lists = {role: list(map(widened, entries or [])) for role, entries in listed}
    return listed.model_copy(update=lists)


def _parameters(
    section: SystemSection, every: Sequence[Equation], in_use: Sequence[Equation], table: Table
) -> dict[str, str]:
    """Return the parameters that are used, each with its entry in the spec."""
    candidates = parameter_candidates(section.parameters, every)
    users = {filled(name, each.values): each for each in in_use for name in each.residual.names}
    entries = {name: entry for name, entry in candidates.items() if name in users}
    for name, entry in entries.items():
        if name in table.names.all:
            raise SpecError(
                f"'{name}' is also a column of {table.source.name}, so '{users[name].name}' could "
                "mean either. Rename the parameter.",
                (*_PARAMETERS, entry),
            )
    # A misspelt name is the likelier fault, and is found when the equations are evaluated.
    is_misspelt = any(
        name not in entries
        and name not in table.names
        and name not in section.define
        and name[0].isalpha()
        for name in users
    )
    idle = [each for each in section.parameters if each not in entries.values()]
    if idle and not is_misspelt:
        raise SpecError(
            f"'{idle[0]}' is in no equation whose moments have a role. Remove it, or use it.",
            (*_PARAMETERS, idle[0]),
        )
    return entries


def _load_columns(equations: Sequence[Equation], parameters: set[str], table: Table) -> None:
    """Pass over the file once, and not once for each column."""
    names = {filled(name, each.values) for each in equations for name in each.residual.names}
    names.update(*(each.instruments for each in equations))
    # A name at fault is reported later, with its equation.
    with suppress(SpecError):
        table.load(name for name in names - parameters if name in table.names)


def _evaluated(
    layout: _Layout, definitions: Sequence[Equation], parameters: Sequence[str], table: Table
) -> tuple[Residuals, Mask]:
    """Return the residuals, and the (equations, n) rows in which each lacks a value."""
    is_absent = np.isnan(layout.columns(table))
    lacking = np.zeros((len(layout.equations), table.n_rows), dtype=bool)
    for moment in np.flatnonzero(is_absent.sum(axis=1)[layout.of_instrument]):
        lacking[layout.of_equation[moment]] |= is_absent[layout.of_instrument[moment]]
    residuals = compile_residuals(layout.equations, definitions, parameters, table, lacking)
    for block in residuals.blocks:
        if block.lacking is not None:
            lacking[block.equations] = block.lacking
    if (is_empty := lacking.all(axis=1)).any():
        message = "no row has every value that it needs. Mend it, or leave it out."
        raise layout.equations[is_empty.argmax()].fault(
            " ".join([message, *table.losses[:1]]), "residual"
        )
    return residuals, lacking


def _minding_gaps(
    sample: Sample, layout: _Layout, roles: Indices, is_absent: Mask, lacking: Mask
) -> Sample:
    """Count each equation's gaps, and doubt those that come from uncertain instruments."""
    counts = lacking.sum(axis=1)
    if counts.any():
        worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        listed = name_list(f"{layout.equations[at].name} ({counts[at]:,})" for at in worst)
        note = (
            f"Rows that lack a value add nothing to an equation, and stay for the others: {listed}."
        )
        sample = replace(sample, notes=[*sample.notes, note])
    is_costly = (roles == Role.UNCERTAIN) & (is_absent.sum(axis=1) > 0)[layout.of_instrument]
    is_costly &= np.isin(layout.of_equation, layout.of_equation[roles == Role.VALID])
    names = name_list(
        dict.fromkeys(layout.instruments[at] for at in layout.of_instrument[is_costly])
    )
    text = (
        f"Gaps in the uncertain {names} cost the trusted moments of the same equation those rows, "
        "which can bias every estimate. List such an instrument in a second equation with the "
        "same residual."
    )
    brief = "Rows that lack an uncertain instrument are left out."
    return sample.doubting([doubt(text, brief)] if names else [])


def _dependence(residuals: Residuals) -> Mask:
    """Mark the parameters that are in each equation, as (equations, p)."""
    depends = np.zeros((residuals.n_equations, residuals.n_parameters), dtype=bool)
    for block in residuals.blocks:
        for at, equation in enumerate(block.equations):
            depends[equation, residuals.parameters_of(block, at)] = True
    return depends


def _require_identified(
    parameters: Parameters,
    depends: Mask,
    layout: _Layout,
    roles: Indices,
    entries: Mapping[str, str],
) -> None:
    """Raise unless each free parameter has a trusted moment of its own that depends on it."""
    free = np.flatnonzero(~parameters.penalized)
    links = sparse.csr_array(depends[np.ix_(layout.of_equation[roles == Role.VALID], free)])
    if len(unmatched := free[maximum_bipartite_matching(links) < 0]):
        name = parameters.names[unmatched[0]]
        holders = name_list(
            f"'{layout.equations[at].name}'" for at in np.flatnonzero(depends[:, unmatched[0]])
        )
        raise SpecError(
            f"the trusted moments do not identify '{name}'. It is in {holders or 'no equation'}, "
            "where they are fewer than the parameters. Add one to moments.valid.",
            (*_PARAMETERS, entries[name]),
        )


def _side(parameters: Parameters, depends: Mask, roles: Indices) -> Side:
    """Find the equations that share no parameter with the rest, and only identify their own.

    `depends` (r, p) marks each moment's parameters.
    """
    links = sparse.csr_array(depends, dtype=float)
    graph = sparse.block_array([[None, links], [links.T, None]])
    count, groups = connected_components(graph, directed=False)
    of_moment, of_parameter = np.split(groups, [len(roles)])
    is_side = np.bincount(of_moment, minlength=count) == np.bincount(of_parameter, minlength=count)
    is_side[of_moment[roles != Role.VALID]] = False
    is_side[of_parameter[parameters.penalized]] = False
    if is_side[of_parameter].all():
        return Side()
    return Side(np.flatnonzero(is_side[of_moment]), np.flatnonzero(is_side[of_parameter]))


def _centred(
    columns: Floats, layout: _Layout, roles: Indices, present: Mask | None, weights: Floats
) -> tuple[Floats, Indices, LinearMap]:
    """Centre the instruments of each equation whose constant is trusted, over the rows that it has.

    Their origin then decides nothing. Return the distinct columns, the one that each moment takes,
    and the map back to the user's moments.
    """
    trusted_constants = np.flatnonzero(layout.is_constant & (roles == Role.VALID))
    constants = np.full(len(layout.equations), -1)
    constants[layout.of_equation[trusted_constants]] = trusted_constants
    is_centred = ~layout.is_constant & (constants[layout.of_equation] >= 0)

    # A bare residual is zero in its gaps already, so all of those share one column of ones.
    is_present = np.ones((len(layout.equations), len(weights)), dtype=bool)
    if present is not None:
        is_present = present | layout.is_bare[:, None]
    patterns: dict[bytes, int] = {}
    of_pattern = np.array([patterns.setdefault(row.tobytes(), len(patterns)) for row in is_present])
    keys = zip(layout.of_instrument, of_pattern[layout.of_equation], is_centred, strict=True)
    distinct: dict[tuple[int, int, bool], int] = {}
    of_column = np.array([distinct.setdefault(key, len(distinct)) for key in keys])

    firsts = np.unique(of_column, return_index=True)[1]
    rows = is_present[layout.of_equation[firsts]]
    found = columns[layout.of_instrument[firsts]] * rows
    centres = np.where(is_centred[firsts], found @ weights / (rows @ weights).clip(1e-300), 0.0)
    found -= centres[:, None] * rows
    ones = np.ones(len(roles))
    to_user = LinearMap.centring(ones, centres[of_column], constants[layout.of_equation])
    return found, of_column, to_user


def _focus(spec: Spec, model: SystemModel) -> list[str]:
    """The parameters of main interest are the targets, or else all that are not penalized."""
    free = model.parameters.unpenalized_names
    names = Names(list(model.parameters.names), "parameter", "the model")
    entries = [
        each for each in spec.inference.targets or [] if each in names or not each.startswith("xi[")
    ]
    listed = [name for each in entries for name in names.expand(each, ("inference", "targets"))]
    found = dict.fromkeys(names.all[names.position(each)] for each in listed)
    return [name for name in found if name in free] or free


def _families(moments: MomentRoles, layout: _Layout) -> list[MomentFamily]:
    """Unless some are declared or suggested, each equation's uncertain moments could be one."""
    if moments.families:
        return moments.families
    herd = np.flatnonzero(moments.roles == Role.UNCERTAIN)
    owners, counts = np.unique(layout.of_equation[herd], return_counts=True)
    return [
        MomentFamily(
            layout.equations[at].name, herd[layout.of_equation[herd] == at], declared=False
        )
        for at in owners[counts >= FEWEST_SUGGESTED]
    ]
