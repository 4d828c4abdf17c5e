"""The tolerant set of a fit: what it claims, and what it must not depend on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pelcli
from pelcli.confidence_set import ConfidenceSet
from pelcli.spec.designs import DynamicDesign, PanelDesign
from pelcli.studies.designs import draw
from pelcli.studies.dynamic import draw_dynamic
from tests.helpers import LINEAR_SPEC, applied, changed, flat, method, pel, save_job, warned


def test_the_curve_its_default_and_its_breakdown():
    drawn = applied("same_direction", invalid=4, violation=0.3)
    spec = changed(drawn.spec, inference={"hypothesis": {"x": 0.36}})
    result = pelcli.estimate(spec, drawn.data)
    table = result.tolerance.set_index("max_invalid")
    record = result.to_dict()["tolerant"]
    assert (record["fewest_invalid"], record["max_invalid"]) == (4, 4 + 8)
    assert table["shape"].tolist()[:3] == ["empty", "empty", "bounded"]
    assert table.loc[4:11, "uses_herd"].all()
    assert ((table["ci_lower"] < 0.5) & (table["ci_upper"] > 0.5))[2:].all()
    first_row = method(result, "ppel").loc["x", ["estimate", "ci_lower", "ci_upper"]]
    assert table.loc[40, first_row.index].tolist() == pytest.approx(first_row.tolist())
    assert not table.loc[40, "uses_herd"]

    counts = [record["breakdown"], record["breakdown"] + 1, 8, 3]
    asked = pelcli.estimate(changed(spec, inference={"max_invalid": counts}), drawn.data)
    assert (asked.tolerance["ci_lower"][:2] > 0.36).tolist() == [True, False]
    assert asked.tolerance["ci_upper"][2] == pytest.approx(table["ci_upper"][8], abs=1e-10)
    assert warned(asked, "empty for inference.max_invalid = 3: the data require at least 4")


def counts_with_a_weak_trusted_instrument():
    drawn = applied("same_direction", n=3000, invalid=2)
    counts = np.random.default_rng(0).poisson(np.exp(drawn.data["y"]))
    return replace(
        drawn,
        spec=changed(drawn.spec, model={"kind": "poisson_iv"}),
        data=drawn.data.assign(y=counts),
    )


@pytest.mark.parametrize(
    "drawn",
    [
        lambda: applied("two_regressors", violation=1),
        lambda: counts_with_a_weak_trusted_instrument(),
        lambda: draw(PanelDesign(n=200, invalid=12), np.random.default_rng(0)),
        lambda: draw_dynamic(DynamicDesign(n=2000, feedback=0.4), np.random.default_rng(0)),
        lambda: applied("unequal_clusters", instruments=40),
        lambda: applied("weighted", instruments=60, n=2000),
    ],
)
def test_every_kind_of_model_has_a_set_for_each_main_parameter(drawn):
    drawn = drawn()
    spec = changed(drawn.spec, inference={"max_invalid": len(drawn.invalid)})
    result = pelcli.estimate(spec, drawn.data)
    table = result.tolerance.set_index("parameter")
    assert table.index.tolist() == result.to_dict()["focus"]
    widths = table["ci_upper"] - table["ci_lower"]
    first_row = method(result, "ppel").loc[table.index]
    assert table["uses_herd"].any()
    assert (widths <= first_row["ci_upper"] - first_row["ci_lower"] + 1e-12).all()
    assert (abs(table["estimate"] - pd.Series(drawn.truth)[table.index]) < 0.75 * widths).all()


def test_a_linear_model_has_nearly_the_same_set_however_it_is_written():
    @pelcli.register("own_linear", parameters=["x", "c_1", "const"])
    def own_linear(theta, data):
        error = data["y"] - theta["x"] * data["x"] - theta["c_1"] * data["c_1"] - theta["const"]
        return {"const": error} | {name: data[name] * error for name in data if name[0] in "cw"}

    drawn = applied("same_direction", invalid=4, violation=0.3)
    parameters = dict.fromkeys(["b", "g", "a"], 0)
    specs = [
        drawn.spec,
        {
            "model": {
                "kind": "nonlinear_iv",
                "residual": "y - b*x - g*c_1 - a",
                "parameters": parameters,
            },
            "instruments": drawn.spec["instruments"] | {"valid": ["w1_1", "c_1"]},
        },
        {
            "model": {"kind": "own_linear"},
            "moments": {"valid": ["const", "c_1", "w1_1"], "uncertain": "rest"},
        },
    ]
    linear, *others = (
        pelcli.estimate(changed(spec, inference={"max_invalid": 6}), drawn.data)
        .tolerance.loc[0, ["estimate", "ci_lower", "ci_upper"]]
        .tolist()
        for spec in specs
    )
    # A plugin shows no instruments, so its sums are not freed of the controls by a regression.
    assert others == [pytest.approx(linear, abs=0.008), pytest.approx(linear, abs=0.012)]


def test_a_dynamic_panel_has_one_only_if_asked():
    drawn = draw_dynamic(DynamicDesign(n=100), np.random.default_rng(0))
    assert (
        "needs inference.max_invalid"
        in pelcli.estimate(drawn.spec, drawn.data).to_dict()["tolerant"]["withheld"]
    )


def test_a_second_group_that_agrees_is_a_second_piece():
    drawn = applied(
        "same_direction", n=20_000, instruments=9, invalid=5, violation=0.2, trusted=False
    )
    record = pelcli.estimate(drawn.spec, drawn.data).to_dict()["tolerant"]
    (found,) = (each for each in record["curve"] if each["max_invalid"] == 5)
    assert found["shape"] == "in pieces"
    assert np.mean(found["pieces"], axis=1) == pytest.approx([0.5, 1.5], abs=0.06)


@pytest.mark.parametrize("kind", ["several_valid", "unequal_clusters", "chain_s1"])
def test_units_origins_and_order_change_nothing(kind):
    drawn, rng = applied(kind), np.random.default_rng(0)
    moved = drawn.data.sample(frac=1, random_state=0).iloc[:, ::-1].copy()
    for name in moved.filter(regex="^w"):
        moved[name] = moved[name] * rng.choice([-50, 0.02]) + 3
    before, after = (
        pelcli.estimate(drawn.spec, data).tolerance
        for data in (drawn.data, moved.eval("y = 10 * y + 1"))
    )
    np.testing.assert_allclose(
        after[["ci_lower", "ci_upper"]] / 10, before[["ci_lower", "ci_upper"]], atol=1e-6
    )


@pytest.mark.parametrize("meaning", ["confounded", "direct"])
def test_a_bound_on_every_violation_is_in_the_outcomes_units(meaning):
    drawn = applied(
        "same_direction", n=20_000, instruments=10, invalid=10, violation=0.05, meaning=meaning
    )
    data = drawn.data.assign(y=100 * drawn.data["y"], w3_1=7 * drawn.data["w3_1"])
    inference = {"max_invalid": 0, "max_violation": [5, 2]}
    enough, too_small = pelcli.estimate(changed(drawn.spec, inference=inference), data).to_dict()[
        "tolerance"
    ]
    assert enough["ci_lower"] < 50 < enough["ci_upper"]
    assert too_small["shape"] == "empty" or too_small["ci_lower"] > 50


def test_with_no_trusted_instrument(tmp_path):
    drawn = applied("chain_ciiv", trusted=False)
    result = pelcli.estimate(drawn.spec, drawn.data)
    (row,) = result.to_dict()["tolerance"]
    assert 0.42 < row["ci_lower"] < row["ci_upper"] < 0.58
    assert result.tuning.query("chosen")["kkt_residual"].item() < 1e-7
    assert set(drawn.invalid) <= set(result.moments.query("not selected")["moment"])
    assert {"ppel", "2sls", "el"}.isdisjoint(result.estimates["method"])
    assert sum("With no trusted instrument" in each for each in result.warnings) == 1
    run = pel("estimate", save_job(tmp_path, drawn.spec, drawn.data), "--out", tmp_path / "out")
    assert "at most 12 of 21 instruments" in run.stdout.splitlines()[4]
    assert pel("report", tmp_path / "out", "--out", tmp_path / "out").exit_code == 0
    with pytest.raises(pelcli.DataError, match=r"two ways forward.*max_invalid"):
        pelcli.estimate(drawn.spec | {"inference": {}}, drawn.data)


def test_many_weak_instruments_and_none_invalid():
    drawn = applied("judges", n=4000, instruments=400, trusted=False)
    result = pelcli.estimate(drawn.spec, drawn.data)
    assert 0 < result.tolerance["ci_lower"].item() < 0.5 < result.tolerance["ci_upper"].item() < 1
    assert not method(result, "pel").empty


def test_counts_and_shares(small):
    inference = {"max_invalid": ["50%", 0.3, 0, 99], "levels": [0.95, 0.9]}
    result = pelcli.estimate(changed(small.spec, inference=inference), small.data)
    assert result.tolerance["max_invalid"].tolist() == [5, 5, 3, 3, 0, 0, 11, 11]
    with pytest.raises(pelcli.SpecError, match="a count such as 5"):
        pelcli.estimate(changed(small.spec, inference={"max_invalid": 2.5}), small.data)


@pytest.mark.parametrize(("kind", "leaky"), [("common_factor", True), ("same_direction", False)])
def test_a_correlated_herd_is_warned_of(kind, leaky):
    drawn = applied(kind, instruments=30, invalid=0)
    result = pelcli.estimate(changed(drawn.spec, inference={"max_invalid": 4}), drawn.data)
    assert result.tolerance["uses_herd"].item()
    assert warned(result, "matters for the tolerant set") == leaky


def test_the_first_lines_say_what_to_report():
    head = " ".join(" ".join(str(pelcli.estimate(LINEAR_SPEC)).splitlines()[:12]).split())
    for phrase in (
        "PPEL",
        "at most 10 of 29",
        "Refit",
        "Report the first two rows",
        "a common effect",
        "Allowing 10 is a default",
    ):
        assert phrase in head


def test_answers_that_add_nothing_stay_in_the_files_and_off_the_screen():
    drawn = applied("pairs")
    result = pelcli.estimate(drawn.spec, drawn.data)
    screen = flat(str(result))
    assert "others invalid" not in screen
    assert "same as PPEL; with up to 1 of 5 invalid, the others add nothing." in screen
    assert "Refit: not shown, since it is no shorter than PPEL." in screen
    assert method(result, "refit")["caveat"]["x"].startswith("Do not report it: it is no shorter")


def test_a_refit_that_the_run_refutes_is_set_aside():
    drawn = applied("faint_family")
    reasons = pelcli.estimate(drawn.spec, drawn.data).to_dict()["refit_set_aside"]
    assert "kept" in reasons["x"] or "invalid" in reasons["x"]


def test_the_report_can_lead_with_it(tmp_path):
    result = pelcli.estimate(LINEAR_SPEC)
    result.save(tmp_path)
    record = result.to_dict()["tolerant"]
    estimate = result.tolerance.set_index("max_invalid")["estimate"][record["max_invalid"]]
    for results in ([tmp_path], [tmp_path, tmp_path, "--label", "a", "--label", "b"]):
        run = pel("report", *results, "--method", "tolerant", "--format", "markdown")
        assert f"| x | {estimate:.4f} |" in run.stdout


def test_the_default_leaves_room_for_an_unseen_violator_and_a_share_rounds_down():
    drawn = applied("few", invalid=0)
    record = pelcli.estimate(drawn.spec, drawn.data).to_dict()["tolerant"]
    assert (record["fewest_invalid"], record["max_invalid"]) == (0, 1)
    asked = pelcli.estimate(changed(drawn.spec, inference={"max_invalid": "20%"}), drawn.data)
    assert asked.tolerance["max_invalid"].tolist() == [0]


def test_data_stacked_long_and_laid_out_wide_give_the_same_counts():
    drawn = applied("stacked", violation=0.1)
    data = drawn.data.assign(y=drawn.data["y"] - 0.5 * drawn.data["c_1"] - 1)
    spec = changed(drawn.spec, model={"controls": [], "intercept": False})
    long = pelcli.estimate(spec, data)
    assert long.moments["p_holm"].min() < 1e-6

    names = list(data.filter(regex="^w"))
    wide = data.assign(unit=np.arange(len(data)) % 21).pivot(index="period", columns="unit")
    columns = {f"{each}{unit}": wide[each][unit] for each in "xy" for unit in range(21)}

    @pelcli.register("laid_out_wide", parameters=["x"])
    def laid_out_wide(theta, data):
        return {
            name: data["shock"] * (data[f"y{unit}"] - theta["x"] * data[f"x{unit}"])
            for unit, name in enumerate(names)
        }

    across = pelcli.estimate(
        {"model": {"kind": "laid_out_wide"}, "moments": {"valid": "w1_1", "uncertain": "rest"}},
        pd.DataFrame(columns | {"shock": wide["w1_1"][0]}),
    )
    records = [each.to_dict()["tolerant"] for each in (long, across)]
    assert [(each["fewest_invalid"], each["breakdown"]) for each in records] == [(1, 20)] * 2


def test_with_weak_instruments_nothing_is_ruled_out_that_the_leading_set_holds():
    drawn = applied("few", n=200, invalid=0)
    content = pelcli.estimate(drawn.spec, drawn.data).to_dict()
    (leading,) = content["diagnostics"]["anderson_rubin_robust"]["sets"]
    assert content["diagnostics"]["first_stage"]["regressors"][0]["effective_f"] < 10
    assert content["tolerant"]["curve"][-1]["pieces"] == leading["pieces"]

    (row,) = (
        each
        for each in content["estimates"]
        if each["method"] == "ppel" and each["parameter"] == "x"
    )
    beyond = next(
        value
        for value in (row["ci_lower"] - 1e-3, row["ci_upper"] + 1e-3)
        if value in ConfidenceSet([tuple(map(float, each)) for each in leading["pieces"]])
    )
    spec = changed(drawn.spec, inference={"hypothesis": {"x": beyond}})
    assert pelcli.estimate(spec, drawn.data).to_dict()["tolerant"]["breakdown"] in (None, 0, 1, 2)


@pytest.mark.parametrize("strength", [0.0, 1.0])
def test_judges_who_hardly_differ_give_a_set_and_no_crash(strength):
    drawn = applied("caseloads", 28)
    noise = np.random.default_rng(0).normal(size=len(drawn.data))
    data = drawn.data.assign(x=strength * drawn.data["x"] + (1 - strength) * noise)
    (row,) = pelcli.estimate(drawn.spec, data).to_dict()["tolerance"]
    assert row["shape"].startswith("bounded" if strength else "unbounded")


@pytest.mark.parametrize("kind", ["examiners", "two_courts"])
def test_judges_of_unequal_caseloads_leave_the_estimate_unbiased(kind):
    """A strength that is cleaned with a pooled covariance is off by one deviation and more."""
    errors = []
    for seed in range(12):
        drawn = applied(kind, seed)
        (row,) = pelcli.estimate(drawn.spec, drawn.data).to_dict()["tolerance"]
        errors.append((row["estimate"] - 0.5) / (row["ci_upper"] - row["ci_lower"]) * 4)
    assert abs(np.mean(errors)) < 2.5 / np.sqrt(len(errors))


def test_irrelevant_instruments_borrow_no_strength_from_the_trusted_one():
    """Freed of it under 48 clusters' covariance, these 300 shortened the set by a quarter."""
    ratios = []
    for seed in range(12):
        drawn = applied("shift_share", seed)
        result = pelcli.estimate(
            changed(drawn.spec, inference={"max_invalid": [0, 300]}), drawn.data
        )
        widths = result.tolerance.eval("ci_upper - ci_lower")
        ratios.append(widths[0] / widths[1])
    assert np.median(ratios) == 1


