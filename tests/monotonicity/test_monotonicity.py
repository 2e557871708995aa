from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

from rankreg import RankregError, RankregWarning, monotonicity_test
from rankreg.monotonicity.bootstrap import shuffled_peaks
from rankreg.monotonicity.kernels import KERNELS
from rankreg.monotonicity.null import ExtremeValue, Simulated, norming_constant
from rankreg.monotonicity.windows import Settings, group_process

FORMULAS = {
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2, 0),
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
}


@cache
def kernel_variance(kernel):
    """The integral of (q K)^2, by quadrature."""
    shape = FORMULAS[kernel]
    return integrate.quad(lambda u: (2 * integrate.quad(shape, 0, u)[0] * shape(u)) ** 2, -1, 1)[0]


def literal(y, x, points, h, kernel="epanechnikov", scale="u_statistic"):
    """Equations 2 and 14, as double and triple sums."""
    n = len(y)
    gaps = x[:, None] - x
    sign = 1.0 * (gaps > 0).all(axis=2) - (gaps < 0).all(axis=2)
    values = []
    for point in points:
        k = (FORMULAS[kernel]((x - point) / h) / h).prod(axis=1)
        if scale == "density":
            variance = 4 / h * kernel_variance(kernel) * k.mean() ** 3
        else:
            triples = np.einsum("ij,ik,j,k,i,jk->", sign, sign, k, k, k**2, 1 - np.eye(n))
            variance = 4 * triples / (n * (n - 1) * (n - 2))
        for threshold in np.unique(y):
            below = 1.0 * (y <= threshold)
            pairs = np.triu((below[:, None] - below) * sign * np.outer(k, k)).sum()
            values.append(2 * pairs / (n * (n - 1)) / np.sqrt(variance / n))
    return max(values)


@given(
    st.integers(0, 10**6),
    st.sampled_from(list(KERNELS)),
    st.sampled_from(["u_statistic", "density"]),
)
def test_the_statistic_equals_the_literal_sums_with_ties(seed, kernel, scale):
    y, x = np.random.default_rng(seed).integers(0, 12, (2, 40))
    options = {"bandwidth": 4, "grid": [3, 5.5, 8], "kernel": kernel, "scale": scale}
    test = monotonicity_test("y ~ x", {"y": y, "x": x}, method="gumbel", **options)
    assert test.statistic == pytest.approx(literal(y, x[:, None], [3, 5.5, 8], 4, kernel, scale))


def test_the_vector_statistic_equals_the_literal_sums(families):
    data = families.head(50)
    grid = [[25, 40], [34, 37, 40]]
    test = monotonicity_test("child ~ father + age", data, bandwidth=[30, 6], grid=grid)
    points = [(a, b) for a in grid[0] for b in grid[1]]
    x = data[["father", "age"]].to_numpy()
    assert test.statistic == pytest.approx(
        literal(data.child.to_numpy(), x, points, np.array([30, 6]))
    )


def test_the_constants_of_the_paper():
    assert_allclose([k.curvature for k in KERNELS.values()], [1177 / 118, 131689 / 11063])
    beta = norming_constant(np.array([(10.85 - 8.48) / 0.55]), 1177 / 118)
    critical = [
        ExtremeValue(np.array([beta]), 1, refined).critical_value(0.1) for refined in (1, 0)
    ]
    assert_allclose(critical, [1.713, 1.727], atol=5e-4)
    b = norming_constant(np.array([3, 4]), 10)
    assert 12 / 2 * (80 / np.pi) * b**2 * np.exp(-2 * b**2) == pytest.approx(1)
    x = 4 * b * (2 - b)
    theorem_6_1 = np.exp(-np.exp(-x - x**2 / (8 * b**2)) * (1 + x / (4 * b**2)) ** 2)
    assert ExtremeValue(np.array([b]), 2, True).p_value(2) == pytest.approx(1 - theorem_6_1)


@pytest.fixture(scope="module")
def hump():
    """y rises with x up to 0.5, and then falls. z is unrelated to both."""
    rng = np.random.default_rng(1)
    x, z = rng.random((2, 400))
    return pd.DataFrame({"x": x, "z": z, "y": x * (1 - x) + 0.1 * rng.normal(size=400)})


