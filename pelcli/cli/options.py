"""The options that the commands share."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _remember(context: click.Context, parameter: click.Parameter, value: bool) -> None:
    if value:
        context.meta[str(parameter.name)] = True


debug_option = click.option(
    "--debug", is_flag=True, expose_value=False, callback=_remember, help="Show tracebacks."
)
quiet_option = click.option(
    "--quiet",
    "-q",
    is_flag=True,
    expose_value=False,
    callback=_remember,
    help="No progress or notices. Warnings and errors still appear.",
)
verbose_option = click.option(
    "--verbose", "-v", is_flag=True, help="Show every coefficient and check, and the tuning."
)
spec_argument = click.argument("spec", type=click.Path(allow_dash=True))
data_option = click.option(
    "--data",
    type=click.Path(allow_dash=True),
    help="The data file, in place of the spec's; - is standard input.",
)
out_option = click.option(
    "--out", type=click.Path(), metavar="DIR", help="The folder for the result files."
)
set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY.PATH=VALUE",
    help="Change one key of the spec. Repeatable.",
)
jobs_option = click.option(
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Processes for simulate and stability (default: all cores). Never changes the numbers.",
)


def formats_option(*others: str) -> Callable[[Any], Any]:
    """Offer these formats, beside the table for a terminal."""
    return click.option(
        "--format",
        "output_format",
        type=click.Choice(["table", *others]),
        default="table",
        show_default=True,
        help="What goes to standard output.",
    )


format_option = formats_option("csv", "json")


def run_options(*formats: str) -> Callable[[Command], Command]:
    """Add the options of every command that fits."""
    shared = (out_option, formats_option(*formats), set_option, jobs_option, quiet_option)
    return lambda command: reduce(
        lambda each, add: add(each), [debug_option, *shared[::-1]], command
    )


def spec_options(command: Command) -> Command:
    return spec_argument(run_options("csv", "json")(command))


def example(*lines: str) -> str:
    """Return a help epilog that click will not wrap."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)
