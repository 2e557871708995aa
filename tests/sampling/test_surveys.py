"""Strata and replicate weights, against R's survey package and the literal formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rankreg import (
    DataError,
    FormulaError,
    RankregError,
    RankregWarning,
    Replicates,
    Sample,
    explain,
    fit,
    load,
    run,
)
from rankreg.cli import main
from rankreg.inference import one_pass
from rankreg.sampling.resampling import LeaveOneOut
from rankreg.sampling.sampling import Sampling
from rankreg.sampling.strata import Strata
from tests.support import REFERENCE, reference, table

R = reference("survey")
FORMULA = "r(child) ~ r(parent) + age"
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
DESIGNS = {
    "strata_psu": DESIGN,
    "strata_only": {"weights": "w", "strata": "stratum"},
    "strata_psu_fpc": DESIGN | {"fpc": "psus_in_stratum"},
}
FAY = Replicates("fay*", method="fay", rho=0.5)


@pytest.fixture
def survey():
    return table("survey")


@pytest.fixture
def replicated():
    return table("survey_replicates")


def assert_matches(estimates, row, expected, key="se", rel=1e-5):
    assert estimates.coef()[row] == pytest.approx(expected["estimate"], rel=1e-7)
    assert estimates.se()[row] == pytest.approx(expected[key], rel=rel)


def assert_slopes_match(sample, expected, key="se", **options):
    m = fit(FORMULA, sample, omega=0.5, **options)
    assert_matches(m, "r(parent)", expected["all"], key)
    women = m.update(subset="sex == 'f'", ranks_from="all")
    assert_matches(women, "r(parent)", expected["f"], key)
    slopes = m.update("r(child) ~ r(parent):sex + age").slopes()
    assert_matches(slopes.combine("f - m"), "f - m", expected["common_age.f_minus_m"], key)
    return m


@pytest.mark.parametrize("name", DESIGNS)
def test_linearised_errors_are_r_s(name, survey):
    m = assert_slopes_match(Sample(survey, **DESIGNS[name]), R["linearised"][name])
    assert m.df().unique().tolist() == [R["linearised"][name]["all"]["df"]]


@pytest.mark.parametrize("name", ["strata_psu", "strata_psu_fpc"])
def test_the_jackknife_is_r_s(name, survey):
    sample = Sample(survey, **DESIGNS[name])
    m = assert_slopes_match(sample, R["linearised"][name], "se_jackknife", inference="jackknife")
    assert m.df().unique().tolist() == [40]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("fay", {"method": "fay", "rho": 0.5}),
        ("fay", {"method": "sdr"}),
        ("fay", {"scale": 1 / 6}),
        ("jk", {"method": "jk1"}),
        ("boot", {"method": "bootstrap"}),
    ],
)
def test_replicate_errors_are_r_s(name, settings, replicated):
    sample = Sample(replicated, weights="w", replicates=Replicates(f"{name}*", **settings))
    m = assert_slopes_match(sample, R["replicates"][name])
    assert m.df().unique().tolist() == [R["replicates"][name]["count"] - 1]


def test_the_other_scales_and_stated_degrees_of_freedom(replicated):
    def fitted(**settings):
        return fit(FORMULA, replicated, weights="w", replicates=Replicates("fay*", **settings))

    unit = fitted(scale=1, df=7)
    assert_allclose(fitted(method="jk2").se(), unit.se())
    assert_allclose(fitted(method="brr").se(), unit.se() / np.sqrt(24))
    assert "t tests with 7 degrees" in " ".join(unit.summary().split())


@st.composite
def designs(draw):
    """A few strata, with frequencies, absent units, single units and finite populations."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    of_unit = rng.permutation(np.repeat(np.arange(4), rng.integers(1, 5, 4)))
    frequency = rng.integers(1, draw(st.sampled_from([2, 4])), len(of_unit))
    drawn = np.bincount(of_unit, frequency).astype(int) + rng.integers(
        draw(st.integers(1, 3)), size=4
    )
    strata = Strata(of_unit, frequency, drawn, rng.choice([0, 0.5, 1], 4))
    sampling = Sampling(np.ones(len(of_unit)), frequency=frequency.astype(float), strata=strata)
    return sampling, rng.normal(size=len(of_unit))


