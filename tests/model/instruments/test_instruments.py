import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from rankreg import DataError, FormulaError, RankregWarning, compare, fit
from tests.support import assert_is_derivative

ONE = "r(child) ~ [r(father) ~ r(z) + v] + age"


@pytest.fixture
def data(families):
    """Simulated instruments that are strong for the father and the grandfather."""
    rng, ranks = np.random.default_rng(5), families[["father", "grandfather"]].rank(pct=True)
    z, v, u = (
        rng.normal(0, 0.25, (3, 300)) + ranks[["father", "father", "grandfather"]].T.to_numpy()
    )
    return families.assign(z=z, v=v, u=u, noise=rng.normal(size=300), high=families.father > 30)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("options", [{}, {"subset": "age > 30", "ranks_from": "all"}])
@pytest.mark.parametrize(
    "formula",
    [
        ONE,
        "child ~ [r(father_school) ~ z + v]",
        "r(child_school) ~ [r(father) + grandfather ~ r(z) + v + r(u)] + r(age)",
        "r(child) ~ [r(father) ~ r(z) + v]:sex",
        "r(child) ~ [r(father) ~ r(z) + r(v):sex] + r(grandfather) + fe(region) + fe(age)",
        "r(child | sex) ~ [cr(father | age) ~ cr(z | region) + r(v | sex)] + offset(u)",
    ],
)
def test_the_influence_is_the_derivative(formula, options, data):
    def model(rows):
        return fit(formula, rows, weights="weight", **options)

    assert_is_derivative(model, data)
    if not options:
        assert_is_derivative(lambda rows: model(rows).expected_rank(0.3), data)


def test_agreement_with_linearmodels(data):
    """With as many instruments as regressors, the first stage adds nothing to the errors."""
    formula = "child ~ 1 + age + [father + grandfather ~ z + u]"
    ours = fit(formula, data, weights="weight")
    theirs = IV2SLS.from_formula(formula, data, weights=data.weight).fit(cov_type="robust")
    assert_allclose(ours.coef(), theirs.params[ours.coef().index])
    assert_allclose(ours.vcov(), theirs.cov.loc[ours.coef().index, ours.coef().index], rtol=1e-7)
    assert ours.r_squared == pytest.approx(theirs.rsquared)

    formula = "child ~ 1 + age + [father ~ z + v + u]"
    ours, theirs = fit(formula, data), IV2SLS.from_formula(formula, data).fit(cov_type="robust")
    assert_allclose(ours.coef(), theirs.params[ours.coef().index])
    assert_allclose(ours.compare_errors()["eicker_white"], theirs.std_errors[ours.coef().index])
    wald = theirs.first_stage.diagnostics.loc["father", "f.stat"]
    assert f"{wald / 3:.1f} for father" in ours.summary()
    # The two tests differ in finite samples, in the residuals behind their covariance.
    assert ours.overidentification().statistic == pytest.approx(
        theirs.wooldridge_overid.stat, rel=0.1
    )
    assert ours.overidentification().df == 2


@pytest.mark.parametrize("terms", ["[father ~ z + v]:sex", "([father ~ z + v] + age):sex"])
def test_groups_are_separate_regressions(terms, data):
    grouped = fit(f"child ~ {terms}", data)
    for sex in "fm":
        alone = fit(f"child ~ {terms.removesuffix(':sex')}", data[data.sex == sex])
        assert_allclose(
            grouped.tidy().loc[f"father:sex[{sex}]"], alone.tidy().loc["father"], rtol=1e-6
        )
        assert f"{alone._model.strengths[0].f:.1f} for father:sex[{sex}]" in " ".join(
            grouped.summary().split()
        )


@pytest.mark.parametrize("options", [{}, {"cluster": "family", "weights": "weight"}])
def test_the_first_stage_is_a_fit_of_its_own(options, data):
    m = fit(ONE + " + fe(region)", data, **options)
    first, plain = (
        m.first_stage()["r(father)"],
        fit("r(father) ~ age + r(z) + v + fe(region)", data, **options),
    )
    assert first.formula == plain.formula
    assert_allclose(first.tidy(), plain.tidy())
    assert_allclose(first.spearman().tidy(), plain.spearman().tidy())
    assert_allclose(first.predict(data.head()), plain.predict(data.head()))
    f = plain.test("r(z) = 0, v = 0").statistic / 2
    assert f"robust F: {f:.1f} for r(father)" in m.summary()
    assert f"{f:.1f}" in compare([m]).to_text()


