"""Gaps between groups, binned means, uneven bins and bounds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.formula import api

from rankreg import DataError, FormulaError, RankregWarning, datasets, fit
from rankreg.measures.bounds import Bins
from tests.support import assert_is_derivative

BY_SEX = "r(child) ~ r(father):sex"
quiet = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")


@pytest.mark.parametrize("options", [{}, {"cluster": "age", "inference": "jackknife"}])
def test_combine_is_the_delta_method(options, families):
    at = fit(BY_SEX, families, **options).expected_rank(0.25)
    f, m = at.coef()
    both = at.combine({"gap": "f - m", "odd": "log(f / m) + sqrt(f) * exp(-m)^2"})
    root = np.sqrt(f) * np.exp(-2 * m)
    gradients = np.array([[1, -1], [1 / f + root / (2 * f), -1 / m - 2 * root]])
    assert_allclose(both.coef(), [f - m, np.log(f / m) + root])
    assert_allclose(both.vcov(), gradients @ at.vcov().to_numpy() @ gradients.T)
    assert both.tidy().p_value["gap"] == pytest.approx(at.test("f = m").p_value)
    assert at.test("f / m = 1").p_value == pytest.approx(
        at.combine("f / m - 1").tidy().p_value.iloc[0]
    )
    assert_allclose(both.combine("2 * gap").se(), 2 * both.se()["gap"])


def test_combine_transforms_the_draws(families):
    shares = fit("r(child) ~ r(father)", families).transition_matrix(2)
    ratio = shares.combine(["[1, 1] / [2, 1]"])
    draws = shares._uncertainty.draws + shares.coef().to_numpy()
    assert ratio.se().iloc[0] == pytest.approx(stats.iqr(draws[:, 0] / draws[:, 2], scale="normal"))


def test_combine_keeps_a_vanishing_variance_honest(families):
    m = fit("r(child) ~ r(father)", families)
    assert_allclose(m.combine("Intercept + r(father) / 2").tidy(), m.expected_rank(0.5).tidy())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f - x", "no estimate named 'x'"),
        ("abs(f)", r"log\(\), exp"),
        ("1 + 2", "names no estimate"),
        ("log(-f)", "undefined"),
        (3, "takes text"),
    ],
)
def test_combine_refuses(text, message, families):
    with pytest.raises((DataError, FormulaError), match=message):
        fit(BY_SEX, families).expected_rank(0.25).combine(text)


def test_all_groups_are_equal(families):
    m = fit(BY_SEX + " + age", families, inference="analytic", reps=50)
    phrase = "all groups are equal"
    by_hand = {
        m: "sex[f] = sex[m], r(father):sex[f] = r(father):sex[m]",
        m.expected_rank([0.2, 0.8]): "[f, 0.2] = [m, 0.2], [f, 0.8] = [m, 0.8]",
        m.transition_matrix(2): "[f, 1, 1] = [m, 1, 1], [f, 2, 1] = [m, 2, 1]",
        m.binned_means(2): "[f, 1] = [m, 1], [f, 2] = [m, 2]",
        m.shorrocks(2): "f = m",
        m.spearman(): "f = m",
    }
    for result, text in by_hand.items():
        assert result.test(phrase).p_value == pytest.approx(result.test(text).p_value)
    assert m.update("r(child) ~ r(father) * sex + age").test(phrase).p_value == pytest.approx(
        m.test(phrase).p_value
    )
    with pytest.raises(FormulaError, match="nothing to compare"):
        m.update("r(child) ~ r(father)").spearman().test(phrase)


def test_covariates_are_held_fixed(families):
    formula = "r(child) ~ (r(father) + poly(age, 2)):sex + region + r(grandfather)"
    held = {"age": 40, "region": "east", "r(grandfather)": 0.7}
    m = fit(formula, families, weights="weight")
    ranks = m.ranks()
    new = families.loc[[ranks["r(father)"].idxmin()] * 2].assign(
        sex=["f", "m"], age=40, region="east"
    )
    new["grandfather"] = families.grandfather.max()
    at = m.expected_rank(
        ranks["r(father)"].min(), "r(father)", covariates=held | {"r(grandfather)": 1}
    )
    assert_allclose(at.coef(), m.predict(new))
    for case, values in (
        (formula, held),
        (BY_SEX + " + age + grandfather + fe(region)", {"age": 40}),
    ):
        assert_is_derivative(
            lambda data, case=case, values=values: fit(case, data, weights="weight").expected_rank(
                0.3, "r(father)", covariates=values
            ),
            families,
        )


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"agee": 4}, "Did you mean 'age'"),
        ({"sex": "f"}, "defines the groups"),
        ({"region": "east"}, r"C\(region\)"),
        ({"age": [1, 2]}, "one value"),
    ],
)
def test_covariates_refuse(covariates, message, families):
    with pytest.raises(FormulaError, match=message):
        fit(BY_SEX + " + age + fe(region)", families).expected_rank(0.3, covariates=covariates)


def test_binned_means_and_uneven_bins(cantons):
    data = cantons.assign(
        father=cantons.father + 1e-9 * cantons.index, child=cantons.child + 1e-9 * cantons.index
    )
    m = fit("r(child) ~ r(father) + educ", data, inference="none")
    edges = [0, 0.2, 0.8, 0.98, 1]
    u, v = (pd.cut(ranks, edges, labels=False) for _, ranks in m.ranks().round(12).items())
    fine = m.binned_means(50).coef().to_numpy()
    merged = [part.mean() for part in np.split(fine, [10, 40, 49])]
    assert_allclose(m.binned_means(edges).coef(), merged)
    plain = m.update("r(child) ~ r(father)").binned_means(edges)
    assert_allclose(plain.coef(), m.ranks()["r(child)"].groupby(v).mean())
    shares = pd.crosstab(v, u, normalize="index")
    assert_allclose(m.transition_matrix(edges).coef().unstack(), shares, atol=1e-9)
    assert m.shorrocks(edges).coef().iloc[0] == pytest.approx((4 - np.trace(shares)) / 3)
    rises = m.ranks()["r(child)"] > m.ranks()["r(father)"] + 1e-9
    assert_allclose(m.upward_mobility(edges).coef(), rises.groupby(v).mean())
    for wrong in ([0, 0.5], [0.1, 0.5, 1], [0, 0.7, 0.3, 1]):
        with pytest.raises(FormulaError, match="rise from 0 to 1"):
            m.transition_matrix(wrong)


def test_uneven_bins_of_true_values_merge_even_ones():
    m = fit(
        "r(log(child)) ~ me(log(father), sd=0.2) | educ",
        datasets.mobility(),
        inference="none",
        anchor=False,
    )
    fine = m.transition_matrix(4).coef().unstack().to_numpy()
    edges = [0, 0.25, 1]
    assert_allclose(m.transition_matrix(edges).coef()[2, 2], fine[1:, 1:].sum() / 3, atol=1e-6)
    assert_allclose(
        m.upward_mobility(edges).coef()[2], m.upward_mobility(4).coef()[1:].mean(), atol=1e-6
    )


@given(st.integers(0, 10_000))
def test_bounds_solve_the_linear_programme(seed):
    rng = np.random.default_rng(seed)
    size = 40
    edges = np.unique(np.concatenate([[0, size], rng.integers(size, size=rng.integers(1, 5))]))
    low, high = np.sort(rng.choice(size + 1, 2, replace=False))
    # A group may lack a bin.
    kept = np.union1d(np.flatnonzero(rng.random(len(edges) - 1) < 0.8), [0])
    means = np.sort(rng.random(len(kept)))
    cell = np.arange(size)
    inside = np.array([(cell >= edges[k]) & (cell < edges[k + 1]) for k in kept])
    target = ((cell >= low) & (cell < high)) / (high - low)
    rules = {"A_ub": -np.diff(np.eye(size), axis=0), "b_ub": np.zeros(size - 1), "bounds": (0, 1)}
    rules |= {"A_eq": inside / inside.sum(axis=1)[:, None], "b_eq": means}
    expected = [sign * optimize.linprog(sign * target, **rules).fun for sign in (1, -1)]
    bins = Bins(0, edges[kept] / size, edges[kept + 1] / size, means, np.ones(len(kept)))
    assert_allclose(bins.bounds(low / size, high / size), expected, atol=1e-7)


def test_bounds_of_a_table_of_counts():
    """The parents are 60% and 40%, and their children's mean mid-ranks 0.4 and 0.65."""
    table = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [420, 180, 80, 320]}
    m = fit("r(y) ~ r(x)", table, frequency="n", percentiles=True)
    bounds = m.expected_rank_bounds(25)
    assert_allclose(bounds.coef(), [5, 65])
    low, high = bounds.coef() + stats.norm.ppf(0.95) * bounds.se() * [-1, 1]
    assert f"{low:.4g} to {high:.4g}" in " ".join(bounds.summary().split())
    with pytest.warns(RankregWarning, match="expected_rank_bounds"):
        m.expected_rank(55)
    with pytest.warns(RankregWarning, match="clearly falls"):
        reverse = m.update("r(y) ~ r(x, increasing=False)").expected_rank_bounds(0, 100)
    assert_allclose(reverse.coef(), 50)
    by_chance = fit("r(y) ~ r(x)", table | {"n": [300, 300, 205, 195]}, frequency="n")
    assert "were pooled" in " ".join(by_chance.expected_rank_bounds(0.25).summary().split())


