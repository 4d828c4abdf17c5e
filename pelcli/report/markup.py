"""Markdown, HTML and CSV for a table of text. Every cell is escaped."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from html import escape

from pelcli.report.latex import latex
from pelcli.report.paper_tables import TextTable
from pelcli.report.table_notes import IN_PARENTHESES
from pelcli.results.formats import defused

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9])?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# What a spreadsheet would turn into a number, a date or a truth value: (1), 1-2, 5% or Mar 2020.
_CONVERTED = re.compile(
    rf"(?=.*\d)([-+\d\s.,:/%()$€£]|(?<=\d)e(?=[-+]?\d)|{_MONTH}|[ap]m\b)+|true|false", re.IGNORECASE
)


def markdown_text(text: str) -> str:
    text = re.sub(r"[\x00-\x1f\x7f]", " ", text).replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"([\\`*_\[\]|~$>])", r"\\\1", text)


def markdown(table: TextTable) -> str:
    rows = [
        [markdown_text(cell) for cell in row] for row in (table.headers, *table.rows, *table.footer)
    ]
    rows.insert(1, [":--" if at < table.labels else "--:" for at in range(len(table.headers))])
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([*lines, "", markdown_text(" ".join(table.notes))]).rstrip() + "\n"


def html(table: TextTable, caption: str = "", most_rows: int | None = None) -> str:
    """Return one table element, with its notes in the last row."""

    def line(cells: Sequence[str], tag: str = "td") -> str:
        sides = ("left" if at < table.labels else "right" for at in range(len(cells)))
        parts = (
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    shown = table.rows[:most_rows]
    notes = [*table.notes]
    if len(shown) < len(table.rows):
        notes.insert(0, f"Another {len(table.rows) - len(shown):,} lines are not shown.")
    spanning = f'<td colspan="{len(table.headers)}" style="text-align: left; max-width: 40em">'
    parts = [
        f"<table><caption>{escape(caption)}</caption>" if caption else "<table>",
        f"<thead>{line(table.headers, 'th')}</thead>",
        "<tbody>",
        *map(line, shown),
        "</tbody>\n<tfoot>",
        *map(line, table.footer),
        f"<tr>{spanning}<small>{escape(' '.join(notes))}</small></td></tr>",
        "</tfoot>\n</table>\n",
    ]
    return "\n".join(parts)


def comma_separated(table: TextTable) -> str:
    """Write cells that a spreadsheet opens with the values that they show."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_as_text, table.headers))
    for row in (*table.rows, *table.footer):
        writer.writerow([*map(_as_text, row[: table.labels]), *map(_bare, row[table.labels :])])
    for note in table.notes:
        text = note.replace(IN_PARENTHESES, "Standard errors are under the estimates")
        writer.writerow([defused(text), *[""] * (len(table.headers) - 1)])
    return buffer.getvalue()


def _as_text(label: str) -> str:
    is_converted = _CONVERTED.fullmatch(label) and not _NUMBER.fullmatch(label)
    return f"'{label}" if is_converted else defused(label)


def _bare(cell: str) -> str:
    """Parentheses would make a number negative, and a comma is a decimal mark in many places."""
    if re.fullmatch(r"\([-+\d.e]+\)|[\d,]+", cell):
        return cell.strip("()").replace(",", "")
    # With stars it is no number, and its minus sign would start a formula.
    return re.sub(r"^-(?=.*\*$)", "−", cell)


WRITERS: dict[str, Callable[[TextTable], str]] = {
    "latex": latex,
    "markdown": markdown,
    "html": html,
    "csv": comma_separated,
}
