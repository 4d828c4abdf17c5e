"""The one understanding of time: each row's period, and whether it is before or after a date.

Both go by the calendar of the data's own clock. Conditions, lags, panels and HAC variances all
come here.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.errors import counted
from pelcli.reading.dates import IN_A_YEAR, Hints, readings
from pelcli.reading.labels import Labels
from pelcli.reading.stored import Times
from pelcli.spec.period import WAVE, Period

_MONTHS = {unit: 12 // count for unit, count in IN_A_YEAR.items() if unit != "week"}
_MICROSECONDS = {"hour": 3600 * 10**6, "minute": 60 * 10**6, "second": 10**6, "microsecond": 1}
_LENGTHS = {
    "ISO week": np.timedelta64(7, "D"),
    "day": np.timedelta64(1, "D"),
    "minute": np.timedelta64(1, "m"),
    "second": np.timedelta64(1, "s"),
}
# Daily times may drift by this much, as when a clock changes for the summer.
_NEARLY_A_DAY = np.timedelta64(20, "h")
# The days by which a monthly date may miss the series' usual day.
_MOST_STRAY = 10
# Day zero in Stata and SAS, in R, and in spreadsheets.
_EPOCHS = ("1960-01-01", "1970-01-01", "1899-12-30")
_Found = TypeVar("_Found")


class AmbiguousError(ValueError):
    """Dates that have two readings, which lead to different answers."""


@dataclass(frozen=True)
class Periods:
    """Each row's period from zero, or -1. Its `length` is in the words of data.period."""

    numbers: Indices
    length: str
    doubt: str = ""


def number_periods(
    labels: Labels, units: Indices | None, period: Period | None, order: str | None
) -> Periods:
    """Number the rows' times so that neighbouring periods differ by one, or raise ValueError."""
    if not labels.levels:
        return Periods(labels.codes, "1")
    found = _read(labels, Hints(period.unit if period else None, order))
    if not isinstance(found, list):
        found = _as_days(found)
    if not isinstance(found, list):
        by_level = _of_counts(found, period)
    else:
        pairs = _neighbours(labels.codes, units)
        by_level = _agreed(
            [_of_times(times, pairs, period) for times in found], lambda each: each.numbers, labels
        )
    return replace(by_level, numbers=np.append(by_level.numbers, -1)[labels.codes])


def sides(labels: Labels, date: str, hints: Hints) -> tuple[Floats, str]:
    """Return 1 for each row after a date or period, 0 within it, and -1 before; and any doubt."""
    given = None
    with suppress(ValueError):
        given = readings([date], Hints(order=hints.order))
    if not isinstance(given, list):
        raise ValueError(f"'{date}' is not a date")
    if not labels.levels:
        return np.full(len(labels.codes), np.nan), ""
    found = _read(labels, hints)
    if not isinstance(found, list):
        raise ValueError(f"'{labels.levels[0]}' is a plain number, and not a date")
    if given[1:]:
        raise AmbiguousError(f"'{date}' could have the day or the month first")
    (span,) = given
    answers = [(each.starts >= _end(span)) * 1.0 - (each.starts < span.starts) for each in found]
    return np.append(_agreed(answers, lambda each: each, labels), np.nan)[labels.codes], found[
        0
    ].doubt


def _read(labels: Labels, hints: Hints) -> list[Times] | Indices:
    """Read what the file shows or, if that is no time, such as 'Wave 3', what it stores."""
    try:
        return readings(labels.shown or labels.levels, hints)
    except ValueError:
        if not labels.stored:
            raise
    return readings(labels.stored, hints)


def _as_days(counts: Indices) -> list[Times] | Indices:
    """Recognize dates that lost their format, if they mark months.

    Several epochs may fit, so they can be counted, but not compared with a date.
    """
    gaps = np.diff(np.unique(counts))
    if len(gaps) and np.gcd.reduce(gaps) < gaps.min() and gaps.min() >= 28 and counts.max() < 1e5:
        for epoch in _EPOCHS:
            times = Times.counted(counts.astype(float), "D", epoch)
            if _marks_months(times.starts):
                return [times]
    return counts


def _marks_months(starts: Any) -> bool:
    """Say whether the dates all fall on one day of the month, or all near its start or end."""
    days = (starts.astype("M8[D]") - starts.astype("M8[M]")).astype(int) + 1
    return bool(days.min() == days.max() or days.min() >= 25 or days.max() <= 4)


def _agreed(answers: list[_Found], numbers: Callable[[_Found], Any], labels: Labels) -> _Found:
    for other in answers[1:]:
        if len(differing := np.flatnonzero(numbers(other) != numbers(answers[0]))):
            raise AmbiguousError(
                f"'{labels.levels[differing[0]]}' could have the day or the month first"
            )
    return answers[0]


def _end(span: Times) -> Any:
    if span.unit in _MONTHS:
        return span.starts.astype("M8[M]") + _MONTHS[span.unit]
    if span.unit == "week":
        is_last = _weeks(span) % 52 == 51
        return span.starts.astype("M8[Y]") + 1 if is_last else span.starts + np.timedelta64(7, "D")
    return span.starts + _LENGTHS[span.unit]


def _neighbours(codes: Indices, units: Indices | None) -> tuple[Indices, Indices]:
    """Return the distinct pairs of a unit and a time. With no unit seen twice, all are one unit."""
    n_levels = codes.max() + 1
    if units is not None:
        placed = (units >= 0) & (codes >= 0)
        owners, levels = np.divmod(np.unique(units[placed] * n_levels + codes[placed]), n_levels)
        if (np.diff(owners) == 0).any():
            return owners, levels
    return np.zeros(n_levels, dtype=np.intp), np.arange(n_levels)


