"""Lags, leads and differences follow time. pandas' merges give the right answers."""

import numpy as np
import pandas as pd
import pytest

import pelcli
from tests.helpers import method, pel, save_job, warned
from tests.reading.tables import opened

PANEL = {"unit": "firm", "time": "year"}


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(600), 10)
    frame = pd.DataFrame({"firm": firm, "year": 1995 + year, "x": rng.normal(size=600)})
    return frame.sample(frac=0.8, random_state=1).reset_index(drop=True)


def derived(data, text, **keys):
    return opened(data, **PANEL | {"derive": {"new": text}} | keys).numeric("new")


def redated(panel, times):
    """Put these ten times in place of the years."""
    return panel.assign(year=pd.Series(times).take(panel["year"] - 1995).set_axis(panel.index))


def earlier(frame, steps):
    moved = frame.assign(year=frame["year"] + steps)
    return frame[["firm", "year"]].merge(moved, how="left")["x"].to_numpy()


def test_a_gap_gives_a_missing_value_in_any_order_of_rows(panel):
    expected = {
        "lag(x)": earlier(panel, 1),
        "lag(x, 3)": earlier(panel, 3),
        "lead(x, 2)": earlier(panel, -2),
        "diff(x)": panel["x"] - earlier(panel, 1),
        "lag(diff(x^2))": earlier(panel, 1) ** 2 - earlier(panel, 2) ** 2,
    }
    for text, values in expected.items():
        np.testing.assert_allclose(derived(panel, text), values)


MONTH_ENDS = pd.date_range("1999-10-31", periods=10, freq="ME")
QUARTERS = pd.period_range("1947q3", periods=10, freq="Q")
MONDAYS = pd.date_range("2015-11-30", periods=10, freq="7D")
TIMES = [
    (MONTH_ENDS, "1 month"),
    *(
        (MONTH_ENDS.strftime(form), "1 month")
        for form in ("%m/%d/%Y", "%d.%m.%y", "%Y%m", "%Y%m%d", "%Y.%m", "%b-%y", "%B %d, %Y")
    ),
    *(
        (QUARTERS.strftime(form), "1 quarter")
        for form in ("%Yq%q", "Q%q %Y", "%Y%q", "%Y.%q", "%Y:%q")
    ),
    (MONTH_ENDS - pd.to_timedelta(4 * (np.arange(10) == 2), "D"), "1 month"),
    (MONTH_ENDS + pd.to_timedelta(1 - 3 * (np.arange(10) == 5), "D"), "1 month"),
    ([pd.offsets.LastWeekOfMonth(weekday=4).rollback(day) for day in MONTH_ENDS], "1 month"),
    (pd.date_range("2015-01-05", periods=10, freq="28D"), "4 weeks"),
    (QUARTERS, "1 quarter"),
    (1947.5 + np.arange(10) / 4, "1 quarter"),
    ([f"31dec{year}" for year in range(1995, 2005)], "1 year"),
    ([f"{year}/{(year + 1) % 100:02}" for year in range(1995, 2005)], "1 year"),
    ([f"2001/{month}/1" for month in range(1, 11)], "1 month"),
    (range(1950, 2000, 5), "5 years"),
    ([f"{year}-{year + 4}" for year in range(1950, 2000, 5)], "5 years"),
    ((pd.date_range("1995", periods=10, freq="YS") - pd.Timestamp("1960")).days, "1 year"),
    ((MONTH_ENDS.shift(15, "D") - pd.Timestamp(0)).days, "1 month"),
    (MONDAYS, "1 week"),
    (MONDAYS.strftime("%G-W%V"), "1 week"),
    (pd.bdate_range("2020-02-26", periods=10), "1 weekday"),
    (pd.date_range("2020-10-28", periods=10, tz="America/New_York"), "1 day"),
    (pd.date_range("2020-11-01", periods=10, freq="h", tz="America/New_York"), "1 hour"),
    (range(3, 23, 2), "2"),
]


@pytest.mark.parametrize(("times", "period"), TIMES, ids=[str(times[1]) for times, _ in TIMES])
def test_dates_and_periods_count_like_years(panel, times, period):
    table = opened(redated(panel, times), **PANEL, derive={"new": "lag(x)"})
    np.testing.assert_allclose(table.numeric("new"), earlier(panel, 1))
    assert table.period == period


def test_statas_weekdays_and_labelled_waves_count_like_years(panel, tmp_path):
    weekdays = redated(panel, pd.bdate_range("2020-02-26", periods=10))
    weekdays.to_stata(tmp_path / "days.dta", convert_dates={"year": "td"})
    names = {"year": {wave: f"Round {'KJIHGFEDCB'[wave]}" for wave in range(10)}}
    redated(panel, range(10)).to_stata(tmp_path / "waves.dta", value_labels=names)
    for name in ("days.dta", "waves.dta"):
        np.testing.assert_allclose(derived(tmp_path / name, "lag(x)"), earlier(panel, 1))


def test_each_firm_may_end_its_year_in_its_own_month(panel):
    starts = pd.to_datetime(panel[["year"]].assign(month=1 + panel["firm"] % 12, day=1))
    fiscal = panel.assign(year=starts + pd.offsets.MonthEnd())
    np.testing.assert_allclose(derived(fiscal, "lag(x)"), earlier(panel, 1))


def test_days_since_an_unknown_epoch_are_not_compared_with_a_date(panel):
    serials = redated(panel, (MONTH_ENDS - pd.Timestamp("1899-12-30")).days)
    with pytest.raises(pelcli.DataError, match="plain number"):
        derived(serials, "year > '2000'")


