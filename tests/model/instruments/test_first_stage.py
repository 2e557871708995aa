"""A first stage keeps its rows, and the Anderson-Rubin set holds however strong that stage is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import FormulaError, fit


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z, noise, shock, other = rng.standard_normal((4, 800))
    x = z + noise
    columns = {"y": x + shock, "x": x, "z": z, "v": other, "school": np.arange(800) // 8}
    return pd.DataFrame(columns)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_updating_a_first_stage_keeps_the_rows_of_its_fit(data):
    holes = data.assign(y=data.y.mask(data.index % 4 == 0))
    first = fit("r(y) ~ [r(x) ~ r(z)]", holes).first_stage()["r(x)"]
    expected = fit("r(x) ~ r(z)", holes.dropna(), cluster="school")
    assert_allclose(first.update(cluster="school").tidy(), expected.tidy())
    assert_allclose(first.update(omega=0.5).update(omega=1, cluster="school").se(), expected.se())
    with pytest.raises(FormulaError, match="bring back rows"):
        first.update(". ~ . + v")


def test_a_first_stage_of_complete_rows_takes_another_formula(data):
    first = fit("r(y) ~ [r(x) ~ r(z)]", data).first_stage()["r(x)"]
    assert_allclose(first.update(". ~ . + v").tidy(), fit("r(x) ~ r(z) + v", data).tidy())


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-7])
def test_with_an_exact_first_stage_the_set_is_the_usual_interval(data, noise, unit):
    offered = (data.z > 0).astype(float)
    table = data.assign(offered=offered, took=unit * (offered + noise * data.v))
    expected = fit("y ~ took", table).confint().loc["took"]
    assert_allclose(fit("y ~ [took ~ offered]", table).anderson_rubin(), [expected], rtol=1e-5)


def test_with_two_exact_instruments_the_set_ends_where_the_test_rejects(data):
    table = data.assign(x=data.z + data.v)
    table["y"] = table.x + data.y - data.x
    with_instruments = fit("y ~ [x ~ z + v]", table)
    ((lower, upper),) = with_instruments.anderson_rubin()
    for end in (lower, upper):
        remainder = fit("rest ~ z + v", table.assign(rest=table.y - end * table.x))
        assert remainder.test("z = 0, v = 0").p_value == pytest.approx(0.05, abs=1e-6)
