"""Dynamic panels, against plm's published figures and against moments built by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pelcli
from pelcli.spec.designs import DynamicDesign
from pelcli.studies.dynamic import draw_dynamic
from tests.helpers import ROOT, changed, method, pel, save_job, warned
from tests.optimality import largest_violation


def drawn(seed=0, **settings):
    return draw_dynamic(
        DynamicDesign(**{"n": 300, "periods": 6, "persistence": 0.5} | settings),
        np.random.default_rng(seed),
    )


@pytest.fixture(scope="module")
def panel():
    return drawn()


@pytest.mark.parametrize(
    ("name", "steps", "estimator", "estimate", "std_error"),
    [
        ("uk_employment_two_lags", 1, "difference_gmm", 0.534614, 0.166449),
        ("uk_employment_two_lags", 2, "difference_gmm", 0.474151, 0.185398),
        ("uk_employment", 1, "difference_gmm", 0.707470, 0.084179),
        ("uk_employment", 1, "system_gmm", 0.935605, 0.026295),
    ],
)
def test_gmm_matches_plm(reference, name, steps, estimator, estimate, std_error):
    run = pel(
        "estimate",
        ROOT / "specs" / "published" / f"{name}.yaml",
        "--data",
        reference / "empluk.parquet",
        "--set",
        f"model.gmm_steps={steps}",
        "--format",
        "json",
    )
    result = json.loads(run.stdout)
    row = next(each for each in result["estimates"] if each["method"] == estimator)
    assert (row["estimate"], row["std_error"]) == pytest.approx((estimate, std_error), abs=1e-6)
    if steps == 2:
        checks = result["diagnostics"]
        assert checks["difference_gmm_j"]["statistic"] == pytest.approx(30.112, abs=5e-4)
        assert checks["difference_gmm_j"]["df"] == 25
        assert checks["ar2"]["z"] == pytest.approx(-0.2797, abs=1e-4)
        assert result["panel"]["n_differences"] == 611


def test_the_fit_is_optimal_for_the_moments_that_their_names_describe(panel):
    result = pelcli.estimate(panel.spec, panel.data)
    wide = {name: panel.data.pivot(index="id", columns="t", values=name) for name in "xy"}
    regressors = [wide["y"].shift(axis=1), wide["x"]]
    columns = [each.loc[:, 1:] for each in (*regressors, wide["y"])]

    def sums(name, column):
        stem, _, period = name.partition("@")
        variable, _, lag = stem.removeprefix("d.").removesuffix(")").partition("(t")
        is_level = stem.startswith("d.")
        values = (wide[variable].diff(axis=1) if is_level else wide[variable]).shift(
            -int(lag or 0), axis=1
        )
        product = (values - values.mean()) * (
            column - column.stack().mean() if is_level else column.diff(axis=1)
        )
        return product[int(period)] if period else product.sum(axis=1)

    parts = np.array(
        [[sums(name, each) for name in result.moments["moment"]] for each in columns]
    ).T
    theta = method(result, "pel")["estimate"][["y_lag1", "x"]].to_numpy()
    assert largest_violation(result, parts @ np.append(-theta, 1), -parts[:, :, :2]) < 1e-6


def test_units_origins_order_and_common_shocks_change_nothing():
    panel = drawn(1)
    data, spec = (
        panel.data.sample(frac=0.9, random_state=0),
        changed(panel.spec, model={"time_effects": True}),
    )
    moved = data.assign(
        y=100 * data["y"] + 7 + 50 * np.sin(data["t"]), x=data["x"] / 10 - 3, id=-data["id"]
    ).iloc[::-1]
    before, after = pelcli.estimate(spec, data), pelcli.estimate(spec, moved)
    for name in ("ppel", "pel", "refit"):
        for column in ("estimate", "std_error"):
            expected = method(before, name)[column] * [1, 1000, 1000][: len(method(before, name))]
            np.testing.assert_allclose(method(after, name)[column], expected, rtol=1e-5)


def test_invalid_families_are_rejected_and_the_truth_is_found():
    panel = drawn(n=2000, start=0.2, feedback=0.4)
    result = pelcli.estimate(panel.spec, panel.data)
    assert dict(result.families[["family", "rejected"]].to_numpy()) == {
        "levels": True,
        "exogenous[x]": True,
    }
    truth = pd.Series({"y_lag1": 0.5, "x": 0.5, "long_run[x]": 1.0})
    for name in ("ppel", "refit", "difference_gmm"):
        rows = method(result, name)
        assert ((rows["estimate"] - truth).abs() < 3 * rows["std_error"]).all()
    assert method(result, "system_gmm")["ci_lower"]["y_lag1"] > 0.5


def test_families_move_and_lags_are_limited(panel):
    def roles(model=(), **moments):
        result = pelcli.select(changed(panel.spec, model=dict(model), moments=moments), panel.data)
        again = pelcli.select(result.to_dict()["spec"], panel.data)
        assert again.moments["moment"].tolist() == result.moments["moment"].tolist()
        return dict(result.moments[["moment", "role"]].to_numpy())

    moved = roles(assumed=["levels"])
    assert (moved["d.y(t-1)@3"], moved["x(t)@3"]) == ("assumed", "uncertain")
    assert "x(t)@3" not in roles(uncertain=["levels"])
    assert "uncertain" not in roles(uncertain=[]).values()
    assert roles({"collapse": True, "max_lag": 3}) == {
        **dict.fromkeys(["y(t-2)", "y(t-3)", "x(t-1)", "x(t-2)"], "valid"),
        "x(t-3)": "assumed",
        **dict.fromkeys(["d.y(t-1)", "d.x(t)", "x(t)"], "uncertain"),
    }
    doubted = roles(uncertain=["differences[x]"])
    assert doubted["x(t-1)@3"] == "uncertain"
    assert "x(t-1)" not in doubted


def test_copies_of_a_unit_in_one_cluster_add_nothing(panel):
    data = panel.data.assign(group=panel.data["id"])
    doubled = pd.concat([data, data.assign(id=data["id"] + 1000)], ignore_index=True)
    once = pelcli.estimate(panel.spec, data)
    twice = pelcli.estimate(changed(panel.spec, inference={"cluster": "group"}), doubled)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(twice.estimates[columns], once.estimates[columns], rtol=1e-5)


def test_a_weight_of_two_is_two_copies(panel):
    data = panel.data.assign(group=panel.data["id"], weight=1 + panel.data["id"] % 2)
    copies = pd.concat([data, data.query("weight == 2").eval("id = id + 1000")], ignore_index=True)
    weighted = pelcli.estimate(changed(panel.spec, inference={"weights": "weight"}), data)
    copied = pelcli.estimate(changed(panel.spec, inference={"cluster": "group"}), copies)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(weighted.estimates[columns], copied.estimates[columns], rtol=1e-4)


def test_moments_may_outnumber_the_units():
    panel = drawn(n=50, periods=10)
    result = pelcli.estimate(panel.spec, panel.data)
    assert len(result.moments) > 100
    assert abs(method(result, "ppel")["estimate"]["y_lag1"] - 0.5) < 0.3
    assert warned(result, "too many for two steps")


def test_serial_correlation_and_weak_moments_are_pointed_out():
    panel, noise = drawn(n=1500), np.random.default_rng(3).normal(size=9000)
    assert not warned(pelcli.select(panel.spec, panel.data), "AR(2)")
    echoing = panel.data.assign(y=panel.data["y"] + noise + np.roll(noise, 3000))
    assert warned(pelcli.select(panel.spec, echoing), "AR(2) test fails")
    walk = panel.data.assign(y=noise.reshape(6, -1).cumsum(axis=0).ravel())
    assert warned(pelcli.select(panel.spec, walk), "weak for y_lag1")


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"model": {"lags": 5}}, "too few periods"),
        (
            {"data": {"derive": {"size": "id % 7"}}, "model": {"controls": "size"}},
            "'size' never varies within a unit",
        ),
        (
            {
                "data": {"derive": {"trend": "t^2"}},
                "model": {"controls": "trend", "time_effects": True},
            },
            "time effects absorb",
        ),
        (
            {"data": {"derive": {"old": "lag(y)"}}, "model": {"controls": "old"}},
            "lag of the outcome",
        ),
        (
            {"data": {"derive": {"old": "lag(x)"}}, "model": {"controls": "old"}},
            "under model.predetermined",
        ),
        ({"data": {"time": "x"}}, "not a whole period"),
        ({"data": {"unit": None}}, "needs data.unit"),
        ({"moments": {"uncertain": ["level"]}}, "Did you mean 'levels'"),
        ({"inference": {"cluster": "t"}}, "two clusters"),
    ],
)
def test_bad_input_says_how_to_mend_it(panel, sections, message):
    with pytest.raises(pelcli.PelError, match=message):
        pelcli.estimate(changed(panel.spec, **sections), panel.data)


def test_every_command_takes_a_panel(panel, tmp_path):
    spec = save_job(
        tmp_path, changed(panel.spec, data={"path": "data.csv"}, stability={"draws": 2}), panel.data
    )
    assert "y(t-2)" in pel("check", spec).stdout
    assert "System GMM" in pel("estimate", spec, "--verbose", "--out", tmp_path).stdout
    assert "AR(2)" in pel("report", tmp_path / "results.json", "--format", "html").stdout
    assert "240" in pel("stability", spec, "--jobs", 1).stdout


def test_min_lag_survives_a_moving_average_that_breaks_the_default():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(4000, 31))
    errors = shocks[:, 1:] + 0.6 * shocks[:, :-1]
    paths = lfilter([1], [1, -0.5], errors + 0.3 * rng.normal(size=(4000, 1)))[:, -7:]
    data = pd.DataFrame(paths).stack().rename_axis(["id", "t"]).reset_index(name="y")
    spec = {"data": {"unit": "id", "time": "t"}, "model": {"kind": "dynamic_panel", "outcome": "y"}}
    assert warned(pelcli.estimate(spec, data), "The AR(2) test fails")
    result = pelcli.estimate(changed(spec, model={"min_lag": 3}), data)
    assert not warned(result, "test fails")
    assert warned(result, "System GMM instruments the levels with the latest change")
    for name in ("ppel", "refit", "difference_gmm"):
        row = method(result, name).loc["y_lag1"]
        assert abs(row["estimate"] - 0.5) < 3 * row["std_error"] < 0.25
    names = result.moments["moment"]
    assert not names.str.match(r"y\(t-2\)|d\.y\(t-1\)").any()
    assert names.str.match(r"d\.y\(t-2\)").any()


def test_each_variable_has_its_own_lags(panel):
    model = {"min_lag": {"x": 3}, "max_lag": {"y": 2}}
    names = pelcli.select(changed(panel.spec, model=model), panel.data).moments["moment"]
    lags = set(names.str.extract(r"^(\w\(t-\d\))")[0].dropna())
    assert lags == {"y(t-2)", "x(t-3)", "x(t-4)", "x(t-5)"}


def test_rows_outside_the_equations_still_supply_instruments(panel):
    result = pelcli.estimate(changed(panel.spec, model={"equations": "t >= 4"}), panel.data)
    assert result.to_dict()["panel"]["n_differences"] == 300 * 2
    assert "y(t-4)@4" in set(result.moments["moment"])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"min_lag": {"y": 1}}, "valid only from 2"),
        ({"min_lag": 4, "max_lag": 3}, "beyond model.max_lag"),
        ({"max_lag": {"yy": 3}}, "no lags of 'yy'"),
        ({"equations": "t > 99"}, "Change the condition"),
    ],
)
def test_bad_lags_and_equations_are_refused(panel, model, message):
    with pytest.raises(pelcli.PelError, match=message):
        pelcli.estimate(changed(panel.spec, model=model), panel.data)
