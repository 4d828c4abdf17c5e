"""The tables of a stability check and of a Monte Carlo study, for the terminal and the page."""

from collections.abc import Mapping
from dataclasses import dataclass

from rich.console import Group, RenderableType

from pelcli.estimators.methods import CAVEATS, LABELS
from pelcli.report import wording
from pelcli.report.digits import Record, number
from pelcli.report.paper_tables import TextTable
from pelcli.report.text import grid, literal, paragraph

_MOST_MOMENTS = 15
_FEW_DESIGNS = 4
_RATES = {"fp": "FP", "fn": "FN", "test_size": "size of the 5% validity test"}
_STATISTICS = ("bias", "rmse", "coverage_95", "median_width_95")
Figures = Mapping[tuple[str, str, str], Record]


@dataclass(frozen=True)
class StudySummary:
    title: str
    tables: dict[str, TextTable]
    caveats: list[str]


def summarize_study(content: Record) -> StudySummary:
    if content["command"] == "stability":
        draws = content["spec"]["stability"]["draws"]
        title = f"{wording.sample_sentence(content)}; {draws:,} subsamples of each size"
        tables, rows = _stability_tables(content), content["spread"]
    else:
        title = (
            f"Monte Carlo study: {content['spec']['draws']:,} draws, seed {content['spec']['seed']}"
        )
        tables, rows = _simulation_tables(content), content["summary"]
    caveats = ["Monte Carlo errors are in parentheses, and the paper's figures in brackets."] * (
        "summary" in content
    )
    return StudySummary(
        title, tables, caveats + [CAVEATS["refit"]] * any(row["method"] == "refit" for row in rows)
    )


def study_view(content: Record) -> RenderableType:
    summary = summarize_study(content)
    parts: list[RenderableType] = [paragraph(summary.title, "bold")]
    for heading, table in summary.tables.items():
        parts += [
            literal(""),
            paragraph(heading, "bold"),
            grid(table.headers, table.rows, table.labels),
            *map(paragraph, table.notes),
        ]
    return Group(*parts, literal(""), *(paragraph(caveat, "dim") for caveat in summary.caveats))


def selection_shares(content: Record) -> dict[str, list[float]]:
    """Return each moment's share of selections at each size, the least selected moment first."""
    shares: dict[str, list[float]] = {}
    for row in content["selection"]:
        shares.setdefault(row["moment"], []).append(row["frequency"])
    return dict(sorted(shares.items(), key=lambda item: sum(item[1])))


def _stability_tables(content: Record) -> dict[str, TextTable]:
    rows = [
        [row["parameter"], LABELS[row["method"]], f"{row['size']:,}", f"{row['n_failed']:,}"]
        + [number(row[key], row["std"]) for key in ("full_sample", "mean", "std", "q05", "q95")]
        for row in content["spread"]
        if row["parameter"] in content["focus"][:3] and row["method"] in ("ppel", "refit", "pel")
    ]
    headers = ["", "method", "size", "failed", "full sample", "mean", "std. dev.", "5%", "95%"]
    tables = {"Estimates": TextTable(headers, rows, labels=2)}
    if shares := list(selection_shares(content).items())[:_MOST_MOMENTS]:
        sizes = dict.fromkeys(f"size {row['size']:,}" for row in content["selection"])
        lines = [[name, *(f"{share:.0%}" for share in each)] for name, each in shares]
        tables["Least often kept"] = TextTable(["", *sizes], lines)
    return tables


def _simulation_tables(content: Record) -> dict[str, TextTable]:
    designs: dict[str, dict[tuple[str, str, str], Record]] = {}
    for row in content["summary"]:
        designs.setdefault(row["design"], {})[row["method"], row["parameter"], row["statistic"]] = (
            row
        )
    return {
        label: _design_table(figures, every_parameter=len(designs) <= _FEW_DESIGNS)
        for label, figures in designs.items()
    }


def _design_table(figures: Figures, every_parameter: bool) -> TextTable:
    """Show all methods for the first parameter, and perhaps PPEL for the rest."""
    covered = [key[:2] for key in figures if key[2] == "coverage_95"]
    parameters = list(dict.fromkeys(parameter for _, parameter in covered))
    rows = [
        [parameter, label, f"{figures[method, parameter, 'coverage_95']['n_failed']:,}"]
        + [_cell(figures.get((method, parameter, each))) for each in _STATISTICS]
        for parameter in parameters
        for method, label in (
            LABELS | {method: LABELS.get(method, method) for method, _ in covered}
        ).items()
        if (method, parameter) in covered
        and (parameter == parameters[0] or (every_parameter and method.startswith("ppel")))
    ]
    rates = ", ".join(
        f"{_RATES.get(key[2], key[2])} {_cell(row)}" for key, row in figures.items() if not key[1]
    )
    return TextTable(
        ["", "method", "failed", "bias", "RMSE", "95% coverage", "median width"],
        rows,
        labels=2,
        notes=[rates],
    )


def _cell(row: Record | None) -> str:
    if row is None:
        return ""
    error = "" if row["mc_error"] is None else f" ({row['mc_error']:.3f})"
    return f"{row['value']:z.3f}{error}" + (
        "" if row["paper"] is None else f" [{row['paper']:.3f}]"
    )
