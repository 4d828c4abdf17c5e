"""Systems from YAML, against the same moments in Python, linearmodels and real studies."""

import numpy as np
import pandas as pd
import pytest
import yaml
from linearmodels.system import IVSystemGMM
from numpy.testing import assert_allclose

import pelcli
from pelcli.pipeline import open_job, prepare
from pelcli.spec.designs import SystemDesign
from pelcli.studies.systems import draw_system
from tests.helpers import ROOT, changed, flat, method, pel, plain, save_job, warned

PRICING = ROOT / "specs" / "pricing.yaml"


def drawn(kind, **settings):
    found = draw_system(SystemDesign(kind=kind, **settings), np.random.default_rng(0))
    rng = np.random.default_rng(1)
    n = len(found.data)
    extra = {"group": np.arange(n) // 4, "weight": rng.uniform(0.5, 2, n), "t": np.arange(n)}
    return found.spec, found.data.assign(**extra)


def earnings(theta, data):
    means = {0: theta["permanent"] + 2 * theta["transitory"], 1: -theta["transitory"]}
    pairs = ((s, t) for s in range(1, 9) for t in range(s, 9))
    return {f"c_{s}_{t}": data[f"d_{s}"] * data[f"d_{t}"] - means.get(t - s, 0) for s, t in pairs}


def pricing(theta, data):
    return {f"r_{j}": (1 - theta["b"] * data["f"]) * data[f"r_{j}"] for j in range(1, 26)}


def markets(theta, data):
    residuals = {
        ("demand", "cost"): data["q"] - theta["a"] + theta["slope"] * data["p"],
        ("supply", "taste"): data["q"] - theta["c"] - theta["d"] * data["p"],
    }
    found = {}
    for (name, stem), residual in residuals.items():
        columns = {"const": 1} | {f"{stem}_{j}": data[f"{stem}_{j}"] for j in range(1, 11)}
        found |= {f"{name}:{each}": residual * column for each, column in columns.items()}
    return found


def assert_alike(ours, theirs, tolerance=1e-5):
    columns = ["estimate", "std_error"]
    for name in ("ppel", "pel", "el"):
        assert_allclose(method(ours, name)[columns], method(theirs, name)[columns], tolerance)
    assert ours.moments["verdict"].tolist() == theirs.moments["verdict"].tolist()
    assert_allclose(ours.moments["p_value"], theirs.moments["p_value"], atol=tolerance)
    ends = ["ci_lower", "ci_upper"]
    assert_allclose(ours.tolerance[ends], theirs.tolerance[ends][: len(ours.tolerance)], atol=1e-4)


SAMPLINGS = [{}, {"cluster": "group", "weights": "weight"}, {"covariance": "hac"}]


def as_a_plugin(moments, spec, data):
    pelcli.register("by_hand", parameters=spec["model"]["parameters"])(moments)
    return pelcli.estimate(spec | {"model": {"kind": "by_hand"}}, data)


@pytest.mark.parametrize("inference", SAMPLINGS)
@pytest.mark.parametrize("moments", [earnings, pricing])
def test_moments_with_no_instruments_give_what_they_give_in_a_plugin(moments, inference):
    spec, data = drawn(moments.__name__)
    spec = changed(spec, inference=inference)
    assert_alike(pelcli.estimate(spec, data), as_a_plugin(moments, spec, data))


@pytest.mark.parametrize("inference", SAMPLINGS)
def test_with_the_plain_sandwich_instrumented_equations_do_too(inference):
    spec, data = drawn("markets")
    spec = plain(changed(spec, inference=inference))
    ours, theirs = pelcli.estimate(spec, data), as_a_plugin(markets, spec, data)
    columns = ["estimate", "std_error"]
    assert_allclose(method(ours, "el")[columns], method(theirs, "el")[columns], 1e-5)


@pytest.mark.parametrize("inference", SAMPLINGS)
def test_one_equation_is_nonlinear_iv(inference):
    data = drawn("markets")[1].eval("cost_2 = cost_2 + 5")
    parameters = {"slope": 0.1, "a": 0}
    residual = "q - a + (exp(slope) - 1)*p"
    equation = {"name": "d", "residual": residual, "instruments": ["const", "cost_*"]}
    system = {
        "model": {"kind": "system", "parameters": parameters, "equations": [equation]},
        "moments": {"valid": ["d:const", "d:cost_1", "d:cost_2"], "uncertain": "rest"},
    }
    single = {
        "model": {"kind": "nonlinear_iv", "parameters": parameters, "residual": residual},
        "instruments": {"valid": ["cost_1", "cost_2"], "uncertain": "cost_*"},
    }
    ours, theirs = (
        pelcli.estimate(each | {"inference": inference}, data) for each in (system, single)
    )
    assert_alike(ours, theirs)
    assert_allclose(ours.moments["xi_estimate"], theirs.moments["xi_estimate"], atol=1e-7)


@pytest.mark.parametrize("clustered", [False, True])
def test_gmm_matches_linearmodels_with_a_restriction_across_equations(clustered):
    spec, data = drawn("markets", size=4, invalid=0)
    spec["model"]["equations"][1]["residual"] = "q - c - 2*slope*p"
    del spec["model"]["parameters"]["d"]
    inference = {"cluster": "group"} if clustered else {}
    result = pelcli.estimate(
        plain(spec | {"moments": {"valid": "rest"}, "inference": inference}), data
    )
    assert "GMM std. err. 95% interval p 2SLS" in flat(str(result))

    z = {stem: data.filter(like=stem).assign(one=1.0) for stem in ("cost", "taste")}
    if clustered:  # linearmodels has no clustered weights, so they are written out.
        x = np.array(
            [
                np.c_[-data["p"], z["cost"]["one"], 0 * data["p"]],
                np.c_[2 * data["p"], 0 * data["p"], z["cost"]["one"]],
            ]
        )
        slopes = np.vstack([each.T @ rows for each, rows in zip(z.values(), x, strict=True)])
        sums = np.concatenate([each.T @ data["q"] for each in z.values()])
        weight = np.linalg.inv(
            np.kron(np.eye(2), np.ones((5, 5)))
            * pd.concat(z, axis=1).pipe(lambda a: a.T @ a).to_numpy()
        )
        for _ in range(2):
            theta = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ sums)
            rows = pd.concat(
                [
                    each.mul(data["q"] - part @ theta, axis=0)
                    for each, part in zip(z.values(), x, strict=True)
                ],
                axis=1,
            )
            weight = np.linalg.inv(rows.groupby(data["group"]).sum().pipe(lambda a: a.T @ a))
        assert_allclose(method(result, "gmm")["estimate"], theta, rtol=1e-6)
        return
    equations = {
        name: {
            "dependent": data["q"],
            "exog": z[stem][["one"]],
            "endog": data[["p"]],
            "instruments": z[stem].drop(columns="one"),
        }
        for name, stem in (("demand", "cost"), ("supply", "taste"))
    }
    model = IVSystemGMM(equations, weight_type="robust")
    model.add_constraints(pd.DataFrame([[0, 2, 0, 1.0]], columns=model.param_names))
    theirs = model.fit(cov_type="robust", iter_limit=2)
    ours = method(result, "gmm").loc[["a", "slope", "c"]]
    assert_allclose(ours["estimate"] * [1, -1, 1], theirs.params[:3], rtol=1e-6)
    assert_allclose(ours["std_error"], theirs.std_errors[:3], rtol=1e-6)
    hansen = result.to_dict()["diagnostics"]["hansen_j"]
    assert (hansen["statistic"], hansen["df"]) == (pytest.approx(theirs.j_stat.stat), 7)


