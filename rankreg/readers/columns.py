"""Columns of text to numbers, truth values, dates or labels, with no silent guess."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import product
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rankreg._utils.arrays import Ints
from rankreg._utils.threads import cached_in_threads, side_by_side
from rankreg.data.table import from_arrow
from rankreg.data.values import LOOKS_NUMERIC
from rankreg.errors import DataError, listing, warn
from rankreg.readers import dates
from rankreg.readers.numbers import all_match, matches, numbers, patterns, symbols
from rankreg.readers.options import ReadOptions

# Among numbers these words mean "missing", in any case. Among labels they may not: NA is Namibia.
_MISSING_WORDS = [
    *[r"na", r"n/a", r"#n/a", r"n.a.", r"nan", r"<na>", r"nat", r"null", r"none", r"\n", r"."],
    *("." + c for c in ascii_lowercase),
]
_MISSING = [
    "".join(own) for word in _MISSING_WORDS for own in product(*({c, c.upper()} for c in word))
]
_SAMPLED = 20_000
_AT_A_TIME = 2


@dataclass(frozen=True)
class Column:
    name: str
    cells: Any
    """An Arrow array of text."""
    lines: Ints
    options: ReadOptions

    @cached_in_threads
    def _symbols(self) -> set[str]:
        return symbols(self.cells)

    @cached_in_threads
    def words(self) -> Any:
        """The cells, stripped. An empty one, or one of na_values=, is null."""
        words = pc.utf8_trim_whitespace(self.cells) if "other" in self._symbols else self.cells
        words = _nulled(words, pc.equal(pc.binary_length(words), 0))
        if self.options.na_values:
            words = _nulled(words, pc.is_in(words, pa.array(self.options.na_values)))
        return words

    @cached_in_threads
    def values(self) -> Any:
        """The same, where the usual words for "missing" are null too."""
        if "other" in self._symbols:
            return _nulled(self.words, pc.is_in(self.words, pa.array(_MISSING)))
        if "." in self._symbols and pc.min(pc.binary_length(self.words)).as_py() in (1, 2):
            return _nulled(self.words, pc.is_in(self.words, pa.array([".", ".e", ".E"])))
        return self.words

    @property
    def present(self) -> Any:
        return self.words.drop_null()

    @cached_in_threads
    def symbols(self) -> set[str]:
        """What the values have beside digits."""
        return self._symbols if self.values is self.cells else symbols(self.values)

    @cached_in_threads
    def readings(self) -> dict[str, Any]:
        """The column's numbers, for each decimal mark under which every value is a number."""
        if self.symbols <= {*"+-e"}:
            found = dict.fromkeys(".,", numbers(self.values, ".", self.symbols))
        else:
            found = {mark: numbers(self.values, mark, self.symbols) for mark in ".,"}
        return {mark: own for mark, own in found.items() if own is not None}

    @property
    def is_ambiguous(self) -> bool:
        """Whether it holds other numbers under a decimal comma than under a point."""
        readings = self.readings
        differ = len(readings) == 2 and readings["."] is not readings[","]
        return differ and not self.options.decimal and not readings["."].equals(readings[","])

    @property
    def evidence(self) -> set[str]:
        """The decimal mark that it needs in order to be numbers, if it needs one."""
        return set(self.readings) if len(self.readings) == 1 else set()

    def where(self, word: str) -> str:
        line = self.lines[pc.index(self.words, word).as_py()]
        return f"column {self.name!r} has {word[:40]!r} on line {line}"


def _nulled(words: Any, rows: Any) -> Any:
    return pc.if_else(rows, None, words) if pc.any(rows).as_py() else words


def typed_columns(
    columns: list[Column], places: Sequence[int], point_is_decimal: bool
) -> pd.DataFrame:
    """Convert the columns at these places. This empties the list, to free memory as it goes."""
    waiting, evident = dict(enumerate(columns)), set[str]()
    names, series, remarks = [columns[place].name for place in places], {}, list[str]()
    columns.clear()
    for number, place in enumerate(places):
        if number % _AT_A_TIME == 0:
            _read_ahead([waiting[own] for own in places[number : number + _AT_A_TIME]])
        column = waiting.pop(place)
        mark = column.options.decimal or next(iter(column.readings), ".")
        if column.is_ambiguous:
            evident.update(*(other.evidence for other in waiting.values()))
            mark = _mark(column, evident, point_is_decimal)
        evident |= column.evidence
        series[place] = _typed(column, mark, remarks)
    if remarks:
        warn(
            " ".join(remarks[:5]) + (f" And so for {len(remarks) - 5} more." if remarks[5:] else "")
        )
    frame = pd.DataFrame(series, copy=False)
    frame.columns = pd.Index(names)
    return frame


def _read_ahead(columns: list[Column]) -> None:
    """Compute the readings of a few columns side by side. Each column keeps its own."""
    side_by_side(lambda column: column.readings, columns, len(columns[0].lines), "columns")


