"""Stata files. pandas reads the values, and the header gives their formats and sets of labels.

Stata's "help dta" describes the layout. Each version of it is called a release.
"""

import os
import re
import warnings
from dataclasses import dataclass
from typing import IO, Literal, TypeAlias

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError, warn
from rankreg.readers.dates import SECONDS_IN_DAY, durations, times
from rankreg.readers.encoding import decoded_words
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import ValueLabels, blanks_as_missing, reading, with_labels

_FIRST_UTF8_RELEASE = 118
"""The first release whose text is UTF-8. It came with Stata 14."""
_SCANNED_BYTES = 1000
"""The header and the map lie within so many bytes of the start, and the last tag of the end."""
_MOST_VARIABLES = 2**17
"""More than Stata allows. It keeps a damaged count from filling the memory."""
_TAGGED_HEADER = re.compile(
    rb"<stata_dta><header><release>(?P<release>\d+)</release>"
    rb"<byteorder>(?P<order>.)SF</byteorder><K>"
)
"""The start of a file since release 117. The number of variables comes next."""
_DATE_FORMAT = re.compile(r"%-?(?:t(?P<unit>[cCdwmqh])|d)(?P<details>.*)")
_ORIGIN = "1960-01-01"
"""The day from which Stata counts."""
_MONTHS_IN_UNIT = {"m": 1, "q": 3, "h": 6}
"""The length of a month, a quarter and a half-year."""

_ByteOrder: TypeAlias = Literal["big", "little"]


@dataclass(frozen=True)
class _Layout:
    """Where a file lists its variables' names, display formats and sets of value labels."""

    release: int
    variables: int
    names_at: int
    formats_at: int
    label_sets_at: int

    def names(self, file: IO[bytes]) -> list[str]:
        return self._texts(file, self.names_at, _name_bytes(self.release))

    def formats(self, file: IO[bytes]) -> list[str]:
        return self._texts(file, self.formats_at, _format_bytes(self.release))

    def label_sets(self, file: IO[bytes]) -> list[str]:
        return self._texts(file, self.label_sets_at, _name_bytes(self.release))

    def _texts(self, file: IO[bytes], offset: int, width: int) -> list[str]:
        """Read one text for each variable. Each has `width` bytes, and ends at a zero byte."""
        encoding = "utf-8" if self.release >= _FIRST_UTF8_RELEASE else "latin-1"
        file.seek(offset)
        fields = [file.read(width) for _ in range(min(self.variables, _MOST_VARIABLES))]
        return [field.partition(b"\0")[0].decode(encoding) for field in fields]


