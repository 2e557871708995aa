"""Delimited text to blocks of cells. Arrow parses the regular blocks, and Python the others."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rankreg._utils.progress import shown
from rankreg.errors import DataError
from rankreg.readers.encoding import encoding_of, plain_text
from rankreg.readers.grid import Grid, to_frame
from rankreg.readers.header import SCANNED, Header, Row, is_blank
from rankreg.readers.options import ReadOptions

_SEPARATORS = "\t;|,"  # in order of preference: a comma may be a decimal mark
_BLOCK = 2**21
"""Characters that are parsed at one time."""


def read_delimited(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a text file", "encoding", "sep", "decimal", "header", "na_values", "dayfirst")
    encoding = encoding_of(file, options.encoding)
    file.seek(0)
    csv.field_size_limit(2**31 - 1)
    with _as_text(file, encoding) as stream:
        start = plain_text("".join(islice(stream, 2 * SCANNED)))
        declared = re.match(r'"?sep=(.)"?[;,\t]*(?=\n)', start)  # Excel's own hint
        start = start[declared.end() :] if declared else start
        sep = options.sep or (declared[1] if declared else _sniff(start))
        rest = map(plain_text, stream)
        first, line = _parsed(start, rest, sep, 1)
        while len(first) < SCANNED or line <= (options.header or 0):
            if not (text := "".join(islice(rest, SCANNED))):
                break
            more, line = _parsed(text, rest, sep, line)
            first += more
        header = Header.of(first, options.header)
        blocks = chain(
            [Grid.of(header.body, header.width)], _blocks(stream, sep, line, header.width)
        )
        return to_frame(header, shown(blocks, "blocks read"), options, point_is_decimal=sep == ",")


@contextmanager
def _as_text(file: IO[bytes], encoding: str) -> Iterator[IO[str]]:
    """Read a binary file as text, and leave it open for the caller."""
    stream = io.TextIOWrapper(file, encoding, newline="")
    try:
        yield stream
    finally:
        stream.detach()


def _blocks(stream: IO[str], sep: str, line: int, width: int) -> Iterator[Grid]:
    while text := plain_text(stream.read(_BLOCK) + stream.readline()):
        if (grid := _regular(text, sep, line, width)) is not None:
            line += len(grid.lines)
        else:
            rows, line = _parsed(text, map(plain_text, stream), sep, line)
            grid = Grid.of(rows, width)
        yield grid


def _regular(text: str, sep: str, line: int, width: int) -> Grid | None:
    """Parse a block with Arrow, if each line is one whole row with plain quoting."""
    if not sep.isascii() or (sep == " " and "  " in text):
        return None
    content, names = pa.array([text], pa.large_string()), list(map(str, range(width)))
    mark = rf"\x{ord(sep):02x}"
    quoted = r'"(?:[^"\n]|"")*"'
    field = rf'(?:{quoted}|[^" {mark}\n][^{mark}\n]*| +(?:[^" {mark}\n][^{mark}\n]*)?|)'
    if (
        '"' in text
        and not pc.match_substring_regex(content, rf"^(?:{field}[{mark}\n])*{field}$")[0].as_py()
    ):
        return None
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
    return Grid(table.columns, np.arange(line, line + len(table)), {})


def _reader(lines: Iterable[str], sep: str, strict: bool) -> Any:
    if sep != " ":  # the csv module takes a space after a closing quote for an error
        padded = re.compile(rf'"[ \xa0]+(?=[{re.escape(sep)}\n]|\Z)')
        lines = (padded.sub('"', line) if '"' in line else line for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _parsed(text: str, rest: Iterator[str], sep: str, first: int) -> tuple[list[Row], int]:
    """Return a text's rows, and the next line's number. A quoted field may run on into `rest`."""
    lines, rows, line = list(io.StringIO(text)), [], first
    reader = _reader(chain(lines, rest), sep, strict=True)
    try:
        while reader.line_num < len(lines):
            if not is_blank(cells := next(reader)):
                rows.append((line, cells))
            line = first + reader.line_num
    except csv.Error as error:
        raise DataError(f"line {line} has a stray or unclosed quote ({error}). Mend it.") from None
    return rows, line


def _sniff(text: str) -> str:
    """Choose the separator that splits most lines alike, starting from the earliest line."""
    scores: dict[str, tuple[bool, int]] = {}
    for sep in _SEPARATORS + " ":
        widths: list[int] = []
        with suppress(csv.Error):
            rows = _reader(io.StringIO(text), sep, strict=False)
            widths += islice((len(cells) for cells in rows if not is_blank(cells)), SCANNED)
        counts = Counter(width for width in widths if width > 1)
        if counts.total() > len(widths) / 2 and (sep != " " or not scores):
            usual, times = counts.most_common(1)[0]
            start = next(
                line for line, width in enumerate(widths) if width > 1 and abs(width - usual) <= 1
            )
            scores[sep] = times > len(widths) / 2, -start
    return max(scores, key=scores.__getitem__, default="\t")
