"""The steps from a spec to a result, shared by the Python interface and the commands."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from pelcli.arrays import Floats
from pelcli.diagnostics.each_family import screen_families
from pelcli.diagnostics.lost_rows import lost_rows_doubt
from pelcli.engine.fit import Solution
from pelcli.engine.pilot import valid_gmm
from pelcli.engine.problem import Penalties
from pelcli.engine.roots import at_one_root
from pelcli.engine.starts import searched_start
from pelcli.engine.tuning import default_pilots, given_pilot, pilot_path, tune
from pelcli.errors import DataError, FitError, PelError, SpecError, WithheldError, name_list
from pelcli.estimators.methods import has_methods_without_el
from pelcli.inference.fitted import Fitted, with_corrected_scales
from pelcli.inference.recentring import recentred
from pelcli.inference.sums import sums_of
from pelcli.models.build import build_setup, with_new_instruments
from pelcli.models.protocol import NonFiniteMomentsError
from pelcli.models.setup import Setup
from pelcli.models.smoothness import blaming_jumps
from pelcli.notes import Kind
from pelcli.reading.read import read_source
from pelcli.reading.source import frame_source
from pelcli.reading.table import Table
from pelcli.results.analysis import analyze
from pelcli.results.assemble import assemble, describe_model
from pelcli.results.of_summary import describe_variants, summary_result
from pelcli.results.result import Result
from pelcli.spec.document import Origin
from pelcli.spec.loader import Override, SpecSource, load_spec
from pelcli.spec.models import RegisteredSection, SummarySection
from pelcli.spec.schema import Spec, grid_values
from pelcli.summary.analysis import analyze_variants
from pelcli.summary.variants import Variants, read_variants
from pelcli.threads import single_blas_thread
from pelcli.tolerance.curves import asked_counts
from pelcli.tolerance.scan import agreeing_point

DataSource: TypeAlias = pd.DataFrame | str | os.PathLike[str] | None


@dataclass(frozen=True)
class Job:
    """A spec whose paths start from the working directory, with its data open."""

    spec: Spec
    origin: Origin
    table: Table

    @property
    def inputs(self) -> list[Path]:
        return [path for path in (self.origin.path, self.table.source.path) if path]


def open_job(
    source: SpecSource,
    data: DataSource = None,
    overrides: Sequence[Override] = (),
    contents: dict[str, bytes] | None = None,
) -> Job:
    """Read the spec and open the data; `data` takes the place of the spec's own.

    `contents` keeps the data's bytes for further jobs.
    """
    loaded = load_spec(source, Spec, overrides)
    path = loaded.resolve(loaded.spec.data.path, ("data", "path"))
    if data is not None:
        path = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    directory = loaded.resolve(loaded.spec.output.directory, ("output", "directory"))
    spec = loaded.spec.replacing("data", path=path).replacing("output", directory=directory)
    if isinstance(spec.model, RegisteredSection):
        spec = spec.replacing(
            "model", plugin=loaded.resolve(spec.model.plugin, ("model", "plugin"))
        )
    with loaded.origin.locating_errors():
        if path == "-" and source == "-":
            raise SpecError("The spec and the data cannot both come from standard input.")
        if path is None and data is None:
            raise SpecError("no data file is named. Add this key, or pass --data PATH.", ("data",))
        raw = (
            read_source(path, spec.data, spec.named_columns, contents)
            if path
            else frame_source(data)
        )
        return Job(spec, loaded.origin, Table(raw, spec.data))


def prepare(job: Job) -> Setup:
    """Do all that can fail before the fit: build the model, and find the targets in it."""
    with job.origin.locating_errors(), single_blas_thread():
        return build_setup(job.spec, job.table.doubting(job.origin.doubts))


def describe(job: Job) -> dict[str, Any]:
    """Return the content of check.json."""
    if variants := _variants(job):
        return describe_variants(job.spec, variants)
    return describe_model(job.spec, prepare(job))


def _variants(job: Job) -> Variants | None:
    if not isinstance(job.spec.model, SummarySection):
        return None
    with job.origin.locating_errors():
        return read_variants(job.spec, job.spec.model, job.table.doubting(job.origin.doubts))


def fit(spec: Spec, setup: Setup) -> Fitted:
    """Fit the trusted moments, reject the families that they refute, and tune PEL on the rest."""
    penalties = Penalties(spec.penalty.auxiliary, spec.penalty.multiplier, spec.tuning.standardize)
    if spec.rule.corrects_scales and len(setup.model.valid) < setup.model.n_moments:
        setup = with_corrected_scales(setup)
    setup, pilots = _pilots_from_any_start(spec, setup, penalties)
    if setup.design and setup.design.complete_sets and setup.model.is_linear:
        at_pilot = _before_the_fit(spec, setup, pilots[0])
        if design := recentred(at_pilot, _tolerated(spec, setup)):
            setup = with_new_instruments(spec, setup, design)
            pilots = _pilots(spec, setup, penalties)
    if any(family.declared for family in setup.families):
        tests, released = screen_families(_before_the_fit(spec, setup, pilots[0]))
        setup = replace(setup, model=replace(setup.model, released=released), family_tests=tests)
    pis = grid_values(spec.tuning.pi)
    nus = grid_values(spec.tuning.nu)
    tune_from = partial(tune, setup.model, penalties, rule=spec.rule, pis=pis, nus=nus)
    path = at_one_root(setup.model, pilots, tune_from)
    # A Jacobian can be right at the start, often zero, and wrong where it counts.
    setup.jacobian_error(path.point.theta)
    return Fitted(spec, setup, path)


def _fit_or_two_stage(spec: Spec, setup: Setup, may_lack_el: bool) -> Fitted:
    """Fit PEL or, if that fails and the run `may_lack_el`, stop at 2SLS and keep the reason."""
    try:
        return fit(spec, setup)
    except FitError as error:
        if may_lack_el and len(setup.model.valid) and has_methods_without_el(spec.kind):
            with suppress(WithheldError, NonFiniteMomentsError, DataError):
                return _at_two_stage(spec, setup, str(error))
        raise


def _at_two_stage(spec: Spec, setup: Setup, failure: str) -> Fitted:
    model = setup.model

    def at(theta: Floats) -> Fitted:
        return Fitted(spec, setup, pilot_path(model, given_pilot(model, theta)), failure)

    start = model.parameters.starts[0]
    if model.parameters.penalized.any():
        raise WithheldError("only PEL can choose among penalized parameters")
    # A linear model starts at 2SLS.
    return at(start) if model.is_linear else at(at(valid_gmm(model, start)).two_stage.theta)


def _pilots_from_any_start(
    spec: Spec, setup: Setup, penalties: Penalties
) -> tuple[Setup, list[Solution]]:
    """Fit the pilot from the spec's starts or, if a nonlinear model has none there, from others."""
    try:
        pilots = _pilots(spec, setup, penalties)
    except (DataError, FitError):
        if other := _with_searched_start(setup):
            return other, _pilots(spec, other, penalties)
        raise
    if not pilots[0].converged and (other := _with_searched_start(setup)):
        with suppress(DataError, FitError):
            found = _pilots(spec, other, penalties)
            if found[0].converged and found[0].objective < pilots[0].objective:
                return other, found
    return setup, pilots