def system(equations, parameters=None, valid="rest", **model):
    model |= {"kind": "system", "parameters": parameters or {"b": 0}, "equations": equations}
    return {
        "model": model,
        "moments": {"valid": valid} | ({} if valid == "rest" else {"uncertain": "rest"}),
    }


def model_of(spec, data):
    return prepare(open_job(spec, data)).model


def test_the_derivatives_are_those_of_the_moments_through_definitions_templates_and_gaps():
    data = drawn("pricing", n=50, size=4, invalid=0)[1]
    data.loc[:4, "r_2"] = data.loc[3:7, "f"] = np.nan
    equations = [
        {
            "name": "{a}_{k}",
            "residual": "m * {a}^{k} - alpha_{a} * scale + g*{k}",
            "each": {"a": ["r_1", "r_2"], "k": [1, 2]},
            "instruments": ["const", "r_3", "r_4"],
        },
        {"name": "{what}", "residual": "{what} - 1", "each": {"what": ["g", "scale", "r_4"]}},
    ]
    define = {"f2": "f^2", "scale": "exp(g)", "m": "scale * logistic(b*f) + f2"}
    model = model_of(
        system(
            equations,
            {"b": 0, "g": 0, "alpha_{a}": 0},
            ["r_1_1", "r_2_1:const", "r_4"],
            define=define,
        ),
        data,
    )
    assert list(model.parameters.names) == ["b", "g", "alpha_r_1", "alpha_r_2"]

    def by_hand(theta):
        return model.units.moments.inverse()(as_typed(theta))

    def as_typed(theta):
        b, g, *alphas = theta
        m = np.exp(g) / (1 + np.exp(-b * data["f"])) + data["f"] ** 2
        rows = [
            (m * data[a] ** k - alpha * np.exp(g) + g * k).fillna(0) * z
            for a, alpha in zip(["r_1", "r_2"], alphas, strict=True)
            for k in (1, 2)
            for z in (1, data["r_3"], data["r_4"])
        ]
        return np.array(
            [*rows, *(np.full(50, each - 1) for each in (g, np.exp(g))), data["r_4"] - 1]
        )

    rng = np.random.default_rng(0)
    theta, weights, mix = rng.normal(size=4), rng.random(50), rng.normal(size=15)
    slopes = np.array([by_hand(theta + h) - by_hand(theta - h) for h in 1e-6 * np.eye(4)]) / 2e-6
    values, moments, every = model.at(theta), np.arange(15), np.arange(4)
    assert_allclose(values.block(moments), by_hand(theta), atol=1e-12)
    assert_allclose(values.combine(mix), mix @ by_hand(theta), atol=1e-10)
    assert_allclose(values.weighted_sum(weights, moments[::-2]), by_hand(theta)[::-2] @ weights)
    assert_allclose(values.jacobian(weights, moments, every), (slopes @ weights).T, atol=1e-6)
    assert_allclose(values.row_gradients(mix, every[::-1]), (mix @ slopes)[::-1], atol=1e-6)
    assert_allclose(values.gradient(weights, mix), mix @ slopes @ weights, atol=1e-6)


