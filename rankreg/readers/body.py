"""The rows below a header: which of them are not data, and which are faulty."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rankreg.errors import DataError, count, listing, warn
from rankreg.readers.grid import Grid
from rankreg.readers.header import NUMBER, Header, Row, has_number, is_blank

Blocks: TypeAlias = Callable[[], Iterable[Grid]]
"""A function that reads the rows below the header in blocks, from the start at every call."""

_TOTAL = re.compile(
    r"(?i)(grand )?(totals?|sum|mean|average|summe|gesamt|totale|totaal)( ?\(.*\)|,? all\b.*)?:?"
)
"""The label of a row that sums up the others."""
_LEADING_TOTALS = ("total", "grand", "gesamt", "totaal")
"""How such a label starts if it is in the first row. There, "Mean" may well be data."""
_STATISTIC = re.compile(
    r"(?i)(n|obs\.?|observations|count|median|(min|max)(imum)?|s\.?d\.?|std?\.? ?(dev\.?)?):?"
)
"""These labels may also be names or codes, so they are skipped only below a total."""
_MOST_FOOTERS = 200
"""The number of last rows that are searched for totals and notes."""
_WHOLE_BLOCKS = 2
"""So many blocks at each end keep all their columns, since a total's label may be in any."""


def data_rows(header: Header, blocks: Blocks, places: Sequence[int]) -> Grid:
    """Return the rows of data, and warn of the headings, notes and totals that are left out.

    Only the columns at `places` are sure to be complete. The others are dropped to save memory.
    """
    grid, skipped = _joined_without_remarks(header, blocks(), places)
    end = len(grid)
    if len(header.names) > 1:
        if _Totals(grid, blocks).starts_with_total():
            skipped.append(grid.row(0))
            grid = grid.without(grid.lines == grid.lines[0])
        end = _Totals(grid, blocks).end_of_data()
    skipped += [grid.row(place) for place in range(end, len(grid))]
    if skipped:
        shown = (f"line {line} ({' '.join(cells).strip()[:30]!r})" for line, cells in skipped)
        warn(
            f"Skipped {count(len(skipped), 'line')} of headings, notes or totals: "
            f"{listing(shown, 3)}."
        )
    if end == 0:
        raise DataError(f"it has no rows below the header on line {header.line}")
    return grid.head(end)


def _joined_without_remarks(
    header: Header, blocks: Iterable[Grid], places: Sequence[int]
) -> tuple[Grid, list[Row]]:
    """Join the blocks without their empty rows, and set aside comments and repeated headers."""
    kept: list[Grid] = []
    remarks: list[Row] = []
    # A column beyond the names is needed to check that it is empty.
    needed = {*places, *range(len(header.names), header.width)}
    for block in blocks:
        too_long = [line for line, cells in block.uneven.items() if len(cells) > header.width]
        comments = [
            line
            for line, cells in block.uneven.items()
            if cells[0].startswith("#") and len(cells) < len(header.names)
        ]
        is_empty, is_header = block.starting_with([""] * header.width, header.names)
        is_empty &= ~np.isin(block.lines, too_long)
        is_remark = is_header | np.isin(block.lines, comments)
        remarks += [block.row(place) for place in np.flatnonzero(is_remark).tolist()]
        kept.append(block.without(is_empty | is_remark))
        if len(kept) > 2 * _WHOLE_BLOCKS:
            place = len(kept) - _WHOLE_BLOCKS - 1
            kept[place] = kept[place].keeping(needed)
    return Grid.joined(kept), remarks


@dataclass(frozen=True)
class _Totals:
    """The search for totals and notes at the two ends of a grid.

    A word such as "Total" marks a total only if it does not recur in its column. If it does, it
    is the name of a category.
    """

    grid: Grid
    blocks: Blocks

    def starts_with_total(self) -> bool:
        """Whether the first row is a total, as it often is in official tables."""
        if len(self.grid) < 3:
            return False
        label = self.grid.row(0).cells[0].strip()
        if not (_TOTAL.fullmatch(label) and label.lower().startswith(_LEADING_TOTALS)):
            return False
        return not self._occurs(label, column=0, rows=slice(1, None))

    def end_of_data(self) -> int:
        """Return the number of rows that come before the totals and notes at the bottom."""
        length = len(self.grid)
        end = length
        for place in range(length - 1, max(0, length - _MOST_FOOTERS), -1):
            if self._is_footer(place):
                end = place
            elif not _STATISTIC.fullmatch(self.grid.row(place).cells[0].strip()):
                break
        return end

    def _is_footer(self, place: int) -> bool:
        cells = self.grid.row(place).cells
        words = [(column, cell.strip()) for column, cell in enumerate(cells) if cell.strip()]
        if _is_note(cells, usual_width=len(self.grid.row(0).cells)):
            labels = words[:1]
        else:
            labels = [(column, word) for column, word in words if _TOTAL.fullmatch(word)]
        return any(not self._occurs(word, column, slice(place)) for column, word in labels)

    def _occurs(self, word: str, column: int, rows: slice) -> bool:
        """Whether a column has this word in one of these rows. This may restore dropped cells."""
        if column >= len(self.grid.columns):
            return False
        columns = self.grid.columns
        if _contains(columns[column][rows], word):
            return True
        if columns[column].null_count == 0:
            return False
        # Part of the column was dropped, and the answer must not depend on which columns are read.
        parts = (block.on_lines(self.grid.lines).columns[column] for block in self.blocks())
        chunks = [chunk for part in parts for chunk in part.chunks]
        columns[column] = pa.chunked_array(chunks, pa.string())
        return _contains(columns[column][rows], word)


def may_be_remark(cells: list[str]) -> bool:
    """Say whether a row at either end of the table might be a total or a note, or is empty."""
    words = [cell.strip() for cell in cells]
    return (
        not any(words)
        or any(map(_TOTAL.fullmatch, words))
        or bool(_STATISTIC.fullmatch(words[0]))
        or _is_note(cells, usual_width=len(cells))
    )


def _contains(cells: Any, word: str) -> bool:
    return bool(pc.index(pc.utf8_trim_whitespace(cells), word).as_py() >= 0)


def _is_note(cells: list[str], usual_width: int) -> bool:
    """Whether a row is a phrase or a comment that stands alone, as "Source: OECD" does."""
    words = [cell.strip() for cell in cells if cell.strip()]
    if not words or NUMBER.fullmatch(words[0]):
        return False
    stands_alone = len(words) == 1 or (len(cells) < usual_width and not has_number(cells))
    return stands_alone and (" " in words[0] or words[0].startswith("#"))


def check_widths(grid: Grid, names: list[str], header_line: int) -> None:
    """Refuse a row that ends before the last named column, or has a value beyond the names."""
    suspects = [Row(line, cells) for line, cells in grid.uneven.items()]
    if len(grid.columns) > len(names):
        is_filled = pc.not_equal(pc.utf8_trim_whitespace(grid.columns[-1]), "")
        first_filled = pc.index(is_filled, True).as_py()
        if first_filled >= 0:
            suspects.append(grid.row(first_filled))
    least_width = max(place for place, name in enumerate(names) if name.strip()) + 1
    for line, cells in sorted(suspects):
        if len(cells) < least_width or not is_blank(cells[len(names) :]):
            raise DataError(
                f"line {line} has {count(len(cells), 'field')}, but the header on line "
                f"{header_line} has {len(names)}. Is the line cut short, or a separator in a value "
                "not quoted? If the file was misjudged, pass sep= or header=."
            )
