"""Paths, and writing that is all or nothing, and never over an input."""

import os
from collections.abc import Iterable
from pathlib import Path

from rankreg.errors import RankregError


def system_path(path: str | os.PathLike[str]) -> Path:
    """Return a path that this system can open. Under an ASCII locale, names are taken as UTF-8."""
    text = os.path.expanduser(path)
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        text = os.fsdecode(text.encode("utf-8", "replace"))
    return Path(text)


def protect(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to go on if a file to be written is one that is read, under whatever name."""
    existing = [path for path in inputs if path.exists()]
    for target in targets:
        if target.exists() and any(target.samefile(path) for path in existing):
            raise RankregError(f"writing {target} would overwrite an input. Choose another name.")


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that a kill leaves the old file or the new one."""
    partial = path.with_name(f".{os.getpid()}.rankreg-partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise RankregError(f"cannot write {path}: {error.strerror}") from None
