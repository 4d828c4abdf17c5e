"""The figures of one fit."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from pelcli.arrays import Floats
from pelcli.estimators.methods import CAVEATS, LABELS
from pelcli.report import answers, wording
from pelcli.report.digits import Record, percent
from pelcli.report.figures.of_summary import effects_plot
from pelcli.report.figures.of_tolerance import tolerance_plot
from pelcli.report.figures.style import (
    ACCENT,
    ALERT,
    INK,
    MOST_NAMED,
    MUTED,
    VERDICT_STYLES,
    Plot,
    new_figure,
    short,
)

_MOST_PANELS = 3


def fit_plots(result: Record) -> Iterator[Plot]:
    if wording.is_summary(result) and len(result["spec"]["model"]["endogenous"]) == 1:
        yield effects_plot(result)
    if result["estimates"]:
        yield _intervals(result)
    if answers.tolerant_records(result):
        yield tolerance_plot(result)
    if any(
        row["ci_lower"] is not None and row["scale"] for row in wording.uncertain_moments(result)
    ):
        yield _moments(result)
    if len(result.get("instruments", [])) > 1:
        yield _instruments(result)
    if len(result["tuning"]) > 1:
        yield _tuning(result)
    if result["sensitivity"]:
        yield _sensitivity(result)
    for number, region in enumerate(
        (each for each in result["regions"] if len(each["targets"]) == 2), 1
    ):
        yield _region(region, number)


def _column(rows: Sequence[Record], key: str) -> Floats:
    return np.array([row[key] for row in rows], dtype=float)


def _shown_parameters(result: Record, table: str) -> list[str]:
    present = dict.fromkeys(row["parameter"] for row in result[table])
    return ([name for name in result["focus"] if name in present] or list(present))[:_MOST_PANELS]


def _intervals(result: Record) -> Plot:
    level, names = wording.first_level(result), _shown_parameters(result, "estimates")
    figure = new_figure(2.4)
    methods = list(dict.fromkeys(row["method"] for row in result["estimates"]))
    for axes, name in zip(
        figure.subplots(1, len(names), sharey=True, squeeze=False)[0], names, strict=True
    ):
        for row in wording.rows_for(result, "estimates", name):
            method, place = row["method"], methods.index(row["method"])
            colour = ACCENT if method == "ppel" else MUTED if method in CAVEATS else INK
            if row["ci_lower"] is not None:
                axes.hlines(
                    place,
                    row["ci_lower"],
                    row["ci_upper"],
                    colour,
                    linewidth=2 if method == "ppel" else 1.2,
                )
            face = "white" if method in CAVEATS else colour
            axes.plot(_column([row], "estimate"), place, "o", color=colour, markerfacecolor=face)
        axes.set_yticks(range(len(methods)), [LABELS[method] for method in methods])
        axes.set_ylim(len(methods) - 0.5, -0.5)
        axes.set_xlabel(short(name))
    # The figure may be used without its caption, so it carries the caveats itself.
    caveats = " ".join(dict.fromkeys(CAVEATS[method] for method in methods if method in CAVEATS))
    figure.supxlabel(textwrap.fill(caveats, 125), fontsize=6.5, color=INK)
    caption = (
        f"Estimates with {percent(level)} intervals. A hollow marker is a method with a caveat."
    )
    return Plot("intervals", caption, figure)


def _moments(result: Record) -> Plot:
    rows = [row for row in wording.uncertain_moments(result) if row["ci_lower"] is not None]
    rows.sort(key=lambda row: row["xi_estimate"] / row["scale"])
    centre, low, high = (
        _column(rows, key) / _column(rows, "scale")
        for key in ("xi_estimate", "ci_lower", "ci_upper")
    )
    verdicts = np.array([row["verdict"] for row in rows])
    places = np.arange(1, len(rows) + 1)
    named = len(rows) <= MOST_NAMED
    figure = new_figure(1.1 + 0.15 * len(rows) if named else 3.4)
    axes = figure.subplots()
    size = 4.5 if named else 2.5 if len(rows) < 1000 else 1.5
    for label, (colour, marker) in VERDICT_STYLES.items():
        if not (chosen := verdicts == label).any():
            continue
        bars: dict[str, Any] = {
            "color": colour,
            "linewidth": 1.1 if named else 0.5,
            "alpha": 1 if named else 0.45,
            "rasterized": len(rows) > 1000,
        }
        (axes.hlines if named else axes.vlines)(places[chosen], low[chosen], high[chosen], **bars)
        points = (centre[chosen], places[chosen])[:: 1 if named else -1]
        dots = INK if label == "kept" and not named else colour
        axes.plot(
            *points,
            marker,
            color=dots,
            markersize=size,
            label=f"{label} ({chosen.sum():,})",
            rasterized=len(rows) > 1000,
        )
    unit = (
        wording.test_headers(result)[0]
        + ", in standard units" * result["spec"]["tuning"]["standardize"]
    )
    if named:
        axes.axvline(0, color=INK, linewidth=0.6)
        axes.set_yticks(places, [short(row["moment"]) for row in rows])
        axes.set(xlabel=unit, ylim=(0.3, len(rows) + 0.7))
    else:
        axes.axhline(0, color=INK, linewidth=0.6)
        axes.set(ylabel=unit, xlabel=f"Uncertain {wording.moment_noun(result)}s, in order of ξ")
    figure.legend(loc="outside upper right", ncols=3, markerscale=4.5 / size)
    caption = (
        f"Each uncertain moment's violation ξ, with its {percent(wording.first_level(result))} "
        "interval. A valid moment has ξ = 0."
    )
    return Plot("moments", caption, figure)


def _instruments(result: Record) -> Plot:
    """Draw a forest plot or, for too many to name, each estimate against its strength."""
    rows = [row for row in result["instruments"] if row["estimate"] is not None]
    rows.sort(key=lambda row: abs(row["first_stage_t"] or 0))
    estimates, low, high = (_column(rows, key) for key in ("estimate", "ci_lower", "ci_upper"))
    strengths, named = np.abs(_column(rows, "first_stage_t")), len(rows) <= MOST_NAMED
    places = np.arange(len(rows)) if named else strengths
    by_name = {row["moment"]: row["verdict"] for row in wording.verdict_rows(result)}
    verdicts = np.array([by_name[row["instrument"]] for row in rows])
    # Weak instruments' estimates are wild, so the stronger half sets the window.
    stronger = np.r_[estimates, low, high].reshape(3, -1)[:, len(rows) // 2 :]
    left, right = np.nanquantile(stronger, [0.0, 1.0] if named else [0.02, 0.98])
    left, right = left - 0.1 * (right - left) - 1e-9, right + 0.1 * (right - left) + 1e-9
    figure = new_figure(1.2 + 0.15 * len(rows) if named else 3.6)
    axes, many = figure.subplots(), len(rows) > 1000
    for verdict, (colour, marker) in VERDICT_STYLES.items():
        if not (chosen := verdicts == verdict).any():
            continue
        if named or verdict == "trusted":
            axes.hlines(places[chosen], low[chosen], high[chosen], colour, linewidth=1.1)
            axes.hlines(places[chosen & np.isnan(low)], left, right, colour, ":", linewidth=0.7)
        size = 4.5 if named or verdict == "trusted" else 1.5 if many else 2.5
        label = f"{verdict} ({chosen.sum():,})"
        axes.plot(
            estimates[chosen],
            places[chosen],
            marker,
            color=colour,
            markersize=size,
            label=label,
            rasterized=many,
        )
    if named:
        axes.set_yticks(places, [short(row["instrument"]) for row in rows])
    else:
        axes.set_ylabel("Strength: the first stage's |t|")
    outside = int(((estimates < left) | (estimates > right)).sum())
    axes.set(
        xlim=(left, right),
        xlabel=f"Estimate of {short(rows[0]['parameter'])}"
        + f" ({outside:,} beyond the edges)" * bool(outside),
    )
    figure.legend(loc="outside upper right", ncols=5)
    caption = (
        "Each instrument's own estimate, the strongest at the top. Valid ones point to one value."
    )
    if named:
        caption += f" Lines are {percent(wording.first_level(result))} sets, dotted if unbounded."
    return Plot("instruments", caption, figure)


def _tuning(result: Record) -> Plot:
    name = result["focus"][0] if result["focus"] else None
    figure = new_figure(2.6)
    bic, estimate = figure.subplots(1, 2, sharex=True)
    path = {
        (row["pi"], row["nu"]): row["estimate"]
        for row in result["path"]
        if row["parameter"] == name
    }
    nus = list(dict.fromkeys(row["nu"] for row in result["tuning"]))
    for position, nu in enumerate(nus):
        rows = [row for row in result["tuning"] if row["nu"] == nu]
        pis, barred, chosen = (
            _column(rows, "pi"),
            _column(rows, "passes_guard") == 0,
            _column(rows, "chosen") == 1,
        )
        slopes = np.array([path.get((row["pi"], nu), np.nan) for row in rows])
        shade = str(0.7 * position / len(nus))
        for axes, values in ((bic, _column(rows, "bic")), (estimate, slopes)):
            labelled = axes is bic and (len(nus) <= 5 or position in (0, len(nus) - 1))
            axes.plot(pis, values, ".-", color=shade, label=f"ν = {nu:.3g}" if labelled else None)
            axes.plot(pis[barred], values[barred], "x", color=ALERT, markersize=7)
            axes.plot(
                pis[chosen],
                values[chosen],
                "o",
                color=ACCENT,
                markersize=10,
                markerfacecolor="none",
            )
    bic.set(xlabel="π", ylabel="BIC")
    estimate.set(xlabel="π", ylabel=f"PEL estimate of {short(name or '', 18)}")
    _log_axis_if_wide(bic, _column(result["tuning"], "pi"))
    figure.legend(loc="outside upper right", ncols=5)
    caption = (
        "The tuning path. The ring is the chosen point; a cross is one that the trusted moments "
        "reject."
    )
    return Plot("tuning", caption, figure)


def _log_axis_if_wide(axes: Axes, values: Floats) -> None:
    if values.max() > 20 * values.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(NullFormatter())


def _sensitivity(result: Record) -> Plot:
    names = _shown_parameters(result, "sensitivity")
    figure = new_figure(2.4)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        rows = wording.rows_for(result, "sensitivity", name)
        zetas = _column(rows, "zeta")
        axes.vlines(zetas, _column(rows, "ci_lower"), _column(rows, "ci_upper"), ACCENT)
        axes.plot(zetas, _column(rows, "estimate"), "o:", color=ACCENT)
        axes.set(xlabel="ζ", ylabel=short(name))
    caption = (
        f"PPEL and its {percent(wording.first_level(result))} interval, as the slack ζ varies."
    )
    return Plot("sensitivity", caption, figure)


def _region(region: Record, number: int) -> Plot:
    figure = new_figure(3.6, width=4.4)
    axes = figure.subplots()
    levels = sorted({each["level"] for each in region["sets"]})
    for each in region["sets"]:
        boundary, wald = (
            np.array([*each["boundary"], each["boundary"][0]]).T,
            each["method"] == "wald",
        )
        flaw = "" if each["shape"] == "bounded" else f" ({each['shape']})"
        label = f"{percent(each['level'])} {'Wald' if wald else 'EL ratio'}{flaw}"
        width = 1.8 - 1.2 * levels.index(each["level"]) / len(levels)
        axes.plot(
            *boundary,
            "--" if wald else "-",
            color=MUTED if wald else ACCENT,
            linewidth=width,
            label=label,
        )
    axes.plot(*region["estimate"], "o", color=INK)
    if any(each["shape"] != "bounded" for each in region["sets"]):
        reach = 10 * np.sqrt(np.diag(np.array(region["covariance"], dtype=float)))
        (left, bottom), (right, top) = region["estimate"] - reach, region["estimate"] + reach
        axes.set(xlim=(left, right), ylim=(bottom, top))
    first, second = region["targets"]
    axes.set(xlabel=short(first), ylabel=short(second))
    figure.legend(loc="outside upper center", ncols=2)
    return Plot(
        f"region_{number}", f"PPEL's joint confidence regions for {first} and {second}.", figure
    )
