"""A quick way to read a long text file that is nothing but a table.

Columns that plainly hold decimal numbers go straight to floats, and only the others are kept as
text to be inspected. At the first sign of anything else, such as a note, a total, an empty row or a
word among the numbers, this gives up, and the file is read in the usual way. So both ways
always give the same result.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rankreg.readers.body import may_be_remark
from rankreg.readers.columns import MISSING_IN_ANY_CASE
from rankreg.readers.encoding import plain_text
from rankreg.readers.grid import Grid
from rankreg.readers.header import NUMBER, SCANNED_ROWS, Header
from rankreg.readers.numbers import EXACT_FLOATS, MARKS
from rankreg.readers.options import ReadOptions

_BLOCK = 2**24
"""The number of bytes that are parsed at one time."""
_ENCODINGS = ("utf-8", "cp1252")
"""In these, a line ends at the byte of a line feed."""
_FIRST_COMBINING = 0xCC
"""In UTF-8, every character whose bytes are below this is already in its one spelling."""
_MISSING = ["", *MISSING_IN_ANY_CASE]


class _NotClean(Exception):
    """The file has something that only the usual way can judge."""


@dataclass(frozen=True)
class CleanRows:
    """The rows below the header."""

    grid: Grid
    """Its columns of decimal numbers hold floats, and those that were not asked for hold None."""
    mark: str
    """The decimal mark of those floats."""


def has_plain_quoting(content: pa.Array, sep: str) -> bool:
    """Whether each quoted field lies on one line, and has nothing outside its quotes."""
    ends = rf"\x{ord(sep):02x}\n"  # the characters that end a field
    quoted = r'"(?:[^"\n]|"")*"'
    unquoted = rf' *(?:[^" {ends}][^{ends}]*)?'
    field = f"(?:{quoted}|{unquoted})"
    return bool(pc.match_substring_regex(content, f"^(?:{field}[{ends}])*{field}$")[0].as_py())


def clean_rows(
    file: IO[bytes],
    encoding: str,
    sep: str,
    header: Header,
    options: ReadOptions,
    places: Sequence[int],
) -> CleanRows | None:
    """Read the columns at `places`, or return None if the file has to be read in the usual way."""
    is_plain = encoding in _ENCODINGS and sep.isascii() and sep != " " and not options.na_values
    if not is_plain or len(header.body) < SCANNED_ROWS or header.width != len(header.names):
        return None
    for mark in [options.decimal] if options.decimal else MARKS:
        decimal = [place for place in places if _is_decimal(header, place, mark)]
        if decimal and mark != sep:
            try:
                table = _table(
                    _blocks(file, encoding, sep, header), sep, header, places, decimal, mark
                )
            except (_NotClean, pa.ArrowInvalid):
                return None
            columns = [
                table[name] if name in table.column_names else None for name in _names(header)
            ]
            return CleanRows(Grid(columns, header.line + 1 + np.arange(len(table)), {}), mark)
    return None


def _names(header: Header) -> list[str]:
    return [str(place) for place in range(header.width)]


def _is_decimal(header: Header, place: int, mark: str) -> bool:
    """Say whether a column's first rows hold numbers, in which `mark` must be the decimal mark."""
    name = header.names[place].strip()
    if NUMBER.fullmatch(name) or name in _MISSING:  # A repeated header could pass for data.
        return False
    cells = {row.cells[place].strip() for row in header.body if place < len(row.cells)}
    number = re.compile(rf"-?\d+(?:[{mark}](\d+))?(?:[eE][-+]?\d+)?", re.ASCII)
    matches = [number.fullmatch(cell) for cell in cells.difference(_MISSING)]
    # With three digits after it, the mark might separate thousands.
    return all(matches) and any(match and match[1] and len(match[1]) != 3 for match in matches)


def _blocks(file: IO[bytes], encoding: str, sep: str, header: Header) -> Iterator[bytes]:
    """Yield the lines below the header in blocks, as plain UTF-8."""
    file.seek(0)
    top = b"".join(file.readline(_BLOCK) for _ in range(header.line))
    if (
        b"\r" in top.replace(b"\r\n", b"")
        or top.count(b'"') % 2
        or may_be_remark(header.body[0].cells)
    ):
        raise _NotClean
    last_line = b""
    while content := file.read(_BLOCK):
        is_last = len(content) < _BLOCK
        content += file.readline()
        codes = np.frombuffer(content, np.uint8)
        highest = _FIRST_COMBINING if encoding == "utf-8" else 0x80
        if codes.max() >= highest or any(byte in content for byte in (b"\r", b"\0", b"\x1a")):
            content = plain_text(content.decode(encoding)).encode()
        if is_last and content.endswith(b"\n\n"):
            content = content.rstrip(b"\n")
        if b'"' in content and not has_plain_quoting(pa.array([content], pa.large_binary()), sep):
            raise _NotClean
        last_line = content[content.rfind(b"\n", 0, -1) + 1 :]
        yield content
    if may_be_remark(next(csv.reader([last_line.decode()], delimiter=sep))):
        raise _NotClean


def _table(
    blocks: Iterator[bytes],
    sep: str,
    header: Header,
    places: Sequence[int],
    decimal: Sequence[int],
    mark: str,
) -> pa.Table:
    types = {str(place): pa.float64() if place in decimal else pa.string() for place in places}
    settings = (
        pyarrow.csv.ReadOptions(column_names=_names(header)),
        pyarrow.csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=_MISSING,
            decimal_point=mark,
            check_utf8=False,
        ),
    )
    tables = [pyarrow.csv.read_csv(pa.BufferReader(block), *settings) for block in blocks]
    table = pa.concat_tables(tables)
    floats = [table[str(place)] for place in decimal]
    # Huge numbers may be identifiers, and "-nan" is a word. A NaN fails this comparison too.
    if not all(pc.all(pc.less(pc.abs(each), EXACT_FLOATS), min_count=0).as_py() for each in floats):
        raise _NotClean
    if all(column.null_count for column in floats) and _has_empty_row(table):
        raise _NotClean
    return table


def _has_empty_row(table: pa.Table) -> bool:
    def is_empty(column: Any) -> Any:
        if pa.types.is_floating(column.type):
            return column.is_null()
        return pc.equal(pc.utf8_trim_whitespace(column), "")

    for name in table.column_names:
        table = table.filter(is_empty(table[name]))
    return len(table) > 0
