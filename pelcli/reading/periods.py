"""Reading a column as time: each row's period, and whether it is before or after a date."""

import re

import numpy as np
import pandas as pd

from pelcli.arrays import Floats, Indices

# As Stata, pandas and spreadsheets write them: 2001q3, 2001-Q3, 2001m7, 2001h1, 2001w30.
_PERIOD = re.compile(r"(\d{4})[-_ ]?([qmhw])0?(\d{1,2})", re.IGNORECASE)
_IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "w": 52}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")
_SPAN_OF_YEARS = re.compile(r"[12]\d{3} ?[-–/] ?[12]\d{3}")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_STATA_EPOCH = np.datetime64("1960-01-01")


def period_numbers(levels: list[str]) -> Indices:
    """Number distinct times so that neighbouring periods differ by one, or raise ValueError.

    The step is the largest that divides every gap: five for censuses five years apart.
    """
    levels = list(map(_in_iso_form, levels))
    if all(re.fullmatch(r"-?\d+(\.\d+)?", level) for level in levels):
        counts = _from_numbers(np.array(levels, dtype=float))
    elif all(map(_SPAN_OF_YEARS.fullmatch, levels)):
        counts = np.array([int(level[:4]) for level in levels])
    elif all(map(_ISO_DATE.fullmatch, levels)):
        counts = _from_dates(pd.to_datetime(levels, format="ISO8601", utc=True).tz_localize(None))
    else:
        parts = [_PERIOD.fullmatch(level) for level in levels]
        kinds = {part[2].lower() for part in parts if part}
        if not all(parts) or len(kinds) > 1:
            odd = [level for level, part in zip(levels, parts, strict=True) if not part]
            words = [level for level in odd if not re.fullmatch(r"[-.\d]+", level)]
            raise ValueError(
                f"'{(words or odd or levels)[0]}' is not a time, or not like the others"
            )
        step = _IN_A_YEAR[kinds.pop()]
        counts = np.array([int(part[1]) * step + int(part[3]) for part in parts if part])
    counts = counts - counts.min()
    return counts // max(np.gcd.reduce(counts), 1)


def _in_iso_form(level: str) -> str:
    """Respell a date that has one reading, such as 2001/07/31 or Stata's 31jul2001."""
    if found := re.fullmatch(r"(\d{4})/(\d\d?)/(\d\d?)", level):
        return "{}-{:0>2}-{:0>2}".format(*found.groups())
    found = re.fullmatch(r"(\d\d?)[- ]?([a-z]{3})[- ]?(\d{4})", level.lower())
    if found and found[2] in _MONTHS:
        return f"{found[3]}-{_MONTHS.index(found[2]) + 1:02}-{found[1]:0>2}"
    return level


def _from_numbers(values: Floats) -> Indices:
    if (values != np.round(values)).any():
        if (numbered := _from_numbered_parts(values)) is not None:
            return numbered
        # Quarters and months as fractions of a year, the way R keeps them.
        if np.abs(12 * values - np.round(12 * values)).max() > 0.06:
            raise ValueError(f"{values[values != np.round(values)][0]:g} is not a whole period")
        return np.round(12 * values).astype(np.intp)
    counts = values.astype(np.intp)
    years, parts = np.divmod(counts, 100)
    if 1800 <= years.min() <= years.max() <= 2200 and 1 <= parts.min() <= parts.max() <= 12:
        raise ValueError(
            f"{counts[0]} looks like a year and a month run together, in which December and "
            f"January are not neighbours"
        )
    # Stata keeps dates as days since 1960, and months and years differ in length.
    gaps = np.diff(np.unique(counts))
    if (
        len(gaps)
        and gaps.min() >= 28
        and np.gcd.reduce(gaps) < gaps.min()
        and np.abs(counts).max() < 1e5
    ):
        return _from_dates(pd.DatetimeIndex(_STATA_EPOCH + counts), otherwise=counts)
    return counts


def _from_numbered_parts(values: Floats) -> Indices | None:
    """Read 1947.3 as a third quarter, or 1947.03 as March, if every value is of that form."""
    years = np.floor(values).astype(np.intp)
    for places, in_a_year in ((10, 4), (100, 12)):
        parts = (values - years) * places
        numbers = np.round(parts).astype(np.intp)
        whole = np.abs(parts - numbers).max() < 0.02
        if whole and years.min() >= 1000 and 1 <= numbers.min() <= numbers.max() <= in_a_year:
            return years * in_a_year + numbers
    return None


def _from_dates(dates: pd.DatetimeIndex, otherwise: Indices | None = None) -> Indices:
    """Count months if each date marks its month in the same way, and otherwise days or seconds."""
    months = (12 * dates.year + dates.month).to_numpy().astype(np.intp)
    marks_month = dates.day.nunique() == 1 or dates.day.min() >= 25 or dates.day.max() <= 4
    if marks_month and len(set(months)) == len(months):
        return months
    if otherwise is not None:
        return otherwise
    if (dates != dates.normalize()).any():
        return dates.to_numpy().astype("datetime64[s]").astype(np.intp)
    days = dates.to_numpy().astype("datetime64[D]")
    # On working days alone, Monday follows Friday.
    weekdays = dates.day_of_week.max() < 5 and dates.day_of_week.nunique() == 5
    return np.busday_count(days.min(), days) if weekdays else days.astype(np.intp)


def as_dates(levels: list[str], stata_unit: str | None) -> pd.DatetimeIndex:
    """Return the moment at which each level starts, or raise ValueError."""
    if not stata_unit:
        levels = list(map(_in_iso_form, levels))
        if all(map(_ISO_DATE.fullmatch, levels)):
            # The clock time as written, whatever the zone.
            return pd.to_datetime(
                [re.sub(r"(?<=:\d\d)(\.\d+)?(Z|[-+]\d\d:?\d\d)$", r"\1", each) for each in levels],
                format="ISO8601",
            )
        return pd.DatetimeIndex([span(level)[0] for level in levels])
    counts = np.floor(np.array(levels, dtype=float)).astype(np.int64)
    if stata_unit in "cd":
        return pd.DatetimeIndex(
            _STATA_EPOCH + counts.astype("m8[ms]" if stata_unit == "c" else "m8[D]")
        )
    years, parts = np.divmod(counts, _IN_A_YEAR[stata_unit])
    return pd.DatetimeIndex(
        [
            span(f"{1960 + year}{stata_unit}{part + 1}")[0]
            for year, part in zip(years, parts, strict=True)
        ]
    )


def span(text: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the start of a year, period, day or second, and that of the next."""
    if found := _PERIOD.fullmatch(text):
        year, unit, number = pd.Timestamp(int(found[1]), 1, 1), found[2].lower(), int(found[3])
        if 1 <= number <= _IN_A_YEAR[unit]:
            step = (
                pd.DateOffset(weeks=1)
                if unit == "w"
                else pd.DateOffset(months=12 // _IN_A_YEAR[unit])
            )
            return year + step * (number - 1), year + step * number
    elif _ISO_DATE.fullmatch(text) or re.fullmatch(r"[12]\d{3}", text):
        period = pd.Period(text)
        return period.start_time, (period + 1).start_time
    raise ValueError(f"'{text}' is not a date")