@quiet
def test_bounds_within_cells_and_groups(families):
    def bounds(formula, data):
        return fit(formula, data, inference="none").expected_rank_bounds(0.1, 0.4).coef()

    each = np.array(
        [bounds("r(child) ~ r(father_school)", rows) for _, rows in families.groupby("sex")]
    )
    assert_allclose(bounds("r(child | sex) ~ r(father_school | sex):sex", families), each.ravel())
    shares = families.sex.value_counts(normalize=True).sort_index()
    assert_allclose(bounds("r(child | sex) ~ r(father_school | sex)", families), shares @ each)
    with pytest.raises(FormulaError, match="at most 100 values"):
        bounds("r(child) ~ r(father)", families)


@pytest.mark.parametrize("terms", ["a", "a + fe(s)", "fe(s)", "C(s) * a"])
def test_controls_do_not_flatten_a_step(terms):
    """The controls rise with the step, but have no effect. The fit gives them a large one."""
    x, e, f = np.random.default_rng(0).random((3, 2000))
    top = x > np.quantile(x, 0.9)
    data = pd.DataFrame({"x": x, "a": 0.5 * top + f, "y": 3 * top + 0.1 * e}).eval("s = a > 0.8")
    ours = fit(f"y ~ r(x) + {terms}", data, inference="none").binned_means(10).coef()
    assert_allclose(ours, [0.05] * 9 + [3.05], atol=0.01)


