"""The entry point of the rankreg command: run one command, and give its exit status."""

import io
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from rankreg.cli.arguments import build_parser
from rankreg.cli.streams import choose_encoding, write_stderr, write_stdout
from rankreg.errors import RankregError, RankregWarning

# argparse gives this status to a mistake in the arguments, so our own errors have it too.
_UNUSABLE = 2
# Shells report a process that a signal has ended as 128 plus the signal's number.
_INTERRUPTED = 128 + signal.SIGINT
_TERMINATED = 128 + signal.SIGTERM


class _Terminated(BaseException):
    """SIGTERM has arrived. Like KeyboardInterrupt, this passes through ``except Exception``."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that `arguments` (by default, sys.argv) name, and return its exit status."""
    choose_encoding()
    try:
        args = _parse(sys.argv[1:] if arguments is None else arguments)
        with _raising_on_sigterm(), _plain_warnings():
            from rankreg.cli.commands import COMMANDS

            return COMMANDS[args.command](args)
    except (RankregError, MemoryError) as error:
        write_stderr(f"{type(error).__name__}: {error}\n")
        return _UNUSABLE
    except KeyboardInterrupt:
        write_stderr("Interrupted.\n")
        return _INTERRUPTED
    except _Terminated:
        write_stderr("Terminated.\n")
        return _TERMINATED
    finally:
        write_stderr("")  # If Python's own last flush failed, it would change the exit status.


def _parse(words: Sequence[str]) -> Namespace:
    if sys.getfilesystemencoding() == "ascii":
        # Python has then left all other letters as raw bytes, which we take as UTF-8.
        words = [
            word.encode(errors="surrogateescape").decode(errors="surrogateescape") for word in words
        ]
    # argparse prints --help and --version itself, and would not report a failure to do so.
    printed = io.StringIO()
    try:
        with redirect_stdout(printed):
            return build_parser().parse_args(words)
    finally:
        if printed.getvalue():
            write_stdout(printed.getvalue())


@contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    """Let SIGTERM end a command as Ctrl-C does, which stops workers and removes partial files."""

    def terminate(*_: Any) -> None:
        raise _Terminated

    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield  # Only the main thread may set a handler, and a caller's own handler stays.
        return
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning as a plain line, without Python's file name and line number."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        write_stderr(f"Warning: {message}\n")

    with warnings.catch_warnings():
        warnings.simplefilter("always", RankregWarning)
        warnings.showwarning = show
        yield
