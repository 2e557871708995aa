"""Which of a file's first rows holds the names of the columns."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from rankreg.errors import DataError, warn

Row: TypeAlias = tuple[int, list[str]]
"""A line's number, counted from 1, and its cells."""

NUMBER = re.compile(r"\s*[-+]?[.,]*\d(?:[\d.,]*\d)?([eE][-+]?\d+)?\s*")
_YEAR = re.compile(r"\s*(18|19|20)\d\d\s*")
SCANNED = 200


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    body: list[Row]
    """The rows that were scanned below it."""

    @classmethod
    def of(cls, rows: list[Row], line: int | None) -> "Header":
        if len(rows) < 2:
            raise DataError("it has no rows of data")
        place = _find_header(rows, line)
        if line is None and _is_doubtful([cells for _, cells in rows[:place]], rows[place][1]):
            warn(
                f"Took line {rows[place][0]} for the names of the columns, and skipped the lines "
                "above it. If that is wrong, pass header= with the number of the right line."
            )
        return cls(*rows[place], rows[place + 1 :])

    @cached_property
    def width(self) -> int:
        """The usual number of fields, which row names or a trailing separator make one more."""
        longer = sum(len(cells) == len(self.names) + 1 for _, cells in self.body)
        return len(self.names) + (longer > len(self.body) / 2)


def is_blank(cells: list[str]) -> bool:
    return not any(map(str.strip, cells))


def has_number(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _named(cells: list[str]) -> int:
    """Count the cells of a header, in which row labels on the left may have no name."""
    unnamed = next((place for place, cell in enumerate(cells) if cell.strip()), 0)
    return _filled(cells) + (unnamed if all(map(str.strip, cells[unnamed:])) else 0)


def _find_header(rows: list[Row], line: int | None) -> int:
    """Return the place of the header: the first row that is about as full as the data."""
    if line is not None:
        places = [place for place, (number, _) in enumerate(rows) if number == line]
        if not places:
            raise DataError(f"header={line}, but that line is empty or beyond the end")
        return places[0]
    start = [cells for _, cells in rows[:SCANNED]]
    width = Counter(map(len, start[len(start) // 2 :])).most_common(1)[0][0]
    fullest = max(_filled(cells) for cells in start if len(cells) <= width + 1)
    fitting = [
        place
        for place, cells in enumerate(start)
        if len(cells) >= width - 1
        and _named(cells) >= max(fullest - 1 - fullest // 5, min(2, fullest))
    ] or [0]
    place = fitting[0]
    # A title with separators in it can be nearly as wide as the header below it.
    while (
        place + 1 in fitting
        and _filled(start[place]) < _filled(start[place + 1])
        and _is_names(start, place + 1)
    ):
        place += 1
    if place and _is_sparse_header(start[place - 1], start[place]):
        place -= 1
    if all(NUMBER.fullmatch(cell) for cell in start[place] if cell.strip()):
        raise DataError(
            f"line {rows[place][0]} holds only numbers, so the columns seem to have no names. "
            "Add a line of names, or pass header= with the number of the line that has them."
        )
    return place


def _is_doubtful(skipped: list[list[str]], names: list[str]) -> bool:
    """Whether the header below a title, or the title itself, has numbers as data would."""

    def numbers(cells: list[str]) -> int:
        return sum(bool(NUMBER.fullmatch(cell)) and not _YEAR.fullmatch(cell) for cell in cells)

    return bool(skipped) and (numbers(names) > 0 or any(numbers(own) > 1 for own in skipped))


def _is_names(start: list[list[str]], place: int) -> bool:
    """Whether a row has only words where the rows below it have numbers."""
    below = start[place + 1 : place + 6]
    words = [cell for cell in start[place] if cell.strip()]
    is_distinct = len(set(words)) == len(words)
    return is_distinct and not has_number(words) and bool(below) and all(map(has_number, below))


def _is_sparse_header(cells: list[str], below: list[str]) -> bool:
    """Whether a row with unnamed columns is no title, because data start right below it."""
    numbers = [cell for cell in below if NUMBER.fullmatch(cell)]
    is_data = not all(map(_YEAR.fullmatch, numbers))
    return (
        is_data and len(cells) == len(below) and not is_blank(cells[1:]) and not has_number(cells)
    )
