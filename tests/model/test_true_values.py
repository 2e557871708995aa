"""me() in any regression. The truth is the same regression on the values before the error."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from rankreg import DataError, FormulaError, RankregWarning, compare, explain, fit, load
from rankreg.measurement_error.size import EXACT
from tests.studies.runner import spearman_of_normal
from tests.studies.true_values import families

GROUPS = "Y ~ X:g + age"


def noisy(formula, sd=0.4):
    """Spell out each capital X, Y, Z or W as me() of its column."""
    return re.sub(r"\b[XYZW]\b", lambda name: f"me({name[0].lower()}, sd={sd})", formula)


def true(formula):
    return re.sub(r"\b[XYZW]\b", lambda name: f"r(true_{name[0].lower()})", formula)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 8000
    table = families(rng, n, skew=0.25)
    true_z = 0.5 * table.true_x + 0.3 * table.true_y + 0.4 * rng.normal(size=n)
    # This outcome is convex in the parent's rank, and its slope grows with age.
    parent = table.true_x.rank(pct=True)
    true_w = 1.5 * parent**2 + 0.5 * table.age * (parent - 0.5) + 0.4 * rng.normal(size=n)
    return table.assign(
        true_z=true_z,
        true_w=true_w,
        z=true_z + 0.4 * rng.normal(size=n),
        w=true_w + 0.4 * rng.normal(size=n),
        wealth=np.exp(3 * true_z + rng.normal(size=n)),
        school=np.round(2 * true_z),
        cohort=rng.integers(4, size=n),
    )


@pytest.fixture(scope="module")
def small(data):
    return data.head(1200)


@pytest.fixture(scope="module")
def by_group(data):
    return fit(noisy(GROUPS), data, inference="none")


@pytest.fixture(scope="module")
def with_draws(small):
    return fit(noisy(GROUPS), small, reps=80)


@pytest.mark.parametrize(
    "formula",
    [
        GROUPS,
        "Y ~ X * g",
        "Y ~ X + fe(cohort) + fe(g) + offset(0.02 * age)",
        "Y ~ X + r(wealth)",
        "Y ~ r(school)",
        "Y ~ r(true_x) + r(true_z)",
        "college ~ X:g",
        "exp(true_y) ~ X + age",
        "true_y ~ X + Z",
        "r(true_y | cohort) ~ X",
        "r(true_y, increasing=False) ~ X + age",
        "I(Y > 0.8) ~ X",
        "W ~ X + I(X^2)",
        "W ~ cut(X, 3)",
        "W ~ X * age",
    ],
)
def test_the_correction_removes_most_of_the_bias(formula, data):
    m = fit(noisy(formula), data, inference="none")
    truth = fit(true(formula), data, inference="none")
    miss = np.abs(m.coef().to_numpy() - truth.coef().to_numpy()).max()
    uncorrected = np.abs(m.observed().coef().to_numpy() - truth.coef().to_numpy()).max()
    assert miss < uncorrected / 3
    assert abs(m.r_squared - truth.r_squared) < abs(m.observed().r_squared - truth.r_squared) / 2


def test_deciles_of_a_true_rank_do_not_blow_up_the_noise(data):
    m = fit(noisy("Y ~ cut(X, 10)"), data, inference="none")
    truth = fit(true("Y ~ cut(X, 10)"), data, inference="none")
    assert_allclose(m.coef(), truth.coef(), atol=0.08)  # an undamped inverse misses by 0.5


def test_a_noisy_outcome_alone_is_corrected(data):
    """Noise pulls each group's mean rank toward the middle."""
    wide = data.assign(true_y=data.true_y + (data.g == "a"), y=data.y + (data.g == "a"))
    m = fit(noisy("Y ~ fe(g)"), wide, inference="none")
    truth = fit(true("Y ~ fe(g)"), wide).fixed_effects()["g"]
    assert np.abs(m.observed().fixed_effects()["g"] - truth).min() > 0.015
    assert_allclose(m.fixed_effects()["g"], truth, atol=0.005)
    assert list(m.parameters().coef().index) == ["error_sd[y]", "reliability[y]"]