def test_dates_with_two_readings_need_their_order(panel):
    dated = redated(panel, pd.date_range("2001-08", periods=10, freq="MS").strftime("%d/%m/%Y"))
    with pytest.raises(pelcli.DataError, match=r"data\.date_order"):
        derived(dated, "lag(x)")
    np.testing.assert_allclose(derived(dated, "lag(x)", date_order="dmy"), earlier(panel, 1))


@pytest.mark.parametrize(
    ("times", "period"),
    [
        ([1990, 1991, 1992, 1994, 1996, 2000, 2001, 2005, 2006, 2010], "wave"),
        ([f"{1995 + step}-0{3 + step % 5}-{10 + step}" for step in range(10)], "year"),
    ],
)
def test_the_spec_sets_a_period_that_the_data_do_not_show(panel, times, period):
    dated = redated(panel, times)
    assert np.isnan(derived(dated, "lag(x)")).sum() > np.isnan(earlier(panel, 1)).sum()
    np.testing.assert_allclose(derived(dated, "lag(x)", period=period), earlier(panel, 1))


def test_a_period_that_holds_two_rows_or_means_nothing_is_refused(panel):
    with pytest.raises(pelcli.DataError, match="within one period of 1 year"):
        derived(redated(panel, QUARTERS), "lag(x)", period="year")
    with pytest.raises(ValueError, match="period"):
        derived(panel, "lag(x)", period="fortnightly")


@pytest.fixture
def holed():
    """40 firms over 2001 to 2008. Firms 3 and 5 lack 2004, and firm 7 enters late."""
    firm, step = np.divmod(np.arange(320), 8)
    y, x, z = np.random.default_rng(1).normal(size=(3, 320))
    frame = pd.DataFrame({"firm": firm, "year": 2001 + step, "y": y + z, "x": x + z, "z": z})
    return frame.query("not (firm in [3, 5] and year == 2004 or firm == 7 and year < 2003)")


def test_the_period_is_stated_and_lags_lost_to_gaps_are_counted(holed, tmp_path):
    spec = {
        "data": PANEL | {"path": "data.csv", "derive": {"past": "lag(x)"}},
        "model": {"outcome": "y", "endogenous": "x", "controls": "past"},
        "instruments": {"valid": "z"},
    }
    result = pelcli.estimate(spec, holed)
    assert result.to_dict()["time"] == {"column": "year", "period": "1 year"}
    assert warned(result, "2 lags, such as that of firm = 3, year = 2005")
    checked = pel("check", save_job(tmp_path, spec, holed))
    assert "year in steps of 1 year" in " ".join(checked.stdout.split())
    assert not warned(pelcli.estimate(spec, holed.query("firm not in [3, 5]")), "Gaps")


def test_equations_lost_to_gaps_are_counted(holed):
    """An equation needs three years in a row, so each hole costs those of 2005 and 2006."""
    spec = {"data": PANEL, "model": {"kind": "dynamic_panel", "outcome": "y", "controls": "x"}}
    assert warned(pelcli.estimate(spec, holed), "4 differenced equations, such as that of firm = 3")


def test_a_lag_of_what_where_rightly_left_out_is_missing(panel):
    panel = panel.assign(size=np.exp(panel["x"]).mask(panel.index % 9 == 0, 0))
    kept = panel[panel["size"] > 0]
    np.testing.assert_allclose(derived(panel, "lag(log(size))", where="size > 0"), earlier(kept, 1))


def test_a_lag_reaches_outside_where_unless_times_repeat_there(panel):
    inside = panel["year"] >= 2000
    np.testing.assert_allclose(
        derived(panel, "lag(x)", where="year >= 2000"), earlier(panel, 1)[inside]
    )
    both = pd.concat([panel.assign(wave=1), panel.assign(wave=2, x=0.0)], ignore_index=True)
    np.testing.assert_allclose(derived(both, "lag(x)", where="wave == 1"), earlier(panel, 1))


def test_faults_are_named(panel):
    with pytest.raises(pelcli.DataError, match=r"repeats.*7 and 480"):
        derived(pd.concat([panel, panel.iloc[[7]]], ignore_index=True), "x")
    with pytest.raises(pelcli.DataError, match="'spring' is not a time"):
        derived(panel.assign(year="spring"), "lag(x)")
    with pytest.raises(pelcli.SpecError, match=r"need data\.time"):
        derived(panel, "lag(x)", unit=None, time=None)
    with pytest.raises(pelcli.SpecError, match="whole number of periods"):
        derived(panel, "lag(x, -1)")
    with pytest.raises(pelcli.DataError, match="undefined"):
        derived(panel, "log(lag(x))")


def test_a_typed_residual_can_lag(panel):
    rng = np.random.default_rng(2)
    panel = panel.assign(past=earlier(panel, 1))
    panel["y"] = 2 * panel["past"].fillna(0) + rng.normal(size=len(panel))
    panel["z"] = panel["past"].fillna(0) + rng.normal(size=len(panel))

    def slope(residual):
        model = {"kind": "nonlinear_iv", "residual": residual, "parameters": {"b": 1}}
        spec = {
            "data": {"unit": "firm", "time": "year"},
            "model": model,
            "instruments": {"valid": "z"},
        }
        return method(pelcli.estimate(spec, panel), "el")["estimate"]["b"]

    assert slope("y - b * lag(x)") == pytest.approx(slope("y - b * past"))
