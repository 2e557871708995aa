"""Blocks of cells to a table: which rows are not data, and which are faulty."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rankreg._utils.arrays import Ints, Mask
from rankreg.errors import DataError, count, listing, warn
from rankreg.readers.columns import Column, typed_columns
from rankreg.readers.header import NUMBER, Header, Row, has_number, is_blank
from rankreg.readers.options import ReadOptions

_TOTAL = re.compile(
    r"(?i)(grand )?(totals?|sum|mean|average|summe|gesamt|totale|totaal)( ?\(.*\)|,? all\b.*)?:?"
)
_STATISTIC = re.compile(
    r"(?i)(n|obs\.?|observations|count|median|(min|max)(imum)?|s\.?d\.?|std?\.? ?(dev\.?)?):?"
)
"""These may also be names or codes, so they count only below a total."""
_IDENTIFIER = re.compile(r"(?i)id|^n[or]?\b|num|row|obs|index|case|key|#")
_MOST_FOOTERS = 200


@dataclass(frozen=True)
class Grid:
    columns: list[Any]
    """Arrow arrays of text, all of one length."""
    lines: Ints
    """The line on which each row starts."""
    uneven: dict[int, list[str]]
    """By line, the rows that have more or fewer cells than there are columns."""

    @classmethod
    def of(cls, rows: list[Row], width: int) -> "Grid":
        uneven = {line: cells for line, cells in rows if len(cells) != width}
        even = [(cells + [""] * width)[:width] if line in uneven else cells for line, cells in rows]
        columns = [pa.chunked_array([[row[k] for row in even]], pa.string()) for k in range(width)]
        return cls(columns, np.array([line for line, _ in rows], dtype=np.intp), uneven)

    @classmethod
    def joined(cls, grids: Sequence["Grid"]) -> "Grid":
        columns = [
            pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.string())
            for parts in zip(*(grid.columns for grid in grids), strict=True)
        ]
        uneven = {line: cells for grid in grids for line, cells in grid.uneven.items()}
        return cls(columns, np.concatenate([grid.lines for grid in grids]), uneven)

    def row(self, place: int) -> Row:
        line = int(self.lines[place])
        return line, self.uneven.get(line) or [own[place].as_py() or "" for own in self.columns]

    def matching(self, *rows: Sequence[str]) -> Mask:
        """For each of these lists of cells, mark the rows that start with it, but for spaces."""
        marks = np.ones((len(rows), len(self.lines)), dtype=bool)
        for place, column in enumerate(self.columns):
            if not marks.any():
                break
            words = pc.utf8_trim_whitespace(column)
            for own, cells in zip(marks, rows, strict=True):
                if place < len(cells):
                    own &= pc.equal(words, cells[place].strip()).to_numpy()
        return marks

    def without(self, rows: Mask) -> "Grid":
        if not rows.any():
            return self
        gone = set(self.lines[rows].tolist())
        uneven = {line: cells for line, cells in self.uneven.items() if line not in gone}
        return Grid([own.filter(~rows) for own in self.columns], self.lines[~rows], uneven)

    def keeping(self, places: Sequence[int]) -> "Grid":
        """Free the memory of the other columns."""
        empty = pa.chunked_array([pa.nulls(len(self.lines), pa.string())])
        return replace(
            self, columns=[own if k in places else empty for k, own in enumerate(self.columns)]
        )


def to_frame(
    header: Header, blocks: Iterable[Grid], options: ReadOptions, point_is_decimal: bool
) -> pd.DataFrame:
    names = [""] * _has_row_names(header) + header.names
    labels = [" ".join(name.split()) or f"column_{k}" for k, name in enumerate(names, 1)]
    places = options.places(labels)
    grid = _body(header, blocks, places)
    _check_widths(names, header.line, grid)
    columns = [Column(*own, grid.lines, options) for own in zip(labels, grid.columns, strict=False)]
    grid.columns.clear()  # so that each column's text can be freed once it is converted
    if options.columns is None:
        places = [k for k in places if names[k].strip() or len(columns[k].present)]
    return typed_columns(columns, places, point_is_decimal)


def _has_row_names(header: Header) -> bool:
    """R's write.table() numbers the rows, and gives that column no name."""
    rows = [cells for _, cells in header.body if len(cells) == len(header.names) + 1]
    firsts = [cells[0] for cells in rows]
    if header.width == len(header.names) or not all(map(str.isdecimal, firsts)):
        return False
    is_counting = sorted(set(firsts), key=lambda own: (len(own), own)) == firsts
    if is_counting and any(cells[-1].strip() for cells in rows):
        return True
    is_from_one = firsts == [str(number) for number in range(1, len(firsts) + 1)]
    if is_from_one and not _IDENTIFIER.search(header.names[0]):
        warn(
            f"Took the numbers 1, 2, ... for the column {header.names[0]!r}, and the last field of "
            "each line for a stray separator. If they are R's row names, every column is shifted: "
            "write the file with row.names=FALSE."
        )
    return False