def literal_variance(strata, influence):
    total = 0.0
    for stratum, drawn in enumerate(strata.drawn):
        counts = strata.frequency[strata.of_unit == stratum]
        sums = np.repeat(influence[strata.of_unit == stratum] / counts, counts)
        sums = np.append(sums, np.zeros(drawn - len(sums)))
        squares = drawn * sums.var(ddof=1) if drawn > 1 else sums[0] ** 2
        total += strata.unsampled[stratum] * squares
    return total


@given(designs())
def test_every_route_gives_a_total_the_literal_variance(design):
    sampling, influence = design
    strata = sampling.strata
    expected = literal_variance(strata, influence)
    assert sampling.covariance(influence[None]).item() == pytest.approx(expected)
    by_sums = sum(
        sign * np.sum((matrix @ influence) ** 2) for sign, matrix in sampling.signed_sums()
    )
    assert by_sums == pytest.approx(expected, abs=1e-12)
    jackknife = LeaveOneOut(sampling)
    changes = [(strata.jackknife_factors(k) - 1) @ influence for k in range(jackknife.reps)]
    root = jackknife.covariance_root(np.reshape(changes, (-1, 1)))
    assert np.sum(root**2) == pytest.approx(expected, abs=1e-12)


def test_the_bootstrap_gives_a_total_the_literal_variance():
    strata = Strata(
        of_unit=np.array([2, 0, 1, 0, 2, 3]),
        frequency=np.array([1, 1, 1, 1, 3, 2]),
        drawn=np.array([2, 1, 6, 2]),
        unsampled=np.array([1, 1, 0.5, 1]),
    )
    influence = np.array([1.0, -2, 0.7, 1, 3, 5])
    rng = np.random.default_rng(0)
    changes = np.array([(strata.bootstrap_factors(rng) - 1) @ influence for _ in range(4000)])
    assert np.mean(changes**2) == pytest.approx(literal_variance(strata, influence), rel=0.05)


def test_a_survey_s_bootstrap_has_its_degrees_of_freedom(survey):
    m = fit(FORMULA, survey, inference="bootstrap", reps=400, **DESIGN)
    assert_allclose(m.se(), fit(FORMULA, survey, **DESIGN).se(), rtol=0.1)
    assert m.transition_matrix(2).df().unique().tolist() == [40]


@pytest.mark.parametrize("how", ["subset", "missing", "weight"])
def test_a_cluster_that_is_left_empty_still_counts(how, survey):
    """It counts as one whose rows have almost no weight."""
    is_out = (survey.psu == 1) & (survey.stratum <= 10)
    faint = fit(FORMULA, survey.assign(w=survey.w.mask(is_out, 1e-12)), **DESIGN)
    if how == "subset":
        m = fit(FORMULA, survey, subset="psu > 1 | stratum > 10", **DESIGN)
    elif how == "weight":
        m = fit(FORMULA, survey.assign(w=survey.w.mask(is_out, 0)), **DESIGN)
    else:
        with pytest.warns(RankregWarning, match="Dropped"):
            m = fit(FORMULA, survey.assign(age=survey.age.mask(is_out)), **DESIGN)
    assert_allclose(m.tidy(), faint.tidy(), rtol=1e-6)


def test_frequencies_are_units_of_their_stratum(survey):
    counted = survey.assign(count=survey.index % 3)
    expanded = counted.loc[counted.index.repeat(counted["count"])]
    m = fit(FORMULA, counted, strata="stratum", frequency="count")
    assert_allclose(m.tidy(), fit(FORMULA, expanded, strata="stratum").tidy())


