import json
import os
import shutil
import subprocess
from html import unescape

import pytest
from markdown_it import MarkdownIt
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

import pelcli
from pelcli.report.figures.of_fit import fit_plots
from pelcli.report.latex import latex_text
from tests.helpers import changed, linear_draw, method, pel, save_job

ODD_NAMES = {
    "x": "x_1 & 5% $a$",
    "z1": "[z]{#}~^\\",
    "w2_1": "*größe|β ą 中",
    "w3_1": "</script><img src=x onerror=alert(1)>",
}


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """A folder with the results and the report of a fit whose names are hard to print."""
    folder, drawn = tmp_path_factory.mktemp("odd"), linear_draw(n=150, instruments=45, invalid=3)
    spec = changed(
        drawn.spec,
        model={"endogenous": [ODD_NAMES["x"]], "controls": [ODD_NAMES["z1"], "z2"]},
        instruments={"uncertain": [ODD_NAMES["w2_1"], ODD_NAMES["w3_1"], "w2_*", "w3_*"]},
        inference={"zeta": [0.08, 0.2], "joint": [[ODD_NAMES["x"], "z2"]]},
    )
    pelcli.estimate(spec, drawn.data.rename(columns=ODD_NAMES)).save(folder)
    run = pel("report", folder / "results.json", "--out", folder)
    assert run.exit_code == 0, run.stderr
    assert "font lacks" in run.stderr
    return folder


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = ["headless", "no-first-run"] + [
        f"disable-{each}"
        for each in ("gpu", "quic", "background-networking", "component-update", "sync")
    ]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def shown_moments(browser):
    return browser.execute_script(
        "return [...moments.tBodies[0].rows].map(row => row.cells[0].textContent)"
    )


def assert_sorts_and_filters(browser, folder):
    browser.get((folder / "report.html").as_uri())
    moments = pelcli.load(folder).moments
    assert shown_moments(browser) == moments["moment"][:300].tolist()
    assert browser.execute_script(
        "return [...document.images].every(image => image.naturalWidth > 0)"
    )

    for ascending in (True, False):
        browser.find_element(By.XPATH, "//table[@id='moments']//button[.='ξ']").click()
        ordered = moments.sort_values("xi_estimate", ascending=ascending, kind="stable")
        assert shown_moments(browser) == ordered["moment"][:300].tolist()
    Select(browser.find_element(By.ID, "verdict")).select_by_visible_text("invalid")
    assert shown_moments(browser) == ordered.query("verdict == 'invalid'")["moment"].tolist()
    Select(browser.find_element(By.ID, "verdict")).select_by_index(0)
    browser.find_element(By.ID, "search").send_keys("W2_1")
    if browser.find_element(By.ID, "all").is_displayed():
        browser.find_element(By.ID, "all").click()
    assert shown_moments(browser) == [name for name in ordered["moment"] if "w2_1" in name]
    assert browser.get_log("browser") == []


def test_the_small_report_in_a_browser(browser, odd):
    assert_sorts_and_filters(browser, odd)
    assert f"PPEL estimates {ODD_NAMES['x']} at" in browser.find_element(By.ID, "finding").text
    assert len(browser.find_elements(By.TAG_NAME, "img")) == 7
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_a_report_of_ten_thousand_moments_in_a_browser(browser, tmp_path):
    drawn = linear_draw(n=200, instruments=10_000, invalid=30, relevant=10)
    pelcli.estimate(drawn.spec, drawn.data).save(tmp_path)
    (tmp_path / "report.html").write_text(
        pel("report", tmp_path, "--format", "html").stdout, "utf-8"
    )
    assert_sorts_and_filters(browser, tmp_path)


def test_each_figure_is_a_pdf_and_a_png(odd):
    for name in ("intervals", "moments", "tuning", "sensitivity", "region_1"):
        assert (odd / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert b"/Type3" not in (odd / f"{name}.pdf").read_bytes()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_the_latex_tables_compile(odd, tmp_path):
    pel("report", odd, odd, "--label", "a_b", "--label", "50% & more", "--out", tmp_path)
    tables = [
        folder / name for folder in (odd, tmp_path) for name in ("estimates.tex", "moments.tex")
    ]
    every_character = latex_text(
        " ".join(map(chr, [*range(1, 0x250), *range(0x391, 0x3CA), 0x20AC, 0x2013]))
    )
    body = "\n\n".join([*(path.read_text("utf-8") for path in tables), every_character])
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    document = f"{preamble}\n{body}\n\\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    assert r"x\_1 \& 5\% \$a\$ & " in tables[0].read_text("utf-8")


def test_markdown_shows_every_name_as_it_is(odd):
    page = (
        MarkdownIt()
        .enable("table")
        .render(
            "\n".join((odd / name).read_text("utf-8") for name in ("estimates.md", "moments.md"))
        )
    )
    assert "<img" not in page
    assert all(f">{name}</td>" in unescape(page) for name in ODD_NAMES.values())


def test_several_results_give_one_column_each(tmp_path, small):
    results = [pelcli.estimate(small.spec, small.data.head(rows)) for rows in (150, 100)]
    for number, result in enumerate(results):
        result.save(tmp_path / str(number))
    lines = pel(
        "report", tmp_path / "0", tmp_path / "1", "--format", "markdown", "--method", "2sls"
    ).stdout.splitlines()
    assert lines[0] == "|  | (1) | (2) |"
    slopes = [method(result, "2sls")["estimate"]["x"] for result in results]
    assert [float(cell) for cell in lines[2].split("|")[2:4]] == pytest.approx(slopes, abs=1e-3)
    assert "| Observations | 150 | 100 |" in lines


def test_a_later_report_leaves_no_figure_of_an_earlier_one(odd, tmp_path, small):
    folder = shutil.copytree(odd, tmp_path / "again")
    pelcli.select(small.spec, small.data).save(folder)
    assert pel("report", folder, "--out", folder).exit_code == 0
    assert {path.stem for path in folder.iterdir()} == {"results", "report", "moments", "tuning"}


def test_reports_of_studies(tmp_path, small):
    spec = save_job(tmp_path, changed(small.spec, stability={"draws": 5}), small.data)
    pel("stability", spec, "--out", tmp_path, "--jobs", 1)
    pel(
        "simulate",
        "-",
        "--out",
        tmp_path,
        "--jobs",
        1,
        stdin="{design: {n: 80, instruments: 9}, draws: 5}",
    )
    for name in ("stability", "simulation"):
        assert pel("report", tmp_path / f"{name}.json", "--out", tmp_path).exit_code == 0
        assert "no proof" in (tmp_path / f"{name}.html").read_text("utf-8")
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {
        "stability_1",
        "stability_selection",
        "simulation_1",
    }


def test_a_damaged_result_is_named(odd):
    content = json.loads((odd / "results.json").read_text("utf-8"))
    del content["tuning"]
    run = pel("report", "-", stdin=json.dumps(content))
    assert run.exit_code == 2
    assert "not as pel saved it" in run.stderr


def test_the_figure_of_instruments_draws_every_one_the_trusted_too(small):
    result = pelcli.estimate(small.spec, small.data).to_dict()
    (plot,) = (each for each in fit_plots(result) if each.name == "instruments")
    drawn = {line.get_label(): len(line.get_xdata()) for line in plot.figure.axes[0].lines}
    assert drawn["trusted (1)"] == 1
    assert sum(drawn.values()) == len(result["instruments"])
