"""The rule for small samples, against its literal formula in n by n matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rankreg import FormulaError, RankregWarning, compare, datasets, fit, load
from rankreg.errors import collected
from rankreg.inference.small_sample import directions, hat, satterthwaite, screen

pytestmark = pytest.mark.filterwarnings("ignore:Very few")
SIZES = [3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 32, 60]


def sample(seed=0):
    """Twelve unequal clusters. Pairs, years and a second set of clusters cut across them."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(SIZES)), SIZES)
    rows = len(cluster)
    z, u, e = rng.standard_normal((3, rows)) + 0.5 * rng.standard_normal((3, 12))[:, cluster]
    columns = {
        "x": z + u,
        "y": 0.5 * (z + u) + e,
        "z": z,
        "age": rng.exponential(size=rows),
        "cluster": cluster,
        "region": rng.integers(9, size=rows),
        "pair": rng.permutation(rows) // 2,
        "year": rng.integers(6, size=rows),
        "g": rng.choice(list("abc"), rows, p=[0.1, 0.3, 0.6]),
        "w": rng.lognormal(size=rows),
        "n": rng.integers(1, 4, size=rows),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def data():
    return sample()


class Literal:
    """CR2 and its degrees of freedom, with every absorbed effect as a dummy."""

    def __init__(self, data, formula, absorbed=(), cluster=None, weights=None):
        model = fit(formula, data, weights=weights, small_sample=False)
        rows = len(data)
        self.w = np.ones(rows) if weights is None else data[weights].to_numpy()
        root = np.sqrt(self.w)
        dummies = [pd.get_dummies(data[name], dtype=float) for name in absorbed]
        matrix = model.model_matrix().to_numpy(copy=True)
        if model.plan.instruments:
            (stage,) = model.first_stage().values()
            matrix[:, list(model.coef().index).index("r(x)")] = stage.fitted()
        x = root[:, None] * np.column_stack([matrix, *dummies])
        self.a = np.linalg.pinv(x, rcond=1e-10)[: matrix.shape[1]].T
        self.maker = np.eye(rows) - x @ np.linalg.pinv(x, rcond=1e-10)
        codes = np.arange(rows) if cluster is None else pd.factorize(cluster(data))[0]
        self.members = np.eye(codes.max() + 1)[codes]
        self.u = np.zeros_like(self.a)
        for inside in self.members.T.astype(bool):
            values, vectors = np.linalg.eigh(self.maker[np.ix_(inside, inside)])
            factors = np.where(values > 1e-9, np.abs(values).clip(1e-9) ** -0.5, 0)
            self.u[inside] = vectors * factors @ vectors.T @ self.a[inside]
        residuals = (root * model.resid().to_numpy())[:, None]
        influence = model.influence().to_numpy() / rows + (self.u - self.a) * residuals
        scores = self.members.T @ influence
        self.vcov = scores.T @ scores

    def df(self, contrast):
        """Those of the approximate Hotelling test, which for one contrast are Satterthwaite's."""
        contrast = np.atleast_2d(contrast)
        p = np.stack([self.maker @ (self.members * u[:, None]) for u in contrast @ self.u.T])
        k = np.einsum("sig,i,tih->stgh", p, self.w, p, optimize=True)
        values, vectors = np.linalg.eigh(np.einsum("stgg->st", k))
        whitener = vectors / np.sqrt(values)
        k = np.einsum("sa,tb,stgh->abgh", whitener, whitener, k, optimize=True)
        noise = np.einsum("stgh,tsgh->", k, k) + np.einsum("ssgh,ttgh->", k, k)
        return len(contrast) * (len(contrast) + 1) / noise


PLAIN = "r(y) ~ r(x) + age"
DESIGNS = {
    "plain": (PLAIN, ()),
    "groups": ("r(y) ~ r(x):g", ()),
    "pairs": (f"{PLAIN} + fe(pair)", ["pair"]),
    "nested": (f"{PLAIN} + fe(cluster)", ["cluster"]),
    "three factors": (f"{PLAIN} + fe(pair) + fe(year) + fe(g)", ["pair", "year", "g"]),
    "instruments": ("r(y) ~ [r(x) ~ r(z)] + age + fe(year)", ["year"]),
}


def by_cluster(data):
    return data.cluster


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize("design", DESIGNS)
def test_errors_and_degrees_of_freedom_are_the_literal_ones(data, design, cluster, weights):
    formula, absorbed = DESIGNS[design]
    model = fit(formula, data, cluster=cluster, weights=weights, small_sample=True)
    literal = Literal(data, formula, absorbed, cluster and by_cluster, weights)
    assert_allclose(model.vcov(), literal.vcov, rtol=1e-6, atol=1e-12)
    df = np.array([literal.df(row) for row in np.eye(len(model.coef()))])
    # From 50 degrees of freedom they are approximate, and all that matters is the critical value.
    assert_allclose(model.df()[df < 35], df[df < 35], rtol=1e-6)
    assert_allclose(stats.t.ppf(0.975, model.df()), stats.t.ppf(0.975, df), rtol=4e-3)
    table = model.tidy()
    assert_allclose(table.upper - table.estimate, stats.t.ppf(0.975, model.df()) * table.std_error)
    assert_allclose(table.p_value, 2 * stats.t.sf(table.statistic.abs(), model.df()))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "cluster"])
