"""Test statistics and their distributions. Infinite degrees of freedom give the normal limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pelcli.arrays import Floats
from pelcli.linalg.dense import checked_inverse


@dataclass(frozen=True)
class Distance:
    """m'V⁻¹m for means m with the Jacobian D, in two parts (Hansen 1982; Newey and West 1987).

    `removable` is m'V⁻¹D (D'V⁻¹D)⁻¹ D'V⁻¹m: how far θ lies from the value that the moments prefer.
    The rest, which no θ could remove, is Hansen's J.
    """

    hansen_j: float
    removable: float

    @classmethod
    def of(cls, means: Floats, jacobian: Floats, precision: Floats) -> "Distance":
        score = jacobian.T @ precision @ means
        information = jacobian.T @ precision @ jacobian
        removable = float(score @ checked_inverse(information) @ score) if len(score) else 0.0
        whole = float(means @ precision @ means)
        return cls(max(whole - removable, 0.0), removable)


def t_quantile(probability: Any, degrees: Any) -> Any:
    finite = special.stdtrit(np.minimum(degrees, 1e9), probability)
    return np.where(np.isinf(degrees), special.ndtri(probability), finite)


def t_p_values(estimates: Floats, std_errors: Floats, degrees: Floats) -> Floats:
    """Return two-sided p-values against zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = -np.abs(estimates / std_errors)
    finite = special.stdtr(np.minimum(degrees, 1e9), ratios)
    return 2 * np.where(np.isinf(degrees), special.ndtr(ratios), finite)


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


def holm(p_values: Floats) -> Floats:
    """Adjust p-values for testing them all, by Holm's step-down rule. NaN is passed over."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full_like(p_values, np.nan)
    stepped = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(stepped), 1.0)
    return adjusted
