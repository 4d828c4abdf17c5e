"""The files of a report, from saved results alone."""

from collections.abc import Mapping

from pelcli import limits
from pelcli.report import markup, paper_tables
from pelcli.report.digits import Record
from pelcli.report.latex import latex
from pelcli.report.paper_tables import TextTable

_PAGES = {"stability": "stability.html", "simulate": "simulation.html"}
# A fit's figures that a later report may not have, and must then not leave behind.
_FIGURES = ["effects", "intervals", "moments", "instruments", "tolerance", "tuning", "sensitivity"]
_FIGURES += [f"region_{number}" for number in range(1, limits.JOINT_SETS + 1)]
OPTIONAL_FILES = [f"{name}.{kind}" for kind in ("pdf", "png") for name in _FIGURES]
OPTIONAL_FILES += ["estimates.tex", "estimates.md"]


def is_fit(content: Record) -> bool:
    return content["command"] not in _PAGES


def fit_tables(results: Mapping[str, Record], method: str) -> dict[str, TextTable]:
    tables = {"moments": paper_tables.moments_table(results)}
    if any(each["estimates"] for each in results.values()):
        tables = {"estimates": paper_tables.estimates_table(results, method)} | tables
    return tables


def table_files(results: Mapping[str, Record], method: str) -> dict[str, str | bytes]:
    return {
        f"{name}.{suffix}": write(table)
        for name, table in fit_tables(results, method).items()
        for suffix, write in (("tex", latex), ("md", markup.markdown))
    }


def page_files(
    content: Record, notes: list[str], with_figures: bool = True
) -> dict[str, str | bytes]:
    """Return the page first, then each figure as PDF and PNG."""
    from pelcli.report.figures.of_fit import fit_plots
    from pelcli.report.figures.of_studies import simulation_plots, stability_plots
    from pelcli.report.figures.style import house_style
    from pelcli.report.page import render_page

    draw = {"stability": stability_plots, "simulate": simulation_plots}.get(
        content["command"], fit_plots
    )
    with house_style(notes):
        plots = list(draw(content))
        files: dict[str, str | bytes] = {
            _PAGES.get(content["command"], "report.html"): render_page(content, plots)
        }
        for plot in plots * with_figures:
            files |= {f"{plot.name}.{kind}": plot.export(kind) for kind in ("pdf", "png")}
    return files
