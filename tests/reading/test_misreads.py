"""Inputs that could give a plausible wrong number. Each must be right, refused or pointed out."""

import lzma
import re
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import yaml

import pelcli
from pelcli.reading import memory
from pelcli.spec.document import Origin, parse_yaml
from tests.helpers import changed, method, warned
from tests.reading.tables import opened, values

N = 150


pytestmark = pytest.mark.usefixtures("in_scratch")


# A column in a role that it cannot have


@pytest.mark.parametrize(
    ("derive", "sections", "warning"),
    [
        (
            {"a": "x^2", "b": "a + z1"},
            {"instruments": {"valid": ["w1", "b"]}},
            "'b' in instruments.valid is computed from the endogenous",
        ),
        ({"high": "y > 1"}, {"model": {"controls": ["z1", "high"]}}, "computed from the outcome"),
        (
            {"a": "x^2"},
            {"model": {"controls": [{"interact": ["a", "z1"]}]}},
            "computed from the endogenous",
        ),
        (
            {"share": "y / exp(z2)"},
            {"model": {"outcome": "share", "controls": ["z*"]}},
            "'z2' in model.controls came in through a pattern",
        ),
        (
            {"z_weight": "exp(z1 / 9)"},
            {"model": {"controls": ["z*"]}, "inference": {"weights": "z_weight"}},
            "is also the weight",
        ),
        (
            {},
            {"instruments": {"valid": ["twin"]}},
            "'twin' in instruments.valid is the endogenous regressor 'x' in another form",
        ),
    ],
)
def test_a_suspicious_role_is_pointed_out(small, derive, sections, warning):
    data = small.data.assign(twin=np.exp(small.data["x"] / 3).round(5))
    assert warned(
        pelcli.select(changed(small.spec, data={"derive": derive}, **sections), data), warning
    )


def test_the_outcome_in_another_form_is_refused(small):
    data = small.data.assign(z_level=np.exp(small.data["y"]).astype(np.float32))
    with pytest.raises(pelcli.SpecError, match="'z_level' is the outcome 'y' in another form"):
        pelcli.select(changed(small.spec, model={"controls": ["z*"]}), data)


def test_lags_and_one_sided_compliance_are_no_disguise(small):
    offered = small.data["w1"] > 0
    data = small.data.assign(t=range(N), w1=offered, x=offered & (small.data["x"] > 0))
    spec = changed(
        small.spec,
        data={"time": "t", "derive": {"old": "lag(y)"}},
        model={"controls": ["z1", "old"]},
    )
    assert not warned(pelcli.select(spec, data), "not exogenous")


# Identifiers


@pytest.mark.parametrize("store", [np.int64, np.uint64, str, "Int64"])
def test_long_identifiers_stay_exact_in_expressions(store):
    data = pd.DataFrame({"id": pd.Series(7 * 10**17 + np.arange(6)).astype(store)})
    assert values(data, "id % 4").tolist() == [0, 1, 2, 3, 0, 1]
    assert values(data, "id in [700000000000000001, 700000000000000004]").tolist() == [
        0,
        1,
        0,
        0,
        1,
        0,
    ]
    table = opened(data, derive={"pair": "id // 2 * 2", "next": "-pair + 1"})
    assert len(table.labels("next").levels) == 3


def test_an_identifier_built_from_short_ones_stays_exact():
    data = pd.DataFrame({"firm": [123456] * 3 + [np.nan], "person": [1, 2, 3, 4]})
    labels = opened(data, derive={"id": "firm * 10^14 + person"}).labels("id")
    assert labels.levels == [f"1234560000000000000{last}" for last in "123"]
    assert labels.codes[-1] == -1


def test_binary_identifiers_and_partition_names_stay_apart():
    keys = [uuid.UUID(int=200 + at).bytes for at in range(40)] + [b"\t", b"\n"]
    assert len(opened(pd.DataFrame({"id": keys})).labels("id").levels) == 42
    pd.DataFrame({"code": ["007", "7"], "x": [1.0, 2.0]}).to_parquet(
        "parts", partition_cols=["code"]
    )
    assert opened("parts").labels("code").levels == ["007", "7"]


@pytest.mark.parametrize(
    "rounded", [np.float32([2**25, 2**26]), [1e17, 2e17], ["1.23457E+17", "1.23458E+17"]]
)
def test_identifiers_that_were_rounded_before_are_pointed_out(rounded):
    table = opened(pd.DataFrame({"id": rounded}))
    table.labels("id")
    assert "may have merged" in table.doubts[0]


# Expressions

DAYS = pd.DataFrame(
    {
        "t": pd.to_datetime(
            ["2000-03-31 00:00", "2000-04-01 00:00", "2000-04-01 15:00", "2001-01-01 00:00"]
        )
    }
)


