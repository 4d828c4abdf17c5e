"""From a sample and its terms to a design that can be estimated."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pelcli.arrays import Indices
from pelcli.design.collinearity import screen_controls, screen_instruments
from pelcli.design.columns import Design, fill_design, require_distinct_names
from pelcli.design.complete_sets import candidate_groups, complete_sets
from pelcli.design.controls import project, reason_to_project, with_slopes
from pelcli.design.direct import require_room, with_direct_effects
from pelcli.design.rare import absorb_local_controls, controls_in, local_directions
from pelcli.design.sample import Sample, cell_codes
from pelcli.design.summary import summarize_valid
from pelcli.design.terms import CONSTANT, Column, Term, Use, term_columns, written_out
from pelcli.errors import DataError, counted, name_list
from pelcli.linalg.dense import orthonormal
from pelcli.linalg.matrix import crossed


def nonlinear_design(
    sample: Sample, terms: Sequence[Term], intercept: bool, most_valid_share: float
) -> Design:
    """Keep every control as a column: only in a linear model can one be projected out."""
    design = screen_controls(fill_design(_columns(sample, terms, intercept), sample, None))
    if len(directions := local_directions(design)):
        raise DataError(
            f"{name_list(controls_in(design, directions))} single out one row or one cluster, "
            "which only linear_iv can absorb. Merge such levels, or leave their rows out with "
            "data.where."
        )
    return _with_complete_sets(
        screen_instruments(summarize_valid(design, most_valid_share)), sample
    )


def linear_design(
    sample: Sample,
    terms: Sequence[Term],
    intercept: bool,
    absorbed: Sequence[Term],
    projecting: bool | Literal["auto"],
    most_valid_share: float,
    trusting: bool,
    with_herd: Design | None = None,
) -> tuple[Design, list[str]]:
    """Return the design, and the controls whose coefficients cannot be reported.

    For direct effects, `with_herd` is the design in which the herd are instruments.
    """
    direct = with_herd is not None
    columns = _columns(sample, terms, intercept and not absorbed, absorbed, whole_herd=not direct)
    controls = [column for column in columns if column.term.use <= Use.CONTROL]
    others = columns[len(controls) :]
    notes = []
    if not any(column.term.use == Use.ENDOGENOUS for column in others):
        projecting = False  # The controls' coefficients are all that there is to estimate.
    elif not trusting:
        projecting = True  # Their own moments would pass for trusted ones.
    elif projecting == "auto" and not absorbed:
        reason = reason_to_project(controls, others, sample)
        projecting = bool(reason)
        if projecting:
            notes.append(
                f"Projected {counted(len(controls), 'control')} out before the fit, since as "
                f"moments they would be {reason}. Their coefficients come by back-substitution, "
                "and their moments have no scale. model.project_controls: false keeps them as "
                "moments."
            )
    if not projecting:
        controls = []
        others = columns
    factors = [cell_codes(sample.table, term.factors) for term in absorbed]
    if direct:
        require_room(columns, sum(codes.max() + 1 for codes in factors), sample)
        controls = controls + [column for column in others if column.term.use == Use.UNCERTAIN]
        others = [column for column in others if column.term.use != Use.UNCERTAIN]
    if controls or factors:
        removed, projected, more = project(controls, factors, sample)
        records, flat = _describe(absorbed, factors, others, sample)
        design = replace(
            fill_design(others, sample, removed),
            controls=projected if controls else None,
            absorbed=records,
            notes=(*notes, *more, *flat),
        )
    else:
        design = fill_design(columns, sample, None)
    design, lost = absorb_local_controls(screen_controls(design))
    design = screen_instruments(summarize_valid(design, most_valid_share), trusting)
    design = _with_complete_sets(design, sample)
    if not (design.controls and design.removed):
        return design, lost
    modelled = [design.columns[at] for at in (*design.regressors, *design.where(Use.OUTCOME))]
    projected = with_slopes(design.controls, modelled, sample, bool(design.removed.effects))
    (unit,) = design.spread[design.where(Use.OUTCOME)]
    projected = replace(projected, residual_unit=unit)
    design = (
        with_direct_effects(design, projected, with_herd)
        if with_herd
        else replace(design, controls=projected)
    )
    return design, projected.lost


def _with_complete_sets(design: Design, sample: Sample) -> Design:
    herd = design.where(Use.UNCERTAIN)
    groups = candidate_groups([design.columns[at] for at in herd], sample)
    if not groups:
        return design
    weights = sample.sampling.by_row
    controls = design.values.block(design.where(Use.CONSTANT, Use.CONTROL))
    basis = orthonormal(controls, weights)[0]
    found = []
    for group in groups:
        values = design.values.take(herd[group])
        partialled = values.lazily_plus(-values.dot(basis * weights), basis)
        columns = [design.columns[at] for at in herd[group]]
        found += complete_sets(columns, partialled, design.spread[herd[group]], sample)
    return replace(design, complete_sets=found) if found else design


def _columns(
    sample: Sample,
    terms: Sequence[Term],
    intercept: bool,
    absorbed: Sequence[Term] = (),
    whole_herd: bool = True,
) -> list[Column]:
    listed = [CONSTANT, *terms] if intercept else terms
    columns = list(term_columns(listed, sample.table, absorbed, whole_herd))
    require_distinct_names(columns)
    return columns


def _describe(
    absorbed: Sequence[Term], factors: Sequence[Indices], columns: Sequence[Column], sample: Sample
) -> tuple[list[dict[str, Any]], list[str]]:
    """Count each effect's cells, and those in which no endogenous regressor varies."""
    endogenous = [column for column in columns if column.term.use == Use.ENDOGENOUS]
    values = written_out(endogenous * bool(absorbed), sample, centred=False).values
    records = []
    notes = []
    for term, codes in zip(absorbed, factors, strict=True):
        name = ":".join(term.factors)
        examples = crossed([codes])[1]
        varying = np.bincount(codes, (values != values[:, examples[codes]]).any(axis=0)) > 0
        n_flat = int((~varying).sum()) if endogenous else 0
        records.append({"effect": name, "n_cells": len(examples), "n_without_variation": n_flat})
        if n_flat:
            notes.append(
                f"In {n_flat:,} of the {len(examples):,} cells of {name}, no endogenous regressor "
                "varies. Their rows stay in the sample, but say little about its effect."
            )
    return records, notes
