import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from rankreg import fit
from rankreg._utils import linalg
from rankreg.design.matrix import MatrixSpec
from tests.support import assert_is_derivative, weight_derivative

CONDITIONAL = "cr(child) ~ cr(father) | age + sex"
ESTIMATORS = ["regression", "restricted", "restricted_regression", "reverse"]
CASES = [
    ("child ~ father + sex", {}),
    ("r(child_school) ~ r(father_school) * sex + r(grandfather, increasing=False)", {}),
    ("r(child | region) ~ r(father | region + sex) + age", {}),
    ("child ~ r(father):r(grandfather):age + offset(age) - 1", {}),
    ("r(child) ~ (r(father) + age):region", {}),
    ("r(child) ~ r(father) + age", {"subset": "sex == 'f'", "ranks_from": "all"}),
    (CONDITIONAL, {}),
    (CONDITIONAL, {"link": "probit"}),
    (CONDITIONAL, {"tails": 30}),
    (CONDITIONAL, {"tails": 30, "link": "probit", "grid": 20}),
    (CONDITIONAL, {"subset": "age > 33", "ranks_from": "all"}),
    *((CONDITIONAL, {"estimator": name}) for name in ESTIMATORS),
    ("cr(child_school) ~ cr(father_school):sex | age + sex", {}),
    ("cr(child_school) ~ cr(father) | region", {}),
    ("r(child) ~ cr(father | age) + r(grandfather) + age", {}),
]


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_influence_is_the_derivative_in_the_weights(formula, options, families):
    assert_is_derivative(lambda data: fit(formula, data, weights="weight", **options), families)


@pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("r(child) ~ r(father):C(g)", {}),
        ("r(child_school) ~ (r(father_school) + age):C(g)", {"omega": 0.3, "cluster": "family"}),
        ("r(child | sex) ~ r(father_school | region, increasing=False):C(g)", {"omega": 0}),
        ("r(child) ~ r(father):C(g)", {"subset": "age > 30", "ranks_from": "all"}),
        ("r(child) ~ cr(father | age):C(g)", {"estimator": "regression"}),
    ],
)
def test_many_groups_in_sparse_form_give_the_dense_influence(
    formula, options, families, monkeypatch
):
    def influence_of_groups():
        m = fit(formula, families.assign(g=families.index % 30), weights="weight", **options)
        first = next(m._model.fit.partials(np.eye(1, len(m.coef()))))
        return sparse.issparse(first.values), m.influence(), m.influence(parts=True)["H3"], m.vcov()

    monkeypatch.setattr(linalg, "_SPARSE_SHARE", 0.5)
    is_sparse, *quick = influence_of_groups()
    monkeypatch.setattr(MatrixSpec, "_is_sparse", lambda self: False)
    was_sparse, *plain = influence_of_groups()
    assert (is_sparse, was_sparse) == (True, False)
    for ours, expected in zip(quick, plain, strict=True):
        assert_allclose(ours, expected, atol=1e-9 * np.abs(expected).max(axis=None))


def test_debiased_influence_is_the_derivative_at_a_fixed_penalty(families):
    m = fit(CONDITIONAL, families, weights="weight", debias=True)

    def estimate(data):
        return m._measure.statistic(
            m._model.distributions.reweighted(data.weight.to_numpy())
        ).values

    for row in (0, 17, 211):
        assert_allclose(
            m.influence().loc[row], weight_derivative(estimate, families, row), atol=1e-5
        )


@pytest.mark.parametrize(
    ("formula", "measure"),
    [
        ("r(child) ~ r(father) * r(grandfather) + age", lambda m: m.expected_rank([0.2, 0.9])),
        ("r(child) ~ r(father):region + age", lambda m: m.expected_rank([0.2, 0.9])),
        ("cr(child) ~ cr(father):sex | age + sex", lambda m: m.expected_rank(0.25)),
        ("child_school ~ r(father_school):sex", lambda m: m.spearman()),
        (CONDITIONAL, lambda m: m.spearman()),
        ("cr(child) ~ cr(father_school) | region", lambda m: m.decompose()),
        ("r(child) ~ cr(father | age + sex) + age + sex", lambda m: m.decompose()),
    ],
)
def test_measures_have_their_exact_influence(formula, measure, families):
    assert_is_derivative(lambda data: measure(fit(formula, data, weights="weight")), families)


def test_simultaneous_intervals_lie_between_pointwise_and_sidak(families):
    m = fit("r(child) ~ r(father):region", families, small_sample=False)
    # Two points on one line span it, so the largest |t| over many tends to Scheffé's bound.
    pooled = m.update("r(child) ~ r(father)")
    line = pooled.expected_rank(np.linspace(0, 1, 50))
    for result, low, high in ((m, 2.45, 2.63), (line, 2.3, 2.45)):
        critical = (result.confint(simultaneous=True).upper - result.coef()) / result.se()
        assert low < critical.min() <= critical.max() < high
    single = m.update("r(child) ~ r(father)").spearman()
    assert_allclose(single.confint(simultaneous=True), single.confint())


@pytest.mark.parametrize("estimator", ["correlation", *ESTIMATORS])
@pytest.mark.filterwarnings("ignore:There are many")
def test_h2_is_the_effect_on_the_residuals_under_every_estimator(estimator, families):
    """With y a monotone function of x, no weight can move a residual. So H2 is zero."""
    data = families.assign(child=families.father**2)
    m = fit("cr(child) ~ cr(father) | sex", data, estimator=estimator)
    parts = m.influence(parts=True)
    assert np.abs(parts["H2"]).max(axis=None) < 0.01
    assert_allclose(sum(parts.values()), m.influence(), atol=1e-12)
