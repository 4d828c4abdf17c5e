"""From long data to the equations of a dynamic panel, and the instruments of each.

With y_it = x_it'θ + η_i + e_it, a *difference* equation has the error e_it - e_i,t-1, and a
*level* equation η_i + e_it. Rows are stacked: every difference equation, then every level one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelcli.arrays import Floats, Indices, Mask
from pelcli.linalg.matrix import indicators
from pelcli.spec.models import DynamicPanelSection

LEVELS = "levels"


@dataclass(frozen=True)
class Variable:
    """Values by (unit, period), NaN where missing. Its role makes lags from `first_lag` on valid.

    It has no `first_lag` if it enters as one ordinary instrument, like a control. `lags` are those
    that the spec uses. `n_regressors` counts the regressors that it must identify: itself and its
    lags.
    """

    name: str
    grid: Floats
    first_lag: int | None
    lags: range
    n_regressors: int

    @property
    def skips_lags(self) -> bool:
        """Say whether the spec distrusts lags that the role would allow."""
        return not self.lags or self.lags.start != self.first_lag


@dataclass(frozen=True)
class Instrument:
    """The `values` in some `rows` of the equations, and zero elsewhere.

    It belongs to the set of moments `group`. A collapsed one spans all periods.
    """

    name: str
    group: str
    rows: Indices
    values: Floats
    collapsed: bool


def shifted(grid: Floats, lag: int) -> Floats:
    moved = np.full_like(grid, np.nan)
    moved[:, lag:] = grid[:, : max(grid.shape[1] - lag, 0)]
    return moved


def differenced(grid: Floats) -> Floats:
    return grid - shifted(grid, 1)


def gram_by_period(instruments: sparse.csr_array, periods: Indices) -> Floats:
    """Return Z'Z. The rows of one period have the same few instruments, so are a dense block."""
    total = np.zeros((instruments.shape[1],) * 2)
    for period in np.flatnonzero(np.bincount(periods)):
        rows = instruments[periods == period]
        used = np.flatnonzero(np.bincount(rows.indices))
        block = rows[:, used].toarray()
        total[np.ix_(used, used)] += block.T @ block
    return total


@dataclass(frozen=True)
class Equations:
    """Each row's unit, period and observation (its cluster). `columns` are X and then y.

    `weights` are sampling weights, and `period_names` are for people.
    """

    units: Indices
    periods: Indices
    is_level: Mask
    observations: Indices
    weights: Floats
    columns: Floats
    period_names: Sequence[str]

    @cached_property
    def membership(self) -> sparse.csr_array:
        return indicators(self.observations)

    @cached_property
    def cells(self) -> Indices:
        """Number the pairs of a period and a kind of equation."""
        return 2 * self.periods + self.is_level

    def only(self, rows: Mask) -> "Equations":
        observations = np.unique(self.observations[rows], return_inverse=True)[1]
        return Equations(
            self.units[rows],
            self.periods[rows],
            self.is_level[rows],
            observations,
            self.weights[rows],
            self.columns[:, rows],
            self.period_names,
        )

    def centred(
        self, values: Floats, cells: Indices, rows: Indices | slice = slice(None)
    ) -> Floats:
        """Take each cell's weighted mean from the values of some rows."""
        weights = self.weights[rows]
        cells = cells[rows]
        totals = np.maximum(np.bincount(cells, weights), 1e-300)
        return values - (np.bincount(cells, weights * values) / totals)[cells]

    def sums(self, instruments: sparse.csr_array, series: Floats) -> Floats:
        """Return (r, observations): each one's total of (rows, r) instruments times a series."""
        weighted = self.membership.multiply(series * self.weights).tocsr()
        return (weighted @ instruments).toarray().T

    def pattern(self, instruments: sparse.csr_array) -> Floats:
        """Return Z'HZ, the moments' covariance if e were white noise and there were no effects."""
        rows = np.arange(len(self.units))
        now = self.units * len(self.period_names) + self.periods
        root = np.sqrt(self.weights)
        differences = ~self.is_level
        errors = sparse.csr_array(
            (
                np.r_[root, -root[differences]],
                (np.r_[now, now[differences] - 1], np.r_[rows, rows[differences]]),
            ),
            shape=(now.max() + 1, len(rows)),
        )
        periods = np.arange(errors.shape[0]) % len(self.period_names)
        return gram_by_period(errors @ instruments, periods)

    def instruments(
        self, name: str, group: str, grid: Floats, level: bool, collapsed: bool
    ) -> Iterator[Instrument]:
        """Use a grid's values in one kind of equation: in one column, or in one for each period."""
        parts = (
            [(name, np.flatnonzero(self.is_level == level))]
            if collapsed
            else [
                (f"{name}@{self.period_names[cell // 2]}", rows)
                for cell, rows in self._by_cell.items()
                if cell % 2 == level
            ]
        )
        for title, rows in parts:
            values = grid[self.units[rows], self.periods[rows]]
            if (present := ~np.isnan(values)).any():
                yield Instrument(title, group, rows[present], values[present], collapsed)

    @cached_property
    def _by_cell(self) -> dict[int, Indices]:
        return {cell: np.flatnonzero(self.cells == cell) for cell in np.unique(self.cells).tolist()}

    def matrix(self, instruments: Sequence[Instrument]) -> sparse.csr_array:
        ends = np.cumsum([0, *(len(each.rows) for each in instruments)])
        entries = (
            np.concatenate([each.values for each in instruments]),
            np.concatenate([each.rows for each in instruments]),
            ends,
        )
        return sparse.csc_array(entries, shape=(len(self.units), len(instruments))).tocsr()


def lagged_levels(
    equations: Equations, variable: Variable, lags: Sequence[int], group: str, collapsed: bool
) -> Iterator[Instrument]:
    """Yield the moments of Arellano and Bond (1991): lags times the differenced error."""
    for lag in lags:
        name = f"{variable.name}(t-{lag})" if lag else f"{variable.name}(t)"
        yield from equations.instruments(name, group, shifted(variable.grid, lag), False, collapsed)


def lagged_difference(
    equations: Equations, variable: Variable, lag: int, collapsed: bool
) -> Iterator[Instrument]:
    """Yield the moments of Blundell and Bond (1998): a change times the level error."""
    name = f"d.{variable.name}(t-{lag})" if lag else f"d.{variable.name}(t)"
    grid = shifted(differenced(variable.grid), lag)
    return equations.instruments(name, f"{LEVELS}[{variable.name}]", grid, True, collapsed)


@dataclass(frozen=True)
class Panel:
    """What the panel's own estimators need beside the model.

    `pattern` is a guess at the moments' covariance, of the right shape, in the model's units.
    `sums` gives the regressors whose coefficients add up in each long-run effect.
    `only_tested` marks the moments that contradict a regressor's role, and that the spec did not
    ask for.
    """

    section: DynamicPanelSection
    equations: Equations
    variables: Sequence[Variable]
    pattern: Floats
    sums: dict[str, list[int]]
    only_tested: Mask

    def counts(self) -> dict[str, int]:
        equations = self.equations
        return {
            "n_units": len(np.unique(equations.units)),
            "n_differences": int((~equations.is_level).sum()),
            "n_levels": int(equations.is_level.sum()),
        }