def test_a_finite_population_can_be_given_as_shares_or_without_strata(survey):
    shares = survey.groupby("stratum").psu.transform("max") / survey.psus_in_stratum
    by_count = fit(FORMULA, survey, fpc="psus_in_stratum", **DESIGN)
    assert_allclose(fit(FORMULA, survey, fpc=shares, **DESIGN).se(), by_count.se())
    n = len(survey)
    infinite = fit(FORMULA, survey, small_sample=False).se() * np.sqrt(n / (n - 1))
    assert_allclose(fit(FORMULA, survey.assign(size=4 * n), fpc="size").se(), infinite * 0.75**0.5)


def test_single_units(survey):
    lone = survey[(survey.stratum != 17) | (survey.psu == 1)]
    with pytest.raises(DataError, match="stratum 17 has a single cluster"):
        fit(FORMULA, lone, **DESIGN)
    certain, centered = (
        fit(FORMULA, lone, single_unit=how, **DESIGN) for how in ("certainty", "centered")
    )
    shares = lone.w / lone.w.sum()
    plain = fit(FORMULA, lone, weights="w", small_sample=False)
    influence = plain.influence()["r(parent)"] / len(shares)
    gap = centered.se()["r(parent)"] ** 2 - certain.se()["r(parent)"] ** 2
    assert gap == pytest.approx(influence[lone.stratum == 17].sum() ** 2)
    # A stratum that the fit does not touch plays no part.
    assert fit(FORMULA, lone, subset="stratum != 17", **DESIGN).df().iloc[0] == certain.df().iloc[0]


def test_the_quick_method_for_many_groups_keeps_to_the_strata(monkeypatch):
    rng = np.random.default_rng(0)
    n = 100_000
    stratum = rng.integers(30, size=n)
    x = rng.normal(size=n) + stratum / 10
    data = {
        "x": x,
        "y": x + stratum % 3 + rng.normal(size=n),
        "s": stratum,
        "g": rng.integers(20, size=n),
    }
    quick = fit("r(y) ~ r(x):C(g)", data, strata="s")
    assert one_pass.applies(quick._model.distributions, quick._model.fit)
    quick_errors = quick.se()
    monkeypatch.setattr(one_pass, "applies", lambda *_: False)
    assert_allclose(quick_errors, quick.update().se(), rtol=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        "cr(child) ~ cr(parent) | age + sex",
        "r(child) ~ [r(parent) ~ r(score1)] + fe(sex)",
        "qnorm(r(child)) ~ qnorm(r(parent))",
    ],
)
def test_replicates_agree_with_the_design_that_they_were_made_from(formula, replicated):
    by_design = fit(formula, replicated, **DESIGN)
    assert_allclose(
        fit(formula, replicated, weights="w", replicates=FAY).se(), by_design.se(), rtol=0.05
    )


def test_me_is_fitted_again_under_each_replicate(replicated):
    formula = "me(log(child), sd=0.2) ~ me(log(parent), reliability=0.8):sex"
    columns = [f"fay{number}" for number in range(1, 7)]
    m = fit(formula, replicated, weights="w", replicates=Replicates(columns, scale=1))
    refitted = [fit(formula, replicated, weights=name, inference="none").coef() for name in columns]
    assert_allclose(m.se(), np.sqrt(sum((each - m.coef()) ** 2 for each in refitted)), rtol=0.1)


def test_negative_replicate_weights_count_as_they_are(replicated):
    replicated.loc[::50, "fay1"] *= -0.5
    replicated.loc[::70, "fay1"] = 0
    replicated["fay2"] = replicated.w
    replicated["score1"] = replicated.age + 1e-4 * replicated.visits  # this takes the route by QR
    design = {"weights": "w", "replicates": Replicates(["fay1", "fay2"], scale=1)}
    m = fit("child ~ r(parent) + age + score1", replicated, **design)
    weights = replicated.fay1.to_numpy()
    parent = replicated.parent.to_numpy()
    ranks = (parent[:, None] >= parent) @ weights / weights.sum()
    columns = np.column_stack([np.ones(len(ranks)), ranks, replicated.age, replicated.visits])
    solution = np.linalg.solve(
        (columns.T * weights) @ columns, (columns.T * weights) @ replicated.child
    )
    assert m.se()["r(parent)"] == pytest.approx(abs(solution[1] - m.coef()["r(parent)"]), rel=1e-3)
    corrected = fit("r(child) ~ me(log(parent), reliability=0.8) + age", replicated, **design)
    assert corrected.se().gt(0).all()


