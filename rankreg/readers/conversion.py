"""Columns of text to numbers, truth values, dates or labels, with no silent guess."""

import re
from collections import deque
from collections.abc import Sequence
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rankreg._utils.threads import map_in_threads
from rankreg.data.table import from_arrow
from rankreg.data.values import LOOKS_NUMERIC
from rankreg.errors import listing, warn
from rankreg.readers import dates, numbers
from rankreg.readers.columns import Column, null_where
from rankreg.readers.decimal_mark import DecimalMarks
from rankreg.readers.numbers import all_match, matches

_SAMPLED_ROWS = 20_000
"""So many rows are enough to tell whether a column of text was meant to be numbers."""
_COLUMNS_AT_A_TIME = 2
"""So many columns are parsed side by side. Each holds its text and its numbers in memory."""
_MOST_REMARKS = 5
"""The warning describes so many columns, and counts the rest."""
_MOST_DIGITS = 18
"""Every whole number of so many digits fits in 64 bits."""
_BOUND = r"[$€£]?\d[\d.,']*[kK%]?"
_SPAN = (
    rf"{_BOUND} ?[-\x{{2013}}] ?{_BOUND}|[(\[]-?{_BOUND}, ?-?{_BOUND}\]|\[-?{_BOUND}, ?-?{_BOUND}\)"
    r"|\d{4}/\d\d(?:\d\d)?|\d\d?:\d\d(?::\d\d)?"
)
"""A label made of digits: a bracket such as 18-24 or (0,10], a period such as 2019/20, or 9:30."""
_OPEN_BRACKET = rf"[<>≤≥]=? ?{_BOUND}|{_BOUND} ?\+"
"""The first or last of a set of brackets, such as <18 or 65+."""


def typed_columns(columns: list[Column], marks: DecimalMarks) -> pd.DataFrame:
    """Convert the columns. This empties the list, so that each one's text is freed in turn."""
    names = [column.name for column in columns]
    waiting = deque(columns)
    columns.clear()
    converted: dict[int, pd.Series] = {}
    remarks: list[str] = []
    for place in range(len(names)):
        if place % _COLUMNS_AT_A_TIME == 0:
            _parse_ahead(list(islice(waiting, _COLUMNS_AT_A_TIME)))
        column = waiting.popleft()
        converted[place] = _converted(column, marks.choose(column, waiting), remarks)
    if remarks:
        message = " ".join(remarks[:_MOST_REMARKS])
        if len(remarks) > _MOST_REMARKS:
            message += f" And so for {len(remarks) - _MOST_REMARKS} more."
        warn(message)
    frame = pd.DataFrame(converted, copy=False)
    frame.columns = pd.Index(names)  # only here, because two columns may share a name
    return frame


def _parse_ahead(columns: list[Column]) -> None:
    """Parse the numbers of a few columns side by side. Each column caches its result."""
    map_in_threads(lambda column: column.numbers_by_mark, columns, len(columns[0].lines), "columns")


def _converted(column: Column, mark: str, remarks: list[str]) -> pd.Series:
    """Give a column the first type that all its values have. Doubts are added to `remarks`."""
    if column.is_parsed:
        return from_arrow(column.cells)
    values = column.values
    is_all_missing = values.null_count == len(values)
    if is_all_missing and len(pc.unique(column.words).drop_null()) > 1:
        return _text(column, remarks)  # such as the categories "NA" and "None"
    if not column.symbols and _has_codes(values):
        return _labels(values)
    if mark in column.numbers_by_mark:
        return _numeric(column, mark)
    if all_match(values, "(?i:true|false)"):
        return pc.equal(pc.utf8_lower(values), "true").to_pandas().astype("boolean")
    possible_dates = dates.readings(values, column.options.dayfirst)
    if not possible_dates:
        return _text(column, remarks)
    if len(possible_dates) == 1:
        return possible_dates[0]
    remarks.append(
        f"Kept as text, because {column.where(values.drop_null()[0].as_py())}, where the day or "
        "the month may come first. Pass dayfirst=True or dayfirst=False."
    )
    return _labels(column.words)


def _has_codes(digits: Any) -> bool:
    """Whether some string of digits has a leading zero, or is too long to be a number."""
    lengths = pc.binary_length(digits)
    is_padded = pc.and_(pc.starts_with(digits, "0"), pc.greater(lengths, 1))
    return bool(pc.any(pc.or_(is_padded, pc.greater(lengths, _MOST_DIGITS))).as_py())


def _numeric(column: Column, mark: str) -> pd.Series:
    """Return a column's numbers. Long identifiers that are written as 123.0 stay exact."""
    parsed = column.numbers_by_mark[mark]
    if _may_be_rounded(parsed):
        values = column.values_with(mark)
        if all_match(values, rf"[-+]?\d+([{mark}]0*)?"):
            whole = pc.replace_substring_regex(values, rf"[{mark}]0*$", "")
            parsed = numbers.parse(whole, mark)
            if _may_be_rounded(parsed):
                return _labels(whole)
    return from_arrow(_without_missing_codes(parsed, column.options.na_values or ()))


