"""The methods for large samples, against the exact ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from rankreg import Sample, fit
from rankreg._utils import threads
from rankreg.data import patterns
from rankreg.inference import one_pass
from rankreg.measurement_error import size
from tests.measurement_error.test_measurement_error import noisy

pytestmark = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
N = 100_000


@pytest.fixture(scope="module")
def census():
    """Places differ in size, from three rows up, and in their incomes. A tenth earn nothing."""
    rng = np.random.default_rng(0)
    g = np.append(np.repeat(np.arange(10), np.arange(3, 13)), 10 + rng.integers(35, size=N - 75))
    z, e, w = rng.standard_normal((3, N))
    x = z + e + 0.05 * g
    y = 0.5 * x + e + w + rng.standard_normal(N)
    columns = {"x": x, "y": y, "z": z, "w": w, "g": pd.Categorical(g), "close": x + 0.05 * w}
    columns |= {
        "tied": np.maximum(y, -2).round(2),
        "coarse": (4 * x).round(),
        "cohort": rng.integers(3, size=N),
    }
    columns |= {
        "weight": rng.lognormal(0, 0.7, N),
        "n": rng.integers(1, 5, N),
        "holes": np.where(w > 1, np.nan, y),
    }
    return pd.DataFrame(
        columns | {"family": rng.integers(N // 2, size=N), "state": rng.integers(50, size=N)}
    )


GROUPS = "r(y) ~ r(x):g"
CASES = {
    "groups, corrected": (GROUPS, {"small_sample": True}),
    "ties": ("r(tied) ~ r(coarse):g", {"omega": 0.3}),
    "weights and clusters": (GROUPS, {"weights": "weight", "cluster": "family"}),
    "large clusters": (GROUPS, {"cluster": "state"}),
    "frequencies": (GROUPS + " + w", {"frequency": "n", "percentiles": True}),
    "rare dummies": ("r(y) ~ r(x) + g", {}),
    "instruments": ("r(y) ~ [r(x) ~ r(z) + I(z^2)]:g", {"subset": "g > 2", "ranks_from": "all"}),
    "strong dependence": ("r(close) ~ r(x):g", {}),
    "cells": ("r(y | cohort) ~ r(x | cohort):g", {}),
    "available": ("r(holes) ~ (r(x) + I(r(x)^2)):g", {"ranks_from": "available"}),
    "against": (GROUPS, {"against": None}),
    "fixed effects": (GROUPS + " + fe(g:cohort)", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "options"), CASES.values(), ids=CASES)
def test_errors_stay_within_the_tolerance(formula, options, census, monkeypatch):
    is_noisy = "close" in formula or options.get("cluster") == "state"
    if "against" in options:
        options = {"against": Sample(census.tail(N // 2)[["x", "y", "weight"]], weights="weight")}

    # The tiny places would switch on the rule for small samples. It takes long, so one case has it.
    options = {"small_sample": False} | options
    m = fit(formula, census.assign(g=census.g.cat.as_ordered()), **options)

    def errors():
        """Compute the errors anew, from the same fit."""
        coefficients = m._compute_errors().se
        return np.append(coefficients, m.expected_rank(m.plan.options.scale / 4).se())

    guarded = errors()
    # On so few rows the guard sends many estimates the exact way, so test without it too.
    monkeypatch.setattr(one_pass, "TOLERANCE", 1)
    unguarded = errors()
    monkeypatch.setattr(one_pass, "LARGE_SAMPLE", np.inf)
    exact = errors()
    assert_allclose(guarded, exact, rtol=1e-5)
    assert 0 < np.median(np.abs(unguarded / exact - 1)[:45]) < (1e-4 if is_noisy else 1e-5)


@pytest.mark.slow
def test_the_covariance_and_joint_tests_agree_too(census, monkeypatch):
    def results():
        m = fit(GROUPS, census, cluster=["family", "state"], subset="w < 9", small_sample=False)
        plain = fit(GROUPS, census, small_sample=False)
        return (
            m.se(),
            np.asarray(plain.vcov() / np.outer(plain.se(), plain.se())),
            plain.test("all slopes are equal").statistic,
        )

    quick = results()
    monkeypatch.setattr(one_pass, "LARGE_SAMPLE", np.inf)
    for ours, exact, floor in zip(quick, results(), (0, 1e-4, 0), strict=True):
        assert_allclose(ours, exact, rtol=1e-5, atol=floor)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("cr(y) ~ cr(x) | g + cohort", {"weights": "weight", "cluster": "family", "tails": 30}),
        (
            "cr(tied) ~ cr(x) | ns(state, df=3)",
            {"frequency": "n", "link": "probit", "debias": True},
        ),
        ("r(y) ~ cr(x | n + cohort) + n + cohort", {"inference": "bootstrap", "reps": 20}),
    ],
)
def test_patterns_of_covariates_give_the_fit_of_every_row(formula, options, census, monkeypatch):
    def results():
        m = fit(formula, census.tail(20_000), grid=np.linspace(0.01, 0.99, 20), **options)
        basis = m._model.distributions.stages[1].ranks.model.basis
        return basis.patterns is None, [
            m.coef(),
            m.se(),
            m.decompose().se(),
            m.predict(census.tail(5)),
        ]

    by_row, expected = results()
    monkeypatch.setattr(patterns, "LARGE_SAMPLE", 0)
    still_by_row, found = results()
    assert (by_row, still_by_row) == (True, False)
    for ours, exact in zip(found, expected, strict=True):
        # The solver stops at a tolerance, and that of a draw is looser.
        assert_allclose(ours, exact, atol=(1e-3 if "reps" in options else 1e-5) * exact.abs().max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r(y) ~ r(x):C(cohort)", {"cluster": "family", "percentiles": True}),
        ("r(tied | cohort) ~ r(coarse)", {"weights": "weight", "omega": 0}),
    ],
)
def test_a_large_transition_matrix_has_the_errors_of_the_bootstrap(formula, options, census):
    m = fit(formula, census, **options)
    analytic, drawn = m.transition_matrix(3), m.update(reps=200).transition_matrix(3)
    assert "analytic" in analytic.summary()
    ratios = analytic.se() / drawn._uncertainty.draws.std(axis=0)
    assert_allclose(ratios, 1, atol=0.17)  # the draws give each to about 5%
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    if "cohort)" not in formula[-8:]:
        trace = analytic.combine("(3 - [1, 1] - [2, 2] - [3, 3]) / 2")
        assert_allclose(m.shorrocks(3).tidy(), trace.tidy())


def test_the_analytic_error_of_a_median_split_is_blomqvist_s(census):
    """Ranking leaves the variance p (1 - p) / n, which is half that with known edges."""
    matrix = fit("r(y) ~ r(x)", census).transition_matrix(2)
    p = matrix.coef().iloc[0]
    assert_allclose(matrix.se(), np.sqrt(p * (1 - p) / N), rtol=0.01)


def test_threads_change_no_number_and_respect_their_limits(census, monkeypatch):
    used, executor = [], threads.ThreadPoolExecutor
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda n: used.append(n) or executor(n))

    def errors(limit, jobs):
        used.clear()
        with threadpool_limits(limit):
            return fit("r(y) ~ r(x) + poly(w, 12)", census, jobs=jobs).se(), max(used, default=1)

    results = [errors(*settings) for settings in ((1, None), (2, 1), (2, None))]
    assert [count for _, count in results] == [1, 1, 2]
    for se, _ in results[1:]:
        assert_allclose(se, results[0][0], rtol=1e-12)


def test_long_work_shows_progress(census, capsys, monkeypatch):
    monkeypatch.setattr("rankreg._utils.progress._SECONDS_BEFORE_BAR", 0)
    for wanted in (True, False):
        fit(GROUPS, census, progress=wanted, small_sample=False).se()
        assert ("errors" in capsys.readouterr().err) == wanted


@pytest.mark.slow
def test_the_outward_search_for_an_error_s_size_finds_what_the_whole_grid_does(monkeypatch):
    def results():
        m = fit("me(y) ~ r(t) | x", noisy(6000), inference="none")
        latent = m._model.correction.latent
        return len(latent.sides[0].profile.logits), [m.coef().iloc[1], *latent.allowed[0]]

    fitted, expected = results()
    monkeypatch.setattr(size, "LARGE_SAMPLE", 0)
    fewer, found = results()
    assert fewer < fitted
    assert_allclose(found, expected, atol=0.01)


def test_a_large_transition_matrix_takes_frequencies_as_rows(census):
    data = census.assign(n=np.where(census.x * census.y > 0, 1, 3))
    expanded = data.loc[data.index.repeat(data.n), ["x", "y"]]
    counted, expected = fit("r(y) ~ r(x)", data, frequency="n"), fit("r(y) ~ r(x)", expanded)
    assert_allclose(
        counted.transition_matrix(3).se(), expected.transition_matrix(3).se(), rtol=0.015
    )
