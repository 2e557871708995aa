"""Paths and lazy tables give the numbers of the same rows in memory, or name what is wrong."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

from rankreg import (
    DataError,
    FormulaError,
    Replicates,
    Sample,
    datasets,
    explain,
    fit,
    monotonicity_test,
)
from rankreg.cli.program import main

FORMULA = "r(child) ~ r(father):sex + educ"
DATA = datasets.mobility(1200).assign(
    zone=np.resize(["01", "a/b", "7"], 1200), half=np.arange(1200) // 600
)


@pytest.fixture
def folder(tmp_path):
    rows = tmp_path / "rows"
    rows.mkdir()
    for number in range(12):
        DATA[100 * number : 100 * (number + 1)].to_parquet(rows / f"part-{number}.parquet")
    (rows / "_SUCCESS").touch()
    (rows / "README.txt").write_text("Simulated incomes")
    return rows


def lazy(package, method, source):
    return getattr(pytest.importorskip(package), method)(source)


SOURCES = {
    "folder": lambda rows: rows,
    "pattern": lambda rows: f"{rows}/part-*.parquet",
    "polars": lambda rows: lazy("polars", "scan_parquet", f"{rows}/*.parquet"),
    "duckdb": lambda rows: lazy("duckdb", "read_parquet", f"{rows}/*.parquet"),
    "dask": lambda rows: lazy("dask.dataframe", "read_parquet", f"{rows}/*.parquet"),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_a_source_gives_the_numbers_of_its_rows(folder, kind):
    source = SOURCES[kind](folder)
    options = {"cluster": "canton:cohort", "subset": "half > 0", "engine": "memory"}
    m = fit(FORMULA, Sample(source, weights="weight"), **options)
    expected = fit(FORMULA, DATA, weights="weight", cluster="canton:cohort", subset="half > 0")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(m)).tidy(), expected.tidy())
    assert set(m._table.unread) == {"family", "zone"}
    assert str(explain(FORMULA, source, engine="memory")) == str(explain(FORMULA, DATA))
    with pytest.raises(FormulaError, match="Did you mean 'family'"):
        fit(FORMULA, source, cluster="famly")


@pytest.mark.parametrize("name", ["rows.csv", "rows[1].parquet"])
def test_a_file_is_read_once_and_an_update_does_not_go_back_to_it(tmp_path, name):
    path = tmp_path / name
    (DATA.to_csv if name.endswith("csv") else DATA.to_parquet)(path, index=False)
    m = fit(FORMULA, path)
    with pytest.raises(DataError, match=r"not 'family'\. Give the data again"):
        m.update(cluster="family")
    clustered = m.update(cluster="family", data=path)
    path.unlink()
    assert_allclose(clustered.se(), fit(FORMULA, DATA, cluster="family").se())
    assert_allclose(m.update(". ~ . - educ").se(), fit("r(child) ~ r(father):sex", DATA).se())


def test_files_keep_the_order_in_which_they_were_written(folder):
    m = fit(FORMULA, folder, weights=DATA.weight.to_numpy())
    assert_allclose(m.resid(), fit(FORMULA, DATA, weights="weight").resid())


def test_directories_give_columns_and_codes_stay_text(tmp_path):
    DATA.to_parquet(tmp_path / "parts", partition_cols=["half", "zone"])
    formula = "r(child) ~ r(father):zone + half"
    expected = fit(formula, DATA).tidy()
    for source in (tmp_path / "parts", tmp_path / "parts" / "half=*"):
        pd.testing.assert_frame_equal(fit(formula, source).tidy(), expected)


def test_second_samples_tests_replicates_and_the_command_line_take_sources(folder, capsys):
    few = DATA[:300].assign(child=DATA.child * 1.01)
    found, expected = (
        fit(FORMULA, few, against=Sample(each, weights="weight")).se() for each in (folder, DATA)
    )
    assert_allclose(found, expected)
    tests = [monotonicity_test("child ~ father | sex", each, reps=19) for each in (folder, DATA)]
    assert tests[0].statistic == tests[1].statistic
    assert main(["fit", FORMULA, str(folder)]) == 0
    assert capsys.readouterr().out.strip() == fit(FORMULA, DATA).summary()
    survey = DATA.assign(**{f"rep{k}": 1.0 + (DATA.index % (k + 2) == 0) for k in range(4)})
    design = {"weights": "weight", "replicates": Replicates("rep*", method="jk1")}
    source = lazy("polars", "LazyFrame", {name: list(column) for name, column in survey.items()})
    assert_allclose(fit(FORMULA, source, **design).se(), fit(FORMULA, survey, **design).se())


@pytest.mark.filterwarnings("ignore:Dropped")
def test_types_that_hold_each_other_are_joined(folder):
    """pandas writes whole numbers as floats where one is missing, and a file may have no rows."""
    changed = DATA.assign(educ=DATA.educ.mask(DATA.index == 0))
    changed[:100].to_parquet(folder / "part-0.parquet")
    DATA[:0].to_parquet(folder / "part-12.parquet")
    assert_allclose(fit(FORMULA, folder).se(), fit(FORMULA, changed).se())


def rewritten(change):
    return lambda file: parquet.write_table(pa.Table.from_pandas(change(DATA[:100])), file)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.write_bytes(b""), "cannot be read as Parquet"),
        (lambda file: file.write_bytes(file.read_bytes()[:-20]), "cannot be read as Parquet"),
        (rewritten(lambda rows: rows.drop(columns="educ")), "lacks the column 'educ'"),
        (rewritten(lambda rows: rows.astype({"educ": str})), "'educ' holds .*string"),
    ],
)
def test_a_bad_file_is_named(folder, damage, message):
    damage(folder / "part-3.parquet")
    with pytest.raises(DataError, match=rf"part-3\.parquet.*{message}"):
        fit(FORMULA, folder)


def test_a_path_without_files_says_so(tmp_path):
    for source in (tmp_path, tmp_path / "*.parquet"):
        with pytest.raises(DataError, match="no Parquet file"):
            fit(FORMULA, source)
    with pytest.raises(DataError, match="cannot read"):
        fit(FORMULA, tmp_path / "absent.parquet")
