"""The files of Excel, Stata, SPSS, R and Arrow."""

import io
import re
import tempfile
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from rankreg.data.levels import level_label
from rankreg.errors import DataError, RankregError, listing, warn
from rankreg.files.grid import to_frame
from rankreg.files.options import ReadOptions


def require(module: str, purpose: str, extra: str = "files") -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise RankregError(
            f"{purpose} needs the package {module}. In rankreg's folder, install the extra with: "
            f'pip install ".[{extra}]"'
        ) from None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (RankregError, MemoryError):
        raise
    except Exception as error:  # each library fails in its own ways on a damaged file
        raise DataError(f"it cannot be read as {kind} data ({error}). Is it complete?") from error


def _excel(content: bytes, options: ReadOptions) -> pd.DataFrame:
    options.only("an Excel file", "decimal", "header", "na_values", "sheet")
    openpyxl = require("openpyxl", "reading Excel")
    with _reading("Excel"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if options.sheet in (None, sheet.title):
                sheet.reset_dimensions()  # some writers record a size that cuts rows off
                rows = enumerate(([_cell(v, options) for v in row] for row in sheet.values), 1)
                sheets[sheet.title] = [row for row in rows if "".join(row[1]).strip()]
    filled = [rows for rows in sheets.values() if rows]
    if len(filled) > 1 or not sheets:
        problem = "it has several sheets" if sheets else f"it has no sheet {options.sheet!r}"
        raise DataError(f"{problem}: choose sheet= from {listing(map(repr, book.sheetnames))}.")
    grid = filled[0] if filled else []
    width = max((len(cells) for _, cells in grid), default=0)
    padded = [(line, cells + [""] * (width - len(cells))) for line, cells in grid]
    return to_frame(padded, options, point_is_decimal=True)


def _cell(value: Any, options: ReadOptions) -> str:
    if isinstance(value, float):
        # The exponent keeps a true number from ever being read as 1.234 thousand.
        text = level_label(value)
        text += "e0" if re.search(r"\.\d{3}$", text) else ""
        return text.replace(".", options.decimal or ".")
    return "" if value is None else unicodedata.normalize("NFC", str(value))


def _with_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Make a category of each column whose values all have labels. Others stay numbers."""
    partial = []
    for name, own in labels.items():
        codes = sorted(code for code in frame[name].dropna().unique() if code != "")
        words = [own[code] for code in codes if code in own]
        if len(set(words)) == len(codes):
            frame[name] = pd.Categorical(frame[name].map(own), words, ordered=True)
        elif words:
            pairs = (f"{level_label(code)} = {own[code]!r}" for code in codes if code in own)
            partial.append(f"{name} ({listing(pairs, 3)})")
    if partial:
        warn(
            f"These columns stay numbers, because their labels do not name each value: "
            f"{listing(partial, 5)}. Leave out codes for a missing answer with subset=."
        )
    for name in frame:
        if pd.api.types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].mask(frame[name] == "")  # their spelling of missing text
    return frame


def _stata(content: bytes, options: ReadOptions) -> pd.DataFrame:
    options.only("a Stata file")
    with _reading("Stata"):
        with pd.read_stata(
            io.BytesIO(content), iterator=True, convert_categoricals=False
        ) as reader:
            frame, sets = reader.read(), reader.value_labels()
            # pandas has no public way to say which set of labels a column uses. A test pins this.
            used = dict(zip(frame.columns, reader._lbllist, strict=True))
        return _with_labels(frame, {name: sets[own] for name, own in used.items() if own in sets})


def _spss(content: bytes, options: ReadOptions) -> pd.DataFrame:
    options.only("an SPSS file", "encoding")
    pyreadstat = require("pyreadstat", "reading SPSS")
    with _reading("SPSS"), tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.sav")
        path.write_bytes(content)
        frame, meta = pyreadstat.read_sav(str(path), encoding=options.encoding)
        return _with_labels(frame, meta.variable_value_labels)


def _r(content: bytes, options: ReadOptions) -> pd.DataFrame:
    options.only("an R file", "encoding")
    rdata = require("rdata", "reading R data")
    with _reading("R"), warnings.catch_warnings():
        # Tibbles and labelled vectors then come as the data frames and vectors that they are.
        warnings.filterwarnings("ignore", "Missing constructor")
        found = rdata.read_rds(io.BytesIO(content), default_encoding=options.encoding or "utf-8")
    if not isinstance(found, pd.DataFrame):
        raise DataError("it does not hold a data frame. Save one with saveRDS(as.data.frame(x)).")
    return found.rename(columns=str).reset_index(drop=True)


def _parquet(content: bytes, options: ReadOptions) -> pd.DataFrame:
    options.only("a Parquet file")
    require("pyarrow", "reading Parquet")
    with _reading("Parquet"):
        frame = pd.read_parquet(io.BytesIO(content))
        named = [name for name in frame.index.names if name is not None and name not in frame]
        return frame.reset_index(named) if named else frame


READERS: dict[str, Callable[[bytes, ReadOptions], pd.DataFrame]] = {
    "Excel": _excel,
    "Stata": _stata,
    "SPSS": _spss,
    "R": _r,
    "Parquet": _parquet,
}