MEASURES = {
    "slopes": lambda m: m.slopes(),
    "expected_rank": lambda m: m.expected_rank([0.25, 0.9], covariates={"age": 1}),
    "spearman": lambda m: m.spearman(),
    "transition_matrix": lambda m: m.transition_matrix(3),
    "binned_means": lambda m: m.binned_means(4),
    "upward_mobility": lambda m: m.upward_mobility(3, delta=0.1),
    "shorrocks": lambda m: m.shorrocks(3),
}


@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
def test_each_measure_finds_each_group_s_truth(measure, by_group, data):
    truth = measure(fit(true(GROUPS), data, inference="none")).coef()
    corrected = measure(by_group).coef()
    assert corrected.index.equals(truth.index)
    uncorrected = np.abs(measure(by_group.observed()).coef() - truth).max()
    assert np.abs(corrected - truth).max() < uncorrected / 2.5


@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
def test_without_error_each_measure_is_the_observed_one(measure, small):
    m = fit("me(y, sd=0) ~ me(x, reliability=1):g + age", small, inference="none")
    # r() adds 1/(2n) to a mid-rank.
    assert_allclose(measure(m).coef(), measure(m.observed()).coef(), atol=1 / len(small))


def test_measures_agree_with_the_coefficients(data):
    m = fit(noisy("Y ~ X * g"), data.head(3000), inference="none", percentiles=True)
    intercept, slope, shift, turn = m.coef()
    assert_allclose(m.slopes().coef(), [slope, slope + turn])
    at_25 = [intercept + 25 * slope, intercept + shift + 25 * (slope + turn)]
    assert_allclose(m.expected_rank(25).coef(), at_25)
    recoded = m.update(noisy("Y ~ X:g"), percentiles=False)
    assert_allclose(recoded.slopes().coef(), m.slopes().coef())
    assert_allclose(m.transition_matrix(3).coef().groupby(["g", "origin"]).sum(), 1)


def test_absorbed_effects_and_dummies_give_one_answer(small):
    absorbed = fit(noisy("Y ~ X + fe(cohort)"), small, inference="none")
    dummies = absorbed.update(noisy("Y ~ X + C(cohort)"))
    assert absorbed.coef().item() == pytest.approx(dummies.coef().iloc[1])
    assert_allclose(
        absorbed.expected_rank(0.2).coef(), dummies.expected_rank(0.2).coef(), atol=1e-4
    )


def test_frequencies_and_the_order_of_rows_change_nothing(small):
    counted = small.head(500).assign(count=np.arange(500) % 3 + 1)
    expanded = counted.loc[counted.index.repeat(counted["count"])].sample(frac=1, random_state=0)
    for formula in map(noisy, (GROUPS, "true_y ~ X + r(wealth)")):
        m = fit(formula, counted, frequency="count", inference="none")
        assert_allclose(m.coef(), fit(formula, expanded, inference="none").coef(), atol=1e-5)


def test_weights_undo_selective_sampling_by_group(data, by_group):
    weights = np.where((data.y > 0) == (data.x > 0), 1, 2)
    is_drawn = np.random.default_rng(1).random(len(data)) < 1 / weights
    m = by_group.update(data=data.assign(weight=weights)[is_drawn], weights="weight")
    # Leaving out a sixth of the rows at random moves each slope by about 0.015.
    assert_allclose(m.slopes().coef(), by_group.slopes().coef(), atol=3 * 0.015)
    assert np.all(m.update(weights=None).slopes().coef() > by_group.slopes().coef() + 0.1)


def test_each_group_has_its_own_copula_and_a_small_one_leans_on_the_rest(by_group, data):
    assert_allclose(
        by_group.parameters().coef()[["copula[a]", "copula[b]"]], [0.65, 0.25], atol=0.05
    )
    few = pd.concat([data[data.g == "a"].head(1000), data[data.g == "b"].head(12)])
    opposed = few.assign(y=few.y.where(few.g == "a", -few.x))
    assert -0.6 < by_group.update(data=opposed).parameters().coef()["copula[b]"] < 0.3