def test_contrasts_have_their_own_degrees_of_freedom(data, cluster, weights):
    formula = "r(y) ~ r(x):g"
    model = fit(formula, data, cluster=cluster, weights=weights, small_sample=True)
    literal = Literal(data, formula, (), cluster and by_cluster, weights)
    contrast = np.array([[0, 0, 0, 1, -1, 0], [0, 0, 0, 0, 1, -1]])
    gap = model.combine("r(x):g[a] - r(x):g[b]")
    assert gap.df().item() == pytest.approx(literal.df(contrast[0]), rel=1e-6)
    assert model.test("r(x):g[a] = r(x):g[b]").p_value == pytest.approx(gap.tidy().p_value.item())

    values = contrast @ model.coef().to_numpy()
    statistic = values @ np.linalg.solve(contrast @ literal.vcov @ contrast.T, values)
    df = literal.df(contrast)
    expected = stats.f.sf(statistic * (df - 1) / (2 * df), 2, df - 1)
    assert model.test("all slopes are equal").p_value == pytest.approx(expected, rel=1e-5)
    recoded = model.update("r(y) ~ r(x) * g").test("r(x):g = 0")
    assert recoded.p_value == pytest.approx(expected, rel=1e-5)


def test_two_way_clusters_correct_each_dimension_and_take_the_fewer_degrees(data):
    model = fit(PLAIN, data, cluster=["cluster", "region"], small_sample=True)
    first, second, cells = (
        Literal(data, PLAIN, (), cluster)
        for cluster in (by_cluster, lambda d: d.region, lambda d: 10 * d.cluster + d.region)
    )
    assert_allclose(model.se() ** 2, np.diag(first.vcov + second.vcov - cells.vcov))
    assert_allclose(model.df(), [min(first.df(row), second.df(row)) for row in np.eye(3)])


