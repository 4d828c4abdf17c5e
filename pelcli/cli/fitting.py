"""`pel estimate` and `pel select`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pelcli.cli.options import data_option, example, spec_options, verbose_option

if TYPE_CHECKING:
    from pelcli.results.result import Result


@click.command(epilog=example("pel estimate wages.yaml --out results"))
@data_option
@verbose_option
@spec_options
def estimate(
    spec: str,
    verbose: bool,
    data: str | None,
    out: str | None,
    output_format: str,
    overrides: tuple[str, ...],
    jobs: int | None,
) -> None:
    """Select moments, estimate the model, and give intervals."""
    from pelcli.cli.output import emit
    from pelcli.report.terminal import result_view

    result = _fit_and_save(spec, data, out, overrides, intervals=True)
    emit(output_format, result.to_dict(), result.estimates, partial(result_view, verbose=verbose))


@click.command(epilog=example("pel select wages.yaml --list invalid"))
@click.option(
    "--list",
    "listed",
    type=click.Choice(["invalid", "suspect", "selected", "rejected"]),
    help="Print only the names of these uncertain moments, one a line.",
)
@data_option
@verbose_option
@spec_options
def select(
    spec: str,
    verbose: bool,
    listed: str | None,
    data: str | None,
    out: str | None,
    output_format: str,
    overrides: tuple[str, ...],
    jobs: int | None,
) -> None:
    """Screen the uncertain moments, and nothing more."""
    from pelcli.cli.output import emit, warn
    from pelcli.report.terminal import result_view

    if listed and output_format != "table":
        raise click.UsageError("--list prints bare names, and cannot be combined with --format.")
    result = _fit_and_save(spec, data, out, overrides, intervals=False)
    moments = result.moments
    if listed:
        warn(result.warnings)
        chosen = moments["verdict"] == listed
        if listed in ("selected", "rejected"):
            if moments["selected"].isna().any():
                raise click.UsageError(
                    "Only PEL selects, and it needs rows. List invalid or suspect."
                )
            chosen = moments["role"].eq("uncertain") & moments["selected"].eq(listed == "selected")
        click.echo("".join(f"{name}\n" for name in moments["moment"][chosen]), nl=False)
    else:
        emit(output_format, result.to_dict(), moments, partial(result_view, verbose=verbose))


def _fit_and_save(
    spec: str, data: str | None, out: str | None, overrides: tuple[str, ...], intervals: bool
) -> "Result":
    from pelcli.cli.output import notice, progress_bar
    from pelcli.pipeline import open_job, run
    from pelcli.progress import listening
    from pelcli.results.files import check_destination
    from pelcli.results.result import RESULT_FILES

    job = open_job(spec, data, overrides)
    directory = out or job.spec.output.directory
    if directory:
        check_destination(Path(directory), RESULT_FILES, job.inputs)
    with progress_bar() as progress, listening(progress):
        result = run(job, intervals)
    if directory:
        result.save(directory)
        notice(f"Saved the results in {directory}")
    return result
