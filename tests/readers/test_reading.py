import bz2
import csv
import errno
import gzip
import io
import lzma
import sys
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from rankreg import DataError, RankregError, RankregWarning, fit, read_data
from rankreg.errors import collected
from rankreg.readers import delimited
from rankreg.readers.options import ReadOptions
from rankreg.readers.reading import parse

CLEAN = pd.DataFrame(
    {
        "income": [1234.5, -0.25, 1_250_000.75, np.nan, 18.0],
        "count": [1000, 25, 3_000_000, 7, 0],
        "place": ["Zürich", "St. Gallen", "a, b; c", "Zürich", None],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEAD, BODY = TEXT.split("\n", 1)


def grouped(thousands, decimal, sep):
    def number(value):
        return f"{value:,}".translate(str.maketrans({",": thousands, ".": decimal}))

    shown = CLEAN.assign(
        **{c: CLEAN[c].map(number, na_action="ignore") for c in ("income", "count")}
    )
    return shown.to_csv(index=False, sep=sep)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", content)
    return buffer.getvalue()


SAME = {
    **{
        name: TEXT.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{f"sep {sep!r}": CLEAN.to_csv(index=False, sep=sep) for sep in "\t;|"},
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "English thousands": grouped(",", ".", ","),
    "German thousands": grouped(".", ",", ";"),
    "Swiss thousands": grouped("'", ".", ";"),
    "French thousands": grouped("\u202f", ",", "\t"),
    "Windows line ends": TEXT.replace("\n", "\r\n"),
    "Mac line ends": TEXT.replace("\n", "\r"),
    "stray spaces": CLEAN.to_csv(index=False, sep="|").replace("|", " |\xa0 "),
    "empty rows": TEXT.replace("\n", "\n\n,,\n"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "title": "Survey, wave 3\n\n" + TEXT,
    "padded title": "Survey,,\nSource:,OECD,\n" + TEXT,
    "Excel's hint": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "Stata's dot": TEXT.replace("\n,7", "\n.,7"),
    "R's NA": TEXT.replace("\n,7", "\nNA,7"),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "decomposed accents": TEXT.replace("ü", "u\u0308"),
    **{f.__module__: f(TEXT.encode()) for f in (gzip.compress, bz2.compress, lzma.compress)},
    "zip": zipped(TEXT),
}


def read(content, name="data.csv", **options):
    content = content.encode() if isinstance(content, str) else content
    return parse(io.BytesIO(content), name, ReadOptions.of(options))


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_saved_another_way_reads_the_same(content):
    assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "Windows-1252.*'Zürich'.*encoding="),
        (TEXT + "Source: the tax office\n", r"Skipped 1 line.*line 7"),
        (TEXT + "1251253,3001032,Total\n", "Skipped 1 line"),
        (HEAD + "\n" + BODY.replace("\n", f"\n{HEAD}\n# a remark\n", 1), "Skipped 2 lines"),
    ],
)
def test_what_is_guessed_or_skipped_is_said(content, message):
    with pytest.warns(RankregWarning, match=message):
        assert_frame_equal(read(content), CLEAN)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_numbers_come_back_exactly(values, style):
    frame = pd.DataFrame({"x": values, "y": 0.5})
    assert read(frame.to_csv(index=False, sep=style[0], decimal=style[1])).x.tolist() == values


@given(st.text('a1,;."\n \t', max_size=40))
def test_any_text_gives_a_table_or_a_data_error(text):
    try:
        with collected():
            assert len(read(text))
    except DataError:
        pass


def test_an_ambiguous_mark_is_settled_by_the_option():
    text = "a;b\n1.234;1\n12.500;2\n"
    with pytest.raises(DataError, match=r"'a' has '1.234' on line 2.*decimal="):
        read(text)
    assert read(text, decimal=",").a.tolist() == [1234, 12500]
    assert read(text, decimal=".").a.tolist() == [1.234, 12.5]
    with pytest.raises(DataError, match="decimal="):
        read('a,answers\n1.234,"1,3"\n2.500,2\n')


def test_a_stray_word_is_named_and_never_becomes_dummies(families):
    text = (
        families.astype({"father": object})
        .assign(father=lambda d: d.father.mask(d.index == 5, "refused"))
        .to_csv(index=False)
    )
    with pytest.warns(RankregWarning, match="'father' has 'refused' on line 7"):
        data = read(text)
    for formula in ("r(child) ~ father", "r(child) ~ r(father)"):
        with pytest.raises(DataError, match="'refused'"):
            fit(formula, data)
    assert read(text, na_values=["refused"]).father.isna().sum() == 1


def test_categories_called_na_stay_and_codes_keep_their_zeros():
    with pytest.warns(RankregWarning, match="Kept as a category.*'NA' on line 2"):
        data = read(
            "country,zip,id,ok,born\nNA,01,9007199254740993,TRUE,2001-02-03\nCH,1,,false,\nNone,20,5,,\n"
        )
    assert data.country.tolist() == ["NA", "CH", "None"]
    assert data.zip.tolist() == ["01", "1", "20"]
    assert data.id[0] == 9007199254740993
    assert (data.ok[1], data.born[0]) == (False, pd.Timestamp("2001-02-03"))


def test_row_names_from_r_and_pandas():
    assert_frame_equal(
        read('"x" "y"\n"1" 5 6\n"2" 7 8\n')[["x", "y"]], read(",x,y\n0,5,6\n1,7,8\n")[["x", "y"]]
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("1,2\n3,4\n", {}, "no names"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "line 3 has 2 fields"),
        ("a,b\n1,2\n4,5,6\n6,7\n", {}, "line 3 has 3 fields"),
        ("a,b\n1,5,2,5\n4,5,6,5\n", {}, "no names|4 fields"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "line 2 has a stray or unclosed quote"),
        (TEXT.encode() + "1,1,Bülach\n".encode("cp1252"), {}, "line 7 is not UTF-8"),
        (gzip.compress(TEXT.encode())[:-20], {}, "cannot be unpacked"),
        (b"PAR1 and no more", {}, "cannot be read as Parquet"),
        (b"\xd0\xcf\x11\xe0", {}, "xlsx"),
        (TEXT, {"sheet": "a"}, "would be ignored"),
        (TEXT, {"encoding": "klingon"}, "text encoding"),
        (TEXT, {"header": 99}, "beyond the end"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(RankregError, match=message):
        read(content, **options)


WRITERS = {
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "parquet": lambda data, path: data.set_index("age").to_parquet(path),
    "xlsx": lambda data, path: data.to_excel(path, index=False, startrow=2, startcol=1),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "rds": lambda data, path: rdata.write_rds(path, data.astype({"sex": object, "region": object})),
    "csv.gz": lambda data, path: data.to_csv(path, index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_fit(suffix, families, tmp_path):
    WRITERS[suffix](families, tmp_path / f"data.{suffix}")
    formula = "r(child) ~ r(father) + age + sex"
    m = fit(formula, read_data(tmp_path / f"data.{suffix}"), weights="weight")
    assert_frame_equal(m.tidy(), fit(formula, families, weights="weight").tidy())


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(suffix, tmp_path):
    data = pd.DataFrame(
        {"word": ["a", "", "b"], "income": [5.0, -9, 7], "school": [2.0, 1, np.nan]}
    )
    labels = {"school": {1: "primary", 2: "college"}, "income": {-9: "refused"}}
    path = tmp_path / f"a.{suffix}"
    if suffix == "dta":
        data.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(data, str(path), variable_value_labels=labels)
    with pytest.warns(RankregWarning, match=r"income \(-9 = 'refused'\)"):
        found = read_data(path)
    assert_allclose(found.income, data.income)
    assert found.school.dtype == pd.CategoricalDtype(["primary", "college"], ordered=True)
    assert (found.school[0], found.school.isna().sum(), found.word.isna().sum()) == (
        "college",
        1,
        1,
    )


def test_a_mistyped_name_gets_a_suggestion(tmp_path):
    (tmp_path / "a.xlsx").touch()
    with pytest.raises(DataError, match=r"Did you mean 'a\.xlsx'"):
        read_data(tmp_path / "a.xslx")


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(RankregError, match=r'pip install "\.\[files\]"'):
        read(b"$FL2")


@pytest.mark.parametrize("code", [-99, "-99", -99.0])
@pytest.mark.parametrize("text", ["a,b\n-99.0,-99\n2.5,1\n", "a;b\n-99,00;-99\n2,5;1\n"])
def test_a_missing_code_matches_the_number_however_it_is_spelled(text, code):
    assert_allclose(read(text, na_values=[code]), [[np.nan, np.nan], [2.5, 1]])


@pytest.mark.parametrize("head", [",wage", '"","wage"', ",,wage"])
def test_row_labels_need_no_names(head):
    labels = head.count(",")
    frame = read(f"{head}\n{'A,' * labels}5.5\n{'B,' * labels}6.5\n{'C,' * labels}7.5\n")
    assert frame.wage.tolist() == [5.5, 6.5, 7.5]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,200.50", "$30,000", "-$5", "($7)", "0"], [1200.5, 30_000, -5, -7, 0]),
        (["1.200,50 €", "3 €"], [1200.5, 3]),
        (["CHF 1'200", "CHF 3.50"], [1200, 3.5]),
        (["12%", "7.5 %", "-1%"], [0.12, 0.075, -0.01]),
        ([" $1,200.00 ", " $(35.00)", " $-   ", "$  7.50"], [1200, -35, 0, 7.5]),
        (["+1", "-2"], [1, -2]),
        (["R$ 3,00", "-R$ 1.200,50", "R$ 7,25-", "R$ -1,00"], [3, -1200.5, -7.25, -1]),
        (["US$1,200.50", "US$ 3"], [1200.5, 3]),
        (["1 200,50 zł", "3 zł"], [1200.5, 3]),
        (["50.00-", "1,200.50-", "7", "1,000-"], [-50, -1200.5, 7, -1000]),
        (["50,00- €", "1.200,50 €"], [-50, 1200.5]),
    ],
)
def test_money_and_percentages(cells, expected):
    assert_allclose(read("a;b\n" + "".join(f"{cell};x\n" for cell in cells)).a, expected)


@pytest.mark.parametrize(
    "cells",
    [
        ("$1", "€2"),
        ("R$ 1", "$2"),
        ("12%", "0.5"),
        ("31/12/60", "01/02/61"),
        ("65-", "20"),
        ("50.-", "7.50"),
        ("-5.0-", "1"),
    ],
)
def test_mixed_units_short_years_and_doubtful_dashes_stay_text(cells):
    with pytest.warns(RankregWarning, match="as text"):
        assert read("a;b\n{};x\n{};y\n".format(*cells)).a.tolist() == list(cells)


@pytest.mark.parametrize(
    "cells",
    [
        ("31/12/1960", "01/02/1961"),
        ("12/31/1960", "2/1/1961"),
        ("31.12.1960", "1.2.1961"),
        ("31dec1960", "01feb1961"),
        ("31-Dec-1960 00:00", "1-Feb-1961 0:00"),
        ("December 31, 1960", "Feb 1, 1961"),
        ("1960/12/31", "1961/02/01"),
        ("1960-12-31T00:00:00Z", "1961-02-01T01:00:00+01:00"),
    ],
)
def test_dates_as_people_write_them(cells):
    found = read("a;b\n{};x\n;y\n{};z\n".format(*cells)).a.dt.tz_localize(None)
    assert found.dropna().to_dict() == {
        0: pd.Timestamp("1960-12-31"),
        2: pd.Timestamp("1961-02-01"),
    }


def test_an_ambiguous_date_is_settled_by_the_option():
    text = "a,b\n01/02/1961,1\n03/04/1959,2\n"
    with pytest.warns(RankregWarning, match="'01/02/1961' on line 2.*dayfirst="):
        assert read(text).a[0] == "01/02/1961"
    assert [read(text, dayfirst=flag).a[0].month for flag in (True, False)] == [2, 1]


@pytest.mark.parametrize("head", [",income,,age", "id,income,,", ",income,,"])
def test_a_header_with_unnamed_columns_is_no_title(head):
    assert read(f"{head}\n0,10,x,31\n1,20,y,32\n").income.tolist() == [10, 20]
    assert list(read(f"{head}\nplace,1990,2000,2010\nx,1,2,3\n"))[:2] == ["place", "1990"]


def test_a_long_field_is_no_error():
    assert len(read(f'a,b\n1,"{"x" * 200_000}"\n2,y\n').b[0]) == 200_000


def test_only_the_columns_asked_for_are_converted():
    text = "a,b,c\n1,NA,5\n2,CH,6\n"
    assert read(text, columns=["c", "a"]).to_dict("list") == {"c": [5, 6], "a": [1, 2]}
    with pytest.raises(DataError, match="columns= has 'd'"):
        read(text, columns=["d"])


LONG = HEAD + "\n" + BODY * 200
FAULTS = [
    "",
    "\n",
    ",,\n",
    f"{HEAD}\n",
    "# note\n",
    '1,2,"a\nb"\n',
    '1,2, "a, b"\n',
    '1,2,"a"b\n',
    "1,2\n",
]
FAULTS += ["1,2,x,\n", "1,2,x,y\n", '1,2,"x\n', "01,x,Total\n", "   \n", '1,2,5" nail\n']


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("columns", [None, ["count"]])
def test_arrow_and_python_parse_a_long_file_alike(fault, columns, monkeypatch):
    def outcome():
        try:
            with collected() as warnings:
                table = read(LONG + fault + BODY * 30 + "9,9,Sum\n", columns=columns)
        except DataError as error:
            return str(error)
        return table.to_csv(), table.dtypes.tolist(), warnings

    monkeypatch.setattr(delimited, "_BLOCK", 1000)
    by_arrow = outcome()
    monkeypatch.setattr(delimited, "_parse_with_arrow", lambda *_: None)
    monkeypatch.setattr(delimited, "_BLOCK", 10**6)
    assert by_arrow == outcome()
    assert "line 100" in str(by_arrow) or "line 115" in str(by_arrow)


@pytest.mark.parametrize("hole", ["", ".", ".e", "NA", "nan"])
def test_a_missing_value_changes_nothing_about_the_others(hole):
    data = read(f"a,b,c\n2,007,{10**20}\n{hole},{hole},{hole}\n3,008,5\n").dropna()
    assert data.to_dict("list") == {"a": [2, 3], "b": ["007", "008"], "c": [str(10**20), "5"]}


@pytest.mark.parametrize(
    "cells",
    [
        ("$1.50", "$2.50", "$3.50 net"),
        ("1961-01-02", "1962-01-02", "0000-00-00"),
        ("5%", "6%", "0.07"),
        ("R$ 1,50", "R$ 2,50", "refused"),
        ("15", "20", "25-30"),
    ],
)
def test_the_cell_at_fault_is_the_one_named(cells):
    with pytest.warns(RankregWarning, match="on line 4"):
        read("a;b\n" + "".join(f"{cell};x\n" for cell in cells))


@pytest.mark.parametrize(
    "foot", ["Total (all regions),9,12\n", "Total,9,12\nMean,3,4\nStd. dev.,2,2\nN,3,3\n"]
)
def test_statistics_below_a_total_are_skipped(foot):
    table = "name,a,b\nx,1,2\nMax,3,4\nN,5,6\n"
    with pytest.warns(RankregWarning, match="Skipped"):
        assert_frame_equal(read(table + foot), read(table))
    assert len(read(table)) == 3


def test_a_total_in_the_first_row_is_skipped():
    with pytest.warns(RankregWarning, match="Skipped"):
        assert read("name,a\nTotal,9\nx,1\ny,3\nz,5\n").a.tolist() == [1, 3, 5]
    assert len(read("sex,a\nTotal,4\nf,1\nm,3\nTotal,6\nf,2\nm,4\n")) == 6


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.1%", "0.7%"], {}, [0.011, 0.007]),
        ([f"{2**60}.0", f"{2**60 + 1}.0"], {}, [2**60, 2**60 + 1]),
        ([f"{2**57}", f"{2**57 + 1}"], {"na_values": [str(2**57)]}, [2**57 + 1]),
        (
            ["2020-01-02 12:30 AM", "2020-01-02 1:30 PM", "2020-01-02 12:30 PM"],
            {},
            [pd.Timestamp(f"2020-01-02 {time}") for time in ("00:30", "13:30", "12:30")],
        ),
    ],
)
def test_values_are_exactly_those_written(cells, options, values):
    data = read("a,b\n" + "".join(f"{cell},x\n" for cell in cells), **options)
    assert data.a.dropna().tolist() == values


@pytest.mark.parametrize("amount", ["{} €", "R$ {}", "{} zł"])
def test_a_point_may_separate_thousands_in_some_currencies(amount):
    with pytest.raises(DataError, match="decimal"):
        read(f"a,b\n{amount.format('1.200')},x\n{amount.format('2.500')},y\n")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("y,x\n1,2.5,\n2,3.5,\n3,1.5,\n", "R's row names"),
        ("Survey\nname,1.5,b\nx,1,2\ny,3,4\nz,5,6\n", "Took line 2"),
        ("a,b\n" + "1,x\n2,y\n" * 10 + "refused,x\nunsure,y\n", "on line 22"),
    ],
)
def test_a_doubtful_reading_is_pointed_out(text, warning):
    with pytest.warns(RankregWarning, match=warning):
        read(text)


