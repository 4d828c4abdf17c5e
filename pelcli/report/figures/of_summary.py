"""Each variant's effect on the outcome against that on the exposure, with the set as a wedge."""

import numpy as np

from pelcli.estimators.methods import LABELS
from pelcli.report import answers, wording
from pelcli.report.digits import Record, percent
from pelcli.report.figures.style import ACCENT, INK, VERDICT_STYLES, Plot, new_figure, short

_LINES = {"ivw": "-", "egger": "--", "weighted_median": "-.", "weighted_mode": ":"}
# Past this many variants, their error bars would hide one another.
_MOST_WITH_BARS = 300


def effects_plot(result: Record) -> Plot:
    effects, std_errors = (
        np.array(result["associations"][key]) for key in ("effects", "std_errors")
    )
    outcome, exposure = effects * np.where(effects[1] < 0, -1, 1)
    verdicts = np.array([row["verdict"] for row in result["moments"]])
    has_bars = len(verdicts) <= _MOST_WITH_BARS
    figure = new_figure(4.2)
    axes = figure.subplots()
    for verdict, (colour, marker) in VERDICT_STYLES.items():
        if (chosen := verdicts == verdict).any():
            upright, level = std_errors[:, chosen] if has_bars else (None, None)
            axes.errorbar(
                exposure[chosen],
                outcome[chosen],
                upright,
                level,
                fmt=marker,
                color=colour,
                elinewidth=0.4,
                markersize=3.5 if has_bars else 1.5,
                label=f"{verdict} ({chosen.sum():,})",
                rasterized=not has_bars,
            )
    axes.axhline(0, color=INK, linewidth=0.5)
    bottom, top = axes.get_ylim()
    reach = np.array([0, axes.get_xlim()[1]])

    record = result["tolerant"]
    count = record["max_invalid"]
    headline = answers.answer_at(record, count)
    used = wording.in_set(wording.uncertain_moments(result))
    steepest = 1e4 * (top - bottom) / reach[1]
    for at, (low, high) in enumerate(headline["pieces"]):
        slopes = (-steepest if low is None else low, steepest if high is None else high)
        axes.fill_between(
            reach,
            *np.outer(slopes, reach),
            color=ACCENT,
            alpha=0.18,
            linewidth=0,
            label=None if at else "Tolerant set",
        )
    rows = {(row["method"], row["parameter"]): row["estimate"] for row in result["estimates"]}
    for method, style in _LINES.items():
        if (slope := rows.get((method, record["parameter"]))) is not None:
            line = rows.get((method, "intercept"), 0) + slope * reach
            axes.plot(reach, line, style, color=INK, linewidth=0.9, label=LABELS[method])
    model = result["spec"]["model"]
    axes.set(
        xlim=reach,
        ylim=(bottom, top),
        xlabel=f"Effect on {short(record['parameter'])}",
        ylabel=f"Effect on the outcome ({short(model['outcome']['estimate'])})",
    )
    figure.legend(loc="outside upper center", ncols=4)
    caption = (
        "Each variant's two effects, for the allele that raises the exposure"
        + ", with one standard error each way" * has_bars
        + f". The wedge holds the slopes in the {percent(wording.first_level(result))} tolerant "
        f"set, if at most {count:,} of {len(used):,} are invalid."
    )
    return Plot("effects", caption, figure)
