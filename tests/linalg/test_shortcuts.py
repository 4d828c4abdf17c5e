"""The paths that large data take give the numbers of the plain ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

import pelcli
from pelcli.design.panel import gram_by_period
from pelcli.linalg.dense import orthonormal
from pelcli.linalg.effects import FixedEffects
from tests.helpers import changed, linear_draw


def assert_same_tables(first, second):
    assert first.warnings == second.warnings
    for table in ("estimates", "moments", "tolerance", "stages"):
        assert_frame_equal(getattr(first, table), getattr(second, table), rtol=1e-5, atol=1e-7)
    own = [[row["std_error"] for row in each.to_dict()["instruments"]] for each in (first, second)]
    assert_allclose(*own, rtol=1e-6)


@pytest.mark.parametrize(
    ("instruments", "sections"),
    [
        (20, {}),
        (20, {"inference": {"weights": "weight"}}),
        (20, {"inference": {"cluster": "group"}, "model": {"absorb": ["year"]}}),
        (20, {"instruments": {"violation": "direct"}}),
        (20, {"instruments": {"uncertain": ["w2_*", "w3_*", "twin"]}}),
        (350, {}),
    ],
)
def test_columns_that_are_never_copied_give_the_same_result(monkeypatch, instruments, sections):
    drawn = linear_draw(n=280, instruments=instruments, invalid=4)
    rows = np.arange(280)
    data = drawn.data.assign(
        weight=1 + rows % 3, group=rows // 4, year=rows % 7, twin=2 * drawn.data["w2_3"]
    )
    spec = changed(drawn.spec, **sections)
    copied = pelcli.estimate(spec, data)
    monkeypatch.setattr("pelcli.linalg.matrix._TALL", 0)
    monkeypatch.setattr("pelcli.linalg.matrix._TINY", 0)
    monkeypatch.setattr("pelcli.linalg.dense._BLOCK_SIZE", 1000)
    monkeypatch.setattr("pelcli.linalg.dense._LONG_ROW", 0)
    assert_same_tables(pelcli.estimate(spec, data), copied)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("inference", [{}, {"cluster": "group", "weights": "weight"}])
def test_a_large_control_beside_effects_is_as_if_written_out(monkeypatch, nested, inference):
    drawn = linear_draw(n=600, instruments=10, invalid=2)
    rows = np.arange(600)
    year = rows % 40 % 5 if nested else rows // 120
    data = drawn.data.assign(firm=rows % 40, year=year, group=rows // 7, weight=1 + rows % 3)
    model = {"controls": ["z1", "firm", "z2"], "categorical": ["firm"], "absorb": ["year"]}
    spec = changed(drawn.spec, model=model, inference=inference)
    demeaned = pelcli.estimate(spec, data)
    monkeypatch.setattr("pelcli.design.controls._demeaning_the_control", lambda *given: None)
    assert_same_tables(demeaned, pelcli.estimate(spec, data))


@pytest.mark.parametrize("noise", [1.0, 1e-3, 1e-9])
def test_many_columns_are_made_orthonormal_however_collinear(noise):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=300) + noise * rng.normal(size=(70, 300))
    weights = rng.uniform(0.5, 2, 300)
    basis, triangle = orthonormal(columns, weights)
    assert_allclose(basis * weights @ basis.T, np.eye(70), atol=1e-12)
    assert_allclose(triangle.T @ basis, columns, atol=1e-12)
    assert not np.tril(triangle, -1).any()


def test_a_gram_matrix_by_period_is_the_plain_one():
    rng = np.random.default_rng(0)
    periods = rng.choice([0, 1, 2, 5], 200)
    columns = rng.normal(size=(200, 12)) * (rng.random((200, 12)) < 0.3)
    columns[periods == 1] = 0.0
    columns[periods == 2, :6] = 0.0
    assert_allclose(gram_by_period(sparse.csr_array(columns), periods), columns.T @ columns)


def test_many_effects_in_unlinked_markets_have_the_rank_of_their_dummies():
    rng = np.random.default_rng(0)
    markets = rng.integers(0, 7, 1500)
    drawn = [markets * size + rng.integers(0, size, 1500) for size in (90, 70)]
    factors = [np.unique(each, return_inverse=True)[1] for each in drawn]
    effects = FixedEffects(factors, np.ones(1500))
    assert effects.further_basis(10**9) is None
    assert effects.rank == np.linalg.matrix_rank(effects.dummies().toarray())
