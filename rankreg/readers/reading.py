"""read_data(): find out what a file is, and hand it to the right reader."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

import pandas as pd

from rankreg import datasets
from rankreg._utils.arguments import explains_misuse
from rankreg._utils.writing import system_path
from rankreg.errors import DataError, RankregError, collected, listing, prefixed, suggestion, warn
from rankreg.readers import arrow, readstat
from rankreg.readers.delimited import read_delimited
from rankreg.readers.excel import read_excel
from rankreg.readers.options import ReadOptions
from rankreg.readers.r_tables import read_r
from rankreg.readers.stata import read_stata

Reader = Callable[[IO[bytes], ReadOptions], pd.DataFrame]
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
_SIGNATURES: dict[bytes, Reader] = {
    b"PAR1": arrow.read_parquet,
    b"ARROW1": arrow.read_feather,
    b"FEA1": arrow.read_feather,
    b"<stata_dta>": read_stata,
    b"$FL2": readstat.read_spss,
    b"$FL3": readstat.read_spss,
    bytes(12) + b"\xc2\xea\x81\x60": readstat.read_sas,
    b"HEADER RECORD*******LIB": readstat.read_xport,
    b"X\n\0\0": read_r,
    b"RDX2\n": read_r,
    b"RDX3\n": read_r,
}
_SUFFIXES: dict[str, Reader] = {
    ".dta": read_stata,
    ".parquet": arrow.read_parquet,
    ".feather": arrow.read_feather,
    ".sav": readstat.read_spss,
    ".sas7bdat": readstat.read_sas,
    ".xpt": readstat.read_xport,
    ".rds": read_r,
    ".rda": read_r,
    ".rdata": read_r,
    ".xlsx": read_excel,
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as a plain .xlsx",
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
    columns: Sequence[str] | None = None,
    labels: bool = True,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a text, Stata, SPSS, SAS, R, Excel, Parquet or Feather file, compressed or not.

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
    columns : list of str, optional
        Read only these, in this order.
    labels : bool
        False keeps the numbers behind the value labels of Stata, SPSS and R's haven.
    dayfirst : bool, optional
        Whether 01/02/1961 is in February. It is needed only if no date in the column shows that.

    Examples
    --------
    >>> read_data("example:galton").shape
    (934, 8)
    """
    given: dict[str, object] = {
        "encoding": encoding,
        "sep": sep,
        "decimal": decimal,
        "header": header,
    }
    given |= {"na_values": na_values, "sheet": sheet, "columns": columns}
    options = ReadOptions.of(given | {"labels": labels, "dayfirst": dayfirst})
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_data() takes the path of a file, not a {type(path).__name__}")
    return read_file(os.fspath(path), options)


def read_file(path: str, options: ReadOptions) -> pd.DataFrame:
    with opened(path) as file:
        return parse(file, path, options)


def read_with_digest(path: str, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """Return a file's table, and the SHA-256 of exactly the bytes from which it was read.

    The file is opened once, so that another file which takes its name has no effect. It is hashed
    in blocks before and after it is parsed, and a DataError is raised if it was rewritten in place
    meanwhile. The time of its last change shows a rewrite that ends with the same bytes.
    """
    with opened(path) as file:
        before = _version(file)
        try:
            with collected() as warnings:
                table = parse(file, path, options)
        except RankregError:
            _check_unchanged(file, path, before)  # a change would be the true cause of the error
            raise
        _check_unchanged(file, path, before)
    for message in warnings:
        warn(message)
    return table, before.sha256


def digest(path: str) -> str | None:
    """Return a file's SHA-256, or None if it cannot be read. Reading its table will say why."""
    try:
        with opened(path) as file:
            return _version(file).sha256
    except RankregError:
        return None


@dataclass(frozen=True)
class _Version:
    """What tells one content of an open file from another."""

    modified: int | None
    """The time of the last change in nanoseconds, or None for content that is held in memory."""
    sha256: str


def _version(file: IO[bytes]) -> _Version:
    modified = None if isinstance(file, io.BytesIO) else os.fstat(file.fileno()).st_mtime_ns
    file.seek(0)
    return _Version(modified, hashlib.file_digest(cast(io.BytesIO, file), "sha256").hexdigest())


def _check_unchanged(file: IO[bytes], path: str, before: _Version) -> None:
    if _version(file) != before:
        raise DataError(
            f"{Path(path).name} changed while it was being read. Wait until the program that "
            "writes it has finished, and try again."
        ) from None


def opened(path: str) -> IO[bytes]:
    """Open a file so that it can be read more than once. An example's content is its name."""
    if path.startswith("example:"):
        if path not in EXAMPLES:
            raise DataError(f"no example named {path!r}. There are {listing(EXAMPLES)}.")
        return io.BytesIO(path.encode())
    file = system_path(path)
    try:
        return file.open("rb") if file.is_file() else io.BytesIO(file.read_bytes())
    except (OSError, ValueError) as error:
        raise unreadable(file, error) from None


def unreadable(file: Path, error: Exception) -> DataError:
    missing = isinstance(error, FileNotFoundError) and os.access(file.parent, os.R_OK)
    cure = suggestion(file.name, os.listdir(file.parent)) if missing else ""
    if isinstance(error, IsADirectoryError):
        cure = "Name one file. pandas.read_parquet reads a folder of Parquet files."
    if "~" in file.name[1:] and not cure:
        cure = "That looks like a formula, which comes before the data."
    return DataError(f"cannot read {file}: {getattr(error, 'strerror', error)}. {cure}".strip())


def parse(file: IO[bytes], path: str, options: ReadOptions) -> pd.DataFrame:
    if path in EXAMPLES:
        options.only("an example")
        frame = EXAMPLES[path]()
        return frame.iloc[:, options.places(list(frame))]
    with prefixed(Path(path).name):
        file, name = _unpacked(file, Path(path).name)
        return _reader(_start(file), name)(file, options)


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(32)
    file.seek(0)
    return start


def _unpacked(file: IO[bytes], name: str) -> tuple[IO[bytes], str]:
    start = _start(file)
    try:
        for signature, decompress in _DECOMPRESS.items():
            if start.startswith(signature):
                return io.BytesIO(decompress(file.read())), re.sub(r"\.(gz|bz2|xz)$", "", name)
        if not start.startswith(b"PK\x03\x04"):
            return file, name
        archive = zipfile.ZipFile(file)
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if "xl/workbook.xml" in members:
            return file, "workbook.xlsx"
        if len(members) == 1:
            return io.BytesIO(archive.read(members[0])), members[0]
    except _DAMAGED as error:
        raise DataError(
            f"it is compressed, but cannot be unpacked ({error}). Is it complete?"
        ) from None
    raise DataError(f"the archive must hold one file, but has {listing(members)}. Unpack it.")


def _reader(start: bytes, name: str) -> Reader:
    for signature, what in _UNREADABLE.items():
        if start.startswith(signature):
            raise DataError(f"this is {what}.")
    for signature, reader in _SIGNATURES.items():
        if start.startswith(signature):
            return reader
    if name.lower().endswith(".por"):
        raise DataError("this is an SPSS portable file. Save it as .sav.")
    return _SUFFIXES.get(Path(name).suffix.lower(), read_delimited)
