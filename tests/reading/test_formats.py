"""Files as people save them give the clean file's result, or a message that names the cause."""

import gzip
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pelcli
from tests.helpers import changed, linear_draw, method, pel, warned

DRAWN = linear_draw(n=60, instruments=4, invalid=1)
CLEAN = DRAWN.data.assign(z1=DRAWN.data["z1"] * 5000).round(3).rename(columns={"z2": "größe"})
CLEAN.loc[[4, 9], "w2_1"] = np.nan
SPEC = changed(DRAWN.spec, model={"controls": ["z1", "größe"]})
TEXT = CLEAN.to_csv(index=False)


def written(writer, frame=CLEAN, **options):
    buffer = io.BytesIO()
    getattr(frame, writer)(buffer, **options)
    return buffer.getvalue()


def grouped(thousands, decimal, separator):
    marks = str.maketrans(",.", thousands + decimal)
    cells = CLEAN.map(lambda value: f"{value:,.3f}".translate(marks), na_action="ignore")
    return cells.to_csv(index=False, sep=separator)


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets:
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def stata_with_lettered_missing():
    content = written("to_stata", write_index=False, version=118)
    dot, dot_a = (bytes.fromhex(code) for code in ("000000000000e07f", "000000000001e07f"))
    assert content.count(dot) == 2
    return content.replace(dot, dot_a)


ROWS = [list(CLEAN), *CLEAN.astype(object).where(CLEAN.notna(), None).to_numpy().tolist()]
HEADER, BODY = TEXT.split("\n", 1)
FORMS = {
    "tsv": CLEAN.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA").replace(" ", "   "),
    "gzip": gzip.compress(TEXT.encode()),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    **{
        name: TEXT.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "decimal_comma": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted_decimal_comma": CLEAN.to_csv(index=False, decimal=","),
    "sep_line": "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
    "thousands_comma": grouped(",", ".", ","),
    "thousands_point": grouped(".", ",", ";"),
    "thousands_space": grouped("\u00a0", ",", ";"),
    "true_minus": TEXT.replace("-", "−"),
    "trailing_minus": re.sub(r"-([\d.]+)", r"\1-", TEXT),
    "nul_padding": TEXT.replace("\n", "\0\n"),
    "stray_byte": CLEAN.assign(city="Zürich")
    .to_csv(index=False)
    .encode()
    .replace("ü".encode(), b"\xfc", 1),
    "title": "Survey of firms, 2020, final\n\n" + TEXT,
    "padded_title": "Survey,,,,,,,\n,,,,,,,\n" + TEXT,
    "empty_rows": TEXT.replace("\n", "\n\n,,,,,,,\n", 5),
    "footer": TEXT + "\nSource: a survey\n",
    "total": CLEAN.set_axis([f"r{row}" for row in range(60)]).to_csv() + "Total" + ",1.5" * 8,
    "padded_cells": TEXT.replace(",", " , "),
    "upper_header": HEADER.replace("y,x,z1", " Y,X ,Z1") + "\n" + BODY,
    "row_names": CLEAN.to_csv(),
    "trailing_separator": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "two_line_cell": CLEAN.assign(note='a "b",\nc').to_csv(index=False),
    **{
        f"missing_{mark}": CLEAN.to_csv(index=False, na_rep=mark)
        for mark in ("NA", ".", ".z", "#N/A", "NULL", "-")
    },
    "parquet": written("to_parquet"),
    "parquet_of_text": written("to_parquet", CLEAN.astype("string")),
    "parquet_of_categories": written("to_parquet", CLEAN.astype("string").astype("category")),
    "feather": written("to_feather"),
    "stata": stata_with_lettered_missing(),
    "xlsx": workbook(("data", ROWS)),
    "xlsx_title_and_offset": workbook(("data", [["Survey"], [], *([None, *row] for row in ROWS)])),
    "xlsx_of_text": workbook(
        ("data", [[None if cell is None else str(cell) for cell in row] for row in ROWS])
    ),
    "xlsx_notes_first": workbook(("notes", [["Read me"]]), ("data", ROWS)),
}


@pytest.fixture
def fit(tmp_path):
    def fit(content, spec=SPEC, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return pelcli.estimate(spec | {"data": {"path": tmp_path / "file"} | options})

    return fit


@pytest.fixture(scope="module")
def clean():
    return pelcli.estimate(SPEC, CLEAN)


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(fit, clean, form):
    result = fit(FORMS[form])
    pd.testing.assert_frame_equal(result.estimates, clean.estimates, check_exact=True)
    assert result.to_dict()["n_dropped"] == 2


WHOLE_NUMBERS = (
    CLEAN.mul(1000).round().clip(-9999, 9999).map(lambda value: f"{value:,.0f}", na_action="ignore")
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            TEXT.replace(str(CLEAN["x"][2]), "oops"),
            r"column 'x', line 4: 'oops' is not a number.*data\.missing",
        ),
        (
            "\n" + TEXT.replace(str(CLEAN["x"][2]), "-inf"),
            "column 'x', line 5: the value is infinite",
        ),
        (WHOLE_NUMBERS.to_csv(index=False), r"ambiguous.*data\.decimal"),
        (WHOLE_NUMBERS.to_csv(index=False, sep=";").replace(",", "."), r"ambiguous.*data\.decimal"),
        (TEXT.replace(str(CLEAN["x"][2]), "1,5"), "line 4: 9 cells"),
        (TEXT.replace(str(CLEAN["x"][2]), '"1.5'), "line 4: a quotation mark"),
        (TEXT.replace("w2_2", "x"), "could be any of columns 2, 7"),
        (workbook(("2019", ROWS), ("2020", ROWS)), r"several sheets.*data\.sheet"),
        (
            workbook(("data", [ROWS[0], *(["=1+1", *row[1:]] for row in ROWS[1:])])),
            "formula has no saved result",
        ),
        (written("to_parquet")[:-50], "as Parquet"),
        (written("to_parquet", CLEAN.assign(x=pd.Timestamp("2020"))), "dates"),
        (gzip.compress(TEXT.encode())[:-50], "damaged gzip"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old Excel"),
        (bytes(range(256)), "is not text"),
        ("", "is empty"),
        (HEADER, "Too few rows"),
    ],
    ids=lambda value: re.sub(r"\W", "_", str(value)[-20:]) if isinstance(value, str) else "bytes",
)
def test_an_unreadable_or_ambiguous_file_names_its_cause(fit, content, message):
    with pytest.raises(pelcli.PelError, match=message):
        fit(content)


def test_the_spec_settles_what_is_ambiguous(fit, clean):
    assert fit(workbook(("2019", ROWS[:30]), ("2020", ROWS)), sheet=2020).estimates.equals(
        clean.estimates
    )
    assert fit(CLEAN.fillna(-99).to_csv(index=False), missing=-99).estimates.equals(clean.estimates)
    assert fit(HEADER + "\n" + TEXT, header_row=2).estimates.equals(clean.estimates)
    numbers = CLEAN.mul(1000).round().clip(-9999, 9999)
    assert fit(WHOLE_NUMBERS.to_csv(index=False), decimal=".").estimates.equals(
        pelcli.estimate(SPEC, numbers).estimates
    )


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "Int16", "float32", "category", "string", "object", "int64[pyarrow]"]
)
def test_storage_types_mean_what_they_show(dtype):
    data = CLEAN.assign(age=np.arange(60) % 7 * 20, group=np.arange(60) % 3 + 9)
    spec = changed(
        SPEC,
        model={"controls": ["age", "squared", "group"], "categorical": "group"},
        data={"derive": {"squared": "age * age"}},
    )
    result = pelcli.estimate(spec, data.astype({"age": dtype, "group": dtype}))
    assert result.estimates.equals(pelcli.estimate(spec, data).estimates)
    assert {"group=10", "group=11"} < set(result.estimates["parameter"])