@pytest.mark.parametrize("origin", [30, 1e4])
def test_the_tolerant_set_does_not_depend_on_a_regressors_origin(origin):
    spec, data = drawn("markets")
    moved = data.eval(f"p = p + {origin}").eval(f"cost_3 = cost_3 + {origin}")
    ours, theirs = (pelcli.estimate(spec, each).tolerance for each in (moved, data))
    assert theirs["uses_herd"][:2].all()
    assert_allclose(*(each[["ci_lower", "ci_upper"]] for each in (ours, theirs)), atol=5e-3)


def test_trusted_equations_that_add_up_are_refused():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([3, 4, 5], 99), columns=list("xyz"))
    residuals = {"x": "x - a", "y": "y - b", "z": "z - (1 - a - b)"}
    equations = [{"name": name, "residual": text} for name, text in residuals.items()]
    with pytest.raises(pelcli.DataError, match="valid: the others add up to z,"):
        pelcli.estimate(system(equations, {"a": 0, "b": 0}), shares)


def test_a_row_that_one_equation_lacks_stays_for_the_others():
    spec, data = drawn("markets")
    data.loc[:99, "cost_3"] = data.loc[50:199, "taste_1"] = np.nan
    result = pelcli.estimate(spec, data)
    assert result.to_dict()["n_obs"] == 950
    assert warned(result, "stay for the others: supply (100), demand (50).")
    assert warned(result, "Gaps in the uncertain cost_3 cost the trusted moments")
    rows = data[100:]
    slope = -rows["cost_1"].cov(rows["q"]) / rows["cost_1"].cov(rows["p"])
    assert method(result, "gmm")["estimate"]["slope"] == pytest.approx(slope)


