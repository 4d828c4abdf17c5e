"""Data flows one way, and the public surface stays as released."""

import ast
import inspect

import pytest

import pelcli
from tests.helpers import ROOT

SHARED = {
    "arrays",
    "confidence_set",
    "errors",
    "limits",
    "notes",
    "progress",
    "streams",
    "threads",
    "version",
}
FLOW = [
    "spec",
    "linalg",
    "tolerance",
    "reading",
    "design",
    "models",
    "engine",
    "inference",
    "estimators",
    "diagnostics",
    "summary",
    "results",
    "report",
    "pipeline",
    "api",
    "tabulation",
    "studies",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


NUMERICAL = {"pandas", "yaml", "rich", "click", "matplotlib", "jinja2"}
BARRED = dict.fromkeys(
    [
        "linalg",
        "tolerance",
        "summary",
        "design",
        "models",
        "engine",
        "inference",
        "estimators",
        "diagnostics",
    ],
    NUMERICAL,
) | {
    "results": {"rich", "click", "matplotlib", "jinja2"},
}
# The one step back: print(result) shows the terminal's view.
PRINTING = {"pelcli.report.terminal.result_text", "pelcli.report.terminal.result_html"}


def test_every_part_of_the_package_has_a_place():
    parts = {path.stem for path in (ROOT / "pelcli").iterdir() if not path.name.startswith("_")}
    assert parts == SHARED | set(FLOW)


@pytest.mark.parametrize("layer", FLOW)
def test_a_layer_imports_only_from_those_before_it(layer):
    files = [*(ROOT / "pelcli").glob(f"{layer}.py"), *(ROOT / "pelcli" / layer).rglob("*.py")]
    names = [name.split(".") for path in files for name in imports(path) if name not in PRINTING]
    assert {name[1] for name in names if name[0] == "pelcli"} <= SHARED | set(
        FLOW[: FLOW.index(layer) + 1]
    )
    assert not {name[0] for name in names} & BARRED.get(layer, set())
    assert files


def test_the_public_surface():
    errors = ["DataError", "FitError", "ModelError", "OutputError", "PelError", "SpecError"]
    functions = {
        "estimate": ["spec", "data"],
        "select": ["spec", "data"],
        "load": ["directory"],
        "register": ["name", "parameters", "jacobian"],
    }
    assert set(pelcli.__all__) == {*errors, *functions, "Result", "__version__"}
    for name, parameters in functions.items():
        assert list(inspect.signature(getattr(pelcli, name)).parameters) == parameters
    public = {name for name in dir(pelcli.Result) if not name.startswith("_")}
    assert public == {
        "estimates",
        "moments",
        "tuning",
        "families",
        "tolerance",
        "stages",
        "warnings",
        "to_dict",
        "save",
    }
