"""From a design's draws to its figures, each with its Monte Carlo error."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pelcli.arrays import Floats
from pelcli.inference.distributions import t_quantile

LEVELS = (90, 95, 99)
# The width recorded for an unbounded set, since JSON has no infinity.
_RATES = (
    "fp",
    "fn",
    "called_invalid",
    "called_suspect",
    "false_accusation",
    "test_size",
    "false_alarm",
    "meaning_warning",
    "rough_warning",
)
UNBOUNDED = 1e100
Figure = tuple[str, float, float]
Series = dict[tuple[str, str], Floats]


def collect(outcomes: Sequence[dict[str, Any]], key: str) -> Series:
    """Return an array for each method and parameter, a row a draw, NaN where one has none."""
    rows: dict[tuple[str, str], dict[int, list[float]]] = defaultdict(dict)
    for position, outcome in enumerate(outcomes):
        for method, parameter, *numbers in outcome.get(key, []):
            rows[method, parameter][position] = numbers
    series = {}
    for name, by_draw in rows.items():
        found = np.array(list(by_draw.values()), dtype=float)
        series[name] = np.full((len(outcomes), found.shape[1]), np.nan)
        series[name][list(by_draw)] = found
    return series


def summarize(outcomes: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Yield a row for each method, parameter and statistic.

    A draw with no interval counts as not covering. The other figures cannot include it, and
    `n_failed` says how many they leave out.
    """

    def rows(
        method: str, parameter: str, failed: int, figures: list[Figure]
    ) -> Iterator[dict[str, Any]]:
        for statistic, value, error in figures:
            names = {"method": method, "parameter": parameter, "statistic": statistic}
            yield names | {
                "value": value,
                "mc_error": error,
                "n_draws": len(outcomes),
                "n_failed": failed,
            }

    failures = sum("failure" in each for each in outcomes)
    for statistic in _RATES:
        if rates := [each[statistic] for each in outcomes if each.get(statistic) is not None]:
            yield from rows(
                "pel", "", failures, [(statistic, *_mean(np.array(rates, dtype=float)))]
            )
    for (family, _), verdicts in collect(outcomes, "families").items():
        yield from rows(
            "pel", "", failures, [(f"rejected[{family}]", *_mean(verdicts[~np.isnan(verdicts)]))]
        )
    errors = collect(outcomes, "errors")
    for (method, parameter), series in errors.items():
        failed = int(np.isnan(series).any(axis=1).sum())
        yield from rows(method, parameter, failed, [*_accuracy(series[:, 0]), *_intervals(series)])
        if parameter == "z2" and (method, "z1") in errors:
            distance = np.hypot(errors[method, "z1"][:, 0], series[:, 0])
            yield from rows(method, "z1_and_z2", failed, _accuracy(distance)[-1:])
    for (method, parameter), series in collect(outcomes, "sets").items():
        covered, widths = series.T
        median, error = _median(widths[~np.isnan(widths)])
        figures = [
            ("coverage_95", *_mean(np.nan_to_num(covered))),
            ("unbounded", *_mean(1.0 * (widths == UNBOUNDED))),
        ]
        figures += [
            ("median_width_95", median, error if error < UNBOUNDED / 1e6 else np.nan)
        ] * bool(median < UNBOUNDED / 1e6)
        yield from rows(method, parameter, int(np.isnan(covered).sum()), figures)
    for (method, parameter), series in collect(outcomes, "herd_use").items():
        used, missed_by = series.T
        figures = [("uses_herd", *_mean(np.nan_to_num(used))), *_accuracy(missed_by)]
        yield from rows(method, parameter, int(np.isnan(missed_by).sum()), figures)
    for (method, parameter), p_values in collect(outcomes, "p_values").items():
        coverage = [
            (f"coverage_{level}", *_mean((p_values >= 1 - level / 100).astype(float)))
            for level in LEVELS
        ]
        yield from rows(method, parameter, int(np.isnan(p_values).sum()), coverage)


def _mean(values: Floats) -> tuple[float, float]:
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(values.mean()), float(error)


def _root(mean: float, error: float) -> tuple[float, float]:
    """Take a mean's square root, with its error by the delta method."""
    return mean**0.5, error / (2 * mean**0.5) if mean > 0 else 0.0


def _accuracy(errors: Floats) -> list[Figure]:
    errors = errors[~np.isnan(errors)]
    if len(errors) < 2:
        return []
    squared_deviations = (errors - errors.mean()) ** 2 * len(errors) / (len(errors) - 1)
    return [
        ("bias", *_mean(errors)),
        ("std", *_root(*_mean(squared_deviations))),
        ("rmse", *_root(*_mean(errors**2))),
    ]


def _intervals(series: Floats) -> Iterator[Figure]:
    errors, std_errors, degrees = series.T
    for level in LEVELS:
        margins = t_quantile(0.5 + level / 200, degrees) * std_errors
        yield f"coverage_{level}", *_mean((np.abs(errors) <= margins).astype(float))
        if len(known := margins[~np.isnan(margins)]):
            yield f"median_width_{level}", *_median(2 * known)


def _median(values: Floats) -> tuple[float, float]:
    # The sample median's rank has a standard deviation of half a root of the count.
    spread = 0.5 / np.sqrt(len(values))
    low, median, high = np.quantile(values, [0.5 - spread, 0.5, 0.5 + spread])
    return median, (high - low) / 2
