"""What an estimator returns, and the steps from its θ to that."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.errors import WithheldError
from pelcli.inference.covariance import Influence
from pelcli.inference.distributions import t_quantile
from pelcli.inference.moments import ReducedMoments
from pelcli.inference.scores import Scores
from pelcli.linalg.dense import binary_units
from pelcli.notes import Note, withheld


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
        if (names := list(names)) == self.names:
            return self
        position = {name: at for at, name in enumerate(self.names)}
        present = [name for name in names if name in position]
        at = [position[name] for name in present]
        return Estimates(
            present, self.values[at], self.std_errors[at], self.degrees[at], self.notes
        )

    def without(self, names: Collection[str]) -> "Estimates":
        return self.only(name for name in self.names if name not in names) if names else self

    def without_errors_for(self, names: Collection[str]) -> "Estimates":
        factor = np.where([name in names for name in self.names], np.nan, 1.0)
        return replace(self, std_errors=self.std_errors * factor, degrees=self.degrees * factor)

    def __add__(self, other: "Estimates") -> "Estimates":
        return Estimates(
            [*self.names, *other.names],
            np.concatenate([self.values, other.values]),
            np.concatenate([self.std_errors, other.std_errors]),
            np.concatenate([self.degrees, other.degrees]),
            [*self.notes, *other.notes],
        )


def from_influence(
    moments: ReducedMoments, theta: Floats, parameters: Indices, influence: Influence
) -> Estimates:
    """Report some entries of a θ in working units, and the projected controls."""
    model = moments.model
    user_theta = model.units.user_theta(theta)
    to_user = model.units.parameters.restricted(parameters)
    influence = replace(influence, instruments=to_user(influence.instruments))
    names = [model.parameters.names[index] for index in parameters]
    found = Estimates(names, user_theta[parameters], influence.std_errors, influence.degrees)
    if moments.controls:
        found += of_controls(moments, user_theta, parameters, influence)
    return found.only(moments.parameter_names)


def of_controls(
    moments: ReducedMoments, user_theta: Floats, parameters: Indices, influence: Influence
) -> Estimates:
    """Back-substitute: γ = F W (y - X θ), whose effective instruments are F - (F W X) A.

    F (q, n) regresses on the projected controls, and A (p, n) are the effective instruments of the
    given entries of θ, in the user's units.
    """
    controls = moments.controls
    if not controls:
        return Estimates.without_errors()
    covariance = influence.covariance
    units = controls.units * controls.residual_unit
    loadings = -controls.slopes[:, parameters] * influence.units / units[:, None]
    standard = influence.instruments / influence.units[:, None]
    instruments = controls.readout.lazily_plus(loadings, standard)
    variances = covariance.variances(Scores.of(instruments, influence.residual))
    if covariance.affords_degrees(len(instruments)):
        degrees = covariance.degrees(instruments.block(instruments.every))
    else:
        degrees = covariance.rough_degrees(controls.readout)
    std_errors = np.sqrt(variances) * units
    return Estimates(controls.names, controls.coefficients(user_theta), std_errors, degrees)


def from_covariance(
    moments: ReducedMoments, theta: Floats, covariance: Floats, units: Floats, degrees: float
) -> Estimates:
    """Report the whole of θ, and what derives from it. It and its covariance are in `units`."""
    if not (covariance.diagonal() > 0).all():
        raise WithheldError("its variance came out negative")
    names = moments.model.parameters.names
    std_errors = np.sqrt(covariance.diagonal()) * units
    found = Estimates(names, theta * units, std_errors, np.full(len(names), degrees))
    return found + derived(moments, theta * units, covariance, units, degrees)


def derived(
    moments: ReducedMoments, user_theta: Floats, covariance: Floats, units: Floats, degrees: float
) -> Estimates:
    """Report the model's functions of θ, such as long-run effects, by the delta method."""
    names = moments.derived_names
    if not names:
        return Estimates.without_errors()

    def std_errors(gradients: Floats) -> Floats:
        slopes = gradients * units
        sizes = binary_units(np.abs(slopes).max(axis=1))
        slopes = slopes / sizes[:, None]
        return np.sqrt(((slopes @ covariance) * slopes).sum(axis=1)) * sizes

    try:
        values, gradients = moments.derived(user_theta, std_errors)
    except WithheldError as reason:
        return Estimates.withheld(names).noting(withheld(str(reason)))
    return Estimates(names, values, std_errors(gradients), np.full(len(names), degrees))
