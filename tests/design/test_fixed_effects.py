import numpy as np
import pandas as pd
import pyfixest
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rankreg import DataError, FormulaError, RankregWarning, datasets, fit
from rankreg.design import absorption
from rankreg.design.absorption import Absorption, independent_effects
from tests.support import assert_is_derivative

quiet = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")


@given(st.integers(0, 10_000), st.integers(1, 4))
def test_absorbing_is_least_squares_on_the_dummies(seed, count):
    rng = np.random.default_rng(seed)
    factors = [pd.factorize(rng.integers(rng.integers(1, 25), size=40))[0] for _ in range(count)]
    weights, values = rng.exponential(size=40) * (rng.random(40) < 0.9), rng.normal(size=(40, 2))
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in factors])
    root = np.sqrt(weights)[:, None]
    expected = values - dummies @ np.linalg.lstsq(root * dummies, root * values, rcond=1e-10)[0]
    assert_allclose(root * Absorption(factors, weights).within(values), root * expected, atol=1e-7)
    rank = np.linalg.matrix_rank(dummies)
    assert (
        independent_effects(factors) == rank if count < 3 else independent_effects(factors) >= rank
    )


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "weight", "cluster": "family", "omega": 0.5},
        {"cluster": ["age", "father_school"], "subset": "age > 30", "ranks_from": "all"},
    ],
)
@pytest.mark.parametrize(
    ("terms", "absorbed", "dummies"),
    [
        ("r(father) + grandfather", "fe(family)", "C(family)"),
        ("r(father_school)", "fe(family) + fe(age) + fe(sex)", "C(family) + C(age) + sex"),
        ("r(father):sex", "fe(sex:region)", "sex * region"),
        ("r(father):sex", "fe(region)", "region"),
        ("cr(father | age) + age", "fe(region)", "region"),
        ("[r(father) ~ r(grandfather) + age]", "fe(family)", "C(family)"),
    ],
)
def test_effects_equal_dummies(terms, absorbed, dummies, options, families):
    a = fit(f"r(child) ~ {terms} + {absorbed}", families, **options)
    b = fit(f"r(child) ~ {terms} + {dummies}", families, **options)
    slopes = [name for name in a.coef().index if "father" in name]
    assert "Intercept" not in a.coef()
    assert_allclose(a.coef()[slopes], b.coef()[slopes], rtol=1e-8)
    assert_allclose(a.fitted(), b.fitted(), atol=1e-9)
    assert_allclose(a.predict(families.loc[a.fitted().index[:9]]), b.fitted()[:9], atol=1e-9)
    assert a.r_squared == pytest.approx(b.r_squared)
    at_quarter = [model.expected_rank(0.25).tidy()[["estimate", "std_error"]] for model in (a, b)]
    assert_allclose(*at_quarter, rtol=1e-5, atol=1e-9)
    assert_allclose(a.compare_errors().loc[slopes], b.compare_errors().loc[slopes], rtol=1e-6)


@quiet
def test_draws_equal_those_with_dummies(families):
    options = {"inference": "bootstrap", "reps": 30}
    a, b = (fit(f"r(child) ~ r(father) + {e}", families, **options) for e in ("fe(age)", "C(age)"))
    assert a.se().iloc[0] == pytest.approx(b.se()["r(father)"])
    assert_allclose(a.expected_rank(0.2).se(), b.expected_rank(0.2).se())


@pytest.mark.parametrize("effects", ["fe(family)", "fe(family) + fe(age:sex)"])
def test_the_influence_is_the_derivative(effects, families):
    def model(data):
        return fit(
            f"r(child) ~ r(father):region + r(grandfather) + {effects}", data, weights="weight"
        )

    assert_is_derivative(model, families)
    assert_is_derivative(lambda data: model(data).expected_rank([0.3, 0.8]), families)


@pytest.mark.filterwarnings("ignore")
def test_agreement_with_pyfixest(families):
    families["town"] = families.index % 41
    ours = fit("child ~ father + grandfather + fe(region) + fe(age)", families, weights="weight")
    ours = ours.update(small_sample=False)

    def theirs(vcov):
        formula = "child ~ father + grandfather | region + age"
        scaling = pyfixest.ssc(k_adj=False, G_adj=vcov != "hetero", G_df="conventional")
        return pyfixest.feols(formula, families, vcov=vcov, weights="weight", ssc=scaling)

    assert_allclose(ours.coef(), theirs("hetero").coef(), rtol=1e-5)
    assert_allclose(ours.se(), theirs("hetero").se(), rtol=1e-5)
    assert_allclose(ours.update(cluster="town").se(), theirs({"CRV1": "town"}).se(), rtol=1e-5)
    two_way = ours.update(cluster=["town", "family"])
    assert_allclose(two_way.se(), theirs({"CRV1": "town+family"}).se(), rtol=1e-5)
    assert ours.r_squared == pytest.approx(theirs("hetero")._r2)
    assert f"{theirs('hetero')._r2_within:.4f} within" in ours.summary()


