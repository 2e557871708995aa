"""Formulas as people paste them from R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rankreg import FormulaError, RankregError, cstaubest, cstauworst, explain, fit
from tests.support import reference


@pytest.mark.parametrize("case", reference("formulas"), ids=lambda case: case["formula"][11:])
@pytest.mark.filterwarnings("ignore:Dropped from the regression", "ignore:These levels")
@pytest.mark.filterwarnings("ignore:Very few rows")
def test_the_model_is_r_s(case, families):
    m = fit(case["formula"], families)
    assert_allclose(m.fitted().iloc[:8], case["fitted"], rtol=1e-8)
    # What a term learned stays fixed, so that a single new row gets its fitted value.
    assert_allclose(m.predict(families.iloc[[3]]), case["fitted"][3], rtol=1e-8)
    if "NA" not in case["coefficients"]:
        assert_allclose(np.sort(m.coef()), np.sort(case["coefficients"]), rtol=1e-7, atol=1e-10)


def test_a_spline_in_years_of_schooling(families):
    families["years"] = np.where(families.index % 4, 12, 8 + families.index % 11)
    m = fit("r(child) ~ ns(years, df=4)", families)
    assert len(m.coef()) == 5
    families["years"] = families.years.clip(12)  # now the quantiles tie with the boundary
    for basis in ("ns(years, df=2)", "bs(years, df=4)"):
        m = fit(f"I(2 * years) ~ {basis}", families)
        assert_allclose(m.predict({"years": [12, 14.5]}), [24, 29])


def test_a_natural_spline_goes_on_as_a_line(families):
    ends = fit("child ~ ns(age, 3)", families).predict({"age": [60, 70, 80]})
    assert ends.diff().iloc[1] == pytest.approx(ends.diff().iloc[2])


def test_intervals_are_labelled_as_in_r(families):
    families["share"] = families.index % 10 / 10
    names = fit("child ~ 0 + cut(share, 3)", families).coef().index
    assert [n[14:-1] for n in names] == ["(-0.0009,0.3]", "(0.3,0.6]", "(0.6,0.901]"]
    term = "cut(share, seq(0, 0.9, 0.1), right=FALSE, include.lowest=TRUE)"
    columns = fit(f"child ~ 0 + {term}", families).model_matrix()
    assert columns.sum().tolist() == [30] * 8 + [60]
    assert columns.columns[-1].endswith("[[0.8,0.9]]")


def test_the_third_argument_of_cut_can_still_be_right(families):
    fits = [fit(f"child ~ cut(age, c(0, 35, 99), {a}FALSE)", families) for a in ("", "right=")]
    assert_allclose(fits[0].coef(), fits[1].coef())


def test_new_rows_need_no_column_that_was_only_summarised(families):
    m = fit("child ~ I(father - mean(grandfather))", families)
    assert m.predict({"father": families.grandfather.mean()}).item() == pytest.approx(
        m.coef()["Intercept"]
    )


def test_a_range_and_a_summary_in_a_condition(families):
    m = fit("r(child) ~ r(father)", families, subset="age %in% 33:38 & father > median(father)")
    assert (
        m.nobs
        == (families.age.between(33, 38) & (families.father > families.father.median())).sum()
    )


def test_a_comparison_survives_update(families):
    m = fit("r(child) ~ r(father) + (age > 36) + sex", families).update(". ~ . - sex")
    assert list(m.coef().index) == ["Intercept", "r(father)", "(age > 36)[T.True]"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1 | g)", "One bar"),
        ("I(a:b)", "list can only"),
        ("I(a %in% 1:b)", "constant is needed"),
        ("I(a %in% 1:1e9)", "within 100,000 steps"),
        ("cut(a, seq(0, 1, -1))", "reach its end"),
        ("cut(a, 1:3 + 1:2)", "differ in length"),
        ("max(a, b)", r"pmax\(a, b\)"),
        ("r(a, b)", "named options"),
        ("Hmisc::cut2(a)", "package's name"),
    ],
)
def test_what_cannot_be_read_is_refused(right, message):
    with pytest.raises(FormulaError, match=message):
        explain(f"y ~ {right}")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(age, quantile(age))", "include.lowest"),
        ("cut(sex == 'f', quantile(sex == 'f'))", "breaks are equal"),
        ("cut(age, 3, labels=c('a', 'b'))", "3 intervals, but labels= has 2"),
        ("I(age - quantile(age))", "several numbers"),
    ],
)
def test_settings_that_do_not_fit_the_data(term, message, families):
    with pytest.raises(RankregError, match=message):
        fit(f"child ~ {term}", families)


def test_tau_is_two_by_default():
    values = [9, 7, 5, 3]
    se = [0.1] * 4
    assert cstaubest(values, se=se).tolist() == [True, True, False, False]
    assert cstauworst(values, se=se).tolist() == [False, False, True, True]
