"""The self-contained HTML page of a fit or of a study."""

import base64
from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pelcli.estimators.methods import LABELS
from pelcli.report import answers, study_views, wording
from pelcli.report.digits import (
    TEST_KEYS,
    Record,
    estimate_cells,
    number,
    p_value,
    percent,
    test_cells,
)
from pelcli.report.figures.style import Plot
from pelcli.report.paper_tables import TextTable
from pelcli.results.formats import yaml_text


def render_page(content: Record, plots: Sequence[Plot]) -> str:
    environment = Environment(
        loader=PackageLoader("pelcli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    figures = {
        plot.name: {"caption": plot.caption, "svg": base64.b64encode(plot.export("svg")).decode()}
        for plot in plots
    }
    shared = {
        "content": content,
        "warning_groups": wording.warning_groups(content),
        "figures": figures,
        "spec": yaml_text(content["spec"]),
    }
    if content["command"] in ("estimate", "select"):
        return environment.get_template("fit.html").render(shared | _fit_parts(content))
    return environment.get_template("study.html").render(
        shared | vars(study_views.summarize_study(content))
    )


def _fit_parts(result: Record) -> dict[str, Any]:
    def intervals(rows: Sequence[Record], label: str, labels: Sequence[str]) -> TextTable:
        headers = ["parameter", label, "estimate", "std. err.", "interval", "level", "p"]
        lines = [
            [
                row["parameter"],
                name,
                *estimate_cells(row),
                percent(row["level"]),
                p_value(row["p_value"]),
            ]
            for row, name in zip(rows, labels, strict=True)
        ]
        return TextTable(headers, lines, labels=2)

    def by_method(rows: Sequence[Record]) -> TextTable:
        return intervals(rows, "method", [LABELS[row["method"]] for row in rows])

    estimates, sensitivity = result["estimates"], result["sensitivity"]
    found = {name: answers.answers(result, name) for name in result["focus"] * bool(estimates)}
    lead = wording.lead_method(result)
    advice = answers.advice(result, max(found.values(), key=len, default=[]))
    main = [row for name in result["focus"] for row in estimates if row["parameter"] == name]
    others = [row for row in estimates if row["parameter"] not in result["focus"]]
    return {
        "title": wording.sample_sentence(result),
        "finding": wording.finding(result),
        "trusted": wording.is_trusted(result),
        "answers": TextTable(
            ["", *answers.headers(result)],
            [
                [name, each.assumption, each.label, each.estimate, each.extent]
                for name, listed in found.items()
                for each in listed
            ],
            labels=3,
            notes=list(filter(None, [advice, *answers.set_aside(result, list(found))])),
        ),
        "breakdown": answers.breakdown(result) if estimates else "",
        "main": by_method(main),
        "others": by_method(
            [row for row in estimates if row["method"] == lead or wording.is_summary(result)]
        ),
        "remaining": by_method(
            [row for row in others if row["method"] != lead] * (not wording.is_summary(result))
        ),
        "caveats": dict.fromkeys(row["caveat"] for row in estimates if row["caveat"]),
        "sensitivity": intervals(sensitivity, "ζ", [f"{row['zeta']:g}" for row in sensitivity]),
        "regions": TextTable(wording.REGION_HEADERS, wording.region_rows(result), labels=2),
        "diagnostics": TextTable(
            ["check", "finding"], [each[:2] for each in wording.findings(result)], labels=2
        ),
        "tuning_sentence": result["tuning"]
        and f"{wording.tuning_sentence(result)} {wording.pel_sentence(result)}",
        "heterogeneity": wording.is_summary(result) and wording.heterogeneity_sentence(result),
        "tuning": _tuning(result),
        "verdict_note": wording.verdict_note(result),
        "test_headers": wording.test_headers(result),
        "families": TextTable(wording.FAMILY_HEADERS, wording.family_rows(result), labels=3),
        "moments": [
            {
                "name": row["moment"],
                "verdict": row["verdict"],
                "binding": {True: "yes", False: "no", None: ""}[row["binding"]],
                "cells": zip(test_cells(row), [row[key] for key in TEST_KEYS], strict=True),
            }
            for row in wording.verdict_rows(result)
        ],
    }


def _tuning(result: Record) -> TextTable:
    def status(row: Record) -> str:
        if row["chosen"]:
            return "chosen"
        return (
            "did not converge" if not row["converged"] else "" if row["passes_guard"] else "barred"
        )

    rows = [
        [
            status(row),
            f"{row['pi']:.3g}",
            f"{row['nu']:.3g}",
            number(row["bic"], 1),
            f"{row['n_selected']:,}",
            f"{row['n_binding']:,}",
        ]
        for row in result["tuning"]
    ]
    return TextTable(["", "π", "ν", "BIC", "kept", "binding"], rows)
