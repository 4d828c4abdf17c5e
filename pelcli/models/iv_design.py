"""From the spec of an IV model to its design, and each instrument's role."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any

import numpy as np

from pelcli.arrays import Indices
from pelcli.design.build import linear_design, nonlinear_design
from pelcli.design.columns import Design
from pelcli.design.families import Entry, MomentFamily, find_families, regrouped
from pelcli.design.lineage import role_doubts
from pelcli.design.means import mean_doubts
from pelcli.design.rare import rare_instruments
from pelcli.design.sample import Sample, settle_sample
from pelcli.design.terms import (
    ABSORB,
    KEYS,
    RARE,
    Term,
    Use,
    absorbed_terms,
    base_levels,
    expand_terms,
    with_chosen_bases,
)
from pelcli.errors import Key, SpecError, counted, name_list
from pelcli.models.protocol import MomentModel, Role
from pelcli.models.setup import Setup
from pelcli.notes import Note, doubt
from pelcli.reading.names import tidy
from pelcli.reading.table import Table
from pelcli.spec.models import (
    Instruments,
    Interaction,
    LinearIVSection,
    NonlinearIVSection,
    Regression,
    flattened,
)
from pelcli.spec.rule import Rule
from pelcli.spec.schema import Spec

# Controls that take up to this share of the rows can be projected out, and still leave enough.
_MOST_PROJECTED = 0.5
# The role of each exogenous Use, in its order.
_ROLES = np.array(
    [Role.VALID, Role.VALID, Role.VALID, Role.ASSUMED, Role.ASSUMED, Role.UNCERTAIN], dtype=np.intp
)


@dataclass(frozen=True)
class Instrumented:
    """A screened design, each instrument's role, and the spec's lists written out.

    `unreported` names the controls whose variance cannot be estimated.
    """

    design: Design
    roles: Indices
    resolved: dict[Key, Any]
    unreported: list[str]
    sample: Sample
    notes: list[str]
    families: list[MomentFamily]
    with_herd: Design | None

    def regression_setup(self, model: MomentModel) -> Setup:
        design = self.design
        endogenous = design.where(Use.ENDOGENOUS)
        controls = design.where(Use.CONTROL, Use.CONSTANT)
        projected = design.controls.columns if design.controls else []
        columns = projected or [design.columns[at] for at in controls]
        dummies = [column.name for column in columns if column.cells is not None]
        focus = design.names_at(endogenous if len(endogenous) else controls)
        resolved = {key: names for key, names in self.resolved.items() if key != KEYS[Use.OUTCOME]}
        unreported = frozenset(self.unreported)
        return Setup(
            model,
            focus,
            resolved,
            self.sample,
            self.notes,
            design,
            unreported,
            dummies,
            families=self.families,
            with_herd=self.with_herd,
            base_levels=base_levels([*design.columns, *projected], self.sample.table, unreported),
        )


def _role_doubts(
    spec: Spec, table: Table, terms: Sequence[Term], lists: Mapping[Use, Sequence[Entry]]
) -> list[Note]:
    first_modelled = bisect_left(terms, Use.ENDOGENOUS, key=attrgetter("use"))
    modelled = terms[first_modelled:]
    plain = [each for each in modelled if len(each.factors) == 1 and not each.categorical]
    outcome = next((each.factors[0] for each in plain if each.use == Use.OUTCOME), None)
    endogenous = [each.factors[0] for each in plain if each.use == Use.ENDOGENOUS]
    exogenous = {
        name: KEYS[each.use] for each in reversed(terms[:first_modelled]) for name in each.numeric
    }
    spelled = {
        tidy(each)
        for entries in lists.values()
        for entry in entries
        for each in ([entry] if isinstance(entry, str) else entry.interact)
    }
    by_pattern = dict.fromkeys(name for name in exogenous if name not in spelled)
    return role_doubts(table, outcome, endogenous, exogenous, by_pattern, spec.other_uses)


def instrument_design(
    spec: Spec,
    section: Regression | NonlinearIVSection,
    table: Table,
    regressors: Mapping[Use, Sequence[str | Interaction]],
    also_used: Sequence[str] = (),
) -> Instrumented:
    """Build the design of the spec's instruments and the given regressors."""
    listed = spec.instruments
    lists = {
        **regressors,
        Use.VALID: listed.valid,
        Use.ASSUMED: listed.assumed,
        Use.UNCERTAIN: flattened(listed.uncertain),
    }
    absorbed = absorbed_terms(table, section.absorb if isinstance(section, LinearIVSection) else [])
    terms, resolved, notes = expand_terms(table, lists, section.categorical, absorbed)
    if isinstance(section, Regression):
        terms = with_chosen_bases(terms, table, section.base_levels)
    sample = _sample(spec, table, terms, absorbed, also_used)
    sample = sample.doubting(_role_doubts(spec, sample.table, terms, lists))
    with_herd = None
    unreported: list[str] = []
    if not isinstance(section, LinearIVSection):
        design = nonlinear_design(sample, terms, section.intercept, spec.rule.most_valid_share)
    else:
        resolved[ABSORB] = [term.as_written for term in absorbed]
        build = partial(
            linear_design,
            sample,
            terms,
            section.intercept,
            absorbed,
            most_valid_share=spec.rule.most_valid_share,
            trusting=not spec.trusts_nothing,
        )
        if listed.violation == "direct" and listed.uncertain:
            with_herd = build(projecting=True)[0]
            design, unreported = build(projecting=True, with_herd=with_herd)
        else:
            design, unreported = build(projecting=section.project_controls)
    families, resolved[KEYS[Use.UNCERTAIN]] = _families(
        listed, design, table, resolved[KEYS[Use.UNCERTAIN]]
    )
    if spec.trusts_nothing and (
        len(design.regressors) != 1 or not len(design.where(Use.UNCERTAIN))
    ):
        raise SpecError(
            "with no trusted instrument, the model needs one endogenous regressor, some uncertain "
            "instruments that vary, and no penalized controls. List a trusted one for each "
            "regressor.",
            KEYS[Use.VALID],
        )
    sample = sample.doubting(_needless_penalty(design, isinstance(section, LinearIVSection)))
    n_needed = (
        len(section.parameters) - section.intercept
        if isinstance(section, NonlinearIVSection)
        else len(design.where(Use.ENDOGENOUS))
    )
    roles, role_notes = _instrument_roles(design, n_needed)
    notes = [*notes, *design.notes, *role_notes]
    return Instrumented(design, roles, resolved, unreported, sample, notes, families, with_herd)