@pytest.mark.parametrize("method", ["refined", "gumbel", "bootstrap"])
def test_p_values_point_the_right_way_and_agree_with_critical_values(method, hump):
    # 199 draws tell the clear cases apart. Only the last case needs the default's finer p-values.
    quick = {"method": method, "reps": 199 if method == "bootstrap" else None}
    assert monotonicity_test("I(x) ~ x", hump, **quick).p_value > 0.99
    assert monotonicity_test("-x ~ x", hump, direction="decreasing", **quick).p_value > 0.99
    for direction, side in (("increasing", 1), ("decreasing", -1)):
        test = monotonicity_test("y ~ x", hump, direction=direction, **quick)
        assert test.p_value < 0.01
        assert side * (test.location["x"] - 0.5) > 0.1
    assert monotonicity_test("y ~ z", hump, **quick).p_value > 0.05
    test = monotonicity_test("I(y + 0.2 * x) ~ x", hump, method=method)
    assert 0.005 < test.p_value < 0.45  # so that both neighbouring sizes exist
    assert test.critical_value(test.p_value + 0.002) < test.statistic
    assert test.statistic <= test.critical_value(test.p_value - 0.002)
    assert test.critical_value(0.05) == pytest.approx(test.critical_value(0.95))


@pytest.mark.parametrize("n_values", [5, 10**9], ids=["ties", "no ties"])
def test_each_draw_is_the_statistic_of_a_shuffled_sample(n_values):
    rng = np.random.default_rng(0)
    x = np.sort(rng.exponential(size=40))[:, None]
    y = rng.integers(0, n_values, 40)
    grid = [0.3, 1, 1.5]
    settings = Settings(
        bandwidth=0.8, grid=grid, kernel="epanechnikov", scale="u_statistic", sign=1
    )
    draws = shuffled_peaks(
        group_process(x, y, np.ones(40), np.arange(40), settings), 10, np.random.default_rng(1)
    )

    same_stream = np.random.default_rng(1)
    for draw in draws:
        shuffled = np.empty_like(y)
        shuffled[same_stream.permutation(40)] = np.sort(y)
        assert draw == pytest.approx(literal(shuffled, x, grid, 0.8), abs=1e-12)


@pytest.mark.parametrize("size", [0.05, 0.25, 0.5])
def test_a_statistic_that_is_one_of_the_draws_rejects_at_exactly_the_size(size):
    """Under independence, each of the 20 values is as likely as any to be the sample's."""
    values = np.random.default_rng(0).random(20)
    rejections = 0
    for place, statistic in enumerate(values):
        null = Simulated(np.delete(values, place))
        rejects = null.p_value(statistic) <= size
        assert rejects == (statistic > null.critical_value(size))
        rejections += rejects
    assert rejections == 20 * size


@pytest.mark.slow
@pytest.mark.parametrize(
    "observe", [lambda y: y, np.round, lambda y: y.clip(min=0)], ids=["exact", "rounded", "zeros"]
)
def test_multipliers_give_the_critical_values_of_shuffling(observe):
    rng = np.random.default_rng(0)
    data = {"y": observe(rng.normal(size=2000)), "x": rng.lognormal(size=2000)}
    shuffled, simulated = (
        monotonicity_test("y ~ x", data, method=method, reps=1999, grid=15)
        for method in ("bootstrap", "multiplier")
    )
    for size in (0.05, 0.25):
        assert simulated.critical_value(size) == pytest.approx(
            shuffled.critical_value(size), rel=0.03
        )


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.005, 0.03, 0.97])
def test_multipliers_match_shuffling_for_rare_events_in_thin_windows(share):
    rng = np.random.default_rng(0)
    data = {"y": 1 * (rng.random(4000) < share), "x": rng.lognormal(0, 1.5, 4000)}
    shuffled, simulated = (
        monotonicity_test("y ~ x", data, method=method, reps=1499, grid=25, bandwidth=1)
        for method in ("bootstrap", "multiplier")
    )
    assert simulated.critical_value(0.1) == pytest.approx(shuffled.critical_value(0.1), rel=0.1)


def test_groups_take_the_largest_of_their_statistics(hump):
    data = hump.assign(
        g=np.where(hump.z < 0.5, "hump", "rising"), y=hump.y + (hump.z >= 0.5) * 3 * hump.x
    )
    each = [monotonicity_test("y ~ x", rows, method="refined") for _, rows in data.groupby("g")]
    test = monotonicity_test("y ~ x | g", data, method="refined")
    assert test.statistic == each[0].statistic > each[1].statistic
    assert test.location == each[0].location | {"g": "hump"}
    assert test.p_value == pytest.approx(2 * each[0].p_value, rel=0.1)
    assert monotonicity_test("y ~ x | g", data, reps=199).p_value < 0.01


