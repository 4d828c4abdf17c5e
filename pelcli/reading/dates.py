"""Dates and periods as people write them, and as pel writes them back.

A column is read whole, since one cell can settle another: beside 31/01/2001, 01/02/2001 is in
February. What stays ambiguous has several readings.
"""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pelcli.arrays import Floats, Indices
from pelcli.reading.stored import Times

# Stata's year has 52 weeks, of which the last is long. An ISO week is a Monday and six more days.
IN_A_YEAR = {"year": 1, "half-year": 2, "quarter": 4, "month": 12, "week": 52}
_LETTERS = {"h": "half-year", "s": "half-year", "q": "quarter", "m": "month", "w": "week"}
_YEARS = range(1200, 2201)
_LATEST_SHORT_YEAR = 2049
# Weeks that run into another year get this far. A 13th month is more likely a slip.
_LATE_WEEK = 48

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_PERIOD = re.compile(r"(?P<year>\d{4})[-_:/. ]{0,3}(?P<letter>[hsqmw])(?P<part>\d\d?)", re.I)
_PERIOD_FIRST = re.compile(r"(?P<letter>[hsqw])(?P<part>\d\d?)[-_/., ]+(?P<year>\d{4})", re.I)
_PART_FIRST = re.compile(r"(?P<part>\d)(?P<letter>[hq])[- ]?(?P<year>\d{4})", re.I)
_YEAR_AND_PART = re.compile(r"(\d{4})[-_:/ ](\d\d?)")
_SPAN_OF_YEARS = re.compile(r"([12]\d{3}) ?[-–/] ?([12]\d{3}|\d\d)")
_CLOCK = re.compile(
    r"(?:[ ,_:]+|(?<=\d)T)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:([-+]\d\d):?(\d\d)?)?$",
    re.I,
)
# How the months' names start, in English, French, German, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrz maa mrt",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
)
_IDLE_WORDS = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)\w*|st|nd|rd|th|of|de|[年月日]")


@dataclass(frozen=True)
class Hints:
    """What the spec says: the `unit` of a period, and the `order` of a date's numbers."""

    unit: str | None = None
    order: str | None = None


def readings(levels: Sequence[str], hints: Hints) -> list[Times] | Indices:
    """Return each way to read distinct texts as times, or the plain counts that they are.

    Raise ValueError if they are neither.
    """
    if all(map(_NUMBER.fullmatch, levels)):
        found = _from_numbers(np.array(levels, dtype=float), hints)
        return [found] if isinstance(found, Times) else found
    if times := _from_periods(levels, hints):
        return [times]
    return _from_dates(levels, hints)


