import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import DataError, RankregWarning, fit
from rankreg.inference.bootstrap import NullDistribution, robust_scale, wald
from rankreg.plan.options import ESTIMATORS, SCHEMES
from rankreg.sampling.resampling import Resampling
from rankreg.sampling.sampling import Sampling
from tests.support import HEADLINE

FORMULA = "r(child) ~ r(father) + educ"


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("cluster", [None, "pair"])
def test_every_scheme_finds_the_analytic_error(scheme, cluster, cantons):
    cantons["pair"] = cantons.child.rank(method="first") // 4
    cantons["weight"] = 1 + cantons.index % 3
    m = fit(FORMULA, cantons, cluster=cluster, weights="weight")
    assert_allclose(
        m.update(inference="bootstrap", scheme=scheme, reps=1000).se(), m.se(), rtol=0.12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"estimator": name} for name in ESTIMATORS),
        {"tails": 30, "link": "probit"},
        {"debias": True},
    ],
    ids=str,
)
def test_conditional_fits_find_the_analytic_error(options, cantons):
    cantons["pair"], cantons["weight"] = cantons.index // 2, 1 + cantons.index % 3
    m = fit(HEADLINE, cantons, grid=15, cluster="pair", weights="weight", **options)
    assert_allclose(m.update(inference="bootstrap", reps=300).se(), m.se(), rtol=0.2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_rescaled_weights_have_variance_one(scheme):
    plan = Resampling(Sampling(np.ones(100_000)), scheme, reps=1, chosen_m=10_000, seed=0)
    weights = plan.weights(draw=0)
    assert weights.min() >= 0
    assert weights.std() * plan.scale == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are many")
@pytest.mark.parametrize("formula", ["r(y) ~ r(x)", "cr(y) ~ cr(x) | g", "cr(y) ~ cr(x) | z"])
def test_every_draw_ranks_again(formula):
    """At a correlation this high, ranks that were held fixed would double the error."""
    rng = np.random.default_rng(0)
    x, noise, z = rng.normal(size=(3, 2000))
    options = {"grid": 30} if formula.endswith("z") else {}
    m = fit(formula, {"y": x + 0.25 * noise, "x": x, "z": z, "g": z > 0}, **options)
    errors = m.update(inference="bootstrap", reps=150).compare_errors().iloc[1]
    assert errors["correct"] == pytest.approx(m.se().iloc[1], rel=0.2)
    assert errors["correct"] < 0.6 * errors["eicker_white"]


def test_algorithms_2_and_3_literally(cantons):
    m = fit(FORMULA, cantons, inference="bootstrap", reps=39)
    draws = []
    for number in range(39):
        counts = m._inference.resampling.weights(number).round().astype(int)
        draws.append(fit(FORMULA, cantons.loc[cantons.index.repeat(counts)]).coef() - m.coef())
    assert_allclose(m.se(), stats.iqr(draws, axis=0, scale="normal"))
    # The 95% quantile of 39 draws is the 38th.
    assert_allclose(m.confint().upper, m.coef() + np.sort(np.abs(draws), axis=0)[37])
    assert_allclose(np.sqrt(np.diag(m.vcov())), m.se())


@given(st.integers(2, 300), st.floats(0.01, 0.9999))
def test_p_values_and_critical_values_are_inverses(reps, level):
    null = NullDistribution(np.abs(np.random.default_rng(reps).normal(size=reps)))
    assert null.p_value(null.critical_value(level)) == pytest.approx(1 - level)


def test_tests_agree_with_the_table_and_with_analytic_inference(families):
    analytic = fit("r(child) ~ r(father) * region", families)
    m = analytic.update(inference="bootstrap", reps=1000)
    name = "r(father):region[T.north]"
    assert m.test(f"{name} = 0").p_value == pytest.approx(m.tidy().p_value[name])
    joint = "all slopes are equal"
    assert m.test(joint).p_value == pytest.approx(analytic.test(joint).p_value, abs=0.06)
    assert_allclose(m.confint(simultaneous=True), analytic.confint(simultaneous=True), atol=0.05)


def test_dependent_equations_lose_a_degree_of_freedom(families):
    matrix = fit("r(child) ~ r(father)", families).transition_matrix(3)
    assert matrix.test("all are equal").df == 4
    with pytest.raises(DataError, match="shows no variation"):
        matrix.test("[1, 1] + [1, 2] + [1, 3] = 0.9")


@pytest.mark.filterwarnings("ignore:Few rows carry")
def test_failed_draws_are_counted_and_too_many_are_an_error(families):
    formula = "r(child) ~ r(father) + rare"
    with pytest.warns(
        RankregWarning, match=r"\d+ of 200 bootstrap draws failed for rare.*rare cat"
    ):
        m = fit(formula, families.assign(rare=families.index < 3), inference="bootstrap", reps=200)
    assert " failed" in m.summary()
    assert m.test("rare[T.True] = 0").p_value == pytest.approx(m.tidy().p_value.iloc[2])
    pair = families.assign(rare=1.0 * (families.index < 2))
    with pytest.raises(DataError, match=r"exponential.*limit is 10%"):
        m.update("r(child) ~ 0 + rare", data=pair, reps=1000)
    assert "failed" not in m.update(data=pair, scheme="exponential").summary()


def test_m_must_leave_something_to_vary(families):
    with pytest.raises(DataError, match="at most 299"):
        fit("r(child) ~ r(father)", families, inference="bootstrap", scheme="subsample", m=300)


def test_draws_that_hardly_move_still_give_an_interval():
    null = NullDistribution(np.append(np.zeros(97), [3.0, 5.0, 8.0]))
    assert null.critical_value(0.95) == pytest.approx(stats.norm.ppf(0.975))
    assert null.p_value(1.0) == pytest.approx(2 * stats.norm.sf(1))
    one_sided = np.append(np.zeros(60), np.arange(40.0))[:, None]
    assert_allclose(robust_scale(one_sided), one_sided.std(ddof=1))


def test_a_joint_test_of_many_equations_holds_its_size_with_few_draws():
    rng, count = np.random.default_rng(0), 10
    tests = (
        wald(rng.normal(size=(50, count)), np.ones(count), np.eye(count), rng.normal(size=count))
        for _ in range(1000)
    )
    assert np.mean([test.p_value <= 0.05 for test in tests]) == pytest.approx(0.05, abs=0.02)
