"""Each method's default standard error and degrees of freedom, from its formula."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats
from statsmodels.emplike.descriptive import DescStat

import pelcli
from pelcli.estimators import refit
from pelcli.estimators.clr import trial_values
from pelcli.estimators.ppel import _efficient_row, _joining, estimate_jointly, project, slack_notes
from pelcli.estimators.regions import el_statistic
from pelcli.models.protocol import Side
from pelcli.pipeline import fit, open_job, prepare
from tests.definitions import CROSSED, INDEPENDENT, Sandwich, draw, least_squares, study
from tests.helpers import changed, linear_draw, method, warned

crossed = pytest.mark.parametrize("case", CROSSED)
one_or_two = pytest.mark.parametrize("endogenous", ["x", "x x2"])


def effective(regressors, weights):
    """Return A (n, p), with which weighted least squares is A'Wy."""
    return least_squares(np.eye(len(weights)), regressors, weights).T / weights[:, None]


@crossed
@one_or_two
def test_two_stage_and_least_squares(case, endogenous):
    s = study(case, endogenous)
    regressors = np.c_[s.data[s.endogenous], s.controls]
    names = [*s.endogenous, "c", *["const"] * (not s.absorbs)]
    for name, fitted in (("2sls", s.fitted), ("ols", regressors)):
        instruments = effective(fitted, s.weights)
        theta = instruments.T @ (s.weights * s.data["y"])
        residual = s.data["y"].to_numpy() - regressors @ theta
        errors = s.sandwich_after(fitted).of_estimates(instruments[:, : len(names)], residual)
        found = s.rows(name).loc[names, ["estimate", "std_error", "df"]]
        assert_allclose(found, np.c_[theta[: len(names)], errors], rtol=1e-6)


@pytest.mark.parametrize("lags", [0, 3])
def test_rows_of_one_period_are_summed_before_the_kernel(lags):
    data = draw().eval("t = t // 4")
    inference = {"covariance": "hac", "lags": lags}
    spec = {"data": {"time": "t"}, "model": {"outcome": "y", "controls": ["x"]}}
    found = method(pelcli.estimate(spec | {"inference": inference}, data), "ols")
    regressors = np.c_[data["x"], np.ones(len(data))]
    residual = data["y"].to_numpy() - regressors @ found["estimate"]
    sandwich = Sandwich(data, inference, regressors, periods=data["t"])
    errors = sandwich.of_estimates(effective(regressors, sandwich.weights), residual)
    assert_allclose(found[["std_error", "df"]], errors, rtol=1e-6)


@pytest.mark.parametrize("case", ["rows", "rows+effects"])
def test_classical_errors_count_every_coefficient(case):
    s = study(case, covariance="classical")
    left = len(s.data) - s.fitted.shape[1]
    for name in ("2sls", "liml"):
        x, y = s.net(["x", "y"]).T
        explained = s.fit(np.c_[x, y], s.net(s.valid))
        kappa = linalg.eigvalsh(explained.T @ explained, np.c_[x, y].T @ (np.c_[x, y] - explained))
        instrument = explained[:, 0] - (name == "liml") * kappa[0] * (x - explained[:, 0])
        residual = y - x * (instrument @ y) / (instrument @ x)
        variance = residual @ residual / left / (instrument @ x)
        assert_allclose(s.errors(name), [[variance**0.5, left]], rtol=1e-6)


@crossed
@one_or_two
def test_liml(case, endogenous):
    s = study(case, endogenous)
    both = s.net([*s.endogenous, "y"])
    fitted = s.fit(both, s.net(s.valid))
    explained, left = ((both.T * s.weights) @ each for each in (fitted, both - fitted))
    products = explained - linalg.eigvalsh(explained, left)[0] * left
    inverse = np.linalg.inv(products[:-1, :-1])
    theta = inverse @ products[:-1, -1]
    errors = s.sandwich.of_estimates(fitted[:, :-1] @ inverse, both @ np.r_[-theta, 1])
    assert_allclose(s.rows("liml")["estimate"][s.endogenous], theta, rtol=1e-7)
    assert_allclose(s.errors("liml"), errors, rtol=1e-6)


