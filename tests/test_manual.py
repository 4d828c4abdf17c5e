"""The README and the docs: commands run, print what is shown, and name things that exist."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pandas as pd
import pytest
import yaml

from pelcli.cli.main import pel
from pelcli.models.registry import ENTRY_POINT_GROUP
from pelcli.spec.schema import Spec
from pelcli.spec.table import TableSpec
from tests.helpers import ROOT

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")
SAVED_AS = re.compile(r"# ([\w.]+\.(?:yaml|py))\n")
# What is installed already, or would take an hour as written.
SHORTCUTS = {
    r"python3 -m venv .*/pytest .*": "pytest --version",
    r"python3 -m venv .*/pel": "pel",
    r"pip install .*? && ": "",
    r"pel simulate specs/evidence\S*": r"\g<0> --set draws=2 --set design=pairs --jobs 1",
}
each_page = pytest.mark.parametrize("page", PAGES)


def text_of(page):
    return PAGES[page].read_text("utf-8")


def blocks(page, *languages):
    found = BLOCK.finditer(text_of(page))
    return [each for each in found if not languages or each[1] in languages]


def steady(text):
    """Leave out the spacing, and what rounding may change from one machine to the next."""
    return re.sub(r"hold to \S+", "", " ".join(text.split()))


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "80"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def shortened(script):
    for slow, quick in SHORTCUTS.items():
        script = re.sub(slow, quick, script)
    return script


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
def test_commands_run_and_print_what_is_shown(page, tmp_path, request):
    if "empluk.csv" in text_of(page):
        firms = pd.read_parquet(request.getfixturevalue("reference") / "empluk.parquet")
        firms.to_csv(tmp_path / "empluk.csv", index=False)
    if blocks(page, "make") and not (shutil.which("jq") and shutil.which("make")):
        pytest.skip("jq and make are not on PATH")
    for folder in ("specs", "sample_data", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    printed = ""
    for language, block in (each.groups() for each in blocks(page)):
        if named := SAVED_AS.match(block):
            (tmp_path / named[1]).write_text(block, "utf-8")
        elif language == "make":
            (tmp_path / "Makefile").write_text(block)
        elif language == "python":
            run([sys.executable, "-c", block], tmp_path)
        elif language == "sh":
            printed += run(["bash", "-eo", "pipefail", "-c", shortened(block)], tmp_path)
        elif language == "text":
            assert steady(block) in steady(printed), printed


@each_page
def test_no_block_escapes_these_tests(page):
    languages = {each[1] for each in blocks(page)}
    assert languages <= {"sh", "text", "python", "make", "yaml", "toml"}
    assert "sh" in languages or languages <= {"yaml"}
    for each in blocks(page, "toml"):
        assert list(tomllib.loads(each[2])["project"]["entry-points"]) == [ENTRY_POINT_GROUP]


def as_fragment(schema):
    """Let any key be absent, and any of several kinds of model match."""
    if isinstance(schema, list):
        return list(map(as_fragment, schema))
    if not isinstance(schema, dict):
        return schema
    kept = {key: as_fragment(value) for key, value in schema.items() if key != "required"}
    return {"anyOf" if key == "oneOf" else key: value for key, value in kept.items()}


def is_part(part, whole):
    if not isinstance(part, dict):
        return part == whole
    return all(key in whole and is_part(value, whole[key]) for key, value in part.items())


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")])
def test_yaml_is_part_of_a_valid_spec_and_of_the_file_that_it_quotes(page):
    for each in blocks(page, "yaml"):
        if SAVED_AS.match(each[2]):  # It is run whole.
            continue
        shown = yaml.safe_load(each[2])
        model = TableSpec if "columns" in shown else Spec
        jsonschema.Draft202012Validator(as_fragment(model.model_json_schema())).validate(shown)
        introduction = text_of(page)[: each.start()].rstrip().rpartition("\n\n")[2]
        for name in re.findall(r"\[(specs/[\w/]+\.yaml)\]", introduction):
            assert is_part(shown, yaml.safe_load((ROOT / name).read_text("utf-8"))), name


def flags_of(*commands):
    return {flag for command in commands for option in command.params for flag in option.opts}


@each_page
def test_commands_options_and_files_in_the_prose_exist(page):
    for code in re.findall(r"`([^`\n]+)`", BLOCK.sub("", text_of(page))):
        flags = set(re.findall(r"(?<![\w-])--[a-z]+", code)) - {"--help"}
        if command := re.match(r"pel ([a-z]+)", code):
            assert flags <= flags_of(pel.commands[command[1]]), code
        else:
            assert flags <= flags_of(*pel.commands.values()), code
        for name in re.findall(r"(?:benchmarks|sample_data|specs|tests|\.ci)/[\w./]+", code):
            assert (ROOT / name).exists(), name


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in LINK.findall(BLOCK.sub("", text_of(page))):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{name}#{anchor}"


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_each_shells_completion_line_gives_a_script(shell, tmp_path):
    line = re.search(rf"_PEL_COMPLETE={shell}_source pel", text_of("pipelines"))[0]
    assert f"{shell}_complete" in run(["bash", "-c", line], tmp_path)
