"""The tolerant answers agree with one another, and with the test on a very fine grid."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pelcli
from pelcli.confidence_set import ConfidenceSet
from pelcli.tolerance import rejection
from pelcli.tolerance.inverse import Inverse
from pelcli.tolerance.scan import Scan
from tests.helpers import changed
from tests.tolerance.exact import SIZE, normal_sums

quick = settings(max_examples=20, phases=[Phase.generate])
GROUPS = {
    "seed": st.integers(0, 10_000),
    "size": st.integers(4, 30),
    "share": st.floats(0, 0.6),
    "distance": st.sampled_from([0.1, 0.3, 1, 3, -0.2, -8]),
}


def published(seed, size, share, distance, n_trusted=0, strength=8):
    """The effect is 0.2, but a rival `share` of the variants point to a value `distance` away."""
    rng = np.random.default_rng(seed)
    exposure = strength * rng.uniform(0.5, 2, size)
    slopes = 0.2 + distance * (np.arange(size) >= (1 - share) * size)
    data = {
        "SNP": [f"v{at}" for at in range(size)],
        "beta.exposure": exposure + rng.normal(size=size),
        "beta.outcome": slopes * exposure + rng.normal(size=size),
    }
    spec = {"model": {"kind": "summary_iv"}, "instruments": {"valid": data["SNP"][:n_trusted]}}
    return spec, pd.DataFrame(data | {"se.exposure": 1.0, "se.outcome": 1.0})


def on_rows(seed, size, share, distance, n_trusted=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(size, 800))
    error, noise = rng.normal(size=(2, 800))
    x = 0.25 * z.sum(axis=0) + 0.5 * error + noise
    direct = 0.25 * distance * z[int(np.ceil((1 - share) * size)) :].sum(axis=0)
    data = pd.DataFrame(z.T).add_prefix("z").assign(x=x, y=0.2 * x + direct + error)
    names = list(data.filter(like="z"))
    instruments = {"valid": names[:n_trusted], "uncertain": names[n_trusted:]}
    return {"model": {"outcome": "y", "endogenous": "x"}, "instruments": instruments}, data


def tolerant(spec, data, **inference):
    return pelcli.estimate(changed(spec, inference=inference), data).to_dict()["tolerant"]


def region(answer):
    ends = np.array(answer["pieces"], dtype=float).reshape(-1, 2)
    return ConfidenceSet(list(map(tuple, np.where(np.isnan(ends), [-np.inf, np.inf], ends))))


@pytest.mark.parametrize("draw", [published, on_rows])
@quick
@given(**GROUPS, n_trusted=st.integers(0, 1), hypothesis=st.sampled_from([0, 0.1, 0.5]))
def test_sets_are_nested_and_the_counts_are_read_off_them(draw, n_trusted, hypothesis, **groups):
    spec, data = draw(**groups, n_trusted=n_trusted)
    size = groups["size"] - n_trusted
    name = "x" if draw is on_rows else "exposure"
    # With none trusted, the first count also sets PEL's start, so it stays the same.
    first = size // 3
    asked = {"hypothesis": {name: hypothesis}}
    record = tolerant(spec, data, max_invalid=[first, *range(size + 1)], **asked)
    curve = record["curve"]
    sets = list(map(region, curve))
    fewest = record["fewest_invalid"]
    assert [bool(each.pieces) for each in sets] == [s >= fewest for s in range(size + 1)]
    for (inner, outer), later in zip(pairwise(sets), curve[1:], strict=True):
        assert inner | outer == outer or not later["uses_herd"]
    uses_herd = [each["uses_herd"] for each in curve[fewest:]]
    assert uses_herd == sorted(uses_herd, reverse=True)

    sides = [each.side_of(hypothesis) for each in sets[fewest:]]
    unbroken = np.cumprod(np.equal(sides, sides[0]) & np.not_equal(sides, 0)).sum()
    assert record["breakdown"] == (fewest + unbroken - 1 if unbroken else None)
    for value, least in zip(*record["least_invalid"].values(), strict=True):
        if least is not None and curve[least]["uses_herd"]:
            assert value in sets[least]

    alone = tolerant(spec, data, max_invalid=first, **asked)
    assert alone["breakdown"] == record["breakdown"]
    for each in alone["curve"]:
        wanted = np.ravel(sets[each["max_invalid"]].pieces)
        assert np.ravel(region(each).pieces) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("n_parameters", [1, 2])
@quick
@given(**GROUPS, trusted=st.integers(0, 1), start=st.sampled_from([0, 0.5, -30]))
def test_the_scan_agrees_with_the_test_on_a_very_fine_grid(
    n_parameters, seed, size, share, distance, trusted, start
):
    rng = np.random.default_rng(seed)
    size += 2 * n_parameters
    strengths = np.array([rng.uniform(5, 30, size), rng.normal(0, 15, size)])[:n_parameters]
    shifts = distance * strengths[0] * (np.arange(size) >= (1 - share) * size)
    sums = normal_sums(rng, strengths, shifts, trusted)
    scan = Scan(sums, np.array([start, 0.0])[:n_parameters], SIZE)
    values = np.union1d(np.linspace(-1, 1, 801), distance * (1 + np.linspace(-0.5, 0.5, 401)))
    fits = scan.profiles(values)
    fewest = min(scan.needed(at.sizes).min() for at in fits)
    # A window of no width can lie between any two values.
    assert fewest <= scan.fewest_invalid + 1 and scan.fewest_invalid <= fewest

    inverse = Inverse(scan, scan.fewest_invalid)
    outcome = rejection.tested(sums, fits, inverse.plan, SIZE)
    sides = np.pad(outcome.sides, ((1, 1), (0, 0)))
    error = 1 / np.linalg.norm(strengths[0])
    # Once most sums may be invalid, the other parameter's fit jumps between any few that agree.
    counts = [s for s in inverse.plan.counts.tolist() if n_parameters == 1 or s <= 0.6 * size]
    for column, (count, found) in enumerate(inverse.sets(counts).items()):
        inside = np.array([each in found.region for each in values])
        has_passed = outcome.passes[:, : column + 1].any(axis=1)
        assert np.diff(values)[(inside & ~has_passed)[1:]].sum() <= error + 0.1 * found.region.width
        edges = np.flatnonzero(np.diff(outcome.passes[:, column], prepend=0, append=0))
        for first, after in edges.reshape(-1, 2):
            attracts = sides[first, column] >= 0 >= sides[after + 1, column]
            is_near = values[first] < scan.window[1] and values[after - 1] > scan.window[0]
            is_whole = first > 0 and after < len(values)
            if attracts and is_near and is_whole and values[after - 1] - values[first] > error:
                assert inside[first:after].mean() > 0.8, (count, values[[first, after - 1]])
