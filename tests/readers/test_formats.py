import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pyarrow import feather, parquet

from rankreg import DataError, RankregWarning, fit, read_data
from tests.support import REFERENCE

T, D = pd.Timestamp, pd.Timedelta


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
    frame = pd.DataFrame({f"v{k}": [own[0], np.nan] for k, own in enumerate(cases.values())})
    formats = dict(zip(frame, cases, strict=True))
    labelled, labels = frame.assign(g=[2.0, 1]), {"g": {1: "one", 2: "two"}}
    pyreadstat.write_dta(
        labelled,
        str(tmp_path / "a.dta"),
        version=version,
        variable_format=formats,
        variable_value_labels=labels,
    )
    data = read_data(tmp_path / "a.dta")
    assert [present(data[name]) for name in frame] == [[own[1]] for own in cases.values()]
    assert read_data(tmp_path / "a.dta", columns=["g"]).g.tolist() == ["two", "one"]


def test_the_encoding_of_old_stata_files(tmp_path):
    path, word = tmp_path / "a.dta", "Šibenik".encode("cp1252").decode("latin-1")
    frame = pd.DataFrame({"place": [word], "g": [1]})
    frame.to_stata(path, version=114, write_index=False, value_labels={"g": {1: "Zürich"}})
    with pytest.warns(RankregWarning, match="Windows-1252"):
        assert read_data(path).iloc[0].tolist() == ["Šibenik", "Zürich"]
    assert read_data(path, encoding="cp1251").place[0] == "Љibenik"


def test_a_labelled_number_points_to_its_cure(families, tmp_path):
    path, data = tmp_path / "a.dta", families.assign(age=families.index % 30 + 20)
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
def test_long_identifiers_stay_apart_beside_a_null(convert, families, tmp_path):
    small = families[["child", "father"]].assign(id=(families.index % 40).where(families.index > 0))
    ids = pa.array([None if np.isnan(own) else 2**55 + int(own) for own in small.id])
    data = convert(pa.table({"child": small.child, "father": small.father, "id": ids}), tmp_path)
    for formula, options in [
        ("r(child) ~ r(father) + fe(id)", {"cluster": "id"}),
        ("r(child) ~ r(father) + C(id)", {}),
        ("r(child) ~ r(id)", {}),
    ]:
        ours, expected = (fit(formula, own, **options) for own in (data, small))
        assert_allclose(ours.tidy(), expected.tidy())
        if "fe(" in formula:
            assert_allclose(ours.predict(data), expected.predict(small))
    for condition in (f"id == {2**55 + 1}", f"id %in% c({2**55 + 1}, 5)"):
        assert fit("r(child) ~ r(father)", data, subset=condition).nobs == np.sum(small.id == 1)


def test_excel_s_escaped_line_breaks(tmp_path):
    pd.DataFrame({"note": ["a_x000D_\nb", "c"], "y": 1}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read_data(tmp_path / "a.xlsx").note.tolist() == ["a\nb", "c"]


def test_cells_of_excel_that_only_look_filled_are_reported(tmp_path):
    book = openpyxl.Workbook()
    for row in (["place", "a"], ["north", 1], [None, "=B2*2"], ["south", 3]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(RankregWarning) as caught:
        read_data(tmp_path / "a.xlsx")
    assert "no stored result" in str(caught[0].message)
    assert "A2:A3" in str(caught[1].message)
