import numpy as np
import pytest
from numpy.testing import assert_allclose

from rankreg import RankregError, fit
from tests.support import reference, table

R = reference("survey")["inequality"]
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}


@pytest.fixture
def survey():
    return table("survey")


@pytest.mark.parametrize(
    ("formula", "kind", "key"),
    [
        ("visits ~ r(parent)", "standard", "visits.concentration"),
        ("visits ~ r(parent)", "generalized", "visits.generalised"),
        ("insured ~ r(parent)", "erreygers", "insured.erreygers"),
        ("insured ~ r(parent)", "wagstaff", "insured.wagstaff"),
        ("child ~ r(child)", "standard", "child.gini"),
    ],
)
def test_indices_and_their_errors_are_r_s(formula, kind, key, survey):
    for design, options, error in (
        ("strata_psu", DESIGN | {"omega": 0, "percentiles": True}, "se"),
        ("strata_psu", DESIGN | {"inference": "jackknife"}, "se_jackknife"),
        ("independent_unweighted", {"small_sample": False}, "se_hc0"),
    ):
        index = fit(formula, survey, **options).concentration_index(kind)
        assert index.coef().item() == pytest.approx(R[design][key]["estimate"], rel=1e-7)
        assert index.se().item() == pytest.approx(R[design][key][error], rel=1e-5)


def test_each_group_s_gini_is_half_its_relative_mean_difference(survey):
    index = fit("child ~ r(child):sex", survey).concentration_index()
    for sex, incomes in survey.groupby("sex").child:
        gaps = np.abs(np.subtract.outer(incomes.to_numpy(), incomes.to_numpy()))
        assert index.coef()[sex] == pytest.approx(gaps.mean() / incomes.mean() / 2)
        alone = fit("child ~ r(child)", survey, subset=f"sex == '{sex}'", ranks_from="all")
        assert index.se()[sex] == pytest.approx(alone.concentration_index().se().item())
    assert index.summary().startswith("Gini coefficient of child")


@pytest.mark.parametrize("kind", ["erreygers", "wagstaff"])
def test_a_bounded_index_does_not_depend_on_the_units(kind, survey):
    plain = fit("insured ~ r(parent)", survey).concentration_index(kind)
    rescaled = fit("I(3 + 4 * insured) ~ r(parent)", survey).concentration_index(
        kind, bounds=(3, 7)
    )
    assert_allclose(rescaled.tidy(), plain.tidy())


def test_the_index_is_twice_the_area_between_the_curve_and_the_diagonal(survey):
    index = fit("visits ~ r(parent):sex", survey, weights="w").concentration_index()
    _, *curves = index.plot().lines
    areas = [np.trapezoid(line.get_xdata() - line.get_ydata(), line.get_xdata()) for line in curves]
    assert_allclose(2 * np.array(areas), index.coef(), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("visits ~ r(parent) + age", {}, "controls would play no part"),
        ("visits ~ r(parent) + fe(sex)", {}, "controls would play no part"),
        ("r(visits) ~ r(parent)", {}, "not its rank"),
        ("visits ~ r(parent)", {"kind": "erreygers"}, "beyond the bounds"),
        ("visits ~ r(parent)", {"bounds": (0, 99)}, "would be ignored"),
        ("I(-visits) ~ r(parent)", {}, "negative"),
    ],
)
def test_refusals(formula, arguments, message, survey):
    with pytest.raises(RankregError, match=message):
        fit(formula, survey).concentration_index(**arguments)
