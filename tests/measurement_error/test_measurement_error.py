import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import DataError, FormulaError, RankregWarning, fit
from rankreg.measurement_error import joint, likelihood
from rankreg.measurement_error.copulas import Clayton, Gaussian
from tests.studies.measurement_error import (
    REPEATED,
    asymmetric,
    check_repeated_measurements,
    heavy_tails,
    log_incomes,
    mixture,
    panel,
)

KNOWN = "me(y, sd=0.5) ~ me(t, sd=0.5) | x"


def noisy(n, sd=0.5, copula=None, seed=0):
    """Both sides follow the outcome equation of the paper's appendix D."""
    rng = np.random.default_rng(seed)
    x, v, p = rng.random((3, n))
    u = np.column_stack([(copula or Gaussian(0.5)).h_inverse(p, v), v])
    true = 1 + 3 * u - u**2 + np.exp(u) * x[:, None]
    y, t = (true + sd * rng.normal(size=(n, 2))).T
    return pd.DataFrame({"y": y, "t": t, "x": x, "true_y": true[:, 0], "true_t": true[:, 1]})


def slope(formula, data, **options):
    return fit(formula, data, inference="none", **options).coef().iloc[1]


@pytest.fixture(scope="module")
def clayton_data():
    return noisy(1000, copula=Clayton(1.5))


@pytest.fixture(scope="module")
def model(clayton_data):
    return fit(KNOWN, clayton_data, copula="clayton", reps=30)


@pytest.fixture(scope="module")
def gaussian_model():
    return fit(KNOWN, noisy(1000), inference="none")


@pytest.fixture(scope="module")
def panel_with_gaps():
    """The data and the fit of four yearly measurements, half of which are missing."""
    data = panel(np.random.default_rng(0), 4000, missing=0.5)
    with pytest.warns(RankregWarning, match="Dropped"):
        return data, fit(REPEATED, data, inference="none")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("me(y) ~ me(t) | x", {}),
        ("me(y) ~ me(t) | x", {"method": "em"}),
        (KNOWN, {"components": 2, "knots": 7}),
        (KNOWN, {"components": 2, "method": "em"}),
        ("me(y, reliability=0.8) ~ me(t, reliability=0.8)", {}),
        ("r(true_y) ~ me(t) | x", {}),
        ("me(y | x, sd=0.5) ~ r(true_t)", {}),
    ],
)
def test_the_true_slope_is_recovered(formula, options):
    data = noisy(2500)
    truth = stats.spearmanr(data.true_y, data.true_t)[0]
    assert stats.spearmanr(data.y, data.t)[0] < truth - 0.1
    # Over samples, the miss has sd 0.012 with the errors' size known, and 0.022 without.
    spread = 0.012 if "=" in formula else 0.022
    assert slope(formula, data, **options) == pytest.approx(truth, abs=3 * spread)


def test_clean_data_are_left_alone():
    data = noisy(1500, sd=0)
    assert slope("me(y) ~ me(t) | x", data) == pytest.approx(
        stats.spearmanr(data.y, data.t)[0], abs=0.02
    )


def test_units_do_not_matter():
    data = noisy(600, sd=0.3)
    expected = slope("me(y) ~ me(t) | x", data)
    assert slope("me(y) ~ me(t) | x", data * 1e6 + 1e8) == pytest.approx(expected, abs=1e-4)


