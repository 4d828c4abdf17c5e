import numpy as np
import pytest

import pelcli
from tests.helpers import changed, linear_draw, method
from tests.optimality import largest_violation, linear_moments


@pytest.fixture(scope="module")
def drawn():
    return linear_draw(n=200, instruments=31, invalid=5, penalized_controls=300)


def test_more_controls_than_rows(drawn):
    result = pelcli.estimate(drawn.spec, drawn.data)
    kept = result.to_dict()["penalized"]["kept"]
    assert kept[:5] == ["c_1", "c_2", "c_3", "c_4", "c_5"]
    assert len(kept) < 15
    assert method(result, "ppel").index.tolist() == ["x", "z1", "z2", "const"]
    assert set(result.moments.query("role == 'assumed'")["moment"]) == {
        f"c_{k}" for k in range(1, 301)
    }
    theta = method(result, "pel")["estimate"]
    assert np.count_nonzero(theta) == len(kept) + 4
    unpenalized = ~theta.index.str.startswith("c_")
    assert largest_violation(result, *linear_moments(result, drawn.data), free=unpenalized) < 1e-6


def test_a_coefficient_shrunk_to_zero_gets_an_interval(drawn):
    result = pelcli.estimate(
        changed(drawn.spec, inference={"targets": ["c_1", "c_300"]}), drawn.data
    )
    assert method(result, "pel")["estimate"]["c_300"] == 0
    ppel = method(result, "ppel")
    assert (abs(ppel["estimate"] - [0.5, 0]) < 3 * ppel["std_error"]).all()
    # A unit-variance control's coefficient has a standard error near 1 / √n.
    assert ppel["std_error"]["c_300"] == pytest.approx(200**-0.5, rel=0.35)


def test_the_controls_units_do_not_matter(drawn):
    rescaled = drawn.data.assign(c_1=drawn.data["c_1"] * 1e4 + 7, c_9=drawn.data["c_9"] * 1e-4)
    before, after = (pelcli.estimate(drawn.spec, data) for data in (drawn.data, rescaled))
    assert after.to_dict()["penalized"] == before.to_dict()["penalized"]
    assert method(after, "ppel")["ci_lower"]["x"] == pytest.approx(
        method(before, "ppel")["ci_lower"]["x"], abs=1e-6
    )