def _sample(
    spec: Spec,
    table: Table,
    terms: Sequence[Term],
    absorbed: Sequence[Term],
    also_used: Sequence[str],
) -> Sample:
    """Settle the rows, and say what the gaps in uncertain instruments did to them."""

    def having(needed: Sequence[Term]) -> Sample:
        numeric = [*(name for term in needed for name in term.numeric), *also_used]
        labelled = [name for term in needed for name in term.categorical]
        effects = [term.factors for term in absorbed]
        return settle_sample(table, spec.inference, numeric, labelled, effects)

    table.load(name for term in terms for name in term.factors)
    fills = spec.instruments.missing == "zero"
    if not fills and (sample := having(terms)).table.n_rows == table.n_rows:
        return sample
    wider = having([term for term in terms if term.use != Use.UNCERTAIN])
    gaps = {
        name: count
        for term in terms
        for name in term.factors * (term.use == Use.UNCERTAIN)
        for lists in [([], [name]) if name in term.categorical else ([name], [])]
        if (count := int(wider.table.lacking(*lists).sum()))
    }
    names = sorted(gaps, key=lambda name: -gaps[name])
    if not fills:
        return replace(sample, costly=names)
    counts = name_list(f"{name} ({gaps[name]:,})" for name in names)
    note = f"Set the missing values of uncertain instruments to their means: {counts}."
    wider = replace(wider, notes=[*wider.notes, *[note] * bool(gaps)])
    text = (
        "With direct effects, the uncertain instruments are controls. Where one is missing, its "
        "effect is not controlled for, and that can bias every estimate."
    )
    is_direct = spec.instruments.violation == "direct" and gaps
    return wider.doubting([doubt(text, "Some controls are imputed.")] if is_direct else [])


