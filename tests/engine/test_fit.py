import numpy as np
import pytest
from pandas.testing import assert_series_equal

import pelcli
from tests.helpers import changed, linear_draw, method, plain, warned
from tests.optimality import largest_violation, linear_moments

PENALTIES = ["l1", "scad", "mcp"]


@pytest.mark.parametrize("instruments", [20, 120], ids=["fewer_than_rows", "more_than_rows"])
@pytest.mark.parametrize("multiplier", PENALTIES)
@pytest.mark.parametrize("auxiliary", PENALTIES)
def test_reported_numbers_meet_the_optimality_conditions(auxiliary, multiplier, instruments):
    draw = linear_draw(n=100, instruments=instruments, invalid=6)
    spec = changed(draw.spec, penalty={"auxiliary": auxiliary, "multiplier": multiplier})
    result = pelcli.estimate(spec, draw.data)
    assert result.tuning["converged"].all()
    assert not result.moments["selected"].all()
    assert result.moments.query("role == 'uncertain'")["binding"].any()
    assert largest_violation(result, *linear_moments(result, draw.data)) < 1e-6


@pytest.mark.parametrize("multiplier", PENALTIES)
def test_conditions_hold_in_raw_units_where_the_multiplier_penalty_bends(small, multiplier):
    data = small.data * np.linspace(0.7, 1.5, small.data.shape[1]) + 1
    tuning = {"pi": 0.08, "nu": 0.02, "standardize": False}
    spec = changed(small.spec, tuning=tuning, penalty={"multiplier": multiplier})
    result = pelcli.estimate(spec, data)
    assert (result.moments["scale"] == 1).all()
    assert result.moments.query("role == 'uncertain'")["multiplier"].abs().max() > 0.02
    assert largest_violation(result, *linear_moments(result, data)) < 1e-6


def test_the_independent_check_notices_a_wrong_estimate(small):
    result = pelcli.estimate(small.spec, small.data)
    shifted = small.data.assign(y=small.data["y"] + 1e-3 * small.data["x"])
    assert largest_violation(result, *linear_moments(result, shifted)) > 1e-5


def test_a_released_moment_reports_its_weighted_mean(small):
    result = pelcli.estimate(small.spec, small.data)
    g, _ = linear_moments(result, small.data)
    xi, multiplier = result.moments["xi"].to_numpy(), result.moments["multiplier"].to_numpy()
    weights = 1 / (1 + (g - xi) @ multiplier)
    released = (xi != 0) & (multiplier == 0)
    assert released.any()
    np.testing.assert_allclose(xi[released], np.average(g, axis=0, weights=weights)[released])


def test_a_tiny_pi_gives_el_on_the_valid_moments(small):
    instruments = {"valid": ["w1", "w2_1", "w2_2"], "uncertain": ["w2_[3-8]", "w3_*"]}
    spec = changed(small.spec, instruments=instruments, tuning={"pi": 1e-9})
    result = pelcli.estimate(spec, small.data)
    assert_series_equal(
        method(result, "pel")["estimate"], method(result, "el")["estimate"], atol=1e-6, rtol=0
    )


def test_no_multiplier_penalty_and_a_large_pi_give_el_on_all_moments(small):
    spec = changed(small.spec, instruments={"uncertain": ["w2_*"]}, tuning={"pi": 10, "nu": 0})
    penalized = pelcli.estimate(plain(spec), small.data)
    alone = pelcli.estimate(
        changed(plain(small.spec), instruments={"valid": ["w1", "w2_*"], "uncertain": []}),
        small.data,
    )
    for column in ("estimate", "std_error"):
        assert_series_equal(
            method(penalized, "pel")[column], method(alone, "el")[column], atol=1e-7, rtol=0
        )


def test_valid_moments_that_contradict_each_other_are_an_error(small):
    data = small.data.copy()
    # Two groups of rows with the same regressors, whose outcomes lie far apart: no intercept
    # falls inside both groups. Only weights of zero on them would do, and those do not count.
    data.loc[:23, ["x", "z1", "z2"]] = 0.0
    data.loc[:23, "y"] = [-11, -10, 10, 11] * 6
    data["low"], data["high"] = (
        (data.index < 24) & (data["y"] < 0),
        (data.index < 24) & (data["y"] > 0),
    )
    spec = changed(small.spec, instruments={"valid": ["w1", "low", "high"]})
    with pytest.raises(pelcli.FitError, match="convex hull"):
        pelcli.estimate(spec, data)


def test_a_failed_grid_point_is_marked_and_never_chosen():
    draw = linear_draw(n=40, instruments=60, invalid=3)
    spec = changed(draw.spec, penalty={"multiplier": "scad"}, tuning={"pi": [0.05, 2], "nu": 0.01})
    result = pelcli.select(spec, draw.data)
    assert result.tuning["converged"].tolist() == [True, False]
    assert result.tuning["chosen"].tolist() == [True, False]
    assert result.to_dict()["tuning"][1]["bic"] is None
    assert warned(result, "did not converge")
