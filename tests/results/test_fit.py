import dataclasses
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from rankreg import DataError, FormulaError, RankregError, RankregWarning, fit
from tests.support import reference
from tests.support import table as reference_table

FORMULA = "r(child) ~ r(father) + age + sex"


@pytest.fixture(scope="module")
def ordinary():
    """A fit never changes, so the tests can share it."""
    return fit(FORMULA, reference_table("families"))


def test_tidy_holds_z_tests_and_matching_intervals(ordinary):
    table = ordinary.tidy(0.9)
    assert_allclose(table.p_value, 2 * stats.norm.sf(abs(table.estimate / table.std_error)))
    bounds = stats.norm.interval(0.9, table.estimate, table.std_error)
    assert_allclose(table[["lower", "upper"]].T, bounds)
    with pytest.raises(RankregError, match="below 1"):
        ordinary.confint(95)


def test_row_results_carry_the_index_of_the_data(families):
    families.index = [f"row {i // 2}" for i in range(300)]
    families.iloc[0, 0] = np.nan
    with pytest.warns(RankregWarning):
        m = fit(FORMULA, families)
    for result in (m.fitted(), m.resid(), m.ranks(), m.model_matrix(), m.influence()):
        assert result.index.equals(families.index[1:])
    assert_allclose(m.model_matrix() @ m.coef() + m.resid(), m.ranks()["r(child)"])


def test_a_fit_cannot_be_changed(families):
    m = fit("child ~ age", families)
    before = m.tidy(), m.fitted()
    for result in (m.coef(), m.se(), m.vcov(), m.model_matrix(), m.resid(), m.influence()):
        result.iloc[:] = 0
    assert_frame_equal(m.tidy(), before[0])
    assert m.fitted().equals(before[1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        m.nobs = 1


def test_predict_agrees_with_r(families):
    case = reference("others")["predict"]
    m = fit(case["formula"], families, omega=case["omega"])
    assert_allclose(m.predict(case["new"]), case["value"], rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r(child) ~ r(father | sex) + poly(age, 2) + scale(grandfather):region", {}),
        ("cr(child) ~ cr(father):sex | ns(age, 2) + sex", {"tails": 30, "link": "probit"}),
        (FORMULA, {"inference": "bootstrap", "reps": 20}),
        ("cr(child) ~ cr(father) | region", {"debias": True}),
    ],
)
def test_a_pickled_fit_still_works(formula, options, families):
    m = fit(formula, families, **options)
    loaded = pickle.loads(pickle.dumps(m))
    assert loaded.summary() == m.summary() == loaded.update().summary()
    assert_allclose(loaded.predict(families.iloc[[3]]), m.fitted().iloc[[3]])
    assert_frame_equal(pickle.loads(pickle.dumps(m.spearman())).tidy(), m.spearman().tidy())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sex": "x"}, "level 'x'"),
        ({"father": "high"}, "cannot be ranked"),
        ({"age": "old"}, "must be numbers"),
        ({"sex": "f", "region": "east"}, "no row with sex = f, region = east"),
    ],
)
def test_predict_refuses_what_it_cannot_rank(change, message, families):
    data = families.query("sex == 'm' or region != 'east'")
    m = fit("r(child) ~ r(father | sex + region) + age", data)
    with pytest.raises(DataError, match=message):
        m.predict({"father": 30, "age": 35, "sex": "m", "region": "east"} | change)


def test_update_keeps_the_options_that_still_apply(families):
    m = fit("cr(child) ~ cr(father) | age", families, link="probit", weights="weight")
    expected = fit(FORMULA, families, weights="weight", omega=0)
    updated = m.update("r(child) ~ r(father) + age").update(". ~ . + sex", omega=0)
    assert_frame_equal(updated.tidy(), expected.tidy())
    assert m.update(weights=None).plan.options.chosen() == {"link": "probit"}


def test_no_inference_gives_no_made_up_errors(families):
    m = fit(FORMULA, families, inference="none")
    assert list(m.tidy()) == ["estimate"]
    assert "Inference   none" in m.summary()
    with pytest.raises(RankregError, match="inference='none'"):
        m.se()


@pytest.mark.parametrize("weights", [None, "weight"])
def test_compare_errors_shows_what_ordinary_software_prints(weights, families):
    m = fit(FORMULA, families, weights=weights)
    model = sm.WLS(m.ranks().iloc[:, 0], m.model_matrix(), families.weight if weights else 1.0)
    expected = np.column_stack([m.se(), model.fit().bse, model.fit(cov_type="HC0").bse])
    assert_allclose(m.compare_errors()[["correct", "homoskedastic", "eicker_white"]], expected)


@pytest.mark.parametrize(
    "formula", ["r(child_school) ~ r(father_school)", "cr(child_school) ~ cr(father) | age"]
)
@pytest.mark.filterwarnings("ignore:.*heavy ties")
def test_tie_sensitivity_is_the_fit_at_each_omega(formula, families):
    table = fit(formula, families).tie_sensitivity()
    for omega in (0, 0.5, 1):
        assert_allclose(table.loc[omega], fit(formula, families, omega=omega).tidy())


