"""Published estimates: against statsmodels, the definitions, and TwoSampleMR's own figures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import pelcli
from tests.helpers import ROOT, changed, flat, method, pel, save_job, warned

SHIPPED = ROOT / "specs" / "variants.yaml"
SPEC = {"model": {"kind": "summary_iv"}}
COLUMNS = ["beta.outcome", "se.outcome", "beta.exposure", "se.exposure"]


@pytest.fixture
def data():
    return pd.read_csv(ROOT / "sample_data" / "variants.csv")


def association(estimate, std_error):
    return {"estimate": estimate, "std_error": std_error}


def two_exposures(data):
    rng = np.random.default_rng(0)
    second = rng.normal(0, 0.03, len(data))
    data = data.assign(second=second + 0.003 * rng.normal(size=len(data)), error=0.003)
    data["beta.outcome"] -= 0.5 * second
    exposures = {
        "a": association("beta.exposure", "se.exposure"),
        "b": association("second", "error"),
    }
    return changed(SPEC, model={"endogenous": exposures}), data


@pytest.mark.parametrize("shrink", [1, 0.2])
def test_ivw_and_egger_are_weighted_regressions_whose_errors_never_shrink(data, shrink):
    spec, data = two_exposures(data.assign(**{"se.outcome": data["se.outcome"] / shrink}))
    result = pelcli.estimate(spec, data)
    assert set(result.estimates["method"]) == {"ivw", "egger"}
    signs = np.sign(data["beta.exposure"])
    x = data[["beta.exposure", "second"]].mul(signs, axis=0)
    for name, regressors in (("egger", x.assign(one=1)), ("ivw", x)):
        theirs = sm.WLS(data["beta.outcome"] * signs, regressors, data["se.outcome"] ** -2).fit()
        wanted = np.c_[theirs.params, theirs.bse / min(theirs.scale**0.5, 1)]
        assert_allclose(method(result, name)[["estimate", "std_error"]], wanted)
    assert result.to_dict()["diagnostics"]["cochran_q"]["statistic"] == pytest.approx(theirs.ssr)
    assert method(result, "egger")["df"].tolist() == [57] * 3
    sets = result.to_dict()["tolerant"]
    for record, truth in zip([sets, *sets["others"]], (0.3, -0.5), strict=True):
        (found,) = (
            each for each in record["curve"] if each["max_invalid"] == record["max_invalid"]
        )
        assert found["pieces"][0][0] < truth < found["pieces"][-1][1]


def test_the_median_and_the_mode_with_their_bootstraps(data):
    y, y_error, x, x_error = data[COLUMNS].to_numpy().T
    errors = np.hypot(y_error / x, y * x_error / x**2)
    shares = errors**-2 / np.sum(errors**-2)
    grid = np.linspace(0, 0.6, 1201)

    def median(ratios):
        order = ratios.argsort()
        return np.interp(0.5, shares[order].cumsum() - shares[order] / 2, ratios[order])

    def mode(ratios):
        spread = min(ratios.std(ddof=1), stats.median_abs_deviation(ratios, scale="normal"))
        return grid[
            (
                np.exp(-0.5 * ((grid[:, None] - ratios) / (0.9 * spread / 60**0.2)) ** 2) @ shares
            ).argmax()
        ]

    rng = np.random.default_rng(1)
    medians = [median(rng.normal(y, y_error) / rng.normal(x, x_error)) for _ in range(1000)]
    modes = [mode(rng.normal(y / x, errors)) for _ in range(500)]
    found = (
        pelcli.estimate(SPEC, data)
        .estimates.set_index("method")
        .loc[["weighted_median", "weighted_mode"]]
    )
    assert found["estimate"].tolist() == [
        pytest.approx(median(y / x)),
        pytest.approx(mode(y / x), abs=5e-4),
    ]
    assert_allclose(
        found["std_error"],
        [np.std(medians), stats.median_abs_deviation(modes, scale="normal")],
        0.15,
    )


@pytest.mark.parametrize("correlation", [0, 0.2])
def test_a_variant_is_invalid_only_if_holm_rejects_it_throughout_the_set(
    data, correlation, monkeypatch
):
    monkeypatch.setattr("gc.collect", int)  # statsmodels calls it for each test, at great cost.
    result = pelcli.estimate(
        changed(SPEC, model={"error_correlation": correlation}, inference={"max_invalid": 40}), data
    )
    y, y_error, x, x_error = data[COLUMNS].to_numpy().T
    (low, high), best = (
        result.tolerance.loc[0, ["ci_lower", "ci_upper"]],
        (y - result.moments["xi_estimate"]) / x,
    )
    assert np.ptp(best) < 1e-9

    def p_values(value):
        variances = (
            y_error**2 - 2 * value * correlation * y_error * x_error + (value * x_error) ** 2
        )
        return 2 * stats.norm.sf(abs(y - value * x) / np.sqrt(variances))

    adjusted = np.max(
        [multipletests(p_values(each), method="holm")[1] for each in np.linspace(low, high, 60)],
        axis=0,
    )
    assert_allclose(result.moments["p_holm"], adjusted, rtol=0.1)
    wanted = np.select(
        [adjusted < 0.05, p_values(best[0]) < 0.0025 / 60], ["invalid", "suspect"], "kept"
    )
    assert result.moments["verdict"].tolist() == wanted.tolist()
    assert set(wanted) == {"invalid", "suspect", "kept"}
    assert result.moments[["selected", "xi", "scale"]].isna().all(axis=None)


@pytest.mark.parametrize("several", [False, True])
def test_the_order_of_the_rows_and_the_coding_of_the_alleles_change_nothing(data, several):
    spec, data = two_exposures(data) if several else (SPEC, data)
    spec = spec | {"instruments": {"valid": ["v1", "v2"]}}
    moved = data.sample(frac=1, random_state=0)
    signs = np.random.default_rng(0).choice([-1, 1], len(data))
    for name in moved.filter(regex="beta|second"):
        moved[name] *= signs
    one, other = (pelcli.estimate(spec, each) for each in (data, moved))
    assert one.estimates.equals(other.estimates)
    assert one.tolerance.equals(other.tolerance)
    verdicts = [each.moments.set_index("moment")["verdict"].sort_index() for each in (one, other)]
    assert verdicts[0].equals(verdicts[1])


def test_the_units_change_nothing(data):
    scaled = data.assign(
        **{name: data[name] * (1e-12 if "exposure" in name else 1e9) for name in COLUMNS}
    )
    one, other = (pelcli.estimate(SPEC, each) for each in (data, scaled))
    for table in ("tolerance", "estimates"):
        ends = [
            getattr(each, table).query("parameter == 'exposure'")["ci_upper"]
            for each in (one, other)
        ]
        assert_allclose(ends[0] * 1e21, ends[1], rtol=1e-6)


def test_one_trusted_variant_gives_its_own_interval_when_all_the_others_may_be_invalid(data):
    result = pelcli.estimate(SPEC | {"instruments": {"valid": "v1"}}, data)
    y, y_error, x, x_error = data.loc[0, COLUMNS]
    last = result.tolerance.iloc[-1]
    ratios = [
        (y - end * x) / np.hypot(y_error, end * x_error) for end in last[["ci_lower", "ci_upper"]]
    ]
    assert np.abs(ratios) == pytest.approx(stats.norm.isf(0.9 * 0.025), abs=0.01)
    assert (last["max_invalid"], last["uses_herd"]) == (59, False)
    assert "the trusted ones are valid, and at most" in flat(str(result))


def test_a_bound_on_every_direct_effect_is_in_the_outcomes_units(data):
    data = data[:52].copy()
    data["beta.outcome"] += 0.006 * np.sign(data["beta.exposure"])
    sets = pelcli.estimate(
        changed(SPEC, inference={"max_invalid": 0, "max_violation": [0.006, 0]}), data
    ).tolerance
    assert (sets["ci_lower"] < 0.3).tolist() == [True, False]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("se.outcome", 0, "column 'se.outcome', line 5: a standard error must be positive"),
        ("se.exposure", -0.1, "column 'se.exposure', line 5"),
        ("SNP", "v1", "names v1 twice, at line 2 and line 5"),
        (
            "effect_allele.outcome",
            "AT",
            "line 5: effect_allele.exposure is ., but effect_allele.outcome is AT",
        ),
        ("other_allele.exposure", "AT", "line 5: other_allele.exposure is AT"),
    ],
)
def test_a_faulty_row_is_refused_unless_it_is_left_out(tmp_path, data, column, value, message):
    data.loc[3, column] = value
    with pytest.raises(pelcli.DataError, match=message):
        pelcli.select(save_job(tmp_path, SPEC, data))
    data.loc[3, "mr_keep"] = False
    data.loc[9, "beta.outcome"] = np.nan
    data["effect_allele.outcome"] = data["effect_allele.outcome"].str.lower()
    content = pelcli.select(save_job(tmp_path, SPEC, data)).to_dict()
    assert (content["n_obs"], content["n_dropped"], len(content["warnings"])) == (58, 2, 2)


def test_odds_ratios_and_stacked_studies_are_warned_of(data):
    assert not pelcli.select(SPEC, data).warnings
    odds = data.assign(**{"beta.outcome": np.exp(data["beta.outcome"])})
    assert warned(pelcli.select(SPEC, odds), "'beta.outcome' looks like odds ratios")
    stacked = data.assign(**{"id.outcome": ["heart", "lung"] * 30})
    (warning,) = pelcli.select(SPEC, stacked).warnings
    condition = warning.partition('data.where: "')[2].rstrip('".')
    assert pelcli.select(SPEC | {"data": {"where": condition}}, stacked).to_dict()["n_obs"] == 30
    with pytest.raises(pelcli.DataError, match=r"twice.*stacks 2 outcomes"):
        pelcli.select(SPEC, stacked.assign(SNP=np.arange(60) // 2))


@pytest.mark.parametrize("size", [1, 2])
def test_too_few_variants_for_an_estimator_are_said_to_be(data, size):
    result = pelcli.estimate(SPEC, data[:size].drop(columns="SNP"))
    assert result.estimates["method"].tolist() == ["ivw"]
    assert warned(result, "The weighted median is withheld")
    assert result.moments["moment"][0] == "index 0"


@pytest.mark.parametrize(
    "arguments",
    [
        ["estimate", "--set", "inference.cluster=SNP"],
        ["estimate", "--set", "tuning.pi=0.1"],
        ["estimate", "--set", "instruments.uncertain=[{family: f, members: [v1]}]"],
        ["select", "--list", "rejected"],
        ["stability"],
    ],
)
def test_what_needs_rows_is_refused(arguments):
    run = pel(*arguments, SHIPPED)
    assert (run.exit_code, "rows" in run.stderr) == (2, True)


def test_from_a_file_to_the_figure_and_the_table(tmp_path):
    starter = pel("init", ROOT / "sample_data" / "variants.csv").stdout
    assert yaml.safe_load(starter)["model"]["kind"] == "summary_iv"
    (tmp_path / "spec.yaml").write_text(starter)
    assert "60 variants" in pel("check", tmp_path / "spec.yaml").stdout
    assert pel("estimate", tmp_path / "spec.yaml", "--out", tmp_path).exit_code == 0
    saved = pelcli.load(tmp_path)
    assert pelcli.estimate(saved.to_dict()["spec"]).tolerance.equals(saved.tolerance)
    assert pel("report", tmp_path, "--out", tmp_path / "report").exit_code == 0
    assert {"effects", "tolerance"} <= {each.stem for each in tmp_path.glob("report/*.pdf")}

    table = {"spec": "spec.yaml", "columns": [{"label": "Set"}, {"label": "A", "method": "egger"}]}
    (tmp_path / "table.yaml").write_text(yaml.safe_dump(table))
    printed = pel("table", tmp_path / "table.yaml", "--format", "markdown").stdout
    assert f"| {method(saved, 'egger')['estimate']['exposure']:.3f} |" in printed
    assert "| Variants | 60 | 60 |" in printed
    (tmp_path / "table.yaml").write_text(yaml.safe_dump(table).replace("egger", "pel"))
    assert "needs the rows" in pel("table", tmp_path / "table.yaml").stderr


def test_body_mass_and_heart_disease(reference):
    result = pelcli.estimate(
        changed(SPEC, inference={"max_invalid": [8, 18]}), reference / "bmi_heart.csv"
    )
    found = result.estimates.query("parameter == 'exposure'")
    assert_allclose(found["estimate"][:3], [0.4459091, 0.5024935, 0.3870065], atol=1e-6)
    assert_allclose(found["std_error"][:2], [0.0589830, 0.1439606], atol=1e-6)
    assert found["estimate"].iloc[3] == pytest.approx(0.3790910, abs=0.01)
    content = result.to_dict()
    assert content["diagnostics"]["cochran_q"]["statistic"] == pytest.approx(143.6508, abs=1e-4)
    assert (content["tolerant"]["fewest_invalid"], content["tolerant"]["breakdown"]) == (2, 30)
    assert_allclose(
        result.tolerance[["ci_lower", "ci_upper"]], [[0.287, 0.636], [0.182, 0.742]], atol=1e-3
    )


def test_three_lipids(reference):
    exposures = {name: association(name, f"{name}se") for name in ("ldlc", "hdlc", "trig")}
    spec = changed(
        SPEC, model={"outcome": association("chdlodds", "chdloddsse"), "endogenous": exposures}
    )
    found = method(pelcli.estimate(spec, reference / "lipids_28.csv"), "ivw")[
        ["estimate", "std_error"]
    ]
    assert_allclose(found, [[1.925, 0.439], [-0.590, 0.555], [0.723, 0.230]], atol=1e-3)


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("column", ["beta.outcome", "beta.exposure"])
def test_one_mistyped_estimate_is_one_more_invalid_variant(data, column, several):
    spec, data = two_exposures(data) if several else (SPEC, data)
    typo = data.assign(**{column: data[column].where(data.index != 3, 3 if several else 1e3)})
    clean, found = (pelcli.select(spec, each).to_dict()["tolerant"] for each in (data, typo))
    assert found["fewest_invalid"] == clean["fewest_invalid"] + 1


def test_exposures_that_move_together_are_weak_however_strong_each_is(data):
    rng = np.random.default_rng(0)
    errors = data["se.exposure"]
    data = data.assign(twin=data["beta.exposure"] + 2 * errors * rng.normal(size=len(data)))
    exposures = {"a": "beta.exposure", "b": "twin"}
    columns = {name: {"estimate": x, "std_error": "se.exposure"} for name, x in exposures.items()}
    result = pelcli.estimate(changed(SPEC, model={"endogenous": columns}), data)
    a, b = (data[each] / errors for each in exposures.values())
    slope = a @ b / (b @ b)
    wanted = np.mean((a - slope * b) ** 2) / (1 + slope**2)
    assert result.to_dict()["diagnostics"]["mean_f"]["a"] == pytest.approx(wanted)
    assert warned(result, "The variants are weak")


@pytest.mark.parametrize(("trusted", "is_doubted"), [("v60", True), ("v2", False)])
def test_a_trusted_variant_that_most_others_contradict_is_doubted(data, trusted, is_doubted):
    result = pelcli.select(SPEC | {"instruments": {"valid": trusted}}, data)
    assert warned(result, "the trusted ones may well be invalid") == is_doubted
