"""A row leaves only when a term has no value, and one bad row or group leaves the rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, RankregWarning, fit, monotonicity_test


@pytest.fixture
def workers(families):
    works = families.index % 5 > 0
    return families.assign(works=works, wage=families.grandfather.where(works))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("ifelse(works, wage, 0)", lambda d: d.wage.fillna(0)),
        ("ifelse(is.na(wage), 0, log(wage))", lambda d: np.log(d.wage).fillna(0)),
        ("ifelse(is.na(wage), mean(wage), wage)", lambda d: d.wage.fillna(d.wage.mean())),
        (
            "ifelse(works, scale(wage), 0)",
            lambda d: ((d.wage - d.wage.mean()) / d.wage.std()).fillna(0),
        ),
        ("is.na(wage)", lambda d: ~d.works),
        ("(works & wage > 30)", lambda d: d.wage > 30),
        ("(!works | wage > 30)", lambda d: ~(d.wage <= 30)),
        ("I(age - median(wage))", lambda d: d.age - d.wage.median()),
    ],
)
def test_a_hole_that_the_term_does_not_need_costs_no_row(term, expected, workers):
    m = fit(f"r(child) ~ {term}", workers, missing="raise")
    assert_allclose(m.model_matrix().iloc[:, 1], expected(workers).astype(float))
    for row in (0, 1):
        assert_allclose(m.predict(workers.iloc[[row]]), m.fitted().iloc[row])


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("ifelse(age > 35, wage, 0)", lambda d: d.works | (d.age <= 35)),
        ("ns(ifelse(age > 35, wage, age), 2)", lambda d: d.works | (d.age <= 35)),
        ("(age > 35 & wage > 30)", lambda d: d.works | (d.age <= 35)),
        ("ifelse(age > 35, sex, NA)", lambda d: d.age > 35),
        (
            "ifelse(father > quantile(father, 0.9), NA, father)",
            lambda d: d.father <= d.father.quantile(0.9),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Very few rows")
def test_rows_leave_where_the_term_is_missing(term, kept, workers):
    with pytest.warns(RankregWarning, match=f"Dropped {(~kept(workers)).sum()} rows"):
        m = fit(f"r(child) ~ {term}", workers)
    assert m.fitted().index.equals(workers.index[kept(workers)])
    assert m.ranks().to_numpy().max() == 1


def test_an_undefined_value_is_still_an_error(workers):
    with pytest.raises(DataError, match="infinite or undefined"):
        fit("r(child) ~ ifelse(works, log(wage - 30), 0)", workers)


def test_a_column_may_be_called_na(workers):
    m = fit("child ~ ifelse(works, NA, 0)", workers.assign(NA=workers.age))
    assert m.nobs == len(workers)


@pytest.mark.filterwarnings("ignore:Very few rows")
def test_new_rows_without_a_value_get_no_prediction(families):
    m = fit("r(child) ~ r(father) + log(age) + cut(grandfather, 3)", families)
    new = families.head(4).assign(
        father=lambda d: d.father.mask(d.index == 1),
        age=lambda d: d.age.mask(d.index == 2, 0),
        grandfather=lambda d: d.grandfather.mask(d.index == 3, 1e6),
    )
    with pytest.warns(RankregWarning, match=r"3 rows .*father: 1.*log\(age\): 1"):
        assert_allclose(m.predict(new), [m.fitted()[0], np.nan, np.nan, np.nan])
    with pytest.warns(RankregWarning, match="no prediction for 1 row"):
        assert m.predict(new.iloc[[1]]).isna().all()
    with pytest.raises(DataError, match="missing values in 3 rows"):
        m.update(missing="raise").predict(new)


@pytest.mark.parametrize(
    ("formula", "options", "spoil", "problem"),
    [
        ("r(child) ~ r(father):region", {}, lambda d: d.index < 1, "too few rows"),
        ("r(child) ~ (r(father) + age) * region", {}, lambda d: d.index < 3, "too few rows"),
        (
            "r(child) ~ r(age):region",
            {"weights": "weight"},
            lambda d: d.age == 35,
            "a single value",
        ),
        ("cr(child) ~ cr(father):region | region", {}, lambda d: d.index < 2, "too few rows"),
        ("r(child) ~ r(father):region", {"cluster": "town"}, lambda d: d.index < 4, "one cluster"),
    ],
)
def test_a_group_that_cannot_be_fitted_is_left_out(formula, options, spoil, problem, families):
    data = families.assign(region=families.region.mask(spoil(families), "isle"))
    data["town"] = np.maximum(data.index, 3)
    with pytest.warns(RankregWarning, match=f"region = isle .* {problem}"):
        m = fit(formula, data, **options)
    rest = fit(formula, data, subset="region != 'isle'", ranks_from="all", **options)
    pd.testing.assert_frame_equal(m.tidy(), rest.tidy())
    assert "in groups that cannot be fitted" in " ".join(m.summary().split())
    with pytest.warns(RankregWarning, match="groups that the fit left out"):
        assert_allclose(m.predict(data), rest.fitted().reindex(data.index))
    with pytest.raises(DataError, match="isle"):
        m.update(missing="raise")


def test_the_advice_for_constant_groups_does_not_depend_on_a_columns_name(families):
    data = families.assign(cluster_size=families.groupby("region").child.transform("size"))
    with pytest.raises(DataError, match=r"single value of r\(cluster_size\).*Merge such groups"):
        fit("r(child) ~ r(cluster_size):region", data)


def test_a_group_with_a_single_outcome_has_no_correlation(families):
    data = families.assign(child=families.child.mask(families.region == "east", 1.0))
    m = fit("r(child) ~ r(father):region", data)
    with pytest.warns(RankregWarning, match="no estimate for east"):
        result = m.spearman()
    north = fit("r(child) ~ r(father)", data, subset="region == 'north'", small_sample=True)
    alone = north.spearman()
    assert_allclose(result.tidy().loc["north"], alone.tidy().iloc[0])
    assert result.tidy().loc["east"].isna().all()
    assert result.test("all are equal").df == 1
    with pytest.warns(RankregWarning, match="Left out of the ranking.*east"):
        assert list(result.rank_sets().rank.index) == ["north", "south"]
    with pytest.raises(DataError, match="no standard error"):
        result.test("east = north")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These levels")
def test_the_cluster_bootstrap_with_a_dummy_for_each_cluster(families):
    m = fit("r(child) ~ r(father) + C(family)", families, cluster="family")
    drawn = m.update(inference="bootstrap", reps=200)
    assert drawn.se().notna().tolist() == m.se().notna().tolist() == [False, True] + [False] * 112
    assert drawn.se()["r(father)"] == pytest.approx(m.se()["r(father)"], rel=0.2)
    at = [model.expected_rank(0.25).se().item() for model in (drawn, m)]
    assert at[0] == pytest.approx(at[1], rel=0.2)
    assert "NA" in drawn.summary()


@pytest.mark.filterwarnings("ignore:Few rows", "ignore:Very few rows")
def test_a_small_group_fails_only_its_own_draws(families):
    data = families.assign(region=families.region.mask(families.index < 3, "isle"))
    with pytest.warns(RankregWarning, match=r"no standard error for region\[isle\]"):
        m = fit("r(child) ~ r(father):region", data, inference="bootstrap", reps=300)
    others = ~m.se().index.str.contains("isle")
    assert m.se().notna().tolist() == others.tolist()
    assert_allclose(m.se()[others], m.update(inference="analytic").se()[others], rtol=0.2)
    assert m.confint(simultaneous=True).upper.notna().tolist() == others.tolist()


def test_a_small_group_does_not_stop_the_monotonicity_test(families):
    data = families.assign(sex=families.sex.mask(families.index < 2, "a"))
    with pytest.warns(RankregWarning, match="2 rows where sex = a"):
        test = monotonicity_test("child ~ father | sex", data)
    rest = monotonicity_test("child ~ father | sex", data, subset="sex != 'a'")
    assert (test.p_value, test.location) == (rest.p_value, rest.location)
