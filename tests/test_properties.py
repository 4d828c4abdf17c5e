"""Ordinary inputs give the right fit, and any others a certified fit or a PelError."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS

import pelcli
from tests.helpers import changed, linear_draw, method

DRAWN = linear_draw(n=40, instruments=4, invalid=1)
DATA = DRAWN.data.assign(group=np.arange(40) % 4, label=list("abcde") * 8)
NAMES = st.sampled_from([*DATA, "w*", "nope", "const", "xi[w3_1]", "rest"])
WORDS = st.sampled_from(["auto", "scad", "l1", "hac", "classical", "poisson_iv", "panel_decay", ""])
SCALARS = (
    NAMES | WORDS | st.sampled_from([None, True, False, 0, 1, -1, 0.5, 1e-9, 1e9, float("nan")])
)
VALUES = (
    SCALARS
    | st.lists(NAMES, max_size=3)
    | st.recursive(
        SCALARS,
        lambda inner: (
            st.lists(inner, max_size=2)
            | st.dictionaries(st.sampled_from(["interact", "from", "to", "x"]), inner, max_size=2)
        ),
        max_leaves=4,
    )
)
KEYS = {
    "data": ["where", "derive", "missing", "decimal"],
    "model": [
        "kind",
        "outcome",
        "endogenous",
        "controls",
        "penalized_controls",
        "categorical",
        "intercept",
    ],
    "instruments": ["valid", "uncertain", "assumed"],
    "penalty": ["auxiliary", "multiplier"],
    "tuning": ["pi", "nu", "standardize"],
    "inference": [
        "levels",
        "zeta",
        "covariance",
        "cluster",
        "weights",
        "targets",
        "lags",
        "hypothesis",
    ],
}
EDITS = st.tuples(
    st.sampled_from([(section, key) for section in KEYS for key in KEYS[section]]), VALUES
)
EXPRESSIONS = st.recursive(
    st.sampled_from(["b", "b", "x", "y", "z1", "group", "label", "0", "2", "1e308", "'a'"]),
    lambda inner: (
        st.builds(
            "({} {} {})".format,
            inner,
            st.sampled_from(["+", "-", "*", "/", "**", "%", ">", "==", "and"]),
            inner,
        )
        | st.builds(
            "{}({})".format,
            st.sampled_from(["exp", "log", "sqrt", "abs", "-", "not ", "missing"]),
            inner,
        )
    ),
    max_leaves=5,
)


def assert_certified_or_refused(spec, data):
    try:
        result = pelcli.estimate(spec, data)
    except pelcli.PelError as error:
        assert len(str(error)) > 20
        return
    chosen = result.tuning.query("chosen")
    assert len(chosen) == 1
    assert chosen["kkt_residual"].item() <= 1e-7
    assert np.isfinite(result.estimates.query("method == 'pel'")["estimate"]).all()
    assert result.warnings or result.estimates["std_error"].notna().all()
    json.dumps(result.to_dict(), allow_nan=False)
    assert str(result)


@settings(max_examples=300)
@given(st.lists(EDITS, min_size=1, max_size=2))
def test_any_spec(edits):
    spec = copy.deepcopy(DRAWN.spec)
    for (section, key), value in edits:
        spec.setdefault(section, {})[key] = value
    assert_certified_or_refused(spec, DATA)


@given(EXPRESSIONS | st.text("xb1 +*()[]`'.,=<e_", max_size=12))
def test_any_residual(text):
    model = {"kind": "nonlinear_iv", "residual": f"y - {text}", "parameters": {"b": 1}}
    assert_certified_or_refused({"model": model, "instruments": {"uncertain": "w*"}}, DATA)


@given(EXPRESSIONS, st.booleans())
def test_any_filter_or_derived_column(text, as_filter):
    options = {"where": text} if as_filter else {"derive": {"w2_new": text}}
    assert_certified_or_refused(changed(DRAWN.spec, data=options), DATA.assign(b=DATA["z2"] ** 2))


COLUMN_KINDS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "dummy": lambda rng, n: rng.random(n) < 0.5,
    "rare": lambda rng, n: rng.random(n) < 0.1,
    "counts": lambda rng, n: rng.integers(0, 3, n),
    "heavy": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "huge": lambda rng, n: 1e30 * rng.standard_normal(n),
    "offset": lambda rng, n: 1e9 + rng.standard_normal(n),
    "holes": lambda rng, n: np.where(rng.random(n) < 0.2, np.nan, rng.standard_normal(n)),
    "trend": lambda rng, n: np.arange(n),
}


@settings(max_examples=150)
@given(
    st.integers(0, 30),
    st.lists(st.sampled_from(list(COLUMN_KINDS)), min_size=8, max_size=8),
    st.integers(0, 99),
)
def test_any_small_table(n_rows, kinds, seed):
    rng = np.random.default_rng(seed)
    columns = {
        name: COLUMN_KINDS[kind](rng, n_rows) for name, kind in zip(DRAWN.data, kinds, strict=True)
    }
    assert_certified_or_refused(DRAWN.spec, pd.DataFrame(columns))


ORDINARY = ["normal", "dummy", "counts", "offset"]


@settings(max_examples=40)
@given(
    st.integers(80, 300),
    st.lists(st.sampled_from(ORDINARY), min_size=5, max_size=5),
    st.fixed_dictionaries({}, optional={"cluster": st.just("group"), "weights": st.just("weight")}),
    st.sampled_from([1e-4, 1.0, 1e5]),
    st.integers(0, 99),
)
def test_an_ordinary_study_is_fitted_and_agrees_with_linearmodels(
    n_rows, kinds, inference, unit, seed
):
    rng = np.random.default_rng(seed)
    raw = pd.DataFrame(
        {
            name: 1.0 * COLUMN_KINDS[kind](rng, n_rows)
            for name, kind in zip("czuvw", kinds, strict=True)
        }
    )
    standard, (error, noise) = (raw - raw.mean()) / raw.std(), rng.standard_normal((2, n_rows))
    x = standard @ [0.5, 2.0, 0.5, 0.5, 0.0] + 0.5 * error + noise
    data = raw.assign(
        x=x,
        y=unit * (x + standard["c"] + error),
        group=np.arange(n_rows) // 2,
        weight=rng.uniform(0.5, 2, n_rows),
    )
    data.loc[:2, "w"] = np.nan
    spec = {
        "model": {"outcome": "y", "endogenous": "x", "controls": "c"},
        "instruments": {"valid": "z", "uncertain": ["u", "v", "w"]},
        "inference": inference,
    }
    result, used = (
        pelcli.estimate(spec, data),
        data.iloc[3:].assign(c=standard["c"], z=standard["z"]),
    )
    peer = IV2SLS.from_formula(
        "y ~ 1 + c + [x ~ z]", used, weights=used["weight"] if "weights" in inference else None
    ).fit()
    assert result.to_dict()["n_obs"] == n_rows - 3
    assert result.tuning.query("chosen")["kkt_residual"].item() <= 1e-7
    assert method(result, "2sls")["estimate"]["x"] == pytest.approx(peer.params["x"], rel=1e-5)
    ppel = method(result, "ppel").loc["x"]
    assert abs(ppel["estimate"] - peer.params["x"]) < 0.3 * peer.std_errors["x"]
    assert 0.6 < ppel["std_error"] / peer.std_errors["x"] < 1.6


ARITHMETIC = st.recursive(
    st.sampled_from(["z2", "w2_1", "group", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["abs", "sin", "-"]), inner)
    ),
    max_leaves=5,
)


@settings(max_examples=30)
@given(ARITHMETIC)
def test_an_ordinary_expression_gives_the_fit_of_the_column_that_pandas_computes(text):
    text = f"z1 + tanh({text} * z2)"
    spec = changed(DRAWN.spec, model={"controls": ["new"]})
    ours = pelcli.estimate(changed(spec, data={"derive": {"new": text}}), DATA)
    theirs = pelcli.estimate(spec, DATA.assign(new=DATA.eval(text, engine="python")))
    np.testing.assert_allclose(ours.estimates["estimate"], theirs.estimates["estimate"], rtol=1e-6)
