"""The tolerant estimate and interval, against enumeration and on what they must not depend on."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pelcli
from pelcli.inference.bounded_score import CAPS, BoundedScore
from pelcli.inference.linearized import linearized
from pelcli.inference.robust_fit import Screen
from pelcli.pipeline import fit, open_job, prepare
from pelcli.spec.designs import DynamicDesign, PanelDesign
from pelcli.studies.designs import draw
from pelcli.studies.dynamic import draw_dynamic
from tests.helpers import LINEAR_SPEC, applied, changed, method, pel, plain, save_job, warned

SLOPE = 2 * stats.norm.cdf(1.5) - 1
SQUARE = stats.norm.expect(lambda value: np.clip(value, -1.5, 1.5) ** 2)


def residual(columns, on):
    return columns - on @ np.linalg.lstsq(on, columns)[0]


class FromTheData:
    """The method's t-ratios and weights for one trusted instrument, written out."""

    def __init__(self, data, at_pel):
        controls = data[["c_1"]].assign(const=1.0).to_numpy()
        self.x, self.y, trusted = residual(data[["x", "y", "w1_1"]].to_numpy(), controls).T
        herd = residual(data.filter(regex="w[23]_").to_numpy(), np.c_[controls, trusted])
        self.z = np.c_[trusted, herd]
        squares = (self.y - at_pel * self.x) ** 2
        worth = (self.z**2).sum(0) ** 2 / (self.z**4).sum(0) / stats.variation(squares) ** 2
        self.own_share = worth / (worth + 50)

    def at(self, beta):
        error = self.y - beta * self.x

        def form(one, other):
            pooled = (self.z**2).sum(0) * np.mean(one * other)
            return self.own_share * (one * other @ self.z**2) + (1 - self.own_share) * pooled

        scales = np.sqrt(form(error, error))
        ratios = error @ self.z / scales
        strengths = (self.x @ self.z - form(error, self.x) / scales * ratios) / scales
        return ratios, strengths, self.z * error[:, None] / scales

    def weights(self, beta, cap_in_mean_strengths, centre):
        cap = cap_in_mean_strengths * np.abs(self.at(centre)[1][1:]).mean()
        strengths = self.at(beta)[1]
        return np.r_[strengths[0], np.clip(strengths[1:], -cap, cap)]

    def least_statistic(self, beta, weights, side, count):
        """Try every choice of `count` to drop, each with its own variance."""
        ratios, _, scores = self.at(beta)
        terms = side * weights * np.r_[ratios[0], np.clip(ratios[1:], -1.5, 1.5)]
        scores = (scores - scores.mean(0)) * weights * np.r_[1, np.full(len(terms) - 1, SLOPE)]
        totals, variances = [], []
        for dropped in combinations(range(1, len(terms)), count):
            left = np.delete(np.arange(len(terms)), dropped)
            totals.append(terms[left].sum())
            rest = (SQUARE - SLOPE**2) * weights[left[1:]] @ weights[left[1:]]
            variances.append((scores[:, left].sum(1) ** 2).sum() + rest)
        return min(totals) / np.sqrt(variances)


@pytest.mark.parametrize(("size", "count"), [(9, 1), (16, 2), (24, 3)])
def test_the_ends_agree_with_enumeration_of_the_dropped_sets(size, count):
    drawn = applied("same_direction", n=1500, instruments=size, invalid=count, violation=0.03)
    spec = changed(plain(drawn.spec), inference={"max_invalid": count})
    job = open_job(spec, drawn.data)
    moments = fit(job.spec, prepare(job))
    screen = Screen(linearized(moments))
    basin = screen.basins()[0]
    score = BoundedScore(screen, basin, 0)
    plan = score.plan(np.array([count]))
    unit = moments.model.units.parameters.factor[0]
    at_pel = unit * moments.point.theta[0]
    centre = at_pel + unit * basin.position.delta.item()
    cap = CAPS[plan.cap.item()]

    theirs = FromTheData(drawn.data, at_pel)
    (row,) = pelcli.estimate(spec, drawn.data).to_dict()["tolerance"]
    assert row["uses_herd"]
    assert stats.norm.isf(0.0475) <= plan.critical.item() <= stats.norm.isf(0.0475 / 2) + 1e-6

    def whole_score(beta):
        ratios = theirs.at(beta)[0]
        return theirs.weights(beta, cap, centre) @ np.r_[ratios[0], np.clip(ratios[1:], -1.5, 1.5)]

    assert row["estimate"] == pytest.approx(optimize.brentq(whole_score, 0.2, 0.8), abs=1e-4)
    for side, end in ((1, row["ci_lower"]), (-1, row["ci_upper"])):
        by_choice = theirs.least_statistic(end, theirs.weights(end, cap, centre), side, count)
        # The variance is that of one choice, which is near the largest.
        assert by_choice.min() == pytest.approx(plan.critical.item(), rel=0.06)
        assert by_choice.min() - 0.02 < plan.critical.item() < by_choice.max()


@pytest.mark.parametrize("seed", [38, 81])
def test_of_two_fits_that_need_as_many_the_one_that_condemns_fewer_leads(seed):
    drawn = applied("chain_s2", seed, trusted=False)
    job = open_job(changed(drawn.spec, inference={"max_invalid": 6}), drawn.data)
    moments = fit(job.spec, prepare(job))
    first, second, *_ = Screen(linearized(moments)).basins()
    is_valid = ~np.isin(moments.model.moment_names, drawn.invalid)[linearized(moments).moments]
    assert first.n_needed == second.n_needed
    assert second.gross[is_valid].any()
    assert not first.gross[is_valid].any()


def test_the_curve_its_default_and_its_breakdown():
    drawn = applied("same_direction", invalid=4, violation=0.3)
    spec = changed(drawn.spec, inference={"hypothesis": {"x": 0.36}})
    result = pelcli.estimate(spec, drawn.data)
    table = result.tolerance.set_index("max_invalid")
    record = result.to_dict()["tolerant"]
    assert (record["fewest_invalid"], record["max_invalid"]) == (4, 4 + 36 // 5)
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
    assert others == [pytest.approx(linear, abs=0.008)] * 2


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
        "at most 9 of 29",
        "Refit",
        "Report the first row",
        "a common effect",
        "x = 0 is ruled out",
    ):
        assert phrase in head


def test_answers_that_add_nothing_stay_in_the_files_and_off_the_screen():
    drawn = applied("pairs")
    result = pelcli.estimate(drawn.spec, drawn.data)
    screen = str(result)
    assert "if you grant that" not in screen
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
