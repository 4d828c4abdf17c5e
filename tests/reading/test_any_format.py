"""One table gives one result, in every format that a library can write."""

import datetime
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pelcli
from tests.helpers import method
from tests.reading import r_objects
from tests.reading.r_objects import vector

N_FIRMS = 24
N_PERIODS = 7
SECTORS = {1: "Farming", 2: "Mining and oil", 3: "Caf\u00e9s"}
DECLARED = -99.0
FREQUENCIES = {"Y": ("ty", "1 year"), "Q": ("tq", "1 quarter"), "M": ("tm", "1 month")}


def drawn(seed, frequency, first_year, id_digits):
    """Firms with long identifiers, in shuffled rows, with gaps in time and in the columns."""
    rng = np.random.default_rng(seed)
    firm, step = np.divmod(np.arange(N_FIRMS * N_PERIODS), N_PERIODS)
    c, z, u1, u2, e = rng.normal(size=(5, len(firm)))
    x = z + u1 + u2 + e
    first = pd.Period(f"{first_year}-10", frequency)
    table = pd.DataFrame({"y": x + c + e, "x": x, "c": c, "z": z, "u1": u1, "u2": u2}).round(4)
    table = table.assign(
        firm=10 ** (id_digits - 1) + firm,
        step=step,
        t=pd.PeriodIndex([first + each for each in step]),
        born=pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.integers(0, 20_000, len(firm)), "D"),
        sector=rng.integers(1, 4, len(firm)).astype(float),
    )
    for name in ("c", "born", "sector"):
        table[name] = table[name].mask(rng.random(len(table)) < 0.03)
    return table.sample(frac=0.95, random_state=rng).reset_index(drop=True)


def as_text(table):
    return table.assign(t=table["t"].astype(str), sector=table["sector"].map(SECTORS))


def as_typed(table):
    return table.assign(sector=table["sector"].map(SECTORS).astype("category"))


def with_dates(table):
    """For formats whose numbers are all doubles, and whose only times are dates."""
    return table.assign(
        firm=table["firm"].astype(str),
        t=table["t"].dt.end_time.dt.date,
        born=[None if pd.isna(each) else each.date() for each in table["born"]],
    )


def write_european(table, path):
    as_text(table).to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="cp1252")


def write_excel(table, path):
    with path.open("wb") as file:
        as_text(table).astype({"firm": str}).to_excel(file, index=False, engine="openpyxl")


def write_stream(table, path):
    arrow = pa.Table.from_pandas(as_typed(table))
    with pa.ipc.new_stream(path, arrow.schema) as stream:
        stream.write(arrow)


def write_stata(table, path, version):
    formats = {"t": FREQUENCIES[table["t"].dt.freq.name[0]][0], "born": "td"}
    stored = table.assign(firm=table["firm"].astype(str), t=table["t"].dt.start_time)
    stored.to_stata(path, convert_dates=formats, value_labels={"sector": SECTORS}, version=version)


def write_spss(table, path, **options):
    pyreadstat.write_sav(
        with_dates(table).fillna({"c": DECLARED}),
        path,
        variable_value_labels={"sector": SECTORS},
        missing_ranges={"c": [DECLARED]},
        **options,
    )


def write_portable(table, path):
    """It holds ASCII alone."""
    sectors = table["sector"].map(SECTORS | {3: "Cafes"})
    pyreadstat.write_por(with_dates(table).assign(sector=sectors), path)


def write_sas(table, path):
    def days(dates):
        return (dates - pd.Timestamp("1960-01-01")).dt.days.astype(float)

    stored = as_text(table).astype({"firm": str})
    stored = stored.assign(t=days(table["t"].dt.start_time), born=days(table["born"]))
    pyreadstat.write_xport(stored, path, variable_format={"t": "MONYY7.", "born": "YYMMDD10."})


