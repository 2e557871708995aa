"""Delimited text to blocks of cells. Arrow parses the regular blocks, and Python the others."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from rankreg._utils.progress import with_progress
from rankreg.errors import DataError
from rankreg.readers.clean_text import clean_rows, has_plain_quoting
from rankreg.readers.encoding import detect_encoding, plain_text
from rankreg.readers.grid import Grid
from rankreg.readers.header import SCANNED_ROWS, Header, Row, is_blank
from rankreg.readers.options import ReadOptions
from rankreg.readers.table import Cells, to_frame

_SEPARATORS = "\t;|,"
"""The usual separators, in order of preference. A comma is last, as it may be a decimal mark."""
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[;,\t]*(?=\n)')
"""A first line such as "sep=;", which tells Excel the separator."""
_BLOCK = 2**21
"""The number of characters that are parsed at one time."""
_LONGEST_FIELD = 2**31 - 1
"""The highest limit that the csv module accepts on every system. Its default is 131,072."""


def read_delimited(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a text file", "encoding", "sep", "decimal", "header", "na_values", "dayfirst")
    encoding = detect_encoding(file, options.encoding)
    csv.field_size_limit(_LONGEST_FIELD)
    with _as_text(file, encoding) as stream:
        sep, first_rows, next_line = _first_rows(stream, options)
        header = Header.of(first_rows, options.header)
        position = stream.tell()

        def blocks() -> Iterator[Grid]:
            yield Grid.of(header.body, header.width)
            stream.seek(position)
            yield from with_progress(_blocks(stream, sep, next_line, header.width), "blocks read")

        clean = partial(clean_rows, file, encoding, sep, header, options)
        return to_frame(Cells(header, blocks, sep == ",", clean_rows=clean), options)


@contextmanager
def _as_text(file: IO[bytes], encoding: str) -> Iterator[IO[str]]:
    """Read a binary file as text from its start, and leave it open for the caller."""
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding, newline="")
    try:
        yield stream
    finally:
        stream.detach()


def _raw_lines(stream: IO[str]) -> Iterator[str]:
    """Yield a stream's lines. Iterating over the stream itself would disable its tell()."""
    return iter(stream.readline, "")


def _first_rows(stream: IO[str], options: ReadOptions) -> tuple[str, list[Row], int]:
    """Return the separator, enough rows to find the header in, and the next line's number."""
    text = plain_text("".join(islice(_raw_lines(stream), 2 * SCANNED_ROWS)))
    sep = options.sep
    if declared := _DECLARED_SEPARATOR.match(text):
        text = text[declared.end() :]
        sep = sep or declared[1]
    sep = sep or _detect_separator(text)
    later_lines = map(plain_text, _raw_lines(stream))
    rows, line = _parse_with_python(text, later_lines, sep, first_line=1)
    while len(rows) < SCANNED_ROWS or line <= (options.header or 0):
        text = "".join(islice(later_lines, SCANNED_ROWS))
        if not text:
            break
        more_rows, line = _parse_with_python(text, later_lines, sep, line)
        rows += more_rows
    return sep, rows, line


def _blocks(stream: IO[str], sep: str, line: int, width: int) -> Iterator[Grid]:
    """Yield the rest of a stream in blocks of whole rows. `line` is its next line's number."""
    while text := plain_text(stream.read(_BLOCK) + stream.readline()):
        grid = _parse_with_arrow(text, sep, line, width)
        if grid is None:
            later_lines = map(plain_text, _raw_lines(stream))
            rows, line = _parse_with_python(text, later_lines, sep, line)
            grid = Grid.of(rows, width)
        else:
            line += len(grid)
        yield grid


def _parse_with_arrow(text: str, sep: str, first_line: int, width: int) -> Grid | None:
    """Parse a block quickly, or return None unless each line is a whole row with plain quoting."""
    if not sep.isascii() or (sep == " " and "  " in text):
        return None
    content = pa.array([text], pa.large_string())
    if '"' in text and not has_plain_quoting(content, sep):
        return None
    names = [str(place) for place in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content[0].as_buffer()),
            pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK // 4),
            pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return Grid(table.columns, np.arange(first_line, first_line + len(table)), uneven={})


class _RowReader:
    """A csv.reader that allows spaces between a closing quote and the end of the field."""

    def __init__(self, lines: Iterable[str], sep: str, strict: bool) -> None:
        escaped = re.escape(sep)
        padding = rf"[ \xa0]+(?=[{escaped}\n]|\Z)"
        self._padded_quote = re.compile(f'"{padding}')
        self._field = re.compile(rf'( *"(?:[^"]|"")*"?)(?:{padding})?|([^{escaped}]+)')
        self._is_inside_quotes = False
        if sep != " ":
            lines = self._without_padding(lines)
        self._reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)

    @property
    def lines_read(self) -> int:
        return self._reader.line_num

    def __iter__(self) -> "_RowReader":
        return self

    def __next__(self) -> list[str]:
        self._is_inside_quotes = False
        return next(self._reader)

    def _without_padding(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            if '"' in line and self._padded_quote.search(line):
                # Go field by field, because a space after a quote may also be part of a text.
                opening = '"' if self._is_inside_quotes else ""
                line = self._field.sub(r"\1\2", opening + line).removeprefix(opening)
            # The csv module asks for a second line of one row only from inside a quoted field.
            self._is_inside_quotes = True
            yield line


def _parse_with_python(
    text: str, later_lines: Iterator[str], sep: str, first_line: int
) -> tuple[list[Row], int]:
    """Return a text's non-blank rows, and the number of the line after them.

    If the text ends inside a quoted field, the rest of that row is taken from `later_lines`.
    """
    lines = list(io.StringIO(text))
    reader = _RowReader(chain(lines, later_lines), sep, strict=True)
    rows = []
    line = first_line
    end = first_line + len(lines)
    try:
        while line < end:
            cells = next(reader)
            if not is_blank(cells):
                rows.append(Row(line, cells))
            line = first_line + reader.lines_read
    except csv.Error as error:
        raise DataError(f"line {line} has a stray or unclosed quote ({error}). Mend it.") from None
    return rows, line


def _detect_separator(text: str) -> str:
    """Choose the separator that splits most lines alike, starting from the earliest line.

    A space is the last resort. If nothing splits the lines, the file has one column, and a tab is
    returned because it leaves them whole.
    """
    scores = {sep: _score(text, sep) for sep in _SEPARATORS}
    plausible = {sep: score for sep, score in scores.items() if score is not None}
    if plausible:
        return max(plausible, key=lambda sep: plausible[sep])
    return "\t" if _score(text, " ") is None else " "


def _score(text: str, sep: str) -> tuple[bool, int] | None:
    """Return a key that is higher for a likelier separator, or None if it splits few rows."""
    widths: list[int] = []
    with suppress(csv.Error):
        rows = _RowReader(io.StringIO(text), sep, strict=False)
        widths += islice((len(cells) for cells in rows if not is_blank(cells)), SCANNED_ROWS)
    split_rows = Counter(width for width in widths if width > 1)
    if split_rows.total() <= len(widths) / 2:
        return None
    usual_width, usual_rows = split_rows.most_common(1)[0]
    start_of_table = next(
        place for place, width in enumerate(widths) if width > 1 and abs(width - usual_width) <= 1
    )
    return usual_rows > len(widths) / 2, -start_of_table
