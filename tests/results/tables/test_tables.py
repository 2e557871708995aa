import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from rankreg import RankregError, compare, fit, load
from rankreg.results.tables import formats
from tests.support import table as reference_table


@pytest.fixture(scope="module")
def fits():
    m = fit("r(child) ~ r(father)", reference_table("families"))
    return [m, m.update(". ~ . + age", cluster="family"), m.update(inference="none")]


def test_compare_holds_each_fit_s_own_numbers(fits):
    table = compare(fits)
    frame = table.to_frame()
    assert_allclose(frame["(2)"], fits[1].tidy().iloc[:, :2].to_numpy().ravel())
    assert np.isnan(frame.loc[("age", "estimate"), "(1)"])
    for text in (table.to_text(), table.to_markdown(), table.to_latex(), table.to_html()):
        assert all(part in text for part in ("0.350", "(0.054)", "family", "300"))
        assert "nan" not in text


def test_many_fits_continue_below_at_80_columns(fits):
    text = compare(fits * 5).to_text()
    assert max(map(len, text.splitlines())) <= 80
    assert "(15)" in text


def test_names_are_escaped(fits):
    table = compare({"<i>a|b_1 & 5% \\x [y](z)": fits[0]})
    assert "&lt;i&gt;a|b_1 &amp; 5%" in table.to_html()
    assert r"\textless{}i\textgreater{}a\textbar{}b\_1 \& 5\% \textbackslash{}x" in table.to_latex()
    assert r"&lt;i&gt;a\|b_1 &amp; 5% \\x [y\](z)" in table.to_markdown()
    assert formats.latex_text("[1]") == "{}[1]"
    assert formats.spreadsheet([["-a", " @b", -1.5, "c"]]) == '"\'-a","\' @b",-1.5,"c"\n'
    with pytest.raises(RankregError, match="list or a dict"):
        compare(fits[0])


def test_maketables_sets_our_fits_beside_those_of_statsmodels(fits, families):
    theirs = smf.ols("child ~ age", families).fit()
    table = maketables.ETable(
        [*fits[:2], theirs], coef_fmt="b:.4f \n (se:.4f)", model_stats=["N", "se_type"]
    )
    latex = table.make(type="tex")
    for number in (fits[0].coef().iloc[1], fits[1].se()["age"], theirs.params["age"]):
        assert f"{number:.4f}" in latex
    assert all(part in latex for part in ("r(child)", "300", "by: family"))


def test_compare_shows_the_options_in_which_fits_differ(fits):
    text = compare([fits[0], fits[0].update(omega=0, subset="age > 30", seed=0)]).to_text()
    assert "omega" in text
    assert "age > 30" in text
    assert "seed" not in text


def foot(*results):
    lines = compare(results).to_markdown().splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    return {label: cells for label, *cells in rows}


def test_no_difference_between_columns_goes_unlabelled(fits):
    m = fits[0]
    assert foot(m, m.update(omega=0.5))["omega"] == ["1", "0.5"]
    assert "omega" not in foot(m, m.update(omega=1))
    reversed_ = m.update(". ~ r(father, increasing=False)")
    assert foot(m, reversed_)["r(father)"] == ["", "increasing=False"]
    one, other = m.update("r(child | sex) ~ ."), m.update(". ~ r(father | sex)")
    assert foot(one, other)["r(child)"] == ["given sex", ""]
    assert foot(m, m.update(". ~ . + offset(age)"))["Offset"] == ["", "age"]
    grouped = m.update(". ~ .:sex")
    measures = foot(grouped.expected_rank(0.25), grouped.expected_rank(0.75))
    assert [title[-4:] for title in measures["Measure"]] == ["0.25", "0.75"]
    assert "sex" in measures
    conditional = m.update("cr(child) ~ cr(father) | age", link="probit")
    assert foot(m, conditional)["link"] == ["", "probit"]
    assert foot(m, m.update(inference="bootstrap", reps=50))["reps"] == ["", "50"]
    other = m.update(". ~ . + age", weights="weight", omega=0).expected_rank(0.25)
    assert {"Formula", "Weights", "omega"} <= foot(m.expected_rank(0.25), other).keys()
    assert str(compare([m.spearman(), other, other])).count("Rows") == 1
    assert {"origin = 1", "p = 1"} <= foot(m.upward_mobility(2), m.expected_rank([0.5, 1])).keys()


def test_rows_are_chosen_by_coefficient_or_term_and_relabelled(families):
    fits = [
        fit(f"r(child) ~ {right}", families)
        for right in ("r(father) * region", "r(father) + age + fe(sex)")
    ]

    def rows(**options):
        return list(compare(fits, **options).to_frame().index.unique("term"))

    regions = [name for name in rows() if name.startswith("region")]
    assert rows(keep=["age", "region", "r(father)"]) == ["age", *regions, "r(father)"]
    assert rows(drop=["region:r(father)", "region", "Intercept"]) == ["r(father)", "age"]
    labels = {"r(father)": "Father", "region": "Region", "sex": "Sex", "Rows": "Observations"}
    assert "Father x Region: south" in rows(labels=labels)
    assert all(word in compare(fits, labels=labels).to_text() for word in ("Sex", "Observations"))
    for options in ({"keep": "ages"}, {"drop": ["ages"]}, {"labels": {"ages": "Age"}}):
        with pytest.raises(RankregError, match="Did you mean 'age'"):
            rows(**options)


def test_stars_follow_the_p_values(fits):
    p = fits[1].tidy().p_value["age"]
    for levels, stars in (
        ([p * 1.01, p * 0.99], "*"),
        ([p * 1.01, p * 1.02], "**"),
        ([p * 0.99], ""),
    ):
        line = compare([fits[1]], keep="age", stars=levels).to_text().splitlines()[2]
        assert line.count("*") == len(stars)
    table = compare(fits, stars=True)
    assert table.to_text().splitlines()[4].count("***") == 2  # the third fit has no errors
    assert r"0.350\rlap{$^{***}$}" in table.to_latex()
    assert "*** p &lt; 0.01" in table.to_html()


def test_labels_join_what_is_alike_and_keep_apart_what_is_not(families):
    formulas = (
        "r(child) ~ r(father):sex",
        "r(child) ~ r(father) * sex",
        "cr(child) ~ cr(father) | sex",
    )
    fits = [fit(formula, families) for formula in formulas]
    table = compare(
        fits, labels={"sex": "Sex", "r(father)": "Slope", "cr(father)": "Slope"}
    ).to_frame()
    assert table.xs("estimate", level=1).count(axis=1)[["Slope", "Sex = m", "Sex: m"]].tolist() == [
        2,
        1,
        1,
    ]
    with pytest.raises(RankregError, match="two rows of one fit"):
        compare(fits, labels={"Intercept": "a", "r(father)": "a"})
    matrix = fit("r(child) ~ r(father)", families, inference="none").transition_matrix([0, 0.9, 1])
    assert "cut at 0.9" in foot(matrix)["Measure"][0]


def test_each_item_of_the_foot_is_relabelled_whole(families, tmp_path):
    formula = "r(child) ~ r(father) + offset(pmin(age, 0)) + fe(sex) + fe(region)"
    live = fit(formula, families)
    live.save(tmp_path / "a.json")
    labels = {"pmin(age, 0)": "Nothing", "region": "Region"}
    for result in (live, load(tmp_path / "a.json")):
        text = compare([result], labels=labels).to_text()
        assert "Nothing" in text
        assert "sex, Region" in text
        with pytest.raises(RankregError, match="which the table does not"):
            compare([result], labels={"pmin(age": "Half"})
