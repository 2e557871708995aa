"""Excel workbooks. Their cells go through the same detection as those of a text file."""

import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import IO, Any, TypeAlias
from xml.etree import ElementTree

import pandas as pd

from rankreg.data.levels import level_label
from rankreg.errors import DataError, listing, warn
from rankreg.readers.encoding import plain_text
from rankreg.readers.grid import Grid
from rankreg.readers.header import Header, Row
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import reading, require
from rankreg.readers.table import Cells, to_frame

_ESCAPED = re.compile(r"_x(00(?:0[1-9A-F]|1[0-9A-F]))_")
"""Excel writes a control character, such as a carriage return, as _x000D_."""
_TEXT_FORMULA = re.compile(rb'<c [^>]*t="str".*?</c>')
"""A cell whose formula gives text, which may rightly be empty."""
_FORMULA_WITHOUT_RESULT = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_MERGED_AREA = re.compile(rb'<mergeCell ref="([A-Z]+(\d+):[A-Z]+(\d+))"')
"""An area such as A2:B5, with the numbers of its top and bottom rows."""

_FilledCells: TypeAlias = dict[int, str]
"""The text of a row's cells that are not blank, by the column's number."""


@dataclass(frozen=True)
class _Sheet:
    """A sheet's filled cells. Its lines and columns are numbered from 1."""

    title: str
    rows: dict[int, _FilledCells]
    """By line, the rows that are not blank."""
    stored_numbers: dict[int, list[int]]
    """By column, the lines on which it holds a number that may have decimals."""


def read_excel(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("an Excel file", "decimal", "header", "na_values", "sheet", "dayfirst")
    with reading("Excel"):
        sheet = _chosen_sheet(file, options.sheet)
        xml = _sheet_xml(file, sheet.title)
    _warn_of_missing_results(xml)
    numbers = _column_numbers(sheet)
    rows = [
        Row(line, [filled.get(number, "") for number in numbers])
        for line, filled in sheet.rows.items()
    ]
    header = Header.of(rows, options.header)
    _warn_of_merged_rows(xml, header.line)
    grid = Grid.of(header.body, header.width)
    stored = {place: sheet.stored_numbers.get(number, []) for place, number in enumerate(numbers)}
    cells = Cells(header, lambda: [grid], stored_numbers=stored, column_numbers=numbers)
    return to_frame(cells, options)


def _chosen_sheet(file: IO[bytes], title: str | None) -> _Sheet:
    """Return the sheet of this title or, without a title, the only one that is not empty."""
    openpyxl = require("openpyxl", "reading Excel")
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose in saving the workbook.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [_read_sheet(sheet) for sheet in book.worksheets if title in (None, sheet.title)]
    choices = listing(map(repr, book.sheetnames))
    if not sheets:
        raise DataError(f"it has no sheet {title!r}: choose sheet= from {choices}.")
    filled = [sheet for sheet in sheets if sheet.rows]
    if len(filled) > 1:
        raise DataError(f"it has several sheets: choose sheet= from {choices}.")
    return filled[0] if filled else sheets[0]


def _read_sheet(worksheet: Any) -> _Sheet:
    """Keep only the filled cells, since a row reaches as far as any cell that has a format."""
    worksheet.reset_dimensions()  # some writers record a size that cuts rows off
    sheet = _Sheet(worksheet.title, rows={}, stored_numbers={})
    for line, values in enumerate(worksheet.values, 1):
        filled = {}
        for number, value in enumerate(values, 1):
            if value is None:
                continue
            text = _as_text(value)
            if text.strip():
                filled[number] = text
            if isinstance(value, float):
                sheet.stored_numbers.setdefault(number, []).append(line)
        if filled:
            sheet.rows[line] = filled
    return sheet


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return level_label(value)
    if isinstance(value, str):
        return plain_text(_ESCAPED.sub(lambda match: chr(int(match[1], 16)), value))
    return str(value)


def _column_numbers(sheet: _Sheet) -> list[int]:
    """Return the numbers of the columns that have a value, and of the margin on their left."""
    used = sorted({number for filled in sheet.rows.values() for number in filled})
    return [*range(1, used[0]), *used] if used else []


def _sheet_xml(file: IO[bytes], title: str) -> bytes:
    """Return a sheet's XML. The workbook gives each title an id, and each id a file."""
    archive = zipfile.ZipFile(file)
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    sheet = next(entry for entry in workbook.iterfind(".//{*}sheet") if entry.get("name") == title)
    sheet_id = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(entry.attrib["Target"] for entry in relations if entry.get("Id") == sheet_id)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _warn_of_missing_results(xml: bytes) -> None:
    if _FORMULA_WITHOUT_RESULT.search(_TEXT_FORMULA.sub(b"", xml)):
        warn(
            "Some formulas have no stored result, and are read as missing. Open the file in "
            "Excel, and save it again."
        )


def _warn_of_merged_rows(xml: bytes, header_line: int) -> None:
    """Warn of merged cells below the header. They look filled, but are empty in the file."""
    for area, top, bottom in _MERGED_AREA.findall(xml):
        if int(bottom) > max(int(top), header_line):
            warn(
                f"Some cells are merged across rows, as in {area.decode()}. Only the top row has "
                "their value. Unmerge and fill them."
            )
            return
