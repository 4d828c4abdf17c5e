import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pelcli
from pelcli.pipeline import open_job, prepare
from pelcli.spec.designs import PanelDesign
from pelcli.spec.expressions import FUNCTIONS
from pelcli.studies.designs import draw
from tests.helpers import ROOT, changed, linear_draw, method, plain, warned
from tests.optimality import largest_violation

EULER = pd.read_csv(ROOT / "sample_data" / "euler.csv")
COUNTS = pd.read_csv(ROOT / "sample_data" / "counts.csv")


def typed(residual, parameters, valid=("z1", "z2", "w1"), uncertain=("w2_*", "w3_*")):
    model = {"kind": "nonlinear_iv", "residual": residual, "parameters": parameters}
    return {"model": model, "instruments": {"valid": valid, "uncertain": uncertain}}


def assert_derivatives_match(model, theta):
    weights = np.random.default_rng(0).uniform(size=model.n_obs)
    moments, parameters = np.arange(model.n_moments), np.arange(model.n_parameters)
    numeric = [
        (
            model.at(theta + step).weighted_sum(weights)
            - model.at(theta - step).weighted_sum(weights)
        )
        / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    analytic = model.at(theta).jacobian(weights, moments, parameters)
    np.testing.assert_allclose(analytic.T, numeric, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("instruments", [12, 130])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_residual_gives_the_linear_estimate(seed, instruments):
    drawn = linear_draw(seed, n=100, instruments=instruments, invalid=4)
    spec = typed("y - b*x - c1*z1 - c2*z2 - a", dict.fromkeys(["b", "c1", "c2", "a"], 0))
    linear, nonlinear = pelcli.estimate(drawn.spec, drawn.data), pelcli.estimate(spec, drawn.data)
    np.testing.assert_allclose(
        method(nonlinear, "pel")["estimate"], method(linear, "pel")["estimate"], atol=1e-5
    )
    pd.testing.assert_frame_equal(nonlinear.moments, linear.moments, atol=1e-5)


def test_nonlinear_el_agrees_with_r():
    # From gel(type = "EL") in R's gmm 1.7 on sample_data/euler.csv, with tol_lam = 1e-12 and
    # reltol = 1e-15, and the LR statistic of its specTest.
    spec = typed(
        "beta * growth^(-gamma) * ret - 1", {"beta": 0.9, "gamma": 0}, ["growth_[12]", "ret_1"], []
    )
    result = pelcli.estimate(spec, EULER)
    assert method(result, "el")["estimate"].tolist() == pytest.approx(
        [0.9698240385, 2.0034135129], abs=1e-6
    )
    assert result.tuning["el_ratio"].item() == pytest.approx(0.4651558518, abs=1e-7)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_symbolic_derivatives_match_differences(small, function):
    spec = typed(
        f"y - {function}(0.4 + a * logistic(x)) / (b + z1**2)**2 * (z2 > 0)", {"a": 0.3, "b": 1}
    )
    assert_derivatives_match(prepare(open_job(spec, small.data)).model, np.array([0.3, 1.0]))


@pytest.mark.parametrize(
    "residual",
    [
        "__import__('os').getcwd()",
        "b.real",
        "(lambda: b)()",
        "[b for b in x]",
        "x[0] * b",
        "b; x",
        "b * 'x'",
        "exp(b, x)",
        "eval(b)",
        "(b > x) - y",
        "b if x else y",
    ],
)
def test_only_smooth_arithmetic_is_allowed(small, residual):
    with pytest.raises(pelcli.SpecError, match=r"model\.residual"):
        pelcli.estimate(typed(residual, {"b": 0}), small.data)


def test_names_that_python_or_sympy_reserve(small):
    data = small.data.rename(columns={"y": "yield", "x": "log x"})
    spec = typed(
        "yield - lambda * `log x` - E * z1 - I * z2 - gamma",
        dict.fromkeys(["lambda", "E", "I", "gamma"], 0),
    )
    expected = method(pelcli.estimate(small.spec, small.data), "pel")["estimate"]
    np.testing.assert_allclose(
        method(pelcli.estimate(spec, data), "pel")["estimate"], expected, atol=1e-6
    )


def test_a_step_into_undefined_territory_is_only_shortened(small):
    spec = typed("y - log(b) * x - c1*z1 - c2*z2 - a", {"b": 500, "c1": 0, "c2": 0, "a": 0})
    slope = method(pelcli.estimate(small.spec, small.data), "pel")["estimate"]["x"]
    assert np.log(
        method(pelcli.estimate(spec, small.data), "pel")["estimate"]["b"]
    ) == pytest.approx(slope)


def test_an_undefined_start_is_an_error_unless_another_works(small):
    def spec(start):
        return typed("y - sqrt(b) * x - a", {"b": start, "a": 0}, valid=["w1"], uncertain=[])

    with pytest.raises(pelcli.ModelError, match="'nonlinear_iv' gives non-finite"):
        pelcli.estimate(spec(-1), small.data)
    assert pelcli.estimate(spec([-1, 1]), small.data).tuning["converged"].all()


def test_a_parameter_that_is_not_identified_is_named(small):
    spec = typed(
        "y - (b + d) * x - c1*z1 - c2*z2 - a",
        dict.fromkeys(["b", "d", "c1", "c2", "a"], 0.1),
        ["z?", "w1", "w2_1"],
        ["w3_*"],
    )
    with pytest.raises(pelcli.FitError, match=r"Not identified at the solution: b, d\."):
        pelcli.estimate(spec, small.data)


def test_a_parameter_on_a_bound_is_reported_without_an_interval(small):
    parameters = {"b": {"start": 0, "upper": 0.3}, "c1": 0, "c2": 0, "a": 0}
    result = pelcli.estimate(typed("y - b*x - c1*z1 - c2*z2 - a", parameters), small.data)
    assert method(result, "pel")["estimate"]["b"] == 0.3
    assert result.estimates.query("parameter == 'b'")["ci_lower"].isna().all()
    assert warned(result, "On a bound at the solution: b.")


def test_additive_poisson_without_instruments_is_poisson_regression():
    spec = {
        "model": {
            "kind": "poisson_iv",
            "error": "additive",
            "outcome": "visits",
            "controls": ["x", "z1"],
        }
    }
    ours = method(pelcli.estimate(plain(spec), COUNTS), "el")
    regressors = COUNTS[["x", "z1"]].assign(const=1.0)
    theirs = sm.GLM(COUNTS["visits"], regressors, sm.families.Poisson()).fit(
        cov_type="HC0", tol=1e-12
    )
    np.testing.assert_allclose(
        ours[["estimate", "std_error"]], np.c_[theirs.params, theirs.bse], rtol=1e-6
    )


def test_multiplicative_poisson_meets_the_conditions_and_finds_the_invalid_instrument():
    result, data = pelcli.estimate(ROOT / "specs" / "poisson.yaml"), COUNTS.assign(const=1.0)
    theta = method(result, "pel")["estimate"]
    x, z = data[theta.index].to_numpy(), data[result.moments["moment"]].to_numpy()
    ratio = data["visits"].to_numpy() * np.exp(-x @ theta.to_numpy())
    assert (
        largest_violation(result, z * (ratio - 1)[:, None], -np.einsum("ij,ik,i->ijk", z, x, ratio))
        < 1e-6
    )
    assert result.moments.query("not selected")["moment"].tolist() == ["w3_1"]


def panel_draw(seed, **settings):
    return draw(PanelDesign(**settings), np.random.default_rng(seed))


def test_the_panel_fit_meets_the_conditions_whatever_the_column_order():
    drawn = panel_draw(0, invalid=13)
    result = pelcli.estimate(drawn.spec, drawn.data[sorted(drawn.data)])
    (beta1, beta2), y = method(result, "pel")["estimate"], drawn.data.to_numpy()

    def moments(beta1, beta2):
        decay = 2 / (1 + np.exp(beta1 * np.arange(1, 121)))
        return y[:, 1:] + (decay - 1) * beta2 - decay * y[:, :1]

    complex_step = (
        np.dstack([moments(beta1 + 1e-20j, beta2), moments(beta1, beta2 + 1e-20j)]).imag / 1e-20
    )
    assert largest_violation(result, moments(beta1, beta2), complex_step) < 1e-6


@pytest.mark.parametrize("rate", [-1e300, -50, 0, 0.5, 1e3, 1e300])
def test_the_panel_model_never_overflows(rate):
    drawn = panel_draw(0)
    assert_derivatives_match(
        prepare(open_job(drawn.spec, drawn.data)).model, np.array([rate, -2.0])
    )


def test_a_lost_panel_pilot_is_recovered():
    # In this draw the five valid moments are best fitted by β₁ → 0 and β₂ → -∞.
    drawn = panel_draw([777, 41], invalid=13)
    result = pelcli.estimate(drawn.spec, drawn.data)
    assert warned(result, "EL on the trusted moments is withheld")
    assert method(result, "pel")["estimate"].tolist() == pytest.approx([0.5, -2], abs=0.15)


def test_each_model_refuses_the_other_kind_of_section(small):
    with pytest.raises(pelcli.SpecError, match="takes 'instruments' instead"):
        pelcli.estimate(changed(small.spec, moments={"valid": ["w1"]}), small.data)
    with pytest.raises(pelcli.SpecError, match="Did you mean 'linear_iv'"):
        pelcli.estimate(changed(small.spec, model={"kind": "linear"}), small.data)


def test_an_infeasible_projection_raises_its_slack_and_says_so(small):
    # z1's coefficient is kept, but only an uncertain moment tells it from the others.
    parameters = {"b": 0, "c": {"penalized": True}, "a": 0}
    spec = typed("y - b*x - c*z1 - 0.5*z2 - a", parameters, valid=["w1"], uncertain=["z1", "w2_*"])
    result = pelcli.estimate(
        spec | {"inference": {"targets": "c", "projection": "paper"}}, small.data
    )
    assert warned(result, "its slack was raised")
