"""Whether a column's decimal mark is a point or a comma.

Most columns are numbers under one mark only, as 1,5 is, or are the same numbers under both, as 15
is. A column is ambiguous if it holds different numbers under the two marks, as 1,234 does. Then
the file's other columns decide, including those that the user did not ask for.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow.compute as pc

from rankreg.errors import DataError
from rankreg.readers.columns import Column
from rankreg.readers.numbers import COMMA_CURRENCY, MARKS, all_match


@dataclass(frozen=True)
class DecimalMarks:
    """It chooses a mark for each column in turn, and remembers the marks that columns needed."""

    is_comma_separated: bool
    unread_columns: Callable[[], Iterable[list[Column]]]
    """A function that reads the file again, and yields the other columns of each block of rows."""
    needed: set[str] = field(default_factory=set)
    """The marks that some column so far has needed."""

    def choose(self, column: Column, later_columns: Iterable[Column]) -> str:
        """Return a column's mark. `later_columns` are those whose turn has not yet come."""
        if column.options.decimal:
            return column.options.decimal
        self.needed.update(_needed_mark(column.possible_marks))
        if not column.is_ambiguous:
            return next(iter(column.numbers_by_mark), ".")
        for other in later_columns:
            self.needed.update(_needed_mark(other.possible_marks))
        return self._settle(column, self.needed | self._needed_by_unread_columns)

    @cached_property
    def _needed_by_unread_columns(self) -> set[str]:
        possible: dict[int, set[str]] = defaultdict(lambda: set(MARKS))
        for block in self.unread_columns():
            for place, column in enumerate(block):
                if possible[place]:
                    possible[place] &= column.possible_marks
        return {mark for marks in possible.values() for mark in _needed_mark(marks)}

    def _settle(self, column: Column, needed: set[str]) -> str:
        """Return the mark of an ambiguous column, given the marks that other columns need."""
        if needed == {"."}:
            return "."
        # In a comma-separated file, a quoted "1,3" may be a list of answers, and proves nothing.
        if needed == {","} and not self.is_comma_separated:
            return ","
        unclear = column.text_values.filter(pc.match_substring_regex(column.text_values, "[.,]"))
        if self.is_comma_separated and not needed:
            # Those who separate fields by commas write decimal points, as in 1.234 and "$1,234".
            suggests_comma = pc.any(pc.match_substring_regex(unclear, COMMA_CURRENCY)).as_py()
            if not suggests_comma and all_match(unclear, r".*[.$£].*"):
                return "."
        raise DataError(
            f"{column.where(unclear[0].as_py())}, where the mark may be a decimal one or may "
            "separate thousands. Pass decimal='.' or decimal=','."
        )


def _needed_mark(possible_marks: set[str]) -> set[str]:
    """A column is evidence for a mark only if it cannot be numbers under the other one."""
    return possible_marks if len(possible_marks) == 1 else set()
