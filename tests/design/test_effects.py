"""Fixed effects and projected controls, against pyfixest and against dummies made by hand."""

import numpy as np
import pandas as pd
import pytest
import yaml
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import pelcli
from pelcli.design import columns
from pelcli.linalg import effects
from tests.helpers import ROOT, changed, method, pel, plain, save_job, warned

SPEC = {
    "model": {"outcome": "y", "endogenous": "x", "controls": ["c"]},
    "instruments": {"valid": ["z1", "z2"], "uncertain": "u?"},
}


def panel(n=3000, levels=(300, 40, 7), seed=0):
    """Unbalanced, with singletons, and with effects in every variable."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {f"f{at}": (size * rng.random(n) ** 2).astype(int) for at, size in enumerate(levels)}
    )
    shared = sum(rng.normal(size=size)[data[f"f{at}"]] for at, size in enumerate(levels))
    for name in ("c", "z1", "z2", "u1", "u2"):
        data[name] = rng.normal(size=n) + 0.5 * shared
    error = rng.normal(size=n) * (1 + (data["z1"] > 0))
    data["x"] = data.eval("z1 + 0.5 * z2 + 0.3 * u1 + c") + 0.5 * error + rng.normal(size=n)
    data["y"] = data.eval("0.5 * x - c") + shared + error
    return data.assign(
        weight=rng.uniform(0.2, 5, n), group=data["f0"] % 45, k=rng.integers(0, 20, n)
    )


def fit(data, **sections):
    return pelcli.estimate(plain(changed(SPEC, **sections)), data)


def numbers(result, name="2sls"):
    return method(result, name)[["estimate", "std_error"]]


@pytest.mark.parametrize(
    "inference", [{}, {"weights": "weight"}, {"weights": "weight", "cluster": "group"}]
)
@pytest.mark.parametrize(
    ("absorb", "formula", "levels"),
    [
        (["f0"], "f0", (300, 40, 7)),
        (["f0", "f1"], "f0 + f1", (300, 40, 7)),
        (["f2", "f1", "f0"], "f0 + f1 + f2", (300, 40, 7)),
        (["f0", "f1", "f2"], "f0 + f1 + f2", (700, 600, 7)),
        (["f0", {"interact": ["f1", "f2"]}], "f0 + f1^f2", (300, 40, 7)),
    ],
)
def test_two_stage_agrees_with_pyfixest(absorb, formula, levels, inference):
    import pyfixest

    data = panel(levels=levels)
    result = fit(data, model={"absorb": absorb}, inference=inference)
    theirs = pyfixest.feols(
        f"y ~ c | {formula} | x ~ z1 + z2",
        data,
        vcov={"CRV1": "group"} if "cluster" in inference else "hetero",
        weights=inference.get("weights"),
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        fixef_rm="singleton",
    )
    expected = pd.concat([theirs.coef(), theirs.se()], axis=1).loc[["x", "c"]]
    assert_allclose(numbers(result), expected, atol=1e-6, rtol=0)
    assert (
        result.to_dict()["n_obs"] == len(theirs.resid()) == 3000 - result.to_dict()["n_singletons"]
    )


@pytest.mark.parametrize("decomposed", [0, 400])
def test_the_classical_variance_counts_the_independent_effects(decomposed, monkeypatch):
    monkeypatch.setattr(effects, "_MOST_DECOMPOSED", decomposed)
    data = panel(400, (20, 6))
    data["f1"] += 10 * (data["f0"] % 2)  # Two groups of levels that share no row.
    result = fit(data, model={"absorb": ["f0", "f1"]}, inference={"covariance": "classical"})
    dummies = pd.get_dummies(data[["f0", "f1"]].astype(str), dtype=float).to_numpy()
    basis = np.linalg.svd(dummies, full_matrices=False)[0][:, : np.linalg.matrix_rank(dummies)]
    exogenous = pd.DataFrame(basis).add_prefix("b").assign(c=data["c"])
    theirs = IV2SLS(data["y"], exogenous, data["x"], data[["z1", "z2"]]).fit(
        cov_type="unadjusted", debiased=True
    )
    assert_allclose(numbers(result)["std_error"], theirs.std_errors[["x", "c"]])


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    "inference",
    [
        {},
        {"weights": "weight", "cluster": "group"},
        {"covariance": "hac"},
        {"covariance": "classical"},
    ],
)
@pytest.mark.parametrize(
    "controls", [["c", "f1", "f2"], ["f2", {"interact": ["f1", "f2"]}, "c"], ["coarse", "f1"]]
)
def test_projecting_the_controls_keeps_every_row_and_its_two_stage_numbers(
    controls, inference, intercept
):
    data = panel(levels=(300, 9, 3)).eval("coarse = f1 // 3")
    categorical = [name for name in ("f1", "f2", "coarse") if name in str(controls)]
    model = {"controls": controls, "categorical": categorical, "intercept": intercept}
    projected, kept = (
        fit(data, model=model | {"project_controls": choice}, inference=inference)
        for choice in (True, False)
    )
    labels = ["method", "parameter"]
    assert projected.estimates[labels].equals(kept.estimates[labels])
    assert projected.moments[["moment", "role"]].equals(kept.moments[["moment", "role"]])
    assert_allclose(numbers(projected), numbers(kept), rtol=1e-7)


def test_just_identified_every_method_back_substitutes_to_two_stage():
    model = {"controls": ["c", "f1"], "categorical": "f1"}
    inference = {"targets": ["x", "c", "f1=3", "const"], "joint": [["c", "x"]], "zeta": 0}
    result = fit(
        panel(), model=model, instruments={"valid": "z1", "uncertain": []}, inference=inference
    )
    assert warned(result, "Projected 41 controls")
    for name in ("ppel", "el", "pel", "db_pel"):
        assert_allclose(
            numbers(result, name), numbers(result).loc[numbers(result, name).index], rtol=1e-6
        )
    (region,) = result.to_dict()["regions"]
    assert_allclose(
        np.sqrt(np.diag(region["covariance"])), numbers(result)["std_error"][["c", "x"]], rtol=1e-6
    )
    assert {each["shape"] for each in region["sets"]} == {"bounded"}


@pytest.mark.parametrize("inference", [{}, {"weights": "weight", "cluster": "group"}])
@pytest.mark.parametrize("model", [{}, {"absorb": "f0"}, {"absorb": ["f0", "f1"]}])
@pytest.mark.parametrize("herd", [["k", "u1"], [{"interact": ["k", "u1"]}]])
def test_sparse_instruments_give_the_numbers_of_dense_ones(herd, model, inference, monkeypatch):
    sections = {"model": model | {"categorical": "k"}, "instruments": {"uncertain": herd}}
    dense = fit(panel(), **sections, inference=inference)
    monkeypatch.setattr(columns, "SPARSE_NUMBERS", 0)
    sparse = fit(panel(), **sections, inference=inference)
    pd.testing.assert_frame_equal(sparse.estimates, dense.estimates, atol=1e-6)
    pd.testing.assert_frame_equal(sparse.moments, dense.moments, atol=1e-6)


@pytest.mark.parametrize(("first", "degree"), [(40, 4), (40, 6), (1930, 3), (1930, 4)])
def test_raw_powers_are_as_good_as_an_orthogonal_basis(first, degree):
    data = panel(500)
    year = first + np.arange(500) % 11.0
    data = data.assign(
        y=data["y"] + 3 * np.sin(year), **{f"p{at}": year**at for at in range(1, degree + 1)}
    )
    basis = np.linalg.qr(np.vander((year - year.mean()) / 5, degree + 1))[0]
    z = data["z1"] - basis @ (basis.T @ data["z1"])
    result = fit(data, model={"controls": "p?"}, instruments={"valid": "z1"})
    assert numbers(result)["estimate"]["x"] == pytest.approx(
        z @ data["y"] / (z @ data["x"]), abs=1e-6
    )
    assert warned(result, "nearly collinear")


def test_a_cell_with_no_residuals_does_no_harm():
    data = panel(400).assign(flag=0.0)
    data.loc[:14, ["flag", "x", "y", "c"]] = [1.0, 1.0, 0.0, 0.0]
    result = fit(data, model={"controls": ["flag"]})
    assert warned(result, "degenerate in some cell")
    alone = fit(data[15:], model={"controls": []})
    assert numbers(result, "el")["estimate"]["x"] == pytest.approx(
        numbers(alone, "el")["estimate"]["x"], abs=2e-3
    )


def test_cells_without_variation_and_singletons_are_counted():
    data = panel(400, (20,))
    data.loc[:2, "f0"] = [97, 98, 98]
    data.loc[data["f0"] >= 18, "x"] = 1.0
    content = fit(data, model={"absorb": "f0"}).to_dict()
    assert (content["n_singletons"], content["n_dropped"]) == (1, 1)
    assert content["absorbed"] == [{"effect": "f0", "n_cells": 21, "n_without_variation": 3}]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (
            {"model": {"endogenous": "level"}},
            "'level' is constant, or collinear with the fixed effects",
        ),
        (
            {"instruments": {"valid": "level"}},
            "after dropping level as constant or collinear with the fixed",
        ),
        ({"model": {"absorb": "weight"}}, "every row is alone in a cell"),
        ({"model": {"absorb": "f9"}}, "no column 'f9'"),
        ({"model": {"kind": "poisson_iv"}}, "poisson_iv cannot absorb"),
    ],
)
def test_what_cannot_be_absorbed_is_named(sections, message):
    spec = changed(changed(SPEC, model={"absorb": ["f0", "f1"]}), **sections)
    with pytest.raises(pelcli.PelError, match=message):
        pelcli.estimate(spec, panel(400, (20, 5)).eval("level = f0**2 + f1"))


def test_an_absorbed_control_is_dropped_and_named():
    data = panel(400, (20, 5)).eval("level = f0**2 + f1")
    result = fit(data, model={"absorb": ["f0", "f1"], "controls": ["level", "c"]})
    assert warned(result, "collinear with the fixed effects and earlier controls: level")


def test_demeaning_that_does_not_converge_is_exit_3(tmp_path, monkeypatch):
    monkeypatch.setattr(effects, "MOST_ITERATIONS", 3)
    spec = changed(SPEC, model={"absorb": ["f0", "f1"]})
    run = pel("estimate", save_job(tmp_path, spec, panel(levels=(700, 600))))
    assert run.exit_code == 3
    assert "did not converge" in run.stderr


def test_effects_linked_in_one_long_chain():
    data = panel(6000).assign(f0=np.arange(6000) // 6, f1=(np.arange(6000) + 3) // 6)
    cells = data.assign(cell=np.arange(6000) // 3)  # With one link each, they span these cells.
    assert_allclose(
        numbers(fit(data, model={"absorb": ["f0", "f1"]})),
        numbers(fit(cells, model={"absorb": "cell"})),
    )


def test_without_an_endogenous_regressor_the_controls_stay():
    data = panel(400, (20,))
    result = fit(
        data, model={"absorb": "f0", "endogenous": []}, instruments={"valid": [], "uncertain": []}
    )
    within = data[["y", "c"]] - data.groupby("f0")[["y", "c"]].transform("mean")
    assert numbers(result, "el")["estimate"]["c"] == pytest.approx(
        within["c"] @ within["y"] / (within["c"] @ within["c"])
    )


@pytest.mark.parametrize(
    ("name", "file", "instruments", "expected"),
    [
        ("patent_examiners", "patent_examiners", {"valid": "lenience"}, [0.4505336, 0.0393566]),
        ("china_shock", "china_shock", None, [-0.5963601, 0.0987739]),
        ("car_demand", "blp_cars", None, [-0.1576444, 0.0646211]),
        ("eminent_domain", "eminent_domain", None, [0.0324641]),
        (
            "quarter_of_birth_1980",
            "ak80",
            {"valid": ["qob", {"interact": ["qob", "[ys]ob"]}]},
            [0.0928181, 0.0096642],
        ),
    ],
)
def test_published_studies(reference, name, file, instruments, expected):
    spec = yaml.safe_load((ROOT / "specs" / "published" / f"{name}.yaml").read_text("utf-8"))
    if instruments:
        spec["instruments"] = instruments
    if name == "patent_examiners":
        del spec["model"]["categorical"]
    result = pelcli.estimate(plain(spec), reference / f"{file}.parquet")
    assert numbers(result).iloc[0].tolist()[: len(expected)] == pytest.approx(expected, abs=1e-7)


def test_an_instrument_whose_moment_cancels_within_its_cluster_is_dropped(small):
    """In the first cell x is constant, and the dummy's row has the mean outcome."""
    data = small.data.assign(cell=np.arange(len(small.data)) // 3, dummy=0)
    data.loc[:2, ["y", "x", "dummy"]] = [[0, 1, 0], [1, 1, 1], [2, 1, 0]]
    spec = changed(
        small.spec, model={"absorb": "cell", "controls": []}, inference={"cluster": "cell"}
    )
    result = pelcli.estimate(changed(spec, instruments={"uncertain": ["w2_*", "dummy"]}), data)
    expected = pelcli.estimate(changed(spec, instruments={"uncertain": "w2_*"}), data)
    assert warned(result, "zero in every cluster, whatever the coefficients: dummy")
    pd.testing.assert_frame_equal(result.estimates, expected.estimates)