def test_when_compares_names_in_the_order_listed_and_fills_quoted_text():
    data = pd.DataFrame({"y": np.arange(40.0) % 7, "good": ["oil", "gas", "coal", "sun"] * 10})
    goods = ["oil", "gas", "coal"]
    equation = {
        "name": "{i}/{j}",
        "residual": "(y - b) * (good in ['{i}', '{j}'])",
        "each": {"i": goods, "j": goods},
        "when": "{i} <= {j} and {j} != 'gas'",
    }
    model = model_of(system([equation]), data)
    assert list(model.moment_names) == ["oil/oil", "oil/coal", "gas/coal", "coal/coal"]
    assert_allclose(
        model.at(np.zeros(1)).block(np.array([1]))[0], data["y"] * (data.index % 2 == 0)
    )


def test_a_templates_value_is_a_name_and_never_code():
    data = pd.DataFrame({"a": np.arange(9.0), "a + 1": np.arange(9.0) ** 2, "`": 1.0})
    equation = {"name": "{x}", "residual": "2*{x} - b", "each": {"x": ["a + 1"]}}
    assert method(pelcli.estimate(system([equation]), data), "gmm")["estimate"][
        "b"
    ] == pytest.approx(2 * data["a + 1"].mean())
    for value in ("a) + (a", "a` + `a", "__import__('os')"):
        with pytest.raises(pelcli.SpecError, match="is no parameter, definition or column"):
            pelcli.estimate(system([equation | {"each": {"x": [value]}}]), data)


ASSETS = {"name": "{a}", "residual": "(1 - b*f) * {a}", "each": {"a": "r_*"}}
HUGE = {"from": 1, "to": 10**9}


@pytest.mark.parametrize(
    ("equation", "model", "message"),
    [
        (
            {"residual": "(1 - bb*f) * {a}"},
            {},
            r"line \d+, model.equations.residual: in the equation 'r_1', 'bb' is no",
        ),
        (
            {},
            {"parameters": {"b": 0, "f": 0}},
            r"line \d+, model.parameters.f: 'f' is also a column",
        ),
        (
            {"name": "m"},
            {},
            r"model.equations.name: in the equation 'm', a second moment is named 'm'",
        ),
        (
            {"each": {"a": "s_*"}},
            {},
            r"line \d+, model.equations.each.a: in the equation '\{a\}', the pattern",
        ),
        ({"instruments": "z*"}, {}, r"instruments: in the equation 'r_1', the pattern"),
        (
            {"residual": "m*{a} - alpha_{a}"},
            {"define": {"m": "1 - b*f"}, "parameters": {"b": 0, "alpha_{a}": 0}},
            "do not identify 'alpha_r_\\d'. It is in 'r_",
        ),
        ({}, {"parameters": {"b": 0, "c": 0}}, "'c' is in no equation"),
        ({}, {"parameters": {"b": 0, "c_{z}": 0}}, "no equation has 'z' under each"),
        ({"residual": "b - {asset}"}, {}, r"\{asset\} is not listed under each"),
        ({"residual": "b - r_{a-1}"}, {}, "braces may hold only one name"),
        ({"each": {"a": HUGE}}, {}, "1,000,000,000 combinations"),
        ({"each": {"a": {"from": 1, "to": 60_000}}}, {}, "over 50,000 moments"),
        ({"when": "f > 0"}, {}, "when may only compare"),
        ({"when": "{a} == 'none'"}, {}, "leaves out every equation"),
        ({"residual": "lag(b*{a})"}, {}, "in the equation 'r_1', a parameter cannot be inside lag"),
        (
            {"residual": "b - lag({a})"},
            {},
            "in the equation 'r_1', lag, lead and diff need data.time",
        ),
        (
            {"residual": "b - log({a})"},
            {},
            r"in the equation 'r_1', log\(r_1\) is undefined at line \d",
        ),
        (
            {"residual": "m * {a}"},
            {"define": {"m": "1 - b*ff"}},
            "model.define.m: in the definition 'm', 'ff' is no",
        ),
        ({}, {"define": {"f": "2*r_1"}}, "already a column 'f'"),
        ({"name": {"a": None}}, {}, 'Put quotes around a template: "{a}"'),
    ],
)
def test_a_fault_names_its_equation_and_line(tmp_path, equation, model, message):
    spec = changed(system([ASSETS | equation], valid=["r_1", "r_2"]), model=model)
    with pytest.raises(pelcli.PelError, match=message):
        pelcli.estimate(save_job(tmp_path, spec, drawn("pricing", n=40, size=4, invalid=0)[1]))


