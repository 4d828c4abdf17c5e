"""`pel report`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from pelcli.cli.options import (
    debug_option,
    example,
    formats_option,
    out_option,
    quiet_option,
    verbose_option,
)
from pelcli.estimators.methods import column_methods


@click.command(
    epilog=example(
        "pel report results/results.json --out report",
        "pel report base/ clustered/ --format latex > table.tex",
    )
)
@click.argument(
    "results", nargs=-1, required=True, type=click.Path(allow_dash=True, path_type=Path)
)
@out_option
@formats_option("csv", "json", "html", "latex", "markdown")
@click.option(
    "--table",
    type=click.Choice(["estimates", "moments"]),
    help="The table for latex and markdown (default: estimates).",
)
@click.option(
    "--method",
    type=click.Choice(column_methods()),
    default="ppel",
    show_default=True,
    help="The method that leads the table.",
)
@click.option(
    "--label", "labels", multiple=True, help="A column's heading. Give one for each file."
)
@verbose_option
@quiet_option
@debug_option
def report(
    results: tuple[Path, ...],
    out: str | None,
    output_format: str,
    table: str | None,
    method: str,
    labels: tuple[str, ...],
    verbose: bool,
) -> None:
    """Make a page, figures and tables from saved results.

    RESULTS is a results.json or its folder, a stability.json, or a simulation.json. Several
    results give tables with one column each.
    """
    from pelcli.cli.output import notice
    from pelcli.report.files import is_fit
    from pelcli.results.saved import intact, read_saved, saved_file

    paths = [saved_file(path) for path in results]
    labels = labels or tuple(f"({number})" for number in range(1, len(paths) + 1))
    if len(labels) != len(paths) or len(set(labels)) != len(labels):
        raise click.UsageError("Give one --label for each results file, all different.")
    contents = {label: read_saved(path) for label, path in zip(labels, paths, strict=True)}
    with intact(paths):
        if not all(map(is_fit, contents.values())) and (
            len(paths) > 1 or output_format in ("latex", "markdown")
        ):
            raise click.UsageError(
                "Tables for a paper come from the results of estimate or select."
            )
        if len(paths) > 1 and output_format in ("csv", "json", "html"):
            raise click.UsageError(f"--format {output_format} takes one results file.")
        if out:
            _save(contents, method, Path(out), paths)
        elif output_format == "table":
            notice("No files were written. Add --out DIR for the page, the figures and the tables.")
        _print(contents, output_format, table, method, verbose)


def _save(contents: dict[str, Any], method: str, directory: Path, inputs: list[Path]) -> None:
    from pelcli.cli.output import notice, warn
    from pelcli.report import files as report
    from pelcli.results.files import write_files

    first, *others = contents.values()
    notes: list[str] = []
    files = {} if others else report.page_files(first, notes)
    if report.is_fit(first):
        files |= report.table_files(contents, method)
    replaces_a_report = "report.html" in files and (directory / "report.html").is_file()
    write_files(directory, files, inputs, report.OPTIONAL_FILES if replaces_a_report else ())
    notice(f"Saved {next(iter(files))} and {len(files) - 1} more files in {directory}")
    warn(notes)


def _print(
    contents: dict[str, Any], output_format: str, table: str | None, method: str, verbose: bool
) -> None:
    import pandas as pd

    from pelcli.cli.output import emit, show_table, warn
    from pelcli.report import files as report
    from pelcli.report.study_views import study_view
    from pelcli.report.terminal import result_view

    first, *others = contents.values()
    if output_format == "html":
        click.echo(next(iter(report.page_files(first, [], with_figures=False).values())))
    elif others or output_format in ("latex", "markdown"):
        tables = report.fit_tables(contents, method)
        if table and table not in tables:
            raise click.UsageError("The results of select hold no estimates. Use --table moments.")
        chosen = tables[table or next(iter(tables))]
        show_table(chosen, output_format)
        warn(
            f"{label.rstrip(':')}: {text}" if others else text
            for label, each in contents.items()
            for text in each["warnings"]
        )
    else:
        main = next(
            first[key]
            for key in (table, "estimates", "moments", "spread", "summary")
            if first.get(key)
        )
        emit(
            output_format,
            first,
            pd.DataFrame(main),
            partial(result_view, verbose=verbose) if report.is_fit(first) else study_view,
        )