@pytest.mark.parametrize("form", ["frame", "csv", "dta", "sav"])
def test_dates_compare_as_dates_in_every_format(form):
    DAYS.to_csv("d.csv", index_label="row")
    DAYS.to_stata("d.dta", convert_dates={"t": "tc"})
    pyreadstat.write_sav(DAYS, "d.sav")
    data = DAYS if form == "frame" else f"d.{form}"
    assert values(data, "t <= '2000-04-01'").tolist() == [1, 1, 1, 0]
    assert values(data, "'2000q1' < t < '2001'").tolist() == [0, 1, 1, 0]
    assert values(data, "t == '2000-04'").tolist() == [0, 1, 1, 0]


def test_statas_periods_are_numbers_but_not_years():
    DAYS.to_stata("d.dta", convert_dates={"t": "tq"})
    assert values("d.dta", "t").tolist() == [160, 161, 161, 164]
    assert values("d.dta", "t >= '2000q2'").tolist() == [0, 1, 1, 1]
    assert "not a year" in opened("d.dta", where="t < 2001").doubts[0]


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("a > 2000/04/10", "quotes"),
        ("a > 4/10/2000", "quotes"),
        ("~a + b", "brackets"),
        ("a > 1 & !a * b > 0", "brackets"),
        ("a > 'high'", "not a date"),
    ],
)
def test_an_expression_with_two_readings_is_refused(text, advice):
    with pytest.raises(pelcli.PelError, match=advice):
        values(pd.DataFrame({"a": [0, 2], "b": [3, 5]}), text)


def test_negation_and_powers_mean_what_they_say():
    data = pd.DataFrame({"a": [0, 2], "b": [3, 5]})
    assert values(data, "(!a) * b").tolist() == values(data, "b * !a").tolist() == [3, 0]
    assert values(data, "!(a * b)").tolist() == [1, 0]
    assert "not Stata" in opened(data, where="!a == 1").doubts[0]
    assert "not Stata" in opened(data, where="b^a^2 > 0").doubts[0]


def test_a_root_of_zero_has_a_derivative():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"k": rng.poisson(2.0, 200)}).eval("q = (4 * k) ** 0.5")
    data["q"] += 0.01 * rng.normal(size=200)
    model = {"kind": "nonlinear_iv", "residual": "q - sqrt(a * k)", "parameters": {"a": 3}}
    assert method(pelcli.estimate({"model": model}, data), "el")["estimate"]["a"] == pytest.approx(
        4, abs=0.02
    )


def test_a_long_chain_of_derived_columns():
    chain = {f"s{at + 1}": f"s{at} + 1" for at in range(1500)}
    assert opened(pd.DataFrame({"s0": [0, 1]}), derive=chain).numeric("s1500").tolist() == [
        1500,
        1501,
    ]


# Missing-value codes


def test_codes_match_by_value_among_categories():
    table = opened(
        pd.DataFrame({"g": ["-9.50", "a", "-9.5", "-95e-1"], "h": [-99.0, 1, 2, 3]}),
        missing=["-9.5", "-99.00"],
    )
    assert table.labels("g").codes.tolist() == [-1, 0, -1, -1]
    assert table.labels("h").levels == ["1", "2", "3"]


def test_codes_can_be_set_by_column(small):
    data = pd.DataFrame({"age": [99, 30], "wage_1": [99, -9], "wage_2": [-9, 1]})
    table = opened(data, missing={"age": "99", "wage_*": ["-9"]})
    assert [table.missing(name).tolist() for name in data] == [[1, 0], [0, 1], [1, 0]]
    with pytest.raises(pelcli.SpecError, match="Did you mean 'z1'"):
        pelcli.select(changed(small.spec, data={"missing": {"z_1": [99]}}), small.data)


def test_a_code_can_be_named_by_its_label():
    pd.DataFrame({"income": [1, 98, 3]}).to_stata("d.dta", value_labels={"income": {98: "Refused"}})
    for mark in ("Refused", "98.0"):
        table = opened("d.dta", missing=[mark])
        assert table.missing("income").tolist() == [0, 1, 0]
        assert table.labels("income").levels == ["1", "3"]


# Rows and columns


def test_inch_marks_cannot_swallow_rows(tmp_path):
    (tmp_path / "d.csv").write_text('size,x\n"5,1\n6,2\n7",3\n8,4\n')
    with pytest.raises(pelcli.DataError, match="line 2: a quotation mark"):
        opened("d.csv")


def test_a_very_long_cell_and_a_true_line_break_are_read(tmp_path):
    (tmp_path / "d.csv").write_text(f'note,x,y\n{"a" * 300_000},1,1\n"two,\nlines",2,2\n')
    assert opened("d.csv").numeric("x").tolist() == [1, 2]


