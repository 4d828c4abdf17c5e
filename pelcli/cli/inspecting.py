"""The commands that fit nothing: `init`, `check`, `models` and `schema`."""

import click

from pelcli.cli.options import (
    data_option,
    debug_option,
    example,
    format_option,
    set_option,
    spec_options,
)


@click.command(
    epilog=example("pel init wages.csv > wages.yaml", "pel init wages.xlsx --set data.sheet=2019")
)
@click.argument("data", type=click.Path(allow_dash=True))
@set_option
@debug_option
def init(data: str, overrides: tuple[str, ...]) -> None:
    """Print a commented starter spec for a data file."""
    from pelcli.cli.output import warn
    from pelcli.reading.read import read_source
    from pelcli.reading.starter import starter_spec
    from pelcli.reading.table import Table
    from pelcli.spec.loader import load_spec
    from pelcli.spec.schema import DataOnly

    loaded = load_spec({"data": {"path": data}}, DataOnly, overrides)
    options = loaded.spec.data
    with loaded.origin.locating_errors():
        table = Table(read_source(data, options), options)
        click.echo(starter_spec(table, options), nl=False)
    warn(loaded.origin.doubts + table.doubts + table.notes)


@click.command(epilog=example("pel check wages.yaml --data wages.dta"))
@data_option
@spec_options
def check(
    spec: str,
    data: str | None,
    out: str | None,
    output_format: str,
    overrides: tuple[str, ...],
    jobs: int | None,
) -> None:
    """Validate a spec and its data, without fitting."""
    import pandas as pd

    from pelcli.cli.output import emit, progress_bar, save_files
    from pelcli.pipeline import describe, open_job
    from pelcli.progress import listening
    from pelcli.report.model_view import model_view

    job = open_job(spec, data, overrides)
    with progress_bar() as progress, listening(progress):
        content = describe(job)
    save_files(out, {"check.json": content}, job.inputs)
    emit(output_format, content, pd.DataFrame(content["terms"]), model_view)


@click.command(epilog=example("pel models --plugin my_moments.py"))
@click.option(
    "--plugin", type=click.Path(), multiple=True, help="Run this file, and list its models too."
)
@format_option
@debug_option
def models(plugin: tuple[str, ...], output_format: str) -> None:
    """List the moment models that a spec can name."""
    import pandas as pd

    from pelcli.cli.output import emit
    from pelcli.models.registry import list_models
    from pelcli.report.text import grid

    listed = list_models(plugin)
    view = grid(list(listed[0]), [list(row.values()) for row in listed], labels=3)
    emit(output_format, listed, pd.DataFrame(listed), lambda _: view)


@click.command(epilog=example("pel schema > pel.schema.json"))
@click.option("--simulate", is_flag=True, help="Describe the spec of a simulation instead.")
@click.option("--table", is_flag=True, help="Describe the spec of a paper's table instead.")
@debug_option
def schema(simulate: bool, table: bool) -> None:
    """Print the spec's JSON Schema, for completion in editors."""
    import json

    from pelcli.spec.schema import Spec
    from pelcli.spec.study import StudySpec
    from pelcli.spec.table import TableSpec

    if simulate and table:
        raise click.UsageError("Give --simulate or --table, not both.")
    document = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    document |= (StudySpec if simulate else TableSpec if table else Spec).model_json_schema()
    # The forms of a key overlap, which oneOf would count as a fault.
    click.echo(json.dumps(document, indent=2, ensure_ascii=False).replace('"oneOf":', '"anyOf":'))
