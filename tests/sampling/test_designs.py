"""Frequencies, two-way clusters and the jackknife."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import DataError, FormulaError, RankregWarning, datasets, fit, frank, irank
from rankreg.plan.options import SCHEMES
from rankreg.sampling.resampling import Resampling
from rankreg.sampling.sampling import Sampling

PLAIN = "r(child) ~ r(father)"
quiet = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")


@pytest.fixture
def counted(families):
    return families.assign(n=(families.index * 7) % 4, town=families.index % 41)


def expanded(data):
    return data.loc[data.index.repeat(data.n)]


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "weight", "omega": 0.5},
        {"cluster": ["family", "town"], "subset": "age > 30", "ranks_from": "all"},
    ],
)
@pytest.mark.parametrize(
    "formula",
    [
        "r(child_school) ~ r(father_school):sex + poly(age, 2) + scale(grandfather)",
        "r(child | region) ~ r(father | region) + region + ns(age, 3) + I(age > median(age))",
        "child ~ [r(father) ~ r(grandfather) + father_school] + fe(family)",
        "cr(child) ~ cr(father) | age + sex",
    ],
)
def test_frequencies_equal_the_expanded_table(formula, options, counted):
    a, b = (
        fit(formula, counted, frequency="n", **options),
        fit(formula, expanded(counted), **options),
    )
    assert (a.nobs, a.r_squared) == (b.nobs, pytest.approx(b.r_squared))
    for result in (lambda m: m, lambda m: m.expected_rank([0.2, 0.5]), lambda m: m.spearman()):
        assert_allclose(result(a).tidy(), result(b).tidy(), rtol=1e-5, atol=1e-9)
    for name in ("transition_matrix", "upward_mobility"):
        assert_allclose(getattr(a, name)(3).coef(), getattr(b, name)(3).coef(), atol=1e-8)
    assert_allclose(a.compare_errors(), b.compare_errors(), rtol=1e-5)
    assert_allclose(a.influence(), b.influence().groupby(level=0).first(), atol=1e-5)


@quiet
def test_frequencies_with_measurement_error():
    data = datasets.mobility(300).assign(n=np.arange(300) % 3 + 1)
    formula = "r(log(child)) ~ me(log(father), reliability=0.8) | educ"
    a, b = (
        fit(formula, data, frequency="n", inference="none"),
        fit(formula, expanded(data), inference="none"),
    )
    assert_allclose(a.parameters().coef(), b.parameters().coef(), rtol=1e-3)
    assert_allclose(a.coef(), b.coef(), rtol=1e-3)


def test_a_census_table_costs_no_more_than_its_rows(counted):
    small = fit(PLAIN, counted, frequency="n")
    huge = fit(PLAIN, counted, frequency=counted.n * 10**8)
    assert huge.nobs == small.nobs * 10**8
    assert_allclose(huge.se() * 10**4, small.se())
    assert_allclose(huge.update(inference="bootstrap", reps=400).se(), huge.se(), rtol=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_draw_has_the_variance_of_the_copies(scheme):
    counts = np.full(50_000, 4.0)
    plan = Resampling(Sampling(np.ones(len(counts)), frequency=counts), scheme, 1, 20_000, 0)
    assert plan.weights(0).std() * plan.scale == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("value", [0.5, -1, np.inf])
def test_a_count_is_whole(value, counted):
    with pytest.raises(DataError, match=r"whole numbers.*weights="):
        fit(PLAIN, counted.assign(n=counted.n.mask(counted.index == 4, value)), frequency="n")


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(1, 4)), min_size=1),
    st.sampled_from([0, 0.5, 1]),
    st.booleans(),
)
def test_irank_and_frank_take_frequencies_and_weights(rows, omega, increasing):
    (x, n), options = np.array(rows).T, {"omega": omega, "increasing": increasing}
    for rank in (irank, frank):
        assert_allclose(rank(x, frequency=n, **options).repeat(n), rank(x.repeat(n), **options))
        assert_allclose(rank(x, weights=np.full(len(x), 7), **options), rank(x, **options))
    shares = (x <= x[:, None]) @ n / n.sum()
    assert_allclose(frank(x, weights=n, omega=1, increasing=True), shares)


def test_weighted_frank_is_the_rank_of_a_formula(families):
    m = fit(PLAIN, families, weights="weight", omega=0.5)
    ranks = frank(families.child, weights=families.weight[::-1], omega=0.5, increasing=True)
    assert_allclose(ranks, m.ranks()["r(child)"])
    with pytest.raises(DataError, match="has 2 values"):
        irank([1, 2, 3], weights=[1, 2])


def test_two_way_clusters_add_and_subtract(counted):
    m = fit(PLAIN + " + age", counted, cluster=["family", counted.town], weights="weight")
    m = m.update(small_sample=False)
    a, b, both = (
        m.update(cluster=c).vcov() for c in ("family", "town", counted.family * 100 + counted.town)
    )
    assert_allclose(m.vcov(), a + b - both, rtol=1e-8)
    assert_allclose(m.confint().upper - m.coef(), stats.t.ppf(0.975, 40) * m.se())
    assert_allclose(m.update(inference="bootstrap", reps=300).se()[1:], m.se()[1:], rtol=0.3)


@quiet
def test_a_negative_eigenvalue_is_set_to_zero_and_reported(counted):
    m = fit(PLAIN + " + age + grandfather", counted, cluster=["sex", "region"])
    assert np.linalg.eigvalsh(m.vcov())[0] > -1e-15
    assert "negative eigenvalues" in " ".join(m.summary().split())


@pytest.mark.parametrize(
    "formula",
    [
        PLAIN + " + age",
        PLAIN + " + fe(state)",
        "cr(child) ~ cr(father) | sex",
        "r(child) ~ [r(father) ~ r(grandfather)]",
    ],
)
def test_the_jackknife_fits_again_without_each_cluster(formula, families):
    data = families.assign(state=families.family % 8)
    m = fit(formula, data, cluster="state", inference="jackknife", weights="weight")
    others = [fit(formula, data[data.state != state], weights="weight") for state in range(8)]
    for result in (lambda m: m, lambda m: m.expected_rank(0.25), lambda m: m.upward_mobility(2)):
        gaps = pd.DataFrame([result(other).coef() for other in others]) - result(m).coef()
        assert_allclose(result(m).vcov(), 7 / 8 * gaps.T @ gaps, rtol=1e-6)
    table = m.tidy()
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, 7) * table.std_error)
    assert m.test(f"{table.index[-1]} = 0").p_value == pytest.approx(table.p_value.iloc[-1])
    assert "t tests with 7 degrees" in " ".join(m.summary().split())


def test_the_jackknife_of_rows_with_frequencies(counted):
    a = fit(PLAIN, counted[:40], frequency="n", inference="jackknife")
    assert_allclose(a.tidy(), fit(PLAIN, expanded(counted[:40]), inference="jackknife").tidy())


def test_few_clusters_point_to_the_jackknife(families):
    with pytest.warns(RankregWarning, match="inference='jackknife'"):
        fit(PLAIN, families, cluster=families.family % 8).binned_means(2)
    with pytest.raises(DataError, match="limit is 10,000"):
        fit(PLAIN, datasets.mobility(10_001), inference="jackknife")
    with pytest.raises(FormulaError, match="two different names"):
        fit(PLAIN, families, cluster=["age", "sex", "region"])


def test_few_clusters_get_their_factor_and_hotelling_s_test(families):
    m = fit("r(child) ~ r(father) + r(grandfather)", families, cluster="age", small_sample=False)
    sums = m.influence().groupby(families.age).sum().to_numpy() / len(families)
    clusters = len(sums)
    assert_allclose(m.vcov(), sums.T @ sums * clusters / (clusters - 1))
    test = m.update(inference="jackknife").test("r(father) = 0.3, r(grandfather) = 0")
    ratio = test.statistic * (clusters - 2) / (2 * (clusters - 1))
    assert test.p_value == pytest.approx(stats.f.sf(ratio, 2, clusters - 2))
