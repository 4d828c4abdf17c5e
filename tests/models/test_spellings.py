"""One model gives one answer, however it is spelled."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pelcli
from tests.helpers import changed, flat, method, pel, save_job, warned

LINE = "y - a - b*x"
SAMPLINGS = [
    {},
    {"weights": "weight"},
    {"cluster": "group"},
    {"cluster": "group", "weights": "weight"},
    {"cluster": ["group", "wave"]},
    {"covariance": "hac"},
]


def iv_data(seed, skewed=False, n=600):
    """The effect is 0.5. u_0 is invalid, u_5 is a rare dummy, and `other` shares y's error."""
    rng = np.random.default_rng(seed)
    trusted = rng.normal(size=(3, n))
    herd = np.vstack([rng.normal(size=(5, n)), rng.random(n) < 0.05])
    error, noise, own = rng.normal(size=(3, n))
    if skewed:
        error = (np.exp(error) - np.exp(0.5)) / 2
    x = 0.4 * trusted.sum(axis=0) + 0.5 * herd.sum(axis=0) + 0.5 * error + noise
    columns = {"x": x, "y": 1 + 0.5 * x + error + 0.4 * herd[0], "other": 3 + error + own}
    columns |= {f"z_{j}": each for j, each in enumerate(trusted)}
    columns |= {f"u_{j}": each for j, each in enumerate(herd)}
    layout = {"group": np.arange(n) // 4, "wave": np.arange(n) % 60}
    return pd.DataFrame(columns | layout | {"weight": rng.uniform(0.5, 2, n)})


def system(parameters, equations, valid="rest", uncertain=(), **model):
    model |= {"kind": "system", "parameters": dict.fromkeys(parameters, 0), "equations": equations}
    return {"model": model, "moments": {"valid": valid, "uncertain": list(uncertain)}}


def spellings(trusted, herd=("u_*",)):
    instruments = {"instruments": {"valid": trusted, "uncertain": list(herd)}}
    equation = {"name": "e", "residual": LINE, "instruments": ["const", *trusted, *herd]}
    unrelated = {"name": "level", "residual": "other - c"}
    doubted = [f"e:{each}" for each in herd]
    typed = {"kind": "nonlinear_iv", "residual": LINE, "parameters": {"b": 0, "a": 0}}
    return {
        "linear_iv": {"model": {"outcome": "y", "endogenous": "x"}} | instruments,
        "nonlinear_iv": {"model": typed} | instruments,
        "system": system("ba", [equation], uncertain=doubted),
        "beside": system("bac", [equation, unrelated], uncertain=doubted),
    }


def answers(spec, data):
    """Return what a reader takes from a fit, under names that no spelling changes."""
    result = pelcli.estimate(spec, data)
    content = result.to_dict()
    checks = content["diagnostics"]
    slope = content["focus"][0]
    herd = result.moments.query("role == 'uncertain'")
    strength = (
        checks.get("slope_strength", {}).get("strengths") or checks["first_stage"]["regressors"]
    )
    sets = result.tolerance.query("parameter == @slope")
    found = {
        name: method(result, name).loc[slope, ["estimate", "std_error"]].to_numpy(float)
        for name in ("ppel", "el", "pel")
    }
    return found | {
        "verdicts": herd["verdict"].tolist(),
        "t": (herd["xi_estimate"] / herd["std_error"]).to_numpy(),
        "strength": strength[0].get("conditional_f") or strength[0]["effective_f"],
        "j": checks["hansen_j"].get("statistic", 0),
        "sets": sets[["ci_lower", "ci_upper"]].to_numpy(float),
        "fewest": content["tolerant"]["fewest_invalid"],
    }


@settings(max_examples=16, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10_000),
    skewed=st.booleans(),
    n_trusted=st.integers(1, 3),
    inference=st.sampled_from(SAMPLINGS),
    moved=st.sampled_from(["z_0", "u_0", "u_5"]),
    origin=st.sampled_from([-3, 2000]),
    unit=st.sampled_from([1e-3, 1, 50]),
)
def test_four_spellings_agree(seed, skewed, n_trusted, inference, moved, origin, unit):
    data = iv_data(seed, skewed)
    elsewhere = data.assign(**{moved: origin + unit * data[moved]})
    specs = spellings([f"z_{j}" for j in range(n_trusted)])
    specs = {name: each | {"inference": inference} for name, each in specs.items()}
    typed = answers(specs["nonlinear_iv"], data)
    error = typed["ppel"][1]
    for name in ("system", "beside"):
        found = answers(specs[name], elsewhere)
        assert found.pop("verdicts") == typed["verdicts"]
        for key, values in found.items():
            assert_allclose(values, typed[key], 1e-4, 1e-3 * error, err_msg=f"{name} {key}")

    linear = answers(specs["linear_iv"], elsewhere)
    for key in ("el", "j", "strength"):
        assert_allclose(linear[key], typed[key], rtol=1e-4, err_msg=key)
    # With clusters or weights, a linear design corrects the scales that select for leverage. That
    # moves PEL a little, and the tests are made at PEL.
    is_plain = not {"cluster", "weights"} & inference.keys()
    assert_allclose(linear["pel"], typed["pel"], atol=error * (1e-4 if is_plain else 0.1))
    assert_allclose(linear["t"], typed["t"], atol=1e-4 if is_plain else 0.03)
    assert [each == "invalid" for each in linear["verdicts"]] == [
        each == "invalid" for each in typed["verdicts"]
    ]
    # A linear design takes PPEL's weights at the trusted fit, which has no ridge to lie on.
    assert_allclose(linear["ppel"], typed["ppel"], atol=0.05 * error)
    # It partials the intercept out of the sums exactly, where the others fit it at each value.
    assert linear["fewest"] == typed["fewest"]
    # That is slight, but it can tip a sum over the cut, or the trusted answer into standing.
    gaps = abs(linear["sets"] - typed["sets"]) / np.diff(typed["sets"])
    assert np.nanmedian(gaps) < 0.05
    assert np.nanmax(gaps) < 0.4


