"""read_data(): find out what a file is, and hand it to the right reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from rankreg import datasets
from rankreg.arguments import explains_misuse
from rankreg.errors import DataError, RankregError, listing, suggestion
from rankreg.files import packages
from rankreg.files.delimited import read_delimited
from rankreg.files.options import ReadOptions

EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "example:galton": datasets.galton,
    "example:mobility": datasets.mobility,
}
_DECOMPRESS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ": lzma.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
}
_DAMAGED = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
)
_SIGNATURES = {
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"X\n\0\0": "R",
}
_SUFFIXES = {".dta": "Stata", ".parquet": "Parquet", ".sav": "SPSS", ".rds": "R", ".xlsx": "Excel"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as a plain .xlsx",
    b"RDX": "an R workspace. Save the one table with saveRDS()",
    b"%PDF": "a PDF. Export the table as CSV",
}


@explains_misuse
def read_data(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    na_values: Sequence[str] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, Parquet, Excel, SPSS or R (.rds) file, compressed or not.

    The encoding, the separator, the header and the way numbers are written are detected. Where
    a file is ambiguous, the error or the warning names the option that settles it.

    Parameters
    ----------
    path : str or path
        Or ``"example:galton"`` or ``"example:mobility"``.
    encoding : str, optional
        Such as ``"cp1250"``.
    sep : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The other one then separates thousands.
    header : int, optional
        The line that holds the column names, counted from 1.
    na_values : list of str, optional
        Further words or codes that mean "missing", in every column.
    sheet : str, optional
        The name of an Excel sheet.

    Examples
    --------
    >>> read_data("example:galton").shape
    (934, 8)
    """
    given = {"encoding": encoding, "sep": sep, "decimal": decimal, "header": header}
    options = ReadOptions.of(given | {"na_values": na_values, "sheet": sheet})
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_data() takes the path of a file, not a {type(path).__name__}")
    return parse(read_bytes(os.fspath(path)), os.fspath(path), options)


def read_bytes(path: str) -> bytes:
    """Return a file's content. An example's content is its name."""
    if path.startswith("example:"):
        if path not in EXAMPLES:
            raise DataError(f"no example named {path!r}. There are {listing(EXAMPLES)}.")
        return path.encode()
    file = Path(path).expanduser()
    try:
        return file.read_bytes()
    except (OSError, ValueError) as error:
        raise unreadable(file, error) from None


def unreadable(file: Path, error: Exception) -> DataError:
    missing = isinstance(error, FileNotFoundError) and os.access(file.parent, os.R_OK)
    cure = suggestion(file.name, os.listdir(file.parent)) if missing else ""
    if "~" in file.name[1:] and not cure:
        cure = "That looks like a formula, which comes before the data."
    return DataError(f"cannot read {file}: {getattr(error, 'strerror', error)}. {cure}".strip())


def parse(content: bytes, path: str, options: ReadOptions) -> pd.DataFrame:
    if path in EXAMPLES:
        options.only("an example")
        return EXAMPLES[path]()
    try:
        content, name = _unpacked(content, Path(path).name)
        kind = _kind(content, name)
        if kind == "text":
            return read_delimited(content, options)
        return packages.READERS[kind](content, options)
    except RankregError as error:
        raise type(error)(f"{Path(path).name}: {error}") from None


def _unpacked(content: bytes, name: str) -> tuple[bytes, str]:
    try:
        for signature, decompress in _DECOMPRESS.items():
            if content.startswith(signature):
                return decompress(content), re.sub(r"\.(gz|bz2|xz)$", "", name)
        if not content.startswith(b"PK\x03\x04"):
            return content, name
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if "xl/workbook.xml" in members:
            return content, "workbook.xlsx"
        if len(members) == 1:
            return archive.read(members[0]), members[0]
    except _DAMAGED as error:
        raise DataError(
            f"it is compressed, but cannot be unpacked ({error}). Is it complete?"
        ) from None
    raise DataError(f"the archive must hold one file, but has {listing(members)}. Unpack it.")


def _kind(content: bytes, name: str) -> str:
    for signature, what in _UNREADABLE.items():
        if content.startswith(signature):
            raise DataError(f"this is {what}.")
    by_content = [kind for signature, kind in _SIGNATURES.items() if content.startswith(signature)]
    return by_content[0] if by_content else _SUFFIXES.get(Path(name).suffix.lower(), "text")