def test_single_precision_compares_as_it_is_shown():
    data = CLEAN.assign(share=np.float32([0.1, 0.2] * 30))
    assert (
        pelcli.select(SPEC | {"data": {"where": "share <= 0.1"}}, data).to_dict()["n_filtered"]
        == 30
    )


def test_stata_value_labels_name_the_categories(fit):
    data = CLEAN.assign(region=np.arange(60) % 3)
    content = written(
        "to_stata", data, version=118, value_labels={"region": {0: "North", 1: "South", 2: "West"}}
    )
    spec = changed(SPEC, model={"controls": "region", "categorical": "region"})
    by_label, by_code = (
        fit(content, spec, where=where) for where in ("region != 'West'", "region < 2")
    )
    assert by_label.estimates.equals(by_code.estimates)
    assert method(by_label, "ppel").index.tolist() == ["x", "region=South", "const"]


def test_na_as_a_category_is_flagged_and_can_be_kept(fit):
    content = CLEAN.assign(country=["DE", "NA", "ZA"] * 20).to_csv(index=False)
    spec = changed(SPEC, model={"controls": "country", "categorical": "country"})
    assert warned(fit(content, spec), "data.not_missing")
    assert "country=NA" in set(fit(content, spec, not_missing="NA").estimates["parameter"])


def test_init_writes_a_spec_that_checks(tmp_path):
    data = CLEAN.assign(name="text").rename(columns={"x": "no", "z1": "a: b #c", "w1": "2019"})
    data.to_csv(tmp_path / "odd name.csv", index=False, sep=";", decimal=",")
    starter = pel("init", tmp_path / "odd name.csv").stdout
    checked = pel("check", "-", stdin=starter)
    assert checked.exit_code == 0
    assert "Trusted moments (2): const, a: b #c" in checked.stdout
    assert "mostly missing: name." in starter


def test_a_file_of_one_column(fit):
    result = fit("log wage\n1\n2\n6\n", {"model": {"outcome": "log wage"}})
    assert method(result, "ppel")["estimate"]["const"] == pytest.approx(3)
