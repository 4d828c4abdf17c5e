import errno
import json
import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import pelcli
from tests.helpers import changed, pel, save_job


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def result(small):
    return pelcli.estimate(small.spec, small.data)


@pytest.fixture
def other(small):
    return pelcli.estimate(small.spec, small.data.head(100))


def test_saved_results_open_whole(tmp_path, result):
    result.save(tmp_path)
    loaded = pelcli.load(tmp_path)
    assert loaded.to_dict() == result.to_dict()
    for name in ("estimates", "moments", "tuning"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
        from_csv = pd.read_csv(tmp_path / f"{name}.csv")
        pd.testing.assert_frame_equal(
            from_csv.fillna({"caveat": ""}), getattr(result, name), rtol=1e-12, atol=0
        )


def test_json_is_strict(tmp_path, result):
    result.save(tmp_path)
    saved = json.loads((tmp_path / "results.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert saved["moments"][0]["xi_estimate"] is None


def test_the_resolved_spec_gives_the_same_result(small, result):
    resolved = result.to_dict()["spec"]
    assert "w3_3" in resolved["instruments"]["uncertain"]
    assert pelcli.estimate(resolved, small.data).to_dict() == result.to_dict()


def test_a_formula_stays_text_and_a_negative_number_a_number(tmp_path, small):
    data = small.data.rename(columns={"w3_1": "=1+1"}).assign(y=-small.data["y"])
    pelcli.estimate(changed(small.spec, instruments={"uncertain": ["=1+1"]}), data).save(tmp_path)
    assert "\n'=1+1,uncertain" in (tmp_path / "moments.csv").read_text()
    assert "\nppel,x,-0." in (tmp_path / "estimates.csv").read_text()
    assert pelcli.load(tmp_path).moments["moment"].iloc[-1] == "=1+1"


@pytest.mark.parametrize(("owner", "step"), [(os, "fsync"), (Path, "replace")])
@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_save_leaves_the_earlier_run_whole(
    tmp_path, monkeypatch, result, other, owner, step, fault
):
    result.save(tmp_path)
    before, real, calls = contents(tmp_path), getattr(owner, step), []

    def fail_third(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise fault
        return real(*arguments)

    monkeypatch.setattr(owner, step, fail_third)
    with pytest.raises(pelcli.OutputError if isinstance(fault, OSError) else KeyboardInterrupt):
        other.save(tmp_path)
    assert contents(tmp_path) == before


@pytest.fixture
def interruptible():
    """A shell's background job starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_waits_until_the_files_are_swapped(tmp_path, monkeypatch, result, other):
    result.save(tmp_path / "mixed")
    other.save(tmp_path / "expected")
    real = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda *paths: (signal.raise_signal(signal.SIGINT), real(*paths))
    )
    with pytest.raises(KeyboardInterrupt):
        other.save(tmp_path / "mixed")
    assert contents(tmp_path / "mixed") == contents(tmp_path / "expected")


def test_select_leaves_no_estimates_of_an_earlier_run(tmp_path, small, result):
    result.save(tmp_path)
    pelcli.select(small.spec, small.data).save(tmp_path)
    assert set(contents(tmp_path)) == {"moments.csv", "tuning.csv", "results.json"}
    assert pelcli.load(tmp_path).estimates.empty


def test_results_never_overwrite_an_input(tmp_path, small):
    spec = save_job(tmp_path, small.spec, small.data)
    data = (tmp_path / "data.csv").rename(tmp_path / "moments.csv")
    before = contents(tmp_path)
    run = pel("estimate", spec, "--data", data, "--out", tmp_path)
    assert run.exit_code == 2
    assert "never overwrite an input" in run.stderr
    assert contents(tmp_path) == before


def test_a_folder_that_cannot_be_made(tmp_path, result):
    (tmp_path / "file").touch()
    with pytest.raises(pelcli.OutputError, match="Cannot write"):
        result.save(tmp_path / "file" / "below")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 2}', "Upgrade pel"),
        ('{"format_ver', "cut short"),
        ('{"format_version": 1}', "lacks"),
    ],
)
def test_a_file_that_is_not_a_result(tmp_path, text, message):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(pelcli.OutputError, match=message):
        pelcli.load(tmp_path)
