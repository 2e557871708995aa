"""Bytes to text: which encoding a file has, and one spelling for line ends and accents."""

import codecs
import io
import re
import unicodedata
from typing import IO

from rankreg.errors import DataError, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CURE = "Pass encoding=, such as 'cp1250' or 'cp932'."
_BLOCK = 2**20
"""The number of bytes that are decoded at one time."""
_SCANNED_BYTES = 2000
"""So many bytes are enough to recognise UTF-16 that has no byte-order mark."""


def detect_encoding(file: IO[bytes], stated: str | None, guess: bool = True) -> str:
    """Return an encoding in which the whole file can be read.

    That is the `stated` one, or the one that the first bytes show, or UTF-8. With `guess`, a file
    that is not UTF-8 is taken for Windows-1252, with a warning.
    """
    known = stated or _evident_encoding(file)
    encoding = known or "utf-8"
    faulty_line = _first_fault(file, encoding)
    if faulty_line is None:
        return encoding
    if guess and not known:
        if _is_partly_utf8(file):
            raise DataError(
                f"line {faulty_line} is not UTF-8, though other lines are. Save the file again."
            )
        if _first_fault(file, "cp1252") is None:
            file.seek(0)
            _warn_of_guess(next(line for line in file if not line.isascii()).decode("cp1252"))
            return "cp1252"
    raise DataError(f"line {faulty_line} is not in the expected encoding. {_CURE}")


def _evident_encoding(file: IO[bytes]) -> str | None:
    """Return the encoding that a file's first bytes show, if they show one."""
    file.seek(0)
    start = file.read(_SCANNED_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:  # in UTF-16, one byte of each ASCII character is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _first_fault(file: IO[bytes], encoding: str) -> int | None:
    """Return the number of the first line that cannot be decoded, if there is one."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while block := file.read(_BLOCK):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        end = file.tell() - len(block) + getattr(error, "start", 0)
        file.seek(0)
        return file.read(end).count(b"\n") + 1
    return None


def _is_partly_utf8(file: IO[bytes]) -> bool:
    """Whether some lines are UTF-8 beyond ASCII, as when two files were joined."""
    file.seek(0)
    valid_lines = 0
    invalid_lines = 0
    while block := file.read(_BLOCK) + file.readline():
        if block.decode("utf-8", "ignore").isascii():
            continue
        for line in block.splitlines():
            if "\ufffd" in line.decode("utf-8", "replace"):
                invalid_lines += 1
            elif not line.isascii():
                valid_lines += 1
    return valid_lines > invalid_lines / 10  # a few lines may be valid by chance


def _warn_of_guess(text: str) -> None:
    """Show a word of the text that is not ASCII, by which the user can check the guess."""
    match = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
    word = match[0] if match else text
    warn(
        f"The file is not UTF-8, so it was read as Windows-1252, which gives {word!r}. "
        f"Is that wrong? {_CURE}"
    )


def decoded_words(words: list[bytes], stated: str | None) -> list[str]:
    """Decode the texts of a binary file that does not say which encoding they have."""
    try:
        return [word.decode(stated or "utf-8") for word in words]
    except UnicodeError:
        if stated:
            raise DataError(f"its text is not in the encoding {stated}. {_CURE}") from None
    texts = [word.decode("cp1252", "replace") for word in words]
    _warn_of_guess(next(text for text in texts if not text.isascii()))
    return texts


def plain_text(text: str) -> str:
    """Return the text with plain line ends and composed accents."""
    if "\0" in text:
        raise DataError("this is not a text file of a kind that is known. Export it as CSV.")
    if "\r" in text:
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        text = newlines.decode(text.replace("\r\r\n", "\n"), final=True)
    # Joined files have byte-order marks inside them, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    # Latin-1 has no combining accents, and this test is many times quicker than composing them.
    is_composed = text.isascii() or len(text.encode("latin-1", "ignore")) == len(text)
    return text if is_composed else unicodedata.normalize("NFC", text)
