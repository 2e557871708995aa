"""Tests of several equations, where clusters or ranking make the covariance hard to trust."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import DataError, RankregWarning, fit, load

pytestmark = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
GROUPS, EQUAL = "r(y) ~ r(x):C(g)", "all slopes are equal"


def grid(seed, side=30, groups=8):
    rng, (a, b) = np.random.default_rng(seed), np.divmod(np.arange(side**2), side)
    x, e = rng.standard_normal((2, side**2))
    g = rng.integers(groups, size=side**2)
    return pd.DataFrame({"x": x, "y": 0.5 * x + e, "a": a, "b": b, "g": g})


@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
def test_clusters_give_hotelling_s_f(inference):
    m = fit(GROUPS, grid(1), cluster="a", inference=inference, reps=200, small_sample=False)
    test = m.test(EQUAL)
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic * 23 / (7 * 29), 7, 23))
    single = m.test(f"{m.coef().index[-1]} = 0")
    assert single.p_value == pytest.approx(m.tidy().p_value.iloc[-1])


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_two_way_tests_are_never_stronger_than_one_way_ones(seed, small_sample):
    m = fit(GROUPS, grid(seed), cluster=["a", "b"], small_sample=small_sample)
    one_way = max(m.update(cluster=name).test(EQUAL).p_value for name in "ab")
    assert m.test(EQUAL).p_value >= one_way * (1 - 1e-9)


def test_saved_two_way_results_give_the_same_tests(tmp_path):
    m = fit(GROUPS, grid(0), cluster=["a", "b"], small_sample=False)
    gaps = m.expected_rank(0.25).combine({"u": "[0] - [1]", "v": "[2] / [3] - 1"})
    for result, hypothesis in ((m, EQUAL), (gaps, "u = 0, v = 0")):
        result.save(tmp_path / "result.json")
        loaded = load(tmp_path / "result.json")
        assert loaded.test(hypothesis).p_value == pytest.approx(result.test(hypothesis).p_value)
        assert_allclose(loaded.vcov(), result.vcov())


@pytest.mark.parametrize("terms", ["C(a) + C(b)", "relevel(C(a), ref='7') + fe(b)"])
def test_two_way_errors_do_not_depend_on_other_coefficients(terms):
    ours, absorbed = (
        fit(f"r(y) ~ r(x) + {controls}", grid(0), cluster=["a", "b"]).se()["r(x)"]
        for controls in (terms, "fe(a) + fe(b)")
    )
    assert ours == pytest.approx(absorbed, rel=1e-8)


def test_anderson_rubin_inverts_the_clustered_test():
    data = grid(3, groups=6).assign(x=lambda d: d.x + 0.3 * d.g)
    for cluster in ("a", ["a", "b"]):
        ((low, high),) = fit("y ~ [x ~ C(g)]", data, cluster=cluster).anderson_rubin()
        for end in (low, high):
            rest = fit("u ~ C(g)", data.assign(u=data.y - end * data.x), cluster=cluster)
            assert rest.test("C(g) = 0").p_value == pytest.approx(0.05, abs=1e-6)


def test_instruments_that_are_the_clusters_have_no_known_strength():
    with pytest.warns(RankregWarning, match="no first-stage F"):
        m = fit("r(y) ~ [r(x) ~ C(a)]", grid(0), cluster="a")
    assert "unknown for r(x)" in m.summary()
    for method in (m.anderson_rubin, m.overidentification):
        with pytest.raises(DataError, match="each lie in one cluster"):
            method()


def test_an_instrument_of_one_row_is_left_out_of_the_tests():
    data = grid(0, groups=12)
    with_lone = fit("y ~ [x ~ C(g)]", data.assign(g=data.g.mask(data.index == 0, 99)))
    assert_allclose(
        with_lone._model.strengths[0].f, fit("y ~ [x ~ C(g)]", data[1:])._model.strengths[0].f
    )
    with pytest.warns(RankregWarning, match=r"leaves out C\(g\)\[T?.?99\]"):
        with_lone.overidentification()


@pytest.mark.parametrize("instruments", ["C(g)", "r(b):C(g)"])
def test_many_instruments_of_one_cluster_make_the_strength_unknown(instruments):
    data = grid(0).assign(g=lambda d: d.a.clip(upper=6))
    assert "unknown for x" in fit(f"y ~ [x ~ {instruments}]", data, cluster="a").summary()


def places(seed, count=60, size=20):
    x, e = np.random.default_rng(seed).standard_normal((2, count * size))
    return {"x": x, "y": 0.5 * x + e, "g": np.arange(count * size) // size}


def test_many_small_groups_that_differ_are_told_apart():
    data = places(0)
    data["y"] = data["y"] - data["x"] * (data["g"] % 2)
    assert fit(GROUPS, data).test(EQUAL).p_value < 0.01


def test_the_sizes_of_groups_are_saved_and_leave_single_intervals_alone(tmp_path):
    at = fit(GROUPS, places(0, count=30, size=150)).expected_rank(0.25)
    at.save(tmp_path / "result.json")
    test, loaded = at.test("all groups are equal"), load(tmp_path / "result.json")
    assert test.p_value > 1.05 * stats.chi2.sf(test.statistic, 29)
    assert loaded.test("all groups are equal").p_value == pytest.approx(test.p_value)
    assert_allclose(loaded.confint(simultaneous=True), at.confint(simultaneous=True))
    assert_allclose(at.confint().iloc[:, 1], at.coef() + stats.norm.ppf(0.975) * at.se())


def test_a_sum_that_ranking_fixes_does_not_hide_a_false_null():
    means = fit("r(y) ~ r(x)", grid(0), reps=100).binned_means(2)
    assert means.test("[1] = 0.5, [2] = 0.5").p_value < 0.001
    flat = fit("r(y) ~ r(g)", grid(0).assign(g=np.arange(900)), reps=100).binned_means(2)
    assert flat.test("[1] = 0.5, [2] = 0.5").p_value > 0.05


@pytest.mark.parametrize(
    "options", [{"inference": "jackknife"}, {"inference": "bootstrap", "reps": 40}]
)
def test_small_levels_of_effects_are_resampled_whole(options):
    data = grid(0, side=14).assign(pair=lambda d: d.index // 2)
    m = fit("r(y) ~ r(x) + fe(pair)", data, **options)
    assert_allclose(m.se(), m.update(cluster="pair").se())
    assert "of clusters" in " ".join(m.summary().split())


def test_with_many_coefficients_a_test_agrees_with_vcov():
    at = fit(GROUPS, places(0, count=8)).expected_rank(0.25)
    contrast = np.diff(np.eye(8), axis=0)
    gaps, vcov = contrast @ at.coef(), contrast @ at.vcov().to_numpy() @ contrast.T
    expected = gaps @ np.linalg.solve(vcov, gaps)
    assert at.test("all groups are equal").statistic == pytest.approx(expected)


def test_a_band_over_many_small_groups_comes_with_a_warning():
    at = fit(GROUPS, places(0, count=40)).expected_rank(0.25)
    with pytest.warns(RankregWarning, match="skewed residuals"):
        at.confint(simultaneous=True)
