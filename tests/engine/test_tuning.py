import numpy as np
import pytest

import pelcli
from pelcli.pipeline import fit, open_job, prepare
from tests.helpers import changed, linear_draw, method, warned


@pytest.mark.parametrize("instruments", [15, 130])
@pytest.mark.parametrize("seed", range(3))
def test_units_origins_and_order_change_nothing(seed, instruments):
    draw, rng = (
        linear_draw(seed, n=100, instruments=instruments, invalid=5),
        np.random.default_rng(seed),
    )
    size = draw.data.shape[1]
    factor = 10 ** rng.uniform(-5, 5, size) * rng.choice([-1, 1], size)
    moved = (draw.data + rng.uniform(-1000, 1000, size)) * factor
    moved = moved.iloc[rng.permutation(len(moved)), rng.permutation(size)]
    before, after = pelcli.estimate(draw.spec, draw.data), pelcli.estimate(draw.spec, moved)

    def selected(result):
        return set(result.moments.query("selected")["moment"])

    assert selected(before) == selected(after)
    slopes, ratio = ["x", "z1", "z2"], factor[0] / factor[1:4]
    for name in before.estimates["method"].unique():
        old, new = (method(each, name).reindex(slopes) for each in (before, after))
        np.testing.assert_allclose(new["estimate"] / ratio, old["estimate"], atol=1e-6)
        np.testing.assert_allclose(new["std_error"] / np.abs(ratio), old["std_error"], atol=1e-6)


def test_the_lowest_bic_wins_and_follows_its_formula(small):
    spec = changed(
        small.spec, tuning={"pi": {"from": 0.01, "to": 0.1, "count": 4}, "nu": [0.05, 0.1]}
    )
    tuning = pelcli.select(spec, small.data).tuning
    assert tuning["pi"].tolist() == pytest.approx(2 * list(np.geomspace(0.01, 0.1, 4)))
    np.testing.assert_allclose(tuning["bic"], tuning["el_ratio"] + np.log(150) * tuning["df"])
    assert (tuning["df"] == 4 + 11 - tuning["n_selected"]).all()
    assert tuning.query("chosen")["bic"].item() == pytest.approx(tuning["bic"].min())


def test_a_large_nu_is_flagged(small):
    result = pelcli.select(changed(small.spec, tuning={"nu": [0.05, 5]}), small.data)
    assert warned(result, "largest ν")
    assert warned(result, "No uncertain moment binds")


def test_the_guard_bars_a_captured_fit_and_warns_when_no_other_is_left():
    draw = linear_draw(kind="majority_invalid", relevant=0, valid_strength=0.2)
    mixed = pelcli.estimate(changed(draw.spec, tuning={"pi": [0.02, 2]}), draw.data)
    assert mixed.tuning["passes_guard"].tolist() == [True, False]
    assert mixed.tuning["bic"].idxmin() == 1
    assert method(mixed, "pel")["estimate"]["x"] == pytest.approx(0.5, abs=0.6)
    captured = pelcli.select(changed(draw.spec, tuning={"pi": 2}), draw.data)
    assert warned(captured, "DO NOT TRUST")


def test_auto_goes_to_smaller_pi_until_the_guard_is_met():
    draw = linear_draw(kind="majority_invalid", n=300)
    # The L1 penalty never lets go, so 28 invalid moments pull with their full force.
    result = pelcli.select(changed(draw.spec, penalty={"auxiliary": "l1"}), draw.data)
    assert len(result.tuning) > 4
    assert result.tuning.query("chosen")["passes_guard"].item()


@pytest.mark.parametrize("seed", range(12))
def test_no_fit_on_the_path_rests_on_a_ledge(seed):
    """A rejected moment with no multiplier has a range of ξ, and SCAD is flat over all of it."""
    draw = linear_draw(seed, n=1000, instruments=32, invalid=6)
    job = open_job(draw.spec, draw.data)
    path = fit(job.spec, prepare(job)).path
    for each in path.grid:
        point = each.fit.point
        loose = (point.auxiliary != 0) & (point.multipliers == 0)
        sizes = np.abs(point.auxiliary / path.scale.moments)[loose]
        assert sizes.min() - each.nu > 0.999 * 3.7 * each.pi


@pytest.mark.parametrize("seed", range(4))
def test_newtons_path_is_that_of_the_rounds(seed, monkeypatch):
    draw = linear_draw(seed, n=300, instruments=100, invalid=6)
    followed = pelcli.select(draw.spec, draw.data).tuning
    monkeypatch.setattr("pelcli.engine.fit._followed", lambda problem, earlier: None)
    descended = pelcli.select(draw.spec, draw.data).tuning
    assert followed["n_selected"].nunique() > 1
    assert followed["n_selected"].tolist() == descended["n_selected"].tolist()
    np.testing.assert_allclose(followed["bic"], descended["bic"], atol=1e-5)