def _body(header: Header, blocks: Iterable[Grid], places: Sequence[int]) -> Grid:
    """Join the blocks, less empty rows, comments, repeats of the header, and notes or totals."""
    kept, skipped, names = list[Grid](), list[Row](), header.names
    for block in blocks:
        overflowing = [line for line, cells in block.uneven.items() if len(cells) > header.width]
        is_empty, is_header = block.matching([""] * header.width, names)
        is_empty &= ~np.isin(block.lines, overflowing)
        comments = [
            n for n, own in block.uneven.items() if own[0].startswith("#") and len(own) < len(names)
        ]
        is_remark = is_header | np.isin(block.lines, comments)
        skipped += map(block.row, np.flatnonzero(is_remark).tolist())
        kept.append(block.without(is_empty | is_remark))
        # The first and last blocks stay whole. Their other columns show totals and decimal marks.
        if len(kept) > 4:
            kept[-3] = kept[-3].keeping([*places, *range(len(names), header.width)])
    grid = Grid.joined(kept)
    if len(names) > 1 and _starts_with_total(grid):
        skipped.append(grid.row(0))
        grid = grid.without(grid.lines == grid.lines[0])
    end = _end_of_data(grid) if len(names) > 1 else len(grid.lines)
    if skipped := skipped + [grid.row(place) for place in range(end, len(grid.lines))]:
        shown = (f"line {line} ({' '.join(cells).strip()[:30]!r})" for line, cells in skipped)
        warn(
            f"Skipped {count(len(skipped), 'line')} of headings, notes or totals: "
            f"{listing(shown, 3)}."
        )
    if not end:
        raise DataError(f"it has no rows below the header on line {header.line}")
    uneven = {line: cells for line, cells in grid.uneven.items() if line <= grid.lines[end - 1]}
    return Grid([own[:end] for own in grid.columns], grid.lines[:end], uneven)


def _starts_with_total(grid: Grid) -> bool:
    """Official tables often put the total first. A word that recurs is a category."""
    if len(grid.lines) < 3 or not _TOTAL.fullmatch(word := grid.row(0)[1][0].strip()):
        return False
    if not word.lower().startswith(("total", "grand", "gesamt", "totaal")):
        return False
    return bool(pc.index(pc.utf8_trim_whitespace(grid.columns[0][1:]), word).as_py() < 0)


def _end_of_data(grid: Grid) -> int:
    end = len(grid.lines)
    for place in range(end - 1, max(0, end - _MOST_FOOTERS), -1):
        if _is_footer(grid, place):
            end = place
        elif not any(_STATISTIC.fullmatch(cell.strip()) for cell in grid.row(place)[1][:1]):
            break
    return end


def _is_footer(grid: Grid, place: int) -> bool:
    cells = grid.row(place)[1]
    words = [(k, cell.strip()) for k, cell in enumerate(cells) if cell.strip()]
    is_alone = len(words) == 1 or (len(cells) < len(grid.row(0)[1]) and not has_number(cells))
    first = words[0][1] if words else ""
    is_note = is_alone and (" " in first or first.startswith("#")) and not NUMBER.fullmatch(first)
    labels = words[:1] if is_note else [pair for pair in words if _TOTAL.fullmatch(pair[1])]
    # A word that earlier rows have in the same column is a category.
    return any(
        k >= len(grid.columns)
        or pc.index(pc.utf8_trim_whitespace(grid.columns[k][:place]), word).as_py() < 0
        for k, word in labels
    )


def _check_widths(names: list[str], header: int, grid: Grid) -> None:
    rows = list(grid.uneven.items())
    if len(grid.columns) > len(names):
        is_filled = pc.not_equal(pc.utf8_trim_whitespace(grid.columns[-1]), "")
        if (place := pc.index(is_filled, True).as_py()) >= 0:
            rows.append(grid.row(place))
    needed = max(place for place, name in enumerate(names) if name.strip()) + 1
    for line, cells in sorted(rows):
        if len(cells) < needed or not is_blank(cells[len(names) :]):
            raise DataError(
                f"line {line} has {count(len(cells), 'field')}, but the header on line {header} "
                f"has {len(names)}. Is the line cut short, or a separator in a value not quoted? "
                "If the file was misjudged, pass sep= or header=."
            )
