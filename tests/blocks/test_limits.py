"""What a fit by blocks refuses or warns of, and the files that it cannot use."""

import inspect
import os
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from rankreg import DataError, Fit, FormulaError, RankregWarning, Replicates, Sample, explain, fit
from rankreg._utils import memory
from rankreg.blocks import learning, outline, passes
from rankreg.errors import collected
from rankreg.model import ranked
from rankreg.readers import engines
from tests.blocks.conftest import simulated, write


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("cr(y) ~ cr(x) | age", {}),
        ("me(y) ~ me(x) | age", {}),
        ("r(y) ~ r(x, out_of=100)", {}),
        ("r(y) ~ poly(r(x), 2)", {}),
        ("qnorm(r(y)) ~ r(x)", {}),
        ("r(y) ~ [r(x) ~ z]", {}),
        ("r(y) ~ r(x) + fe(town) + fe(age)", {}),
        ("r(y) ~ fe(town)", {}),
        ("r(y) ~ r(ifelse(x > quantile(x, 0.99), NA, x))", {}),
        ("r(y) ~ r(x)", {"subset": "r(x) < 0.5", "ranks_from": "all"}),
        ("r(y) ~ r(x)", {"inference": "bootstrap"}),
        ("r(y) ~ r(x)", {"inference": "jackknife", "cluster": "town"}),
        ("r(y) ~ r(x)", {"reps": 50}),
        ("r(y) ~ r(x)", {"small_sample": True}),
        ("r(y) ~ r(x)", {"strata": "region"}),
        ("r(y) ~ r(x)", {"weights": "w", "replicates": Replicates("w*", method="jk1")}),
        ("r(y) ~ r(x)", {"against": "nowhere.csv"}),
        ("r(y) ~ r(x)", {"implicates": "cohort"}),
    ],
)
def test_what_needs_the_rows_is_refused_before_any_is_read(formula, options):
    for call in (fit, explain):
        with pytest.raises(FormulaError, match="needs the rows in memory"):
            call(formula, "a file that does not exist.csv", engine="dask", **options)


def test_every_method_of_a_fit_is_right_or_refused(small):
    """A method that is in neither list might compute its result from the outline alone."""
    checked_elsewhere = {
        *("coef", "se", "df", "vcov", "confint", "tidy", "test", "combine", "summary", "save"),
        *("rank_sets", "signal", "shrink", "from_values", "update", "tie_sensitivity", "plot"),
        *("slopes", "expected_rank", "fixed_effects"),
    }
    other_backends = {
        *("first_stage", "anderson_rubin", "overidentification", "observed", "sensitivity"),
        *("parameters", "quantile_coefficients", "conditional_cdf", "conditional_quantile"),
        "decompose",
    }
    m = fit("r(y) ~ r(x) + z", small[1], engine="dask")
    for name, method in inspect.getmembers(Fit, inspect.isfunction):
        if name.startswith("_") or name in checked_elsewhere:
            continue
        parameters = list(inspect.signature(method).parameters.values())[1:]
        arguments = [0.5 for parameter in parameters if parameter.default is parameter.empty]
        reason = "does not apply" if name in other_backends else "needs the rows in memory"
        with pytest.raises(FormulaError, match=reason):
            getattr(m, name)(*arguments)


def test_the_default_engine(small, monkeypatch):
    data, folder = small

    def engine(source, formula="r(y) ~ r(x)", **options):
        return fit(formula, source, **options).plan.options.engine

    table = dd.from_pandas(data, npartitions=3)
    assert (engine(folder), engine(table), engine(Sample(table, weights="w"))) == (
        None,
        "dask",
        "dask",
    )
    assert engine(table, "cr(y) ~ cr(x) | sex", engine="memory") == "memory"
    monkeypatch.setattr(engines, "free_bytes", lambda: 100_000)
    assert (engine(folder), engine(folder / "part-0.parquet"), engine(data)) == (
        "dask",
        "dask",
        None,
    )
    assert "Dask reads the rows in blocks" in str(explain("r(y) ~ r(x)", folder))
    with pytest.raises(FormulaError, match=r"would need about .* GB.*cr\(\) needs the rows"):
        engine(folder, "cr(y) ~ cr(x) | sex")


