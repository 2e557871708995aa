"""Every method of a Fit either works for a backend, or says why it does not apply."""

import inspect
from functools import cache

import pytest
from matplotlib import pyplot

from rankreg import Fit, FormulaError, datasets, explain, fit
from rankreg.measures.definition import MEASURES

FORMULAS = {
    "ols": "child ~ 0 + canton",
    "rrr": "r(child) ~ r(father):sex",
    "designs": "r(child) ~ [r(father) ~ educ + I(educ^2)] + sex + fe(canton)",
    "crrr": "cr(child) ~ cr(father):sex | educ + sex",
    "measurement_error": "r(log(child)) ~ me(log(father), sd=0.2) | educ",
}
ARGUMENTS = {
    "binned_means": (4,),
    "conditional_cdf": (4, 4),
    "conditional_quantile": (0.5, 4),
    "expected_rank": (0.25,),
    "predict": (datasets.mobility(3),),
    "test": ("all are equal",),
}
OF_ROWS = {"fitted", "influence", "model_matrix", "predict", "ranks", "resid"}
# These take an estimate's name, a binned regressor and a path, and have tests of their own.
METHODS = [
    name
    for name, _ in inspect.getmembers(Fit, inspect.isfunction)
    if name[0] != "_" and name not in ("combine", "expected_rank_bounds", "save")
]


@cache
def fitted(kind):
    method = explain(FORMULAS[kind]).inference
    return fit(FORMULAS[kind], datasets.mobility(600), reps=20, inference=method)


def applies(method, kind):
    if method in MEASURES:
        return not MEASURES[method].lacking(fitted(kind).plan)
    if method == "rank_sets":
        return kind not in ("measurement_error", "designs")
    return kind != "measurement_error" or method not in OF_ROWS


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("backend", FORMULAS)
def test_a_method_works_or_says_why_not(backend, method):
    call, arguments = getattr(fitted(backend), method), ARGUMENTS.get(method, ())
    if applies(method, backend):
        text = repr(call(*arguments))
        pyplot.close("all")
        assert "nan" not in text.lower().split()
    else:
        with pytest.raises(FormulaError, match=r"appl|needs|mean nothing"):
            call(*arguments)
