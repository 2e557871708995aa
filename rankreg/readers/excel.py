"""Excel workbooks. Their cells go through the same detection as those of a text file."""

import re
import zipfile
from typing import IO, Any

import pandas as pd

from rankreg.data.levels import level_label
from rankreg.errors import DataError, listing, warn
from rankreg.readers.encoding import plain_text
from rankreg.readers.grid import Grid, to_frame
from rankreg.readers.header import Header, is_blank
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import reading, require

_ESCAPED = re.compile(r"_x(00(?:0[1-9A-F]|1[0-9A-F]))_")
"""Excel writes a control character, such as a carriage return, as _x000D_."""


def read_excel(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("an Excel file", "decimal", "header", "na_values", "sheet", "dayfirst")
    openpyxl = require("openpyxl", "reading Excel")
    with reading("Excel"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if options.sheet in (None, sheet.title):
                sheet.reset_dimensions()  # some writers record a size that cuts rows off
                rows = enumerate(([_cell(v, options) for v in row] for row in sheet.values), 1)
                sheets[sheet.title] = [row for row in rows if not is_blank(row[1])]
        _check_sheets(file)
    filled = [rows for rows in sheets.values() if rows]
    if len(filled) > 1 or not sheets:
        problem = "it has several sheets" if sheets else f"it has no sheet {options.sheet!r}"
        raise DataError(f"{problem}: choose sheet= from {listing(map(repr, book.sheetnames))}.")
    found = filled[0] if filled else []
    width = max((len(cells) for _, cells in found), default=0)
    header = Header.of(
        [(line, own + [""] * (width - len(own))) for line, own in found], options.header
    )
    return to_frame(header, [Grid.of(header.body, width)], options, point_is_decimal=True)


def _check_sheets(file: IO[bytes]) -> None:
    """Find cells that look filled in a spreadsheet program, and are empty in the file."""
    archive = zipfile.ZipFile(file)
    sheets = [
        archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/sheet")
    ]
    if any(
        re.search(rb"</f>(<v ?/>|<v></v>)?</c>", re.sub(rb'<c [^>]*t="str".*?</c>', b"", own))
        for own in sheets
    ):
        warn(
            "Some formulas have no stored result, and are read as missing. Open the file in "
            "Excel, and save it again."
        )
    merged = (
        found
        for own in sheets
        for found in re.findall(rb'<mergeCell ref="([A-Z]+(\d+):[A-Z]+(\d+))"', own)
    )
    if area := next((area for area, top, bottom in merged if top != bottom), None):
        warn(
            f"Some cells are merged across rows, as in {area.decode()}. Only the top row has "
            "their value. Unmerge and fill them."
        )


def _cell(value: Any, options: ReadOptions) -> str:
    if isinstance(value, float):
        # The exponent keeps a true number from ever being read as 1.234 thousand.
        text = level_label(value)
        text += "e0" if re.search(r"\.\d{3}$", text) else ""
        return text.replace(".", options.decimal or ".")
    if isinstance(value, str):
        return plain_text(_ESCAPED.sub(lambda match: chr(int(match[1], 16)), value))
    return "" if value is None else str(value)