def test_within_is_the_rank_correlation_given_the_covariates(by_group):
    parts = by_group.decompose().coef()
    within = np.mean(spearman_of_normal(np.array([0.65, 0.25])))
    assert parts["within"] == pytest.approx(within, abs=0.025)
    assert parts["overall"] == pytest.approx(parts["within"] + parts["between"])


def test_without_error_within_is_the_slope_of_conditional_ranks(small):
    parts = fit(noisy("Y ~ X | age + g", sd=0), small, inference="none").decompose().coef()
    expected = fit("cr(y) ~ cr(x) | age + g", small).decompose().coef()[parts.index]
    assert_allclose(parts, expected, atol=0.01)


def test_groups_are_compared_with_errors(with_draws, tmp_path):
    assert with_draws.test("all slopes are equal").p_value < 0.05
    assert_allclose(with_draws.slopes().se(), with_draws.se().iloc[-2:])
    # The correction enlarges the noise by about as much as it enlarges the slopes.
    ratios = with_draws.slopes().se() / with_draws.observed().slopes().se()
    assert ratios.between(0.9, 2.2).all()
    gap = pickle.loads(pickle.dumps(with_draws)).expected_rank(0.25).combine("a - b")
    assert 0.01 < gap.se().item() < 0.04
    with_draws.save(tmp_path / "m.json")
    assert repr(load(tmp_path / "m.json")) == repr(with_draws)


def test_a_newton_step_goes_where_a_full_fit_would(with_draws):
    latent = with_draws._model.correction.latent
    side = latent.sides[0]
    sample = latent.parameters.sides[0]
    rng = np.random.default_rng(0)
    moves = []
    for _ in range(12):
        weights = rng.exponential(size=len(side.values))
        fits = (
            latent.reweighted(weights).parameters.sides[0],
            side.fit(weights, sample.share, EXACT),
        )
        levels = special.ndtr(np.array([-1.0, 0.0, 1.0]))
        moves.append([(each.margin.at(levels) - sample.margin.at(levels)).ravel() for each in fits])
    stepped, full = np.transpose(moves, (1, 0, 2))
    assert np.linalg.norm(stepped - full) < 0.3 * np.linalg.norm(full)


def test_observed_has_the_same_rows_and_shares_them_in_a_table(small):
    gaps = small.assign(
        school=small.school.mask(small.index < 50), x2=small.x2.mask(small.index > 900)
    )
    with pytest.warns(RankregWarning, match="Dropped 50 rows"):
        m = fit("me(y, sd=0.4) ~ me([x, x2]):g | poly(school, 2)", gaps, inference="none")
    complete = gaps.dropna(subset="school").assign(mean=gaps[["x", "x2"]].mean(axis=1))
    assert_allclose(m.observed().coef(), fit("r(y) ~ r(mean):g", complete).coef())
    table = compare([m.observed(), m]).to_frame().xs("estimate", level=1)
    assert_allclose(table, np.column_stack([m.observed().coef(), m.coef()]))
    assert f"{m.observed().coef().iloc[-1]:.4f}     {m.coef().iloc[-1]:.4f}" in m.summary()


def test_the_plot_has_both_lines_of_each_group(with_draws):
    lines = [line for line in with_draws.plot().lines if len(line.get_xdata())]
    for style, m in (("-", with_draws), ("--", with_draws.observed())):
        drawn = [line.get_xydata() for line in lines if line.get_linestyle() == style]
        slopes = [np.polyfit(*points.T, 1)[0] for points in drawn]
        assert_allclose(slopes, m.slopes().coef(), atol=1e-6)


