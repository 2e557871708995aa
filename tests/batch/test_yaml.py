import os
import subprocess
import sys
from unittest.mock import Mock

import pytest

from rankreg import RankregError, fit, run
from rankreg.batch import fitting
from rankreg.batch.yaml_config import load_yaml


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("omega: 5e-1", 0.5),
        ("omega: .5", 0.5),
        ("reps: 1_000", 1000),
        ("reps: 1e2", 100),
        ("reps: 1.5E+3", 1500),
        ("reps: 1.55e1", 15.5),
        ("seed: 1e30", 1e30),
        ("name: 1e2", "1e2"),
        ("seed: 010", "010"),
        ("name: No", "No"),
        ("name: 1.10", "1.10"),
        ("name: 2020-01-01", "2020-01-01"),
        ("name: !!str 5", "5"),
        ("na_values: [No, -99, 1:30]", ["No", "-99", "1:30"]),
        ("na_values: [NULL, null]", ["NULL", "null"]),
        ("covariates: {on: No, age: 40}", {"on": "No", "age": 40}),
        ("debias: no", False),
        ("cluster: false", False),
        ("subset: '! (age > 40)'", "! (age > 40)"),
    ],
)
def test_values_are_read_as_typed(text, value):
    (found,) = load_yaml(text).values()
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "{data: example:galton, models: [{name: a, formula: %s, reps: 2e1, %s}]}"),
        (
            "a.toml",
            'data = "example:galton"\nmodels = [{name = "a", formula = %s, reps = 2e1, %s}]',
        ),
    ],
    ids=["yaml", "toml"],
)
def test_a_count_may_have_an_exponent(name, text, tmp_path):
    inference = "inference: bootstrap" if name == "a.yaml" else 'inference = "bootstrap"'
    (tmp_path / name).write_text(text % ('"r(childHeight) ~ r(father)"', inference))
    assert run(tmp_path / name)["a"]["options"] == {"inference": "bootstrap", "reps": 20}


def batch(folder, data, line):
    data.to_csv(folder / "data.csv", index=False)
    model = f"  - name: a\n    formula: r(child) ~ r(father)\n    {line}\n"
    (folder / "models.yaml").write_text(f"data: data.csv\nmodels:\n{model}", encoding="utf-8")
    return run(folder / "models.yaml")["a"]


@pytest.mark.parametrize("condition", ["! (age > 40)", "!is.na(age)"])
def test_a_negation_needs_quotes(condition, families, tmp_path):
    with pytest.raises(RankregError, match=r"line 5.*quotes"):
        batch(tmp_path, families, f"subset: {condition}")


def test_no_is_a_column_if_there_is_one_and_else_false(families, tmp_path):
    assert batch(tmp_path, families, "cluster: No")["options"] == {}
    data = families.assign(No=families.index // 2)
    assert batch(tmp_path, data, "cluster: No")["options"] == {"cluster": "No"}


def test_a_batch_reads_only_what_it_uses(families, tmp_path, monkeypatch):
    fitted = Mock(wraps=fit)
    monkeypatch.setattr(fitting, "fit", fitted)
    record = batch(tmp_path, families, "subset: age > 35\n    weights: weight")
    _, table = fitted.call_args.args
    assert set(table) == {"child", "father", "age", "weight"}
    expected = fit("r(child) ~ r(father)", families, subset="age > 35", weights="weight")
    assert record["coefficients"]["r(father)"]["estimate"] == expected.coef().iloc[1]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere file names are always Unicode")
@pytest.mark.parametrize("console", [{}, {"PYTHONIOENCODING": "cp1252"}])
def test_names_survive_an_ascii_locale(console, families, tmp_path):
    families.rename(columns={"father": "Łódź"}).to_csv(tmp_path / "größe.csv", index=False)
    config = 'data = "größe.csv"\n[[models]]\nname = "Łódź"\nformula = "r(child) ~ r(Łódź)"\n'
    (tmp_path / "ä.toml").write_text(config, encoding="utf-8")
    locale = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"} | console

    def command(*words):
        return subprocess.check_output(
            [sys.executable, "-m", "rankreg", *words], cwd=tmp_path, env=locale
        )

    command("run", "ä.toml")
    assert (tmp_path / "results" / "Łódź.json").exists()
    name = r"r(\u0141ód\u017a)".encode("cp1252") if console else "r(Łódź)".encode()
    assert name in command("fit", "r(child) ~ r(Łódź)", "größe.csv", "--plot", "ü.svg")
