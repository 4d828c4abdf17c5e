"""The files of R, SPSS, SAS, Stata and pandas mean what they mean in their own package."""

import datetime
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pelcli
from tests.helpers import ROOT, changed, method, pel, warned
from tests.reading.r_objects import frame, save, vector
from tests.reading.tables import opened, values

THREE = np.array([1.5, 2.5, 3.5])


pytestmark = pytest.mark.usefixtures("in_scratch")


def test_spss_and_sas_keep_codes_labels_and_declared_gaps():
    data = pd.DataFrame({"g": [1.0, 2.0, 9.0], "x": [0.1, np.nan, 3.0]})
    pyreadstat.write_sav(
        data, "d.sav", variable_value_labels={"g": {1: "low", 2: "high"}}, missing_ranges={"g": [9]}
    )
    table = opened("d.sav")
    assert table.labels("g").levels == ["low", "high"]
    np.testing.assert_array_equal(table.numeric("g"), [1, 2, np.nan])
    pyreadstat.write_xport(data, "d.xpt")
    np.testing.assert_array_equal(opened("d.xpt").numeric("x"), data["x"])


def test_an_old_stata_file_follows_its_encoding():
    misread = "Łódź".encode("cp1250").decode("latin-1")
    pd.DataFrame({"city": [misread]}).to_stata("d.dta", version=114)
    assert opened("d.dta", encoding="cp1250").labels("city").levels == ["Łódź"]


@pytest.mark.parametrize("name", ["firms.rds", "firms.RData"])
def test_files_saved_by_r(name):
    """tests/fixtures/firms.R wrote them."""
    table = opened(
        ROOT / "tests" / "fixtures" / name,
        sheet="firms" if "RData" in name else None,
        derive={"late": "day > '2001-01'"},
    )
    np.testing.assert_array_equal(table.numeric("count"), [1, np.nan, 3])
    np.testing.assert_array_equal(table.numeric("listed"), [1, 0, np.nan])
    np.testing.assert_array_equal(table.numeric("late"), [0, 1, np.nan])
    assert table.numeric("year").tolist() == [2010, 1990, 2010]
    assert table.numeric("scaled").tolist() == [-1, 0, 1]
    assert table.labels("city").levels == ["Oslo", "Łódź"]
    assert table.labels("size").levels == ["small", "large"]


def from_r(**columns):
    return save("d.rds", frame(list(columns), columns.values(), 3))


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (vector(THREE, "ts", tsp=np.array([1990.25, 1990.75, 4.0])), THREE),
        (np.ma.masked_equal(np.array([[4], [0], [6]], np.int32), 0), [4, np.nan, 6]),
        (vector(THREE, "haven_labelled_spss", na_values=THREE[:1]), [np.nan, 2.5, 3.5]),
        (vector(THREE, "haven_labelled_spss", na_range=np.array([3, np.inf])), [1.5, 2.5, np.nan]),
        (vector(THREE, "AsIs"), THREE),
    ],
    ids=["series", "matrix", "missing codes", "missing range", "as is"],
)
def test_an_r_column_keeps_its_rows_and_its_gaps(column, expected):
    np.testing.assert_array_equal(opened(from_r(a=column)).numeric("a"), expected)


def test_a_name_that_r_repeats_is_refused():
    with pytest.raises(pelcli.PelError, match="could be any"):
        opened(save("d.rds", frame(["a", "a"], [THREE, -THREE], 3))).numeric("a")


def test_what_is_not_used_in_an_r_workspace_does_no_harm():
    columns = [THREE, vector(np.array([np.inf, 0, 1]), "Date"), [THREE, None, THREE]]
    series = vector(np.zeros(8), "mts", "ts", dim=np.int32([4, 2]), tsp=np.array([1.0, 4.0, 1.0]))
    table = opened(save("d.RData", {"s": series, "d": frame(["a", "b", "c"], columns, 3)}))
    assert table.numeric("a").tolist() == THREE.tolist()
    with pytest.raises(pelcli.DataError, match="single values"):
        table.numeric("c")


@pytest.mark.parametrize(("zone", "expected"), [("Asia/Tokyo", [0, 1, 1]), ("", [0, 0, 1])])
def test_r_times_follow_their_zone_and_warn_without_one(zone, expected):
    midnights = pd.date_range("2009-12-31", periods=3, tz="Asia/Tokyo")
    seconds = np.array([each.timestamp() for each in midnights])
    column = vector(seconds, "POSIXct", "POSIXt", tzone=np.array([zone]))
    table = opened(from_r(t=column), derive={"new": "t >= '2010'"})
    assert table.numeric("new").tolist() == expected
    assert any("time zone" in note for note in table.doubts) == (not zone)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
