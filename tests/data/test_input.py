import ast
import datetime
import decimal
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from rankreg import DataError, FormulaError, RankregWarning, fit

FORMULA = "r(child) ~ r(father_school) + age + sex + flag"
TABLES = {
    "dict": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).cast({"sex": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "small integers": lambda d: d.astype({"father_school": "UInt8", "age": "float32"}),
    "sparse": lambda d: d.astype({"age": pd.SparseDtype(float)}),
    "decimals": lambda d: d.assign(child=d.child.map(decimal.Decimal)),
    "unused level": lambda d: d.assign(sex=pd.Categorical(d.sex, ["?", "f", "m"])),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_every_kind_of_table_gives_the_same_fit(convert, families):
    families["flag"] = families.grandfather > 30
    row = np.arange(300)
    holes = families.assign(
        age=families.age.mask(row % 7 == 0),
        sex=families.sex.mask(row % 11 == 0),
        flag=families.flag.astype(object).mask(row % 13 == 0, None),
    )
    with pytest.warns(RankregWarning, match=r"Dropped 85 rows .*age: 43, sex: 28, flag: 24"):
        m = fit(FORMULA, convert(holes))
    assert_frame_equal(m.tidy(), fit(FORMULA, families.loc[holes.dropna().index]).tidy())
    assert "215 used, dropped 85 incomplete" in m.summary()


def test_nan_in_an_arrow_column_is_missing(families):
    values = pa.array([np.nan, *families.age[1:]], from_pandas=False)
    with pytest.raises(DataError, match="age: 1"):
        fit(
            "r(child) ~ age",
            families.assign(age=pd.arrays.ArrowExtensionArray(values)),
            missing="raise",
        )


START = pd.Timestamp("1969-12-20")
WORDS = [f"level {100 - i}" for i in range(30)]
ORDERED = {
    "dates": lambda s: START + pd.to_timedelta(s, unit="D"),
    "zoned dates": lambda s: (START + pd.to_timedelta(s, unit="D")).dt.tz_localize("UTC"),
    "date objects": lambda s: s.map(lambda k: datetime.date(1500 + 20 * k, 1, 1)),
    "arrow dates": lambda s: (START + pd.to_timedelta(s, unit="D")).astype("date32[pyarrow]"),
    "durations": lambda s: pd.to_timedelta(s, unit="h"),
    "periods": lambda s: pd.Series(pd.PeriodIndex.from_ordinals(s, freq="M")),
    "ordered categories": lambda s: pd.Categorical.from_codes(s, WORDS, ordered=True),
    "huge integers": lambda s: s + 2**60,
}


@pytest.mark.parametrize("convert", ORDERED.values(), ids=ORDERED)
def test_anything_with_an_order_can_be_ranked(convert, families):
    formula = "r(child) ~ r(father_school, increasing=False)"
    other = families.assign(father_school=convert(families.father_school))
    m = fit(formula, other)
    plain = fit(formula, families)
    assert_frame_equal(m.tidy(), plain.tidy())
    assert_allclose(m.predict(other.head(3)), plain.fitted().head(3))


def test_polars_enums_dates_and_booleans_can_be_ranked(families):
    words = [WORDS[k] for k in families.father_school]
    data = pl.DataFrame(
        {
            "y": [datetime.date(2000, 1, k) for k in families.child_school],
            "x": pl.Series(words, dtype=pl.Enum(WORDS)),
            "z": list(families.sex == "m"),
        }
    )
    plain = fit("r(child_school) ~ r(father_school) + r(1 * (sex == 'm'))", families)
    assert_allclose(fit("r(y) ~ r(x) + r(z)", data).tidy(), plain.tidy())


def test_the_data_are_never_modified_and_later_changes_do_not_reach_the_fit(families):
    before = families.copy()
    m = fit("r(child) ~ r(father) + age", families, weights="weight")
    assert_frame_equal(families, before)
    families.loc[:, ["child", "age", "weight"]] = 1
    expected = fit("r(child) ~ r(father) + age", before, weights="weight").tidy()
    assert_frame_equal(m.tidy(), expected)
    assert_frame_equal(m.update().tidy(), expected)


def test_names_and_levels_that_mean_something_to_formulaic(families):
    odd = families.rename(columns={"age": "1", "sex": "scale", "region": "a:b"})
    odd["scale"] = odd["scale"].map({"f": "__f", "m": "__m"})
    m = fit("r(child) ~ `1` + scale + `a:b`", odd)
    assert list(m.coef().index)[1:4] == ["1", "scale[T.__m]", "a:b[T.north]"]
    assert_allclose(m.tidy(), fit("r(child) ~ age + sex + region", families).tidy())


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("r(child) ~ r(father)", {"father": [np.inf] + [1] * 299}, "father is infinite.*index 0"),
        ("r(child) ~ log(age - 30)", {}, r"log\(age - 30\) is infinite or undefined.*age is 29"),
        ("r(child) ~ I(log(age - 35) > 1)", {}, "undefined"),
        ("r(child) ~ r(father)", {"father": 3}, "father has the same value"),
        ("child ~ r(father)", {"child": 3}, "child has the same value"),
        ("r(child) ~ r(region)", {}, "region cannot be ranked"),
        ("r(child) ~ r(x)", {"x": [*range(299), "n/a"]}, "one is 'n/a'"),
        ("r(child) ~ x", {"x": [*map(str, range(299)), "n/a"]}, "300 dummies.*'n/a'"),
        ("sex ~ r(father)", {}, "outcome sex must be numbers"),
        ("r(child) ~ x", {"x": START}, "holds dates"),
        ("r(child) ~ r(x)", {"x": np.arange(300, dtype="uint64") + 2**63}, "15th digit"),
        ("r(child) ~ C(x)", {"x": [10**20 + k % 3 for k in range(300)]}, "15th digit"),
        ("r(child) ~ r(x)", {"x": pd.to_datetime(10**18 + np.arange(300))}, "15th digit"),
        ("r(child) ~ x", {"x": 1j}, "complex"),
        ("r(child) ~ x", {"x": np.arange(300) * 1e200}, "Rescale"),
        ("r(child) ~ Intercept", {"Intercept": range(300)}, "both be named"),
        ("r(child) ~ C(x)", {"x": range(300)}, "too few rows"),
        ("r(child) ~ C(child):C(father)", {}, "limit is 10,000"),
        ("r(child) ~ r(father):C(g)", {"g": np.arange(300) // 2}, r"C\(g\) = 0 \(2 rows\)"),
        ("r(child) ~ r(x):sex", {"x": lambda d: d.sex == "f"}, r"a single value of r\(x\)"),
        ("r(child) ~ r(father | x)", {"x": range(300)}, "never varies within the cells of x"),
        ("r(child) ~ r(father)", {"father": np.nan}, "no rows are left.*father: 300"),
    ],
)
def test_unusable_data_are_named(formula, change, message, families):
    with pytest.raises(DataError, match=message):
        fit(formula, families.assign(**change))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 2], "not a list"),
        (pl.LazyFrame({"y": ["a"], "x": [1]}).cast(pl.Int64), "could not be computed"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "one length"),
        ({"y": pd.Series([1, 2]), "x": pd.Series([1, 2], [1, 0])}, "different indexes"),
        ({"y": [1, 2], "x": [2, 1]}, "too few rows"),
        ({"y": [], "x": []}, "no rows"),
        (pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "more than one column"),
    ],
)
def test_unusable_tables(data, message):
    with pytest.raises(DataError, match=message):
        fit("r(y) ~ r(x)", data)


