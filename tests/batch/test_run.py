import hashlib
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rankreg
from rankreg import RankregError, RankregWarning, fit, run
from rankreg.batch import fitting, running
from rankreg.readers import reading
from tests.support import wait_for

FORMULA = "r(child) ~ r(father)"


@pytest.fixture(autouse=True)
def folder(families, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    families.to_csv("families.csv", index=False)


def config(*models, **top):
    named = [
        {"name": f"m{k}", "formula": FORMULA} | model for k, model in enumerate(models or [{}])
    ]
    return {"data": "families.csv", "models": named} | top


def stored(folder="results"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_example_of_the_manual(families):
    page = (Path(__file__).parents[2] / "docs" / "reference" / "batch.md").read_text(
        encoding="utf-8"
    )
    Path("project").mkdir()
    Path("families.csv").rename("project/families.csv")
    Path("project/models.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    results = run("project/models.toml")
    assert list(results) == ["baseline", "ties_omega=0", "ties_omega=0.5", "ties_omega=1", "within"]
    baseline = results["baseline"]
    m = fit(FORMULA, families, cluster="family")
    assert baseline == json.loads(Path("project/results/baseline.json").read_text())
    assert_allclose(pd.DataFrame(baseline["coefficients"]).T, m.tidy())
    assert_allclose(
        pd.DataFrame(baseline["measures"]["expected_rank"]).iloc[:, 1:],
        m.expected_rank(0.25).tidy(),
    )
    assert (
        baseline["data"]["sha256"]
        == hashlib.sha256(Path("project/families.csv").read_bytes()).hexdigest()
    )
    assert (baseline["format_version"], baseline["seed"], baseline["rankreg_version"]) == (
        1,
        0,
        rankreg.__version__,
    )
    table = pd.read_csv("project/results/coefficients.csv").set_index(["model", "term"])
    assert_allclose(table.loc["baseline"].iloc[:, :6], m.tidy())


def test_yaml_is_the_same_and_is_loaded_safely():
    Path("a.yaml").write_text(f"data: families.csv\nmodels:\n- name: m0\n  formula: {FORMULA}\n")
    assert run("a.yaml") == run(config(), force=True)
    for text, message in (
        ("data: !!python/name:os.getcwd", "constructor"),
        ("data: a\ndata: b", "twice"),
    ):
        Path("a.yaml").write_text(text)
        with pytest.raises(RankregError, match=message):
            run("a.yaml")


def test_defaults_serve_the_models_that_can_use_them():
    models = {"cluster": False}, {"formula": "cr(child) ~ cr(father) | age"}
    defaults = {"link": "probit", "cluster": "family", "measures": ["decompose"]}
    first, second = run(config(*models, defaults=defaults)).values()
    assert (first["options"], first["measures"]) == ({}, {})
    assert (second["options"], list(second["measures"])) == (
        {"link": "probit", "cluster": "family"},
        ["decompose"],
    )


@pytest.mark.parametrize(
    ("model", "top", "message"),
    [
        ({"clutser": "family"}, {}, "model 'm1'.*Did you mean 'cluster'"),
        ({"formula": "r(child ~ age"}, {}, r"(?s)model 'm1'.*\^"),
        ({"vary": {"omega": [0, 3]}}, {}, "from 0 to 1"),
        ({"vary": {"seed": list(range(200)), "reps": list(range(200))}}, {}, "limit of 10,000"),
        ({"omega": 1, "vary": {"omega": [0]}}, {}, "both set and varied"),
        ({"data": "familys.csv"}, {}, "Did you mean 'families.csv'"),
        ({"read": {"seperator": ";"}}, {}, "no reading option"),
        ({"measures": ["spearmen"]}, {}, "Did you mean 'spearman'"),
        ({"measures": ["expected_rank"]}, {}, "needs p"),
        ({"measures": [{"name": "transition_matrix", "bins": 1}]}, {}, "from 2"),
        ({"measures": ["decompose"]}, {}, "does not apply"),
        ({"name": "M0"}, {}, "share a file"),
        ({"name": 3}, {}, "needs a name"),
        ({}, {"cluster": "family"}, r"under \[defaults\]"),
        ({}, {"defaults": {"link": "probit"}}, "no model can use"),
    ],
)
def test_the_whole_config_is_checked_before_anything_is_fitted(model, top, message):
    with pytest.raises(RankregError, match=message):
        run(config({}, model, **top))
    assert not Path("results").exists()


def test_check_also_reads_the_column_names():
    assert run(config(), check=True) == {}
    with pytest.raises(RankregError, match=r"(?s)model 'm1'.*Did you mean 'father'"):
        run(config({}, {"formula": "r(child) ~ r(fathr)"}), check=True)
    assert not Path("results").exists()


def test_a_failure_costs_only_itself():
    Path("empty.csv").touch()
    models = [
        {"formula": "r(child) ~ r(region)"},
        {"data": "empty.csv"},
        {"formula": "r(child) ~ age", "measures": ["spearman", "compare_errors"]},
        {"cluster": "region"},
    ]
    with pytest.warns(RankregWarning) as caught:
        results = list(run(config(*models)).values())
    assert len(caught) == 4
    assert [record["status"] for record in results] == ["failed", "failed", "failed", "ok"]
    assert "cannot be ranked" in json.loads(stored()["m0.json"])["error"]
    assert (results[2]["nobs"], list(results[2]["measures"])) == (300, ["compare_errors"])
    assert "Very few clusters" in results[3]["warnings"][0]


def test_a_rerun_redoes_exactly_what_changed(families, monkeypatch):
    fitted = Mock(wraps=fit)
    reads = Mock(wraps=reading.read_with_digest)
    monkeypatch.setattr(fitting, "fit", fitted)
    monkeypatch.setattr(reading, "read_with_digest", reads)

    def redone(*models, **options):
        fitted.reset_mock()
        run(config({}, *models), **options)
        return fitted.call_count

    assert (redone({}), reads.call_count) == (2, 1)
    assert redone({}) == redone({"progress": False}) == 0
    assert redone({"omega": 0}) == redone({"omega": 0, "measures": ["spearman"]}) == redone({}) == 1
    Path("results/m0.json").write_text('{"status": "o')
    assert redone({}) == 1
    assert redone({}, force=True) == 2
    families.head(299).to_csv("families.csv", index=False)
    assert redone({}) == 2
    monkeypatch.setattr(rankreg, "__version__", "99")
    assert redone({}) == 2


@pytest.mark.slow
def test_a_real_kill_loses_nothing_that_was_finished():
    def write(reps):
        Path("models.toml").write_text(
            f'data = "families.csv"\n[[models]]\nname = "quick"\nformula = "{FORMULA}"\n'
            f'[[models]]\nname = "slow"\nformula = "{FORMULA}"\n'
            f'inference = "bootstrap"\nreps = {reps}'
        )

    write(100_000)
    with subprocess.Popen([sys.executable, "-m", "rankreg", "run", "models.toml"]) as process:
        try:
            wait_for(Path("results/quick.json").exists)
        finally:
            process.kill()
    assert list(stored()) == ["quick.json"]
    before = Path("results/quick.json").stat()
    write(20)
    assert [record["status"] for record in run("models.toml").values()] == ["ok", "ok"]
    assert Path("results/quick.json").stat().st_mtime_ns == before.st_mtime_ns


def test_names_stay_in_the_folder_and_stay_text():
    names = ["../up", "/abs", "a\\b", "..", "NUL", "=1+1", "a/b", "a%2Fb"]
    run(config(*({"name": name} for name in names)))
    assert sorted(path.name for path in Path().iterdir()) == ["families.csv", "results"]
    assert len(stored()) == len(names) + 1
    assert not any(name.startswith((".", "NUL")) for name in stored())
    assert "'=1+1" in set(pd.read_csv("results/coefficients.csv").model)


def test_an_input_is_never_overwritten():
    Path("families.csv").rename("coefficients.csv")
    with pytest.raises(RankregError, match="overwrite an input"):
        run(config(data="coefficients.csv", output="."))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_processes_and_clusters_write_the_same_bytes(count, client):
    model = {
        "formula": "cr(child) ~ cr(father) | age",
        "grid": 10,
        "inference": "bootstrap",
        "reps": 20,
    }
    models = [model | {"seed": seed} for seed in range(count)]
    run(config(*models))
    run(config(*models, output="jobs"), jobs=2)
    run(config(*models, output="dask"), scheduler=client.scheduler.address)
    assert stored() == stored("jobs") == stored("dask")


def test_a_model_adds_to_the_shared_tables(families):
    families.assign(child=families.child.mask(families.index < 9, -99)).to_csv("families.csv")
    models = {"read": {"sep": ","}, "vary": {"cluster": ["family"]}}, {"read": {}, "omega": 0.5}
    shared = {"read": {"na_values": [-99]}, "defaults": {"vary": {"omega": [0, 1]}}}
    with pytest.warns(RankregWarning, match="Dropped 9 rows"):
        results = run(config(*models, **shared))
    assert {name: record["nobs"] for name, record in results.items()} == {
        "m0_omega=0_cluster=family": 291,
        "m0_omega=1_cluster=family": 291,
        "m1": 300,
    }


def test_results_that_left_the_config_are_kept_and_named(capsys):
    run(config({}, {}))
    run(config({}), progress=True)
    assert "not from this config: m1.json" in capsys.readouterr().err
    assert "m1.json" in stored()


def test_reps_may_serve_a_measure_alone():
    results = run(config({"reps": 30, "measures": ["transition_matrix"]}))
    assert results["m0"]["warnings"] == []


def test_a_file_s_warning_is_issued_once_and_kept_with_each_model(families):
    families.assign(faith=["None", "some"] * 150).to_csv("families.csv", index=False)
    with pytest.warns(RankregWarning, match="Kept as a category") as caught:
        results = run(config({}, {"formula": "r(child) ~ r(father) + faith"}))
    assert len(caught) == 1
    assert all("Kept as a category" in record["warnings"][0] for record in results.values())


def test_designs_and_their_measures(families):
    formula = "r(child) ~ [r(father) ~ r(grandfather) + father_school] + fe(region)"
    names = ["first_stage", "anderson_rubin", "overidentification", "fixed_effects"]
    shared = {"cluster": ["family", "child"], "frequency": "age", "measures": names}
    results = run(config({"formula": formula}, {}, defaults=shared))
    m = fit(formula, families, cluster=["family", "child"], frequency="age")
    saved = results["m0"]
    assert saved["nobs"] == families.age.sum()
    assert results["m1"]["measures"] == {}
    tables = {name: pd.DataFrame(rows) for name, rows in saved["measures"].items()}
    assert_allclose(tables["first_stage"].std_error, m.first_stage()["r(father)"].se())
    assert_allclose(tables["anderson_rubin"], m.anderson_rubin())
    assert tables["overidentification"].p_value[0] == m.overidentification().p_value
    assert_allclose(tables["fixed_effects"].effect, m.fixed_effects()["region"])


def test_second_files_count_toward_the_fingerprint(families):
    census = families[100:].assign(father=families.father * 1.1)
    census.to_csv("census.csv", index=False, sep=";")
    against = {"data": "census.csv", "weights": "weight", "read": {"sep": ";"}}
    measures = [{"name": "expected_rank", "p": 25}, {"name": "shorrocks", "bins": [0, 40, 100]}]
    models = (
        {"against": against, "percentiles": True, "measures": measures},
        {"impute": "father ~ grandfather + age", "impute_from": "census.csv", "reps": 20},
    )
    assert run(config(*models), check=True) == {}
    first = run(config(*models))
    m = fit(FORMULA, families, against=rankreg.Sample(census, weights="weight"), percentiles=True)
    assert_allclose(pd.DataFrame(first["m0"]["coefficients"]).T, m.tidy())
    assert first["m0"]["measures"]["expected_rank"][0]["estimate"] == pytest.approx(
        m.expected_rank(25).coef()[25]
    )
    assert run(config(*models)) == first
    census[5:].to_csv("census.csv", index=False, sep=";")
    second = run(config(*models))
    assert all(second[name]["coefficients"] != first[name]["coefficients"] for name in first)


def test_gaps_and_tests_of_the_manual(families):
    page = (Path(__file__).parents[2] / "docs" / "reference" / "batch.md").read_text(
        encoding="utf-8"
    )
    examples = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", page, re.DOTALL))
    listed = next(example["measures"] for example in examples if "measures" in example)
    listed.append({"name": "expected_rank", "p": 0.75})
    saved = run(config({"formula": FORMULA + ":sex", "measures": listed}))["m0"]["measures"]
    m = fit(FORMULA + ":sex", families)
    assert list(saved) == ["p25", "gap", "test", "expected_rank"]
    assert saved["test"][0]["p_value"] == pytest.approx(m.test("all slopes are equal").p_value)
    gap = m.expected_rank(0.25).combine({"gap": "f - m"})
    assert_allclose(rankreg.load("results/m0.json", "gap").tidy(), gap.tidy())


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        (["spearman", "spearman"], "listed twice"),
        (["test"], "it needs hypothesis"),
        ([{"name": "test", "hypothesis": "a = 0", "of": "spearman"}], "not listed before it"),
        ([{"name": "spearman", "of": "x"}], "unknown key 'of'"),
        ([{"name": "spearman", "label": 1}], "must be text"),
    ],
)
def test_a_faulty_list_of_measures_is_refused(measures, message):
    with pytest.raises(RankregError, match=message):
        run(config({"measures": measures}))


def sha256(name):
    return hashlib.sha256(Path(name).read_bytes()).hexdigest()


def after_reading(monkeypatch, name, action):
    """Call `action` each time that a batch has parsed the file of this name."""
    read = reading.read_with_digest

    def read_and_act(path, options):
        result = read(path, options)
        if Path(path).name == name:
            action()
        return result

    monkeypatch.setattr(reading, "read_with_digest", read_and_act)


@pytest.mark.parametrize(
    ("key", "jobs"), [("data", 1), ("against", 1), ("impute_from", 1), ("against", 2)]
)
def test_the_stored_hash_is_of_the_bytes_that_were_fitted(key, jobs, families, monkeypatch):
    families[50:].to_csv("changing.csv", index=False)
    model = {key: "changing.csv"}
    if key == "impute_from":
        model |= {"impute": "father ~ grandfather + age", "inference": "none"}
    old_hash = sha256("changing.csv")
    with monkeypatch.context() as patch:
        after_reading(patch, "changing.csv", lambda: families[:200].to_csv("changing.csv"))
        first = run(config(model, model), jobs=jobs)
    assert [record[key]["sha256"] for record in first.values()] == [old_hash] * 2
    second = run(config(model, model))
    assert second["m0"][key]["sha256"] == sha256("changing.csv") != old_hash
    assert second["m0"]["coefficients"] != first["m0"]["coefficients"]


def test_a_file_replaced_between_the_check_and_the_reading(families, monkeypatch):
    """The first model's result is reused, and the second is then fitted on other data."""
    run(config({}))
    digest = reading.digest

    def hash_and_replace(path):
        old_hash = digest(path)
        families[:200].to_csv("families.csv")
        return old_hash

    monkeypatch.setattr(reading, "digest", hash_and_replace)
    with pytest.warns(RankregWarning, match="families.csv changed during the run"):
        results = run(config({}, {}))
    assert [record["nobs"] for record in results.values()] == [300, 200]
    assert results["m1"]["data"]["sha256"] == sha256("families.csv")
    assert [record["nobs"] for record in run(config({}, {})).values()] == [200, 200]


def test_a_run_in_the_middle_of_another_s_write_harms_neither(monkeypatch):
    fsync = os.fsync

    def run_another(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        run(config({"name": "other"}))

    monkeypatch.setattr(os, "fsync", run_another)
    with pytest.warns(RankregWarning, match="Another run wrote"):
        run(config())
    assert sorted(stored()) == ["coefficients.csv", "m0.json", "other.json"]
    assert [json.loads(stored()[f"{name}.json"])["name"] for name in ("m0", "other")] == [
        "m0",
        "other",
    ]


def test_only_old_partial_files_are_removed():
    Path("results").mkdir()
    Path("results/.recent.rankreg-partial").touch()
    Path("results/.old.rankreg-partial").touch()
    os.utime("results/.old.rankreg-partial", (0, 0))
    run(config())
    assert [name for name in stored() if name.startswith(".")] == [".recent.rankreg-partial"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")
def test_the_table_stays_a_link_to_a_private_file_and_is_never_stale(monkeypatch):
    table = Path("private.csv")
    table.write_text("the table of an earlier run")
    table.chmod(0o600)
    Path("results").mkdir()
    Path("results/coefficients.csv").symlink_to("../private.csv")
    during_the_run = []
    after_reading(monkeypatch, "families.csv", lambda: during_the_run.append(table.read_text()))
    run(config())
    assert during_the_run == [""]
    assert pd.read_csv(table).term.tolist() == ["Intercept", "r(father)"]
    assert table.stat().st_mode & 0o777 == 0o600


def test_a_killed_worker_costs_only_the_unfinished_models(families, monkeypatch):
    families.to_csv("other.csv", index=False)
    first_result = Path("results/m0.json").absolute()

    class DyingFitter(fitting.Fitter):
        def __call__(self, number):
            if self.jobs[number].name == "m1":
                wait_for(first_result.exists)
                os._exit(1)
            return super().__call__(number)

    models = config({}, {}, {"data": "other.csv"})
    with monkeypatch.context() as patch:
        patch.setattr(running, "Fitter", DyingFitter)
        with pytest.warns(RankregWarning, match="1 model did not finish.*killed.*fewer jobs"):
            results = run(models, jobs=2)
    assert [record["status"] for record in results.values()] == ["ok", "failed", "ok"]
    assert set(pd.read_csv("results/coefficients.csv").model) == {"m0", "m2"}
    assert run(models)["m1"]["status"] == "ok"
