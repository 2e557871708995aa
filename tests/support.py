"""What several test files need: the reference values, and independent calculations."""

import json
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

REFERENCE = Path(__file__).parent / "reference"
HEADLINE = "cr(child) ~ cr(father) | educ + canton"


def table(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def indicator(values, omega):
    """The paper's I(v_i, v_j), with i down the rows."""
    v = np.asarray(values)
    return omega * (v[:, None] <= v) + (1 - omega) * (v[:, None] < v)


def literal_ranks(values, omega):
    return indicator(values, omega).mean(axis=0) + (1 - omega) / len(values)


def weight_derivative(estimate, data, row, step=1e-4):
    """n w_i d(estimate)/d(w_i), by a central difference in the column "weight"."""

    def nudged(factor):
        weights = data["weight"].to_numpy().copy()
        weights[row] *= factor
        return np.asarray(estimate(data.assign(weight=weights)))

    return len(data) * (nudged(1 + step) - nudged(1 - step)) / (2 * step)


def influence_table(result):
    """The influence function of any Estimates, without the correction for small samples."""
    influence = result._uncertainty.ranking
    if result._is_corrected:
        influence = replace(influence, value=influence.value.value)
    return influence.table()


def assert_is_derivative(estimates, data):
    psi = influence_table(estimates(data))
    for row in (0, 17, data.child.idxmax(), data.father.idxmin()):
        slope = weight_derivative(lambda other: estimates(other).coef(), data, row)
        assert_allclose(psi[row], slope, rtol=1e-3, atol=1e-3 * psi.std(axis=0).min() + 1e-9)


def caret(error):
    """The part of the source that an error's carets mark."""
    source, marks = re.search(r"\n(.*)\n( *\^+)", str(error.value)).groups()
    return source[marks.index("^") : len(marks)]


def wait_for(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("the condition never held")
