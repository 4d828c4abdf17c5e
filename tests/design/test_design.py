import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import pelcli
from tests.helpers import changed, linear_draw, pel, save_job, warned


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"model": {"controls": ["z1", "zz2"]}}, "line 8, model.controls: "),
        ({"model": {"controls": ["z1", "zz2"]}}, "no column 'zz2'. Did you mean 'z2'?"),
        ({"instruments": {"valid": []}}, "too few trusted instruments: 0"),
        (
            {"instruments": {"valid": ["twice_z1"]}},
            "after dropping twice_z1 as constant or collinear",
        ),
        ({"instruments": {"valid": ["seven"]}}, "after dropping seven"),
        ({"model": {"endogenous": ["seven"]}}, "'seven' is constant"),
        ({"model": {"outcome": "twice_z1"}}, "is the outcome 'twice_z1' in another form"),
        ({"instruments": {"uncertain": ["w1"]}}, "'w1' is also in instruments.valid"),
        ({"instruments": {"uncertain": ["q_*"]}}, "pattern 'q_*' matches no column"),
    ],
)
def test_a_model_that_the_data_cannot_support(tmp_path, small, sections, message):
    data = small.data.assign(seven=7.0, twice_z1=2 * small.data["z1"])
    run = pel("estimate", save_job(tmp_path, changed(small.spec, **sections), data))
    assert (run.exit_code, run.stdout) == (2, "")
    assert message in run.stderr


def test_too_few_rows(small):
    with pytest.raises(pelcli.DataError, match="Too few rows"):
        pelcli.estimate(small.spec, small.data.head(5))


def test_incomplete_rows_are_dropped_once_over_the_columns_used(small):
    holed = small.data.assign(unused=np.nan)
    holed.loc[[0, 1], "y"] = holed.loc[[1, 2], "w3_1"] = np.nan
    result = pelcli.estimate(small.spec, holed)
    assert (result.to_dict()["n_obs"], result.to_dict()["n_dropped"]) == (147, 3)
    assert warned(result, "Dropped 3 rows")
    assert_frame_equal(result.estimates, pelcli.estimate(small.spec, small.data.iloc[3:]).estimates)


def test_the_users_frame_is_left_alone(small):
    before = small.data.copy()
    pelcli.estimate(small.spec, small.data)
    assert_frame_equal(small.data, before, check_exact=True)


def test_a_name_is_literal_before_it_is_a_pattern(small):
    data = small.data.rename(columns={"w2_1": "w3_[12]"})
    result = pelcli.select(changed(small.spec, instruments={"uncertain": ["w3_[12]"]}), data)
    assert result.moments.query("role == 'uncertain'")["moment"].tolist() == ["w3_[12]"]


def test_a_pattern_passes_over_a_name_with_another_role(small):
    result = pelcli.select(changed(small.spec, instruments={"uncertain": ["w*"]}), small.data)
    assert result.moments.equals(pelcli.select(small.spec, small.data).moments)
    assert not result.warnings


@pytest.mark.parametrize("instruments", [12, 90], ids=["long", "wide"])
def test_redundant_columns_are_dropped_and_named_whatever_the_files_order(instruments):
    draw = linear_draw(n=80, instruments=instruments, invalid=3)
    data = draw.data.assign(
        z3=draw.data.eval("z1 - z2"),
        w2_900=5.0,
        w2_901=draw.data.eval("3 * z1 - 2 * w2_1"),
        w2_902=draw.data.eval("w1 + z2"),
    )
    spec = changed(draw.spec, model={"controls": ["z1", "z2", "z3"]})
    expected = pelcli.estimate(draw.spec, draw.data).estimates
    for frame in (data, data.iloc[:, ::-1]):
        result = pelcli.estimate(spec, frame)
        assert_frame_equal(result.estimates, expected, atol=1e-7)
        assert warned(result, "Dropped 1 control")
        assert warned(result, "Dropped 3 uncertain instruments")
        assert warned(result, "w2_901")
