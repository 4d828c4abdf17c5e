"""The tolerant set, against trying every choice of instruments to drop."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pelcli
from pelcli.estimators import ratios as ratios_module
from pelcli.estimators.tolerant import Checks, _ratios
from pelcli.pipeline import fit, open_job, prepare
from tests.helpers import changed, linear_draw, method, pel, plain, save_job, warned
from tests.studies.test_applied import applied

CLIPPED = stats.norm.expect(lambda value: min(value**2, 2.25))
UNCLIPPED = 2 * stats.norm.cdf(1.5) - 1


def checks_for(drawn):
    job = open_job(plain(drawn.spec), drawn.data)
    estimation = fit(job.spec, prepare(job)[0])
    ratios, reference = _ratios(estimation), estimation.point.theta[0]
    return Checks(
        ratios, reference, ratios.crowding(reference), 0.95, 0.0
    ), estimation.model.units.parameters.factor[0]


def passes_by_enumeration(data, beta, count, weights, crowding):
    """Run the three checks on what each choice leaves, from the data themselves."""

    def residual(columns, on):
        return columns - on @ np.linalg.lstsq(on, columns)[0]

    controls = data[["c_1"]].assign(const=1.0).to_numpy()
    trusted = residual(data[["w1_1"]].to_numpy(), controls)
    z = np.c_[trusted, residual(data.filter(regex="^w[23]").to_numpy(), np.c_[controls, trusted])]
    scores = z * residual((data["y"] - beta * data["x"]).to_numpy(), controls)[:, None]
    scores /= np.linalg.norm(scores, axis=0)
    t, size = scores.sum(axis=0), z.shape[1]
    for dropped in combinations(range(1, size), count):
        left = np.setdiff1d(np.arange(size), dropped)
        factor, herd = np.clip(crowding, 1, len(left)), left[1:]
        if np.abs(t[left]).max() > stats.norm.isf(0.05 / 40 / size):
            continue
        if t[left] @ t[left] > factor * stats.chi2.isf(0.05 / 20, len(left) / factor):
            continue
        clip, slope, square = (1.5, UNCLIPPED, CLIPPED) if count else (np.inf, 1, 1)
        others = scores[:, herd] @ weights[herd]
        variance = ((weights[0] * scores[:, 0] + slope * others) ** 2).sum()
        variance += (square - slope**2) * max(weights[herd] @ weights[herd], others @ others)
        if (
            abs(weights[0] * t[0] + weights[herd] @ np.clip(t[herd], -clip, clip))
            <= stats.norm.isf(0.0225) * variance**0.5
        ):
            return True
    return False


@pytest.mark.parametrize(
    ("size", "kind"), [(5, "same_direction"), (9, "common_factor"), (12, "strongest_invalid")]
)
def test_the_set_contains_that_of_enumeration_and_little_more(size, kind):
    drawn = applied(kind, n=600, instruments=size, invalid=2, violation=0.15)
    checks, unit = checks_for(drawn)
    betas, ours, theirs = np.linspace(0.1, 0.9, 41) / unit, [], []
    t, strengths, spread = checks.ratios.at(betas)
    for count, found in zip([0, 1, 2, 3], checks.sets([0, 1, 2, 3]), strict=True):
        weights = checks.weights(
            strengths, spread, np.abs(t[:, 1:]) > checks.cut, np.full(41, count)
        )
        ours += [beta in found for beta in betas]
        theirs += [
            passes_by_enumeration(drawn.data, beta * unit, count, each, checks.crowding)
            for beta, each in zip(betas, weights, strict=True)
        ]
    ours, theirs = np.array(ours), np.array(theirs)
    assert ours[theirs].all()
    assert 10 < ours.sum() <= 1.15 * theirs.sum()


def test_the_ends_are_roots_and_both_ways_of_summing_agree(monkeypatch):
    drawn = applied("same_direction")
    checks = checks_for(drawn)[0]
    (found,) = checks.sets([12])
    (low, high), step = found.pieces[0], 1e-3 * np.diff(found.hull)[0]
    margins = checks.margins(
        np.array([low - step, low + step, high - step, high + step]), np.full(4, 12)
    )
    assert (margins > 0).tolist() == [True, False, False, True]
    monkeypatch.setattr(ratios_module, "_BLOCK", 0)
    other = checks_for(drawn)[0]
    assert other.crowding == pytest.approx(checks.crowding, rel=0.15)
    assert other.sets([12])[0].hull == pytest.approx(found.hull, abs=1e-3)


def test_the_curve_is_nested_and_ends_near_the_anderson_rubin_set():
    drawn = applied("same_direction", invalid=4, violation=0.3)
    content = pelcli.estimate(
        changed(drawn.spec, inference={"hypothesis": {"x": 0.33}}), drawn.data
    ).to_dict()
    table, record = pd.DataFrame(content["tolerance"]).set_index("max_invalid"), content["tolerant"]
    assert table.index.tolist() == [0, 1, 2, 4, 8, 12, 20, 40]
    assert table["shape"].tolist()[:4] == ["empty"] * 3 + ["bounded"]
    assert (record["fewest_invalid"], record["max_invalid"]) == (4, 8)
    for (_, smaller), (_, larger) in pairwise(table[3:].iterrows()):
        assert (
            larger["ci_lower"]
            <= smaller["ci_lower"]
            < 0.5
            < smaller["ci_upper"]
            <= larger["ci_upper"]
        )
    (ends,) = content["diagnostics"]["anderson_rubin_robust"]["sets"][0]["pieces"]
    assert table.loc[40, ["ci_lower", "ci_upper"]].tolist() == pytest.approx(ends, abs=0.06)

    counts = [record["breakdown"], record["breakdown"] + 1]
    around = pelcli.estimate(
        changed(drawn.spec, inference={"max_invalid": counts}), drawn.data
    ).tolerance
    assert (around["ci_lower"] > 0.33).tolist() == [True, False]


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
    assert sum("With no valid instrument" in each for each in result.warnings) == 1
    run = pel("estimate", save_job(tmp_path, drawn.spec, drawn.data), "--out", tmp_path / "out")
    assert "at most 12 of 21 uncertain ones are invalid" in run.stdout.splitlines()[4]
    assert pel("report", tmp_path / "out", "--out", tmp_path / "out").exit_code == 0
    with pytest.raises(pelcli.DataError, match=r"two ways forward.*max_invalid"):
        pelcli.estimate(drawn.spec | {"inference": {}}, drawn.data)


def test_many_weak_instruments_and_none_invalid():
    drawn = applied("judges", n=4000, instruments=400, trusted=False)
    result = pelcli.estimate(drawn.spec, drawn.data)
    assert 0 < result.tolerance["ci_lower"].item() < 0.5 < result.tolerance["ci_upper"].item() < 1
    assert not method(result, "pel").empty


def test_counts_shares_and_other_models(small):
    spec = changed(
        small.spec, inference={"max_invalid": ["50%", 0.3, 0, 99], "levels": [0.95, 0.9]}
    )
    result = pelcli.estimate(spec, small.data)
    assert result.tolerance["max_invalid"].tolist() == [5, 5, 3, 3, 0, 0, 11, 11]
    with pytest.raises(pelcli.SpecError, match="a count such as 5"):
        pelcli.estimate(changed(small.spec, inference={"max_invalid": 2.5}), small.data)
    for kind, reason in (
        ("counts", "needs linear_iv"),
        ("two_regressors", "exactly one endogenous"),
    ):
        drawn = applied(kind)
        assert warned(
            pelcli.estimate(changed(drawn.spec, inference={"max_invalid": 2}), drawn.data), reason
        )


def test_the_first_ten_lines_say_what_to_report():
    drawn = linear_draw(n=500, instruments=30, invalid=5)
    head = "\n".join(str(pelcli.estimate(drawn.spec, drawn.data)).splitlines()[:10])
    for phrase in (
        "PPEL",
        "at most 6 of 29",
        "Refit",
        "Report the first row",
        "x = 0 is ruled out",
    ):
        assert phrase in " ".join(head.split())
