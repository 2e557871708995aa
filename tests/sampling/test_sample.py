import datetime

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from rankreg import DataError, RankregWarning, fit
from tests.support import HEADLINE

FORMULA = "r(child_school) ~ r(father_school) + age"


def test_a_subset_is_ranked_on_its_own(families):
    m = fit(FORMULA, families, subset="sex == 'f' & age >= 33")
    assert_allclose(m.tidy(), fit(FORMULA, families.query("sex == 'f' and age >= 33")).tidy())


def test_a_subset_ranked_among_all_is_one_group_of_a_grouped_fit(families):
    m = fit(FORMULA, families, subset="sex == 'f'", ranks_from="all", omega=0.5)
    grouped = fit("r(child_school) ~ (r(father_school) + age):sex", families, omega=0.5)
    assert_allclose(m.vcov(), grouped.vcov().iloc[::2, ::2])
    assert_allclose(m.fitted(), grouped.fitted()[families.sex == "f"])
    assert (m.nobs, len(m.influence())) == ((families.sex == "f").sum(), 300)


def test_rows_outside_the_subset_may_be_unusable(families):
    families.loc[families.sex == "m", "age"] = np.nan
    families.loc[families.region == "east", "child_school"] = np.nan
    m = fit(FORMULA, families, subset="sex == 'f' & !is.na(child_school)")
    assert m.nobs == len(families.query("sex == 'f' and region != 'east'"))


def test_an_unknown_condition_counts_as_missing(families):
    families.loc[:9, "sex"] = None
    with pytest.warns(RankregWarning, match="Dropped 10 rows.*condition"):
        m = fit(FORMULA, families, subset="sex != 'm'")
    assert m.nobs == (families.sex == "f").sum()


@pytest.mark.parametrize("formula", [FORMULA, "cr(child) ~ cr(father) | age + sex"])
def test_zero_weights_remove_rows_and_the_scale_of_weights_does_not_matter(formula, families):
    families.loc[::5, "weight"] = 0
    m = fit(formula, families.assign(weight=families.weight * 1e200), weights="weight", omega=0.5)
    without = fit(formula, families.query("weight > 0"), weights="weight", omega=0.5)
    assert_allclose(m.tidy(), without.tidy())
    assert "60 with zero weight" in m.summary()


@pytest.mark.parametrize("formula", ["r(child | canton) ~ r(educ)", HEADLINE])
def test_whole_number_weights_repeat_rows(formula, cantons):
    cantons["k"] = np.arange(len(cantons)) % 3 + 1
    repeated = cantons.loc[cantons.index.repeat(cantons.k)]
    assert_allclose(fit(formula, cantons, weights="k").coef(), fit(formula, repeated).coef())


def test_without_ranks_clusters_and_weights_agree_with_statsmodels(families):
    m = fit("child ~ father + sex", families, weights="weight", cluster="family")
    model = smf.wls("child ~ father + sex", families, weights=families.weight)
    theirs = model.fit(
        cov_type="cluster", cov_kwds={"groups": families.family, "use_correction": False}
    )
    groups = families.family.nunique()
    assert_allclose(m.se(), theirs.bse[m.se().index] * np.sqrt(groups / (groups - 1)))


@pytest.mark.parametrize(
    "label",
    [
        str,
        lambda k: (k, "a"),
        lambda k: [k],
        lambda k: k if k % 2 else f"{k}",
        datetime.timedelta,
    ],
)
def test_cluster_labels_of_any_type(label, families):
    m = fit(FORMULA, families.assign(id=[label(k) for k in families.family]), cluster="id")
    assert_allclose(m.se(), fit(FORMULA, families, cluster="family").se())


@pytest.mark.parametrize("formula", ["r(child) ~ r(father)", HEADLINE])
def test_clustering_undoes_duplicated_rows(formula, cantons):
    cantons["id"], n = cantons.index, len(cantons)
    doubled = fit(formula, pd.concat([cantons] * 2), cluster="id")
    assert_allclose(doubled.se(), fit(formula, cantons).se() * np.sqrt(n / (n - 1)))


