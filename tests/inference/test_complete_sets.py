"""Instruments that add up to a control: every member is tested, against those that agree."""

import numpy as np
import pandas as pd
import pytest
import yaml

import pelcli
from tests.helpers import ROOT, changed, warned

JUDGES = {
    "model": {"outcome": "y", "endogenous": "x", "categorical": "judge", "absorb": "cell"},
    "instruments": {"uncertain": "judge"},
    "inference": {"max_invalid": 1},
}


def cases(bad, cells):
    """The judge who acts on the outcome is the busiest."""
    rng = np.random.default_rng(0)
    judge = np.where(rng.random(6000) < 0.25, bad, rng.integers(12, size=6000))
    cell = {
        "one": 0 * judge,
        "nested": judge % 3,
        "crossed": (judge + rng.integers(3, size=6000)) % 12,
    }[cells]
    error, noise = rng.normal(size=(2, 6000))
    x = 2 * np.sin(judge) + 0.6 * error + noise + cell
    return pd.DataFrame(
        {"y": 0.5 * x + 1.0 * (judge == bad) + error + cell, "x": x, "judge": judge, "cell": cell}
    )


@pytest.mark.parametrize("meaning", ["confounded", "direct"])
@pytest.mark.parametrize("cells", ["one", "nested", "crossed"])
@pytest.mark.parametrize("bad", [0, 8])
def test_one_bad_judge_is_one_violation_even_at_the_base_level(bad, cells, meaning):
    result = pelcli.estimate(changed(JUDGES, instruments={"violation": meaning}), cases(bad, cells))
    moments = result.moments.set_index("moment")
    assert len(moments) == 12
    assert not moments["selected"][f"judge={bad}"]
    assert (~moments["selected"]).sum() <= 2
    (row,) = result.to_dict()["tolerance"]
    assert 0.42 < row["ci_lower"] < row["estimate"] < row["ci_upper"] < 0.58
    assert result.to_dict()["tolerant"]["fewest_invalid"] == 1
    assert warned(result, f"against one another, without judge={bad}.")


def test_listed_dummies_are_a_set_as_a_category_is():
    data = cases(8, "nested")
    dummies = pd.get_dummies(data["judge"], prefix="j", dtype=float).assign(
        j_other=1.0 * (data.index % 2)
    )
    spec = changed(
        JUDGES, model={"categorical": []}, instruments={"uncertain": list(dummies)[::-1]}
    )
    listed = pelcli.estimate(spec, data.join(dummies))
    category = pelcli.estimate(JUDGES, data)
    assert listed.tolerance["estimate"].item() == pytest.approx(
        category.tolerance["estimate"].item(), abs=0.002
    )


@pytest.mark.parametrize("judge", range(1, 9))
def test_an_effect_added_to_one_bail_judge(reference, judge):
    data = pd.read_parquet(reference / "bail_judges.parquet")
    spec = ROOT / "specs" / "published" / "bail_judges.yaml"
    result = pelcli.estimate(
        spec, data.assign(guilt=data["guilt"] + 0.04 * (data["judge_pre"] == judge))
    )
    assert result.moments.query("not selected")["moment"].tolist() == [f"judge_pre={judge}"]
    # A strong judge's violation can also pass for a larger effect, which is then a second piece.
    tolerant = result.tolerance.iloc[0]
    assert -1 < tolerant["ci_lower"] < 0.17 < tolerant["ci_upper"] < 3


def test_every_bartik_share_is_tested_in_any_order(reference):
    data = pd.read_parquet(reference / "bartik.parquet")
    shares = list(data.filter(like="_init_sh_ind_"))
    spec = yaml.safe_load((ROOT / "specs" / "published" / "bartik.yaml").read_text("utf-8"))
    forwards, backwards = (
        pelcli.estimate(changed(spec, instruments={"uncertain": each}), data)
        for each in (shares, shares[::-1])
    )
    one, other = (each.moments.set_index("moment").loc[shares] for each in (forwards, backwards))
    assert one["p_value"].notna().sum() == 684
    pd.testing.assert_frame_equal(one, other, rtol=1e-4, atol=1e-5)
    pd.testing.assert_frame_equal(forwards.tolerance, backwards.tolerance, atol=1e-6)
    pd.testing.assert_frame_equal(forwards.estimates, backwards.estimates, atol=1e-6)


def test_a_set_that_is_a_family_loses_one_degree_of_freedom():
    data = cases(8, "one").eval("z = x - y")
    instruments = {"valid": "z", "uncertain": [{"family": "all", "members": ["judge"]}]}
    (row,) = pelcli.select(changed(JUDGES, instruments=instruments), data).to_dict()["families"]
    assert (row["test"], row["size"], row["df"]) == ("difference in J", 12, 11)
