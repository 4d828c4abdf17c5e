"""Terminal views of a stability check."""

from rich.console import Group, RenderableType

from pelcli.results import wording
from pelcli.results.methods import LABELS
from pelcli.results.text import grid, literal
from pelcli.results.wording import Record, number

_MOST_MOMENTS = 15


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