def test_an_equation_is_a_family():
    spec, data = drawn("markets", invalid=8)
    herd = [{"family": name, "members": name} for name in ("demand", "supply")]
    families = pelcli.select(
        changed(spec, moments={"uncertain": herd}), data.eval("q = q + 0.2 * (cost_2 - cost_3)")
    ).families
    assert families[["size", "rejected"]].to_numpy().tolist()[0] == [9, True]
    assert [each.name for each in prepare(open_job(spec, data)).families] == ["demand", "supply"]


def test_every_command_works_on_it(tmp_path):
    assert "Uncertain moments (24): r_2, r_3" in pel("check", PRICING).stdout
    assert pel("estimate", PRICING, "--out", tmp_path).exit_code == 0
    saved = pelcli.load(tmp_path)
    again = pelcli.estimate(saved.to_dict()["spec"])
    assert_allclose(again.estimates["estimate"], saved.estimates["estimate"])
    assert "GMM" in pel("report", tmp_path, "--format", "markdown").stdout
    stability = pel(
        "stability",
        PRICING,
        "--jobs",
        1,
        "--set",
        "stability.draws=3",
        "--set",
        "model.define={g: f, m: 1 - b*g}",
    )
    assert stability.stdout.split("PPEL")[1].split()[:2] == ["960", "0"]
    assert pel("simulate", "-", "--jobs", 1, stdin="{design: pricing, draws: 2}").exit_code == 0


def test_a_users_own_model_may_still_be_called_system():
    pelcli.register("system", parameters=["b"])(lambda theta, data: {"m": data["y"] - theta["b"]})
    result = pelcli.estimate(
        {"model": {"kind": "system"}, "moments": {"valid": "m"}},
        pd.DataFrame({"y": np.arange(9.0)}),
    )
    assert set(result.estimates["method"]) == {"ppel", "el", "pel", "db_pel"}


def published(reference, name, data):
    spec = yaml.safe_load((ROOT / "specs" / "published" / f"{name}.yaml").read_text("utf-8"))
    return pelcli.estimate(plain(spec), reference / data)


def test_three_factors(reference):
    result = published(reference, "three_factors", "french.parquet")
    wanted = [[3.97930, 0.88896], [1.34048, 1.24304], [6.11241, 1.25406]]
    assert_allclose(method(result, "gmm")[["estimate", "std_error"]], wanted, atol=1e-5)
    assert result.moments.sort_values("p_value")["moment"].iloc[0] == "S1M1"


def test_kleins_wage_equation(reference):
    result = published(reference, "klein", "klein.csv")
    found = [
        method(result, each).loc["w_output", ["estimate", "std_error"]] for each in ("gmm", "ppel")
    ]
    assert found[0].tolist() == pytest.approx([0.484872, 0.109019], abs=1e-6)
    assert found[1].tolist() == pytest.approx(found[0].tolist(), rel=0.01)


def test_nested_logit_from_raw_shares(reference):
    result = published(reference, "cereal", "nevo_cereal.parquet")
    wanted = [[-6.904403, 0.493166], [0.953721, 0.019678]]
    assert_allclose(method(result, "2sls")[["estimate", "std_error"]], wanted, atol=1e-6)
    assert_allclose(method(result, "gmm")["estimate"], [-7.619491, 0.906110], atol=1e-6)
    assert result.to_dict()["diagnostics"]["hansen_j"]["statistic"] == pytest.approx(
        528.54, abs=0.01
    )


def test_translog_shares(reference):
    result = published(reference, "translog", "berndt_wood.csv")
    assert method(result, "gmm")["estimate"]["kk"] == pytest.approx(0.02993, abs=0.00578)


def test_wage_covariances_from_a_long_file(reference):
    wide = pd.read_csv(reference / "labor_supply.csv").pivot(
        index="id", columns="year", values="lnwg"
    )
    first, second = (wide.diff(axis=1).pipe(lambda d: d - d.mean())[each] for each in (1980, 1981))
    result = published(reference, "wage_covariances", "labor_supply.csv")
    wanted = np.mean(first**2 + 2 * first * second)
    assert method(result, "gmm")["estimate"]["permanent"] == pytest.approx(wanted)
