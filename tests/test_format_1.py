"""Files of format version 1 must open in every later release. Never regenerate the fixtures."""

import csv
import io
import json
from pathlib import Path

import pandas as pd
import pytest
import yaml

import pelcli
from tests.helpers import ROOT, changed, method, pel

FIXTURES = ROOT / "tests" / "fixtures" / "format_1"
SAVED = json.loads((FIXTURES / "results.json").read_text("utf-8"))

# Commit 9c58d10 wrote these: the same format, with more tables.
RELEASE_1_1 = ROOT / "tests" / "fixtures" / "release_1_1"
RELEASE_1_3 = ROOT / "tests" / "fixtures" / "release_1_3"
# Commit a46efce wrote these.
RELEASE_1_5 = ROOT / "tests" / "fixtures" / "release_1_5"


def test_the_saved_results_open_whole_and_report(tmp_path):
    opened = pelcli.load(FIXTURES).to_dict()
    assert {key: opened[key] for key in SAVED} == SAVED
    assert pel("report", FIXTURES, "--out", tmp_path).exit_code == 0
    assert SAVED["provenance"]["data_sha256"] in (tmp_path / "report.html").read_text("utf-8")


def test_the_spec_and_the_saved_spec_give_these_numbers_with_the_earlier_settings():
    saved = pelcli.load(FIXTURES)
    for spec in (yaml.safe_load((FIXTURES / "spec.yaml").read_text("utf-8")), SAVED["spec"]):
        earlier = changed(spec, inference={"projection": "paper", "small_sample": False})
        result = pelcli.estimate(earlier, FIXTURES / "data.csv")
        for table in ("estimates", "moments"):
            old = getattr(saved, table).drop(columns="caveat", errors="ignore")
            new = getattr(result, table)[old.columns]
            if table == "estimates":
                new = new[new["method"].isin(old["method"])].reset_index(drop=True)
            pd.testing.assert_frame_equal(new, old, atol=1e-6)


@pytest.mark.parametrize("name", ["iv", "panel"])
def test_results_of_release_1_1_open_whole_and_report(name, tmp_path):
    saved = json.loads((RELEASE_1_1 / name / "results.json").read_text("utf-8"))
    opened = pelcli.load(RELEASE_1_1 / name)
    assert {key: opened.to_dict()[key] for key in saved} == saved
    opened.save(tmp_path)
    for table in ("estimates", "moments", "tolerance", "families", "instruments", "sensitivity"):
        if saved.get(table):
            written = pd.read_csv(tmp_path / f"{table}.csv")
            assert len(written) == len(saved[table])
            assert set(saved[table][0]) <= set(written)
    assert pel("report", RELEASE_1_1 / name / "results.json", "--out", tmp_path).exit_code == 0
    assert saved["provenance"]["data_sha256"] in (tmp_path / "report.html").read_text("utf-8")


def assert_specs_give_the_benchmark_and_every_column(benchmark):
    saved = json.loads(Path("results.json").read_text("utf-8"))
    expected = method(pelcli.load("."), benchmark)["estimate"]
    for spec in ("spec.yaml", saved["spec"]):
        result = pelcli.estimate(spec)
        pd.testing.assert_series_equal(method(result, benchmark)["estimate"], expected)
        now = result.to_dict()
        assert set(saved) <= set(now)
        for key, rows in saved.items():
            if rows and isinstance(rows, list) and isinstance(rows[0], dict):
                assert set(rows[0]) <= set(now[key][0]), key


@pytest.mark.parametrize(("name", "benchmark"), [("iv", "2sls"), ("panel", "difference_gmm")])
def test_specs_of_release_1_1_give_its_benchmark_and_all_its_columns(name, benchmark, monkeypatch):
    monkeypatch.chdir(RELEASE_1_1 / name)
    assert_specs_give_the_benchmark_and_every_column(benchmark)


@pytest.mark.parametrize(
    ("command", "saved"), [("stability", "iv/stability"), ("simulate", "study/simulation")]
)
def test_studies_of_release_1_1_run_and_report(command, saved):
    path = RELEASE_1_1 / f"{saved}.json"
    assert pel(command, path.with_name("spec.yaml"), "--jobs", 1).exit_code == 0
    run = pel("report", path, "--format", "html")
    assert run.exit_code == 0
    assert "1.1.0" in run.stdout


def test_the_result_of_release_1_3_opens_whole_and_its_spec_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(RELEASE_1_3)
    saved = json.loads(Path("results.json").read_text("utf-8"))
    opened = pelcli.load(".")
    assert {key: opened.to_dict()[key] for key in saved} == saved
    assert pel("report", ".", "--out", tmp_path).exit_code == 0
    for spec in ("spec.yaml", saved["spec"]):
        result = pelcli.estimate(spec)
        pd.testing.assert_frame_equal(method(result, "2sls"), method(opened, "2sls"))
        assert set(saved) <= set(result.to_dict())


def test_the_table_of_release_1_3_has_its_coefficients():
    def coefficients(text):
        rows = list(csv.reader(io.StringIO(text)))[:7]
        return [[cell.strip("()") for cell in row] for row in rows]

    run = pel("table", RELEASE_1_3 / "table.yaml", "--format", "csv")
    assert coefficients(run.stdout) == coefficients((RELEASE_1_3 / "table.csv").read_text("utf-8"))


@pytest.mark.parametrize(
    ("name", "benchmark"),
    [("iv", "2sls"), ("system", "gmm"), ("variants", "ivw"), ("panel", "difference_gmm")],
)
def test_results_of_release_1_5_open_whole_and_their_specs_run(
    name, benchmark, tmp_path, monkeypatch
):
    monkeypatch.chdir(RELEASE_1_5 / name)
    saved = json.loads(Path("results.json").read_text("utf-8"))
    opened = pelcli.load(".")
    assert {key: opened.to_dict()[key] for key in saved} == saved
    assert pel("report", ".", "--out", tmp_path).exit_code == 0
    assert_specs_give_the_benchmark_and_every_column(benchmark)