def test_a_portable_spss_file_is_named():
    with pytest.raises(DataError, match="SPSS portable"):
        read("ASCII SPSS PORT FILE", "data.por")


@pytest.mark.parametrize(
    "labels",
    [
        ["<18", "18-64", "65+"],
        ["$0 - $9,999", "$10,000 - $19,999", "refused"],
        ["(0,10]", "(10,20]", "(20,30]"],
        ["2019/20", "2020/21", "2021/22"],
        ["2020-01", "2020-02", "2020-03"],
        ["9:30", "12:00", "17:45"],
    ],
)
def test_brackets_and_periods_are_labels_and_need_no_warning(labels):
    with collected() as warnings:
        table = read("a;b\n" + "".join(f"{label};1\n" for label in labels))
    assert table.a.tolist() == labels
    assert warnings == []


@given(st.text('a", \n', max_size=10), st.sampled_from(["", " ", " \xa0"]))
@example('say "hi" , ok', "")
@example('a" \n" ,a', " ")
def test_a_quoted_field_keeps_its_text_whatever_follows_the_quote(text, padding):
    field = '"x' + text.replace('"', '""') + 'x"' + padding
    table = read(f'a,b,c\n{field},nail" ,{field}\n', sep=",", header=1)
    assert table.iloc[0].tolist() == [f"x{text}x", 'nail"', f"x{text}x"]