def _may_be_rounded(parsed: Any) -> bool:
    """Whether floats are so large that two different whole numbers may have become one."""
    if not pa.types.is_floating(parsed.type):
        return False
    return any(abs(end.as_py() or 0) >= numbers.EXACT_FLOATS for end in pc.min_max(parsed).values())


def _without_missing_codes(parsed: Any, na_values: Sequence[str]) -> Any:
    """Make a code such as -99 null, even if the file writes it as -99.0 or -99,00."""
    codes = [Decimal(word) for word in na_values if re.fullmatch(r"[-+]?\d{1,25}(\.\d*)?", word)]
    if not codes:
        return parsed
    if pa.types.is_integer(parsed.type):  # a float would match several long integers
        whole = [int(code) for code in codes if code % 1 == 0 and abs(code) < 2**63]
        missing = pa.array(whole, pa.int64())
    else:
        missing = pa.array([float(code) for code in codes], pa.float64())
    return null_where(parsed, pc.is_in(parsed, missing))


def _labels(words: Any) -> pd.Series:
    """Return text in the type that this version of pandas gives it."""
    if words.null_count == len(words):
        return pd.Series(np.full(len(words), None))
    return pd.Series(words.to_pandas())


def _text(column: Column, remarks: list[str]) -> pd.Series:
    """Return a column as labels, and add a remark if they may not be what the user expects."""
    sample = column.values[:_SAMPLED_ROWS].drop_null()
    distinct = pc.unique(sample)
    if _is_mostly_numeric(sample, distinct) and not _is_mostly_spans(distinct):
        remarks.append(_why_not_numbers(column, distinct[0].as_py()))
    elif column.values.null_count > column.words.null_count:
        remarks.append(_doubt_about_missing_words(column))
    elif len(distinct) < _SAMPLED_ROWS / 2:  # more would be names or identifiers, not categories
        remarks += _doubts_about_case(column)
    return _labels(column.words)


def _is_mostly_numeric(sample: Any, distinct: Any) -> bool:
    """Whether half of the distinct words, or four rows in five, look like numbers or dates."""
    if not pc.any(pc.match_substring_regex(distinct, r"\p{Nd}")).as_py():
        return False  # no word has a digit
    amounts = matches(distinct, "|".join(map(numbers.amount_pattern, numbers.MARKS)))
    numeric = [
        word
        for word, is_amount in zip(distinct.to_pylist(), amounts.to_pylist(), strict=True)
        if is_amount or LOOKS_NUMERIC.fullmatch(word)
    ]
    if len(numeric) > len(distinct) / 2:
        return True
    numeric_rows = len(sample.filter(pc.is_in(sample, pa.array(numeric, pa.string()))))
    return len(numeric) > 1 and numeric_rows > 0.8 * len(sample)


def _is_mostly_spans(distinct: Any) -> bool:
    """Whether the words are brackets or periods, which are meant as labels despite their digits."""
    if not pc.any(matches(distinct, _SPAN)).as_py():
        return False
    labels = distinct.filter(matches(distinct, f"{_SPAN}|{_OPEN_BRACKET}"))
    return len(labels) > len(distinct) / 2


def _why_not_numbers(column: Column, first: str) -> str:
    """Name a cell that keeps a column from being numbers or dates. `first` is its first value."""
    if dates.SHORT_YEAR.fullmatch(first):
        return f"Kept as text, because {column.where(first)}. A date needs a year of four digits."
    words = pa.chunked_array([pc.unique(column.values).drop_null()])
    misfits = [
        pc.invert(matches(words, pattern(mark)))
        for mark in numbers.MARKS
        for pattern in (numbers.percentage_pattern, numbers.amount_pattern)
    ]
    misfits += dates.misfits(words)
    # The notation that suits most of the words shows which ones are at fault.
    strays = min((words.filter(is_misfit) for is_misfit in misfits), key=len)
    culprit = strays[0].as_py() if len(strays) else first
    return (
        f"Read as text, because {column.where(culprit)}, which is not a plain number or date. "
        "If it means missing, pass it in na_values=."
    )


def _doubt_about_missing_words(column: Column) -> str:
    doubtful = pc.unique(column.words.filter(column.values.is_null())).drop_null()
    words = sorted(doubtful.to_pylist())
    return (
        f"Kept as a category: {column.where(words[0])}. If it means missing, pass "
        f"na_values=[{listing(map(repr, words))}]."
    )


def _doubts_about_case(column: Column) -> list[str]:
    """Return a remark on the first two labels that differ only in case, if there are such."""
    labels = pc.unique(column.words).drop_null().to_pylist()
    last_spelling = {label.casefold(): label for label in labels}
    for label in labels:
        other = last_spelling[label.casefold()]
        if other != label:
            return [
                f"Two categories differ only in case: {column.where(label)}, and also {other!r}."
            ]
    return []
