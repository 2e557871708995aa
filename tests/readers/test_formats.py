import errno
import gzip
import shutil
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pyarrow import feather, parquet

from rankreg import DataError, RankregError, RankregWarning, fit, read_data
from tests.support import REFERENCE

T = pd.Timestamp
D = pd.Timedelta


def from_r(name, **options):
    return read_data(REFERENCE / "files" / name, **options)


def present(series):
    return series.dropna().tolist()


@pytest.mark.parametrize(
    ("file", "column", "values"),
    [
        ("integer64", "id", [2**53 + 1, 2**53 + 3]),
        ("integer64", "gain", [-5, 20, 3]),
        ("missing_codes", "income", [120, 80]),
        ("labelled", "degree", ["school", "none", "college"]),
        ("dates", "born", [T("1961-03-04")]),
        ("dates", "seen", [T("2020-01-02 03:04:05")]),
        ("scaled", "z", [-1, 0, 1]),
        ("classes", "level", ["b", "a"]),
        ("classes", "ordered", ["low", "high"]),
        ("classes", "far", [T("0800-12-25"), T("9999-12-31")]),
        ("classes", "zurich", [T("2020-06-01 10:00Z")]),
        ("classes", "weeks", [D(days=7), D(days=3.5)]),
        ("classes", "idate", [T("1961-03-04")]),
        ("classes", "itime", [D("01:02:03")]),
        ("classes", "latin", ["Zürich", "Genève"]),
        ("classes", "utf8", ["Łódź", ""]),
        ("classes", "count", [1, 3]),
        ("classes", "flag", [True, False]),
        ("classes", "row", [1, 2, 3]),
        ("classes", "sex", ["female", "male", "female"]),
        ("classes", "tagged", ["yes", "no"]),
        ("classes", "pair.b", [4, 5, 6]),
    ],
)
def test_r_s_classes(file, column, values):
    assert present(from_r(f"{file}.rds")[column]) == values
    assert present(from_r(f"{file}.rds", columns=[column]).iloc[:, 0]) == values


def test_r_s_files_lose_nothing_in_silence():
    assert from_r("same_names.rds").to_numpy().tolist() == [[1, 3], [2, 4]]
    assert from_r("labelled.rds", labels=False).degree.tolist() == [2, 1, 3]
    assert from_r("one_table.RData").to_dict("list") == {"x": [1.5, 2.5], "g": ["a", "b"]}
    with pytest.raises(DataError, match="several data frames: families, odd"):
        from_r("two_tables.RData")
    with pytest.warns(RankregWarning) as caught:
        assert list(from_r("unknown_class.rds")) == ["x", "money"]
    assert "items" in str(caught[0].message)
    assert "money has the R class 'cents'" in str(caught[1].message)


@pytest.mark.parametrize("suffix", ["sas7bdat", "xpt", "sav", "dta"])
def test_dates_times_and_text_that_haven_wrote(suffix):
    data = from_r(f"days.{suffix}")
    assert data.y.tolist() == [1.5, 2.5]
    assert present(data.born) == [T("1961-03-04")]
    assert present(data.seen) == [T("2020-01-02 03:04:05")]
    assert present(data.place) == ["Zürich"]
    assert present(data.spent) == [90 if suffix == "dta" else D(seconds=90)]
    assert list(from_r(f"days.{suffix}", columns=["place", "y"])) == ["place", "y"]


@pytest.mark.parametrize("version", [10, 13, 14, 15])
def test_stata_s_formats(version, tmp_path):
    cases = {
        "%ty": (1995, 1995),
        "%-td": (366, T("1961-01-01")),
        "%dD_m_Y": (2_936_549, T("9999-12-31")),
        "%tw": (53, T("1961-01-08")),
        "%tm": (-1, T("1959-12-01")),
        "%tq": (5, T("1961-04-01")),
        "%th": (3, T("1961-07-01")),
        "%tc": (86_401_500, T("1960-01-02 00:00:01.5")),
        "%tcHH:MM:SS": (90_000, D(seconds=90)),
    }
    frame = pd.DataFrame(
        {f"v{k}": [stored, np.nan] for k, (stored, _) in enumerate(cases.values())}
    )
    formats = dict(zip(frame, cases, strict=True))
    labelled = frame.assign(g=[2.0, 1])
    labels = {"g": {1: "one", 2: "two"}}
    pyreadstat.write_dta(
        labelled,
        str(tmp_path / "a.dta"),
        version=version,
        variable_format=formats,
        variable_value_labels=labels,
    )
    data = read_data(tmp_path / "a.dta")
    assert [present(data[name]) for name in frame] == [[shown] for _, shown in cases.values()]
    assert read_data(tmp_path / "a.dta", columns=["g"]).g.tolist() == ["two", "one"]


