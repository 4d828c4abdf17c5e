"""The verdicts, and the doubts about lost rows and several roots."""

import numpy as np
import pandas as pd
import pytest
import yaml
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.stats.multitest import multipletests

import pelcli
from tests.helpers import ROOT, applied, changed, flat, method, pel, warned

MANY = ROOT / "specs" / "many_instruments.yaml"


def doubts(result):
    content = result.to_dict()
    pairs = zip(content["warnings"], content["warning_kinds"], strict=True)
    return " ".join(text for text, kind in pairs if kind == "doubt")


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_invalid_is_holms_rule_at_the_first_level_and_suspect_is_the_rest_of_the_rejected(level):
    drawn = applied("same_direction")
    table = pelcli.select(
        changed(drawn.spec, inference={"levels": [level, 0.9]}), drawn.data
    ).moments
    herd = table.query("role == 'uncertain'")
    is_invalid = multipletests(herd["p_value"], 1 - level, "holm")[0]
    wanted = np.select([is_invalid, ~herd["selected"]], ["invalid", "suspect"], "kept")
    assert herd["verdict"].tolist() == wanted.tolist()
    assert set(table["verdict"]) == {"trusted", "invalid", "suspect", "kept"}


def test_the_lists_of_each_verdict():
    listed = {
        word: set(pel("select", MANY, "--list", word).stdout.split())
        for word in ("invalid", "suspect", "rejected")
    }
    assert listed["invalid"] == {f"w3_{at}" for at in range(1, 13)}
    assert listed["suspect"] == listed["rejected"] - listed["invalid"]


def test_a_refit_that_keeps_an_invalid_instrument_is_set_aside(small):
    spec = small.spec | {"tuning": {"nu": 0.5}, "inference": {"max_invalid": 11}}
    result = pelcli.estimate(spec, small.data)
    assert "invalid" in result.moments.query("selected")["verdict"].tolist()
    assert result.to_dict()["refit_set_aside"]["x"] in (
        "it uses a moment that is invalid",
        "more moments must be invalid than were set aside",
    )


def regions(effects):
    rng = np.random.default_rng(0)
    region = rng.integers(len(effects), size=3000)
    z, error, noise = rng.normal(size=(3, 3000))
    x = z + np.sin(2 * region) + 0.5 * error + noise
    data = pd.DataFrame(
        {"y": x + np.take(effects, region) + error, "x": x, "z": z, "region": region}
    )
    model = {"outcome": "y", "endogenous": "x", "categorical": "region"}
    return {"model": model, "instruments": {"valid": "z", "uncertain": "region"}}, data


@pytest.mark.parametrize("effects", [[0, 0, 1], [1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 1, 1, 1]])
def test_where_too_few_members_agree_none_is_accused(effects):
    result = pelcli.estimate(*regions(effects))
    assert "invalid" not in result.moments["verdict"].tolist()
    assert "disagree, so some are invalid" in doubts(result)
    assert f"0 invalid, 0 suspect, 0 kept, {len(effects)} that disagree" in flat(str(result))
    assert not warned(result, "without region=")


@pytest.mark.parametrize(("effects", "accused"), [([0, 0, 0, 1], ["region=3"]), ([0, 0, 0], [])])
def test_three_that_agree_can_single_out_a_fourth(effects, accused):
    result = pelcli.estimate(*regions(effects))
    assert result.moments.query("verdict == 'invalid'")["moment"].tolist() == accused
    assert not warned(result, "disagree")


def two_stage(data):
    return IV2SLS(data["y"], data[["c_1"]].assign(one=1), data["x"], data["w1_1"]).fit().params["x"]


def test_rows_lost_to_an_uncertain_instrument_raise_a_doubt_with_both_estimates():
    drawn = applied("missing_score")
    data = drawn.data.assign(c_1=drawn.data["c_1"].mask(drawn.data.index < 50))
    kept, whole = data.dropna(), data.dropna(subset="c_1")
    text = doubts(pelcli.estimate(changed(drawn.spec, instruments={"missing": "drop"}), data))
    assert f"uncertain w2_1 cost every method {len(whole) - len(kept):,} rows" in text
    assert f"x is {two_stage(kept):.4g} without, {two_stage(whole):.4g} with them" in text
    only_control = data.fillna({"w2_1": 0})
    assert not doubts(
        pelcli.select(changed(drawn.spec, instruments={"missing": "drop"}), only_control)
    )