def test_the_summary_says_when_ties_matter(families):
    assert "Ties matter" not in fit("r(child) ~ r(father)", families).summary()
    assert "Ties matter" in fit("r(child_school) ~ r(father_school)", families).summary()


def test_wald_tests(families):
    m = fit("r(child) ~ r(father):region", families, small_sample=False)
    a, b, c = (f"r(father):region[{region}]" for region in ("east", "north", "south"))
    contrast = np.array([[0, 0, 0, 1, -1, 0], [0, 0, 0, 0, 1, -1]])
    gap = contrast @ m.coef()
    expected = gap @ np.linalg.solve(contrast @ m.vcov().to_numpy() @ contrast.T, gap)
    results = [
        m.test(f"{a} = {b} = {c}"),
        m.test([f"{a} - {b} = 0", f"2 * ({b} + 1) == {c} / 0.5 + 2", f"`{a}` = {c}"]),
        m.test("all slopes are equal"),
        m.update(". ~ r(father) * region").test("all slopes are equal"),
    ]
    for result in results:
        assert_allclose([result.statistic, result.df], [expected, 2])
        assert result.p_value == pytest.approx(stats.chi2.sf(expected, 2))


def test_hypotheses_name_any_estimate(families):
    m = fit("r(child) ~ r(father) + r(grandfather) + age + I(age^2) + age:sex", families)
    for name in m.coef().index:
        assert m.test(f"{name} = 0").p_value == pytest.approx(m.tidy().p_value[name])
    assert m.test("I(age ^ 2) = 0").df == 1
    equal = m.test("r(father) = r(grandfather)").statistic
    assert m.test("all slopes are equal").statistic == pytest.approx(equal)
    slope_is_zero = m.test("r(father) = 0").statistic
    assert m.expected_rank([0.25, 1]).test("[0.25] = [1]").statistic == pytest.approx(slope_is_zero)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("r(fathr) = 0", r"Did you mean 'r\(father\)'"),
        ("sex[m] = 0", r"named Intercept, r\(father\), age, sex\[T.m\]"),
        ("age / 0 = 0", "division by zero"),
        ("age = 0, age = 1", "contradict"),
        ("age = age", "says nothing"),
        ("all slopes are equal", "no slopes to compare"),
        (3, "is text"),
    ],
)
def test_bad_hypotheses(hypothesis, message, ordinary):
    with pytest.raises(FormulaError, match=message):
        ordinary.test(hypothesis)


def test_rank_sets_of_a_fit_compare_like_with_like(families):
    grouped = fit("r(child) ~ r(father):region + age", families)
    slopes = grouped.coef().filter(like="r(father)")
    assert grouped.rank_sets().rank.to_dict() == slopes.rank(ascending=False).to_dict()
    assert len(fit("r(child) ~ 0 + region", families).rank_sets().rank) == len(slopes)
    for formula in ("r(child) ~ r(father) * region", "r(child) ~ region", "r(child) ~ r(father)"):
        with pytest.raises(FormulaError, match="different kinds"):
            fit(formula, families).rank_sets()


def test_a_significance_level_given_as_the_coverage_is_queried(families):
    with pytest.warns(RankregWarning, match="Did you mean level=0.95"):
        fit("r(child) ~ r(father)", families).confint(0.05)


@pytest.mark.parametrize("formula", [FORMULA, "r(child) ~ r(father) + C(g)"])
def test_compare_errors_adds_the_ordinary_clustered_error(formula, families):
    data = families.assign(g=families.index % 50)
    m = fit(formula, data, weights="weight", cluster="family", small_sample=False)
    clusters = {"groups": data.family, "use_correction": False}
    theirs = sm.WLS(m.ranks().iloc[:, 0], m.model_matrix(), data.weight).fit(
        cov_type="cluster", cov_kwds=clusters
    )
    count = data.family.nunique()
    assert_allclose(m.compare_errors().clustered, theirs.bse * np.sqrt(count / (count - 1)))


@pytest.mark.parametrize(
    ("formula", "term", "names"),
    [
        ("r(child) ~ r(father) + region", "region", "region"),
        ("r(child) ~ r(father) * region", "r(father) : region", "r(father):"),
        ("r(child) ~ r(father) + poly(age, 3)", "poly(age,3)", "poly"),
        ("r(child) ~ r(father) + sex:region", "sex:region", "["),
    ],
)
def test_a_whole_term_can_be_tested(formula, term, names, families):
    m = fit(formula, families)
    coefficients = m.coef().filter(like=names)
    expected = coefficients @ np.linalg.solve(
        m.vcov().loc[coefficients.index, coefficients.index], coefficients
    )
    for text in (f"{term} = 0", f"{term} == 0.0, {coefficients.index[0]} = 0"):
        assert_allclose([m.test(text).statistic, m.test(text).df], [expected, len(coefficients)])


def test_a_term_with_no_baseline_is_not_tested_against_zero(families):
    m = fit("r(child) ~ r(father):region + sex", families)
    with pytest.raises(FormulaError, match="no baseline"):
        m.test("region = 0")
    with pytest.raises(FormulaError, match="only be tested against zero"):
        m.test("r(father):region = 1")
    assert m.test("sex = 0").statistic == pytest.approx(m.test("sex[T.m] = 0").statistic)
