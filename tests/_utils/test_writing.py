import errno
import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from rankreg import RankregError, fit, load
from rankreg._utils.writing import write_atomically

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "result.json"
    path.write_bytes(b"old")
    return path


@contextmanager
def files_limited_to(size):
    """Make a write fail part of the way through, as on a full disk."""
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("exists", [True, False])
def test_a_symbolic_link_is_followed(exists, file):
    if not exists:
        file.unlink()
    link = file.with_name("link")
    link.symlink_to(file.name)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert file.read_bytes() == b"new"


@pytest.mark.parametrize("content", [b"", b"n", b"new and longer"], ids=len)
def test_a_hard_link_shows_the_new_content(content, file):
    other_name = file.with_name("other")
    other_name.hardlink_to(file)
    write_atomically(file, content)
    assert other_name.read_bytes() == content


def test_a_pipe_receives_the_content(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, b"new")
        assert reader.read() == b"new"
    assert pipe.is_fifo()


def test_a_descriptor_that_appends_keeps_what_its_file_has(file):
    with file.open("ab") as log:
        write_atomically(Path(f"/dev/fd/{log.fileno()}"), b" and new")
    assert file.read_bytes() == b"old and new"


@pytest.mark.parametrize("mode", [0o600, 0o664], ids=oct)
def test_a_file_keeps_its_permissions_but_not_its_date(mode, file):
    file.chmod(mode)
    os.utime(file, (0, 0))
    write_atomically(file, b"")
    assert stat.S_IMODE(file.stat().st_mode) == mode
    assert file.stat().st_mtime > 0


def test_a_file_keeps_its_group(file):
    groups = {1} if os.geteuid() == 0 else set(os.getgroups()) - {file.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(file, -1, min(groups))
    write_atomically(file, b"new")
    assert file.stat().st_gid == min(groups)


def test_a_new_file_has_the_usual_permissions(file):
    write_atomically(file.with_name("new"), b"new")
    assert file.with_name("new").stat().st_mode == file.stat().st_mode


def test_a_write_protected_file_is_refused(file, monkeypatch):
    file.chmod(0o444)
    if os.geteuid() == 0:  # The superuser may write anything.
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(RankregError, match="Change the permissions"):
        write_atomically(file, b"new")
    assert file.read_bytes() == b"old"


def test_a_file_that_cannot_be_replaced_is_written_in_place(file, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EBUSY, "the file is a mount point")

    monkeypatch.setattr(Path, "replace", refuse)
    write_atomically(file, b"new")
    assert file.read_bytes() == b"new"
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("has_hard_link", [False, True])
def test_a_full_disk_leaves_the_old_content(has_hard_link, file):
    if has_hard_link:
        file.with_name("other").hardlink_to(file)
    before = set(file.parent.iterdir())
    with pytest.raises(RankregError, match="cannot write"), files_limited_to(100):
        write_atomically(file, bytes(200))
    assert file.read_bytes() == b"old"
    assert set(file.parent.iterdir()) == before


def test_an_interrupt_leaves_no_partial_file(file, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(file, b"new")
    assert list(file.parent.iterdir()) == [file]


def test_threads_that_write_into_one_folder_do_not_mix_their_files(tmp_path):
    names = [str(number) for number in range(40)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: write_atomically(tmp_path / name, name.encode()), names))
    assert [(tmp_path / name).read_text() for name in names] == names


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a" * 300, "shorter name"),
        ("a" * 300 + "/b", "shorter name"),
        ("a\0b", "null character"),
        ("missing/a", "folder that exists"),
        ("result.json/a", "folder that exists"),
        ("loop", "symbolic links"),
    ],
    ids=["long", "long folder", "null", "no folder", "file as folder", "loop"],
)
def test_an_unusable_name_gets_a_plain_error(name, message, file):
    file.with_name("loop").symlink_to("loop")
    with pytest.raises(RankregError, match=message):
        write_atomically(file.parent / name, b"new")


def test_save_follows_a_link_to_a_private_file(file, families):
    file.chmod(0o600)
    link = file.with_name("link.json")
    link.symlink_to(file)
    m = fit("r(child) ~ r(father)", families)
    m.save(link)
    assert load(file).coef().tolist() == m.coef().tolist()
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
