"""Bytes to rows of cells: the encoding and the separator of a CSV file."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from rankreg.errors import DataError, warn
from rankreg.files.grid import Row, to_frame
from rankreg.files.options import ReadOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;|,"  # in order of preference: a comma may be a decimal mark
_SNIFFED = 200


def decode(content: bytes, encoding: str | None = None, guess: bool = True) -> str:
    """Return the text, with plain line ends and composed accents."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if not marked and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except UnicodeError as error:
        text = _legacy(content, error, guess=guess and not (encoding or marked))
    if "\0" in text:
        raise DataError("this is not a text file of a kind that is known. Export it as CSV.")
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _legacy(content: bytes, error: UnicodeError, guess: bool) -> str:
    line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    cure = "Pass encoding=, such as 'cp1250' or 'cp932'."
    if guess and _is_mixed(content):
        raise DataError(f"line {line} is not UTF-8, though other lines are. Save the file again.")
    try:
        text = content.decode("cp1252") if guess else None
    except UnicodeError:
        text = None
    if text is None:
        raise DataError(f"line {line} is not in the expected encoding. {cure}")
    word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
    warn(
        f"The file is not UTF-8, so it was read as Windows-1252, which gives "
        f"{word and word[0]!r}. Is that wrong? {cure}"
    )
    return text


def _is_mixed(content: bytes) -> bool:
    """Whether some lines are UTF-8 beyond ASCII, as when two files were joined."""
    lines = (line.decode("utf-8", "replace") for line in content.splitlines() if not line.isascii())
    verdicts = Counter("\ufffd" not in line for line in lines)
    return verdicts[True] > verdicts[False] / 10


def _rows(text: str, sep: str, strict: bool = True) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(cells) and not all(map(str.isspace, filter(None, cells))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"line {line} has a stray or unclosed quote ({error}). Mend it."
            ) from None


def _sniff(text: str) -> str:
    """Choose the separator that splits most lines alike, starting from the earliest line."""
    scores: dict[str, tuple[bool, int]] = {}
    for sep in _SEPARATORS + " ":
        widths = [len(cells) for _, cells in islice(_rows(text[:2_000_000], sep, False), _SNIFFED)]
        counts = Counter(width for width in widths if width > 1)
        if counts.total() > len(widths) / 2 and (sep != " " or not scores):
            usual, times = counts.most_common(1)[0]
            start = next(
                line for line, width in enumerate(widths) if width > 1 and abs(width - usual) <= 1
            )
            scores[sep] = times > len(widths) / 2, -start
    return max(scores, key=scores.__getitem__, default="\t")


def read_delimited(content: bytes, options: ReadOptions) -> pd.DataFrame:
    options.only("a text file", "encoding", "sep", "decimal", "header", "na_values")
    text = decode(content, options.encoding)
    declared = re.match(r'"?sep=(.)"?[;,\t]*(?=\n)', text)  # Excel's own hint
    text = text[declared.end() :] if declared else text
    sep = options.sep or (declared[1] if declared else _sniff(text))
    if '"' in text:  # the csv module takes a space after a closing quote for an error
        text = re.sub(rf'"[ \xa0]+(?=[{re.escape(sep)}\n]|\Z)' if sep != " " else "(?!)", '"', text)
    return to_frame(list(_rows(text, sep)), options, point_is_decimal=sep == ",")
