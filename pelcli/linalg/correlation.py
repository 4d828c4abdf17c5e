"""How correlated many columns are, without writing out all their correlations."""

import numpy as np

from pelcli.arrays import Floats
from pelcli.linalg.dense import blocks
from pelcli.linalg.matrix import Matrix

# No correlation matrix has more rows than this. Beyond it, random probes stand in for one.
_MOST_CORRELATED = 256
_PROBES = 64
# With this many rows for each column, a row's product with itself is too small to take out.
_LONG = 200


def mean_squared_correlation(columns: Matrix, series: Floats) -> float:
    """Return tr(R²)/m, for the correlations R of the sums of m columns with one series.

    With s_i (m) a row's standardized products, tr(R²) is estimated without bias by the sum of
    (s_i's_j)² over pairs of different rows.
    """
    every = columns.every
    if len(columns) <= _MOST_CORRELATED and _LONG * len(columns) < len(series):
        gram = columns.gram(every, series)
        precision = 1 / np.maximum(gram.diagonal(), 1e-300)
        return float(precision @ gram**2 @ precision) / len(columns)
    precision = 1 / np.maximum(columns.squares(series**2), 1e-300)
    if len(series) <= len(columns):
        products = np.zeros((len(series), len(series)))
        for part in blocks(len(every), len(series), at_least=_MOST_CORRELATED):
            scores = columns.block(every[part]) * series * np.sqrt(precision[part, None])
            products += scores.T @ scores
        np.fill_diagonal(products, 0.0)
        return float(np.vdot(products, products)) / len(columns)
    own = columns.row_squares(precision) * series**2
    if len(columns) <= _MOST_CORRELATED:
        whole = precision @ columns.gram(every, series) ** 2 @ precision
        return float(whole - own @ own) / len(columns)
    # Random signs estimate the sum (Hutchinson 1990). They go by the rows' size, not their order.
    rng = np.random.default_rng(0)
    order = np.argsort(own, kind="stable")
    signs = np.empty((4, len(own)))
    total = 0.0
    for _ in range(_PROBES // len(signs)):
        signs[:, order] = rng.choice([-1.0, 1.0], signs.shape)
        through = columns.combine(columns.dot(signs * series).T * precision) * series
        total += ((through - signs * own) ** 2).sum()
    return total / _PROBES / len(columns)
