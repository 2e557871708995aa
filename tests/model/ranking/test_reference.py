"""Whom a row is ranked against, and two-sample estimation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, FormulaError, RankregWarning, Sample, datasets, explain, fit, frank
from tests.support import assert_is_derivative, weight_derivative

PLAIN = "r(child) ~ r(father)"
IMPUTE = "sqrt(father) ~ sqrt(grandfather) + C(region)"
quiet = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")


@pytest.fixture
def holes(families):
    """Poor fathers' children are often missing, and so are a few fathers."""
    lost = (families.father < 22) & (families.index > 20)
    return families.assign(
        child=families.child.mask(lost),
        father=families.father.mask(~lost & (families.index % 40 == 39)),
    )


@pytest.fixture
def halves(families):
    return families[:140], families[140:].reset_index(drop=True)


def share_below(values, among, weights=None):
    return frank(values, against=among, weights=weights, omega=1, increasing=True)


@quiet
def test_available_ranks_are_among_all_who_have_the_variable(holes):
    m = fit(
        "r(child) ~ r(father | sex)",
        holes,
        ranks_from="available",
        subset="age > 33",
        weights="weight",
    )
    used, children = holes.loc[m.ranks().index], holes.dropna(subset="child")
    assert m.nobs == len(holes.dropna().query("age > 33"))
    assert_allclose(m.ranks()["r(child)"], share_below(used.child, children.child, children.weight))
    men, used_men = holes.dropna(subset="father").query("sex == 'm'"), used.query("sex == 'm'")
    assert_allclose(
        m.ranks()["r(father)"][used_men.index], share_below(used_men.father, men.father, men.weight)
    )
    assert_allclose(m.predict(used), m.fitted())
    assert f"among the {len(children)} rows available" in m.summary()


@quiet
@pytest.mark.parametrize(
    ("formula", "measure"),
    [
        ("r(child) ~ r(father):sex + fe(region)", lambda m: m.expected_rank(0.3)),
        ("r(child | sex) ~ [r(father) ~ r(grandfather | region)]", lambda m: m),
        ("cr(child) ~ cr(father) | age", lambda m: m),
        ("r(child) ~ poly(r(father), 2):sex", lambda m: m.spearman()),
    ],
)
def test_available_ranks_have_their_exact_influence(formula, measure, holes):
    assert_is_derivative(
        lambda d: measure(fit(formula, d, ranks_from="available", weights="weight")), holes
    )


def test_the_warning_points_to_available_only_if_it_would_matter(holes, families):
    with pytest.warns(RankregWarning, match="differ from the rest in father.*'available'"):
        fit(PLAIN, holes)
    with pytest.warns(RankregWarning, match=r"\(child: 60\)\.$"):
        fit(PLAIN, families.assign(child=families.child.mask(families.index % 5 == 0)))


@pytest.mark.parametrize("omega", [0, 0.5, 1])
def test_ranks_against_a_table_are_those_of_frank(omega, halves):
    data, census = halves
    census = census.assign(
        n=census.index % 3, father_school=census.father_school.mask(census.index < 9)
    )
    m = fit(
        "r(child, against=False) ~ r(father_school)",
        data,
        against=Sample(census, frequency="n"),
        omega=omega,
    )
    known, options = census.dropna(), {"omega": omega, "increasing": True}
    expected = frank(data.father_school, against=known.father_school, frequency=known.n, **options)
    assert_allclose(m.ranks()["r(father_school)"], expected.clip(upper=1))
    assert_allclose(m.ranks()["r(child)"], frank(data.child, **options))
    assert_allclose(m.predict(data), m.fitted(), atol=0.01 * (omega < 1) + 1e-12)
    assert_allclose(pickle.loads(pickle.dumps(m)).update().tidy(), m.tidy())