def _needless_penalty(design: Design, can_project: bool) -> list[Note]:
    """Say so if the penalized controls would all fit as plain ones."""
    n_penalized = len(design.where(Use.PENALIZED_CONTROL))
    needed = (
        n_penalized + design.n_absorbed + len(design.where(Use.CONSTANT, Use.CONTROL, Use.VALID))
    )
    sampling = design.sampling
    room = (
        _MOST_PROJECTED * sampling.n_rows if can_project else Rule.most_valid_share * sampling.n_obs
    )
    if not n_penalized or needed > room:
        return []
    text = (
        f"The {counted(n_penalized, 'penalized control')} would fit as plain ones, and that is "
        "safer: many confounders that are each too faint to be selected bias every method, PPEL "
        "too. List them under model.controls."
    )
    return [doubt(text, "Confounders too faint to be selected would bias the estimates.")]


def _families(
    listed: Instruments, design: Design, table: Table, written: list[Any]
) -> tuple[list[MomentFamily], list[Any]]:
    """Find the families among the uncertain columns, and restore them to the list written out."""
    key = KEYS[Use.UNCERTAIN]
    names = table.names
    by_term: dict[tuple[int, ...], list[int]] = {}
    for position in design.where(Use.UNCERTAIN).tolist():
        factors = design.columns[position].term.factors
        by_term.setdefault(tuple(map(names.position, factors)), []).append(position)

    def terms_of(entry: Entry) -> Iterable[tuple[str, ...]]:
        patterns = [entry] if isinstance(entry, str) else entry.interact
        return product(*(names.expand(pattern, key) for pattern in patterns))

    def matches(entry: Entry) -> list[int]:
        return [
            at
            for term in terms_of(entry)
            for at in by_term.get(tuple(map(names.position, term)), [])
        ]

    def expand(entry: Entry) -> list[Any]:
        return [{"interact": term} if term[1:] else term[0] for term in terms_of(entry)]

    families = find_families(listed.uncertain, matches, design.instrument_names, key)
    return families, regrouped(written, listed.uncertain, expand)


def _instrument_roles(design: Design, n_needed: int) -> tuple[Indices, list[str]]:
    roles = _ROLES[design.uses[: len(design.instruments)]]
    rare = rare_instruments(design)
    if len(design.stand_ins):
        roles[design.where(Use.VALID)] = Role.ASSUMED
        roles[design.stand_ins] = Role.VALID
        return roles, []
    if not len(rare) or len(design.where(Use.VALID)) - len(rare) < n_needed:
        return roles, []
    roles[rare] = Role.ASSUMED
    return roles, [
        f"Treated {name_list(design.names_at(rare))} as assumed rather than trusted, except in "
        f"2SLS: each varies in fewer than {RARE} observations, too few for EL to impose its "
        "moment exactly."
    ]


def regression_design(spec: Spec, section: Regression, table: Table) -> Instrumented:
    table.names.position(section.outcome, KEYS[Use.OUTCOME])
    regressors: dict[Use, Sequence[str | Interaction]] = {
        Use.OUTCOME: [section.outcome],
        Use.ENDOGENOUS: section.endogenous,
        Use.CONTROL: section.controls,
        Use.PENALIZED_CONTROL: section.penalized_controls,
    }
    built = instrument_design(spec, section, table, regressors)
    if not len(built.design.where(Use.ENDOGENOUS, Use.CONTROL, Use.CONSTANT)):
        raise SpecError("the model has no coefficient to estimate. Add 'endogenous'.", ("model",))
    name = table.names.all[table.names.position(section.outcome)]
    if (outcome := table.formulas.get(name)) is None:
        return built
    doubts = mean_doubts([(outcome, {})], {}, built.sample, has_intercept=section.intercept)
    return replace(built, sample=built.sample.doubting(doubts))
