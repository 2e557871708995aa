import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

from rankreg import DataError, FormulaError, RankregWarning, fit
from rankreg.inference.parallel import Workers
from tests.support import HEADLINE, table

TIED = "r(child_school) ~ r(father_school)"


@pytest.fixture(scope="module")
def shared_families():
    """The table is read once for all of a property's examples, which must not change it."""
    return table("families")


def test_expected_rank_is_a_point_on_the_line(families):
    at = np.array([[1, 0.25], [1, 0.75]])
    m = fit(TIED, families)
    assert_allclose(m.expected_rank([0.25, 0.75]).coef(), at @ m.coef())
    assert_allclose(m.expected_rank([0.25, 0.75]).vcov(), at @ m.vcov().to_numpy() @ at.T)


def test_expected_rank_averages_over_each_group_s_covariates(families):
    m = fit("r(child) ~ r(father):sex + age", families, weights="weight")
    b = m.coef()
    result = m.expected_rank(0.25).coef()
    for sex, rows in families.groupby("sex"):
        line = b[f"sex[{sex}]"] + 0.25 * b[f"r(father):sex[{sex}]"]
        assert result[sex] == pytest.approx(
            line + b["age"] * np.average(rows.age, weights=rows.weight)
        )


def test_spearman_is_not_the_slope_when_there_are_ties(families):
    m = fit("r(child_school) ~ r(pmax(father_school, 12))", families, omega=0.5)
    assert m.spearman().coef().item() == pytest.approx(spearmanr(m.ranks())[0])
    assert m.spearman().coef().item() != pytest.approx(m.coef().iloc[1], abs=0.02)
    assert "omega = 1" in m.update(omega=1).spearman().summary()


def test_spearman_of_a_group_or_a_subset_is_that_of_its_rows(families):
    grouped = fit(TIED + ":region", families, omega=0.5).spearman().coef()
    for region, rows in families.groupby("region"):
        expected = spearmanr(rows.child_school, rows.father_school)[0]
        m = fit(TIED, families, omega=0.5, subset=f"region == '{region}'", ranks_from="all")
        assert_allclose([grouped[region], m.spearman().coef().item()], expected)


def test_choosing_the_regressor_and_an_unranked_outcome(families):
    m = fit("child ~ r(father) + r(grandfather)", families, omega=0.5)
    for label, column in ((None, "father"), ("r(grandfather)", "grandfather")):
        expected = spearmanr(families.child, families[column])[0]
        assert m.spearman(label).coef().item() == pytest.approx(expected)
    with pytest.raises(FormulaError, match="Did you mean 'r\\(father\\)'"):
        m.spearman("father")
    with pytest.raises(FormulaError, match="needs a ranked regressor"):
        fit("r(child) ~ age", families).transition_matrix()


