import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import FormulaError, fit
from tests.support import HEADLINE


def test_with_cells_the_parts_follow_the_law_of_total_covariance(cantons):
    m = fit("cr(child) ~ cr(father) | canton", cantons)
    ranks = cantons[["child", "father"]].rank()
    means = ranks.groupby(cantons.canton).transform("mean")
    overall = stats.spearmanr(ranks)[0]
    within = m.coef()["cr(father)"]
    of_means = means.cov().iloc[0, 1] / ranks.std().prod()
    between = overall - within
    expected = [overall, within, between, within / overall, of_means, between - of_means]
    parts = m.decompose()
    assert_allclose(parts.coef(), expected)
    assert parts.se()["within"] == pytest.approx(m.se()["cr(father)"])


def test_with_a_skewed_covariate_the_parts_find_the_truth():
    rng = np.random.default_rng(0)
    x = rng.exponential(2, 20_000)
    y, w = x + rng.logistic(size=(2, 20_000))
    parts = fit("cr(y) ~ cr(w) | x", {"y": y, "w": w, "x": x}, grid=50).decompose()
    # The shocks are independent, so the conditional means carry all of the dependence.
    for name in ("within", "between_covariances"):
        assert abs(parts.tidy().statistic[name]) < 3


@pytest.mark.slow
def test_analytic_errors_agree_with_the_bootstrap(cantons):
    m = fit(HEADLINE, cantons, grid=15)
    draws = m.update(inference="none").update(inference="bootstrap", reps=400).decompose()
    assert_allclose(m.decompose().se(), draws.se(), rtol=0.15)


def test_variance_shares_are_steps_in_r_squared(cantons):
    m = fit("r(child) ~ cr(father | educ + canton) + educ + canton", cantons)
    data = cantons.assign(u=m.ranks().iloc[:, 0], v=m.ranks().iloc[:, 1])
    short, full = (smf.ols(f"u ~ educ + canton{v}", data).fit().rsquared for v in ("", " + v"))
    shares = m.decompose().coef()
    assert_allclose(shares, [full - short, short, 1 - full])
    assert shares["conditional_rank"] == pytest.approx(m.coef()["cr(father)"] ** 2, abs=0.005)


def test_different_covariates_leave_between_whole(cantons):
    parts = fit("cr(child | educ + canton) ~ cr(father | canton)", cantons).decompose()
    assert list(parts.coef().index) == ["overall", "within", "between", "within_share"]


@pytest.mark.parametrize(
    "formula",
    [
        "cr(child) ~ cr(father) + educ | educ",
        "r(child) ~ cr(father | canton) + educ",
    ],
)
def test_other_formulas_say_what_would_work(formula, cantons):
    with pytest.raises(FormulaError, match=r"r\(y\) ~ cr\(x \| a\) \+ a"):
        fit(formula, cantons).decompose()
