"""Each warning starts where docs/method.md says that it does."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import pelcli
from pelcli.confidence_set import ConfidenceSet
from pelcli.diagnostics import each_family, meaning
from pelcli.diagnostics.approximation import approximation_doubts
from pelcli.diagnostics.each_family import family_test, suggested_families
from pelcli.diagnostics.meaning import direct_effects, herd_doubts
from pelcli.diagnostics.strength import first_stage_doubts, slope_doubts
from pelcli.errors import WithheldError
from pelcli.pipeline import fit, open_job, prepare
from pelcli.report.answers import answers
from pelcli.results.analysis import analyze
from pelcli.spec.designs import DynamicDesign
from pelcli.studies.dynamic import draw_dynamic
from pelcli.tolerance.curves import Answer
from tests.definitions import draw, study
from tests.helpers import applied, changed, linear_draw, warned


def test_the_errors_are_very_skewed_below_ten_rows_for_each_unit_of_squared_skewness():
    rows = [("a", 3.0, 91), ("b", 3.0, 89), ("c", 6.0, 250), ("d", 1.2, 12)]
    scores = [dict(zip(("parameter", "skewness", "n_carrying"), row, strict=True)) for row in rows]
    (note,) = approximation_doubts({"scores": scores})
    assert "(skewness 6.0) for the 250 or so rows that carry b, c, d." in note.text


@pytest.mark.parametrize(("widening", "is_slow"), [(1.13, False), (1.15, True)])
def test_a_series_is_slow_when_the_kernel_misses_an_eighth(widening, is_slow):
    row = {"parameter": "a", "skewness": 0, "n_carrying": 9, "persistence": 0.5}
    assert any(approximation_doubts({"scores": [row | {"widening": widening}]})) == is_slow


@pytest.mark.parametrize(("f", "is_weak"), [(9.9, True), (10.1, False)])
def test_weak_means_an_f_below_ten(f, is_weak):
    rows = [{"parameter": "a", "effective_f": f, "conditional_f": f, "smoothed": False}]
    assert any(first_stage_doubts({"regressors": rows}, "")) == is_weak
    assert any(slope_doubts({"strengths": rows})) == is_weak


@pytest.mark.parametrize(
    ("rejected", "size", "doubted"), [(3, 3, False), (4, 5, True), (7, 10, False), (8, 10, True)]
)
def test_nearly_all_is_four_fifths_and_at_least_four(rejected, size, doubted):
    model = SimpleNamespace(uncertain=np.arange(size), released=None)
    assert (
        any(herd_doubts(SimpleNamespace(model=model, kept=model.uncertain >= rejected))) == doubted
    )


@pytest.mark.parametrize(
    ("tuning", "words"),
    [
        ({"nu": [0.05, 2]}, {"The largest ν", "No uncertain moment binds"}),
        ({"nu": [0.05]}, set()),
        ({"pi": [0.03, 5]}, {"1 grid point of 2 could not be chosen"}),
        ({"pi": [5]}, {"DO NOT TRUST"}),
    ],
)
def test_each_doubt_about_the_tuning(tuning, words):
    drawn = linear_draw(kind="majority_invalid")
    result = pelcli.select(drawn.spec | {"tuning": tuning}, drawn.data)
    every = ["The largest ν", "No uncertain moment binds", "1 grid point of 2 could not be chosen"]
    assert {each for each in [*every, "DO NOT TRUST"] if warned(result, each)} == words


def test_a_family_is_rejected_at_five_percent():
    s = study("rows")
    noise = np.random.default_rng(3).normal(size=len(s.data))
    records = []
    for share in np.linspace(0, 0.3, 16):
        data = s.data.assign(v=noise + share * s.residual(s.theta("2sls")))
        spec = changed(s.spec, instruments={"uncertain": [{"family": "f", "members": "v"}]})
        records += pelcli.select(spec, data).to_dict()["families"]
    p_values = np.array([each["p_value"] for each in records])
    assert ((p_values > 0.05) & (p_values < 0.1)).any()
    assert [each["rejected"] for each in records] == (p_values < 0.05).tolist()


def test_a_family_is_suggested_at_five_percent_over_the_number_of_groups():
    p_values = []
    for seed in range(12):
        drawn = applied("faint_family", seed, instruments=22, invalid=12, violation=0.034)
        result = pelcli.select(drawn.spec, drawn.data)
        job = open_job(drawn.spec, drawn.data)
        fitted = fit(job.spec, prepare(job))
        members = fitted.setup.families[-1].members
        members = members[result.moments["p_holm"].to_numpy()[members] >= 0.05]
        p_values.append(family_test(fitted, members)["p_value"])
        assert warned(result, "'w3_*', but together they fail") == (p_values[-1] < 0.025)
    assert min(p_values) < 0.025
    assert any(0.025 < each < 0.1 for each in p_values)


@pytest.mark.parametrize(("n", "test"), [(20, "sum of squares"), (30, "difference in J")])
def test_a_panel_inverts_up_to_85_moments_for_a_hundred_units(n, test):
    drawn = draw_dynamic(DynamicDesign(n=n, periods=8), np.random.default_rng(0))
    job = open_job(drawn.spec, drawn.data)
    fitted = fit(job.spec, prepare(job))
    members = fitted.model.uncertain[: 19 - len(fitted.trusted)]
    assert family_test(fitted, members)["test"] == test


@pytest.mark.parametrize(("min_lag", "order"), [(2, None), (3, 3)])
def test_the_order_of_autocorrelation_that_matters_follows_the_nearest_lag(min_lag, order):
    drawn = draw_dynamic(DynamicDesign(n=80, periods=8), np.random.default_rng(0))
    spec = changed(drawn.spec, model={"predetermined": [], "controls": "x", "min_lag": min_lag})
    checks = pelcli.select(spec, drawn.data).to_dict()["diagnostics"]
    assert checks["ar_at_min_lag"].get("order") == order
    assert (checks["ar1"]["matters"], checks["ar2"]["matters"]) == (False, order is None)


@pytest.mark.parametrize(
    ("loading", "rows", "words"), [(0.3, 1000, ""), (0.6, 1000, "is about ["), (1, 55, "far wider")]
)
def test_a_correlated_herd_is_named_with_its_set_under_direct_effects(loading, rows, words):
    drawn = applied("same_direction", n=rows, instruments=30, invalid=0)
    herd = list(drawn.data.filter(like="w2_"))
    data = drawn.data.copy()
    data[herd] = (
        data[herd].add(loading * data[herd].sum(axis=1) / 30**0.5, axis=0)
        if loading > 0.5
        else data[herd]
    )
    result = pelcli.estimate(changed(drawn.spec, inference={"max_invalid": 2}), data)
    assert result.tolerance["uses_herd"].item()
    found = [each for each in result.warnings if "matters for the tolerant set" in each]
    assert [words in each for each in found] == [True] * bool(words)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("gap", "is_on_it"), [(-0.01, True), (0.01, False)])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_parameter_is_on_a_bound_only_if_it_touches(side, gap, is_on_it, unit):
    data = draw(60) * unit
    bound = data["y"].mean() + unit * gap * (1 if side == "upper" else -1)
    parameters = {"a": {"start": bound, side: bound}}
    model = {"kind": "nonlinear_iv", "residual": "y - a", "parameters": parameters}
    assert warned(pelcli.estimate({"model": model}, data), "bound") == is_on_it


@pytest.mark.parametrize(
    ("residual", "named"), [("y - (a + 1e4*b)*x - g", "a, b"), ("y - a*x - 0*b - g", "b")]
)
def test_only_the_parameters_that_can_change_freely_are_called_unidentified(residual, named):
    model = {"kind": "nonlinear_iv", "residual": residual, "parameters": dict.fromkeys("abg", 0)}
    with pytest.raises(pelcli.FitError, match=f"solution: {named}\\."):
        pelcli.estimate({"model": model, "instruments": {"valid": "z?"}}, draw())


def test_the_agreement_leaves_out_the_controls_that_pel_left_at_zero():
    drawn = applied("hidden_control")
    content = pelcli.select(drawn.spec, drawn.data).to_dict()
    job = open_job(drawn.spec, drawn.data)
    fitted = fit(job.spec, prepare(job))
    values = fitted.values
    from_rows = pd.DataFrame(values.block(fitted.trusted).T)
    slopes = fitted.jacobian[fitted.trusted]
    root = np.linalg.cholesky(from_rows.T @ from_rows)
    sums = np.linalg.solve(root, from_rows.sum())
    added = np.linalg.solve(root, slopes[:, np.setdiff1d(fitted.active, fitted.nonzero)])
    left = np.linalg.lstsq(added, sums)[1].item()
    # Leverage is left out here, and takes off up to a tenth.
    assert content["diagnostics"]["agreement"]["statistic"] == pytest.approx(left, rel=0.15)


@pytest.mark.parametrize(("f", "order"), [(9.9, "A2"), (10.1, "2A"), (104, "2A"), (105, "2")])
def test_the_weak_instrument_set_leads_below_ten_and_is_shown_up_to_104_7(f, order):
    """A stands for Anderson-Rubin, and 2 for 2SLS."""
    result = study("rows", valid="z1", uncertain="").result.to_dict()
    result["diagnostics"]["first_stage"]["regressors"][0]["effective_f"] = f
    assert "".join(each.label[0] for each in answers(result, "x")) == order


@pytest.mark.parametrize(("rows", "size", "count"), [(200, 19, 19), (200, 21, 1), (4500, 201, 1)])
def test_the_whole_herd_is_controlled_for_up_to_a_tenth_of_the_rows_and_200(rows, size, count):
    drawn = linear_draw(n=rows, instruments=size + 1, invalid=1)
    job = open_job(drawn.spec, drawn.data)
    fitted = fit(job.spec, prepare(job))
    fitted.kept = np.arange(fitted.model.n_moments) != fitted.model.uncertain[-1]
    assert direct_effects(fitted)["n_controlled"] == count


def test_those_set_aside_are_controlled_for_only_if_they_leave_half_of_the_rows():
    drawn = linear_draw(n=40, instruments=22, invalid=1)
    job = open_job(drawn.spec, drawn.data)
    fitted = fit(job.spec, prepare(job))
    fitted.kept = ~fitted.model.is_uncertain
    with pytest.raises(WithheldError, match="too many to control for"):
        direct_effects(fitted)


@pytest.mark.parametrize(
    ("crowding", "ends", "is_named"),
    [
        (1.6, (-0.3, 0), True),
        (1.6, (0, 0.3), True),
        (1.6, (-0.2, 0.2), False),
        (1.4, (-0.3, 0.3), False),
    ],
)
def test_direct_effects_matter_when_they_move_an_end_by_a_quarter(crowding, ends, is_named):
    s = study("rows", valid="z3")
    job = open_job(changed(s.spec, inference={"max_invalid": 1}), s.data)
    analysis = analyze(fit(job.spec, prepare(job)), True)
    tolerance = analysis.tolerance
    tolerance.scan.sums = replace(tolerance.scan.sums, crowding=crowding)
    tolerance.parameters[0].curves[0].answers[1] = Answer(5, ConfidenceSet([(4.0, 5.0)]), True)
    other = {1: Answer(5, ConfidenceSet([(4 + ends[0], 5 + ends[1])]))}
    with (
        mock.patch.object(meaning.Answers, "at", return_value=other),
        mock.patch.object(meaning, "mean_squared_correlation", return_value=crowding),
    ):
        assert any(meaning.leak_doubts(analysis.fitted, tolerance)) == is_named


def test_a_group_is_not_tested_while_its_mean_square_is_within_a_deviation_of_one():
    drawn = applied("faint_family", instruments=22, invalid=18, violation=0.08)
    job = open_job(drawn.spec, drawn.data)
    fitted = fit(job.spec, prepare(job))
    fitted.kept = np.ones_like(fitted.kept)
    found = []
    for square in (1.32, 1.35):  # For 18 members, one deviation is a third.
        ones = np.ones(fitted.model.n_moments)
        tests = SimpleNamespace(estimates=ones * square**0.5, std_errors=ones, p_values=ones)
        found.append(any(suggested_families(fitted, tests)))
    assert found == [False, True]


@pytest.mark.parametrize(("rows", "test"), [(5000, "_sum_of_squares"), (5001, "_largest_ratio")])
def test_a_large_family_has_its_sum_of_squares_up_to_5000_observations(rows, test):
    fitted = mock.MagicMock(assumed=[], trusted=[0])
    fitted.model.n_obs = fitted.covariance.most_degrees = rows
    fitted.setup.panel = fitted.setup.design = fitted.sampling.dependence = None
    stand_ins = dict.fromkeys(["_sum_of_squares", "_largest_ratio", "validity_tests"], mock.DEFAULT)
    with mock.patch.multiple(each_family, **stand_ins) as found:
        assert family_test(fitted, np.arange(3000)) is found[test].return_value


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_large_familys_test_does_not_depend_on_a_parameters_units(unit):
    drawn = linear_draw(n=60, instruments=40, invalid=0)

    def statistic(residual, start):
        spec = {
            "model": {"kind": "nonlinear_iv", "residual": residual, "parameters": {"b": start}},
            "instruments": {"valid": "w1", "uncertain": [{"family": "f", "members": "w2_*"}]},
        }
        spec["model"]["intercept"] = False
        return pelcli.select(spec, drawn.data).families["statistic"].item()

    wanted = statistic("y - exp(b) * x", 0)
    assert statistic(f"y - exp(b * {unit}) * x", 0) == pytest.approx(wanted, rel=1e-4)
