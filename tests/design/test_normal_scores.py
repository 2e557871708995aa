"""qnorm(r(y)): the normal quantile of the mid-rank."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import RankregWarning, fit

SCORES = "qnorm(r(child)) ~ qnorm(r(father)) + age"


def scores(values, weights):
    values = np.asarray(values)
    below = (values[:, None] > values) + 0.5 * (values[:, None] == values)
    return stats.norm.ppf(below @ weights / weights.sum())


def literal(data, weights):
    columns = np.column_stack([np.ones(len(data)), scores(data.father, weights), data.age])
    weighted = columns.T * weights
    return np.linalg.solve(weighted @ columns, weighted @ scores(data.child, weights))


@pytest.mark.parametrize("percentiles", [False, True])
def test_estimates_and_errors_are_the_literal_ones(percentiles, families):
    data = families.head(120)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    m = fit(SCORES, data, weights=weights, percentiles=percentiles, small_sample=False)
    assert_allclose(m.coef(), literal(data, weights))
    nudges = 1e-5 * np.eye(len(data))
    influence = [
        literal(data, weights * (1 + h)) - literal(data, weights * (1 - h)) for h in nudges
    ]
    assert_allclose(m.se(), np.linalg.norm(influence, axis=0) / 2e-5, rtol=1e-5)


def test_no_rule_for_ties_changes_a_score_but_it_changes_a_plain_rank(families):
    formula = "child ~ qnorm(r(father)) + r(father)"
    ones = np.ones(len(families))
    m = fit(formula, families, omega=0)
    assert_allclose(m.model_matrix().iloc[:, 1], scores(families.father, ones))
    assert_allclose(m.model_matrix().iloc[:, 2], families.father.rank(method="min") / len(ones))
    assert_allclose(m.tie_sensitivity().estimate[1.0], fit(formula, families).coef())
    with pytest.warns(RankregWarning, match="omega= has no effect"):
        fit(SCORES, families, omega=0)


def test_scores_work_within_cells_in_functions_and_in_draws(families):
    m = fit("qnorm(r(child | sex)) ~ I(qnorm(r(father))^2) + qnorm(r(father)):sex", families)
    by_sex = families.groupby("sex").child.transform(lambda y: scores(y, np.ones(len(y))))
    assert_allclose(m.fitted() + m.resid(), by_sex)
    assert_allclose(m.update(inference="bootstrap", reps=300).se(), m.se(), rtol=0.25)
    intercept, slope, _ = fit("child ~ qnorm(r(father)) + center(age)", families).coef()
    curve = fit("child ~ qnorm(r(father)) + center(age)", families).expected_rank(0.25)
    assert curve.coef().item() == pytest.approx(intercept + slope * stats.norm.ppf(0.25))


def test_the_largest_of_very_many_rows_has_a_derivative():
    x, noise = np.random.default_rng(0).normal(size=(2, 600_000))
    m = fit("qnorm(r(y)) ~ qnorm(r(x))", {"x": x, "y": 0.6 * x + 0.8 * noise})
    assert m.se().iloc[1] == pytest.approx((1 - 0.6**2) / np.sqrt(len(x)), rel=0.02)
