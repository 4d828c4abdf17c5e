"""The model that a spec resolves to, as `pel check` shows it."""

from rich.console import Group, RenderableType

from pelcli.errors import name_list
from pelcli.report import wording
from pelcli.report.digits import Record
from pelcli.report.text import literal, paragraph


def model_view(content: Record) -> RenderableType:
    groups: dict[str, list[str]] = {}
    for term in content["terms"]:
        title = f"{wording.role_word(term['role'])} {term['kind']}s".capitalize()
        groups.setdefault(title, []).append(term["name"])
    lines = [
        f"{title} ({len(names):,}): {name_list(names, most=30)}" for title, names in groups.items()
    ]
    if content["jacobian_error"] is not None:
        lines.append(
            "The model's Jacobian agrees with finite differences at the starting values, to a "
            f"relative error of {content['jacobian_error']:.0e}."
        )
    verdict = "The spec and the data can be fitted."
    heading = literal(wording.sample_sentence(content), "bold")
    return Group(heading, literal(""), *map(paragraph, lines), literal(""), literal(verdict))
