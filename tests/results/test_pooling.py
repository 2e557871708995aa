"""Plausible values and implicates, against R's mitools and against Rubin's rules by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from rankreg import Fit, RankregError, RankregWarning, Replicates, fit, load, run
from tests.support import reference, table

R = reference("survey")["plausible_values"]
SCORES = [f"score{number}" for number in range(1, 6)]
PLAUSIBLE = {"plausible_values": {"score": "score*"}}
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
FAY = {"weights": "w", "replicates": Replicates("fay*", method="fay", rho=0.5)}


@pytest.fixture
def survey():
    return table("survey")


def stacked(data):
    copies = [data.assign(score=data[name], copy=name) for name in SCORES]
    return pd.concat(copies, ignore_index=True)


@pytest.mark.parametrize(
    ("name", "design", "options"),
    [("survey", "strata_psu", DESIGN), ("survey_replicates", "fay", FAY)],
)
def test_pooled_slopes_are_r_s(name, design, options):
    expected = R[f"{name}.csv"][design]
    if "replicates" in options:  # R takes the rank of the weights, less one
        options = options | {
            "replicates": Replicates("fay*", scale=1 / 6, df=expected["df_complete"])
        }
    m = fit("r(score) ~ r(parent)", table(name), omega=0.5, **PLAUSIBLE, **options)
    assert isinstance(m, Fit)
    assert m.coef()["r(parent)"] == pytest.approx(expected["estimate"], rel=1e-7)
    assert m.se()["r(parent)"] == pytest.approx(expected["se"], rel=1e-5)
    assert m.df()["r(parent)"] == pytest.approx(expected["df_barnard_rubin"], rel=1e-4)
    share = 1.2 * expected["between"] / expected["se"] ** 2
    assert f"{share:.0%} for r(parent)" in " ".join(m.summary().split())


def test_with_independent_rows_the_degrees_of_freedom_are_rubin_s(survey):
    expected = R["survey.csv"]["independent_unweighted_hc0"]
    m = fit("r(score) ~ r(parent)", survey, omega=0.5, **PLAUSIBLE)
    assert m.se()["r(parent)"] == pytest.approx(expected["se"], rel=1e-5)
    assert m.df()["r(parent)"] == pytest.approx(expected["df"], rel=1e-4)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_implicates_are_plausible_values_in_another_layout(kind, survey):
    wide = fit("r(score) ~ r(parent):sex", survey, **PLAUSIBLE, **DESIGN)
    shuffled = stacked(survey).sample(frac=1, random_state=0)
    long = wide.update(data=kind(shuffled), plausible_values=None, implicates="copy")
    assert long.nobs == len(survey)
    assert_allclose(long.tidy(), wide.tidy(), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_implicates_must_lack_the_same_units_in_any_order(survey):
    long = stacked(survey)
    unit = long.index % len(survey)
    same = long.assign(score=long.score.mask(unit < 30)).sample(frac=1, random_state=0)
    assert fit("r(score) ~ r(parent)", same, implicates="copy").nobs == len(survey) - 30
    different = long.assign(score=long.score.mask(unit // 30 == long.index // len(survey)))
    with pytest.raises(RankregError, match="different rows"):
        fit("r(score) ~ r(parent)", different, implicates="copy")


def test_a_model_s_replicates_replace_the_default_whole(tmp_path):
    table("survey_replicates").to_csv(tmp_path / "survey.csv", index=False)
    default = {"columns": "fay*", "method": "fay", "rho": 0.5, "df": 5}
    own = {"columns": "fay*", "method": "brr"}
    config = {
        "data": str(tmp_path / "survey.csv"),
        "output": str(tmp_path / "out"),
        "defaults": {"weights": "w", "replicates": default},
        "models": [{"name": "a", "formula": "r(child) ~ r(parent)", "replicates": own}],
    }
    run(config)
    assert load(tmp_path / "out" / "a.json").df().tolist() == [23, 23]


GROUPS = "r(score) ~ r(parent):sex + age"
CASES = {
    "expected_rank": (GROUPS, {}, lambda m: m.expected_rank([0.25, 0.75])),
    "a gap": (GROUPS, DESIGN, lambda m: m.slopes().combine("f - m")),
    "drawn": (GROUPS, {"reps": 30, "inference": "bootstrap"}, lambda m: m.transition_matrix(2)),
    "corrected": (GROUPS, {"cluster": "stratum", "small_sample": True}, lambda m: m.spearman()),
    "index": ("score ~ r(parent)", DESIGN, lambda m: m.concentration_index()),
    "cr": ("cr(score) ~ cr(parent) | sex", DESIGN, lambda m: m.decompose()),
    "first stage": ("r(child) ~ [r(score) ~ r(parent)]", {}, lambda m: m.first_stage()["r(score)"]),
    "me": ("r(score) ~ me(log(parent), sd=0.2)", {"reps": 19}, lambda m: m.spearman()),
    "observed": ("r(score) ~ me(log(parent), sd=0.2)", {"reps": 19}, lambda m: m.observed()),
}


@pytest.mark.parametrize(("formula", "options", "measure"), CASES.values(), ids=CASES)
def test_each_measure_is_computed_in_each_copy_and_pooled(formula, options, measure, survey):
    columns = SCORES[:3]
    copies = [
        measure(fit(formula, survey.assign(score=survey[name]), **options)) for name in columns
    ]
    m = measure(fit(formula, survey, plausible_values={"score": columns}, **options))
    estimates = np.array([copy.coef() for copy in copies])
    within = np.mean([copy.vcov() for copy in copies], axis=0)
    assert_allclose(m.coef(), estimates.mean(axis=0))
    assert_allclose(m.vcov(), within + (1 + 1 / 3) * np.cov(estimates.T), rtol=1e-6, atol=1e-12)


def test_what_has_no_error_is_averaged(survey):
    formula = "r(score) ~ r(parent) + fe(sex)"
    copies = [fit(formula, survey.assign(score=survey[name])) for name in SCORES]
    m = pickle.loads(pickle.dumps(fit(formula, survey, **PLAUSIBLE)))
    for view in (
        lambda each: each.r_squared,
        lambda each: each.fixed_effects()["sex"],
        lambda each: each.predict({"parent": [30, 60], "sex": ["f", "m"]}),
        lambda each: each.tie_sensitivity().estimate,
        lambda each: each.plot(bins=3).lines[1].get_ydata(),
    ):
        assert_allclose(view(m), np.mean([view(copy) for copy in copies], axis=0))
    assert f"{m.r_squared:.4f}, the mean of the copies" in m.summary()


def test_several_names_advance_together_in_natural_order():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(11, 100))
    data = {f"a{number}": draws[number - 1] for number in range(1, 12)}
    data |= {
        f"b{number:02}": 2 * draws[number - 1] + 0.01 * draws[0] for number in range(11, 0, -1)
    }
    m = fit("b ~ a", data, plausible_values={"a": "a*", "b": "b??"}, inference="none")
    assert m.coef()["a"] == pytest.approx(2, abs=0.01)


def test_an_interval_over_error_sizes_spans_the_pooled_extremes(survey):
    formula = "r(score) ~ me(log(parent)) | age"
    options = {"reps": 19, "knots": 5}
    rows = survey.head(400)
    lower, upper = (
        fit(formula, rows, plausible_values={"score": SCORES[:2]}, **options).confint().iloc[1]
    )
    ends = [
        fit(formula, rows.assign(score=rows[name]), **options).confint().iloc[1]
        for name in SCORES[:2]
    ]
    assert_allclose([lower, upper], np.mean(ends, axis=0), atol=0.08)


def test_a_saved_pooled_fit_comes_back_the_same(survey, tmp_path):
    m = fit("r(score) ~ r(parent):sex", survey, **PLAUSIBLE, **DESIGN)
    m.save(tmp_path / "m.json")
    back = load(tmp_path / "m.json")
    assert repr(back) == repr(m)
    for phrase in ("all slopes are equal", "all groups are equal"):
        assert back.test(phrase).p_value == pytest.approx(m.test(phrase).p_value)


def test_a_warning_is_issued_once_for_all_copies(survey):
    with pytest.warns(RankregWarning, match="Dropped") as caught:
        fit(GROUPS, survey.assign(age=survey.age.mask(survey.index < 3)), **PLAUSIBLE)
    assert len(caught) == 1


def rare_level(data):
    copies = stacked(data)
    return copies.assign(sex=copies.sex.mask(copies.index < 30, "x"))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"plausible_values": {"score": "skore*"}}, None, "matches no column"),
        ({"plausible_values": {"score": "score*", "age": SCORES[:2]}}, None, "equally many"),
        ({"plausible_values": {"score": "score*", "other": "score*"}}, None, "does not use"),
        (PLAUSIBLE, lambda d: d.assign(score=1), "include the column 'score' itself"),
        (PLAUSIBLE, lambda d: d.assign(score2=d.score2.mask(d.index < 2)), "different rows"),
        (PLAUSIBLE | {"subset": "score > 500"}, None, "different rows"),
        (PLAUSIBLE | {"implicates": "sex"}, None, "two layouts"),
        ({"implicates": "copy"}, lambda d: stacked(d).iloc[1:], "different rows.*1,254"),
        ({"implicates": "copy"}, lambda d: stacked(d).assign(copy=1), "has 1 value"),
        ({"implicates": "copy"}, rare_level, r"only some of them can estimate .*sex\[x\]"),
    ],
)
def test_refusals(options, change, message, survey):
    with pytest.raises(RankregError, match=message):
        fit(GROUPS, change(survey) if change else survey, **options)
