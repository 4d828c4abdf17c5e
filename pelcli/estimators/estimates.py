"""What an estimator returns, and the steps from its θ to that."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.inference.covariance import Covariance, Scores
from pelcli.inference.distributions import t_quantile
from pelcli.inference.fitted import Fitted
from pelcli.linalg.dense import binary_units
from pelcli.notes import Note, withheld

# A long-run effect divides by 1 - Σρ, which must be this many standard errors above zero.
_CLEAR_OF_UNIT_ROOT = 2.0


@dataclass(frozen=True)
class Estimates:
    """Estimates and standard errors in the user's units. NaN marks one that is withheld.

    `degrees` of freedom are infinite for a normal interval, and 0 where one observation carries
    the estimate.
    """

    names: Sequence[str]
    values: Floats
    std_errors: Floats
    degrees: Floats
    notes: Sequence[Note] = ()

    @classmethod
    def of(
        cls, names: Sequence[str], values: Floats, errors: Scores, covariance: Covariance
    ) -> "Estimates":
        return cls(names, values, covariance.std_errors(errors), covariance.degrees(errors))

    @classmethod
    def without_errors(cls, names: Sequence[str] = (), values: Any = ()) -> "Estimates":
        unknown = np.full(len(names), np.nan)
        return cls(names, np.array(values, dtype=float), unknown, unknown)

    @classmethod
    def withheld(cls, names: Sequence[str]) -> "Estimates":
        return cls.without_errors(names, np.full(len(names), np.nan))

    def margins(self, level: float) -> Floats:
        """Return the intervals' half-widths."""
        return t_quantile((1 + level) / 2, self.degrees) * self.std_errors

    def noting(self, *notes: Note) -> "Estimates":
        return replace(self, notes=[*self.notes, *notes])

    def only(self, names: Iterable[str]) -> "Estimates":
        """Return those of the named parameters that it has, in that order."""
        position = {name: at for at, name in enumerate(self.names)}
        present = [name for name in names if name in position]
        at = [position[name] for name in present]
        return Estimates(
            present, self.values[at], self.std_errors[at], self.degrees[at], self.notes
        )

    def without(self, names: Collection[str]) -> "Estimates":
        return self.only(name for name in self.names if name not in names)

    def without_errors_for(self, names: Collection[str]) -> "Estimates":
        is_named = [name in names for name in self.names]
        std_errors, degrees = np.where(is_named, np.nan, [self.std_errors, self.degrees])
        return replace(self, std_errors=std_errors, degrees=degrees)

    def __add__(self, other: "Estimates") -> "Estimates":
        return Estimates(
            [*self.names, *other.names],
            np.concatenate([self.values, other.values]),
            np.concatenate([self.std_errors, other.std_errors]),
            np.concatenate([self.degrees, other.degrees]),
            [*self.notes, *other.notes],
        )


def from_errors(
    fitted: Fitted, theta: Floats, parameters: Indices, errors: Scores, covariance: Covariance
) -> Estimates:
    """Report some entries of a θ in working units, and the projected controls."""
    model = fitted.model
    values = model.units.user_theta(theta)[parameters]
    mix = model.units.parameters.restricted(parameters)(np.diag(errors.units))
    units = binary_units(np.abs(mix).max(axis=1))
    errors = errors.mixed(mix / units[:, None], units)
    names = [model.parameters.names[index] for index in parameters]
    found = Estimates.of(names, values, errors, covariance)
    if fitted.setup.controls:
        found += of_controls(fitted, values, parameters, errors, covariance)
    return found.only(fitted.setup.parameter_names)


def of_controls(
    fitted: Fitted, values: Floats, parameters: Indices, errors: Scores, covariance: Covariance
) -> Estimates:
    """Back-substitute: γ = F W (y - X θ), whose effective instruments are F - (F W X) A.

    F (q, n) regresses on the projected controls. Some `parameters` have these `values` in the
    user's units, and the effective instruments A.
    """
    controls = fitted.setup.controls
    assert controls
    slopes = controls.slopes[:, parameters]
    units = controls.units * controls.residual_unit
    columns = controls.readout.lazily_plus(
        -slopes * errors.units / units[:, None], errors.instruments
    )
    scores = Scores(columns, errors.series, units=units)
    if covariance.affords_degrees(len(columns)):
        degrees = covariance.degrees(scores)
    else:
        degrees = covariance.rough_degrees(controls.readout)
    coefficients = controls.slopes[:, -1] - slopes @ values
    return Estimates(controls.names, coefficients, covariance.std_errors(scores), degrees)


def long_run_effects(
    fitted: Fitted, theta: Floats, covariance: Floats, units: Floats, degrees: float
) -> Estimates:
    """Report each regressor's Σβ / (1 - Σρ) in a panel, by the delta method.

    θ is the user's, and its covariance is in `units`.
    """
    panel = fitted.setup.panel
    assert panel
    if not (names := [f"long_run[{name}]" for name in panel.sums]):
        return Estimates.without_errors()

    def std_errors(gradients: Floats) -> Floats:
        slopes = gradients * units
        sizes = binary_units(np.abs(slopes).max(axis=1))
        slopes = slopes / sizes[:, None]
        return np.sqrt(((slopes @ covariance) * slopes).sum(axis=1)) * sizes

    positions = np.arange(len(theta))
    lags = positions < panel.section.lags
    gap = 1 - theta @ lags
    if gap < _CLEAR_OF_UNIT_ROOT * std_errors(lags[None]).item():
        text = "A method gives no long-run effects if it cannot rule out that the lags sum to one."
        return Estimates.withheld(names).noting(withheld(text))
    sums = np.array([np.isin(positions, each) for each in panel.sums.values()])
    effects = sums @ theta / gap
    gradients = (sums + np.outer(effects, lags)) / gap
    return Estimates(names, effects, std_errors(gradients), np.full(len(names), degrees))
