"""What the screen says of the tolerant set, on designs and on real published estimates."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import pelcli
from pelcli.summary.analysis import sums_of
from pelcli.summary.strength import strengths_at
from tests.helpers import ROOT, changed, flat, pel
from tests.tolerance.test_curve import on_rows, published, region

SPEC = {"model": {"kind": "summary_iv"}}


def headline(result):
    record = result.to_dict()["tolerant"]
    (found,) = (each for each in record["curve"] if each["max_invalid"] == record["max_invalid"])
    return region(found)


def screen(spec, data, **inference):
    return flat(str(pelcli.estimate(changed(spec, inference=inference), data)))


def test_the_scan_finds_a_majority_far_from_a_tight_minority():
    for seed in range(6):
        result = pelcli.select(*published(seed, 60, share=0.35, distance=2.8))
        assert 0.2 in headline(result)
        assert result.moments.query("verdict == 'invalid'").index.min() >= 39


def test_the_two_counts_stand_in_one_sentence():
    spec, data = published(0, 20, share=0.2, distance=3)
    record = pelcli.select(spec, data).to_dict()["tolerant"]
    more = record["breakdown"] - 4
    wanted = (
        f"require 4 of 20 to be invalid, and exposure = 0 stays ruled out only if at most {more}"
    )
    assert wanted in screen(spec, data)
    assert "exposure = 0.2 is in the set even at s = 4" in screen(
        spec, data, hypothesis={"exposure": 0.2}
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_saved_curve_is_one_above_the_breakdown_count_at_the_hypothesis(seed):
    record = pelcli.select(*published(seed, 60, share=0.1, distance=3)).to_dict()["tolerant"]
    values, counts = np.array(list(record["least_invalid"].values()), dtype=float)
    assert np.interp(0, values, counts) == record["breakdown"] + 1


def test_a_value_between_two_pieces_is_not_ruled_out():
    spec, data = published(0, 20, share=0.5, distance=-2, strength=30)
    result = pelcli.estimate(spec, data)
    assert result.to_dict()["tolerant"]["breakdown"] is None
    assert "exposure = 0 lies between the set's pieces even at s = 10" in flat(str(result))


def test_a_count_that_repeats_the_trusted_interval_is_said_only_of_a_hypothesis():
    spec, data = on_rows(0, 6, share=0, distance=0, n_trusted=3)
    data = data.eval("y = y + x")
    assert "ruled out" not in screen(spec, data)
    assert "x = 0 stays ruled out however many" in screen(spec, data, hypothesis={"x": 0})


def test_the_default_s_is_mentioned_only_beside_a_set_that_used_it():
    assert "is a default" in screen(*on_rows(0, 30, share=0, distance=0, n_trusted=1))
    assert "is a default" not in screen(*on_rows(0, 8, share=0, distance=0, n_trusted=6))


def test_a_trusted_interval_that_excludes_what_a_set_holds_is_said_to_disagree():
    spec, data = on_rows(0, 12, share=0, distance=0, n_trusted=1)
    result = pelcli.estimate(spec, data.eval("y = y + 0.1 * z0"))
    own = result.tolerance.iloc[0]
    value = (own["ci_lower"] + result.tolerance["ci_lower"].iloc[-1]) / 2
    assert own["ci_lower"] < value < own["ci_upper"]
    asked = changed(spec, inference={"hypothesis": {"x": value}})
    result = pelcli.estimate(asked, data.eval("y = y + 0.1 * z0"))
    assert result.to_dict()["tolerant"]["breakdown"] is None
    assert "so they and the set disagree" in flat(str(result))


@pytest.mark.parametrize("draw", [published, on_rows])
def test_the_default_s_is_never_below_the_number_called_invalid(draw, monkeypatch):
    monkeypatch.setattr("pelcli.tolerance.curves._DEFAULT_SHARE", 0)
    raised = 0
    for seed in range(8):
        result = pelcli.estimate(*draw(seed, 30, 0.3, 0.45, n_trusted=12))
        record = result.to_dict()["tolerant"]
        assert record["max_invalid"] >= (result.moments["verdict"] == "invalid").sum()
        raised += record["max_invalid"] > record["fewest_invalid"]
    assert raised


def diluted():
    """Twenty strong variants, and 380 that are idle."""
    strong, idle = published(0, 20, 0, 0, strength=10)[1], published(1, 380, 0, 0, strength=0.3)[1]
    return pd.concat([strong, idle], ignore_index=True).assign(SNP=np.arange(400).astype(str))


@pytest.mark.parametrize(
    ("inference", "n_used"),
    [
        ({}, 20),
        ({"min_strength": "auto"}, 20),
        ({"min_strength": 0}, 400),
        ({"max_invalid": 3}, 400),
        ({"max_invalid": 3, "min_strength": 12}, 20),
    ],
)
def test_weak_variants_are_left_out_of_the_default_set(inference, n_used):
    result = pelcli.estimate(changed(SPEC, inference=inference), diluted())
    assert result.moments["in_set"].sum() == pytest.approx(n_used, abs=1)
    used = result.moments["in_set"].sum()
    assert (f"The set uses {used} of the 400 variants" in flat(str(result))) == (n_used < 400)
    alone = changed(SPEC, inference=inference | {"min_strength": 0})
    wanted = headline(pelcli.estimate(alone, diluted()[result.moments["in_set"]]))
    assert headline(result).hull == pytest.approx(wanted.hull, abs=1e-3)


def test_strong_variants_that_carry_under_half_do_not_stand_for_the_rest():
    data = pd.concat([diluted()[:1], published(1, 380, 0, 0, strength=1.2)[1]])
    assert pelcli.select(SPEC, data).moments["in_set"].all()


def test_a_variants_strength_is_independent_of_its_t_ratio():
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 20_000).T
    sums = sums_of(noise, np.ones_like(noise), np.array([[1, 0.6], [0.6, 1]]), 0)
    strengths = strengths_at(sums, np.array([2.0]))
    assert strengths.mean() == pytest.approx(1, abs=0.03)
    assert np.corrcoef(strengths, (noise[0] - 2 * noise[1]) ** 2)[0, 1] == pytest.approx(
        0, abs=0.03
    )


@pytest.mark.parametrize(
    ("spec", "value", "message"),
    [("variants", 1e9, "too few for a tolerant set"), ("linear", 5, "published estimates only")],
)
def test_a_least_strength_that_cannot_be_met_names_its_key(spec, value, message):
    run = pel(
        "estimate", ROOT / "specs" / f"{spec}.yaml", "--set", f"inference.min_strength={value}"
    )
    assert "inference.min_strength" in run.stderr
    assert message in flat(run.stderr)


def test_sets_grow_with_s_for_triglycerides_and_pagets_disease(reference):
    spec = changed(SPEC, inference={"max_invalid": list(range(12))})
    record = pelcli.select(spec, reference / "tg_paget.csv").to_dict()["tolerant"]
    assert all(inner | outer == outer for inner, outer in pairwise(map(region, record["curve"])))
    assert record["breakdown"] is None


def test_a_barely_tenable_s_gives_no_sliver(reference):
    data = pd.read_csv(reference / "tg_gout.csv")
    shortest = 2 * 1.96 / np.linalg.norm(data["beta.exposure"] / data["se.outcome"])
    sets = map(region, pelcli.select(SPEC, data).to_dict()["tolerant"]["curve"])
    assert min(each.width for each in sets if each.pieces) > 0.9 * shortest


def test_heart_disease_has_no_breakdown_count_for_body_mass_while_both_signs_survive(reference):
    spec = changed(SPEC, inference={"max_invalid": "10%"})
    result = pelcli.select(spec, reference / "cad_bmi.csv")
    record = result.to_dict()["tolerant"]
    assert headline(result).side_of(0) == 0
    assert (record["breakdown"] or 0) < record["max_invalid"]


def test_one_variant_gives_fiellers_interval(reference):
    result = pelcli.estimate(SPEC, reference / "lpa_chd.csv")
    (own,) = result.to_dict()["instruments"]
    assert headline(result).hull == pytest.approx([own["ci_lower"], own["ci_upper"]], rel=0.04)
    assert "if the one variant is valid" in str(result)
    assert "A single variant cannot be tested." in str(result)


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("lipid_cad_3sample", (0.25, 0.75)),
        ("crp_cad", (-0.36, 0.35)),
        ("cad_bmi", (-0.11, 0.06)),
        ("bmi_on_bmi", (0.85, 1.17)),
    ],
)
def test_every_clumped_variant_still_gives_a_useful_default_set(reference, name, ends):
    data = pd.read_csv(reference / f"{name}.csv")
    data = data.query("lipid == 'ldl'") if "lipid" in data else data
    assert headline(pelcli.select(SPEC, data)).hull == pytest.approx(ends, abs=0.03)
