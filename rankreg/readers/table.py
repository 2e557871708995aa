"""From the cells of a text file or a sheet to a table whose columns have types."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from rankreg.errors import warn
from rankreg.readers.body import Blocks, check_widths, data_rows
from rankreg.readers.clean_text import CleanRows
from rankreg.readers.columns import Column
from rankreg.readers.conversion import typed_columns
from rankreg.readers.decimal_mark import DecimalMarks
from rankreg.readers.grid import Grid
from rankreg.readers.header import Header
from rankreg.readers.options import ReadOptions

_IDENTIFIER = re.compile(r"(?i)id|^n[or]?\b|num|row|obs|index|case|key|#")
"""A part of a column's name which suggests that the column numbers the rows."""


@dataclass(frozen=True)
class Cells:
    """What the reader of a text file or a sheet has found."""

    header: Header
    blocks: Blocks
    is_comma_separated: bool = False
    stored_numbers: Mapping[int, Sequence[int]] = field(default_factory=dict)
    """By the place of a column, the lines on which a sheet holds a number rather than text."""
    column_numbers: Sequence[int] | None = None
    """Each column's number in the sheet, counted from 1, if empty columns were left out."""
    clean_rows: Callable[[Sequence[int]], CleanRows | None] | None = None
    """A quicker way to the columns at some places, which gives None unless the file is clean."""


def to_frame(cells: Cells, options: ReadOptions) -> pd.DataFrame:
    """Return the table. Its rows and values do not depend on which columns are asked for."""
    header = cells.header
    written_names = ["", *header.names] if _has_row_names(header) else header.names
    names = _tidy_names(written_names, cells.column_numbers)
    places = options.places(names)
    clean = cells.clean_rows(places) if cells.clean_rows else None
    if clean:
        grid = clean.grid
    else:
        grid = data_rows(header, cells.blocks, places)
        check_widths(grid, written_names, header.line)

    def column_at(place: int, rows: Grid) -> Column:
        stored = cells.stored_numbers.get(place, ())
        return Column(names[place], rows.columns[place], rows.lines, options, stored)

    def unread_columns() -> Iterator[list[Column]]:
        unread = sorted(set(range(len(names))) - set(places))
        if unread:
            for block in cells.blocks():
                rows = block.on_lines(grid.lines)
                yield [column_at(place, rows) for place in unread]

    columns = [column_at(place, grid) for place in places]
    grid.columns.clear()  # so that each column's text can be freed once it is converted
    if options.columns is None:
        # A column with neither a name nor a value is a margin.
        columns = [
            column
            for place, column in zip(places, columns, strict=True)
            if written_names[place].strip() or not column.is_blank
        ]
    needed = {clean.mark} if clean else set()
    return typed_columns(columns, DecimalMarks(cells.is_comma_separated, unread_columns, needed))


def _tidy_names(names: list[str], column_numbers: Sequence[int] | None) -> list[str]:
    """Reduce each run of white space to one space, and name unnamed columns by their number."""
    numbers = column_numbers or range(1, len(names) + 1)
    return [
        " ".join(name.split()) or f"column_{number}"
        for name, number in zip(names, numbers, strict=True)
    ]


def _has_row_names(header: Header) -> bool:
    """Whether the rows start with the numbers that R's write.table() adds and does not name.

    Such rows have one field more than the header. So do rows that end in a stray separator.
    """
    if header.width == len(header.names):
        return False
    rows = [row.cells for row in header.body if len(row.cells) == header.width]
    first_cells = [cells[0] for cells in rows]
    if not all(cell.isdecimal() for cell in first_cells):
        return False
    is_rising = first_cells == sorted(set(first_cells), key=lambda digits: (len(digits), digits))
    if is_rising and any(cells[-1].strip() for cells in rows):
        return True
    counts_from_one = first_cells == [str(number) for number in range(1, len(rows) + 1)]
    if counts_from_one and not _IDENTIFIER.search(header.names[0]):
        warn(
            f"Took the numbers 1, 2, ... for the column {header.names[0]!r}, and the last field of "
            "each line for a stray separator. If they are R's row names, every column is shifted: "
            "write the file with row.names=FALSE."
        )
    return False
