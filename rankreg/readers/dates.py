"""Dates: as people write them, and as statistical packages count them."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from rankreg._utils.arrays import Floats, Mask
from rankreg.readers.numbers import all_match, matches

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = (
    r"(?:(?P<time>[ T:]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)(?P<half> ?[AaPp][Mm])?)?"
    r"(?P<zone>(?:Z| UTC|[-+]\d\d:?\d\d)?)"
)
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<year>\d{4})"
_NAME = r"(?P<month>[A-Za-z]{3,9})\.?"
_DAY_FIRST, _MONTH_FIRST = rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}", rf"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}"
_CLEAR = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    rf"{_DAY}\.?[- ]?{_NAME}[- ]?{_YEAR}",
    rf"{_NAME} {_DAY},? {_YEAR}",
)
SHORT_YEAR = re.compile(r"\d\d?([-/.])(\d\d?|[A-Za-z]{3})\1\d\d")


def readings(words: Any, dayfirst: bool | None) -> list[pd.Series]:
    """Return each different way in which all the words of an Arrow array are dates."""
    orders = {True: [_DAY_FIRST], False: [_MONTH_FIRST], None: [_DAY_FIRST, _MONTH_FIRST]}
    patterns = [own + _TIME for own in (*_CLEAR, *orders[dayfirst])]
    found = [_dates(words, own) for own in patterns if all_match(words, own)]
    valid = [own for own in found if own.count() == len(words) - words.null_count]
    return valid[:1] if len(valid) == 2 and valid[0].equals(valid[1]) else valid


def faults(words: Any) -> Iterator[Mask]:
    """For each way to write dates, mark the words that are none."""
    for pattern in (own + _TIME for own in (*_CLEAR, _DAY_FIRST, _MONTH_FIRST)):
        if pc.any(fits := matches(words, pattern)).as_py():
            yield _dates(pc.if_else(fits, words, None), pattern).isna().to_numpy()


def _dates(words: Any, pattern: str) -> pd.Series:
    """A day that does not exist becomes NaT, and so does a time without a zone among others."""
    coded = pc.dictionary_encode(words.combine_chunks())
    parts = pc.extract_regex(coded.dictionary, f"^{pattern}$")
    year, month, day, time, zone = map(parts.field, ("year", "month", "day", "time", "zone"))
    if _NAME in pattern:
        month = [_MONTH_NUMBERS.get(name.lower(), "") for name in month.to_pylist()]
    join, zoned = pc.binary_join_element_wise, pc.not_equal(zone, "").to_pandas()
    clock = join(pc.utf8_ltrim(time, " T:"), pc.replace_substring(zone, " UTC", "Z"), "")
    texts = pc.utf8_rtrim(join(join(year, month, day, "-"), clock, " "), " ").to_pandas()
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=zoned.any())
    dates = dates.where(zoned == zoned.any())
    half = parts.field("half").to_pandas().str.strip().str.upper()
    if (half != "").any():
        hour = pc.extract_regex(time, r"(?P<hour>\d+)").field("hour").to_pandas()
        hour = pd.to_numeric(hour, errors="coerce")
        shift = ((half == "PM") & (hour < 12)).astype(int) - ((half == "AM") & (hour == 12))
        dates = (dates + durations(43_200.0 * shift.to_numpy())).where((half == "") | (hour <= 12))
    return pd.Series(dates.array.take(coded.indices.fill_null(-1).to_numpy(), allow_fill=True))


def durations(seconds: Floats) -> pd.Series:
    """Microseconds reach about 290,000 years, where pandas' nanoseconds end after 290."""
    seconds = np.where(np.abs(seconds) < 9e12, seconds, np.nan)  # R marks an open end with Inf
    return pd.Series(np.round(seconds * 1e6).astype("timedelta64[us]"))


def times(seconds: Floats, origin: str) -> pd.Series:
    return pd.Series(np.datetime64(origin, "us") + durations(seconds).to_numpy())
