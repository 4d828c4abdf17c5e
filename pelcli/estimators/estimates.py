"""What an estimator returns, and the t and F distributions that go with it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pelcli.arrays import Floats


class WithheldError(Exception):
    """A statistic cannot be computed. The message gives the reason, to follow 'withheld:'."""

    def note(self, statistic: str) -> str:
        return f"{statistic} is withheld: {self}."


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
    notes: Sequence[str] = ()

    @classmethod
    def without_errors(cls, names: Sequence[str] = (), values: Any = ()) -> "Estimates":
        unknown = np.full(len(names), np.nan)
        return cls(names, np.array(values, dtype=float), unknown, unknown)

    def only(self, names: Iterable[str]) -> "Estimates":
        """Return those of the named parameters that it has, in that order."""
        position = {name: at for at, name in enumerate(self.names)}
        kept = [position[name] for name in names if name in position]
        numbers = self.values[kept], self.std_errors[kept], self.degrees[kept]
        return Estimates([self.names[at] for at in kept], *numbers, self.notes)

    def without(self, names: Collection[str]) -> "Estimates":
        return self.only(name for name in self.names if name not in names) if names else self

    def without_errors_for(self, names: Collection[str]) -> "Estimates":
        factor = np.where([name in names for name in self.names], np.nan, 1.0)
        return replace(self, std_errors=self.std_errors * factor, degrees=self.degrees * factor)

    def __add__(self, other: "Estimates") -> "Estimates":
        return Estimates(
            [*self.names, *other.names],
            np.append(self.values, other.values),
            np.append(self.std_errors, other.std_errors),
            np.append(self.degrees, other.degrees),
            [*self.notes, *other.notes],
        )


def t_quantile(probability: Any, degrees: Any) -> Any:
    """Return Student's quantile, or the normal one for infinite degrees of freedom."""
    finite = special.stdtrit(np.minimum(degrees, 1e9), probability)
    return np.where(np.isinf(degrees), special.ndtri(probability), finite)


def t_p_values(estimates: Floats, std_errors: Floats, degrees: Floats) -> Floats:
    """Return two-sided p-values against zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = -np.abs(estimates / std_errors)
    return 2 * np.where(
        np.isinf(degrees), special.ndtr(ratios), special.stdtr(np.minimum(degrees, 1e9), ratios)
    )


def chi_square_test(statistic: float, df: int, degrees: float = np.inf) -> dict[str, Any]:
    """Refer a Wald statistic to χ², or to Hotelling's T² if its variance has finite `degrees`."""
    if np.isinf(degrees):
        return {"statistic": statistic, "df": df, "p_value": float(special.chdtrc(df, statistic))}
    left, factor = _hotelling(df, degrees)
    p_value = float(special.fdtrc(df, left, statistic / factor))
    return {"statistic": statistic, "df": df, "variance_df": degrees, "p_value": p_value}


def critical_value(level: float, df: int, degrees: float = np.inf) -> float:
    if np.isinf(degrees):
        return float(special.chdtri(df, 1 - level))
    left, factor = _hotelling(df, degrees)
    return float(special.fdtri(df, left, level) * factor)


def _hotelling(df: int, degrees: float) -> tuple[float, float]:
    """Return the F distribution's second degrees of freedom, and the factor from F to T²."""
    left = max(degrees - df + 1, 1.0)
    return left, df * (left + df - 1) / left