def test_every_kind_of_table_can_be_taken_in_blocks(small, tmp_path):
    import duckdb
    import polars as pl

    data = small[0][["y", "x", "w", "region"]]
    data.to_csv(tmp_path / "rows.csv", index=False)
    data.to_parquet(tmp_path / "by_region", partition_cols=["region"])
    expected = fit("r(y) ~ r(x):region", data, weights="w").coef()
    lazy = pl.from_pandas(data).lazy()
    for source in (lazy, duckdb.from_df(data), tmp_path / "rows.csv", tmp_path / "by_region"):
        found = fit("r(y) ~ r(x):region", source, weights="w", engine="dask").coef()
        pd.testing.assert_series_equal(found, expected)
    found = fit("r(y) ~ r(x):region", data, weights=data["w"].to_numpy(), engine="dask").coef()
    pd.testing.assert_series_equal(found, expected)


def test_a_label_is_one_cluster_however_a_file_stores_it(small):
    data = small[0]
    parts = [data[:1500], data[1500:].astype({"family": float})]
    table = dd.from_map(lambda number: parts[number], [0, 1], meta=data[:0], enforce_metadata=False)
    found, expected = (fit("r(y) ~ r(x)", each, cluster="family") for each in (table, data))
    assert dict(found._report().facts)["Clusters"] == dict(expected._report().facts)["Clusters"]


@pytest.mark.parametrize(
    ("formula", "options", "applies"),
    [
        ("r(y) ~ r(x)", {}, False),
        ("r(y) ~ r(x)", {"cluster": "town"}, False),
        ("r(y) ~ r(x)", {"cluster": "cohort:region"}, True),
        ("r(y) ~ r(x):firm", {}, True),
        ("r(y) ~ r(x) + fe(town)", {}, False),
        ("r(y) ~ r(x) + fe(family)", {}, True),
        ("r(y) ~ r(x) + fe(family)", {"cluster": "family"}, False),
    ],
)
def test_it_warns_where_memory_would_correct_for_a_small_sample(small, formula, options, applies):
    data, folder = small
    with collected():
        assert fit(formula, data, **options)._is_corrected == applies
    with collected() as messages:
        fit(formula, folder, engine="dask", **options)
    assert any("cannot correct" in message for message in messages) == applies


def test_the_size_that_it_states_for_small_levels(small):
    data, folder = small
    formula = "r(y) ~ r(x) + fe(family)"
    with pytest.warns(RankregWarning, match="too small") as caught:
        found = fit(formula, folder, engine="dask").se().item()
    stated = float(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert stated == pytest.approx(1 - found / fit(formula, data).se().item(), abs=0.02)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("r(y) ~ r(gappy)", {"missing": "raise"}, r"missing values in 3\d\d rows"),
        ("r(y) ~ r(x)", {"subset": "region == 'e'"}, "no rows are left.*region is never 'e'"),
        ("r(y) ~ r(0 * x)", {}, "same value in every row"),
        ("r(y) ~ r(town %% 4 | region)", {}, "never varies within the cells"),
        ("town ~ r(x) + fe(town)", {}, "never varies within the levels"),
        ("r(y) ~ r(town) + fe(town)", {}, "absorb every regressor"),
        ("r(y) ~ r(x)", {"cluster": "sex", "subset": "sex == 'f'"}, "has one value"),
        ("r(y) ~ r(x)", {"weights": "z"}, r"part-\d.parquet: the weights column 'z' is negative"),
        ("log(y) ~ r(x)", {}, r"part-\d.parquet: log\(y\) is infinite"),
        ("r(y) ~ r(x)", {"cluster": "gappy"}, r"part-\d.parquet: the cluster column 'gappy' is"),
    ],
)
def test_data_that_cannot_be_fitted(small, formula, options, message):
    with pytest.raises(DataError, match=message):
        fit(formula, small[1], engine="dask", **options)


