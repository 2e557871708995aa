"""Paths, and the one way in which rankreg writes a file.

The outcome is what the shell's ``>`` would give: a symbolic link is followed, a pipe or a device
receives the bytes, and a file keeps its owner and its permissions. Unlike with ``>``, a kill or a
full disk does not leave half a file.
"""

import errno
import os
import re
import secrets
import shutil
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rankreg.errors import RankregError

# This ends the name of a hidden file that is being written, and will be renamed when complete.
_PARTIAL_SUFFIX = ".rankreg-partial"
# A write takes seconds. A day also allows for a paused run, or a file server with a wrong clock.
_SECONDS_UNTIL_ABANDONED = 24 * 60 * 60
# With these errors, the system forbids replacing a file, but may well allow writing into it.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.EROFS, errno.ENOTSUP, errno.EINVAL)
_CURES = {
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.ENOSPC: "Free some space, or choose another place.",
    errno.EACCES: "Change the permissions, or choose another place.",
    errno.ENOENT: "Name a file in a folder that exists.",
    errno.ENOTDIR: "Name a file in a folder that exists.",
    errno.EISDIR: "Name a file in a folder that exists.",
}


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
    # Unlike Path.is_file, os.path.isfile does not raise for a name that is too long.
    input_files = [path for path in inputs if os.path.isfile(path)]
    for target in targets:
        if os.path.isfile(target) and any(target.samefile(path) for path in input_files):
            raise RankregError(f"writing {target} would overwrite an input. Choose another name.")


def check_writable(path: Path) -> None:
    """Raise the error that writing to `path` would give, as far as that can be known in advance."""
    with _explaining_failure(path):
        if _existing_target(path) is None:
            folder = Path(os.path.realpath(path)).parent
            folder.stat()  # This raises if there is no such folder.
            _require_permission(folder)


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that a kill or a full disk leaves either the old content or the new."""
    with _explaining_failure(path):
        descriptor = _named_descriptor(path)
        if descriptor is not None:
            # Opening the name again would erase a file to which the shell appends with >>.
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
            return
        existing = _existing_target(path)
        real_path = Path(os.path.realpath(path))
        if existing is None:
            _replace(real_path, content, None)
        elif stat.S_ISREG(existing.st_mode):
            _rewrite(real_path, content, existing)
        else:  # This is a pipe or a device.
            path.write_bytes(content)


def remove_abandoned_files(folder: Path) -> None:
    """Delete the partial files that killed runs left. A recent one may belong to a live run."""
    for partial in folder.glob(f".*{_PARTIAL_SUFFIX}"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _SECONDS_UNTIL_ABANDONED:
                partial.unlink()


@contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    """Turn an error of the system into one that names the file, the cause and the cure."""
    if "\0" in str(path):
        raise RankregError(f"cannot write {str(path)!r}: a name cannot hold a null character.")
    try:
        yield
    except OSError as error:
        cure = _CURES.get(error.errno or 0, "")
        raise RankregError(f"cannot write {path}: {error.strerror}. {cure}".strip()) from None


def _named_descriptor(path: Path) -> int | None:
    """Return the open file descriptor that a name such as /dev/stdout stands for, if any."""
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,9})", str(path))
    if match:
        return int(match[1])
    return {"/dev/stdout": 1, "/dev/stderr": 2}.get(str(path))


def _existing_target(path: Path) -> os.stat_result | None:
    """Return the status of what `path` leads to, or None if nothing is there yet.

    A folder is refused. So is a write-protected file, which a rename would replace regardless.
    """
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if _named_descriptor(path) is None:
        _require_permission(path)
    return status


def _require_permission(path: Path) -> None:
    if not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def _rewrite(path: Path, content: bytes, existing: os.stat_result) -> None:
    """Give an existing file new content, by replacing it wherever that changes nothing else."""
    if existing.st_nlink > 1:  # Its other names (hard links) would keep the old content.
        _overwrite(path, content)
        return
    try:
        _replace(path, content, existing)
    except OSError as error:
        if error.errno not in _CANNOT_REPLACE:
            raise
        # The folder is write-protected, or the file is a colleague's, or is mounted by itself.
        _overwrite(path, content)


def _replace(path: Path, content: bytes, existing: os.stat_result | None) -> None:
    """Write a hidden file beside `path`, and rename it. A rename happens wholly or not at all."""
    # The name is random, because threads, and runs on different machines, share process numbers.
    partial = path.with_name(f".{secrets.token_hex(8)}{_PARTIAL_SUFFIX}")
    # A replacement is private until it has the old file's permissions.
    mode = 0o666 if existing is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if existing is not None:
                _copy_permissions(path, existing, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy_permissions(source: Path, status: os.stat_result, target: Path) -> None:
    """Give `target` the owner, the group, the mode and any access control list of `source`."""
    created = target.stat()
    if (created.st_uid, created.st_gid) != (status.st_uid, status.st_gid):
        os.chown(target, status.st_uid, status.st_gid)
    shutil.copystat(source, target)
    os.utime(target)  # copystat also copies the time of the last change.


def _overwrite(path: Path, content: bytes) -> None:
    """Write into the file itself. It grows first, so that a full disk spares the old content."""
    old_size = path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(content[old_size:])
    except OSError:
        os.truncate(path, old_size)
        raise
    with path.open("r+b") as file:
        file.write(content)
        file.truncate()
        os.fsync(file.fileno())
