import numpy as np
import pytest
from numpy.testing import assert_allclose

from rankreg import FormulaError, RankregWarning, fit


@pytest.mark.parametrize("options", [{}, {"cluster": "family", "small_sample": True}])
def test_slopes_do_not_depend_on_how_the_groups_are_coded(options, families):
    direct = fit("r(child) ~ r(father):region + age", families, **options)
    coded = fit("r(child) ~ r(father) * region + age", families, **options)
    assert_allclose(coded.slopes().tidy(), direct.tidy().iloc[-3:], rtol=1e-6)
    assert coded.slopes().coef().index.equals(coded.expected_rank(0.25).coef().index)
    equal = direct.test("all slopes are equal").statistic
    assert coded.slopes().test("all are equal").statistic == pytest.approx(equal)


@pytest.mark.parametrize(
    "formula",
    [
        "r(child) ~ r(father) * sex + r(father) * region",
        "child ~ r(grandfather) + r(father):sex + fe(region)",
        "cr(child) ~ cr(father):sex | age + sex",
        "r(child) ~ [r(father) ~ r(grandfather)]",
    ],
)
def test_a_slope_is_the_rise_of_the_expected_outcome(formula, families):
    m = fit(formula, families)
    regressor = m.plan.stages[-1].label if "child ~ r(grand" in formula else None
    at_ends = m.expected_rank([0.4, 0.6], regressor).coef().to_numpy().reshape(-1, 2)
    assert_allclose(m.slopes(regressor).coef(), np.diff(at_ends).ravel() / 0.2)


def test_a_slope_that_the_controls_determine_is_not_reported_as_zero(families):
    copy = families.father.rank(pct=True, method="max") * (families.sex == "m")
    with pytest.warns(RankregWarning, match="collinear|determine"):
        m = fit("r(child) ~ r(father) * sex + copy", families.assign(copy=copy))
    with pytest.warns(RankregWarning, match="determine the rank"):
        assert m.slopes().coef().isna().to_dict() == {"f": False, "m": True}


@pytest.mark.parametrize("right", ["r(father) * age", "poly(r(father), 2)"])
def test_a_slope_that_varies_by_row_is_refused(right, families):
    with pytest.raises(FormulaError, match="expected_rank"):
        fit(f"r(child) ~ {right}", families).slopes()