@quiet
@pytest.mark.parametrize(
    "formula",
    [
        "r(child | sex) ~ r(father | sex):region + fe(age)",
        "I(r(child)^2) ~ [r(father) ~ r(grandfather, against=False)]",
    ],
)
def test_both_samples_have_their_exact_influence(formula, halves):
    def model(data, census):
        reference = Sample(census, weights="weight", cluster="family")
        return fit(
            formula, data, against=reference, weights="weight", cluster="family", percentiles=True
        )

    (data, census), m = halves, model(*halves)
    psi, total = m.influence() / 300, 0
    for row in (0, 17):
        slope = weight_derivative(lambda d: model(d, census).coef(), data, row)
        assert_allclose(psi.loc["data", row], slope / len(data), rtol=1e-4, atol=1e-7)
        slope = weight_derivative(lambda d: model(data, d).coef(), census, row)
        assert_allclose(psi.loc["against", row], slope / len(census), rtol=1e-4, atol=1e-7)
    for name, table in (("data", data), ("against", census)):
        sums = psi.loc[name].groupby(table.family).sum()
        total += sums.T @ sums * len(sums) / (len(sums) - 1)
    if "fe(" not in formula:  # many effects add a factor
        assert_allclose(m.vcov(), total)


@quiet
def test_every_method_counts_the_noise_of_a_small_reference():
    data, census = datasets.mobility(3000, seed=1), datasets.mobility(300, seed=2)
    data["state"] = data.index % 40
    m = fit(PLAIN, data, against=census, cluster="state")
    expected = m.expected_rank(0.25).se()
    assert expected.iloc[0] > 2 * m.update(against=None).expected_rank(0.25).se().iloc[0]
    for options in (
        {"inference": "bootstrap", "reps": 300},
        {"inference": "jackknife"},
        {"cluster": ["state", "family"]},
    ):
        assert_allclose(m.update(**options).expected_rank(0.25).se(), expected, rtol=0.2)
    assert_allclose(
        m.spearman().tidy(), m.update(against=None).spearman().tidy(), rtol=0.02, atol=1e-9
    )


def test_known_ranks_are_plain_numbers_with_every_measure():
    rng = np.random.default_rng(0)
    parent = np.tile(np.arange(1, 101), 10)
    data = pd.DataFrame({"parent": parent, "kid": (parent + rng.integers(50, size=1000)) % 100 + 1})
    m = fit("r(kid, out_of=100) ~ r(parent, out_of=100)", data, percentiles=True)
    assert_allclose(m.tidy(), fit("kid ~ parent", data).tidy())
    shares = pd.crosstab((data.parent - 1) // 20, (data.kid - 1) // 20, normalize="index")
    assert_allclose(m.transition_matrix().coef().unstack(), shares, atol=1e-9)
    assert_allclose(m.update(data=data - 1).transition_matrix().coef().unstack(), shares, atol=1e-9)
    assert m.spearman().coef().iloc[0] == pytest.approx(
        fit("r(kid) ~ r(parent)", data).spearman().coef().iloc[0]
    )
    steps = m.update("I(r(kid, out_of=100) > 80) ~ .", subset="r(parent, out_of=100) <= 50")
    assert_allclose(steps.tidy(), fit("I(kid > 80) ~ parent", data, subset="parent <= 50").tidy())


@quiet
@pytest.mark.parametrize(
    "formula", ["r(child) ~ r(sqrt(father) | sex):sex", "child ~ poly(sqrt(father), 2) + fe(age)"]
)
def test_imputation_is_prediction_and_each_draw_repeats_both_steps(formula, halves):
    data, fathers = halves[0].drop(columns="father"), halves[1]

    def by_hand(weights):
        first = fit(IMPUTE, fathers, weights=weights[140:])
        filled = data.assign(father=first.predict(data) ** 2)
        return fit(formula, filled, weights=weights[:140], inference="none")

    m = fit(formula, data, impute=IMPUTE, impute_from=fathers, scheme="exponential", reps=20)
    plugged = by_hand(np.ones(300))
    assert_allclose(m.coef(), plugged.coef())
    assert_allclose(m.predict(data[:5]), plugged.fitted()[:5], atol=0.01)
    assert f"R-squared {fit(IMPUTE, fathers).r_squared:.4f}" in " ".join(m.summary().split())
    if "poly" not in formula:  # whose basis stays that of the fit
        draws = [by_hand(m._inference.resampling.weights(k)).coef() - m.coef() for k in range(20)]
        assert_allclose(m._uncertainty.draws, draws, atol=1e-4)


def test_a_rare_category_of_the_second_sample_fails_no_draw(halves):
    data, fathers = (
        half.assign(region=half.region.mask(half.index < 2, "isle")) for half in halves
    )
    m = fit("r(child) ~ r(sqrt(father))", data, impute=IMPUTE, impute_from=fathers, reps=40)
    assert "failed" not in m.summary()
    assert "rank of a prediction" in " ".join(m.summary().split())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (PLAIN, lambda d: {"against": d[["father"]]}, "no column named 'child'"),
        ("r(child | region) ~ age", lambda d: {"against": d[d.region != "east"]}, "against= lacks"),
        (
            "r(child | sex + region) ~ age",
            lambda d: {"against": d.query("sex == 'f' | region != 'east'")},
            "against= has no row",
        ),
        ("child ~ father", lambda d: {"against": d}, "would be ignored"),
        (PLAIN, lambda d: {"against": Sample(d, weights="w")}, "in against=: weights='w'"),
        (PLAIN, lambda d: {"against": Sample(d, cluster=["age", "sex"])}, "one cluster column"),
        (PLAIN, lambda d: {"against": "census.csv"}, "in against=: cannot read census.csv"),
        (PLAIN, lambda d: {"against": d, "scheme": "subsample"}, "two samples"),
        ("r(child, against=True) ~ age", lambda d: {}, "needs a second sample"),
        ("r(child) ~ r(father, out_of=10)", lambda d: {}, "father should hold ranks from 0 to 10"),
        ("me(child) ~ me(father) | age", lambda d: {"ranks_from": "available"}, "does not apply"),
        (PLAIN, lambda d: {"impute": IMPUTE}, "go together"),
        (PLAIN, lambda d: {"impute": IMPUTE, "impute_from": d}, r"as in r\(sqrt\(father\)\)"),
        (
            PLAIN,
            lambda d: {"impute": "father ~ r(age)", "impute_from": d},
            "least squares, with no ranks",
        ),
        (PLAIN, lambda d: {"impute": "father ~ educ", "impute_from": d}, "in impute=: no column"),
        (
            PLAIN,
            lambda d: {"impute": "father ~ age", "impute_from": d, "inference": "analytic"},
            "cannot allow for impute=",
        ),
        (
            PLAIN,
            lambda d: {"impute": "father ~ region", "impute_from": d[d.region != "east"]},
            "impute_from=: region has the level 'east'",
        ),
        (
            "r(child) ~ cr(father | sex)",
            lambda d: {"impute": "father ~ age", "impute_from": d},
            "cannot stand here",
        ),
    ],
)
def test_refusals(formula, options, message, halves):
    with pytest.raises((DataError, FormulaError), match=message):
        fit(formula, halves[0], **options(halves[1]))


