"""The Result of published estimates. It has the usual tables; what only PEL can fill is empty."""

from pathlib import Path

import numpy as np

from pelcli.arrays import Record
from pelcli.inference.distributions import t_quantile
from pelcli.inference.score_test import bounded_ends, pencil
from pelcli.results import tables
from pelcli.results.analysis import refuted_counts
from pelcli.results.assemble import notes_record, provenance, table_counts
from pelcli.results.formats import FORMAT_VERSION
from pelcli.results.result import Result
from pelcli.spec.schema import NEEDS_ROWS, Spec
from pelcli.summary.analysis import SummaryAnalysis
from pelcli.summary.variants import Variants


def summary_result(
    spec: Spec, variants: Variants, found: SummaryAnalysis, inputs: list[Path]
) -> Result:
    levels = spec.inference.levels
    table = variants.table
    refuted = refuted_counts(found.tolerance, spec.inference.max_invalid is not None)
    shown = found.tolerance.only(variants.focus)
    content = {
        "format_version": FORMAT_VERSION,
        "command": "estimate" if found.estimates else "select",
        **table_counts(table),
        "focus": variants.focus,
        "estimates": tables.estimates_table(found.estimates, {}, levels),
        "moments": _moments(variants, found.tests, levels[0]),
        "instruments": _own_estimates(variants, levels[0]),
        "associations": {"effects": variants.effects, "std_errors": variants.std_errors},
        "tolerance": tables.tolerance_table(shown),
        "tolerant": tables.tolerant_record(shown),
        **{name: [] for name in ("stages", "families", "tuning", "path", "sensitivity", "regions")},
        "penalized": {"kept": [], "zero": [], "predicting": []},
        "diagnostics": found.diagnostics | {"first_stage": {"withheld": f"it {NEEDS_ROWS}"}},
        **notes_record(*refuted, *found.notes, *variants.notes),
        "spec": _resolved(spec, variants),
        "provenance": provenance()
        | {"data": table.source.name, "data_sha256": table.start_digest()()},
    }
    return Result(content, inputs)


def describe_variants(spec: Spec, variants: Variants) -> Record:
    """Return the content of check.json."""
    terms = [{"kind": "parameter", "name": name, "role": "free"} for name in variants.exposures]
    terms += [
        {"kind": "moment", "name": name, "role": role}
        for name, role in zip(variants.names, _roles(variants), strict=True)
    ]
    return table_counts(variants.table) | {
        "focus": variants.focus,
        "terms": terms,
        "jacobian_error": None,
        "warnings": notes_record(*variants.notes)["warnings"],
        "spec": _resolved(spec, variants),
    }


def _roles(variants: Variants) -> list[str]:
    return np.where(variants.is_trusted, "valid", "uncertain").tolist()


def _moments(variants: Variants, tests: Record, level: float) -> list[Record]:
    empty = [None] * len(variants.names)
    margins = t_quantile((1 + level) / 2, np.inf) * tests["std_error"]
    columns = {
        "moment": variants.names,
        "role": _roles(variants),
        **dict.fromkeys(("selected", "binding", "xi", "multiplier", "scale"), empty),
        "xi_estimate": tests["xi_estimate"],
        "std_error": tests["std_error"],
        "ci_lower": tests["xi_estimate"] - margins,
        "ci_upper": tests["xi_estimate"] + margins,
        "p_value": tests["p_value"],
        "p_holm": tests["p_holm"],
        "df": empty,
        "verdict": tests["verdict"],
        "in_set": tests["in_set"],
    }
    return tables.records(columns)


def _own_estimates(variants: Variants, level: float) -> list[Record]:
    """Give each variant's ratio y/x, with Fieller's interval, if there is one exposure."""
    if len(variants.exposures) > 1:
        return []
    effects, std_errors = variants.effects[::-1].T, variants.std_errors[::-1].T
    forms = np.einsum("ja,ab,jb->jab", std_errors, variants.correlations, std_errors)
    critical = t_quantile((1 + level) / 2, np.inf) ** 2
    ends = bounded_ends(pencil(effects[:, :, None], forms[:, :, None, :, None], critical))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = effects[:, 1] / effects[:, 0]
        mix = np.c_[-ratios, np.ones(len(ratios))]
        errors = np.sqrt(np.einsum("ja,jab,jb->j", mix, forms, mix)) / np.abs(effects[:, 0])
    columns = {
        "instrument": variants.names,
        "role": _roles(variants),
        "selected": [None] * len(ratios),
        "parameter": variants.exposures * len(ratios),
        "estimate": ratios,
        "std_error": errors,
        "ci_lower": ends[:, 0],
        "ci_upper": ends[:, 1],
        "first_stage_t": effects[:, 0] / std_errors[:, 0],
    }
    return tables.records(columns)


def _resolved(spec: Spec, variants: Variants) -> Record:
    document = spec.model_dump(by_alias=True, exclude_none=True, exclude={"moments"})
    for (section, key), value in variants.resolved.items():
        if value is not None:
            document[str(section)][key] = value
    return document
