"""Direct effects, against regressions that control for the instruments."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import pelcli
from tests.helpers import changed, linear_draw, method, plain, warned
from tests.optimality import largest_violation
from tests.studies.test_applied import applied

DRAWN = applied("chain_s2", n=900)
RNG = np.random.default_rng(0)
DATA = DRAWN.data.assign(
    weight=RNG.uniform(1, 4, 900), group=np.arange(900) // 9, cell=RNG.integers(0, 12, 900)
)
HERD, CONTROLS = (list(DATA.filter(regex=pattern)) for pattern in ("^w[23]", "^c_"))


@pytest.mark.parametrize("absorb", [[], ["cell"]])
@pytest.mark.parametrize("inference", [{}, {"cluster": "group", "weights": "weight"}])
def test_the_valid_only_methods_control_for_the_whole_herd(inference, absorb):
    result = pelcli.estimate(
        plain(changed(DRAWN.spec, model={"absorb": absorb}, inference=inference)), DATA
    )
    effects = (
        pd.get_dummies(DATA["cell"], prefix="cell", dtype=float)
        if absorb
        else pd.Series(1.0, DATA.index, name="const")
    )
    options = {"cov_type": "clustered", "clusters": DATA["group"]} if inference else {}
    weights = DATA["weight"] if inference else None
    theirs = IV2SLS(
        DATA["y"], DATA[CONTROLS + HERD].join(effects), DATA["x"], DATA["w1_1"], weights=weights
    ).fit(**options)
    for name in ("2sls", "el"):
        ours = method(result, name)
        assert_allclose(
            ours[["estimate", "std_error"]],
            np.c_[theirs.params, theirs.std_errors][theirs.params.index.get_indexer(ours.index)],
            rtol=1e-6,
        )
    direct = result.moments.set_index("moment").loc[HERD]
    assert_allclose(direct["xi_estimate"], theirs.params[HERD], atol=1e-8)
    # These are taken at PEL's residuals.
    assert_allclose(direct["std_error"], theirs.std_errors[HERD], rtol=0.15)


def test_the_fit_meets_the_optimality_conditions():
    result = pelcli.estimate(DRAWN.spec, DATA)
    exogenous = DATA[HERD + CONTROLS].assign(const=1.0).to_numpy()
    readout = np.linalg.pinv(exogenous)

    def moments(column):
        left = column - exogenous @ readout @ column
        trusted = (DATA["w1_1"] - exogenous @ readout @ DATA["w1_1"]).to_numpy() * left
        return np.c_[trusted, (900 * readout * left + (readout @ column)[:, None])[: len(HERD)].T]

    x, y = DATA["x"].to_numpy(), DATA["y"].to_numpy()
    result.moments = result.moments.dropna(subset="scale")
    g = moments(y - method(result, "pel")["estimate"]["x"] * x)
    assert largest_violation(result, g, -moments(x)[:, :, None]) < 1e-6


def test_the_refit_controls_for_the_rejected_instruments():
    drawn = applied("chain_ciiv")
    result = pelcli.estimate(drawn.spec, drawn.data)
    herd = result.moments.query("role == 'uncertain'").set_index("moment")["selected"]
    assert not herd[drawn.invalid].any()
    data = drawn.data.assign(const=1.0)
    theirs = IV2SLS(
        data["y"],
        data[["const", "c_1", *herd.index[~herd]]],
        data["x"],
        data[["w1_1", *herd.index[herd]]],
    ).fit()
    assert method(result, "refit")["estimate"]["x"] == pytest.approx(
        theirs.params["x"], abs=0.25 * theirs.std_errors["x"]
    )


def test_two_regressors_units_origins_and_order():
    data = DATA.assign(x2=DATA.eval("w2_1 - w2_3") + RNG.normal(size=900))
    spec = changed(
        DRAWN.spec, model={"endogenous": ["x", "x2"]}, instruments={"valid": ["w1_1", "w2_1"]}
    )
    moved = (
        data.sample(frac=1, random_state=0)
        .iloc[:, ::-1]
        .eval("w3_1 = 1000 * w3_1 + 7")
        .eval("w1_1 = 3 - w1_1")
    )
    before, after = (pelcli.estimate(spec, each) for each in (data, moved))
    slopes = "parameter in ['x', 'x2']"
    pd.testing.assert_frame_equal(
        *(each.estimates.query(slopes) for each in (before, after)), atol=1e-6
    )
    effects = [each.moments.set_index("moment")["xi_estimate"]["w3_1"] for each in (before, after)]
    assert effects[0] == pytest.approx(1000 * effects[1])


def test_the_default_meaning_warns_when_it_matters():
    drawn = applied("chain_ciiv", meaning="confounded")
    result = pelcli.estimate(drawn.spec, drawn.data)
    check = result.to_dict()["diagnostics"]["direct_effects"]
    direct = pelcli.estimate(changed(drawn.spec, instruments={"violation": "direct"}), drawn.data)
    assert check["direct"] == pytest.approx([method(direct, "2sls")["estimate"]["x"]])
    assert warned(
        result, f"from {method(result, '2sls')['estimate']['x']:.4g} to {check['direct'][0]:.4g}"
    )
    assert not warned(direct, "violation")


def test_a_trusted_instrument_that_the_whole_herd_contradicts():
    drawn = linear_draw(n=2000, instruments=10, invalid=0)
    result = pelcli.select(drawn.spec, drawn.data.eval("y = y + w1"))
    assert warned(result, "Nearly every uncertain moment was set aside")


def test_instruments_that_exhaust_the_rows_are_refused():
    drawn = linear_draw(n=100, instruments=90)
    with pytest.raises(pelcli.DataError, match="penalized_controls"):
        pelcli.select(changed(drawn.spec, instruments={"violation": "direct"}), drawn.data)


def test_each_instruments_own_estimate(small):
    rows = pd.DataFrame(
        pelcli.estimate(plain(small.spec), small.data).to_dict()["instruments"]
    ).set_index("instrument")
    data = small.data.assign(const=1.0)
    for name in ("w1", "w2_1", "w3_2"):
        theirs = IV2SLS(data["y"], data[["z1", "z2", "const"]], data["x"], data[name]).fit()
        assert_allclose(
            rows.loc[name, ["estimate", "std_error"]].astype(float),
            [theirs.params["x"], theirs.std_errors["x"]],
        )
    z, x, y = (
        sm.OLS(data[name], data[["z1", "z2", "const"]]).fit().resid for name in ("w1", "x", "y")
    )
    at_the_end = sm.OLS(y - rows["ci_upper"]["w1"] * x, z).fit(cov_type="HC0")
    assert at_the_end.tvalues.item() == pytest.approx(-1.959964)
    assert (rows["ci_lower"].isna() == (rows["first_stage_t"].abs() < 1.959964)).all()


def test_a_larger_direct_effect_moves_its_estimate_and_leaves_its_error_and_scale():
    spec = changed(DRAWN.spec, inference={"cluster": "group"})
    small, large = (
        pelcli.select(spec, DATA.assign(y=DATA["y"] + effect * DATA["w3_4"]))
        .moments.set_index("moment")
        .loc["w3_4"]
        for effect in (-1, -5)
    )
    assert large["xi_estimate"] - small["xi_estimate"] == pytest.approx(-4)
    assert large[["std_error", "scale"]].tolist() == pytest.approx(
        small[["std_error", "scale"]].tolist(), rel=0.02
    )