def test_every_measure_agrees_with_simulating_the_fitted_model(model):
    """The paper's own way to compute them, in section 4.3."""
    model = model.update(anchor=False, inference="none")
    latent = model._model.correction.latent
    rng = np.random.default_rng(1)
    n = 400_000
    columns = np.tile(latent.sides[0].columns, n // 1000)
    copula = latent.parameters.dependence.common
    v, p = rng.random((2, n))
    y = latent.margin(0).quantile(copula.h_inverse(p, v), columns)
    a, b = (stats.rankdata(z) / n for z in (y, latent.margin(1).quantile(v, columns)))
    assert model.coef()["me(t)"] == pytest.approx(np.corrcoef(a, b)[0, 1], abs=0.003)
    matrix = pd.crosstab(np.ceil(4 * b), np.ceil(4 * a), normalize="index")
    assert_allclose(model.transition_matrix(4).coef().unstack(), matrix, atol=0.005)
    risen = pd.Series(a > b + 0.1).groupby(np.ceil(3 * b)).mean()
    assert_allclose(model.upward_mobility(3, delta=0.1).coef(), risen, atol=0.005)
    given = latent.margin(1).cdf(3.0, columns)
    counterfactual = latent.margin(0).quantile(copula.h_inverse(p, given), columns)
    assert model.conditional_cdf(2.5, at=3).coef().item() == pytest.approx(
        np.mean(counterfactual <= 2.5), abs=0.003
    )
    assert_allclose(
        model.conditional_quantile([0.1, 0.8], at=3).coef(),
        np.quantile(counterfactual, [0.1, 0.8]),
        atol=0.01,
    )
    assert model.expected_rank(0.25).coef().item() == pytest.approx(model.coef() @ [1, 0.25])


def test_spearman_s_rho_has_the_standard_error_of_the_slope(model):
    assert model.spearman().se().item() == pytest.approx(model.se()["me(t)"])


def test_the_measures_find_the_truth(model):
    def true_value(u, x):
        return 1 + 3 * u - u**2 + np.exp(u) * x

    levels = np.array([0.25, 0.5, 0.75])
    at = {"at": true_value(0.4, 0.3), "covariates": {"x": 0.3}}
    checks = [
        (
            model.quantile_coefficients(levels),
            np.tile(np.column_stack([true_value(levels, 0), np.exp(levels)]).ravel(), 2),
        ),
        (
            model.conditional_cdf(true_value(0.3, 0.3), **at),
            Clayton(1.5).h(np.array(0.3), np.array(0.4)),
        ),
        (
            model.conditional_quantile(0.5, **at),
            true_value(Clayton(1.5).h_inverse(np.array(0.5), np.array(0.4)), 0.3),
        ),
    ]
    for result, truth in checks:
        assert np.all(np.abs(result.coef() - truth) < 3.5 * result.se())
    assert model.test("me(t) = 0.4").p_value < 0.01
    assert model.parameters().test("copula = 1.5").p_value > 0.01
    assert model.conditional_cdf(2.5, at=[2.5, 3.5]).test("[2.5, 2.5] = [3.5, 2.5]").p_value < 0.001


def test_all_measures_share_one_set_of_draws_even_after_pickling(model, monkeypatch):
    loaded = pickle.loads(pickle.dumps(model))
    monkeypatch.setattr(joint.Latent, "reweighted", None)
    assert loaded.transition_matrix(2).se().min() > 0
    assert loaded.summary() == model.summary()


def test_the_summary_puts_the_corrected_slope_beside_the_observed(model, clayton_data):
    observed = stats.spearmanr(clayton_data.y, clayton_data.t)[0]
    expected = f"{observed:.4f} observed, {model.coef().iloc[1]:.4f} corrected"
    assert expected in model.summary().splitlines()[2]
    assert "as stated by sd=" in model.summary()


def test_auto_picks_the_family_and_shows_the_comparison(model):
    text = " ".join(model.update(copula="auto", inference="none").summary().split())
    assert "Copula Clayton" in text
    assert all(name in text for name in ("gaussian", "frank", "gumbel"))


def test_weights_undo_selective_sampling():
    data = noisy(5000)
    data["w"] = np.where((data.y > 3) == (data.t > 3), 1, 3)
    sample = data[np.random.default_rng(1).random(5000) < 1 / data.w]
    assert slope(KNOWN, sample, weights="w") == pytest.approx(slope(KNOWN, data), abs=0.02)


def test_clusters_undo_duplication():
    small = noisy(5000).head(300).assign(id=range(300))
    single = fit(KNOWN, small, reps=25).se()
    assert_allclose(
        fit(KNOWN, pd.concat([small] * 2), cluster="id", reps=25).se(), single, rtol=0.25
    )


def test_life_cycle_error_is_divided_out():
    data = noisy(2400).assign(age=[25, 30, 35] * 800)
    seen = data.assign(y=data.y * data.age.map({25: 0.6, 30: 0.85, 35: 1}))
    m = fit("me(y, sd=0.5, age=age, reference_age=35) ~ me(t, sd=0.5) | x", seen, inference="none")
    means = seen.groupby("age").y.mean()
    assert_allclose(m.parameters().coef().filter(like="age_factor"), means / means[35])
    assert m.coef().iloc[1] == pytest.approx(slope(KNOWN, data), abs=0.005)


def words(model):
    return " ".join(model.summary().split())


def test_where_the_data_cannot_tell_the_interval_spans_every_error():
    """There is no error here, but with normal values an error of any size fits as well."""
    rng = np.random.default_rng(2)
    x, a, b = rng.normal(size=(3, 800))
    data = pd.DataFrame({"y": x + a, "t": x + 0.3 * a + b, "x": x})
    m = fit("me(y) ~ me(t) | x", data, reps=19)
    observed = stats.spearmanr(data.y, data.t)[0]
    lower, upper = m.confint().iloc[1]
    assert lower < observed < m.coef().iloc[1] < upper
    assert upper > observed + 0.15
    assert "The data cannot tell" in words(m)
    assert "sensitivity() gives the slope" in words(m)
    assert "allow an sd from 0 to" in words(m)
    # The test and the interval agree, although the interval is not symmetric.
    for value, is_rejected in (
        (lower - 0.01, 1),
        (lower + 0.01, 0),
        (upper - 0.01, 0),
        (upper + 0.01, 1),
    ):
        assert (m.test(f"me(t) = {value}").p_value <= 0.05) == is_rejected
    with pytest.warns(RankregWarning, match="cannot pin down"):
        assert m.parameters().confint().loc["reliability[y]", "upper"] >= 1
    with pytest.warns(RankregWarning, match="cannot pin down"):
        top = m.transition_matrix(2).confint().iloc[-1]
    assert top.lower < np.mean(data.y[data.t > data.t.median()] > data.y.median()) < top.upper


def test_a_model_that_misses_the_observed_slope_is_anchored_or_warned_of():
    t, noise = np.random.default_rng(3).normal(size=(2, 1500))
    data = {"y": np.where(abs(t) < 1.3, t, -t) + 0.3 * noise, "t": t}
    observed = stats.spearmanr(data["y"], t)[0]
    formula = "me(y, sd=0.1) ~ r(t)"
    with pytest.warns(RankregWarning, match=f"does not fit.*the data have {observed:.3f}"):
        assert abs(slope(formula, data, anchor=False) - observed) > 0.1
    anchored = fit(formula, data, inference="none")
    assert anchored.coef().iloc[1] == pytest.approx(observed, abs=0.005)
    assert "Anchoring keeps that gap out" in words(anchored)


@pytest.mark.parametrize("draw", [mixture, asymmetric, heavy_tails])
def test_anchored_measures_find_the_truth_under_a_copula_that_does_not_fit(draw):
    rng = np.random.default_rng(0)
    true = stats.norm.ppf(stats.rankdata(draw(rng, 6000), axis=1) / 6001)
    data = dict(zip("yt", true + 0.2 * rng.normal(size=true.shape), strict=True))
    m = fit("me(y, sd=0.2) ~ me(t, sd=0.2)", data, inference="none")
    exact = fit("r(y) ~ r(t)", dict(zip("yt", true, strict=True)), inference="none")
    assert m.coef().iloc[1] == pytest.approx(exact.coef().iloc[1], abs=0.012)
    matrix = m.transition_matrix([0, 0.2, 0.7, 1]).coef().unstack()
    assert_allclose(matrix, exact.transition_matrix([0, 0.2, 0.7, 1]).coef().unstack(), atol=0.035)
    assert_allclose(matrix.sum(axis=1), 1)
    assert_allclose([0.2, 0.5, 0.3] @ matrix.to_numpy(), [0.2, 0.5, 0.3], atol=1e-6)
    assert_allclose(m.upward_mobility().coef(), exact.upward_mobility().coef(), atol=0.03)


def test_sensitivity_is_the_fit_at_each_stated_reliability():
    data = noisy(600)
    curve = fit("me(y) ~ r(t) | x", data, inference="none").sensitivity([1, 0.9, 0.7])
    stated = [slope(f"me(y, reliability={value}) ~ r(t) | x", data) for value in (0.9, 0.7)]
    assert_allclose(curve.coef(), [stats.spearmanr(data.y, data.t)[0], *stated], atol=0.003)
    assert_allclose(curve.plot().lines[0].get_ydata().max(), curve.coef().max())


@pytest.mark.filterwarnings("ignore:Dropped")
def test_repeated_measurements_give_the_error_s_size(panel_with_gaps):
    check_repeated_measurements(*panel_with_gaps)


def test_anchoring_gives_each_row_the_error_of_its_own_measurements(panel_with_gaps):
    """The mean of k measurements has an error with sd / sqrt(k), so errors are a scale mixture."""
    data, m = panel_with_gaps
    measurements = data.filter(regex=r"t\d").count(axis=1)
    sds = m.parameters().coef().filter(like="sd").item() / np.sqrt(measurements[measurements > 0])
    true, with_errors = m._model.correction.true_values.simulated
    errors = with_errors[1] - true[1]
    for limit in (0.1, 0.3, 0.8):
        expected = np.mean(2 * stats.norm.sf(limit / sds))
        assert np.mean(np.abs(errors) > limit) == pytest.approx(expected, abs=0.002)
    assert np.array_equal(with_errors[0], true[0])


def test_measurements_on_different_scales_are_reported():
    data = panel(np.random.default_rng(0), 600, 0)
    with pytest.warns(RankregWarning, match="times the spread"):
        slope(REPEATED, data.assign(t3=2 * data.t3))


def test_errors_that_last_from_year_to_year_are_reported():
    rng = np.random.default_rng(0)
    data = log_incomes(rng, 2000, 0, spread=1)
    shocks = 0.4 * rng.normal(size=(5, 2000))
    years = {f"t{k}": data.t + shocks[k] + shocks[k + 1] for k in range(4)}
    with pytest.warns(RankregWarning, match="neighbours in the list agree"):
        slope(REPEATED, data.assign(**years))


def test_wild_values_do_not_take_over(gaussian_model):
    data = noisy(1000)
    wild = data.assign(y=data.y.mask(data.index < 3, -12))
    assert slope(KNOWN, wild) == pytest.approx(gaussian_model.coef().iloc[1], abs=0.03)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("me(-y, sd=0.5) ~ me(t, sd=0.5) | x", {"copula": "gumbel"}, "cannot hold negative"),
        ("me(-y, sd=0.5) ~ me(t, sd=0.5) | x", {"copula": "clayton"}, "cannot hold negative"),
        ("me(y, sd=0.85) ~ me(t, sd=0.85) | x", {}, "near its bound"),
        ("me(pmin(y, 4), sd=0.5) ~ r(t) | x", {}, "partly discrete"),
    ],
)
def test_warnings(formula, options, message):
    with pytest.warns(RankregWarning, match=message):
        slope(formula, noisy(500), **options)


