"""Numbers that a formula learns from the sample: weighted means, and what the user is told."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rankreg import DataError, FormulaError, RankregWarning, datasets, explain, fit


@pytest.fixture(scope="module")
def data():
    table = datasets.mobility(400)
    return table.assign(weight=np.where(table.father > 60, 5.0, 1.0), n=1 + table.index % 3)


@pytest.mark.parametrize("call", ["weighted.mean(child, weight)", "weighted.mean(child, w=weight)"])
def test_a_weighted_mean_is_numpys(data, call):
    relative = data.child / np.average(data.child, weights=data.weight)
    expected = fit("relative ~ r(father)", data.assign(relative=relative), weights="weight")
    found = fit(f"I(child / {call}) ~ r(father)", data, weights="weight")
    assert_allclose(found.coef(), expected.coef())


def test_a_weighted_mean_counts_frequencies_and_passes_over_holes(data):
    holes = data.assign(weight=data.weight.mask(data.index < 50))
    known = holes[50:]
    mean = np.average(known.child, weights=known.weight * known.n)
    model = fit("I(child - weighted.mean(child, weight)) ~ 1", holes, frequency="n")
    assert model.coef().iloc[0] == pytest.approx(np.average(data.child, weights=data.n) - mean)


def test_a_weighted_mean_refuses_bad_weights(data):
    with pytest.raises(DataError, match="not negative"):
        fit("I(child / weighted.mean(child, -weight)) ~ r(father)", data)
    with pytest.raises(FormulaError, match=r"weighted.mean\(x, w"):
        fit("I(child / weighted.mean(child)) ~ r(father)", data)


def test_a_mean_stays_unweighted_and_says_so(data):
    with pytest.warns(RankregWarning, match=r"no part in mean\(child\).*weighted.mean"):
        found = fit("I(child / mean(child)) ~ r(father)", data, weights="weight")
    plain = fit("child ~ r(father)", data, weights="weight")
    assert_allclose(found.coef(), plain.coef() / data.child.mean())


@pytest.mark.parametrize(
    ("formula", "options", "warns"),
    [
        ("scale(y) ~ r(x)", {}, True),
        ("r(y) ~ r(x) + center(a)", {}, True),
        ("r(y) ~ r(x) + I(a > median(a))", {}, True),
        ("r(y) ~ r(x | I(a > median(a)))", {}, True),
        ("r(y) ~ r(x)", {"subset": "x < quantile(x, 0.9)"}, True),
        ("r(y) ~ r(x) + scale(a, 40, 10)", {}, False),
        ("r(y) ~ r(x) + I(a / max(a))", {}, False),
        ("r(scale(y)) ~ r(x)", {}, False),
    ],
)
def test_only_numbers_that_weights_would_move_get_a_warning(formula, options, warns):
    assert bool(explain(formula, weights="w", **options).warnings) == warns
    assert not explain(formula, **options).warnings


def test_the_summary_names_what_it_takes_as_known(data):
    text = " ".join(fit("scale(child) ~ r(father) + I(educ - mean(educ))", data).summary().split())
    assert "scale(child), mean(educ) come from this sample, but are taken as known" in text
    assert "known" not in fit("child ~ r(father)", data).summary()
