"""Published estimates, signal() and shrink(), against R's critical values and known truths."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from rankreg import DataError, Estimates, RankregError, RankregWarning, compare, fit, load, run
from rankreg.cli.program import main
from rankreg.inference.shrinkage import robust_critical_values
from tests.studies.places import SHAPES, covers, places
from tests.support import reference


def published(count=400, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"poverty": rng.normal(size=count), "se": rng.uniform(0.5, 2, count)})
    table["truth"] = 3 * table.poverty + rng.normal(size=count)
    table["estimate"] = table.truth + table.se * rng.normal(size=count)
    return table.set_axis([f"town {number}" for number in range(count)])


@pytest.fixture
def towns():
    table = published()
    return Estimates.from_values(table.estimate, se=table.se[::-1])


def test_critical_values_are_those_of_r():
    rows = [row for row in reference("survey")["cva"] if row["kappa"] == "Inf"]
    assert rows
    for row in rows:
        found = robust_critical_values(np.array([row["m2"]], float), 1 - row["alpha"])
        assert found[0] == pytest.approx(row["cv"], rel=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(1e-4, 1e4), st.sampled_from([0.5, 0.8, 0.95, 0.999]))
def test_no_distribution_of_the_bias_misses_more_than_the_level_says(squared_bias, level):
    (critical,) = robust_critical_values(np.array([squared_bias]), level)
    bias = np.sqrt(squared_bias) + np.linspace(0, critical + 20, 200_000)
    share = squared_bias / bias**2
    misses = special.ndtr(-critical - bias) + special.ndtr(bias - critical)
    worst = np.max(share * misses + (1 - share) * 2 * special.ndtr(-critical))
    assert worst == pytest.approx(1 - level, rel=1e-4)


def test_many_critical_values_are_interpolated_closely():
    squared_bias = np.geomspace(1e-3, 1e4, 200)
    exact = [robust_critical_values(np.array([each]), 0.95)[0] for each in squared_bias[::9]]
    assert_allclose(robust_critical_values(squared_bias, 0.95)[::9], exact, rtol=2e-3)


def test_shrinkage_follows_the_formula(towns):
    table = published()
    weights = table.se**-2
    line = np.polyfit(table.poverty, table.estimate, 1, w=np.sqrt(weights))
    residuals = table.estimate - np.polyval(line, table.poverty)
    variance = np.average(residuals**2 - table.se**2, weights=weights)
    toward = table[["poverty"]].sample(frac=1, random_state=0)
    noise = np.average(table.se**2, weights=weights)
    assert_allclose(towns.signal(toward).coef(), [variance**0.5, variance / (variance + noise)])
    lower, upper = towns.signal(toward).confint(0.99).loc["sd"]
    assert lower < 1 < upper
    shrunken = towns.shrink(toward)
    kept = variance / (variance + table.se**2)
    assert_allclose(shrunken.coef(), table.estimate - (1 - kept) * residuals)
    assert covers(shrunken, table.truth) > 0.95
    assert (shrunken.confint(0.9).upper < shrunken.confint().upper).all()


@pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
@pytest.mark.parametrize("shape", SHAPES)
def test_places_of_three_rows_do_not_spoil_the_signal(shape):
    coverage = []
    misses = []
    for seed in range(5):  # the promise is one of an average over samples, too
        data, truth = places(np.random.default_rng(seed), SHAPES[shape], 2000, typical=12)
        raw = fit("y ~ r(x):place", data).expected_rank(0.25)
        misses.append(raw.signal().coef()["sd"] ** 2 - truth.var())
        coverage.append(covers(raw.shrink(), truth))
    assert np.mean(coverage) > 0.94
    assert abs(np.mean(misses)) < 0.02**2


def test_shrunken_estimates_refuse_what_would_mislead_even_when_loaded(towns, tmp_path):
    shrunken = towns.shrink()
    shrunken.save(tmp_path / "shrunken.json")
    for result in (
        shrunken,
        load(tmp_path / "shrunken.json"),
        pickle.loads(pickle.dumps(shrunken)),
    ):
        pd.testing.assert_frame_equal(result.tidy(), shrunken.tidy())
        assert list(result.tidy()) == ["estimate", "std_error", "lower", "upper"]
        assert result.plot().get_xlabel() == "Before shrinking"
        for call in (
            lambda each: each.test("all are equal"),
            lambda each: each.combine("town 1 - town 2"),
            lambda each: each.rank_sets(),
            lambda each: each.vcov(),
            lambda each: each.confint(simultaneous=True),
        ):
            with pytest.raises(DataError, match="only on average"):
                call(result)
        with pytest.raises(RankregError, match="already"):
            result.shrink()
    assert "In brackets, 95% intervals." in compare([towns, shrunken]).to_text()


def test_many_published_estimates_get_cochran_s_test():
    table = published()
    values = table.estimate - table.truth
    weights = table.se**-2
    statistic = np.sum(weights * (values - np.average(values, weights=weights)) ** 2)
    found = Estimates.from_values(values, se=table.se).test("all are equal")
    assert (found.statistic, found.df) == (pytest.approx(statistic), len(table) - 1)


def test_a_given_covariance_is_used():
    cov = pd.DataFrame([[4, 1], [1, 2]], ["b", "a"], ["b", "a"])
    found = Estimates.from_values({"a": 1, "b": 3}, cov=cov)
    assert_allclose(found.se(), [2**0.5, 2])
    assert found.combine("b - a").se().iloc[0] == pytest.approx(2)


def test_few_groups_get_a_warning():
    with pytest.warns(RankregWarning, match="about 6 groups"):
        Estimates.from_values([1, 5, 2, 8, 3, 4], se=[1] * 6).shrink()


def test_errors_that_are_too_small_get_a_warning():
    data, _ = places(np.random.default_rng(0), SHAPES["Normal"], 300, typical=20)
    slopes = fit("y ~ r(x):place", data, small_sample=False).slopes()
    with pytest.warns(RankregWarning, match="noise passes for true differences"):
        slopes.signal()


SHARED = 0.5 * (np.eye(60) + 1)
TOWARD = published().poverty


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: Estimates.from_values([1, 2]), "either se="),
        (lambda _: Estimates.from_values([], se=[]), "empty"),
        (lambda _: Estimates.from_values([1, np.nan], se=[1, 1]), "missing"),
        (lambda _: Estimates.from_values([1, 2, 3], se=[1, 1, 1]).shrink(), "at least 4"),
        (lambda _: Estimates.from_values(range(4), se=[1, 1, 1, 0]).signal(), "zero for"),
        (lambda _: Estimates.from_values(range(60), cov=SHARED).signal(), "correlation of 0.50"),
        (lambda towns: towns.shrink(TOWARD.to_numpy()), "pandas table"),
        (lambda towns: towns.shrink(TOWARD[1:]), "no row for town 0"),
        (lambda towns: towns.shrink(TOWARD.mask(TOWARD > 2)), "missing values"),
        (lambda towns: towns.shrink(pd.concat([TOWARD, TOWARD[:1]])), "repeats town 0"),
        (lambda towns: towns.combine(["town 1", "town 2"]).shrink(), "one estimate for each group"),
    ],
)
def test_bad_input_is_refused(towns, call, message):
    with pytest.raises(RankregError, match=message):
        call(towns)


def test_the_command_shrinks_a_published_table(towns, tmp_path, capsys):
    table = published()
    table.rename_axis("town").to_csv(tmp_path / "towns.csv")
    command = ["ranks", str(tmp_path / "towns.csv"), "--label", "town", "--toward", "poverty"]
    assert main([*command, "--shrink", "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)["shrunken"]["town 7"]
    assert found["upper"] == pytest.approx(towns.shrink(table.poverty).confint().upper["town 7"])
    for flags in ([], ["--shrink", "--reps", "100"], ["--shrink", "--level", "0.9"]):
        assert main([*command, *flags]) != 0
        assert "would be ignored" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
def test_a_config_asks_for_them_of_a_measure(tmp_path):
    data, _ = places(np.random.default_rng(0), SHAPES["Normal"], 250)
    data.to_csv(tmp_path / "places.csv", index=False)
    formula = "r(y) ~ r(x):C(place)"
    measures = [{"name": "expected_rank", "p": 0.25, "label": "p25"}]
    measures += [{"name": name, "of": "p25"} for name in ("signal", "shrink", "compare_errors")]
    model = {"name": "a", "formula": formula, "measures": measures}
    run({"data": str(tmp_path / "places.csv"), "output": str(tmp_path / "out"), "models": [model]})
    p25 = fit(formula, data).expected_rank(0.25)
    for name in ("signal", "shrink"):
        assert_allclose(load(tmp_path / "out" / "a.json", name).tidy(), getattr(p25, name)().tidy())