def test_a_stata_file_that_is_cut_before_its_labels_is_refused(tmp_path):
    path = tmp_path / "a.dta"
    labels = {"g": {1: "one", 2: "two"}}
    pd.DataFrame({"g": [1, 2]}).to_stata(path, version=118, value_labels=labels)
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b"<lbl>")])
    with pytest.raises(DataError, match="cut short"):
        read_data(path)


def test_the_encoding_of_old_stata_files(tmp_path):
    path = tmp_path / "a.dta"
    word = "Šibenik".encode("cp1252").decode("latin-1")
    frame = pd.DataFrame({"place": [word], "g": [1]})
    frame.to_stata(path, version=114, write_index=False, value_labels={"g": {1: "Zürich"}})
    with pytest.warns(RankregWarning, match="Windows-1252"):
        assert read_data(path).iloc[0].tolist() == ["Šibenik", "Zürich"]
    assert read_data(path, encoding="cp1251").place[0] == "Љibenik"


def test_a_labelled_number_points_to_its_cure(families, tmp_path):
    path = tmp_path / "a.dta"
    data = families.assign(age=families.index % 30 + 20)
    labels = {"age": {age: f"{age} years" for age in range(20, 50)}}
    data.to_stata(path, write_index=False, value_labels=labels)
    with pytest.raises(DataError, match="labels=False"):
        fit("r(child) ~ r(father) + I(age^2)", read_data(path))
    with pytest.warns(RankregWarning, match="30 values gets a dummy.*labels=False"):
        fit("r(child) ~ r(father) + age", read_data(path))
    assert read_data(path, labels=False).age.tolist() == data.age.tolist()


def written(write, suffix):
    def through_a_file(table, folder):
        write(table, folder / f"a.{suffix}")
        return read_data(folder / f"a.{suffix}")

    return through_a_file


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:There is no prediction")
@pytest.mark.parametrize(
    "convert",
    [
        written(parquet.write_table, "parquet"),
        written(feather.write_feather, "feather"),
        written(lambda table, path: pl.from_arrow(table).write_csv(path), "csv"),
        lambda table, _: table,
        lambda table, _: pl.from_arrow(table),
        lambda table, _: table.to_pandas(types_mapper=pd.ArrowDtype),
        lambda table, _: table.to_pandas(integer_object_nulls=True),
    ],
)
@pytest.mark.filterwarnings("ignore:Very few rows")
def test_long_identifiers_stay_apart_beside_a_null(convert, families, tmp_path):
    small = families[["child", "father"]].assign(id=(families.index % 40).where(families.index > 0))
    ids = pa.array([None if np.isnan(code) else 2**55 + int(code) for code in small.id])
    data = convert(pa.table({"child": small.child, "father": small.father, "id": ids}), tmp_path)
    for formula, options in [
        ("r(child) ~ r(father) + fe(id)", {"cluster": "id"}),
        ("r(child) ~ r(father) + C(id)", {}),
        ("r(child) ~ r(id)", {}),
    ]:
        ours = fit(formula, data, **options)
        expected = fit(formula, small, **options)
        assert_allclose(ours.tidy(), expected.tidy())
        if "fe(" in formula:
            assert_allclose(ours.predict(data), expected.predict(small))
    for condition in (f"id == {2**55 + 1}", f"id %in% c({2**55 + 1}, 5)"):
        assert fit("r(child) ~ r(father)", data, subset=condition).nobs == np.sum(small.id == 1)


def shown_by_r(name):
    """Return the table that R wrote as text from the file of this name."""
    path = REFERENCE / "files" / f"{name}.csv"
    return pd.read_csv(path, dtype=str, keep_default_na=False, na_values=["<NA>"])


