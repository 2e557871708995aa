import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rankreg._utils.search import Search

FLOATS = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=300)
INTEGERS = st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=300)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.tuples(FLOATS, FLOATS) | st.tuples(INTEGERS, INTEGERS))
def test_it_finds_what_a_binary_search_does(lists):
    rising = np.unique(lists[0])
    keys = np.array(lists[0] + lists[1])
    below, is_found = Search.of(rising).find(keys)
    np.testing.assert_array_equal(below, np.searchsorted(rising, keys))
    np.testing.assert_array_equal(is_found, np.isin(keys, rising))
