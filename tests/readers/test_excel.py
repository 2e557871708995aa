import tracemalloc
import warnings
import zipfile

import openpyxl
import pytest

from rankreg import DataError, RankregWarning, read_data


@pytest.fixture
def book():
    return openpyxl.Workbook()


@pytest.fixture
def read(book, tmp_path):
    """A function that adds rows to the workbook's first sheet, saves it, and reads it."""

    def save_and_read(rows=(), **options):
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "a.xlsx")
        return read_data(tmp_path / "a.xlsx", **options)

    return save_and_read


@pytest.mark.parametrize("text", ["2,125", "2.125"])
def test_a_stored_number_is_no_evidence_of_the_decimal_mark(text, read):
    with pytest.raises(DataError, match=f"'{text}' on line 3.*decimal="):
        read([["a", "b"], [1.5, 0.5], [text, 2.5], [3.125, 7]])
    mark = text[1]
    other_mark = "." if mark == "," else ","
    assert read(decimal=mark).a.tolist() == [1.5, 2.125, 3.125]
    assert read(decimal=other_mark).a.tolist() == [1.5, 2125, 3.125]


@pytest.mark.parametrize("columns", [None, ["a"]])
@pytest.mark.parametrize(("text", "expected"), [("3,5", 2.125), ("3.5", 2125)])
def test_text_in_another_column_is_evidence(text, expected, columns, read):
    table = read([["a", "b"], [1.234, 0.5], ["2,125", text]], columns=columns)
    assert table.a.tolist() == [1.234, expected]


def test_stored_numbers_are_never_read_as_thousands(read):
    table = read([["a", "b"], [1.234, 2], [2.125, "3,5"], [7, 1.234]])
    assert table.to_dict("list") == {"a": [1.234, 2.125, 7], "b": [2, 3.5, 1.234]}


@pytest.mark.parametrize("decimal", [None, ","])
def test_numbers_among_names_and_labels_keep_their_spelling(decimal, read):
    rows = [["g", 0.125], ["A", 1], [1.125, 2], ["B", 3], [9.875, 4]]
    table = read(rows, decimal=decimal, na_values=[9.875])
    assert list(table) == ["g", "0.125"]
    assert table.g.dropna().tolist() == ["A", "1.125", "B"]


def test_escaped_line_breaks(read):
    assert read([["note", "y"], ["a_x000D_\nb", 1], ["c", 2]]).note.tolist() == ["a\nb", "c"]


@pytest.mark.parametrize("content", [None, " ", "remark"])
def test_a_cell_far_to_the_right_costs_no_memory(content, book, read):
    read([["y", "x"], *([row, row % 7] for row in range(300))])
    book.active["XFD2"].font = openpyxl.styles.Font(bold=True)
    book.active["XFD2"] = content
    tracemalloc.start()
    table = read()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert list(table) == (["y", "x", "column_16384"] if content == "remark" else ["y", "x"])
    assert peak < 10e6  # 300 rows of 16,384 cells would take 39 MB


def test_several_sheets_need_a_choice(book, read):
    second = book.create_sheet("second")
    second.append(["b"])
    second.append([2])
    with pytest.raises(DataError, match=r"several sheets.*sheet=.*'Sheet', 'second'"):
        read([["a"], [1]])
    assert read(sheet="second").to_dict("list") == {"b": [2]}
    with pytest.raises(DataError, match="no sheet 'third'"):
        read(sheet="third")


def test_cells_that_only_look_filled_are_reported_for_their_own_sheet(book, read):
    other = book.create_sheet("a & b", index=0)
    for row in (["place", "a"], ["north", 1], [None, "=B2*2"], ["south", 3]):
        other.append(row)
    other.merge_cells("A2:A3")
    book.active = 1
    assert read([["x"], [1]], sheet="Sheet").x.tolist() == [1]  # a warning would be an error
    with pytest.warns(RankregWarning) as caught:
        read(sheet="a & b")
    assert "no stored result" in str(caught[0].message)
    assert "A2:A3" in str(caught[1].message)


def test_a_merged_title_needs_no_warning(book, read):
    for row in (["Survey of incomes"], [], ["a", "b"], [1, 2], [3, 4]):
        book.active.append(row)
    book.active.merge_cells("A1:B2")
    assert read().to_dict("list") == {"a": [1, 3], "b": [2, 4]}


def test_features_that_openpyxl_lacks_need_no_warning(read, tmp_path):
    read([["a"], [1]])
    validation = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst>'
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as extended,
    ):
        for name in plain.namelist():
            content = plain.read(name).replace(b"</worksheet>", validation + b"</worksheet>")
            extended.writestr(name, content)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert read_data(tmp_path / "b.xlsx").a.tolist() == [1]
