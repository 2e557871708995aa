"""The quick way through a clean text file gives what the usual way gives, whatever is in it."""

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rankreg import DataError, read_data
from rankreg.errors import collected
from rankreg.readers import clean_text, delimited

ROWS = 600
CELLS = [
    *("", " ", "NA", "nan", "-nan", ".", ".a", "inf", "1e5", " 2.5 ", "+3.", ".5", "007", "0x1F"),
    *("1.234", "1,234", "1,5", "1.234,5", "12%", "$4", "9007199254740993", "1e400", "1_000"),
    *("Total", "N", "see the notes", "# a comment", "Zu\u0308rich", "Zürich", "\ufeff1", "income"),
    *('"quoted"', '"2.5"', '"two\nlines"', '"a" ', 'a"b', "a\rb", "\x1a"),
]
LINES = ["", ",,,", "NA,NA,NA,NA", "income,code,town,share", "Source: simulated", "Total,1,x,2.5"]
PLACES = st.sampled_from([0, 1, 300, 450, ROWS - 2, ROWS - 1])


def outcome(path, **options):
    with collected() as warnings:
        try:
            return read_data(path, **options), warnings
        except DataError as error:
            return str(error), warnings


def table(mark):
    rows = [[f"{n / 7:.5f}", str(n), "abc"[n % 3], f"{n / 1000:.3f}"] for n in range(ROWS)]
    return [[cell.replace(".", mark) for cell in row] for row in rows]


@settings(
    max_examples=300,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    cells=st.lists(st.tuples(PLACES, st.integers(0, 3), st.sampled_from(CELLS)), max_size=2),
    extra=st.lists(st.tuples(PLACES | st.just(ROWS), st.sampled_from(LINES)), max_size=1),
    top=st.sampled_from(["", "\ufeff", "A title\n\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    columns=st.sampled_from([None, ["share", "income"], ["town"]]),
)
def test_both_ways_agree(tmp_path, monkeypatch, style, cells, extra, top, newline, columns):
    sep, mark = style
    rows = table(mark)
    for row, column, cell in cells:
        rows[row][column] = cell
    lines = [sep.join(row) for row in rows]
    for place, line in extra:
        lines.insert(place, line.replace(",", sep))
    text = top + "\n".join([sep.join(["income", "code", "town", "share"]), *lines, ""])
    path = tmp_path / "rows.csv"
    path.write_bytes(text.replace("\n", newline).encode())
    with monkeypatch.context() as patch:
        patch.setattr(clean_text, "_BLOCK", 4000)
        found, found_warnings = outcome(path, columns=columns)
        patch.setattr(delimited, "clean_rows", lambda *_: None)
        expected, expected_warnings = outcome(path, columns=columns)
    assert found_warnings == expected_warnings
    if isinstance(expected, str):
        assert found == expected
    else:
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize(("sep", "mark"), [(",", "."), (";", ",")])
def test_a_clean_file_takes_the_quick_way(tmp_path, monkeypatch, sep, mark):
    rows = [["income", "code", "town", "share"], *table(mark), ["NA", "1", '"a"', ""]]
    (tmp_path / "rows.csv").write_text("\r\n".join(map(sep.join, rows)), newline="")
    monkeypatch.setattr("rankreg.readers.table.data_rows", None)
    found = read_data(tmp_path / "rows.csv")
    assert found.loc[7].tolist() == [1.0, 7, "b", 0.007]
    assert found["income"].isna().sum() == 1