def test_an_instruments_origin_changes_no_verdict_in_either_of_two_equations():
    data = iv_data(0).assign(y2=lambda each: each.other + each.x)
    equations = [
        {"name": name, "residual": residual, "instruments": ["const", "z_0", "u_*"]}
        for name, residual in (("e", LINE), ("f", "y2 - c - 2*b*x"))
    ]
    spec = system("bac", equations, ["*:const", "e:z_0"], ["rest"])
    here, there = (pelcli.estimate(spec, each) for each in (data, data.eval("u_0 = u_0 + 2000")))
    assert there.moments.set_index("moment")["verdict"]["e:u_0"] == "invalid"
    for table, column in (("moments", "p_value"), ("tolerance", "ci_lower")):
        assert_allclose(getattr(there, table)[column], getattr(here, table)[column], atol=1e-6)


def test_net_or_gross_returns_as_instruments_give_the_same_tests(reference):
    """The bill's constant is not trusted, so its own moments do change, and PEL with them."""
    series = {"R": "gross_real_return", "F": "gross_real_tbill", "g": "gross_cons_growth"}
    equations = [
        {
            "name": name,
            "residual": f"beta * g^(-gamma) * {asset} - 1",
            "instruments": ["const", "z*"],
        }
        for name, asset in (("stock", "R"), ("bill", "F"))
    ]
    spec = system([], equations, ["stock:const", "stock:zR1", "stock:zg1"], ["rest"])
    spec["model"]["parameters"] = {"beta": 0.99, "gamma": 1}

    def p_values(origin):
        lags = {f"z{each}{k}": f"lag({each}, {k}) - {origin}" for each in series for k in (1, 2)}
        path = str(reference / "hansen_singleton.csv")
        data = {"path": path, "time": "date", "derive": series | lags}
        moments = pelcli.estimate(spec | {"data": data}).moments
        return moments[moments["moment"].str.startswith("stock")]["p_value"].dropna()

    assert_allclose(p_values(0), p_values(1), atol=1e-3)


