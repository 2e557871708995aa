import json
import shutil

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from rankreg import DataError, RankregError, RankregWarning, compare, fit, load, run
from rankreg.cli import main
from rankreg.results.storage import saving
from tests.measurement_error.test_measurement_error import noisy
from tests.support import REFERENCE, table

pytestmark = pytest.mark.filterwarnings("ignore::rankreg.RankregWarning")
OLD = REFERENCE / "results"
GROUPS = "r(child) ~ r(father):region"
RESULTS = {
    "clusters": lambda d: fit(GROUPS, d, cluster="family"),
    "clusters, uncorrected": lambda d: fit(GROUPS, d, cluster="family", small_sample=False),
    "vanishing": lambda d: fit("r(child | region) ~ r(father | region) + region", d),
    "bootstrap": lambda d: fit(GROUPS, d, inference="bootstrap", reps=60),
    "two-way": lambda d: fit(GROUPS, d, cluster=["family", "age"]),
    "two-way, uncorrected": lambda d: fit(GROUPS, d, cluster=["family", "age"], small_sample=False),
    "jackknife": lambda d: fit(GROUPS, d, cluster="age", inference="jackknife"),
    "instruments": lambda d: fit("r(child) ~ [r(father) ~ r(grandfather)] + age + fe(sex)", d),
    "a lone level": lambda d: fit("r(child) ~ I(child == max(child)) + r(father)", d),
    "matrix": lambda d: fit(GROUPS, d, reps=60).transition_matrix(2),
    "dates": lambda d: fit(
        "r(child) ~ r(father):C(day)", d.assign(day=pd.to_datetime(d.age % 2, unit="D"))
    ).expected_rank([0.25, 0.5]),
    "combined": lambda d: fit(GROUPS, d).expected_rank(0.25).combine(["north / south", "north"]),
    "unknown error": lambda _: fit("me(y) ~ r(t) | x", noisy(300), reps=20),
}


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_a_saved_result_comes_back_the_same(make, families, tmp_path):
    live = make(families)
    live.save(tmp_path / "a.json")
    load(tmp_path / "a.json").save(tmp_path / "b.json")
    back = load(tmp_path / "b.json")
    first, second = (
        f"[{', '.join(map(str, key)).replace(' 00:00:00', '') if isinstance(key, tuple) else key}]"
        for key in live.coef().index[[0, -1]]
    )
    for view in (
        lambda m: m.tidy(0.9),
        lambda m: m.vcov(),
        lambda m: m.confint(simultaneous=True),
        lambda m: m.combine(f"{first} - {second}").tidy(),
    ):
        assert_frame_equal(view(back), view(live), rtol=1e-7)
    # Under the rule for small samples, a file only approximates this sum's degrees of freedom.
    exact = ["estimate", "std_error", "statistic"] if live._is_corrected else slice(None)
    sums = [result.combine(f"{first} + 0.5 * {second}").tidy() for result in (back, live)]
    assert_frame_equal(sums[0].loc[:, exact], sums[1].loc[:, exact], rtol=1e-7)
    # The slope of me() fixes its intercept, so the two cannot be tested together.
    joint = f"{second} = 0.3" if "me(" in live._about.formula else f"{first} = 0.3, {second} = 0.3"
    assert back.test(joint).statistic == pytest.approx(live.test(joint).statistic)
    assert (back.summary(), repr(back)) == (live.summary(), repr(live))
    assert compare([back], stars=True).to_text() == compare([live], stars=True).to_text()
    assert back.plot().get_title()


def test_terms_phrases_and_rank_sets_survive(families, tmp_path):
    live = fit("r(child | region) ~ r(father | region) * region", families)
    live.save(tmp_path / "a.json")
    back = load(tmp_path / "a.json")
    for hypothesis in ("region = 0", "all slopes are equal", "all groups are equal"):
        assert back.test(hypothesis).p_value == pytest.approx(live.test(hypothesis).p_value)
    with pytest.raises(RankregError, match="different kinds"):
        back.rank_sets()
    live = fit(GROUPS, families)
    live.save(tmp_path / "a.json")
    assert_frame_equal(load(tmp_path / "a.json").rank_sets().tidy(), live.rank_sets().tidy())


def test_a_huge_covariance_is_left_out_and_that_is_said(families, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "MOST_SAVED", 5)
    live = fit(GROUPS, families, cluster="age", inference="jackknife")
    with pytest.warns(RankregWarning, match="no covariance"):
        live.save(tmp_path / "a.json")
    assert_frame_equal(load(tmp_path / "a.json").tidy(0.9), live.tidy(0.9))
    with pytest.raises(DataError, match="more than 5 numbers"):
        load(tmp_path / "a.json").test("all slopes are equal")


