"""Clusters, weights and HAC, and the diagnostics, against other packages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from ivmodels.confidence_set import ConfidenceSet
from ivmodels.tests import inverse_anderson_rubin_test
from linearmodels import IV2SLS, IVGMM
from scipy import stats

import pelcli
from tests.estimators.test_refit import refit_by_definition
from tests.helpers import changed, linear_draw, method, warned
from tests.optimality import largest_violation, linear_moments

VALID = ["w1", "w2_1", "w2_2"]
DRAWN = linear_draw(n=400, instruments=12, invalid=3, cluster_size=5)
DATA = DRAWN.data.assign(weight=np.random.default_rng(0).uniform(1, 9, 400)).sample(
    frac=1, random_state=0
)
SPEC = changed(DRAWN.spec, instruments={"valid": VALID, "uncertain": ["w2_[3-8]", "w3_*"]}) | {
    "inference": {"small_sample": False}
}
EXOGENOUS = DATA[["z1", "z2"]].assign(const=1.0)
KINDS = {
    "robust": ({}, {"cov_type": "robust"}),
    "classical": ({"covariance": "classical"}, {"cov_type": "unadjusted", "debiased": True}),
    "clustered": ({"cluster": "cluster"}, {"cov_type": "clustered", "clusters": DATA["cluster"]}),
    "hac": ({"covariance": "hac", "lags": 4}, {"cov_type": "kernel", "bandwidth": 4}),
}
CASES = [
    (kind, weighted)
    for kind in KINDS
    for weighted in (False, True)
    if (kind, weighted) != ("classical", True)
]


def fit(data=DATA, spec=SPEC, **inference):
    return pelcli.estimate(changed(spec, inference=inference), data)


@pytest.mark.parametrize(("kind", "weighted"), CASES)
def test_two_stage_and_its_first_stage_agree_with_linearmodels(kind, weighted):
    inference, options = KINDS[kind]
    result = fit(**inference, **{"weights": "weight"} if weighted else {})
    weights = DATA["weight"] if weighted else None
    theirs = IV2SLS(DATA["y"], EXOGENOUS, DATA["x"], DATA[VALID], weights=weights).fit(**options)
    ours = method(result, "2sls").loc[theirs.params.index]
    np.testing.assert_allclose(
        ours[["estimate", "std_error"]], np.c_[theirs.params, theirs.std_errors], atol=1e-8, rtol=0
    )

    first = IV2SLS(DATA["x"], EXOGENOUS.join(DATA[VALID]), None, None, weights=weights).fit(
        **options
    )
    slopes = first.params[VALID]
    (strength,) = result.to_dict()["diagnostics"]["first_stage"]["regressors"]
    assert strength["f"] == pytest.approx(
        slopes @ np.linalg.solve(first.cov.loc[VALID, VALID], slopes) / 3
    )


@pytest.mark.parametrize("kind", ["robust", "clustered", "hac"])
def test_hansens_j_agrees_with_linearmodels(kind):
    inference, options = KINDS[kind]
    settings = {
        "weight_type" if key == "cov_type" else key: value for key, value in options.items()
    }
    theirs = IVGMM(DATA["y"], EXOGENOUS, DATA["x"], DATA[VALID], **settings).fit().j_stat
    ours = fit(**inference).to_dict()["diagnostics"]["hansen_j"]
    assert (ours["statistic"], ours["df"]) == (pytest.approx(theirs.stat), theirs.df)


@pytest.mark.parametrize("kind", ["robust", "clustered", "hac"])
def test_ppel_uses_the_same_kind_of_variance_as_two_stage(kind):
    spec = changed(SPEC, model={"controls": []}, instruments={"valid": "w1", "uncertain": []})
    data = DATA.sort_index()
    result = fit(data, spec, **KINDS[kind][0], weights="weight", zeta=0)
    for name in ("ppel", "pel", "el"):
        np.testing.assert_allclose(
            method(result, name)["std_error"], method(result, "2sls")["std_error"], rtol=1e-6
        )


def test_clusters_are_the_observations_of_the_fit():
    result = fit(cluster="cluster", weights="weight")
    g, derivatives = linear_moments(result, DATA)
    totals = (
        pd.get_dummies(DATA["cluster"]).to_numpy().T
        * (DATA["weight"] / DATA["weight"].mean()).to_numpy()
    )
    assert largest_violation(result, totals @ g, np.tensordot(totals, derivatives, 1)) < 1e-6
    np.testing.assert_allclose(
        result.tuning["bic"], result.tuning["el_ratio"] + np.log(80) * result.tuning["df"]
    )


def test_repeating_every_row_within_its_cluster_changes_nothing():
    once = DATA.assign(row=range(400))
    # These keys leave the scales uncorrected too: a cluster's leverage is not counted as a row's.
    keys = {"projection": "paper"}
    plain, repeated = fit(once, **keys), fit(pd.concat([once] * 3), cluster="row", **keys)
    for name in ("ppel", "pel", "2sls"):
        pd.testing.assert_frame_equal(method(repeated, name), method(plain, name), atol=1e-7)


def test_the_clustered_refit_follows_its_definition():
    result = fit(cluster="cluster")
    expected = refit_by_definition(result, DATA, ["x"], DATA["cluster"].to_numpy())
    np.testing.assert_allclose(
        method(result, "refit")[["estimate", "std_error"]], expected, rtol=1e-7
    )


def test_fixed_effects_within_clusters_are_absorbed():
    result = fit(
        spec=changed(SPEC, model={"controls": ["z1", "z2", "cluster"], "categorical": "cluster"}),
        cluster="cluster",
    )
    exogenous = DATA[["z1", "z2"]].join(pd.get_dummies(DATA["cluster"], prefix="c", dtype=float))
    theirs = IV2SLS(DATA["y"], exogenous, DATA["x"], DATA[VALID]).fit(**KINDS["clustered"][1])
    ours = method(result, "2sls")
    assert ours.index.tolist() == method(result, "ppel").index.tolist() == ["x", "z1", "z2"]
    np.testing.assert_allclose(ours["std_error"], theirs.std_errors[ours.index], atol=1e-8)


def test_one_missing_row_rule_covers_weights_and_clusters():
    data = DATA.astype({"cluster": float})
    data.loc[0, "weight"] = data.loc[1, "cluster"] = np.nan
    data.loc[2, "weight"] = 0
    result = fit(data, cluster="cluster", weights="weight")
    assert result.to_dict()["n_dropped"] == 3
    pd.testing.assert_frame_equal(
        result.estimates, fit(DATA.drop([0, 1, 2]), cluster="cluster", weights="weight").estimates
    )
    with pytest.raises(pelcli.DataError, match="index 7: weights cannot be negative"):
        fit(DATA.assign(weight=np.where(DATA.index == 7, -1, 1)), weights="weight")


def test_few_clusters():
    assert warned(
        fit(DATA.assign(cluster=DATA["cluster"] % 30), cluster="cluster"), "only 30 clusters"
    )
    with pytest.raises(pelcli.DataError, match="Too few clusters"):
        fit(DATA.assign(cluster=DATA["cluster"] % 2), cluster="cluster")


@pytest.mark.parametrize(
    "inference",
    [
        {"covariance": "hac", "cluster": "cluster"},
        {"covariance": "classical", "cluster": "cluster"},
        {"covariance": "classical", "weights": "weight"},
        {"covariance": "hac", "el_ratio": True},
        {"covariance": "hac", "lags": 300},
        {"lags": 2},
    ],
)
def test_an_unsupported_combination_is_refused(inference):
    with pytest.raises(pelcli.SpecError, match=r"inference\."):
        fit(**inference)


def anderson_rubin_pieces(result, name):
    sets = result.to_dict()["diagnostics"][name]["sets"]
    return [
        [-np.inf if low is None else low, np.inf if high is None else high]
        for low, high in sets[0]["pieces"]
    ]


@pytest.mark.parametrize("n_endogenous", [1, 2])
def test_anderson_rubin_agrees_with_ivmodels_in_every_shape(n_endogenous):
    shapes = set()
    for seed, strength in enumerate([0, 0.1, 0.15, 0.8] * 6):
        data = linear_draw(
            seed,
            n=200,
            instruments=5,
            invalid=1,
            valid_strength=strength,
            relevant=0,
            endogeneity=0.9,
        ).data
        data["x2"] = data.eval("w2_1 + 0.3 * w3_1")
        endogenous = ["x", "x2"][:n_endogenous]
        result = pelcli.select(
            changed(SPEC, model={"endogenous": endogenous}, instruments={"uncertain": ["w2_3"]}),
            data,
        )
        z, x, y, w, c = (
            data[names].to_numpy() for names in (VALID, ["x"], "y", endogenous[1:], ["z1", "z2"])
        )
        quadric = inverse_anderson_rubin_test(z, x, y, alpha=0.05, W=w if w.size else None, C=c)
        expected = ConfidenceSet.from_quadric(quadric).boundaries
        np.testing.assert_allclose(
            anderson_rubin_pieces(result, "anderson_rubin"), expected, rtol=1e-7
        )
        shapes.add(result.to_dict()["diagnostics"]["anderson_rubin"]["sets"][0]["shape"])
    assert shapes >= {"bounded", "unbounded", "unbounded and in pieces"}


def test_the_robust_anderson_rubin_set_ends_where_a_regression_rejects():
    (piece,) = anderson_rubin_pieces(fit(cluster="cluster"), "anderson_rubin_robust")
    for end in piece:
        clustering = {"groups": DATA["cluster"], "use_correction": False}
        test = sm.OLS(DATA["y"] - end * DATA["x"], DATA[VALID].join(EXOGENOUS)).fit(
            cov_type="cluster", cov_kwds=clustering
        )
        assert test.wald_test(np.eye(6)[:3], scalar=True).statistic == pytest.approx(
            stats.chi2.ppf(0.95, 3)
        )


def test_warnings_and_withheld_statistics(small):
    assert warned(
        fit(spec=changed(SPEC, instruments={"valid": ["w1", "w3_1"], "uncertain": "w2_*"})),
        "over-identification",
    )
    weak, captured = (
        linear_draw(valid_strength=0.05, instruments=12),
        linear_draw(kind="majority_invalid"),
    )
    assert warned(pelcli.select(weak.spec, weak.data), "weak for x")
    assert warned(
        pelcli.select(changed(captured.spec, tuning={"pi": 2}), captured.data),
        "disagrees with the trusted moments",
    )
    assert (
        "just identify"
        in pelcli.select(small.spec, small.data).to_dict()["diagnostics"]["hansen_j"]["withheld"]
    )
    assert warned(fit(covariance="hac"), "The refit is withheld")