def test_a_nonlinear_model_compares_its_trusted_fits():
    data = applied("missing_score").data
    model = {
        "kind": "nonlinear_iv",
        "residual": "y - b*x - g*c_1 - a",
        "parameters": dict.fromkeys("bga", 0),
    }
    spec = {"model": model, "instruments": {"valid": ["w1_1", "c_1"], "uncertain": "w2_*"}}
    wanted = f"EL for b is {two_stage(data.dropna()):.4g} without, {two_stage(data):.4g} with;"
    assert wanted in doubts(pelcli.select(spec, data))


@pytest.mark.parametrize("inference", [{}, {"weights": "weight"}])
def test_missing_zero_sets_each_instrument_dummy_and_product_to_its_mean(inference):
    drawn = applied("missing_score", n=600)
    rng = np.random.default_rng(0)
    level = pd.Series(rng.integers(4, size=600)).mask(rng.random(600) < 0.2)
    data = drawn.data.assign(level=level, weight=rng.uniform(0.2, 3, 600))
    herd = ["w2_*", "level", {"interact": ["w2_1", "w2_2"]}]
    spec = changed(drawn.spec, instruments={"uncertain": herd}, inference=inference)
    result = pelcli.estimate(changed(spec, model={"categorical": "level"}), data)
    assert result.to_dict()["n_obs"] == 600
    assert warned(result, "to their means: w2_1 (")

    columns = {f"level={at}": (level == at).where(level.notna()) for at in range(4)}
    columns |= {"w2_1": data["w2_1"], "w2_1:w2_2": data.eval("w2_1 * w2_2")}
    weights = data["weight"] if inference else pd.Series(1, data.index)
    for name, column in columns.items():
        known = column.dropna().astype(float)
        data[name] = column.astype(float).fillna(np.average(known, weights=weights[known.index]))
    by_hand = changed(spec, instruments={"uncertain": ["w2_?", "level=*", "w2_1:w2_2"]})
    ours, theirs = (each.moments for each in (result, pelcli.estimate(by_hand, data)))
    assert ours["moment"].tolist() == theirs["moment"].tolist()
    assert_allclose(ours[["xi_estimate", "std_error"]], theirs[["xi_estimate", "std_error"]], 1e-6)


def test_imputed_instruments_are_poor_controls():
    drawn = applied("missing_score", meaning="direct")
    assert "its effect is not controlled for" in doubts(pelcli.select(drawn.spec, drawn.data))


def squares(starts, uncertain):
    """The trusted moment has the roots ±2. The uncertain ones hold only at -2."""
    noise = np.random.default_rng(0).normal(size=(4, 400))

    @pelcli.register("squares", parameters=["a"])
    def moments(theta, data):
        return {
            name: data[name] - theta["a"] ** power
            for name, power in zip(data, (2, 1, 3, 1), strict=True)
        }

    data = pd.DataFrame((noise + np.c_[[4, -2, -8, -2]]).T, columns=list("pqrs"))
    model = {"kind": "squares", "parameters": {"a": starts}}
    return pelcli.estimate(
        {"model": model, "moments": {"valid": "p", "uncertain": uncertain}}, data
    )


@pytest.mark.parametrize(
    ("starts", "uncertain"), [([1, -1], "rest"), ([-1, 1], "rest"), (1, "rest"), ([3, -3], [])]
)
def test_several_roots_are_listed_and_every_method_works_from_one(starts, uncertain):
    result = squares(starts, uncertain)
    roots = result.to_dict()["roots"]
    if starts == 1 and not roots:  # No start leads to the other root, and PEL need not find it.
        assert_allclose(result.estimates["estimate"], 2, atol=0.1)
        return
    assert_allclose([each["parameters"]["a"] for each in roots], [-2, 2], atol=0.05)
    assert "at least 2 roots" in doubts(result)
    assert_allclose(result.estimates["estimate"], -2, atol=0.05)


def test_starts_that_lead_to_one_root_raise_no_doubt():
    assert not squares([-1, -3], "rest").to_dict()["roots"]


def production(reference, starts, uncertain):
    lags = {"y1": "lag(Y)", "k1": "lag(sX)", "a1": "lag(fX1)", "b1": "lag(fX2)", "i1": "lag(inv)"}
    model = {
        "kind": "nonlinear_iv",
        "residual": "Y - c - bk*sX - ba*fX1 - bb*fX2 - rho*(y1 - bk*k1 - ba*a1 - bb*b1)",
        "parameters": {"bk": 0.2, "ba": 0.3, "bb": 0.3, "c": 2, "rho": starts},
    }
    spec = {
        "data": {"unit": "idvar", "time": "timevar", "derive": lags},
        "model": model,
        "instruments": {"valid": ["sX", "k1", "a1", "b1"], "uncertain": uncertain},
        "inference": {"cluster": "idvar"},
    }
    return pelcli.estimate(spec, reference / "chilean.csv")


