"""read_data(): open a file, and hand it to the reader of its format."""

import errno
import hashlib
import io
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

import pandas as pd

from rankreg import datasets
from rankreg._utils.arguments import explains_misuse
from rankreg._utils.writing import system_path
from rankreg.errors import DataError, RankregError, collected, listing, prefixed, suggestion, warn
from rankreg.readers.formats import reader_for, unpacked
from rankreg.readers.options import ReadOptions

EXAMPLES: dict[str, Callable[[], pd.DataFrame]] = {
    "example:galton": datasets.galton,
    "example:mobility": datasets.mobility,
}
_SHOWN_CHARACTERS = 60
"""A message shows so much of a name that is too long to be a file's."""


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
    """Read a text, Stata, SPSS, SAS, R, Excel, Parquet or Arrow file, compressed or not.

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
    options = ReadOptions.of(
        {
            "encoding": encoding,
            "sep": sep,
            "decimal": decimal,
            "header": header,
            "na_values": na_values,
            "sheet": sheet,
            "columns": columns,
            "labels": labels,
            "dayfirst": dayfirst,
        }
    )
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_data() takes the path of a file, not a {type(path).__name__}")
    return read_file(os.fspath(path), options)


def read_file(path: str, options: ReadOptions) -> pd.DataFrame:
    """Do what read_data() does, with options that have been checked already."""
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
        if file.is_file():
            return file.open("rb")
        return io.BytesIO(file.read_bytes())  # a pipe gives its content only once
    except (OSError, ValueError) as error:
        raise unreadable(file, error) from None


def unreadable(file: Path, error: Exception) -> DataError:
    """Return the error for a file that the system cannot read, with a cure if one is known."""
    if getattr(error, "errno", None) == errno.ENAMETOOLONG:
        return DataError(
            f"cannot read {str(file)[:_SHOWN_CHARACTERS]!r}...: the name is too long for this "
            "system. Give the path of a file, and not its content."
        )
    cure = ""
    if isinstance(error, IsADirectoryError):
        cure = "Name one file. fit() itself takes a folder of Parquet files."
    elif isinstance(error, FileNotFoundError) and os.access(file.parent, os.R_OK):
        cure = suggestion(file.name, os.listdir(file.parent))
    if not cure and "~" in file.name[1:]:
        cure = "That looks like a formula, which comes before the data."
    reason = getattr(error, "strerror", None) or error
    return DataError(f"cannot read {file}: {reason}. {cure}".strip())


def parse(file: IO[bytes], path: str, options: ReadOptions) -> pd.DataFrame:
    """Return the table in an open file, and leave the file open. `path` serves as its name."""
    if path in EXAMPLES:
        options.only("an example")
        frame = EXAMPLES[path]()
        return frame.iloc[:, options.places(list(frame))]
    name = Path(path).name
    try:
        with prefixed(name):
            content, inner_name = unpacked(file, name)
            read = reader_for(content, inner_name)
            return read(content, options)
    except OSError as error:  # such as a network drive that has gone away
        raise unreadable(Path(path), error) from None