@pytest.mark.parametrize("name", ["analytic", "bootstrap", "no_errors"])
def test_files_of_release_0_1_0_open_whole(name):
    record = json.loads((OLD / f"{name}.json").read_text())
    back = load(OLD / f"{name}.json")
    assert_frame_equal(back.tidy(), pd.DataFrame(record["coefficients"]).T)
    assert back.summary() == record["summary"]
    assert "r(child)" in compare([back], keep=back.coef().index[-1]).to_text()
    for measure, rows in record["measures"].items():
        if measure != "compare_errors":
            assert_frame_equal(
                load(OLD / f"{name}.json", measure).tidy().reset_index(), pd.DataFrame(rows)
            )


def test_an_old_file_does_what_it_can_and_says_what_it_cannot(families):
    analytic = load(OLD / "analytic.json")
    drawn = load(OLD / "bootstrap.json")
    live = fit("r(child) ~ r(father):sex + age", families, cluster="family")
    assert_allclose(analytic.confint(0.9), live.confint(0.9))
    assert analytic.test("age = 0").p_value == pytest.approx(live.test("age = 0").p_value)
    for call in (
        analytic.vcov,
        analytic.rank_sets,
        lambda: drawn.confint(0.9),
        lambda: analytic.test("all slopes are equal"),
    ):
        with pytest.raises(RankregError, match=r"0\.1\.0"):
            call()
    with pytest.raises(DataError, match=r"failed.*cannot be ranked"):
        load(OLD / "failed.json")


def test_that_release_s_config_runs_and_its_measures_load(tmp_path, capsys):
    shutil.copytree(OLD, tmp_path / "results")
    shutil.copy(REFERENCE / "families.csv", tmp_path)
    run(tmp_path / "results" / "models.toml")
    path = tmp_path / "results" / "analytic.json"
    live = fit("r(child) ~ r(father):sex + age", table("families"), cluster="family")
    assert_frame_equal(load(path, "expected_rank").vcov(), live.expected_rank([0.25, 0.75]).vcov())
    with pytest.raises(DataError, match="Did you mean 'expected_rank'"):
        load(path, "expected")
    options = ["--keep", "r(father):sex", "--label", "sex", "Sex", "--star-levels", "0.05"]
    assert main(["table", str(path), *options, "--format", "latex"]) == 0
    expected = compare(
        {"analytic": live}, keep="r(father):sex", labels={"sex": "Sex"}, stars=[0.05]
    )
    assert capsys.readouterr().out == expected.to_latex() + "\n"
    assert (
        main(["table", str(path), str(OLD / "analytic.json"), "--output", str(tmp_path / "t.csv")])
        == 0
    )
    cells = pd.read_csv(tmp_path / "t.csv").set_index(["term", "statistic"])
    assert_allclose(cells.loc[[("age", "estimate")]].astype(float), live.coef()["age"])
    assert main(["table", str(path), "--output", str(path)]) == 2


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "a.json"
    fit("r(child) ~ r(father) + sex", table("families")).save(path)
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:900], "damaged"),
        (lambda text: "[1, 2]", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "newer format 2"),
        (lambda text: text.replace('"bias": [', '"bias": [1, '), "damaged.*shape"),
        (lambda text: text.replace('"seed": 0', '"seed": -1'), "damaged.*seed"),
        (lambda text: text.replace('"terms": [', '"terms": [[["age"], [99]], '), "damaged.*term"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(change, message, saved, tmp_path):
    (tmp_path / "b.json").write_text(change(saved.read_text()))
    with pytest.raises(DataError, match=message):
        load(tmp_path / "b.json")


@given(st.data())
def test_any_lost_or_changed_entry_gives_a_result_or_our_error(saved, data):
    record = json.loads(saved.read_text())
    part, key = record, "estimates"
    while isinstance(part[key], dict) and part[key] and data.draw(st.integers(0, 3)):
        part, key = part[key], data.draw(st.sampled_from(sorted(part[key])))
    part[key] = data.draw(st.sampled_from([None, "__import__('os')", [], {}, 1.5]))
    saved.with_name("b.json").write_text(json.dumps(record), encoding="utf-16")
    try:
        back = load(saved.with_name("b.json"))
    except DataError:
        return
    assert "r(father)" in compare([back]).to_text()


def test_a_folder_s_failed_models_do_not_stop_its_table(capsys):
    assert main(["table", str(OLD), "--measure", "expected_rank"]) == 0
    printed = capsys.readouterr()
    assert "analytic" in printed.out
    assert "Left out failed.json" in printed.err
    assert main(["table", str(OLD / "failed.json"), str(OLD / "analytic.json")]) == 2
