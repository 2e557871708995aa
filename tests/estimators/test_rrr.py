import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rankreg import datasets, fit
from rankreg.design.matrix import MatrixSpec
from rankreg.inference import influence
from tests.support import indicator, literal_ranks, reference, table


def r_name(name):
    return frozenset(
        re.sub(r"\[(T\.)?|\]", "", name).replace("(Intercept)", "Intercept").split(":")
    )


@pytest.mark.parametrize("case", reference("lmranks"), ids=lambda c: f"{c['formula']} {c['omega']}")
def test_agrees_with_lmranks(case, families):
    m = fit(case["formula"], families, omega=case["omega"], small_sample=False)
    ours = {r_name(name): name for name in m.coef().index}
    names = [ours.pop(r_name(name)) for name in case["terms_in_r"]]
    assert not ours
    assert_allclose(m.coef()[names], case["coef"], rtol=1e-9, atol=1e-12)
    assert_allclose(m.vcov().loc[names, names], case["vcov"], rtol=1e-8, atol=1e-14)
    assert_allclose(m.fitted().head(), case["fitted_first_5"], rtol=1e-9)


def test_galton_agrees_with_lmranks():
    row = fit("r(childHeight) ~ r(father) + gender", datasets.galton()).tidy().loc["r(father)"]
    assert_allclose([row.estimate, row.std_error], [0.26285505, 0.020590033], rtol=1e-7)


@pytest.mark.parametrize("omega", [0, 0.3, 1])
@pytest.mark.parametrize("ranked_outcome", [True, False])
@pytest.mark.parametrize("grouped", [True, False])
def test_h1_h2_and_h3_equal_the_literal_double_sums(omega, ranked_outcome, grouped, families):
    """Sections 3.2, 4.1 and 4.2 of Chetverikov and Wilhelm."""
    n, y, x = 300, families.child_school.to_numpy(), families.father_school
    inside = (families.sex == "m").to_numpy() if grouped else np.ones(n, dtype=bool)
    rank_y, rank_x = literal_ranks(y, omega) if ranked_outcome else y, literal_ranks(x, omega)
    w = np.column_stack([np.ones(n), families.age])
    rho, *beta = np.linalg.lstsq(np.column_stack([rank_x, w])[inside], rank_y[inside])[0]
    gamma = np.linalg.lstsq(w[inside], rank_x[inside])[0]
    error, nu = inside * (rank_y - rho * rank_x - w @ beta), inside * (rank_x - w @ gamma)
    pairs_y = indicator(y, omega) if ranked_outcome else y
    literal = {
        "H1": error * nu,
        "H2": ((pairs_y - rho * indicator(x, omega) - w @ beta) * nu).mean(axis=1),
        "H3": (error * (indicator(x, omega) - w @ gamma)).mean(axis=1),
    }

    left = "r(child_school)" if ranked_outcome else "child_school"
    m = fit(f"{left} ~ (r(father_school) + age){':sex' * grouped}", families, omega=omega)
    parts = m.influence(parts=True)
    for name, values in literal.items():
        ours = parts[name]["r(father_school)" + ":sex[m]" * grouped]
        assert_allclose(ours, values / np.mean(nu**2), atol=1e-9)
    assert_allclose(sum(parts.values()), m.influence(), atol=1e-9)
    assert_allclose(m.influence().T @ m.influence() / n**2, m.vcov())


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("r(father):sex", "sex[f] sex[m] r(father):sex[f] r(father):sex[m]"),
        ("sex:r(father) - 1", "sex[f]:r(father) sex[m]:r(father)"),
        ("r(father) * sex", "Intercept r(father) sex[T.m] r(father):sex[T.m]"),
        ("old + r(father):sex", "sex[f] sex[m] old[T.True] r(father):sex[f] r(father):sex[m]"),
        ("r(father):old", "old[False] old[True] r(father):old[False] r(father):old[True]"),
    ],
)
def test_group_slopes_bring_group_intercepts(right, names, families):
    m = fit(f"r(child) ~ {right}", families.assign(old=families.age > 37))
    assert list(m.coef().index) == names.split()


def test_ranks_within_cells(families):
    m = fit("r(child_school | sex + region) ~ r(father | region, increasing=False)", families)
    by_both = families.groupby(["sex", "region"]).child_school.rank(method="max", pct=True)
    falling = families.groupby("region").father.rank(method="max", pct=True, ascending=False)
    assert_allclose(m.ranks(), np.column_stack([by_both, falling]))


def test_without_markers_it_is_ols_with_eicker_white_errors(families):
    m = fit("child ~ father + age", families)
    assert_allclose(
        m.vcov(), smf.ols("child ~ father + age", families).fit(cov_type="HC0").cov_params()
    )
    assert "no ranks" in m.summary()
    assert "Eicker-White" in m.summary()


def test_nearly_collinear_columns_keep_their_digits(families):
    families["year"] = families.age + 1960
    raw = fit("r(child) ~ r(father) + year + I(year^2)", families).tidy()
    centred = fit("r(child) ~ r(father) + I(age - 37) + I((age - 37)^2)", families).tidy()
    assert_allclose(raw.iloc[[1, 3]], centred.iloc[[1, 3]], rtol=1e-8)


def test_sparse_matrices_and_small_blocks_change_nothing(families, monkeypatch):
    formula = "r(child) ~ (r(father) + age):region + r(grandfather):r(father) + sex"
    whole = fit(formula, families, weights="weight")
    expected = whole.tidy(), whole.vcov(), whole.expected_rank(0.25).tidy(), whole.compare_errors()
    monkeypatch.setattr(MatrixSpec, "_is_sparse", lambda spec: True)
    monkeypatch.setattr(influence, "_BLOCK", 600)
    monkeypatch.setattr(influence, "_KEPT", 1500)
    m = fit(formula, families, weights="weight")
    found = m.tidy(), m.vcov(), m.expected_rank(0.25).tidy(), m.compare_errors()
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-14)
    assert_allclose(m.predict(families), whole.fitted())


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_row_order_and_monotone_transformations_do_not_matter(seed, omega):
    data = table("families").sample(80, random_state=seed)
    m = fit("r(child_school) ~ r(father) + age", data.sort_index(), omega=omega)
    other = fit("r(exp(child_school)) ~ r(-father, increasing=False) + age", data, omega=omega)
    assert_allclose(other.tidy(), m.tidy(), rtol=1e-7, atol=1e-12)
