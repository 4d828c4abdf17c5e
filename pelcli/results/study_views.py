"""Terminal views of a stability check and of a Monte Carlo study."""

from collections.abc import Mapping

from rich.console import Group, RenderableType

from pelcli.results import wording
from pelcli.results.methods import CAVEATS, LABELS
from pelcli.results.text import grid, literal, paragraph
from pelcli.results.wording import Record, number

_MOST_MOMENTS = 15
_STATISTICS = ("bias", "rmse", "coverage_95", "median_width_95")
FIGURE_HEADERS = ["", "method", "failed", "bias", "RMSE", "95% coverage", "median width"]


def stability_view(content: Record) -> RenderableType:
    statistics = ("full_sample", "mean", "std", "q05", "q95")
    estimates = [
        [row["parameter"], LABELS[row["method"]], f"{row['size']:,}", f"{row['n_failed']:,}"]
        + [number(row[key], row["std"]) for key in statistics]
        for row in content["spread"]
        if row["parameter"] in content["focus"][:3] and row["method"] in ("ppel", "refit", "pel")
    ]
    draws = content["spec"]["stability"]["draws"]
    parts: list[RenderableType] = [
        literal(f"{wording.sample_sentence(content)}; {draws:,} subsamples of each size", "bold"),
        literal(""),
        grid(
            ["", "method", "size", "failed", "full sample", "mean", "std. dev.", "5%", "95%"],
            estimates,
            labels=2,
        ),
    ]
    shares: dict[str, list[float]] = {}
    for row in content["selection"]:
        shares.setdefault(row["moment"], []).append(row["frequency"])
    if shares:
        sizes = dict.fromkeys(row["size"] for row in content["selection"])
        rarest = sorted(shares, key=lambda name: sum(shares[name]))[:_MOST_MOMENTS]
        lines = [[name, *(f"{share:.0%}" for share in shares[name])] for name in rarest]
        parts += [
            literal(""),
            grid(["least often selected", *(f"size {size:,}" for size in sizes)], lines),
        ]
    return Group(*parts)


def simulation_view(content: Record) -> RenderableType:
    designs = figures_by_design(content)
    title = (
        f"{content['spec']['draws']:,} draws, seed {content['spec']['seed']}. Monte Carlo errors "
        "are in (), and the paper's figures in []."
    )
    parts: list[RenderableType] = [literal(title, "bold")]
    for label, figures in designs.items():
        rates = [
            f"{key[2].upper()} {figure_cell(row)}" for key, row in figures.items() if not key[1]
        ]
        parts += [literal(""), literal(label, "bold"), literal(", ".join(rates))]
        parts.append(
            grid(FIGURE_HEADERS, figure_rows(figures, every_parameter=len(designs) == 1), labels=2)
        )
    if any(row["method"] == "refit" for row in content["summary"]):
        parts += [literal(""), paragraph(CAVEATS["refit"], "dim")]
    return Group(*parts)


def figures_by_design(content: Record) -> dict[str, dict[tuple[str, str, str], Record]]:
    designs: dict[str, dict[tuple[str, str, str], Record]] = {}
    for row in content["summary"]:
        designs.setdefault(row["design"], {})[row["method"], row["parameter"], row["statistic"]] = (
            row
        )
    return designs


def figure_cell(row: Record | None) -> str:
    if row is None:
        return ""
    error = "" if row["mc_error"] is None else f" ({row['mc_error']:.3f})"
    return f"{row['value']:z.3f}{error}" + (
        "" if row["paper"] is None else f" [{row['paper']:.3f}]"
    )


def figure_rows(
    figures: Mapping[tuple[str, str, str], Record], every_parameter: bool
) -> list[list[str]]:
    """Return rows under FIGURE_HEADERS: all methods for the first parameter, PPEL for the rest."""
    covered = [key[:2] for key in figures if key[2] == "coverage_95"]
    parameters = list(dict.fromkeys(parameter for _, parameter in covered))
    return [
        [parameter, label, f"{figures[method, parameter, 'coverage_95']['n_failed']:,}"]
        + [figure_cell(figures.get((method, parameter, each))) for each in _STATISTICS]
        for parameter in parameters
        for method, label in LABELS.items()
        if (method, parameter) in covered
        and (parameter == parameters[0] or (every_parameter and method.startswith("ppel")))
    ]
