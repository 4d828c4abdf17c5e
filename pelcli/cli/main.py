"""The command group, and the one place where faults become messages and exit statuses."""

import errno
import gc
import os
import sys
from typing import Any

import click

from pelcli.cli.fitting import estimate, select
from pelcli.cli.inspecting import check, init, models, schema
from pelcli.cli.options import debug_option, example
from pelcli.cli.reporting import report
from pelcli.cli.studies import simulate, stability
from pelcli.cli.tables import table
from pelcli.errors import PelError
from pelcli.version import __version__

_INTERRUPTED = 130
# Imports make many objects and no garbage, and one fit makes little. Looking for it would add a
# third to a small fit's command.
_ONE_FIT = ("estimate", "select", "check")
_OBJECTS_BETWEEN_COLLECTIONS = 300_000


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
            return result
        except (click.ClickException, click.exceptions.Exit):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if _is_closed_pipe(error):
                # The reader has all it wants. Python would complain when it flushes at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                ctx.exit(0)
            if ctx.meta.get("debug"):
                raise
            from pelcli.cli.output import complain

            message, status = _explain(error)
            complain("error", message)
            ctx.exit(status)


def _is_closed_pipe(error: BaseException, platform: str = sys.platform) -> bool:
    """Windows calls writing to one an invalid argument."""
    on_windows = (
        platform == "win32"
        and isinstance(error, OSError)
        and error.errno == errno.EINVAL
        and not error.filename
    )
    return on_windows or isinstance(error, BrokenPipeError)


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, PelError):
        return str(error), error.exit_status
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted.", _INTERRUPTED
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows or columns, or a larger machine.", 2
    if isinstance(error, OSError):
        return f"{error}.", 2
    return f"pel failed unexpectedly ({error!r}). Run it with --debug, and report the output.", 3


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=example("pel estimate specs/linear.yaml --out results"),
)
@click.version_option(__version__, prog_name="pel", message="%(prog)s %(version)s")
@debug_option
def pel() -> None:
    """Cull invalid instruments by penalized empirical likelihood, and estimate with the rest.

    Exit status: 0 success, 2 a fault in the command, spec or data, 3 no trustworthy fit.
    """


for _command in (estimate, select, init, check, table, stability, simulate, report, models, schema):
    pel.add_command(_command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Piped CSV and JSON are UTF-8 on every system; a terminal keeps its own encoding.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    if sys.argv[1:] and sys.argv[1] in _ONE_FIT:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        pel(prog_name="pel")
    finally:
        gc.freeze()  # No garbage is worth collecting at the exit.