def test_collinear_columns_are_dropped_and_listed(families):
    with pytest.warns(RankregWarning, match=r"collinear\): twice"):
        m = fit("r(child) ~ r(father) + age + twice + sex", families.assign(twice=2 * families.age))
    assert_frame_equal(m.tidy(), fit("r(child) ~ r(father) + age + sex", families).tidy())
    assert "Collinear   dropped twice" in m.summary()
    new = {"father": 30, "age": 40, "sex": "f"}
    assert np.isfinite(m.predict(new | {"twice": 80})).all()
    with pytest.raises(DataError, match="depend on twice"):
        m.predict(new | {"twice": 10})


def test_a_rank_that_the_controls_determine_gets_no_slope(families):
    with pytest.warns(RankregWarning, match=r"collinear\): r\(age\)\."):
        m = fit("r(child) ~ r(age) + C(age)", families)
    assert "r(age)" not in m.coef()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("r(child) ~ r(father):age", {}, r"write C\(age\)"),
        ("r(child) ~ r(father) + sex", {"subset": "sex == 'f'"}, "sex has a single level"),
        ("r(child) ~ r(father)", {"subset": "region != 'nroth'"}, "Did you mean 'north'"),
        ("r(child) ~ r(father):I(g < 2)", {}, "Very few rows carry"),
        ("r(ifelse(sex == 'f', pmax(child, 45), child) | sex) ~ age", {}, "Use omega=0.5"),
        ("cr(child_school) ~ cr(father_school) | age", {"grid": 9}, "grid= has no effect"),
        ("r(child) ~ age", {"ranks_from": "all"}, "no effect"),
        ("r(child | family) ~ age", {}, "small cells"),
        ("r(child) ~ r(father) + I(g + 1) + fe(g)", {}, "the fixed effects absorb them: I"),
        ("r(child) ~ r(father) + C(child_school)", {}, "each lie in one row"),
        ("r(child) ~ r(father) + age * age", {}, "multiplies age by itself"),
    ],
)
@pytest.mark.filterwarnings("ignore:Very few rows")
def test_likely_mistakes_get_a_warning(formula, options, message, families):
    with pytest.warns(RankregWarning, match=message) as caught:
        fit(formula, families.assign(g=families.index // 3), **options)
    assert caught[0].filename == __file__


def test_several_columns_where_one_is_needed(families):
    with pytest.raises(FormulaError, match="several columns"):
        fit("r(poly(child, 2)) ~ age", families)


def test_writing_to_the_user_s_arrays_leaves_the_standard_errors_alone():
    x, y, w = np.random.default_rng(0).normal(size=(3, 200))
    data = pd.DataFrame({"x": x, "y": y, "w": w}, copy=False)
    expected = fit("y ~ 0 + r(x) + w", data).se()
    late = fit("y ~ 0 + r(x) + w", data)
    for values in (x, y, w):
        values *= -10
    assert late.se().tolist() == expected.tolist()


def test_new_rows_in_single_precision_tie_with_the_fitted_values():
    k = np.repeat([0.1, 0.2, 0.3, 0.7], 50)
    m = fit("r(y) ~ r(k)", {"k": k, "y": k + np.random.default_rng(0).normal(size=200)})
    assert m.predict({"k": np.float32(k)}).tolist() == pytest.approx(m.fitted().tolist())


def test_single_and_double_precision_tie_in_one_column():
    k = np.repeat([0.1, 0.2, 0.3, 0.7], 50)
    y = k + np.random.default_rng(0).normal(size=200)
    mixed = pd.Series(
        [np.float32(value) if row % 2 else value for row, value in enumerate(k)], dtype=object
    )
    ours, clean = (
        fit("r(y) ~ r(k)", {"k": column, "y": y}).coef().tolist() for column in (mixed, k)
    )
    assert ours == clean


def test_the_order_of_a_ranked_category_is_shown_and_non_answers_are_queried(families):
    levels = ["low", "unused", "high", "Don't know"]
    families["answer"] = pd.Categorical.from_codes([0, 2, 3] * 100, levels, ordered=True)
    with pytest.warns(RankregWarning, match="gives a rank to") as caught:
        m = fit("r(answer, increasing=False) ~ age", families)
    assert "Don't know < high < low" in " ".join(m.summary().split())
    cure = re.search(r"subset=(.*)\.$", str(caught[0].message))[1]
    assert m.update(subset=ast.literal_eval(cure)).nobs == 200


def test_the_habits_of_other_software_get_their_cure(families):
    for formula, cure in {
        "r(child) ~ i.region": r"write C\(region\)",
        "r(child) ~ age#age": "Write a:b",
        "r(child) ~ ln(age)": "Did you mean 'log'",
        "r(child) ~ me(father, reliability=0)": "all measurement error",
    }.items():
        with pytest.raises(FormulaError, match=cure):
            fit(formula, families)
    with pytest.raises(DataError, match="formula comes first"):
        fit(families, "r(child) ~ age")
    with pytest.raises(DataError, match=r"sex has 'f', 'm'|sex has 'm', 'f'"):
        fit("r(child) ~ age", families, subset="sex == 1")
