import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS

import pelcli
from tests.helpers import ROOT, changed, linear_draw, method, pel, save_job, warned
from tests.optimality import largest_violation, linear_moments
from tests.studies.test_applied import applied


def hansens_j(data, instruments, residual):
    z, x = (
        data[[*instruments, "z1", "z2", "const"]].to_numpy(),
        data[["x", "z1", "z2", "const"]].to_numpy(),
    )
    whiten = np.linalg.inv(np.linalg.cholesky((z.T * residual**2) @ z))
    return np.linalg.lstsq(whiten @ z.T @ x, whiten @ z.T @ data["y"].to_numpy())[1].item()


def test_the_test_is_a_difference_of_hansens_j(small):
    valid, members, data = ["w1", "w2_1"], ["w2_2", "w2_3", "w3_1"], small.data.assign(const=1.0)
    spec = changed(
        small.spec,
        instruments={
            "valid": valid,
            "uncertain": ["w2_[4-8]", {"family": "f", "members": members}],
        },
    )
    uncorrected = changed(spec, tuning={"rule": 1})
    (row,) = pelcli.select(uncorrected, small.data).to_dict()["families"]
    residual = (
        IV2SLS(data["y"], data[["z1", "z2", "const"]], data["x"], data[valid])
        .fit()
        .resids.to_numpy()
    )
    expected = hansens_j(data, valid + members, residual) - hansens_j(data, valid, residual)
    assert (row["statistic"], row["df"], row["size"]) == (pytest.approx(expected), 3, 3)


def test_a_family_is_suggested_and_once_declared_is_rejected_whole(tmp_path):
    loose, grouped = applied("faint_family"), applied("faint_family", families=True)
    assert warned(pelcli.select(loose.spec, loose.data), "from 'w3_*', but together they fail")
    result = pelcli.estimate(grouped.spec, grouped.data)
    assert result.families.set_index("family")["rejected"].to_dict() == {
        "sound": False,
        "doubtful": True,
    }
    members = result.moments.query("family == 'doubtful'")
    assert len(members) == 50
    assert not (members["selected"] | members["binding"]).any()
    again = pelcli.estimate(result.to_dict()["spec"], grouped.data)
    pd.testing.assert_frame_equal(again.families, result.families)

    run = pel("estimate", save_job(tmp_path, grouped.spec, grouped.data), "--out", tmp_path / "out")
    assert "doubtful" in run.stdout
    assert list(pd.read_csv(tmp_path / "out" / "families.csv"))[:6] == [
        "family",
        "size",
        "statistic",
        "df",
        "p_value",
        "rejected",
    ]
    # The other moments are fitted as if the family were not there.
    g, derivatives = linear_moments(result, grouped.data)
    others = (result.moments["family"] != "doubtful").to_numpy()
    result.moments = result.moments[others]
    assert largest_violation(result, g[:, others], derivatives[:, others]) < 1e-6


def test_a_family_larger_than_the_sample():
    verdicts = []
    for seed in range(25):
        drawn = applied(
            "faint_family", seed, n=100, instruments=400, invalid=200, violation=0.1, families=True
        )
        families = pelcli.select(drawn.spec, drawn.data).families
        assert set(families["test"]) == {"sum of squares"}
        verdicts.append(families["rejected"])
    sound, doubtful = np.mean(verdicts, axis=0)
    assert sound <= 0.16
    assert doubtful >= 0.8


def test_families_in_a_model_that_names_its_moments():
    herd = ["rest", {"family": "late", "members": ["y_10[5-9]", "y_11[0-5]"]}]
    spec = {
        "model": {"kind": "panel_decay", "periods": "y_*"},
        "moments": {"valid": "y_[1-5]", "uncertain": herd},
    }
    result = pelcli.estimate(spec, ROOT / "sample_data" / "panel.csv")
    assert result.families[["size", "rejected"]].iloc[0].tolist() == [11, True]
    assert method(result, "pel")["estimate"]["beta1"] == pytest.approx(0.5, abs=0.2)


def test_a_large_family_in_a_time_series():
    drawn = linear_draw(instruments=30, invalid=6)
    spec = changed(
        drawn.spec,
        instruments={"uncertain": {"family": "all", "members": "w?_*"}},
        inference={"covariance": "hac"},
    )
    assert pelcli.select(spec, drawn.data).families[["test", "rejected"]].iloc[0].tolist() == [
        "largest t-ratio",
        True,
    ]


@pytest.mark.parametrize(
    ("herd", "message"),
    [
        (
            [{"family": "a", "members": "w2_*"}, {"family": "b", "members": "w2_1"}],
            "also in the family 'a'",
        ),
        (
            [{"family": "a", "members": "w2_*"}, {"family": "a", "members": "w3_*"}],
            "two families are named",
        ),
        ([{"family": "a"}], "members"),
        (["w3_1", {"family": "a", "members": ["w2_1", "w2_2", "nope"]}], "no column 'nope'"),
    ],
)
def test_a_faulty_family(tmp_path, small, herd, message):
    run = pel(
        "select",
        save_job(tmp_path, changed(small.spec, instruments={"uncertain": herd}), small.data),
    )
    assert run.exit_code == 2
    assert message in run.stderr
