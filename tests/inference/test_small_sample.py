"""Leverage and degrees of freedom, against their definitions with n x n matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pelcli
from pelcli.linalg import hat
from tests.design.test_effects import SPEC, panel
from tests.helpers import changed, method, plain, warned


def fit(frame, **sections):
    return pelcli.estimate(changed(SPEC, **sections), frame)


def by_definition(data, effects, inference):
    """Return CR2 standard errors, and Bell and McCaffrey's degrees of freedom, for x and c.

    The working model is errors of equal variance, whatever the weights.
    """
    root = np.sqrt(data[[inference["weights"]]].to_numpy()) if "weights" in inference else 1.0
    dummies = [pd.get_dummies(data[name]) for name in effects] or [np.ones(len(data))]
    controls = np.column_stack([data["c"], *dummies]).astype(float)
    x, y, z = (data[names].to_numpy() for names in (["x"], ["y"], ["z1", "z2"]))
    exogenous = np.c_[z, controls]
    fitted = np.c_[exogenous @ np.linalg.pinv(exogenous * root, 1e-10) @ (x * root), controls]
    solver = np.linalg.pinv(fitted * root, 1e-10) * np.transpose(root)
    residual = (y - np.c_[x, controls] @ solver @ y)[:, 0]
    maker = np.eye(len(y)) - fitted @ solver
    if "weights" in inference and inference.get("cluster") in effects:
        # Effects nested in the clusters are absorbed, and so have no leverage.
        nested = pd.get_dummies(data[inference["cluster"]]).to_numpy(float)
        maker += nested @ np.linalg.pinv(nested * root) * root.T
    spread = maker @ maker.T
    groups = data[inference["cluster"]].to_numpy() if "cluster" in inference else np.arange(len(y))
    found = []
    for row in solver[:2]:
        parts = np.zeros((len(y), len(np.unique(groups))))
        for column, rows in enumerate(groups == each for each in np.unique(groups)):
            values, vectors = np.linalg.eigh(spread[np.ix_(rows, rows)])
            inverse_root = (values > 1e-9) / np.sqrt(np.maximum(values, 1e-9))
            parts[rows, column] = vectors * inverse_root @ vectors.T @ row[rows]
        spectrum = np.linalg.eigvalsh(parts.T @ spread @ parts)
        found.append(
            [np.linalg.norm(residual @ parts), spectrum.sum() ** 2 / (spectrum @ spectrum)]
        )
    return found


@pytest.mark.parametrize(
    "inference",
    [
        {},
        {"weights": "weight"},
        {"cluster": "f0"},
        {"cluster": "wide", "weights": "weight"},
        {"cluster": "f0", "weights": "weight"},
        {"cluster": "k"},
    ],
)
@pytest.mark.parametrize(
    ("effects", "key"),
    [([], "absorb"), (["f0"], "absorb"), (["f0", "f1"], "absorb"), (["f1"], "categorical")],
)
def test_two_stage_agrees_with_a_direct_computation(effects, key, inference):
    data = panel(400, (40, 6)).assign(wide=np.arange(400) % 11)
    result = fit(data, model={key: effects}, inference=inference)
    ours = method(result, "2sls").loc[["x", "c"]]
    assert_allclose(ours[["std_error", "df"]], by_definition(data, effects, inference), rtol=1e-6)
    assert_allclose(
        ours["ci_upper"], ours["estimate"] + stats.t.ppf(0.975, ours["df"]) * ours["std_error"]
    )
    assert_allclose(
        ours["p_value"], 2 * stats.t.sf(abs(ours["estimate"] / ours["std_error"]), ours["df"])
    )


def test_least_squares_has_the_hc2_errors_of_statsmodels():
    data = panel(60)
    result = fit(
        data,
        model={"endogenous": [], "controls": ["x", "c"]},
        instruments={"valid": [], "uncertain": []},
    )
    theirs = sm.OLS(data["y"], data[["x", "c"]].assign(const=1.0)).fit(cov_type="HC2")
    for name in ("ppel", "2sls", "el", "pel"):
        assert_allclose(method(result, name)["std_error"], theirs.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "inference", [{}, {"cluster": "k"}, {"cluster": "f0"}, {"weights": "weight"}]
)
def test_approximate_leverage_is_close_to_the_exact(inference, monkeypatch):
    sections = {"model": {"absorb": ["f0", "f1"]}, "inference": inference}
    exact = method(fit(panel(1500, (300, 100)), **sections), "2sls")
    monkeypatch.setattr(hat, "_MOST_NUMBERS", 0)
    monkeypatch.setattr(hat, "_MOST_WORK", 0)
    rough = method(fit(panel(1500, (300, 100)), **sections), "2sls")
    assert not rough["std_error"].equals(exact["std_error"])
    assert_allclose(rough["std_error"], exact["std_error"], rtol=0.03)
    margins = [each["ci_upper"] - each["estimate"] for each in (rough, exact)]
    assert_allclose(*margins, rtol=0.04)


def test_an_estimate_that_one_or_a_few_clusters_carry():
    data = panel(600).assign(group=np.arange(600) // 10)
    sections = {"instruments": {"valid": "on", "uncertain": []}, "inference": {"cluster": "group"}}
    one, few = (
        fit(data.eval(f"on = group < {count}").eval("x = x + 9 * on"), **sections)
        for count in (1, 3)
    )
    assert one.estimates.query("parameter == 'x' and method != 'ols'")["std_error"].isna().all()
    assert warned(one, "A single cluster carries the estimate of x")
    assert method(few, "ppel")["df"]["x"] < 3
    assert warned(few, "A few clusters carry the estimate of x")


def test_two_way_clusters_agree_with_pyfixest_in_either_order():
    import pyfixest

    data = panel(3000, (60, 40))
    theirs = pyfixest.feols(
        "y ~ c | x ~ z1 + z2",
        data,
        vcov={"CRV1": "f0+f1"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
    )
    first, second = (
        fit(data, inference={"cluster": ways, "small_sample": False})
        for ways in (["f0", "f1"], ["f1", "f0"])
    )
    assert_allclose(method(first, "2sls")["std_error"][:2], theirs.se()[["x", "c"]], rtol=1e-7)
    assert first.estimates.equals(second.estimates)
    assert warned(first, "The refit is withheld: its jackknife does not allow for two-way")


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: 1500 + 5 * t,
        lambda t: pd.date_range("1990-01-31", periods=len(t), freq="ME"),
        lambda t: pd.bdate_range("2001-01-01", periods=len(t)).strftime("%Y-%m-%d"),
        lambda t: [f"{1950 + each // 4}q{each % 4 + 1}" for each in t],
        lambda t: 1950 + t / 4,
    ],
)
def test_hac_follows_time_and_not_the_rows(spell):
    data = panel(200).assign(t=spell(np.arange(200)))
    ordered = fit(data, inference={"covariance": "hac"})
    mixed = fit(
        data.sample(frac=1, random_state=0), data={"time": "t"}, inference={"covariance": "hac"}
    )
    pd.testing.assert_frame_equal(mixed.estimates, ordered.estimates, atol=1e-7)
    assert warned(ordered, "in the file's order")
    assert not warned(mixed, "order")


def test_the_robust_set_for_two_regressors_is_the_range_of_the_joint_set():
    data = panel(500, (1,)).eval("x2 = z2 - u2 + 0.1 * y")
    spec = changed(
        SPEC,
        model={"endogenous": ["x", "x2"]},
        instruments={"valid": ["z?", "u2"], "uncertain": []},
    )
    sets = pelcli.select(plain(spec), data).to_dict()["diagnostics"]["anderson_rubin_robust"][
        "sets"
    ]
    exogenous = data[["z1", "z2", "u2", "c"]].assign(const=1.0)

    def statistic(other, end):
        test = sm.OLS(data["y"] - end * data["x"] - other * data["x2"], exogenous).fit(
            cov_type="HC0"
        )
        return test.wald_test(np.eye(5)[:3], scalar=True).statistic

    for end in sets[0]["pieces"][0]:
        lowest = optimize.minimize_scalar(statistic, bounds=(-3, 3), args=(end,)).fun
        assert lowest == pytest.approx(stats.chi2.ppf(0.95, 3), abs=1e-4)
    noise = np.random.default_rng(5).normal(size=500)
    weak = pelcli.select(spec, data.assign(x2=noise)).to_dict()["diagnostics"][
        "anderson_rubin_robust"
    ]
    assert weak["sets"][1]["shape"] == "unbounded"


def test_a_set_that_was_withheld_is_not_advised():
    data = panel(500).assign(
        y=lambda rows: np.exp(rows["y"] / 9), z=np.random.default_rng(3).normal(size=500)
    )
    result = fit(
        data.eval("z = z + 0.03 * x"), model={"kind": "poisson_iv"}, instruments={"valid": "z"}
    )
    assert warned(result, "weak for x")
    assert not warned(result, "Anderson-Rubin")


def test_a_fit_does_not_depend_on_the_moments_names():
    data = panel(900).join(
        pd.DataFrame(np.random.default_rng(2).normal(size=(900, 9))).add_prefix("v")
    )
    data[["v0", "v1", "v2", "v3"]] = data.groupby("f0")[["v0", "v1", "v2", "v3"]].transform("first")
    inference = {"cluster": "f0", "projection": "paper"}
    before = fit(data, instruments={"valid": ["z?", "v?"]}, inference=inference)
    after = fit(
        data.rename(columns=lambda name: name.replace("z", "a")),
        instruments={"valid": ["a?", "v?"]},
        inference=inference,
    )
    pd.testing.assert_frame_equal(after.estimates, before.estimates, atol=1e-9)
