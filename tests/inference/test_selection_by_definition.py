"""Double selection, and PPEL's variance after it, with a regression for every candidate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pelcli
from tests.definitions import Sandwich, least_squares
from tests.helpers import method


def drawn(n, n_controls, n_predicting, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, n_controls))).add_prefix("c")
    controls = data.to_numpy()
    for name in ("z", "u1", "u2"):
        slopes = rng.uniform(0, 0.7, n_controls) * (rng.permutation(n_controls) < n_predicting)
        data[name] = controls @ slopes + rng.normal(size=n)
    error = rng.normal(size=n)
    data["x"] = data.eval("z + 0.5 * u1 + 0.3 * c1") + 0.5 * error + rng.normal(size=n)
    return data.assign(y=data.eval("x + 2 * c0") + error, w=rng.uniform(0.5, 2, n), const=1.0)


def forward_selection(data, start):
    weights = data["w"].to_numpy()
    candidates = list(data.filter(regex=r"c\d"))
    chosen = list(start)

    def net(names):
        right = data[[*chosen, "const"]].to_numpy()
        left = data[names].to_numpy()
        return left - right @ least_squares(left, right, weights)

    while len(chosen) + 3 < int(0.4 * len(data)):
        if not (rest := [name for name in candidates if name not in chosen]):
            break
        controls, others = net(rest), net(["u1", "u2"])
        sizes = np.outer(weights @ others**2, weights @ controls**2)
        best_predicted = (((others.T * weights) @ controls) ** 2 / sizes).max(axis=1).argmax()
        excesses = []
        for target, n_tests in (("z", 1), ("x", 1), (["u1", "u2"][best_predicted], 2)):
            scores = controls * net([target]) * weights[:, None]
            ratios = abs(scores.mean(axis=0)) / scores.std(axis=0) * len(data) ** 0.5
            excesses.append(ratios / max(stats.norm.isf(0.25 / n_tests / len(candidates)), 2))
        if np.max(excesses) <= 1:
            break
        chosen.append(rest[np.max(excesses, axis=0).argmax()])
    return chosen


@pytest.mark.parametrize(
    ("n", "n_controls", "n_predicting", "seed"),
    [(120, 40, 5, 0), (120, 40, 5, 1), (40, 60, 30, 0), (100, 5, 1, 0), (100, 5, 1, 3)],
)
def test_the_controls_that_join_and_ppel_with_them(n, n_controls, n_predicting, seed):
    data = drawn(n, n_controls, n_predicting, seed)
    inference = {"weights": "w", "zeta": 0}
    spec = {
        "model": {"outcome": "y", "endogenous": "x", "penalized_controls": "c[0-9]*"},
        "instruments": {"valid": "z", "uncertain": "u?"},
        "inference": inference,
    }
    result = pelcli.estimate(spec, data)
    penalized = result.to_dict()["penalized"]
    chosen = forward_selection(data, penalized["kept"])
    assert set(chosen) == {*penalized["kept"], *penalized["predicting"]}

    regressors, instruments = (data[[first, *chosen, "const"]].to_numpy() for first in "xz")
    sandwich = Sandwich(data, inference, instruments)
    effective = instruments @ np.linalg.inv((regressors.T * sandwich.weights) @ instruments)
    theta = effective.T @ (sandwich.weights * data["y"])
    error = sandwich(effective[:, 0], data["y"].to_numpy() - regressors @ theta).item() ** 0.5
    assert_allclose(method(result, "2sls").loc["x", "std_error"], error, rtol=1e-6)
    if n_controls == 5:  # With more, PPEL may project out some that are still at zero.
        widening = (n / (n - 2 - len(penalized["kept"]))) ** 0.5
        assert_allclose(method(result, "ppel").loc["x", "std_error"], error * widening, rtol=1e-6)
