"""Which of a file's first rows holds the names of the columns."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rankreg.errors import DataError, warn

SCANNED_ROWS = 200
"""So many rows are examined to find the separator and the header."""
NUMBER = re.compile(r"\s*[-+]?[.,]*\d(?:[\d.,]*\d)?([eE][-+]?\d+)?\s*")
"""A cell that looks like a number, under either decimal mark."""
_YEAR = re.compile(r"\s*(18|19|20)\d\d\s*")
"""A number that may well be the name of a column."""
_ROWS_COMPARED = 5
"""So many rows below a row of words must have numbers for it to pass as the names."""


class Row(NamedTuple):
    line: int
    """The line of the file on which the row starts, counted from 1."""
    cells: list[str]


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    body: list[Row]
    """The rows below the header that were read in order to find it."""

    @classmethod
    def of(cls, rows: list[Row], stated_line: int | None) -> "Header":
        """Find the header among a file's first non-blank rows, or take the line that is stated."""
        if len(rows) < 2:
            raise DataError("it has no rows of data")
        if stated_line is None:
            place = _find_header([row.cells for row in rows[:SCANNED_ROWS]])
            _check_choice(rows[place], skipped=rows[:place])
        else:
            lines = [row.line for row in rows]
            if stated_line not in lines:
                raise DataError(f"header={stated_line}, but that line is empty or beyond the end")
            place = lines.index(stated_line)
        return cls(rows[place].line, rows[place].cells, rows[place + 1 :])

    @cached_property
    def width(self) -> int:
        """The number of fields in a row. Row names or a trailing separator add one to the names."""
        longer_rows = sum(len(row.cells) == len(self.names) + 1 for row in self.body)
        if longer_rows > len(self.body) / 2:
            return len(self.names) + 1
        return len(self.names)


def is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def has_number(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _named_columns(cells: list[str]) -> int:
    """Count the columns that a row would name. Row labels on the left need no name."""
    first_filled = next((place for place, cell in enumerate(cells) if cell.strip()), 0)
    if all(cell.strip() for cell in cells[first_filled:]):
        return len(cells)
    return len(_filled(cells))


def _find_header(rows: list[list[str]]) -> int:
    """Return the place of the header: the first row that is about as full as the data."""
    lower_half = rows[len(rows) // 2 :]
    usual_width = Counter(map(len, lower_half)).most_common(1)[0][0]
    fullest = max(len(_filled(cells)) for cells in rows if len(cells) <= usual_width + 1)
    # One name, and a further fifth of them, may be lacking. But one word alone is a title.
    least_names = max(fullest - 1 - fullest // 5, min(2, fullest))
    candidates = [
        place
        for place, cells in enumerate(rows)
        if len(cells) >= usual_width - 1 and _named_columns(cells) >= least_names
    ]
    place = candidates[0] if candidates else 0
    # A title with separators in it can be nearly as wide as the header below it.
    while (
        place + 1 in candidates
        and len(_filled(rows[place])) < len(_filled(rows[place + 1]))
        and _is_words_above_numbers(rows, place + 1)
    ):
        place += 1
    if place > 0 and _is_sparse_header(rows[place - 1], below=rows[place]):
        place -= 1
    return place


def _is_words_above_numbers(rows: list[list[str]], place: int) -> bool:
    """Whether a row has only distinct words, and each of the next rows has a number."""
    words = _filled(rows[place])
    if len(set(words)) < len(words) or has_number(words):
        return False
    below = rows[place + 1 : place + 1 + _ROWS_COMPARED]
    return len(below) > 0 and all(map(has_number, below))


def _is_sparse_header(cells: list[str], below: list[str]) -> bool:
    """Whether a row that names few columns is no title, because data start right below it."""
    if _count_data_numbers(below) == 0 or len(cells) != len(below):
        return False
    return not is_blank(cells[1:]) and not has_number(cells)


def _count_data_numbers(cells: list[str]) -> int:
    """Count the numbers other than years, which suggest that a row holds data."""
    return len([cell for cell in cells if NUMBER.fullmatch(cell) and not _YEAR.fullmatch(cell)])


def _check_choice(header: Row, skipped: list[Row]) -> None:
    """Refuse a header of numbers, and warn if the header or a title above it may be data."""
    if all(NUMBER.fullmatch(cell) for cell in _filled(header.cells)):
        raise DataError(
            f"line {header.line} holds only numbers, so the columns seem to have no names. "
            "Add a line of names, or pass header= with the number of the line that has them."
        )
    if not skipped:
        return
    title_may_be_data = any(_count_data_numbers(row.cells) > 1 for row in skipped)
    if title_may_be_data or _count_data_numbers(header.cells) > 0:
        warn(
            f"Took line {header.line} for the names of the columns, and skipped the lines "
            "above it. If that is wrong, pass header= with the number of the right line."
        )