@pytest.mark.parametrize(
    ("clusters", "allowed", "warns"), [(39, 4, True), (40, 4, False), (39, 40, False)]
)
def test_a_set_that_rests_on_more_moments_than_clusters_is_doubted(clusters, allowed, warns):
    drawn = applied("same_direction", invalid=4, violation=0.3)
    spec = changed(drawn.spec, inference={"cluster": "group", "max_invalid": allowed})
    result = pelcli.estimate(spec, drawn.data.assign(group=np.arange(1000) % clusters))
    assert result.tolerance["uses_herd"].item() == (allowed == 4)
    assert warned(result, "40 uncertain moments in only") == warns


@pytest.mark.parametrize(("strength", "is_weak"), [(0.125, True), (0.175, False)])
def test_the_trusted_answer_is_ppels_from_an_f_of_ten(strength, is_weak):
    z, u, error, noise = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(500, 4)))[0].T * 500**0.5
    )
    x = strength * z + 0.6 * error + 0.8 * noise
    data = pd.DataFrame({"y": 0.5 * x + error, "x": x, "z": z, "u": u})
    spec = {
        "model": {"outcome": "y", "endogenous": "x"},
        "instruments": {"valid": "z", "uncertain": "u"},
    }
    result = pelcli.estimate(spec, data)
    diagnostics = result.to_dict()["diagnostics"]
    assert 5 < diagnostics["first_stage"]["regressors"][0]["effective_f"] < 20
    (robust,) = diagnostics["anderson_rubin_robust"]["sets"][0]["pieces"]
    ends = ["ci_lower", "ci_upper"]
    wanted = robust if is_weak else method(result, "ppel").loc["x", ends].tolist()
    assert result.tolerance.iloc[-1][ends].tolist() == pytest.approx(wanted)
