"""Plain building blocks for a terminal of 80 columns. Users' text is never read as markup."""

import io
import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from textwrap import wrap

from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.text import Text

WIDTH = 80
_GAP = "  "
_NARROWEST_LABEL = 22
# The spaces at which a line may not break: within an interval, and around a relation.
_BOUND = re.compile(r"(?<=[\df],) (?=-?(\d[^ ]*|inf)[\])])| (?=[=<>] )|(?<= [=<>]) ")


def literal(text: str, style: str = "") -> Text:
    """Return text to show as it is, less the control characters that would drive a terminal."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text), style=style)


def wrapped(text: str, width: int = WIDTH, break_words: bool = False) -> list[str]:
    """Break text into lines, never within a number or an interval."""
    bound = _BOUND.sub("\ue000", text)
    lines = wrap(bound, width, break_on_hyphens=break_words, break_long_words=break_words)
    return [line.replace("\ue000", " ") for line in lines] or [""]


def paragraph(text: str, style: str = "") -> Text:
    return literal("\n".join(wrapped(text)), style)


def grid(
    headers: Sequence[str],
    rows: Iterable[Sequence[str]],
    labels: int = 1,
    optional: Sequence[int] = (),
) -> Text:
    """Return a table whose first `labels` columns are text, and the rest numbers.

    To fit, it first gives up the `optional` columns in their order, and then wraps the text.
    Numbers are never cut: if they still do not fit, half of the columns go below the others.
    """
    columns = [[literal(cell).plain for cell in each] for each in zip(headers, *rows, strict=True)]
    widths = {at: max(map(cell_len, column)) for at, column in enumerate(columns)}

    def excess() -> int:
        return sum(widths.values()) + len(_GAP) * (len(widths) - 1) - WIDTH

    for at in optional:
        if excess() > 0:
            del widths[at]
    spare = sum(max(widths[at] - _NARROWEST_LABEL, 0) for at in range(labels))
    if excess() > spare and len(widths) > labels + 1:
        return _in_halves([columns[at] for at in widths], labels)
    for _ in range(min(excess(), spare)):
        widths[max(range(labels), key=widths.__getitem__)] -= 1

    def line(row: Sequence[str]) -> str:
        cells = [
            _fitted(row[at], width) if at < labels else [row[at]] for at, width in widths.items()
        ]
        parts = zip_longest(*cells, fillvalue="")
        return "\n".join(_aligned(part, widths, labels) for part in parts)

    head, *body = map(line, zip(*columns, strict=True))
    table = Text(no_wrap=True, overflow="ignore")
    table.append(head, "bold")
    table.append("\n".join(["", "─" * (excess() + WIDTH), *body]))
    return table


def _in_halves(columns: Sequence[Sequence[str]], labels: int) -> Text:
    middle = (labels + len(columns) + 1) // 2
    tables = []
    for half in (columns[labels:middle], columns[middle:]):
        headers, *rows = zip(*columns[:labels], *half, strict=True)
        tables.append(grid(headers, [row for row in rows if any(row[labels:])], labels))
    return Text("\n\n", no_wrap=True, overflow="ignore").join(tables)


def _fitted(cell: str, width: int) -> list[str]:
    return [cell] if cell_len(cell) <= width else wrapped(cell, width, break_words=True)


def _aligned(cells: Sequence[str], widths: dict[int, int], labels: int) -> str:
    padded = []
    for cell, (at, width) in zip(cells, widths.items(), strict=True):
        padding = " " * (width - cell_len(cell))
        padded.append(cell + padding if at < labels else padding + cell)
    return _GAP.join(padded).rstrip()


def as_text(view: RenderableType) -> str:
    """Render without colour."""
    buffer = io.StringIO()
    Console(file=buffer, color_system=None, force_jupyter=False).print(view, soft_wrap=True)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())
