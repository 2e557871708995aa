"""What kind of file this is: how it is packed, and which reader it needs."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from rankreg.errors import DataError, RankregError, listing
from rankreg.readers import arrow, readstat
from rankreg.readers.delimited import read_delimited
from rankreg.readers.excel import read_excel
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import is_system_error
from rankreg.readers.r_tables import read_r
from rankreg.readers.stata import read_stata

Reader: TypeAlias = Callable[[IO[bytes], ReadOptions], pd.DataFrame]

_SIGNATURE_BYTES = 32
"""A signature is the bytes with which every file of a format starts. None is longer than this."""
_ZIP_SIGNATURE = b"PK\x03\x04"
_DECOMPRESS_BY_SIGNATURE: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ": lzma.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
}
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
)
_READER_BY_SIGNATURE: dict[bytes, Reader] = {
    b"PAR1": arrow.read_parquet,
    b"ARROW1": arrow.read_feather,
    b"FEA1": arrow.read_feather,
    b"\xff\xff\xff\xff": arrow.read_stream,
    b"<stata_dta>": read_stata,
    b"$FL2": readstat.read_spss,
    b"$FL3": readstat.read_spss,
    bytes(12) + b"\xc2\xea\x81\x60": readstat.read_sas,
    b"HEADER RECORD*******LIB": readstat.read_sas_transport,
    b"X\n\0\0": read_r,
    b"RDX2\n": read_r,
    b"RDX3\n": read_r,
}
_READER_BY_SUFFIX: dict[str, Reader] = {
    ".dta": read_stata,
    ".parquet": arrow.read_parquet,
    ".feather": arrow.read_feather,
    ".arrows": arrow.read_stream,
    ".sav": readstat.read_spss,
    ".sas7bdat": readstat.read_sas,
    ".xpt": readstat.read_sas_transport,
    ".rds": read_r,
    ".rda": read_r,
    ".rdata": read_r,
    ".xlsx": read_excel,
}
"""For files that have no signature, as those of old Stata, or a damaged one."""
_UNSUPPORTED_BY_SIGNATURE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as a plain .xlsx",
    b"%PDF": "a PDF. Export the table as CSV",
}


def unpacked(file: IO[bytes], name: str) -> tuple[IO[bytes], str]:
    """Return the content and the name of the file inside a packed one, or else the file itself."""
    start = _first_bytes(file)
    try:
        for signature, decompress in _DECOMPRESS_BY_SIGNATURE.items():
            if start.startswith(signature):
                return io.BytesIO(decompress(file.read())), re.sub(r"\.(gz|bz2|xz)$", "", name)
        if start.startswith(_ZIP_SIGNATURE):
            return _unzipped(file)
    except _UNPACKING_ERRORS as error:
        if isinstance(error, RankregError) or is_system_error(error):
            raise
        raise DataError(
            f"it is compressed, but cannot be unpacked ({error}). Is it complete?"
        ) from None
    return file, name


def _unzipped(file: IO[bytes]) -> tuple[IO[bytes], str]:
    archive = zipfile.ZipFile(file)
    members = [
        name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
    ]
    if "xl/workbook.xml" in members:  # a workbook is itself a zip archive
        return file, "workbook.xlsx"
    if len(members) != 1:
        raise DataError(f"the archive must hold one file, but has {listing(members)}. Unpack it.")
    return io.BytesIO(archive.read(members[0])), members[0]


def reader_for(file: IO[bytes], name: str) -> Reader:
    """Choose a reader by the file's signature, or else by its suffix. The default is text."""
    start = _first_bytes(file)
    for signature, description in _UNSUPPORTED_BY_SIGNATURE.items():
        if start.startswith(signature):
            raise DataError(f"this is {description}.")
    for signature, reader in _READER_BY_SIGNATURE.items():
        if start.startswith(signature):
            return reader
    suffix = Path(name).suffix.lower()
    if suffix == ".por":
        raise DataError("this is an SPSS portable file. Save it as .sav.")
    return _READER_BY_SUFFIX.get(suffix, read_delimited)


def _first_bytes(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(_SIGNATURE_BYTES)
    file.seek(0)
    return start
