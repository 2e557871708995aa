"""A result does not change with the dtype, the order of rows, terms or levels, or a spelling."""

import unicodedata
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rankreg import DataError, FormulaError, compare, fit, frank
from rankreg._utils.precision import as_typed
from tests.support import table

pytestmark = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
DATA = table("families").assign(
    share=lambda d: np.array([0.1, 0.2, 0.3, 0.7])[d.index % 4], code=lambda d: d.family % 5
)
RIGHT_SIDES = [
    "r(share) + C(code)",
    "r(ifelse(age > 35, share, 0.3))",
    "r(pmax(share, 0.3)) + I(share * 10 == 3)",
    "r(father) + cut(share, c(0, 0.1, 0.3, 1))",
    "r(father) + relevel(C(share), ref=0.3)",
    "r(father) + factor(share, levels=c(0.7, 0.3, 0.2, 0.1))",
    "r(father | share) + (share %in% c(0.1, 0.7)) + (share <= 0.2)",
    "r(father):C(code) + round(share, 1)",
    "cr(father | C(share) + code)",
]
FLOATS = ["float32", "Float32", "Float64", "float32[pyarrow]", "object"]
INTEGERS = ["int8", "uint16", "Int64", "float32", "float64", "int32[pyarrow]", "object"]


@pytest.fixture(scope="module")
def clustered_fit():
    """Fits of the unchanged data, against which many examples are compared. Each is made once."""
    return cache(lambda formula: fit(formula, DATA, cluster="family"))


@pytest.mark.slow
@given(*map(st.sampled_from, [RIGHT_SIDES, FLOATS, INTEGERS]), st.booleans())
def test_the_dtype_does_not_matter(clustered_fit, right, floats, integers, as_polars):
    other = DATA.astype({"share": floats, "code": integers, "age": integers, "family": integers})
    expected = clustered_fit(f"r(child) ~ {right}")
    m = fit(f"r(child) ~ {right}", pl.from_pandas(other) if as_polars else other, cluster="family")
    pd.testing.assert_frame_equal(m.tidy(), expected.tidy())
    assert_allclose(m.predict(DATA.head(8)), expected.fitted().head(8))
    assert_allclose(expected.predict(other.head(8)), expected.fitted().head(8))


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=1))
def test_single_precision_values_keep_their_order_and_their_typed_digits(values):
    single = np.array(values, dtype=np.float32)
    assert np.array_equal(as_typed(single).astype(np.float32), single)
    typed = single[(np.abs(single) > 1e-10) & (np.abs(single) < 1e5)]
    assert_allclose(as_typed(typed), typed.astype(str).astype(float), rtol=2e-8)
    assert as_typed(np.float32([0.3, 68.2, 1e-4])).tolist() == [0.3, 68.2, 1e-4]


def test_ranks_against_another_precision():
    assert frank([0.3], against=np.float32([0.1, 0.3, 0.7]), omega=1, increasing=True) == 2 / 3
    assert frank(np.float32([0.7]), against=[0.1, 0.7, 0.9], omega=1, increasing=True) == 2 / 3


SPELLINGS = [int, float, str, np.int64]


@given(st.lists(st.sampled_from(SPELLINGS), min_size=2, max_size=5), st.booleans())
def test_a_label_may_be_a_number_in_one_row_and_text_in_another(
    clustered_fit, spellings, as_category
):
    def mixed(column):
        labels = [spellings[row % len(spellings)](value) for row, value in enumerate(column)]
        return pd.Series(labels, dtype=object).astype("category" if as_category else object)

    formula = "r(child | code) ~ r(father):C(code)"
    m = fit(
        formula, DATA.assign(code=mixed(DATA.code), family=mixed(DATA.family)), cluster="family"
    )
    expected = clustered_fit(formula)
    pd.testing.assert_frame_equal(m.tidy().sort_index(), expected.tidy().sort_index())
    assert_allclose(m.predict(DATA), expected.fitted())


def test_rounding_error_and_the_encoding_of_accents_make_no_new_level():
    composed, apart = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))
    data = DATA.assign(
        town=np.where(DATA.sex == "f", np.where(DATA.index % 2, composed, apart), "Bern"),
        dose=np.where(DATA.sex == "f", np.where(DATA.index % 2, 0.3, 0.1 + 0.2), 0.1),
    )
    expected = fit("r(child) ~ (sex == 'f')", data).tidy()
    for term in ("town", "C(dose)", f"(town == '{apart}')"):
        assert_allclose(fit(f"r(child) ~ {term}", data).tidy(), expected)


NAMES = st.lists(
    st.text(min_size=1, max_size=4).filter(str.isascii), min_size=3, max_size=3, unique=True
)
TERMS = ["r(father):region", "r(grandfather)", "sex:age", "(age > 35)"]


OPTIONS = {"weights": "weight", "cluster": "family", "omega": 0.5}