@crossed
@pytest.mark.parametrize("valid", ["z1", "z1 z2 z3"])
def test_the_stages(case, valid):
    s = study(case, valid=valid)
    exogenous = np.c_[s.data[s.valid], s.controls]
    instruments = effective(exogenous, s.weights)[:, : len(s.valid)]
    for left, rows in s.result.stages.groupby("equation"):
        errors = s.sandwich_after(exogenous).of_estimates(instruments, s.net([left], exogenous))
        assert_allclose(rows["estimate"], instruments.T @ (s.weights * s.data[left]), rtol=1e-7)
        assert_allclose(rows[["std_error", "df"]], errors, rtol=1e-6)


def reduced_form(s):
    """Return the sums (k, 2) with x and y, their covariance (2, k, 2, k), and its degrees."""
    exogenous = np.c_[s.data[s.valid], s.controls]
    instruments = s.net(s.valid)
    sandwich = s.sandwich_after(exogenous)
    covariance = sandwich(instruments, s.net(["x", "y"], exogenous))
    sums = (instruments.T * s.weights) @ s.net(["x", "y"])
    degrees = sandwich.degrees(s.fit(s.net(["x"]), instruments)[:, 0])
    return sums, covariance.reshape(2, len(sums), 2, -1), degrees


def between(covariance, one, other):
    return np.einsum("a,aibj,b->ij", one, covariance, other)


@crossed
def test_the_robust_anderson_rubin_set_ends_at_hotellings_quantile(case):
    s = study(case)
    sums, covariance, degrees = reduced_form(s)
    ((low, high),) = s.diagnostics["anderson_rubin_robust"]["sets"][0]["pieces"]
    critical = 3 * degrees / (degrees - 2) * stats.f.ppf(0.95, 3, degrees - 2)
    for mix in ([-low, 1], [-high, 1]):
        statistic = sums @ mix @ np.linalg.solve(between(covariance, mix, mix), sums @ mix)
        assert statistic == pytest.approx(critical, rel=1e-6)


@crossed
def test_the_clr_set_ends_where_its_p_value_is_the_size(case):
    s = study(case)
    sums, covariance, degrees = reduced_form(s)
    for beta in s.diagnostics["clr"]["sets"][0]["pieces"][0]:
        error, regressor = [-beta, 1], [1, 0]
        precision = np.linalg.inv(between(covariance, error, error))
        shared = between(covariance, regressor, error)
        g = sums @ error
        d = sums[:, 0] - shared @ precision @ g
        of_d = between(covariance, regressor, regressor) - shared @ precision @ shared.T
        score = (g @ precision @ d) ** 2 / (d @ precision @ d)
        hansen = g @ precision @ g - score
        score = (degrees - 2.5) * np.log(1 + score / (degrees + hansen))
        hansen = (degrees - 1) * np.log(1 + hansen / degrees)
        rank = d @ np.linalg.solve(of_d, d) * max(1 - 7 / degrees, 0)
        gap = score + hansen - rank
        ratio = (gap + np.sqrt(gap**2 + 4 * score * rank)) / 2
        assert clr_probability(ratio, rank) == pytest.approx(0.95, abs=1e-5)


def clr_probability(ratio, rank):
    def given_the_rest(rest):
        return stats.chi2.cdf(ratio * (1 - rest / (ratio + rank)), 1) * stats.chi2.pdf(rest, 2)

    return integrate.quad(given_the_rest, 0, min(ratio + rank, 60))[0]


def influence(s, instruments, loadings):
    """Return the endogenous regressors' effective instruments, for θ̂ - θ ≈ -loadings @ mean g."""
    return instruments @ loadings[: len(s.endogenous)].T / s.n_obs


@crossed
def test_pel_and_debiased_pel(case):
    s = study(case)
    binding = s.result.moments.query("role == 'uncertain'").eval("selected and binding").to_numpy()
    instruments = np.c_[s.trusted, s.uncertain[:, binding]]
    theta = s.theta("pel")
    effective = influence(s, instruments, s.efficient(instruments, theta))
    for name in ("pel", "db_pel"):
        errors = s.sandwich.of_estimates(effective, s.residual(theta))
        assert_allclose(s.errors(name), errors, rtol=1e-5)


def typical_degrees(s):
    return np.median([s.sandwich.rough_degrees(each) for each in s.trusted.T])


def stretch(information, noise):
    """Return (G - N)⁻¹G, where N takes at most 60% of G in any direction."""
    shares, vectors = linalg.eigh(noise, information)
    return vectors / (1 - shares.clip(0, 0.6)) @ np.linalg.inv(vectors)


