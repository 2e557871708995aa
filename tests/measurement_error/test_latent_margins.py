import formulaic
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from rankreg.measurement_error.em import posterior_draws
from rankreg.measurement_error.likelihood import Likelihood
from rankreg.measurement_error.noise import SHAPES
from rankreg.measurement_error.quantile_regression import quantile_regression
from rankreg.measurement_error.specification import Specification
from tests.support import reference

ERRORS = [("normal", 1), ("normal", 3), ("laplace", 1)]


def problem(shape, components, seed=0, spread=0.3):
    rng = np.random.default_rng(seed)
    columns = np.vstack([np.ones(60), rng.normal(size=60), rng.exponential(size=60) - 1])
    spec = Specification(3, 5, SHAPES[shape], components)
    likelihood = Likelihood(spec, rng.normal(size=60), columns, rng.exponential(size=60), 0.5)
    return likelihood, spread * rng.normal(size=len(spec.prior_mean))


@pytest.mark.parametrize(("shape", "components"), ERRORS)
def test_the_closed_form_is_the_convolution(shape, components):
    likelihood, parameters = problem(shape, components)
    margin = likelihood.margin(parameters)
    shares, means, scales = margin.noise.components
    assert_allclose([shares.sum(), shares @ means, margin.noise.sd], [1, 0, 0.5], atol=1e-12)
    true = likelihood.columns.T @ margin.at((np.arange(20_000) + 0.5) / 20_000).T
    error = stats.norm if shape == "normal" else stats.laplace(scale=0.5**0.5)
    gaps = likelihood.observed[:, None] - true
    density = sum(
        w * error.pdf((gaps - m) / s).mean(axis=1) / s
        for w, m, s in zip(shares, means, scales, strict=True)
    )
    assert_allclose(np.exp(likelihood.log_densities(parameters)), density, atol=1e-4)
    assert_allclose(
        margin.joint(likelihood.observed, likelihood.columns).sum(axis=1), density, atol=1e-4
    )


@pytest.mark.parametrize(("shape", "components"), ERRORS)
def test_the_gradient_is_the_finite_difference(shape, components):
    likelihood, parameters = problem(shape, components)
    steps = 1e-6 * np.eye(len(parameters))
    values = [
        [likelihood.objective(parameters + sign * step)[0] for step in steps] for sign in (1, -1)
    ]
    assert_allclose(
        likelihood.objective(parameters)[1], np.subtract(*values) / 2e-6, rtol=1e-5, atol=1e-5
    )


@given(st.integers(0, 10**6))
def test_no_parameters_make_quantiles_cross(seed):
    likelihood, parameters = problem("normal", 1, seed, spread=3)
    assert np.all(np.diff(likelihood.margin(parameters).nodes(likelihood.columns), axis=1) > 0)


@pytest.mark.parametrize(("shape", "components"), ERRORS)
def test_posterior_draws_reproduce_the_joint_distribution(shape, components):
    likelihood, parameters = problem(shape, components)
    margin = likelihood.margin(parameters)
    rng = np.random.default_rng(1)
    n = 30_000
    columns = np.tile(likelihood.columns, n // 60)
    shares, means, scales = margin.noise.components
    label = rng.choice(components, n, p=shares)
    error = means[label] + scales[label] * margin.noise.shape.quantile(rng.random(n))
    observed = margin.quantile(rng.random(n), columns) + error
    drawn, _ = posterior_draws(margin, observed, columns, rng.random((n, 1)))
    assert stats.ks_2samp(drawn, error).pvalue > 0.001
    assert abs(np.corrcoef(drawn, observed - drawn)[0, 1]) < 0.02


def check_loss(residuals, level, weights=1):
    return np.sum(weights * residuals * (level - (residuals < 0)))


@pytest.mark.parametrize("guess", [None, np.zeros((3, 1))])
def test_quantile_regression_reaches_the_losses_of_quantreg(guess, cantons):
    case = reference("others")["quantile_regression"]
    y, x = (matrix.to_numpy(float) for matrix in formulaic.model_matrix(case["formula"], cantons))
    guess = None if guess is None else guess + np.linalg.lstsq(x, y)[0].T
    found = quantile_regression(x, y[:, 0], np.ones(len(y)), np.array(case["tau"]), guess)
    losses = [
        check_loss(y[:, 0] - x @ b, level) for b, level in zip(found, case["tau"], strict=True)
    ]
    assert_allclose(losses, case["check_loss"], rtol=1e-8)


@given(st.integers(0, 10**6), st.floats(0.02, 0.98))
def test_weighted_quantile_regression_solves_the_linear_programme(seed, level):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(500), rng.normal(size=500), np.arange(500) < 4])
    y = rng.integers(0, 9, 500) + x[:, 1] * (seed % 2)
    w = rng.exponential(size=500)
    found = quantile_regression(x, y, w, np.array([level]), rng.normal(size=(1, 3)))[0]
    dual = optimize.linprog(-w * y, A_eq=x.T * w, b_eq=np.zeros(3), bounds=(level - 1, level))
    assert check_loss(y - x @ found, level, w) == pytest.approx(-dual.fun, rel=1e-7)
