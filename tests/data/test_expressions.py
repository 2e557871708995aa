import builtins

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, CubicSpline

from rankreg import RankregError, fit


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(-age^2 + 2**-1 * age)", lambda d: -(d.age**2) + d.age / 2),
        ("I(age - 1 - 2 / 4 / 2)", lambda d: d.age - 1.25),
        ("I(2^age^0.5)", lambda d: 2 ** (d.age**0.5)),
        ("I(age^20)", lambda d: d.age.astype(float) ** 20),
        ("I(2 * age %% 7 + age %/% 4)", lambda d: 2 * (d.age % 7) + d.age // 4),
        ("I(2 * age % 7 + age // 4)", lambda d: (2 * d.age) % 7 + d.age // 4),
        ("log(age, 2)", lambda d: np.log2(d.age)),
        ("np.log(age)", lambda d: np.log(d.age)),
        ("asinh(sqrt(abs(exp(log1p(age)))))", lambda d: np.arcsinh(np.sqrt(d.age + 1))),
        ("scale(age)", lambda d: (d.age - d.age.mean()) / d.age.std()),
        ("scale(age, center=FALSE, scale=10)", lambda d: d.age / 10),
        ("center(age)", lambda d: d.age - d.age.mean()),
        ("pmin(pmax(age, 35), father, 40)", lambda d: np.minimum(d.age.clip(35, 40), d.father)),
        ("round(father, -1)", lambda d: d.father.round(-1)),
        ("ifelse(age > 35, log(age - 35), 0)", lambda d: np.log((d.age - 35).clip(1))),
        (
            "I(age > 35 & sex == 'f' | age < 32)",
            lambda d: (d.age > 35) & (d.sex == "f") | (d.age < 32),
        ),
        ("I(!region %in% c('east', 'north'))", lambda d: d.region == "south"),
        ("as.numeric(age in [31, 32.0] or age == 40)", lambda d: d.age.isin([31, 32, 40])),
        ("cut(age, c(0, 35, Inf))", lambda d: d.age > 35),
        ("relevel(sex, ref='m')", lambda d: d.sex == "f"),
        ("factor(sex, levels=c('m', 'f'))", lambda d: d.sex == "f"),
    ],
)
def test_values(term, expected, families):
    m = fit(f"r(child) ~ {term}", families)
    assert_allclose(m.model_matrix().iloc[:, 1], expected(families).astype(float), atol=1e-12)
    assert_allclose(m.predict(families.iloc[[5]]), m.fitted().iloc[[5]])


@pytest.mark.parametrize(
    "right",
    [
        "sex * region * age",
        "0 + sex:region + age:region",
        "sex:region",
        "region / age + C(child_school)",
        "poly(age, 3):sex + bs(father, df=5)",
        "C(family)",
    ],
)
@pytest.mark.filterwarnings("ignore:Very few rows", "ignore:These levels")
def test_columns_and_their_names_are_formulaic_s(right, families):
    theirs = formulaic.model_matrix(right, families)
    ours = fit(f"r(child) ~ {right}", families).model_matrix()
    assert list(ours) == list(theirs)
    assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("df", [1, 2, 4])
def test_ns_spans_the_natural_splines_with_knots_at_quantiles(df, families):
    knots = np.quantile(families.father, np.linspace(0, 1, df + 1))
    spline = CubicSpline(knots, np.cos(np.arange(df + 1)), bc_type="natural")
    m = fit(f"y ~ ns(father, {df})", families.assign(y=spline(families.father)))
    assert len(m.coef()) == df + 1
    assert_allclose(m.predict({"father": [20, 50]}), spline([20, 50]))


def test_bs_with_knots(families):
    knots = np.r_[[families.father.min()] * 3, 30, 50, [families.father.max()] * 3]
    m = fit("child ~ bs(father, knots=c(30, 50), degree=2)", families)
    expected = BSpline.design_matrix(families.father, knots, 2).toarray()
    assert_allclose(m.model_matrix().iloc[:, 1:], expected[:, 1:], atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*groups of fewer")
def test_interaction_is_one_category(families):
    m = fit("r(child) ~ r(father):interaction(sex, region)", families)
    assert_allclose(m.tidy(), fit("r(child) ~ r(father):sex:region", families).tidy())
    assert m.coef().index[1] == "interaction(sex, region)[m.east]"


def test_an_offset_moves_to_the_other_side(families):
    m = fit("child ~ r(father) + offset(age)", families)
    moved = fit("child - age ~ r(father)", families)
    assert_allclose(m.tidy(), moved.tidy())
    assert_allclose(m.predict(families), moved.fitted() + families.age)
    assert_allclose(m.fitted() + m.resid(), families.child)


def test_dates_and_ordered_levels_in_a_condition(families):
    families["born"] = pd.to_datetime((2000 - families.age).astype(str)).dt.tz_localize("CET")
    families["area"] = pd.Categorical(families.region, ["south", "east", "north"], ordered=True)
    m = fit("r(child) ~ r(father)", families, subset="born >= '1960-01-01' & area > 'south'")
    assert m.nobs == ((families.age <= 40) & (families.region != "south")).sum()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(sex > 'f')", "no order"),
        ("I(age == '35')", "cannot compare"),
        ("I(age & sex)", "true or false"),
        ("log(sex)", "must be numbers"),
        ("poly(age, 1000)", "from 1 to 20"),
        ("poly(age > 35, 2)", "too few distinct"),
        ("ns(age, knots=99)", "inside the range"),
        ("bs(age, df=2)", "from 3"),
        ("relevel(sex, 'x')", "no level 'x'"),
        ("cut(age, c(0, 35))", "Widen"),
        ("C(region, levels=c('east', 'north'))", "also has south"),
        ("scale(0 * age)", "constant"),
        ("ifelse(age > 35, 'a', 1)", "cannot mix"),
    ],
)
def test_misuse(term, message, families):
    with pytest.raises(RankregError, match=message):
        fit(f"r(child) ~ {term}", families)


@pytest.mark.filterwarnings("ignore:Very few rows")
def test_nothing_reaches_eval(families, monkeypatch):
    formula = "r(child) ~ r(log1p(father)):sex + poly(age, 2) + ns(grandfather, 3) + C(region)"
    expected = fit(formula, families, subset="age > 30").coef()  # also settles lazy imports
    with monkeypatch.context() as patch:
        for name in ("eval", "exec"):
            patch.setattr(builtins, name, None)
        m = fit(formula + " + 1", families, subset="age > 30.0")
        m.predict(families)
    assert_allclose(m.coef(), expected)


def test_an_unseen_level_in_a_comparison_is_an_error(families):
    with pytest.raises(RankregError, match="level 'F'"):
        fit("r(child) ~ I(sex == 'f')", families).predict({"sex": "F"})