def under_el_weights(s):
    """Return EL's θ, its effective instruments, and Hwang and Sun's widening and degrees."""
    theta = s.theta("el")
    g, derivatives = s.moments(s.trusted, theta)
    multipliers = np.zeros(g.shape[1])
    for _ in range(30):
        tilted = g / (1 + g @ multipliers)[:, None]
        multipliers += np.linalg.solve(tilted.T @ tilted, tilted.sum(axis=0))
    weights = 1 / (len(g) * (1 + g @ multipliers))
    jacobian = np.tensordot(weights, derivatives, 1)
    combinations = np.linalg.solve((g.T * weights) @ g, jacobian).T

    turning = multipliers @ derivatives * weights[:, None]
    weighted = g * weights[:, None]
    turning -= weighted @ np.linalg.lstsq(weighted, turning)[0]
    stretched = stretch(combinations @ jacobian, len(g) * turning.T @ turning)
    loadings = stretched @ np.linalg.solve(combinations @ derivatives.mean(axis=0), combinations)
    surplus = g.shape[1] - len(theta)
    left = max(typical_degrees(s) - surplus, 1)
    return theta, influence(s, s.trusted, loadings), (left + surplus) / left, left


def under_fixed_weights(s):
    """Return one step of the jackknife LIML from 2SLS, and its effective instruments."""
    theta = s.theta("2sls")
    root = np.linalg.cholesky((s.trusted.T * s.weights) @ s.trusted)
    white = np.linalg.solve(root, s.trusted.T).T
    g, derivatives = s.moments(white, theta)
    jacobian = derivatives.mean(axis=0)
    fitted = len(g) * white @ jacobian
    members = s.sandwich.observations
    left = derivatives - np.einsum(
        "ig,i,ik,ip->gkp", members, s.weights, white, fitted, optimize=True
    )
    slope = np.einsum("gkp,gk->p", left, g) / (g**2).sum()
    freed = jacobian - np.outer(g.mean(axis=0), slope)
    left -= g[:, :, None] * slope
    noise = np.einsum("gkp,gkq->pq", left, left) * (1 - len(theta) / g.shape[1]) / len(g) ** 2
    loadings = np.linalg.solve(freed.T @ jacobian, freed.T)
    stretched = stretch(freed.T @ freed, noise) @ loadings
    return theta - loadings @ g.mean(axis=0), influence(s, white, stretched), 1, np.inf


def assert_combined(s, name, combination):
    theta, instruments, widening, most_degrees = combination
    residual = s.residual(theta)
    errors = s.sandwich.of_estimates(instruments, residual, residual if name == "ppel" else None)
    assert_allclose(s.theta(name), theta, atol=1e-6)
    assert_allclose(s.errors(name)[:, 0], errors[:, 0] * widening**0.5, rtol=1e-5)
    assert_allclose(s.errors(name)[:, 1], errors[:, 1].clip(max=most_degrees), rtol=1e-5)


@crossed
@one_or_two
def test_el_and_ppel_with_surplus_moments(case, endogenous):
    s = study(case, endogenous)
    assert_combined(s, "el", under_el_weights(s))
    has_enough = typical_degrees(s) >= 20 * (3 - len(s.endogenous))
    assert_combined(s, "ppel", under_el_weights(s) if has_enough else under_fixed_weights(s))


def test_at_most_three_fifths_of_the_information_is_put_down_to_noise():
    s = study("clusters", valid="u2 weight t cell year", uncertain="")
    assert_combined(s, "ppel", under_fixed_weights(s))


@crossed
def test_ppel_with_one_trusted_instrument_and_no_slack(case):
    s = study(case, valid="z1")
    theta = s.theta("2sls")
    instruments = influence(s, s.trusted, s.efficient(s.trusted, theta))
    assert_combined(s, "ppel", (theta, instruments, 1, np.inf))


