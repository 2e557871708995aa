"""Write to stdout and stderr, either of which may be full, closed, or read by nobody."""

import io
import os
import sys
from contextlib import suppress
from typing import TextIO

from rankreg.errors import RankregError


def choose_encoding() -> None:
    """Let a console show what it can. A file or a pipe gets UTF-8, and so loses no letter."""
    if hasattr(sys.stdout, "reconfigure"):
        is_settled = sys.stdout.isatty() or "PYTHONIOENCODING" in os.environ
        sys.stdout.reconfigure(encoding=None if is_settled else "utf-8", errors="backslashreplace")


def write_stdout(text: str) -> None:
    """Write a result in full, or raise an error that says why that was not possible."""
    if sys.stdout is None:
        raise RankregError("cannot write the result, because stdout is closed.")
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:  # The reader, such as head, has all that it wanted.
        _silence(sys.stdout)
    except OSError as error:
        _silence(sys.stdout)
        raise RankregError(
            f"cannot write the result to stdout: {error.strerror}. What arrived there is "
            "incomplete. Free some space, or send the result to another place."
        ) from None


def write_stderr(text: str) -> None:
    """Write a message if that is possible. A full log is no reason to give up a result."""
    if sys.stderr is None:
        return
    try:
        _write(sys.stderr, text)
    except OSError:
        _silence(sys.stderr)


def _write(stream: TextIO, text: str) -> None:
    if isinstance(getattr(stream, "buffer", None), io.RawIOBase):
        # Under PYTHONUNBUFFERED, Python drops in silence whatever one system call did not take.
        # A buffered stream tries again, and so learns of the error.
        with open(
            stream.fileno(), "w", encoding=stream.encoding, errors=stream.errors, closefd=False
        ) as buffered:
            buffered.write(text)
    else:
        stream.write(text)
        stream.flush()


def _silence(stream: TextIO) -> None:
    """Send a failed stream to the null device, or Python would fail on it again as it exits."""
    with suppress(OSError), open(os.devnull, "wb") as null_device:
        os.dup2(null_device.fileno(), stream.fileno())
