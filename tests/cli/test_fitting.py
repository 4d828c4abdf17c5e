import hashlib
import io
import json

import pandas as pd
import pytest

import pelcli
from tests.helpers import LINEAR_DATA, LINEAR_SPEC, ROOT, changed, linear_draw, pel, save_job


def test_the_table_leads_with_ppel_and_names_the_invalid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = pel("estimate", LINEAR_SPEC)
    assert (run.exit_code, run.stderr) == (0, "")
    assert run.stdout.index("PPEL") < run.stdout.index("Refit") < run.stdout.index("w3_")
    assert all(f"w3_{index}" in run.stdout for index in range(1, 6))
    assert "no proof" in " ".join(run.stdout.split())
    assert not list(tmp_path.iterdir())


def test_output_stays_short_with_thousands_of_moments(tmp_path):
    draw = linear_draw(n=80, instruments=2000, invalid=200, severity="strong", relevant=5)
    spec = save_job(tmp_path, draw.spec, draw.data)
    for command in ("estimate", "select"):
        lines = pel(command, spec).stdout.splitlines()
        assert 10 < len(lines) < 40
        assert max(map(len, lines)) <= 100


def test_json_and_csv_match_the_files(tmp_path):
    as_json = pel("estimate", LINEAR_SPEC, "--format", "json", "--out", tmp_path)
    assert as_json.stdout == (tmp_path / "results.json").read_text("utf-8")
    assert (
        pel("estimate", LINEAR_SPEC, "--format", "csv").stdout
        == (tmp_path / "estimates.csv").read_text()
    )
    digest = hashlib.sha256(LINEAR_DATA.read_bytes()).hexdigest()
    assert json.loads(as_json.stdout)["provenance"]["data_sha256"] == digest


def test_the_lists_split_the_uncertain_moments():
    moments = pd.read_csv(io.StringIO(pel("select", LINEAR_SPEC, "--format", "csv").stdout))
    uncertain = moments.query("role == 'uncertain'")
    for name, query in [("selected", "selected"), ("rejected", "not selected")]:
        listed = pel("select", LINEAR_SPEC, "--list", name).stdout.splitlines()
        assert listed == uncertain.query(query)["moment"].tolist()


def test_data_or_spec_on_standard_input():
    expected = pel("estimate", LINEAR_SPEC).stdout
    assert (
        pel("estimate", LINEAR_SPEC, "--data", "-", stdin=LINEAR_DATA.read_bytes()).stdout
        == expected
    )
    assert (
        pel("estimate", "-", "--data", LINEAR_DATA, stdin=LINEAR_SPEC.read_bytes()).stdout
        == expected
    )
    assert "both" in pel("estimate", "-", "--data", "-", stdin=LINEAR_SPEC.read_bytes()).stderr


def test_the_output_directory_is_relative_to_the_spec(tmp_path, small):
    spec = save_job(tmp_path, changed(small.spec, output={"directory": "out"}), small.data)
    assert pel("estimate", spec, "--quiet").stderr == ""
    assert (tmp_path / "out" / "results.json").exists()


def test_no_fit_exits_3_and_shows_a_traceback_only_on_request(tmp_path):
    draw = linear_draw(n=24, instruments=19, invalid=9, severity="strong")
    spec = changed(draw.spec, instruments={"valid": ["w*"], "uncertain": ["u"]}, tuning={"rule": 1})
    path = save_job(tmp_path, spec, draw.data.assign(u=draw.data["z1"] ** 2))
    run = pel("estimate", path, "--out", tmp_path / "out")
    assert (run.exit_code, run.stdout) == (3, "")
    assert run.stderr.startswith("error: Empirical likelihood has no solution")
    assert not (tmp_path / "out").exists()
    assert type(pel("estimate", path, "--debug").exception).__name__ == "FitError"


def test_names_are_not_read_as_markup(tmp_path, small):
    name = "[bold]x[/oops] :smile: \x1b[31m"
    spec = changed(small.spec, model={"endogenous": [name]})
    run = pel("estimate", save_job(tmp_path, spec, small.data.rename(columns={"x": name})))
    assert "[bold]x[/oops] :smile: ?[31m" in run.stdout


def test_the_sample_data_come_from_the_seeded_script():
    import runpy

    for name, data in runpy.run_path(ROOT / "sample_data" / "generate.py")["samples"]().items():
        saved = pd.read_csv(ROOT / "sample_data" / f"{name}.csv")
        pd.testing.assert_frame_equal(saved, data, atol=5.1e-5, rtol=0, check_dtype=False)


@pytest.mark.parametrize("n_rows", [200, 60_000])
def test_a_frames_digest_is_that_of_its_names_and_values(n_rows):
    draw = linear_draw(n=n_rows, instruments=3, invalid=0)
    data = draw.data[sorted(draw.data, key=lambda name: (name == "y", name == "x", name[0] == "w"))]
    digest = hashlib.sha256()
    for name, values in data.items():
        digest.update(name.encode() + values.to_numpy().tobytes())
    provenance = pelcli.select(draw.spec, data).to_dict()["provenance"]
    assert provenance["data_sha256"] == digest.hexdigest()
