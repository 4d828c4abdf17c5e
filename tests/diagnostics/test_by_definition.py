"""Each default test and diagnostic, from its formula."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pelcli
from tests.definitions import CROSSED, squared_skewness, study
from tests.helpers import changed, method

crossed = pytest.mark.parametrize("case", CROSSED)


def assert_chi_square(record, statistic, df):
    wanted = [statistic, df, stats.chi2.sf(statistic, df)]
    assert_allclose([record[key] for key in ("statistic", "df", "p_value")], wanted, rtol=1e-5)


@crossed
def test_hansens_j_and_the_agreement_with_pel(case):
    s = study(case)
    assert_chi_square(s.diagnostics["hansen_j"], s.hansen(s.trusted, s.theta("2sls"))[1], 2)
    assert_chi_square(s.diagnostics["agreement"], s.hansen(s.trusted, s.theta("pel"))[0], 1)


@crossed
@pytest.mark.parametrize("endogenous", ["x", "x x2"])
def test_the_first_stage(case, endogenous):
    s = study(case, endogenous)
    exogenous = np.c_[s.data[s.valid], s.controls]
    instruments = s.net(s.valid)
    root = np.linalg.cholesky((instruments.T * s.weights) @ instruments)
    white = np.linalg.solve(root, instruments.T).T
    df = 4 - len(s.endogenous)
    for row in s.diagnostics["first_stage"]["regressors"]:
        own = s.net([row["parameter"]])[:, 0]
        others = s.net([name for name in s.endogenous if name != row["parameter"]])
        on_white = white.T * s.weights
        own = own - others @ np.linalg.lstsq(on_white @ others, on_white @ own)[0]
        slopes = on_white @ own
        covariance = s.sandwich_after(exogenous)(white, own - white @ slopes)
        wanted = {
            "f": slopes @ np.linalg.solve(covariance, slopes) / df,
            "effective_f": slopes @ slopes / covariance.trace() * 3 / df,
            "df": df,
            "partial_r2": slopes @ slopes / (own**2 @ s.weights),
        }
        assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=1e-6)


@crossed
def test_each_moments_validity(case):
    s = study(case)
    theta = s.theta("pel")
    jacobian = s.moments(s.uncertain, theta)[1].mean(axis=0)
    projected = s.uncertain - s.trusted @ (jacobian @ s.efficient(s.trusted, theta)).T
    table = s.result.moments.query("role == 'uncertain'")
    for (_, row), column, own in zip(table.iterrows(), projected.T, s.uncertain.T, strict=True):
        total = column @ (s.weights * s.residual(theta))
        deviation = s.sandwich(column, s.residual(theta), total).item() ** 0.5
        degrees = s.sandwich.rough_degrees(own)
        p_value = 2 * stats.t.sf(abs(total) / deviation, degrees)
        wanted = [total / s.n_obs, deviation / s.n_obs, degrees, p_value]
        found = row[["xi_estimate", "std_error", "df", "p_value"]].to_numpy(float)
        assert_allclose(found, wanted, rtol=1e-5)


@crossed
@pytest.mark.parametrize("valid", ["z1", "z1 z2 z3"])
def test_each_instruments_own_estimate(case, valid):
    s = study(case, valid=valid)
    exogenous = np.c_[s.data[s.valid], s.controls]
    sandwich = s.sandwich_after(exogenous)
    both = s.net(["x", "y"])
    residuals = s.net(["x", "y"], exogenous)
    held = np.c_[s.trusted[:, : len(s.valid)], s.uncertain]
    for row, own in zip(s.result.to_dict()["instruments"], held.T, strict=True):
        z = s.net([row["instrument"]])[:, 0]
        sums, centres = (z * s.weights @ each for each in (both, residuals))
        mix = np.array([-sums[1] / sums[0], 1])
        wanted = {
            "estimate": -mix[0],
            "std_error": np.sqrt(mix @ sandwich(z, both) @ mix) / abs(sums[0]),
            "first_stage_t": sums[0] / sandwich(z, residuals[:, 0], centres[0]).item() ** 0.5,
        }
        assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=1e-6)

        is_alone = s.valid == [row["instrument"]]
        degrees = sandwich.degrees(z) if is_alone else s.sandwich.rough_degrees(own)
        room = stats.t.ppf(0.975, degrees) ** 2 * sandwich(z, residuals, centres)
        (xx, xy), (_, yy) = np.outer(sums, sums) - room
        ends = sorted(np.roots([xx, -2 * xy, yy])) if xx > 0 else [np.nan, np.nan]
        assert_allclose(np.array([row["ci_lower"], row["ci_upper"]], float), ends, rtol=1e-6)


@crossed
def test_the_record_of_the_approximation(case):
    s = study(case)
    theta = s.theta("2sls")
    instrument = s.trusted @ s.efficient(s.trusted, theta)[:1].T
    residual = s.residual(theta)[:, None]
    wanted = {
        "skewness": squared_skewness(residual) ** 0.5,
        "n_carrying": s.sandwich.carrying(instrument),
    }
    if case.startswith("hac"):
        wanted["persistence"] = s.sandwich.persistence(instrument, residual)
        wanted["widening"] = s.sandwich.widening(wanted["persistence"])
    (row,) = s.diagnostics["approximation"]["scores"]
    assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("case", ["rows", "rows+weights+effects", "clusters+weights"])
@pytest.mark.parametrize("endogenous", ["x", "x x2"])
def test_the_move_of_two_stage_when_uncertain_instruments_become_controls(case, endogenous):
    s = study(case, endogenous)
    count = len(s.endogenous)
    fitted = s.fitted[:, :count] - s.fit(s.fitted[:, :count], s.controls)
    estimates, scores = [], []
    for controls in (s.controls, np.c_[s.controls, s.uncertain]):
        z = fitted - s.fit(fitted, controls)
        x, y = s.net(s.endogenous, controls), s.net(["y"], controls)[:, 0]
        solver = np.linalg.solve((z.T * s.weights) @ x, z.T * s.weights)
        estimates.append(solver @ y)
        scores.append(solver * (y - x @ estimates[-1]) @ s.sandwich.observations)
    move, scores = np.subtract(*estimates), np.subtract(*scores)
    covariance = scores @ scores.T * len(x) / (len(x) - controls.shape[1])
    statistic = move @ np.linalg.solve(covariance, move)
    basis = np.linalg.qr(fitted * np.sqrt(s.weights)[:, None])[0].T / np.sqrt(s.weights)
    degrees = min(map(s.sandwich.degrees, basis))
    left = degrees - count + 1
    p_value = stats.f.sf(statistic * left / (count * degrees), count, left)

    record = s.diagnostics["direct_effects"]
    assert_allclose([record["confounded"], record["direct"]], estimates, rtol=1e-6)
    assert_allclose([record["statistic"], record["p_value"]], [statistic, p_value], rtol=1e-6)


def family_test(s, members):
    spec = changed(s.spec, instruments={"uncertain": [{"family": "all", "members": members}]})
    return pelcli.select(spec, s.data).to_dict()["families"][0]


@pytest.mark.parametrize("case", ["rows", "clusters+weights+effects", "two_way+effects"])
def test_a_small_family_is_tested_by_the_rise_in_j(case):
    s = study(case)
    both = np.c_[s.trusted, s.uncertain]
    rise = s.hansen(both, s.theta("2sls"))[1] - s.hansen(s.trusted, s.theta("2sls"))[1]
    record = family_test(s, "u?")
    assert_chi_square(record, rise, 3)
    assert record["rejected"] == (record["p_value"] < 0.05)


def with_more_instruments(s, count):
    rng = np.random.default_rng(1)
    names = [f"v{at}" for at in range(count)]
    more = rng.normal(size=(len(s.data), count)) + s.data[["u1"]].to_numpy() / 2
    s = copy.copy(s)
    s.data = s.data.join(pd.DataFrame(more, columns=names))
    return s, s.net(names)


@pytest.mark.parametrize("case", ["rows+effects", "clusters+weights+effects"])
def test_a_large_family_is_tested_by_its_sum_of_squares(case):
    s = study(case, "x x2")
    s, members = with_more_instruments(s, s.n_obs // 3 - 2)
    theta = s.theta("2sls")
    g, derivatives = s.moments(members, theta)
    size = np.linalg.norm(g, axis=0)
    scores, slopes = g / size, derivatives / size[:, None]
    effects = s.moments(s.trusted, theta)[0] @ s.efficient(s.trusted, theta).T / s.n_obs
    apart = 1 - np.eye(s.n_obs)
    cross = np.einsum("gh,gkp,hk->hp", apart, slopes, scores, optimize=True) @ effects.T
    square = np.einsum("gh,gkp,hkq->pq", apart, slopes, slopes, optimize=True)
    form = scores @ scores.T * apart - cross - cross.T + effects @ square @ effects.T
    variances = [s.sandwich(each, s.residual(theta)).item() for each in members.T]
    excess = (g.sum(axis=0) ** 2 / variances).sum() - len(size) - form.trace()
    spectrum = np.linalg.eigvalsh(form * apart)
    df = min((spectrum**2).sum() ** 3 / max((spectrum**3).sum(), 1e-9) ** 2, len(size))
    record = family_test(s, "v*")
    assert record["test"] == "sum of squares"
    assert_chi_square(record, df + excess * np.sqrt(df / (spectrum**2).sum()), df)
    assert family_test(s, [f"v{at}" for at in range(1, len(size))])["test"] == "difference in J"


def test_a_large_family_of_dependent_moments_is_tested_by_its_largest_ratio():
    s, members = with_more_instruments(study("hac+effects", valid="z1"), 6)
    theta = s.theta("2sls")
    jacobian = s.moments(members, theta)[1].mean(axis=0)
    projected = members - s.trusted @ (jacobian @ s.efficient(s.trusted, theta)).T
    totals = s.residual(theta) @ projected
    variances = [
        s.sandwich(z, s.residual(theta), t).item() for z, t in zip(projected.T, totals, strict=True)
    ]
    ratio = max(abs(totals) / np.sqrt(variances))
    degrees = s.sandwich.most_degrees()
    record = family_test(s, "v*")
    wanted = [ratio, degrees, min(12 * stats.t.sf(ratio, degrees), 1)]
    assert_allclose([record[key] for key in ("statistic", "df", "p_value")], wanted, rtol=1e-5)


@pytest.mark.parametrize("case", ["rows", "clusters+weights", "two_way", "hac+weights"])
def test_a_typed_residual_has_the_linear_models_errors_and_strength(case):
    s = study(case, valid="z1")
    model = {
        "kind": "nonlinear_iv",
        "residual": "y - b*x - g*c - a",
        "parameters": dict.fromkeys("bga", 0),
    }
    spec = s.spec | {"model": model, "instruments": {"valid": ["z1", "c"]}}
    result = pelcli.estimate(spec, s.data)
    columns = ["estimate", "std_error", "df"]
    assert_allclose(method(result, "ppel")[columns], s.rows("ppel")[columns], rtol=1e-5)

    record = result.to_dict()["diagnostics"]["slope_strength"]["strengths"][0]
    first_stage = pelcli.estimate(s.spec, s.data).to_dict()["diagnostics"]["first_stage"]
    wanted = first_stage["regressors"][0]["effective_f"]
    assert record["conditional_f"] == pytest.approx(wanted, rel=1e-5)


def test_a_direct_effect_is_its_coefficient_at_the_trusted_estimate():
    s = study("rows", valid="z1")
    result = pelcli.estimate(changed(s.spec, instruments={"violation": "direct"}), s.data)
    slope = result.estimates.query("method == '2sls'")["estimate"].iloc[0]
    herd = np.c_[s.data[["u1", "u2", "u3"]], s.controls]
    wanted = np.linalg.lstsq(herd, s.data["y"] - slope * s.data["x"])[0][:3]
    assert_allclose(result.moments["xi_estimate"][-3:], wanted, rtol=1e-6)