@pytest.mark.parametrize(
    ("options", "column", "message"),
    [
        ({"weights": "z"}, [-1] + [1] * 299, "negative or infinite in 1 row"),
        ({"weights": "z"}, "heavy", "must be numbers"),
        ({"weights": "z"}, 0, "300 with zero weight"),
        ({"cluster": "z"}, [None, *range(299)], "missing in 1 row"),
        ({"cluster": "z"}, 1, "one value"),
        ({"subset": "z > 1"}, 1, "300 outside the subset"),
        ({"subset": "z"}, 2, "true or false"),
    ],
)
def test_refusals(options, column, message, families):
    with pytest.raises(DataError, match=message):
        fit(FORMULA, families.assign(z=column), **options)


def test_few_clusters_get_a_warning(families):
    with pytest.warns(RankregWarning, match=r"Very few clusters carry.*age \(df 1.6\)"):
        fit(FORMULA, families, cluster="region")


def test_a_group_inside_one_cluster_has_no_standard_error(families):
    with pytest.raises(DataError, match="one cluster"):
        fit("r(child) ~ r(father):region", families, cluster="region")


def test_dummies_inside_clusters_are_pointed_out(families):
    with pytest.warns(RankregWarning, match="each lie in one cluster"):
        fit("r(child) ~ r(father) + C(family)", families, cluster="family")


def test_single_precision_columns_equal_their_printed_values(families):
    single = families.astype({"father": "float32"})
    for condition in (">= 30.93", "<= 30.93", "%in% c(30.93, 48.21, 0)"):
        options = {"subset": f"father {condition}"}
        assert (
            fit("child ~ 1", single, **options).nobs == fit("child ~ 1", families, **options).nobs
        )
    m = fit("r(child) ~ r(father)", single)
    assert_allclose(m.predict(families), m.fitted())


def test_regressors_need_values_only_in_the_subset(families):
    options = {"subset": "father > 0 & sex == 'f'", "ranks_from": "all", "cluster": "family"}
    m = fit("r(child) ~ log(father)", families, **options)
    assert f"{families.loc[m.fitted().index].family.nunique()} clusters" in m.summary()


def test_units_of_very_unequal_weight_get_a_warning(families):
    with pytest.warns(RankregWarning, match="Very few clusters carry"):
        fit(FORMULA, families.assign(id=np.arange(300).clip(179)), cluster="id")
    with pytest.warns(RankregWarning, match="Very few rows carry"):
        fit(FORMULA, families.assign(w=families.weight**8), weights="w")
    with pytest.raises(DataError, match="missing in 2 rows"):
        fit(FORMULA, families.assign(id=["", " ", *map(str, range(298))]), cluster="id")


@pytest.mark.parametrize("term", ["treated", "C(treated)"])
def test_one_treated_cluster_gets_a_warning(term, families):
    families["treated"] = 1 * (families.family == 27)
    with pytest.warns(RankregWarning, match="lie in one cluster"):
        m = fit(f"r(child) ~ r(father) + {term}", families, cluster="family")
    assert m.se().isna().tolist() == [False, False, True]
    with pytest.warns(RankregWarning, match=r"Very few clusters carry.*treated.*df 1.1"):
        m.update(data=families.assign(treated=1 * families.family.isin([27, 28])))


def test_slopes_and_cells_inside_clusters_are_named_too(families):
    data = families.assign(a=families.index % 8, b=families.index % 5, ab=families.index % 40)
    for terms in ("C(ab) + age:C(ab)", "C(a) * C(b)"):
        with pytest.warns(RankregWarning, match="lie in one cluster"):
            m = fit(f"r(child) ~ r(father) + {terms}", data, cluster="ab")
        assert list(m.se().dropna().index) == ["r(father)"]
