import io
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import pelcli
from pelcli.spec.designs import LinearDesign, PanelDesign
from pelcli.spec.study import StudySpec
from pelcli.studies.designs import draw
from pelcli.studies.published import published_figures
from pelcli.studies.summary import summarize
from tests.helpers import changed, linear_draw, method, pel, save_job

STUDY = "design: {n: 80, instruments: 8, invalid: 2}\ndraws: 30\nseed: 5\n"


def simulate(*arguments, spec=STUDY):
    return pel("simulate", "-", "--format", "csv", *arguments, stdin=spec)


@pytest.fixture(scope="module")
def unbroken():
    return simulate("--jobs", 1).stdout


def test_the_figures_are_those_of_separate_fits(unbroken):
    errors, covered, false_positives = [], [], []
    for number in range(30):
        drawn = linear_draw([5, number], n=80, instruments=8, invalid=2)
        result = pelcli.estimate(drawn.spec, drawn.data)
        row = method(result, "ppel").loc["x"]
        errors.append(row["estimate"] - 0.5)
        covered.append(row["ci_lower"] < 0.5 < row["ci_upper"])
        false_positives.append(
            1 - result.moments.query("moment.str.startswith('w2')")["selected"].mean()
        )
    table = pd.read_csv(io.StringIO(unbroken), keep_default_na=False).set_index(
        ["method", "parameter", "statistic"]
    )
    assert table["value"]["ppel", "x", "rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert table["value"]["ppel", "x", "coverage_95"] == pytest.approx(np.mean(covered))
    assert table["value"]["pel", "", "fp"] == pytest.approx(np.mean(false_positives))
    assert table["mc_error"]["ppel", "x", "bias"] == pytest.approx(np.std(errors, ddof=1) / 30**0.5)
    assert set(table.index.get_level_values(0)) == {
        "ppel",
        "pel",
        "db_pel",
        "refit",
        "el",
        "2sls",
        "liml",
        "ols",
        "oracle",
        "tolerant",
        "tolerant_default",
        "tolerant_twice",
        "tolerant_all",
        "anderson_rubin",
    }


def test_two_workers_give_the_same_table(unbroken):
    assert simulate("--jobs", 2).stdout == unbroken


def test_dask_gives_the_same_tables(tmp_path, small, unbroken):
    stability = (
        "stability",
        save_job(tmp_path, changed(small.spec, stability={"draws": 4}), small.data),
        "--format",
        "csv",
    )
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert simulate("--scheduler", cluster.scheduler_address).stdout == unbroken
        assert (
            pel(*stability, "--scheduler", cluster.scheduler_address).stdout
            == pel(*stability, "--jobs", 1).stdout
        )
        assert cluster.scheduler.n_tasks >= 34


def test_a_killed_study_resumes_and_refuses_another_spec(tmp_path, unbroken):
    (tmp_path / "study.yaml").write_text(STUDY)
    journal = tmp_path / "out" / "draws.jsonl"
    command = [
        sys.executable,
        "-m",
        "pelcli",
        "simulate",
        tmp_path / "study.yaml",
        "--jobs",
        "1",
        "--out",
        journal.parent,
    ]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (
            journal.exists() and journal.read_bytes().count(b"\n") > 3
        ):
            time.sleep(0.005)
        process.kill()
    finished = journal.read_bytes()
    assert 3 < finished.count(b"\n") < 31
    journal.write_bytes(finished + b'{"design": 0, "dr')

    other = simulate("--out", journal.parent, "--set", "seed=6")
    assert other.exit_code == 2
    assert "different spec (it differs in: seed)" in other.stderr
    assert simulate("--out", journal.parent, "--jobs", 1).stdout == unbroken
    assert journal.read_bytes().startswith(finished)
    assert journal.read_bytes().count(b"\n") == 31


def test_a_failed_draw_counts_as_not_covering():
    fitted = {"fp": 0.1, "fn": None, "errors": [["ppel", "x", 0.1, 1.0, 1e15]]}
    rows = {row["statistic"]: row for row in summarize([fitted] * 3 + [{"failure": "no fit"}])}
    assert (rows["coverage_95"]["value"], rows["coverage_95"]["n_failed"]) == (0.75, 1)
    assert rows["rmse"]["value"] == pytest.approx(0.1)


def test_monte_carlo_errors_match_normal_theory():
    rng = np.random.default_rng(0)
    outcomes = [
        {"errors": [["ppel", "x", error, 5 + noise, 1e15]]}
        for error, noise in rng.standard_normal((20_000, 2))
    ]
    errors = {row["statistic"]: row["mc_error"] * 20_000**0.5 for row in summarize(outcomes)}
    assert errors["rmse"] == pytest.approx(0.5**0.5, rel=0.05)
    assert errors["median_width_95"] == pytest.approx(2 * 1.96 * (np.pi / 2) ** 0.5, rel=0.25)


def test_joint_regions_and_xi_can_be_studied():
    spec = STUDY + 'inference: {targets: ["xi[w3_1]"], joint: [[z1, z2]]}'
    table = pd.read_csv(io.StringIO(simulate("--jobs", 1, spec=spec).stdout)).query(
        "statistic == 'coverage_95'"
    )
    table = table[table["method"].str.startswith("ppel")]
    assert table["method"].tolist() == ["ppel", "ppel_wald", "ppel_el_ratio"]
    assert (table["value"] > 0.75).all()


def test_one_drawn_data_set_comes_with_a_spec_that_runs(tmp_path):
    assert simulate("--one", "--out", tmp_path, spec="design: panel").exit_code == 0
    assert simulate("--one", spec="design: panel").stdout == (tmp_path / "drawn.csv").read_text()
    assert method(pelcli.estimate(tmp_path / "drawn.yaml"), "pel")["estimate"][
        "beta1"
    ] == pytest.approx(0.5, abs=0.2)


def test_the_linear_designs_have_their_stated_moments():
    data = draw(
        LinearDesign(kind="few_relevant", n=200_000, instruments=12, invalid=3),
        np.random.default_rng(0),
    ).data
    error = data.eval("y - 0.5 * (x + 1 + z1 + z2)")
    first_stage_error = data.eval("x - 0.8 * (1 + z1 + z2) - 0.5 * w1") - 0.3 * data.filter(
        regex="w2_[1-6]"
    ).sum(axis=1)
    noises = data.filter(like="w3").to_numpy() - np.outer(error, [0.5, 0.6, 0.7])
    expected = np.eye(5)
    expected[0, 1] = expected[1, 0] = 0.8
    np.testing.assert_allclose(
        np.cov(np.c_[error, first_stage_error, noises].T), expected, atol=0.01
    )


def test_the_panel_design_shifts_its_last_periods():
    data = draw(PanelDesign(n=200_000, moments=9, invalid=2), np.random.default_rng(0)).data
    periods = np.arange(10)
    np.testing.assert_allclose(
        data.mean(), 2 / (1 + np.exp(periods / 2)) - 2 + 0.3 * (periods > 7), atol=0.01
    )


def test_each_of_the_papers_designs_has_its_published_figures():
    study = StudySpec(design=["paper_linear", "paper_panel"])
    assert [len(published_figures(design)) for design in study.design] == [33] * 24 + [16] * 18


def test_a_changed_design_has_no_published_figures():
    assert published_figures(LinearDesign(severity="weak"))["pel", "x", "rmse"] == 0.044
    assert not published_figures(LinearDesign(severity="weak", endogeneity=0.9))
