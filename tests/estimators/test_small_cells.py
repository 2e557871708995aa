from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import RankregWarning, fit
from tests.studies.conditional import TRUTH, cells
from tests.support import assert_is_derivative

FORMULA = "cr(y) ~ cr(w) | C(g)"


def moment(data, first, second):
    """Each cell's weighted mean over triples of different rows, averaged over the cells."""
    total = 0
    for _, cell in data.groupby("g"):
        a, b, w = cell[[first, second, "weight"]].to_numpy().T
        i, j, k = np.array(list(permutations(range(len(cell)), 3))).T
        signs = np.sign(a[i] - a[j]) * np.sign(b[i] - b[k])
        total += w.sum() * np.average(signs, weights=w[i] * w[j] * w[k])
    return total


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_slope_is_the_literal_sum_over_triples(seed, weights, ties):
    data = cells(np.random.default_rng(seed), 90, [3, 5, 9, 13], weights=weights, ties=ties)
    m = fit(FORMULA, data, weights="weight", debias=True, inference="none")
    expected = moment(data, "y", "w") / np.sqrt(moment(data, "y", "y") * moment(data, "w", "w"))
    assert m.coef().iloc[1] == pytest.approx(expected)
    assert m.spearman().coef().item() == pytest.approx(expected)


def test_it_is_hoeffding_s_estimator_without_weights_and_ties():
    data = cells(np.random.default_rng(0), 600, 10)
    each = [
        (11 * stats.spearmanr(cell.y, cell.w)[0] - 3 * stats.kendalltau(cell.y, cell.w)[0]) / 8
        for _, cell in data.groupby("g")
    ]
    assert fit(FORMULA, data).coef().iloc[1] == pytest.approx(np.mean(each))


def test_the_influence_is_the_derivative(families):
    data = families.assign(g=families.index // 6)
    formula = "cr(child_school) ~ cr(father) | C(g)"
    assert_is_derivative(lambda rows: fit(formula, rows, weights="weight", debias=True), data)


@pytest.mark.slow
def test_cells_of_five_have_no_bias_and_honest_errors():
    rng = np.random.default_rng(0)
    rows = [fit(FORMULA, cells(rng, 600, 5)).tidy().iloc[1, :2] for _ in range(150)]
    slopes, errors = np.array(rows, dtype=float).T
    assert slopes.mean() == pytest.approx(TRUTH, abs=0.012)
    assert errors.mean() == pytest.approx(slopes.std(), rel=0.12)


def test_frequencies_clusters_and_the_bootstrap_agree():
    rng = np.random.default_rng(0)
    data = cells(rng, 600, [4, 4, 4, 4, 4, 4, 4, 4, 28]).assign(n=rng.integers(1, 3, 600))
    counted = fit(FORMULA, data, frequency="n", debias=True)
    expanded = data.loc[data.index.repeat(data.n)].reset_index(drop=True)
    assert_allclose(counted.tidy(), fit(FORMULA, expanded, debias=True).tidy(), atol=1e-12)
    assert "one cluster" in " ".join(counted.summary().split())
    plain = fit(FORMULA, data, debias=True)
    alone = fit(FORMULA, data.assign(row=pd.RangeIndex(600)), debias=True, cluster="row")
    assert alone.se().iloc[1] == pytest.approx(plain.se().iloc[1], rel=1e-3)
    drawn = plain.update(inference="bootstrap", reps=400)
    assert drawn.se().iloc[1] == pytest.approx(plain.se().iloc[1], rel=0.15)


def test_pairs_are_never_left_to_a_few_larger_cells():
    data = cells(np.random.default_rng(0), 1004, [4] + [2] * 500)
    with pytest.warns(RankregWarning, match="Kendall's tau"):
        m = fit(FORMULA, data)
    assert m.coef().iloc[1] == pytest.approx(1 / 3, abs=3 * m.se().iloc[1])
    assert 0.02 < m.se().iloc[1] < 0.06
    mostly_larger = fit(FORMULA, cells(np.random.default_rng(0), 600, [2, 5, 5]))
    assert "100 rows in cells of one or two" in " ".join(mostly_larger.summary().split())


def test_the_measures_of_small_cells_are_honest():
    m = fit(FORMULA, cells(np.random.default_rng(0), 2000, 4))
    errors = m.decompose().se()
    assert errors["between"] < errors["overall"] + errors["within"]
    with pytest.warns(RankregWarning, match="about 4 rows, which is too few for 5 bins"):
        assert "Ties" not in m.update(inference="none").transition_matrix().summary()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_noisy_two_way_draws_never_give_an_error_near_zero(seed):
    rng = np.random.default_rng(0)
    data = cells(rng, 800, 4).assign(k=rng.integers(100, size=800))
    drawn = fit(FORMULA, data, cluster="k", inference="bootstrap", reps=50, seed=seed)
    assert drawn.se().iloc[1] > 0.7 * fit(FORMULA, data).se().iloc[1]


def test_where_cells_are_cut_the_advice_to_debias_can_be_followed():
    rng = np.random.default_rng(0)
    data = cells(rng, 600, 10).assign(half=rng.integers(2, size=600))
    with pytest.warns(RankregWarning, match="debias=True"):
        m = fit(FORMULA, data, subset="half == 1", ranks_from="all", inference="none")
    assert "for many columns" in m.update(debias=True, grid=20).summary()


@pytest.mark.parametrize(("size", "c"), [(300, 0.0), (5, -0.7)])
def test_one_group_of_small_cells_is_enough_to_debias(size, c):
    rng = np.random.default_rng(0)
    parts = {"a": cells(rng, 600, 5, 0.7), "b": cells(rng, 6000 if size > 5 else 600, size, c)}
    data = pd.concat(
        [part.assign(h=name, g=name + part.g.astype(str)) for name, part in parts.items()]
    )
    slope = fit("cr(y) ~ cr(w):h | g", data).coef()["cr(w):h[a]"]
    assert slope == pytest.approx(fit(FORMULA, parts["a"], debias=True).coef().iloc[1])


def test_small_cells_are_units_beside_two_way_clusters_too():
    rng = np.random.default_rng(0)
    data = cells(rng, 900, 3).assign(a=rng.integers(150, size=900), b=rng.integers(200, size=900))
    m = fit(FORMULA, data)
    assert m.update(cluster=["a", "b"]).se().iloc[1] == pytest.approx(m.se().iloc[1], rel=0.15)
