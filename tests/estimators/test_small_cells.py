from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import fit
from tests.studies.conditional import TRUTH, cells
from tests.support import assert_is_derivative

FORMULA = "cr(y) ~ cr(w) | C(g)"


def moment(data, first, second):
    """Each cell's weighted mean over triples of different rows, averaged over the cells."""
    total = 0
    for _, own in data.groupby("g"):
        a, b, w = own[[first, second, "weight"]].to_numpy().T
        i, j, k = np.array(list(permutations(range(len(own)), 3))).T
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
        (11 * stats.spearmanr(own.y, own.w)[0] - 3 * stats.kendalltau(own.y, own.w)[0]) / 8
        for _, own in data.groupby("g")
    ]
    assert fit(FORMULA, data).coef().iloc[1] == pytest.approx(np.mean(each))


def test_the_influence_is_the_derivative(families):
    data = families.assign(g=families.index // 6)
    formula = "cr(child_school) ~ cr(father) | C(g)"
    assert_is_derivative(lambda own: fit(formula, own, weights="weight", debias=True), data)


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
