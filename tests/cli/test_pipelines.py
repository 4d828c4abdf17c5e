import json
import os
import subprocess
import sys
from functools import cache

import jsonschema
import pytest
import yaml

import pelcli
from pelcli.cli.main import pel as group
from tests.helpers import LINEAR_SPEC, ROOT, pel

PEL = [sys.executable, "-m", "pelcli"]


def test_a_closed_pipe_ends_quietly():
    command = [
        *PEL,
        "simulate",
        ROOT / "specs" / "simulate.yaml",
        "--one",
        "--set",
        "design.n=5000",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.read(4) == b"y,x,"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_style_and_progress_unless_told_otherwise(no_color):
    pty = pytest.importorskip("pty")
    reader, terminal = pty.openpty()
    environment = os.environ | {"NO_COLOR": no_color, "TERM": "xterm-256color"}
    subprocess.Popen(
        [*PEL, "select", LINEAR_SPEC], stdout=terminal, stderr=terminal, env=environment
    )
    os.close(terminal)
    shown = b""
    while b"--verbose" not in shown:
        shown += os.read(reader, 65536)
    os.close(reader)
    assert b"Building the model" in shown
    assert (b"\x1b[1m" in shown) == (not no_color)


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pelcli", "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "click" in imported
    assert not any(name in imported for name in ("numpy", "pydantic", "rich", "yaml"))


@pytest.mark.parametrize("command", group.commands)
def test_every_command_has_an_example(command):
    assert f"pel {command}" in pel(command, "--help").stdout.partition("Example:")[2]


def test_version():
    assert pel("--version").stdout == f"pel {pelcli.__version__}\n"


def test_shell_completion():
    environment = os.environ | {
        "_PEL_COMPLETE": "bash_complete",
        "COMP_WORDS": "pel st",
        "COMP_CWORD": "1",
    }
    assert subprocess.check_output(PEL, env=environment, text=True) == "plain,stability\n"


def test_the_schema_accepts_the_examples_and_refuses_a_typo():
    @cache
    def validator(*flags):
        schema = json.loads(pel("schema", *flags).stdout)
        jsonschema.Draft202012Validator.check_schema(schema)
        return jsonschema.Draft202012Validator(schema)

    for path in (ROOT / "specs").rglob("*.yaml"):
        spec = yaml.safe_load(path.read_text("utf-8"))
        flags = ["--simulate"] * ("design" in spec) + ["--table"] * ("columns" in spec)
        validator(*flags).validate(spec)
        assert not validator(*flags).is_valid(spec | {"tuning": {"standardise": True}})


def test_the_schema_describes_keys_that_a_section_inherits():
    sections = json.loads(pel("schema").stdout)["$defs"]
    assert "one period" in sections["Data"]["properties"]["period"]["description"]
    assert sections["LinearIVSection"]["properties"]["controls"]["description"]