@pytest.mark.parametrize("spelling", ["linear_iv", "nonlinear_iv", "system", "beside"])
def test_many_useless_instruments_are_weak_and_no_bandwidth_is_blamed(spelling):
    noise = np.random.default_rng(3).normal(size=(600, 15))
    data = iv_data(3).join(pd.DataFrame(noise).add_prefix("idle_"))
    result = pelcli.estimate(spellings(["idle_*"])[spelling], data)
    assert warned(result, "are weak for")
    assert not warned(result, "bandwidth")


def test_one_equations_useless_instruments_do_not_weaken_anothers_parameter():
    noise = np.random.default_rng(3).normal(size=(600, 15))
    data = iv_data(3).join(pd.DataFrame(noise).add_prefix("idle_"))
    strong = {"name": "e", "residual": LINE, "instruments": ["const", "z_0"]}
    weak = {"name": "f", "residual": "other - c - d*x", "instruments": ["const", "idle_*"]}
    alone, beside = (
        pelcli.estimate(each, data).to_dict()["diagnostics"]["slope_strength"]["strengths"]
        for each in (system("ba", [strong]), system("badc", [strong, weak]))
    )
    assert beside[0]["conditional_f"] == pytest.approx(alone[0]["conditional_f"], rel=1e-5)
    assert beside[2]["conditional_f"] < 3


def test_hansens_j_of_a_count_model_is_that_of_the_same_typed_equation():
    data = iv_data(1).assign(n=lambda each: np.round(np.exp(each.y / 3)))
    built_in = {
        "model": {"kind": "poisson_iv", "outcome": "n", "endogenous": "x"},
        "instruments": {"valid": "z_*"},
    }
    equation = {"name": "e", "residual": "n*exp(-a - b*x) - 1", "instruments": ["const", "z_*"]}
    plain = {"inference": {"small_sample": False}}
    one, other = (
        pelcli.estimate(each | plain, data).to_dict()["diagnostics"]["hansen_j"]
        for each in (built_in, system("ab", [equation]))
    )
    assert one == pytest.approx(other, rel=1e-6)


def test_a_dummy_that_multiplies_a_residual_leaves_rows_out_as_a_gap_does():
    data = iv_data(2).eval("early = wave < 20").assign(y_early=lambda d: d.y.where(d.early))
    beside = {"name": "f", "residual": "other - c"}
    found = [
        pelcli.estimate(
            system(
                "bac", [{"name": "e", "residual": text, "instruments": ["const", "z_*"]}, beside]
            ),
            data,
        )
        for text in (f"early * ({LINE})", "y_early - a - b*x")
    ]
    alone = pelcli.estimate(spellings(["z_*"], [])["linear_iv"], data.query("early"))
    columns = ["estimate", "std_error"]
    for each in found:
        assert_allclose(*(method(r, "2sls")[columns].iloc[0] for r in (each, alone)), rtol=1e-6)


@pytest.mark.parametrize("residual", ["k*w - m", "m - (k - j)*w", "k*w*x^2 - m"])
def test_a_moment_that_is_constant_only_at_the_start_is_fitted(residual):
    data = iv_data(0).eval("w = u_1 + 9").eval("x = x + 5")
    equations = [{"name": "mean", "residual": "x - m"}, {"name": "ratio", "residual": residual}]
    equations.append({"name": "other", "residual": "other - j"})
    found = method(pelcli.estimate(system("mkj", equations), data), "gmm")["estimate"]
    at_root = data.assign(**found).eval(residual.replace("^", "**"))
    assert at_root.mean() == pytest.approx(0, abs=1e-7)


def test_a_moment_that_is_constant_everywhere_is_still_refused():
    equations = [{"name": "mean", "residual": "x - m"}, {"name": "tie", "residual": "k - m"}]
    with pytest.raises(pelcli.DataError, match="do not vary from row to row"):
        pelcli.estimate(system("mk", equations), iv_data(0))