def _of_counts(counts: Indices, period: Period | None) -> Periods:
    """With no period given, the step is the largest that divides every gap."""
    if period and period.unit == WAVE:
        return _waves(counts)
    counts = counts - counts.min()
    step = period.count if period else max(int(np.gcd.reduce(counts)), 1)
    return Periods(counts // step, str(period or step))


def _waves(values: Any) -> Periods:
    return Periods(np.unique(values, return_inverse=True)[1], WAVE)


def _of_times(times: Times, pairs: tuple[Indices, Indices], period: Period | None) -> Periods:
    if period and period.unit == WAVE:
        return replace(_waves(_in_units(times, "microsecond")), doubt=times.doubt)
    if period is None:
        times = _in_nearest_months(times, pairs)
        period = _own_period(times, pairs)
    if period.unit is None and times.unit != "year":
        raise ValueError(
            f"they are dates, so data.period needs a unit, as in {period.count} months"
        )
    counts = _in_units(times, period.unit or "year")
    period = replace(period, unit=period.unit or "year")
    return Periods((counts - counts.min()) // period.count, str(period), times.doubt)


def _gaps(values: Any, times: Times, pairs: tuple[Indices, Indices]) -> Any:
    """Return how much the times' `values` rise between each unit's successive times."""
    owners, levels = pairs
    instants = _in_units(times, "microsecond")[levels]
    order = np.lexsort((instants, owners))
    is_later = (np.diff(owners[order]) == 0) & (np.diff(instants[order]) > 0)
    return np.diff(values[levels[order]])[is_later]


def _in_nearest_months(times: Times, pairs: tuple[Indices, Indices]) -> Times:
    """Move dates that stray a little from one day of the month, as for a holiday, to their months.

    Dates that keep a step in days, such as four weeks, stay as they are.
    """
    days = times.starts.astype("M8[D]")
    apart = _gaps(days.astype(np.intp), times, pairs)
    if not len(apart) or _marks_months(days) or np.gcd.reduce(apart) >= apart.min():
        return times
    usual = np.bincount((days - days.astype("M8[M]")).astype(np.intp)).argmax()
    months = (days - usual + 15).astype("M8[M]")
    strays = np.abs((days - usual - months).astype(np.intp))
    if strays.max() > _MOST_STRAY or not _gaps(months.astype(np.intp), times, pairs).all():
        return times
    return replace(times, starts=months.astype(times.starts.dtype))


def _own_period(times: Times, pairs: tuple[Indices, Indices]) -> Period:
    """Find the calendar's unit in which the times move, and then the step that divides every gap.

    Only the gaps within a unit count, so that fiscal years may end in different months.
    """
    if times.unit == "year":  # Plain years have one calendar, whoever is observed in them.
        pairs = np.zeros_like(pairs[0]), pairs[1]

    def gaps(values: Any) -> Any:
        return _gaps(values, times, pairs)

    def step(unit: str) -> int:
        return max(int(np.gcd.reduce(gaps(_in_units(times, unit)))), 1)

    days = times.starts.astype("M8[D]")
    if times.unit == "week":
        return Period(step("week"), "week")
    is_monthly = _marks_months(days) or not gaps((days - days.astype("M8[M]")).astype(int)).any()
    if is_monthly and gaps(_in_units(times, "month")).all():
        if not len(gaps(days)):
            return Period(1, times.unit if times.unit in _MONTHS else "day")
        return _coarsest(step("month"), _MONTHS)
    if not (gaps(_in_units(times, "day")).all() and (gaps(times.starts) >= _NEARLY_A_DAY).all()):
        return _coarsest(step("microsecond"), _MICROSECONDS)
    weekdays = set(((days.astype(int) + 3) % 7).tolist())
    if weekdays == set(range(5)) and step("day") % 7:
        return Period(step("weekday"), "weekday")
    return _coarsest(step("day"), {"week": 7, "day": 1})


def _coarsest(step: int, sizes: dict[str, int]) -> Period:
    return next(Period(step // size, unit) for unit, size in sizes.items() if step % size == 0)


def _in_units(times: Times, unit: str) -> Indices:
    """Count whole units of the calendar. Within a day, count the time that has passed."""
    if unit in _MONTHS:
        return times.starts.astype("M8[M]").astype(np.intp) // _MONTHS[unit]
    if unit in _MICROSECONDS:
        instants = times.starts if times.offsets is None else times.starts - times.offsets
        return instants.astype(np.intp) // _MICROSECONDS[unit]
    days = times.starts.astype("M8[D]")
    if unit == "weekday":
        return np.busday_count(days.min(), days)
    return _weeks(times) if unit == "week" else days.astype(np.intp)


def _weeks(times: Times) -> Indices:
    days = times.starts.astype("M8[D]")
    if times.unit != "week":
        return (days.astype(np.intp) + 3) // 7  # They start on a Monday, and 1970 on a Thursday.
    years = days.astype("M8[Y]")
    return 52 * years.astype(np.intp) + (days - years).astype(np.intp) // 7


def lost_to_gaps(count: int, noun: str, example: str, length: str) -> str:
    """Word a loss of lags or equations, with the way to mend a period that was misjudged."""
    step = f"a step of {length}" if length.isdecimal() else length
    return (
        f"Gaps in time cost {counted(count, noun)}, such as {example}. One period is {step}; if "
        "that is wrong, set data.period."
    )
