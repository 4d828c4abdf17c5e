"""A complete set's members, measured against those that agree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pelcli.engine.problem import Penalties
from pelcli.inference import recentring
from pelcli.inference.sums import regression_sums
from pelcli.pipeline import _before_the_fit, _pilots, fit, open_job, prepare
from pelcli.tolerance.scan import Scan

SPEC = {
    "model": {"outcome": "y", "endogenous": "x", "categorical": "judge"},
    "instruments": {"valid": "z", "uncertain": "judge"},
    "inference": {"weights": "w"},
}


def cases(effects):
    """Nine judges with unequal caseloads, of whom some have a direct effect."""
    rng = np.random.default_rng(0)
    judge = (9 * rng.random(900) ** 1.3).astype(int)
    z, error, noise = rng.normal(size=(3, 900))
    x = z + np.cos(judge) + error / 2 + noise
    y = x / 2 + error + pd.Series(effects, range(9)).fillna(0).to_numpy()[judge]
    weights = rng.uniform(0.5, 1.5, 900) * (1 + judge % 3)
    return pd.DataFrame({"y": y, "x": x, "z": z, "judge": judge, "w": weights})


@pytest.mark.parametrize("meaning", ["confounded", "direct"])
def test_a_violators_effect_reaches_no_other_members_moment(meaning):
    spec = SPEC | {"instruments": SPEC["instruments"] | {"violation": meaning}}
    found = []
    for effect in (3, 5):
        job = open_job(spec, cases({2: effect, 6: 3}))
        setup = prepare(job)
        fitted = _before_the_fit(job.spec, setup, _pilots(job.spec, setup, Penalties())[0])
        model = fit(job.spec, setup).model
        means = model.at(np.zeros(model.n_parameters)).weighted_sum(
            model.equal_weights, model.uncertain
        )
        found.append(means * model.units.moments.factor[model.uncertain])
        assert recentring.recentred(fitted, None).complete_sets[0].violators == [
            "judge=2",
            "judge=6",
        ]
    moves = np.diff(found, axis=0)[0]
    assert np.flatnonzero(abs(moves) > 0.01 * moves[2]).tolist() == [2]


@pytest.mark.parametrize("max_invalid", [None, 3, 9])
def test_the_fits_tried_are_the_local_minima_of_the_loss(max_invalid):
    job = open_job(SPEC, cases({0: -2, 3: 2, 4: 1.5}))
    setup = prepare(job)
    fitted = _before_the_fit(job.spec, setup, _pilots(job.spec, setup, Penalties())[0])
    sums = regression_sums(fitted)
    found = recentring._Recentring.of(fitted, sums, np.zeros(0, int), max_invalid)
    assert found.cut == pytest.approx(3.662, abs=1e-3)  # Bonferroni's, for ten sums at 0.05 / 20.
    sizes = Scan(sums.as_sums(), np.zeros(1), 0.05).fits[0].sizes
    trusted, others = sizes[:, 0] ** 2, np.sort(sizes[:, 1:]) ** 2
    if max_invalid is None:
        loss = trusted + others.clip(max=found.cut**2).sum(axis=1)
    else:
        loss = trusted + others[:, : max(9 - max_invalid, 1)].sum(axis=1)
    minima = [at for at in np.argsort(loss) if loss[at] == loss[max(at - 1, 0) : at + 2].min()]
    assert_allclose(found.sizes, sizes[minima])


def test_the_misfit_counts_violators_and_gross_sums_as_at_the_cut():
    sizes = np.array([[0.1, 3, 9, 0.5], [0.1, 2.5, 3.5, 3.9]])
    assert recentring._Recentring(np.array([0]), sizes, 4.0).misfit() == 16 + 9 + 16 + 0.25


def test_violators_are_near_the_largest_and_under_half_of_their_set():
    def choices(*sizes):
        found = recentring._Recentring(np.zeros(0, int), np.array(sizes, float), 4.0)
        return [each.tolist() for each in found.choices([np.arange(len(sizes[0]))])]

    assert choices([10, 7.1, 6.9, 0, 0, 0, 0, 0]) == [[0, 1]]
    assert choices([9, 9.5, 10, 8, 8.5, 0, 0]) == [[0, 1, 2]]
    assert choices(*5 * np.eye(7)) == [[0], [1], [2], [3]]
