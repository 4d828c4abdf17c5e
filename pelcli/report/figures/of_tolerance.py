"""The curve s*(θ): how many moments must be invalid for each value to be in the tolerant set."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from pelcli.report import answers, wording
from pelcli.report.digits import Record, percent, saved_set
from pelcli.report.figures.style import ACCENT, ALERT, INK, MUTED, Plot, new_figure, short

_TRUSTED = "Trusted ones alone"


def tolerance_plot(result: Record) -> Plot:
    """Draw one panel for each parameter of main interest."""
    records = answers.tolerant_records(result)[: answers.MOST_FOCUS]
    noun = wording.moment_noun(result)
    figure = new_figure(1.0 + 2.2 * len(records))
    panels = figure.subplots(len(records), squeeze=False)[:, 0]
    for axes, record in zip(panels, records, strict=True):
        _draw(axes, record)
        axes.set(xlabel=short(record["parameter"]), ylabel=f"{noun.title()}s invalid, s")
    legends = [dict(zip(*each.get_legend_handles_labels()[::-1], strict=True)) for each in panels]
    if handles := {label: handle for each in legends for label, handle in each.items()}:
        figure.legend(handles.values(), handles, loc="outside upper center", ncols=3)
    caption = (
        f"The {percent(records[0]['level'])} tolerant set as more {noun}s may be invalid. The "
        "curve is the fewest that must be, for each value to be in the set. So the set at any s is "
        "the blue part of that height. The dashed line is the hypothesis."
    )
    if _TRUSTED in handles:
        caption += " The grey band is the trusted answer, which stands once the set is no shorter."
    return Plot("tolerance", caption, figure)


def _draw(axes: Any, record: Record) -> None:
    sets = [each for each in record["curve"] if each["pieces"] and each.get("uses_herd", True)]
    trusted = record["curve"][-1]
    headline = answers.answer_at(record, record["max_invalid"])
    left, right = _window(record, [*sets[:1], headline, trusted])
    values, counts = _curve(record, sets)
    breakdown = (record["breakdown"] or 0) % trusted["max_invalid"]  # That of all marks no height.
    highest = max(record["max_invalid"], breakdown, record["fewest_invalid"] or 0)
    top = min(1.3 * highest + 2, trusted["max_invalid"] + 0.5)
    if np.isfinite(counts).any():
        # The curve is known only for as long as the uncertain moments add something.
        ceiling = min(np.nanmax(counts) + 1, top)
        counts = np.nan_to_num(counts, nan=ceiling)
        axes.fill_between(values, counts.clip(max=ceiling), ceiling, step="mid", **_shade(ACCENT))
        counts[counts == ceiling] = np.nan
        axes.step(values, counts, where="mid", color=ACCENT, label="Fewest invalid")
    if saved_set(trusted).shape == "bounded":
        axes.axvspan(*saved_set(trusted).hull, label=_TRUSTED, **_shade(MUTED))
    for at, piece in enumerate(saved_set(headline).pieces):
        label = None if at else f"Set at s = {record['max_invalid']:,}"
        ends = np.clip(piece, left, right)
        axes.hlines(record["max_invalid"], *ends, ALERT, linewidth=3, label=label, zorder=3)
    if headline.get("estimate") is not None:
        point = headline["estimate"], record["max_invalid"]
        axes.plot(*point, "o", color=ALERT, markerfacecolor="white", zorder=4)
    axes.axvline(record["hypothesis"], color=INK, linewidth=0.6, linestyle="--")
    axes.set(xlim=(left, right), ylim=(-0.04 * top, top))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))


def _shade(colour: str) -> dict[str, Any]:
    return {"color": colour, "alpha": 0.16, "linewidth": 0}


def _curve(record: Record, sets: list[Record]) -> tuple[Any, Any]:
    """Return s* at the scan's values and just inside and outside each set's ends. NaN is unknown.

    Earlier releases saved only the sets.
    """
    saved = record.get("least_invalid", {"values": [], "counts": []})
    values = np.array(saved["values"], dtype=float)
    counts = np.array(saved["counts"], dtype=float)
    regions = [(each["max_invalid"], saved_set(each)) for each in sets]
    ends = np.array(
        [end for _, each in regions for end in np.ravel(each.pieces) if np.isfinite(end)]
    )
    if not len(ends):
        return values, counts
    beside = np.add.outer(ends, [-1e-6 * np.ptp(ends), 1e-6 * np.ptp(ends)]).ravel()
    from_sets = [next((s for s, each in regions if value in each), np.nan) for value in beside]
    # Outside a set, the next one that was tabulated may be far larger than the scan knows s* to be.
    inner = [
        max((s + 1 for s, each in regions if value not in each), default=0) for value in beside
    ]
    from_scan = np.interp(beside, values, counts) if len(values) else np.nan
    found = np.fmin(from_sets, np.maximum(from_scan, inner))
    order = np.r_[values, beside].argsort()
    return np.r_[values, beside][order], np.r_[counts, found][order]


def _window(record: Record, shown: list[Record]) -> tuple[float, float]:
    """Return the axis's ends. Far pieces would squeeze the rest, so reach only so far for them."""
    ends = [end for each in shown for piece in each["pieces"] for end in piece if end is not None]
    core = ends[:2] if len(ends) > 1 else [record["hypothesis"] - 1, record["hypothesis"] + 1]
    reach = 8 * (max(core) - min(core)) + 1e-12
    candidates = [*core, *ends, record["hypothesis"]]
    near = [each for each in candidates if min(core) - reach < each < max(core) + reach]
    margin = 0.25 * (max(near) - min(near)) + 1e-12
    return min(near) - margin, max(near) + margin
