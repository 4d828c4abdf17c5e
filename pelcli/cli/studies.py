"""The commands that fit many times: `stability` and `simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pelcli.cli.options import data_option, example, spec_options

if TYPE_CHECKING:
    from pelcli.spec.study import StudySpec

scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
)


@click.command(epilog=example("pel stability wages.yaml --set stability.draws=500 --out results"))
@scheduler_option
@data_option
@spec_options
def stability(
    spec: str,
    scheduler: str | None,
    data: str | None,
    out: str | None,
    output_format: str,
    overrides: tuple[str, ...],
    jobs: int | None,
) -> None:
    """Refit on subsamples, to see how the results vary."""
    from pelcli.cli.output import emit, notice, progress_bar, save_files
    from pelcli.pipeline import open_job
    from pelcli.report.study_views import study_view
    from pelcli.studies.stability import run_stability
    from pelcli.studies.workers import Workers

    job = open_job(spec, data, overrides)
    with progress_bar() as progress:
        content = run_stability(job, Workers(jobs, scheduler, notice), progress)
    files = {
        "stability.csv": content["spread"],
        "stability_selection.csv": content["selection"],
        "stability_draws.csv": content["draws"],
        "stability.json": content,
    }
    save_files(out or job.spec.output.directory, files, job.inputs)
    emit(output_format, content, content["spread"], study_view)


@click.command(
    epilog=example(
        "pel simulate specs/simulate.yaml --out studies/first",
        "echo 'design: linear' | pel simulate - --one --out example",
    )
)
@click.option(
    "--one", is_flag=True, help="Draw one data set: as CSV, or with --out, as files with a spec."
)
@scheduler_option
@spec_options
def simulate(
    spec: str,
    one: bool,
    scheduler: str | None,
    out: str | None,
    output_format: str,
    overrides: tuple[str, ...],
    jobs: int | None,
) -> None:
    """Run a Monte Carlo study of a design. With a folder to write to, it can be resumed."""
    from pelcli.cli.output import emit, notice, progress_bar, save_files, warn
    from pelcli.report.study_views import study_view
    from pelcli.spec.loader import load_spec
    from pelcli.spec.study import StudySpec
    from pelcli.studies.monte_carlo import run_study
    from pelcli.studies.workers import Workers

    loaded = load_spec(spec, StudySpec, overrides)
    warn(loaded.origin.doubts)
    directory = out or loaded.resolve(loaded.spec.output.directory, ("output", "directory"))
    inputs = [loaded.origin.path] if loaded.origin.path else []
    if one:
        _draw_one(loaded.spec, directory, output_format, inputs)
        return
    with progress_bar() as progress:
        content = run_study(loaded.spec, Workers(jobs, scheduler, notice), directory, progress)
    save_files(
        directory, {"simulation.csv": content["summary"], "simulation.json": content}, inputs
    )
    emit(output_format, content, content["summary"], study_view)


def _draw_one(
    study: "StudySpec", directory: str | None, output_format: str, inputs: list[Path]
) -> None:
    from pelcli.cli.output import save_files
    from pelcli.results.formats import csv_text, json_text
    from pelcli.studies.one_draw import draw_data, fitting_spec

    if len(study.design) > 1:
        raise click.UsageError(
            f"--one needs a spec with one design, and this has {len(study.design)}."
        )
    drawn = draw_data(study, design=0, number=0)
    if directory:
        spec = {"version": 1, "data": "drawn.csv"} | fitting_spec(study, drawn)
        save_files(directory, {"drawn.csv": drawn.data, "drawn.yaml": spec}, inputs)
    else:
        click.echo((json_text if output_format == "json" else csv_text)(drawn.data), nl=False)
