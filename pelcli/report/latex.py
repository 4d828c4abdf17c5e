"""A table of text as LaTeX that pdflatex sets with booktabs alone. Every cell is escaped."""

import re
import unicodedata
from collections.abc import Sequence

from pelcli.errors import name_list
from pelcli.report.paper_tables import TextTable

# A tabular cannot break across pages, so a long table is set as several.
_ROWS_A_PAGE = 36
# Ever smaller type and gaps, to try until a table fits the line.
_SIZES = {"small": 5, "footnotesize": 4, "scriptsize": 3}


def _commands(characters: str, names: str) -> dict[str, str]:
    return {each: f"\\{name}" for each, name in zip(characters, names.split(), strict=True)}


_MATH = (
    _commands(
        "αβγδεϵζηθϑικλμµνξπρϱςστυφϕχψω",
        "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda mu mu "
        "nu xi pi rho varrho varsigma sigma tau upsilon varphi phi chi psi omega",
    )
    | _commands("ΓΔ∆ΘΛΞΠΣΥΦΨΩ", "Gamma Delta Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega")
    | _commands(
        "×÷±∓·⋅∗≤≥≠≈≡∼∝∞∂∇∑∏√∈∉⊂∩∪⊗¬→←↔↑↓⇒ℓ",
        "times div pm mp cdot cdot ast leq geq neq approx equiv sim propto infty partial nabla sum "
        "prod surd in notin subset cap cup otimes neg rightarrow leftarrow leftrightarrow uparrow "
        "downarrow Rightarrow ell",
    )
    | {"−": "-", "ο": "o", "′": "'", "″": "''", "<": "<", ">": ">", "°": r"^\circ"}
)
_TEXT = (
    {character: "\\" + character for character in "&%$#_{}"}
    # After the \\ that ends a row, LaTeX would read these as its options.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {character: rf"\ensuremath{{{symbol}}}" for character, symbol in _MATH.items()}
    | {
        character: f"{command}{{}}"
        for character, command in _commands(
            "\\~^|€¥¢§¶†‡•…‰©®™ı‘’“”¡¿",
            "textbackslash textasciitilde textasciicircum textbar texteuro textyen textcent S P "
            "dag ddag textbullet dots textperthousand copyright textregistered texttrademark i "
            "textquoteleft textquoteright textquotedblleft textquotedblright textexclamdown "
            "textquestiondown",
        ).items()
    }
    # The default font encoding lacks these.
    | {
        character: rf"{{\fontencoding{{T1}}\selectfont{command}}}"
        for character, command in _commands(
            "«»„đĐðÐþÞ", "guillemotleft guillemotright quotedblbase dj DJ dh DH th TH"
        ).items()
    }
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ‐‑", "ABEZHIKMNOPTX--", strict=True))
    | {'"': r"\texttt{\char34}", "`": r"\`{}", "⁄": "/"}
    | {character: character for character in "ßæÆœŒøØłŁ£–—"}
)
_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0328",
    "` ' ^ ~ = u . \" r H v d textcommabelow c k",
)
_MATH_ACCENTS = _commands("\u0301\u0302\u0303\u0304\u0307", "acute hat tilde bar dot")
_LETTER_WITH_MARKS = re.compile(".[\u0300-\u036f]*", re.DOTALL)


def latex_text(text: str) -> str:
    """Escape for pdflatex. A character that it cannot set is written as its code point."""
    letters = _LETTER_WITH_MARKS.findall(text)
    escaped = (_set(each) or "".join(f"(U+{ord(part):04X})" for part in each) for each in letters)
    return re.sub(r"-(?=-)", "-{}", "".join(escaped))


def unset_characters(table: TextTable) -> list[str]:
    """Return a warning if some characters would be shown as code points."""
    rows = (table.headers, *table.rows, *table.footer, table.notes)
    letters = _LETTER_WITH_MARKS.findall(" ".join(cell for row in rows for cell in row))
    if not (unset := [each for each in dict.fromkeys(letters) if not _set(each)]):
        return []
    return [f"pdflatex cannot set {name_list(unset)}, so the LaTeX has their code points."]


