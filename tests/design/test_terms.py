import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS

import pelcli
from tests.helpers import ROOT, changed, linear_draw, method, plain, warned


@pytest.fixture
def drawn():
    drawn = linear_draw(n=300, instruments=8, invalid=2)
    drawn.data["state"] = np.random.default_rng(1).choice(["AK", "CA", "NY"], 300)
    return drawn


def test_categories_and_interactions_equal_dummies_made_by_hand(drawn):
    spec = changed(
        drawn.spec,
        model={
            "controls": ["z1", "z2", "state", {"interact": ["z1", "z2"]}],
            "categorical": "state",
        },
        instruments={"uncertain": ["w2_1", {"interact": ["w2_[12]", "state"]}]},
    )
    data = drawn.data.assign(**{"z1:z2": drawn.data.eval("z1 * z2")})
    for state in ("AK", "CA", "NY"):
        data[f"state={state}"] = 1.0 * (data["state"] == state)
        for name in ("w2_1", "w2_2"):
            data[f"{name}:state={state}"] = data[name] * data[f"state={state}"]
    by_hand = changed(
        drawn.spec,
        model={"controls": ["z1", "z2", "state=CA", "state=NY", "z1:z2"]},
        instruments={"uncertain": ["w2_1", "w2_1:state=[CN]?", "w2_2:*"]},
    )
    result, expected = pelcli.estimate(spec, drawn.data), pelcli.estimate(by_hand, data)
    pd.testing.assert_frame_equal(result.estimates, expected.estimates)
    pd.testing.assert_frame_equal(result.moments, expected.moments)
    assert pelcli.estimate(result.to_dict()["spec"], drawn.data).estimates.equals(result.estimates)


def test_a_categorical_column_with_no_role_is_a_control(drawn):
    result = pelcli.estimate(changed(drawn.spec, model={"categorical": "state"}), drawn.data)
    assert "state=NY" in method(result, "ppel").index
    assert warned(result, "Took state as controls")


def test_an_endogenous_product_cannot_be_a_control(drawn):
    with pytest.raises(pelcli.SpecError, match="so a product with it"):
        pelcli.estimate(
            changed(drawn.spec, model={"controls": [{"interact": ["x", "z1"]}]}), drawn.data
        )


def test_filters_and_derived_columns(drawn):
    data = drawn.data.assign(level=np.exp(drawn.data["y"])).drop(columns="y")
    data.loc[0, ["level", "state"]] = [-1, "AK"]
    data.loc[1, "z1"] = np.nan
    options = {"derive": {"y": "ln(level)"}, "where": "state in ['CA', 'NY'] & !(z1 > 1.5)"}
    result = pelcli.estimate(drawn.spec | {"data": options}, data)
    kept = drawn.data[(data["state"] != "AK") & (data["z1"] <= 1.5)]
    pd.testing.assert_frame_equal(result.estimates, pelcli.estimate(drawn.spec, kept).estimates)
    with pytest.raises(pelcli.DataError, match="column 'y', index 0: its expression is undefined"):
        pelcli.estimate(drawn.spec | {"data": {"derive": options["derive"]}}, data)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("z1 = 1", "Write == to compare"),
        ("zz1 > 0", "Did you mean 'z1'"),
        ("z1 > 99", "no row"),
        ("1+" * 1000 + "1", "limit is 2,000"),
        ("-" * 500 + "1", "deep"),
    ],
    ids=lambda value: value[:12],
)
def test_a_faulty_filter(drawn, where, message):
    with pytest.raises(pelcli.PelError, match=f"data.where.*{message}"):
        pelcli.select(drawn.spec | {"data": {"where": where}}, drawn.data)


def test_rare_dummies_do_not_break_the_fit(drawn):
    data = drawn.data.assign(const=1.0)
    data.loc[:5, "state"] = ["AA", "DE", "HI", "HI", "RI", "RI"]
    error = data.eval("y - 0.5 * (x + 1 + z1 + z2)")
    data["rare_valid"] = data.index.isin(error[10:].nlargest(2).index) * 1.0
    data["w2_single"] = (data.index == 20) * 1.0
    spec = changed(
        drawn.spec,
        model={"controls": ["z1", "z2", "state"], "categorical": "state"},
        instruments={"valid": ["w1", "rare_valid"]},
    )
    result = pelcli.estimate(plain(spec), data.drop(columns="const"))
    assert result.tuning["converged"].all()
    assert warned(result, "no coefficient for state=AA, state=DE")
    assert warned(result, "Treated rare_valid as assumed")
    assert method(result, "ppel")["estimate"]["x"] == pytest.approx(0.5, abs=0.25)

    dummies = pd.get_dummies(data["state"], prefix="state", prefix_sep="=", dtype=float)
    base = f"state={data['state'].mode()[0]}"
    exogenous = data[["z1", "z2", "const"]].join(dummies.drop(columns=base))
    theirs = IV2SLS(data["y"], exogenous, data["x"], data[["w1", "rare_valid"]]).fit()
    ours = method(result, "2sls")
    np.testing.assert_allclose(
        ours[["estimate", "std_error"]],
        np.c_[theirs.params[ours.index], theirs.std_errors[ours.index]],
        atol=1e-8,
    )


def test_a_design_too_large_for_memory_is_refused_before_it_is_built():
    data = pd.DataFrame(
        np.random.default_rng(0).standard_normal((300_000, 3)), columns=["y", "x", "w"]
    )
    spec = {
        "model": {"outcome": "y", "endogenous": "x", "categorical": "id"},
        "instruments": {"valid": "w", "uncertain": "id"},
    }
    with pytest.raises(pelcli.DataError, match="GiB of memory"):
        pelcli.estimate(spec, data.assign(id=data.index))


def test_the_real_stata_file_runs_with_a_filter(reference):
    spec = {
        "data": {"path": reference / "maketable8.dta", "where": "baseco == 1"},
        "model": {"outcome": "logpgp95", "endogenous": "avexpr", "controls": "lat_abst"},
        "instruments": {"valid": "logem4", "uncertain": ["euro1900", "cons*", "democ*"]},
    }
    result = pelcli.estimate(spec)
    data = (
        pd.read_stata(reference / "maketable8.dta")
        .query("baseco == 1")
        .drop(columns=["indtime", "shortnam"])
        .dropna()
        .astype(float)
    )
    theirs = IV2SLS.from_formula("logpgp95 ~ 1 + lat_abst + [avexpr ~ logem4]", data).fit()
    assert result.to_dict()["n_obs"] == theirs.nobs
    assert method(result, "2sls")["estimate"]["avexpr"] == pytest.approx(
        theirs.params["avexpr"], abs=1e-6
    )


def test_quarter_of_birth(reference):
    spec = ROOT / "specs" / "published" / "quarter_of_birth.yaml"
    screened = pelcli.estimate(spec, reference / "ak70.parquet")
    assert screened.tuning["converged"].all()
    assert (screened.moments["role"] == "uncertain").sum() == 40

    trusting = screened.to_dict()["spec"] | {
        "instruments": {"valid": [{"interact": ["qob", "yob"]}]}
    }
    result = pelcli.estimate(plain(trusting))
    assert method(result, "2sls").loc["educ", ["estimate", "std_error"]].tolist() == pytest.approx(
        [0.0768557, 0.0151225], abs=1e-7
    )
    assert warned(result, "weak for educ")


def test_a_missing_value_code_does_not_apply_to_derived_values(drawn):
    options = {"missing": 0, "derive": {"w2_positive": "w2_1 > 0"}}
    assert pelcli.select(drawn.spec | {"data": options}, drawn.data).to_dict()["n_dropped"] == 0
