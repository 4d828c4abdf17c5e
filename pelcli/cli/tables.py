"""`pel table`."""

from pathlib import Path

import click

from pelcli.cli.options import data_option, example, run_options

_SUFFIXES = {"latex": "tex", "markdown": "md", "html": "html", "csv": "csv"}


@click.command(
    epilog=example("pel table specs/published/card_table.yaml --format latex > returns.tex")
)
@click.argument("source", metavar="TABLE", type=click.Path(allow_dash=True))
@data_option
@run_options(*_SUFFIXES)
def table(
    source: str,
    data: str | None,
    out: str | None,
    output_format: str,
    overrides: tuple[str, ...],
    jobs: int | None,
) -> None:
    """Fit every column of a paper's table, and print it.

    --data and --set apply to every column's spec. --out writes the table in all four formats.
    """
    from pelcli.cli.output import notice, progress_bar, show_table, warn
    from pelcli.progress import listening
    from pelcli.report.latex import unset_characters
    from pelcli.report.markup import WRITERS
    from pelcli.report.table_notes import table_warnings
    from pelcli.results.files import write_files
    from pelcli.tabulation import tabulate

    with progress_bar() as progress, listening(progress):
        found = tabulate(source, data, overrides)
    if out:
        files = {f"table.{end}": WRITERS[name](found.table) for name, end in _SUFFIXES.items()}
        write_files(Path(out), files, found.inputs)
        notice(f"Saved {', '.join(files)} in {out}")
    show_table(found.table, output_format)
    warn([*found.doubts, *table_warnings(found.columns)])
    if out or output_format == "latex":
        warn(unset_characters(found.table))
