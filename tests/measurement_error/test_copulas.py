import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rankreg.measurement_error.copulas import FAMILIES, Clayton, Frank, Gaussian, Gumbel

U, V = (grid.ravel() for grid in np.meshgrid([0.02, 0.3, 0.5, 0.9], [0.05, 0.5, 0.7, 0.97]))
COPULAS = [Gaussian(0.6), Gaussian(-0.8), Clayton(1.5), Gumbel(2.5), Frank(6), Frank(-4)]


def test_cdfs_equal_the_textbook_formulas():
    normal = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    assert_allclose(Gaussian(0.6).cdf(U, V), normal.cdf(stats.norm.ppf([U, V]).T), atol=1e-6)
    assert_allclose(Clayton(1.5).cdf(U, V), (U**-1.5 + V**-1.5 - 1) ** (-1 / 1.5))
    norm = ((-np.log(U)) ** 2.5 + (-np.log(V)) ** 2.5) ** 0.4
    assert_allclose(Gumbel(2.5).cdf(U, V), np.exp(-norm))
    for d in (6, -4):
        expected = -np.log1p(np.expm1(-d * U) * np.expm1(-d * V) / np.expm1(-d)) / d
        assert_allclose(Frank(d).cdf(U, V), expected)


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_h_and_tau_follow_from_the_cdf(copula):
    step = 1e-6
    slope = (copula.cdf(U, V + step) - copula.cdf(U, V - step)) / (2 * step)
    assert_allclose(copula.h(U, V), slope, atol=1e-7)
    edges = np.linspace(0, 1, 401)
    middles = edges[1:] - 1 / 800
    tau = 4 * np.sum(copula.masses(edges, edges) * copula.cdf(middles[:, None], middles)) - 1
    assert copula.kendall_tau() == pytest.approx(tau, abs=1e-4)


@given(st.sampled_from(list(FAMILIES.values())), st.floats(0, 1))
def test_any_parameter_holds_up_at_the_extremes(family, place):
    copula = family(np.interp(place, [0, 1], family.bounds))
    edges = np.array([0, 1e-300, 1e-12, 1e-4, 0.5, 1 - 1e-4, 1 - 1e-12, 1])
    for function in (copula.cdf, copula.h, copula.h_inverse):
        values = function(edges[:, None], edges)
        assert np.all((values >= 0) & (values <= 1 + 1e-12))
        assert np.all(np.diff(values, axis=0) > -1e-12)
    assert_allclose(copula.h(copula.h_inverse(U, V), V), U, atol=1e-9)


@pytest.mark.parametrize("nudge", [0, 1e-14, 1e-9])
def test_independence_is_a_smooth_limit(nudge):
    for copula in (Gaussian(nudge), Clayton(nudge), Frank(nudge), Frank(-nudge), Gumbel(1 + nudge)):
        found = copula.cdf(U, V), copula.h(U, V), copula.h_inverse(U, V)
        assert_allclose(found, [U * V, U, U], atol=1e-7)
        assert abs(copula.kendall_tau()) < 1e-8
