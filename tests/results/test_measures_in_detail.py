"""Ordinary errors and rules for ties of a measure, parts by group, and two ways to show results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.formula import api

from rankreg import FormulaError, compare, datasets, fit, load
from tests.studies.true_values import families

DATA = datasets.mobility()


def test_ordinary_errors_are_those_of_a_regression_in_each_group():
    m = fit("r(child) ~ r(father):canton", DATA)
    ranks = m.ranks().set_axis(["y", "x"], axis=1)
    slopes, p25 = m.slopes().compare_errors(), m.expected_rank(0.25).compare_errors()
    for canton, rows in ranks.groupby(DATA.canton):
        for column, kind in (("homoskedastic", "nonrobust"), ("eicker_white", "HC0")):
            alone = api.ols("y ~ x", rows).fit(cov_type=kind)
            assert slopes.loc[canton, column] == pytest.approx(alone.bse["x"])
            assert p25.loc[canton, column] == pytest.approx(alone.t_test([1, 0.25]).sd.item())
    assert_allclose(m.compare_errors().filter(like="r(father)", axis=0), slopes)
    legend = m.slopes().plot(kind="errors").get_legend()
    assert [text.get_text() for text in legend.texts][1:] == ["homoskedastic", "Eicker-White"]


def test_ordinary_errors_are_refused_where_ordinary_software_has_none():
    m = fit("r(child) ~ r(father) + fe(canton)", DATA)
    with pytest.raises(FormulaError, match="absorbed"):
        m.expected_rank(0.25).compare_errors()
    with pytest.raises(FormulaError, match="applies to"):
        m.spearman().compare_errors()


def test_a_measure_is_computed_under_each_rule_for_ties():
    m = fit("r(child) ~ r(educ):sex", DATA)
    table = m.tie_sensitivity(lambda each: each.expected_rank(0.25))
    assert table.index.names == ["omega", "sex"]
    for omega, method in ((0, "min"), (0.5, "average"), (1, "max")):
        ranks = DATA[["child", "educ"]].rank(method=method)[DATA.sex == "f"] / len(DATA)
        expected = np.polyval(np.polyfit(ranks.educ, ranks.child, 1), 0.25)
        assert table.estimate[omega, "f"] == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"weights": "educ", "cluster": "family"}])
def test_each_group_is_decomposed_as_if_it_were_alone(options):
    m = fit("cr(child) ~ cr(father):sex | canton:sex", DATA, debias=False, **options)
    parts = m.decompose(by_group=True).tidy()
    for sex, rows in DATA.groupby("sex"):
        alone = fit("cr(child) ~ cr(father) | canton", rows, debias=False, **options).decompose()
        assert_allclose(parts.estimate[sex], alone.coef()[:4], rtol=1e-8)
        assert_allclose(parts.std_error[sex], alone.se()[:4], rtol=2e-3)
    with pytest.raises(FormulaError, match="needs groups"):
        fit("cr(child) ~ cr(father) | canton", DATA).decompose(by_group=True)


@pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
def test_a_group_with_one_outcome_does_not_stop_the_decomposition_of_others():
    data = DATA.assign(child=DATA.child.mask(DATA.canton == "TI", 1.0))
    parts = fit("cr(child) ~ cr(father):canton | canton", data).decompose(by_group=True).tidy()
    assert parts.loc["TI"].isna().all(axis=None)
    assert parts.drop("TI").std_error.notna().all()


def test_true_values_are_decomposed_by_group():
    data = families(np.random.default_rng(0), 6000)
    m = fit("me(y, sd=0.4) ~ me(x, sd=0.4):g | age", data, inference="none")
    truth = fit("cr(true_y) ~ cr(true_x):g | age + g", data, inference="none")
    found, expected = (each.decompose(by_group=True).coef().unstack() for each in (m, truth))
    assert_allclose(found[["overall", "within"]], expected[["overall", "within"]], atol=0.035)


def test_deviations_are_from_the_width_of_each_destination(tmp_path):
    shares = fit("r(child) ~ r(father)", DATA, reps=20, inference="analytic").transition_matrix(
        [0, 0.2, 1]
    )
    shares.save(tmp_path / "matrix.json")
    expected = 100 * (shares.coef().unstack() / [0.2, 0.8] - 1)
    for result in (shares, load(tmp_path / "matrix.json")):
        assert_allclose(result.plot(kind="deviation").images[0].get_array(), expected)
    with pytest.raises(FormulaError, match="transition_matrix"):
        shares.combine("[1, 1]").plot(kind="deviation")


def test_a_table_shows_intervals_on_request():
    m = fit("r(child) ~ r(father)", DATA)
    text = compare([m], intervals=True).to_text()
    lower, upper = m.confint().loc["r(father)"]
    assert f"[{lower:.3f}, {upper:.3f}]" in text
    assert "parentheses" not in text
    pd.testing.assert_frame_equal(compare([m], intervals=True).to_frame(), compare([m]).to_frame())
