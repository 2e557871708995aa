"""Rows of cells to a table: where the header is, and which rows are not data."""

import re
from collections import Counter
from typing import TypeAlias

import pandas as pd

from rankreg.errors import DataError, count, listing, warn
from rankreg.files.columns import typed_columns
from rankreg.files.options import ReadOptions

Row: TypeAlias = tuple[int, list[str]]
"""A line's number, counted from 1, and its cells."""

_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")
_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|mean|average|summe|gesamt|totale|totaal):?\s*")
_SCANNED = 200


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _named(cells: list[str]) -> int:
    """Count the cells of a header, in which row labels on the left may have no name."""
    unnamed = next((place for place, cell in enumerate(cells) if cell.strip()), 0)
    return _filled(cells) + (unnamed if all(map(str.strip, cells[unnamed:])) else 0)


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells))


def _find_header(rows: list[Row], line: int | None) -> int:
    """Return the place of the header: the first row that is about as full as the data."""
    if line is not None:
        places = [place for place, (number, _) in enumerate(rows) if number == line]
        if not places:
            raise DataError(f"header={line}, but that line is empty or beyond the end")
        return places[0]
    start = [cells for _, cells in rows[:_SCANNED]]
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
    if all(_NUMBER.fullmatch(cell) for cell in start[place] if cell.strip()):
        raise DataError(
            f"line {rows[place][0]} holds only numbers, so the columns seem to have no names. "
            "Add a line of names, or pass header= with the number of the line that has them."
        )
    return place


def _is_names(start: list[list[str]], place: int) -> bool:
    """Whether a row has only words where the rows below it have numbers."""
    below = start[place + 1 : place + 6]
    words = [cell for cell in start[place] if cell.strip()]
    is_distinct = len(set(words)) == len(words)
    return is_distinct and not _has_number(words) and bool(below) and all(map(_has_number, below))


def _without_remarks(names: list[str], body: list[Row]) -> list[Row]:
    """Drop comments, repeats of the header, and the notes or totals below a table."""
    end = len(body)
    while end > 1 and len(names) > 1 and _is_footer(body[end - 1][1], body[: end - 1]):
        end -= 1
    remarks = {
        line
        for line, cells in body[:end]
        if cells == names or (cells[0].startswith("#") and len(cells) < len(names))
    }
    if skipped := [row for row in body[:end] if row[0] in remarks] + body[end:]:
        warn(
            f"Skipped {count(len(skipped), 'line')} of headings, notes or totals: "
            + listing(
                (f"line {line} ({' '.join(cells).strip()[:30]!r})" for line, cells in skipped), 3
            )
            + "."
        )
    return [row for row in body[:end] if row[0] not in remarks] if skipped else body


def _is_footer(cells: list[str], above: list[Row]) -> bool:
    words = [(place, cell) for place, cell in enumerate(cells) if cell.strip()]
    place, word = words[0]
    is_note = len(words) == 1 or (len(cells) < len(above[0][1]) and not _has_number(cells))
    is_note = (
        is_note and (" " in word.strip() or word.startswith("#")) and not _NUMBER.fullmatch(word)
    )
    labels = [(place, word)] if is_note else [pair for pair in words if _TOTAL.fullmatch(pair[1])]
    # A word that earlier rows have in the same column is a category.
    return any(all(other[p : p + 1] != [w] for _, other in above) for p, w in labels)


def _check_widths(names: list[str], header: int, body: list[Row]) -> None:
    needed = max(place for place, name in enumerate(names) if name.strip()) + 1
    for line, cells in body:
        if len(cells) != len(names) and (len(cells) < needed or _filled(cells[len(names) :])):
            raise DataError(
                f"line {line} has {count(len(cells), 'field')}, but the header on line {header} "
                f"has {len(names)}. Is the line cut short, or a separator in a value not quoted? "
                "If the file was misjudged, pass sep= or header=."
            )


def to_frame(rows: list[Row], options: ReadOptions, point_is_decimal: bool) -> pd.DataFrame:
    if len(rows) < 2:
        raise DataError("it has no rows of data")
    place = _find_header(rows, options.header)
    header, names = rows[place]
    body = _without_remarks(names, rows[place + 1 :])
    if not body:
        raise DataError(f"it has no rows below the header on line {header}")
    if all(len(cells) == len(names) + 1 for _, cells in body) and _are_row_names(body):
        names = ["", *names]
    _check_widths(names, header, body)
    width = len(names)
    cells = (own if len(own) == width else (own + [""] * width)[:width] for _, own in body)
    columns = [
        (" ".join(name.split()) or f"column_{number}", column)
        for number, (name, column) in enumerate(
            zip(names, zip(*cells, strict=True), strict=True), 1
        )
        if name.strip() or _filled(list(column))
    ]
    return typed_columns(columns, [line for line, _ in body], options, point_is_decimal)


def _are_row_names(body: list[Row]) -> bool:
    """R's write.table() numbers the rows, and gives that column no name."""
    firsts = [cells[0] for _, cells in body]
    is_counting = all(map(str.isdecimal, firsts)) and sorted(set(firsts), key=int) == firsts
    return is_counting and any(cells[-1].strip() for _, cells in body)
