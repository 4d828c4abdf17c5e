import json

import numpy as np
import pandas as pd
import pytest

import pelcli
from tests.helpers import changed, linear_draw, method, pel, save_job


def test_subsamples_are_seeded_refits_whatever_the_jobs(tmp_path, small):
    spec = save_job(
        tmp_path,
        changed(small.spec, stability={"draws": 6, "sizes": [0.8, 149], "seed": 3}),
        small.data,
    )
    one = pel("stability", spec, "--jobs", 1, "--format", "json", "--out", tmp_path)
    assert one.stdout == pel("stability", spec, "--jobs", 2, "--format", "json").stdout

    rows = np.sort(np.random.default_rng([3, 120, 4]).choice(150, 120, replace=False))
    expected = method(pelcli.estimate(small.spec, small.data.iloc[rows]), "pel")["estimate"]["x"]
    draws = pd.read_csv(tmp_path / "stability_draws.csv").query(
        "size == 120 and method == 'pel' and parameter == 'x'"
    )
    assert draws["estimate"].iloc[4] == pytest.approx(expected)
    spread = pd.read_csv(tmp_path / "stability.csv").set_index(["size", "method", "parameter"])
    assert spread["std"][120, "pel", "x"] == pytest.approx(draws["estimate"].std())
    frequency = (
        pd.DataFrame(json.loads(one.stdout)["selection"]).groupby("moment")["frequency"].mean()
    )
    assert frequency["w3_3"] == 0 < frequency.median()


def test_failed_subsamples_are_counted(tmp_path, small):
    spec = save_job(
        tmp_path, changed(small.spec, stability={"draws": 3, "sizes": [5, 100]}), small.data
    )
    run = pel("stability", spec, "--jobs", 1)
    assert run.exit_code == 0
    assert "3 subsamples of 6 gave no fit" in run.stderr
    assert pel("stability", spec, "--set", "stability.sizes=150").exit_code == 2


def test_whole_clusters_are_drawn(tmp_path):
    drawn = linear_draw(n=300, instruments=6, invalid=1, cluster_size=3)
    spec = save_job(tmp_path, changed(drawn.spec, stability={"draws": 2}), drawn.data)
    first = json.loads(pel("stability", spec, "--jobs", 1, "--format", "json").stdout)["draws"][0]
    clusters = 1 + np.random.default_rng([0, 80, 0]).choice(100, 80, replace=False)
    expected = pelcli.estimate(drawn.spec, drawn.data[drawn.data["cluster"].isin(clusters)])
    assert first["estimate"] == pytest.approx(expected.estimates["estimate"].iloc[0])
