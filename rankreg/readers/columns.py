"""A column of text cells: which of them are missing, and which numbers they may stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from string import ascii_lowercase
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rankreg._utils.arrays import Ints
from rankreg._utils.threads import cached_in_threads
from rankreg.readers import numbers
from rankreg.readers.options import ReadOptions

_STATA_MISSING = [".", *(f".{letter}" for letter in ascii_lowercase)]
_MISSING_WORDS = ["na", "n/a", "#n/a", "n.a.", "nan", "<na>", "nat", "null", "none", r"\n"]
"""Among numbers these words mean "missing". Among labels they may not: NA is Namibia."""
MISSING_IN_ANY_CASE = [
    "".join(letters)
    for word in _MISSING_WORDS + _STATA_MISSING
    for letters in product(*({letter, letter.upper()} for letter in word))
]
_MISSING_OF_NUMERIC_SYMBOLS = [".", ".e", ".E"]
"""The only words for "missing" that consist of the symbols of a number."""


@dataclass(frozen=True)
class Column:
    """A column's text, at three steps of cleaning: `cells`, `words` and `values`.

    Each is a chunked Arrow array with one entry for each row.
    """

    name: str
    cells: Any
    """The text as the file has it, or floats if clean_text.py has parsed it already."""
    lines: Ints
    """The line of the file on which each row starts."""
    options: ReadOptions
    stored_numbers: Sequence[int] = ()
    """The lines on which a sheet holds a number rather than text. Their cells have a point."""

    @property
    def is_parsed(self) -> bool:
        return bool(pa.types.is_floating(self.cells.type))

    @cached_in_threads
    def _cell_symbols(self) -> set[str]:
        return numbers.symbols(self.cells)

    @cached_in_threads
    def words(self) -> Any:
        """The cells without spaces around them. An empty one, or one of na_values=, is null."""
        words = self.cells
        if numbers.OTHER in self._cell_symbols:
            words = pc.utf8_trim_whitespace(words)
        words = null_where(words, pc.equal(pc.binary_length(words), 0))
        if self.options.na_values:
            words = _null_among(words, self.options.na_values)
        return words

    @cached_in_threads
    def values(self) -> Any:
        """The words, in which the usual ones for "missing" are null too."""
        if numbers.OTHER in self._cell_symbols:
            return _null_among(self.words, MISSING_IN_ANY_CASE)
        if "." in self._cell_symbols and pc.min(pc.binary_length(self.words)).as_py() in (1, 2):
            return _null_among(self.words, _MISSING_OF_NUMERIC_SYMBOLS)
        return self.words

    @cached_in_threads
    def text_values(self) -> Any:
        """The values that the file holds as text. A sheet's stored numbers are null."""
        if not self.stored_numbers:
            return self.values
        return null_where(self.values, np.isin(self.lines, self.stored_numbers))

    @property
    def is_blank(self) -> bool:
        return not self.is_parsed and bool(self.words.null_count == len(self.words))

    @cached_in_threads
    def symbols(self) -> set[str]:
        """The characters other than digits that the values have, as `numbers.symbols` says."""
        return self._cell_symbols if self.values is self.cells else numbers.symbols(self.values)

    def values_with(self, mark: str) -> Any:
        """Return the values, with a sheet's stored numbers written with this decimal mark.

        A stored number is thus the same under both marks, and is no evidence for either.
        """
        if mark == "." or not self.stored_numbers:
            return self.values
        return pc.coalesce(self.text_values, pc.replace_substring(self.values, ".", mark))

    @cached_in_threads
    def numbers_by_mark(self) -> dict[str, Any]:
        """The column's numbers, for each decimal mark under which every value is a number."""
        if self.is_parsed or not numbers.may_be_numbers(self.values):
            return {}
        if self.symbols <= numbers.SIGNS_AND_EXPONENT:
            parsed = dict.fromkeys(numbers.MARKS, self._parsed("."))
        else:
            parsed = {mark: self._parsed(mark) for mark in numbers.MARKS}
        return {mark: array for mark, array in parsed.items() if array is not None}

    def _parsed(self, mark: str) -> Any | None:
        values = self.values_with(mark)
        return numbers.parse(values, mark, self.symbols if values is self.values else None)

    @cached_in_threads
    def possible_marks(self) -> set[str]:
        """The decimal marks under which each value, taken alone, is a number.

        The values may differ in their unit. So the marks of a whole column are exactly those that
        all its blocks of rows have in common.
        """
        if self.numbers_by_mark:
            return set(self.numbers_by_mark)
        if self.is_parsed or not numbers.may_be_numbers(self.values):
            return set()
        return {
            mark
            for mark in numbers.MARKS
            if numbers.all_match(self.values_with(mark), numbers.any_unit_pattern(mark))
        }

    @property
    def is_ambiguous(self) -> bool:
        """Whether it holds other numbers under a decimal comma than under a point."""
        if len(self.numbers_by_mark) < 2:
            return False
        with_point = self.numbers_by_mark["."]
        with_comma = self.numbers_by_mark[","]
        return with_point is not with_comma and not with_point.equals(with_comma)

    def where(self, word: str) -> str:
        """Say, for a message, on which line the column first has this word."""
        line = self.lines[pc.index(self.words, word).as_py()]
        return f"column {self.name!r} has {word[:40]!r} on line {line}"


def null_where(array: Any, rows: Any) -> Any:
    """Make the marked rows of an Arrow array null. If there are none, return the same object."""
    return pc.if_else(rows, None, array) if pc.any(rows).as_py() else array


def _null_among(words: Any, missing: Sequence[str]) -> Any:
    return null_where(words, pc.is_in(words, pa.array(missing)))
