"""A fit by blocks gives the numbers of the exact fit in memory, which other tests check."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rankreg
from rankreg import fit
from rankreg.blocks import passes, ranking
from rankreg.errors import collected
from rankreg.ranks.bins import BinRanks, Bins
from tests.blocks.conftest import simulated, write


def both(formula, stored, **options):
    """Return the fit by blocks and that in memory. They must issue the same warnings."""
    data, folder = stored
    with collected() as by_blocks:
        blocks = fit(formula, folder, engine="dask", small_sample=False, **options)
    with collected() as in_memory:
        memory = fit(formula, data, small_sample=False, **options)
    assert [text[:50] for text in by_blocks] == [text[:50] for text in in_memory]
    return blocks, memory


def assert_same(found, expected, atol=1e-9, rtol=1e-3):
    assert found.coef().index.equals(expected.coef().index)
    np.testing.assert_allclose(found.coef(), expected.coef(), atol=atol, rtol=1e-7)
    np.testing.assert_allclose(found.se(), expected.se(), rtol=rtol)
    np.testing.assert_array_equal(found.df(), expected.df())
    scale = np.outer(expected.se(), expected.se())
    np.testing.assert_allclose(found.vcov() / scale, expected.vcov() / scale, atol=2 * rtol)


CASES = [
    ("r(y) ~ r(x)", {}),
    ("r(y) ~ r(x) * sex + r(z) + log(age)", {"weights": "w", "omega": 0.25}),
    ("r(y, increasing=False) ~ r(school) + region", {"frequency": "count", "cluster": "firm"}),
    ("r(y | cohort + sex) ~ r(gappy | cohort):region", {"percentiles": True, "cluster": "family"}),
    ("r(y) ~ r(x):C(town) + z", {"weights": "w", "frequency": "count", "cluster": "family"}),
    ("r(y) ~ r(x):C(town)", {"omega": 0}),
    ("r(y) ~ r(x):C(town) + fe(town:sex)", {}),
    ("r(y) ~ r(x):sex + C(age) + fe(town)", {"weights": "w", "cluster": ["firm", "town"]}),
    ("log(1 + y) ~ r(x) + offset(z) + fe(region)", {"subset": "age > 40", "ranks_from": "all"}),
    ("r(y) ~ r(gappy) + r(gappy):z", {"ranks_from": "available", "cluster": "town:sex"}),
    ("r(y) ~ r(x):C(town)", {"subset": "region != 'a'", "ranks_from": "all", "cluster": "firm"}),
    ("r(y) ~ r(x) + poly(age, 2) + ns(z, 3) + scale(town)", {"subset": "z > quantile(z, 0.2)"}),
    ("r(y) ~ r(x):relevel(region, 'c') + cut(age, 3) + I(z - mean(z))", {"frequency": "count"}),
    ("r(y) ~ r(x) + age + I(2 * age) + C(town) + region", {}),
    ("r(y) ~ r(x) + age + I(town / 3) + fe(town)", {"subset": "region %in% c('b', 'c', 'e')"}),
]


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_a_fit_and_its_measures(small, formula, options):
    blocks, memory = both(formula, small, **options)
    assert_same(blocks, memory)
    assert blocks.nobs == memory.nobs
    assert blocks.r_squared == pytest.approx(memory.r_squared)
    facts = dict(blocks._report().facts)
    assert facts.pop("Engine") == "dask, by blocks of rows"
    assert facts == dict(memory._report().facts)

    points = np.array([0.1, 0.25, 0.9]) * blocks.plan.options.scale
    new = small[0].loc[memory.fitted().index[::50]]
    new = new.assign(x=new["x"] * 1.01, gappy=new["gappy"] - 0.01)
    with collected():
        assert_same(blocks.expected_rank(points), memory.expected_rank(points))
        np.testing.assert_allclose(blocks.predict(new), memory.predict(new), atol=1e-8)
        if ":z" not in formula:
            assert_same(blocks.slopes(), memory.slopes())
        values = [m.update(inference="none").binned_means(4).coef() for m in (blocks, memory)]
    pd.testing.assert_series_equal(*values, atol=1e-7)


def test_held_covariates_effects_and_tests(small):
    blocks, memory = both("r(y) ~ r(x):region + r(z) + school + age + fe(cohort)", small)
    held = {"age": 30, "school": "college", "r(z)": 0.2}
    assert_same(*(m.expected_rank(0.3, "r(x)", covariates=held) for m in (blocks, memory)))
    assert_same(*(m.expected_rank(0.3, "r(z)") for m in (blocks, memory)))
    pd.testing.assert_series_equal(*(m.fixed_effects()["cohort"] for m in (blocks, memory)))
    for hypothesis in ("all groups are equal", "school = 0", "age / r(z) = 1"):
        found, expected = (m.test(hypothesis).statistic for m in (blocks, memory))
        assert found == pytest.approx(expected, rel=2e-3)
    found, expected = (m.tie_sensitivity()["estimate"] for m in (blocks, memory))
    pd.testing.assert_series_equal(found, expected)


def test_a_regression_without_ranks(small):
    assert_same(*both("z ~ x * region", small, cluster="town"), rtol=1e-9)


def test_a_variance_that_ranking_cancels_is_widened_alike(small):
    blocks, memory = both("r(z | cohort) ~ r(w | cohort):C(cohort)", small, omega=0.5)
    found, expected = (m.expected_rank(0.5) for m in (blocks, memory))
    assert found._errors.is_widened.all()
    np.testing.assert_allclose(found.se(), expected.se(), rtol=0.02)


def test_groups_and_levels_that_cannot_be_fitted(tmp_path):
    data = simulated(3000)
    data.loc[[5, 2900], "region"] = "tiny"
    data.loc[100:2000:50, ["region", "x"]] = "flat", 2.0
    data.loc[101:2000:50, ["region", "family"]] = "one family", 7
    data["kind"] = np.where(data["region"] == "tiny", "only there", data["sex"].astype(str))
    data.loc[1503, "kind"] = "single"
    data["treated"] = 1.0 * (data["family"] == data.loc[2500, "family"])
    stored = data, write(data, tmp_path, 4)
    formula = "r(y) ~ r(x):region + kind + treated"
    with collected() as messages:
        blocks = fit(formula, stored[1], engine="dask", cluster="family", small_sample=False)
        memory = fit(formula, data, cluster="family", small_sample=False)
        assert_same(blocks, memory)
        assert_same(blocks.slopes(), memory.slopes())
    assert blocks.nobs == memory.nobs
    assert list(blocks.se().index[blocks.se().isna()]) == ["kind[T.single]", "treated"]
    assert "region = tiny has too few rows" in messages[0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r(y) ~ r(x) + z", {"weights": "w", "cluster": "family"}),
        ("r(round(y, 5) | sex) ~ r(x | sex):sex", {}),
    ],
)
def test_the_stated_tolerance_where_most_values_are_no_knots(large, formula, options):
    blocks, memory = both(formula, large, **options)
    assert "knots" in dict(blocks._report().facts)["Engine"]
    assert_same(blocks, memory, atol=1e-5)
    assert_same(blocks.expected_rank(0.25), memory.expected_rank(0.25), atol=1e-5)
    found, expected = (m.transition_matrix(3) for m in (blocks, memory))
    assert_same(found, expected, atol=1e-4, rtol=0.02)


def test_light_ties_between_the_knots_follow_omega(large, monkeypatch):
    """About four values share each gap. Taking them for untied would lower each rank by 1e-4."""
    monkeypatch.setattr(ranking, "MOST_KNOTS", 1024)
    data = large[0].assign(u=np.random.default_rng(1).integers(4000, size=len(large[0])))
    found, expected = (fit("r(u) ~ 1 + z", data, engine=name) for name in ("dask", "memory"))
    assert found.coef()["Intercept"] == pytest.approx(expected.coef()["Intercept"], abs=2e-5)


def test_neither_the_order_nor_the_blocks_nor_the_threads_matter(large, monkeypatch):
    data, folder = large
    formula = "r(y) ~ r(x):sex + z"
    first = fit(formula, folder, engine="dask", cluster="firm", jobs=1)
    again = fit(formula, folder, engine="dask", cluster="firm", jobs=3)
    assert_same(again, first, atol=1e-13, rtol=1e-10)
    monkeypatch.setattr(passes, "ROWS_IN_A_BLOCK", 20_000)
    shuffled = fit(formula, data.sample(frac=1, random_state=0), engine="dask", cluster="firm")
    assert_same(shuffled, first, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r(y) ~ r(x):sex", {"weights": "w"}),
        ("r(y) ~ r(x) + r(z) + age + fe(town)", {"cluster": "family"}),
        ("log(1 + y) ~ r(x) + z", {}),
    ],
)
@pytest.mark.slow
def test_the_errors_of_binned_means_are_those_of_the_bootstrap(large, formula, options):
    """The standard deviation of 400 draws has a noise of 3.5%, and the mean of six far less."""
    data, folder = large
    found = fit(formula, folder, engine="dask", **options).binned_means(6)
    expected = fit(formula, data, inference="analytic", reps=400, **options).binned_means(6)
    np.testing.assert_allclose(found.coef(), expected.coef(), atol=1e-4)
    ratios = found.se() / expected._errors.draws.std(axis=0)
    assert ratios.between(0.88, 1.12).all()
    assert ratios.mean() == pytest.approx(1, abs=0.04)


def test_plots_files_and_pickles(small, tmp_path):
    blocks, memory = both("r(y) ~ r(x):sex + z", small)
    pictures = [m.plot(bins=5) for m in (blocks, memory)]
    for found, expected in zip(*(axes.lines for axes in pictures), strict=True):
        np.testing.assert_allclose(found.get_xydata(), expected.get_xydata(), atol=1e-8)
    assert len(pictures[0].lines) >= 2
    blocks.save(tmp_path / "fit.json")
    assert_same(rankreg.load(tmp_path / "fit.json"), blocks, rtol=1e-12)
    assert_same(pickle.loads(pickle.dumps(blocks)).expected_rank(0.2), memory.expected_rank(0.2))
    assert_same(blocks.update(". ~ . + age"), memory.update(". ~ . + age"))


def test_many_groups_are_shrunken_and_drawn_alike(large):
    blocks, memory = both("r(y) ~ r(x):firm", large)
    found, expected = (m.expected_rank(0.25) for m in (blocks, memory))
    np.testing.assert_allclose(found.coef(), expected.coef(), atol=2e-5)
    np.testing.assert_allclose(found.se(), expected.se(), rtol=1e-3)
    with collected():
        np.testing.assert_allclose(found.shrink().coef(), expected.shrink().coef(), atol=1e-4)
    lines = [m.plot().lines[0].get_xydata() for m in (blocks, memory)]
    np.testing.assert_allclose(*lines, atol=2e-5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(-20, 20), st.integers(0, 1)), min_size=4, max_size=60),
    st.integers(1, 8),
)
def test_a_rank_is_exact_at_a_knot_and_within_its_gap_elsewhere(rows, most):
    keys, cells = np.array([*rows, (0, 0), (0, 1)]).T
    bins = Bins.at_quantiles(keys, cells, most)
    codes = bins.locate(keys, cells)
    counts = np.bincount(codes, minlength=bins.count).astype(float)
    is_knot = np.isin(np.arange(bins.count), bins.of_knots())
    ranks = BinRanks.from_sums(bins, [counts, counts, counts * is_knot], len(keys), 1.0, True)
    exact = np.empty(len(keys))
    for cell in (0, 1):
        exact[cells == cell] = stats.rankdata(keys[cells == cell], "max") / np.sum(cells == cell)
    low, high = (ends[codes] for ends in ranks.bounds())
    assert np.all((low < exact + 1e-12) & (exact <= high + 1e-12))
    np.testing.assert_allclose(ranks.values[codes][is_knot[codes]], exact[is_knot[codes]])


@pytest.mark.parametrize(
    "terms",
    [
        "treated * post",
        "treated:post + fe(town)",
        "treated * C(cohort) + fe(town)",
        "treated:z + C(age) + fe(town)",
    ],
)
def test_a_single_treated_cluster_gets_no_standard_error(small, tmp_path, terms):
    data = small[0].assign(treated=1 * (small[0]["town"] == 7), post=1 * (small[0]["cohort"] > 0))
    stored = (data, write(data, tmp_path / "data", 3))
    blocks, memory = both(f"r(y) ~ r(x) + {terms}", stored, cluster="town")
    assert memory.se().isna().any()
    np.testing.assert_allclose(blocks.se(), memory.se(), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "frequency": "count"}])
@pytest.mark.parametrize("groups", ["", ":region"])
def test_the_bias_from_many_cells_is_reported_as_in_memory(small, groups, options):
    formula = f"r(y | town + cohort) ~ r(x | town + cohort){groups} + fe(town:cohort)"
    messages = []
    for data, engine in zip(small, ["memory", "dask"], strict=True):
        with collected() as issued:
            fit(formula, data, engine=engine, small_sample=False, **options)
        messages.append([text.split(" Use ")[0] for text in issued if "biases the slope" in text])
    assert messages[0]
    assert messages[1] == messages[0]


def test_a_misspelt_level_is_refused_in_a_prediction(small):
    blocks, memory = both('r(y) ~ r(x) + I(region == "a")', small)
    new = small[0].head(4).assign(region=list("abcd"))
    np.testing.assert_allclose(blocks.predict(new), memory.predict(new))
    with pytest.raises(rankreg.DataError, match="has the level 'A'"):
        blocks.predict(new.assign(region="A"))


def test_labels_that_memory_takes_for_one_are_one_in_all_blocks(small):
    data = small[0].assign(decimal=small[0]["town"] + 0.3)
    early = data.iloc[::2].assign(decimal=lambda rows: rows["town"] + 0.1 + 0.2)
    parts = [early.astype({"town": str}), data.iloc[1::2]]
    mixed = dd.from_delayed(list(map(dask.delayed, parts)), meta=data.iloc[:0], verify_meta=False)
    for cluster in ["town", "decimal"]:
        options = {"cluster": cluster, "small_sample": False}
        with collected():
            blocks = fit("r(y | town) ~ r(x)", mixed, **options)
            assert_same(blocks, fit("r(y | town) ~ r(x)", data, **options))


def test_it_warns_where_the_rounding_of_ranks_shows(large):
    options = {"ranks_from": "all", "engine": "dask", "small_sample": False}
    with pytest.warns(rankreg.RankregWarning, match="varies so little in these rows"):
        fit("r(y) ~ r(z)", large[1], subset="z > 3.9", **options)
    with collected() as issued:
        blocks = fit("r(y) ~ r(z)", large[1], subset="z > 2.7", **options)
    memory = fit("r(y) ~ r(z)", large[0], subset="z > 2.7", **options | {"engine": "memory"})
    assert not issued
    assert np.all(np.abs(blocks.coef() - memory.coef()) < 0.01 * memory.se())
