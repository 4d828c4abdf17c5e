"""The commands that fit many times: `stability`."""

import click

from pelcli.cli.options import data_option, example, spec_options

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
    """Refit on subsamples, to see how the estimates and the selection vary."""
    from pelcli.cli.output import emit, progress_bar, save_files
    from pelcli.pipeline import open_job
    from pelcli.results.study_views import stability_view
    from pelcli.studies.stability import run_stability
    from pelcli.studies.workers import Workers

    job = open_job(spec, data, overrides)
    with progress_bar("Subsamples") as progress:
        content = run_stability(job, Workers(jobs, scheduler), progress)
    files = {
        "stability.csv": content["spread"],
        "stability_selection.csv": content["selection"],
        "stability_draws.csv": content["draws"],
        "stability.json": content,
    }
    save_files(out or job.spec.output.directory, files, job.inputs)
    emit(output_format, content, content["spread"], stability_view)
