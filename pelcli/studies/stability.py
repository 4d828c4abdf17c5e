"""How the fit varies over subsamples drawn without replacement (the paper's supplement C)."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pelcli.arrays import Indices
from pelcli.errors import FitError, PelError, SpecError, counted
from pelcli.pipeline import Job, prepare, run
from pelcli.progress import Listener
from pelcli.results.formats import FORMAT_VERSION
from pelcli.spec.schema import NEEDS_ROWS
from pelcli.studies.workers import Workers

_FROM_FULL_SAMPLE = (
    "n_obs",
    "n_dropped",
    "n_filtered",
    "n_clusters",
    "panel",
    "focus",
    "spec",
    "provenance",
)
_SPREAD = {"min": 0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1}


@dataclass(frozen=True)
class _Refit:
    """Fits one subsample. `units` gives each row's observation: itself, or its cluster."""

    job: Job
    units: Indices

    def __call__(self, task: tuple[int, int]) -> dict[str, Any]:
        size, draw = task
        rng = np.random.default_rng([self.job.spec.stability.seed, size, draw])
        chosen = rng.choice(self.units.max() + 1, size, replace=False)
        table = self.job.table.subsample(np.flatnonzero(np.isin(self.units, chosen)))
        outcome: dict[str, Any] = {"size": size, "draw": draw}
        try:
            result = run(replace(self.job, table=table), intervals=True)
        except PelError as error:
            return outcome | {"failure": str(error)}
        if result.tuning.empty:
            return outcome | {"failure": "Empirical likelihood has no solution."}
        if not result.tuning.query("chosen")["passes_guard"].all():
            return outcome | {"failure": "The trusted moments reject the fit at every grid point."}
        estimates = result.estimates.drop_duplicates(["method", "parameter"])
        uncertain = result.moments.query("role == 'uncertain'")
        return outcome | {
            "estimates": estimates[["method", "parameter", "estimate"]].to_numpy().tolist(),
            "selected": dict(zip(uncertain["moment"], uncertain["selected"], strict=True)),
        }


def run_stability(job: Job, workers: Workers, progress: Listener | None = None) -> dict[str, Any]:
    """Return the content of stability.json."""
    if job.spec.kind == "summary_iv":
        raise SpecError(
            f"pel stability {NEEDS_ROWS}. The tolerant set shows what any few variants can do."
        )
    if job.spec.inference.covariance == "hac":
        raise SpecError(
            "pel stability draws rows at random, which would break up a time series. Remove "
            "inference.covariance: hac."
        )
    result = run(job, intervals=True)
    full = result.to_dict()
    settings = job.spec.stability
    setup = prepare(job)
    table = setup.table
    clusters = setup.sampling.clusters
    clusters = setup.sample.observations if setup.panel else clusters
    units = np.arange(table.n_rows) if clusters is None else clusters
    with job.origin.locating_errors():
        sizes = sorted({_subsample_size(size, int(units.max()) + 1) for size in settings.sizes})
    # Only the estimates and the selection are kept, so regions would be wasted work.
    lean = job.spec.replacing(
        "inference", joint=[], el_ratio=False, hypothesis={}, zeta=job.spec.inference.zeta[:1]
    )
    if plugin := getattr(lean.model, "plugin", None):  # A worker has its own working directory.
        lean = lean.replacing("model", plugin=str(Path(plugin).resolve()))
    refit = _Refit(Job(lean, job.origin, table.subsample(np.arange(len(units)))), units)

    tasks = [(size, draw) for size in sizes for draw in range(settings.draws)]
    outcomes = []
    for outcome in workers.run(refit, tasks):
        outcomes.append(outcome)
        if progress:
            progress("Subsamples", len(outcomes), len(tasks))
    outcomes.sort(key=lambda each: (each["size"], each["draw"]))
    failures = [each for each in outcomes if "failure" in each]
    fitted = [each for each in outcomes if "failure" not in each]
    if not fitted:
        raise FitError(
            "Every subsample failed; try larger stability.sizes. The first: "
            f"{failures[0]['failure']}"
        )

    draws = pd.DataFrame(
        [[each["size"], each["draw"], *row] for each in fitted for row in each["estimates"]],
        columns=["size", "draw", "method", "parameter", "estimate"],
    )
    lost = f"{counted(len(failures), 'subsample')} of {len(tasks):,} gave no fit."
    return {key: full[key] for key in _FROM_FULL_SAMPLE if key in full} | {
        "format_version": FORMAT_VERSION,
        "command": "stability",
        "spread": _spread(draws, result.estimates, settings.draws),
        "selection": _selection(fitted, result.moments),
        "draws": draws,
        "failures": failures,
        "warnings": result.warnings
        + [f"{lost} The first: {each['failure']}" for each in failures[:1]],
    }


def _subsample_size(size: float, n_units: int) -> int:
    count = math.ceil(round(size * n_units, 9)) if size < 1 else size
    if count != int(count) or not 1 < count < n_units:
        raise SpecError(
            f"{size:g} does not give a subsample of the {n_units:,} observations. Use a share "
            f"below 1, or a whole number below {n_units:,}.",
            ("stability", "sizes"),
        )
    return int(count)


def _spread(draws: pd.DataFrame, full: pd.DataFrame, n_draws: int) -> pd.DataFrame:
    whole = full.drop_duplicates(["method", "parameter"]).set_index(["method", "parameter"])
    groups = draws.groupby(["size", "method", "parameter"], sort=False)["estimate"]
    table = groups.agg(n_fitted="count", mean="mean", std="std")
    table = table.assign(**{name: groups.quantile(level) for name, level in _SPREAD.items()})
    table.insert(1, "n_failed", n_draws - table["n_fitted"])
    table.insert(
        2, "full_sample", whole["estimate"].reindex(table.index.droplevel("size")).to_numpy()
    )
    return table.reset_index()


def _selection(fitted: list[dict[str, Any]], moments: pd.DataFrame) -> pd.DataFrame:
    """Count a moment as not selected in a subsample that had to drop it."""
    uncertain = moments.query("role == 'uncertain'")
    rows = []
    for size in dict.fromkeys(each["size"] for each in fitted):
        verdicts = [each["selected"] for each in fitted if each["size"] == size]
        for name, selected in zip(uncertain["moment"], uncertain["selected"], strict=True):
            frequency = np.mean([each.get(name, False) for each in verdicts])
            rows.append((size, name, selected, frequency))
    return pd.DataFrame(rows, columns=["size", "moment", "selected_in_full_sample", "frequency"])
