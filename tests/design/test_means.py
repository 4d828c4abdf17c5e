"""A mean that a residual subtracts is an estimate, and the user is told so."""

import numpy as np
import pandas as pd
import pytest

from pelcli.pipeline import open_job, prepare

ESTIMATE = "A mean is an estimate"


def siblings():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(240, 3)), columns=["y", "x", "z"])
    rows = np.arange(240)
    groups = {"family": rows // 2, "town": rows // 8, "year": rows % 4}
    return data.assign(**groups, w=rng.uniform(1, 2, 240), share=rng.uniform(0.1, 0.4, 240))


def doubts(spec):
    return " ".join(note.text for note in prepare(open_job(spec, siblings())).sample.doubts)


def as_a_system(residual, inference=None, **model):
    equation = {"name": "e", "residual": residual, "instruments": ["z"], "each": {"v": ["y"]}}
    model |= {"kind": "system", "parameters": {"b": 0}, "equations": [equation]}
    return {"model": model, "moments": {"valid": "rest"}, "inference": inference or {}}


@pytest.mark.parametrize(
    ("residual", "define", "advice"),
    [
        ("y - mean(y, family) - b*x", {}, "inference.cluster: family"),
        ("{v} - b*x - mean({v}, family)", {}, "subtracts mean(y, family)"),
        ("y - b*x - (my - b*mx)", {"my": "mean(y, town)", "mx": "mean(x, town)"}, "cluster: town"),
        ("y - total(y, family) / count(family) - b*x", {}, "inference.cluster: family"),
        ("m * y", {"centred": "x - mean(x)", "m": "1 - b*centred"}, "Give the mean a moment"),
        ("exp(b * (x - mean(x))) - y", {}, "Give the mean a moment"),
        ("(y - mean(y))^3 - b", {}, "Give the mean a moment"),
        ("x * (y - mean(y))^2 - b", {}, "Give the mean a moment"),
        ("(y - mean(y, family))^2 - b", {}, "inference.cluster: family"),
    ],
)
def test_a_subtracted_mean_is_doubted(residual, define, advice):
    found = doubts(as_a_system(residual, define=define))
    assert ESTIMATE in found
    assert advice in found


@pytest.mark.parametrize(
    ("residual", "inference"),
    [
        ("y - mean(y, family) - b*x", {"cluster": "family"}),
        ("y - mean(y, family) - b*x", {"cluster": "town"}),
        ("y - mean(y, family) - b*x", {"cluster": ["year", "town"]}),
        ("log(share) - log(1 - total(share, family)) - b*x", {}),
        ("y - b*log(share / total(share, family))", {}),
        ("y - b*mean(x, town)", {}),
        ("(y - mean(y, year)) * (x - mean(x, year)) - b", {}),
        ("(y - mean(y))^2 / 2 - b", {}),
    ],
)
def test_one_that_is_allowed_for_or_only_builds_data_is_not(residual, inference):
    assert doubts(as_a_system(residual, inference)) == ""


def test_clusters_that_cut_through_the_groups_do_not_allow_for_it():
    assert ESTIMATE in doubts(as_a_system("y - mean(y, town) - b*x", {"cluster": "family"}))


def test_a_mean_that_ignores_the_weights_is_doubted_too():
    inference = {"cluster": "family", "weights": "w"}
    assert "ignores inference.weights" in doubts(
        as_a_system("y - mean(y, family) - b*x", inference)
    )
    weighted = "y - total(w*y, family) / total(w, family) - b*x"
    assert doubts(as_a_system(weighted, inference)) == ""


@pytest.mark.parametrize(("mean", "is_doubted"), [("mean(y, family)", True), ("mean(y)", False)])
def test_a_regressions_outcome_is_doubted_for_a_groups_mean_alone(mean, is_doubted):
    spec = {
        "data": {"derive": {"within": f"y - {mean}"}},
        "model": {"outcome": "within", "endogenous": "x"},
        "instruments": {"valid": "z"},
    }
    assert (ESTIMATE in doubts(spec)) == is_doubted


def test_a_typed_residual_is_read_through_derived_columns():
    spec = {
        "data": {"derive": {"level": "mean(y, family)", "within": "y - level"}},
        "model": {"kind": "nonlinear_iv", "residual": "within - b*x", "parameters": {"b": 0}},
        "instruments": {"valid": "z"},
    }
    assert ESTIMATE in doubts(spec)


def test_a_covariance_of_lags_in_a_template_is_not_doubted():
    equation = {"name": "c{k}", "residual": "d * lag(d, {k}) - b", "each": {"k": [0, 1]}}
    model = {"kind": "system", "parameters": {"b": 0}, "equations": [equation]}
    data = {"derive": {"t": "4 * (family // 2) + year", "d": "y - mean(y)"}, "time": "t"}
    assert doubts({"data": data, "model": model, "moments": {"valid": "rest"}}) == ""
