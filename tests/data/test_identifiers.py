"""Identifiers that are spelled in two ways, and clusters that are the cells of two columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, FormulaError, RankregWarning, Sample, datasets, fit, load, run

FORMULA = "r(child) ~ r(father)"


@pytest.fixture(scope="module")
def data():
    rows = np.arange(1200)
    ids = rows // 20
    spellings = [int, "{}.0".format, float, str, "{}.00".format]
    mixed = [spellings[row % 5](number) for row, number in enumerate(ids.tolist())]
    columns = {"id": ids, "mixed": pd.Series(mixed, dtype=object), "a": ids // 6, "b": ids % 6}
    return datasets.mobility(len(rows)).assign(**columns)


@pytest.mark.filterwarnings("ignore:There are many covariate columns or cells")
@pytest.mark.parametrize(
    "call",
    [
        lambda data, column: fit(FORMULA, data, cluster=column),
        lambda data, column: fit(f"{FORMULA} + fe({column})", data),
        lambda data, column: fit(f"r(child | {column}) ~ r(father | {column})", data),
    ],
    ids=["cluster", "fixed effect", "cell"],
)
def test_a_mixed_column_has_one_level_for_each_number(data, call):
    assert_allclose(call(data, "mixed").tidy(), call(data, "id").tidy())


def test_a_new_row_may_spell_its_level_as_a_float(data):
    model = fit(f"{FORMULA} + fe(id)", data)
    predictions = [model.predict({"father": 60, "id": spelling}).item() for spelling in (7, "7.0")]
    assert predictions[0] == predictions[1]


@pytest.mark.parametrize(
    ("formula", "cluster"), [(FORMULA, "code"), (f"{FORMULA} + fe(code)", None)]
)
def test_codes_of_text_stay_apart_with_a_warning(data, formula, cluster):
    code = data.id.astype(str).replace("8", "7.0")
    with pytest.warns(RankregWarning, match="both '7' and '7.0'"):
        found = fit(formula, data.assign(code=code), cluster=cluster)
    assert_allclose(found.se(), fit(formula, data.assign(code=data.id), cluster=cluster).se())


@pytest.mark.parametrize("cluster", ["a:b", "b : a", "`a`:`b`"])
def test_clusters_may_be_the_cells_of_two_columns(data, cluster):
    assert_allclose(fit(FORMULA, data, cluster=cluster).se(), fit(FORMULA, data, cluster="id").se())


def test_cells_serve_second_samples_and_one_of_two_dimensions(data):
    other = data[::-1].assign(child=data.child.to_numpy() * 1.1)
    by_cells, by_id = (
        fit(FORMULA, data, cluster=[name, "family"], against=Sample(other, cluster=name))
        for name in ("a:b", "id")
    )
    assert_allclose(by_cells.se(), by_id.se())


def test_a_column_whose_name_has_a_colon_goes_first(data):
    found = fit(FORMULA, data.assign(**{"a:b": data.family}), cluster="a:b")
    assert_allclose(found.se(), fit(FORMULA, data, cluster="family").se())


def test_a_fault_in_one_column_of_a_cell_is_named(data):
    with pytest.raises(FormulaError, match="'bb' is not a column"):
        fit(FORMULA, data, cluster="a:bb")
    with pytest.raises(DataError, match="'b' is missing in 1 row"):
        fit(FORMULA, data.assign(b=data.b.mask(data.index == 3)), cluster="a:b")


def test_a_batch_reads_both_columns_of_a_cell(data, tmp_path):
    data.drop(columns="mixed").to_parquet(tmp_path / "data.parquet")
    model = {"name": "m", "formula": FORMULA, "cluster": "a:b"}
    run({"data": str(tmp_path / "data.parquet"), "output": str(tmp_path), "models": [model]})
    assert_allclose(load(tmp_path / "m.json").se(), fit(FORMULA, data, cluster="id").se())
