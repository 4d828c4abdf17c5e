"""A Monte Carlo study: every draw of every design, summarized beside the paper's figures."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pelcli.errors import FitError, counted
from pelcli.pipeline import open_job, prepare
from pelcli.progress import Listener
from pelcli.results.assemble import provenance
from pelcli.results.formats import FORMAT_VERSION
from pelcli.spec.study import StudySpec
from pelcli.studies.journal import Outcome, open_journal
from pelcli.studies.one_draw import draw_data, fitting_spec, run_draw
from pelcli.studies.published import design_columns, published_figures
from pelcli.studies.summary import collect, summarize
from pelcli.studies.workers import Workers

# Draws are saved as this many quantiles, so that the file stays small.
_QUANTILES = (np.arange(100) + 0.5) / 100


def run_study(
    study: StudySpec, workers: Workers, directory: str | None, progress: Listener | None = None
) -> dict[str, Any]:
    """Return the content of simulation.json, resuming from the directory's finished draws."""
    for design in range(len(study.design)):
        # A fault in the spec should come now, rather than from a worker an hour from now.
        drawn = draw_data(study, design, 0)
        prepare(open_job(fitting_spec(study, drawn), drawn.data))

    # Draw by draw across the designs, so that the progress bar's estimate is fair.
    tasks = [
        (design, number) for number in range(study.draws) for design in range(len(study.design))
    ]
    with open_journal(directory, study) as (finished, record):
        outcomes = {(each["design"], each["draw"]): each for each in finished}
        for outcome in workers.run(
            partial(run_draw, study), [task for task in tasks if task not in outcomes]
        ):
            record(outcome)
            outcomes[outcome["design"], outcome["draw"]] = outcome
            if progress:
                progress("Draws", len(outcomes), len(tasks))

    summary = []
    distributions = []
    warnings = []
    for index, label in enumerate(_labels(study)):
        drawn_here = [outcomes[index, number] for number in range(study.draws)]
        columns = design_columns(study.design[index])
        paper = published_figures(study.design[index])
        summary += [
            {"design": label}
            | columns
            | row
            | {"paper": paper.get((row["method"], row["parameter"], row["statistic"]), np.nan)}
            for row in summarize(drawn_here)
        ]
        distributions += _distributions(label, drawn_here)
        if failures := [each["failure"] for each in drawn_here if "failure" in each]:
            warnings.append(
                f"In {label}, {counted(len(failures), 'draw')} of {study.draws:,} failed, and "
                f"count as not covering. The first: {failures[0]}"
            )
    if not summary:
        raise FitError(f"No draw gave a fit. {warnings[0]}")
    return {
        "format_version": FORMAT_VERSION,
        "command": "simulate",
        "summary": pd.DataFrame(summary),
        "distributions": distributions,
        "warnings": warnings,
        "spec": study.model_dump(by_alias=True, exclude_none=True, exclude={"output"}),
        "provenance": provenance(),
    }


def _labels(study: StudySpec) -> list[str]:
    """Name each design, and number those that differ only in settings that the name omits."""
    names = [
        "{kind} ({n}, {size}, {invalid}) {severity}".format(
            kind=design.kind, **design_columns(design)
        )
        for design in study.design
    ]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{at + 1}" for at, name in enumerate(names)]


def _distributions(label: str, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """Describe, for the first parameter, each method's standard errors and standardized errors."""
    series = collect(outcomes, "errors")
    return [
        {
            "design": label,
            "method": method,
            "parameter": parameter,
            "std_error": np.quantile(known[:, 1], _QUANTILES),
            "standardized": np.quantile(known[:, 0] / known[:, 1], _QUANTILES),
        }
        for (method, parameter), draws in series.items()
        if parameter == next(iter(series))[1] and len(known := draws[~np.isnan(draws).any(axis=1)])
    ]