@pytest.mark.parametrize("case", ["rows+effects", "clusters+weights+effects", "two_way+effects"])
@pytest.mark.parametrize(("endogenous", "valid"), [("x", "z2"), ("x x2", "z2 z3")])
def test_ppel_leans_on_the_uncertain_moments_for_a_share_of_the_slack(case, endogenous, valid):
    s = study(case, endogenous, valid, uncertain="z1 u1 u2 u3", zeta=0.8)
    table = s.result.moments.query("role == 'uncertain'")
    count = len(s.endogenous)
    start = s.theta("2sls")
    trusted = s.efficient(s.trusted, start)
    spread = np.sqrt(np.mean((s.moments(s.trusted, s.theta("pel"))[0] @ trusted.T) ** 2, axis=0))
    jacobian = s.moments(s.uncertain, start)[1].mean(axis=0)
    replaced = jacobian * spread / table[["scale"]].to_numpy()
    costs = abs(replaced).sum(axis=1)
    usable = [s.sandwich.rough_degrees(each) >= 10 for each in s.uncertain.T]
    slack = 0.8 * np.sqrt(np.log(count + 4) / s.n_obs)

    for at, name in enumerate(s.endogenous):
        effects = np.c_[np.eye(count), replaced.T * usable]
        program = optimize.linprog(
            np.ones(2 * count + 8),
            A_ub=[np.tile(np.r_[np.zeros(count), costs], 2)],
            b_ub=[slack * spread[at]],
            A_eq=np.c_[effects, -effects],
            b_eq=spread[at] * np.eye(count)[at],
        )
        solution = np.subtract(*program.x.reshape(2, -1))
        on_uncertain = solution[count:] / table["scale"].to_numpy()
        instrument = s.uncertain @ on_uncertain + s.trusted @ (solution[:count] / spread @ trusted)
        centre = s.n_obs * on_uncertain @ table["xi"]
        step = (centre - instrument @ (s.weights * s.residual(start))) / s.n_obs
        residual = s.residual(start + step * np.eye(count)[at])
        wanted = [
            start[at] + step,
            s.sandwich(instrument, residual, centre).item() ** 0.5 / s.n_obs,
            s.sandwich.degrees(instrument, s.residual(start)),
        ]
        assert_allclose(s.rows("ppel").loc[name, ["estimate", "std_error", "df"]], wanted, 1e-6)


def refit_by_definition(s):
    """Return the estimates, their standard errors and degrees, and Mikusheva and Sun's F."""
    table = s.result.moments.set_index("moment").drop(["c", "const"], errors="ignore")
    kept = table.query("selected")
    z = s.net(kept.index) / kept["scale"].to_numpy()
    x, y = s.net(s.endogenous), s.net(["y"])[:, 0]
    gram = (z.T * s.weights) @ z
    ridge = (len(kept) + s.controls.shape[1]) / s.n_obs * gram.trace() / len(kept)
    smoother = z @ np.linalg.solve(gram + ridge * np.eye(len(kept)), z.T * s.weights)
    kernel = s.weights[:, None] * smoother
    members = s.sandwich.observations
    own = kernel * (members @ members.T)
    chosen = s.result.tuning.query("chosen").iloc[0]
    cut = np.sqrt(s.n_obs) * (chosen["pi"] + chosen["nu"])
    kappa = stats.truncnorm(-cut, cut).var()

    x_up, y_up = (s.sandwich.adjusted(each, members) for each in (x, y))
    start = s.theta("pel")[: len(s.endogenous)]
    signal = x.T @ kernel @ x - x_up.T @ own @ x_up
    pull = x.T @ kernel @ (y - x @ start) - kappa * x_up.T @ own @ (y_up - x_up @ start)
    theta = start + np.linalg.solve(signal, pull)

    e = members * (y_up - x_up @ theta)[:, None]
    pairs = np.array([(members.T * column) @ (kernel - own) @ e for column in x_up.T])
    scores = (x.T @ kernel - x_up.T @ own) @ e
    middle = scores @ scores.T + np.einsum("agh,bhg->ab", pairs, pairs)
    inverse = np.linalg.inv(signal)
    std_errors = np.sqrt(np.diag(inverse @ middle @ inverse) / kappa)
    degrees = [s.sandwich.degrees(each) for each in (smoother @ x).T]

    values, vectors = linalg.eigh(signal, x_up.T @ own @ x_up)
    weakest = members * (x_up @ vectors[:, :1])
    strength = values[0] / np.sqrt(2 * ((weakest.T @ (kernel - own) @ weakest) ** 2).sum())
    return np.c_[theta, std_errors, degrees], strength


@pytest.mark.parametrize("case", INDEPENDENT)
@one_or_two
def test_the_refit(case, endogenous):
    s = study(case, endogenous)
    wanted, strength = refit_by_definition(s)
    if strength < 3:
        assert f"(F̃ = {strength:.1f}, below 3)" in " ".join(s.result.warnings)
    else:
        assert_allclose(s.rows("refit")[["estimate", "std_error", "df"]], wanted, rtol=1e-6)


