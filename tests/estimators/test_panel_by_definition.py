"""A dynamic panel's own statistics, with a loop over its units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pelcli
from pelcli.estimators.estimates import long_run_effects
from pelcli.pipeline import fit, open_job, prepare
from pelcli.spec.designs import DynamicDesign
from pelcli.studies.dynamic import draw_dynamic
from tests.helpers import changed, method


class Panel:
    """Unit i's moments are a_i - B_i θ. test_dynamic_panel.py checks these against their names."""

    def __init__(self, **model):
        drawn = draw_dynamic(
            DynamicDesign(n=150, periods=6, persistence=0.4), np.random.default_rng(1)
        )
        data = drawn.data
        spec = changed(drawn.spec, model=model)
        self.result = pelcli.estimate(spec, data)
        self.diagnostics = self.result.to_dict()["diagnostics"]
        setup = prepare(open_job(spec, data))
        self.names = list(setup.model.parameters.names)
        self.unit = setup.model.units.parameters.factor
        self.a = setup.model.offsets.T
        self.b = setup.model.slopes.T
        self.pattern = setup.panel.pattern
        self.roles = self.result.moments["role"].to_numpy()


@pytest.fixture(scope="module")
def panel():
    return Panel()


def leaving_each_unit_out(panel, chosen, start):
    a, b, pattern = panel.a[:, chosen], panel.b[:, chosen], panel.pattern[np.ix_(chosen, chosen)]
    g = a - b @ start
    n, r = g.shape
    own = n / (n + r)
    stretch = np.sqrt((g**2).sum(axis=0) / pattern.diagonal())
    whole = own * g.T @ g + (1 - own) * pattern * np.outer(stretch, stretch)
    q = np.array(
        [
            np.linalg.solve(whole - own * np.outer(g[i], g[i]), b.sum(axis=0) - b[i])
            for i in range(n)
        ]
    )
    inverse = np.linalg.inv(np.einsum("irp,irq->pq", q, b))
    theta = inverse @ np.einsum("irp,ir->p", q, a)

    precision = np.linalg.inv(whole)
    leverage = own * np.einsum("ir,rs,is->i", g, precision, g)
    g = a - b @ theta
    scores = np.einsum("irp,ir->ip", q, g)
    # What unit i adds to another's q, through the sum of B and through S.
    effects = b - g[:, :, None] * (own * g @ precision @ b.sum(axis=0))[:, None]
    pairs = np.einsum("irp,jr->ijp", effects, g @ precision / (1 - leverage)[:, None])
    pairs[np.arange(n), np.arange(n)] = 0
    return theta, inverse @ (scores.T @ scores + np.einsum("ijp,jiq->pq", pairs, pairs)) @ inverse.T


def test_the_refit_and_its_long_run_effect(panel):
    theta = method(panel.result, "pel")["estimate"][panel.names].to_numpy() / panel.unit
    for _ in range(2):
        theta, covariance = leaving_each_unit_out(panel, panel.result.moments["selected"], theta)
    alone = leaving_each_unit_out(panel, panel.roles != "uncertain", theta)[1]
    chosen = panel.result.tuning.query("chosen").iloc[0]
    cut = 150**0.5 * (chosen["pi"] + chosen["nu"])
    share = (1 - covariance.diagonal() / alone.diagonal()).clip(0, 1)
    factor = panel.unit * np.sqrt(1 - share + share / stats.truncnorm(-cut, cut).var())
    covariance *= np.outer(factor, factor)
    rho, beta = theta * panel.unit
    gradient = np.array([beta / (1 - rho) ** 2, 1 / (1 - rho)])
    found = method(panel.result, "refit")
    assert_allclose(found["estimate"], [rho, beta, beta / (1 - rho)], rtol=1e-7)
    variances = [*covariance.diagonal(), gradient @ covariance @ gradient]
    assert_allclose(found["std_error"] ** 2, variances, rtol=1e-7)
    assert_allclose(found["df"], 148)


def one_step(a, b, pattern):
    weighted = np.linalg.solve(pattern, b.sum(axis=0)).T
    return a - b @ np.linalg.solve(weighted @ b.sum(axis=0), weighted @ a.sum(axis=0))


def least_distance(sums, slopes, covariance):
    root = np.linalg.cholesky(covariance)
    return np.linalg.lstsq(np.linalg.solve(root, slopes), np.linalg.solve(root, sums))[1].item()


def test_the_j_of_the_trusted_and_assumed_moments(panel):
    chosen = panel.roles != "uncertain"
    b = panel.b[:, chosen]
    g = one_step(panel.a[:, chosen], b, panel.pattern[np.ix_(chosen, chosen)])
    statistic = least_distance(g.sum(axis=0), b.sum(axis=0), g.T @ g * 150 / 148)
    record = panel.diagnostics["untested_j"]
    assert (record["statistic"], record["df"]) == (pytest.approx(statistic), chosen.sum() - 2)


def test_the_conditional_f_is_the_j_of_one_regressor_on_the_others():
    panel = Panel(lags=2)
    chosen = panel.roles == "valid"
    b = panel.b[:, chosen]
    for row in panel.diagnostics["panel_strength"]["strengths"]:
        at = panel.names.index(row["parameter"])
        others = np.delete(b, at, axis=2)
        left = one_step(b[:, :, at], others, panel.pattern[np.ix_(chosen, chosen)])
        statistic = least_distance(left.sum(axis=0), others.sum(axis=0), 150 * np.cov(left.T))
        assert row["conditional_f"] == pytest.approx(statistic / (chosen.sum() - 2))


