import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import pelcli
from tests.helpers import applied, changed, method, plain
from tests.optimality import linear_moments


def test_ppel_without_slack_is_iv_on_the_valid_instrument(small):
    result = pelcli.estimate(changed(small.spec, inference={"zeta": 0}), small.data + 3)
    ppel, two_stage = method(result, "ppel"), method(result, "2sls")
    np.testing.assert_allclose(ppel["estimate"], two_stage["estimate"], atol=1e-8)
    # The sandwiches differ only by the residuals at which they are evaluated.
    np.testing.assert_allclose(ppel["std_error"], two_stage["std_error"], rtol=0.1)


def test_pel_and_debiased_follow_the_formulas(small):
    result = pelcli.estimate(plain(small.spec), small.data)
    g, derivatives = linear_moments(result, small.data)
    moments = result.moments
    weights = 1 / (len(g) * (1 + (g - moments["xi"].to_numpy()) @ moments["multiplier"].to_numpy()))
    used = (moments["selected"] & moments["binding"]).to_numpy()
    d, v = derivatives.mean(axis=0)[used], g[:, used].T @ g[:, used] / len(g)
    information = d.T @ np.linalg.solve(v, d)
    bias = np.linalg.solve(information, d.T @ np.linalg.solve(v, weights @ g[:, used]))
    pel, debiased = method(result, "pel"), method(result, "db_pel")
    np.testing.assert_allclose(pel["std_error"] ** 2, np.diag(np.linalg.inv(information)) / len(g))
    np.testing.assert_allclose(debiased["estimate"], pel["estimate"] - bias)
    assert "too narrow" in debiased["caveat"].iloc[0]


def test_the_validity_test_estimates_the_moment_at_the_valid_estimate(small):
    result = pelcli.estimate(plain(small.spec), small.data + 2)
    g, derivatives = linear_moments(result, small.data + 2)
    d = derivatives.mean(axis=0)
    projected = g[:, 4:] - g[:, :4] @ (d[4:] @ np.linalg.inv(d[:4])).T
    tested = result.moments.iloc[4:]
    np.testing.assert_allclose(tested["xi_estimate"], projected.mean(axis=0))
    np.testing.assert_allclose(tested["std_error"], projected.std(axis=0) / np.sqrt(len(g)))
    np.testing.assert_allclose(tested["p_holm"], multipletests(tested["p_value"], method="holm")[1])


def test_intervals_at_any_levels(small):
    rows = pelcli.estimate(
        plain(changed(small.spec, inference={"levels": [0.8, 0.999]})), small.data
    ).estimates
    lower, upper = stats.norm.interval(rows["level"], rows["estimate"], rows["std_error"])
    assert set(rows["level"]) == {0.8, 0.999}
    np.testing.assert_allclose(rows[["ci_lower", "ci_upper"]], np.c_[lower, upper])
    np.testing.assert_allclose(
        rows["p_value"], 2 * stats.norm.sf(abs(rows["estimate"] / rows["std_error"]))
    )


@pytest.mark.parametrize("intercept", [True, False])
def test_two_endogenous_regressors(small, intercept):
    from linearmodels import IV2SLS

    data = small.data.assign(x2=small.data.eval("w2_1 + 0.5 * w3_1"), const=1.0)
    data["y"] -= 0.5 * (not intercept)
    spec = changed(
        small.spec,
        model={"endogenous": ["x", "x2"], "intercept": intercept},
        instruments={"valid": ["w1", "w2_1", "w2_2"], "uncertain": ["w2_[3-8]", "w3_[23]"]},
    )
    result = pelcli.estimate(plain(spec), data)
    exogenous = data[["z1", "z2"] + ["const"] * intercept]
    theirs = IV2SLS(data["y"], exogenous, data[["x", "x2"]], data[["w1", "w2_1", "w2_2"]]).fit()
    ours = method(result, "2sls").loc[theirs.params.index]
    np.testing.assert_allclose(
        ours[["estimate", "std_error"]], np.c_[theirs.params, theirs.std_errors], atol=1e-8
    )
    ppel = method(result, "ppel").loc[["x", "x2"]]
    assert (abs(ppel["estimate"] - [0.5, 0]) < 3 * ppel["std_error"]).all()


def test_select_solves_no_linear_program(small, monkeypatch):
    expected = pelcli.estimate(small.spec, small.data).moments
    monkeypatch.delattr("pelcli.estimators.ppel.sparsest_combination")
    result = pelcli.select(small.spec, small.data)
    assert result.estimates.empty
    assert result.moments.equals(expected)


@pytest.mark.parametrize("kind", ["several_valid", "unequal_clusters", "weighted", "serial"])
def test_ppel_does_not_depend_on_a_regressors_origin(kind):
    draw = applied(kind)
    near, far = (
        method(pelcli.estimate(draw.spec, draw.data.assign(x=draw.data["x"] + origin)), "ppel")
        for origin in (0, 1e7)
    )
    columns = ["estimate", "std_error", "df"]
    np.testing.assert_allclose(
        far.loc[["x"], columns].to_numpy(float), near.loc[["x"], columns].to_numpy(float), rtol=1e-6
    )