def _with_searched_start(setup: Setup) -> Setup | None:
    model = setup.model
    if model.is_linear or (start := searched_start(model)) is None:
        return None
    model = replace(model, parameters=replace(model.parameters, starts=start[None]))
    values = zip(model.parameters.names, model.units.user_theta(start), strict=True)
    note = (
        "The trusted moments have no fit near the starting values, so the fit started from "
        f"{name_list(f'{name} = {value:.4g}' for name, value in values)}."
    )
    return replace(setup, model=model, notes=[*setup.notes, note])


def _pilots(spec: Spec, setup: Setup, penalties: Penalties) -> list[Solution]:
    """Fit the trusted moments or, with none, find where all but the tolerated ones agree best."""
    if (count := _tolerated(spec, setup)) is None:
        return default_pilots(setup.model, penalties)
    start = setup.model.parameters.starts[0]
    sums = sums_of(_before_the_fit(spec, setup, given_pilot(setup.model, start)))
    return [given_pilot(setup.model, start + agreeing_point(sums, count, 0 * start))]


def _tolerated(spec: Spec, setup: Setup) -> int | None:
    """Return the bound on invalid instruments, if it stands in for a trusted one."""
    if not (spec.trusts_nothing and spec.inference.max_invalid):
        return None
    return asked_counts(spec.inference.max_invalid, len(setup.model.uncertain))[0]


def _before_the_fit(spec: Spec, setup: Setup, pilot: Solution) -> Fitted:
    """Stop at the pilot. What is judged there selects, and so ignores small_sample."""
    spec = spec.replacing("inference", small_sample=spec.rule.corrects_scales)
    return Fitted(spec, setup, pilot_path(setup.model, pilot))


def run(job: Job, intervals: bool, needs_el: bool = True) -> Result:
    """Build the model, fit it, infer, and gather the result.

    A failed EL ends the run if there are moments to screen, unless `needs_el` is false because the
    caller wants only methods such as GMM.
    """
    with single_blas_thread():
        if variants := _variants(job):
            with job.origin.locating_errors():
                found = analyze_variants(variants, job.spec.inference, intervals)
            return summary_result(job.spec, variants, found, job.inputs)
        setup = prepare(job)
        digest = setup.table.start_digest()
        doubts = [note.text for note in setup.all_notes if note.kind is Kind.DOUBT]
        may_lack_el = intervals and not (needs_el and len(setup.model.uncertain))
        with replace(job.origin, doubts=doubts).locating_errors(), blaming_jumps(setup.model):
            analysis = analyze(_fit_or_two_stage(job.spec, setup, may_lack_el), intervals)
        if setup.sample.costly:
            analysis.notes.append(lost_rows_doubt(setup, _keeping_gaps(job)))
    return assemble(job.spec, analysis, job.inputs, digest())


def _keeping_gaps(job: Job) -> Setup | None:
    with suppress(PelError):
        return build_setup(job.spec.replacing("instruments", missing="zero"), job.table)
    return None