def test_without_ties_the_measures_count_rows():
    rng = np.random.default_rng(0)
    x = rng.permutation(400)
    y = np.argsort(np.argsort(x + 300 * rng.normal(size=400)))
    m = fit("r(y) ~ r(x)", {"y": y, "x": x})
    expected = pd.crosstab(x // 80, y // 80, normalize="index")
    assert_allclose(m.transition_matrix().coef().unstack(), expected, atol=1e-12)
    risen = pd.Series(np.heaviside(y - x - 40, 0)).groupby(x // 100).mean()
    assert_allclose(m.upward_mobility(delta=0.1).coef(), risen, atol=1e-10)


def test_splitting_ties_is_the_mean_over_random_tie_breaking(families):
    rng = np.random.default_rng(0)
    rows = families.loc[families.index.repeat(1000)]
    u, v = (
        (rows[c] + rng.random(len(rows)) / 2).rank(pct=True)
        for c in ("child_school", "father_school")
    )
    origin, destination = (np.ceil(4 * rank).to_numpy() for rank in (v, u))
    m = fit(TIED, families)
    expected = pd.crosstab(origin, destination, normalize="index")
    assert_allclose(m.transition_matrix(4).coef().unstack(), expected, atol=0.005)
    assert "Ties are heavy" in m.update(inference="none").transition_matrix().summary()


def test_those_who_stay_do_not_rise(families):
    m = fit(TIED, families.assign(child_school=families.father_school), weights="weight")
    assert not m.upward_mobility().coef().any()


@pytest.mark.parametrize("omega", [0, 0.5, 1])
def test_only_a_change_of_category_is_a_rise(omega):
    counts = np.array([[400, 50, 30, 20], [54, 394, 30, 22], [30, 38, 390, 42], [18, 20, 52, 410]])
    x, y = np.divmod(np.repeat(np.arange(16), counts.ravel()), 4)
    m = fit("r(y) ~ r(x)", {"x": x, "y": y}, omega=omega)
    assert_allclose(m.upward_mobility().coef(), np.triu(counts, 1).sum(axis=1) / 500)
    assert_allclose(m.upward_mobility(delta=-0.05).coef(), np.triu(counts).sum(axis=1) / 500)
    assert_allclose(m.upward_mobility(delta=0.3).coef(), np.triu(counts, 2).sum(axis=1) / 500)


def test_a_group_called_origin(families):
    m = fit("r(child) ~ r(father):origin", families.assign(origin=families.sex), inference="none")
    assert m.upward_mobility().coef().index.names == ["origin_group", "origin"]


@given(st.integers(2, 12), st.integers(0, 10**6))
def test_both_margins_stay_uniform(shared_families, bins, seed):
    m = fit(TIED, shared_families.sample(40, random_state=seed), weights="weight", inference="none")
    matrix = m.transition_matrix(bins).coef().unstack()
    assert_allclose([matrix.sum(axis=0), matrix.sum(axis=1)], 1)


def test_grouped_measures_use_the_pooled_bins(families):
    m = fit("r(child) ~ r(father):sex", families, inference="none")
    women = m.update(". ~ r(father)", subset="sex == 'f'", ranks_from="all")
    assert m.transition_matrix(3).coef().index.names == ["sex", "origin", "destination"]
    assert_allclose(m.transition_matrix(3).coef()["f"], women.transition_matrix(3).coef())
    assert_allclose(m.upward_mobility().coef()["f"], women.upward_mobility().coef())


def test_a_conditional_fit_uses_conditional_ranks(cantons):
    m = fit(HEADLINE, cantons)
    u, v = m.ranks().to_numpy().T
    expected = pd.crosstab(v // 0.25, u // 0.25, normalize="index")
    assert_allclose(m.transition_matrix(4).coef().unstack(), expected, atol=0.005)
    assert_allclose(
        m.upward_mobility().coef(), pd.Series(u > v).groupby(v // 0.25).mean(), atol=0.005
    )
    assert m.spearman().coef().item() == pytest.approx(m.coef()["cr(father)"])


def test_an_empty_origin_is_named(families):
    data = families.assign(rich=families.father > 35)
    m = fit("r(child) ~ r(father):rich", data, inference="none")
    with pytest.warns(RankregWarning, match=r"no estimate for \[False, 4\].*No row starts"):
        shares = m.upward_mobility(5).coef()
    assert shares.isna().tolist() == [False] * 3 + [True] * 4 + [False] * 3
    with pytest.raises(DataError, match="No row starts"):
        m.update(missing="raise").transition_matrix()


def test_the_bootstrap_waits_until_errors_are_asked_for(families, monkeypatch):
    monkeypatch.setattr(Workers, "map", None)
    assert len(fit(TIED, families).transition_matrix().coef()) == 25


def test_the_bootstrap_of_a_measure_follows_the_fit_s_clusters_and_seed(families):
    tripled = pd.concat([families.assign(id=families.index)] * 3)
    m = fit(TIED, tripled, cluster="id", weights="weight", seed=4, inference="analytic", reps=50)
    single = m.update(data=families, cluster=None)
    assert_allclose(m.transition_matrix(3).se(), single.transition_matrix(3).se())
    assert not np.allclose(m.update(seed=5).upward_mobility().se(), m.upward_mobility().se())


def test_an_expected_rank_beyond_the_data_is_pointed_out(families):
    mostly_zero = fit("r(child) ~ r(x)", families.assign(x=families.father * (families.index < 45)))
    with pytest.warns(RankregWarning, match="85% of the rows tie at rank 0.25"):
        assert "expected_rank_bounds" in mostly_zero.expected_rank(0.25).summary()
    assert mostly_zero.plot().lines[0].get_xdata().min() == pytest.approx(0.85)
    apart = fit("r(child) ~ r(father):I(father > 40)", families)
    with pytest.warns(RankregWarning, match=r"in I\(father > 40\) = True"):
        apart.expected_rank(0.05)


def test_an_expected_rank_above_one_is_pointed_out():
    x = np.arange(200.0)
    m = fit("r(y) ~ r(x)", {"x": x, "y": np.minimum(x, 100)})
    with pytest.warns(RankregWarning, match="no rank can be"):
        assert m.expected_rank(1).coef().iloc[0] > 1


def test_thin_origins_and_cells_are_pointed_out(families):
    m = fit("r(child) ~ r(father)", families, weights="weight", inference="analytic", reps=50)
    low = families.weight[m.ranks()["r(father)"] <= 0.1]
    with pytest.warns(RankregWarning, match="fewer than 30 rows") as caught:
        m.upward_mobility(10)
    size = int(str(caught[0].message).split("origin 1 of the sample (")[1].split(")")[0])
    assert size == pytest.approx(low.sum() ** 2 / (low**2).sum(), abs=1.5)
    assert "widened" not in m.transition_matrix(2).summary()
    assert "widened" in m.update(weights=None).transition_matrix(10).summary()
