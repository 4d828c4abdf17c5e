"""What the tolerant set reads of a fit, from the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pelcli
from pelcli.design.sample import Sampling
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.instrument_sums import orthogonalizing
from pelcli.inference.sums import regression_sums, sums_of
from pelcli.linalg.matrix import DenseMatrix
from pelcli.pipeline import fit, open_job, prepare
from tests.definitions import Sandwich, draw, least_squares, positive_part, squared_skewness, study
from tests.helpers import changed, plain


def fitted_sums(spec, data):
    job = open_job(spec, data)
    fitted = fit(job.spec, prepare(job))
    return fitted, sums_of(fitted)


def whitening(totals, rows, count, lags=0):
    """Return the mix that whitens the first sums, by their correlations' symmetric root.

    It frees the others by a regression of the `rows`, unless the groups' `totals` then correlate.
    """

    def mix_by(covariance):
        own = totals[:, :count].T @ totals[:, :count]
        unit = own.diagonal() ** -0.5
        mix = np.eye(len(covariance))
        mix[:count, :count] = unit[:, None] * linalg.inv(linalg.sqrtm(own * np.outer(unit, unit)))
        mix[:count, count:] = -linalg.solve(covariance[:count, :count], covariance[:count, count:])
        return mix

    trusted, left = np.hsplit(totals @ mix_by(rows.T @ rows), [count])
    left = left / np.linalg.norm(left, axis=0)
    noise = (1 + 2 * lags / 3) * (trusted.T**2 @ left**2).sum()
    ratio = ((trusted.T @ left) ** 2).sum() / noise
    return mix_by(totals.T @ totals if ratio > 2 else rows.T @ rows), ratio


@pytest.mark.parametrize("case", ["rows", "rows+weights+effects", "clusters+weights+effects"])
def test_a_regressions_sums_their_forms_and_their_allowances(case):
    s = study(case)
    fitted, sums = fitted_sums(changed(s.spec, inference={"max_violation": 0.1}), s.data)
    sandwich = s.sandwich_after(s.controls)
    members = sandwich.observations
    x, y = s.net(["x", "y"]).T
    series = np.c_[y - s.theta("pel")[0] * x, x * fitted.model.units.parameters.factor[0]]
    adjusted = sandwich.adjusted(series, members)
    z = s.net(["z1", "z2", "z3", "u1", "u2", "u3"])
    totals = members.T @ sandwich.scores(z, adjusted[:, :1])
    z = z @ whitening(totals, z * s.weights[:, None], 3)[0]
    values = (series.T * s.weights) @ z
    unit = sums.values[0] / values[0]
    z = z * unit
    assert_allclose(unit[:3], unit[0], rtol=1e-6)
    assert_allclose(sums.values, values * unit, rtol=1e-6)

    widening = (s.n_obs + 2) / (s.n_obs - 2)
    mean_squares = (adjusted.T * s.weights**2) @ adjusted / (s.weights @ s.weights)
    sizes = (s.weights**2 @ z**2)[:, None, None]
    carrying = np.array([sandwich.carrying(each[:, None]) for each in z.T])
    own = []
    for column, pooled, rows in zip(z.T, sizes * mean_squares, carrying, strict=True):
        totals = members.T @ sandwich.scores(column[:, None], adjusted)
        raw = totals.T @ totals
        share = max(1 - rows / 50 / squared_skewness(series[:, :1]), 0)
        own.append(widening * (raw + share * positive_part(pooled - raw, pooled + raw)))
    assert_allclose(sums.own_forms, own, rtol=1e-5)

    worth = carrying / stats.variation(series[:, 0] ** 2) ** 2
    pooled = widening * sizes * mean_squares
    if case.startswith("clusters"):
        pooled = sizes * (own / sizes).reshape(2, 3, 2, 2).mean(axis=1).repeat(3, axis=0)
        worth = np.minimum(worth, [sandwich.rough_degrees(each) / 2 for each in z.T])
    share = (worth / (worth + 50))[:, None, None]
    assert_allclose(sums.forms, share * own + (1 - share) * pooled, rtol=1e-5)

    reach = np.sqrt(len(z) * s.weights @ z**2) * sums.is_uncertain
    assert_allclose(sums.allowance, reach, rtol=1e-6)
    mix, point = np.linspace(1, 2, 6), np.array([1, -0.2])
    form = widening * sandwich(z @ mix, series, (series.T * s.weights) @ z @ mix)
    wanted = [[point @ form @ point], [sandwich.rough_degrees(z @ mix)]]
    assert_allclose(sums.combination(mix[None], point), wanted, rtol=1e-5)


@pytest.mark.parametrize("inference", [{}, {"cluster": "firm", "weights": "weight"}])
def test_the_sums_of_moments_that_have_no_residual(inference):
    names = ["z1", "z2", "u1", "u2"]

    @pelcli.register("shared_level", parameters={"a": 0.3})
    def shared_level(theta, data):
        return {name: 2 + data[name] - np.exp(theta["a"]) * (1 + data["c"] / 9) for name in names}

    data = draw()
    spec = {"model": {"kind": "shared_level"}, "moments": {"valid": "z?", "uncertain": "rest"}}
    fitted, sums = fitted_sums(spec | {"inference": inference}, data)
    sandwich = Sandwich(data, inference, np.zeros((len(data), 1)))
    count = sandwich.observations.shape[1]
    slope = np.exp(fitted.point.theta) * (1 + data[["c"] * 4].to_numpy() / 9)
    terms = np.array([2 + data[names].to_numpy() - slope, slope])
    totals = sandwich.observations.T * sandwich.weights @ terms
    # With no instruments there is no regression of the rows: they are taken as uncorrelated.
    totals = totals @ whitening(totals[0], np.eye(4), 2)[0]
    unit = sums.values[0] / totals[0].sum(axis=0)
    totals = totals * unit
    widening = count / (count - 1) * count / (count - 2)
    assert_allclose(sums.values, totals.sum(axis=1), rtol=1e-6)
    assert_allclose(sums.forms, widening * np.einsum("agj,bgj->jab", totals, totals), rtol=1e-6)
    assert_allclose(sums.allowance, len(data) * unit * [0, 0, 1, 1], rtol=1e-6)
    mix, point = np.linspace(1, 2, 4), np.array([1, -0.2])
    variance = widening * count * np.var(point @ (totals @ mix))
    assert_allclose(sums.combination(mix[None], point), [[variance], [count - 1]], rtol=1e-6)


@pytest.mark.parametrize(("size", "lags"), [(1, 0), (3, 0), (3, 3)])
def test_sums_are_freed_under_the_specs_covariance_once_they_are_seen_to_need_it(size, lags):
    rng = np.random.default_rng(0)
    error = 2 + rng.normal(size=360)
    periods = np.arange(360) // size if size > 1 else None
    covariance = Covariance.plain(Sampling(360, periods=periods, lags=lags))
    noise = rng.normal(size=(360, 6))
    # A regression of the rows misses a neighbour's value, and a slope that follows the error.
    hidden = np.roll(noise[:, 0], 1) if size > 1 else noise[:, 0] * (error - 2) / 2
    ratios = []
    for shared in np.linspace(0, 1.2, 25):
        z = noise + shared * np.outer(hidden, [0, 0, 1, 1, 1, 1])
        totals = z * error[:, None]
        totals = totals if size == 1 else covariance.groupings[0].sums @ totals
        mix, ratio = whitening(totals, z, 2, lags)
        loadings = orthogonalizing(covariance, Scores.of(DenseMatrix(z.T), error), z.T[:2])
        assert_allclose(loadings.T + np.eye(2, 6), mix[:2], atol=1e-9)
        ratios.append(ratio)
    assert set(np.digitize(ratios, [1.5, 2, 2.5])) == {0, 1, 2, 3}


def test_a_count_models_controls_follow_its_slope():
    data = draw().assign(n=lambda data: np.round(np.exp(data["y"] / 4)))
    model = {"kind": "poisson_iv", "outcome": "n", "endogenous": "x", "controls": "c"}
    spec = {"model": model, "instruments": {"valid": "z1", "uncertain": "u?"}}
    fitted, sums = fitted_sums(plain(spec | {"inference": {"weights": "weight"}}), data)
    units = fitted.model.units
    weights = data["weight"].to_numpy() / data["weight"].mean()
    regressors = data[["x", "c"]].assign(one=1).to_numpy()
    ratio = data["n"].to_numpy() * np.exp(-regressors @ units.user_theta(fitted.point.theta))
    controls, z = regressors[:, 1:], data["z1"].to_numpy()
    slopes = regressors * ratio[:, None]
    series = np.c_[ratio - 1, slopes[:, 0] * units.parameters.factor[0]]
    moves = (controls.T * weights) @ slopes[:, 1:]
    series -= slopes[:, 1:] @ np.linalg.solve(moves, (controls.T * weights) @ series)
    free = z - controls @ np.linalg.solve(moves.T, (slopes[:, 1:].T * weights) @ z)
    terms = series.T * weights * free
    terms *= sums.values[1, 0] / terms[1].sum()
    assert_allclose(sums.values[:, 0], terms.sum(axis=1), rtol=1e-5)
    assert_allclose(sums.own_forms[0], terms @ terms.T, rtol=1e-5)


def direct_effects(s):
    """Return the herd's coefficients in the regressions of y and x, and its deviations."""
    herd = ["u1", "u2", "u3"]
    slopes = least_squares(s.data[["y", "x"]], np.c_[s.data[herd], s.controls], s.weights)
    deviations = np.sqrt(s.weights @ s.net(herd) ** 2 / len(s.data))
    return slopes.to_numpy()[:3].T, deviations


