"""The commands that fit nothing: `check` and `models`."""

import click

from pelcli.cli.options import data_option, debug_option, example, format_option, spec_options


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
    """Validate a spec and its data, and show the model without fitting it."""
    import pandas as pd

    from pelcli.cli.output import emit, save_files
    from pelcli.pipeline import open_job, prepare
    from pelcli.results.model_view import describe_model, model_view

    job = open_job(spec, data, overrides)
    content = describe_model(job.spec, job.table, prepare(job)[0])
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
    from pelcli.models.registry import list_models, run_plugin
    from pelcli.results.text import grid

    for path in plugin:
        run_plugin(path)
    listed = list_models()
    view = grid(list(listed[0]), [list(row.values()) for row in listed], labels=3)
    emit(output_format, listed, pd.DataFrame(listed), lambda _: view)