def _mark(column: Column, evident: set[str], point_is_decimal: bool) -> str:
    """Settle an ambiguous column's decimal mark by those that the other columns need."""
    # Between commas, a quoted "1,3" elsewhere may be a list of answers, and proves nothing.
    if evident == {"."} or (evident == {","} and not point_is_decimal):
        return next(iter(evident))
    unclear = column.values.filter(pc.match_substring_regex(column.values, "[.,]"))
    is_in_euros = pc.any(pc.match_substring_regex(unclear, "€|EUR")).as_py()
    if point_is_decimal and not (evident or is_in_euros) and all_match(unclear, r".*[.$£].*"):
        return "."
    raise DataError(
        f"{column.where(unclear[0].as_py())}, where the mark may be a decimal one or may separate "
        "thousands. Pass decimal='.' or decimal=','."
    )


def _typed(column: Column, mark: str, remarks: list[str]) -> pd.Series:
    values = column.values
    is_empty = values.null_count == len(values)
    if is_empty and len(pc.unique(column.present)) > 1:
        return _text(column, remarks)
    if not column.symbols and _is_code(values):
        return _labels(values)
    if mark in column.readings:
        missing, reading = column.options.na_values or (), column.readings[mark]
        if _is_rounded(reading) and all_match(values, rf"[-+]?\d+([{mark}]0*)?"):
            whole = pc.replace_substring_regex(values, rf"[{mark}]0*$", "")
            if _is_rounded(reading := numbers(whole, mark)):
                return _labels(whole)
        return _numbers(reading, missing)
    if all_match(values, "(?i:true|false)"):
        return pc.equal(pc.utf8_lower(values), "true").to_pandas().astype("boolean")
    match dates.readings(values, column.options.dayfirst):
        case [only]:
            return only
        case [_, _]:
            remarks.append(
                f"Kept as text, because {column.where(column.values.drop_null()[0].as_py())}, "
                "where "
                "the day or the month may come first. Pass dayfirst=True or dayfirst=False."
            )
            return _labels(column.words)
    return _text(column, remarks)


def _is_code(values: Any) -> bool:
    """Digits with a leading zero, or too many for a number, are a label."""
    lengths = pc.binary_length(values)
    is_padded = pc.and_(pc.starts_with(values, "0"), pc.greater(lengths, 1))
    return bool(pc.any(pc.or_(is_padded, pc.greater(lengths, 18))).as_py())


def _is_rounded(values: Any) -> bool:
    """Whether floats are so large that they would merge identifiers which are written exactly."""
    if not pa.types.is_floating(values.type):
        return False
    return any(abs(end.as_py() or 0) >= 2**53 for end in pc.min_max(values).values())


def _numbers(values: Any, missing: Sequence[str]) -> pd.Series:
    """A missing-value code such as -99 stands for that number, however the file spells it."""
    words = [word for word in missing if re.fullmatch(r"[-+]?\d{1,25}(\.\d*)?", word)]
    codes = pa.array(map(float, words), pa.float64())
    if pa.types.is_integer(values.type):  # a float would match several long integers
        exact = [int(Decimal(word)) for word in words if Decimal(word) % 1 == 0]
        codes = pa.array([code for code in exact if abs(code) < 2**63], pa.int64())
    return from_arrow(_nulled(values, pc.is_in(values, codes)) if words else values)


def _labels(words: Any) -> pd.Series:
    """Return text in the type that this version of pandas gives it."""
    return pd.Series(
        words.to_pandas() if len(words) > words.null_count else np.full(len(words), None)
    )


def _text(column: Column, remarks: list[str]) -> pd.Series:
    values = pc.unique(column.values[:_SAMPLED]).drop_null().to_pylist()
    numeric = [word for word in values if LOOKS_NUMERIC.fullmatch(word)]
    rows = column.values[:_SAMPLED].drop_null()
    numeric_rows = len(rows.filter(pc.is_in(rows, pa.array(numeric, pa.string()))))
    if len(numeric) > len(values) / 2 or (len(numeric) > 1 and numeric_rows > 0.8 * len(rows)):
        remarks.append(_why_not_numbers(column, values[0]))
    elif column.values.null_count > column.words.null_count:
        doubtful = sorted(
            pc.unique(column.words.filter(column.values.is_null())).drop_null().to_pylist()
        )
        remarks.append(
            f"Kept as a category: {column.where(doubtful[0])}. If it means missing, pass "
            f"na_values=[{listing(map(repr, doubtful))}]."
        )
    elif len(values) < _SAMPLED / 2:  # more would be names or identifiers, and not categories
        values = pc.unique(column.present).to_pylist()
        spellings = {word.casefold(): word for word in values}
        if variant := next((word for word in values if spellings[word.casefold()] != word), None):
            other = spellings[variant.casefold()]
            remarks.append(
                f"Two categories differ only in case: {column.where(variant)}, and also {other!r}."
            )
    return _labels(column.words)


def _why_not_numbers(column: Column, first: str) -> str:
    if dates.SHORT_YEAR.fullmatch(first):
        return f"Kept as text, because {column.where(first)}. A date needs a year of four digits."
    # The reading that suits most of the words shows which ones are at fault.
    words = pa.chunked_array([pc.unique(column.values).drop_null()])
    wrong = [pc.invert(matches(words, own)) for mark in ".," for own in patterns(mark)]
    strays = min((words.filter(own) for own in (*wrong, *dates.faults(words))), key=len)
    return (
        f"Read as text, because {column.where(strays[0].as_py() if len(strays) else first)}, which "
        "is not a plain number or date. If it means missing, pass it in na_values=."
    )
