"""The digest that comes with a table is that of the bytes from which the table was read."""

import hashlib
import os

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from rankreg import DataError, RankregWarning, read_data
from rankreg.readers import reading
from rankreg.readers.options import ReadOptions
from tests.support import REFERENCE

OLD = b"a,b\n1,2\n3,4\n"
NEW = b"a,b\n5,6\n7,8\n"
WRITERS = {
    "csv": pd.DataFrame.to_csv,
    "csv.gz": pd.DataFrame.to_csv,
    "zip": pd.DataFrame.to_csv,
    "xlsx": pd.DataFrame.to_excel,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
}


@pytest.mark.parametrize("suffix", [*WRITERS, "dta", "sav", "xpt", "sas7bdat"])
def test_the_digest_is_that_of_the_file(suffix, tmp_path):
    path = REFERENCE / "files" / f"days.{suffix}"
    if suffix in WRITERS:
        path = tmp_path / f"a.{suffix}"
        WRITERS[suffix](pd.DataFrame({"a": [1, 2], "b": [3, 4]}), path)
    table, digest = reading.read_with_digest(str(path), ReadOptions())
    assert_frame_equal(table, read_data(path))
    assert digest == hashlib.sha256(path.read_bytes()).hexdigest() == reading.digest(str(path))


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(OLD)
    os.utime(path, (0, 0))
    return path


def read_during(change, path, monkeypatch):
    """Read a file that is changed after it has been opened, and before it is parsed."""
    parse = reading.parse

    def change_and_parse(*arguments):
        change()
        return parse(*arguments)

    monkeypatch.setattr(reading, "parse", change_and_parse)
    return reading.read_with_digest(str(path), ReadOptions())


@pytest.mark.skipif(os.name == "nt", reason="Windows does not let an open file be replaced")
def test_a_file_that_takes_the_name_has_no_effect(path, monkeypatch):
    other = path.with_name("other.csv")
    other.write_bytes(NEW)
    table, digest = read_during(lambda: other.replace(path), path, monkeypatch)
    assert table.a.tolist() == [1, 3]
    assert digest == hashlib.sha256(OLD).hexdigest()


@pytest.mark.parametrize(("content", "time"), [(NEW, 0), (b"", 0), (OLD, 5)])
def test_a_rewrite_in_place_is_refused(content, time, path, monkeypatch):
    def rewrite():
        path.write_bytes(content)
        os.utime(path, (time, time))

    with pytest.raises(DataError, match="changed while it was being read"):
        read_during(rewrite, path, monkeypatch)


def test_warnings_still_reach_the_caller(path):
    path.write_bytes(OLD + b"Total,6\n")
    with pytest.warns(RankregWarning, match="Skipped 1 line"):
        reading.read_with_digest(str(path), ReadOptions())
