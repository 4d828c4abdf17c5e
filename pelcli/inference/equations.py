"""A model's scores and their covariance, equation by equation.

A score is a combination of moments. Its terms in one equation are a combination of that equation's
instruments times its residual, and that is the form which the sandwich can correct.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.design.sample import Sampling
from pelcli.inference.covariance import Covariance, Part, Scores
from pelcli.linalg.dense import binary_units, damped_cholesky, solve_lower
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.models.protocol import EquationValues, MomentArray

# A direction of the derivatives that is this much weaker than the strongest is only rounding.
_NO_DIRECTION = 1e-9


def combined_scores(
    equations: Sequence[EquationValues], loadings: Floats, centre: Floats | None = None
) -> Scores:
    """Describe the m sums loadings (m, r) @ Σ g, in units that keep their squares finite."""
    if len(equations) == 1:
        moments, columns, residual, _ = equations[0]
        return Scores.of_estimates(columns.combine(loadings[:, moments]), residual, centre)
    terms = np.zeros((len(loadings), equations[0].columns.n_rows))
    effective = {}
    for number, (moments, columns, residual, _) in enumerate(equations):
        if residual is None:
            terms += columns.combine(loadings[:, moments])
        elif loadings[:, moments].any():
            effective[number] = columns.combine(loadings[:, moments])
            terms += effective[number] * residual
    whole = Scores.of_estimates(terms, None, centre)
    every = np.arange(len(loadings))
    parts = [
        Part(at, every, Scores.of(DenseMatrix(each / whole.units[:, None]), equations[at].residual))
        for at, each in effective.items()
    ]
    return whole._replace(parts=parts)


def moment_scores(rows: MomentArray, chosen: Indices) -> Scores:
    """Describe the sums of some moments."""
    whole = Scores.of(rows.columns.take(chosen), rows.residual)
    if rows.residual is not None:
        return whole
    parts = []
    for number, equation in enumerate(rows.equations):
        places, own = equation.among(chosen)
        if equation.residual is not None and len(places):
            scores = Scores.of(equation.columns.take(own), equation.residual)
            parts.append(Part(number, places, scores))
    return whole._replace(parts=parts)


def shifted_scores(rows: MomentArray, slopes: Floats, loadings: Floats, centre: Floats) -> Scores:
    """Describe every moment's sum plus slopes (r, p) @ loadings (p, r) @ Σ g.

    A moment's part is what stays in its own equation.
    """

    def shifted(moments: Indices, columns: Matrix) -> Matrix:
        return columns.lazily_plus(slopes[moments], columns.combine(loadings[:, moments]))

    whole = Scores.of(shifted(rows.columns.every, rows.columns), rows.residual, centre)
    if rows.residual is not None:
        return whole
    parts = [
        Part(number, moments, Scores.of(shifted(moments, columns), residual))
        for number, (moments, columns, residual, _) in enumerate(rows.equations)
        if residual is not None
    ]
    return whole._replace(parts=parts)


def covariance_by_equation(
    whole: Covariance, equations: Sequence[EquationValues], bases: Mapping[int, Floats]
) -> Covariance:
    """Give each equation that has instruments the leverage of its orthonormal basis, if any.

    `whole` serves for all that has no residual, and says whether to correct at all.
    """
    sampling = whole.sampling

    def with_leverage(basis: Floats) -> Covariance:
        return Covariance.corrected(sampling, basis) if whole.is_corrected else whole

    numbers = [at for at, each in enumerate(equations) if each.residual is not None]
    found = {at: with_leverage(bases[at]) for at in numbers if at in bases}
    if others := [at for at in numbers if at not in bases]:
        found |= dict.fromkeys(others, with_leverage(np.zeros((0, sampling.n_rows))))
    own = {at: replace(each, present=equations[at].present) for at, each in found.items()}
    return own.get(0, whole) if len(equations) == 1 else replace(whole, equations=own)


class Whitened(NamedTuple):
    """Some moments of one equation, at their `places` among the chosen, made uncorrelated.

    `loadings` (k, r) would whiten them if the errors had one variance, as 2SLS supposes. They are
    then the orthonormal `instruments` (k, n) times the residual, over its root mean square. Moments
    with no residual have no instruments, and are whitened by their own mean square.
    """

    equation: int
    places: Indices
    loadings: Floats
    instruments: Floats | None


def whitened(rows: MomentArray, chosen: Indices, sampling: Sampling) -> Iterator[Whitened]:
    """Whiten the chosen moments within each equation that has some."""
    weights = sampling.by_row
    for number, equation in enumerate(rows.equations):
        places, own = equation.among(chosen)
        if not len(places):
            continue
        root = damped_cholesky(equation.columns.gram(own, np.sqrt(weights)))
        inverse = solve_lower(root, np.eye(len(own)))
        loadings = np.zeros((len(own), len(rows.columns)))
        loadings[:, chosen[places]] = inverse
        if equation.residual is None:
            yield Whitened(number, places, loadings, None)
            continue
        total = weights.sum() if equation.present is None else weights @ equation.present
        (unit,) = binary_units(np.abs(equation.residual).max(keepdims=True))
        deviation = unit * np.sqrt((equation.residual / unit) ** 2 @ weights / total)
        instruments = equation.columns.take(own).combine(inverse)
        yield Whitened(number, places, loadings / max(deviation, 1e-150), instruments)


def fitted_basis(instruments: Floats, slopes: Floats) -> Floats:
    """Return an orthonormal basis of the derivatives' fit on (k, n) orthonormal instruments.

    `slopes` (k, p) are their coefficients. Few instruments, or a parameter that is not in this
    equation, leave fewer than p directions.
    """
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    directions, strengths, _ = np.linalg.svd(slopes / lengths, full_matrices=False)
    return directions[:, strengths > _NO_DIRECTION].T @ instruments