def test_the_first_stage_keeps_the_rows_and_takes_a_dummy(data):
    with pytest.warns(RankregWarning, match="Dropped 3 rows"):
        m = fit("r(child) ~ [high ~ z]", data.assign(child=data.child.mask(data.index < 3)))
    plain = fit("as.numeric(high) ~ z", data[3:])
    assert_allclose(m.first_stage()["high[T.True]"].tidy(), plain.tidy())


def test_one_strong_instrument_does_not_serve_two_terms(data):
    with pytest.warns(RankregWarning, match="instruments are weak"):
        fit("r(child) ~ [r(father) + v ~ r(z) + noise]", data)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("instruments", ["z", "z + v", "noise", "noise + I(noise^2)"])
@pytest.mark.parametrize("options", [{}, {"cluster": "age", "inference": "jackknife"}])
def test_anderson_rubin_inverts_the_test(instruments, options, data):
    pieces = fit(f"child ~ [father ~ {instruments}] + sex", data, **options).anderson_rubin(0.9)

    def p_value(b):
        reduced_form = fit(
            f"rest ~ {instruments} + sex", data.assign(rest=data.child - b * data.father), **options
        )
        return reduced_form.test([f"{name} = 0" for name in instruments.split(" + ")]).p_value

    ends = np.ravel(pieces)
    assert np.isinf(ends).any() == ("noise" in instruments)
    assert_allclose([p_value(b) for b in ends[np.isfinite(ends)]], 0.1, rtol=1e-6)
    for b in (-50, 0, 0.5, 50):
        assert (p_value(b) > 0.1) == any(low < b < high for low, high in pieces)


def test_anderson_rubin_allows_for_the_ranking(data):
    ((low, high),) = fit(ONE, data, weights="weight", small_sample=False).anderson_rubin()
    forms = [
        fit(f"r({name}) ~ r(z) + v + age", data, weights="weight") for name in ("child", "father")
    ]
    for b in (low, high):
        gap = (forms[0].coef() - b * forms[1].coef())[["r(z)", "v"]]
        psi = (forms[0].influence() - b * forms[1].influence())[["r(z)", "v"]] / 300
        assert gap @ np.linalg.solve(psi.T @ psi, gap) == pytest.approx(5.991465)


def test_an_invalid_instrument_is_detected(data):
    m = fit(
        "r(child) ~ [r(father) ~ r(z) + bad]", data.assign(bad=data.child.rank() + 50 * data.noise)
    )
    assert m.overidentification().p_value < 1e-4
    with pytest.warns(RankregWarning, match="set is empty"):
        assert m.anderson_rubin() == []


def test_the_bootstrap_agrees(data):
    m = fit(ONE, data)
    drawn = m.update(inference="bootstrap", reps=300)
    assert_allclose(drawn.se(), m.se(), rtol=0.2)
    assert_allclose(drawn.anderson_rubin(), m.anderson_rubin(), atol=0.04)


def test_a_group_with_a_constant_instrument_is_left_out(data):
    data["z"] = data.z.mask(data.region == "east", 0)
    with pytest.warns(RankregWarning, match="single value of every instrument"):
        m = fit("r(child) ~ [r(father) ~ z]:region", data)
    assert m.nobs == (data.region != "east").sum()


@pytest.mark.parametrize(
    ("formula", "method", "message"),
    [
        ("r(child) ~ [r(father) + age ~ z]", "coef", "too few instruments: 2 endogenous"),
        ("r(child) ~ [r(father) ~ I(2 * age)] + age", "coef", "Other terms determine I"),
        ("r(child) ~ [family ~ z] + age + fe(family)", "coef", "nothing to act on"),
        ("r(child) ~ [r(father) ~ z]", "overidentification", "nothing to test"),
        ("r(child) ~ [r(father) ~ z]:sex", "anderson_rubin", "one endogenous"),
        ("r(child) ~ r(father)", "first_stage", "needs instruments"),
    ],
)
def test_refusals(formula, method, message, data):
    with pytest.raises((DataError, FormulaError), match=message):
        getattr(fit(formula, data), method)()
