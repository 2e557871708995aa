"""Checks of a SAS transport file (.xpt) that pyreadstat does not make.

The file consists of records of 80 bytes. Each table (a "member") starts with header records, which
describe its variables. Its rows follow with no gaps, and blanks fill up its last record. pyreadstat
takes whatever follows the first table's headers for rows, and drops an incomplete last row.
"""

import os
import re
from typing import IO

from rankreg.errors import DataError, listing

_RECORD = 80
"""The number of bytes in a record."""
_BLOCK = _RECORD * 2**14
"""The number of bytes that are searched at one time. No record lies across two blocks."""
_TABLE_HEADER = re.compile(rb"HEADER RECORD\*{7}(?:MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_ROWS_HEADER = re.compile(rb"HEADER RECORD\*{7}(?:OBS     |OBSV8   )HEADER RECORD!{7}")
_STATED_ROWS = slice(48, 63)
"""Where the record before the rows may state their number. Version 5 has zeros there."""


def check_transport_file(file: IO[bytes], row_bytes: int) -> None:
    """Refuse a file with several tables, or one that is cut short. A row has `row_bytes` bytes."""
    tables = _find_records(file, _TABLE_HEADER)
    if len(tables) > 1:
        names = [_table_name(file, offset) for offset in tables]
        raise DataError(
            f"it holds several tables: {listing(names)}. Save the one that you need in a file of "
            "its own."
        )
    if not _is_complete(file, row_bytes):
        raise DataError(
            "this SAS transport file is cut short or damaged, so rows may be missing. Copy or "
            "download it again."
        )


def _find_records(file: IO[bytes], header: re.Pattern[bytes]) -> list[int]:
    """Return the offsets of the records that start with this header."""
    offsets = []
    start = file.seek(0)
    while block := file.read(_BLOCK):
        offsets += [start + match.start() for match in header.finditer(block)]
        start += len(block)
    return [offset for offset in offsets if offset % _RECORD == 0]


def _record_at(file: IO[bytes], offset: int) -> bytes:
    file.seek(offset)
    return file.read(_RECORD)


def _table_name(file: IO[bytes], offset: int) -> str:
    """Return the name of the table that starts at this offset. It is in the third record."""
    longest_name = 32 if b"MEMBV8" in _record_at(file, offset) else 8
    record = _record_at(file, offset + 2 * _RECORD)
    return record[8 : 8 + longest_name].decode("latin-1").strip()


def _is_complete(file: IO[bytes], row_bytes: int) -> bool:
    """Whether the file ends with a whole record, and has only padding after its last whole row."""
    headers = _find_records(file, _ROWS_HEADER)
    size = file.seek(0, os.SEEK_END)
    if not headers or size % _RECORD != 0:
        return False
    rows, bytes_left = divmod(size - headers[0] - _RECORD, row_bytes)
    stated_rows = _record_at(file, headers[0])[_STATED_ROWS].strip()
    if stated_rows.isdigit() and rows < int(stated_rows):
        return False
    file.seek(size - bytes_left)
    return bytes_left < _RECORD and not file.read().strip(b" \0")
