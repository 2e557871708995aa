"""Stata files. pandas reads the values, and the header gives their formats and sets of labels."""

import re
import warnings
from typing import IO, Literal

import numpy as np
import pandas as pd

from rankreg.errors import warn
from rankreg.readers.dates import durations, times
from rankreg.readers.encoding import decoded_words
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import blanks_as_missing, reading, with_labels

_UNICODE = 118
"""The first release of the format whose text is UTF-8. It came with Stata 14."""
_MONTHS = {"m": 1, "q": 3, "h": 6}


def read_stata(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a Stata file", "labels", "encoding")
    with reading("Stata"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)
        release, (names, formats, label_sets) = _descriptors(file)
        if release >= _UNICODE:
            options.only("a file of Stata 14 or later, which is UTF-8", "labels")
        file.seek(0)
        with pd.read_stata(
            file, iterator=True, convert_categoricals=False, convert_dates=False
        ) as reader:
            places = options.places(names)
            frame = reader.read(
                columns=[names[k] for k in places] if len(places) < len(names) else None
            )
            sets = reader.value_labels()
        frame = frame[[names[k] for k in places]]
        labels = {at: sets[label_sets[k]] for at, k in enumerate(places) if label_sets[k] in sets}
        for k in places:
            frame[names[k]] = _formatted(frame[names[k]], formats[k])
        if release < _UNICODE:
            labels = _recoded(frame, labels, options.encoding)
        return with_labels(blanks_as_missing(frame), labels, options)


def _descriptors(file: IO[bytes]) -> tuple[int, list[list[str]]]:
    """Return the release, and each variable's name, format and set of labels (Stata's help dta)."""
    start = file.read(1000)
    order: Literal["big", "little"]
    if tagged := re.match(
        rb"<stata_dta><header><release>(\d+)</release><byteorder>(.)SF</byteorder><K>", start
    ):
        release, order = int(tagged[1]), "big" if tagged[2] == b"M" else "little"
        count = int.from_bytes(
            start[tagged.end() :][: 2 if release in (117, 118, 120) else 4], order
        )
        where = start[start.index(b"</header><map>") + 14 :]
        tags = {3: "<varnames>", 5: "<formats>", 6: "<value_label_names>"}
        offsets = [int.from_bytes(where[8 * k :][:8], order) + len(tag) for k, tag in tags.items()]
        widths = [129, 57, 129] if release >= _UNICODE else [33, 49, 33]
    else:
        release, order = start[0], "big" if start[1] == 1 else "little"
        count, name = int.from_bytes(start[4:6], order), 33 if release > 108 else 9
        widths = [name, 49 if release > 113 else 12 if release > 104 else 7, name]
        first = (109 if release > 105 else {105: 60, 102: 40}.get(release, 42)) + count
        formats = first + count * name + 2 * (count + 1)
        offsets = [first, formats, formats + count * widths[1]]
    lists, encoding = [], "utf-8" if release >= _UNICODE else "latin-1"
    for offset, width in zip(offsets, widths, strict=True):
        file.seek(offset)
        lists.append(
            [file.read(width).split(b"\0")[0].decode(encoding) for _ in range(min(count, 2**17))]
        )
    return release, lists


def _formatted(column: pd.Series, display: str) -> pd.Series:
    """Turn a count from 1960 into a date. A year (%ty) stays the number that it is."""
    found = re.match(r"%-?(?:t([cCdwmqh])|d)(.*)", display)
    if not found or column.dtype.kind not in "iuf":
        return column
    unit, values = found[1] or "d", column.to_numpy(dtype=float)
    if unit == "C":
        warn(f"{column.name} counts leap seconds (%tC), so it stays a number of milliseconds.")
        return column
    if unit == "c":
        is_clock = found[2] and not re.search(r"(?i)yy|cc|dd|nn|mon", found[2])
        return durations(values / 1000) if is_clock else times(values / 1000, "1960-01-01")
    if unit == "d":
        return times(values * 86_400, "1960-01-01")
    # Every Stata year has 52 weeks, the last of which is longer.
    years, weeks = np.divmod(values, 52)
    months, days = (12 * years, 7 * weeks) if unit == "w" else (values * _MONTHS[unit], 0 * values)
    starts = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    return pd.Series((starts + days.astype("timedelta64[D]")).astype("datetime64[us]"))


def _recoded(
    frame: pd.DataFrame, labels: dict[int, dict[int, str]], encoding: str | None
) -> dict[int, dict[int, str]]:
    """Decode the text of an old file again. pandas takes it for Latin-1, which keeps every byte."""
    texts = [name for name in frame if pd.api.types.is_string_dtype(frame[name].dtype)]
    words = [word for own in labels.values() for word in own.values()]
    words += [word for name in texts for word in frame[name].unique()]
    words = [word for word in words if not word.isascii()]
    mended = dict(
        zip(words, decoded_words([word.encode("latin-1") for word in words], encoding), strict=True)
    )
    for name in texts if mended else ():
        frame[name] = frame[name].map(lambda word: mended.get(word, word))
    return {
        k: {code: mended.get(word, word) for code, word in own.items()} for k, own in labels.items()
    }