@pytest.mark.parametrize("is_in_spec", [True, False])
def test_under_direct_effects_a_sum_is_a_coefficient_and_its_bound_is_for_one_deviation(is_in_spec):
    s = study("rows+weights")
    instruments = {"valid": [], "violation": "direct" if is_in_spec else "confounded"}
    inference = {"max_violation": 0.1, "max_invalid": 1}
    job = open_job(changed(s.spec, instruments=instruments, inference=inference), s.data)
    fitted = fit(job.spec, prepare(job))
    sums = regression_sums(fitted)
    sums = sums if is_in_spec else sums.as_direct_effects()
    (on_y, on_x), deviations = direct_effects(s)
    units = fitted.model.units
    theta = units.user_theta(fitted.path.pilot.point.theta)[0]
    wanted = np.array([on_y - theta * on_x, on_x * units.parameters.factor[0]])
    unit = sums.values[0] / wanted[0]
    assert_allclose(sums.values, wanted * unit, rtol=1e-6)
    assert_allclose(sums.reach, unit / deviations, rtol=1e-6)


def test_under_direct_effects_an_instruments_own_estimate_is_a_ratio_of_coefficients():
    s = study("rows+weights")
    result = pelcli.estimate(changed(s.spec, instruments={"violation": "direct"}), s.data)
    rows = pd.DataFrame(result.to_dict()["instruments"][3:])
    assert (np.sign(rows["first_stage_t"]) == np.sign(direct_effects(s)[0][1])).all()
    found = rows["estimate"]
    assert_allclose(found, np.divide(*direct_effects(s)[0]), rtol=1e-6)