def test_a_production_function_whose_fit_leaves_the_starts_for_another_root(reference):
    result = production(reference, [0.3, 0.7], ["fX1", "fX2", "pX"])
    found = {round(each["parameters"]["bk"], 3) for each in result.to_dict()["roots"]}
    assert len(found) > 1
    assert found <= {0.304, 0.041, -0.125}
    assert_allclose(*(method(result, each)["estimate"] for each in ("ppel", "el")), atol=0.01)
    one, other = (
        method(production(reference, starts, ["fX1", "pX", "i1"]), "ppel")["estimate"]
        for starts in ([0, 0.3, 0.95], [0.95, 0.3, 0])
    )
    assert one.equals(other)


def test_a_phillips_curve_rules_out_nothing_that_its_leading_set_holds(reference):
    lags = {f"inf{k}": f"lag(inf, {k})" for k in (2, 3, 4)}
    spec = {
        "data": {"derive": {"t": "year + (quarter - 1)/4", **lags}, "time": "t"},
        "model": {"outcome": "inf", "endogenous": ["inffut", "lbs"], "controls": ["inflag"]},
        "instruments": {"valid": ["lbslag", "ygaplag"], "uncertain": ["spreadlag", "dwlag", *lags]},
        "inference": {"covariance": "hac", "hypothesis": {"inffut": 0, "lbs": 0}},
    }
    assert "however many" not in flat(str(pelcli.estimate(spec, reference / "nkpc.csv")))


def test_what_only_a_weak_ppel_rules_out_is_said_with_a_caution(reference):
    spec = yaml.safe_load((ROOT / "specs" / "published" / "uk_employment.yaml").read_text())
    spec["inference"] = {"max_invalid": 3, "hypothesis": {"n_lag1": 0, "w": 0}}
    screen = flat(str(pelcli.estimate(spec, reference / "empluk.parquet")))
    assert "n_lag1 = 0 stays ruled out however many" in screen
    assert "But n_lag1 is weakly identified" in screen
    assert "But w is" not in screen


def test_a_model_is_as_weak_when_it_is_typed_as_a_residual():
    rng = np.random.default_rng(3)
    z, v, e = (lfilter([np.sqrt(1 - r * r)], [1, -r], rng.normal(size=600)) for r in (0.9, 0.9, 0))
    data = pd.DataFrame({"z": z, "x": 0.3 * z + v, "y": 0.3 * z + 1.3 * v + e})
    typed = {"kind": "nonlinear_iv", "residual": "y - b*x - a", "parameters": {"b": 0, "a": 0}}
    for model in (typed, {"outcome": "y", "endogenous": "x"}):
        spec = {"model": model, "instruments": {"valid": "z"}, "inference": {"covariance": "hac"}}
        assert "weak" in doubts(pelcli.estimate(spec, data))


@pytest.mark.parametrize(
    ("rows", "methods"),
    [(300, ["Anderson-Rubin", "PPEL"]), (6000, ["PPEL", "Anderson-Rubin"]), (16_000, ["PPEL"])],
)
def test_the_set_for_weak_instruments_leads_below_ten_and_is_shown_up_to_105(rows, methods):
    drawn = applied("borderline", n=rows)
    table = str(pelcli.estimate(drawn.spec, drawn.data)).partition("Report")[0].splitlines()[4:6]
    assert [
        each for line in table for each in ("PPEL", "Anderson-Rubin") if f"  {each}  " in line
    ] == methods


def test_a_bound_below_the_number_that_fail_their_tests_is_doubted():
    drawn = applied("few", invalid=2, instruments=8, violation=0.085)
    result = pelcli.estimate(drawn.spec, drawn.data)
    fewest = result.to_dict()["tolerant"]["fewest_invalid"]
    count = (result.moments["verdict"] == "invalid").sum()
    assert fewest < count
    tight = pelcli.estimate(changed(drawn.spec, inference={"max_invalid": fewest}), drawn.data)
    assert f"but Holm's test finds {count}" in doubts(tight)
    assert "Holm" not in doubts(result)


def test_the_screen_fits_in_28_lines_and_verbose_has_the_rest():
    spec = ROOT / "specs" / "linear.yaml"
    lines = str(pelcli.estimate(spec)).splitlines()
    assert len(lines) <= 28
    assert max(map(len, lines)) <= 80
    verbose = pel("estimate", spec, "--verbose").stdout
    assert all(each in verbose for each in ("z2", "PEL's own estimate", "Tuning", "χ²"))
