"""Intervals stay within the possible range, and say no more than the data can tell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from rankreg import RankregWarning, compare, datasets, fit, load
from rankreg.errors import collected


@pytest.fixture(scope="module")
def stated():
    formula = "me(log(child), reliability=0.7) ~ me(log(father), reliability=0.7) | educ"
    with collected():  # so much error brings the copula near its bound
        return fit(formula, datasets.mobility(300), reps=19)


@pytest.fixture(scope="module")
def unknown():
    return fit("r(log(child)) ~ me(log(father)) | educ", datasets.mobility(300), reps=19)


def assert_within(estimates, lowest, highest):
    for bounds in (estimates.confint(0.999), estimates.confint(simultaneous=True)):
        assert np.all((lowest <= bounds.lower) & (bounds.upper <= highest))
        assert estimates.coef().between(bounds.lower, bounds.upper).all()


@pytest.mark.filterwarnings("ignore:There are many covariate")
def test_shares_and_correlations_of_ranks_are_cut_off():
    x, noise = np.random.default_rng(0).standard_normal((2, 200))
    data = {"x": x, "y": x + 0.3 * noise, "near": x + 0.002 * noise, "g": np.arange(200) % 2}
    matrix = fit("r(y) ~ r(x)", data, inference="analytic", reps=20).transition_matrix()
    assert (matrix.coef() - 2 * matrix.se()).min() < 0
    assert_within(matrix, 0, 1)
    for result in (
        fit("r(near) ~ r(x)", data).spearman(),
        fit("cr(near) ~ cr(x) | C(g)", data, debias=False),
    ):
        assert (result.coef() + 3.2 * result.se()).iloc[-1] > 1
        assert result.confint(0.999).upper.iloc[-1] == 1


@pytest.mark.slow
def test_every_interval_of_true_values_stays_in_its_range(stated, unknown):
    for model in (stated, unknown):
        with collected():
            assert_within(model, [0, -1], 1)
            assert_within(model.expected_rank([0.05, 0.95]), 0.05 - 1e-15, 0.95 + 1e-15)
            assert_within(model.conditional_cdf([3.5, 4, 5.3], at=4.5), 0, 1)
            assert_within(model.transition_matrix(3), 0, 1)
            assert_within(model.upward_mobility(), 0, 1)
            bounds = model.parameters().confint(0.999)
        assert bounds.upper.max() <= 1
        assert bounds.lower.filter(regex="sd|reliability").min() >= 0


def test_the_interval_of_a_true_share_is_symmetric_in_its_logit(stated):
    share = stated.conditional_cdf(4, at=4.3)
    estimate = share.coef().item()
    lower, upper = share.confint().iloc[0]
    logits = special.logit(estimate + share._errors.draws[:, 0])
    largest = np.abs(logits - special.logit(estimate)).max()  # with 19 draws, that is the 95% point
    assert_allclose(special.logit([lower, upper]) - special.logit(estimate), [-largest, largest])
    assert share.test(f"[4.3, 4] = {upper!r}").p_value == pytest.approx(0.05)


def test_a_saved_result_keeps_its_range(stated, tmp_path):
    share = stated.conditional_cdf([3.5, 4], at=4.5)
    share.save(tmp_path / "share.json")
    assert_allclose(load(tmp_path / "share.json").tidy(0.99), share.tidy(0.99))


def test_an_interval_over_error_sizes_is_printed_without_an_error_or_z(unknown, stated):
    heading = unknown.summary().split("\n\n")[1].splitlines()[0]
    assert heading.split() == ["observed", "corrected", "p", "lower", "upper"]
    assert "std. error" not in unknown._repr_html_()
    lower, upper = unknown.confint().iloc[1]
    text = compare([unknown, stated]).to_text()
    assert f"[{lower:.3f}, {upper:.3f}]" in text
    assert f"({unknown.se().iloc[1]:.3f})" not in text
    assert f"({stated.se().iloc[1]:.3f})" in text


def test_a_measure_that_the_data_cannot_pin_down_says_so(unknown, stated):
    with pytest.warns(RankregWarning, match=r"cannot pin down .*\[3.3, 3.8\] from"):
        unknown.conditional_cdf(3.8, at=3.3)
    with pytest.warns(RankregWarning, match=r"cannot pin down .*error_sd"):
        unknown.update(inference="none").parameters()
    unknown.expected_rank(0.5)  # no size of error moves this one
    stated.conditional_cdf(3.8, at=3.3)


def test_dollars_in_place_of_their_logarithm_get_a_warning(stated):
    with pytest.warns(RankregWarning, match="log\\(child\\), which runs only from .* at 50000"):
        stated.conditional_cdf([4, 50_000], at=4)
