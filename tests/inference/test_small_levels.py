"""Draws keep small levels of fe() whole. The analytic errors are the yardstick."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, fit

pytestmark = pytest.mark.filterwarnings("ignore:Few (rows|clusters) carry")
FORMULA = "r(y) ~ r(x) + fe(family)"


@pytest.fixture(scope="module")
def pairs():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 300))
    columns = {"x": x, "y": 0.5 * x + noise, "family": np.arange(300) // 2}
    return pd.DataFrame(columns).assign(school=rng.integers(40, size=300))


def test_the_measures_of_an_analytic_fit_draw_pairs_whole(pairs):
    options = {"inference": "analytic", "reps": 20}
    by_default = fit(FORMULA, pairs, **options)
    by_family = fit(FORMULA, pairs, cluster="family", **options)
    assert_allclose(by_default.binned_means(3).se(), by_family.binned_means(3).se())
    # A transition matrix does not involve the effects, so it draws rows.
    plain = fit("r(y) ~ r(x)", pairs, **options)
    assert_allclose(by_default.transition_matrix(2).se(), plain.transition_matrix(2).se())


def test_pairs_beside_large_levels_are_drawn_whole_too(pairs):
    table = pd.concat([pairs.assign(kind="pairs"), *[pairs.assign(kind="large", family=-1)] * 9])
    options = {"inference": "bootstrap", "reps": 20}
    assert "of clusters" in fit("r(y) ~ r(x):kind + fe(family)", table, **options).summary()
    assert "of rows" in fit(FORMULA, table, **options).summary()  # the pairs hardly count there


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "jackknife"},
        {"inference": "bootstrap", "reps": 150},
        {"inference": "bootstrap", "reps": 150, "scheme": "subsample"},
    ],
    ids=str,
)
def test_clusters_may_cut_across_pairs(pairs, options):
    analytic = fit(FORMULA, pairs, cluster="school")
    assert analytic.update(**options).se().item() == pytest.approx(analytic.se().item(), rel=0.25)


def test_a_measure_without_a_derivative_then_refuses_and_names_the_way_out(pairs):
    means = fit(FORMULA, pairs, cluster="school").binned_means(3)
    assert means.coef().notna().all()
    with pytest.raises(DataError, match=r"cut across small levels.*analytic"):
        means.se()
