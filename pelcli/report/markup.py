"""LaTeX, Markdown, HTML and CSV for a table of text. Every cell is escaped."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Sequence
from html import escape

from pelcli.report.paper_tables import TextTable
from pelcli.results.formats import defused

# A tabular cannot break across pages, so a long table is set as several.
_ROWS_A_PAGE = 36
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_MATH = {
    chr(0x3B1 + at): name if name == "o" else f"\\{name}" for at, name in enumerate(_GREEK.split())
}
_MATH |= {
    "Γ": r"\Gamma",
    "Δ": r"\Delta",
    "Σ": r"\Sigma",
    "Ω": r"\Omega",
    "−": "-",
    "²": "^2",
    "³": "^3",
}
_LATEX = (
    {character: "\\" + character for character in "&%$#_{}"}
    # After the \\ that ends a row, LaTeX would read these as its options.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {character: rf"\ensuremath{{{symbol}}}" for character, symbol in _MATH.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\`{}",
        "€": r"\texteuro{}",
    }
    | {character: character for character in "ßæÆœŒøØłŁ£°–—"}
)
# The combining accents that LaTeX's default fonts can set.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def latex_text(text: str) -> str:
    """Escape for pdflatex. A character that it cannot set is written as its code point."""
    return re.sub(r"-(?=-)", "-{}", "".join(map(_latex_character, text)))


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character.isascii() and character.isprintable():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"(U+{ord(character):04X})"


def latex(table: TextTable) -> str:
    """Return tabulars to \\input. They need the booktabs package, and no other."""

    def line(cells: Sequence[str], names: int = table.labels) -> str:
        escaped = [latex_text(cell) for cell in cells]
        numbers = [re.sub(r"(?<!e)-(?=\d|inf)", "$-$", cell) for cell in escaped[names:]]
        numbers = [re.sub(r"(?<=\d)(\{\*\})+$", _superscript, cell) for cell in numbers]
        return " & ".join(escaped[:names] + numbers) + r" \\"

    columns = "l" * table.labels + ("c" if table.footer else "r") * (
        len(table.headers) - table.labels
    )
    pages = []
    for first in range(0, max(len(table.rows), 1), _ROWS_A_PAGE):
        body = [line(row) for row in table.rows[first : first + _ROWS_A_PAGE]]
        if table.footer and first + _ROWS_A_PAGE >= len(table.rows):
            body += [r"\midrule", *map(line, table.footer)]
        head = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            line(table.headers, len(table.headers)),
            r"\midrule",
        ]
        pages.append("\n".join([*head, *body, r"\bottomrule", r"\end{tabular}"]))
    text = latex_text(" ".join(table.notes))
    notes = rf"\smallskip{{\footnotesize\raggedright\noindent {text}\par}}"
    return "% Needs \\usepackage{booktabs}.\n" + "\n\n".join([*pages, notes]) + "\n"


def _superscript(stars: re.Match[str]) -> str:
    return "$^{" + "*" * stars[0].count("*") + "}$"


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
    """Keep a spreadsheet from running any name or note as a formula. Numbers stay as they are."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(defused, table.headers))
    for row in (*table.rows, *table.footer):
        writer.writerow([*map(defused, row[: table.labels]), *row[table.labels :]])
    writer.writerows([defused(note), *[""] * (len(table.headers) - 1)] for note in table.notes)
    return buffer.getvalue()


WRITERS: dict[str, Callable[[TextTable], str]] = {
    "latex": latex,
    "markdown": markdown,
    "html": html,
    "csv": comma_separated,
}
