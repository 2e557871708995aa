"""A block of rows from a text file or a sheet, held as columns of text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rankreg._utils.arrays import Ints, Mask
from rankreg.readers.header import Row


@dataclass(frozen=True)
class Grid:
    """Rows of cells. A "place" is the position of a row or a column, counted from 0."""

    columns: list[Any]
    """Chunked Arrow arrays of text, all of one length. A null is a cell that `keeping` dropped."""
    lines: Ints
    """The line of the file on which each row starts, counted from 1."""
    uneven: dict[int, list[str]]
    """By line, the original cells of each row that has more or fewer than there are columns."""

    @classmethod
    def of(cls, rows: Sequence[Row], width: int) -> "Grid":
        """Arrange rows in `width` columns. Short rows are padded, and long ones are cut."""
        uneven = {row.line: row.cells for row in rows if len(row.cells) != width}
        even = [(cells + [""] * width)[:width] if line in uneven else cells for line, cells in rows]
        columns = [
            pa.chunked_array([[cells[place] for cells in even]], pa.string())
            for place in range(width)
        ]
        return cls(columns, np.array([row.line for row in rows], dtype=np.intp), uneven)

    @classmethod
    def joined(cls, grids: Sequence["Grid"]) -> "Grid":
        """Put grids of the same width one below another, without copying their text."""
        columns = [
            pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.string())
            for parts in zip(*(grid.columns for grid in grids), strict=True)
        ]
        uneven = {line: cells for grid in grids for line, cells in grid.uneven.items()}
        return cls(columns, np.concatenate([grid.lines for grid in grids]), uneven)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, place: int) -> Row:
        """Return a row with as many cells as the file gave it."""
        line = int(self.lines[place])
        if line in self.uneven:
            return Row(line, self.uneven[line])
        return Row(line, [column[place].as_py() or "" for column in self.columns])

    def starting_with(self, *beginnings: Sequence[str]) -> Mask:
        """Mark the rows that start with each list of cells, whatever spaces surround a cell.

        The result has the shape (number of lists, number of rows).
        """
        marks = np.ones((len(beginnings), len(self)), dtype=bool)
        for place, column in enumerate(self.columns):
            if not marks.any():
                break
            words = pc.utf8_trim_whitespace(column)
            for is_match, cells in zip(marks, beginnings, strict=True):
                if place < len(cells):
                    is_match &= pc.equal(words, cells[place].strip()).to_numpy()
        return marks

    def without(self, rows: Mask) -> "Grid":
        """Return the grid without the marked rows."""
        if not rows.any():
            return self
        removed = set(self.lines[rows].tolist())
        uneven = {line: cells for line, cells in self.uneven.items() if line not in removed}
        return Grid([column.filter(~rows) for column in self.columns], self.lines[~rows], uneven)

    def head(self, length: int) -> "Grid":
        """Return the first rows, of which there must be at least one."""
        last_line = self.lines[length - 1]
        uneven = {line: cells for line, cells in self.uneven.items() if line <= last_line}
        return Grid([column[:length] for column in self.columns], self.lines[:length], uneven)

    def on_lines(self, lines: Ints) -> "Grid":
        """Return the rows that start on one of these lines, which must be in rising order."""
        nearest = np.minimum(np.searchsorted(lines, self.lines), len(lines) - 1)
        return self.without(lines[nearest] != self.lines)

    def keeping(self, places: Collection[int]) -> "Grid":
        """Replace the columns at all other places by nulls, which frees their memory."""
        nulls = pa.chunked_array([pa.nulls(len(self), pa.string())])
        columns = [
            column if place in places else nulls for place, column in enumerate(self.columns)
        ]
        return replace(self, columns=columns)
