"""An optimiser may try any finite parameters. A RuntimeWarning is an error in these tests."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import optimize, special

from rankreg.measurement_error.copula_fit import CellEvidence, CopulaLikelihood
from rankreg.measurement_error.copulas import FAMILIES
from rankreg.measurement_error.em import StochasticEM, posterior_draws
from rankreg.measurement_error.likelihood import Likelihood
from rankreg.measurement_error.margin import SMALLEST_SD, Margin
from rankreg.measurement_error.noise import SHAPES
from rankreg.measurement_error.quantile_regression import quantile_regression
from rankreg.measurement_error.size import Posterior, posterior_shares
from rankreg.measurement_error.specification import LEVELS, Specification

ROWS = 60
LARGEST = np.finfo(float).max
FINITE = st.floats(allow_nan=False, allow_infinity=False)
# Exponentials overflow in the hundreds, which FINITE alone would seldom try.
WILD = st.one_of(st.floats(-30, 30), st.floats(-1000, 1000), FINITE)
ERRORS = [("laplace", 1), *(("normal", components) for components in range(1, 6))]


@cache
def fitted(shape, components, width=3, sd=0.5, repeats=False):
    """Return the likelihood of a small sample with heavy tails, and its maximum."""
    rng = np.random.default_rng(0)
    covariates = rng.exponential(size=(width - 1, ROWS))
    columns = np.vstack([np.ones(ROWS), covariates - covariates.mean(axis=1, keepdims=True)])
    scales = rng.integers(1, 5, ROWS) ** -0.5 if repeats else None
    spec = Specification(width, 4, SHAPES[shape], components)
    likelihood = Likelihood(spec, rng.standard_t(8, ROWS), columns, np.ones(ROWS), sd, scales)
    return likelihood, likelihood.maximise(None, 1e-4)


@pytest.mark.parametrize(("shape", "components"), ERRORS)
@settings(max_examples=25)
@given(st.data(), st.sampled_from([(1, SMALLEST_SD, False), (3, 0.5, True), (3, 0.98, False)]))
def test_a_margin_s_objective_is_finite_and_no_better_than_at_the_maximum(
    shape, components, data, design
):
    likelihood, maximum = fitted(shape, components, *design)
    size = len(maximum.parameters)
    step = data.draw(arrays(float, size, elements=WILD, fill=st.one_of(st.just(0.0), WILD)))
    value, gradient = likelihood.objective(maximum.parameters + step)
    assert np.isfinite(value)
    assert np.isfinite(gradient).all()
    assert value > -maximum.value - 0.01


@pytest.mark.parametrize(("shape", "components"), ERRORS[:3])
def test_any_one_wild_parameter_sends_the_optimiser_back(shape, components):
    likelihood, maximum = fitted(shape, components)
    for direction in np.vstack([sign * np.eye(len(maximum.parameters)) for sign in (1, -1)]):
        for distance in (90, 400, 1e20, LARGEST):
            value, gradient = likelihood.objective(maximum.parameters + distance * direction)
            assert -maximum.value + 1 < value < np.inf
            assert np.isfinite(gradient).all()


@pytest.mark.parametrize("stretch", [1e3, 1e6])
def test_the_optimiser_recovers_from_a_first_step_that_is_far_too_long(stretch):
    likelihood, maximum = fitted("normal", 2)
    start = replace(
        maximum,
        parameters=likelihood.spec.prior_mean,
        preconditioner=stretch * maximum.preconditioner,
    )
    found = likelihood.maximise(start, 1e-4)
    assert found.converged
    assert found.value == pytest.approx(maximum.value, abs=1e-3)


def test_the_function_that_the_optimiser_gets_cannot_overflow(monkeypatch):
    likelihood, maximum = fitted("normal", 2)
    minimize = optimize.minimize
    values = []

    def probing_minimize(objective, start, **options):
        values.append(objective(np.full_like(start, LARGEST))[0])
        return minimize(objective, start, **options)

    monkeypatch.setattr(optimize, "minimize", probing_minimize)
    likelihood.maximise(replace(maximum, preconditioner=100 * maximum.preconditioner), 0.1)
    assert -maximum.value < values[0] < np.inf


@cache
def copula_likelihood():
    """Each row's pair of cells is known for sure, and the outermost cells are among them."""
    masses = np.diff(LEVELS)
    ratios = np.diag(1 / masses)
    shuffled = np.random.default_rng(0).permutation(ratios)
    return CopulaLikelihood(
        CellEvidence(LEVELS, ratios), CellEvidence(LEVELS, shuffled), np.ones(len(masses))
    )


@pytest.mark.parametrize("family", FAMILIES.values())
@settings(max_examples=25)
@given(parameter=WILD)
def test_a_copula_s_objective_is_finite_and_rises_beyond_the_bounds(family, parameter):
    likelihood = copula_likelihood()
    value = likelihood.objective(parameter, family)
    assert np.isfinite(value)
    nearest = float(np.clip(parameter, *family.bounds))
    if abs(parameter - nearest) > 1e-9:
        assert value > likelihood.objective(nearest, family)


@given(
    arrays(float, (2, 5), elements=st.floats(-1e300, 1e300)), st.floats(-1, 1), st.floats(1, 1e9)
)
def test_the_errors_sizes_stay_in_range_whatever_the_evidence(evidence, correlation, rows):
    shares = np.array([0.007, 0.1, 0.3, 0.6, 0.92])
    first, second = (Posterior(shares, special.softmax(side)) for side in evidence)
    for share in posterior_shares(first, second, correlation, rows):
        assert shares[0] - 1e-12 <= share <= shares[-1] + 1e-12


@pytest.mark.parametrize(("shape", "components"), [("laplace", 1), ("normal", 3)])
@settings(max_examples=25)
@given(coefficients=arrays(float, (4, 3), elements=st.floats(-1e4, 1e4)))
def test_em_can_go_on_from_any_quantile_regressions(shape, components, coefficients):
    """The regressions may cross, coincide, or lie far from all of the standardised data."""
    likelihood, maximum = fitted(shape, components)
    em = StochasticEM(likelihood.observed, likelihood.columns, likelihood.weights, None, 4, seed=0)
    noise = likelihood.margin(maximum.parameters).noise
    margin = Margin(np.linspace(0, 1, 4), em._uncrossed(coefficients), noise)
    assert np.all(np.diff(margin.nodes(em.columns), axis=1) > 0)
    errors, drawn = posterior_draws(margin, em.observed, em.columns, np.full((ROWS, 1), 0.3))
    assert np.isfinite(errors).all()
    assert SMALLEST_SD - 1e-12 <= em._fit_noise(noise, errors, drawn, em.weights).sd < np.inf


@settings(max_examples=25)
@given(arrays(float, (1, 2), elements=WILD))
@example(np.full((1, 2), LARGEST))
def test_quantile_regression_finds_the_medians_of_two_groups_from_any_guess(guess):
    outcome = np.random.default_rng(0).standard_t(3, 202)
    group = np.arange(202) % 2
    design = np.column_stack([np.ones(202), group])
    found = quantile_regression(design, outcome, np.ones(202), np.array([0.5]), guess)[0]
    medians = [np.median(outcome[group == member]) for member in (0, 1)]
    assert_allclose(np.cumsum(found), medians, atol=1e-6)
