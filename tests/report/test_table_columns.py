"""Each column of `pel table` shows the fit that it names, and says what sets it apart."""

import copy
import csv
import io
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import pelcli
from tests.helpers import ROOT, TOWN_SPEC, changed, flat, method, pel, save_job, town_iv

pytestmark = pytest.mark.usefixtures("in_scratch")
IV = {"label": "IV", "method": "2sls"}
ZONED = changed(TOWN_SPEC, model={"categorical": ["zone"]})


def table(data, columns, *options, spec=TOWN_SPEC, form="csv", stdin=None, **keys):
    save_job(Path(), spec, data)
    content = {"spec": "spec.yaml", "columns": columns} | keys
    Path("table.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    run = pel("table", "table.yaml", "--format", form, *options, stdin=stdin)
    assert run.exit_code == 0, run.stderr
    return run


def cells(run):
    return list(csv.reader(io.StringIO(run.stdout)))


def shows(cell, value):
    """Say whether a cell is the value, rounded to the cell's last digit."""
    return abs(float(cell) - value) <= 0.5001 * 10.0 ** -len(cell.partition(".")[2])


CHANGES = {
    "data.where": [None, "coast == 1", "wave > 0"],
    "model.controls": [[], ["age", "coast"], ["coast", "age"]],
    "model.intercept": [True, False],
    "model.absorb": [[], ["town"]],
    "instruments.uncertain": [[], ["size"]],
    "inference.weights": [None, "size"],
    "inference.cluster": [None, "town"],
    "inference.small_sample": [True, False],
    "inference": [{}, {"cluster": "town"}],
}
SETS = st.lists(
    st.sampled_from([(key, value) for key, values in CHANGES.items() for value in values]),
    max_size=3,
).map(dict)


def by_hand(spec, changes):
    spec = copy.deepcopy(spec)
    for dotted, value in copy.deepcopy(changes).items():
        section, _, key = dotted.partition(".")
        if key:
            spec.setdefault(section, {})[key] = value
        else:
            spec[section] = value
    return spec


@settings(max_examples=20)
@given(st.lists(st.tuples(st.sampled_from(["2sls", "ppel"]), SETS), min_size=2, max_size=4))
def test_a_column_is_the_spec_with_its_changes_made_by_hand(towns, chosen):
    spec = TOWN_SPEC | {"inference": {"weights": "size"}}
    columns = [{"label": "A", "method": name, "set": changes} for name, changes in chosen]
    rows = cells(table(towns, columns, spec=spec, rows=["x"]))
    for at, (name, changes) in enumerate(chosen, 1):
        wanted = method(pelcli.estimate(by_hand(spec, changes), towns), name).loc["x"]
        assert shows(rows[1][at], wanted["estimate"])
        assert shows(rows[2][at], wanted["std_error"])


@pytest.mark.parametrize("uncertain", [[], ["sales(t-3)"]])
def test_a_panels_default_is_told_apart_from_a_list(uncertain):
    spec = yaml.safe_load((ROOT / "specs" / "dynamic.yaml").read_text("utf-8"))
    data = pd.read_csv(ROOT / "sample_data" / "firms.csv").head(1200)
    spec["data"]["path"] = "data.csv"
    spec.pop("moments", None)
    default = {"label": "Default", "method": "pel"}
    own = default | {"set": {"moments.uncertain": uncertain}}
    both = cells(table(data, [default, own], spec=spec))
    wanted = method(pelcli.estimate(changed(spec, moments={"uncertain": uncertain})), "pel")
    assert shows(both[1][2], wanted["estimate"].iloc[0])
    assert both[1][1] != both[1][2]


def test_a_nested_set_replaces_its_section_and_says_so(towns):
    columns = [IV | {"set": {"inference": {"cluster": "town"}}}]
    run = table(towns, columns, spec=TOWN_SPEC | {"inference": {"weights": "size"}})
    assert shows(cells(run)[1][1], town_iv(towns))
    assert "drops inference.weights" in flat(run.stderr)
    assert "inference." not in run.stdout


@pytest.mark.parametrize(
    "changes",
    [
        {"data.where": "zone != 'east'"},
        {"data.where": "zone != 'east' or town == 1 and wave == 0"},
        {"model.base_levels": {"zone": "south"}},
    ],
)
def test_different_base_levels_are_said(towns, changes):
    columns = [IV, IV | {"label": "Other", "set": changes}]
    notes = table(towns, columns, spec=ZONED, rows=["zone=west"]).stdout
    assert "IV: The base level of zone is east." in notes
    assert re.search(r"Other: .*The base level of zone is (north|south|west)", notes)


def test_an_interaction_has_one_row_in_either_order(towns):
    columns = [
        IV | {"set": {"model.controls": [{"interact": pair}]}}
        for pair in (["age", "size"], ["size", "age"])
    ]
    rows = [row for row in cells(table(towns, columns)) if row[0] in ("age:size", "size:age")]
    assert len(rows) == 1
    assert rows[0][1] == rows[0][2] != ""


def test_a_first_stage_has_its_f(towns):
    rows = {row[0]: row[1] for row in cells(table(towns, [{"label": "First", "stage": "x"}]))}
    stage = pelcli.estimate(TOWN_SPEC, towns).stages.iloc[0]
    assert shows(rows["First-stage F"], (stage["estimate"] / stage["std_error"]) ** 2)


def test_a_small_precise_interval_keeps_its_two_ends(towns):
    precise = towns.assign(y=1e-5 * towns["x"] + 1e-9 * towns["y"])
    shown = yaml.safe_load(cells(table(precise, [IV], intervals=True))[3][1])
    wanted = method(pelcli.estimate(TOWN_SPEC, precise), "2sls").loc["x", ["ci_lower", "ci_upper"]]
    assert list(map(float, shown)) == pytest.approx(list(wanted), abs=wanted.diff().iloc[1] / 10)


def test_a_spreadsheet_opens_what_the_csv_shows(towns):
    many = pd.concat([towns] * 4).assign(y=lambda data: -data["y"])
    rows = cells(table(many, [IV | {"label": "(1)"}], rows=["x"]))
    wanted = method(pelcli.estimate(TOWN_SPEC, many), "2sls").loc["x"]
    assert rows[0][1] == "'(1)"
    assert shows(rows[1][1], wanted["estimate"])
    assert shows(rows[2][1], wanted["std_error"])
    assert ["Observations", "1200"] in rows


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_latex_sets_the_usual_symbols(towns):
    label = "Price × South ≤ ≥ ± β̂ Δ μ Ω R² CO₂ ½ é ñ Łódź Győr ą “q” € °"
    run = table(towns, [IV], form="latex", rows={"x": label})
    assert ("U+" in run.stdout, run.stderr) == (False, "")
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    Path("paper.tex").write_text(f"{preamble}\n{run.stdout}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert "cannot set" in table(towns, [IV], form="latex", rows={"x": "价"}).stderr


def test_data_from_a_pipe_serve_every_column(towns):
    columns = [IV, IV | {"set": {"data.where": "coast"}}]
    rows = cells(table(towns.head(0), columns, "--data", "-", stdin=towns.to_csv(index=False)))
    assert shows(rows[1][1], town_iv(towns))
    assert shows(rows[1][2], town_iv(towns.query("coast == 1")))


def test_notes_are_for_the_reader_and_advice_is_for_the_author(towns):
    spec = changed(TOWN_SPEC, instruments={"valid": ["size"]}, inference={"cluster": "wave"})
    run = table(towns, [IV, {"label": "PPEL"}], spec=spec, form="markdown")
    assert run.stdout.count("are weak") == 1
    assert "Errors are clustered by wave." in run.stdout
    assert not re.search(r"\b(inference|data|model|instruments)\.[a-z]|\b(Use|Set) ", run.stdout)
    assert "warning:" in run.stderr
