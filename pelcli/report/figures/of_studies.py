"""The figures of a stability check and of a Monte Carlo study."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from pelcli.estimators.methods import LABELS
from pelcli.report.digits import Record
from pelcli.report.figures.style import (
    ACCENT,
    ALERT,
    INK,
    MOST_NAMED,
    MUTED,
    Plot,
    new_figure,
    short,
)
from pelcli.report.study_views import selection_shares

_COMPARED = {"ppel": (ACCENT, "-"), "refit": (ALERT, "--"), "db_pel": (MUTED, "-.")}


def stability_plots(content: Record) -> Iterator[Plot]:
    for number, name in enumerate(content["focus"][:3], 1):
        if spread := [
            row
            for row in content["spread"]
            if row["parameter"] == name and row["method"] in ("ppel", "pel")
        ]:
            yield _histograms(content, spread, name, number)
    if content["selection"]:
        yield _frequencies(content)


def _histograms(content: Record, spread: list[Record], name: str, number: int) -> Plot:
    sizes, methods = (list(dict.fromkeys(row[key] for row in spread)) for key in ("size", "method"))
    draws = [
        row
        for row in content["draws"]
        if row["parameter"] == name and row["method"] in methods and row["estimate"] is not None
    ]
    bins = np.histogram_bin_edges([row["estimate"] for row in draws], 30).tolist()
    figure = new_figure(0.6 + 1.3 * len(sizes))
    panels = figure.subplots(len(sizes), len(methods), sharex=True, squeeze=False)
    for row in spread:
        axes = panels[sizes.index(row["size"]), methods.index(row["method"])]
        axes.hist(
            [
                each["estimate"]
                for each in draws
                if (each["size"], each["method"]) == (row["size"], row["method"])
            ],
            bins,
            color=MUTED,
        )
        if row["full_sample"] is not None:
            axes.axvline(row["full_sample"], color=ACCENT)
        axes.locator_params("y", integer=True)
        axes.set_title(f"{LABELS[row['method']]}, subsamples of {row['size']:,}")
    figure.supxlabel(short(name), fontsize="medium")
    return Plot(
        f"stability_{number}",
        f"The estimates of {name} over subsamples. The line is the full sample's.",
        figure,
    )


def _frequencies(content: Record) -> Plot:
    sizes = list(dict.fromkeys(row["size"] for row in content["selection"]))
    shares = selection_shares(content)
    names = list(shares)
    named, places = len(names) <= MOST_NAMED, np.arange(1, len(names) + 1)
    figure = new_figure(1.1 + 0.15 * len(names) if named else 3.0)
    axes = figure.subplots()
    for position, size in enumerate(sizes):
        values, label = [shares[name][position] for name in names], f"subsamples of {size:,}"
        colour = (ACCENT, ALERT, INK, MUTED)[position % 4]
        if named:
            axes.plot(
                values,
                places,
                "os^Dv"[position % 5],
                color=colour,
                markerfacecolor="none",
                label=label,
            )
        else:
            axes.plot(
                places, np.sort(values), ("-", "--", ":")[position % 3], color=colour, label=label
            )
    share = "Share of subsamples in which it is kept"
    if named:
        axes.set_yticks(places, map(short, names))
        axes.set(xlim=(-0.03, 1.03), ylim=(0.3, len(names) + 0.7), xlabel=share)
        axes.grid(axis="y", linewidth=0.3)
    else:
        axes.set(
            ylim=(-0.03, 1.03), ylabel=share, xlabel="Uncertain moments, in order of that share"
        )
    figure.legend(loc="outside upper right", ncols=4)
    return Plot("stability_selection", "How often each uncertain moment is kept.", figure)


def simulation_plots(content: Record) -> Iterator[Plot]:
    for number, design in enumerate(
        dict.fromkeys(row["design"] for row in content["distributions"]), 1
    ):
        yield _design_plot(
            {row["method"]: row for row in content["distributions"] if row["design"] == design},
            design,
            number,
        )


def _design_plot(rows: dict[str, Record], design: str, number: int) -> Plot:
    figure = new_figure(2.8)
    widths, distribution = figure.subplots(1, 2)
    methods = [
        method for method in LABELS if method in rows and method not in ("pel", "ols")
    ] or list(rows)
    spans = [2 * ndtri(0.975) * np.array(rows[method]["std_error"]) for method in methods]
    widths.boxplot(spans, whis=(5, 95), showfliers=False, medianprops={"color": ACCENT})
    widths.set_xticks(
        range(1, len(methods) + 1), [LABELS[method] for method in methods], fontsize=7.5
    )
    widths.set(ylabel="Width of the 95% interval", ylim=(0, None))

    grid = np.linspace(-4, 4, 161)
    distribution.plot(grid, ndtr(grid), color=INK, linewidth=0.7, label="Normal")
    for method, (colour, dashes) in _COMPARED.items():
        if quantiles := rows.get(method, {}).get("standardized"):
            shares = (np.arange(len(quantiles)) + 0.5) / len(quantiles)
            distribution.plot(quantiles, shares, dashes, color=colour, label=LABELS[method])
    distribution.set(
        xlim=(-4, 4), xlabel="(estimate − truth) / standard error", ylabel="Cumulative share"
    )
    distribution.legend(loc="upper left")
    parameter = next(iter(rows.values()))["parameter"]
    caption = (
        f"{design}, for {parameter}: interval widths (quartiles; whiskers at 5% and 95%), and the "
        "standardized estimates against the normal."
    )
    return Plot(f"simulation_{number}", caption, figure)
