"""The test of monotonicity with weights and clusters."""

import numpy as np
import pandas as pd
import pytest

from rankreg import FormulaError, Sample, monotonicity_test

SETTINGS = {"bandwidth": 0.3, "grid": [0.3, 0.5, 0.7]}


@pytest.fixture(scope="module")
def flat():
    rng = np.random.default_rng(0)
    n = 600
    return pd.DataFrame({"x": rng.random(n), "y": rng.normal(size=n), "id": range(n), "one": 1})


def test_with_equal_weights_the_multipliers_agree_with_shuffling(flat):
    plain = monotonicity_test("y ~ x", flat, reps=3000, **SETTINGS)
    weighted = monotonicity_test("y ~ x", flat, weights="one", reps=3000, **SETTINGS)
    assert weighted.statistic == pytest.approx(plain.statistic)
    assert weighted.critical_value() == pytest.approx(plain.critical_value(), rel=0.05)


def test_clusters_undo_duplication(flat):
    single = monotonicity_test("y ~ x", flat, cluster="id", **SETTINGS)
    repeated = monotonicity_test("y ~ x", Sample(pd.concat([flat] * 4), cluster="id"), **SETTINGS)
    assert repeated.statistic == pytest.approx(2 * single.statistic, rel=0.01)
    assert repeated.p_value == pytest.approx(single.p_value, abs=0.002)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ r(x)", "y ~ x + I(id %% 50)"])
def test_weights_undo_a_sample_that_seems_to_fall(formula):
    rng = np.random.default_rng(1)
    n = 3000
    data = pd.DataFrame({"x": rng.random(n), "y": rng.normal(size=n), "id": range(n)})
    data["w"] = np.where((data.x > 0.5) == (data.y > 0), 4, 1)
    sample = data[rng.random(n) < 1 / data.w]
    assert monotonicity_test(formula, sample, reps=199).p_value < 0.01
    assert monotonicity_test(formula, sample, weights="w", reps=199).p_value > 0.05


def test_a_fall_is_found_in_spite_of_weights_and_clusters(flat):
    falling = flat.assign(y=flat.y - 2 * flat.x, w=1 + flat.id % 3, school=flat.id // 10)
    assert monotonicity_test("y ~ x", falling, weights="w", cluster="school").p_value < 0.01


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"weights": "one"}, {"method": "refined"}, "cannot allow for weights"),
        ({"cluster": ["id", "x"]}, {}, "one dimension"),
        ({"strata": "one"}, {}, "cannot allow for strata="),
    ],
)
def test_refusals(design, options, message, flat):
    with pytest.raises(FormulaError, match=message):
        monotonicity_test("y ~ x", Sample(flat, **design), **options)
