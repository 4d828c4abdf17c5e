"""The look that all figures share, and their export."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
from matplotlib.figure import Figure

# Dark against light, and filled against hollow, so that print in grey loses nothing.
INK, ACCENT, ALERT, MUTED = "#222222", "#0b5394", "#b3400b", "#8c959d"
# Each verdict's colour and marker. The later ones are drawn on top.
VERDICT_STYLES = {
    "assumed": (INK, "s"),
    "kept": (MUTED, "o"),
    "suspect": ("#d9900a", "^"),
    "invalid": (ALERT, "D"),
    "trusted": (ACCENT, "s"),
}
WIDTH = 6.3
# Up to this many moments, a figure has room for their names.
MOST_NAMED = 45
_SETTINGS = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9,
    "font.size": 8.5,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.hashsalt": "pel",
    "text.parse_math": False,  # A dollar sign in a user's name is a dollar sign.
}
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}


@dataclass(frozen=True)
class Plot:
    """A figure with its file name, less the extension, and its caption."""

    name: str
    caption: str
    figure: Figure

    def export(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        self.figure.savefig(
            buffer, format=kind, dpi=200 if kind == "svg" else 300, metadata=_UNDATED[kind]
        )
        return buffer.getvalue()


@contextmanager
def house_style(notes: list[str]) -> Iterator[None]:
    """Draw and export under this. It notes characters that the font lacks."""
    with (
        matplotlib.style.context(["default", _SETTINGS]),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        yield
    if any("missing from" in str(each.message) for each in caught):
        notes.append(
            "The figures' font lacks some characters of your names, and shows boxes for them."
        )


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def short(name: str, most: int = 28) -> str:
    name = "".join(character if character.isprintable() else "?" for character in name)
    return name if len(name) <= most else name[: most - 1] + "…"