def test_covariates_that_are_left_out_are_held_at_their_means(by_group, data):
    def median(covariates):
        return by_group.conditional_quantile(0.5, at=[-0.5, 0.5], covariates=covariates).coef()

    assert_allclose(median({"g": "b"}), median({"g": "b", "age": data.age.mean()}))
    assert_allclose(median("mean"), median({"age": data.age.mean()}))
    rises = [np.diff(median({"g": group})).item() for group in "ab"]
    assert rises == pytest.approx([0.65, 0.25], abs=0.08)
    with pytest.raises(FormulaError, match="Did you mean 'age'"):
        median({"aeg": 0})


def test_values_are_printed_and_named_with_a_few_digits(with_draws):
    result = with_draws.conditional_cdf(1 / 3, at=[-0.123456789, 0.5])
    assert "-0.1235, 0.3333" in result.summary()
    assert result.coef().index[0] == (-0.123456789, 1 / 3)
    gap = result.combine("[-0.1235, 0.3333] - [0.5, 0.3333]").coef().item()
    assert gap == pytest.approx(-np.diff(result.coef()).item())
    assert "0.500001" in with_draws.conditional_cdf(0, at=[0.500001, 0.5]).summary()


def test_an_unknown_size_is_spanned_in_each_group(small):
    m = fit("r(y) ~ me(x):g + age", small.head(600), reps=19, knots=5)
    lower, upper = m.confint().iloc[-2]
    assert lower < m.observed().coef().iloc[-2] < m.coef().iloc[-2] < upper
    assert "the coefficient of me(x):g[a] may be anything" in " ".join(m.summary().split())
    assert m.update(inference="none").sensitivity([1, 0.8]).coef().index.names == [
        "term",
        "reliability",
    ]


def test_a_group_that_cannot_be_fitted_is_still_ranked(small):
    odd = small.assign(g=small.g.mask(small.index < 2, "c"))
    with pytest.warns(RankregWarning, match="too few rows"):
        m = fit(noisy("Y ~ X:g", sd=0), odd, inference="none")
    assert_allclose(m.coef(), m.observed().coef(), atol=1e-3)
    is_lacking = m.transition_matrix(2).coef().isna().groupby("g").all()
    assert is_lacking.to_dict() == {"a": False, "b": False, "c": True}


def test_selecting_on_a_noisy_value_gets_a_warning_but_leaving_out_zeros_does_not(small):
    with pytest.warns(RankregWarning, match="cuts off .* by their value of x"):
        fit(noisy("Y ~ X"), small, subset="x < 0", inference="none")
    coded = small.assign(x=small.x.mask(small.index % 5 == 0, -99))
    assert fit(noisy("Y ~ X"), coded, subset="x > -99", inference="none").nobs == 0.8 * len(small)


def test_an_error_must_leave_every_group_some_variance(small):
    narrow = small.assign(x=small.x.mask(small.g == "a", 0.3 * small.x))
    with pytest.raises(DataError, match="in the group g = a"):
        fit(noisy("Y ~ X:g"), narrow, inference="none")


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("Y ~ X + fe(round(200 * age))", {}, DataError, "too many levels.*can carry 60"),
        ("Y ~ X + x", {}, FormulaError, "shares the measurement error"),
        ("Y ~ X + me(x, sd=0.1)", {}, FormulaError, "at most 2"),
        ("Y ~ X", {"subset": "r(age) > 0.5"}, FormulaError, "cannot select by a rank"),
        ("college ~ X", {"copula": "frank"}, DataError, "would be ignored"),
    ],
)
def test_refusals(formula, options, error, message, small):
    with pytest.raises(error, match=message):
        fit(noisy(formula), small, **options)


def test_what_needs_two_modelled_ranks_says_so(small):
    m = fit(noisy("college ~ X"), small, inference="none")
    for call in (m.decompose, lambda: m.conditional_cdf(0, at=0)):
        with pytest.raises(FormulaError, match="joint distribution"):
            call()
    assert "with sd 0." in " ".join(repr(explain(noisy(GROUPS, sd=0))).split())
