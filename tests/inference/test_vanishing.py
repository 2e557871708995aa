"""Quantities that ranking fixes, and others whose usual variance vanishes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, RankregWarning, fit

N = 2000
METHODS = [{}, {"inference": "bootstrap", "reps": 60}]


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    x, cell = rng.normal(size=N), rng.choice(4, N, p=[0.1, 0.2, 0.3, 0.4])
    columns = {"x": x, "y": 0.5 * x + rng.normal(size=N), "cell": cell, "w": rng.uniform(1, 4, N)}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"omega": 0.5}, {"omega": 0, "weights": "w"}])
def test_cells_with_no_effect(options, method, rows):
    m = fit("r(y | cell) ~ r(x | cell) + C(cell)", rows, **options, **method)
    assert m.tidy().p_value.filter(like="C(cell)").min() > 0.2
    assert m.test("C(cell) = 0").p_value > 0.2
    assert m.se().filter(like="C(cell)").max() < 0.003  # the errors stay of order 1/n
    assert_allclose(np.diag(m.vcov()), m.se() ** 2)
    sets = m.update(". ~ . - 1").test("C(cell)[0] = C(cell)[3]")
    assert sets.p_value > 0.2
    means = m.update("r(y | cell) ~ 0 + C(cell)").rank_sets()
    assert (set(means.lower), set(means.upper)) == ({1}, {4})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("omega", [0, 0.5, 1])
def test_the_mean_rank_is_off_by_its_known_bias(omega, method, rows):
    mean = fit("r(y) ~ 1", rows, omega=omega, **method)
    assert mean.coef().item() == pytest.approx(0.5 + 1 / (2 * N), abs=1e-12)
    assert mean.se().item() == pytest.approx(1 / (2 * N), rel=0.15)
    assert "ranking fixes" in " ".join(mean.summary().split())


@pytest.mark.parametrize("method", METHODS)
def test_the_line_passes_through_the_middle(method, rows):
    m = fit("r(y) ~ r(x)", rows, **method)
    lower, upper = m.expected_rank([0.25, 0.5]).confint(simultaneous=True).iloc[1]
    assert 0.499 < lower < 0.5 < upper < 0.501
    assert m.test("Intercept + r(x) / 2 = 0.5").p_value > 0.2
    slope = m.coef()["r(x)"]
    assert m.test(f"r(x) = {slope}, Intercept = {(1 - slope) / 2}").p_value > 0.2
    assert m.test(f"r(x) = {slope}, Intercept = {(1 - slope) / 2 + 0.002}").p_value < 1e-4


def test_siblings_who_share_a_value_raise_the_bias(rows):
    siblings = rows.loc[rows.index.repeat(5)].reset_index(names="family")
    mean = fit("r(y) ~ 1", siblings, cluster="family")
    assert mean.se().item() == pytest.approx(mean.coef().item() - 0.5, rel=0.05)


def test_a_correlation_near_one_keeps_its_small_error(rows):
    m = fit("r(y) ~ r(x)", rows.assign(y=rows.x + 0.15 * rows.w))
    psi = m.influence()
    assert_allclose(m.vcov(), psi.T @ psi / N**2)
    assert m.se()["r(x)"] < 0.3 * m.compare_errors().eicker_white["r(x)"]


def test_an_empty_cell_is_not_certain(rows):
    matrix = fit("r(y) ~ r(x)", rows.assign(y=rows.x + 0.1 * rows.y)).transition_matrix()
    assert matrix.coef()[1, 5] == 0
    assert matrix.confint().upper[1, 5] == pytest.approx(3.92 / 400, rel=1e-3)
    assert matrix.test("[1, 5] = 0.002").p_value > 0.5


def test_covariates_with_no_effect_explain_nothing(rows):
    rows["g"] = rows.index % 50
    parts = fit("r(y) ~ cr(x | C(g)) + C(g)", rows).decompose().tidy()
    assert parts.p_value["covariates"] > 0.1
    with pytest.warns(RankregWarning, match="many covariate"):
        paper = fit("cr(y) ~ cr(x) | C(g)", rows.assign(y=rows.x + rows.y), debias=False)
    assert paper.decompose().tidy().p_value.filter(like="between").min() > 0.1
    assert paper.update(debias=None).decompose().test("between = 0").p_value > 0.05


@pytest.mark.parametrize(("lone", "withheld"), [(9, ["C(g)[T.9]"]), (-1, None)])
def test_a_level_with_one_row_has_no_standard_error(lone, withheld, rows):
    rows["g"] = rows.cell.mask(rows.index == 0, lone)
    with pytest.warns(RankregWarning, match="lie in one row"):
        m = fit("r(y) ~ r(x) + C(g)", rows)
    every_contrast = [name for name in m.coef().index if name != "r(x)"]
    assert list(m.se().index[m.se().isna()]) == (withheld or every_contrast)
    assert m.test("r(x) = 0").p_value < 1e-9
    with pytest.raises(DataError, match="no standard error"):
        m.test("C(g) = 0")