def test_a_model_with_no_residual_gives_students_interval_for_a_mean():
    @pelcli.register("mean_of_y", parameters={"mean": 0})
    def mean_of_y(theta, data):
        return {"gap": data["y"] - theta["mean"]}

    data = draw(30)
    result = pelcli.estimate({"model": {"kind": "mean_of_y"}, "moments": {"valid": "gap"}}, data)
    wanted = stats.ttest_1samp(data["y"], 0).confidence_interval()
    assert_allclose(result.estimates[["ci_lower", "ci_upper"]], [wanted] * 4, rtol=1e-6)
    (row,) = result.to_dict()["diagnostics"]["approximation"]["scores"]
    assert row["skewness"] == pytest.approx(abs(stats.skew(data["y"])))


@pytest.mark.parametrize(
    "case", ["rows", "clusters+weights", "rows+weights+effects", "hac+effects"]
)
def test_a_joint_wald_test_and_its_region(case):
    s = study(case, valid="z1")
    spec = changed(s.spec, inference={"joint": [["x", "c"]], "hypothesis": {"x": 0.4, "c": -1}})
    result = pelcli.estimate(spec, s.data)
    (region,) = result.to_dict()["regions"]
    instruments = effective(s.fitted, s.weights)[:, :2]
    residual = s.residual(s.theta("2sls"))
    covariance = s.sandwich(instruments, residual)
    errors = s.sandwich.of_estimates(instruments, residual, residual)
    assert_allclose(method(result, "ppel").loc[["x", "c"], ["std_error", "df"]], errors, rtol=1e-6)
    assert_allclose(region["estimate"], s.rows("2sls")["estimate"][:2], rtol=1e-6)
    assert_allclose(region["covariance"], covariance, rtol=1e-6)

    def p_values(points):
        gaps = np.atleast_2d(points) - region["estimate"]
        statistics = np.vecdot(gaps @ np.linalg.inv(covariance), gaps)
        degrees = errors[:, 1].min()
        return stats.f.sf(statistics * (degrees - 1) / (2 * degrees), 2, degrees - 1)

    assert_allclose(region["tests"]["wald"]["p_value"], p_values([0.4, -1]), rtol=1e-5)
    boundary = np.array(region["sets"][0]["boundary"])
    assert_allclose(p_values(boundary), np.full(48, 0.05), rtol=1e-5)
    assert_allclose(boundary.mean(axis=0), region["estimate"], rtol=1e-6)
    assert boundary[0, 0] == boundary[:, 0].max()


@pytest.mark.parametrize("name", ["x", "c"])
def test_an_el_ratio_is_divided_by_the_sandwichs_correction(name):
    s = study("clusters+weights+effects", valid="z1")
    spec = changed(s.spec, inference={"el_ratio": True, "targets": name, "levels": [0.95, 0.999]})
    (region,) = pelcli.estimate(spec, s.data).to_dict()["regions"]
    instrument = effective(s.fitted, s.weights)[:, ["x", "c"].index(name)]
    residual = s.residual(s.theta("2sls"))
    members = s.sandwich.observations
    scores = instrument * s.weights * residual @ members
    correction = s.sandwich(instrument, residual).item() / (scores @ scores)
    slopes = instrument * s.weights * s.regressors[:, 0] @ members if name == "x" else 1 / s.n_obs
    degrees = s.sandwich.degrees(instrument, residual)
    for each in region["sets"][2:]:
        for end in each["pieces"][0]:
            ratio = DescStat(scores - slopes * (end - region["estimate"][0])).test_mean(0)[0]
            critical = stats.f.ppf(each["level"], 1, degrees)
            assert ratio / correction == pytest.approx(critical, rel=1e-4)


