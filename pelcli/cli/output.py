"""Results to standard output; progress, notices and warnings to standard error."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console, Group, RenderableType

from pelcli.progress import Listener
from pelcli.report.text import as_text, grid, literal, paragraph, wrapped
from pelcli.report.wording import shortened

if TYPE_CHECKING:
    import pandas as pd

    from pelcli.report.paper_tables import TextTable

_STYLES = {"error": "bold red", "warning": "bold yellow"}


def _console(**settings: Any) -> Console:
    """Under NO_COLOR, leave out bold as well: rich by itself would drop only the colours."""
    return Console(color_system=None if os.environ.get("NO_COLOR") else "auto", **settings)


def _is_quiet() -> bool:
    return bool(click.get_current_context().meta.get("quiet"))


def complain(kind: str, message: str) -> None:
    """Print an error or a warning. For a program that reads them, each stays on one line."""
    console = _console(stderr=True, soft_wrap=True)
    text = f"{kind}: {message}"
    if kind == "warning" and (sys.stderr.isatty() or "COLUMNS" in os.environ):
        text = "\n".join(wrapped(text, max(console.width, 40)))
    line = literal(text)
    line.stylize(_STYLES[kind], 0, len(kind) + 1)
    console.print(line)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        complain("warning", warning)


def notice(message: str) -> None:
    if not _is_quiet():
        click.echo(literal(message).plain, err=True)


def show(view: RenderableType) -> None:
    if sys.stdout.isatty():
        _console().print(view, soft_wrap=True)
    else:
        click.echo(as_text(view))


def show_table(table: "TextTable", output_format: str) -> None:
    from pelcli.report.markup import WRITERS

    if output_format == "table":
        body = grid(table.headers, [*table.rows, *table.footer], table.labels)
        show(Group(body, paragraph(" ".join(table.notes), "dim")))
    else:
        click.echo(WRITERS[output_format](table), nl=False)


def emit(
    output_format: str, content: Any, table: "pd.DataFrame", view: Callable[[Any], RenderableType]
) -> None:
    """Print `content` as JSON, its main `table` as CSV, or its `view`; then its warnings."""
    from pelcli.results.formats import csv_text, json_text, plain

    try:
        if output_format == "table":
            show(view(plain(content)))
        else:
            sys.stdout.write(json_text(content) if output_format == "json" else csv_text(table))
            sys.stdout.flush()
    finally:
        warnings = content["warnings"] if isinstance(content, Mapping) else []
        warn(map(shortened, warnings) if output_format == "table" else warnings)


def save_files(directory: str | None, files: Mapping[str, Any], inputs: Sequence[Path]) -> None:
    """If a folder is named, write each value in the format that its name says."""
    from pelcli.results.files import write_files
    from pelcli.results.formats import csv_text, json_text, yaml_text

    if directory:
        writers = {".csv": csv_text, ".json": json_text, ".yaml": yaml_text}
        texts = {name: writers[Path(name).suffix](value) for name, value in files.items()}
        write_files(Path(directory), texts, inputs)
        notice(f"Saved {', '.join(files)} in {directory}")


@contextmanager
def progress_bar() -> Iterator[Listener | None]:
    """Yield a function of (step, done, total) that moves a bar; or None, off a terminal."""
    if _is_quiet() or not sys.stderr.isatty():
        yield None
        return
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=_console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        bar.add_task("Building the model", total=None)

        def move(step: str, done: int, total: int | None) -> None:
            if bar.tasks[0].description != step:
                bar.remove_task(bar.task_ids[0])
                bar.add_task(step, total=total)
            bar.update(bar.task_ids[0], completed=done, total=total)

        yield move
