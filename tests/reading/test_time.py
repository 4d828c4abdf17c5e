"""Lags, leads and differences follow time. pandas' merges give the right answers."""

import numpy as np
import pandas as pd
import pytest

import pelcli
from pelcli.reading.source import frame_source
from pelcli.reading.table import Table
from pelcli.spec.schema import Data
from tests.helpers import method


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(600), 10)
    frame = pd.DataFrame({"firm": firm, "year": 1995 + year, "x": rng.normal(size=600)})
    return frame.sample(frac=0.8, random_state=1).reset_index(drop=True)


def derived(frame, text, **keys):
    options = Data(**{"unit": "firm", "time": "year", "derive": {"new": text}} | keys)
    return Table(frame_source(frame), options).numeric("new")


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


@pytest.mark.parametrize(
    "spell",
    [
        lambda step: pd.Timestamp("1999-10-31") + pd.offsets.MonthEnd(step),
        lambda step: f"{1999 + step // 4}q{step % 4 + 1}",
        lambda step: f"31dec{1995 + step}",
        lambda step: f"2001/{step + 1}/1",
        lambda step: 1950 + 5 * step,
        lambda step: 1947 + (step + 2) // 4 + ((step + 2) % 4 + 1) / 10,
        lambda step: 1947 + (step + 8) // 12 + ((step + 8) % 12 + 1) / 100,
        lambda step: f"{1960 + 5 * step}-{1964 + 5 * step}",
        lambda step: (pd.Timestamp(1995 + step, 1, 1) - pd.Timestamp(1960, 1, 1)).days,
    ],
)
def test_dates_and_periods_count_like_years(panel, spell):
    dated = panel.assign(year=[spell(year - 1995) for year in panel["year"]])
    np.testing.assert_allclose(derived(dated, "lag(x)"), earlier(panel, 1))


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