def test_units_and_ranks(hump):
    scaled = hump.assign(x=1e6 * hump.x + 5, y=np.exp(hump.y))
    for formula in ("y ~ x", "y ~ x + z"):
        assert monotonicity_test(formula, scaled, reps=19).statistic == pytest.approx(
            monotonicity_test(formula, hump, reps=19).statistic
        )
    by_hand = monotonicity_test("y ~ x", hump.assign(x=hump.x.rank(pct=True)), reps=19)
    by_formula = monotonicity_test("r(y) ~ r(exp(x))", hump, reps=19)
    assert by_formula.statistic == pytest.approx(by_hand.statistic)


def test_rows_are_handled_as_in_fit(hump):
    holes = hump.assign(y=hump.y.mask(hump.index < 9))
    with pytest.warns(RankregWarning, match="Dropped"):
        test = monotonicity_test("y ~ x", holes, subset="z < 0.9", reps=19)
    by_hand = monotonicity_test("y ~ x", holes.dropna().query("z < 0.9"), reps=19)
    assert test.statistic == by_hand.statistic
    with pytest.warns(RankregWarning, match="Skipped 1 grid point"):
        monotonicity_test("y ~ x", hump, grid=[0.3, 0.7, 50], reps=19)


def test_long_data_get_the_multiplier_bootstrap():
    y, x, z = np.random.default_rng(0).random((3, 30_000))
    assert "multiplier" in monotonicity_test("y ~ x", {"y": y, "x": x}, reps=19).summary()
    with pytest.raises(RankregError, match="limit is 20,000"):
        monotonicity_test("y ~ x + z", {"y": y, "x": x, "z": z})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x * z", {}, "joined by"),
        ("y ~ cr(x) | z", {}, "no theory"),
        ("y ~ x | z", {}, "must be discrete"),
        ("y ~ I(0 * x)", {}, "same value"),
        ("y ~ x + z", {"scale": "density"}, "one regressor"),
        ("y ~ x", {"bandwidth": -1}, "above 0"),
        ("y ~ x", {"bandwidth": 1e-9}, "wider bandwidth"),
        ("y ~ x", {"bandwidth": 5, "method": "refined"}, "too short"),
        ("y ~ x", {"method": "gumbel", "reps": 99}, "would be ignored"),
        ("y ~ x", {"kernel": "gaussian"}, "epanechnikov"),
    ],
)
def test_refusals(formula, options, message, hump):
    with pytest.raises(RankregError, match=message):
        monotonicity_test(formula, hump, **options)


@pytest.mark.parametrize("formula", ["y ~ r(x)", "y ~ I(x + 100 * (x > 0))", "y ~ I(1 * (x > 0))"])
def test_a_fall_across_a_gap_is_seen(formula):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 40, 2000) * (rng.random(2000) > 0.85)
    data = {"x": x, "y": rng.normal(size=2000) - 0.5 * (x > 0)}
    assert monotonicity_test(formula, data, reps=199).p_value == 0.005
    assert monotonicity_test(formula, data, reps=199, direction="decreasing").p_value > 0.05


def test_a_bandwidth_that_cannot_bridge_a_gap_is_pointed_out(hump):
    with pytest.warns(RankregWarning, match="hardly bridges"):
        monotonicity_test("y ~ I(x + (x > 0.5))", hump, bandwidth=0.3, reps=19)


def test_a_gap_leaves_the_other_windows_narrow():
    rng = np.random.default_rng(0)
    u = rng.random(5000)
    y = np.where(u < 0.5, 0, 3.2 - 8 * abs(u - 0.9)) + 0.5 * rng.normal(size=5000)
    test = monotonicity_test("y ~ r(x)", {"x": np.where(u < 0.5, 0, u), "y": y}, reps=99)
    assert test.p_value == 0.01
    assert test.location["r(x)"] > 0.9


def test_a_discrete_second_regressor_is_sent_behind_the_bar(hump):
    with pytest.raises(RankregError, match=r"only two values.*\| round\(z\)"):
        monotonicity_test("y ~ x + round(z)", hump)
    with pytest.warns(RankregWarning, match="never compared"):
        monotonicity_test("y ~ x + round(3 * z)", hump, reps=19)
