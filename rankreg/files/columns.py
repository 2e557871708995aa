"""Columns of text to numbers, truth values, dates or labels, with no silent guess."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rankreg.arrays import Ints
from rankreg.data.values import LOOKS_NUMERIC
from rankreg.errors import DataError, listing, warn
from rankreg.files.options import ReadOptions

# Among numbers these words mean "missing". Among labels they may not: NA is also Namibia.
_MISSING = re.compile(r"(?i)na|n/a|#n/a|n\.a\.|nan|<na>|nat|null|none|\\n|\.[a-z]?")
_TRUTH = {"true": True, "false": False}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_CODE = re.compile(r"0\d+|\d{19,}")
_GAPS = " '\u2019\xa0\u202f\u2009"
"""Spaces and apostrophes, which inside a number can only separate thousands."""


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    gap = f"[{thousands}{_GAPS}]"
    fraction = f"(?:[{decimal}][0-9]*)?"
    grouped = rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{2}})*(?:{gap}[0-9]{{3}})+{fraction}"
    plain = rf"(?:[0-9]+{fraction}|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return re.compile(rf"[-+\u2212]?(?:{plain}|{grouped}|(?i:inf|infinity))")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class _Column:
    name: str
    words: list[str]
    """The distinct cells, stripped. A missing one is empty."""
    codes: Ints
    lines: Sequence[int]

    @classmethod
    def of(
        cls, name: str, cells: Sequence[str], lines: Sequence[int], missing: Sequence[str]
    ) -> "_Column":
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        words = [word.strip() for word in distinct]
        return cls(name, ["" if word in missing else word for word in words], codes, lines)

    @cached_property
    def values(self) -> list[str]:
        return [w for w in self.words if w and (w[-1].isdigit() or not _MISSING.fullmatch(w))]

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which every value is a number."""
        return [
            mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, self.values))
        ]

    def where(self, word: str) -> str:
        line = self.lines[int(np.argmax(self.codes == self.words.index(word)))]
        return f"column {self.name!r} has {word[:40]!r} on line {line}"

    def mapped(self, converted: Sequence[Any], dtype: Any) -> pd.Series:
        """Return the column, given what each of its values stands for."""
        if len(converted) < len(self.words):
            found = dict(zip(self.values, converted, strict=True))
            converted = [found.get(word) for word in self.words]
        return pd.Series(pd.array(converted, dtype=dtype).take(self.codes), dtype=dtype)


def typed_columns(
    cells: Sequence[tuple[str, Sequence[str]]],
    lines: Sequence[int],
    options: ReadOptions,
    point_is_decimal: bool,
) -> pd.DataFrame:
    columns = [_Column.of(name, own, lines, options.na_values or ()) for name, own in cells]
    evident = {column.marks[0] for column in columns if len(column.marks) == 1}
    remarks: list[str] = []
    series = [
        _typed(column, _mark(column, options.decimal, evident, point_is_decimal), remarks)
        for column in columns
    ]
    series = [_without_codes(own, options.na_values or ()) for own in series]
    if remarks:
        warn(
            " ".join(remarks[:5]) + (f" And so for {len(remarks) - 5} more." if remarks[5:] else "")
        )
    return pd.concat(series, axis=1).set_axis([column.name for column in columns], axis=1)


def _without_codes(series: pd.Series, missing: Sequence[str]) -> pd.Series:
    """A missing-value code such as -99 stands for that number, however the file spells it."""
    codes = [float(word) for word in missing if re.fullmatch(r"[-+]?\d+(\.\d*)?", word)]
    return series.mask(series.isin(codes)) if codes and series.dtype.kind in "if" else series


def _mark(
    column: _Column, stated: str | None, evident: set[str], point_is_decimal: bool
) -> str | None:
    """Return the column's decimal mark, or None if it does not hold numbers."""
    if not column.marks or (stated and stated not in column.marks):
        return None
    unclear = (
        [word for word in column.values if "." in word or "," in word] if column.marks[1:] else []
    )
    if stated or not unclear:
        return stated or column.marks[0]
    # Between commas, a quoted "1,3" elsewhere may be a list of answers, and proves nothing.
    if evident == {"."} or (evident == {","} and not point_is_decimal):
        return next(iter(evident))
    if point_is_decimal and not evident and all("." in word for word in unclear):
        return "."
    raise DataError(
        f"{column.where(unclear[0])}, where the mark may be a decimal one or may separate "
        "thousands. Pass decimal='.' or decimal=','."
    )


def _typed(column: _Column, mark: str | None, remarks: list[str]) -> pd.Series:
    values = column.values
    only_labels = not values and len({word for word in column.words if word}) > 1
    is_code = all(map(str.isdecimal, values)) and any(map(_CODE.fullmatch, values))
    if mark and not is_code and not only_labels:
        return _numbers(column, mark)
    if values and all(word.lower() in _TRUTH for word in values):
        return column.mapped([_TRUTH[word.lower()] for word in values], "boolean")
    if values and all(map(_ISO_DATE.fullmatch, values)):
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
        if not dates.hasnans:
            return column.mapped(list(dates), dates.dtype)
    remarks += _remarks_on_text(column) if not is_code else []
    labels = [word if word and (not is_code or word.isdecimal()) else None for word in column.words]
    return pd.Series(np.array(labels, dtype=object)[column.codes])


def _numbers(column: _Column, mark: str) -> pd.Series:
    plain = str.maketrans(mark + "\u2212", ".-", _GAPS + ".,".replace(mark, ""))
    digits = [word.translate(plain) for word in column.values]
    if digits and all(word.lstrip("+-").isdecimal() and len(word) < 19 for word in digits):
        whole = column.mapped([int(word) for word in digits], "Int64")
        if not whole.hasnans or whole.abs().max() > 2**53:
            return whole if whole.hasnans else whole.astype("int64")
    return column.mapped([float(word) for word in digits], "float64")


def _remarks_on_text(column: _Column) -> list[str]:
    values = column.values
    numeric = [word for word in values if LOOKS_NUMERIC.fullmatch(word)]
    if len(numeric) > len(values) / 2:
        strays = min(([w for w in values if not p.fullmatch(w)] for p in _NUMBER.values()), key=len)
        return [
            f"Read as text, because {column.where((strays or values)[0])}, which is not a plain "
            "number. If it means missing, pass it in na_values=."
        ]
    if doubtful := sorted({word for word in column.words if word} - set(values)):
        return [
            f"Kept as a category: {column.where(doubtful[0])}. If it means missing, pass "
            f"na_values=[{listing(map(repr, doubtful))}]."
        ]
    spellings = {word.casefold(): word for word in values}
    if variant := next((word for word in values if spellings[word.casefold()] != word), None):
        other = spellings[variant.casefold()]
        return [f"Two categories differ only in case: {column.where(variant)}, and also {other!r}."]
    return []
