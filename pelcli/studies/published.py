"""The figures that Chang, Shi and Zhang published for their designs."""

import csv
from functools import cache
from importlib.resources import files

from pelcli.spec.designs import AnyDesign, AppliedDesign, DynamicDesign, PanelDesign, SystemDesign
from pelcli.spec.study import SUITES

Figures = dict[tuple[str, str, str], float]


@cache
def _by_design() -> dict[tuple[str, ...], Figures]:
    lines = (files("pelcli.studies") / "published.csv").read_text("utf-8").splitlines()
    table: dict[tuple[str, ...], Figures] = {}
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        design = tuple(row[key] for key in ("model", "n", "size", "invalid", "severity"))
        figure = (row["method"], row["parameter"], row["statistic"])
        table.setdefault(design, {})[figure] = float(row["value"])
    return table


def design_columns(design: AnyDesign) -> dict[str, str | int]:
    """Describe a design as the paper's tables do."""
    if isinstance(design, PanelDesign):
        model = "panel"
        size = design.moments
        severity = f"{design.shift:g}"
    elif isinstance(design, DynamicDesign):
        model = "dynamic_panel"
        size = design.periods
        severity = f"start {design.start:g}, feedback {design.feedback:g}"
    elif isinstance(design, SystemDesign):
        model = "system"
        size = design.size
        severity = ""
    elif isinstance(design, AppliedDesign):
        model = "applied"
        size = design.instruments
        severity = f"{design.violation * bool(design.invalid):g}"
    else:
        model = "linear_iv"
        size = design.instruments
        severity = "{:g} to {:g}".format(*design.delta) if design.delta else design.severity
    return {
        "model": model,
        "n": design.n,
        "size": size,
        "invalid": design.invalid,
        "severity": severity,
    }


def published_figures(design: AnyDesign) -> Figures:
    """Return the paper's figures by (method, parameter, statistic), if it ran just this design."""
    suite = SUITES["paper_panel" if isinstance(design, PanelDesign) else "paper_linear"]
    if isinstance(design, AppliedDesign | DynamicDesign | SystemDesign) or not any(
        design.model_dump() == type(design)(**each).model_dump() for each in suite
    ):
        return {}
    return _by_design()[tuple(map(str, design_columns(design).values()))]
