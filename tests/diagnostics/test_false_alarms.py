"""Warnings stay silent where nothing is wrong, and name the right cause where something is."""

import numpy as np
import pytest

from rankreg import RankregWarning, datasets, fit
from rankreg.errors import collected


def warnings_of(formula, data, **options):
    with collected() as messages:
        fit(formula, data, inference="none", **options)
    return " ".join(messages)


@pytest.fixture(scope="module")
def unequal_cells():
    """Half of the rows lie in cells of ten, and the other half in one cell. There are no ties."""
    x, noise = np.random.default_rng(0).standard_normal((2, 12_000))
    return {"x": x, "y": x + noise, "g": np.minimum(np.arange(12_000) // 10, 600)}


def test_cells_of_unequal_size_are_not_blamed_on_ties(unequal_cells):
    message = warnings_of("r(y | g) ~ r(x | g)", unequal_cells)
    assert "differ much in size" in message
    assert "ties" not in message


def test_cells_that_have_their_own_intercepts_can_fake_nothing(unequal_cells):
    assert "fake" not in warnings_of("r(y | g) ~ r(x | g) + fe(g)", unequal_cells)


def test_zeros_are_a_fault_only_on_a_side_with_error():
    data = datasets.mobility(400)
    data["child"] = np.log(data.child).clip(lower=np.log(data.child).quantile(0.2))
    assert not warnings_of("r(child) ~ me(log(father), sd=0.2) | educ", data)
    with pytest.warns(RankregWarning, match="child"):
        fit("me(child, sd=0.1) ~ r(log(father)) | educ", data, inference="none")


def clustered(seed, bend=0.0):
    """The covariates belong to 60 clusters, which also hold half of the remaining variance."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(1500) // 25
    a, b, first, second = rng.standard_normal((4, 60))[:, cluster]
    u, v = 0.7 * (np.array([first, second]) + rng.standard_normal((2, 1500)))
    level = 0.5 * a + 0.3 * b + bend * a**2
    return {"x": level + u, "y": level + 0.5 * u + 0.87 * v, "a": a, "b": b, "cluster": cluster}


def test_a_model_of_clustered_rows_is_called_poor_only_if_it_is():
    options = {"cluster": "cluster", "link": "probit", "grid": 30}
    formula = "cr(y) ~ cr(x) | a + b"
    assert not any(warnings_of(formula, clustered(seed), **options) for seed in range(6))
    assert "fits poorly" in warnings_of(formula, clustered(0, bend=1.5), **options)
