"""How a system's corrections follow from those of its equations, written out on dense arrays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pelcli
from pelcli.inference.covariance import blended
from pelcli.inference.sums import sums_of
from pelcli.linalg.dense import stretched
from pelcli.pipeline import fit, open_job, prepare
from tests.helpers import method, warned


def fitted_on(spec, data):
    job = open_job(spec, data)
    return fit(job.spec, prepare(job))


def system(parameters, equations, valid):
    model = {"kind": "system", "parameters": dict.fromkeys(parameters, 0), "equations": equations}
    return {"model": model, "moments": {"valid": valid, "uncertain": "rest"}}


def test_a_stretch_takes_one_covariance_to_another_in_any_basis():
    roots = np.random.default_rng(0).normal(size=(4, 1, 3, 3))
    matrix, before, after = roots[:3] @ roots[:3].mT
    assert_allclose(stretched(before, before, after), after)
    moved = stretched(*(roots[3] @ each @ roots[3].mT for each in (matrix, before, after)))
    assert_allclose(moved, roots[3] @ stretched(matrix, before, after) @ roots[3].mT, rtol=1e-6)


@pytest.mark.parametrize(("plain", "wanted"), [(4, 6), (1, 1.5), (10, 6 + 6 * 1.1)])
def test_parts_correct_a_sum_in_proportion_and_a_count_corrects_the_rest(plain, wanted):
    numbers = np.reshape([plain, 1.1 * plain, 4, 6], (4, 1, 1, 1))
    assert blended(*numbers).item() == pytest.approx(wanted)


def test_a_difference_between_two_regressions_has_each_ones_leverage():
    rng = np.random.default_rng(1)
    half = rng.normal(size=(15, 4))  # With its mirror image, no residual is skewed.
    data = pd.DataFrame(np.r_[half, -half], columns=["x", "v", "y", "q"])
    data = data.eval("q = q - y")
    equations = [
        {"name": "e", "residual": "y - b*x", "instruments": ["x"]},
        {"name": "f", "residual": "q - (b + gap)*v", "instruments": ["v"]},
    ]
    spec = system(["b", "gap"], equations, ["e", "f"])
    found = method(pelcli.estimate(spec, data), "gmm").loc["gap"]

    terms, adjusted, sizes, degrees = [], [], [], []
    for x, y in (-data["x"].to_numpy(), data["y"].to_numpy()), data[["v", "q"]].to_numpy().T:
        effective = x / (x @ x)
        maker = np.eye(30) - np.outer(x, effective)
        stretch = maker.diagonal() ** -0.5
        terms.append(effective * (maker @ y))
        adjusted.append(terms[-1] * stretch)
        sizes.append(effective @ effective * np.mean((stretch * (maker @ y)) ** 2))
        gamma = maker * np.outer(effective * stretch, effective * stretch)
        degrees.append(gamma.trace() ** 2 / np.vdot(gamma, gamma))
    whole = np.sum(np.sum(terms, axis=0) ** 2)
    parts = np.sum(np.square(terms))
    rest = max(whole - parts, 0)
    variance = whole * (np.sum(np.square(adjusted)) + rest * 30 / 29) / (parts + rest)
    assert found["std_error"] == pytest.approx(variance**0.5, rel=1e-5)
    wanted = (sum(sizes) + rest) / (np.sum(np.divide(sizes, degrees)) + rest / 29)
    assert found["df"] == pytest.approx(wanted, rel=1e-5)


def sites(seed=0, skewed=True, count=12):
    """One mean, of lognormal or normal spending, at sites with 300 down to 30 rows."""
    normal = np.random.default_rng(seed).normal(size=(300, count))
    spending = np.exp(normal) if skewed else np.exp(0.5) + normal
    spending[np.arange(300)[:, None] >= np.geomspace(300, 30, count)] = np.nan
    return pd.DataFrame(spending).add_prefix("y_")


SITES = system(["mu"], [{"name": "{y}", "residual": "{y} - mu", "each": {"y": "y_*"}}], ["y_0"])


def test_a_skewed_pool_takes_its_variances_from_its_medians():
    data = sites()
    fitted = fitted_on(SITES, data)
    errors = data - fitted.point.theta[0]
    counts = errors.count()
    cumulants = stats.skew(errors, nan_policy="omit") / np.sqrt(counts)
    share = len(counts) / (cumulants.sum() ** 2 - cumulants @ cumulants) / 50
    ratios = (errors**2).mean() / (errors**2).median()
    wanted = share + (1 - share) * np.average(ratios, weights=counts) / ratios
    kurtoses = (errors**4).mean() / (errors**2).mean() ** 2
    reach = 3 * np.sqrt((kurtoses.clip(np.average(kurtoses, weights=counts)) - 1) / counts)
    wanted = wanted.clip(np.exp(-reach), 1 / (1 - reach).clip(1e-9))
    assert share < 0.1
    assert_allclose(fitted.steadying.factors, wanted)
    assert_allclose(fitted.steadying.cumulants, share * cumulants)
    sums = sums_of(fitted)
    assert_allclose(sums.forms, sums.own_forms * wanted.to_numpy()[:, None, None])


def test_a_symmetric_pool_is_left_as_it_is():
    assert (fitted_on(SITES, sites(skewed=False)).steadying.factors == 1).all()


def test_steadying_depends_on_no_equations_units_sign_or_template():
    equations = [
        {"name": f"y_{j}", "residual": f"(y_{j} - mu) * {(-9) ** (j % 3)}"} for j in range(12)
    ]
    one, other = (
        pelcli.estimate(each, sites()) for each in (SITES, system(["mu"], equations, ["y_0"]))
    )
    assert one.tolerance["uses_herd"][0]
    assert_allclose(one.tolerance["ci_lower"], other.tolerance["ci_lower"], rtol=1e-5)
    assert_allclose(one.moments["p_value"], other.moments["p_value"], atol=1e-5)


def test_an_equation_of_another_shape_is_moved_by_three_standard_errors_at_most():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(1.0 * (rng.random((4000, 40)) < 0.1)).add_prefix("y_")
    data["y_39"] = 0.1 + rng.normal(size=4000)
    reach = 3 * np.sqrt((1 / 0.09 - 3 - 1) / 4000)
    assert fitted_on(SITES, data).steadying.factors[-1] == pytest.approx(1 / (1 - reach), rel=0.01)


def test_a_site_that_missed_the_tail_is_not_called_invalid():
    data = sites()
    data["y_11"] = data["y_11"].clip(upper=1.5)
    plain = SITES | {"inference": {"small_sample": False}}
    verdicts = [pelcli.select(each, data).moments["verdict"].iloc[-1] for each in (plain, SITES)]
    assert verdicts[0] == "invalid" != verdicts[1]


@pytest.mark.parametrize("skewed", [True, False])
def test_skewed_equations_that_have_no_pool_are_doubted(skewed):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 8)) / 10).add_prefix("w_")
    span = {"j": {"from": 0, "to": 7}}
    equations = [
        {"name": "site_{j}", "residual": "y_{j} - mu - k_{j}", "each": span},
        {"name": "shift_{j}", "residual": "w_{j} - k_{j}", "each": span},
    ]
    spec = system(["mu", "k_{j}"], equations, ["site_0", "shift_*"])
    spec["inference"] = {"targets": ["mu"], "max_invalid": 0}
    result = pelcli.estimate(spec, sites(skewed=skewed, count=8).join(noise))
    assert warned(result, "That biases the tolerant set for mu") == skewed