@pytest.mark.parametrize("target", ["x", "xi[u3]"])
def test_the_papers_projection_takes_the_least_weights(target):
    s = study("rows+effects", uncertain="u1 u2 u3", projection="paper", zeta=0.9, targets=target)
    table = s.result.moments.iloc[1:]
    instruments = np.c_[s.trusted, s.uncertain] / table["scale"].to_numpy()
    theta = s.theta("pel")
    g, derivatives = s.moments(instruments, theta)
    unit = np.linalg.norm(s.residual(theta)) / np.linalg.norm(s.regressors)
    jacobian = np.c_[derivatives.mean(axis=0) * unit, -np.eye(6)[:, 3:]]
    at = 0 if target == "x" else 3
    slack = 0.9 * np.sqrt(np.log(4) / s.n_obs)
    rows = np.c_[jacobian.T, -jacobian.T]
    limits = np.r_[slack + np.eye(4)[at], slack - np.eye(4)[at]]
    weights = np.subtract(
        *optimize.linprog(np.ones(12), np.r_[rows, -rows], limits).x.reshape(2, 6)
    )

    xi = (table["xi"] / table["scale"]).to_numpy()
    slope = weights @ jacobian[:, at]
    step = -weights @ (g.mean(axis=0) - xi) / slope
    if target == "x":
        theta = theta + step * unit
        estimate = theta[0]
    else:
        xi = xi + step * np.eye(6)[5]
        unit = table["scale"].iloc[5] * s.n_obs / (s.n_obs - 7)
        estimate = xi[5] * unit
    variance = s.sandwich(instruments @ weights, s.residual(theta), s.n_obs * weights @ xi).item()
    wanted = [estimate, variance**0.5 * unit / abs(slope) / s.n_obs]
    assert_allclose(
        s.rows("ppel").loc[target, ["estimate", "std_error"]].to_numpy(float), wanted, rtol=1e-6
    )


def test_the_clr_set_is_first_sought_near_liml_and_over_the_whole_line():
    s = study("rows+weights")
    job = open_job(s.spec, s.data)
    fitted = fit(job.spec, prepare(job))
    sums, covariance, _ = reduced_form(s)
    liml = s.rows("liml")["estimate"]["x"]
    weights = np.linalg.solve(between(covariance, [-liml, 1], [-liml, 1]), sums[:, 0])
    near = liml + np.array([-6, -3.5, -1.8, 0, 1.8, 3.5, 6]) / np.sqrt(weights @ sums[:, 0])
    x, y = s.net(["x", "y"], np.c_[s.data[s.valid], s.controls]).T * s.weights**0.5
    slope = x @ y / (x @ x)
    scale = np.linalg.norm(y - slope * x) / np.linalg.norm(x)
    far = slope + scale * np.r_[-1e6, np.tan(np.linspace(-1.45, 1.45, 16)), 1e6]
    wanted = np.sort(np.r_[near, weights @ sums[:, 1] / (weights @ sums[:, 0]), far])
    found = trial_values(fitted.regression.reduced_form) * fitted.model.units.parameters.factor[0]
    assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize(("valid", "uncertain"), [("z3", "t cell year weight"), ("u2", "t year")])
def test_the_refit_is_withheld_below_a_jackknifed_f_of_three(valid, uncertain):
    s = study("rows", valid=valid, uncertain=uncertain)
    strength = refit_by_definition(s)[1]
    assert 0 < strength < 6
    assert (f"(F̃ = {strength:.1f}, below 3)" in " ".join(s.result.warnings)) == (strength < 3)


@pytest.mark.parametrize("ratio", [1.99, 2.01])
def test_the_refit_is_withheld_past_twice_the_width_of_two_stage(ratio, monkeypatch):
    s = study("rows")
    x, y = s.net(["x", "y"]).T
    slope = s.rows("refit")["estimate"]["x"]
    two_stage = s.sandwich(effective(s.fitted, s.weights)[:, 0], y - slope * x).item() ** 0.5
    widening = ratio * two_stage / s.rows("refit")["std_error"]["x"]
    take = refit._RidgeStep.take
    monkeypatch.setattr(refit._RidgeStep, "take", lambda *each: take(*each) * np.c_[[1, widening]])
    assert warned(pelcli.estimate(s.spec, s.data), "over twice as wide") == (ratio > 2)


def test_with_every_uncertain_moment_in_doubt_the_tolerant_set_is_ppels():
    result = study("rows").result
    ends = ["ci_lower", "ci_upper"]
    assert_allclose(
        *(
            each[ends].astype(float)
            for each in (result.tolerance.iloc[-1], method(result, "ppel").loc["x"])
        )
    )


