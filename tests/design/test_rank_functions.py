"""Functions of ranks, and percentiles."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, FormulaError, RankregWarning, datasets, fit
from rankreg.design.matrix import MatrixSpec
from tests.support import assert_is_derivative, influence_table

quiet = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
SMOOTH = [
    "r(child) ~ r(father) + I(r(father)^2) + age",
    "I(r(child) - r(father)) ~ poly(r(father), 3):sex + fe(region)",
    "sqrt(r(child | sex)) ~ ns(r(father), df=3) * age + log(r(grandfather))",
    "child ~ r(father):I(r(father) * r(grandfather) / age) + pmax(r(father) - 0.71, 0)",
    "r(child) ~ [r(father) + I(r(father)^2) ~ poly(r(grandfather), 2) + father_school]",
    "r(child) ~ bs(r(father | region), df=4)",
]
STEPPED = [
    ("I(r(child) > 0.805) ~ r(father):sex", None),
    ("r(child) ~ cut(r(father), c(0, 0.312, 0.722, 1)) * sex + fe(region)", None),
    ("r(child) ~ r(father) * I(r(grandfather) > 0.505)", None),
    ("r(child) ~ r(father):sex + region", "r(father) <= 0.605 & age > 29"),
    ("r(child) ~ cut(r(father), c(0, 0.312, 0.605, 1)) + fe(region)", "r(father) <= 0.605"),
]


def by_hand(formula, data, weights, subset=None):
    """Rank first, and then fit plain columns."""
    ranks = fit(
        "r(child) ~ r(father) + r(grandfather)", data, weights=weights, inference="none"
    ).ranks()
    table = data.assign(w=weights).join(
        ranks.rename(columns=lambda name: name[2:-1].upper()), how="inner"
    )
    for name in ("child", "father", "grandfather"):
        formula = formula.replace(f"r({name})", name.upper())
        if subset:
            subset = subset.replace(f"r({name})", name.upper())
    formula = formula.replace("FATHER:sex", "0 + sex + FATHER:sex")
    return fit(formula, table, weights="w", subset=subset, inference="none")


@quiet
@pytest.mark.parametrize("formula", SMOOTH)
def test_curves_have_their_exact_influence(formula, families):
    m = fit(formula, families, weights="weight")

    # A basis stays that of the fit, so the derivative is taken of the same statistic.
    for result in (m, m.expected_rank([0.2, 0.9])):
        psi = influence_table(result)
        for row in (0, 17):
            nudge = 1e-4 * (families.index == row)
            ranked = m._model.distributions
            up, down = (
                result._measure.statistic(
                    ranked.reweighted(ranked.all_weights * (1 + s * nudge))
                ).values
                for s in (1, -1)
            )
            assert_allclose(psi[row], 300 * (up - down) / 2e-4, rtol=1e-4, atol=1e-6)
    assert_allclose(m.predict(families[:7]), m.fitted()[:7])


def test_a_curve_does_not_depend_on_its_basis(families):
    def curve(terms, data=families):
        return fit(f"r(child) ~ {terms} + age", data, weights="weight").expected_rank([0, 0.4, 1])

    assert_allclose(
        curve("poly(r(father), 2)").tidy(), curve("r(father) + I(r(father)^2)").tidy(), rtol=1e-6
    )
    assert_is_derivative(lambda data: curve("poly(r(father), 2)", data), families)
    assert_is_derivative(lambda data: curve("poly(cr(father | age), 2)", data), families)


@quiet
@pytest.mark.parametrize(("formula", "subset"), STEPPED)
def test_each_draw_ranks_and_selects_again(formula, subset, families):
    m = fit(formula, families, subset=subset, ranks_from="all", reps=6)
    plain = by_hand(formula, families, np.ones(300), subset)
    assert (m.plan.inference, m.nobs) == ("bootstrap", plain.nobs)
    assert_allclose(m.coef(), plain.coef())
    draws = [
        by_hand(formula, families, m._inference.resampling.weights(k), subset).coef()
        for k in range(6)
    ]
    assert_allclose(m._uncertainty.draws + m.coef().to_numpy(), draws, atol=1e-9)
    copy = pickle.loads(pickle.dumps(m))
    for result in (
        copy.expected_rank(0.25),
        copy.spearman(),
        copy.binned_means([0, 0.3, 1]),
        copy.upward_mobility(1),
    ):
        assert (result.se() > 0).all()
    assert_allclose(m.tie_sensitivity().loc[1], m.tidy())


@quiet
def test_a_count_of_bins_means_quantiles_whatever_the_ties(cantons):
    data = cantons.assign(father=cantons.father.clip(lower=cantons.father.quantile(0.27)))
    m = fit("r(child) ~ 0 + cut(r(father), 5)", data, inference="none")
    assert m.coef().index[0] == "cut(r(father), 5)[(0.2,0.4]]"
    means = m.ranks()["r(child)"].groupby(np.ceil(5 * m.ranks()["r(father)"] - 1e-9)).mean()
    assert_allclose(m.coef(), means)
    assert m.expected_rank(0.5).coef().iloc[0] == pytest.approx(means[3])
    with pytest.raises(DataError, match="no fitted row has"):
        m.expected_rank(0.1)


@quiet
def test_sparse_and_dense_agree(cantons, monkeypatch):
    def table():
        formula = "r(child) ~ (r(father) + I(r(father)^2)):C(g)"
        return fit(formula, cantons.assign(g=cantons.index % 30)).expected_rank(0.3).tidy()

    quick = table()
    monkeypatch.setattr(MatrixSpec, "_is_sparse", lambda self: False)
    assert_allclose(quick, table(), rtol=1e-6)


def test_the_plot_follows_the_curve(families):
    m = fit("r(child) ~ poly(r(father), 3) + age", families, percentiles=True)
    ax = m.plot(bins=4)
    (x, y), (_, means) = (line.get_data() for line in ax.lines)
    assert_allclose(y, m.expected_rank(x).coef())
    assert_allclose(means, m.binned_means(4).coef())
    assert (ax.get_xlim(), len(ax.collections)) == ((0, 100), 1)


@quiet
@pytest.mark.parametrize(
    ("formula", "factors"),
    [
        ("r(child) ~ r(father) + age", [100, 1, 100]),
        ("child ~ [r(father) ~ r(grandfather)]", [1, 0.01]),
        ("r(child | sex) ~ r(father | sex) + sex", [100, 1, 100]),
        ("cr(child) ~ cr(father) | age", [100, 1]),
        ("r(child) ~ I(r(father)^2)", [100, 0.01]),
        ("r(child) ~ cut(r(father), 3)", [100, 100, 100]),
        ("me(sqrt(child), sd=0.2) ~ r(sqrt(father))", [100, 1]),
    ],
)
def test_percentiles_only_rescale(formula, factors, families):
    unit, hundred = (fit(formula, families, percentiles=p, reps=20) for p in (False, True))
    assert_allclose(hundred.coef(), unit.coef() * factors, atol=1e-10)
    assert_allclose(hundred.se(), unit.se() * factors, rtol=1e-6)
    assert_allclose(
        hundred.expected_rank(50).se(), unit.expected_rank(0.5).se() * factors[0], rtol=1e-6
    )
    assert_allclose(hundred.spearman().tidy(), unit.spearman().tidy(), rtol=1e-6)
    assert_allclose(
        hundred.upward_mobility([0, 30, 100], 10).coef(),
        unit.upward_mobility([0, 0.3, 1], 0.1).coef(),
    )
    if "me(" not in formula:
        assert_allclose(hundred.ranks(), 100 * unit.ranks())
        assert_allclose(hundred.predict(families[:5]), unit.predict(families[:5]) * factors[0])
    if "cr(" in formula:
        assert_allclose(hundred.decompose().tidy(), unit.decompose().tidy(), rtol=1e-6)


def test_slips_between_the_scales():
    m = fit("r(child) ~ r(father)", datasets.mobility(), percentiles=True)
    with pytest.warns(RankregWarning, match="Did you mean 25"):
        m.expected_rank(0.25)
    with pytest.warns(RankregWarning, match="did you mean 80"):
        m.update("I(r(child) > 0.8) ~ .", inference="none")
    with pytest.raises(FormulaError, match="percentiles=True"):
        m.update(percentiles=False).expected_rank(25)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("r(child) ~ cut(r(father), 5)", {"inference": "analytic"}, "step in cut"),
        (
            "r(child) ~ floor(5 * r(father))",
            {"inference": "jackknife", "cluster": "family"},
            "large clusters",
        ),
        ("r(child) ~ r(father)", {"subset": "r(father) < 0.5"}, "ranks_from='all'"),
        (
            "r(child) ~ r(father)",
            {"subset": "r(father) < 0", "ranks_from": "all"},
            "holds for none",
        ),
        ("r(child) ~ log(1 - r(father))", {}, r"undefined in 1 row, first where r\(father\) is 1"),
        ("r(child) ~ age + fe(cut(r(father), 5))", {}, "not ranks"),
        ("r(child) ~ age + offset(r(father))", {}, "cannot stand here"),
        ("r(child) ~ I(r(r(father))^2)", {}, "cannot stand here"),
        ("cut(r(child), 3) ~ age", {}, "must be numbers"),
        ("r(child) ~ [r(father) ~ age] + I(r(father)^2)", {}, "would count as exogenous"),
        ("r(child) ~ me(father) + I(father^2) | age", {}, "shares the measurement error"),
        ("r(child) ~ I(r(fathr)^2)", {}, "Did you mean 'father'"),
    ],
)
def test_refusals(formula, options, message, families):
    with pytest.raises((DataError, FormulaError), match=message):
        fit(formula, families, **options)
