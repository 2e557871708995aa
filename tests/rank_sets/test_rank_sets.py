import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import (
    DataError,
    RankregError,
    csranks,
    csranks_multinom,
    cstaubest,
    cstauworst,
    datasets,
    fit,
    frank,
    irank,
)
from rankreg.rank_sets.gaussian import GaussianTest
from tests.support import reference

NORMAL = reference("others")["csranks"]
COUNTS = reference("others")["multinomial"]
SIDES = st.sampled_from(["two-sided", "lower", "upper"])


def bounds(sets):
    return [sets.lower.tolist(), sets.upper.tolist()]


def options_of(case):
    return {name: value for name, value in case.items() if name not in ("lower", "upper")}


@pytest.mark.parametrize("case", NORMAL["cases"])
def test_agrees_with_csranks(case):
    sets = csranks(NORMAL["estimates"], se=NORMAL["se"], reps=200_000, **options_of(case))
    assert bounds(sets) == [case["lower"], case["upper"]]


def test_best_and_worst_agree_with_csranks():
    for function, key in ((cstaubest, "best_2"), (cstauworst, "worst_2")):
        among = function(NORMAL["estimates"], se=NORMAL["se"], tau=2)
        assert list(among.index[among]) == NORMAL[key]


@pytest.mark.parametrize("case", [c for c in COUNTS["cases"] if c["correction"] == "holm"])
def test_holm_agrees_with_csranks_multinom(case):
    sets = csranks_multinom(COUNTS["counts"], **options_of(case))
    assert bounds(sets) == [case["lower"], case["upper"]]


def test_bonferroni_takes_a_single_step():
    """R's recorded Bonferroni sets equal its Holm sets, which differ from ours only here."""
    p_value = stats.binomtest(310, 310 + 262, alternative="greater").pvalue
    assert 0.05 / 7 < p_value < 0.05
    options = {"side": "upper", "simultaneous": False}
    assert csranks_multinom(COUNTS["counts"], correction="bonferroni", **options).upper[0] == 2
    assert csranks_multinom(COUNTS["counts"], correction="holm", **options).upper[0] == 1


def literal_bounds(count, which, side, simultaneous, reject):
    """Equation 8, where reject(pairs) returns the pairs (j, k) in which j is found the larger."""
    wants_lower = side != "upper"
    wants_upper = side != "lower"
    result = []
    for j in which:
        targets = which if simultaneous else [j]
        pairs = [
            (a, b)
            for a in range(count)
            for b in range(count)
            if a != b and ((wants_lower and b in targets) or (wants_upper and a in targets))
        ]
        found = reject(pairs)
        n_larger = sum(smaller == j for _, smaller in found)
        n_smaller = sum(larger == j for larger, _ in found)
        lower = 1 + n_larger if wants_lower else 1
        upper = count - n_smaller if wants_upper else count
        result.append([lower, upper])
    return np.transpose(result).tolist()


@given(
    st.integers(0, 10**6),
    SIDES,
    st.booleans(),
    st.booleans(),
    st.sets(st.integers(0, 6), min_size=1),
)
def test_equals_the_literal_stepdown_on_the_same_draws(seed, side, simultaneous, stepdown, which):
    rng = np.random.default_rng(seed)
    x = 5 * rng.normal(size=7)
    root = rng.normal(size=(7, 3))
    cov = root @ root.T
    which = sorted(which)
    z = GaussianTest.of(x, cov, 0.95, True, 200, 0, np.inf).draws * np.sqrt(cov.max())

    def reject(pairs):
        se = {(j, k): np.linalg.norm(root[j] - root[k]) for j, k in pairs}
        standing = list(pairs)
        for _ in range(50 if stepdown else 1):
            largest = np.max([0 * z[0]] + [(z[j] - z[k]) / se[j, k] for j, k in standing], axis=0)
            critical = np.sort(largest)[189]  # the 95% quantile of 200 draws
            rejected = [(j, k) for j, k in standing if (x[j] - x[k]) / se[j, k] > critical]
            if not rejected:
                break
            standing = [pair for pair in standing if pair not in rejected]
        return set(pairs) - set(standing)

    options = {"side": side, "simultaneous": simultaneous, "stepdown": stepdown, "which": which}
    expected = literal_bounds(7, which, side, simultaneous, reject)
    assert bounds(csranks(x, cov=cov, reps=200, **options)) == expected


@given(st.lists(st.integers(1, 60), min_size=3, max_size=6), SIDES, st.booleans(), st.booleans())
def test_multinomial_equals_the_literal_tests(counts, side, simultaneous, holm):
    def reject(pairs):
        p = {(j, k): stats.binom.sf(counts[j] - 1, counts[j] + counts[k], 0.5) for j, k in pairs}
        found = []
        for pair in sorted(pairs, key=p.get):
            if p[pair] > 0.05 / (len(pairs) - holm * len(found)):
                break
            found.append(pair)
        return found

    options = {"side": side, "simultaneous": simultaneous, "which": [0, 2]}
    sets = csranks_multinom(counts, correction="holm" if holm else "bonferroni", **options)
    assert bounds(sets) == literal_bounds(len(counts), [0, 2], side, simultaneous, reject)


