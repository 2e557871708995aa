import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.ties import TieGroups
from tests.support import indicator

rows = st.lists(
    st.tuples(st.integers(0, 6), st.integers(0, 2), st.floats(0.1, 5), st.floats(-1, 1)),
    min_size=1,
    max_size=25,
)


@given(rows, st.floats(0, 1))
def test_ranks_and_their_correction_equal_the_double_sums(rows, omega):
    values, cells, weights, gradient = map(np.array, zip(*rows, strict=True))
    cells = np.unique(cells, return_inverse=True)[1]
    ranks = EmpiricalRanks(TieGroups.of(values).within(cells), weights, omega)

    same = cells[:, None] == cells
    pairs = indicator(values, omega) * same
    expected = weights @ pairs / (weights @ same) + (1 - omega) / same.sum(axis=0)
    expected = np.minimum(expected, 1)
    assert_allclose(ranks.values, expected, atol=1e-12)
    assert_allclose(ranks.of(values, cells), expected, atol=1e-12)
    correction = ((pairs - expected) * same) @ gradient / (weights @ same)
    assert_allclose(ranks.correction(gradient[None])[0], correction, atol=1e-10)


def test_table_2_of_the_paper():
    ties = TieGroups.of(np.array([3, 4, 7, 7, 10, 11, 15, 15, 15, 15]))
    for omega, tied in {0: (0.3, 0.7), 0.5: (0.35, 0.85), 1: (0.4, 1)}.items():
        expected = [0.1, 0.2, tied[0], tied[0], 0.5, 0.6, *[tied[1]] * 4]
        assert_allclose(EmpiricalRanks(ties, np.ones(10), omega).values, expected)


@given(
    st.lists(st.floats(allow_nan=False), min_size=1)
    | st.lists(st.integers(2**62, 2**62 + 9) | st.integers(-9, 9), min_size=1)
    | st.lists(st.integers(-40, 40).map(lambda k: -1 + k * 2.0**-52), min_size=1)
)
def test_the_sort_tells_apart_keys_that_differ_in_their_last_bits(keys):
    ties = TieGroups.of(np.array(keys))
    distinct, group = np.unique(keys, return_inverse=True)
    assert ties.distinct.tolist() == distinct.tolist()
    assert ties.group.tolist() == group.tolist()