@pytest.mark.parametrize(("standard_errors", "is_given"), [(1.9, False), (2.1, True)])
def test_a_long_run_effect_needs_two_standard_errors_below_a_unit_root(standard_errors, is_given):
    drawn = draw_dynamic(DynamicDesign(n=60, periods=5), np.random.default_rng(1))
    job = open_job(drawn.spec, drawn.data)
    theta = np.array([1 - 0.3 * standard_errors, 1.0])
    found = long_run_effects(fit(job.spec, prepare(job)), theta, np.eye(2), np.full(2, 0.3), 9)
    assert np.isfinite(found.values).all() == is_given


def stacked_equations(data, system, time_effects):
    """Return each equation's unit, period, kind, y, X and instruments, for periods 0 to 3."""
    rows = []
    for unit, (y, x) in enumerate(data[["y", "x"]].to_numpy().reshape(-1, 4, 2).mT):
        for t in (2, 3):
            z = {f"y{s}@{t}": y[s] for s in range(t - 1)} | {f"x{s}@{t}": x[s] for s in range(t)}
            regressors = {"lag": y[t - 1] - y[t - 2], "x": x[t] - x[t - 1]}
            if time_effects:
                regressors |= {t: 1, t - 1: -1} if system else {t: 1}
                z |= {} if system else {t: 1}
            rows.append((unit, t, False, y[t] - y[t - 1], regressors, z))
        for t in (1, 2, 3) * system:
            effect = {t if time_effects else "const": 1}
            z = (
                {f"dx@{t}": x[t] - x[t - 1]} | {f"dy@{t}": y[t - 1] - y[t - 2]}
                if t > 1
                else {"dx@1": x[1] - x[0]}
            )
            rows.append((unit, t, True, y[t], {"lag": y[t - 1], "x": x[t]} | effect, z | effect))
    *labels, x, z = zip(*rows, strict=True)
    return *map(np.array, labels), *(pd.DataFrame(each).fillna(0).to_numpy() for each in (x, z))


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("name", ["difference_gmm", "system_gmm"])
def test_two_step_gmm_with_windmeijers_variance_and_its_tests(name, time_effects):
    drawn = draw_dynamic(DynamicDesign(n=70, periods=4, persistence=0.4), np.random.default_rng(2))
    by_unit = np.random.default_rng(0).uniform(0.3, 3, 70)
    data = drawn.data.sort_values(["id", "t"]).assign(w=by_unit.repeat(4))
    spec = changed(drawn.spec, model={"time_effects": time_effects}, inference={"weights": "w"})
    result = pelcli.estimate(spec, data)
    units, periods, is_level, y, x, z = stacked_equations(data, name == "system_gmm", time_effects)
    members = np.eye(70)[units]
    weights = by_unit[units]
    errors = (
        np.eye(280)[4 * units + periods] - ~is_level[:, None] * np.eye(280)[4 * units + periods - 1]
    )
    white = errors.T * np.sqrt(weights) @ z
    cross = (x.T * weights) @ z

    def scores(theta):
        return members.T @ (z * (weights * (y - x @ theta))[:, None])

    def readout(covariance):
        weighted = np.linalg.solve(covariance, cross.T).T
        return np.linalg.solve(weighted @ cross.T, weighted)

    def after(theta):
        return readout(scores(theta).T @ scores(theta)) @ (z.T * weights) @ y

    first = readout(white.T @ white) @ (z.T * weights) @ y
    middle = scores(first).T @ scores(first)
    robust = readout(white.T @ white) @ middle @ readout(white.T @ white).T
    slope = (
        np.array([after(first + h) - after(first - h) for h in 1e-6 * np.eye(len(first))]).T / 2e-6
    )
    plain = np.linalg.inv(cross @ np.linalg.solve(middle, cross.T))
    covariance = plain + slope @ plain + plain @ slope.T + slope @ robust @ slope.T
    second = after(first)
    found = method(result, name)[["estimate", "std_error"]][:2]
    assert_allclose(found, np.c_[second, covariance.diagonal() ** 0.5][:2], rtol=1e-6)

    checks = result.to_dict()["diagnostics"]
    sums = scores(second).sum(axis=0)
    assert checks[f"{name}_j"]["statistic"] == pytest.approx(sums @ np.linalg.solve(middle, sums))
    assert checks[f"{name}_j"]["df"] == z.shape[1] - x.shape[1]
    if name == "difference_gmm":
        residual = y - x @ second
        earlier = np.roll(residual, 1) * (periods == 3) * weights
        products = earlier * residual @ members
        moved = earlier @ x
        variance = products @ products + moved @ covariance @ moved
        variance -= 2 * moved @ readout(middle) @ scores(second).T @ products
        ratio = products.sum() / variance**0.5
        assert checks["ar1"]["z"] == pytest.approx(ratio, rel=1e-6)
        assert checks["ar1"]["p_value"] == pytest.approx(2 * stats.norm.sf(abs(ratio)), rel=1e-5)
