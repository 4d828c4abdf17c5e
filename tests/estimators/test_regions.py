import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.emplike.descriptive import DescStatMV, DescStatUV

import pelcli
from tests.helpers import changed, linear_draw, method, plain, warned


def sets(region, name):
    return next(each for each in region["sets"] if each["method"] == name)


@pytest.fixture
def means():
    """The model that estimates two means, for which EL regions are a textbook case."""

    @pelcli.register("two_means", parameters=["a", "b"])
    def two_means(theta, data):
        return np.column_stack([data["a"] - theta["a"], data["b"] - theta["b"]])

    a, noise = np.random.default_rng(0).exponential(size=(2, 80))
    return {"model": {"kind": "two_means"}, "moments": {"valid": "m?"}}, pd.DataFrame(
        {"a": a, "b": a + noise}
    )


def test_the_el_interval_of_a_mean_agrees_with_statsmodels(means):
    spec, data = means
    result = pelcli.estimate(plain(spec | {"inference": {"el_ratio": True, "targets": "a"}}), data)
    (piece,) = sets(result.to_dict()["regions"][0], "el_ratio")["pieces"]
    assert piece == pytest.approx(DescStatUV(data["a"].to_numpy()).ci_mean(), abs=1e-5)


def test_joint_tests_and_boundaries_of_two_means(means):
    spec, data = means
    inference = {"joint": [["a", "b"]], "hypothesis": {"a": 1, "b": 2}}
    (region,) = pelcli.estimate(plain(spec | {"inference": inference}), data).to_dict()["regions"]
    theirs, covariance = DescStatMV(data.to_numpy()), data.cov(ddof=0).to_numpy() / 80
    np.testing.assert_allclose(region["covariance"], covariance)
    gap = data.mean().to_numpy() - [1, 2]
    assert region["tests"]["wald"]["statistic"] == pytest.approx(
        gap @ np.linalg.solve(covariance, gap)
    )
    assert region["tests"]["el_ratio"]["p_value"] == pytest.approx(
        theirs.mv_test_mean(np.array([1, 2]))[1]
    )
    for point in sets(region, "el_ratio")["boundary"][::6]:
        assert theirs.mv_test_mean(np.array(point))[0] == pytest.approx(
            stats.chi2.ppf(0.95, 2), abs=1e-4
        )


def test_an_irrelevant_instrument_gives_an_unbounded_set_and_says_so():
    drawn = linear_draw(n=200, instruments=2, invalid=0, valid_strength=0.0)
    spec = changed(drawn.spec, instruments={"uncertain": []}, inference={"joint": [["x"]]})
    result = pelcli.estimate(spec, drawn.data)
    found = sets(result.to_dict()["regions"][0], "el_ratio")
    assert found["shape"].startswith("unbounded")
    assert (found["pieces"][0][0], found["pieces"][-1][1]) == (None, None)
    assert warned(result, "The 95% EL-ratio set for x is unbounded")
    assert sum("EL-ratio set" in each for each in result.warnings) == 1


def test_a_set_in_pieces(small):
    model = {"kind": "nonlinear_iv", "residual": "y - b**2", "parameters": {"b": 1}}
    result = pelcli.estimate(
        {"model": model, "inference": {"joint": [["b"]]}},
        small.data.assign(y=small.data["z1"] + 0.25),
    )
    found = sets(result.to_dict()["regions"][0], "el_ratio")
    assert found["shape"] == "in pieces"
    np.testing.assert_allclose(found["pieces"][0], -np.array(found["pieces"][1])[::-1], atol=1e-6)


def test_ppel_for_xi_without_slack_is_the_closed_form_test_with_its_degrees_of_freedom(small):
    inference = {
        "targets": ["xi[w3_*]"],
        "zeta": 0,
        "projection": "paper",
        "joint": [["x", "xi[w3_1]"]],
    }
    result = pelcli.estimate(plain(changed(small.spec, inference=inference)), 10 * small.data + 1)
    tested, ppel = result.moments.tail(3), method(result, "ppel")
    assert ppel.index.tolist() == ["xi[w3_1]", "xi[w3_2]", "xi[w3_3]"]
    np.testing.assert_allclose(
        ppel[["estimate", "std_error"]], tested[["xi_estimate", "std_error"]] * 150 / 146, rtol=1e-6
    )
    assert result.to_dict()["regions"][0]["estimate"][1] == pytest.approx(ppel["estimate"].iloc[0])


def test_a_list_of_zeta_gives_each_ones_own_result(tmp_path, small):
    result = pelcli.estimate(changed(small.spec, inference={"zeta": [0.3, 0.05]}), small.data)
    for row in result.to_dict()["sensitivity"]:
        alone = pelcli.estimate(changed(small.spec, inference={"zeta": row["zeta"]}), small.data)
        assert method(alone, "ppel")["std_error"][row["parameter"]] == row["std_error"]
    result.save(tmp_path)
    assert len((tmp_path / "sensitivity.csv").read_text().splitlines()) == 9


def test_an_unknown_target(small):
    with pytest.raises(pelcli.SpecError, match="no uncertain moment 'w1'"):
        pelcli.estimate(changed(small.spec, inference={"joint": [["x", "xi[w1]"]]}), small.data)