def test_a_scale_from_few_clusters_keeps_little_of_its_own():
    data = draw().eval("firm = firm // 6").eval("y = x + (y > x)")
    spec = study("clusters", valid="z1").spec
    fitted, sums = fitted_sums(spec, data)
    found = regression_sums(fitted)
    sizes = found.columns.squares()[1:]
    own, shrunk = (each[1:, 0, 0] / sizes for each in (sums.own_forms, sums.forms))
    worth = found.covariance.rough_degrees(found.columns)[1:] / 2
    assert_allclose((shrunk - own.mean()) / (own - own.mean()), worth / (worth + 50), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_nonlinear_models_sums_are_its_tangent_in_any_units(unit):
    model = {"kind": "nonlinear_iv", "residual": f"y - exp(b * {unit}) * x", "parameters": {"b": 0}}
    spec = {
        "model": model | {"intercept": False},
        "instruments": {"valid": "z1", "uncertain": "u?"},
    }
    data = draw()
    fitted, sums = fitted_sums(spec, data)
    slope = np.exp(fitted.point.theta.item() * unit)
    wanted = data["z1"] @ (data["y"] - slope * data["x"]) / (data["z1"] @ data["x"] * slope * unit)
    assert np.divide(*sums.values[:, 0]) == pytest.approx(wanted, rel=1e-6)