def answers(model):
    """Return the fitted values, the expected ranks by group, and a test that the slopes agree."""
    return (
        model.fitted().sort_index(),
        model.expected_rank([0.25], "r(father)").tidy(),
        model.test("all slopes are equal").statistic,
    )


@pytest.fixture(scope="module")
def original_answers():
    return answers(fit(f"r(child) ~ {' + '.join(TERMS)}", DATA, **OPTIONS))


@pytest.mark.slow
@given(NAMES, st.permutations(TERMS), st.integers(0, 99), st.booleans())
def test_order_and_spelling_do_not_matter(original_answers, names, terms, seed, reverse):
    spelling = dict(zip(["east", "north", "south"], names, strict=True))
    region = pd.Categorical(DATA.region.map(spelling), sorted(names, reverse=reverse))
    if reverse:
        terms = [":".join(reversed(term.split(":"))) for term in terms]
    data = DATA.assign(region=region).sample(frac=1, random_state=seed)
    fitted, ranks, statistic = answers(fit(f"r(child) ~ {' + '.join(terms)}", data, **OPTIONS))
    original_fitted, original_ranks, original_statistic = original_answers
    assert_allclose(fitted, original_fitted)
    assert_allclose(ranks.loc[names], original_ranks, rtol=1e-6)
    assert statistic == pytest.approx(original_statistic)


WITH_DEGREE = DATA.assign(
    degree=pd.Categorical.from_codes(DATA.family % 3, ["low", "mid", "high"], ordered=True)
)


@pytest.fixture(scope="module")
def degree_fits():
    rights = ("I(degree >= 'mid')", "r(degree)", "factor(degree, labels=c(1, 2, 2))")
    return [fit(f"r(child) ~ {right}", WITH_DEGREE) for right in rights]


@given(st.permutations(["low", "mid", "high"]), st.sampled_from([None, True, False]))
def test_new_rows_take_the_fitted_order_of_levels(degree_fits, order, ordered):
    new = WITH_DEGREE.head(20).assign(degree=lambda d: d.degree.astype(str))
    if ordered is not None:
        new["degree"] = pd.Categorical(new.degree, order, ordered=ordered)
    for m in degree_fits:
        assert_allclose(m.predict(new), m.fitted().head(20))


def test_two_scales_in_different_orders_cannot_be_compared():
    a, b = (pd.Categorical(DATA.sex, list(order), ordered=True) for order in ("fm", "mf"))
    with pytest.raises(DataError, match="different orders"):
        fit("child ~ I(a > b)", DATA.assign(a=a, b=b))


@pytest.mark.parametrize(
    "rights",
    [
        ("r(father) * age", "age * r(father)"),
        ("C(region):log(age)", "np.log(age):factor(region)"),
        ("region + I(age^2) + I(age > 35)", "C(region) + I(age ** 2) + (age > 35)"),
    ],
)
def test_a_table_has_one_row_for_one_coefficient(rights):
    frame = compare([fit(f"r(child) ~ {right}", DATA) for right in rights]).to_frame()
    assert_allclose(frame["(1)"], frame["(2)"], equal_nan=False)


def test_groups_and_hypotheses_in_either_order():
    fits = [fit(f"r(child) ~ r(father):{g}", DATA) for g in ("sex:region", "region:sex")]
    frame = compare([m.expected_rank(0.25) for m in fits]).to_frame()
    assert_allclose(frame["(1)"], frame["(2)"], equal_nan=False)
    m = fit("r(child) ~ r(father) * region", DATA)
    assert m.test("region:r(father) = 0").statistic == m.test("r(father):region = 0").statistic
    assert m.test("region[T.north]:r(father) = 0").df == 1


@pytest.mark.parametrize(
    "form", [lambda s: s.iloc[::-1], lambda s: s.to_numpy(), list, lambda s: pl.Series(s.tolist())]
)
def test_weights_and_clusters_as_values(form):
    data = DATA.set_axis(DATA.index[::-1]).assign(father=lambda d: d.father.mask(d.age == 35))
    expected = fit("r(child) ~ r(father)", data, weights="weight", cluster="family")
    bare = data[["child", "father"]]
    m = fit("r(child) ~ r(father)", bare, weights=form(data.weight), cluster=form(data.family))
    assert_allclose(m.tidy(), expected.tidy())
    assert_allclose(m.update(omega=1).tidy(), expected.tidy())
    with pytest.raises(FormulaError, match="values for the old rows"):
        m.update(data=bare)


def test_values_that_cannot_be_paired_with_the_rows():
    with pytest.raises(DataError, match="index of weights="):
        fit("child ~ age", DATA, weights=DATA.weight.iloc[1:])
    with pytest.raises(DataError, match="299 values, and the data have 300"):
        fit("child ~ age", DATA, cluster=DATA.family.to_numpy()[1:])
