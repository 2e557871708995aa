import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from rankreg import DataError, FormulaError, RankregWarning, datasets, fit
from rankreg.ranks import binary, conditional
from tests.support import HEADLINE, reference


def normal_design(n, columns=1, seed=0, c=0.5):
    """Design C.1 of the paper, with the covariate's effect spread over several columns."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, columns))
    noise = rng.multivariate_normal([0, 0], [[1, c], [c, 1]], n)
    y, w = (x.sum(axis=1, keepdims=True) / np.sqrt(columns) + noise).T
    return pd.DataFrame(x).add_prefix("x").assign(y=y, w=w), stats.spearmanr(noise)[0]


@pytest.mark.parametrize("estimator", ["correlation", "regression", "restricted"])
@pytest.mark.parametrize("case", reference("others")["crrr"], ids=lambda case: case["link"])
def test_agrees_with_a_loop_of_glms_in_r(case, estimator, cantons):
    m = fit(HEADLINE, cantons, link=case["link"], estimator=estimator)
    assert m.coef()["cr(father)"] == pytest.approx(
        case[estimator], abs=2e-4 if estimator == "regression" else 5e-5
    )


@pytest.mark.parametrize(("link", "model"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_ranks_of_a_discrete_variable_are_those_of_separate_regressions(link, model, cantons):
    level = np.digitize(cantons.child, [50, 70, 100])
    x = sm.add_constant(cantons.educ)
    cdf = np.array(
        [np.zeros(len(x)), *(model(level <= k, x).fit(disp=0).predict() for k in range(3))]
    )
    cdf, row = np.vstack([cdf, np.ones(len(x))]), np.arange(len(x))
    m = fit("cr(level) ~ cr(father) | educ", cantons.assign(level=level), link=link)
    assert_allclose(m.ranks()["cr(level)"], (cdf[level, row] + cdf[level + 1, row]) / 2, atol=1e-5)


def test_the_five_estimators_follow_their_formulas(cantons):
    u, v = fit(HEADLINE, cantons).ranks().to_numpy().T
    product = np.sum((u - 0.5) * (v - 0.5))
    slopes = {
        "correlation": np.corrcoef(u, v)[0, 1],
        "regression": np.polyfit(v, u, 1)[0],
        "restricted": 12 * product / len(u),
        "restricted_regression": product / np.sum((v - 0.5) ** 2),
        "reverse": product / np.sum((u - 0.5) ** 2),
    }
    for estimator, slope in slopes.items():
        m = fit(HEADLINE, cantons, estimator=estimator)
        assert_allclose(m.coef(), [u.mean() - slope * v.mean(), slope])


@pytest.mark.filterwarnings("ignore:.*fits poorly")
def test_explicit_levels_and_holding_the_rank_beyond_the_grid():
    data, _ = normal_design(1000)
    ranks = fit("cr(y) ~ cr(w) | x0", data, grid=np.arange(2, 19) / 20).ranks()["cr(y)"]
    top = data.y > np.sort(data.y)[899]
    expected = sm.Logit(~top, sm.add_constant(data.x0)).fit(disp=0).predict()
    assert_allclose(ranks[top], expected[top], atol=1e-4)


def test_restricted_tails_follow_algorithm_1():
    data, _ = normal_design(1000)
    m = fit("cr(y) ~ cr(w) | x0", data, grid=np.arange(2, 19) / 20, tails=30)
    origin, anchor = np.sort(data.y)[[899, 949]]
    x = sm.add_constant(data.x0)
    index = x @ sm.Logit(data.y <= origin, x).fit(disp=0).params
    alpha = optimize.brentq(
        lambda a: special.expit(index + a * (anchor - origin)).mean() - 0.95, 0, 9
    )
    top = data.y > origin
    expected = special.expit(index + alpha * (data.y - origin))
    assert_allclose(m.ranks()["cr(y)"][top], expected[top], atol=1e-4)


def test_tails_keep_their_rows_or_are_refused():
    data, _ = normal_design(625)
    m = fit("cr(y) ~ cr(w) | x0", data, tails=30)
    for tail in m._model.distributions.stages[0].ranks.model.tails:
        between = data.y.between(*sorted([tail.origin, tail.anchor]), inclusive="right").sum()
        assert min(between, (data.y <= tail.anchor).sum(), (data.y > tail.anchor).sum()) >= 30
    with pytest.raises(DataError, match="Lower tails="):
        fit("cr(y) ~ cr(w) | x0", data.head(100), tails=30)


@pytest.mark.parametrize("given", ["sex * region", "sex:region", "female * region"])
def test_saturated_covariates_give_exact_mid_ranks(given, families):
    m = fit(
        f"cr(child_school) ~ cr(father) | {given}",
        families.assign(female=1 * (families.sex == "f")),
    )
    cells = families.groupby(["sex", "region"]).child_school
    assert_allclose(m.ranks().iloc[:, 0], (cells.rank() - 0.5) / cells.transform("size"))
    with pytest.warns(RankregWarning, match="link= has no effect"):
        m.update(link="probit")


def test_subgroups_and_different_covariates(cantons):
    cantons["high"] = cantons.educ > 12
    m = fit("cr(child | educ + canton + high) ~ cr(father | canton + high):canton:high", cantons)
    for (canton, high), ranks in m.ranks().groupby([cantons.canton, cantons.high]):
        name = f"cr(father):canton[{canton}]:high[{high}]"
        assert m.coef()[name] == pytest.approx(ranks.corr().iloc[0, 1])
        assert m.resid()[ranks.index].mean() == pytest.approx(0, abs=1e-12)


def test_a_subgroup_outside_the_covariates_gets_a_warning(cantons):
    with pytest.warns(RankregWarning, match="canton is not among the covariates"):
        fit("cr(child) ~ cr(father):canton | educ", cantons)
    with pytest.raises(FormulaError, match=r"write C\(educ\)"):
        fit("cr(child) ~ cr(father):educ | educ", cantons)


def test_units_coding_and_monotone_transformations_do_not_matter(cantons):
    changed = cantons.assign(educ=cantons.educ * 1e4 + 1e9, father=-cantons.father)
    formula = "cr(log(child)) ~ cr(-father) | educ + relevel(canton, 'GE')"
    assert_allclose(
        fit(formula, changed).tidy(), fit(HEADLINE, cantons).tidy(), rtol=1e-6, atol=1e-12
    )


def test_row_blocks_change_nothing(cantons, monkeypatch):
    expected = fit(HEADLINE, cantons, grid=20).tidy().iloc[:, :2]
    for module in (binary, conditional):
        small = lambda length, width, cells=0: (slice(i, i + 97) for i in range(0, length, 97))  # noqa: E731
        monkeypatch.setattr(module, "blocks", small)
    assert_allclose(fit(HEADLINE, cantons, grid=20).tidy().iloc[:, :2], expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "observe",
    [
        lambda z: np.maximum(z, 0),
        lambda z: np.minimum(z, 1),
        lambda z: np.where(np.abs(z) < 1, 0, z),
        lambda z: np.clip(np.round(z), -3, 4),
        lambda z: z > 1,
    ],
    ids=["zeros", "top code", "heap", "years", "binary"],
)
@pytest.mark.parametrize("options", [{}, {"debias": True}])
def test_mass_points_make_no_dependence(observe, options):
    rng = np.random.default_rng(5)
    x = rng.normal(size=8000)
    y, w = observe(1.5 * x + rng.logistic(size=(2, 8000)))
    m = fit("cr(y) ~ cr(w) | x", {"y": y, "w": w, "x": x}, **options)
    assert abs(m.tidy().statistic["cr(w)"]) < 3
    assert_allclose(m.ranks().groupby(x > 0).mean(), 0.5, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"link": "probit"}, {"tails": 30}, {"debias": True}])
def test_rare_categories_lone_rows_separation_and_outliers_stay_quiet(options, cantons):
    expected = fit(HEADLINE, cantons, **options).tidy()
    cantons.loc[[0, 1, 2, 3], "canton"] = ["lone", "rare", "rare", "rare"]
    cantons.loc[cantons.child.idxmax(), "canton"] = "richest"
    cantons["wealth"] = np.random.default_rng(0).lognormal(10, 4, len(cantons))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m = fit(HEADLINE + " + wealth", cantons, **options)
    assert_allclose(m.coef(), expected.estimate, atol=0.01)
    assert_allclose(m.se(), expected.std_error, rtol=0.05)


def test_a_tie_rule_that_fakes_dependence_gets_a_warning(families):
    formula = "cr(child_school) ~ cr(father_school) | age"
    with pytest.warns(RankregWarning, match="Use omega=0.5"):
        fit(formula, families, omega=1)
    with pytest.warns(RankregWarning, match="below the 1/12"):
        fit(formula, families, estimator="restricted")


def test_a_misspecified_first_stage_is_reported():
    data, _ = normal_design(3000, c=0)
    data[["y", "w"]] += data[["x0"]].to_numpy() ** 2
    with pytest.warns(RankregWarning, match="fits poorly"):
        assert "RELATED" in fit("cr(y) ~ cr(w) | x0", data).summary()
    flexible = fit("cr(y) ~ cr(w) | poly(x0, 2)", data)
    assert "look uniform" in " ".join(flexible.summary().split())


@pytest.mark.slow
def test_the_default_removes_the_bias_of_many_columns():
    data, oracle = normal_design(1000, columns=37)
    with pytest.warns(RankregWarning, match="debias=True"):
        plain = fit("cr(y) ~ cr(w) | .", data, grid=50, debias=False)
    assert plain.coef()["cr(w)"] < oracle - 0.04
    default = fit("cr(y) ~ cr(w) | .", data, grid=50)
    assert default.coef()["cr(w)"] == pytest.approx(oracle, abs=0.025)
    assert_allclose(default.coef(), plain.update(debias=True).coef())
    assert "for many columns" in default.summary()


@pytest.mark.slow
def test_the_slope_does_not_jump_where_debiasing_sets_in():
    data, _ = normal_design(1000, columns=16)
    data[["y", "w"]] -= data.filter(like="x").sum(axis=1).to_numpy()[:, None] / 4
    formulas = ["cr(y) ~ cr(w) | " + " + ".join(data.columns[:k]) for k in range(4, 17)]
    fits = [fit(formula, data, grid=20, inference="none") for formula in formulas]
    assert [m._model.debiasing for m in (fits[0], fits[-1])] == [0, 1]
    standard_error = (1 - 0.5**2) / np.sqrt(1000)
    assert np.abs(np.diff([m.coef().iloc[1] for m in fits])).max() < standard_error / 3


@pytest.mark.slow
def test_the_simulated_population_has_its_documented_slopes():
    data = datasets.mobility(60_000, seed=1)
    m = fit(HEADLINE, data, grid=50, cluster="family")
    assert m.coef()["cr(father)"] == pytest.approx(0.4, abs=3 * m.se()["cr(father)"])
    assert stats.spearmanr(data.child, data.father)[0] == pytest.approx(0.55, abs=0.01)


def test_predict_ranks_new_rows_conditionally(cantons):
    m = fit(HEADLINE, cantons, tails=30)
    assert_allclose(m.predict(cantons.drop(columns="child").iloc[::-7]), m.fitted().iloc[::-7])
    ends = m.predict({"father": [-1e6, 1e6], "educ": [12, 12], "canton": ["GE", "GE"]})
    assert_allclose(ends, np.cumsum(m.coef()))


@pytest.mark.slow
def test_rows_that_a_covariate_carries_beyond_the_grid_make_no_dependence():
    rng = np.random.default_rng(0)
    wealth, shocks = rng.lognormal(0, 1.2, 10_000), rng.logistic(size=(2, 10_000))
    data = {"a": wealth, "y": wealth + shocks[0], "w": wealth + shocks[1]}
    m = fit("cr(y) ~ cr(w) | a", data)
    assert m.coef()["cr(w)"] == pytest.approx(stats.spearmanr(*shocks)[0], abs=0.004)
    with pytest.warns(RankregWarning, match="fits poorly|too sparse"):
        m.update(grid=np.linspace(0.01, 0.99, 200))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_many_rare_categories_converge(seed):
    data, oracle = normal_design(1000, seed=seed)
    data["g"] = np.random.default_rng(seed).integers(0, 500, 1000).clip(max=10)
    m = fit("cr(y) ~ cr(w) | x0 + C(g)", data, grid=50)
    assert m.coef()["cr(w)"] == pytest.approx(oracle, abs=0.03)


def test_advice_on_many_cells_can_be_followed(families):
    with pytest.warns(RankregWarning, match=r"toward zero.*debias=True"):
        m = fit("cr(child) ~ cr(father) | C(age):region", families, debias=False)
    assert "for small cells" in m.update(debias=True).summary()
    with pytest.warns(RankregWarning, match="cells") as caught:
        fit("r(child | age + father_school) ~ r(father | age + father_school)", families)
    assert not any("toward zero" in str(warning.message) for warning in caught)
    data = families.assign(g=(families.index + 14) // 15, y=families.father + families.age)
    with pytest.warns(RankregWarning, match="cells") as caught:
        fit("r(y | g) ~ r(father | g)", data, omega=0.5)  # one lone row
    assert any("toward zero" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_strong_covariates_count_as_more_columns():
    rng, gaps = np.random.default_rng(0), []
    for _ in range(6):
        *columns, w, e = rng.standard_normal((7, 1000))
        y, data = 0.6 * w + 0.8 * e, pd.DataFrame(dict(zip("abcde", columns, strict=True)))
        m = fit("cr(y) ~ cr(w) | .", data.assign(y=y + 2 * data.a, w=w + 2 * data.b))
        gaps.append(m.coef().iloc[1] - stats.spearmanr(y, w)[0])
    assert abs(np.mean(gaps)) < 0.015  # 0.034 without the correction


def test_weak_covariates_count_as_their_number():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((20_000, 3)), columns=list("yxa"))
    data["g"] = rng.integers(4, size=len(data))
    for covariates in ("a + C(g)", "I(a > 0) + C(g)"):
        ranks = (
            fit(f"cr(y) ~ cr(x) | {covariates}", data, grid=50)._model.fit.ranked.stages[0].ranks
        )
        assert ranks.noise == pytest.approx(5, rel=0.02)