@pytest.mark.parametrize(("rows", "has_set"), [(12, True), (11, False)])
def test_a_tolerant_set_needs_four_rows_for_each_trusted_sum(rows, has_set):
    means = {"name": "{v}", "residual": "{v} - m_{v}", "each": {"v": ["z1", "z2", "z3"]}}
    equations = [means, {"name": "u", "residual": "u1 - m_z1 - m_z2 - m_z3"}]
    model = {"kind": "system", "parameters": {"m_{v}": 0}, "equations": equations}
    spec = {"model": model, "moments": {"valid": "z?", "uncertain": "u"}}
    assert ("curve" in pelcli.estimate(spec, draw()[:rows]).to_dict()["tolerant"]) == has_set


@pytest.mark.parametrize("case", ["rows+effects", "clusters+weights+effects"])
def test_ppel_for_a_violation_is_its_moment_at_the_trusted_estimate(case):
    s = study(case, valid="z1", targets="xi[u3]")
    theta = s.theta("2sls")
    jacobian = s.moments(s.uncertain, theta)[1].mean(axis=0)
    column = (s.uncertain - s.trusted @ (jacobian @ s.efficient(s.trusted, theta)).T)[:, 2]
    total = column @ (s.weights * s.residual(theta))
    unit = 240 / (240 - 7) / s.n_obs
    found = s.rows("ppel").loc["xi[u3]"]
    assert found["estimate"] == pytest.approx(total * unit)
    deviation = s.sandwich(column, s.residual(theta), total).item() ** 0.5
    assert found["std_error"] == pytest.approx(deviation * unit, rel=1e-6)


@pytest.mark.parametrize("origin", [100, 10_000])
def test_ppel_is_as_wide_as_the_trusted_moments_alone_with_nearly_collinear_parameters(origin):
    """Held at PEL, a slope that moves alone leaves the intercept behind, and the error is huge."""
    data = draw().eval(f"x = x - c + {origin}").eval("y = y + 1.5 * c")
    model = {"kind": "nonlinear_iv", "residual": "y - b*x - a", "parameters": {"b": 0, "a": 0}}
    spec = {"model": model, "instruments": {"valid": "z3", "uncertain": ["z1", "u?"]}}
    result = pelcli.estimate(spec, data)
    ppel, el = (method(result, each)[["estimate", "std_error"]] for each in ("ppel", "el"))
    assert abs(method(result, "pel")["estimate"]["b"] - el["estimate"]["b"]) > 0.02
    assert_allclose(ppel, el, rtol=0.03)


def projected(residual, start, data, **instruments):
    model = {"kind": "nonlinear_iv", "residual": residual, "parameters": {"a": start}}
    job = open_job({"model": model, "instruments": instruments}, data)
    return project(fit(job.spec, prepare(job)), 0)


def test_ppels_root_is_found_from_where_a_whole_newton_step_would_overshoot():
    data = draw().eval("y = (y - y.mean()) / 10")
    projection = projected("y - a / sqrt(1 + a**2)", 0.1, data)
    far = np.array([3.0])
    moved = replace(projection, theta=far, values=projection.fitted.model.at(far))
    assert estimate_jointly(moved, [0]).values == pytest.approx(0, abs=1e-9)


def test_with_no_root_ppel_takes_one_newton_step():
    data = draw().eval("y = y - y.mean() + 2")
    projection = projected("y - a**2", {"start": 1.5, "lower": 0}, data)
    model = projection.fitted.model
    model = replace(model, parameters=replace(model.parameters, lower=np.array([1.9])))
    projection.fitted.model = model
    moved = replace(projection, theta=np.array([2.0]), values=model.at(np.array([2.0])))
    found = estimate_jointly(moved, [0])
    assert found.values == pytest.approx(2 + (2 - 4) / 4)
    assert found.series(np.array([1.2])).mean() == pytest.approx(1.2 - 1.5)


def test_a_moment_that_under_ten_observations_carry_gets_no_weight():
    data = draw()
    estimates = []
    for rows in (8, 14):
        rare = np.where(data.index < rows, np.resize([1, -1], 240), 0)
        marked = data.assign(rare=rare, x=data["x"] + 30 * rare, y=data["y"] + 15 * rare)
        spec = study("rows", valid="z1").spec | {
            "instruments": {"valid": "z1", "uncertain": "rare"}
        }
        fits = [pelcli.estimate(changed(spec, inference={"zeta": each}), marked) for each in (0, 1)]
        estimates.append([method(each, "ppel")["estimate"]["x"] for each in fits])
    assert (np.ptp(estimates, axis=1) > 1e-6).tolist() == [False, True]