def test_no_convergence_is_reported(monkeypatch):
    climb = likelihood.Likelihood._climb
    monkeypatch.setattr(likelihood, "_MAX_CLIMBS", 2)
    monkeypatch.setattr(
        likelihood.Likelihood, "_climb", lambda *a: replace(climb(*a), converged=False)
    )
    with pytest.warns(RankregWarning, match="did not converge"):
        slope(KNOWN, noisy(200))


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("me(y) ~ me(t)", FormulaError, "without covariates.*sd="),
        ("me(round(y)) ~ me(t) | x", DataError, "discrete"),
        ("me(y, sd=3) ~ r(t) | x", DataError, "Assume a smaller measurement error"),
        ("me(y, age=round(x), reference_age=35) ~ r(t) | x", DataError, "reference age"),
        ("me(y, age=x, reference_age=0) ~ r(t) | x", DataError, "reference age"),
        ("me(center(y), age=round(x), reference_age=0) ~ r(t) | x", DataError, "uncentred"),
    ],
)
def test_refusals(formula, error, message):
    with pytest.raises(error, match=message):
        slope(formula, noisy(200))


def test_methods_that_do_not_apply_say_why(model, families):
    for name in ("fitted", "resid", "ranks", "model_matrix", "influence"):
        with pytest.raises(FormulaError, match="never observed"):
            getattr(model, name)()
    with pytest.raises(FormulaError, match="built on me"):
        fit("r(child) ~ r(father)", families).parameters()
    with pytest.raises(DataError, match="not ranks"):
        model.conditional_cdf(2, at=-5)
    with pytest.raises(DataError, match="cross"):
        model.conditional_cdf(2, at=3, covariates={"x": -50})


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_a_correction_that_lowers_the_slope_is_pointed_out(gaussian_model):
    data = noisy(1000, sd=0, copula=Clayton(2))
    formula = "me(y, sd=0.05) ~ r(t) | x"
    wrong = fit(formula, data, inference="none", copula="gumbel", anchor=False)
    assert wrong.coef().iloc[1] < stats.spearmanr(data.y, data.t)[0]
    assert "nearer to zero" in wrong.summary()
    assert "nearer to zero" not in gaussian_model.summary()


def test_measurements_that_no_row_links_are_pointed_out_if_their_levels_differ():
    rng = np.random.default_rng(0)
    t, e, *errors = rng.standard_normal((6, 400))
    is_early = np.arange(400) < 200

    def fitted(shift):
        years = {
            f"t{k}": np.where(is_early == (k < 2), t + 0.5 * error + shift * (k > 1), np.nan)
            for k, error in enumerate(errors)
        }
        return fit(REPEATED, {"y": t + e, **years}, inference="none")

    fitted(0)  # any warning would be an error here
    with pytest.warns(RankregWarning, match="no row links t2, t3 with"):
        fitted(1)
