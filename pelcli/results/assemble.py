"""Putting one run's parts together as a Result."""

import platform
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pelcli.diagnostics.identification import root_records
from pelcli.diagnostics.tuning import tuning_warnings
from pelcli.models.protocol import Role
from pelcli.models.setup import Setup
from pelcli.notes import Kind, Note
from pelcli.reading.table import Table
from pelcli.results import tables
from pelcli.results.analysis import Analysis
from pelcli.results.formats import FORMAT_VERSION
from pelcli.results.result import Result
from pelcli.spec.schema import Spec
from pelcli.version import __version__


def assemble(spec: Spec, analysis: Analysis, inputs: list[Path], sha256: str) -> Result:
    setup = analysis.fitted.setup
    model = setup.model
    tuned = analysis.fitted.path
    table = setup.table
    levels = spec.inference.levels
    is_tuned = not analysis.fitted.failure
    notes = (
        *(tuning_warnings(model, tuned, spec.tuning) if is_tuned else []),
        *analysis.notes,
        *setup.all_notes,
    )
    content = {
        "format_version": FORMAT_VERSION,
        "command": "estimate" if analysis.estimates else "select",
        **sample_record(setup),
        "estimates": tables.estimates_table(analysis.estimates, analysis.refit_set_aside, levels),
        "moments": tables.moments_table(analysis, levels[0]),
        "disagreeing": analysis.verdicts.disagreeing,
        "roots": root_records(analysis.fitted),
        "stages": tables.stages_table(analysis, levels[0]),
        "families": analysis.fitted.setup.family_tests,
        "instruments": tables.records(analysis.own),
        "tolerance": tables.tolerance_table(analysis.tolerance),
        "tolerant": tables.tolerant_record(analysis.tolerance),
        "refit_set_aside": analysis.refit_set_aside,
        "tuning": tables.tuning_table(model, tuned) if is_tuned else [],
        "path": tables.path_records(model, tuned, setup.own_focus) if is_tuned else [],
        "sensitivity": tables.sensitivity_table(analysis, levels),
        "regions": analysis.regions,
        "penalized": _penalized(analysis),
        "base_levels": setup.base_levels,
        "diagnostics": analysis.diagnostics,
        **notes_record(*notes),
        "spec": resolved_spec(spec, setup),
        "provenance": provenance() | {"data": table.source.name, "data_sha256": sha256},
    }
    return Result(content, inputs)


def notes_record(*notes: Note) -> dict[str, Any]:
    """Put the gravest kind first, and say each text once, for all the methods that it concerns."""
    by_text: dict[str, Note] = {}
    for note in sorted(notes, key=lambda note: list(Kind).index(note.kind)):
        first = by_text.setdefault(note.text, note)
        methods = first.methods + note.methods if first.methods and note.methods else ()
        by_text[note.text] = first.about(*dict.fromkeys(methods))
    return {
        "warnings": list(by_text),
        "warning_kinds": [note.kind.value for note in by_text.values()],
        "warning_methods": [note.methods for note in by_text.values()],
        "warning_briefs": [note.brief for note in by_text.values()],
    }


def describe_model(spec: Spec, setup: Setup) -> dict[str, Any]:
    """Return the content of check.json."""
    model = setup.model
    parameters = setup.model.parameters
    projected = setup.controls.names if setup.controls else []
    roles = np.where(parameters.penalized, "penalized", "free")
    return sample_record(setup) | {
        "terms": [
            *(
                {"kind": "parameter", "name": name, "role": role}
                for name, role in zip(parameters.names, roles, strict=True)
            ),
            *(
                {"kind": "moment", "name": name, "role": Role(role).name.lower()}
                for name, role in zip(model.moment_names, model.roles, strict=True)
            ),
            *({"kind": "control", "name": name, "role": "projected"} for name in projected),
        ],
        "jacobian_error": setup.starting_jacobian_error,
        "warnings": notes_record(*setup.all_notes)["warnings"],
        "spec": resolved_spec(spec, setup),
    }


def table_counts(table: Table) -> dict[str, Any]:
    counts = {"n_obs": table.n_rows, "n_dropped": table.n_dropped, "n_filtered": table.n_filtered}
    time = {"column": table.time_column, "period": table.period}
    return counts | ({"time": time} if table.period else {})


def sample_record(setup: Setup) -> dict[str, Any]:
    clusters = {} if setup.sampling.clusters is None else {"n_clusters": setup.sampling.n_obs}
    if setup.sampling.other_clusters is not None:
        clusters["n_other_clusters"] = int(setup.sampling.other_clusters.max()) + 1
    counts = table_counts(setup.table)
    effects = {}
    if setup.design and setup.design.absorbed:
        effects = {"absorbed": setup.design.absorbed, "n_singletons": setup.sample.n_singletons}
    if setup.panel:
        only_tested = list(compress(setup.model.moment_names, setup.panel.only_tested))
        counts_in_panel = setup.panel.counts() | {"only_tested": only_tested}
        clusters = {"n_clusters": setup.sampling.n_obs} if setup.sampling.unit == "cluster" else {}
        return counts | clusters | {"panel": counts_in_panel, "focus": setup.focus}
    return counts | clusters | effects | {"focus": setup.focus}


def _penalized(analysis: Analysis) -> dict[str, list[str]]:
    parameters = analysis.fitted.model.parameters
    theta = analysis.fitted.point.theta
    names = np.array(parameters.names)
    return {
        "kept": names[parameters.penalized & (theta != 0)].tolist(),
        "zero": names[parameters.penalized & (theta == 0)].tolist(),
        "predicting": names[np.setdiff1d(analysis.fitted.active, analysis.fitted.nonzero)].tolist(),
    }


def resolved_spec(spec: Spec, setup: Setup) -> dict[str, Any]:
    """Return the spec with its defaults filled in and its patterns expanded. It runs as it is."""
    document = spec.model_dump(by_alias=True, exclude_none=True)
    if spec.inference.covariance == "hac":
        document["inference"]["lags"] = setup.sampling.lags
    document["inference"]["projection"] = spec.projection
    del document["moments" if spec.moment_section == "instruments" else "instruments"]
    for (section, key), names in setup.resolved.items():
        document[str(section)][key] = names
        if names is None:
            del document[str(section)][key]
    return document


def provenance() -> dict[str, Any]:
    versions = {"pel": __version__, "python": platform.python_version()}
    return {"versions": versions | {each.__name__: each.__version__ for each in (np, scipy, pd)}}