def test_a_second_sample_that_is_the_first_gets_a_warning(families):
    with pytest.warns(RankregWarning, match="same table"):
        m = fit(PLAIN, families, against=families)
    assert_allclose(m.coef(), fit(PLAIN, families).coef())


def test_explain_says_whom_the_rows_are_ranked_against(families):
    def words(formula, **options):
        return " ".join(repr(explain(formula, **options)).split())

    assert "the second sample, within each cell of sex" in words(
        "r(child | sex) ~ age", against=families
    )
    assert "ranks of each variable that they have" in words(PLAIN, ranks_from="available")
    assert "out of 100. Take them as known" in words("y ~ r(x, out_of=100)")
    assert "from 0 to 100" in words(PLAIN, percentiles=True)
    assert "stands for father" in words(PLAIN, impute="father ~ age", impute_from=families)
    assert "is Spearman" not in words(PLAIN, against=families)


def test_both_tables_must_order_their_levels_alike(halves):
    def ordered(data, levels):
        return data.assign(
            e=pd.Categorical(np.where(data.father > 30, "high", "low"), levels, True)
        )

    data, census = ordered(halves[0], ["low", "high"]), halves[1]
    assert (
        fit("child ~ r(e)", data, against=ordered(census, ["low", "mid", "high"])).coef().iloc[1]
        > 0
    )
    with pytest.raises(DataError, match="Give them one order"):
        fit("child ~ r(e)", data, against=ordered(census, ["high", "low"]))
    with pytest.warns(RankregWarning, match="follow the order of against="):
        frank(data.e, against=ordered(census, ["high", "low"]).e)
    with pytest.raises(DataError, match="Give them one order"):
        fit(
            "r(child) ~ r(z)",
            data,
            impute="z ~ grandfather + I(e > 'low')",
            impute_from=ordered(census, ["high", "low"]).assign(z=census.father),
        )