def test_replicates_do_not_depend_on_the_number_of_jobs(replicated):
    m = fit(FORMULA, replicated, weights="w", replicates=FAY)
    assert_allclose(m.update(jobs=2).transition_matrix(2).se(), m.transition_matrix(2).se())


@pytest.mark.parametrize("main", [{"weights": "w"}, {"weights": "w", "replicates": FAY}])
def test_a_second_sample_brings_its_own_design(main, replicated):
    data = replicated.assign(child=replicated.score1 / 10).iloc[::2]
    fits = [
        fit(FORMULA, data, against=Sample(replicated, **design), small_sample=False, **main)
        for design in (DESIGN, {"weights": "w", "replicates": FAY}, {"weights": "w"})
    ]
    stratified, by_replicates, independent = (m.se()["r(parent)"] ** 2 for m in fits)
    all_influences = fits[0].influence()["r(parent)"]
    influence = all_influences["against"] / len(all_influences)
    totals = influence.groupby([replicated.stratum, replicated.psu]).sum()
    of_second = 2 * totals.groupby(level="stratum").var().sum()
    assert stratified - independent == pytest.approx(of_second - (influence**2).sum())
    assert by_replicates - stratified == pytest.approx(0, abs=0.1 * of_second)
    assert fits[1].df().unique().tolist() == [23]


def test_an_imputing_sample_brings_its_own_design(replicated):
    def error(**design):
        source = Sample(replicated, **design)
        main = replicated.drop(columns="parent")
        return (
            fit("child ~ parent", main, impute="parent ~ score1", impute_from=source).se().iloc[1]
        )

    assert error(weights="w", replicates=FAY) == pytest.approx(error(**DESIGN), rel=0.1)


def test_a_sample_states_the_design_once(survey):
    sample = Sample(survey, **DESIGN)
    assert "within each stratum of stratum" in " ".join(repr(explain(FORMULA, sample)).split())
    with pytest.raises(FormulaError, match="weights= is given twice"):
        fit(FORMULA, sample, weights="w")
    m = fit(FORMULA, sample)
    assert_allclose(m.update(data=survey).se(), m.se())
    assert_allclose(
        m.update(data=Sample(survey, weights="w")).se(), fit(FORMULA, survey, weights="w").se()
    )


def test_a_dot_leaves_out_the_columns_of_the_design(replicated):
    data = replicated.filter(regex="^(child|parent|age|w|fay.*)$")
    m = fit("r(child) ~ r(parent) + .", data, weights="w", replicates=FAY)
    assert list(m.coef().index) == ["Intercept", "r(parent)", "age"]


@pytest.mark.filterwarnings("ignore:Very few")
@pytest.mark.parametrize("units", ["psu", "stratum:psu"])
def test_strata_given_as_a_second_dimension_of_clusters_are_pointed_out(units, survey):
    with pytest.warns(RankregWarning, match=f"pass strata='stratum' and cluster='{units}'"):
        fit(FORMULA, survey, cluster=[units, "stratum"])


def test_a_group_in_few_clusters_is_pointed_out(survey):
    with pytest.warns(RankregWarning, match="df of the whole survey"):
        fit("r(child) ~ r(parent):I(stratum <= 2)", survey, **DESIGN)


def test_configs_and_the_command_take_the_whole_design(tmp_path, capsys):
    path = REFERENCE / "survey_replicates.csv"
    expected = R["plausible_values"]["survey_replicates.csv"]["fay"]
    model = {
        "name": "m",
        "formula": "r(score) ~ r(parent)",
        "replicates": {"columns": "fay*", "method": "fay", "rho": 0.5},
        "plausible_values": {"score": "score*"},
    }
    stratified = {"name": "s", "formula": FORMULA, "strata": "stratum", "cluster": "psu"}
    defaults = {"omega": 0.5, "weights": "w", "reps": 30}
    run(
        {
            "data": str(path),
            "output": str(tmp_path),
            "defaults": defaults,
            "models": [model, stratified],
        }
    )
    assert_matches(load(tmp_path / "m.json"), "r(parent)", expected)
    assert_matches(load(tmp_path / "s.json"), "r(parent)", R["replicates"]["linearised"]["all"])
    flags = "--omega 0.5 --weights w --replicates fay*,method=fay,rho=0.5"
    flags += " --plausible-values score=score?"
    output = tmp_path / "c.json"
    assert main(["fit", model["formula"], str(path), *flags.split(), "--output", str(output)]) == 0
    assert_matches(load(output), "r(parent)", expected)