def test_stated_limits(small, monkeypatch):
    monkeypatch.setattr(outline, "MAX_CELLS", 50)
    monkeypatch.setattr(outline, "MAX_LEVELS", 50)
    monkeypatch.setattr(learning, "MAX_VALUES", 50)
    for formula in ("r(y | town) ~ r(x)", "r(y) ~ r(x) + fe(town)", "r(y) ~ r(x) + scale(z)"):
        with pytest.raises(FormulaError, match=r"more than 50 .* needs the rows in memory"):
            fit(formula, small[1], engine="dask")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data, file: file.write_bytes(b""), "cannot be read as Parquet"),
        (
            lambda data, file: file.write_bytes(file.read_bytes()[:-100]),
            "cannot be read as Parquet",
        ),
        (
            lambda data, file: file.write_bytes(b"PAR1" + bytes(500) + file.read_bytes()[504:]),
            "cannot be read as Parquet",
        ),
        (lambda data, file: data.drop(columns="x").to_parquet(file), "lacks the column 'x'"),
        (lambda data, file: data.assign(x="text").to_parquet(file), "same types"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, spoil, message):
    data = simulated(600)
    spoil(data, write(data, tmp_path, 3) / "part-1.parquet")
    with pytest.raises(DataError, match=f"part-1.parquet: .*{message}"):
        fit("r(y) ~ r(x)", tmp_path, engine="dask")


def test_a_file_without_rows_adds_nothing(tmp_path):
    data = simulated(600)
    data[:0].to_parquet(tmp_path / "none.parquet")
    with pytest.raises(DataError, match="no rows"):
        fit("r(y) ~ r(x)", tmp_path, engine="dask")
    assert fit("r(y) ~ r(x)", write(data, tmp_path, 2), engine="dask").nobs == 600


@pytest.mark.parametrize("change", ["rewritten", "removed"])
def test_a_file_that_changes_between_passes_is_named(tmp_path, monkeypatch, change):
    data = simulated(600)
    file = write(data, tmp_path, 3) / "part-2.parquet"
    total = passes.Passes.total

    def total_and_change(self, work, label, width=1):
        if label == "regression":
            data[:200].to_parquet(file) if change == "rewritten" else os.remove(file)
        return total(self, work, label, width)

    monkeypatch.setattr(passes.Passes, "total", total_and_change)
    with pytest.raises(DataError, match=r"part-2.parquet( has changed|: No such file)"):
        fit("r(y) ~ r(x)", tmp_path, engine="dask")


def test_a_dask_table_that_changes_or_fails(small):
    table = dd.from_pandas(small[0][["x", "y"]], npartitions=2)
    noisy = table.map_partitions(lambda part: part + np.random.default_rng().random())
    with pytest.raises(DataError, match="changed between two passes"):
        fit("r(y) ~ r(x)", noisy)
    failing = table.map_partitions(lambda part: part["nothing"], meta=table)
    with pytest.raises(DataError, match=r"could not finish.*KeyError"):
        fit("r(y) ~ r(x)", failing)


def test_ordered_levels_must_agree_between_files(tmp_path):
    data = simulated(600)
    write(data, tmp_path, 2)
    backwards = data["school"].cat.reorder_categories(data["school"].cat.categories[::-1])
    data.assign(school=backwards).to_parquet(tmp_path / "part-2.parquet")
    for engine in ("dask", "memory"):
        with pytest.raises(DataError, match="levels of school run"):
            fit("r(y) ~ r(school)", tmp_path, engine=engine)


def test_progress_is_shown_on_request(small, monkeypatch, capsys):
    monkeypatch.setattr("rankreg._utils.progress._SECONDS_BEFORE_BAR", 0)
    fit("r(y) ~ r(x)", small[1], engine="dask", progress=True)
    shown = capsys.readouterr().err
    assert all(f"{label}: " in shown for label in ("ranking", "regression", "errors"))
    fit("r(y) ~ r(x)", small[1], engine="dask")
    assert not capsys.readouterr().err


def test_a_fit_that_is_too_large_for_memory_points_to_this_engine(monkeypatch):
    x = np.random.default_rng(0).random(5_000_000, dtype=np.float32)
    monkeypatch.setattr(memory, "free_bytes", lambda: 1_000_000)
    with pytest.raises(DataError, match=r"ranking 5,000,000 rows.*engine='dask'"):
        fit("r(y) ~ r(x)", {"x": x, "y": x})


def test_so_does_an_allocation_that_fails(small, monkeypatch):
    def fail(*arguments):
        raise MemoryError("Unable to allocate 76 MiB")

    monkeypatch.setattr(ranked, "rank_markers", fail)
    with pytest.raises(DataError, match=r"ran out.*76 MiB.*engine='dask'") as caught:
        fit("r(y) ~ r(x)", small[0])
    assert isinstance(caught.value, MemoryError)