def in_years(years: Any, parts: Any, unit: str) -> Times:
    """Return the start of each year's numbered part, counted from one."""
    if len(odd := np.flatnonzero((parts < 1) | (parts > IN_A_YEAR[unit]))):
        raise ValueError(f"{years[odd[0]]} has no {unit} {parts[odd[0]]}")
    starts = (years - 1970).astype("M8[Y]")
    if unit == "week":
        return Times((starts + (7 * (parts - 1)).astype("m8[D]")).astype("M8[us]"), unit)
    months = (12 // IN_A_YEAR[unit] * (parts - 1)).astype("m8[M]")
    return Times((starts + months).astype("M8[us]"), unit)


def _iso_weeks(years: Indices, weeks: Indices) -> Times:
    mondays = []
    for year, week in zip(years.tolist(), weeks.tolist(), strict=True):
        try:
            mondays.append(datetime.date.fromisocalendar(year, week, 1))
        except ValueError:
            raise ValueError(f"{year} has no ISO week {week}") from None
    return Times(np.array(mondays, dtype="M8[us]"), "ISO week")


def _from_numbers(values: Floats, hints: Hints) -> Times | Indices:
    if (values != np.round(values)).any():
        return _from_decimals(values, hints)
    if np.abs(values).max() >= 2**53:
        raise ValueError(f"{np.abs(values).max():.0f} is too large to count periods by")
    counts = values.astype(np.intp)
    if 10**7 <= counts.min() <= counts.max() < 22 * 10**6:
        with suppress(ValueError):
            days = [
                datetime.date(each // 10**4, each // 100 % 100, each % 100)
                for each in counts.tolist()
            ]
            return Times(np.array(days, dtype="M8[us]"), "day")
    # A year and its part, run together: 20014, or 200112.
    is_wide = counts >= 10**5
    years, parts = np.divmod(counts, np.where(is_wide, 100, 10))
    if 1800 <= years.min() < years.max() <= 2200 and 1 <= parts.min() <= parts.max() <= 53:
        with suppress(ValueError):
            return _from_parts(years, parts, bool(is_wide.any()), hints)
    if _YEARS[0] <= counts.min() and counts.max() <= _YEARS[-1]:
        return in_years(counts, np.ones_like(counts), "year")
    return counts


def _from_decimals(values: Floats, hints: Hints) -> Times | Indices:
    """Read 1947.3 as a third quarter and 1947.03 as March; or else 1947.5 as R keeps July."""
    years = np.floor(values).astype(np.intp)
    for places, most in ((10, 4), (100, 12)):
        parts = (values - years) * places
        whole = np.round(parts).astype(np.intp)
        is_whole = np.abs(parts - whole).max() < 0.02
        if is_whole and years.min() >= 1000 and 1 <= whole.min() <= whole.max() <= most:
            return _from_parts(years, whole, places == 100, hints)
    months = np.round(12 * values).astype(np.intp)
    if np.abs(12 * values - months).max() > 0.06:
        raise ValueError(f"{values[values != np.round(values)][0]:g} is not a whole period")
    return in_years(months // 12, months % 12 + 1, "month") if years.min() >= 1000 else months


def _from_parts(years: Indices, parts: Indices, has_two_digits: bool, hints: Hints) -> Times:
    """Take parts that name no unit as the spec's, or else as the coarsest that has room."""
    last = parts.max()
    if hints.unit in IN_A_YEAR and last <= IN_A_YEAR[hints.unit]:
        unit = hints.unit
    elif last >= _LATE_WEEK:
        unit = "week"
    else:
        unit = "month" if has_two_digits or last > 4 else "quarter"
    return _iso_weeks(years, parts) if last == 53 else in_years(years, parts, unit)


def _from_periods(levels: Sequence[str], hints: Hints) -> Times | None:
    if spans := _all_match(_SPAN_OF_YEARS, levels):
        years, ends = np.array([each.groups() for each in spans], dtype=np.intp).T
        # 2001-02 is February, unless every level is a year and the next.
        is_fiscal = len(levels) > 1 and ((years + 1) % 100 == ends).all()
        if is_fiscal or ends.min() >= 1000:
            return in_years(years, np.ones_like(years), "year")
    if numbered := _all_match(_YEAR_AND_PART, levels):
        years, parts = np.array([each.groups() for each in numbered], dtype=np.intp).T
        return _from_parts(years, parts, any(len(each[2]) == 2 for each in numbered), hints)
    for form in (_PERIOD, _PERIOD_FIRST, _PART_FIRST):
        found = _all_match(form, levels)
        if len(units := {_LETTERS[each["letter"].lower()] for each in found}) == 1:
            years, parts = np.array([each.group("year", "part") for each in found], np.intp).T
            if units == {"week"} and (parts.max() == 53 or "-W" in levels[0]):
                return _iso_weeks(years, parts)
            return in_years(years, parts, units.pop())
    return None


def _all_match(form: re.Pattern[str], levels: Sequence[str]) -> list[re.Match[str]]:
    found = []
    for level in levels:
        if not (match := form.fullmatch(level)):
            return []
        found.append(match)
    return found


def _from_dates(levels: Sequence[str], hints: Hints) -> list[Times]:
    clocks = [_CLOCK.search(level) for level in levels]
    texts = [
        level[: clock.start()] if clock else level
        for level, clock in zip(levels, clocks, strict=True)
    ]
    fields = {text: _fields(text) for text in dict.fromkeys(texts)}
    if odd := [text for text, each in fields.items() if not each]:
        words = [text for text in odd if not (_NUMBER.fullmatch(text) or _PERIOD.fullmatch(text))]
        raise ValueError(f"'{(words or odd)[0][:40]}' is not a time, or not like the others")
    found: dict[bytes, Times] = {}
    faults = []
    for order in [hints.order] if hints.order else ("dmy", "mdy", "ymd"):
        try:
            days, doubt = _days(fields, order)
        except ValueError as fault:
            faults.append(fault)
            continue
        times = _with_clocks(np.array([days[text] for text in texts], "M8[us]"), clocks)
        times.doubt = doubt
        if not any("d" in each.get(order, each.get("", {})) for each in fields.values()):
            times.unit = "month"
        found.setdefault(times.starts.tobytes(), times)
        # Where the numbers are parted by points, the day comes first.
        if all(re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d+", text) for text in fields):
            break
    if not found:
        raise faults[0]
    return list(found.values())


def _fields(text: str) -> dict[str, dict[str, str]]:
    """Return a date's year, month and day under each order that it allows; "" stands for any."""
    if span := re.fullmatch(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d", text):
        text = span[1]
    plain = "".join(
        each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each)
    )
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", plain.lower())
    tokens = [token for token in tokens if not _IDLE_WORDS.fullmatch(token)]
    numbers = [token for token in tokens if token.isdecimal()]
    words = [token for token in tokens if not token.isdecimal()]
    lengths = "".join("Y" if len(each) == 4 else "n" if len(each) <= 2 else "?" for each in numbers)
    if words:
        months = [
            at for at, names in enumerate(_MONTHS, 1) if words[0].startswith(tuple(names.split()))
        ]
        order = {"Y": "y", "n": "y", "nY": "dy", "Yn": "yd", "nn": "dy"}.get(lengths)
        if words[1:] or not (months and order):
            return {}
        return {"": dict(zip(order, numbers, strict=True)) | {"m": str(months[0])}}
    if fixed := {"Ynn": "ymd", "Yn": "ym", "nY": "my"}.get(lengths):
        return {"": dict(zip(fixed, numbers, strict=True))}
    orders = {"nnY": ("dmy", "mdy"), "nnn": ("dmy", "mdy", "ymd")}.get(lengths, ())
    return {order: dict(zip(order, numbers, strict=True)) for order in orders}


def _days(
    fields: dict[str, dict[str, dict[str, str]]], order: str
) -> tuple[dict[str, datetime.date], str]:
    """Return each text's day under one order, and a doubt if the century had to be guessed."""
    chosen = {text: each.get(order, each.get("", {})) for text, each in fields.items()}
    short = {int(each["y"]) for each in chosen.values() if len(each.get("y", "year")) <= 2}
    years = _whole_years(sorted(short))
    days = {}
    for text, each in chosen.items():
        try:
            year = years.get(int(each["y"]), int(each["y"]))
            days[text] = datetime.date(year, int(each["m"]), int(each.get("d", 1)))
        except (KeyError, ValueError):
            raise ValueError(f"'{text}' is not a date, or not in the order of the others") from None
    if not years:
        return days, ""
    return days, f"two-digit years were read as {min(years.values())} to {max(years.values())}"


def _whole_years(short: list[int]) -> dict[int, int]:
    """Give two-digit years the shortest span that holds them all."""
    if not short:
        return {}
    last = short[int(np.diff([*short, short[0] + 100]).argmax())]
    latest = _LATEST_SHORT_YEAR - (_LATEST_SHORT_YEAR - last) % 100
    return {each: latest - (last - each) % 100 for each in short}


def _with_clocks(days: Any, clocks: list[re.Match[str] | None]) -> Times:
    if not any(clocks):
        return Times(days, "day")
    seconds, offsets = np.zeros((2, len(clocks)))
    for at, clock in enumerate(clocks):
        if clock:
            hour, minute, second, half, zone_hours, zone_minutes = clock.groups("")
            hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
            seconds[at] = 3600 * hours + 60 * int(minute) + float(second.replace(",", ".") or 0)
            size = 3600 * abs(int(zone_hours or 0)) + 60 * int(zone_minutes or 0)
            offsets[at] = -size if zone_hours.startswith("-") else size
    unit = "second" if any(clock and clock[3] for clock in clocks) else "minute"
    since_midnight, leads = np.round(1e6 * np.array([seconds, offsets])).astype("m8[us]")
    return Times(days + since_midnight, unit, leads)


def spelled(times: Times) -> list[str]:
    """Write times so that `readings` gives them back."""
    if times.unit in IN_A_YEAR and times.unit != "year":
        years = times.starts.astype("M8[Y]")
        tick, size = ("D", 7) if times.unit == "week" else ("M", 12 // IN_A_YEAR[times.unit])
        parts = (times.starts.astype(f"M8[{tick}]") - years).astype(int) // size + 1
        return [f"{year}{times.unit[0]}{part}" for year, part in zip(years, parts, strict=True)]
    texts = [
        text.replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")
        for text in np.datetime_as_string(times.starts, "us").tolist()
    ]
    if times.offsets is None:
        return texts
    minutes = (times.offsets // np.timedelta64(1, "m")).tolist()
    return [
        f"{text}{' 00:00:00' * (' ' not in text)}{'-' if lead < 0 else '+'}"
        f"{abs(lead) // 60:02}:{abs(lead) % 60:02}"
        for text, lead in zip(texts, minutes, strict=True)
    ]