def test_within_pairs_the_correction_doubles_the_variance_of_least_squares():
    """Each pair's mean takes half of its residuals' variance, so the leverage is a half."""
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    m = fit("y ~ x + fe(pair)", {"y": x + noise, "x": x, "pair": np.arange(2000) // 2})
    errors = m.compare_errors().iloc[0]
    assert errors["correct"] == pytest.approx(errors["eicker_white"] * np.sqrt(2), rel=0.005)


def test_the_summary_counts_levels_and_singletons(families):
    summary = fit("child ~ father + fe(family)", families).summary()
    singletons = (families.family.value_counts() == 1).sum()
    assert f"{families.family.nunique()} levels, {singletons} singletons" in summary


def test_within_pairs_the_correction_errs_on_the_safe_side():
    """In independent pairs, clustering by pair needs no correction, and so shows the right size."""
    x, noise = np.random.default_rng(0).normal(size=(2, 4000))
    m = fit("r(y) ~ r(x) + fe(pair)", {"y": x + 0.5 * noise, "x": x, "pair": np.arange(4000) // 2})
    right = m.update(cluster="pair").se().iloc[0]
    uncorrected = m.update(small_sample=False).se().iloc[0]
    # Only the part of the influence that comes from the residuals grows by the root of two.
    assert uncorrected < right < m.se().iloc[0] < np.sqrt(2) * uncorrected
    assert_allclose(m.vcov().iloc[0], m.se() ** 2)


def test_the_effects_rebuild_the_fitted_values(families):
    m = fit("r(child) ~ r(father) + fe(family) + fe(sex:region)", families)
    effects = m.fixed_effects()
    assert list(effects) == ["family", "sex:region"]
    assert effects["sex:region"].iloc[0] == 0
    total = effects["family"][families.family].to_numpy()
    total = (
        total
        + effects["sex:region"][pd.MultiIndex.from_frame(families[["sex", "region"]])].to_numpy()
    )
    assert_allclose(total + m.coef().iloc[0] * m.ranks()["r(father)"], m.fitted())
    assert len(m.plot().lines) > 0


@pytest.mark.filterwarnings("ignore:.*sets that no row links")
def test_a_prediction_must_be_determined_by_the_sample(families):
    families["side"] = (families.family % 2) * 10 + families.age % 2
    families["wealth"] = families.family**2
    with pytest.warns(RankregWarning, match="absorb them: wealth"):
        m = fit("r(child) ~ r(father) + wealth + fe(family) + fe(side)", families)
    row = families.head(1)
    assert m.predict(row)[0] == pytest.approx(m.fitted()[0])
    for change, message in (
        ({"family": 999}, "level '999'"),
        ({"wealth": 5}, "depend on wealth"),
        ({"side": 0}, "no fitted rows link"),
    ):
        with pytest.raises(DataError, match=message):
            m.predict(row.assign(**change))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("r(child) ~ r(family) + fe(family)", "absorb every regressor"),
        ("r(family) ~ r(father) + fe(family)", "never varies within"),
        ("me(child) ~ me(father) + fe(family) | age", "too many levels"),
    ],
)
def test_refusals(formula, message, families):
    with pytest.raises((DataError, FormulaError), match=message):
        fit(formula, families)


def test_a_failure_to_converge_is_an_error(families, monkeypatch):
    monkeypatch.setattr(absorption, "MAX_ITERATIONS", 2)
    with pytest.raises(DataError, match="did not converge"):
        fit("r(child) ~ r(father) + fe(family) + fe(age)", families)


@quiet
def test_many_groups_stay_sparse_and_right(cantons):
    data = cantons.assign(g=cantons.index % 50, school=cantons.index % 150)
    a, b = (fit(f"r(child) ~ r(father):C(g) + {e}", data) for e in ("fe(school)", "C(school)"))
    assert_allclose(a.tidy(), b.tidy().loc[a.coef().index], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("n", [2000, 30_000])
def test_rounding_in_large_levels_does_not_stop_convergence(n):
    data = datasets.mobility(n).assign(far=lambda d: 1e5 + d.educ)
    absorbed = fit("r(child) ~ r(father) + far + fe(canton) + fe(cohort:sex)", data).coef()
    dummies = fit("r(child) ~ r(father) + far + canton + C(cohort):sex", data).coef()
    assert_allclose(absorbed, dummies[absorbed.index], rtol=1e-6)
