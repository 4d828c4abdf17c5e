"""Reading a table of instruments' estimated effects, and refusing one that is not fit for use."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import DataError, Key, SpecError, counted, name_list
from pelcli.models.moment_roles import MomentRoles, resolve_moments
from pelcli.models.protocol import Role
from pelcli.notes import Note, adjusted, doubt
from pelcli.reading.names import Names
from pelcli.reading.table import Table
from pelcli.spec.models import Association, Instruments, Moments, SummarySection
from pelcli.spec.schema import NEEDS_ROWS, Spec

# These are TwoSampleMR's columns.
_NAME = "SNP"
_KEEP = "mr_keep"
_ALLELES = ("effect_allele", "other_allele")
_STUDIES = {"exposures": ("id.exposure", "exposure"), "outcomes": ("id.outcome", "outcome")}


@dataclass(frozen=True)
class Variants:
    """K variants' `effects` (1 + q, K) on the outcome and on each exposure, in the file's order.

    `correlations` (1 + q, 1 + q) are those between one variant's estimates. `focus` names the
    exposures of main interest.
    """

    names: list[str]
    exposures: list[str]
    focus: list[str]
    effects: Floats
    std_errors: Floats
    correlations: Floats
    is_trusted: Mask
    table: Table
    resolved: dict[Key, Any]
    notes: Sequence[Note]

    @property
    def signs(self) -> Floats:
        """Return what codes each variant by the allele that raises the first exposure."""
        rising = np.roll(self.effects, -1, axis=0)
        first = rising[(rising != 0).argmax(axis=0), np.arange(len(self.names))]
        return np.where(first < 0, -1.0, 1.0)

    @property
    def order(self) -> Indices:
        """Put the trusted first, in an order that depends on neither the file nor the coding."""
        return np.lexsort([*self.effects * self.signs, *self.std_errors, ~self.is_trusted])


def read_variants(spec: Spec, section: SummarySection, table: Table) -> Variants:
    columns: dict[Key, Association] = {("model", "outcome"): section.outcome}
    columns |= {("model", "endogenous", name): each for name, each in section.endogenous.items()}
    for key, association in columns.items():
        for part, column in association:
            table.names.position(column, (*key, part))
    is_twosamplemr = section.outcome.estimate == "beta.outcome" and _NAME in table.names
    label = section.name or (_NAME if is_twosamplemr else None)
    if label:
        table.names.position(label, ("model", "name"))
    if _KEEP in table.names and (is_barred := table.numeric(_KEEP) == 0).any():
        table = table.without(is_barred, f"whose {_KEEP} is false")
    numeric = [column for association in columns.values() for _, column in association]
    table = table.complete(numeric, [label] if label else [])

    names = _names(table, label)
    for key, association in columns.items():
        _require_positive(table, association.std_error, key)
    _require_harmonized(table)
    roles = _roles(spec.instruments, names)
    values = np.array([table.numeric(each)[roles.used] for each in numeric])
    effects, std_errors = values[::2], values[1::2]
    _require_enough(effects / std_errors[0], list(section.endogenous), roles.roles)
    doubts = [
        *_stacking_doubts(table),
        *_odds_doubts(list(columns.values()), effects),
        *table.doubts,
    ]
    return Variants(
        names=[names[at] for at in roles.used],
        exposures=list(section.endogenous),
        focus=_focus(spec, list(section.endogenous)),
        effects=effects,
        std_errors=std_errors,
        correlations=_correlations(section),
        is_trusted=roles.roles == Role.VALID,
        table=table,
        resolved=roles.resolved | {("model", "name"): label},
        notes=[*map(doubt, doubts), *map(adjusted, [*table.notes, *roles.notes])],
    )


def _names(table: Table, column: str | None) -> list[str]:
    if column is None:
        return [table.place(at) for at in range(table.n_rows)]
    labels = table.labels(column)
    if len(labels.levels) < table.n_rows:
        code = np.bincount(labels.codes).argmax()
        first, second, *_ = np.flatnonzero(labels.codes == code).tolist()
        advice = " ".join(_stacking_doubts(table)) or "Keep one row for each variant."
        raise DataError(
            f"{table.source.name} names {labels.levels[code]} twice, at {table.place(first)} and "
            f"{table.place(second)}. {advice}"
        )
    return [labels.levels[code] for code in labels.codes.tolist()]


def _roles(listed: Instruments, names: list[str]) -> MomentRoles:
    for key, entries in (("valid", listed.valid), ("uncertain", listed.uncertain)):
        if not all(isinstance(each, str) for each in entries):
            raise SpecError(
                f"a family or an interaction {NEEDS_ROWS}. List names.", ("instruments", key)
            )
    rest = [] if "rest" in listed.valid else ["rest"]
    lists = Moments.model_validate({"valid": listed.valid, "uncertain": listed.uncertain or rest})
    return resolve_moments(lists, names, "summary_iv", noun="instrument")


def _require_positive(table: Table, column: str, key: Key) -> None:
    values = table.numeric(column)
    if (is_faulty := ~((values > 1e-100) & (values < 1e100))).any():
        at = int(is_faulty.argmax())
        raise DataError(
            f"{table.source.name}, column '{column}', {table.place(at)}: a standard error must be "
            f"positive and of a usable size, unlike {values[at]:g}. Correct it, or leave the row "
            "out with data.where.",
            (*key, "std_error"),
        )


def _require_harmonized(table: Table) -> None:
    for allele in _ALLELES:
        pair = [f"{allele}.{side}" for side in ("exposure", "outcome")]
        if not all(each in table.names for each in pair):
            continue
        one, other = (
            np.array([*map(str.upper, labels.levels), ""])[labels.codes]
            for labels in map(table.labels, pair)
        )
        if (differs := (one != other) & (one != "") & (other != "")).any():
            at = int(differs.argmax())
            raise DataError(
                f"{table.source.name}, {table.place(at)}: {pair[0]} is {one[at]}, but {pair[1]} is "
                f"{other[at]}, so the two estimates may be for opposite alleles. Harmonize the "
                "file first, as with TwoSampleMR's harmonise_data."
            )


def _require_enough(ratios: Floats, exposures: list[str], roles: Indices) -> None:
    if Role.UNCERTAIN not in roles:
        raise SpecError(
            "no variant is uncertain. To take all as valid, set inference.max_invalid: 0 instead.",
            ("instruments", "valid"),
        )
    lengths = np.linalg.norm(ratios[1:], axis=1, keepdims=True)
    if np.linalg.matrix_rank(ratios[1:] / np.where(lengths, lengths, 1), 1e-8) < len(exposures):
        raise DataError(
            f"{counted(len(roles), 'variant')} with these effects cannot identify "
            f"{name_list(exposures)}. Add variants, or remove an exposure.",
            ("model", "endogenous"),
        )


def _stacking_doubts(table: Table) -> Iterator[str]:
    for noun, candidates in _STUDIES.items():
        column = next((each for each in candidates if each in table.names), None)
        if (
            column
            and len(levels := table.labels(column).levels) > 1
            and not re.fullmatch(r"[-+.\de]+", levels[0])
        ):
            yield (
                f"The file stacks {len(levels):,} {noun}, and would be fitted as one. Choose "
                f"""one with data.where: "`{column}` == '{levels[0]}'"."""
            )


def _odds_doubts(associations: Sequence[Association], effects: Floats) -> Iterator[str]:
    """Logs of odds ratios lie around zero, and the ratios themselves around one."""
    for association, values in zip(associations, effects, strict=True):
        is_named_so = re.match(r"(?i)(or|odds_?ratio)([._]|$)", association.estimate)
        is_around_one = 0.7 < np.median(values) < 1.4 and values.min() < 1 < values.max()
        if values.min() > 0 and (is_named_so or is_around_one):
            yield (
                f"Column '{association.estimate}' looks like odds ratios: all are positive. The "
                "model needs their logarithms, and those logarithms' standard errors. Make them "
                "under data.derive."
            )


def _correlations(section: SummarySection) -> Floats:
    matrix = np.full((1 + len(section.endogenous),) * 2, section.exposure_correlation)
    matrix[0] = matrix[:, 0] = section.error_correlation
    np.fill_diagonal(matrix, 1.0)
    if np.linalg.eigvalsh(matrix)[0] < 1e-8:
        raise SpecError(
            "no estimates can have this correlation with each exposure, given "
            "model.exposure_correlation. Correct one of the two.",
            ("model", "error_correlation"),
        )
    return matrix


def _focus(spec: Spec, exposures: list[str]) -> list[str]:
    names = Names(exposures, "exposure", "the model")
    for name in spec.inference.hypothesis:
        if name not in exposures:
            raise SpecError(
                f"'{name}' is no exposure. They are {name_list(exposures)}.",
                ("inference", "hypothesis", name),
            )
    listed = (
        name
        for each in spec.inference.targets or []
        for name in names.expand(each, ("inference", "targets"))
    )
    return [exposures[at] for at in dict.fromkeys(map(names.position, listed))] or exposures
