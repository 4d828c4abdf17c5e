"""Units and weights at the ends of the stated limits."""

import numpy as np
import pytest

import pelcli
from tests.helpers import TOWN_SPEC, changed, warned

HERD = changed(TOWN_SPEC, instruments={"uncertain": ["size", "wave"]})
SPECS = {
    "rows": HERD,
    "clusters": changed(HERD, inference={"cluster": "town", "weights": "size"}),
    "effects": changed(HERD, model={"absorb": ["town"]}),
}


@pytest.mark.parametrize("name", SPECS)
@pytest.mark.parametrize(
    "units", [{"y": 1e-85}, {"y": 1e95, "x": 1e-95}, {"y": 1e-95, "age": 1e95, "z": 1e-95}]
)
def test_intervals_do_not_depend_on_units(towns, name, units):
    scaled = towns.assign(**{column: towns[column] * unit for column, unit in units.items()})
    wanted = pelcli.estimate(SPECS[name], towns).estimates
    found = pelcli.estimate(SPECS[name], scaled).estimates
    factor = units["y"] / wanted["parameter"].map(units).fillna(1)
    for column in ("estimate", "ci_lower", "ci_upper"):
        np.testing.assert_allclose(found[column] / factor, wanted[column], rtol=1e-5)
    np.testing.assert_allclose(found["df"], wanted["df"], rtol=1e-5)


@pytest.mark.parametrize("inference", [{}, {"cluster": "town"}, {"small_sample": False}])
@pytest.mark.parametrize("weight", [1e3, 1e5, 999_999_999, 1e99])
def test_one_overwhelming_weight_is_noticed_at_any_size(towns, weight, inference):
    towns.loc[7, "size"] = weight
    spec = TOWN_SPEC | {"inference": {"weights": "size"} | inference}
    try:
        assert warned(pelcli.estimate(spec, towns), "nearly all the weight")
    except pelcli.PelError as refusal:
        assert "nearly all the weight" in str(refusal)
