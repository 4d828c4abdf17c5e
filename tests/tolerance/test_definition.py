"""The tolerant set's test, written out on exact normal sums, and its inverse against it."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, stats

from pelcli.errors import WithheldError
from pelcli.tolerance import rejection
from pelcli.tolerance.curves import Answers, Settings, Target, tolerate
from pelcli.tolerance.inverse import Inverse
from pelcli.tolerance.plan import plan_for, promise
from pelcli.tolerance.profile import profiles
from pelcli.tolerance.scan import Scan, agreeing_point
from pelcli.tolerance.sums import Constants, ratios
from tests.tolerance.exact import SIZE, exact_sums, normal_sums

SLOPE = 2 * stats.norm.cdf(1.5) - 1
SQUARE = stats.norm.expect(lambda value: np.clip(value, -1.5, 1.5) ** 2)
CAPS = [0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1, 1.5, 2.5, 100]


class Written:
    """One θ, a sum at a time."""

    def __init__(self, sums, theta):
        self.sums = sums
        point = np.r_[1, -np.atleast_1d(theta)]
        self.scales = np.sqrt([point @ form @ point for form in sums.forms])
        own = np.array([point @ form @ point for form in sums.own_forms])
        self.t = point @ sums.values / self.scales
        covariances = np.array([(form @ point)[1:] for form in sums.own_forms]).T
        self.d = sums.values[1:] / self.scales - covariances / own * self.t
        self.noise = (sums.own_forms[:, 1, 1] - covariances[0] ** 2 / own) / self.scales**2
        beyond = np.maximum(abs(point @ sums.values) - sums.allowance, 0)
        self.sizes = beyond / np.maximum(self.scales, np.sqrt(own))
        self.gross = self.sizes > stats.norm.isf(SIZE / 20 / 2 / len(own))
        self.uncertain = np.arange(len(own)) >= sums.n_trusted
        self.candidates = np.flatnonzero(self.uncertain & ~self.gross)

    def misfit(self, count):
        dropped = np.sort(self.sizes[self.uncertain])[::-1][:count]
        return self.sizes @ self.sizes - dropped @ dropped

    def tenable(self, count, excess=0.0):
        crowding = self.sums.crowding
        bound = crowding * stats.chi2.isf(SIZE / 20, (len(self.t) - count) / crowding)
        return not self.gross[~self.uncertain].any() and self.misfit(count) <= bound + excess

    def spare(self, count):
        return max(count - self.gross[self.uncertain].sum(), 0)

    def weights(self, cap):
        return np.where(self.uncertain, self.d[0].clip(-cap, cap) * ~self.gross, self.d[0])

    def each_drop(self, count, cap):
        """Return the least and the greatest score, and the greatest deviation, over every drop."""
        spare = self.spare(count)
        weights = self.weights(cap)
        clips = np.where(self.uncertain & (spare > 0), 1.5, np.inf)
        moves = self.sums.allowance / self.scales
        ends = np.sort(
            [weights * (self.t + each).clip(-clips, clips) for each in (-moves, moves)], 0
        )
        variances = weights**2 * np.where(clips < np.inf, SQUARE, 1)
        lowest, highest, deviation = np.inf, -np.inf, 0
        for number in range(spare + 1):
            for dropped in combinations(self.candidates, number):
                left = np.delete(np.arange(len(weights)), dropped)
                lowest = min(lowest, ends[0, left].sum())
                highest = max(highest, ends[1, left].sum())
                if number == spare:
                    deviation = max(deviation, np.sqrt(variances[left].sum()))
        return lowest, highest, deviation

    def side(self, count, cap, critical):
        lowest, highest, deviation = self.each_drop(count, cap)
        return int(lowest > critical * deviation) - int(highest < -critical * deviation)

    def predicted(self, count, cap, inflation):
        """Return the half-width that a cap promises."""
        spare = self.spare(count)
        weights = self.weights(cap)
        slope = SLOPE if spare else 1
        bias = 1.5 * np.sort(abs(weights[self.uncertain]))[::-1][:spare].sum()
        bias += slope * abs(weights) @ (self.sums.allowance / self.scales)
        noise = stats.norm.isf(SIZE / 2) * self.each_drop(count, cap)[2] * np.sqrt(inflation)
        gains = weights * self.d[0] - self.noise * (abs(self.d[0]) < cap) * self.uncertain
        herd = slope * (1 - spare / len(self.candidates)) * gains[self.candidates].sum()
        return (bias + noise) / (gains[~self.uncertain].sum() + herd)


def example(seed, trusted=1, bound=0.0, **settings):
    """Nine sums, of which one is grossly invalid and one faintly. The pooled forms differ."""
    rng = np.random.default_rng(seed)
    strengths = rng.uniform(1, 9, 9) * rng.choice([-1, 1], 9)
    strengths[:trusted] = 3
    sums = normal_sums(rng, strengths, np.r_[np.zeros(7), 2.5, 7], trusted, **settings)
    pooled = sums.forms * rng.uniform(0.8, 1.2, (9, 1, 1))
    pooled[:, 1, 1] *= 1.1
    return replace(sums, forms=pooled, allowance=bound * sums.is_uncertain * rng.uniform(0.5, 1, 9))


DEFAULTS = Settings([0.95], None, [0])


def fixed_plan(sums, counts, caps, critical=2.0, excess=0.0):
    counts = np.array(counts)
    bounds = rejection.square_bounds(sums, SIZE)[counts] + excess
    return rejection.Plan(counts, np.array(caps), np.full(len(counts), critical), bounds)


def inverted(sums, counts):
    """Return the sets at some counts, from a scan that starts at zero."""
    scan = Scan(sums, np.zeros(len(sums.values) - 1), SIZE)
    return Inverse(scan, scan.fewest_invalid).sets(list(counts))


@pytest.mark.parametrize("bound", [0.0, 0.4])
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("trusted", [0, 2])
def test_the_three_tests_agree_with_enumeration_of_every_dropped_set(trusted, seed, bound):
    sums = replace(example(seed, trusted, bound), crowding=1.4)
    values = np.linspace(-1.2, 1.2, 61)
    caps = [9.0, 4.0, 4.0, 2.0]
    plan = fixed_plan(sums, range(4), caps, excess=0.7)
    written = [Written(sums, each) for each in values]
    sides = [[each.side(s, cap, 2.0) for s, cap in enumerate(caps)] for each in written]
    tenable = [[each.tenable(s, 0.7) for s in range(4)] for each in written]
    assert len(np.unique(sides)) > 1
    fits = [ratios(sums, values[:, None])]
    outcome = rejection.tested(sums, fits, plan, SIZE)
    assert (outcome.sides.tolist(), outcome.is_tenable.tolist()) == (sides, tenable)
    wanted = np.random.default_rng(0).random((61, 4)) < 0.5
    some = rejection.tested(sums, fits, plan, SIZE, wanted)
    assert (some.passes == (outcome.passes & wanted)).all()


@pytest.mark.parametrize("seed", range(8))
def test_the_plan_takes_the_cap_that_promises_the_shortest_interval(seed):
    sums = example(seed, trusted=seed % 3, bound=0.3 * (seed > 4), shared=0.2, degrees=15)
    scan = Scan(sums, np.zeros(1), SIZE)
    written = [Written(sums, each) for each in scan.grid]
    fewest = min(s for s in range(8) for at in written if at.tenable(s) and at.gross.sum() <= s)
    assert scan.fewest_invalid == fewest
    best = min(written, key=lambda at: at.misfit(fewest))
    point = np.r_[1, -scan.grid[written.index(best)]]

    def inflation(weights):
        return sums.combination(weights[None] / best.scales, point)[0].item() / (weights @ weights)

    def rough(count, cap):
        return best.predicted(count, cap, inflation(best.weights(cap)))

    plan = plan_for(scan, fewest)
    caps = np.multiply(CAPS, abs(best.d[0, best.uncertain]).mean())
    for at, count in enumerate(range(fewest, fewest + 3)):
        chosen = min(caps, key=lambda cap: round(rough(count, cap), 9))
        weights = best.weights(chosen)
        weights[sorted(best.candidates, key=lambda j: abs(best.d[0, j]))[: best.spare(count)]] = 0
        measured = inflation(weights)
        if sums.n_trusted and best.predicted(count, chosen, measured) >= 0.9 * rough(count, 0):
            assert count not in plan.counts
            continue
        excess = max(min(each.misfit(count) for each in written) - (9 - count), 0)
        critical = stats.t.isf(0.9 * SIZE / 2, 15) * measured**0.5
        bound = stats.chi2.isf(SIZE / 20, 9 - count) + excess
        assert plan.take(at) == pytest.approx((count, chosen, critical, bound))


@pytest.mark.parametrize(("count", "bound"), [(1, 0.0), (3, 0.0), (3, 0.4)])
def test_what_each_cap_promises(count, bound):
    sums = example(2, trusted=2, bound=bound)
    caps = np.array([0.0, 2.0, 5.0, 50.0])
    at = ratios(sums, np.full((4, 1), 0.1))
    weights = rejection.weights_of(sums, at, caps, rejection.gross_uncertain(sums, at, SIZE))
    written = Written(sums, 0.1)
    found = promise(sums, at, weights, caps, SIZE).half_width(1.3)[:, written.spare(count)]
    assert found == pytest.approx([written.predicted(count, each, 1.3) for each in caps])


@pytest.mark.parametrize(("strength", "is_used"), [(45, False), (52, True)])
def test_the_uncertain_sums_must_promise_a_tenth_less_width(strength, is_used):
    """At s = 0 the widths are as 100 to the root of 100² + strength²: 0.912 and 0.887."""
    assert bool(inverted(exact_sums(0, [100, strength], trusted=1), [0])) == is_used


def test_the_bound_on_the_squares_rises_by_the_best_fits_excess():
    sums = exact_sums(np.resize([0.015, -0.015], 9) + np.eye(9)[8], np.full(9, 100))
    bound = plan_for(Scan(sums, np.zeros(1), SIZE), 1).bounds[0]
    assert bound - stats.chi2.isf(SIZE / 20, 8) == pytest.approx(8 * 1.5**2 - 8)


@pytest.mark.parametrize("off", [2, 3])
def test_every_uncertain_sum_may_have_to_be_invalid(off):
    sums = exact_sums(np.r_[0, 0.5, 1, 1.5] * (np.arange(4) <= off), np.full(4, 100), trusted=1)
    assert Scan(sums, np.zeros(1), SIZE).fewest_invalid == off


def test_with_all_in_doubt_the_agreeing_point_is_some_sums_own_estimate():
    found = agreeing_point(exact_sums(np.array([1, 2, 4]), np.full(3, 100)), 3, np.zeros(1))
    assert abs(found - [1, 2, 4]).min() < 1e-3


def test_the_scan_is_dense_around_the_trusted_estimate_wherever_it_starts():
    sums = exact_sums(np.r_[0.5, np.zeros(5)], np.r_[20, np.full(5, 900)], trusted=1)
    near = 0.5 + np.linspace(-1, 1, 15) * rejection.gross_cut(sums, SIZE) / 20
    assert abs(Scan(sums, np.zeros(1), SIZE).grid[:, None] - near).min(axis=0).max() < 1e-9


@pytest.mark.parametrize("side", [1, -1])
def test_of_two_roots_the_estimate_is_the_one_that_fits_best(side):
    estimates = np.r_[np.full(5, 0.1), -0.1 + np.resize([0.025, -0.025], 4)]
    estimate, region = inverted(exact_sums(side * estimates, np.full(9, 60)), [5])[5]
    assert -0.1 * side in region
    assert estimate == pytest.approx(0.1 * side, abs=1e-3)


@pytest.mark.parametrize("size", [9, 250, 2000])
def test_each_end_is_just_past_the_last_value_that_passes(size):
    sums = normal_sums(np.random.default_rng(1), np.full(size, 5.0))
    scan = Scan(sums, np.zeros(1), SIZE)
    inverse = Inverse(scan, 0)
    ends = np.array(inverse.sets([1])[1].region.hull)
    steps = np.diff(scan.grid)[np.searchsorted(scan.grid, ends) - 1] * [1, -1] / 256
    fits = profiles(sums, scan.start, np.r_[ends, ends + steps], SIZE)
    passes = rejection.tested(sums, fits, inverse.plan, SIZE).passes[:, :2].any(axis=1)
    assert passes.tolist() == [False, False, True, True]


def test_an_unbounded_set_that_rules_something_out_stands_when_nothing_is_trusted():
    scan = Scan(exact_sums(np.full(3, 8), np.full(3, 0.3)), np.zeros(1), SIZE)
    region = Answers(Target("b", 0, 0.0), scan, 0).at([0])[0].region
    assert (region.width, 0 in region) == (np.inf, False)


@pytest.mark.parametrize("hypothesis", [0.1, 0.13, 0.16, 0.2, 0.25])
def test_the_breakdown_count_is_found_between_the_counts_that_are_tabulated(hypothesis):
    sums = exact_sums(np.zeros(200), np.full(200, 5))
    (found,) = tolerate(sums, np.zeros(1), [Target("b", 0, hypothesis)], DEFAULTS).parameters
    counts = found.breakdown + np.arange(2)
    sets = inverted(sums, counts).values()
    assert [hypothesis in each.region for each in sets] == [False, True]


@pytest.mark.parametrize(("size", "counts"), [(10, range(11)), (11, [0, 1, 2, 3, 5, 11])])
def test_every_count_is_tabulated_for_up_to_ten_sums(size, counts):
    sums = exact_sums(np.zeros(size), np.full(size, 5))
    assert tolerate(sums, np.zeros(1), [Target("b", 0, 0)], DEFAULTS).counts == list(counts)


def with_others(seed, trusted=0, constants=False):
    rng = np.random.default_rng(seed)
    strengths = rng.normal(3, 5, (3 - constants, 24))
    shifts = np.r_[np.zeros(22), 9, -9]
    sums = normal_sums(rng, strengths, shifts, trusted)
    if not constants:
        return sums
    membership = np.eye(3)[np.arange(24) % 3][:, :2]
    slopes = rng.uniform(1, 3, 24) * membership.sum(1)
    values = sums.values + np.outer([1, 0, 0], slopes * (membership @ [1.5, -1]))
    return replace(sums, values=values, constants=Constants(membership, slopes))


def nuisance_strengths(sums, at):
    found = at.strengths[0, 1:]
    if sums.constants:
        found = np.r_[found, sums.constants.membership.T * sums.constants.slopes / at.scales]
    return found


@pytest.mark.parametrize("constants", [False, True])
def test_other_parameters_solve_hubers_equations_and_the_score_ignores_them(constants):
    sums = with_others(1, trusted=1, constants=constants)
    at = profiles(sums, np.zeros(len(sums.values) - 1), np.array([0.05]), SIZE)[0]
    others = nuisance_strengths(sums, at)
    gross = at.sizes[0] > rejection.gross_cut(sums, SIZE)
    assert np.flatnonzero(gross).tolist() == [22, 23]
    pull = np.sqrt((others.T @ np.linalg.solve(others @ others.T, others)).diagonal())
    terms = np.minimum(pull[1:].mean() / pull, 1) * at.t[0].clip(-1.5, 1.5) * ~gross
    terms[0] = at.t[0, 0]
    assert others @ terms == pytest.approx(0, abs=0.02)

    along = rejection.target_strengths(sums, at, 4.0, SIZE)[0]
    weights = np.r_[along[0], SLOPE * (along.clip(-4, 4) * ~gross)[1:]]
    assert others @ weights / np.linalg.norm(others, axis=1) == pytest.approx(0, abs=0.02)
    assert np.linalg.lstsq(others.T, along - at.strengths[0, 0])[1] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("trusted", [1, 2])
def test_trusted_sums_that_can_fit_the_other_parameters_do_so_too(trusted):
    sums = with_others(1, trusted)
    _, *further = profiles(sums, np.zeros(3), np.array([0.05]), SIZE)
    assert [abs(each.t[0, :2]).max() < 1e-5 for each in further] == [True] * (trusted - 1)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_set_depends_on_no_sums_units_and_no_other_parameters(unit):
    sums = with_others(0, trusted=1)
    by_sum = unit ** (np.arange(24) % 2)
    by_term = np.array([1, 1, unit, 1])
    forms = sums.forms * np.outer(by_term, by_term) * by_sum[:, None, None] ** 2
    scaled = replace(
        sums,
        values=sums.values * np.outer(by_term, by_sum),
        forms=forms,
        own_forms=forms,
        combination=lambda mix, point: sums.combination(mix * by_sum, point * by_term),
    )
    one, other = (inverted(each, [4])[4] for each in (sums, scaled))
    assert other.region.hull == pytest.approx(one.region.hull, rel=1e-5)


def test_a_target_keeps_its_units_and_the_others_become_orthogonal():
    sums = with_others(0)
    start = np.array([0.1, 0.2, 0.3])
    moved, at = sums.targeting(1, start)
    assert at[0] == pytest.approx(0.2)
    assert ratios(moved, at[None]).t == pytest.approx(ratios(sums, start[None]).t)
    squares = moved.forms + np.einsum("aj,bj->jab", moved.values, moved.values)
    total = (squares / moved.forms[:, :1, :1]).sum(axis=0)[1:, 1:]
    assert total[1:] == pytest.approx(np.eye(3)[1:], abs=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_parameters_that_only_rounding_tells_apart_get_no_set(unit):
    sums = with_others(0)
    terms = np.diag([1, unit, unit, 0])
    terms[2:, 3] = unit, unit * 1e-7
    twins = replace(sums, values=terms.T @ sums.values, forms=terms.T @ sums.forms @ terms)
    with pytest.raises(WithheldError, match="nearly collinear"):
        twins.targeting(0, np.zeros(3))


CASES = {
    "one parameter": lambda seed: example(seed),
    "a bound, none trusted": lambda seed: example(seed, 0, 0.3),
    "weak": lambda seed: normal_sums(np.random.default_rng(seed), np.full(12, 0.9)),
    "others": lambda seed: with_others(seed, trusted=2),
    "constants": lambda seed: with_others(seed, constants=True),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", CASES)
def test_a_value_is_in_the_set_exactly_when_the_test_does_not_reject_it(case, seed):
    sums = CASES[case](seed)
    scan = Scan(sums, np.zeros(len(sums.values) - 1), SIZE)
    counts = scan.fewest_invalid + np.arange(3)
    inverse = Inverse(scan, scan.fewest_invalid)
    found = inverse.sets(counts.tolist())
    assert found
    values = np.tan(np.linspace(-1.5, 1.5, 601))
    outcome = rejection.tested(sums, scan.profiles(values), inverse.plan, SIZE)
    for column, (estimate, region) in enumerate(found.values()):
        ends = np.ravel(region.pieces)
        is_clear = ~np.isclose(values[:, None], ends, rtol=3e-3, atol=1e-3).any(axis=1)
        inside = np.array([each in region for each in values])
        # A gap is missed only if it lies between two values of the scan that both pass.
        failing = values[inside & is_clear & ~outcome.passes[:, : column + 1].any(axis=1)]
        after = np.searchsorted(scan.grid, failing)
        assert (np.maximum(inverse.least[after - 1], inverse.least[after]) <= counts[column]).all()
        assert len(failing) < 6
        # What passes and is left out must repel the score, or lie far from the trusted estimate.
        sides = np.pad(outcome.sides[:, column], 1)
        edges = np.flatnonzero(np.diff(outcome.passes[:, column], prepend=0, append=0))
        for first, after in edges.reshape(-1, 2):
            if not (inside | ~is_clear)[first:after].all():
                is_far = sums.n_trusted and abs(values[first:after]).min() > 0.5
                assert sides[first] < 0 or sides[after + 1] > 0 or is_far
        assert estimate in region


def test_with_strong_valid_sums_it_is_the_inverse_variance_interval():
    sums = normal_sums(np.random.default_rng(0), np.linspace(200, 900, 6))
    estimate, region = inverted(sums, [0])[0]
    outcome, regressor = sums.values / np.sqrt(sums.forms[:, 0, 0])
    error = 1 / np.linalg.norm(regressor)
    assert estimate == pytest.approx(outcome @ regressor * error**2, abs=0.02 * error)
    margins = np.array([-1, 1]) * stats.norm.isf(0.9 * SIZE / 2) * error
    assert region.hull == pytest.approx(estimate + margins, abs=0.02 * error)


def test_the_estimate_is_the_root_of_the_whole_score():
    sums = example(1)
    scan = Scan(sums, np.zeros(1), SIZE)
    cap = plan_for(scan, 3).caps[0]

    def score(value):
        at = Written(sums, value)
        return at.weights(cap) @ np.r_[at.t[0], at.t[1:].clip(-1.5, 1.5)]

    root = optimize.brentq(score, -0.3, 0.3)
    assert inverted(sums, [3])[3].estimate == pytest.approx(root, abs=1e-3)


@pytest.mark.parametrize(("size", "count", "weakest"), [(6, 0, 0.5), (6, 2, 6), (40, 4, 3)])
def test_its_size_holds_when_the_strongest_sums_are_off_too_little_to_see(size, count, weakest):
    rng = np.random.default_rng(size + count)
    strengths = np.geomspace(weakest, 8, size)
    shifts = 2.3 * (np.arange(size) >= size - count)
    rejected = []
    for _ in range(2000):
        sums = normal_sums(rng, strengths, shifts)
        plan = fixed_plan(sums, [count], [4.0], critical=stats.norm.isf(0.9 * SIZE / 2))
        outcome = rejection.tested(sums, [ratios(sums, np.zeros((1, 1)))], plan, SIZE)
        rejected.append(not outcome.passes.item())
    # The margin is two Monte Carlo errors. The lower bound says that the violations do hurt.
    assert 0.01 < np.mean(rejected) < SIZE + 0.01


def test_the_answers_are_in_the_users_units_and_the_breakdown_is_the_last_s_that_excludes():
    rng = np.random.default_rng(0)
    sums = normal_sums(rng, rng.uniform(2, 9, (2, 60)), np.r_[np.zeros(57), 8, 8, -8])
    targets = [Target("b", 1, hypothesis=11.0, origin=10.0, unit=2.0)]
    found = tolerate(sums, np.zeros(2), targets, DEFAULTS)
    assert (found.fewest_invalid, found.headline) == (3, 3 + 12)
    assert found.counts == [0, 1, 3, 6, 12, 15, 18, 30, 60]

    swapped = inverted(sums.targeting(1, np.zeros(2))[0], range(3, 30))
    holds = [0.5 in each.region for each in swapped.values()]
    (parameter,) = found.parameters
    assert parameter.breakdown == 3 + np.flatnonzero(np.logical_not(holds))[-1]
    answer = parameter.curves[0].answers[6]
    assert answer.estimate == pytest.approx(10 + 2 * swapped[6].estimate)
    assert answer.region.hull == pytest.approx(10 + 2 * np.array(swapped[6].region.hull))


@pytest.mark.parametrize(
    ("other", "is_kept"), [(1.2, True), (-1.2, True), (2.6, False), (-2.6, False)]
)
def test_a_second_group_is_a_piece_unless_it_is_far_from_the_trusted_estimate(other, is_kept):
    """The trusted sum's error is 0.5 and the cut 3.7, but it is too weak to reject any value."""
    sums = exact_sums(other * (np.arange(10) > 5), np.r_[2.0, np.full(9, 60.0)], trusted=1)
    estimate, region = inverted(sums, [5])[5]
    assert estimate == pytest.approx(0, abs=1e-3)
    assert (other in region) == is_kept