def test_two_populations_are_a_z_test_at_any_scale():
    for scale in (1e-30, 1, 1e30):
        for z, upper in ((1.9, 2), (2.02, 1)):
            assert (
                csranks([z * 5 * scale, 0], se=[3 * scale, 4 * scale], reps=100_000).upper[0]
                == upper
            )


def test_differences_without_any_variance():
    assert bounds(csranks([3, 2, 2], cov=np.ones((3, 3)))) == [[1, 2, 2], [1, 3, 3]]
    assert bounds(csranks([3, 2, 2], se=[0, 0, 0])) == [[1, 2, 2], [1, 3, 3]]


def test_labels_pair_the_arguments():
    x = pd.Series(NORMAL["estimates"], list("abcdef"))
    se = pd.Series([0.01, 0.01, 0.01, 3, 3, 3], x.index)
    expected = csranks(x, se=se).tidy()
    cov = pd.DataFrame(np.diag(se**2), x.index, x.index)
    assert csranks(x, se=se[::-1]).tidy().equals(expected)
    assert csranks(x, cov=cov.iloc[::-1]).tidy().equals(expected)
    for which in ("b", ["b"], (x == 9.4)[::-1]):
        assert list(csranks(x, se=se, which=which).rank.items()) == [("b", 2)]


def test_estimates_rank_themselves_with_their_full_covariance():
    expected = fit("r(child) ~ r(father):canton", datasets.mobility()).expected_rank(0.25)
    sets = expected.rank_sets(level=0.9)
    assert sets.tidy().equals(csranks(expected.coef(), cov=expected.vcov(), level=0.9).tidy())
    assert (sets.rank["TI"], sets.rank["ZH"]) == (5, 1)
    assert "90% simultaneous" in sets.summary()


@pytest.mark.parametrize(
    ("estimates", "options", "message"),
    [
        ([1, None, 3], {"se": [1, 1, 1]}, "1 missing value, at 1"),
        ([1, np.inf], {"se": [1, 1]}, "infinite"),
        ([1], {"se": [1]}, "2 to 5,000"),
        ([1, 2], {}, "either se="),
        ([1, 2], {"se": [1, -1]}, "negative"),
        ([1, 2], {"se": [1, 1, 1]}, "se has 3"),
        ([1, 2], {"se": np.eye(2)}, "flat"),
        ([1, 2], {"cov": [1, 1]}, "use se="),
        ([1, 2], {"cov": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ([1, 2], {"cov": [[1, 2], [2, 1]]}, "negative variance"),
        ([1, 2], {"cov": [[1, np.nan], [np.nan, 1]]}, "missing"),
        ({"a": 1, "b": 2}, {"se": {"a": 1, "c": 1}}, "lacks b"),
        (pd.Series([1, 2], ["a", "a"]), {"se": [1, 1]}, "repeat"),
        ({"Korea": 1, "b": 2}, {"se": [1, 1], "which": "Corea"}, "Did you mean 'Korea'"),
        ([1, 2], {"se": [1, 1], "level": 95}, "below 1"),
        ([1, 2], {"se": [1, 1], "reps": 10**10}, "reps="),
    ],
)
def test_refusals(estimates, options, message):
    with pytest.raises(RankregError, match=message):
        csranks(estimates, **options)


def test_shares_are_not_counts():
    with pytest.raises(DataError, match="not shares"):
        csranks_multinom([0.5, 0.3, 0.2])


@given(st.lists(st.integers(0, 9), min_size=1), st.booleans())
def test_ranks_agree_with_scipy(values, increasing):
    signed = np.multiply(values, 1 if increasing else -1)
    for omega, method in ((0, "min"), (0.5, "average"), (1, "max")):
        expected = stats.rankdata(signed, method)
        assert_allclose(irank(values, omega=omega, increasing=increasing), expected)
        assert_allclose(frank(values, omega=omega, increasing=increasing), expected / len(values))


def test_ranks_against_a_sample():
    sample = [3, 4, 7, 7, 10]
    new = pd.Series([0, 7, 8, 11], list("abcd"))
    assert irank(new, against=sample).to_dict() == {"a": 6, "b": 2, "c": 2, "d": 1}
    expected = stats.ecdf(sample).cdf.evaluate(new)
    assert_allclose(frank(new, omega=1, increasing=True, against=sample), expected)
    with pytest.raises(DataError, match="missing"):
        irank([1, np.nan])