def read_stata(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a Stata file", "labels", "encoding")
    with reading("Stata"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)
        layout = _layout(file)
        if layout.release >= _FIRST_UTF8_RELEASE:
            options.only("a file of Stata 14 or later, which is UTF-8", "labels")
        names = layout.names(file)
        formats = layout.formats(file)
        label_sets = layout.label_sets(file)
        places = options.places(names)
        wanted = [names[place] for place in places]
        file.seek(0)
        with pd.read_stata(
            file, iterator=True, convert_categoricals=False, convert_dates=False
        ) as reader:
            frame = reader.read(columns=wanted if len(wanted) < len(names) else None)[wanted]
            labels_by_set = reader.value_labels()
        for place in places:
            frame[names[place]] = _converted(frame[names[place]], formats[place])
        labels: ValueLabels = {
            place_in_frame: labels_by_set[label_sets[place]]
            for place_in_frame, place in enumerate(places)
            if label_sets[place] in labels_by_set
        }
        if layout.release < _FIRST_UTF8_RELEASE:
            frame, labels = _decoded_again(frame, labels, options.encoding)
        return with_labels(blanks_as_missing(frame), labels, options)


def _name_bytes(release: int) -> int:
    if release >= _FIRST_UTF8_RELEASE:
        return 129
    return 33 if release > 108 else 9


def _format_bytes(release: int) -> int:
    if release >= _FIRST_UTF8_RELEASE:
        return 57
    if release > 113:
        return 49
    return 12 if release > 104 else 7


def _layout(file: IO[bytes]) -> _Layout:
    start = file.read(_SCANNED_BYTES)
    header = _TAGGED_HEADER.match(start)
    if header is None:
        return _untagged_layout(start)
    _check_closing_tag(file)
    return _tagged_layout(start, header)


def _check_closing_tag(file: IO[bytes]) -> None:
    """Refuse a file that lacks its end, where the value labels are. pandas may not notice."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _SCANNED_BYTES))
    if b"</stata_dta>" not in file.read():
        raise DataError("this Stata file is cut short. Copy or download it again.")


def _tagged_layout(start: bytes, header: re.Match[bytes]) -> _Layout:
    """Since release 117, a map after the header has the offset of each section, in 8 bytes."""
    release = int(header["release"])
    order: _ByteOrder = "big" if header["order"] == b"M" else "little"
    count_bytes = 2 if release in (117, 118, 120) else 4
    before_map = b"</header><map>"
    map_at = start.index(before_map) + len(before_map)

    def integer(offset: int, size: int) -> int:
        return int.from_bytes(start[offset : offset + size], order)

    def section(place_in_map: int, opening_tag: str) -> int:
        return integer(map_at + 8 * place_in_map, 8) + len(opening_tag)

    return _Layout(
        release=release,
        variables=integer(header.end(), count_bytes),
        names_at=section(3, "<varnames>"),
        formats_at=section(5, "<formats>"),
        label_sets_at=section(6, "<value_label_names>"),
    )


def _untagged_layout(start: bytes) -> _Layout:
    """Before release 117, the types, names, sort order, formats and label sets follow in turn."""
    release = start[0]
    order: _ByteOrder = "big" if start[1] == 1 else "little"
    variables = int.from_bytes(start[4:6], order)
    header_bytes = 109 if release > 105 else {105: 60, 102: 40}.get(release, 42)
    names_at = header_bytes + variables  # each type has one byte
    sort_order_bytes = 2 * (variables + 1)
    formats_at = names_at + variables * _name_bytes(release) + sort_order_bytes
    label_sets_at = formats_at + variables * _format_bytes(release)
    return _Layout(release, variables, names_at, formats_at, label_sets_at)


def _converted(column: pd.Series, display_format: str) -> pd.Series:
    """Return a column as dates if its format says so. A year (%ty) stays the number that it is."""
    match = _DATE_FORMAT.match(display_format)
    if not match or column.dtype.kind not in "iuf":
        return column
    unit = match["unit"] or "d"
    values = column.to_numpy(dtype=float)
    if unit == "C":
        warn(f"{column.name} counts leap seconds (%tC), so it stays a number of milliseconds.")
        return column
    if unit == "c":
        shows_date = not match["details"] or re.search(r"(?i)yy|cc|dd|nn|mon", match["details"])
        return times(values / 1000, _ORIGIN) if shows_date else durations(values / 1000)
    if unit == "d":
        return times(values * SECONDS_IN_DAY, _ORIGIN)
    if unit == "w":
        years, weeks = np.divmod(values, 52)  # every year has 52 weeks, and the last is longer
        return _after_origin(months=12 * years, days=7 * weeks)
    return _after_origin(months=values * _MONTHS_IN_UNIT[unit], days=np.zeros(len(values)))


def _after_origin(months: Floats, days: Floats) -> pd.Series:
    month_starts = np.datetime64(_ORIGIN).astype("datetime64[M]") + months.astype("timedelta64[M]")
    return pd.Series((month_starts + days.astype("timedelta64[D]")).astype("datetime64[us]"))


def _decoded_again(
    frame: pd.DataFrame, labels: ValueLabels, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """Mend the text of an old file. pandas takes it for Latin-1, which keeps every byte."""
    text_columns = [name for name in frame if pd.api.types.is_string_dtype(frame[name].dtype)]
    words = [label for label_of in labels.values() for label in label_of.values()]
    words += [word for name in text_columns for word in frame[name].unique()]
    words = [word for word in words if not word.isascii()]
    if not words:
        return frame, labels
    decoded = decoded_words([word.encode("latin-1") for word in words], encoding)
    mended = dict(zip(words, decoded, strict=True))
    for name in text_columns:
        frame[name] = frame[name].map(lambda word: mended.get(word, word))
    mended_labels = {
        place: {code: mended.get(label, label) for code, label in label_of.items()}
        for place, label_of in labels.items()
    }
    return frame, mended_labels