def workbook(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for block in merged:
        book.active.merge_cells(block)
    book.save("d.xlsx")
    return "d.xlsx"


def test_merged_cells_fill_down_but_a_title_stays_one():
    rows = [["Firms"], ["g", "x", "y"], ["a", 1, 1], [None, 2, 2], ["b", 3, 3], [None, 4, 4]]
    table = opened(workbook(rows, ["A1:C1", "A3:A4"]))
    assert table.labels("g").codes.tolist() == [0, 0, 1, -1]


@pytest.mark.parametrize("saved", [b"<v />", b"<v>0</v>"])
def test_one_formula_with_no_result_is_refused(saved):
    with (
        zipfile.ZipFile(workbook([["x", "y"], [1, 1], [2, "=A3*2"], [3, 3]])) as book,
        zipfile.ZipFile("e.xlsx", "w") as copy,
    ):
        for name in book.namelist():
            copy.writestr(
                name,
                book.read(name)
                .replace(b"<v></v>", saved)
                .replace(b"<v />", saved)
                .replace(b"<v/>", saved),
            )
    table = opened("e.xlsx")
    assert table.numeric("x").tolist() == [1, 2, 3]
    with pytest.raises(pelcli.DataError, match="'y', row 3: the formula"):
        table.numeric("y")


@pytest.mark.parametrize("calculation", [b'<calcPr calcId="191029"/>', b""])
def test_a_formula_whose_saved_result_is_zero_is_zero(calculation):
    with (
        zipfile.ZipFile(workbook([["x", "y"], [1, 1], [2, "=A3-2"], [3, 3]])) as book,
        zipfile.ZipFile("e.xlsx", "w") as copy,
    ):
        for name in book.namelist():
            saved = re.sub(rb"<v></v>|<v ?/>", b"<v>0</v>", book.read(name))
            copy.writestr(name, re.sub(rb"<calcPr[^>]*>(</calcPr>)?", calculation, saved))
    assert opened("e.xlsx").numeric("y").tolist() == [1, 0, 3]


@pytest.mark.parametrize("litter", [".DS_Store", "__MACOSX/._d.csv", "Thumbs.db", "Icon\r"])
def test_what_a_system_leaves_in_a_zipped_folder_is_passed_over(litter):
    with zipfile.ZipFile("d.zip", "w") as archive:
        archive.writestr("study/d.csv", "x,y\n1,2\n3,4\n")
        archive.writestr(f"study/{litter}", b"\0\1")
    assert opened("d.zip").numeric("y").tolist() == [2, 4]


def test_a_folder_keeps_columns_that_only_later_files_have(tmp_path):
    (tmp_path / "parts").mkdir()
    pd.DataFrame({"x": [1]}).to_parquet("parts/a.parquet")
    pd.DataFrame({"x": [2.5], "y": [7.0]}).to_parquet("parts/b.parquet")
    (tmp_path / "parts" / "_SUCCESS").touch()
    assert opened("parts").numeric("x").tolist() == [1, 2.5]
    assert opened("parts").missing("y").tolist() == [1, 0]
    (tmp_path / "parts" / "c.csv").write_text("x\n3\n")
    with pytest.raises(pelcli.DataError, match=r"c\.csv in it is not Parquet"):
        opened("parts")


@pytest.mark.parametrize(
    "levels", [["Ohio", "ohio"], ["Québec", "Quebec"], ["Ohio", "Ohio*"], ["01", "1"]]
)
def test_levels_that_look_alike_are_pointed_out(levels):
    table = opened(pd.DataFrame({"g": levels, "grade": ["A+", "A-"]}))
    assert len(table.labels("g").levels) == len(table.labels("grade").levels) == 2
    assert len(table.doubts) == 1
    assert "'g', levels that look alike" in table.doubts[0]


def test_merge_keys_work_as_in_pyyaml():
    text = "a: &a {x: p, y: p}\nb: &b {y: q, z: q}\nc: {<<: [*a, *b], x: r}\nd: {'<<': *a}"
    assert parse_yaml(text, Origin("spec")) == yaml.safe_load(text)


# Memory


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (
            "4:cpu,memory:/job/step",
            {"memory/job/memory.limit_in_bytes": 5000, "memory/memory.limit_in_bytes": 2**63},
        ),
        (
            "0::/user/job/step",
            {
                "user/job/step/memory.max": "max",
                "user/job/memory.max": 5000,
                "user/memory.max": 9000,
            },
        ),
    ],
)
def test_the_tightest_control_group_sets_the_limit(tmp_path, membership, limits):
    files = {"proc/self/cgroup": membership} | {
        f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.machine_memory(tmp_path) == 5000


def test_short_cells_cost_more_than_their_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 1_000_000)
    (tmp_path / "long.csv.xz").write_bytes(
        lzma.compress(b"a,b\n" + (b"1" * 49 + b"," + b"2" * 49 + b"\n") * 1000)
    )
    assert opened("long.csv.xz").n_rows == 1000
    (tmp_path / "short.csv").write_bytes(b"a,b\n" + b"1,2\n" * 25_000)
    with pytest.raises(pelcli.DataError, match="needs about"):
        opened("short.csv")
