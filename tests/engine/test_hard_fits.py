"""Problems on which a plain descent stalls, or has no slope to follow."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pelcli
from pelcli.engine import descent
from pelcli.spec.designs import DynamicDesign
from pelcli.studies.dynamic import draw_dynamic
from tests.helpers import applied, changed, linear_draw, method, plain, warned

MEDIAN_IV = """
import numpy as np
import pelcli

@pelcli.register("median", parameters={"x": 0, "const": START})
def median(theta, data):
    residual = data["y"] - theta["const"] - theta["x"] * data["x"]
    return {"const": SIGN} | {name: data[name] * SIGN for name in data if name[0] == "w"}
"""


def median_fit(folder, level, start=0, sign="np.tanh(residual / 0.3)"):
    data = linear_draw(n=400, instruments=8, invalid=2).data
    data["y"] += level - 0.5 * (data["z1"] + data["z2"])
    path = folder / f"median_{start}.py"
    path.write_text(MEDIAN_IV.replace("START", str(start)).replace("SIGN", sign))
    spec = {
        "model": {"kind": "median", "plugin": str(path)},
        "moments": {"valid": ["const", "w1"], "uncertain": "rest"},
    }
    return pelcli.estimate(spec, data)


@pytest.mark.parametrize("level", [10, -300])
def test_a_start_on_a_plateau_gives_the_fit_of_a_good_start(tmp_path, level):
    far, near = median_fit(tmp_path, level), median_fit(tmp_path, level, start=level)
    np.testing.assert_allclose(far.estimates["estimate"], near.estimates["estimate"], atol=1e-5)
    assert method(far, "ppel")["estimate"]["x"] == pytest.approx(0.5, abs=0.2)
    assert not warned(near, "the fit started from")


def test_moments_that_jump_are_called_not_smooth(tmp_path):
    with pytest.raises(pelcli.ModelError, match="not smooth"):
        median_fit(tmp_path, level=0, sign="np.sign(residual)")


def test_persistent_panels_converge_without_long_searches(monkeypatch):
    solve = descent.solve_multipliers
    trials = []

    def counting(*arguments):
        trials[-1] += 1
        return solve(*arguments)

    monkeypatch.setattr(descent, "solve_multipliers", counting)
    design = DynamicDesign(n=200, periods=7, persistence=0.95)
    for seed in range(25):
        data = draw_dynamic(design, np.random.default_rng(seed)).data
        model = {"kind": "dynamic_panel", "outcome": "y", "lags": 1, "controls": ["x"]}
        trials.append(0)
        result = pelcli.select({"data": {"unit": "id", "time": "t"}, "model": model}, data)
        assert result.tuning["converged"].all()
    assert max(trials) < 500


def test_the_uk_firms_fit_with_two_lags_and_one_control(reference):
    spec = {
        "data": {"unit": "firm", "time": "year", "derive": {"n": "log(emp)", "ys": "log(output)"}},
        "model": {"kind": "dynamic_panel", "outcome": "n", "lags": 2, "controls": ["ys"]},
    }
    result = pelcli.estimate(spec, reference / "empluk.parquet")
    assert result.tuning.query("chosen")["kkt_residual"].item() < 1e-7


def test_a_poisson_regression_with_many_dummies_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2500), "place": np.arange(2500) % 70})
    data["y"] = rng.poisson(np.exp(2 + 0.5 * data["x"] + np.linspace(-2, 4, 70)[data["place"]]))
    model = {"kind": "poisson_iv", "error": "additive", "outcome": "y", "controls": ["x", "place"]}
    spec = plain(changed({"model": model}, model={"categorical": ["place"]}))
    ours = method(pelcli.estimate(spec, data), "el").loc["x"]
    regressors = pd.get_dummies(data, columns=["place"], dtype=float).drop(columns="y")
    theirs = sm.GLM(data["y"], regressors, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)
    assert ours["estimate"] == pytest.approx(theirs.params["x"], abs=1e-9)
    assert ours["std_error"] == pytest.approx(theirs.bse["x"], rel=1e-6)


def test_a_descent_passes_a_point_where_no_moment_binds():
    drawn = applied("chain_s1", seed=[1, 260], n=500, trusted=False)
    result = pelcli.estimate(changed(drawn.spec, inference={"max_invalid": 4}), drawn.data)
    assert result.tuning.query("chosen")["converged"].item()
