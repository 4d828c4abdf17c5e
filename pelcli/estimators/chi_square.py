"""The record of a test whose statistic is χ² under the null."""

from typing import Any

from scipy.special import chdtrc, chdtri


def chi_square_test(statistic: float, df: int) -> dict[str, Any]:
    return {"statistic": statistic, "df": df, "p_value": float(chdtrc(df, statistic))}


def critical_value(level: float, df: int) -> float:
    return float(chdtri(df, 1 - level))