def changed(name, values):
    return lambda data: data.assign(**{name: values(data)})


def as_factors(data):
    scaled = data.assign(w=data.w / data.w.mean())
    return scaled.assign(**data.filter(like="fay").div(data.w, axis=0))


WITH_FAY = {"weights": "w", "replicates": FAY}
WITH_FPC = DESIGN | {"fpc": "psus_in_stratum"}


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        (WITH_FAY | {"replicates": Replicates("FAY*", scale=1)}, None, "no column.*Capital"),
        (WITH_FAY | {"replicates": Replicates("*", scale=1)}, None, "include the main weight"),
        (WITH_FAY | {"replicates": Replicates(["fay1", "fya2"], scale=1)}, None, "not a column"),
        (
            WITH_FAY,
            changed("fay3", lambda d: d.fay3.mask(d.index == 5)),
            "'fay3' is missing.*index 5",
        ),
        (WITH_FAY, changed("w", lambda d: d.w.mask(d.index == 5, 0)), "whose main weight is"),
        (WITH_FAY, changed("w", lambda d: 100 * d.w), "do not follow the main weight"),
        (WITH_FAY, as_factors, "If they are factors"),
        ({"replicates": FAY}, None, "needs the main weight"),
        (DESIGN | WITH_FAY, None, "already hold the whole design"),
        (WITH_FAY | {"inference": "analytic"}, None, "would ignore the replicate"),
        (WITH_FAY | {"reps": 50}, None, "reps= would be ignored"),
        (WITH_FPC, changed("psus_in_stratum", lambda d: d.age), "varies within stratum 1"),
        (
            WITH_FPC,
            changed("psus_in_stratum", lambda d: 1 + (d.stratum != 4)),
            "stratum 4 a population of 1",
        ),
        (WITH_FPC, changed("psus_in_stratum", lambda d: np.nan), "missing or negative"),
        (
            DESIGN,
            changed("stratum", lambda d: d.stratum.mask(d.index == 3)),
            "strata column .* is missing",
        ),
        (DESIGN | {"single_unit": "certainty"}, changed("psu", lambda d: 1), "every stratum"),
        (DESIGN | {"cluster": ["psu", "sex"]}, None, "one kind of cluster"),
        (DESIGN | {"small_sample": True}, None, "does not apply to strata"),
        (DESIGN | {"scheme": "wild"}, None, "does not keep to strata"),
        ({"single_unit": "centered"}, None, "ignored without strata"),
    ],
)
def test_refusals(options, change, message, replicated):
    with pytest.raises(RankregError, match=message):
        fit(FORMULA, change(replicated) if change else replicated, **options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "either method= or scale="),
        ({"method": "jk1", "scale": 1}, "not both"),
        ({"method": "fay"}, "needs Fay's factor"),
        ({"method": "brr", "rho": 0.5}, "would be ignored"),
    ],
)
def test_replicates_need_one_clear_scale(settings, message):
    with pytest.raises(FormulaError, match=message):
        Replicates("w*", **settings)


def test_a_saved_survey_keeps_its_degrees_of_freedom(survey, tmp_path):
    m = fit("r(child) ~ r(parent):sex", survey, **DESIGN)
    m.save(tmp_path / "m.json")
    back = load(tmp_path / "m.json")
    pd.testing.assert_frame_equal(back.tidy(), m.tidy())
    assert back.test("all groups are equal").p_value == pytest.approx(
        m.test("all groups are equal").p_value
    )