def write_r(table, path, workspace=False, **options):
    def date(dates):
        return vector((dates - pd.Timestamp(0)).dt.days.to_numpy(float), "Date")

    codes = vector(np.array(list(SECTORS), dtype=float), names=np.array(list(SECTORS.values())))
    columns = {name: table[name].to_numpy() for name in ("y", "x", "z", "u1", "u2")} | {
        "c": vector(
            table["c"].fillna(DECLARED).to_numpy(),
            "haven_labelled_spss",
            na_values=np.array([DECLARED]),
        ),
        "firm": vector(table["firm"].to_numpy().view(float), "integer64"),
        "t": date(table["t"].dt.start_time),
        "born": date(table["born"]),
        "sector": vector(table["sector"].to_numpy(), "haven_labelled", labels=codes),
    }
    frame = r_objects.frame(list(columns), columns.values(), len(table))
    r_objects.save(path, {"firms": frame} if workspace else frame, **options)


WRITERS = {
    "csv": lambda table, path: as_text(table).to_csv(path, index=False),
    "csv from Europe": write_european,
    "tsv in a zip": lambda table, path: as_text(table).to_csv(path, sep="\t", compression="zip"),
    "xlsx": write_excel,
    "parquet": lambda table, path: as_typed(table).to_parquet(path),
    "feather": lambda table, path: as_typed(table).to_feather(path),
    "arrow stream": write_stream,
    "stata 10": lambda table, path: write_stata(table, path, 114),
    "stata 14": lambda table, path: write_stata(table, path, 118),
    "spss": write_spss,
    "spss, compressed": lambda table, path: write_spss(table, path, compress=True),
    "spss, portable": write_portable,
    "sas transport": write_sas,
    "rds": write_r,
    "rdata as text": lambda table, path: write_r(table, path, True, file_format="ascii"),
}


def fitted(data, controls, **keys):
    return pelcli.estimate(
        {
            "data": keys,
            "model": {"outcome": "y", "endogenous": "x", "controls": controls},
            "instruments": {"valid": "z", "uncertain": ["u1", "u2"]},
            "inference": {"cluster": "firm"},
        },
        data,
    )


def prepared_by_pandas(table, born_from):
    """Do by hand what the spec asks for, and leave only small plain numbers."""
    before = table[["firm", "step", "c"]].assign(step=table["step"] + 1)
    merged = table.merge(before, on=["firm", "step"], how="left", suffixes=("", "_lag"))
    kept = merged[(merged["born"] >= pd.Timestamp(born_from)) & merged["sector"].notna()]
    return kept.assign(mines=(kept["sector"] == 2) * 1, firm=kept["firm"] % 100)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@settings(max_examples=5)
@given(
    seed=st.integers(0, 10**6),
    frequency=st.sampled_from(list(FREQUENCIES)),
    first_year=st.integers(1900, 2030),
    id_digits=st.integers(16, 19),
    born_from=st.dates(datetime.date(1950, 1, 1), datetime.date(1962, 1, 1)),
)
def test_every_format_gives_what_pandas_prepares(seed, frequency, first_year, id_digits, born_from):
    table = drawn(seed, frequency, first_year, id_digits)
    controls = ["c", "c_lag", "mines"]
    expected = fitted(prepared_by_pandas(table, born_from), controls)
    for name, write in WRITERS.items():
        with tempfile.TemporaryDirectory() as folder:
            write(table, path := Path(folder, "table"))
            result = fitted(
                path,
                controls,
                unit="firm",
                time="t",
                derive={"c_lag": "lag(c)", "mines": "sector == 'Mining and oil'"},
                where=f"born >= '{born_from}'",
            )
        saved = result.to_dict()
        assert saved["time"]["period"] == FREQUENCIES[frequency][1], name
        for count in ("n_obs", "n_clusters"):
            assert saved[count] == expected.to_dict()[count], name
        for each in ("ppel", "pel"):
            pd.testing.assert_frame_equal(
                method(result, each), method(expected, each), atol=1e-7, obj=name
            )
