"""Dates: as people write them, and as statistical packages count them."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rankreg._utils.arrays import Floats, Mask
from rankreg.readers.numbers import all_match, matches

SECONDS_IN_DAY = 86_400
SHORT_YEAR = re.compile(r"\d\d?([-/.])(\d\d?|[A-Za-z]{3})\1\d\d")
"""A date such as 31/12/60, whose century is unknown."""

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_DAY = r"(?P<day>\d\d?)"
_MONTH = r"(?P<month>\d\d?)"
_MONTH_NAME = r"(?P<month>[A-Za-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4})"
_OPTIONAL_TIME = (
    r"(?:(?P<time>[ T:]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)(?P<am_pm> ?[AaPp][Mm])?)?"
    r"(?P<zone>(?:Z| UTC|[-+]\d\d:?\d\d)?)"
)
_DAY_FIRST = rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}{_OPTIONAL_TIME}"
_MONTH_FIRST = rf"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}{_OPTIONAL_TIME}"
_UNAMBIGUOUS = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_OPTIONAL_TIME}",
    rf"{_DAY}\.?[- ]?{_MONTH_NAME}[- ]?{_YEAR}{_OPTIONAL_TIME}",
    rf"{_MONTH_NAME} {_DAY},? {_YEAR}{_OPTIONAL_TIME}",
)
_NANOSECOND_YEARS = (1678, 2261)
"""The first and last whole years that pandas can hold in nanoseconds."""
_CYCLE_YEARS = 400
"""After so many years the Gregorian calendar repeats itself."""
_CYCLE_DAYS = 146_097
"""The number of days in those 400 years."""
_MOST_SECONDS = 9e12
"""About 290,000 years, which is as far as microseconds in 64 bits reach."""


def readings(words: Any, dayfirst: bool | None) -> list[pd.Series]:
    """Return each different way in which all the words of an Arrow array are dates.

    The list is empty if they are not dates, and has two entries if they may have either the day
    or the month first.
    """
    found: list[pd.Series] = []
    for pattern in _patterns(dayfirst):
        if all_match(words, pattern):
            dates = _dates(words, pattern)
            all_exist = dates.count() == len(words) - words.null_count
            if all_exist and not any(dates.equals(other) for other in found):
                found.append(dates)
    return found


def misfits(words: Any) -> Iterator[Mask]:
    """For each notation of dates that some word has, mark the words that are no such date."""
    for pattern in _patterns(dayfirst=None):
        fits = matches(words, pattern)
        if pc.any(fits).as_py():
            yield _dates(pc.if_else(fits, words, None), pattern).isna().to_numpy()


def _patterns(dayfirst: bool | None) -> tuple[str, ...]:
    if dayfirst is None:
        return (*_UNAMBIGUOUS, _DAY_FIRST, _MONTH_FIRST)
    return (*_UNAMBIGUOUS, _DAY_FIRST if dayfirst else _MONTH_FIRST)


def _dates(words: Any, pattern: str) -> pd.Series:
    """Convert words that match a pattern. A day that does not exist becomes NaT."""
    encoded = pc.dictionary_encode(words.combine_chunks())  # each distinct word is parsed once
    parts = pc.extract_regex(encoded.dictionary, f"^{pattern}$")
    month = parts.field("month")
    if _MONTH_NAME in pattern:
        month = [_MONTH_NUMBERS.get(name.lower(), "") for name in month.to_pylist()]
    years = parts.field("year").cast(pa.int64()).to_numpy()
    first_year, last_year = _NANOSECOND_YEARS
    if np.all((first_year <= years) & (years <= last_year)):
        dates = _from_parts(parts.field("year"), month, parts)
    else:
        # pandas 2 parses to nanoseconds. So parse the same day of a year from 1800 to 2199, and
        # then add the whole cycles of the calendar in microseconds.
        cycles, years_into_cycle = np.divmod(years - 1800, _CYCLE_YEARS)
        near_years = pa.array(1800 + years_into_cycle).cast(pa.string())
        dates = _from_parts(near_years, month, parts).dt.as_unit("us")
        dates += pd.Series((cycles * _CYCLE_DAYS).astype("timedelta64[D]"))
        dates = dates.where(years > 0)
    dates = _on_24_hour_clock(dates, parts)
    return pd.Series(dates.array.take(encoded.indices.fill_null(-1).to_numpy(), allow_fill=True))


def _from_parts(year: Any, month: Any, parts: Any) -> pd.Series:
    """Put the parts together as ISO 8601. If some times have a zone, the others become NaT."""
    join = pc.binary_join_element_wise  # its last argument is the separator
    day = join(year, month, parts.field("day"), "-")
    zone = pc.replace_substring(parts.field("zone"), " UTC", "Z")
    time = join(pc.utf8_ltrim(parts.field("time"), " T:"), zone, "")
    texts = pc.utf8_rtrim(join(day, time, " "), " ").to_pandas()
    has_zone = pc.not_equal(zone, "").to_pandas()
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=has_zone.any())
    return dates.where(has_zone) if has_zone.any() else dates


def _on_24_hour_clock(dates: pd.Series, parts: Any) -> pd.Series:
    """Apply AM and PM, which the parsing ignored. A time such as 13:00 PM becomes NaT."""
    am_pm = parts.field("am_pm").to_pandas().str.strip().str.upper()
    if (am_pm == "").all():
        return dates
    hour = pc.extract_regex(parts.field("time"), r"(?P<hour>\d+)").field("hour").to_pandas()
    hour = pd.to_numeric(hour, errors="coerce")
    added_hours = np.zeros(len(dates))
    added_hours[(am_pm == "PM") & (hour < 12)] = 12
    added_hours[(am_pm == "AM") & (hour == 12)] = -12
    return (dates + durations(3600 * added_hours)).where((am_pm == "") | (hour <= 12))


def durations(seconds: Floats) -> pd.Series:
    """Return durations in microseconds, since nanoseconds would reach only 290 years."""
    seconds = np.where(np.abs(seconds) < _MOST_SECONDS, seconds, np.nan)  # R's open end is Inf
    return pd.Series(np.round(seconds * 1e6).astype("timedelta64[us]"))


def times(seconds: Floats, origin: str) -> pd.Series:
    """Return the times that lie so many seconds after the start of the day `origin`."""
    return pd.Series(np.datetime64(origin, "us") + durations(seconds).to_numpy())
