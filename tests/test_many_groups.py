"""A line for each of very many groups, against the general method and the literal formulas.

The formula r(x) * g has a baseline, so it takes the general route with a matrix of dummies.
"""

import numpy as np
import pandas as pd
import pytest

from rankreg import DataError, FormulaError, RankregWarning, fit, load
from rankreg.inference import by_group

pytestmark = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
GROUPS = 200


def places(rows=30_000, groups=GROUPS, seed=0, spread=0.0):
    rng = np.random.default_rng(seed)
    place = np.append(np.repeat(np.arange(groups), 6), rng.integers(groups, size=rows - 6 * groups))
    x = rng.normal(size=rows) + 0.5 * np.sin(place)
    age = rng.normal(size=rows) + 0.3 * x + 0.3 * np.cos(place)
    y = 0.4 * x + 0.3 * age + rng.normal(size=rows) * (1 + place % 2)
    return pd.DataFrame(
        {
            "y": (y + spread * rng.normal(size=groups)[place]).round(2).clip(-2),
            "x": x,
            "age": age,
            "g": pd.Categorical(place),
            "state": place // 20,
            "cohort": rng.integers(3, size=rows),
            "w": 1 + rng.random(rows),
            "f": rng.integers(1, 4, size=rows),
            "family": rng.integers(rows // 3, size=rows),
            "school": place * 4 + rng.integers(6, size=rows),
            "stratum": rng.integers(20, size=rows),
        }
    )


@pytest.fixture(scope="module")
def data():
    return places()


DESIGNS = {
    "plain": ("r(y) ~ r(x){}g", {}),
    "clusters": ("r(y) ~ r(x){}g", {"weights": "w", "cluster": "family", "omega": 0.5}),
    "two-way": ("r(y) ~ r(x){}g", {"cluster": ["family", "school"]}),
    "strata": ("r(y) ~ r(x){}g", {"strata": "stratum", "weights": "w"}),
    "frequency": ("r(y) ~ r(x){}g", {"frequency": "f", "percentiles": True}),
    "controls": ("r(y) ~ r(x){}g + r(age) + C(cohort)", {"weights": "w"}),
    "collinear": ("r(y) ~ r(x){}g + age + C(state)", {"cluster": "school"}),
    "cohorts": ("r(y | cohort) ~ r(x | cohort){}g", {}),
    "own ranks": ("r(y | g) ~ r(x){}g", {}),
    "wider": ("y ~ r(x){}g", {"subset": "cohort > 0", "ranks_from": "all"}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_lines_agree_with_the_general_method(data, design):
    formula, options = DESIGNS[design]
    many, general = (
        fit(formula.format(sign), data, small_sample=False, **options) for sign in (":", " * ")
    )
    assert many._model.layout.design.lines
    assert not general._model.layout.design.lines
    p = 25 if options.get("percentiles") else 0.25
    for measure in (lambda m: m.slopes("r(x)"), lambda m: m.expected_rank(p, "r(x)")):
        found, expected = measure(many), measure(general)
        np.testing.assert_allclose(found.coef(), expected.coef(), atol=1e-8)
        np.testing.assert_allclose(found.se(), expected.se(), rtol=1e-4)
    assert many.r_squared == pytest.approx(general.r_squared)


def test_coefficients_and_their_covariance_are_those_of_the_influence_function(data):
    m = fit("r(y) ~ r(x):g + age", data, weights="w", small_sample=False)
    influence = m.influence().to_numpy()
    exact = influence.T @ influence / len(data) ** 2
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(m.vcov() / scale, exact / scale, atol=2e-4)
    root = np.sqrt(data.w.to_numpy())
    solution = np.linalg.lstsq(m.model_matrix() * root[:, None], m.ranks()["r(y)"] * root)[0]
    np.testing.assert_allclose(m.coef(), solution, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "measure"),
    [
        ("r(y) ~ r(x):g", lambda m: m.spearman()),
        ("r(y) ~ r(x):g + age", lambda m: m.expected_rank([0.25, 0.75], covariates={"age": 1})),
        ("cr(y) ~ cr(x):g | g", lambda m: m),
        ("w ~ r(x):g", lambda m: m.concentration_index()),
    ],
)
def test_tabulated_errors_are_the_exact_ones(data, monkeypatch, formula, measure):
    tabulated = measure(fit(formula, data, small_sample=True)).se()
    monkeypatch.setattr(by_group, "_WORTH_IT", np.inf)
    exact = measure(fit(formula, data, small_sample=True)).se()
    np.testing.assert_allclose(tabulated, exact, rtol=1e-4)
    assert not tabulated.equals(exact)


def literal_rule(rows, contrast, clusters):
    """Return the corrected H1 variance and Satterthwaite's df, from the n by n hat matrix."""
    root = np.sqrt(rows.w.to_numpy())
    x = np.column_stack([np.ones(len(rows)), rows.v]) * root[:, None]
    residual_maker = np.eye(len(rows)) - x @ np.linalg.pinv(x)
    a = np.linalg.pinv(x).T @ contrast
    u = []
    for cluster in np.unique(clusters):
        inside = np.flatnonzero(clusters == cluster)
        sizes, axes = np.linalg.eigh(residual_maker[np.ix_(inside, inside)])
        u.append(np.zeros(len(rows)))
        u[-1][inside] = (axes / np.sqrt(sizes)) @ axes.T @ a[inside]
    u = np.array(u)
    k = u @ residual_maker @ np.diag(rows.w) @ residual_maker @ u.T
    variance = np.sum((u @ residual_maker @ (rows.y * root)) ** 2)
    return variance, np.trace(k) ** 2 / np.sum(k * k)


@pytest.mark.parametrize("cluster", [None, "school"])
def test_the_rule_for_small_samples_follows_its_formula(cluster):
    data = places(rows=6_000)
    m = fit("y ~ r(x):g", data, weights="w", cluster=cluster, small_sample=True)
    data["v"] = m.ranks()["r(x)"]
    found = m.expected_rank(0.25)
    for group in range(10):
        rows = data[data.g == group]
        clusters = rows[cluster] if cluster else rows.index
        variance, df = literal_rule(rows, np.array([1, 0.25]), clusters.to_numpy())
        assert found.df()[group] == pytest.approx(df, rel=1e-6)
        # Ranking adds about one part in the number of groups.
        assert found.se()[group] == pytest.approx(np.sqrt(variance), rel=0.01)


def test_combinations_joint_tests_and_controls_have_the_general_small_sample_rule():
    data = places(rows=4_000)
    many, general = (fit(f"r(y) ~ r(x){sign}g + age", data) for sign in (":", " * "))
    assert many.se()["age"] == pytest.approx(general.se()["age"], rel=0.002)
    assert many.df()["age"] == pytest.approx(general.df()["age"], rel=0.15)
    found, expected = many.slopes(), general.slopes()
    np.testing.assert_allclose(found.se(), expected.se(), rtol=0.005)
    gaps = [each.combine("[1] - [2]") for each in (found, expected)]
    assert gaps[0].df().iloc[0] == pytest.approx(gaps[1].df().iloc[0], rel=0.02)
    tests = [each.test("[1] = [2] = [3]").p_value for each in (found, expected)]
    assert tests[0] == pytest.approx(tests[1], rel=0.02)


def test_ordinary_errors_are_those_of_the_general_method(data):
    many, general = (
        fit(f"r(y) ~ r(x){sign}g + age", data, weights="w", cluster="family")
        for sign in (":", " * ")
    )
    found, expected = (m.expected_rank(0.25).compare_errors().iloc[:, 1:] for m in (many, general))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(
        many.compare_errors().loc["age"][1:], general.compare_errors().loc["age"][1:], rtol=1e-6
    )


def test_a_bootstrap_draws_lines_without_dummies():
    data = places(rows=12_000)
    drawn = fit("r(y) ~ r(x):g + age", data, inference="bootstrap", reps=60)
    analytic = fit("r(y) ~ r(x):g + age", data)
    assert np.median(drawn.slopes().se() / analytic.slopes().se()) == pytest.approx(1, abs=0.06)
    assert len(drawn.binned_means(2).se().dropna()) == 2 * GROUPS


def test_equal_groups_are_rarely_rejected_and_unequal_ones_are():
    rng = np.random.default_rng(0)
    place = pd.Categorical(np.arange(8_000) // 20)
    p_values = []
    for _ in range(40):
        x, noise = rng.normal(size=(2, len(place)))
        m = fit("r(y) ~ r(x):g", {"y": 0.4 * x + noise, "x": x, "g": place})
        p_values.append(m.test("all groups are equal").p_value)
    assert np.mean(np.array(p_values) < 0.05) <= 0.125
    assert np.min(p_values) < 0.2
    different = fit("r(y) ~ r(x):g", places(spread=0.3))
    assert different.expected_rank(0.25).test("all are equal").p_value < 1e-6
    assert different.test("all slopes are equal").statistic == pytest.approx(
        different.slopes().test("all are equal").statistic
    )


def test_an_equality_test_needs_more_clusters_than_groups(data):
    with pytest.raises(DataError, match="more clusters than groups"):
        fit("r(y) ~ r(x):g", data, cluster="stratum").test("all slopes are equal")


@pytest.mark.parametrize("groups", [5, GROUPS])
def test_groups_without_a_line_get_nan_in_one_warning(groups, tmp_path):
    data = places(rows=6_000, groups=groups).astype({"g": int})
    data.loc[:1, "g"] = -1
    data.loc[6_000 - 5 :, ["g", "x"]] = [999, 0.0]
    with pytest.warns(RankregWarning) as caught:
        m = fit("r(y) ~ r(x):C(g)", data)
    (message,) = [str(each.message) for each in caught if "Left out" in str(each.message)]
    assert "= -1" in message
    assert "= 999" in message
    rest = m.update(subset="g >= 0 & g < 999", ranks_from="all").expected_rank([0.25, 0.75])
    found = m.expected_rank([0.25, 0.75])
    assert found.tidy().loc[[-1, 999]].isna().all(axis=None)
    pd.testing.assert_frame_equal(found.tidy().dropna(), rest.tidy())
    assert found.test("[1, 0.25] = [2, 0.25]") == rest.test("[1, 0.25] = [2, 0.25]")
    assert found.test("all groups are equal") == rest.test("all groups are equal")
    assert found.compare_errors().loc[-1].isna().all(axis=None)
    m.slopes().save(tmp_path / "slopes.json")
    pd.testing.assert_frame_equal(load(tmp_path / "slopes.json").tidy(), m.slopes().tidy())
    assert m.slopes().shrink().coef().isna().sum() == 2
    assert m.plot().get_xlabel() == "r(x)"


@pytest.fixture(scope="module")
def tracts():
    return fit("r(y) ~ r(x):g", places(rows=250_000, groups=21_000))


def test_what_cannot_fit_is_refused_with_a_way_out(tracts):
    with pytest.raises(DataError, match=r"se\(\) needs no such matrix"):
        tracts.slopes().vcov()
    with pytest.raises(DataError, match=r"csranks\(\)"):
        tracts.rank_sets()
    with pytest.raises(FormulaError, match=r"signal\(\)"):
        tracts.test("all are equal")
    with pytest.raises(DataError, match=r"r\(y\) ~ r\(x\):g \+ controls"):
        tracts.update("r(y) ~ r(x) * g")


def test_very_many_estimates_print_plot_combine_and_save(tracts, tmp_path):
    slopes = tracts.slopes()
    for shown in (str(tracts), str(slopes)):
        assert len(shown.splitlines()) < 70
        assert f"median of {slopes.coef().median():.4f}" in " ".join(shown.split())
    assert len(tracts.plot().lines) == 1
    assert "21,000 estimates" in slopes.plot().get_xlabel()
    gap = slopes.combine("[7] - [20000]").se().iloc[0]
    assert gap == pytest.approx(np.hypot(*slopes.se()[[7, 20_000]]), rel=1e-3)
    wide = slopes.confint(simultaneous=True)
    assert (wide.upper > slopes.confint().upper).all()
    slopes.save(tmp_path / "slopes.json")
    loaded = load(tmp_path / "slopes.json")
    pd.testing.assert_frame_equal(loaded.tidy(), slopes.tidy())
    pd.testing.assert_frame_equal(loaded.shrink().tidy(), slopes.shrink().tidy())
    assert loaded.test("all are equal") == slopes.test("all are equal")


def test_a_transition_matrix_of_many_groups_is_analytic_in_a_large_sample():
    m = fit("r(y) ~ r(x):g", places(rows=100_000))
    shares = m.transition_matrix(2)
    assert "analytic" in shares.summary()
    # Nearly all the variance is that of a share among the group's own rows.
    counts = (m.ranks()["r(x)"] <= 0.5).groupby(m._table.column("g"), observed=True).sum()
    stay = shares.coef().xs((1, 1), level=[1, 2]).to_numpy()
    binomial = np.sqrt(stay * (1 - stay) / counts.to_numpy())
    np.testing.assert_allclose(shares.se().xs((1, 1), level=[1, 2]), binomial, rtol=0.02)
    # With two bins, Shorrocks' index is two less the shares that stay.
    stays = shares.combine("[7, 1, 1] + [7, 2, 2]")
    assert m.shorrocks(2).se()[7] == pytest.approx(stays.se().iloc[0], rel=1e-3)


@pytest.mark.parametrize("formula", ["r(y) ~ r(x):g + fe(cohort)", "r(y) ~ r(x) * g + age"])
def test_many_small_groups_on_the_general_route_are_corrected_too(formula):
    data = places(rows=5_000)
    found = fit(formula, data).expected_rank(0.25)
    lines = fit(formula.replace("fe(", "C(").replace(" * ", ":"), data).expected_rank(0.25)
    np.testing.assert_allclose(found.se(), lines.se(), rtol=0.01)


@pytest.mark.parametrize("cluster", [None, "family"])
def test_controls_that_lie_in_a_few_groups_count_in_their_leverage(cluster, monkeypatch):
    monkeypatch.setattr(by_group, "_WORTH_IT", 0)
    data = places(rows=2_400)
    data["near"] = data.g.astype(int) // 3 * 3 + data.cohort
    in_nine = data.index[data.g == 9]
    data = data.drop(in_nine[3:]).assign(rare=lambda rows: 1.0 * (rows.index == in_nine[0]))
    many, general = (
        fit(f"r(y) ~ r(x){sign}g + rare + C(near)", data, cluster=cluster).slopes().se()
        for sign in (":", " * ")
    )
    assert np.isnan(many[9])
    assert np.isnan(general[9])
    assert (many / general - 1).abs().median() < (0.01 if cluster else 0.001)


def test_small_groups_with_uncorrected_errors_are_not_called_different():
    data = places(rows=5_000)
    with pytest.raises(DataError, match="rejects far too often"):
        fit("r(y) ~ r(x):g", data, strata="stratum").slopes().test("all are equal")
    slopes = fit("r(y) ~ r(x):g", data, small_sample=False).slopes()
    with pytest.warns(RankregWarning, match="rejects far too often"):
        slopes.test("all are equal")


def test_a_group_with_one_outcome_is_not_taken_for_precise():
    data = places(rows=5_000)
    data.loc[data.g == 4, "y"] = -2
    assert fit("r(y) ~ r(x):g", data).slopes().shrink().coef().isna().tolist()[3:6] == [0, 1, 0]
