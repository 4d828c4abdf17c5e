"""Difference GMM (Arellano and Bond 1991) and system GMM (Blundell and Bond 1998).

These are benchmarks, and follow plm's pgmm: raw instruments, and dummies for the time effects.
They use what the model's roles imply, whatever `moments` says.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import pinvh
from scipy.special import ndtr

from pelcli.arrays import Floats
from pelcli.design.panel import (
    Equations,
    Instrument,
    Panel,
    differenced,
    lagged_difference,
    lagged_levels,
)
from pelcli.errors import WithheldError
from pelcli.inference.distributions import Distance, chi_square_test
from pelcli.linalg.dense import checked_inverse


@dataclass(frozen=True)
class _GMMStep:
    """One GMM fit: θ = readout @ Z'y, under this `weight`. `scores` are (r, observations)."""

    weight: Floats
    bread: Floats
    readout: Floats
    theta: Floats
    residual: Floats
    scores: Floats


class PanelGMM:
    """The regressors (p, rows) end with the time effects, and the instruments are (rows, r).

    All the columns have a length of one, and `_units` take θ back to the user's.
    """

    def __init__(self, panel: Panel, system: bool):
        equations = panel.equations if system else panel.equations.only(~panel.equations.is_level)
        effects = _effects(equations, panel.section.time_effects, system)
        listed = list(_instruments(equations, panel))
        for effect in effects:
            rows = np.flatnonzero((effect != 0) & (equations.is_level == system))
            listed.append(Instrument("", "", rows, effect[rows], collapsed=True))
        instruments = equations.matrix(listed)
        size = np.sqrt(instruments.power(2).sum(axis=0))
        regressors = np.vstack([equations.columns[:-1], *effects])
        sizes = np.linalg.norm(regressors, axis=1)
        outcome_size = np.linalg.norm(equations.columns[-1])
        self.equations = equations
        self.instruments = instruments[:, size > 0].multiply(1 / size[size > 0]).tocsr()
        self.regressors = regressors / sizes[:, None]
        self.outcome = equations.columns[-1] / outcome_size
        self._units = outcome_size / sizes
        self._two_steps = panel.section.gmm_steps == 2
        weight, self._rank = pinvh(
            equations.pattern(self.instruments), rtol=1e-12, return_rank=True
        )
        self._first = self._fit(weight)

    def _fit(self, weight: Floats) -> _GMMStep:
        equations = self.equations
        outcome = self.outcome
        cross = (self.regressors * equations.weights) @ self.instruments
        try:
            bread = checked_inverse(cross @ weight @ cross.T)
        except np.linalg.LinAlgError:
            raise WithheldError("its instruments do not identify every parameter") from None
        readout = bread @ cross @ weight
        theta = readout @ ((outcome * equations.weights) @ self.instruments)
        residual = outcome - theta @ self.regressors
        return _GMMStep(
            weight, bread, readout, theta, residual, equations.sums(self.instruments, residual)
        )

    @cached_property
    def _second(self) -> _GMMStep:
        n_obs = self._first.scores.shape[1]
        if self._rank >= n_obs:
            raise WithheldError(
                f"its {self._rank:,} instruments are too many for two steps on {n_obs:,} units "
                "or clusters. Set model.collapse, model.max_lag or model.gmm_steps"
            )
        return self._fit(pinvh(self._first.scores @ self._first.scores.T, rtol=1e-12))

    @property
    def _last(self) -> _GMMStep:
        return self._second if self._two_steps else self._first

    @cached_property
    def _covariance(self) -> Floats:
        """Return the robust V₁ or, for two steps, V + DV + VD' + DV₁D' (Windmeijer 2005).

        D is the derivative of the second step's θ in the first's, through the weight matrix.
        """
        equations = self.equations
        first = self._first
        errors = first.readout @ first.scores
        robust = errors @ errors.T
        if not self._two_steps:
            return robust
        second = self._second
        weighted = self.regressors * equations.weights
        pull = second.weight @ second.scores.sum(axis=1)
        turning = (weighted * (pull @ first.scores)[equations.observations]) @ self.instruments
        turning += (
            first.scores @ (equations.membership @ (weighted * (self.instruments @ pull)).T)
        ).T
        slope = second.readout @ turning.T
        return (
            second.bread + slope @ second.bread + second.bread @ slope.T + slope @ robust @ slope.T
        )

    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        """Return θ, its covariance and their units, without the time effects."""
        size = len(self.equations.columns) - 1
        return self._last.theta[:size], self._covariance[:size, :size], self._units[:size]

    def hansen_j(self) -> dict[str, Any]:
        """Test the over-identifying restrictions, always at the second step."""
        if (surplus := self._rank - len(self.regressors)) <= 0:
            raise WithheldError("its instruments just identify the model")
        jacobian = ((self.regressors * self.equations.weights) @ self.instruments).T
        found = Distance.of(self._second.scores.sum(axis=1), jacobian, self._second.weight)
        return chi_square_test(found.hansen_j, int(surplus))

    def autocorrelation(self, order: int) -> dict[str, Any]:
        """Return Arellano and Bond's z for the differenced residuals, `order` periods apart."""
        equations = self.equations
        step = self._last
        grid = np.zeros((equations.units.max() + 1, len(equations.period_names) + order))
        grid[equations.units, equations.periods + order] = step.residual
        earlier = grid[equations.units, equations.periods] * equations.weights
        if not earlier.any():
            raise WithheldError(f"no unit has two differenced equations {order} periods apart")
        products = equations.membership @ (earlier * step.residual)
        moved = self.regressors @ earlier
        variance = products @ products - 2 * moved @ step.readout @ (step.scores @ products)
        variance += moved @ self._covariance @ moved
        if variance <= 0:
            raise WithheldError("its variance came out negative")
        z = float(products.sum() / np.sqrt(variance))
        return {"z": z, "p_value": 2 * float(ndtr(-abs(z)))}


def _effects(equations: Equations, time_effects: bool, system: bool) -> list[Floats]:
    """Return the time effects' columns, or the level equations' constant."""
    if not time_effects:
        return [equations.is_level.astype(float)] if system else []
    periods = equations.periods
    differences = ~equations.is_level & system
    return [
        (periods == each) - 1.0 * (differences & (periods == each + 1))
        for each in np.unique(periods)
    ]


def _instruments(equations: Equations, panel: Panel) -> Iterator[Instrument]:
    section = panel.section
    for variable in panel.variables:
        if variable.first_lag and variable.lags:
            yield from lagged_levels(equations, variable, variable.lags, "", section.collapse)
            # As in pgmm, the latest change that the role allows, even if its lags are skipped.
            latest = variable.first_lag - 1
            yield from lagged_difference(equations, variable, latest, section.collapse)
        elif not variable.first_lag:
            yield from equations.instruments("", "", differenced(variable.grid), False, True)
            yield from equations.instruments("", "", variable.grid, True, True)
