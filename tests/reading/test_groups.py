"""total, mean and count, against pandas."""

import pytest
from numpy.testing import assert_allclose

import pelcli
from pelcli.reading.source import frame_source
from pelcli.reading.table import Table
from pelcli.spec.schema import Data
from tests.helpers import method


@pytest.fixture
def data(towns):
    return towns.assign(
        x=towns["x"].mask(towns.index % 7 == 0), zone=towns["zone"].mask(towns.index < 5)
    )


def column(data, text, **options):
    return Table(frame_source(data), Data(derive={"new": text}, **options)).numeric("new")


@pytest.mark.parametrize(("function", "how"), [("total", "sum"), ("mean", "mean")])
def test_missing_values_are_skipped_and_a_missing_group_gives_none(data, function, how):
    wanted = (2 * data["x"]).groupby([data["zone"], data["wave"]]).transform(how)
    assert_allclose(column(data, f"{function}(2*x, zone, wave)"), wanted)
    assert_allclose(column(data, f"{function}(x)"), data["x"].agg(how))


def test_a_count_can_choose_the_rows_and_takes_in_those_outside(data):
    counts = data.groupby("town")["y"].transform("size")
    kept = (counts > 8) & (data["coast"] == 1)
    assert_allclose(column(data, "count(town)", where="count(town) > 8 and coast"), counts[kept])


def test_they_nest_and_work_in_a_residual(data):
    model = {
        "kind": "nonlinear_iv",
        "residual": "mean(y - mean(y, wave), zone)^2 - a",
        "parameters": {"a": 0},
    }
    result = pelcli.estimate({"model": model}, data)
    within = data["y"] - data.groupby("wave")["y"].transform("mean")
    wanted = (within.groupby(data["zone"]).transform("mean") ** 2).mean()
    assert method(result, "el")["estimate"]["a"] == pytest.approx(wanted)
    assert result.to_dict()["n_dropped"] == 5


def test_a_group_is_a_column(data):
    with pytest.raises(pelcli.SpecError, match="then the columns that form the groups"):
        column(data, "total(x, town + 1)")
