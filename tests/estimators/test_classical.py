"""OLS, LIML, the stages and the weak-instrument sets, against other packages."""

import numpy as np
import pandas as pd
import pytest
from ivmodels.tests import inverse_conditional_likelihood_ratio_test
from linearmodels.iv import IV2SLS, IVLIML

import pelcli
from tests.helpers import applied, changed, method, plain

INSTRUMENTS = ["z1", "z2", "z3", "z4"]
SPEC = {
    "model": {"outcome": "y", "endogenous": ["x"], "controls": ["c"]},
    "instruments": {"valid": INSTRUMENTS},
}
COLUMNS = ["estimate", "std_error"]


def drawn(seed=0, strength=0.3, n=400):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=[*INSTRUMENTS, "c", "u"])
    data["z2"] = 40 * (data["z2"] + 0.5 * data["z1"] + 0.3 * data["c"]) + 100
    data["cell"] = rng.integers(12, size=n)
    data["group"] = rng.integers(60, size=n)
    data["w"] = rng.uniform(0.3, 3, n)
    error = (0.6 * data["u"] + rng.normal(size=n)) * (1 + 0.5 * data["z1"].abs())
    signal = data["z1"] + data["z3"] - data["z4"]
    data["x"] = strength * signal + data["c"] + 0.1 * data["cell"] + data["u"]
    data["x2"] = data["z3"] + data["z4"] + 0.3 * error + rng.normal(size=n)
    data["y"] = 0.5 * data["x"] - data["c"] + 0.2 * data["cell"] + error
    return data


def assert_agree(ours, theirs, names):
    assert ours.loc[names, "estimate"].to_numpy() == pytest.approx(theirs.params[names], rel=1e-6)
    assert ours.loc[names, "std_error"].to_numpy() == pytest.approx(
        theirs.std_errors[names], rel=1e-6
    )


@pytest.mark.parametrize("endogenous", [["x"], ["x", "x2"]], ids=["one", "two"])
@pytest.mark.parametrize("absorbed", [False, True], ids=["plain", "effects"])
@pytest.mark.parametrize(
    "inference",
    [{}, {"weights": "w"}, {"cluster": "group"}, {"weights": "w", "cluster": "group"}],
    ids=lambda keys: "+".join(keys) or "robust",
)
def test_ols_liml_and_the_stages_match_linearmodels(inference, absorbed, endogenous):
    data = drawn()
    model = {"endogenous": endogenous} | ({"absorb": "cell"} if absorbed else {})
    result = pelcli.estimate(plain(changed(SPEC, model=model, inference=inference)), data)
    effects = pd.get_dummies(data["cell"], prefix="cell", dtype=float)
    controls = data[["c"]].join(effects if absorbed else pd.Series(1.0, data.index, name="const"))
    weights = data["w"] if "weights" in inference else None
    variance = (
        {"cov_type": "clustered", "clusters": data["group"]} if "cluster" in inference else {}
    )

    def least_squares(left, right):
        fit = IV2SLS(data[left], controls.join(data[right]), None, None, weights=weights)
        return fit.fit(**variance)

    names = [*endogenous, "c"] + ([] if absorbed else ["const"])
    assert_agree(method(result, "ols"), least_squares("y", endogenous), names)
    liml = IVLIML(data["y"], controls, data[endogenous], data[INSTRUMENTS], weights=weights)
    assert_agree(method(result, "liml"), liml.fit(**variance), names)
    stages = result.stages.set_index(["equation", "instrument"])
    for left in [*endogenous, "y"]:
        assert_agree(stages.loc[left], least_squares(left, INSTRUMENTS), INSTRUMENTS)


def test_a_stage_is_the_regression_that_a_user_would_run():
    """This holds for the corrected errors and their degrees of freedom too."""
    data = drawn()
    inference = {"cluster": "group", "weights": "w"}
    stages = pelcli.estimate(changed(SPEC, inference=inference), data).stages
    regression = {"model": {"outcome": "x", "controls": ["c", *INSTRUMENTS]}, "instruments": {}}
    direct = method(pelcli.estimate(regression | {"inference": inference}, data), "ols")
    columns = [*COLUMNS, "ci_lower", "ci_upper"]
    assert stages.query("equation == 'x'")[columns].to_numpy() == pytest.approx(
        direct.loc[INSTRUMENTS, columns].to_numpy(), rel=1e-6
    )


@pytest.mark.parametrize(("seed", "strength"), [(0, 0.4), (1, 0.12), (2, 0.1), (4, 0.05), (5, 0)])
def test_the_classical_clr_set_matches_ivmodels(seed, strength):
    data = drawn(seed, strength)
    spec = changed(SPEC, inference={"covariance": "classical"})
    (ours,) = pelcli.estimate(spec, data).to_dict()["diagnostics"]["clr"]["sets"]
    theirs = inverse_conditional_likelihood_ratio_test(
        Z=data[INSTRUMENTS].to_numpy(),
        X=data[["x"]].to_numpy(),
        y=data["y"].to_numpy(),
        C=data[["c"]].to_numpy(),
        tol=1e-8,
    )
    expected = np.array(sorted(theirs.boundaries), dtype=float)
    expected[np.isinf(expected)] = np.nan
    assert np.array(ours["pieces"], dtype=float) == pytest.approx(expected, rel=1e-4, nan_ok=True)


def test_one_instrument_needs_no_clr_set_and_its_liml_is_two_stage():
    result = pelcli.estimate(SPEC | {"instruments": {"valid": ["z1"]}}, drawn())
    assert "several trusted instruments" in result.to_dict()["diagnostics"]["clr"]["withheld"]
    assert method(result, "liml")[COLUMNS].equals(method(result, "2sls")[COLUMNS])
    first, reduced = result.stages["estimate"]
    assert reduced / first == pytest.approx(method(result, "2sls").loc["x", "estimate"])


def test_the_robust_set_of_two_regressors_is_never_lost_to_a_stalled_search():
    for seed in range(25):
        study = applied("two_regressors", seed)
        result = pelcli.estimate(changed(study.spec, instruments={"uncertain": []}), study.data)
        assert len(result.to_dict()["diagnostics"]["anderson_rubin_robust"].get("sets", [])) == 2