def test_a_joint_el_ratio_with_a_projected_control_is_centred_at_the_estimate():
    s = study("rows+effects", valid="z2", zeta=0.8, uncertain="z1 u1 u2 u3")
    invalid = s.data.eval("y = y + 0.5 * z1")  # PPEL then leans on a moment whose mean is not zero.
    job = open_job(changed(s.spec, inference={"joint": [["x", "c"]]}), invalid)
    fitted = fit(job.spec, prepare(job))
    found = estimate_jointly(project(fitted, 0.8), list(fitted.setup.targets.joint[0].values()))
    assert_allclose(found.series(found.values).mean(axis=1), 0, atol=1e-12)


def test_a_doubt_says_how_far_the_slack_was_raised_and_only_if_it_was():
    model = SimpleNamespace(n_parameters=2, uncertain=range(5), n_obs=100, side=Side())
    fitted = SimpleNamespace(model=model)
    slack = 0.5 * np.sqrt(np.log(7) / 100)
    assert slack_notes(fitted, 0.5, [SimpleNamespace(slack=0.99 * slack)]) == []
    (note,) = slack_notes(fitted, 0.5, [SimpleNamespace(slack=0.28)])
    assert f"from {slack:.2g} to as much as 0.28" in note.text


def test_a_parameter_at_zero_joins_when_the_combination_depends_on_it_beyond_noise():
    drawn = linear_draw(n=120, instruments=6, invalid=0, penalized_controls=30)
    job = open_job(drawn.spec | {"tuning": {"standardize": False}}, drawn.data * 7)
    fitted = fit(job.spec, prepare(job))
    projection = project(fitted, 0.08)
    count = fitted.model.n_parameters
    weights = np.random.default_rng(0).normal(size=fitted.model.n_moments)
    imposed = np.isin(np.arange(count), fitted.nonzero)
    at = np.flatnonzero(~imposed)[0]
    unit = projection.frame.parameters.factor[at]
    slope = projection.frame.parameters.inverse().transposed()(weights @ fitted.jacobian)[at]
    rate = np.sqrt(np.log(count + 5) / 120)
    noise = rate * fitted.values.combine(weights).std() / fitted.scale.parameters[at] / unit
    for share, joins in ((0.99, False), (1.01, True)):
        direction = (slope + share * noise) * np.eye(count)[at]
        assert _joining(projection, weights, direction, imposed, 0.0)[at] == joins


def test_the_combination_for_a_violation_moves_with_it_and_with_no_parameter():
    s = study("rows", valid="z2", zeta=0.8, uncertain="z1 u1 u2 u3", targets="xi[u3]")
    job = open_job(s.spec, s.data)
    projection = project(fit(job.spec, prepare(job)), 0.8)
    scale = projection.fitted.scale
    direction = np.eye(len(scale.parameters) + len(scale.moments))[-1]
    weights = _efficient_row(projection, direction).weights
    assert weights[-1] * scale.moments[-1] == pytest.approx(-1)
    assert_allclose(weights @ projection.fitted.jacobian, 0, atol=1e-10)
    assert np.count_nonzero(weights[projection.fitted.model.uncertain]) == 2


@pytest.mark.parametrize("penalized", [0, 20])
def test_only_a_coefficient_that_was_shrunk_to_zero_is_said_to_have_no_error(penalized):
    drawn = linear_draw(n=100, instruments=4, invalid=0, penalized_controls=penalized)
    assert warned(pelcli.estimate(drawn.spec, drawn.data), "shrank to zero") == bool(penalized)


def test_an_el_ratio_is_exact_up_to_the_most_that_is_asked_for():
    s = study("clusters+weights", valid="z1")
    job = open_job(s.spec, s.data)
    found = estimate_jointly(project(fit(job.spec, prepare(job)), 0), [0])
    found = replace(found, covariance=found.covariance.widened(9))
    point = found.values + 0.3
    exact = el_statistic(found)(point)
    assert el_statistic(found, 1.01 * exact)(point) == pytest.approx(exact)


def test_the_joint_sets_range_along_one_regressor_holds_the_estimate():
    s = study("rows", "x x2")
    sets = s.diagnostics["anderson_rubin_robust"]["sets"]
    for each, estimate in zip(sets, s.theta("liml"), strict=False):
        ((low, high),) = each["pieces"]
        assert low < estimate < high