def test_a_missing_date_is_missing(write):
    days = [datetime.date(1999, 5, 1), None, datetime.date(2003, 5, 1)]
    write(pd.DataFrame({"y": THREE, "x": -THREE, "z": THREE**2, "day": days}), "d")
    assert values("d", "missing(day)").tolist() == [0, 1, 0]
    assert pel("init", "d").exit_code == 0


@pytest.mark.parametrize("display", ["MONYY7.", "YYQ6.", "YEAR4.", "E8601DA10.", "DDMMYYP10."])
def test_a_sas_date_is_a_date_whatever_its_display(display):
    """The days are 1 January of 1970 and of 1980, and one past any calendar."""
    days = pd.DataFrame({"t": [3653.0, 7305.0, 1e12]})
    pyreadstat.write_xport(days, "d.xpt", variable_format={"t": display})
    np.testing.assert_array_equal(values("d.xpt", "t > '1975'"), [0, 1, np.nan])
    with pytest.raises(pelcli.DataError, match="date"):
        values("d.xpt", "t > 1975")


def test_a_label_stands_for_every_code_that_has_it():
    labels = {"g": {1: "Other", 2: "Bank", 3: "Other"}}
    pd.DataFrame({"g": [1, 2, 3]}).to_stata("d.dta", value_labels=labels)
    assert values("d.dta", "g == 'Other'").tolist() == [1, 0, 1]


def test_single_precision_keeps_the_whole_numbers_that_it_holds():
    pd.DataFrame({"id": np.float32([2**30, 2**30 + 128])}).to_stata("d.dta")
    assert values("d.dta", f"id == {2**30 + 128}").tolist() == [0, 1]


def test_the_rounding_of_single_precision_is_no_control(small):
    data = small.data.assign(mix=(small.data["z1"] / 3 + 100 * np.pi).astype("float32"))
    result = pelcli.estimate(changed(small.spec, model={"controls": ["z1", "z2", "mix"]}), data)
    expected = method(pelcli.estimate(small.spec, data), "2sls")["estimate"]
    assert warned(result, "mix")
    pd.testing.assert_series_equal(method(result, "2sls")["estimate"], expected)


def test_a_workbook_need_not_say_how_it_calculates():
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, "=A2"], [2, "=A3"]):
        book.active.append(row)
    book.save("whole.xlsx")
    with zipfile.ZipFile("whole.xlsx") as whole, zipfile.ZipFile("d.xlsx", "w") as bare:
        for name in whole.namelist():
            bare.writestr(name, re.sub(rb"<calcPr.*?/>", b"", whole.read(name)))
    assert opened("d.xlsx").numeric("a").tolist() == [1, 2]


def test_pandas_periods_are_read_by_a_process_that_never_wrote_them(small):
    months = pd.period_range("1990-01", periods=len(small.data), freq="M")
    small.data.assign(t=months).to_parquet("d.parquet")
    spec = """
    data: {path: d.parquet, where: "t < '2000'"}
    model: {outcome: y, endogenous: x}
    instruments: {valid: w1}
    """
    command = [sys.executable, "-m", "pelcli", "check", "-"]
    assert "120 rows" in subprocess.check_output(command, input=spec, encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"SQLite format 3\0" + bytes(99), "a database"),
        (b"\x89HDF\r\n" + bytes(99), "HDF5"),
        (b'[{"y": 1, "x": 2}]', "JSON"),
        (b"**COMPRESSED** " * 9, "SAS CPORT"),
        (b"\x28\xb5\x2f\xfd" + bytes(99), "zstd"),
    ],
)
def test_a_format_that_cannot_be_read_is_named_with_a_way_out(tmp_path, content, name):
    (tmp_path / "d").write_bytes(content)
    with pytest.raises(pelcli.DataError, match=f"{name}.*(Save it as|Unpack it)"):
        opened("d")


def test_a_question_mark_among_numbered_categories_is_missing():
    labels = opened(pd.DataFrame({"g": ["12", "?", "7"]})).labels("g")
    assert (labels.levels, labels.codes.tolist()) == (["7", "12"], [1, -1, 0])


def test_strings_that_r_deferred():
    table = opened(ROOT / "tests" / "fixtures" / "years.rds")
    assert table.numeric("1998").tolist() == [1.5, 2]
    assert table.labels("1999").levels == ["7", "10"]
    assert table.numeric("2000").tolist() == [0.5, 1e5]
