"""Plain building blocks for the terminal. Users' text is never read as markup."""

import io
import re
from collections.abc import Iterable, Sequence
from textwrap import fill

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

# Wider than any table, for output that is not a terminal: numbers are never cut or wrapped.
UNLIMITED_WIDTH = 10_000
PARAGRAPH_WIDTH = 80


def literal(text: str, style: str = "") -> Text:
    """Return text to show as it is, less the control characters that would drive a terminal."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text), style=style)


def paragraph(text: str, style: str = "") -> Text:
    return literal(
        fill(text, PARAGRAPH_WIDTH, break_on_hyphens=False, break_long_words=False), style
    )


def grid(headers: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> Table:
    """Return a table whose first `labels` columns are text, and the rest numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for position, header in enumerate(headers):
        justify = "left" if position < labels else "right"
        table.add_column(literal(header), justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        table.add_row(*map(literal, row))
    return table


def as_text(view: RenderableType) -> str:
    """Render without colour."""
    buffer = io.StringIO()
    Console(file=buffer, width=UNLIMITED_WIDTH, color_system=None, force_jupyter=False).print(view)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())
