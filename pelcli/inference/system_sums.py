"""The sums of several equations, or of moments that have no instruments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pelcli.arrays import Floats, Indices, Mask
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Covariance, Part, Scores, blended
from pelcli.inference.fitted import Fitted
from pelcli.inference.instrument_sums import (
    after_whitening,
    crowding_of,
    equation_forms,
    orthogonalizing,
    reach_of,
)
from pelcli.linalg.matrix import DenseMatrix, Matrix
from pelcli.models.protocol import EquationValues, NonFiniteMomentsError
from pelcli.tolerance.sums import Sums

# The step of a central difference, in a parameter's standard units.
_STEP = 1e-4


class LinearEquation(NamedTuple):
    """Some moments of one equation, at their `places` among the sums, as c @ `series` (1 + q, …).

    With instruments, those are the `columns` and the series are the residual's, (1 + q, n). With
    none, the series are the moments' own, (1 + q, moments, n).
    """

    number: int
    places: Indices
    columns: Matrix | None
    series: Floats
    present: Mask | None


def linear_equations(fitted: Fitted, chosen: Indices, free: Indices) -> list[LinearEquation]:
    """Stack each equation's values at PEL on minus their derivative in each free parameter."""
    model = fitted.model
    bounds = model.parameters
    theta = fitted.point.theta
    equations = fitted.values.by_row.equations
    among = {at: each.among(chosen) for at, each in enumerate(equations)}
    among = {at: found for at, found in among.items() if len(found[0])}

    def values_in(every: Sequence[EquationValues]) -> Iterator[Floats]:
        for at, (_, own) in among.items():
            residual = every[at].residual
            yield every[at].columns.block(own) if residual is None else residual

    stacks = []
    for values in values_in(equations):
        stacks.append(np.empty((1 + len(free), *values.shape)))
        stacks[-1][0] = values
    for row, index in enumerate(free, 1):
        step = _STEP * fitted.scale.parameters[index] * (np.arange(len(theta)) == index)
        ends = np.clip([theta - step, theta + step], bounds.lower, bounds.upper)
        try:
            sides = [values_in(model.at(each).by_row.equations) for each in ends]
        except NonFiniteMomentsError:
            raise WithheldError("the moments are not defined all round the estimate") from None
        for stack, below, above in zip(stacks, *sides, strict=True):
            np.subtract(below, above, out=stack[row])
            stack[row] /= (ends[1] - ends[0])[index]

    found = []
    for (at, (places, own)), stack in zip(among.items(), stacks, strict=True):
        _, columns, residual, present = equations[at]
        if residual is not None:
            found.append(LinearEquation(at, places, columns.take(own), stack, present))
        else:
            rows = None if present is None else present[own]
            found.append(LinearEquation(at, places, None, stack, rows))
    return found


def sums_of_equations(fitted: Fitted, chosen: Indices, equations: Sequence[LinearEquation]) -> Sums:
    """Write out the terms of several equations' sums. Each equation corrects what stays in it."""
    count = len(chosen) - len(fitted.model.uncertain)
    weights = fitted.sampling.by_row
    instrumented = [(each, each.columns) for each in equations if each.columns is not None]
    terms = _terms(equations)
    covariance = after_whitening(fitted.covariance, count, len(terms) - 1)
    products = _pooled_products(equations, count, weights)
    at_origin = Scores.of(DenseMatrix(terms[0]), None)
    loadings = orthogonalizing(covariance, at_origin, terms[0, :count], products)
    for each in terms:
        each += loadings @ each[:count]

    reach = len(weights) / fitted.model.units.moments.factor[chosen]
    plain, own = covariance.forms_of_terms(terms)
    shrunk = own
    if instrumented:
        plain_parts, own_parts, shrunk_parts = np.zeros((3, *plain.shape))
        for (number, places, _, series, _), columns in instrumented:
            trusted = np.flatnonzero(places < count)
            columns = columns.plus(
                loadings[np.ix_(places, places[trusted])], columns.block(trusted)
            )
            plain_parts[places] = covariance.uncorrected.forms(Scores(columns, series))
            own_parts[places], shrunk_parts[places] = equation_forms(
                covariance.equations[number], columns, series, len(trusted)
            )
            reach[places] = reach_of(columns, weights)
        shrunk = blended(plain, own, plain_parts, shrunk_parts)
        own = blended(plain, own, plain_parts, own_parts)

    return Sums(
        terms @ weights,
        shrunk * fitted.steadying.factors[chosen, None, None],
        own,
        _Combination(terms, loadings, equations, covariance),
        reach * fitted.model.is_uncertain[chosen],
        count,
        crowding_of(covariance, at_origin),
    )


@dataclass(frozen=True)
class _Combination:
    """Measures combinations of sums, whose `terms` have gained `loadings` (K, k) on the trusted."""

    terms: Floats
    loadings: Floats
    equations: Sequence[LinearEquation]
    covariance: Covariance

    def __call__(self, coefficients: Floats, point: Floats) -> tuple[Floats, Floats]:
        """Return the variance and the degrees of freedom of B combinations at one point."""
        combined = np.tensordot(point, coefficients @ self.terms, 1)
        on_moments = coefficients.copy()
        on_moments[:, : self.loadings.shape[1]] += coefficients @ self.loadings
        scores = Scores.of(DenseMatrix(combined), None, combined @ self.covariance.sampling.by_row)
        scores = scores._replace(parts=list(self._parts(on_moments, point)))
        return self.covariance.variances(scores), self.covariance.degrees(scores).clip(1)

    def _parts(self, on_moments: Floats, point: Floats) -> Iterator[Part]:
        for number, places, columns, series, _ in self.equations:
            if columns is not None:
                effective = DenseMatrix(columns.combine(on_moments[:, places]))
                yield Part(number, effective.every, Scores.of(effective, point @ series))


def _terms(equations: Sequence[LinearEquation]) -> Floats:
    """Return the (1 + q, K, n) terms of all the sums."""
    first = equations[0]
    if len(equations) == 1 and first.columns is None:
        return first.series
    count = sum(len(each.places) for each in equations)
    terms = np.empty((len(first.series), count, first.series.shape[-1]))
    for _, places, columns, series, _ in equations:
        if columns is None:
            terms[:, places] = series
        else:
            terms[:, places] = columns.block(columns.every) * series[:, None]
    return terms


def _pooled_products(equations: Sequence[LinearEquation], count: int, weights: Floats) -> Floats:
    """Return the sums' (K, k) covariance with the first k, were the errors' the same in every row.

    That is Σ w² z z' times the two residuals' mean product, as in three-stage least squares. An
    uncertain moment with no instruments gets zero: its product would be all its own noise.
    """
    places = [
        each.places[each.places < count] if each.columns is None else each.places
        for each in equations
    ]
    pooled = np.sort(np.concatenate(places))
    instruments, residuals, present = np.ones((3, len(pooled), len(weights)))
    for (_, _, columns, series, rows), own in zip(equations, places, strict=True):
        at = np.searchsorted(pooled, own)
        if rows is not None:
            present[at] = rows if columns is not None else rows[: len(own)]
        instruments[at] = present[at] if columns is None else columns.block(columns.every)
        residuals[at] = series[0] if columns is not None else series[0, : len(own)]
    of_instruments, of_residuals, of_rows = (
        each @ (each[:count] * weights**2).T for each in (instruments, residuals, present)
    )
    found = np.zeros((sum(len(each.places) for each in equations), count))
    found[pooled] = of_instruments * of_residuals / of_rows.clip(1e-300)
    return found