@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize(
    "formula", [f"{PLAIN} + fe(pair)", "r(y) ~ r(x):g + age", "cr(y) ~ cr(x):g | g"]
)
def test_frequencies_give_the_results_of_the_expanded_table(data, formula, cluster):
    options = {"cluster": cluster, "weights": "w", "small_sample": True}
    short = fit(formula, data, frequency="n", **options)
    long = fit(formula, data.loc[data.index.repeat(data.n)], **options)
    for first, second in [(short, long), (short.expected_rank(0.25), long.expected_rank(0.25))]:
        assert_allclose(first.se(), second.se(), rtol=1e-6)
        assert_allclose(first.df(), second.df(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:These levels")
@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize("factors", [["pair"], ["cluster"], ["year", "region", "cohort"]])
def test_absorbed_effects_and_dummies_give_the_same_errors(data, factors, cluster):
    table = data.assign(cohort=data.year - data.region)
    absorbed, dummies = (
        fit(
            " + ".join([PLAIN, *(f"{function}({name})" for name in factors)]),
            table,
            cluster=cluster,
        )
        for function in ("fe", "C")
    )
    assert_allclose(absorbed.tidy(), dummies.tidy().loc[["r(x)", "age"]], rtol=1e-5)
    assert_allclose(
        absorbed.expected_rank(0.25).tidy(), dummies.expected_rank(0.25).tidy(), rtol=1e-5
    )


@pytest.mark.parametrize("cluster", [None, "cluster", "pair"])
def test_singletons_change_no_other_error(data, cluster):
    extra = sample(1).assign(pair=1000 + data.index)
    options = {"cluster": cluster, "small_sample": True}
    alone = fit("y ~ x + fe(pair)", data, **options)
    beside = fit("y ~ x + fe(pair)", pd.concat([data, extra]), **options)
    assert_allclose(beside.tidy(), alone.tidy(), rtol=1e-6)


def test_measures_agree_with_combinations_of_the_coefficients(data):
    model = fit("r(y) ~ r(x):g", data, cluster="cluster")
    combined = model.combine([f"g[{g}] + 0.25 * r(x):g[{g}]" for g in "abc"])
    assert_allclose(model.expected_rank(0.25).tidy(), combined.tidy())
    plain = model.update("r(y) ~ r(x)")
    # The two differ by a term of order 1/n, because the mean rank is not exactly one half.
    assert plain.spearman().se().item() == pytest.approx(plain.se()["r(x)"], rel=1 / len(data))
    assert plain.spearman().df().item() == pytest.approx(plain.df()["r(x)"], rel=1 / len(data))
    conditional = model.update("cr(y) ~ cr(x) | g", debias=False)
    regression = conditional.update(estimator="regression")
    assert_allclose(conditional.df(), regression.df(), rtol=1e-3)
    assert_allclose(conditional.se(), regression.se(), rtol=0.01)
    assert conditional.decompose().df()["within"] == pytest.approx(conditional.df().iloc[1])


def test_with_effects_of_pairs_a_mean_keeps_the_error_of_a_mean(data):
    model = fit("y ~ r(x) + fe(pair)", data)
    mean = model.expected_rank(model.ranks().mean().item())
    assert mean.coef().item() == pytest.approx(data.y.mean())
    assert mean.se().item() == pytest.approx(data.y.sem(), rel=1e-3)


# Where the rule applies


@pytest.mark.parametrize(("clusters", "is_on"), [(20, True), (40, False)])
def test_the_default_applies_where_an_interval_is_five_percent_short(clusters, is_on):
    """For a mean of equal clusters the rule gives t with G - 1 degrees of freedom, and no more."""
    table = {"y": np.random.default_rng(0).standard_normal(400), "g": np.arange(400) % clusters}
    assert (stats.norm.ppf(0.975) < 0.95 * stats.t.ppf(0.975, clusters - 1)) == is_on
    model = fit("y ~ 1", table, cluster="g")
    assert model.df().item() == (pytest.approx(clusters - 1) if is_on else np.inf)
    assert_allclose(model.se(), model.update(small_sample=False).se())
    assert ("corrected for a small sample" in " ".join(model.summary().split())) == is_on


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    design=st.sampled_from(list(DESIGNS)),
    cluster=st.sampled_from([None, "pair", "region"]),
    weights=st.sampled_from([None, "w"]),
)
def test_the_screen_is_never_more_hopeful_than_the_real_computation(seed, design, cluster, weights):
    with collected():
        model = fit(
            DESIGNS[design][0], sample(seed), cluster=cluster, weights=weights, small_sample=True
        )
    rule = model._errors.degrees_of_freedom.rule
    for guess in (rule._at_worst, rule._guessed):
        assert np.all(rule._shortfalls(guess) >= rule._shortfalls(rule.precision) - 0.005)


def test_a_large_sample_is_screened_without_computing_leverage(monkeypatch):
    monkeypatch.delattr(directions.Directions, "of")
    formula = "r(child) ~ r(father):sex + educ + fe(canton)"
    model = fit(formula, datasets.mobility(), weights="weight", cluster="family")
    assert np.isinf(model.expected_rank(0.25).df()).all()
    assert "chi-squared" not in repr(model.test("r(father):sex[f] = 0.4, educ = 0"))


def test_the_power_method_comes_near_the_largest_leverage_of_each_cluster(data):
    x = np.column_stack([np.ones(len(data)), data.x, data.age])
    root = np.linalg.inv(np.linalg.cholesky(x.T @ x)).T
    found = screen._largest_eigenvalues(x, np.ones(len(x)), root, data.cluster.to_numpy())
    exact = [np.linalg.norm((x @ root)[data.cluster == g], 2) ** 2 for g in range(12)]
    assert np.all((0.8 * np.array(exact) < found) & (found < np.array(exact) + 1e-12))


def test_joint_statements_about_many_groups_are_corrected_even_if_no_interval_is():
    rng = np.random.default_rng(0)
    table = {
        "x": rng.standard_normal(9000),
        "y": rng.standard_normal(9000),
        "g": np.arange(9000) % 60,
    }
    default, plain = (fit("r(y) ~ r(x):C(g)", table, small_sample=rule) for rule in (None, False))
    assert_allclose(default.tidy(), plain.tidy())
    ours, theirs = (model.test("all slopes are equal") for model in (default, plain))
    assert ours.statistic == theirs.statistic
    corrected = default.update(small_sample=True).test("all slopes are equal")
    assert ours.p_value == pytest.approx(corrected.p_value, abs=0.01)
    assert ours.p_value > theirs.p_value + 0.03
    widths = [np.ptp(m.confint(simultaneous=True).to_numpy(), axis=1) for m in (default, plain)]
    assert np.all(widths[0] > 1.02 * widths[1])


def test_only_analytic_errors_can_be_corrected_and_any_fit_takes_false(data):
    for options in ({"inference": "bootstrap"}, {"inference": "jackknife"}, {"inference": "none"}):
        with pytest.raises(FormulaError, match="small_sample=True corrects analytic"):
            fit(PLAIN, data, small_sample=True, **options)
    assert fit("r(y) ~ me(x, sd=0.3)", data, small_sample=False, inference="none").nobs == 200
    assert fit(PLAIN, data, small_sample=True).update(inference="none").nobs == 200


# Warnings


def test_few_degrees_of_freedom_are_named(data):
    with pytest.warns(RankregWarning, match=r"Very few clusters carry .*treated\[T.True\] \(df 1"):
        fit(
            "r(y) ~ r(x) + treated",
            data.assign(treated=data.cluster.isin([4, 5])),
            cluster="cluster",
        )


def test_a_regressor_that_varies_in_one_cluster_has_no_error(data):
    table = data.assign(dose=data.z.where(data.cluster == 9, 0))
    with pytest.warns(RankregWarning, match="variation behind dose lies in a single cluster"):
        model = fit("r(y) ~ r(x) + dose + fe(cluster)", table, cluster="cluster")
    assert (
        model.se().isna().to_dict() == model.df().isna().to_dict() == {"r(x)": False, "dose": True}
    )


def test_clusters_that_are_singletons_do_not_count(data):
    table = data.assign(firm=np.where(data.index < 120, data.index // 30, data.index))
    with pytest.warns(RankregWarning, match=r"r\(x\) \(df [23]"):
        fit("r(y) ~ r(x) + fe(firm)", table, cluster="firm")


def test_methods_that_the_rule_cannot_serve_warn_where_it_would_apply(data):
    with pytest.warns(RankregWarning, match="too short. inference='analytic' allows"):
        fit(PLAIN, data, cluster="cluster", inference="bootstrap", reps=20)
    with pytest.warns(RankregWarning, match="Few clusters carry these estimates"):
        fit(PLAIN, data, cluster="cluster").transition_matrix(2)
    with pytest.warns(RankregWarning, match="In against=: It has so few rows"):
        fit(PLAIN, data, against=data.head(12))


def test_unconnected_effects_get_a_warning_and_nested_ones_do_not(data):
    table = data.assign(firm=data.year + 10 * (data.region > 4), state=data.region // 3)
    with pytest.warns(RankregWarning, match=r"fe\(region\) and fe\(firm\) fall into 2 sets"):
        fit(f"{PLAIN} + fe(region) + fe(firm)", table)
    fit(f"{PLAIN} + fe(region) + fe(state)", table)


# The approximations for large problems


@pytest.mark.parametrize("cluster", [None, "cluster"])
@pytest.mark.parametrize("design", ["plain", "groups", "pairs"])
def test_degrees_of_freedom_without_a_matrix_of_units(data, monkeypatch, design, cluster):
    exact = fit(DESIGNS[design][0], data, cluster=cluster, small_sample=True).df()
    monkeypatch.setattr(satterthwaite, "_MOST_SCORES", 0)
    approximate = fit(DESIGNS[design][0], data, cluster=cluster, small_sample=True).df()
    assert np.all((0.5 * exact < approximate) & (approximate < 1.1 * exact))


def test_simulated_leverage_comes_near_the_exact_one(data, monkeypatch):
    formula = DESIGNS["three factors"][0]
    exact = fit(formula, data, weights="w")
    monkeypatch.setattr(hat, "MOST_EXACT_LEVELS", 0)
    assert_allclose(fit(formula, data, weights="w").se(), exact.se(), rtol=0.03)


@pytest.mark.parametrize("steps", [1000, 0])
def test_clusters_too_large_to_take_apart_are_corrected_row_by_row(data, monkeypatch, steps):
    """The pairs have the leverage here, and no cluster has much."""
    formula = DESIGNS["pairs"][0]
    clusters = np.arange(len(data)) // 4
    exact = fit(formula, data, cluster=clusters)
    monkeypatch.setattr(directions, "_MOST_STEPS", steps)
    approximate = fit(formula, data, cluster=clusters)
    assert not np.allclose(approximate.se(), exact.se(), rtol=1e-6)
    assert_allclose(approximate.se(), exact.se(), rtol=0.04)


# Results


def test_the_summary_and_tables_show_the_correction(data):
    model = fit(PLAIN, data, cluster="cluster")
    heading, _, first_row = model.summary().split("\n\n")[1].splitlines()[:3]
    assert heading.split() == ["estimate", "std.", "error", "df", "t", "p", "lower", "upper"]
    assert first_row.split()[3] == f"{model.df().iloc[0]:.1f}"
    assert list(model.tidy()) == ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
    assert "analytic, corrected" in compare([model]).to_text()
    assert_allclose(pickle.loads(pickle.dumps(model)).tidy(), model.tidy())


@pytest.mark.parametrize("cluster", [None, "cluster", ["cluster", "region"]])
def test_a_saved_result_answers_as_the_original_did(data, cluster, tmp_path):
    model = fit("r(y) ~ r(x):g", data, cluster=cluster)
    model.save(tmp_path / "model.json")
    load(tmp_path / "model.json").save(tmp_path / "again.json")
    questions = [
        lambda m: m.tidy(0.9),
        lambda m: m.df(),
        lambda m: m.confint(simultaneous=True),
        lambda m: m.combine("r(x):g[a] - r(x):g[c]").tidy(),
        lambda m: m.test("all slopes are equal").p_value,
        lambda m: m.test("r(x):g = 0").p_value,
        lambda m: m.rank_sets(reps=200).upper,
    ]
    for name in ("model", "again"):
        loaded = load(tmp_path / f"{name}.json")
        assert loaded.summary() == model.summary()
        for question in questions:
            assert_allclose(question(loaded), question(model), rtol=1e-9)
    # The file cannot know the degrees of freedom of every contrast, and says where it guesses.
    hypothesis = "g[a] = 0.3, r(x):g[b] = 0.4"
    assert "approximately" in repr(loaded.test(hypothesis))
    assert loaded.test(hypothesis).p_value == pytest.approx(model.test(hypothesis).p_value, abs=0.1)


@pytest.mark.parametrize("clusters", [None, 120])
def test_a_small_category_is_corrected_without_changing_the_slope(clusters):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((1200, 2)), columns=["x", "y"])
    data["g"] = np.where(np.arange(1200) < 8, "rare", rng.choice(["a", "b"], 1200))
    data["c"] = np.arange(1200) % (clusters or 1)
    cluster = "c" if clusters else None
    dummies = fit("r(y) ~ r(x) + g", data, cluster=cluster)
    absorbed = fit("r(y) ~ r(x) + fe(g)", data, cluster=cluster)
    corrected = fit("r(y) ~ r(x) + g", data, cluster=cluster, small_sample=True)
    assert_allclose(dummies.confint().loc["r(x)"], absorbed.confint().loc["r(x)"])
    assert_allclose(dummies.confint().loc["g[T.rare]"], corrected.confint().loc["g[T.rare]"])
    assert dummies.se()["r(x)"] != corrected.se()["r(x)"]
    assert_allclose(dummies.expected_rank(0.25).se(), absorbed.expected_rank(0.25).se())


def with_shared_outlier(first_rows):
    """Only the first rows carry a + b, while all the rows carry a, and b."""
    rng = np.random.default_rng(0)
    shared, apart, y = rng.standard_normal((3, 400))
    shared *= 0.3
    shared[: len(first_rows)] = first_rows
    return {"a": shared + 0.2 * apart, "b": shared - 0.2 * apart, "y": y, "c": np.arange(400) // 8}


def test_a_combination_that_few_rows_carry_is_corrected_even_if_the_table_is_not():
    table = with_shared_outlier([300])
    m = fit("y ~ a + b", table)
    assert np.isinf(m.df()).all()
    with pytest.warns(RankregWarning, match=r"Very few rows.*: a \(df"):
        expected = fit("y ~ a + I(b - a)", table).tidy().loc["a"]
    with pytest.warns(RankregWarning, match=r"Very few rows.*a \+ b"):
        assert_allclose(m.combine("a + b").tidy().iloc[0], expected, rtol=1e-5)
    with pytest.warns(RankregWarning, match="Very few rows"):
        twice = m.combine({"u": "2 * a", "v": "2 * b"}).combine("(u + v) / 2")
    assert_allclose(pickle.loads(pickle.dumps(twice)).tidy().iloc[0], expected, rtol=1e-5)
    assert m.test("a + b = 0").p_value == pytest.approx(expected.p_value, rel=1e-5)
    assert np.isinf(m.combine("a - b").df()).all()


def test_a_combination_without_an_error_says_why():
    table = with_shared_outlier(1e5 * np.arange(8))
    with pytest.warns(RankregWarning, match=r"a \+ b lies in a single cluster"):
        assert fit("y ~ a + b", table, cluster="c").combine("a + b").se().isna().all()


@pytest.mark.parametrize("weight", [3e4, 3e5, 1e7, 1e8, 1e12])
def test_one_row_of_extreme_weight_never_passes_in_silence(weight):
    table = with_shared_outlier([]) | {"w": np.append(weight, np.ones(399))}
    with pytest.warns(RankregWarning, match="Very few rows|single row"):
        m = fit("y ~ a", table, weights="w")
    assert not m.df()["Intercept"] >= 4


@pytest.mark.filterwarnings("ignore:Very few")
def test_a_saved_result_says_which_degrees_of_freedom_it_approximates(tmp_path):
    table = datasets.mobility(90).assign(g=np.repeat(list("abc"), [8, 22, 60]))
    m = fit("r(child) ~ r(father):g", table, cluster=np.arange(90) % 15)
    m.save(tmp_path / "result.json")
    loaded = load(tmp_path / "result.json")
    a, b, c = (f"`r(father):g[{group}]`" for group in "abc")
    same_space = f"{a} = {c}, 2 * {b} = {a} + {c}"
    assert loaded.test(same_space).p_value == pytest.approx(m.test("all slopes are equal").p_value)
    assert "approximately" in str(loaded.test(f"{b} + 0.001 * {a} = 0.1, {c} = 0.1"))
    with pytest.warns(RankregWarning, match="approximated"):
        loaded.test(f"{a} + {b} = 1")