@settings(max_examples=20)
@given(st.lists(st.datetimes(), min_size=1, max_size=3))
@example([datetime(9999, 12, 31), datetime(1, 1, 1), datetime(1600, 2, 29, 23, 59, 59)])
def test_dates_of_any_century_come_back(times):
    table = read("a,b\n" + "".join(f"{time.isoformat()},1\n" for time in times))
    assert table.a.tolist() == times


def test_a_far_date_keeps_its_zone_and_the_rules_of_leap_years():
    table = read("a,b\n9999-12-31T12:00+01:00,1\n2020-01-01T00:00Z,2\n")
    assert table.a[0].isoformat() == "9999-12-31T11:00:00+00:00"
    with pytest.warns(RankregWarning, match="'2300-02-29' on line 3"):
        read("a,b\n2400-02-29,1\n2300-02-29,2\n")


def long_file(rare_cells, ending="", usual="8"):
    """Return a file whose column `other` has these cells far from both of its ends."""
    others = [usual] * 1500
    for number, cell in enumerate(rare_cells):
        others[700 + 200 * number] = cell
    return "pay;other\n" + "".join(f"1.250;{cell}\n" for cell in others) + ending


@pytest.mark.parametrize("selection", [{}, {"columns": ("pay",)}, {"needed": frozenset(["pay"])}])
@pytest.mark.parametrize(
    ("rare_cells", "ending", "pay"),
    [
        (["7,5"], "", 1250),
        (["7.5"], "", 1.25),
        (["7,5"], "1.250;Total\n", 1250),
        (["7,5%", "€3"], "", 1250),
        ([], "", None),
        (["7,5", "word"], "", None),
        (["7,5", "7.5"], "", None),
        (["word"], "1.250;7,5\n", None),
    ],
)
def test_the_decimal_mark_is_the_same_for_any_columns(
    rare_cells, ending, pay, selection, monkeypatch
):
    monkeypatch.setattr(delimited, "_BLOCK", 600)
    file = io.BytesIO(long_file(rare_cells, ending).encode())
    with collected():
        if pay is None:
            with pytest.raises(DataError, match="decimal="):
                parse(file, "a.csv", ReadOptions(**selection))
        else:
            assert set(parse(file, "a.csv", ReadOptions(**selection)).pay) == {pay}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "cp932", "iso2022_jp"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_other_columns_can_be_read_again_in_any_encoding(encoding, line_end, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 600)
    content = long_file(["7,5"]).replace("other", "§").replace("\n", line_end).encode(encoding)
    assert read(content, columns=["pay"], encoding=encoding).pay.tolist() == [1250] * 1500


@pytest.mark.parametrize("columns", [None, ["pay"]])
def test_a_category_called_total_is_kept_for_any_columns(columns, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 600)
    text = long_file(["Total"], ending="1.250;Total\n", usual="Shell")
    assert len(read(text, columns=columns, decimal=".")) == 1501


def test_a_name_that_is_too_long_is_said_to_be():
    with pytest.raises(DataError, match="name is too long") as caught:
        read_data("a,b\n" + "1,2\n" * 2000)
    assert len(str(caught.value)) < 250


@pytest.mark.parametrize("start", [b"a,b\n", b"<stata_dta>", b"\x1f\x8b"])
def test_a_failing_disk_is_not_blamed_on_the_data(start):
    class Failing(io.BytesIO):
        def read(self, size=-1):
            if size != 32:  # the signature can still be read
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    with pytest.raises(DataError, match=r"^cannot read a: Input/output error\.$"):
        parse(Failing(start), "a", ReadOptions())
