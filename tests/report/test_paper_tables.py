"""`pel table`, and the table that a notebook shows."""

import csv
import io
import shutil
import subprocess
from html import unescape

import pytest
import yaml
from markdown_it import MarkdownIt

import pelcli
from pelcli import tabulation
from tests.helpers import LINEAR_SPEC, ROOT, method, pel

ODD = "=a & <b> 5% $x_1$ |\\"
COLUMNS = [
    {"label": "OLS", "method": "ols"},
    {"label": "First", "stage": "x"},
    {"label": "All"},
    {"label": "Half", "method": "ppel", "set": {"data.where": "z1 > 0"}},
    {"label": "Herd", "method": "tolerant"},
]


def tabulated(folder, *options, **keys):
    path = folder / "table.yaml"
    content = {"spec": str(LINEAR_SPEC), "columns": COLUMNS} | keys
    path.write_text(yaml.safe_dump(content, sort_keys=False))
    return pel("table", path, *options)


def cells(run):
    assert run.exit_code == 0, run.stderr
    return list(csv.reader(io.StringIO(run.stdout)))


def test_each_cell_is_its_own_fits_number_and_each_model_is_fitted_once(tmp_path, monkeypatch):
    fitted = []
    run = tabulation.run
    monkeypatch.setattr(tabulation, "run", lambda job, **keys: fitted.append(1) or run(job, **keys))
    rows = cells(tabulated(tmp_path, "--format", "csv", rows={"w1": "Trusted", "x": "Effect"}))
    assert len(fitted) == 2

    whole = pelcli.estimate(LINEAR_SPEC)
    spec = whole.to_dict()["spec"]
    half = pelcli.estimate(spec | {"data": spec["data"] | {"where": "z1 > 0"}})
    assert rows[0] == ["", "OLS", "First", "All", "Half", "Herd"]
    assert [row[0] for row in rows[1:5]] == ["Trusted", "", "Effect", ""]
    assert float(rows[1][2]) == pytest.approx(whole.stages["estimate"][0], abs=5e-4)
    for at, (result, name) in {1: (whole, "ols"), 3: (whole, "ppel"), 4: (half, "ppel")}.items():
        found = (float(rows[3][at]), float(rows[4][at].strip("()")))
        expected = method(result, name).loc["x", ["estimate", "std_error"]]
        assert found == pytest.approx(tuple(expected), abs=5e-4)
    facts = {row[0]: row[1:] for row in rows[5:]}
    assert facts["Observations"] == ["500", "500", "500", str(half.to_dict()["n_obs"]), "500"]
    assert [bool(cell) for cell in facts["First-stage F"]] == [False, True, True, True, True]
    assert [bool(cell) for cell in facts["Tolerant interval"]] == [False, False, False, True, False]
    assert not any("*" in cell for row in rows for cell in row)


def test_stars_and_a_columns_own_doubts(tmp_path):
    weak = {"label": "Weak", "set": {"instruments": {"valid": "w2_1"}, "data.where": "z1 > 1.5"}}
    run = tabulated(tmp_path, "--format", "csv", columns=[COLUMNS[2], weak], stars=True, rows="x")
    rows = cells(run)
    assert rows[1][1].endswith("***")
    notes = [row[0] for row in rows if "are weak" in row[0]]
    assert len(notes) == 1
    assert notes[0].startswith("Weak: ")


@pytest.mark.parametrize(
    ("keys", "messages"),
    [
        ({"rows": {"x": "a", "z3": "b"}}, ["line 7", "no row 'z3'", "x, z1, z2, const"]),
        ({"columns": [{"label": "A", "method": "lim"}]}, ["line 4", "no method 'lim'", "liml"]),
        ({"columns": [{"label": "A", "stage": "w1"}]}, ["line 4", "no stage 'w1'", "x, y"]),
        ({"columns": [{"label": "A", "method": "system_gmm"}]}, ["linear_iv method", "2sls"]),
        ({"columns": [{"label": "A", "method": "ols", "stage": "x"}]}, ["Remove one"]),
        (
            {"columns": [COLUMNS[0], {"label": "South", "set": {"data.where": "south == 1"}}]},
            ["the column 'South' failed", "'south'"],
        ),
    ],
)
def test_a_fault_names_its_place_and_leaves_no_table(tmp_path, keys, messages):
    run = tabulated(tmp_path, "--out", tmp_path / "out", **{"columns": COLUMNS[:1]} | keys)
    assert (run.exit_code, run.stdout) == (2, "")
    assert [each for each in ["table.yaml", *messages] if each not in run.stderr] == []
    assert not (tmp_path / "out").exists()


def test_labels_stay_text_in_every_format(tmp_path):
    columns = [{"label": ODD, "method": "ols"}, COLUMNS[2]]
    run = tabulated(tmp_path, "--out", tmp_path, columns=columns, rows={"x": ODD})
    assert run.stdout.count(ODD) >= 2
    saved = {end: (tmp_path / f"table.{end}").read_text("utf-8") for end in ("md", "html", "csv")}
    for page in (MarkdownIt().enable("table").render(saved["md"]), saved["html"]):
        assert "<b>" not in page
        assert unescape(page).count(ODD) == 3
    rows = list(csv.reader(io.StringIO(saved["csv"])))
    assert rows[0][1] == rows[1][0] == f"'{ODD}"
    assert not any(cell.startswith("=") for row in rows for cell in row)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_the_latex_compiles(tmp_path):
    columns = [{"label": ODD, "method": "ols"}, *COLUMNS[1:3]]
    run = tabulated(tmp_path, "--format", "latex", columns=columns, rows={"x": "[x]"}, stars=True)
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{preamble}\n{run.stdout}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


def test_a_panels_table_has_its_tests_and_counts(reference):
    table = ROOT / "specs" / "published" / "rd_firms_table.yaml"
    rows = cells(pel("table", table, "--data", reference / "rd_firms.parquet", "--format", "csv"))
    assert rows[1][1:5] == ["0.3264***", "0.4261***", "0.7036***", "0.6135***"]
    facts = {row[0]: row[1] for row in rows}
    assert (facts["Units"], facts["Time effects"]) == ("509", "yes")
    assert {"AR(2), p-value", "Hansen's J, p-value"} <= set(facts)
    assert next(each for each in facts if "pgmm" in each).startswith("System t-3: ")


def test_a_notebook_shows_a_table(small):
    data = small.data.rename(columns={"z1": "<i>"})
    spec = small.spec | {"model": small.spec["model"] | {"controls": ["<i>", "z2"]}}
    page = pelcli.estimate(spec, data)._repr_html_()
    assert page.startswith("<table>")
    assert "&lt;i&gt;" in page
    assert "<i>" not in page
    assert "w3_1" in pelcli.select(spec, data)._repr_html_()
