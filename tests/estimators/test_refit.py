"""The refit against its definition, written out with n x n matrices."""

import numpy as np
import pytest
from scipy import stats

import pelcli
from tests.helpers import changed, linear_draw, method, plain, warned


def refit_by_definition(result, data, endogenous, groups=None):
    n, moments = (
        len(data),
        result.moments.query("selected").set_index("moment").drop(["const", "z1", "z2"]),
    )
    groups = np.arange(n) if groups is None else groups
    members = (groups[:, None] == np.unique(groups)).astype(float)
    controls = data[["z1", "z2"]].assign(const=1.0).to_numpy()
    annihilator = np.eye(n) - controls @ np.linalg.pinv(controls)
    y, x = annihilator @ data["y"].to_numpy(), annihilator @ data[endogenous].to_numpy()
    z = annihilator @ (data[moments.index] / moments["scale"]).to_numpy()

    k, n_obs, s = z.shape[1], members.shape[1], z.T @ z / n
    kernel = z @ np.linalg.solve(s + (k + 3) / n_obs * np.trace(s) / k * np.eye(k), z.T)
    own = kernel * (members @ members.T)
    chosen = result.tuning.query("chosen").iloc[0]
    tau = np.sqrt(n_obs) * (chosen["pi"] + chosen["nu"])
    kappa, c = stats.truncnorm(-tau, tau).var(), n / (n - 3)
    start = method(result, "pel")["estimate"][endogenous].to_numpy()
    inverse = np.linalg.inv(x.T @ (kernel - c * own) @ x)
    estimate = start + inverse @ x.T @ (kernel - kappa * c * own) @ (y - x @ start)

    e = y - x @ estimate
    pairs = np.array([(members.T * column) @ (kernel - own) @ (members.T * e).T for column in x.T])
    scores = pairs.sum(axis=1)
    middle = scores @ scores.T + np.einsum("agh,bhg->ab", pairs, pairs)
    return np.c_[estimate, np.sqrt(np.diag(inverse @ middle @ inverse) / kappa)]


@pytest.mark.parametrize("instruments", [20, 150])
@pytest.mark.parametrize("endogenous", [["x"], ["x", "x2"]])
def test_the_refit_follows_its_definition(instruments, endogenous):
    drawn = linear_draw(n=100, instruments=instruments, invalid=3)
    data = drawn.data.assign(x2=drawn.data.eval("2 * w2_1 - w2_2 + 0.3 * w3_1")) * 3 + 1
    spec = changed(
        drawn.spec,
        model={"endogenous": endogenous},
        instruments={"valid": ["w1", "w2_1"], "uncertain": ["w2_*", "w3_[23]"]},
        tuning={"rule": 1},  # It gives the refit however weak the instruments are.
    )
    result = pelcli.estimate(plain(spec), data)
    ours = method(result, "refit")
    np.testing.assert_allclose(
        ours[["estimate", "std_error"]], refit_by_definition(result, data, endogenous), rtol=1e-7
    )
    assert "no proof" in ours["caveat"].iloc[0]


def test_the_refit_is_withheld_on_raw_moments(small):
    result = pelcli.estimate(changed(small.spec, tuning={"standardize": False}), small.data)
    assert method(result, "refit").empty
    assert warned(result, "The refit is withheld")