def test_controls_are_estimated_beside_fine_steps():
    x, e, f = np.random.default_rng(0).random((3, 1000))
    data = pd.DataFrame({"x": x, "a": x**3 + f, "y": x**2 + f + e})
    m = fit("y ~ r(x) + a", data, inference="none")
    data = data.assign(step=(data.x.rank() - 1) // 10, line=m.coef()["r(x)"] * data.x.rank() / 1000)
    slope = api.ols("I(y - line) ~ C(step) + a", data).fit().params.a
    net = data.y - slope * (data.a - data.a.mean())
    assert_allclose(m.binned_means(4).coef(), net.groupby(data.step // 25).mean())


@pytest.mark.parametrize("bins", [2, 5])
def test_few_bins_leave_a_straight_line_as_it_is(bins):
    x = (np.arange(1000) + 1) / 1000
    f = np.random.default_rng(0).random(1000)
    data = pd.DataFrame({"x": x, "a": x + 0.2 * f}).eval("y = 2 * x + a")
    ours = fit("y ~ r(x) + a", data, inference="none").binned_means(bins).coef()
    assert_allclose(ours, 2 * x.reshape(bins, -1).mean(axis=1) + data.a.mean())


def test_a_control_made_of_the_regressor_is_pointed_out(families):
    m = fit("r(child) ~ r(father) + sqrt(father)", families, inference="none")
    for measure in (lambda: m.expected_rank(0.25), lambda: m.binned_means(3)):
        with pytest.warns(RankregWarning, match=r"holds sqrt\(father\) fixed"):
            measure()


def test_bounds_warn_where_the_means_clearly_fall(families):
    data = families.assign(
        y=families.child_school.where(families.sex == "f", -families.child_school)
    )
    m = fit("r(y) ~ r(father_school):sex", data.assign(n=5), frequency="n", inference="none")
    with pytest.warns(RankregWarning, match="in sex = m it clearly falls"):
        m.expected_rank_bounds(0.25)


@pytest.mark.filterwarnings("error:.*clearly falls")
def test_bounds_do_not_mistake_clusters_for_evidence_of_a_fall():
    rng = np.random.default_rng(0)
    place = np.arange(4000) // 100
    data = {"y": rng.standard_normal(40)[place], "x": place % 5, "place": place}
    bounds = fit("r(y) ~ r(x)", data, cluster="place", inference="none").expected_rank_bounds(0.25)
    assert_allclose(bounds.coef(), 0.5, atol=0.1)
    with pytest.warns(RankregWarning, match="clearly falls"):
        fit("r(y) ~ r(x)", data, inference="none").expected_rank_bounds(0.25)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("increasing", [True, False])
def test_known_deciles_are_spread_over_the_quartiles_that_they_span(first, increasing):
    decile = np.arange(200) % 10
    data = {"y": decile**2, "d": (decile if increasing else 9 - decile) + first}
    m = fit(f"y ~ r(d, out_of=10, increasing={increasing})", data, inference="none")
    assert_allclose(
        m.binned_means(4).coef(), np.repeat(np.arange(10) ** 2, 2).reshape(4, 5).mean(1)
    )


@pytest.mark.parametrize(
    ("first", "subset", "kept"), [(0, "p > 0", slice(1, 5)), (1, "p < 5", slice(0, 4))]
)
def test_a_subset_does_not_shift_the_bins_of_known_ranks(first, subset, kept, families):
    data = families.assign(p=pd.qcut(families.father, 5, labels=False) + first)
    m = fit("child ~ r(p, out_of=5)", data, subset=subset, inference="none")
    with pytest.warns(RankregWarning, match="no estimate"):
        means = m.binned_means(5).coef()
    assert_allclose(means.iloc[kept], data.groupby("p").child.mean().iloc[kept])


def test_shares_declared_as_percentiles_are_pointed_out(families):
    with pytest.warns(RankregWarning, match="never above 1"):
        fit("child ~ r(p, out_of=100)", families.assign(p=families.father.rank(pct=True)))
