"""Files of format version 1 must open in every later release. Never regenerate the fixtures."""

import json

import pandas as pd
import yaml

import pelcli
from tests.helpers import ROOT, changed, pel

FIXTURES = ROOT / "tests" / "fixtures" / "format_1"
SAVED = json.loads((FIXTURES / "results.json").read_text("utf-8"))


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
