"""The small parts of inference, each at the edge for which it is there."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pelcli.inference.covariance import Covariance, Scores, squared_skewness
from pelcli.inference.double_selection import _cut
from pelcli.inference.gmm import _stretch, efficient_loadings, independent_moments
from pelcli.inference.leverage import Leverage
from pelcli.inference.score_test import scanned
from pelcli.pipeline import fit, open_job, prepare
from tests.definitions import draw, study
from tests.helpers import changed


def fitted_on(spec, data):
    job = open_job(spec, data)
    return fit(job.spec, prepare(job))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_scanned_sets_ends_are_roots_and_take_few_trials(sign):
    trials = []

    def excess(betas):
        trials.append(betas)
        return sign * (np.minimum(np.abs(betas - 2), 50) ** 4 - 1)

    found = scanned(excess, np.array([-1e6, -2, 0, 1.7, 2.4, 5, 1e6]))
    assert_allclose(np.ravel(found.pieces), [1, 3] if sign > 0 else [-np.inf, 1, 3, np.inf], 1e-5)
    assert len(trials) < 30
    assert all(0 < each.item() < 1.7 or 2.4 < each.item() < 5 for each in trials[1:])


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_skewness_ignores_units_and_series_that_are_flat_or_repeated(unit):
    rng = np.random.default_rng(0)
    series = rng.exponential(size=5000)
    flat = 1 + 1e-10 * rng.exponential(size=5000) ** 2
    wanted = pytest.approx(stats.skew(series) ** 2, rel=1e-6)
    assert squared_skewness(unit * series[None]) == wanted
    assert squared_skewness(unit * np.array([series, flat])) == wanted
    assert squared_skewness(unit * np.array([series, series * flat])) == wanted


def test_an_effective_instrument_that_is_huge_and_negative_does_not_overflow():
    scores = Scores.of_estimates(np.array([[-1e200, 1.0]]), None)
    assert 0.5 <= -scores.instruments[0, 0] <= 2


@pytest.mark.parametrize(
    ("rows", "count", "is_exact"),
    [(50_000, 100, True), (50_000, 101, False), (50_001, 1, False)],
)
def test_degrees_are_exact_up_to_50_000_rows_and_5e8_operations(rows, count, is_exact):
    hat = SimpleNamespace(left=SimpleNamespace(dense=np.zeros((8, rows))), diffuse=None)
    assert Leverage(hat).is_affordable(count) == is_exact


@pytest.mark.parametrize(("count", "is_exact"), [(100, True), (101, False)])
def test_with_clusters_up_to_a_hundred_estimates_get_exact_degrees(count, is_exact):
    s = study("clusters")
    assert fitted_on(s.spec, s.data).covariance.affords_degrees(count) == is_exact


def test_leverage_that_is_approximated_stops_at_nine_tenths():
    hat = SimpleNamespace(groups=None, diagonal=np.array([0.2, 0.8, 0.95]), diffuse=0.16)
    assert_allclose(Leverage(hat).adjusted(np.ones(3)), np.array([0.64, 0.1, 0.05]) ** -0.5)


@pytest.mark.parametrize("case", ["rows", "clusters"])
def test_a_scale_is_widened_by_the_corrected_variance_around_the_moments_mean(case):
    s = study(case)
    fitted = fitted_on(changed(s.spec, instruments={"violation": "direct"}), s.data)
    values = fitted.values
    moments = values.block(np.arange(fitted.model.n_moments))
    means, plain = moments.mean(axis=1), moments.var(axis=1)
    assert abs(values.shift).max() > 0.1
    scores = Scores.of(values.by_row.columns, values.by_row.residual)
    scores = scores._replace(centres=scores.columns.dot(scores.series * fitted.sampling.by_row).T)
    wanted = fitted.covariance.variances(scores) / (s.n_obs * plain)
    assert_allclose(fitted.covariance.variance_ratios(values, means, plain), wanted)
    assert_allclose(Covariance.plain(fitted.sampling).variance_ratios(values, means, plain), 1)


def test_without_leverage_a_scale_is_widened_for_skew_alone():
    data = draw().eval("y = x + 30 * (t % 40 == 0) + u1 / 10").eval("u2 = u2 * (t % 40 > 0)")
    fitted = fitted_on(study("rows").spec, data)
    covariance = Covariance.counted(fitted.sampling, 3)
    moments = fitted.values.block(np.arange(fitted.model.n_moments))
    means, plain = moments.mean(axis=1), moments.var(axis=1)
    scores = Scores.of(fitted.values.by_row.columns, fitted.values.by_row.residual, 240 * means)
    wanted = covariance.variances(scores) / (240 * plain)
    assert wanted.max() > 1.5
    assert_allclose(covariance.variance_ratios(fitted.values, means, plain), wanted)


def test_at_most_three_fifths_of_the_information_is_put_down_to_noise():
    assert_allclose(_stretch(2 * np.eye(3), np.diag([-1, 1, 1.8])), np.diag([1, 2, 2.5]))


def test_a_control_never_joins_on_a_t_ratio_under_two():
    assert [_cut(3), _cut(100)] == pytest.approx([2, stats.norm.isf(0.25 / 100)])


@pytest.mark.parametrize(("rows", "has_its_own"), [(100_000, True), (100_001, False)])
def test_a_reduced_form_has_its_own_leverage_up_to_2e6_numbers(rows, has_its_own):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 22))).add_prefix("z")
    data = data.rename(columns={"z0": "y", "z1": "x"}).eval("x = x + z2")
    spec = {"model": {"outcome": "y", "endogenous": "x"}, "instruments": {"valid": "z*"}}
    regression = fitted_on(spec, data).regression
    assert (regression.reduced_form.covariance is not regression.covariance) == has_its_own


def levels(**columns):
    equations = [{"name": name, "residual": text} for name, text in columns.items()]
    parameters = {name: 0 for name in "ab" if any(name in text for text in columns.values())}
    return {"kind": "system", "parameters": parameters, "equations": equations}


def test_a_moment_that_others_add_up_to_is_left_out_whatever_its_units():
    model = levels(m1="z1 - a", m2="(z2 - a) / 1e9", m3="z3 - a", m4="(z1 + z3 - 2*a) * 1e9")
    fitted = fitted_on({"model": model, "moments": {"valid": "m1", "uncertain": "rest"}}, draw())
    assert independent_moments(fitted, np.arange(4)).tolist() == [0, 1, 2]


def test_moments_that_just_identify_need_no_inverse_of_their_mean_square():
    model = levels(m1="z1 - a", m2="z1 - b + z2 / 1e3")
    fitted = fitted_on({"model": model, "moments": {"valid": "rest"}}, draw())
    at_one = SimpleNamespace(gram=lambda *_: np.ones((2, 2)), jacobian=fitted.values.jacobian)
    assert_allclose(efficient_loadings(fitted, at_one, *[np.arange(2)] * 2), -np.eye(2), atol=1e-6)
