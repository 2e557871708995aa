"""Every method of a Fit either works for a backend, or says why it does not apply."""

import inspect
from functools import cache

import pytest
from matplotlib import pyplot

from rankreg import Fit, FormulaError, datasets, fit
from rankreg.measures.definition import MEASURES
from rankreg.plan.backends import BACKENDS

FORMULAS = {
    "ols": "child ~ 0 + canton",
    "rrr": "r(child) ~ r(father):sex",
    "crrr": "cr(child) ~ cr(father):sex | educ + sex",
    "measurement_error": "r(log(child)) ~ me(log(father), sd=0.2) | educ",
}
ARGUMENTS = {
    "conditional_cdf": (4, 4),
    "conditional_quantile": (0.5, 4),
    "expected_rank": (0.25,),
    "predict": (datasets.mobility(3),),
    "test": ("all are equal",),
}
OF_ROWS = {"fitted", "influence", "model_matrix", "predict", "ranks", "resid"}
METHODS = [name for name, _ in inspect.getmembers(Fit, inspect.isfunction) if name[0] != "_"]


@cache
def fitted(backend):
    options = {"reps": 20, "inference": BACKENDS[backend].inference[0]}
    return fit(FORMULAS[backend], datasets.mobility(600), **options)


def applies(method, backend):
    if method in MEASURES:
        return backend in MEASURES[method].backends
    return backend != "measurement_error" or method not in {*OF_ROWS, "rank_sets"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_method_works_or_says_why_not(backend, method):
    call, arguments = getattr(fitted(backend), method), ARGUMENTS.get(method, ())
    if applies(method, backend):
        text = repr(call(*arguments))
        pyplot.close("all")
        assert "nan" not in text.lower().split()
    else:
        with pytest.raises(FormulaError, match=r"appl|needs|mean nothing"):
            call(*arguments)