def _set(letter: str) -> str:
    """Return the LaTeX for a character with its accents, or nothing if there is none."""
    if letter in _TEXT:
        return _TEXT[letter]
    if letter.isspace() or (letter.isascii() and letter.isprintable()):
        return " " if letter.isspace() else letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATH and all(mark in _MATH_ACCENTS for mark in marks):
        return rf"\ensuremath{{{_accented(_MATH[base], marks, _MATH_ACCENTS)}}}"
    if base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        is_dotless = base in "ij" and any(unicodedata.combining(mark) == 230 for mark in marks)
        text = _accented(f"\\{base}" if is_dotless else base, marks, _ACCENTS)
        return rf"{{\fontencoding{{T1}}\selectfont{text}}}" if "\u0328" in marks else text
    # What is left may be another's raised, lowered or wide form, or a fraction.
    form = unicodedata.decomposition(letter[0]).partition(" ")[0]
    parts = list(map(_set, unicodedata.normalize("NFKC", letter))) if form.startswith("<") else []
    if not all(parts) or not parts:
        return ""
    command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(form, "")
    return f"{command}{{{''.join(parts)}}}"


def _accented(text: str, marks: Sequence[str], commands: dict[str, str]) -> str:
    for mark in marks:
        text = f"{commands[mark]}{{{text}}}"
    return text


def _number(cell: str) -> str:
    text = re.sub(r"(?<=\d)e([-+])0*(\d+)", r"$\\times10^{\1\2}$", latex_text(cell))
    text = re.sub(r"(?<!\^\{)-(?=\d|inf)", "$-$", text).replace("^{+", "^{")
    text = re.sub(r"\binf\b", r"$\\infty$", text)
    text = re.sub(r"(\{\*\})+$", lambda stars: f"$^{{{'*' * stars[0].count('*')}}}$", text)
    return text.replace("$$", "")


def latex(table: TextTable) -> str:
    """Return tabulars to \\input, each in the largest type that fits, and then the notes."""

    def line(cells: Sequence[str], names: int = table.labels) -> str:
        return " & ".join([*map(latex_text, cells[:names]), *map(_number, cells[names:])]) + r" \\"

    n_numbers = len(table.headers) - table.labels
    columns = "l" * table.labels + ("c" if table.footer else "r") * n_numbers
    pages = []
    for first in range(0, max(len(table.rows), 1), _ROWS_A_PAGE):
        is_last = first + _ROWS_A_PAGE >= len(table.rows)
        body = [line(row) for row in table.rows[first : first + _ROWS_A_PAGE]]
        if table.footer and is_last:
            body += [r"\midrule", *map(line, table.footer)]
        head = [rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\toprule"]
        head += [line(table.headers, len(table.headers)), r"\midrule"]
        tabular = "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}"])
        pages.append(_fitted(tabular, latex_text(" ".join(table.notes)) if is_last else ""))
    return "% Needs \\usepackage{booktabs}.\n" + "\n\n".join(pages) + "\n"


def _fitted(tabular: str, notes: str) -> str:
    """Measure the tabular in a box, and make the notes as wide, unless it is very narrow."""
    lines = [r"{\def\tablebody{%", tabular + "}%", r"\sbox0{\tablebody}%"]
    lines += [
        rf"\ifdim\wd0>\linewidth\sbox0{{\{size}\tabcolsep={gap}pt\tablebody}}\fi"
        for size, gap in _SIZES.items()
    ]
    lines += [r"\noindent\begin{minipage}{\ifdim\wd0>.6\linewidth\wd0\else.6\linewidth\fi}"]
    lines += [r"\smallskip\centerline{\usebox0}"]
    if notes:
        lines += [rf"\smallskip\footnotesize\emergencystretch=2em \emph{{Notes:}} {notes}"]
    return "\n".join([*lines, r"\end{minipage}}"])