def contradicted():
    """Three tight groups lie on no line, so no weights can bring all their residuals to zero."""
    data = iv_data(0, n=90).eval("kind = wave % 3").eval("z_0 = 1 * (kind == 1)")
    return data.eval("z_1 = 1 * (kind == 2)").eval("x = kind + x / 50").eval("y = 9 * z_0 + y / 9")


@pytest.mark.parametrize("spelling", ["linear_iv", "system", "beside"])
def test_two_stage_least_squares_stands_where_el_has_no_fit(spelling, tmp_path):
    data = contradicted()
    spec = spellings(["z_0", "z_1"], [])[spelling]
    result = pelcli.estimate(spec, data)
    z, x = (data[names].assign(one=1).to_numpy() for names in (["z_0", "z_1"], ["x"]))
    wanted = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], data["y"])[0][0]
    assert method(result, "2sls")["estimate"].iloc[0] == pytest.approx(wanted)
    assert not {"ppel", "el", "pel", "db_pel"} & set(result.estimates["method"])
    assert warned(result, "EL, PEL and PPEL are withheld")
    assert result.tuning.empty

    path = save_job(tmp_path, spec, data)
    assert pel("estimate", path, "--verbose", "--out", tmp_path / "out").exit_code == 0
    assert pel("report", tmp_path / "out", "--format", "html").exit_code == 0
    assert pel("select", path).exit_code == 3


@pytest.mark.parametrize("spelling", ["linear_iv", "system"])
def test_a_table_needs_el_only_for_the_columns_that_use_it(spelling, tmp_path):
    path = save_job(tmp_path, spellings(["z_0", "z_1"])[spelling], contradicted())
    assert pel("estimate", path).exit_code == 3

    def table(*methods):
        columns = ", ".join(f"{{label: {each}, method: {each}}}" for each in methods)
        return pel("table", "-", stdin=f"{{spec: '{path}', columns: [{columns}]}}")

    assert table("2sls").exit_code == 0
    assert table("2sls", "ppel").exit_code == 3


def test_a_synthetic_control_has_its_2sls_though_el_has_no_fit(reference):
    donors = ["Austria", "Italy", "Japan", "Netherlands", "Switzerland", "USA"]
    proxies = ["Australia", "Belgium", "Denmark", "France", "Greece", "NewZealand", "Norway"]
    proxies += ["Portugal", "Spain", "UK"]
    equations = [
        {"name": "before", "residual": "(year <= 1990) * gap", "instruments": proxies},
        {"name": "after", "residual": "(year > 1990) * (gap - att)"},
    ]
    gap = "WestGermany - " + " - ".join(f"w_{each} * {each}" for each in donors)
    spec = system(["att", *(f"w_{each}" for each in donors)], equations, define={"gap": gap})
    result = pelcli.estimate(spec, reference / "germany_wide.csv")
    assert method(result, "2sls")["estimate"]["att"] == pytest.approx(-1.585886, abs=1e-5)


@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("herd", [[], ["u_*"]])
def test_targets_that_are_all_controls_lead_the_screen(projected, herd, tmp_path):
    spec = spellings(["z_0", "z_1"], herd)["linear_iv"]
    spec = changed(spec, model={"controls": ["z_2", "wave"], "project_controls": projected})
    result = pelcli.estimate(changed(spec, inference={"targets": ["z_2"]}), iv_data(0))
    assert result.to_dict()["focus"] == ["z_2", "x"]
    screen = flat(str(result))
    assert screen.index(" z_2") < screen.index(" x")
    result.save(tmp_path)
    assert pel("report", tmp_path, "--format", "html").exit_code == 0
    mixed = pelcli.estimate(changed(spec, inference={"targets": ["z_2", "x"]}), iv_data(0))
    assert mixed.to_dict()["focus"] == ["x"]
