"""Every product of each kind of matrix, against the same matrix written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pelcli.linalg import factored as module
from pelcli.linalg.factored import FactoredMatrix, Part
from pelcli.linalg.independence import independent_in_order
from pelcli.linalg.matrix import DenseMatrix, crossed, indicators


@pytest.fixture(params=["dense", "tall", "taken", "updated", "patterns", "rows", "no series"])
def pair(request, monkeypatch):
    rng = np.random.default_rng(0)
    pattern = None if request.param == "rows" else rng.integers(0, 12, 40)
    width, depth = 40 if pattern is None else 12, 0 if request.param == "no series" else 2
    bases = [
        sparse.csr_array(rng.random((size, width)) * (rng.random((size, width)) < 0.3))
        for size in (7, 3)
    ]
    parts = [Part(sparse.eye_array(7, format="csr"), bases[0]), Part(rng.random((7, 3)), bases[1])]
    loadings, series = rng.normal(size=(7, depth)), rng.normal(size=(depth, 40))
    whole = bases[0].toarray() + parts[1].loadings @ bases[1].toarray()
    whole = (whole if pattern is None else whole[:, pattern]) + loadings @ series
    factored = FactoredMatrix(parts, pattern, loadings, series)
    if request.param != "dense":
        monkeypatch.setattr("pelcli.linalg.matrix._TALL", 0)
        monkeypatch.setattr("pelcli.linalg.matrix._TINY", 0)
        monkeypatch.setattr("pelcli.linalg.dense._BLOCK_SIZE", 64)
    backwards = DenseMatrix(np.vstack([series, whole - loadings @ series])[::-1])
    taken = backwards.take(np.arange(7)[::-1])
    kinds = {
        "dense": DenseMatrix(whole),
        "tall": DenseMatrix(whole),
        "taken": DenseMatrix(np.vstack([series, whole])).take(np.arange(depth, depth + 7)),
        "updated": taken.lazily_plus(loadings, series),
    }
    return kinds.get(request.param, factored), whole


@pytest.mark.parametrize("small", [0, 10**6])
def test_products(pair, small, monkeypatch):
    monkeypatch.setattr(module, "_SMALL", small)
    (matrix, whole), rng = pair, np.random.default_rng(1)
    chosen, (u, v), mix = np.array([5, 1, 2]), rng.normal(size=(2, 40)), rng.normal(size=(3, 7))
    groups = indicators(np.arange(40) % 6)
    assert_allclose(matrix.block(chosen, slice(3, 9)), whole[chosen, 3:9])
    assert_allclose(matrix.combine(mix), mix @ whole)
    assert_allclose(matrix.dot(np.array([u, v]), chosen), whole[chosen] @ np.c_[u, v])
    assert_allclose(matrix.gram(chosen, u, v), whole[chosen] * u * v @ whole[chosen].T)
    assert_allclose(matrix.gram(matrix.every), whole @ whole.T)
    assert_allclose(matrix.combine(mix[0]), mix[0] @ whole)
    assert_allclose(matrix.take(chosen).squares(np.c_[u, v]), whole[chosen] ** 2 @ np.c_[u, v])
    assert_allclose(matrix.squares(u), whole**2 @ u)
    assert_allclose(matrix.quadratic(mix.T @ mix), ((mix @ whole) ** 2).sum(axis=0))
    assert_allclose(matrix.mixed(mix).dot(u), mix @ whole @ u)
    assert_allclose(
        matrix.plus(mix[:, :1], u[None], chosen).dot(v), (whole[chosen] + mix[:, :1] * u) @ v
    )
    assert_allclose(matrix.summed(groups, u).squares(), ((whole * u @ groups.T) ** 2).sum(axis=1))


@pytest.mark.parametrize("levels", [4, 10**6])
def test_crossing_numbers_the_cells_in_order(levels):
    factors = np.random.default_rng(0).integers(0, levels, (2, 300))
    cells, examples = crossed(list(factors))
    assert (cells == np.unique(factors, axis=1, return_inverse=True)[1].ravel()).all()
    assert (cells[examples] == np.arange(len(examples))).all()


def test_redundant_columns_across_panels():
    columns = np.random.default_rng(0).normal(size=(600, 2000))
    redundant = [3, 127, 128, 400, 599]
    for at in redundant:
        columns[at] = columns[at - 2] - columns[0]
    assert np.flatnonzero(~independent_in_order(columns @ columns.T / 2000)).tolist() == redundant