@pytest.mark.parametrize("name", ["altrep_numbers", "altrep_text"])
def test_r_s_compact_vectors_are_what_r_shows(name):
    table = from_r(f"{name}.rds")
    expected = shown_by_r(name)
    assert list(table) == list(expected)
    for column in expected:
        if name == "altrep_numbers":
            assert present(table[column].astype(float)) == present(expected[column].astype(float))
        else:
            assert present(table[column]) == present(expected[column])
        assert table[column].isna().tolist() == expected[column].isna().tolist()


def test_a_compact_vector_keeps_its_class():
    table = from_r("altrep_classes.rds")
    assert table.day.tolist() == [T("1970-01-04"), T("1970-01-03"), T("1970-01-02")]
    assert table.level.tolist() == ["c", "b", "a"]
    assert table.from_numbers.tolist() == ["1e+05", "7", "1e+05"]
    assert present(table.flag) == [True, False]


def test_r_objects_that_cannot_be_read_are_named(tmp_path):
    with pytest.warns(RankregWarning, match="Left out.*: complex, list"):
        assert from_r("altrep_unusable.rds").x.tolist() == [2, 1]
    with pytest.raises(DataError, match=r"RAW.*saveRDS"):
        from_r("altrep_raw.rds")
    content = gzip.decompress((REFERENCE / "files" / "altrep_numbers.rds").read_bytes())
    (tmp_path / "a.rds").write_bytes(content.replace(b"compact_intseq", b"foreign_vector"))
    with pytest.raises(DataError, match=r"'foreign_vector'.*version = 2"):
        read_data(tmp_path / "a.rds")


def transport_file(path, version, rows=30, name="PARENTS"):
    """Write a table whose rows have 19 bytes, so that few of them end with a record of 80."""
    table = pd.DataFrame({"X": np.arange(1.0, rows + 1), "Y": 1.5, "G": "abc"})
    pyreadstat.write_xport(table, str(path), table_name=name, file_format_version=version)
    return path.read_bytes()


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_tables_is_refused(version, tmp_path):
    path = tmp_path / "a.xpt"
    library_header = 3 * 80
    second = transport_file(path, version, name="CHILDREN")[library_header:]
    path.write_bytes(transport_file(path, version) + second)
    with pytest.raises(DataError, match=r"several tables: PARENTS, CHILDREN\."):
        read_data(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_is_read_only_if_it_is_whole(version, tmp_path):
    path = tmp_path / "a.xpt"
    for rows in (1, 4, 80, 30):
        content = transport_file(path, version, rows)
        assert read_data(path).X.tolist() == list(range(1, rows + 1))
    start_of_rows = content.index(b"HEADER RECORD*******OBS") + 80
    for kept in (19, 25, 80, 400, 19 * 29):
        path.write_bytes(content[: start_of_rows + kept])
        with pytest.raises(DataError, match="cut short"):
            read_data(path)


def test_version_8_of_transport_files_shows_a_cut_between_rows(tmp_path):
    path = tmp_path / "a.xpt"
    content = bytearray(transport_file(path, version=8, rows=160))
    count_at = content.index(b"HEADER RECORD*******OBSV8") + 48
    content[count_at : count_at + 15] = b"%15d" % 160  # as SAS does, but not every pyreadstat
    path.write_bytes(content[: -19 * 80])
    with pytest.raises(DataError, match="cut short"):
        read_data(path)


def test_a_full_temporary_folder_is_named(monkeypatch, tmp_path):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfileobj", fail)
    with pytest.raises(RankregError, match=r"temporary folder.*No space left.*TMPDIR"):
        from_r("days.sav")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(RankregError, match="temporary folder"):
        from_r("days.sav")


def test_arrow_streams(tmp_path):
    table = pa.table({"id": [2**55 + 1, None, 3], "g": ["a", "b", "c"]})
    path = tmp_path / "a.arrow"
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write_table(table, max_chunksize=2)
    assert present(read_data(path).id) == [2**55 + 1, 3]
    assert read_data(path, columns=["g"]).to_dict("list") == {"g": ["a", "b", "c"]}
    content = path.read_bytes()
    for damaged, message in [(content[:-20], "Is it complete"), (2 * content, "goes on after")]:
        path.write_bytes(damaged)
        with pytest.raises(DataError, match=message):
            read_data(path)
    path.write_bytes(content[:-8])
    with pytest.warns(RankregWarning, match="rows may be missing"):
        read_data(path)
