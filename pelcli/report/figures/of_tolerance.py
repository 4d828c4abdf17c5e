"""The tolerant estimate and interval, as more moments may be invalid."""

from typing import Any

import numpy as np

from pelcli.report import answers, wording
from pelcli.report.digits import Record, percent
from pelcli.report.figures.style import ACCENT, ALERT, INK, MUTED, Plot, new_figure, short


def tolerance_plot(result: Record) -> Plot:
    records = answers.tolerant_records(result)[: answers.MOST_FOCUS]
    figure = new_figure(1.2 + 1.8 * len(records))
    panels = figure.subplots(len(records), sharex=True, squeeze=False)[:, 0]
    for axes, record in zip(panels, records, strict=True):
        rows = wording.rows_for(result, "estimates", record["parameter"])
        first = next((row for row in rows if row["method"] == "ppel" and row["std_error"]), None)
        _draw(axes, record, first)
    panels[-1].set_xlabel(f"How many uncertain {wording.moment_noun(result)}s may be invalid")
    if (legend := panels[0].get_legend_handles_labels())[0]:
        figure.legend(*legend, loc="outside upper right")
    caption = (
        f"The tolerant estimate and {percent(records[0]['level'])} interval, as more may be "
        "invalid. The thick one is the headline. A pale one gains nothing from the uncertain "
        "moments, and an arrow marks one that runs off the figure."
    )
    return Plot("tolerance", caption, figure)


def _draw(axes: Any, record: Record, first_row: Record | None) -> None:
    curve = record["curve"]
    bottom, top = _window(record, first_row)
    if first_row:
        ends = (first_row["ci_lower"], first_row["ci_upper"])
        axes.axhspan(*ends, color=ACCENT, alpha=0.14, linewidth=0, label="PPEL's interval")
    for place, each in enumerate(curve):
        is_headline = each["max_invalid"] == record["max_invalid"]
        colour = ALERT if is_headline else INK if each.get("uses_herd", True) else MUTED
        for low, high in each["pieces"]:
            low = bottom if low is None else max(low, bottom)
            high = top if high is None else min(high, top)
            if low <= high:
                axes.vlines(place, low, high, colour, linewidth=3 if is_headline else 1.6)
            if low == bottom:
                axes.plot(place, bottom, "v", color=colour, clip_on=False)
            if high == top:
                axes.plot(place, top, "^", color=colour, clip_on=False)
        if each.get("estimate") is not None:
            axes.plot(place, each["estimate"], "o", color=colour, markerfacecolor="white")
        if not each["pieces"]:
            middle = (bottom + top) / 2
            axes.text(place, middle, "refuted", rotation=90, ha="center", va="center", color=INK)
    if bottom < record["hypothesis"] < top:
        axes.axhline(record["hypothesis"], color=INK, linewidth=0.6, linestyle="--")
    axes.set_xticks(np.arange(len(curve)), [f"{each['max_invalid']:,}" for each in curve])
    axes.set(xlim=(-0.5, len(curve) - 0.5), ylim=(bottom, top), ylabel=short(record["parameter"]))


def _window(record: Record, first_row: Record | None) -> tuple[float, float]:
    """Far pieces would squeeze the rest, so reach only so far beyond the main ones."""
    pieces = [piece for each in record["curve"] for piece in each["pieces"]]
    ends = [end for piece in pieces for end in piece if end is not None]
    core = ends[:2]
    if first_row:
        core += [first_row["ci_lower"], first_row["ci_upper"]]
    if len(core) < 2:
        core += [record["hypothesis"] - 1, record["hypothesis"] + 1]
    reach = 3 * (max(core) - min(core)) + 1e-12
    candidates = [*core, *ends, record["hypothesis"]]
    shown = [each for each in candidates if min(core) - reach < each < max(core) + reach]
    return min(shown) - 0.03 * reach, max(shown) + 0.03 * reach
